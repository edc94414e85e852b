"""The kernels of SSOR, line SOR, ADI, SIP and the incomplete factorisations, against dense splittings."""

import numpy as np
import pytest

from kernels import threads
from kernels.incomplete import factorisations
from kernels.incomplete.packed import PackedFactors, PackedOperator
from kernels.incomplete.solvers import StronglyImplicitProcedure
from kernels.line_relaxation import line_relaxation
from kernels.line_relaxation.adi import AlternatingDirections
from kernels.relaxation import relaxation
from kernels.stencil import Stencil
from tests.numerics import dense, plain_loops

SIZES = [(3, 2), (2, 5), (4, 3), (7, 13), (12, 6), (17, 22)]
FIVE_POINT_KINDS = [kind for kind in plain_loops.KINDS if "nine" not in kind]
each_operator = pytest.mark.parametrize("kind", plain_loops.KINDS)


def cases(kind, sizes=SIZES):
    for size in sizes:
        stencil, start = plain_loops.random_stencil(kind, *size)
        yield stencil, start, *dense.equations(stencil)


def assert_same(fast, stencil, x):
    np.testing.assert_allclose(fast.solution(), stencil.field(x), rtol=1e-10, atol=1e-11)
    assert fast.residual == pytest.approx(plain_loops.residual_norm(stencil, stencil.field(x)), rel=1e-7, abs=1e-12)


@each_operator
def test_ssor(kind):
    for stencil, start, A, f, _ in cases(kind):
        fast = relaxation(stencil, start, "symmetric", 1.4)
        fast.advance(2, 0.0)
        x = start[stencil.unknown]
        for _ in range(2):
            x = x + np.linalg.solve(dense.ssor_matrix(A, 1.4), f - A @ x)
        assert_same(fast, stencil, x)


@each_operator
@pytest.mark.parametrize("along", [0, 1])
def test_line_sor(kind, along):
    for stencil, start, A, f, nodes in cases(kind):
        line_of = nodes[:, 1 - along].copy()
        if stencil.pole:
            line_of[0] = -1
        for first_parity in (None, 0, 1):
            lines = sorted(set(line_of), key=lambda k: (k >= 0, first_parity is not None and k % 2 != first_parity, k))
            fast = line_relaxation(stencil, start, 1.3, along, first_parity)
            fast.advance(2, 0.0)
            x = start[stencil.unknown]
            for _ in range(2):
                x = dense.block_sor(A, f, x, [np.flatnonzero(line_of == line) for line in lines], 1.3)
            assert_same(fast, stencil, x)


@pytest.mark.parametrize("kind", ["constant", "rows", "holes", "nine", "wrap_j"])
def test_threads_change_no_zebra_iterate_and_stop_at_the_same_one(kind, monkeypatch):
    stencil, start = plain_loops.random_stencil(kind, 61, 37)
    stepped = line_relaxation(stencil, start, 1.1, 1, 0)
    goal = 1e-7 * stepped.residual
    while stepped.residual > goal:
        stepped.advance(1, 0.0)
    monkeypatch.setattr(threads, "NODES_PER_THREAD", 1)
    monkeypatch.setattr(threads, "_CORES", 3)
    shared = line_relaxation(stencil, start, 1.1, 1, 0, threads=3)
    shared.advance(10_000, goal)
    assert shared.threads == 3 and shared.iteration == stepped.iteration > 10
    np.testing.assert_array_equal(shared.solution(), stepped.solution())


@pytest.mark.parametrize("kind", FIVE_POINT_KINDS)
def test_sip(kind):
    # Round a period of two, a seam's link and the ordinary one are one entry of the dense matrix.
    for stencil, start, A, f, nodes in cases(kind, SIZES[2:]):
        fast = StronglyImplicitProcedure(stencil, start, 0.7)
        fast.advance(2, 0.0)
        x = start[stencil.unknown]
        for _ in range(2):
            x = x + np.linalg.solve(dense.stone(A, nodes, 0.7, stencil.pole), f - A @ x)
        assert_same(fast, stencil, x)


@pytest.mark.parametrize("kind", [kind for kind in FIVE_POINT_KINDS if kind != "pole"])
def test_adi(kind):
    for stencil, start, A, f, nodes in cases(kind):
        fast = AlternatingDirections(stencil, start, cycle=3)
        fast.advance(4, 0.0)
        diagonal = np.diag(A)
        first_diagonal, second_diagonal = (part[stencil.unknown] * diagonal for part in fast.splitting.diagonals)
        H = np.where(nodes[:, None, 0] != nodes[:, 0], A, 0) + np.diag(first_diagonal)
        V = np.where(nodes[:, None, 1] != nodes[:, 1], A, 0) + np.diag(second_diagonal)
        np.testing.assert_allclose(H + V, A, atol=1e-13)
        W = np.diag(fast.splitting.weight[stencil.unknown] * diagonal)
        parameters = fast.parameters[[0, 1, 2, 0]]
        assert_same(fast, stencil, dense.peaceman_rachford(H, V, W, f, start[stencil.unknown], parameters))


@each_operator
def test_a_solve_with_incomplete_factors(kind):
    for stencil, _, A, f, _ in cases(kind):
        operator = PackedOperator(stencil)
        for factors, M in [
            (factorisations.ssor_factors(stencil, 1.4), 0.6 * dense.ssor_matrix(A, 1.4)),
            (factorisations.incomplete_cholesky(stencil), dense.incomplete_lu(A, modified=False)),
            (factorisations.modified_incomplete_cholesky(stencil), dense.incomplete_lu(A, modified=True)),
        ]:
            solved = operator.unpack(PackedFactors(operator, factors).approximate(operator.rhs))
            np.testing.assert_allclose(solved, stencil.field(np.linalg.solve(M, f)), rtol=1e-9, atol=1e-10)


def test_a_negative_pivot_is_shifted_away():
    """Kershaw's matrix is positive definite, and yet its incomplete Cholesky factorisation breaks down."""
    couplings = np.zeros((4, 2, 2))
    couplings[3, :, 0] = couplings[2, :, 1] = couplings[1, 0, 1] = couplings[0, 1, 1] = 2 / 3
    couplings[1, 0, 0] = couplings[0, 1, 0] = -2 / 3
    stencil = Stencil(couplings, np.full((2, 2), 3.0), np.ones((2, 2)))
    A, _, _ = dense.equations(stencil)
    assert np.linalg.eigvalsh(A).min() > 0 > np.linalg.eigvalsh(dense.incomplete_lu(A, modified=False)).min()
    assert (factorisations.incomplete_cholesky(stencil).pivots > 0).all()
