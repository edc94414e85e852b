"""Where the levels of black-box multigrid lie in memory.

All levels share one flat array, the *block*, in single precision (or double, at extreme contrast). Kernels take the
block and integer offsets into it, and work on *vectors* of WIDE = 16 consecutive numbers. `Grids` lays it out so:

    | scratch of  | previous | changes of the | u and rhs of | operator and weight | pivot pool of |
    | each thread | step     | line smoother  | each level   | pools of each level | each level    |

A *field*, such as u or rhs, has one number for each node. Each of its rows is stored as two *halves*, the even columns
and then the odd ones. So the nodes of one colour of a smoother are consecutive, and so are their neighbours on either
side. Each half is a whole number of vectors, followed by at least one vector of padding:

    row                                   row + half                            row + pitch
    v                                     v                                     v
    | 0  2  4  6  ...     | padding    -1 | 1  3  5  7  ...     | padding       | the next row
    |<-- vectors·WIDE --->|

Node (i, j) is thus at `field + i·pitch + (j % 2)·half + j // 2`, and j % 2 is called the *parity* of its half. The
formula also gives a place to the *ghost columns* -1 and n. If the columns are periodic, these hold copies of columns
n - 1 and 0. Rows are never periodic.

The nodes with even i and even j make up the next coarser level. So the even half of an even row lines up with a coarse
row in *natural order*, that is with its columns in the order 0, 1, 2, ...

Coefficients are not fields. They are kept in pools, which `records` describes.

Kernels read the block with `load(block, offset, like)` from `kernels.simd`. The last argument gives only the type:
a vector if it is one, and otherwise a single number. No offset is checked.
"""

from typing import NamedTuple, Protocol

import numpy as np

from kernels.jit import inline
from kernels.simd import WIDE, load, store

EVEN = 0
ODD = 1
"""The parities of the two halves of a row."""

_PAGE = 1024
"""4096 bytes, in single-precision numbers. A load waits for a recent store that is a multiple of this away."""
_PAGE_CLEARANCE = 128
"""How far the distance between neighbouring halves or rows is kept from a multiple of `_PAGE`. It is tuned."""
_LONGEST_UNPADDED_HALF = 200
"""Halves up to this length are too short to lie a page apart, and get no extra padding."""
_FIELD_STAGGER = 21 * WIDE
"""Extra room for each field, so that fields of equal size do not start at the same place within a page."""


class SplitRows(Protocol):
    """Anything whose rows are stored as two halves: a `Level`, or the `Band` of the set-up."""

    @property
    def columns(self) -> int: ...

    @property
    def periodic(self) -> int: ...

    @property
    def half(self) -> int: ...


class Level(NamedTuple):
    """The sizes of one grid of the hierarchy, and the offsets of its data in the block."""

    rows: int
    columns: int
    periodic: int  # 1 if the columns are periodic, and otherwise 0
    neighbours: int  # 4 for a five-point operator, 8 for a nine-point one
    vectors: int  # in each half of a row, without the padding
    half: int  # the distance from the even half of a row to the odd half
    pitch: int  # the distance from a row to the next
    u: int  # node (0, 0) of the correction that is being solved for
    rhs: int  # node (0, 0) of the right-hand side
    operator_pool: int
    weight_pool: int
    restriction_offset: int  # of the restriction's weights within a weight record; 0 if they are the interpolation's


class IndexedLevel(NamedTuple):
    """A level, the next coarser one, and the indices that give the offset of each vector's records (see `records`)."""

    level: Level
    coarse: Level  # on the coarsest level, that level itself
    operator_index: np.ndarray  # [2·row + parity, vector], with one more row of nodes that is all EMPTY
    weight_index: np.ndarray  # [coarse row, vector of `level`]
    pivot_index: np.ndarray  # [2·row + parity, vector]; it has no rows unless the smoother works on lines


class CycleBuffers(NamedTuple):
    """The working storage that belongs to no one level. All but `inner_products` are offsets in the block."""

    previous_step: int  # a field of the finest level, with the last step of the outer iteration
    line_changes: int  # one half of every row, for the tridiagonal solves of the line smoother
    scratch: np.ndarray  # one offset for each thread, with a spare vector before it
    inner_products: np.ndarray  # (finest rows, 4): each row's share of `flexible_cg.InnerProducts`


class RowSizes(NamedTuple):
    """The fields of these names in `Level`."""

    vectors: int
    half: int
    pitch: int


class BlockPlan:
    """Hands out offsets in a block that is allocated afterwards, with `size` numbers.

    It is cheap to reserve for the worst case: the operating system gives no memory to pages that are never written.
    """

    def __init__(self) -> None:
        self.size = WIDE

    def reserve(self, count: int) -> int:
        """Reserve `count` numbers, and return the offset of the first."""
        start = self.size
        self.size += count
        return start

    def reserve_field(self, rows: int, pitch: int) -> int:
        """Reserve a field, and return the offset of its node (0, 0).

        It has a row of zeros before it and three after it, so that kernels can read past its edges without a test.
        """
        start = self.reserve((rows + 4) * pitch + _FIELD_STAGGER)
        return start + pitch + WIDE


def _near_page_multiple(distance: int) -> bool:
    past_multiple = distance % _PAGE
    return min(past_multiple, _PAGE - past_multiple) < _PAGE_CLEARANCE


def row_sizes(columns: int) -> RowSizes:
    """Return the sizes of a row, padded so that neither its halves nor successive rows lie whole pages apart."""
    even_columns = (columns + 1) // 2
    vectors = (even_columns + WIDE - 1) // WIDE
    half = (vectors + 1) * WIDE
    while half > _LONGEST_UNPADDED_HALF and (_near_page_multiple(half) or _near_page_multiple(2 * half)):
        half += WIDE
    return RowSizes(vectors, half, 2 * half)


def node_offsets(level: Level, columns: np.ndarray) -> np.ndarray:
    """Return the offsets within a field of these columns of every row, as (rows, len(columns))."""
    row_starts = np.arange(level.rows)[:, None] * level.pitch
    return row_starts + (columns % 2) * level.half + columns // 2


@inline
def column_offset(layout: SplitRows, j: int) -> int:
    """Return the offset of column j within a row."""
    return (j & 1) * layout.half + (j >> 1)


@inline
def step_to_left(layout: SplitRows, parity: int) -> int:
    """Return the distance from a node (i, j) of this parity to node (i, j - 1). Node (i, j + 1) is one further."""
    return -layout.half if parity else layout.half - 1


@inline
def fill_ghost_columns(block: np.ndarray, layout: SplitRows, row_start: int) -> None:
    """If the columns are periodic, copy column n - 1 of a row to column -1, and column 0 to column n."""
    if layout.periodic:
        last_value = load(block, row_start + column_offset(layout, layout.columns - 1), 0.0)
        store(block, row_start + layout.half - 1, last_value)
        first_value = load(block, row_start, 0.0)
        store(block, row_start + column_offset(layout, layout.columns), first_value)
