"""Apply a level's operator to one vector of nodes, in the block's precision.

The smoothers, the restriction and the inner products of black-box multigrid all build on this. `layout` describes the
fields that it reads, and `records` the coefficients. The residual of the iterate itself is in `defect_correction`.

As in their drawings, left and right are SOUTH and NORTH. WEST and EAST are the rows above and below.
"""

import numpy as np

from kernels.jit import inline
from kernels.multigrid.blackbox.layout import Level, step_to_left
from kernels.neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, SOUTH, SOUTH_EAST, SOUTH_WEST, WEST
from kernels.simd import WIDE, Lanes, fma, load, splat16

_FIVE_POINT_ROW_SUM = 4
_NINE_POINT_ROW_SUM = 8
"""The plane of the row sum in an operator record. It follows the couplings."""


@inline
def subtract_operator(
    block: np.ndarray, level: Level, record: int, at: int, to_left: int, u: Lanes, rhs: Lanes
) -> Lanes:
    """Return rhs - Au at a vector of nodes, as rhs - row_sum·u + Σ coupling·(neighbour - u).

    `u` is the vector at offset `at`, `record` the offset of its operator record, and `to_left` the `step_to_left` of
    its half. Differences are taken first, so that a constant added to u costs no digits. The terms go into two sums,
    which the processor can work on at once.
    """
    pitch = level.pitch
    left = at + to_left
    right = left + 1
    minus_u = -0.0 - u  # vectors have no unary minus, and only -0.0 makes this an exact negation

    # The last argument of `load` only gives the type of vector to read.
    first_sum = fma(load(block, record + WEST * WIDE, u), load(block, at - pitch, u) - u, rhs)
    first_sum = fma(load(block, record + EAST * WIDE, u), load(block, at + pitch, u) - u, first_sum)
    second_sum = load(block, record + SOUTH * WIDE, u) * (load(block, left, u) - u)
    second_sum = fma(load(block, record + NORTH * WIDE, u), load(block, right, u) - u, second_sum)
    if level.neighbours == 4:
        return fma(load(block, record + _FIVE_POINT_ROW_SUM * WIDE, u), minus_u, first_sum) + second_sum

    first_sum = fma(load(block, record + SOUTH_WEST * WIDE, u), load(block, left - pitch, u) - u, first_sum)
    first_sum = fma(load(block, record + SOUTH_EAST * WIDE, u), load(block, left + pitch, u) - u, first_sum)
    second_sum = fma(load(block, record + NORTH_WEST * WIDE, u), load(block, right - pitch, u) - u, second_sum)
    second_sum = fma(load(block, record + NORTH_EAST * WIDE, u), load(block, right + pitch, u) - u, second_sum)
    return fma(load(block, record + _NINE_POINT_ROW_SUM * WIDE, u), minus_u, first_sum) + second_sum


@inline
def vector_residual(block: np.ndarray, level: Level, index: np.ndarray, i: int, parity: int, k: int) -> Lanes:
    """Return the level's rhs - Au at vector k of one half of row i, or zeros if that vector has no unknowns.

    `index` is the level's operator index.
    """
    zero = splat16(block, 0)
    record = load(index, (2 * i + parity) * level.vectors + k, 0)
    if record < 0:  # `records.EMPTY`
        return zero
    node = i * level.pitch + parity * level.half + k * WIDE
    u = load(block, level.u + node, zero)
    rhs = load(block, level.rhs + node, zero)
    return subtract_operator(block, level, record, level.u + node, step_to_left(level, parity), u, rhs)
