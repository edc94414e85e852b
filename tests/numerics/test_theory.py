"""`bench.theory`, and the factors that results predict, against published values, closed forms and real runs."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import bench
from bench import Dirichlet, InputError, Problem, Rectangle, Tensor, theory
from bench.methods import multigrid
from kernels.multigrid import smoothers
from tests.numerics import dense
from tests.numerics.test_classical import DISC, LOPSIDED, SEALED, TORUS, WAVES, WINDY

# Trottenberg, Oosterlee and Schüller: the smoothing factor, and the two-grid factors for 1 to 4 sweeps.
PUBLISHED = {
    "jacobi": (0.6, [0.600, 0.360, 0.216, 0.137]),
    "gauss_seidel": (0.5, [0.400, 0.193, 0.119, 0.084]),
    "redblack": (0.25, [0.250, 0.074, 0.053, 0.041]),
}


def noise(x, y):
    return np.random.default_rng(0).normal(size=np.broadcast(x, y).shape)


def homogeneous(k):
    """Its solution is zero, so a run from a random start can go on until the slowest mode dominates."""
    return Problem("homogeneous", Rectangle(), k=k, start=noise, boundary=Dirichlet(0))


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_table(name):
    smoothing, by_sweeps = PUBLISHED[name]
    method = partial(multigrid, smoother=name, coarse="rediscretised")
    assert theory.smoothing_factor(method()) == pytest.approx(smoothing, abs=1e-4)
    found = [theory.two_grid_factor(method(pre=pre, post=post)) for pre, post in [(1, 0), (1, 1), (2, 1), (2, 2)]]
    assert found == pytest.approx(by_sweeps, abs=6e-4)


@pytest.mark.parametrize(
    ("method", "factor"),
    [
        ("jacobi", 1),
        ("jacobi(weight=0.5)", 0.75),
        ("gauss_seidel(order=j-i)", 0.5),
        ("sor_redblack(omega=1)", 0.25),
        ("ssor(omega=1)", 0.25),
        ("line_sor(omega=1)", 1 / math.sqrt(5)),
        ("line_sor(omega=1, zebra=True)", 0.25),
    ],
)
def test_a_relaxation_is_measured_on_its_own_kernel(method, factor):
    assert theory.smoothing_factor(method) == pytest.approx(factor, abs=1e-4)


def test_anisotropy_has_its_closed_form():
    assert theory.smoothing_factor("multigrid(smoother=redblack, weight=1)", homogeneous(Tensor(0.1, 1))) == (
        pytest.approx(1 / 1.1**2, abs=1e-4)
    )
    # Half the step along one coordinate is four times the coupling.
    assert theory.smoothing_factor("multigrid(smoother=jacobi)", M=32, N=64) == pytest.approx(1 - 0.8 / 5, abs=1e-4)


@pytest.mark.parametrize("name", smoothers.SMOOTHERS)
@pytest.mark.parametrize("problem", [homogeneous(Tensor(1, 3)), "rotated_anisotropy", WINDY])
def test_measuring_a_smoother_gives_its_formula(name, problem):
    own = partial(smoothers.SMOOTHERS[name], weight=0.9)
    named, measured = multigrid(smoother=name, weight=0.9, pre=1), multigrid(smoother=own, pre=1)
    for factor in (theory.smoothing_factor, theory.two_grid_factor):
        assert factor(measured, problem) == pytest.approx(factor(named, problem), abs=1e-5)


@pytest.mark.parametrize("k", [1, Tensor(1, 5), Tensor(20, 1), Tensor(1, 1, 0.4)], ids=["even", "y", "x", "skewed"])
@pytest.mark.parametrize("name", smoothers.SMOOTHERS)
def test_our_two_grid_cycles_converge_as_predicted(name, k):
    for coarse in ("galerkin", "rediscretised"):
        method = multigrid(smoother=name, levels=2, pre=1, post=1, coarse=coarse)
        result = bench.solve(homogeneous(k), method, 128, tolerance=1e-60, max_iterations=60)
        if result.status != "skipped":
            assert result.factor_theory == theory.two_grid_factor(method, homogeneous(k))
            assert result.convergence_factor == pytest.approx(result.factor_theory, abs=0.02)


@pytest.mark.parametrize(
    ("method", "k"), [("multigrid", 1), ("multigrid", Tensor(1, 5)), ("multigrid(smoother=line)", 1)]
)
def test_the_fast_hierarchies_converge_as_predicted(method, k):
    problem = homogeneous(k)
    (w_cycle,) = bench.sweep(method, cycle="W")
    assert theory.spectral_radius(problem, w_cycle, 64) == pytest.approx(
        theory.two_grid_factor(method, problem), abs=0.02
    )


def blocks(level, size=4):
    """Damped block Jacobi, whose pattern repeats every `size` nodes."""
    block_of = (level.indices // size).T @ [10_000, 1]
    within = level.matrix.tocoo(copy=True)
    within.data *= block_of[within.row] == block_of[within.col]
    within.eliminate_zeros()
    factors = splu(within.tocsc())

    def sweep(x, b):
        x += 0.8 * factors.solve(b - level.matrix @ x)

    return sweep


def test_a_longer_period():
    method = multigrid(smoother=blocks, levels=2, pre=1, post=0)
    assert theory.two_grid_factor(method) == pytest.approx(theory.spectral_radius("pipe", method, 66), abs=0.02)


def test_damping_is_the_symbol_of_jacobi():
    shares = theory.damping("jacobi(weight=0.8)", homogeneous(Tensor(3, 1)), samples=9)
    expected = abs(0.2 + 0.8 * (3 * np.cos(shares.frequency_x) + np.cos(shares.frequency_y)) / 4)
    np.testing.assert_allclose(shares, expected, atol=1e-12)


def test_the_spectrum_of_jacobi_has_its_closed_form():
    waves = np.add.outer(81 * np.cos(np.arange(1, 9) * np.pi / 9), 36 * np.cos(np.arange(1, 6) * np.pi / 6)) / 117
    np.testing.assert_allclose(
        np.sort(theory.spectrum("pipe", "jacobi", 9, 6).real), np.sort(waves.ravel()), atol=1e-12
    )


@pytest.mark.parametrize("problem", [LOPSIDED, DISC, WINDY, "pipe(shape=circle)"])
def test_the_spectrum_is_that_of_the_splitting(problem):
    A = bench.system(problem, 9, 7).matrix.toarray()
    expected = np.linalg.eigvals(np.eye(len(A)) - np.linalg.solve(dense.ssor_matrix(A, 1.3), A))
    found = theory.spectrum(problem, "ssor", 9, 7, omega=1.3)
    np.testing.assert_allclose(abs(found), np.sort(abs(expected))[::-1], atol=1e-9)


def test_a_users_whole_method_has_a_spectrum():
    @bench.method
    def richardson(system, tolerance, max_iterations):
        x = system.start
        for _ in range(max_iterations):
            x += 0.8 * (system.rhs - system.matrix @ x) / system.matrix.diagonal()
        return x, max_iterations

    assert theory.spectral_radius("pipe", richardson, 8) == pytest.approx(1 - 0.8 * (1 - math.cos(math.pi / 8)))


@pytest.mark.parametrize(
    "problem", ["pipe", LOPSIDED, SEALED, TORUS, DISC, "annulus", "rotated_anisotropy", WINDY, WAVES]
)
def test_a_predicted_factor_is_the_radius_of_the_spectrum(problem):
    methods = ["jacobi(weight=0.9)", "gauss_seidel", "sor(omega=1.4)", "sor_redblack(omega=1.9)", "adi(cycle=1)"]
    methods += [f"line_sor(omega=1.2, along={along}, zebra={zebra})" for along in (0, 1) for zebra in (False, True)]
    predicted = 0
    for M, N in [(10, 8), (9, 7)]:
        for method in methods:
            factor = bench.solve(problem, method, M, N, max_iterations=2).factor_theory
            if not math.isnan(factor):
                moduli = abs(theory.spectrum(problem, method, M, N))
                assert factor == pytest.approx(moduli[1 if problem is SEALED else 0], abs=1e-6), (method, M)
                predicted += 1
    assert (predicted == 0) == (problem in (WINDY, WAVES))


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (SEALED, "ssor"),
        ("annulus", "sor(omega=1.5)"),
        ("annulus", "sor(omega=1.95)"),
        (LOPSIDED, "sip"),
        (DISC, "jacobi"),
    ],
)
def test_the_radius_on_a_large_grid(problem, method):
    moduli = abs(theory.spectrum(problem, method, 28, 24))
    radius = theory.spectral_radius(problem, method, 28, 24)
    assert 1 - radius == pytest.approx(1 - moduli[1 if problem is SEALED else 0], rel=0.01)


def test_the_radius_outlasts_the_transient_of_a_lexicographic_smoother():
    method = multigrid(smoother="gauss_seidel", pre=1, post=0, levels=2, coarse="rediscretised")
    assert theory.spectral_radius("pipe", method, 36) == pytest.approx(
        abs(theory.spectrum("pipe", method, 36)[0]), abs=5e-4
    )


def test_warnings():
    with pytest.warns(UserWarning, match="wind makes it sensitive"):
        theory.spectrum(Problem("gale", Rectangle(), wind=(100, 0), boundary=Dirichlet(0)), "jacobi", 24)
    with pytest.warns(UserWarning, match="omega=0.8 is ignored"):
        assert theory.smoothing_factor("jacobi", omega=0.8) == 1


def test_the_radius_has_its_closed_forms():
    mu = math.cos(math.pi / 300)
    assert theory.spectral_radius("pipe", "jacobi", 300) == pytest.approx(mu, abs=1e-12)
    assert theory.spectral_radius("pipe", "line_sor", 300, omega=1) == pytest.approx((mu / (2 - mu)) ** 2, abs=1e-12)
    assert theory.spectral_radius("pipe", "sor", 300) == pytest.approx(2 / (1 + math.sin(math.pi / 300)) - 1, abs=1e-6)


@pytest.mark.parametrize("method", ["cg", "cg(preconditioner=ic)", "chebyshev", "adi", "multigrid", "fmg"])
def test_a_method_that_is_not_stationary_is_refused(method):
    with pytest.raises(InputError, match="not stationary"):
        theory.spectrum("mixed_plate", method, 20)


def by_node_count(level):
    def sweep(x, b):
        x += (b - level.matrix @ x) / (5 * len(x))

    return sweep


def steepest_descent(level):
    def sweep(x, b):
        r = b - level.matrix @ x
        x += r @ r / (r @ (level.matrix @ r)) * r

    return sweep


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.spectrum("pipe", "jacobi", 100), "9,801 unknowns.*spectral_radius"),
        (lambda: theory.spectrum("pipe", "direct", 8), "cannot be stopped"),
        (lambda: theory.spectrum("rotated_anisotropy", "sip", 8), "does not apply: sip factorises"),
        (lambda: theory.smoothing_factor("multigrid(smoother=jacobi)", "annulus"), "vary from node to node"),
        (lambda: theory.smoothing_factor("multigrid", "mixed_plate"), "name a point smoother"),
        (lambda: theory.smoothing_factor(steepest_descent), "not linear"),
        (lambda: theory.smoothing_factor(lambda level: 1 / 0), "ZeroDivisionError.*test_theory.py, line"),
        (lambda: theory.smoothing_factor(by_node_count), "size of its grid"),
        (lambda: theory.two_grid_factor("sor"), "no cycle"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
