"""Multigrid on every size, shape and operator."""

import numpy as np
import pytest

import bench
from bench import Dirichlet, Neumann, Periodic, Polar, Problem, Rectangle, methods
from bench.methods.multilevel import SMOOTHER_NAMES
from bench.problems.catalogue import PROBLEMS
from bench.problems.catalogue.pipes import SHAPES
from kernels import threads
from kernels.fourier.cycles import SYMBOLS
from kernels.krylov import ConjugateGradients, GeneralisedConjugateResiduals
from kernels.multigrid import Multigrid, hierarchy
from kernels.multigrid.smoothers import SMOOTHERS
from kernels.multigrid.textbook import TextbookHierarchy
from kernels.stencil import Stencil
from tests.numerics import plain_loops
from tests.numerics.test_classical import SEALED, TORUS

CATALOGUE = [*PROBLEMS.factories, *(f"pipe(shape={shape})" for shape in SHAPES[1:])]
CATALOGUE += ["aerofoil(fitted=True)", "heated_cylinder(top=insulated)", "annulus_laplace(p=0.5)"]
GRIDS = [(100, 100), (257, 131), (512, 512)]
JUMPS = {
    "layer": lambda x, y: np.where(x < 0.37, 1e4, 1),
    "inclusion": lambda x, y: np.where(np.hypot(x - 0.45, y - 0.55) < 0.25, 1e4, 1),
    "cavity": lambda x, y: np.where((abs(x - 0.5) < 0.2) & (abs(y - 0.4) < 0.2), 1e-4, 1),
    "slant": lambda x, y: np.where(x + 0.6 * y < 0.8, 1, 1e4),
    "quadrants": lambda x, y: np.where((x < 0.5) == (y < 0.5), 1, 1e4),
    "hole": lambda x, y: np.where(np.hypot(x - 0.45, y - 0.55) < 0.25, 1e-4, 1),
    "block": lambda x, y: np.where((abs(x - 0.5) < 0.2) & (abs(y - 0.4) < 0.2), 1e4, 1),
    "chequers": lambda x, y: np.where((np.floor(5 * x) + np.floor(5 * y)) % 2, 1e4, 1),
    "dots": lambda x, y: np.where(np.hypot(4 * x % 1 - 0.5, 4 * y % 1 - 0.5) < 0.3, 1e4, 1),
    "lagging": lambda x, y: np.where(abs(np.hypot(x - 0.45, y - 0.55) - 0.25) < 0.05, 1e-4, 1),
}


def cycles(problem, M, N=None, method="multigrid", **options):
    result = bench.solve(problem, method, M, N, **options)
    assert result.status == "converged", result.message
    return result.iterations


@pytest.mark.parametrize("problem", ["square_laplace", "pipe"])
def test_the_square_at_any_size_and_aspect(problem):
    grids = [(M, M) for M in (*range(16, 70), 97, 127, 129, 255, 509, 1000, 1025, 2048)]
    grids += [pair for M, N in ((16, 1024), (17, 1021), (32, 2048), (100, 150), (300, 37)) for pair in ((M, N), (N, M))]
    assert max(cycles(problem, *grid) for grid in grids) <= 12


@pytest.mark.parametrize("problem", CATALOGUE)
def test_the_catalogue(problem):
    assert max(cycles(problem, *grid) for grid in [*GRIDS, (16, 1024), (1024, 16)]) <= (
        30 if problem == "double_glazing" else 20
    )


@pytest.mark.parametrize("name", JUMPS)
def test_jumps(name):
    problem = Problem(name, Rectangle(), k=JUMPS[name], source=-1, boundary={"x": Dirichlet(0), "y": Neumann(0)})
    assert max(cycles(problem, *grid) for grid in GRIDS) <= 20
    assert cycles(problem, 100, 100, "fmg") <= 20


@pytest.mark.parametrize(
    "problem",
    [
        Problem("box", Rectangle(), source=lambda x, y: np.cos(np.pi * x) * (1 + y), boundary=Neumann(0)),
        Problem("torus", Rectangle(), source=lambda x, y: np.sin(2 * np.pi * (x + 2 * y)), boundary=Periodic()),
        Problem("disc", Polar(), source=lambda r, t: 2 + r * np.cos(t), boundary=Neumann(1)),
    ],
    ids=lambda problem: problem.name,
)
@pytest.mark.parametrize("method", ["multigrid", "fmg", "multigrid(cycle=W)", "cg(preconditioner=multigrid)"])
def test_a_singular_coarsest_grid_does_no_harm(problem, method):
    assert max(cycles(problem, *grid, method) for grid in [(64, 64), (97, 31), (300, 201)]) <= 14
    ours, direct = (bench.solve(problem, name, 33, 20, tolerance=1e-12).values for name in (method, "direct"))
    np.testing.assert_allclose(ours, direct, atol=1e-10)


@pytest.mark.parametrize(
    "problem",
    ["square_laplace", "annulus", "annulus_laplace", "cylinder_flow", "line_charge", "pipe", "heated_cylinder"],
)
def test_one_full_pass_reaches_the_discretisation_error(problem):
    for grid in [(64, 64), (100, 100), (257, 131), (512, 512)]:
        once, exact = (
            bench.solve(problem, method, *grid, tolerance=1e-12) for method in ("fmg(cycles=1)", "multigrid")
        )
        assert once.iterations_run == 1
        if np.isnan(exact.error_max):  # the next grid shows the error
            finer = bench.solve(problem, "multigrid", 2 * grid[0], 2 * grid[1], tolerance=1e-12).values[::2, ::2]
            assert np.abs(once.values - exact.values).mean() <= np.abs(finer - exact.values).mean()
        else:
            assert once.error_max <= 2 * exact.error_max
            assert once.error_l2 <= 2 * exact.error_l2


def test_the_textbook_variant_degrades_and_the_default_does_not():
    textbook = methods.multigrid(smoother="gauss_seidel", pre=10, post=10)
    assert cycles("square_laplace", 64, 64, textbook) <= 6
    assert cycles("square_laplace", 16, 256, textbook) > 4 * cycles("square_laplace", 16, 256)


def test_the_smoothers_on_offer_are_those_of_the_table():
    assert list(SMOOTHER_NAMES) == ["auto", *SMOOTHERS] == ["auto", *SYMBOLS]


def test_an_unknown_smoother_is_an_error():
    stencil, _ = plain_loops.random_stencil("nodes", 7, 13)
    with pytest.raises(ValueError, match='unknown smoother "sor"'):
        hierarchy(stencil, smoother="sor")


@pytest.mark.parametrize("problem", ["pipe", "mixed_plate", SEALED, TORUS])
def test_textbook_cycles_are_as_fast_at_any_size(problem):
    for M in (33, 50, 65, 100, 129):
        assert bench.solve(problem, "multigrid(smoother=redblack, weight=1, pre=1, post=1)", M).convergence_factor < 0.2


def test_a_smoother_is_set_up_once_a_level_and_called_for_each_sweep():
    sizes, swept = [], []

    def recording(level):
        sizes.append(level.matrix.shape[0])
        return lambda u, f: swept.append(len(u))

    stencil, start = plain_loops.random_stencil("nodes", 7, 13)
    Multigrid(stencil, start, TextbookHierarchy(stencil, "V", 2, 1, recording)).advance(1, 0.0)
    assert sizes == [7 * 13, 4 * 7]
    assert swept == [7 * 13, 7 * 13, 4 * 7, 4 * 7, 4 * 7, 7 * 13]


@pytest.mark.parametrize("problem", ["pipe", "annulus", "pipe(shape=circle)", "aerofoil(fitted=True)"])
@pytest.mark.parametrize("method", ["multigrid", "fmg", "multigrid(cycle=W)", "cg(preconditioner=multigrid)"])
def test_threads_change_nothing(problem, method, monkeypatch):
    one = bench.solve(problem, method, 203, 130)
    monkeypatch.setattr(threads, "NODES_PER_THREAD", 100)
    monkeypatch.setattr(threads, "_CORES", 3)
    for count in (2, 3):
        many = bench.solve(problem, method, 203, 130, threads=count)
        assert many.iterations == one.iterations
        np.testing.assert_allclose(many.values, one.values, rtol=0, atol=1e-11)


def dense_line_cycle(a, f, u, m, n):
    """One V(1, 1) cycle of semi-coarsening multigrid, in dense matrices."""
    if m == 1:
        return np.linalg.solve(a, f)
    row = np.arange(m * n) // n
    even, odd = row % 2 == 0, row % 2 == 1

    def solve(rows):
        u[rows] += np.linalg.solve(a[np.ix_(rows, rows)], (f - a @ u)[rows])

    p = np.eye(m * n)[:, even]
    for i in range(1, m, 2):
        for parent in {i - 1, i + 1} - {m}:
            weights = -np.linalg.solve(a[np.ix_(row == i, row == i)], a[np.ix_(row == i, row == parent)].sum(1))
            p[np.ix_(row == i, row[even] == parent)] = np.diag(weights)
    solve(even), solve(odd)
    u += p @ dense_line_cycle(p.T @ a @ p, p.T @ (f - a @ u), np.zeros(even.sum()), (m + 1) // 2, n)
    solve(odd), solve(even)
    return u


@pytest.mark.parametrize("kind", ["rows", "nodes", "wrap_j", "nine", "nine_periodic"])
@pytest.mark.parametrize("size", [(7, 13), (12, 5)])
def test_the_line_cycle_matches_its_dense_twin(kind, size):
    stencil, start = plain_loops.random_stencil(kind, *size)
    f = (stencil.rhs * stencil.diagonal).ravel()
    expected = dense_line_cycle(stencil.matrix().toarray(), f, start.ravel().copy(), *size)
    grids = hierarchy(stencil, smoother="line")
    grids.load(stencil.rhs, start)
    grids.iterate(measure=False)
    np.testing.assert_allclose(grids.solution().ravel(), expected, atol=1e-11)


def plain_point_cycle(f, u, omega=1.15):
    """One V(1, 1) cycle of red-black multigrid for 4u - Σ neighbours = f, on arrays with a ring of zeros."""

    def residual():
        return f[1:-1, 1:-1] + u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] - 4 * u[1:-1, 1:-1]

    def smooth():
        for colour in (0, 1):
            u[1:-1, 1:-1] += omega * residual() / 4 * (np.indices(u[1:-1, 1:-1].shape).sum(0) % 2 == colour)

    if len(u) == 3:
        return f / 4
    p = np.maximum(1 - np.abs(np.arange(len(u))[:, None] / 2 - np.arange(len(u) // 2 + 1)), 0)
    smooth()
    coarse = np.pad(p[1:-1, 1:-1].T @ residual() @ p[1:-1, 1:-1], 1)
    u += p @ plain_point_cycle(coarse, np.zeros_like(coarse)) @ p.T
    smooth()
    return u


def test_the_fast_cycle_matches_its_plain_twin():
    rhs, start = np.random.default_rng(3).normal(size=(2, 63, 63))
    stencil = Stencil(np.full((4, 1, 1), 0.25), np.full((1, 1), 4.0), rhs)
    fast = Multigrid(stencil, start, hierarchy(stencil, pre=1, post=1))
    fast.advance(1, 0.0)
    expected = plain_point_cycle(np.pad(4 * rhs, 1), np.pad(start, 1))[1:-1, 1:-1]
    np.testing.assert_allclose(fast.solution(), expected, atol=1e-5 * np.abs(expected).max())  # a cycle is in singles
    assert fast.residual == pytest.approx(plain_loops.residual_norm(stencil, fast.solution()), rel=1e-12)


def test_conjugate_gradients_match_the_textbook_recurrence():
    from scipy.sparse import diags
    from scipy.sparse.linalg import cg

    from bench.problems.discretising import discretise

    system = discretise(bench.problems.heated_cylinder(), 11, 14)
    ours = ConjugateGradients(system.stencil, None)
    ours.advance(9, 0.0)
    expected, _ = cg(system.matrix, system.rhs, rtol=0, maxiter=9, M=diags(1 / system.matrix.diagonal()))
    np.testing.assert_allclose(ours.solution().ravel(), expected, atol=1e-10)


class NoPreconditioner:
    threads = 1

    def approximate(self, rhs, full=False):
        return rhs


def test_gcr_leaves_the_least_residual_in_its_krylov_space():
    stencil, start = plain_loops.random_stencil("nine", 7, 5)
    gcr = GeneralisedConjugateResiduals(stencil, stencil.rhs, start, NoPreconditioner())
    norms = [gcr.step() for _ in range(4)]

    a = stencil.matrix().toarray() / stencil.diagonal.reshape(-1, 1)
    residual = stencil.rhs.ravel() - a @ start.ravel()
    space = np.column_stack([np.linalg.matrix_power(a, power) @ residual for power in range(4)])
    best = start.ravel() + space @ np.linalg.lstsq(a @ space, residual)[0]
    np.testing.assert_allclose(gcr.u.ravel(), best, atol=1e-10)
    assert norms[-1] == pytest.approx(plain_loops.residual_norm(stencil, gcr.u))
