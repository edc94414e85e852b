"""Gauss-Seidel relaxation of one row, for the red-black and four-colour smoothers of black-box multigrid.

In either colouring, the nodes of one colour in a row are its even or its odd columns. These are stored apart (see
`layout`) and are not coupled to each other, so whole vectors are relaxed at once. The one exception is a period of odd
length, whose first and last columns have the same parity: each then sees the other's old value. `pipeline` decides
which half of which row comes next.
"""

import numpy as np

from kernels.jit import inline
from kernels.multigrid.blackbox.layout import Level, fill_ghost_columns, step_to_left
from kernels.multigrid.blackbox.prefetching import NOTHING, prefetch_nodes
from kernels.multigrid.blackbox.residuals import subtract_operator
from kernels.simd import WIDE, fma, load, splat16, store


@inline
def relax_half_row(block: np.ndarray, level: Level, index: np.ndarray, i: int, parity: int, upcoming: int) -> None:
    """Add (rhs - Au) / diagonal to u, in the columns of row i with this parity. `index` is the operator index.

    Meanwhile prefetch the half row `upcoming`, unless that is NOTHING.
    """
    like = splat16(block, 0)
    to_left = step_to_left(level, parity)
    inverse_diagonal_plane = (level.neighbours + 1) * WIDE
    row_start = level.u + i * level.pitch
    at = row_start + parity * level.half
    for k in range(level.vectors):
        record = load(index, (2 * i + parity) * level.vectors + k, 0)
        if record >= 0:
            u = load(block, at, like)
            rhs = load(block, at + level.rhs - level.u, like)
            residual = subtract_operator(block, level, record, at, to_left, u, rhs)
            inverse_diagonal = load(block, record + inverse_diagonal_plane, like)
            store(block, at, fma(inverse_diagonal, residual, u))
        if upcoming != NOTHING:
            prefetch_nodes(block, level, index, upcoming, k, record)
        at += WIDE
    fill_ghost_columns(block, level, row_start)


@inline
def start_row_from_zero(block: np.ndarray, level: Level, index: np.ndarray, i: int, relax: bool) -> None:
    """Set row i of u to zero, and with `relax`, then relax its nodes with even i + j.

    While all its neighbours are zero, relaxing a node gives rhs / diagonal, so neither u nor a coupling is read.
    """
    zero = splat16(block, 0)
    inverse_diagonal_plane = (level.neighbours + 1) * WIDE
    parity = i & 1  # of the columns with even i + j
    row = i * level.pitch
    relaxed_half = row + parity * level.half
    other_half = row + (1 - parity) * level.half
    for k in range(level.vectors):
        record = load(index, (2 * i + parity) * level.vectors + k, 0)
        inverse_diagonal = zero
        if relax and record >= 0:
            inverse_diagonal = load(block, record + inverse_diagonal_plane, zero)
        node = relaxed_half + k * WIDE
        store(block, level.u + node, inverse_diagonal * load(block, level.rhs + node, zero))
        store(block, level.u + other_half + k * WIDE, zero)
    fill_ghost_columns(block, level, level.u + row)
