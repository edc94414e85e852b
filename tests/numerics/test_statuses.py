"""Statuses are truthful, stopping is exact, and the faults common in such solvers are absent."""

import gc
import io
import math
import weakref

import numpy as np
import pytest

import bench
from bench import Dirichlet, Neumann, Polar, Problem, Rectangle, methods
from bench.methods.base import METHODS
from bench.problems.discretising import discretise
from bench.solving.attempt import Attempt, Timing
from bench.solving.harness import Harness
from bench.solving.options import Options
from bench.solving.stopping import ByCriterion, ErrorSearch, FixedCount
from tests.numerics.test_multigrid import CATALOGUE

OURS = ["jacobi", "gauss_seidel", "sor", "sor_redblack", "chebyshev", "cg", "multigrid", "fmg"]
OURS += ["cg(preconditioner=multigrid)"]
INSULATED = Problem("insulated", Rectangle(), source=lambda x, y: (x - 0.5) * y, boundary=Neumann(0))


@pytest.mark.parametrize("method", OURS)
@pytest.mark.parametrize("problem", ["square_laplace", "annulus"])
def test_stopping_is_at_the_first_iteration_that_meets_the_tolerance(problem, method):
    result = bench.solve(problem, method, 21, 14, tolerance=1e-7)
    history = result.history.values
    assert len(history) == result.iterations + 1
    assert history[-1] <= 1e-7 < history[:-1].min()
    assert result.residual == pytest.approx(history[-1], rel=1e-5)


@pytest.mark.parametrize("method", [*OURS, "direct", "fft", "pyamg"])
@pytest.mark.parametrize("problem", ["square_laplace", "annulus"])
def test_a_tolerance_below_round_off_stagnates(problem, method):
    result = bench.solve(problem, method, 24, 17, tolerance=1e-19)
    assert result.status == "stagnated"
    assert math.isnan(result.iterations) and math.isnan(result.time)
    assert result.iterations_run < 50_000 and result.residual < 1e-12


@pytest.mark.parametrize("method", ["sor", "sor_redblack"])
@pytest.mark.parametrize(
    ("omega", "status"),
    [
        (0.05, "converged"),
        (1.99, "converged"),
        (1.999, "converged"),
        (2, "stagnated"),
        (2.001, "diverged"),
        (1e300, "diverged"),
    ],
)
def test_the_whole_range_of_omega(method, omega, status):
    for problem in ("square_laplace", "annulus"):
        result = bench.solve(problem, method, 32, omega=omega)
        assert result.status == status
        assert status == "converged" or result.iterations_run < 5000


def test_over_relaxing_a_whole_sweep_diverges_where_sor_converges():
    assert bench.solve("square_laplace", methods.jacobi(weight=1.5), 16).status == "diverged"
    assert bench.solve("square_laplace", "sor", 16, omega=1.5).convergence_factor < 0.9


def test_convergence_factors_are_the_spectral_radii():
    radius = math.cos(math.pi / 32)
    assert bench.solve("pipe", "jacobi", 32).convergence_factor == pytest.approx(radius, abs=1e-6)
    assert bench.solve("pipe", "gauss_seidel", 32).convergence_factor == pytest.approx(radius**2, abs=1e-6)


@pytest.mark.parametrize(("method", "M", "omega"), [("sor", 32, 1e-6), ("jacobi", 256, None)])
def test_small_updates_are_not_taken_for_a_small_error(method, M, omega):
    result = bench.solve("pipe", method, M, omega=omega, criterion="update", tolerance=1e-6)
    assert result.status == "false_convergence"
    assert math.isnan(result.iterations)


@pytest.mark.parametrize("criterion", ["absolute_residual", "update", "relative_update"])
def test_other_criteria_against_a_plain_loop(criterion):
    M, N = 9, 6
    u = np.outer(np.sin(np.linspace(0, 1, M + 1)), np.sinh(np.linspace(0, 1, N + 1)))
    u[1:-1, 1:-1], count, measure = 0, 0, math.inf

    def residual():
        return M**2 * np.diff(u, 2, 0)[:, 1:-1] + N**2 * np.diff(u, 2, 1)[1:-1]

    while measure > 1e-8:
        change, count = residual() / (2 * M**2 + 2 * N**2), count + 1
        u[1:-1, 1:-1] += change
        measure = {
            "absolute_residual": np.linalg.norm(residual()),
            "update": np.linalg.norm(change) / u.size,
            "relative_update": np.abs(change / (u[1:-1, 1:-1] + 1e-300)).max(),
        }[criterion]
    assert bench.solve("square_laplace", "jacobi", M, N, criterion=criterion).iterations == count


def test_limits():
    cut = bench.solve("square_laplace", "jacobi", 32, max_iterations=77)
    assert (cut.status, cut.iterations_run) == ("max_iterations", 77)
    assert bench.solve("square_laplace", "jacobi", 1024, timeout=0.05).status == "timeout"


@pytest.mark.parametrize("method", ["sor", "multigrid", "direct"])
def test_inconsistent_data_are_named_with_their_size(method):
    result = bench.solve(Problem("sealed", Rectangle(), source=1, boundary=Neumann(0)), method, 16)
    assert result.status == "error"
    assert "inconsistent" in result.message and "Add -1 to the source" in result.message


def test_a_grid_sized_inconsistency_is_removed_and_reported():
    problem = Problem("balanced", Rectangle(), source=lambda x, y: 3 * x * x - 1, boundary=Neumann(0))
    result = bench.solve(problem, "sor", 10, 7)
    assert result.status == "converged" and "uniform source" in result.message
    assert result.defect == pytest.approx(-0.005)  # the trapezoid rule's error, h²/2
    assert result.integral() == pytest.approx(0, abs=1e-14)


def test_unweighted_jacobi_never_converges_on_an_insulated_grid():
    rough = Problem("rough", Rectangle(), source=lambda x, y: x * x * y * y - 1 / 9, boundary=Neumann(0))
    assert bench.solve(rough, "jacobi", 9, 7).status == "stagnated"
    assert bench.solve(rough, "jacobi(weight=0.9)", 9, 7).status == "converged"


def test_the_polar_axis():
    result = bench.solve(
        Problem("disc", Polar(), source=3, boundary=Dirichlet(lambda r, t: np.cos(t) ** 2)), "direct", 10, 12
    )
    assert np.ptp(result.values[0]) == 0
    assert 4 * (result.values[1].mean() - result.values[0, 0]) / 0.1**2 == pytest.approx(3)


@pytest.mark.parametrize("method", [*OURS, "direct", "pyamg", "fft"])
def test_zero_data(method):
    still = bench.solve(Problem("still", Rectangle(), boundary=Dirichlet(0)), method, 8)
    assert still.status == "converged" and not still.values.any()
    fading = bench.solve(Problem("fading", Rectangle(), boundary=Dirichlet(0), start=1), method, 8)
    assert fading.status == "converged" and np.abs(fading.values).max() < 1e-6


@pytest.mark.parametrize("problem", CATALOGUE)
def test_every_relaxation_solves_every_problem(problem):
    expected = bench.solve(problem, "direct", 20, 15).values
    for method in ["jacobi(weight=0.95)", *OURS[1:5], "sor(order=i-j-)", "sor(omega=search)"]:
        result = bench.solve(problem, method, 20, 15, tolerance=1e-11)
        assert result.status == "converged", method
        np.testing.assert_allclose(result.values, expected, atol=1e-7 * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("problem", CATALOGUE)
@pytest.mark.slow
def test_automatic_omega_is_near_the_best(problem):
    def solve(method, omega=math.nan):
        return Harness(system, METHODS.resolve(method), omega, 1e-8, Options()).run()

    system = discretise(bench.problems.catalogue.PROBLEMS.resolve(problem), 64, 64)
    automatic, searched = solve("sor"), solve("sor(omega=search)")
    omegas = 2 - (2 - automatic.omega_used) * np.geomspace(0.4, 4, 41)
    best = np.nanmin([solve("sor", omega).iterations for omega in omegas[omegas > 0.5]])
    assert automatic.iterations <= 1.25 * best
    assert searched.iterations <= (1.15 if problem == "double_glazing" else 1.03) * best  # wind: see methods.md


@pytest.mark.parametrize("method", [*OURS, "sor(omega=search)"])
@pytest.mark.parametrize(
    "problem",
    ["square_laplace", "annulus", INSULATED, Problem("disc", Polar(), source=np.hypot, boundary=Dirichlet(1))],
)
def test_a_solve_resumed_at_every_chance_ends_the_same(problem, method):
    unbroken = bench.solve(problem, method, 23, 18, tolerance=1e-10)
    system = discretise(bench.problems.catalogue.PROBLEMS.resolve(problem), 23, 18)
    harness, pauses = Harness(system, METHODS.resolve(method), math.nan, 1e-10, Options()), 0
    result = harness.run(None, lambda: True)
    while isinstance(result, Attempt):
        result, pauses = harness.run(Attempt.decode(result.encode()), lambda: True), pauses + 1
    assert pauses or unbroken.iterations < 17
    assert (result.status, result.iterations_run) == (unbroken.status, unbroken.iterations_run)
    np.testing.assert_array_equal(result.values, unbroken.values)


@pytest.mark.parametrize(
    ("stored", "mode"),
    [
        ([math.inf] * 4, ByCriterion()),
        ([math.inf] * 3, ByCriterion()),
        ([1e-7, 1e-4, math.inf, 1e-3], ErrorSearch(residual_norm=1e-7, error=1e-4, flux_error=1e-3)),
        ([math.inf, 1e-4, math.inf], ErrorSearch(residual_norm=math.inf, error=1e-4)),
        ([math.inf, math.inf, 37, math.inf], FixedCount(37)),
        ([math.inf, math.inf, 37], FixedCount(37)),
    ],
)
def test_the_file_format_of_a_checkpoint(stored, mode):
    arrays = {
        "state": [[1.0, 2.0, 3.0]],
        "numbers": [1.5, 0.25, 2.0],
        "looks": [0, 16],
        "residuals": [1.0, 0.5],
        "errors": [0.125],
        "samples": [[3.0, 0.75]],
    }
    file = io.BytesIO()
    np.savez(file, aim=stored, **arrays)
    checkpoint = Attempt.decode(file.getvalue())
    assert (checkpoint.mode, checkpoint.iterations, checkpoint.omega, checkpoint.time) == (mode, 16, 1.5, 2.0)
    assert checkpoint.timings == [Timing(total=3.0, setup=0.75)]

    with np.load(io.BytesIO(checkpoint.encode())) as written:
        four_numbers = [*stored, math.inf][:4]
        assert {key: written[key].tolist() for key in written} == arrays | {"aim": four_numbers}


def test_a_result_outlives_its_harness_and_still_has_a_history():
    harness = Harness(discretise(INSULATED, 12, 9), METHODS.resolve("sor(omega=search)"), math.nan, 1e-8, Options())
    result = harness.run()
    harness_reference = weakref.ref(harness)
    del harness
    gc.collect()
    assert harness_reference() is None
    assert len(result.history) == result.iterations + 1
    assert result.history[-1] == pytest.approx(result.residual, rel=1e-5)
