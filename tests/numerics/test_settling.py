"""The exact solution that a multigrid solve reaches by going on, and the null vector that is found in the same way."""

import math

import numpy as np
import pytest
import shapely
from scipy.sparse.linalg import spsolve

import bench
from bench import Cells, Convective, Dirichlet, Flux, Materials, Neumann, Periodic, Polar, Problem, Rectangle, Tensor
from bench.methods.base import METHODS
from bench.problems.geometry.grid import Grid
from bench.problems.scheme.assembly import assemble
from bench.problems.scheme.uniform import UniformBlock
from bench.solving.harness import Harness
from bench.solving.options import Options
from kernels import bands, refinement
from kernels.null_space import left_null_vector
from kernels.settling import is_well_tied, settle
from tests.numerics.test_accuracy import refined_lu

UPWARDS = {"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)}
DISC = shapely.Point(0.45, 0.55).buffer(0.25)
WALL = shapely.LineString([(0.1, 0.3), (0.9, 0.45), (0.5, 0.8), (0.1, 0.3)]).buffer(0.01)


def heated(k, **data):
    given = {"boundary": UPWARDS, "quantities": {"heat": lambda result: result.flux("y_min")}} | data
    return Problem("heated", Rectangle(), k=k, **given)


WELL_TIED = {
    "square": "pipe",
    "cut": "pipe(shape=birdhouse)",
    "polar": "annulus",
    "disc": heated(Materials(1, [(DISC, 1e4)])),
    "enclosure": heated(Materials(1, [(WALL, 1e-4)]), source=lambda x, y: -x),
    "pixels": heated(Cells(np.where(np.random.default_rng(1).random((31, 23)) > 0.5, 1e4, 1))),
    "tensor": heated(Tensor(1, 3, 1)),
    "periodic": heated(1, boundary={"x": Periodic(), "y": Convective(0.1, lambda x, y: y * np.cos(2 * np.pi * x))}),
}


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
@pytest.mark.parametrize("name", WELL_TIED)
def test_the_iteration_error_is_that_from_a_direct_solve(name, tolerance):
    result = bench.solve(WELL_TIED[name], "multigrid", 96, 83, tolerance=tolerance)
    truth = refined_lu(result._system.problem, 96, 83)
    spread = np.nanmax(truth) - np.nanmin(truth)
    assert result.status == "converged" and result.solution_range == pytest.approx(spread, rel=1e-10)
    distance = np.nanmax(np.abs(result.values - truth)) / spread
    assert result.iteration_error == pytest.approx(distance, rel=0.02, abs=2e-12)


@pytest.mark.parametrize("name", ["square", "cut", "disc"])
def test_no_second_solve_is_made(name):
    assert bench.solve(WELL_TIED[name], "multigrid", 96, 83)._system.reference is None


def test_a_quantity_less_its_iteration_error_is_exact():
    layers = heated(Materials(1, [(shapely.box(0, 0.3, 1, 0.6), 1000)]))
    result = bench.solve(layers, "multigrid", 90, 110, tolerance=1e-5)
    assert abs(result.quantity_errors["heat"]) > 1e-8
    assert result.heat - result.quantity_errors["heat"] == pytest.approx(1 / 0.7003, rel=5e-10)


def test_a_quantity_that_is_truly_zero_is_found_to_be():
    balance = heated(lambda x, y: 1 + x * y, quantities={"net": lambda result: result.flux("y")})
    result = bench.solve(balance, "multigrid", 96, 83, tolerance=1e-6)
    assert result.net != 0 and result.quantity_errors["net"] == result.net


def test_a_task_measures_the_same_whatever_ran_before_it():
    def last_of(*tasks):
        system = bench.system(WELL_TIED["disc"], 96, 83)
        for method, tolerance in tasks:
            result = Harness(system, METHODS.resolve(method), math.nan, tolerance, Options()).run()
        return result.iteration_error, result.flux_error, result.solution_range, result.quantity_errors

    alone = last_of(("multigrid", 1e-8))
    assert last_of(("direct", 1e-8), ("multigrid", 1e-8)) == alone
    assert last_of(("multigrid", 1e-5), ("multigrid", 1e-8)) == alone


@pytest.mark.parametrize(
    "problem",
    [
        heated(Materials(1, [(DISC, 1e7)])),
        heated(Materials(1, [(shapely.box(0, 0.5001, 1, 0.5002), 1e-9)])),
        heated(1, boundary=Convective(1e-7, 0), source=1),
        heated(1, wind=(lambda x, y: 40 * (x - 0.5), 0)),
        heated(1, c=-5),
    ],
)
def test_a_system_that_can_hide_an_error_is_solved_anew(problem):
    result = bench.solve(problem, "multigrid", 96, 83)
    assert not is_well_tied(result._system.stencil) and result._system.reference is not None


class Creeping:
    """A solver that removes only a share of its error in each step."""

    def __init__(self, exact, error, share):
        self.exact, self.error, self.share = exact, error, share

    def advance(self, count, goal):
        self.error = self.error * (1 - self.share)

    def solution(self):
        return self.exact + self.error


@pytest.mark.parametrize(("share", "is_trusted"), [(0.9, True), (0.1, False), (1e-9, False), (0, False)])
def test_small_steps_do_not_pass_for_a_small_error(share, is_trusted):
    system = bench.system("pipe", 20, 17)
    exact = system.stencil.field(spsolve(system.matrix, system.rhs))
    settled = settle(system.stencil, Creeping(exact, 1e-6 * exact, share))
    assert (settled is not None) == is_trusted
    assert settled is None or np.abs(settled.u - exact).max() < 1.1e-12 * exact.max()


@pytest.mark.parametrize("M", [20, 170])
@pytest.mark.parametrize(
    "problem",
    [
        "aerofoil(tau=0.3)",
        Problem("wind", Rectangle(), wind=(3, lambda x, y: x), boundary=Neumann(0)),
        Problem("swirl", Polar(), wind=(lambda r, t: r * np.cos(t), 1), boundary=Neumann(0)),
        Problem("tensor", Rectangle(), k=Tensor(1, 2, 0.5), boundary=Neumann(0)),
    ],
)
def test_the_left_null_vector_annuls_the_matrix(problem, M):
    stencil = bench.system(problem, M, M - 7).stencil
    matrix = stencil.matrix()
    weights = left_null_vector(stencil)[stencil.unknown]
    assert np.abs(weights @ matrix).max() < 1e-13 * np.abs(weights * matrix.diagonal()).max()


def test_a_large_unsymmetric_singular_problem_meets_a_tight_tolerance():
    assert bench.solve("aerofoil", "multigrid", 700, tolerance=1e-12).status == "converged"


@pytest.mark.parametrize("data", [{"k": Tensor(2, 1, 0.8)}, {"k": Tensor(1, 1, -0.9)}, {"wind": (3, 0)}])
def test_a_large_singular_problem_needs_no_factorisation(data, monkeypatch):
    monkeypatch.setattr(refinement, "_by_lu", lambda stencil: pytest.fail("LU does not grow in proportion"))
    problem = Problem("p", Rectangle(), source=lambda x, y: np.cos(np.pi * y) * (x - 0.5), boundary=Neumann(0), **data)
    stencil = assemble(UniformBlock(Grid(problem, 300, 280))).stencil
    assert left_null_vector(stencil) is not None


def test_differences_in_bands():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 301, 257))
    where = rng.random(a.shape) < 0.5
    assert bands.range_of_difference(a, b, where) == ((a - b)[where].min(), (a - b)[where].max())
    assert bands.largest_difference(a, b) == np.abs(a - b).max()
    a[200, 3] = np.nan
    assert math.isnan(bands.largest_difference(a, b))


@pytest.mark.parametrize("method", ["multigrid", "fmg"])
@pytest.mark.parametrize(("value", "start"), [(0, None), (0, 1), (3, 3), (3, None)])
@pytest.mark.parametrize(("domain", "k"), [(Rectangle(), 1), (Rectangle(), lambda x, y: 1 + x), (Polar(), 1)])
def test_a_flat_solution_and_a_start_that_is_already_exact(domain, k, value, start, method):
    result = bench.solve(Problem("p", domain, k=k, boundary=Dirichlet(value), start=start), method, 90, 80)
    assert result.status == "converged" and not result.message
    assert result.solution_range == pytest.approx(value or 1)
    assert result.iteration_error == pytest.approx(
        np.abs(result.values - value).max() / (value or 1), rel=0.02, abs=2e-12
    )
