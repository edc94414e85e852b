"""Kernels of the general multigrid: solves along rows, and coarsening across them.

A grid is the tuple (a, diagonal, factors, span, u, g). The first two are a per-node stencil's.
`factors[0]` holds each row's inverse pivots; if rows are periodic, `factors[1]` holds the response
of the rest of a row to its last node. `span[i]` is the range of columns in which row i has unknowns.
Even rows are the next grid's rows.
"""

from typing import Any

from kernels.jit import helper, inline, kernel
from kernels.simd import LANES, Lanes, fma, load, splat, store, total
from kernels.stencil import NORTH, SOUTH, across, beside, node_residual
from kernels.threads import meet, tile

EVEN, ODD, RESTRICT, CORRECT, MEASURE = range(5)
GROUP = 4
"""Rows solved side by side, to hide the latency of their recurrences."""
BLOCK = 2 * GROUP
_NEGLIGIBLE = 1e-100  # flushed to zero, well before values turn denormal and slow


@inline
def _group_span(span: Any, first: int, count: int) -> tuple[int, int]:
    low, high = span[first, 0], span[first, 1]
    for k in range(1, count):
        low, high = min(low, span[first + 2 * k, 0]), max(high, span[first + 2 * k, 1])
    return low, high


@kernel
def factorise(a: Any, diagonal: Any, factors: Any, span: Any, singular: bool, first: int, last: int) -> None:
    """Factorise rows first..last and find their spans. A singular row's last node is held at zero."""
    n, periodic = diagonal.shape[1], len(factors) == 2
    pivot, spike = factors[0], factors[-1]
    for top in range(first, last, GROUP):
        bottom = min(top + GROUP, last)
        for i in range(top, bottom):
            pivot[i, 0] = 1.0
        for j in range(1, n):
            for signed in range(top, bottom):
                i = max(signed, 0)
                pivot[i, j] = 1 / (1 - a[SOUTH, i, j] * a[NORTH, i, j - 1] * pivot[i, j - 1])
        for i in range(top, bottom):
            low, high = 0, n
            while not periodic and low < n and diagonal[i, low] == 0:
                low += 1
            while not periodic and high > 0 and diagonal[i, high - 1] == 0:
                high -= 1
            span[i, 0], span[i, 1] = low, high
            if periodic:
                y = 1.0
                for j in range(n - 1):
                    y *= a[SOUTH, i, j] * pivot[i, j]
                    y = spike[i, j] = y if abs(y) > _NEGLIGIBLE else 0.0
                y = spike[i, n - 1] = 1.0
                for j in range(n - 2, -1, -1):
                    y = fma(a[NORTH, i, j] * pivot[i, j], y, spike[i, j])
                    y = spike[i, j] = y if abs(y) > _NEGLIGIBLE else 0.0
                pivot[i, n - 1] = 1 / (1 - a[SOUTH, i, n - 1] * spike[i, n - 2] - a[NORTH, i, n - 1] * spike[i, 0])
            if singular:
                pivot[i, n - 1] = 0.0


@inline
def _prepare(like: Lanes, a: Any, factors: Any, at: int, rhs: Lanes, work: Any, to: int) -> None:
    """Scale one node's equation by its pivot, into the three scratch rows of its line."""
    plane, pitch = a.shape[1] * a.shape[2], work.shape[1]
    pivot = load(factors, at, like)
    store(work, to, pivot * rhs)
    store(work, to + pitch, pivot * load(a, SOUTH * plane + at, like))
    store(work, to + 2 * pitch, pivot * load(a, NORTH * plane + at, like))


@helper
def _substitute(work: Any, low: int, high: int) -> None:
    """Solve four prepared lines in place, over columns low..high."""
    p = work.shape[1]
    w = x = y = z = 0.0
    for j in range(low, high):
        w = fma(load(work, j + p, w), w, load(work, j, w))
        x = fma(load(work, j + 4 * p, x), x, load(work, j + 3 * p, x))
        y = fma(load(work, j + 7 * p, y), y, load(work, j + 6 * p, y))
        z = fma(load(work, j + 10 * p, z), z, load(work, j + 9 * p, z))
        store(work, j, w)
        store(work, j + 3 * p, x)
        store(work, j + 6 * p, y)
        store(work, j + 9 * p, z)
    w = x = y = z = 0.0
    for j in range(high - 1, low - 1, -1):
        w = fma(load(work, j + 2 * p, w), w, load(work, j, w))
        x = fma(load(work, j + 5 * p, x), x, load(work, j + 3 * p, x))
        y = fma(load(work, j + 8 * p, y), y, load(work, j + 6 * p, y))
        z = fma(load(work, j + 11 * p, z), z, load(work, j + 9 * p, z))
        store(work, j, w)
        store(work, j + 3 * p, x)
        store(work, j + 6 * p, y)
        store(work, j + 9 * p, z)


@helper
def _finish(a: Any, factors: Any, i: int, work: Any, line: int, low: int, high: int, out: Any, to: int) -> None:
    """Copy a solved line to `out`, closing it first if it is periodic."""
    n, wide, at = a.shape[2], splat(0.0), 3 * line * work.shape[1]
    stop = high - max(high - low, 0) % LANES
    if len(factors) == 1:
        for j in range(low, stop, LANES):
            store(out, to + j, load(work, at + j, wide))
        for j in range(stop, high):
            store(out, to + j, load(work, at + j, 0.0))
        return
    row, spike = 3 * line, (a.shape[1] + i) * n
    end = work[row, n - 1] + work[row + 1, n - 1] * work[row, n - 2] + work[row + 2, n - 1] * work[row, 0]
    for j in range(0, stop, LANES):
        store(out, to + j, fma(end, load(factors, spike + j, wide), load(work, at + j, wide)))
    for j in range(stop, n - 1):
        store(out, to + j, fma(end, load(factors, spike + j, 0.0), load(work, at + j, 0.0)))
    store(out, to + n - 1, end)


@inline
def _steps(j: int, n: int, periodic: bool) -> tuple[int, int]:
    return beside(j, -1, n, periodic) - j, beside(j, 1, n, periodic) - j


@inline
def _inner(low: int, high: int, n: int) -> tuple[int, int]:
    """Return the part of low..high that whole vectors cover, clear of the first and last column."""
    first = max(low, 1)
    return first, first + max(min(high, n - 1) - first, 0) // LANES * LANES


@helper
def _relax(grid: Any, wrap: bool, first: int, count: int, alone: bool, work: Any) -> None:
    """Solve `count` rows first, first + 2, ... If `alone`, the rows beside them count as zero."""
    a, _, factors, span, u, g = grid
    m, n = u.shape
    periodic, wide = len(factors) == 2, splat(0.0)
    low, high = _group_span(span, first, count)
    if low >= high:
        return
    start, stop = _inner(low, high, n)
    for line in range(count):
        i, to = first + 2 * line, 3 * line * work.shape[1]
        at, west, east = i * n, beside(i, -1, m, wrap) * n, beside(i, 1, m, wrap) * n
        for j in range(start, stop, LANES):
            v = load(g, at + j, wide)
            if not alone:
                v = across(wide, a, u, at + j, west + j, east + j, -1, 1, v)
            _prepare(wide, a, factors, at + j, v, work, to + j)
        for edge in range(stop, high + start - low):
            j = edge if edge < high else low
            down, up = _steps(j, n, periodic)
            r = load(g, at + j, 0.0)
            if not alone:
                r = across(0.0, a, u, at + j, west + j, east + j, down, up, r)
            _prepare(0.0, a, factors, at + j, r, work, to + j)
    _substitute(work, low, high - periodic)
    for line in range(count):
        _finish(a, factors, first + 2 * line, work, line, low, high, u, (first + 2 * line) * n)


@helper
def _residual(grid: Any, wrap: bool, i: int, out: Any) -> float:
    """Write row i's scaled residual over its span into `out`, and return its sum of squares."""
    a, _, factors, span, u, g = grid
    m, n = u.shape
    low, high, squares, wide = span[i, 0], span[i, 1], 0.0, splat(0.0)
    if low >= high:
        return 0.0
    start, stop = _inner(low, high, n)
    at, west, east = i * n, beside(i, -1, m, wrap) * n, beside(i, 1, m, wrap) * n
    for j in range(start, stop, LANES):
        v = node_residual(wide, a, g, u, at + j, west + j, east + j, -1, 1)
        store(out, j, v)
        wide = fma(v, v, wide)
    for edge in range(stop, high + start - low):
        j = edge if edge < high else low
        down, up = _steps(j, n, len(factors) == 2)
        r = node_residual(0.0, a, g, u, at + j, west + j, east + j, down, up)
        store(out, j, r)
        squares += r * r
    return squares + total(wide)


@kernel
def pipeline(grid: Any, coarse: Any, wrap: bool, stages: Any, zero: bool, lag: int, team: Any, work: Any) -> float:
    """Run `stages` over all blocks of rows, each `lag` blocks behind the last.

    With `zero`, the first stage takes the iterate as zero. Once the odd rows are solved their residual
    vanishes, so RESTRICT reads the even rows alone; solving them again interpolates after CORRECT.
    Return the squared residual that MEASURE saw.
    """
    squares = 0.0
    for phase in range(2):
        share = tile(team, -(-len(grid[1]) // BLOCK), len(stages), phase)
        squares += _stages(grid, coarse, wrap, stages, zero, lag, share, work)
        meet(team)
    return squares


@helper
def _stages(grid: Any, coarse: Any, wrap: bool, stages: Any, zero: bool, lag: int, share: Any, work: Any) -> float:
    _, diagonal, _, span, u, _ = grid
    _, coarse_diagonal, _, _, coarse_u, coarse_g = coarse
    low, high, low_slope, high_slope = share
    m, squares = len(u), 0.0
    for front in range(low, high + (len(stages) - 1) * (lag + high_slope)):
        for s in range(len(stages)):
            block, stage = front - s * lag, stages[s]
            if not low + s * low_slope <= block < high + s * high_slope:
                continue
            top, bottom = block * BLOCK, min((block + 1) * BLOCK, m)
            if stage <= ODD:
                count = (bottom - top - stage + 1) // 2
                # On an odd periodic grid the first and last rows touch, so they take turns.
                apart = int(wrap and stage == EVEN and m & 1 and bottom == m and count > 1)
                if count > 0:
                    _relax(grid, wrap, top + stage, count - apart, zero and s == 0, work)
                if apart:
                    _relax(grid, wrap, m - 1, 1, zero and s == 0, work)
                continue
            for i in range(top, bottom, 1 if stage == MEASURE else 2):
                first, last = span[i, 0], span[i, 1]
                if stage == CORRECT:
                    target, source = u[i, first:last], coarse_u[i >> 1, first:last]
                    for j in range(len(target)):
                        target[j] += source[j]
                    continue
                squares += _residual(grid, wrap, i, work)
                if stage == RESTRICT:
                    target, source = coarse_g[i >> 1, first:last], work[0, first:last]
                    own, other = diagonal[i, first:last], coarse_diagonal[i >> 1, first:last]
                    for j in range(len(target)):
                        target[j] = source[j] * own[j] / other[j] if other[j] > 0 else 0.0
    return squares


@kernel
def interpolation(grid: Any, wrap: bool, weights: Any, first: int, last: int, work: Any) -> None:
    """Write the weights with which odd rows follow the even rows beside them, for blocks first..last.

    Odd row 2k + 1 is `weights[0, k]` times the row below plus `weights[1, k]` times the row above:
    its exact response to a constant on each (Schaffer's semi-coarsening multigrid).
    """
    a, diagonal, factors, span, u, _ = grid
    m, n = u.shape
    plane, wide = m * n, splat(0.0)
    for block in range(first, last):
        top = block * BLOCK + 1
        count = (min(top + BLOCK - 1, m) - top + 1) // 2
        low, high = _group_span(span, top, count) if count > 0 else (0, 0)
        stop = high - max(high - low, 0) % LANES
        for side in range(2 if low < high else 0):
            for line in range(count):
                at, to = (top + 2 * line) * n, 3 * line * work.shape[1]
                for j in range(low, stop, LANES):
                    _prepare(wide, a, factors, at + j, _side_sum(wide, a, side * plane + at + j), work, to + j)
                for j in range(stop, high):
                    _prepare(0.0, a, factors, at + j, _side_sum(0.0, a, side * plane + at + j), work, to + j)
            _substitute(work, low, high - (len(factors) == 2))
            for line in range(count):
                i = top + 2 * line
                row, parent = weights[side, i >> 1], diagonal[beside(i, 2 * side - 1, m, wrap)]
                _finish(a, factors, i, work, line, low, high, row, 0)
                for j in range(n):
                    row[j] = row[j] if parent[j] > 0 and abs(row[j]) > _NEGLIGIBLE else 0.0


@inline
def _side_sum(like: Lanes, a: Any, at: int) -> Lanes:
    plane, sum_ = a.shape[1] * a.shape[2], load(a, at, like)
    if len(a) == 8:
        sum_ = sum_ + load(a, 4 * plane + at, like) + load(a, 6 * plane + at, like)
    return sum_
