"""Zebra line relaxation, the smoother of black-box multigrid for strong coupling from row to row.

A line is a column of the grid. All even columns are solved exactly while the odd ones stay fixed, and then the reverse.
The change x that a column needs solves the tridiagonal system

    -west[i]·x[i - 1] + diagonal[i]·x[i] - east[i]·x[i + 1] = residual[i],

where west and east are the couplings to rows i - 1 and i + 1. It is solved by the Thomas algorithm, whose pivots are
computed once, at set-up. Each lane of a vector is another column (see `layout`), so WIDE systems are solved at once.

The inverse pivots of a vector of nodes are a record of one plane, and equal ones are shared (see `records`).

The last argument of `load` gives only the type to read (see `kernels.simd`).
"""

import numpy as np

from kernels.jit import helper, kernel
from kernels.multigrid.blackbox.layout import IndexedLevel, fill_ghost_columns
from kernels.multigrid.blackbox.records import EMPTY, shared_record
from kernels.multigrid.blackbox.residuals import vector_residual
from kernels.neighbours import EAST, SOUTH, WEST
from kernels.simd import WIDE, fma, load, splat16, store, where_positive
from kernels.threads import ThreadGroup, barrier


@kernel
def factorise_columns(block: np.ndarray, grid: IndexedLevel, pool: int, scratch: int) -> None:
    """Write the inverse pivots of every column into the `pool` at that offset, and fill `grid.pivot_index`.

    The usual recurrence, pivot[i] = diagonal[i] - west[i]·east[i - 1] / pivot[i - 1], cancels when the couplings along
    the column dominate. This equivalent one never subtracts:

        surplus[i] = west[i]·surplus[i - 1] / pivot[i - 1] + (couplings to other columns) + row_sum[i]
        pivot[i]   = surplus[i] + east[i]

    Nodes that are no unknowns get an inverse pivot of zero. `scratch` holds surplus / pivot of the row before.
    """
    level = grid.level
    zero = splat16(block, 0)
    free = pool
    for half_row in range(2 * level.rows):
        parity = half_row & 1
        has_row_above = half_row > 1
        left = EMPTY
        for k in range(level.vectors):
            record = grid.operator_index[half_row, k]
            ratio_at = scratch + (parity * level.vectors + k) * WIDE
            surplus = inverse_pivot = zero
            if record >= 0:
                if has_row_above:
                    surplus = load(block, record + WEST * WIDE, zero) * load(block, ratio_at, zero)
                for plane in range(SOUTH, level.neighbours + 1):  # the remaining couplings, and the row sum
                    surplus = surplus + load(block, record + plane * WIDE, zero)
                pivot = surplus + load(block, record + EAST * WIDE, zero)
                inverse_pivot = where_positive(pivot, 1.0 / pivot)
            store(block, ratio_at, surplus * inverse_pivot)

            store(block, free, inverse_pivot)
            above = grid.pivot_index[half_row - 2, k] if has_row_above else EMPTY
            entered = shared_record(block, free, WIDE, left, above)
            grid.pivot_index[half_row, k] = entered
            if entered == free:
                free += WIDE
            left = entered


@helper
def _solve_columns(block: np.ndarray, grid: IndexedLevel, changes: int, parity: int, first: int, stop: int) -> None:
    """Solve the columns in vectors `first` to `stop` - 1 of one half, and add their changes to u."""
    level = grid.level
    zero = splat16(block, 0)

    # Forward elimination: y[i] = (residual[i] + west[i]·y[i - 1]) / pivot[i].
    for i in range(level.rows):
        for k in range(first, stop):
            entry = (2 * i + parity) * level.vectors + k
            at = changes + i * level.half + k * WIDE
            record = load(grid.operator_index, entry, 0)
            eliminated = zero
            if record >= 0:
                west = load(block, record + WEST * WIDE, zero)
                y_above = load(block, at - level.half, zero)
                residual = vector_residual(block, level, grid.operator_index, i, parity, k)
                eliminated = fma(west, y_above, residual)
            inverse_pivot = load(block, load(grid.pivot_index, entry, 0), zero)
            store(block, at, eliminated * inverse_pivot)

    # Back substitution, in place: x[i] = y[i] + east[i] / pivot[i]·x[i + 1].
    for i in range(level.rows - 1, -1, -1):
        for k in range(first, stop):
            entry = (2 * i + parity) * level.vectors + k
            at = changes + i * level.half + k * WIDE
            record = load(grid.operator_index, entry, 0)
            if record >= 0:
                east = load(block, record + EAST * WIDE, zero)
                inverse_pivot = load(block, load(grid.pivot_index, entry, 0), zero)
                x_below = load(block, at + level.half, zero)
                x = fma(east * inverse_pivot, x_below, load(block, at, zero))
                store(block, at, x)
                u_at = level.u + i * level.pitch + parity * level.half + k * WIDE
                store(block, u_at, load(block, u_at, zero) + x)


@kernel
def relax_columns(
    block: np.ndarray, grid: IndexedLevel, parities: np.ndarray, changes: int, group: ThreadGroup
) -> None:
    """For each entry of `parities` in turn, solve the even (0) or odd (1) columns of the level, updating its u.

    `changes` is the offset of working storage with one half of every row. Every thread of `group` must call this, and
    each takes a share of the columns.
    """
    level = grid.level
    threads = len(group.counts)
    first_vector = level.vectors * group.number // threads
    stop_vector = level.vectors * (group.number + 1) // threads
    first_row = level.rows * group.number // threads
    stop_row = level.rows * (group.number + 1) // threads
    for parity in parities:
        _solve_columns(block, grid, changes, parity, first_vector, stop_vector)
        barrier(group)
        if level.periodic:
            for i in range(first_row, stop_row):
                fill_ghost_columns(block, level, level.u + i * level.pitch)
            barrier(group)
