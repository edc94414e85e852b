"""The legs of a cycle. Each runs its stages over all rows in one trip through memory."""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.multigrid.blackbox.layout import ABOVE, BELOW, CORNERS, LEFT, RIGHT, Grid, Level, beside, wrap
from kernels.simd import WIDE, Lanes, evens, fma, load, odds, store, total, wide, zip_high, zip_low
from kernels.stencil import EAST, WEST
from kernels.threads import ThreadGroup, barrier, tile

# The first six relax: the four colours, as 2·(odd row) + (odd column), and the two of a five-point grid. FIRST
# relaxes the even nodes of even rows, or the red ones, from zero. RESTRICT reads two rows ahead, so it follows a WAIT.
EVEN_EVEN, EVEN_ODD, ODD_EVEN, ODD_ODD, RED, BLACK, FIRST, ZERO, WAIT, WRAP, RESTRICT, PROLONG, PRODUCTS = range(13)


class Extras(NamedTuple):
    """The places of the step before, of the line smoother's half field, and of each thread's four scratch half rows.

    `sums` is (rows, 4), for PRODUCTS.
    """

    previous: int
    changes: int
    scratch: np.ndarray
    sums: np.ndarray


@inline
def _inflow(block: np.ndarray, level: Level, record: int, at: int, side: int, own: Lanes, sum_: Lanes) -> Lanes:
    """Add -Au at a vector of nodes. Differences are taken first, so that a constant costs no digits."""
    pitch = level.pitch
    rows = fma(load(block, record, own), load(block, at - pitch, own) - own, sum_)
    rows = fma(load(block, record + WIDE, own), load(block, at + pitch, own) - own, rows)
    columns = load(block, record + 2 * WIDE, own) * (load(block, at + side, own) - own)
    columns = fma(load(block, record + 3 * WIDE, own), load(block, at + side + 1, own) - own, columns)
    if level.links == 4:
        return fma(load(block, record + 4 * WIDE, own), -0.0 - own, rows) + columns
    rows = fma(load(block, record + 4 * WIDE, own), load(block, at + side - pitch, own) - own, rows)
    rows = fma(load(block, record + 5 * WIDE, own), load(block, at + side + pitch, own) - own, rows)
    columns = fma(load(block, record + 6 * WIDE, own), load(block, at + side + 1 - pitch, own) - own, columns)
    columns = fma(load(block, record + 7 * WIDE, own), load(block, at + side + 1 + pitch, own) - own, columns)
    return fma(load(block, record + 8 * WIDE, own), -0.0 - own, rows) + columns


@inline
def _residual(block: np.ndarray, level: Level, index: np.ndarray, i: int, odd: int, k: int) -> Lanes:
    like, record = wide(block, 0), load(index, (2 * i + odd) * level.vectors + k, 0)
    if record < 0:
        return like
    at = i * level.pitch + odd * level.half + k * WIDE
    return _inflow(
        block,
        level,
        record,
        level.u + at,
        beside(level, odd),
        load(block, level.u + at, like),
        load(block, level.rhs + at, like),
    )


@inline
def _relax(block: np.ndarray, level: Level, index: np.ndarray, i: int, odd: int) -> None:
    like, side, row = wide(block, 0), beside(level, odd), level.u + i * level.pitch
    at, inverse = row + odd * level.half, (level.links + 1) * WIDE
    for k in range(level.vectors):
        record = load(index, (2 * i + odd) * level.vectors + k, 0)
        if record >= 0:
            own = load(block, at, like)
            r = _inflow(block, level, record, at, side, own, load(block, at + level.rhs - level.u, like))
            store(block, at, fma(load(block, record + inverse, like), r, own))
        at += WIDE
    wrap(block, level, row)


@inline
def _start(block: np.ndarray, level: Level, index: np.ndarray, i: int, relax: bool) -> None:
    """Set a row to zero, and with `relax`, to what relaxing the half with even i + j then gives."""
    zero, own, row = wide(block, 0), i & 1, i * level.pitch
    for k in range(level.vectors):
        record, at = load(index, (2 * i + own) * level.vectors + k, 0), row + own * level.half + k * WIDE
        inverse = load(block, record + (level.links + 1) * WIDE, zero) if relax and record >= 0 else zero
        store(block, level.u + at, inverse * load(block, level.rhs + at, zero))
        store(block, level.u + row + (1 - own) * level.half + k * WIDE, zero)
    wrap(block, level, level.u + row)


@inline
def _gather(block: np.ndarray, level: Level, index: np.ndarray, weights: np.ndarray, row: int, scratch: int) -> None:
    """Share out the residuals of two rows, among four half rows of scratch.

    The first two get what goes to each coarse node and to the one right of it, and the last two what the next row gets.
    """
    like, half = wide(block, 0), level.half
    for k in range(level.vectors):
        at, record = scratch + k * WIDE, load(weights, row * level.vectors + k, 0) + level.restriction
        own, between = _residual(block, level, index, 2 * row, 0, k), _residual(block, level, index, 2 * row, 1, k)
        own = fma(load(block, record + LEFT * WIDE, like), between, own + load(block, at + 2 * half, like))
        right = fma(load(block, record + RIGHT * WIDE, like), between, load(block, at + 3 * half, like))
        below, centre = (
            _residual(block, level, index, 2 * row + 1, 0, k),
            _residual(block, level, index, 2 * row + 1, 1, k),
        )
        store(
            block,
            at,
            fma(
                load(block, record + CORNERS * WIDE, like),
                centre,
                fma(load(block, record + ABOVE * WIDE, like), below, own),
            ),
        )
        store(block, at + half, fma(load(block, record + (CORNERS + 1) * WIDE, like), centre, right))
        store(
            block,
            at + 2 * half,
            fma(
                load(block, record + (CORNERS + 2) * WIDE, like),
                centre,
                load(block, record + BELOW * WIDE, like) * below,
            ),
        )
        store(block, at + 3 * half, load(block, record + (CORNERS + 3) * WIDE, like) * centre)


@helper
def _restrict(block: np.ndarray, grid: Grid, row: int, scratch: int, follows: bool) -> None:
    """Write a row of the coarse rhs. Unless it `follows` the row before here, that one's share is found anew."""
    level, coarse, zero = grid.level, grid.coarse, wide(block, 0)
    for t in range(-WIDE, 0 if follows else 4 * level.half, WIDE):
        store(block, scratch + t, zero)
    for own in range(row if follows else max(row - 1, 0), row + 1):
        _gather(block, level, grid.records, grid.weights, own, scratch)
    right, to = scratch + level.half - 1, coarse.rhs + row * coarse.pitch
    store(block, right, load(block, right + coarse.columns, 0.0) if level.periodic else 0.0)
    store(block, right + coarse.columns, 0.0)
    for t in range(0, coarse.vectors * WIDE, WIDE):
        first = load(block, scratch + 2 * t, zero) + load(block, right + 2 * t, zero)
        second = load(block, scratch + 2 * t + WIDE, zero) + load(block, right + 2 * t + WIDE, zero)
        second = second if 2 * t + WIDE < coarse.columns else zero
        store(block, to + t, evens(first, second))
        store(block, to + coarse.half + t, odds(first, second))


@inline
def _join(block: np.ndarray, level: Level, row: int, natural: int) -> None:
    """Copy a row into natural order, up to the column after its last."""
    like = wide(block, 0)
    for t in range(0, (level.columns >> 1) + 1, WIDE):
        even, odd = load(block, row + t, like), load(block, row + level.half + t, like)
        store(block, natural + 2 * t, zip_low(even, odd))
        store(block, natural + 2 * t + WIDE, zip_high(even, odd))


@inline
def _prolong(
    block: np.ndarray, level: Level, coarse: Level, weights: np.ndarray, i: int, scratch: int, follows: bool
) -> None:
    """Add the interpolated coarse iterate to a row. The two coarse rows in hand take turns in the scratch."""
    like, half, row = wide(block, 0), level.half, i >> 1
    for own in range(row + follows, row + 1 + (i & 1)):
        _join(block, coarse, coarse.u + own * coarse.pitch, scratch + (own & 1) * 2 * half)
    above, below = scratch + (row & 1) * 2 * half, scratch + (1 - (row & 1)) * 2 * half
    for k in range(level.vectors):
        t, record = k * WIDE, load(weights, row * level.vectors + k, 0)
        at, left, right = level.u + i * level.pitch + t, load(block, above + t, like), load(block, above + t + 1, like)
        if i & 1:
            lower = load(block, below + t, like)
            even = fma(load(block, record + ABOVE * WIDE, like), left, load(block, record + BELOW * WIDE, like) * lower)
            odd = fma(
                load(block, record + CORNERS * WIDE, like),
                left,
                load(block, record + (CORNERS + 1) * WIDE, like) * right,
            )
            odd = fma(load(block, record + (CORNERS + 2) * WIDE, like), lower, odd)
            odd = fma(load(block, record + (CORNERS + 3) * WIDE, like), load(block, below + t + 1, like), odd)
        else:
            even, odd = (
                left,
                fma(load(block, record + LEFT * WIDE, like), left, load(block, record + RIGHT * WIDE, like) * right),
            )
        store(block, at, load(block, at, like) + even)
        store(block, at + half, load(block, at + half, like) + odd)
    wrap(block, level, level.u + i * level.pitch)


@helper
def _products(block: np.ndarray, grid: Grid, i: int, extras: Extras) -> None:
    """Write row i's share of z·Az, p·Az, z·r and p·r, for the correction z, the step p before, and the rhs r."""
    level, like, sums = grid.level, wide(block, 0), extras.sums
    curvature = mixed = gain = regain = like
    for odd in range(2):
        at, side = i * level.pitch + odd * level.half, beside(level, odd)
        for k in range(level.vectors):
            record = load(grid.records, (2 * i + odd) * level.vectors + k, 0)
            if record >= 0:
                z, p, r = (
                    load(block, level.u + at, like),
                    load(block, extras.previous + at, like),
                    load(block, level.rhs + at, like),
                )
                inflow = _inflow(block, level, record, level.u + at, side, z, like)
                curvature, mixed = fma(z, inflow, curvature), fma(p, inflow, mixed)
                gain, regain = fma(z, r, gain), fma(p, r, regain)
            at += WIDE
    sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3] = -total(curvature), -total(mixed), total(gain), total(regain)


@kernel
def leg(block: np.ndarray, grid: Grid, stages: np.ndarray, extras: Extras, group: ThreadGroup) -> None:
    """Run `stages`, each a row behind the last. A leg either prolongs or restricts."""
    level, count, scratch = grid.level, len(stages), extras.scratch[group.number]
    for phase in range(2):
        share, follows = tile(group, level.rows, count, phase), False
        for front in range(share.low, share.high + (count - 1) * (1 + share.high_slope)):
            for s in range(count):
                i, stage = front - s, stages[s]
                if not share.low + s * share.low_slope <= i < share.high + s * share.high_slope:
                    continue
                if stage <= BLACK:
                    if stage >= RED or stage >> 1 == i & 1:
                        _relax(block, level, grid.records, i, (stage + i * (stage >= RED)) & 1)
                elif stage <= ZERO:
                    _start(block, level, grid.records, i, stage == FIRST and (level.links == 4 or not i & 1))
                elif stage == WRAP:
                    wrap(block, level, level.u + i * level.pitch)
                elif stage == PROLONG:
                    _prolong(block, level, grid.coarse, grid.weights, i, scratch, follows)
                    follows = True
                elif stage == PRODUCTS:
                    _products(block, grid, i, extras)
                elif stage == RESTRICT and not i & 1:
                    _restrict(block, grid, i >> 1, scratch, follows)
                    follows = True
        barrier(group)


@helper
def _solve_columns(block: np.ndarray, grid: Grid, changes: int, odd: int, first: int, last: int) -> None:
    """Solve the even or odd columns in vectors first..last exactly, the others held."""
    level, like = grid.level, wide(block, 0)
    for i in range(level.rows):
        for k in range(first, last):
            line, at = (2 * i + odd) * level.vectors + k, changes + i * level.half + k * WIDE
            record, y = load(grid.records, line, 0), like
            if record >= 0:
                y = fma(
                    load(block, record + WEST * WIDE, like),
                    load(block, at - level.half, like),
                    _residual(block, level, grid.records, i, odd, k),
                )
            store(block, at, y * load(block, load(grid.pivots, line, 0), like))
    for i in range(level.rows - 1, -1, -1):
        for k in range(first, last):
            line, at = (2 * i + odd) * level.vectors + k, changes + i * level.half + k * WIDE
            record, node = load(grid.records, line, 0), level.u + i * level.pitch + odd * level.half + k * WIDE
            if record >= 0:
                gain = load(block, record + EAST * WIDE, like) * load(block, load(grid.pivots, line, 0), like)
                y = fma(gain, load(block, at + level.half, like), load(block, at, like))
                store(block, at, y)
                store(block, node, load(block, node, like) + y)


@kernel
def zebra(block: np.ndarray, grid: Grid, halves: np.ndarray, extras: Extras, group: ThreadGroup) -> None:
    """Solve the even (0) or odd (1) columns, in the order of `halves`."""
    level, number, threads = grid.level, group.number, len(group.counts)
    for odd in halves:
        _solve_columns(
            block, grid, extras.changes, odd, level.vectors * number // threads, level.vectors * (number + 1) // threads
        )
        barrier(group)
        if level.periodic:
            for i in range(level.rows * number // threads, level.rows * (number + 1) // threads):
                wrap(block, level, level.u + i * level.pitch)
            barrier(group)
