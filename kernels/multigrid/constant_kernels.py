"""Row kernels of the constant-coefficient multigrid.

A grid of singles is (m + 2, 2·half): a zero row above and below, and in each row the even columns, then
the odd ones, each half with zeros before and after it. The odd columns are the next grid's columns.
All grids lie in one `block`.

A level's `grid` is (m, n, coarsen_i, coarsen_j, half, place of its iterate, place of its rhs). Its
`weights` are (ax, ay, extra_i, extra_j, last_i, last_j, scale): the couplings; the additions to the unit
diagonal in the last row and column; the interpolation weights of those; and the factor from a restricted
residual to the next grid's rhs. `fine` is the (u, g) of doubles, in natural order, that the grids correct.
"""

from typing import Any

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
    total,
    widen,
    zip_high,
    zip_low,
)
from kernels.threads import meet, tile

RED, BLACK, FIRST_RED, ZERO, CLEAR, RESTRICT, PROLONG, UPDATE, DEFECT, SOLVE = range(10)
PAD = WIDTH = SINGLE_LANES
SHARED_FROM = 10_000
"""Smaller grids are left to one thread."""


@inline
def _zeros() -> Lanes:
    return splat(np.float32(0))


@inline
def _fill(block: Any, start: int, count: int) -> None:
    for at in range(start, start + count, WIDTH):
        store(block, at, _zeros())


@inline
def _residual(old: Lanes, block: Any, at: int, pitch: int, side: int, rhs: int, weights: Any, diagonal: float) -> Lanes:
    r = fma(weights[0], load(block, at - pitch, old) + load(block, at + pitch, old), load(block, at + rhs, old))
    return r + fma(weights[1], load(block, at + side, old) + load(block, at + side + 1, old), -diagonal * old)


@inline
def _half_row(grid: Any, weights: Any, i: int, odd: int) -> tuple[int, int, int, float, float]:
    """Return a half row's (start, count, offset to lower neighbours, diagonal, last node's diagonal)."""
    m, n, half = grid[0], grid[1], grid[4]
    diagonal = 1.0 + (weights[2] if i == m - 1 else 0.0)
    last = diagonal + (weights[3] if odd != n & 1 else 0.0)
    return grid[5] + (2 * i + 2 + odd) * half + PAD, (n + 1 - odd) >> 1, -half if odd else half - 1, diagonal, last


@inline
def _relax(
    block: Any, grid: Any, weights: Any, i: int, odd: int, omega: float, blank: bool, soon: Any, ahead: int
) -> None:
    """Relax half a row. If `blank`, the iterate counts as zero, and the other half is made so.

    Smoothing leaves the memory idle, so it also fetches half a row of `soon` from `ahead`, unless that is negative.
    """
    start, count, side, diagonal, last = _half_row(grid, weights, i, odd)
    pitch, rhs, end, step, wide = 2 * grid[4], grid[6] - grid[5], start + count - 1, omega / diagonal, _zeros()
    if blank:
        other = -grid[4] if odd else grid[4]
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
def _parents(grid: Any, weights: Any, i: int) -> tuple[int, float, float]:
    """Return (I, a, b): fine row i interpolates a·(coarse row I) + b·(coarse row I + 1)."""
    if not grid[2]:
        return i, 1.0, 0.0
    if i & 1:
        return i >> 1, 1.0, 0.0
    if i == grid[0] - 1:
        return (i >> 1) - 1, weights[4], 0.0
    return (0, 0.5, 0.0) if i == 0 else ((i >> 1) - 1, 0.5, 0.5)


@inline
def _add(block: Any, at: int, weight: float, value: Lanes) -> None:
    store(block, at, fma(weight, value, load(block, at, value)))


@inline
def _restrict(block: Any, grid: Any, weights: Any, coarse: Any, i: int, row: Any) -> None:
    """Add row i's residual to the coarse rhs, by way of a scratch row."""
    n, half, rhs, wide = grid[1], grid[4], grid[6] - grid[5], _zeros()
    for odd in range(2):
        start, count, side, diagonal, last = _half_row(grid, weights, i, odd)
        to, end = odd * half + PAD - start, start + count - 1
        for at in range(start, end, WIDTH):
            store(row, to + at, _residual(load(block, at, wide), block, at, 2 * half, side, rhs, weights, diagonal))
        store(row, to + end + 1, wide)
        r = _residual(load(block, end, 0.0), block, end, 2 * half, side, rhs, weights, last)
        store(row, to + end, r * (2 * weights[5] if grid[3] and n & 1 and not odd else 1.0))
    parent, a, b = _parents(grid, weights, i)
    a, b, pitch = a * weights[6], b * weights[6], 2 * coarse[4]
    to, count = coarse[6] + (parent + 1) * pitch + PAD, coarse[1]
    for t in range(0, (count + 1) >> 1, WIDTH):
        if grid[3]:
            at = PAD + 2 * t
            low = fma(0.5, load(row, at, wide) + load(row, at + 1, wide), load(row, half + at, wide))
            at += WIDTH
            high = fma(0.5, load(row, at, wide) + load(row, at + 1, wide), load(row, half + at, wide))
            even, other = evens(low, high), odds(low, high)
        else:
            even, other = load(row, PAD + t, wide), load(row, half + PAD + t, wide)
        _add(block, to + t, a, even)
        _add(block, to + coarse[4] + t, a, other)
        if b:
            _add(block, to + pitch + t, b, even)
            _add(block, to + pitch + coarse[4] + t, b, other)
    for k in range(2 if b else 1):  # what ran past the row's end
        store(block, to + k * pitch + ((count + 1) >> 1), wide)
        store(block, to + k * pitch + coarse[4] + (count >> 1), wide)


@inline
def _prolong(block: Any, grid: Any, weights: Any, coarse: Any, i: int, row: Any) -> None:
    """Add the interpolated coarse iterate to row i, by way of a scratch row."""
    n, half, pitch, count, wide = grid[1], grid[4], 2 * coarse[4], coarse[1], _zeros()
    parent, a, b = _parents(grid, weights, i)
    at, to = coarse[5] + (parent + 1) * pitch + PAD, grid[5] + (i + 1) * 2 * half + PAD
    for t in range(0, (count >> 1) + 1, WIDTH):
        p, q = at + t, at + t + coarse[4]
        even = fma(a, load(block, p, wide), b * load(block, p + pitch, wide))
        odd = fma(a, load(block, q, wide), b * load(block, q + pitch, wide))
        if grid[3]:
            store(row, PAD + 2 * t, zip_low(even, odd))
            store(row, PAD + 2 * t + WIDTH, zip_high(even, odd))
        else:
            _add(block, to + t, 1.0, even)
            _add(block, to + half + t, 1.0, odd)
    if grid[3]:
        saved = load(block, to + count, 0.0)
        for t in range(0, count, WIDTH):
            own = load(row, PAD + t, wide)
            _add(block, to + half + t, 1.0, own)
            _add(block, to + t, 0.5, load(row, PAD + t - 1, wide) + own)
        store(block, to + count, saved + weights[5] * load(row, PAD + count - 1, 0.0) if n & 1 else 0.0)


@inline
def _update(block: Any, grid: Any, u: Any, i: int, scale: float) -> None:
    """Add `scale` times the finest grid's row i to the iterate."""
    n, half, wide = grid[1], grid[4], _zeros()
    at, pairs = grid[5] + (i + 1) * 2 * half + PAD, n // (2 * WIDTH) * WIDTH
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
def _true_residual(like: Lanes, fine: Any, at: int, steps: Any, weights: Any) -> Lanes:
    u, g = fine
    r = fma(weights[0], load(u, at + steps[0], like), 0.0 - load(u, at, like))
    r = fma(weights[1], load(u, at + steps[1], like), r)
    r = fma(weights[2], load(u, at + steps[2], like), r)
    return fma(weights[3], load(u, at + steps[3], like), r) + load(g, at, like)


@inline
def _defect(block: Any, grid: Any, fine: Any, ax: float, ay: float, i: int, scale: float) -> float:
    """Make `scale` times the iterate's residual the finest grid's rhs in row i; return its sum of squares."""
    m, n, half, wide, squares = grid[0], grid[1], grid[4], splat(0.0), 0.0
    to = grid[6] + (i + 1) * 2 * half + PAD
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
    block: Any, fine: Any, grids: Any, table: Any, leg: Any, omegas: Any, numbers: Any, share: Any, rows: Any
) -> float:
    """Run a leg's stages over a tile in one trip through memory, each a row behind the last."""
    keep_loops_rolled()
    level, count = leg[0], leg[1]
    g, c, w = grids[level], grids[min(level + 1, len(grids) - 1)], table[level]
    grid, coarse = (g[0], g[1], g[2], g[3], g[4], g[5], g[6]), (c[0], c[1], c[2], c[3], c[4], c[5], c[6])
    weights = (w[0], w[1], w[2], w[3], w[4], w[5], w[6])
    low, high, low_slope, high_slope = share
    squares, closing = 0.0, leg[1 + count] == DEFECT
    for front in range(low, high + (count - 1) * (1 + high_slope)):
        for s in range(count):
            i, stage = front - s, leg[2 + s]
            if not low + s * low_slope <= i < high + s * high_slope:
                continue
            if stage <= FIRST_RED:
                ahead = (front - count + 3) * grid[1] + (s >> 1 & 1) * (grid[1] >> 1) if closing else -1
                _relax(block, grid, weights, i, (i + stage) & 1, omegas[s], stage == FIRST_RED, fine[s & 1], ahead)
            elif stage == RESTRICT:
                _restrict(block, grid, weights, coarse, i, rows[0])
            elif stage == PROLONG:
                _prolong(block, grid, weights, coarse, i, rows[1])
            elif stage == UPDATE:
                _update(block, grid, fine[0], i, 1 / numbers[2])
            elif stage == DEFECT:
                squares += _defect(block, grid, fine, numbers[0], numbers[1], i, numbers[2])
            elif stage == ZERO:
                _fill(block, grid[5] + (i + 1) * 2 * grid[4], 2 * grid[4])
            elif stage == SOLVE:
                _relax(block, grid, weights, 0, 0, 1.0, True, fine[0], -1)
            elif i & 1 or not grid[2]:
                _fill(block, coarse[6] + ((i >> 1 if grid[2] else i) + 1) * 2 * coarse[4], 2 * coarse[4])
    return squares


@kernel
def run(
    block: Any, fine: Any, grids: Any, table: Any, legs: Any, omegas: Any, numbers: Any, team: Any, rows: Any
) -> float:
    """Run legs, each (level, number of stages, stages...), and return the squared residual that the last saw.

    `numbers` is the doubles' (ax, ay) and the factor that brings their residual near one. `rows` is two
    zeroed scratch rows.
    """
    squares = 0.0
    for k in range(len(legs)):
        m, n = grids[legs[k, 0], 0], grids[legs[k, 0], 1]
        squares, stages = 0.0, legs[k, 1] if m * n >= SHARED_FROM else m
        for phase in range(2):
            share = tile(team, m, stages, phase)
            if share[1] > 0:
                squares += _leg(block, fine, grids, table, legs[k], omegas[k], numbers, share, rows)
            meet(team)
    return squares
