"""How the grids lie in one flat `block` of singles (or doubles, at extreme contrast).

A row is two halves, its even columns and then its odd ones, each in whole vectors with a vector of padding before
it. Node (i, j) of a field is at `field + i·pitch + (j % 2)·half + j // 2`, and the nodes with even i and j are
the next grid's. If columns are periodic, the places of columns -1 and n hold copies of the far ends.

The coefficients of a vector of nodes are a record in a pool, found through an index. Equal records are stored
once, so constant, per-row and piecewise uniform coefficients cost no memory traffic on any grid.
"""

from typing import Any, NamedTuple

import numpy as np

from kernels.jit import helper, inline
from kernels.simd import WIDE, load, same, store, where_positive, wide

EMPTY = -1
"""In an index, a vector without unknowns."""
LEFT, RIGHT, ABOVE, BELOW, CORNERS = 0, 1, 2, 3, 4
WEIGHTS = 8
"""The vectors of a record of weights: of an even row's odd nodes on their two parents, of the next row's even
nodes on theirs, and of its odd nodes on their four, at CORNERS + 2·(row below) + (column to the right)."""


class Level(NamedTuple):
    """A grid's sizes, and where in the block its fields have their node (0, 0) and its pools begin.

    The equations are rhs - leak·u + Σ links·(neighbour - u) = 0. An operator's record has a vector for each link,
    in the order of a stencil's couplings, one for the leak, and one for the inverse of the diagonal. A record of
    weights has those of interpolation, followed `restriction` later by those of restriction, if they differ.
    """

    rows: int
    columns: int
    periodic: int
    links: int
    vectors: int  # in a half row
    half: int
    pitch: int
    u: int
    rhs: int
    operator: int
    weights: int
    restriction: int


class Grid(NamedTuple):
    """A level, the next, and indices: `records` and `pivots` by (2·row + half, vector), `weights` by coarse row."""

    level: Level
    coarse: Level
    records: np.ndarray
    weights: np.ndarray
    pivots: np.ndarray  # of the line smoother, if there is one


class Plan:
    """Hands out places in the block. Room that is never written is never given memory."""

    def __init__(self) -> None:
        self.size = WIDE

    def room(self, count: int) -> int:
        start, self.size = self.size, self.size + count
        return start

    def rows(self, count: int, pitch: int) -> int:
        """Make room for so many rows, with one of zeros before and three after, and return the place of the first."""
        return self.room((count + 4) * pitch + 21 * WIDE) + pitch + WIDE  # which also sets fields apart within a page


def sizes(n: int) -> tuple[int, int, int]:
    """Return the vectors, half and pitch of a row of n nodes.

    A load a multiple of 4096 bytes from a recent store waits for it, so the rows beside are kept clear of that.
    """
    vectors = -(-((n + 1) // 2) // WIDE)
    half = (vectors + 1) * WIDE
    while half > 200 and any(abs((step * half + 512) % 1024 - 512) < 128 for step in (1, 2)):
        half += WIDE
    return vectors, half, 2 * half


@inline
def column(level: Any, j: int) -> int:
    """Return a column's place in a row."""
    return (j & 1) * level.half + (j >> 1)


@inline
def beside(level: Any, odd: int) -> int:
    """Return the step from a node of the even or odd half to the column before it. The column after is one further."""
    return -level.half if odd else level.half - 1


@inline
def wrap(block: np.ndarray, level: Any, row: int) -> None:
    """Copy the ends of the row that starts at `row` beyond each other, if columns are periodic."""
    if level.periodic:
        store(block, row + level.half - 1, load(block, row + column(level, level.columns - 1), 0.0))
        store(block, row + column(level, level.columns), load(block, row, 0.0))


@inline
def _alike(block: np.ndarray, first: int, second: int, size: int) -> bool:
    like = wide(block, 0)
    for t in range(0, size, WIDE):  # noqa: SIM110 (Numba has no generators)
        if not same(load(block, first + t, like), load(block, second + t, like)):
            return False
    return True


@helper
def keep(block: np.ndarray, record: int, size: int, left: int, above: int) -> int:
    """Return the place of a new record, or of the one to its `left` or `above` it if that is equal."""
    if left >= 0 and _alike(block, record, left, size):
        return left
    return above if above >= 0 and _alike(block, record, above, size) else record


@helper
def keep_operator(block: np.ndarray, links: int, record: int, index: np.ndarray, line: int, k: int, fresh: bool) -> int:
    """Complete an operator's record, and enter it as index[line, k]. Return where the next one goes.

    With `fresh`, the rows before are another thread's.
    """
    zero = diagonal = wide(block, 0)
    for t in range(0, (links + 1) * WIDE, WIDE):
        diagonal = diagonal + load(block, record + t, zero)
    size = (links + 2) * WIDE
    store(block, record + size - WIDE, where_positive(diagonal, 1.0 / diagonal))
    left, above = index[line, k - 1] if k else EMPTY, EMPTY if fresh else index[line - 2, k]
    index[line, k] = EMPTY if same(diagonal, zero) else keep(block, record, size, left, above)
    return record + size * (index[line, k] == record)


def places(level: Level, j: np.ndarray) -> np.ndarray:
    """Return where these columns of every row are in a field."""
    return np.arange(level.rows)[:, None] * level.pitch + j % 2 * level.half + j // 2


def entries(block: np.ndarray, level: Level, index: np.ndarray) -> np.ndarray:
    """Return a level's links and leak as a plain (links + 1, m, n) array."""
    j = np.arange(level.columns)
    records = index[2 * np.arange(level.rows)[:, None] + j % 2, j // 2 // WIDE]
    planes = np.arange(level.links + 1)[:, None, None] * WIDE
    return np.where(records == EMPTY, 0, block[records + j // 2 % WIDE + planes])
