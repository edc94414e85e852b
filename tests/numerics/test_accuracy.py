"""`converged` means right, however a problem is scaled."""

import math

import numpy as np
import pytest
from scipy.sparse import diags
from scipy.sparse.linalg import cg, splu

import bench
from bench import Dirichlet, Neumann, Polar, Problem, Rectangle, Robin
from bench.methods.base import METHODS
from bench.problems.discretising import discretise
from bench.solving.attempt import Attempt
from bench.solving.harness import Harness
from bench.solving.options import Options

DRIVEN = ["jacobi", "gauss_seidel", "sor", "sor_redblack", "chebyshev", "cg", "multigrid", "fmg"]
WARM = Problem("warm", Rectangle(), source=-0.01, boundary=Dirichlet(300))
ISLAND = Problem(
    "island",
    Rectangle(),
    k=lambda x, y: np.where((abs(x - 0.5) < 0.2) & (abs(y - 0.5) < 0.2), 1e8, 1),
    boundary={"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Neumann(0)},
)


@bench.method
def jacobi_cg(system, tolerance):
    steps, scaling = [], diags(1 / system.matrix.diagonal())
    x, _ = cg(system.matrix, system.rhs, system.start, rtol=tolerance, M=scaling, callback=steps.append)
    return x, len(steps)


def refined_lu(problem, M, N):
    """Solve the matrix by LU, with residuals summed exactly."""
    system = discretise(problem, M, N)
    a, f = system.matrix, system.rhs
    factors, x = splu(a.tocsc()), np.zeros(len(f))

    def halves(v):
        high = v * 134217729.0 - (v * 134217729.0 - v)
        return high, v - high

    for _ in range(6):
        terms = np.column_stack([p * q for p in halves(a.data) for q in halves(x[a.indices])])
        rows = zip(f, a.indptr, a.indptr[1:], strict=False)
        x = x + factors.solve(np.array([-math.fsum([-rhs, *terms[low:high].ravel()]) for rhs, low, high in rows]))
    return system.on_grid(system.stencil.field(x))


def test_a_lagged_wire_that_starts_at_its_surroundings():
    wire = Problem(
        "wire",
        Polar(r=(0, 0.05)),
        k=lambda r, t: np.where(r < 0.02, 400, 0.03),
        source=lambda r, t: np.where(r < 0.02, -1 / (np.pi * 0.02**2), 0),
        boundary=Dirichlet(300),
        start=300,
    )
    result = bench.solve(wire, "multigrid", 256)
    assert result.status == "converged" and result.iterations > 0
    assert result.at(0, 0) - 300 == pytest.approx(math.log(2.5) / (0.06 * np.pi), rel=3e-3)


@pytest.mark.parametrize(("method", "M"), [("gauss_seidel", 128), ("sor", 256), ("pyamg", 64), (jacobi_cg, 64)])
def test_a_small_rise_on_a_large_offset(method, M):
    result = bench.solve(WARM, method, M)
    assert result.status == "converged" and result.iteration_error <= 1e-4
    assert result.at(0.5, 0.5) - 300 == pytest.approx(0.000737, abs=1e-6)


def test_a_good_conductor_within_a_poor_one():
    slow = bench.solve(ISLAND, "gauss_seidel", 64, max_iterations=50_000)
    assert slow.status == "max_iterations" and "off by 0.5" in slow.message
    for method in ("multigrid", "direct", "cg"):
        result = bench.solve(ISLAND, method, 64)
        assert result.status == "converged" and result.at(0.5, 0.5) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("method", ["multigrid", "direct", "fmg"])
def test_an_answer_that_is_right_to_round_off_has_converged(method):
    chip = Problem("chip", Rectangle((0, 1e-3), (0, 1e-3)), k=400, boundary=Robin(10, 400, 3000))
    result = bench.solve(chip, method, 256)
    assert result.status == "converged" and np.abs(result.values - 300).max() < 3e-6
    assert bench.solve(chip, method, 32, tolerance=1e-18).status == "stagnated"


def test_a_solver_in_another_norm_is_asked_for_more():
    asked = []

    @bench.method
    def watched(system, tolerance):
        asked.append(tolerance)
        return jacobi_cg(system, tolerance)

    result = bench.solve("heated_cylinder", watched, 32, repeats=3)
    assert result.status == "converged" and result.residual <= 1e-8
    assert asked[-1] == asked[-2] < 1e-8 and len(result.time_samples) == 3


def test_a_solver_that_cannot_get_there_says_how_far_off_it_is():
    single = bench.method(lambda system, tolerance: (np.full(len(system.rhs), 300.0), 1), name="flat")
    result = bench.solve(WARM, single, 16, tolerance=1e-5)
    assert result.status == "false_convergence" and "off by 1 of the solution's range" in result.message


@pytest.mark.parametrize("criterion", ["update", "relative_update", "absolute_residual"])
def test_the_classical_criteria_are_held_to_one_percent(criterion):
    loose = {"absolute_residual": 0.1}.get(criterion, 1e-7)
    result = bench.solve(WARM, "gauss_seidel", 32, criterion=criterion, tolerance=loose)
    assert result.status == "false_convergence" and result.iteration_error > 0.01 and result.residual < 1e-3
    assert bench.solve(WARM, "gauss_seidel", 32, criterion=criterion, tolerance=loose / 1e4).status == "converged"


@pytest.mark.parametrize("method", [*DRIVEN, "sor(omega=1.97)", "pyamg", "hypre_pfmg"])
@pytest.mark.parametrize("problem", ["square_laplace", "annulus"])
def test_the_error_criterion_stops_at_the_first_iteration_that_meets_it(problem, method):
    result = bench.solve(problem, method, 21, 16, criterion="error", tolerance=1e-5)
    if result.status == "skipped":
        pytest.skip(result.message)
    assert result.status == "converged" and result.iteration_error <= 1e-5
    for count in range(max(int(result.iterations) - 25, 1), int(result.iterations)):
        assert bench.solve(problem, method, 21, 16, tolerance=1e-15, max_iterations=count).iteration_error > 1e-5


def test_the_error_criterion_reaches_a_users_method():
    result = bench.solve("square_laplace", jacobi_cg, 24, criterion="error", tolerance=1e-4)
    assert result.iterations == bench.solve("square_laplace", "cg", 24, criterion="error", tolerance=1e-4).iterations


@pytest.mark.parametrize("criterion", ["residual", "error"])
@pytest.mark.parametrize("method", ["sor", "cg", "multigrid"])
def test_a_search_that_is_resumed_at_every_chance_ends_the_same(method, criterion):
    unbroken = bench.solve(WARM, method, 23, 18, tolerance=1e-6, criterion=criterion)
    harness = Harness(discretise(WARM, 23, 18), METHODS.resolve(method), math.nan, 1e-6, Options(criterion))
    result = harness.run(None, lambda: True)
    while isinstance(result, Attempt):
        result = harness.run(Attempt.decode(result.encode()), lambda: True)
    assert result.iterations == unbroken.iterations
    np.testing.assert_array_equal(result.values, unbroken.values)


def badly_scaled(seed):
    rng = np.random.default_rng(seed)
    length, unit, k = 10 ** rng.uniform(-5, 3), 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-4, 4)
    offset, contrast = rng.choice([-1, 0, 1, 1]) * 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-8, 8)
    (a, b), radius, tilt = rng.uniform(0.3, 0.7, 2), rng.uniform(0.1, 0.28), rng.uniform(-1, 1)
    shapes = [
        lambda x, y: np.hypot(x - a, y - b) < radius,
        lambda x, y: np.maximum(abs(x - a), abs(y - b)) < radius,
        lambda x, y: abs(x - a + 0.3 * tilt * y) < radius / 2,
        lambda x, y: x * y,
    ]
    shape, far = shapes[seed % 4], rng.choice(3)
    right = [Dirichlet(unit * (offset + 1)), Robin(1, length, unit * (offset + 1)), Neumann(unit / length)][far]
    problem = Problem(
        "scaled",
        Rectangle((0, length), (0, length)),
        k=lambda x, y: k * contrast ** shape(x / length, y / length),
        source=rng.choice([0, -1]) * k * unit / length**2,
        boundary={"x_min": Dirichlet(unit * offset), "x_max": right, "y": Neumann(0)},
        start=[None, unit * offset, unit * rng.normal(offset, 100)][rng.choice(3)],
    )
    return problem, *rng.integers(12, 40, 2).tolist()


@pytest.mark.parametrize("seed", range(40))
def test_badly_scaled_problems(seed):
    problem, M, N = badly_scaled(seed)
    truth = refined_lu(problem, M, N)
    for method in [*DRIVEN[1:], "direct", "pyamg", jacobi_cg]:
        result = bench.solve(problem, method, M, N, max_iterations=5000)
        distance = np.abs(result.values - truth).max() / np.ptp(truth)
        assert result.status != "converged" or distance <= 1.001e-4, method
        assert result.iteration_error == pytest.approx(distance, rel=0.2, abs=3e-8), method
        assert result.status == "converged" or method not in ("multigrid", "direct"), result.message


def test_large_grids_are_measured_as_small_ones_are():
    truth = refined_lu(ISLAND, 150, 140)
    result = bench.solve(ISLAND, "multigrid", 150, 140, max_iterations=3)
    assert result.iteration_error == pytest.approx(np.abs(result.values - truth).max(), rel=0.01)
