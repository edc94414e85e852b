"""Row kernels of the constant-coefficient multigrid.

A grid of singles is (m + 2, 2·half): a zero row above and below, and in each row the even columns, then
the odd ones, each half with zeros before and after it. The odd columns are the next grid's columns.
All grids lie in one `block`.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.simd import (
    LANES,
    SINGLE_LANES,
    Lanes,
    evens,
    fma,
    keep_loops_rolled,
    load,
    narrow,
    odds,
    prefetch,
    splat,
    store,
    to_fixed_tuple,
    total,
    widen,
    zip_high,
    zip_low,
)
from kernels.threads import ThreadGroup, Tile, barrier, tile

RED, BLACK, FIRST_RED, ZERO, CLEAR, RESTRICT, PROLONG, UPDATE, DEFECT, SOLVE = range(10)
PAD = WIDTH = SINGLE_LANES
SHARED_FROM = 10_000
"""Smaller grids are left to one thread."""
LEVEL, COUNT, STAGES = range(3)  # the fields of a leg


class Grid(NamedTuple):
    """A level's size, whether each direction is coarsened, and the places in the block of its iterate and rhs."""

    rows: int
    columns: int
    coarsen_i: int
    coarsen_j: int
    half: int
    u: int
    rhs: int


class Weights(NamedTuple):
    """A level's couplings. The last row and column add `extra` to the unit diagonal, and interpolate with `last`.

    `scale` is the factor from a restricted residual to the next grid's rhs.
    """

    ax: float
    ay: float
    extra_i: float
    extra_j: float
    last_i: float
    last_j: float
    scale: float


class Fine(NamedTuple):
    """The (m, n) doubles that are corrected, their couplings, and the factor that brings their residual near one."""

    u: np.ndarray
    rhs: np.ndarray
    ax: float
    ay: float
    scale: float


@inline
def _zeros() -> Lanes:
    return splat(np.float32(0))


@inline
def _fill(block: np.ndarray, start: int, count: int) -> None:
    for at in range(start, start + count, WIDTH):
        store(block, at, _zeros())


@inline
def _residual(
    old: Lanes, block: np.ndarray, at: int, pitch: int, side: int, rhs: int, weights: Weights, diagonal: float
) -> Lanes:
    r = fma(weights.ax, load(block, at - pitch, old) + load(block, at + pitch, old), load(block, at + rhs, old))
    return r + fma(weights.ay, load(block, at + side, old) + load(block, at + side + 1, old), -diagonal * old)


@inline
def _half_row(grid: Grid, weights: Weights, i: int, odd: int) -> tuple[int, int, int, float, float]:
    """Return a half row's (start, count, offset to lower neighbours, diagonal, last node's diagonal)."""
    m, n, half = grid.rows, grid.columns, grid.half
    diagonal = 1.0 + (weights.extra_i if i == m - 1 else 0.0)
    last = diagonal + (weights.extra_j if odd != n & 1 else 0.0)
    return grid.u + (2 * i + 2 + odd) * half + PAD, (n + 1 - odd) >> 1, -half if odd else half - 1, diagonal, last


@inline
def _relax(
    block: np.ndarray,
    grid: Grid,
    weights: Weights,
    i: int,
    odd: int,
    omega: float,
    blank: bool,
    soon: np.ndarray,
    ahead: int,
) -> None:
    """Relax half a row. If `blank`, the iterate counts as zero, and the other half is made so.

    Smoothing leaves the memory idle, so it also fetches half a row of `soon` from `ahead`, unless that is negative.
    """
    start, count, side, diagonal, last = _half_row(grid, weights, i, odd)
    pitch, rhs, end, step, wide = 2 * grid.half, grid.rhs - grid.u, start + count - 1, omega / diagonal, _zeros()
    if blank:
        other = -grid.half if odd else grid.half
        for at in range(start, end + 2, WIDTH):
            store(block, at, step * load(block, at + rhs, wide))
            store(block, at + other, wide)
        store(block, end, omega / last * load(block, end + rhs, 0.0))
    elif count:
        saved = load(block, end, 0.0)
        for at in range(start, end, WIDTH):
            old = load(block, at, wide)
            if ahead >= 0:
                prefetch(soon, ahead + at - start)
            store(block, at, fma(step, _residual(old, block, at, pitch, side, rhs, weights, diagonal), old))
        store(block, end + 1, wide)  # the last vector may have run into the zeros
        store(block, end, fma(omega / last, _residual(saved, block, end, pitch, side, rhs, weights, last), saved))


@inline
def _parents(grid: Grid, weights: Weights, i: int) -> tuple[int, float, float]:
    """Return (I, a, b): fine row i interpolates a·(coarse row I) + b·(coarse row I + 1)."""
    if not grid.coarsen_i:
        return i, 1.0, 0.0
    if i & 1:
        return i >> 1, 1.0, 0.0
    if i == grid.rows - 1:
        return (i >> 1) - 1, weights.last_i, 0.0
    return (0, 0.5, 0.0) if i == 0 else ((i >> 1) - 1, 0.5, 0.5)


@inline
def _add(block: np.ndarray, at: int, weight: float, value: Lanes) -> None:
    store(block, at, fma(weight, value, load(block, at, value)))


@inline
def _restrict(block: np.ndarray, grid: Grid, weights: Weights, coarse: Grid, i: int, row: np.ndarray) -> None:
    """Add row i's residual to the coarse rhs, by way of a scratch row."""
    n, half, rhs, wide = grid.columns, grid.half, grid.rhs - grid.u, _zeros()
    for odd in range(2):
        start, count, side, diagonal, last = _half_row(grid, weights, i, odd)
        to, end = odd * half + PAD - start, start + count - 1
        for at in range(start, end, WIDTH):
            store(row, to + at, _residual(load(block, at, wide), block, at, 2 * half, side, rhs, weights, diagonal))
        store(row, to + end + 1, wide)
        r = _residual(load(block, end, 0.0), block, end, 2 * half, side, rhs, weights, last)
        store(row, to + end, r * (2 * weights.last_j if grid.coarsen_j and n & 1 and not odd else 1.0))
    parent, a, b = _parents(grid, weights, i)
    a, b, pitch = a * weights.scale, b * weights.scale, 2 * coarse.half
    to, count = coarse.rhs + (parent + 1) * pitch + PAD, coarse.columns
    for t in range(0, (count + 1) >> 1, WIDTH):
        if grid.coarsen_j:
            at = PAD + 2 * t
            low = fma(0.5, load(row, at, wide) + load(row, at + 1, wide), load(row, half + at, wide))
            at += WIDTH
            high = fma(0.5, load(row, at, wide) + load(row, at + 1, wide), load(row, half + at, wide))
            even, other = evens(low, high), odds(low, high)
        else:
            even, other = load(row, PAD + t, wide), load(row, half + PAD + t, wide)
        _add(block, to + t, a, even)
        _add(block, to + coarse.half + t, a, other)
        if b:
            _add(block, to + pitch + t, b, even)
            _add(block, to + pitch + coarse.half + t, b, other)
    for k in range(2 if b else 1):  # what ran past the row's end
        store(block, to + k * pitch + ((count + 1) >> 1), wide)
        store(block, to + k * pitch + coarse.half + (count >> 1), wide)


@inline
def _prolong(block: np.ndarray, grid: Grid, weights: Weights, coarse: Grid, i: int, row: np.ndarray) -> None:
    """Add the interpolated coarse iterate to row i, by way of a scratch row."""
    n, half, pitch, count, wide = grid.columns, grid.half, 2 * coarse.half, coarse.columns, _zeros()
    parent, a, b = _parents(grid, weights, i)
    at, to = coarse.u + (parent + 1) * pitch + PAD, grid.u + (i + 1) * 2 * half + PAD
    for t in range(0, (count >> 1) + 1, WIDTH):
        p, q = at + t, at + t + coarse.half
        even = fma(a, load(block, p, wide), b * load(block, p + pitch, wide))
        odd = fma(a, load(block, q, wide), b * load(block, q + pitch, wide))
        if grid.coarsen_j:
            store(row, PAD + 2 * t, zip_low(even, odd))
            store(row, PAD + 2 * t + WIDTH, zip_high(even, odd))
        else:
            _add(block, to + t, 1.0, even)
            _add(block, to + half + t, 1.0, odd)
    if grid.coarsen_j:
        saved = load(block, to + count, 0.0)
        for t in range(0, count, WIDTH):
            own = load(row, PAD + t, wide)
            _add(block, to + half + t, 1.0, own)
            _add(block, to + t, 0.5, load(row, PAD + t - 1, wide) + own)
        store(block, to + count, saved + weights.last_j * load(row, PAD + count - 1, 0.0) if n & 1 else 0.0)


@inline
def _update(block: np.ndarray, grid: Grid, u: np.ndarray, i: int, scale: float) -> None:
    """Add `scale` times the finest grid's row i to the iterate."""
    n, half, wide = grid.columns, grid.half, _zeros()
    at, pairs = grid.u + (i + 1) * 2 * half + PAD, n // (2 * WIDTH) * WIDTH
    for t in range(0, pairs, WIDTH):
        even, odd, to = load(block, at + t, wide), load(block, at + half + t, wide), i * n + 2 * t
        (a, b), (c, d) = widen(zip_low(even, odd)), widen(zip_high(even, odd))
        _add(u, to, scale, a)
        _add(u, to + LANES, scale, b)
        _add(u, to + 2 * LANES, scale, c)
        _add(u, to + 3 * LANES, scale, d)
    for j in range(2 * pairs, n):
        _add(u, i * n + j, scale, np.float64(load(block, at + (j & 1) * half + (j >> 1), 0.0)))


@inline
def _true_residual(like: Lanes, fine: Fine, at: int, steps: tuple[int, ...], weights: tuple[float, ...]) -> Lanes:
    u, g = fine.u, fine.rhs
    r = fma(weights[0], load(u, at + steps[0], like), 0.0 - load(u, at, like))
    r = fma(weights[1], load(u, at + steps[1], like), r)
    r = fma(weights[2], load(u, at + steps[2], like), r)
    return fma(weights[3], load(u, at + steps[3], like), r) + load(g, at, like)


@inline
def _defect(block: np.ndarray, grid: Grid, fine: Fine, i: int) -> float:
    """Make `scale` times the iterate's residual the finest grid's rhs in row i; return its sum of squares."""
    m, n, half, wide, squares = grid.rows, grid.columns, grid.half, splat(0.0), 0.0
    to, ax, ay, scale = grid.rhs + (i + 1) * 2 * half + PAD, fine.ax, fine.ay, fine.scale
    steps, weights = (-n * (i > 0), n * (i < m - 1), -1, 1), (ax * (i > 0), ax * (i < m - 1), ay, ay)
    inner = (n - 2) // (2 * WIDTH) * 2 * WIDTH if n > 1 else 0
    for j in range(1, inner, 2 * WIDTH):
        a = _true_residual(wide, fine, i * n + j, steps, weights)
        b = _true_residual(wide, fine, i * n + j + LANES, steps, weights)
        c = _true_residual(wide, fine, i * n + j + 2 * LANES, steps, weights)
        d = _true_residual(wide, fine, i * n + j + 3 * LANES, steps, weights)
        wide = wide + (fma(a, a, b * b) + fma(c, c, d * d))
        low, high = narrow(scale * a, scale * b), narrow(scale * c, scale * d)
        store(block, to + half + (j >> 1), evens(low, high))
        store(block, to + 1 + (j >> 1), odds(low, high))
    for edge in range(inner + 1, n + 1):
        j = edge if edge < n else 0
        near = (steps[0], steps[1], -int(j > 0), int(j < n - 1))
        r = _true_residual(0.0, fine, i * n + j, near, (weights[0], weights[1], ay * (j > 0), ay * (j < n - 1)))
        store(block, to + (j & 1) * half + (j >> 1), scale * r)
        squares += r * r
    return squares + total(wide)


@helper
def _leg(
    block: np.ndarray,
    fine: Fine,
    grids: np.ndarray,
    table: np.ndarray,
    leg: np.ndarray,
    omegas: np.ndarray,
    share: Tile,
    rows: np.ndarray,
) -> float:
    """Run a leg's stages over a tile in one trip through memory, each a row behind the last."""
    keep_loops_rolled()
    level, count, stages = leg[LEVEL], leg[COUNT], leg[STAGES:]
    g, c, w = grids[level], grids[min(level + 1, len(grids) - 1)], table[level]
    grid, coarse = Grid(*to_fixed_tuple(g, 7)), Grid(*to_fixed_tuple(c, 7))
    weights = Weights(*to_fixed_tuple(w, 7))
    low, high, low_slope, high_slope = share
    squares, closing = 0.0, stages[count - 1] == DEFECT
    for front in range(low, high + (count - 1) * (1 + high_slope)):
        for s in range(count):
            i, stage = front - s, stages[s]
            if not low + s * low_slope <= i < high + s * high_slope:
                continue
            if stage <= FIRST_RED:
                ahead = (front - count + 3) * grid.columns + (s >> 1 & 1) * (grid.columns >> 1) if closing else -1
                _relax(
                    block,
                    grid,
                    weights,
                    i,
                    (i + stage) & 1,
                    omegas[s],
                    stage == FIRST_RED,
                    fine.rhs if s & 1 else fine.u,
                    ahead,
                )
            elif stage == RESTRICT:
                _restrict(block, grid, weights, coarse, i, rows[0])
            elif stage == PROLONG:
                _prolong(block, grid, weights, coarse, i, rows[1])
            elif stage == UPDATE:
                _update(block, grid, fine.u, i, 1 / fine.scale)
            elif stage == DEFECT:
                squares += _defect(block, grid, fine, i)
            elif stage == ZERO:
                _fill(block, grid.u + (i + 1) * 2 * grid.half, 2 * grid.half)
            elif stage == SOLVE:
                _relax(block, grid, weights, 0, 0, 1.0, True, fine.u, -1)
            elif i & 1 or not grid.coarsen_i:
                _fill(block, coarse.rhs + ((i >> 1 if grid.coarsen_i else i) + 1) * 2 * coarse.half, 2 * coarse.half)
    return squares


@kernel
def run(
    block: np.ndarray,
    fine: Fine,
    grids: np.ndarray,
    table: np.ndarray,
    legs: np.ndarray,
    omegas: np.ndarray,
    group: ThreadGroup,
    rows: np.ndarray,
) -> float:
    """Run legs, each (level, number of stages, stages...), and return the squared residual that the last saw.

    `grids` and `table` have a row of Grid and of Weights for each level. `rows` is two zeroed scratch rows.
    """
    squares = 0.0
    for k in range(len(legs)):
        grid = Grid(*to_fixed_tuple(grids[legs[k, LEVEL]], 7))
        squares, stages = 0.0, legs[k, COUNT] if grid.rows * grid.columns >= SHARED_FROM else grid.rows
        for phase in range(2):
            share = tile(group, grid.rows, stages, phase)
            if share.high > 0:
                squares += _leg(block, fine, grids, table, legs[k], omegas[k], share, rows)
            barrier(group)
    return squares
