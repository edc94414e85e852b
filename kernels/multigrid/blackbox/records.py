"""How black-box multigrid stores its coefficients, so that equal runs of them are stored once.

The coefficients of one vector of nodes (WIDE nodes of one half of a row; see `layout`) form a *record*, which has one
vector, or *plane*, for each coefficient. Records lie in a *pool* in the block, and an *index* holds each vector's
offset of its record. A new record that equals the one to its left or the one above it is dropped, and shares that one:

    index   row i      | a | b | b | b | c |        pool   | a | b | c | d | unused ...
            row i + 1  | a | b | b | d | c |

So constant, per-row and piecewise uniform coefficients stay in the cache, and cost no memory traffic on any level.

An *operator record* describes the equations  rhs - row_sum·u + Σ coupling·(neighbour - u) = 0.  A coupling is thus
minus an off-diagonal entry of A, and the diagonal is the row sum plus all couplings. In the lanes of nodes that are no
unknowns, every plane is zero.

    | WEST | EAST | SOUTH | NORTH | four corners, if nine-point | row sum | 1 / diagonal |

The couplings are in the order of `kernels.stencil.OFFSETS`. Drawings here put row i - 1 (WEST) above row i, and column
j - 1 (SOUTH) to the left of column j.

A *weight record* describes interpolation in WIDE *cells*. Cell (I, J) is the four fine nodes C, h, v and x below, of
which C is coarse node (I, J). The coarse nodes from which a node is interpolated are its *parents*.

                 column 2J   2J + 1   2J + 2
    row 2I              C       h       C        h has weights LEFT and RIGHT
    row 2I + 1          v       x                v has weights ABOVE and BELOW
    row 2I + 2          C               C        x has weights ABOVE_LEFT to BELOW_RIGHT

Restriction is the transpose of interpolation, unless the operator is convective. Then eight more planes follow, with
the weights whose transpose is the restriction.

A *pivot record* is a single plane, which `line_relaxation` describes.
"""

import numpy as np

from kernels.jit import helper, inline
from kernels.multigrid.blackbox.layout import Level
from kernels.simd import WIDE, all_equal, load, splat16, store, where_positive

EMPTY = -1
"""In an index, marks a vector without unknowns, which has no record. Kernels recognise it by its sign."""

WEIGHT_PLANES = 8
LEFT, RIGHT, ABOVE, BELOW, ABOVE_LEFT, ABOVE_RIGHT, BELOW_LEFT, BELOW_RIGHT = range(WEIGHT_PLANES)
"""The planes of a weight record, each named for the side on which the parent lies."""

COARSE_NEIGHBOURS = 8
"""Every level but the finest has a nine-point operator."""


@inline
def _records_equal(block: np.ndarray, first: int, second: int, size: int) -> bool:
    like = splat16(block, 0)
    for t in range(0, size, WIDE):  # noqa: SIM110 (Numba has no generator expressions)
        if not all_equal(load(block, first + t, like), load(block, second + t, like)):
            return False
    return True


@helper
def shared_record(block: np.ndarray, record: int, size: int, left: int, above: int) -> int:
    """Return `left` or `above` if the record there equals the new one at `record`, and otherwise `record`.

    All three are offsets of records of `size` numbers, but `left` and `above` may be EMPTY.
    """
    if left >= 0 and _records_equal(block, record, left, size):
        return left
    if above >= 0 and _records_equal(block, record, above, size):
        return above
    return record


@helper
def enter_operator_record(
    block: np.ndarray, neighbours: int, record: int, index: np.ndarray, half_row: int, k: int, is_first_row: bool
) -> int:
    """Complete a new operator record, enter it as index[half_row, k], and return the pool's next free offset.

    The caller has written the couplings and the row sum at `record`, the free end of the pool. `half_row` is
    2·row + parity. In a thread's first row nothing is shared with the row above, which another thread is writing.
    """
    zero = splat16(block, 0)
    size = (neighbours + 2) * WIDE
    inverse_plane = size - WIDE
    diagonal = zero
    for t in range(0, inverse_plane, WIDE):
        diagonal = diagonal + load(block, record + t, zero)
    store(block, record + inverse_plane, where_positive(diagonal, 1.0 / diagonal))

    left = index[half_row, k - 1] if k > 0 else EMPTY
    above = EMPTY if is_first_row else index[half_row - 2, k]
    entered = EMPTY if all_equal(diagonal, zero) else shared_record(block, record, size, left, above)
    index[half_row, k] = entered
    return record + size if entered == record else record


def operator_planes(block: np.ndarray, level: Level, index: np.ndarray) -> np.ndarray:
    """Return a level's couplings, and then its row sums, as a plain array of (neighbours + 1, rows, columns)."""
    i = np.arange(level.rows)[:, None]
    j = np.arange(level.columns)
    vector, lane = np.divmod(j // 2, WIDE)
    records = index[2 * i + j % 2, vector]
    plane_offsets = np.arange(level.neighbours + 1)[:, None, None] * WIDE
    return np.where(records == EMPTY, 0, block[records + lane + plane_offsets])
