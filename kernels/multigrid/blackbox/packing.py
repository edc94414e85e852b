"""Copy a `Stencil` into the finest level of black-box multigrid.

A stencil has its coefficients in double precision, in natural order, and divided by the diagonal D. The finest level
has them in the block's precision, in operator records (see `records`), and multiplied by D again, so that a symmetric
operator gives symmetric couplings.

The work goes by *pairs*: 2·WIDE consecutive columns, which make one vector of each half of a row (see `layout`).

    pair k of the stencil's row   | 0  1  2  3  ...  15 | 16  17  ...  30  31 |
    vector k of the even half     | 0  2  4  6  ...  30 |
    vector k of the odd half      | 1  3  5  7  ...  31 |
"""

import math
from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.multigrid.blackbox.layout import Level
from kernels.multigrid.blackbox.records import enter_operator_record
from kernels.neighbours import OFFSETS
from kernels.simd import WIDE, Lanes, all_equal, converted, evens, load, odds, splat16, store
from kernels.stencil import Stencil

PAIR = 2 * WIDE
"""The number of columns in a pair."""

_SAMPLED_ROWS = 16
"""About this many rows are read to find the size of the diagonal, which need only be known roughly."""


class StencilArrays(NamedTuple):
    """A stencil in the form that kernels take. `defect_correction` computes the true residual from it.

    The first three fields are the stencil's own. Each of their planes is (1, 1), (m, 1) or (m, n), for coefficients
    that are constant, vary by row, or vary by node.
    """

    couplings: np.ndarray
    row_sum: np.ndarray
    diagonal: np.ndarray
    # Multiplies every equation, to bring the diagonal near one. It is a power of two, so it rounds nothing.
    equation_scale: float
    # [row, pair]: the flat index within a plane of the pair's coefficients, or of equal ones that were met earlier
    # and so are likely to be in the cache. `pack_operator` writes it.
    pair_index: np.ndarray
    # For each column up to a whole pair: 1 in columns 1 to n - 2, and 0 elsewhere.
    interior_mask: np.ndarray


def stencil_arrays(stencil: Stencil, finest: Level) -> StencilArrays:
    """Return a stencil's arrays, with a `pair_index` that `pack_operator` has yet to fill."""
    sample = stencil.diagonal[:: max(finest.rows // _SAMPLED_ROWS, 1)]
    largest = sample.max()
    if largest == 0:  # the sample has missed every unknown
        largest = stencil.diagonal.max()
    _, exponent = math.frexp(largest)
    equation_scale = math.ldexp(1, -exponent)

    pair_index = np.empty((finest.rows, finest.vectors), int)
    interior_mask = np.zeros(finest.vectors * PAIR)
    interior_mask[1 : finest.columns - 1] = 1
    return StencilArrays(
        stencil.couplings, stencil.row_sum, stencil.diagonal, equation_scale, pair_index, interior_mask
    )


@inline
def load_coefficients(array: np.ndarray, at: int, per_node: bool) -> Lanes:
    """Return a coefficient of WIDE nodes: the entries from flat index `at` on, or that one entry in every lane."""
    if per_node:
        return load(array, at, splat16(array, 0))
    return splat16(array, load(array, at, 0.0))


@inline
def _pairs_equal(stencil: StencilArrays, first: int, second: int) -> bool:
    """Say whether the pairs at two flat indices of a per-node stencil agree in every coefficient."""
    like = splat16(stencil.row_sum, 0)
    diagonal = stencil.diagonal
    row_sum = stencil.row_sum
    couplings = stencil.couplings
    equal = True
    for t in (0, WIDE):
        equal = equal and all_equal(load(diagonal, first + t, like), load(diagonal, second + t, like))
        equal = equal and all_equal(load(row_sum, first + t, like), load(row_sum, second + t, like))
        for plane in range(t, couplings.size, row_sum.size):
            equal = equal and all_equal(load(couplings, plane + first, like), load(couplings, plane + second, like))
    return equal


@inline
def _fold_boundary_couplings(block: np.ndarray, level: Level, i: int, j: int, scratch: int) -> None:
    """In the pair that `_copy_pair` has written, move each coupling that leaves the grid into the row sum.

    Beyond the grid u is zero, so the equation stays the same. Only constant and per-row stencils have such couplings,
    and they have no corners.
    """
    row_sums = scratch + level.neighbours * PAIR
    for neighbour in range(4):
        di, dj = OFFSETS[neighbour]
        first = stop = 0  # the columns of the pair whose neighbour is outside
        if not 0 <= i + di < level.rows:
            stop = PAIR
        elif dj != 0 and not level.periodic:
            edge_column = level.columns - 1 if dj > 0 else 0
            first = max(edge_column - j, 0)
            stop = min(edge_column - j + 1, PAIR)
        couplings = scratch + neighbour * PAIR
        for t in range(first, stop):
            block[row_sums + t] += block[couplings + t]
            block[couplings + t] = 0


@helper
def _copy_pair(block: np.ndarray, level: Level, stencil: StencilArrays, i: int, j: int, scratch: int) -> None:
    """Write the scaled coefficients of the pair that starts at node (i, j) to `scratch`, in natural order.

    Each coupling takes PAIR numbers, and the row sum follows them. Columns beyond the grid get zeros.
    """
    like = splat16(block, 0)
    stencil_rows, stencil_columns = stencil.diagonal.shape
    plane_size = stencil.diagonal.size
    per_node = stencil_columns > 1
    column_stride = 1 if per_node else 0
    source = min(i, stencil_rows - 1) * stencil_columns + j * column_stride
    row_sums = scratch + level.neighbours * PAIR

    if not per_node or source + PAIR <= plane_size:
        for t in (0, WIDE):
            at = source + t * column_stride
            diagonal = stencil.equation_scale * load_coefficients(stencil.diagonal, at, per_node)
            row_sum = load_coefficients(stencil.row_sum, at, per_node)
            store(block, row_sums + t, converted(row_sum * diagonal, like))
            for neighbour in range(level.neighbours):
                coupling = load_coefficients(stencil.couplings, neighbour * plane_size + at, per_node)
                store(block, scratch + neighbour * PAIR + t, converted(coupling * diagonal, like))
    else:  # Whole vectors would run past the end of the arrays, so go node by node.
        for t in range(plane_size - source):
            node_diagonal = stencil.equation_scale * load(stencil.diagonal, source + t, 0.0)
            block[row_sums + t] = load(stencil.row_sum, source + t, 0.0) * node_diagonal
            for neighbour in range(level.neighbours):
                node_coupling = load(stencil.couplings, neighbour * plane_size + source + t, 0.0)
                block[scratch + neighbour * PAIR + t] = node_coupling * node_diagonal

    for plane in range(level.neighbours + 1):
        for t in range(level.columns - j, PAIR):
            store(block, scratch + plane * PAIR + t, 0.0)
    _fold_boundary_couplings(block, level, i, j, scratch)


@kernel
def pack_operator(
    block: np.ndarray, level: Level, index: np.ndarray, stencil: StencilArrays, scratch: int, first: int, stop: int
) -> None:
    """Write the finest level's operator records for rows `first` to `stop` - 1.

    Those rows of the operator's `index` and of `stencil.pair_index` are written too. Threads may pack different rows
    at once, each with its own `scratch`.
    """
    like = splat16(block, 0)
    per_node = stencil.diagonal.shape[1] > 1
    pair_index = stencil.pair_index
    # Start where the pool would end if the earlier rows shared no record, so that threads never collide.
    record_size = (level.neighbours + 2) * WIDE
    record = level.operator_pool + first * 2 * level.vectors * record_size
    for i in range(first, stop):
        for k in range(level.vectors):
            pair = i * level.columns + k * PAIR
            pair_index[i, k] = pair if per_node else min(i, len(stencil.diagonal) - 1)

            # The boundary changes the records of the first and last pair, so these neither lend nor borrow.
            may_repeat_left = 1 < k < level.vectors - 1
            if may_repeat_left and (not per_node or _pairs_equal(stencil, pair, pair_index[i, k - 1])):
                pair_index[i, k] = pair_index[i, k - 1]
                index[2 * i, k] = index[2 * i, k - 1]
                index[2 * i + 1, k] = index[2 * i + 1, k - 1]
                continue
            may_repeat_above = per_node and i > first and pair + PAIR <= stencil.row_sum.size
            if may_repeat_above and _pairs_equal(stencil, pair, pair_index[i - 1, k]):
                pair_index[i, k] = pair_index[i - 1, k]

            _copy_pair(block, level, stencil, i, k * PAIR, scratch)
            for parity in range(2):
                for plane in range(level.neighbours + 1):
                    low = load(block, scratch + plane * PAIR, like)
                    high = load(block, scratch + plane * PAIR + WIDE, like)
                    store(block, record + plane * WIDE, odds(low, high) if parity else evens(low, high))
                record = enter_operator_record(block, level.neighbours, record, index, 2 * i + parity, k, i == first)
