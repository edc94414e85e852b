"""The order in memory for `compact`, in which every line is made of whole, aligned vectors of BROAD doubles.

The lines are those of `layouts`: rows, the colours of rows, or wavefronts. But a line is not cut into runs. Its
first and last vectors reach beyond its ends, and there a mask makes ω zero, so those lanes keep their values. Here
is a line of 13 nodes, where a dot belongs to the halo or the padding:

    memory    | .  .  .  .  .  x  x  x | x  x  x  x  x  x  x  x | x  x  .  .  .  .  .  . |
    mask      | 0  0  0  0  0  1  1  1 |          none          | 1  1  0  0  0  0  0  0 |
                FIRST_VECTOR                                      LAST_VECTOR

All nodes of a line have the same offsets to their neighbours. For that, a periodic direction has ghost columns: the
halo columns j = -1 and j = n hold copies of columns n - 1 and 0. Elsewhere the halo is zero.
"""

import functools
from typing import NamedTuple

import numpy as np

from kernels.neighbours import OFFSETS
from kernels.relaxation.padding import row_pitch, staggered_size
from kernels.relaxation.schemes import Scheme
from kernels.simd import BROAD

# The fields of a line, which is one row of `CompactLayout.lines`.
FIRST_VECTOR = 0  # the position of its first vector
LAST_VECTOR = 1  # the position of its last vector, which may be the same
FIRST_MASK = 2  # the offsets in MASKS of their masks; a line of one vector uses only the last
LAST_MASK = 3
COLUMN = 4  # the column, in the table of couplings, of the first lane of its first vector
PASS = 5  # 1 for the second colour of red-black, and otherwise 0
NEIGHBOUR = 6  # field NEIGHBOUR + k is the offset from a node's position to that of its k-th neighbour
GHOSTS = 10  # two pairs of positions: the line's node in column 0 and its ghost, then the same for column n - 1
FIELD_COUNT = 14

_PADDED_ABOVE = 100
"""Rows up to this long are not padded against 4K aliasing, since two of them stay well short of a page."""
_PAGE_CLEARANCE = 40
"""How far longer rows are kept from a multiple of a page, in doubles. The value is tuned."""
_MARGIN = 3 * BROAD
"""Room from the start of the last vector in use to the end of the array, for lanes that read beyond the halo."""


def _all_masks() -> np.ndarray:
    first, last, lane = np.ogrid[:BROAD, :BROAD, :BROAD]
    return ((first <= lane) & (lane <= last)).astype(float).ravel()


MASKS = _all_masks()
"""For each first and last lane, a vector that is one from the first to the last, and zero elsewhere."""


def _mask_offset(first_lane: np.ndarray, last_lane: np.ndarray | int) -> np.ndarray:
    """Return where in MASKS the masks with these first and last lanes start."""
    return (first_lane * BROAD + last_lane) * BROAD


class CompactLayout(NamedTuple):
    """Where the nodes are stored, and the lines of a sweep."""

    positions: np.ndarray
    """(m, n + 2). Node (i, j) is at `positions[i, j + 1]` of the flat array, from j = -1 to j = n."""
    size: int
    """The length of the flat array."""
    lines: np.ndarray
    """A row for each line, in the order of the sweep, with the fields above."""
    wavefronts: bool
    """Whether the lines are wavefronts, and so cross the rows."""


@functools.lru_cache(maxsize=32)
def compact_layout(m: int, n: int, scheme: str, j_direction: int, parity: int, periodic: bool) -> CompactLayout:
    """Return the layout of an m × n box, in which j wraps round if `periodic`.

    `j_direction` is 1 or -1, for the loop over j of a lexicographic sweep. `parity` is red-black's.
    """
    positions, line_numbers = _place_nodes(m, n, scheme, j_direction, parity)
    lines = _describe_lines(positions, line_numbers, scheme)
    if periodic:
        _add_ghosts(lines, positions, line_numbers)
    last_vector = int(positions.max()) // BROAD * BROAD
    size = staggered_size(last_vector + _MARGIN)
    return CompactLayout(positions[1:-1], size, lines, wavefronts=scheme == Scheme.LEXICOGRAPHIC)


def _pitch(length: int) -> int:
    return row_pitch(length, BROAD, _PADDED_ABOVE, _PAGE_CLEARANCE)


def _place_nodes(m: int, n: int, scheme: str, j_direction: int, parity: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (m + 2, n + 2) positions of the nodes and the halo, and the (m, n) number of each node's line."""
    i = np.arange(-1, m + 1)[:, None]
    j = np.arange(-1, n + 1)
    if scheme == Scheme.LEXICOGRAPHIC:
        # Every front has room for all the rows, so row i is in the same lane of each. The halo starts at front -2.
        steps_along_row = j if j_direction > 0 else n - 1 - j
        line_numbers = i + steps_along_row
        positions = (line_numbers + 2) * _pitch(m + 1) + i + BROAD
    elif scheme == Scheme.RED_BLACK:
        # Each row is stored as its even columns, then its odd ones. All lines of the first colour come first.
        colour = (i + j + parity) % 2
        line_numbers = colour * m + i
        half_row = 2 * (i + 1) + j % 2
        positions = half_row * _pitch((n + 1) // 2 + 2) + j // 2 + BROAD
    else:
        line_numbers = np.broadcast_to(i, (m + 2, n + 2))
        positions = (i + 1) * _pitch(n + 2) + j + BROAD
    return positions, line_numbers[1:-1, 1:-1]


def _describe_lines(positions: np.ndarray, line_numbers: np.ndarray, scheme: str) -> np.ndarray:
    """Return the table of lines for the results of `_place_nodes`, with zeros in the fields of the ghosts."""
    m, n = line_numbers.shape
    node_positions = positions[1:-1, 1:-1].ravel()
    node_lines = line_numbers.ravel()

    # Sort the nodes by line, and within a line by position, to find the two ends of each line.
    order = np.lexsort((node_positions, node_lines))
    line_starts = np.flatnonzero(np.diff(node_lines[order], prepend=-1))
    line_ends = np.append(line_starts[1:], len(order))
    first_nodes = order[line_starts]
    last_nodes = order[line_ends - 1]
    first_i, first_j = np.divmod(first_nodes, n)
    first_positions = node_positions[first_nodes]
    last_positions = node_positions[last_nodes]
    first_lanes = first_positions % BROAD
    last_lanes = last_positions % BROAD

    lines = np.zeros((len(line_starts), FIELD_COUNT), int)
    lines[:, FIRST_VECTOR] = first_positions - first_lanes
    lines[:, LAST_VECTOR] = last_positions - last_lanes
    is_one_vector = lines[:, FIRST_VECTOR] == lines[:, LAST_VECTOR]
    lines[:, FIRST_MASK] = _mask_offset(first_lanes, BROAD - 1)
    lines[:, LAST_MASK] = _mask_offset(np.where(is_one_vector, first_lanes, 0), last_lanes)

    # The table of couplings has a column for each row of the grid. On a wavefront, each lane is in the next row.
    lines[:, COLUMN] = first_i
    if scheme == Scheme.LEXICOGRAPHIC:
        lines[:, COLUMN] -= first_lanes
    if scheme == Scheme.RED_BLACK:
        lines[:, PASS] = node_lines[first_nodes] // m
    for k, (di, dj) in enumerate(OFFSETS[:4]):
        lines[:, NEIGHBOUR + k] = positions[first_i + 1 + di, first_j + 1 + dj] - first_positions
    return lines


def _add_ghosts(lines: np.ndarray, positions: np.ndarray, line_numbers: np.ndarray) -> None:
    """Tell each line that has a node in the first or the last column where that node's ghost is.

    The other lines keep their zeros, and so copy position 0 onto itself, which does no harm.
    """
    box_rows = positions[1:-1]
    lines_in_first_column = line_numbers[:, 0]
    lines[lines_in_first_column, GHOSTS] = box_rows[:, 1]
    lines[lines_in_first_column, GHOSTS + 1] = box_rows[:, -1]
    lines_in_last_column = line_numbers[:, -1]
    lines[lines_in_last_column, GHOSTS + 2] = box_rows[:, -2]
    lines[lines_in_last_column, GHOSTS + 3] = box_rows[:, 0]
