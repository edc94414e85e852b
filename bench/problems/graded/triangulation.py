"""Divide each cell of a grid into two triangles, and find the zone of each.

Cell (i, j) has the number i·N + j. Its corners are numbered anticlockwise from its lower left node. Its diagonal either
rises or falls, and its two triangles have the numbers 2·cell and 2·cell + 1:

      3 ------- 2            3 ------- 2
      |  1    / |            | \\    1  |
      |     /   |            |   \\     |
      |   /     |            |     \\   |
      | /    0  |            |  0    \\ |
      0 ------- 1            0 ------- 1
         rising                falling

A cell is *whole* if none of its corners has moved and no chord divides it. The equations treat it as a rectangle.
"""

import numpy as np
from scipy import ndimage

from bench.problems.domains import Pair
from bench.problems.graded.chains import Chains, Chords
from bench.problems.graded.layout import Layout
from bench.problems.graded.zones import OUTSIDE
from bench.problems.polygons import as_rows, cross, dot

NO_TRIANGLE = -1

_CORNERS_OF_TRIANGLES = np.array([[[0, 1, 3], [1, 2, 3]], [[0, 1, 2], [0, 2, 3]]])
"""Indexed as [whether the diagonal rises, triangle of the cell, vertex]. The vertices run anticlockwise."""

# These three give the triangle on the left of an edge, indexed by the edge's steps in i and in j, each plus 1.
_CELL_I = np.array([[-1, -1, -1], [0, 0, -1], [0, 0, 0]])
_CELL_J = np.array([[-1, -1, 0], [-1, 0, 0], [-1, 0, 0]])
"""The lower left corner of its cell, relative to the edge's start."""
_HALF = np.array([[[0, 1, 0], [0, 0, 1], [1, 0, 1]], [[0, 1, 0], [1, 0, 0], [1, 0, 1]]])
"""Which of the cell's two triangles it is. The first index says whether the diagonal rises."""


class Triangulation:
    """The triangles of one grid.

    Attributes:
        positions: The position of each node, as x + iy.
        has_moved: Flags the nodes that are not where their lines cross.
        is_whole, is_rising: Flags for each cell.
        zone: The zone of each triangle.
        chords: Those of the chains' chords that are edges of triangles. On a grid that is fine enough, all are.
        left, right: The triangle on each side of each chord, or `NO_TRIANGLE` beyond the box.
        broken: The other chords.
    """

    def __init__(self, layout: Layout, lines: Pair, chains: Chains) -> None:
        self.cell_shape = (len(lines[0]) - 1, len(lines[1]) - 1)
        self._columns = len(lines[1])
        self.positions = chains.positions
        self.has_moved = chains.positions != (lines[0][:, None] + 1j * lines[1]).ravel()
        self.is_whole = ~self.cells_at(self.has_moved)
        self.is_rising = np.ones(self.is_whole.size, bool)

        is_edge = self._choose_diagonals(chains.chords)
        self.chords = chains.chords.where(is_edge)
        self.broken = chains.chords.where(~is_edge)
        self.left = self.left_of(self.chords.start, self.chords.end)
        self.right = self.left_of(self.chords.end, self.chords.start)
        self.zone = self._find_zones(layout, chains.on_outline)

    def cells_at(self, flags: np.ndarray) -> np.ndarray:
        """Flag the cells that have a flagged node as a corner."""
        flags = flags.reshape(-1, self._columns)
        return (flags[:-1, :-1] | flags[1:, :-1] | flags[1:, 1:] | flags[:-1, 1:]).ravel()

    def corners(self, cells: np.ndarray) -> np.ndarray:
        """Return the nodes at the corners of some cells, indexed as [corner, cell]."""
        lower_left = cells + cells // self.cell_shape[1]
        return np.add.outer([0, self._columns, self._columns + 1, 1], lower_left)

    def vertices(self, triangles: np.ndarray) -> np.ndarray:
        """Return the nodes of some triangles, anticlockwise, along a new first axis."""
        cells, halves = np.divmod(triangles, 2)
        corners = np.moveaxis(_CORNERS_OF_TRIANGLES[self.is_rising[cells].view(np.int8), halves], -1, 0)
        return np.take_along_axis(self.corners(cells), corners, axis=0)

    def _steps(self, start: np.ndarray, end: np.ndarray) -> Pair:
        """Return how far i and j change from one node to another."""
        return end // self._columns - start // self._columns, end % self._columns - start % self._columns

    def _cell_left_of(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell on the left of each edge, and whether that is within the box."""
        di, dj = self._steps(start, end)
        i = start // self._columns + _CELL_I[di + 1, dj + 1]
        j = start % self._columns + _CELL_J[di + 1, dj + 1]
        in_box = (i >= 0) & (i < self.cell_shape[0]) & (j >= 0) & (j < self.cell_shape[1])
        return np.where(in_box, i * self.cell_shape[1] + j, 0), in_box

    def left_of(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the triangle on the left of each edge from one node to another."""
        cells, in_box = self._cell_left_of(start, end)
        di, dj = self._steps(start, end)
        return np.where(in_box, 2 * cells + _HALF[self.is_rising[cells].view(np.int8), di + 1, dj + 1], NO_TRIANGLE)

    def _choose_diagonals(self, chords: Chords) -> np.ndarray:
        """Set the diagonals along the chords, and otherwise by Delaunay's test. Flag the chords that are now edges."""
        cells = np.flatnonzero(~self.is_whole)
        a, b, c, d = self.positions[self.corners(cells)]
        # These are the cotangent of the angle at b, and that at d, each as a numerator and a denominator.
        at_b = (dot(c - b, a - b), cross(c - b, a - b))
        at_d = (dot(a - d, c - d), cross(a - d, c - d))
        may_rise = (at_b[1] > 0) & (at_d[1] > 0)
        may_fall = (cross(b - a, d - a) > 0) & (cross(d - c, b - c) > 0)
        is_delaunay = at_b[0] * at_d[1] + at_d[0] * at_b[1] >= 0
        self.is_rising[cells] = np.where(may_rise == may_fall, is_delaunay, may_rise)

        di, dj = self._steps(chords.start, chords.end)
        is_edge = (np.abs(di) <= 1) & (np.abs(dj) <= 1)
        diagonals = np.flatnonzero(is_edge & (di * dj != 0))
        divided, _ = self._cell_left_of(chords.start[diagonals], chords.end[diagonals])
        rises = (di == dj)[diagonals]
        self.is_rising[divided] = rises
        self.is_whole[divided] = False
        is_edge[diagonals] = self.is_rising[divided] == rises  # Two chords may have wanted both diagonals of one cell.
        return is_edge

    def _find_zones(self, layout: Layout, on_outline: np.ndarray) -> np.ndarray:
        """Take a triangle's zone from a chord on its edge, or else from a node that is on no outline.

        Its centre would not do, since that may lie between a chord and its curve. It is only the last resort.
        """
        # The outlines' nodes part the other nodes into islands, and one node tells the zone of each.
        islands, count = ndimage.label(~on_outline.reshape(-1, self._columns))
        node_of_island = np.zeros(count + 1, int)
        node_of_island[islands.ravel()] = np.arange(islands.size)
        island_zones = layout.zones.at(as_rows(self.positions[node_of_island]))
        island_zones[0] = OUTSIDE
        at_nodes = island_zones[islands]

        a, b, c, d = (
            each.ravel() for each in (at_nodes[:-1, :-1], at_nodes[1:, :-1], at_nodes[1:, 1:], at_nodes[:-1, 1:])
        )
        # OUTSIDE, which stands here for unknown, is below every true zone.
        zone = np.repeat(np.maximum(np.maximum(a, b), np.maximum(c, d)), 2)
        divided = np.add.outer(2 * np.flatnonzero(~self.is_whole), [0, 1]).ravel()
        zone[divided] = at_nodes.ravel()[self.vertices(divided)].max(axis=0)

        curves = layout.curves
        for triangles, zones in ((self.right, curves.right), (self.left, curves.left)):
            exists = triangles != NO_TRIANGLE
            triangles = triangles[exists]
            found = zones[self.chords.outline[exists]]
            zone[triangles] = found
            is_whole = self.is_whole[triangles // 2]
            zone[triangles[is_whole] ^ 1] = found[is_whole]

        unknown = np.flatnonzero(zone == OUTSIDE)
        if len(unknown):
            zone[unknown] = layout.zones.at(as_rows(self.positions[self.vertices(unknown)].mean(axis=0)))
        return zone
