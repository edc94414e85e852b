"""Restriction and prolongation of black-box multigrid, one row at a time, as stages of `pipeline`.

Both go by *cells* of four fine nodes, whose weights are in one lane of a weight record (see `records`):

                 column 2J   2J + 1   2J + 2
    row 2I              C       h       C        C: a coarse node, the first being (I, J)
    row 2I + 1          v       x                h, v: a node between two parents, in a row or in a column
    row 2I + 2          C               C        x: a centre node, between four parents

One half of a fine row has one node of each cell, and so lines up with a coarse row in natural order. But the coarse
level stores its own even and odd columns apart (see `layout`). So coarse rows pass through the thread's scratch, where
they are in natural order. The scratch also carries work from one row to the next. An argument `continues` says that it
is valid, because the same thread has just done the row before.

The last argument of `load` gives only the type to read (see `kernels.simd`).
"""

import numpy as np

from kernels.jit import helper, inline
from kernels.multigrid.blackbox.layout import EVEN, ODD, IndexedLevel, Level, fill_ghost_columns
from kernels.multigrid.blackbox.prefetching import prefetch_record
from kernels.multigrid.blackbox.records import (
    ABOVE,
    ABOVE_LEFT,
    ABOVE_RIGHT,
    BELOW,
    BELOW_LEFT,
    BELOW_RIGHT,
    LEFT,
    RIGHT,
    WEIGHT_PLANES,
)
from kernels.multigrid.blackbox.residuals import vector_residual
from kernels.simd import WIDE, evens, fma, load, odds, splat16, store, zip_high, zip_low


@inline
def _distribute_residuals(
    block: np.ndarray, level: Level, operator_index: np.ndarray, weight_index: np.ndarray, coarse_row: int, scratch: int
) -> None:
    """Compute the residuals of the cells of one coarse row I, and distribute them to the cells' four parents.

    The scratch is four half rows, of which entry J holds what cell (I, J) gives to each parent:

        scratch          + half           + 2·half         + 3·half
        | to (I, J)      | to (I, J + 1)  | to (I + 1, J)  | to (I + 1, J + 1) |

    On entry the last two hold what coarse row I - 1 gave to this one, and that is added into the first two.
    """
    like = splat16(block, 0)
    half = level.half
    i = 2 * coarse_row
    for k in range(level.vectors):
        at = scratch + k * WIDE
        weights = load(weight_index, coarse_row * level.vectors + k, 0) + level.restriction_offset
        if coarse_row + 1 < len(weight_index):
            upcoming = load(weight_index, (coarse_row + 1) * level.vectors + k, 0) + level.restriction_offset
            prefetch_record(block, upcoming, WEIGHT_PLANES, weights)

        residual_c = vector_residual(block, level, operator_index, i, EVEN, k)
        residual_h = vector_residual(block, level, operator_index, i, ODD, k)
        above_left = residual_c + load(block, at + 2 * half, like)
        above_left = fma(load(block, weights + LEFT * WIDE, like), residual_h, above_left)
        above_right = fma(load(block, weights + RIGHT * WIDE, like), residual_h, load(block, at + 3 * half, like))

        residual_v = vector_residual(block, level, operator_index, i + 1, EVEN, k)
        residual_x = vector_residual(block, level, operator_index, i + 1, ODD, k)
        above_left = fma(load(block, weights + ABOVE * WIDE, like), residual_v, above_left)
        above_left = fma(load(block, weights + ABOVE_LEFT * WIDE, like), residual_x, above_left)
        store(block, at, above_left)
        above_right = fma(load(block, weights + ABOVE_RIGHT * WIDE, like), residual_x, above_right)
        store(block, at + half, above_right)
        below_left = load(block, weights + BELOW * WIDE, like) * residual_v
        below_left = fma(load(block, weights + BELOW_LEFT * WIDE, like), residual_x, below_left)
        store(block, at + 2 * half, below_left)
        below_right = load(block, weights + BELOW_RIGHT * WIDE, like) * residual_x
        store(block, at + 3 * half, below_right)


@helper
def restrict_row(block: np.ndarray, grid: IndexedLevel, coarse_row: int, scratch: int, continues: bool) -> None:
    """Write one row of the coarse level's rhs, as the restriction of the fine level's residual rhs - Au.

    The result depends on u in fine rows 2·coarse_row - 2 to 2·coarse_row + 2.
    """
    level = grid.level
    coarse = grid.coarse
    zero = splat16(block, 0)

    # Unless the scratch holds what the row before gives to this one, clear it and work that out first.
    stop_clearing = 0 if continues else 4 * level.half
    for t in range(-WIDE, stop_clearing, WIDE):
        store(block, scratch + t, zero)
    first_row = coarse_row if continues else max(coarse_row - 1, 0)
    for row in range(first_row, coarse_row + 1):
        _distribute_residuals(block, level, grid.operator_index, grid.weight_index, row, scratch)

    # Read from one entry earlier, the second half row holds at J what node J gets from the cell to its left.
    # What the last cell gives to its right goes round to node 0 if the columns are periodic.
    from_left = scratch + level.half - 1
    wrapped = load(block, from_left + coarse.columns, 0.0) if level.periodic else 0.0
    store(block, from_left, wrapped)
    store(block, from_left + coarse.columns, 0.0)

    target = coarse.rhs + coarse_row * coarse.pitch
    for t in range(0, coarse.vectors * WIDE, WIDE):
        column = 2 * t
        low = load(block, scratch + column, zero) + load(block, from_left + column, zero)
        high = load(block, scratch + column + WIDE, zero) + load(block, from_left + column + WIDE, zero)
        if column + WIDE >= coarse.columns:
            high = zero
        store(block, target + t, evens(low, high))
        store(block, target + coarse.half + t, odds(low, high))


@inline
def _copy_to_natural_order(block: np.ndarray, level: Level, row_start: int, target: int) -> None:
    """Interleave the two halves of a row into `target`, up to and including the ghost column after its last."""
    like = splat16(block, 0)
    for t in range(0, (level.columns >> 1) + 1, WIDE):
        even = load(block, row_start + t, like)
        odd = load(block, row_start + level.half + t, like)
        store(block, target + 2 * t, zip_low(even, odd))
        store(block, target + 2 * t + WIDE, zip_high(even, odd))


@inline
def prolong_row(
    block: np.ndarray, level: Level, coarse: Level, weight_index: np.ndarray, i: int, scratch: int, continues: bool
) -> None:
    """Add the interpolation of the coarse level's u to row i of the fine level's u.

    The scratch has two slots, so that each coarse row is put into natural order only once:

        scratch                + 2·half
        | an even coarse row   | an odd coarse row   |
    """
    like = splat16(block, 0)
    slot_size = 2 * level.half
    coarse_row = i >> 1
    is_odd_row = (i & 1) == 1

    # An even row needs one coarse row, and an odd row also the next. The row before has already copied the first.
    first_to_copy = coarse_row + 1 if continues else coarse_row
    last_to_copy = (i + 1) >> 1
    for row in range(first_to_copy, last_to_copy + 1):
        _copy_to_natural_order(block, coarse, coarse.u + row * coarse.pitch, scratch + (row & 1) * slot_size)
    row_above = scratch + (coarse_row & 1) * slot_size
    row_below = scratch + ((coarse_row + 1) & 1) * slot_size

    row_start = level.u + i * level.pitch
    for k in range(level.vectors):
        t = k * WIDE
        weights = load(weight_index, coarse_row * level.vectors + k, 0)
        if is_odd_row and coarse_row + 1 < len(weight_index):
            prefetch_record(block, load(weight_index, (coarse_row + 1) * level.vectors + k, 0), WEIGHT_PLANES, weights)
        above_left = load(block, row_above + t, like)
        above_right = load(block, row_above + t + 1, like)
        if is_odd_row:  # nodes v and x
            below_left = load(block, row_below + t, like)
            below_right = load(block, row_below + t + 1, like)
            even = load(block, weights + BELOW * WIDE, like) * below_left
            even = fma(load(block, weights + ABOVE * WIDE, like), above_left, even)
            odd = load(block, weights + ABOVE_RIGHT * WIDE, like) * above_right
            odd = fma(load(block, weights + ABOVE_LEFT * WIDE, like), above_left, odd)
            odd = fma(load(block, weights + BELOW_LEFT * WIDE, like), below_left, odd)
            odd = fma(load(block, weights + BELOW_RIGHT * WIDE, like), below_right, odd)
        else:  # nodes C and h
            even = above_left
            odd = load(block, weights + RIGHT * WIDE, like) * above_right
            odd = fma(load(block, weights + LEFT * WIDE, like), above_left, odd)
        at = row_start + t
        store(block, at, load(block, at, like) + even)
        store(block, at + level.half, load(block, at + level.half, like) + odd)
    fill_ghost_columns(block, level, row_start)
