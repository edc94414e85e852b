"""`bench.refine` against known limits, and the estimate on made-up ladders."""

import math
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from shapely import LineString, box
from shapely.affinity import rotate, scale

import bench
from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    InputError,
    Materials,
    Problem,
    Rectangle,
    Split,
    Tensor,
    problems,
)
from bench.extrapolation import estimate_limit
from bench.refining.steps import solve_exactly
from bench.text import plus_minus
from benchmarks import refining
from benchmarks.hard_cases import hard_cases
from benchmarks.known_limits import LEFT_TO_RIGHT, Case, flux_through
from benchmarks.turned_limits import disc
from tests.processes import ROOT

CASES = hard_cases()
THIN = 2e-4


def case(limit, quantities, domain=None, precision=0, boundary=LEFT_TO_RIGHT, **data):
    return Case(
        Problem("case", domain or Rectangle(), boundary=boundary, quantities=quantities, **data), limit, precision
    )


def at(x, y):
    return {"q": lambda result: result.at(x, y)}


def root(x, y):
    return np.sqrt(x - 0.5 - 0.95 / 256 + 1j * y).imag


def fin_flux(h):
    """The series for the flux into a unit square that is held at 1 on one side, and cooled on the two next to it."""
    n = np.arange(2_000_000)
    roots = n * np.pi + np.pi / 4  # These solve z·tan z = h/2.
    for _ in range(4):
        roots = n * np.pi + np.arctan(h / 2 / roots)
    return float((4 * np.sin(roots) ** 2 * np.tanh(2 * roots) / (roots + np.sin(2 * roots) / 2)).sum())


L_SHAPE = problems.l_shape()
TRACES = [(box(0, 0.3, 0.4995, 0.301), 400), (box(0.5005, 0.3, 1, 0.301), 400)]
CASES |= {
    "motz": Case(replace(problems.motz(), quantities=at(0.5, 0)), 317.063, 3e-6),
    "nafems_t4": Case(replace(problems.nafems_t4(), quantities=at(0.6, 0.2)), 18.25376, 1e-6),
    "l_shape": Case(replace(L_SHAPE, quantities=at(-0.02, 0.01)), float(L_SHAPE.exact(-0.02, 0.01)), 0),
    "heater on a barrier": case(
        -0.750125,
        flux_through("y_max"),
        precision=1e-7,
        k=Materials(1, [(box(0, 0.5, 1, 0.5 + THIN), THIN)]),
        source=Materials(0, [(box(0, 0.5 + THIN, 1, 0.5 + 2 * THIN), -1 / THIN)]),
        boundary={"x": Flux(0), "y": Dirichlet(0)},
    ),
    "parted halves": case(
        0.02,
        flux_through("x_max"),
        Rectangle(bodies={"line": LineString([(0, 0.5), (1, 0.5)])}),
        k=Materials(0.04, [(box(0, 0, 1, 0.5), 400)]),
        boundary={"x_min": Dirichlet(0), "x_max": Split(Flux(0), 0.5, Dirichlet(1)), "y": Flux(0), "line": Flux(0)},
    ),
    "wire on the axis": case(
        np.pi * (400e-6 + 1e-3 * (1 - 1e-6)),
        flux_through("z_max"),
        Axisymmetric(),
        k=lambda r, z: np.where(r < 1e-3, 400, 1e-3),
        boundary={"r_max": Flux(0), "z_min": Dirichlet(0), "z_max": Dirichlet(1)},
    ),
    "coated disc": case(
        0.3 * (np.log(0.95 / 0.3) + 999 * np.log(0.3005 / 0.3)),
        {"q": lambda result: result.at(disc(0, 0.3).bounds[2], 0)},
        Rectangle((-1, 1), (-1, 1), disc(0, 0.95), bodies={"core": disc(0, 0.3)}),
        k=Materials(1, [(disc(0, 0.3005), 1e-3)]),
        boundary={"wall": Dirichlet(0), "core": Flux(1)},
    ),
    "split off the nodes": case(
        float(root(0.3, 0.2)),
        at(0.3, 0.2),
        boundary={
            "x": Dirichlet(root),
            "y_max": Dirichlet(root),
            "y_min": Split(Flux(0), 0.5 + 0.95 / 256, Dirichlet(0)),
        },
    ),
    "trace in air": Case(replace(CASES["microstrip"].problem, k=1), 4.546, 2e-4),
    "layer in yy": case(
        1 / (2 - THIN),
        flux_through("y_max"),
        k=Tensor(1, Materials(1, [(box(0, 0.3, 1, 0.3 + THIN), THIN)])),
        boundary={"x": Flux(0), "y_min": Dirichlet(0), "y_max": Dirichlet(1)},
    ),
    "one tile of pixels": case(
        np.sqrt(301 / 103), flux_through("x_max"), k=Cells(np.pad(np.full((2, 2), 100), 1, constant_values=1))
    ),
    "pipe that touches the box": case(
        np.pi / 8,
        {"q": lambda result: result.integral()},
        Rectangle((-1, 1), (-1, 1), lambda x, y: x * x + y * y < 1),
        precision=1e-5,
        source=-1,
        boundary=Dirichlet(0),
    ),
    "narrow heater on a wall": case(
        -(2 * np.pi + 1),
        flux_through("core"),
        Rectangle((-1.1, 1.1), (-1.1, 1.1), disc(0, 1), bodies={"core": disc(0, 0.6)}),
        precision=1e-5,
        boundary={"core": Dirichlet(0), "wall": Flux(lambda x, y: 1 + 1000 * (abs(np.arctan2(y, x) - 0.7) < 5e-4))},
    ),
    "large Biot number": case(
        fin_flux(1e5),
        flux_through("x_min"),
        precision=1e-5,
        boundary={"x_min": Dirichlet(1), "x_max": Flux(0), "y": Convective(1e5, 0)},
    ),
    "polar": case(
        2 * np.pi / np.log(5),
        flux_through("r_max"),
        bench.Polar((0.2, 1)),
        boundary={"r_min": Dirichlet(0), "r_max": Dirichlet(1)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_known_limit_is_reached_and_covered(name):
    problem, limit, precision = CASES[name]
    answer = bench.refine(problem, accuracy=0.001, max_nodes=300_000)
    assert answer.reached and answer.result.values.size <= 300_000, answer.message
    assert abs(answer.value["q"] - limit) <= answer.uncertainty["q"] + precision * abs(limit)
    assert answer.uncertainty["q"] <= 0.001 * abs(limit)


def test_a_cut_trace_carries_the_same_tiny_flux_in_and_out():
    """At the side where u = 1, the differences that carry this flux are below the rounding of u."""
    quantities = {"in": lambda result: result.flux("x_max"), "out": lambda result: -result.flux("x_min")}
    answer = bench.refine(case(0, quantities, k=Materials(1e-12, TRACES)).problem, 0.001, 300_000)
    assert answer.reached and 1e-12 < answer.value["in"] < 1e-11
    assert answer.value["in"] == pytest.approx(answer.value["out"], rel=1e-5)


@pytest.mark.parametrize("family", refining.FAMILIES)
@pytest.mark.slow
def test_a_turned_problem_is_covered(family):
    outcome = refining.measure(family, seed=0, accuracy=0.01, max_nodes=100_000)
    assert outcome.error <= outcome.uncertainty
    assert outcome.reached or family in ("lattice_of_discs", "fin")  # These may need more nodes than that.


@pytest.mark.parametrize("family, seed", [("wedge", 4077), ("baffle", 4014)])
def test_three_grids_on_a_plateau_of_the_error_settle_nothing(family, seed):
    outcome = refining.measure(family, seed, accuracy=0.001, max_nodes=40_000)
    assert outcome.error <= outcome.uncertainty


def peak_field(result):
    return np.nanmax(np.hypot(*result.gradient()))


def test_a_quantity_without_a_limit_is_named_early_and_the_others_are_still_reached():
    coax = CASES["square coax"]
    answer = bench.refine(replace(coax.problem, quantities={**coax.problem.quantities, "peak": peak_field}))
    assert not answer.reached and "peak has no limit" in answer.message and answer.result.values.size < 40_000
    assert answer.uncertainty["peak"] == math.inf and "no estimate of its limit" in str(answer)
    assert abs(answer.value["q"] - coax.limit) < answer.uncertainty["q"] < 0.001 * coax.limit

    step = {"x_min": Dirichlet(1), "x_max": Dirichlet(0), "y": Dirichlet(0)}
    assert "q has no limit" in bench.refine(case(0, flux_through("x_min"), boundary=step).problem).message


def test_the_peak_field_on_a_round_core_has_a_limit():
    domain = Rectangle((-1.1, 1.1), (-1.1, 1.1), disc(0, 1), bodies={"core": disc(0, 0.3)})
    cable = case(0, {"q": peak_field}, domain, boundary={"wall": Dirichlet(0), "core": Dirichlet(1)})
    answer = bench.refine(cable.problem, accuracy=0.01, max_nodes=300_000)
    assert answer.reached and abs(answer.value["q"] - 1 / (0.3 * np.log(1 / 0.3))) < answer.uncertainty["q"]


def test_a_peak_on_a_wall_is_not_taken_from_the_nearest_crossing_of_lines():
    a, b = 0.18, 0.08

    def outside(x, y):
        z, focus = x + 1j * y, np.sqrt(a * a - b * b)
        return ((a * np.sqrt(z - focus) * np.sqrt(z + focus) - b * z) / (a - b)).real

    domain = Rectangle((-1, 1), (-1, 1), bodies={"core": scale(disc(0, 1), a, b)})
    boundary = {"x": Dirichlet(outside), "y": Dirichlet(outside), "core": Dirichlet(0)}
    problem = case(0, {"q": peak_field}, domain, boundary=boundary).problem
    answer = bench.refine(problem, 0.005, 300_000)
    assert abs(answer.value["q"] - (1 + a / b)) < answer.uncertainty["q"] < 0.02 * answer.value["q"]
    assert bench.solve(bench.graded(problem), "direct", 40).off_grid
    assert not bench.solve(bench.graded(replace(problem, quantities=flux_through("x_max"))), "direct", 40).off_grid


def test_each_way_of_stopping_short_says_why():
    def message(quantities, **data):
        answer = bench.refine(case(0, quantities, **data).problem, max_nodes=300_000)
        assert not answer.reached and answer.result.values.size < 150_000
        return answer.message

    assert "q tends to zero" in message({"q": lambda result: result.integral() - 7 / 12}, source=-1)
    assert "q is nan on every grid" in message(at(0.5, 0.5), k=Materials(1, [(box(0.4, 0.4, 0.6, 0.6), 0)]))
    assert "too singular for any grid" in message(flux_through("x_max"), k=Cells([[1e4, 1], [1, 1e4]]))
    assert "the data are inconsistent" in message(at(0.2, 0.2), boundary=Flux(1))

    short = bench.refine(CASES["microstrip"].problem, max_nodes=3000)
    assert not short.reached and "max_nodes = 3,000" in short.message and short.result.values.size <= 3000
    assert abs(short.value["q"] - 10.5295) < short.uncertainty["q"] < 1


def test_a_feature_that_no_grid_can_resolve_ends_the_ladder_early():
    slit = Rectangle(inside=lambda x, y: (abs(x - 0.3 - 0.3 * y) > 2.5e-4) | (y > 0.6))
    answer = bench.refine(case(0, flux_through("x_max"), slit, boundary=LEFT_TO_RIGHT | {"wall": Flux(0)}).problem)
    assert not answer.reached and "too fine to trace" in answer.message and len(answer.steps) <= 4


def test_a_tiny_drift_is_no_sign_that_there_is_no_limit():
    layer = rotate(box(-5, 1.003, 8, 1.023), 1, (1.5, 1))
    across = {"y_min": Dirichlet(0), "y_max": Dirichlet(1), "x": Flux(0)}
    k = Materials(1, [(layer, 0.01)])
    answer = bench.refine(case(0, flux_through("y_max"), Rectangle((0, 3), (0, 2)), boundary=across, k=k).problem)
    assert answer.reached and answer.value["q"] == pytest.approx(3 / (2 + 99 * 0.02), rel=1e-3)


def test_growth_still_has_no_limit_when_it_fades_at_the_finest_cell():
    values = np.cumsum([10, 2.6, 2.55, 2.45, 2.25, 1.9])
    assert estimate_limit(2.0 ** np.arange(4, 10), values, False, np.zeros(6)).uncertainty == math.inf


def test_a_thin_plate_gives_one_answer_in_stretched_coordinates():
    """Three grids that are far too coarse for its ends agree by chance, on a value that is 0.5% off."""
    plate = rotate(box(0.95057, 0.77195, 1.3798, 0.77662), 0.5)
    boundary = {"x": Dirichlet(0), "y": Dirichlet(1), "plate": Flux(0)}
    answers = []
    for s in (1, 6.406):
        domain = Rectangle((-0.5 * s, 1.6 * s), (-0.5, 1.6), bodies={"plate": scale(plate, s, 1, origin=(0, 0))})
        mean = {"q": lambda result: result.integral() / result.area}
        answers.append(bench.refine(case(0, mean, domain, boundary=boundary, k=Tensor(s * s, 1), source=-1).problem))
    assert abs(answers[0].value["q"] - answers[1].value["q"]) < sum(each.uncertainty["q"] for each in answers)


def test_the_field_on_a_fillet_goes_as_the_cube_root_of_its_radius():
    def peak(radius):
        domain = Rectangle((0, 1), (0, 1), bodies={"core": box(-1, -1, 0.3, 0.3).buffer(radius, 256)})
        boundary = dict.fromkeys(["x_min", "y_min"], Flux(0)) | dict.fromkeys(["x_max", "y_max"], Dirichlet(0))
        problem = bench.graded(Problem("fillet", domain, boundary=boundary | {"core": Dirichlet(1)}))
        assert "bends within a cell" in bench.solve(problem, "direct", 8).message
        return peak_field(solve_exactly(problem, 256, 256))

    assert peak(1e-3) / peak(8e-3) == pytest.approx(2, rel=0.05)


def test_a_quantity_that_is_zero_but_for_rounding_is_reached():
    quantities = {"sum": lambda result: result.flux("x"), "none": lambda result: result.flux("y")}
    answer = bench.refine(case(0, quantities, k=Materials(1, [(disc(0.4 + 0.5j, 0.3), 9)])).problem)
    assert answer.reached and answer.value == {"sum": 0, "none": 0} and answer.uncertainty["sum"] < 1e-10


def test_a_problem_without_quantities_gets_its_root_mean_square():
    answer = bench.refine(case(0, {}).problem)
    assert answer.reached and answer.value["rms"] == pytest.approx(3**-0.5, abs=answer.uncertainty["rms"])


@pytest.mark.parametrize(
    "arguments, pattern",
    [
        ({"accuracy": 0}, "accuracy is 0"),
        ({"accuracy": 5}, "give a fraction"),
        ({"max_nodes": 10}, "max_nodes is 10"),
        ({"problem": "moz"}, 'did you mean "motz"'),
        ({"problem": case(0, {"q": lambda result: result.flux("top")}).problem}, 'the quantity "q" .* unknown side'),
    ],
)
def test_bad_input(arguments, pattern):
    with pytest.raises(InputError, match=pattern):
        bench.refine(**{"problem": "motz"} | arguments)


def test_a_first_answer_compiles_nothing(tmp_path):
    script = (
        "import bench, kernels.jit; from benchmarks.hard_cases import hard_cases\n"
        "for problem in ('l_shape', *(hard_cases()[name].problem for name in ('microstrip', 'round inclusion'))):\n"
        "    assert bench.refine(problem).reached\n"
        "assert kernels.jit.load_count() == 0"
    )
    subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=os.environ | {"RELAXBENCH_CACHE": str(tmp_path)}, check=True
    )


@pytest.mark.parametrize("sizes", [[16, 32, 64, 128], [20, 30, 45, 64, 90]])
@pytest.mark.parametrize(
    "error", [lambda h: 9 * h**2, lambda h: h**2 - 9 * h**3, lambda h: h ** (4 / 3) + 4 * h**2, lambda h: -(h**0.5)]
)
def test_the_estimate_covers_a_made_up_limit_and_improves_on_the_finest_value(sizes, error):
    sizes = np.array(sizes, float)
    values = 7 + error(1 / sizes)
    limit = estimate_limit(sizes, values, False, np.zeros(len(sizes)))
    assert abs(limit.estimate - 7) <= min(limit.uncertainty, abs(values[-1] - 7))


@pytest.mark.parametrize(
    "value, uncertainty, text",
    [
        (10.52903, 0.0028, "10.529 ± 0.003"),
        (10.5294, 0.0028, "10.529 ± 0.004"),
        (-0.75012, 0.00013, "-0.75012 ± 0.00013"),
        (123456, 310, "123500 ± 400"),
        (6.1362e-12, 2.5e-15, "6.136e-12 ± 3e-15"),
        (-1e-17, 3e-3, "0.000 ± 0.003"),
    ],
)
def test_an_uncertainty_is_rounded_up(value, uncertainty, text):
    assert plus_minus(value, uncertainty) == text
