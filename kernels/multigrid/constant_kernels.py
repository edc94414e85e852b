"""Row kernels of the constant-coefficient multigrid.

A grid is (m + 2, 2·half): a zero row above and below, and in each row the even columns, then the odd
ones, each half with zeros before and after it. The odd columns are the next grid's columns.

`grid` is (m, n, coarsen_i, coarsen_j), and `weights` is (ax, ay, extra_i, extra_j, last_i, last_j,
scale): the couplings; the addition to the unit diagonal in the last row and column; the
interpolation weights of those; and the factor from a restricted residual to the next grid's rhs.
"""

from typing import Any

from kernels.jit import helper, inline, kernel
from kernels.simd import LANES, Lanes, evens, fma, load, odds, splat, store, total, zip_high, zip_low

RED, BLACK, CLEAR, RESTRICT, PROLONG, MEASURE = range(6)
PAD = 4


@inline
def _split(source: Any, at: int, n: int, target: Any, to: int, half: int, weight: float, add: bool) -> None:
    """Write, or add, `weight` times n values in natural order to a row in split order."""
    wide, pairs = splat(0.0), n // (2 * LANES) * LANES
    for t in range(0, pairs, LANES):
        a, b = load(source, at + 2 * t, wide), load(source, at + 2 * t + LANES, wide)
        store(target, to + t, fma(weight, evens(a, b), load(target, to + t, wide) if add else wide))
        store(target, to + half + t, fma(weight, odds(a, b), load(target, to + half + t, wide) if add else wide))
    for j in range(2 * pairs, n):
        place = to + (j & 1) * half + (j >> 1)
        store(target, place, fma(weight, load(source, at + j, 0.0), load(target, place, 0.0) if add else 0.0))


@kernel
def pack(field: Any, grid: Any, first: int, last: int) -> None:
    """Copy rows of an (m, n) field into a grid."""
    n, pitch = field.shape[1], grid.shape[1]
    for i in range(first, last):
        _split(field, i * n, n, grid, (i + 1) * pitch + PAD, pitch // 2, 1.0, False)


@kernel
def unpack(field: Any, grid: Any, first: int, last: int) -> None:
    """Copy rows of a grid into an (m, n) field."""
    n, pitch = field.shape[1], grid.shape[1]
    wide, pairs, half = splat(0.0), n // (2 * LANES) * LANES, pitch // 2
    for i in range(first, last):
        at = (i + 1) * pitch + PAD
        for t in range(0, pairs, LANES):
            a, b = load(grid, at + t, wide), load(grid, at + half + t, wide)
            store(field, i * n + 2 * t, zip_low(a, b))
            store(field, i * n + 2 * t + LANES, zip_high(a, b))
        for j in range(2 * pairs, n):
            field[i, j] = load(grid, at + (j & 1) * half + (j >> 1), 0.0)


@inline
def _residual(old: Lanes, u: Any, g: Any, at: int, side: int, ax: float, ay: float, diagonal: float) -> Lanes:
    pitch = u.shape[1]
    r = fma(ax, load(u, at - pitch, old) + load(u, at + pitch, old), -diagonal * old)
    return fma(ay, load(u, at + side, old) + load(u, at + side + 1, old), r) + load(g, at, old)


@inline
def _half_row(u: Any, grid: Any, weights: Any, i: int, odd: int) -> tuple[int, int, int, float, float]:
    """Return a half row's (start, count, offset to lower neighbours, diagonal, last node's diagonal)."""
    m, n, half = grid[0], grid[1], u.shape[1] // 2
    diagonal = 1.0 + (weights[2] if i == m - 1 else 0.0)
    last = diagonal + (weights[3] if odd != n & 1 else 0.0)
    return (2 * i + 2 + odd) * half + PAD, (n + 1 - odd) >> 1, -half if odd else half - 1, diagonal, last


@inline
def _relax(u: Any, g: Any, grid: Any, weights: Any, i: int, odd: int, omega: float) -> None:
    start, count, side, diagonal, last = _half_row(u, grid, weights, i, odd)
    if count == 0:
        return
    ax, ay, wide, end = weights[0], weights[1], splat(0.0), start + count - 1
    saved, step = load(u, end, 0.0), omega / diagonal
    for at in range(start, end, LANES):
        old = load(u, at, wide)
        store(u, at, fma(step, _residual(old, u, g, at, side, ax, ay, diagonal), old))
    store(u, end + 1, wide)  # the last vector may have run into the zeros
    store(u, end, fma(omega / last, _residual(saved, u, g, end, side, ax, ay, last), saved))


@helper
def _residual_row(u: Any, g: Any, grid: Any, weights: Any, i: int, out: Any) -> float:
    """Write row i's residual into `out`, a row in split order, and return its sum of squares."""
    ax, ay, squares, wide = weights[0], weights[1], 0.0, splat(0.0)
    for odd in range(2):
        start, count, side, diagonal, last = _half_row(u, grid, weights, i, odd)
        to, whole = odd * (u.shape[1] // 2) + PAD, max(count - 1, 0) // LANES * LANES
        for t in range(0, whole, LANES):
            v = _residual(load(u, start + t, wide), u, g, start + t, side, ax, ay, diagonal)
            store(out, to + t, v)
            wide = fma(v, v, wide)
        for t in range(whole, count):
            r = _residual(load(u, start + t, 0.0), u, g, start + t, side, ax, ay, last if t == count - 1 else diagonal)
            store(out, to + t, r)
            squares += r * r
    return squares + total(wide)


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


@helper
def _restrict(row: Any, coarse: Any, grid: Any, weights: Any, i: int) -> None:
    """Add a residual row's share to the coarse rhs. The row is overwritten."""
    n, half, pitch, wide = grid[1], len(row) // 2, coarse.shape[1], splat(0.0)
    if grid[3]:
        if n & 1:
            row[PAD + (n >> 1)] *= 2 * weights[5]
        else:
            row[PAD + (n >> 1)] = 0.0
        for t in range(PAD, PAD + (n >> 1), LANES):
            store(row, half + t, fma(0.5, load(row, t, wide) + load(row, t + 1, wide), load(row, half + t, wide)))
    parent, a, b = _parents(grid, weights, i)
    for k in range(2 if b else 1):
        weight, to = (b if k else a) * weights[6], (parent + k + 1) * pitch
        if grid[3]:
            _split(row, half + PAD, n >> 1, coarse, to + PAD, pitch // 2, weight, True)
        else:
            for t in range(0, pitch, LANES):
                store(coarse, to + t, fma(weight, load(row, t, wide), load(coarse, to + t, wide)))


@helper
def _prolong(u: Any, coarse: Any, grid: Any, weights: Any, i: int, row: Any) -> None:
    """Add the interpolated coarse iterate to row i."""
    n, half, pitch, wide = grid[1], u.shape[1] // 2, coarse.shape[1], splat(0.0)
    parent, a, b = _parents(grid, weights, i)
    at, to = (parent + 1) * pitch, (i + 1) * 2 * half
    if not grid[3]:
        for t in range(0, pitch, LANES):
            mixed = fma(a, load(coarse, at + t, wide), b * load(coarse, at + pitch + t, wide))
            store(u, to + t, load(u, to + t, wide) + mixed)
        return
    count = n >> 1
    for t in range(0, (count >> 1) + 1, LANES):
        p, q = at + PAD + t, at + PAD + t + pitch // 2
        even = fma(a, load(coarse, p, wide), b * load(coarse, p + pitch, wide))
        odd = fma(a, load(coarse, q, wide), b * load(coarse, q + pitch, wide))
        store(row, PAD + 2 * t, zip_low(even, odd))
        store(row, PAD + 2 * t + LANES, zip_high(even, odd))
    saved = load(u, to + PAD + count, 0.0)
    for t in range(PAD, PAD + count, LANES):
        own = load(row, t, wide)
        store(u, to + half + t, load(u, to + half + t, wide) + own)
        store(u, to + t, fma(0.5, load(row, t - 1, wide) + own, load(u, to + t, wide)))
    store(u, to + PAD + count, saved + weights[5] * row[PAD + count - 1] if n & 1 else 0.0)


@kernel
def pipeline(
    u: Any, g: Any, coarse_u: Any, coarse_g: Any, grid: Any, weights: Any,
    stages: Any, omega: float, tile: Any, rows: Any,
) -> float:  # fmt: skip
    """Run `stages` over a tile in one trip through memory, each a row behind the last.

    `rows` is two zeroed scratch rows. Return the squared residual that MEASURE saw.
    """
    low, high, low_slope, high_slope = tile
    squares, wide, pitch = 0.0, splat(0.0), coarse_u.shape[1]
    for front in range(low, high + (len(stages) - 1) * (1 + high_slope)):
        for s in range(len(stages)):
            i, stage = front - s, stages[s]
            if not low + s * low_slope <= i < high + s * high_slope:
                continue
            if stage <= BLACK:
                _relax(u, g, grid, weights, i, (i + stage) & 1, omega)
            elif stage == PROLONG:
                _prolong(u, coarse_u, grid, weights, i, rows[1])
            elif stage != CLEAR:
                squares += _residual_row(u, g, grid, weights, i, rows[0])
                if stage == RESTRICT:
                    _restrict(rows[0], coarse_g, grid, weights, i)
            elif i & 1 or not grid[2]:
                at = ((i >> 1 if grid[2] else i) + 1) * pitch
                for t in range(at, at + pitch, LANES):
                    store(coarse_u, t, wide)
                    store(coarse_g, t, wide)
    return squares
