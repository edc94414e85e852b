"""Orders in memory in which the nodes that a sweep can update together are adjacent.

A layout stores an (m, n) field in a flat array, with a halo of zeros round it, so that a node at an edge reads its
missing neighbours like any others. It also lists the lines of a sweep. A line is a sequence of nodes that are evenly
spaced in the grid and adjacent in memory: a row, one colour of a row, or a wavefront. `runs` cuts the lines further.

In the drawings, "12" is node (1, 2), and a dot is a zero of the halo or of the padding.
"""

import functools
from typing import NamedTuple

import numpy as np

from kernels.jit import inline, kernel
from kernels.relaxation.padding import round_up, row_pitch
from kernels.simd import LANES
from kernels.stencil import Stencil

_MARGIN = 2 * LANES
"""Spare room at the end of a layout."""
_PADDED_ABOVE = 200
"""Rows up to this long are not padded against 4K aliasing, since two of them stay well short of a page."""
_PAGE_CLEARANCE = 56
"""How far longer rows are kept from a multiple of a page, in doubles. The value is tuned."""
_STRIP_WIDTH = 32
"""Wavefronts scatter a row through memory, so a field is copied by strips of this many columns, which stay in cache."""


class IndexMap(NamedTuple):
    """Where the nodes are stored: (i, j) is at `outer[p·i + q·j + shift] + inner[i + 1]`.

    This one formula serves every layout, so one compiled kernel does too. It holds for the halo, from -1 to m and to
    n. For wavefronts, `outer` is indexed by the front. For the other layouts p = 0 and q = 1, so it is by the column.
    """

    p: int
    q: int
    shift: int
    outer: np.ndarray
    inner: np.ndarray


class SweepLayout(NamedTuple):
    """Where the nodes are stored, and the order in which a sweep visits them."""

    index_map: IndexMap
    size: int
    """The length of the flat array."""
    lines: np.ndarray
    """A row (i, j, length) for each line: its first node, and its number of nodes."""
    step: tuple[int, int]
    """The step (di, dj) in the grid from one node of a line to the next."""
    passes: int = 1
    """The passes of a sweep, which are two for red-black. Line `row * passes + k` belongs to pass k."""
    serial: bool = False
    """Whether each node of a line needs the one before, which rules out vectors."""


def _pitch(length: int) -> int:
    return row_pitch(length, LANES, _PADDED_ABOVE, _PAGE_CLEARANCE)


def _separable_map(column_offsets: np.ndarray, row_offsets: np.ndarray) -> IndexMap:
    """Return the map that puts node (i, j) at `column_offsets[j + 1] + row_offsets[i + 1]`."""
    return IndexMap(p=0, q=1, shift=1, outer=column_offsets, inner=row_offsets)


@functools.lru_cache(maxsize=16)
def by_rows(m: int, n: int) -> SweepLayout:
    """Store plain rows, for Jacobi. Each row is a line, and starts on a whole vector.

        .  .  .  .  .  .  .  .
        00 01 02 03 04 05 06 .
        10 11 12 13 14 15 16 .
        .  .  .  .  .  .  .  .

    One zero can serve as the halo after a row, and as the halo before the next.
    """
    pitch = _pitch(n + 1)
    columns = np.arange(-1, n + 1)
    index_map = _separable_map(LANES + columns, np.arange(m + 2) * pitch)
    lines = np.stack([np.arange(m), np.zeros(m, int), np.full(m, n)], axis=1)
    return SweepLayout(index_map, (m + 2) * pitch + _MARGIN, lines, step=(0, 1))


@functools.lru_cache(maxsize=16)
def by_colours(m: int, n: int, parity: int) -> SweepLayout:
    """Store each row's even and odd columns apart, for red-black. Each half of a row is one colour, and a line.

        even columns   odd columns      pass, for parity 0
        00 02 04 .     01 03 05 .       0  1
        10 12 14 .     11 13 15 .       1  0
        20 22 24 .     21 23 25 .       0  1

    Pass 0 has the nodes with even i + j + parity.
    """
    half_pitch = _pitch((n + 1) // 2 + 1)
    pitch = 2 * half_pitch
    columns = np.arange(-1, n + 1)
    column_offsets = LANES + columns % 2 * half_pitch + columns // 2
    index_map = _separable_map(column_offsets, np.arange(m + 2) * pitch)

    line_rows = np.repeat(np.arange(m), 2)
    line_passes = np.tile([0, 1], m)
    first_columns = (line_rows + parity + line_passes) % 2
    lengths = (n - first_columns + 1) // 2
    lines = np.stack([line_rows, first_columns, lengths], axis=1)
    return SweepLayout(index_map, (m + 2) * pitch + _MARGIN, lines, step=(0, 2), passes=2)


@functools.lru_cache(maxsize=16)
def by_wavefronts(m: int, n: int, p: int, q: int) -> SweepLayout:
    """Store the wavefronts of equal p·i + q·j in rising order, for lexicographic sweeps. Each front is a line.

    This is Lamport's hyperplane method. The neighbours that the double loop visits before a node lie on earlier
    fronts, and the others on later fronts. So the nodes of a front are independent, and the iterates are those of the
    double loop. With p = q = 1:

        the grid          in memory
        00 01 02 03       .  00 .
        10 11 12 13       .  01 10 .
        20 21 22 23       .  02 11 20 .
                          .  03 12 21 .
                          .  13 22 .
                          .  23 .

    Five points need |p| = |q| = 1. With nine, the factor of the outer loop is 2, which puts the corner neighbours on
    the right fronts. A negative factor runs that loop downwards. Along a front, i always rises.
    """
    row_step = abs(q)
    column_step = -p * row_step // q
    # The values of p·i + q·j over the box and its halo.
    lowest_front = min(-p, p * m) + min(-q, q * n)
    front_count = abs(p) * (m + 1) + abs(q) * (n + 1) + 1
    fronts = lowest_front + np.arange(front_count)

    def extent(halo: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each front's first row and its number of nodes, in the box widened by `halo` on all sides."""
        side_columns = np.array([[-halo], [n - 1 + halo]])
        rows_at_sides = (fronts - q * side_columns) / p
        first = np.maximum(np.ceil(rows_at_sides.min(0)), -halo).astype(int)
        last = np.minimum(np.floor(rows_at_sides.max(0)), m - 1 + halo).astype(int)
        # With |q| = 2, a front has a node only in every other row.
        first += (fronts - p * first) % row_step
        return first, np.maximum((last - first) // row_step + 1, 0)

    first_rows, lengths = extent(halo=0)
    first_halo_rows, halo_lengths = extent(halo=1)

    # Each front has room for its halo, and for a lead that puts its first node on a whole vector.
    room = round_up(halo_lengths + LANES - 1, LANES)
    room_starts = np.cumsum(room) - room
    halo_before = first_rows // row_step - first_halo_rows // row_step
    leads = np.where(lengths > 0, -halo_before % LANES, 0)
    outer = room_starts + leads - first_halo_rows // row_step
    inner = np.arange(-1, m + 1) // row_step
    index_map = IndexMap(p, q, -lowest_front, outer, inner)

    first_columns = (fronts - p * first_rows) // q
    lines = np.stack([first_rows, first_columns, lengths], axis=1)[lengths > 0]
    return SweepLayout(index_map, int(room.sum()) + _MARGIN, lines, step=(row_step, column_step))


@functools.lru_cache(maxsize=16)
def in_loop_order(m: int, n: int, di: int, dj: int, swapped: bool) -> SweepLayout:
    """Store the nodes as the double loop visits them. The inner loop's nodes make one serial line.

    This is for periodic nine-point operators, whose lexicographic sweeps have no independent nodes. `di` and `dj` are
    1 or -1, for the direction of each loop, and j is the outer loop if `swapped`. With dj = -1:

        not swapped        swapped
        .  02 01 00 .      .  02 12 .
        .  12 11 10 .      .  01 11 .
                           .  00 10 .
    """
    rows = np.arange(m)[::di]
    columns = np.arange(n)[::dj]
    # Where each row and column comes in its loop, the halo included. The kernels need contiguous arrays.
    row_ranks = np.arange(m + 2)[::di].copy()
    column_ranks = np.arange(n + 2)[::dj].copy()
    if swapped:
        index_map = _separable_map(column_ranks * (m + 2), row_ranks)
        lines = np.stack([np.full(n, rows[0]), columns, np.full(n, m)], axis=1)
        step = (di, 0)
    else:
        index_map = _separable_map(column_ranks, row_ranks * (n + 2))
        lines = np.stack([rows, np.full(m, columns[0]), np.full(m, n)], axis=1)
        step = (0, dj)
    return SweepLayout(index_map, (m + 2) * (n + 2), lines, step, serial=True)


def lexicographic(stencil: Stencil, directions: tuple[int, int] = (1, 1), swapped: bool = False) -> SweepLayout:
    """Return the layout for a double loop over a stencil. `directions` and `swapped` are as for `in_loop_order`."""
    m, n = stencil.shape
    di, dj = directions
    if not stencil.nine_point:
        # On five points, swapping the loops changes no iterate.
        return by_wavefronts(m, n, di, dj)
    if any(stencil.periodic):
        return in_loop_order(m, n, di, dj, swapped)
    if swapped:
        return by_wavefronts(m, n, di, 2 * dj)
    return by_wavefronts(m, n, 2 * di, dj)


@inline
def position(index_map: IndexMap, i: int, j: int) -> int:
    """Return where node (i, j) is in the flat array."""
    p, q, shift, outer, inner = index_map
    # An unsigned index spares Numba's test for a negative one, which would count from the end.
    return outer[np.uint64(p * i + q * j + shift)] + inner[np.uint64(i + 1)]


@kernel
def copy_field(index_map: IndexMap, field: np.ndarray, packed: np.ndarray, pack: bool) -> None:
    """Copy the (m, n) `field` into the flat array `packed` if `pack` is set, and otherwise back out of it."""
    m, n = field.shape
    width = n if index_map.p == 0 else _STRIP_WIDTH
    for strip in range(0, n, width):
        for i in range(m):
            for j in range(strip, min(strip + width, n)):
                at = np.uint64(position(index_map, i, j))
                column = np.uint64(j)
                if pack:
                    packed[at] = field[i, column]
                else:
                    field[i, column] = packed[at]
