"""Both implementations of relaxation, and the stencil's residual, against plain loops."""

import numpy as np
import pytest

from kernels import threads
from kernels.relaxation import Relaxation, padding, relaxation, solver
from tests.numerics import plain_loops

SIZES = [(3, 2), (7, 13), (12, 6), (9, 14), (29, 34), (3, 511)]
each_operator = pytest.mark.parametrize("kind", plain_loops.KINDS)
each_kernel = pytest.mark.parametrize("start", [Relaxation, relaxation], ids=["runs", "compact where it suits"])


def assert_same(fast, stencil, u):
    np.testing.assert_allclose(fast.solution(), u, rtol=1e-11, atol=1e-12)
    assert fast.residual == pytest.approx(plain_loops.residual_norm(stencil, u), rel=1e-10)


@each_operator
def test_residual_and_matrix(kind):
    for size in SIZES:
        stencil, u = plain_loops.random_stencil(kind, *size)
        out = np.empty(size)
        expected = np.array([plain_loops.node_residual(stencil, u, i, j) for i, j in np.ndindex(size)]).reshape(size)
        assert stencil.residual(u, out) == pytest.approx(plain_loops.residual_norm(stencil, u))
        np.testing.assert_allclose(out, expected, atol=1e-13)
        unscaled = ((stencil.rhs - expected) * stencil.diagonal)[stencil.unknown]
        np.testing.assert_allclose(stencil.matrix() @ u[stencil.unknown], unscaled, atol=1e-12)


@each_operator
@each_kernel
def test_jacobi(start, kind):
    for size in SIZES:
        stencil, u = plain_loops.random_stencil(kind, *size)
        fast = start(stencil, u.copy(), "jacobi", 0.8)
        fast.advance(3, 0.0)
        for _ in range(3):
            plain_loops.relax(stencil, u, plain_loops.unknowns(stencil), 0.8, u.copy())
        assert_same(fast, stencil, u)


@each_operator
@pytest.mark.parametrize(
    ("directions", "swapped"), [((1, 1), False), ((1, 1), True), ((-1, 1), False), ((1, -1), True), ((-1, -1), False)]
)
@each_kernel
def test_lexicographic(start, kind, directions, swapped):
    for size in SIZES:
        stencil, u = plain_loops.random_stencil(kind, *size)
        fast = start(stencil, u.copy(), "lexicographic", 1.4, directions=directions, swapped=swapped)
        fast.advance(2, 0.0)
        for _ in range(2):
            plain_loops.relax(stencil, u, plain_loops.lexicographic(stencil, directions, swapped), 1.4)
        assert_same(fast, stencil, u)


@each_operator
@pytest.mark.parametrize("radius", [None, 0.9], ids=["fixed", "chebyshev"])
@each_kernel
def test_red_black(start, kind, radius):
    for size in SIZES:
        stencil, u = plain_loops.random_stencil(kind, *size)
        fast = start(stencil, u.copy(), "redblack", 1.4, chebyshev=radius)
        fast.advance(3, 0.0)
        omegas = [1.4] * 6
        if radius:
            omegas = [1, 1 / (1 - radius**2 / 2)]
            while len(omegas) < 6:
                omegas.append(1 / (1 - radius**2 * omegas[-1] / 4))
        for half, omega in enumerate(omegas):
            plain_loops.relax(stencil, u, plain_loops.colour(stencil, half % 2), omega)
        assert_same(fast, stencil, u)


@each_operator
@pytest.mark.parametrize("scheme", ["jacobi", "lexicographic", "redblack"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_blocks_and_threads_change_no_iterate_and_stop_exactly(kind, scheme, count, monkeypatch):
    stencil, start = plain_loops.random_stencil(kind, 61, 37)
    omega = 0.9 if scheme == "jacobi" else 1.2
    stepped = Relaxation(stencil, start, scheme, omega)
    goal = 1e-7 * stepped.residual
    while stepped.residual > goal:
        stepped.advance(1, 0.0)
    monkeypatch.setattr(solver, "BLOCKED_FROM", 0)
    monkeypatch.setattr(threads, "NODES_PER_THREAD", 1)
    monkeypatch.setattr(threads, "_CORES", 3)
    blocked = Relaxation(stencil, start, scheme, omega, threads=count)
    blocked.advance(10_000, goal)
    assert blocked.iteration == stepped.iteration > 20
    np.testing.assert_array_equal(blocked.solution(), stepped.solution())
    if kind == "nodes" and scheme != "lexicographic":
        assert blocked.threads == count


def test_a_dip_in_the_residual_is_not_stepped_over(monkeypatch):
    """Above the best ω the residual ripples, so a block's last iterate can miss a goal that an earlier one met."""
    stencil = plain_loops.Stencil(np.full((4, 1, 1), 0.25), np.full((1, 1), 4.0), np.ones((5, 6)))
    stepped, norms = Relaxation(stencil, None, "redblack", 1.95), []
    for _ in range(300):
        stepped.advance(1, 0.0)
        norms.append(stepped.residual)
    assert (np.diff(norms) > 0).any()
    monkeypatch.setattr(solver, "BLOCKED_FROM", 0)
    for goal in np.geomspace(1e-5, 1, 40):
        blocked = Relaxation(stencil, None, "redblack", 1.95)
        blocked.advance(300, goal)
        assert blocked.iteration == 1 + np.argmax(np.array(norms) <= goal)


def test_padding_keeps_rows_and_arrays_away_from_multiples_of_a_page():
    page = 512
    for length in range(1, 3 * page):
        pitch = padding.row_pitch(length, lanes=4, padded_above=200, clearance=56)
        assert pitch >= length and pitch % 4 == 0
        if length <= 200:
            assert pitch < length + 4
        else:
            assert all(56 <= rows * pitch % page <= page - 56 for rows in (1, 2))
        size = padding.staggered_size(length)
        assert length <= size < length + page and size % page == 168
