"""How much of each cell of a rectilinear lattice a polygon covers, found exactly by the divergence theorem.

`fragments` cuts the polygon's edges at the borders of the cells. `Coverage` then gets areas, lengths and first moments
from sums over those fragments, so no polygon is ever clipped to a cell. `apertures` uses this on the cells round the
nodes, and the scheme uses it to integrate piecewise data.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.problems import shapes
from bench.problems.media import ragged_indices

if TYPE_CHECKING:
    from shapely import Geometry

Borders = tuple[np.ndarray, np.ndarray]
"""For each direction, the rising coordinates at which the cells begin and end. They must enclose the polygon."""

_BORDER_SHIFTS = (-3.1e-11, 1.9e-11)
"""The borders round the nodes are moved by this many steps in each direction, so that no vertex lies on one.

An outline's vertices are multiples of `outlines.QUANTUM`, and these shifts are a small part of that.
"""
_BEFORE_ALL = -1.0
"""The fraction given to an edge's first vertex, so that it sorts before any crossing of that edge, even one at 0."""


def borders_around_nodes(intervals: np.ndarray) -> Borders:
    """Return the borders of the unit cells that are centred on the nodes of a grid with these (M, N) intervals."""
    first, second = (np.arange(intervals[d] + 2) - 0.5 + _BORDER_SHIFTS[d] for d in (0, 1))
    return first, second


class Fragments(NamedTuple):
    """A polygon's edges, cut so that each fragment lies in one cell. Each array has a row for each fragment.

    The fragments are in order round each ring (the outer boundary, or a hole's), with the polygon on their left.
    """

    start: np.ndarray
    """The point at which it starts."""
    end: np.ndarray
    """The point at which it ends."""
    cell: np.ndarray
    """The two indices of its cell."""
    ring: np.ndarray
    """The number of its ring."""


class _Starts(NamedTuple):
    """Points at which fragments start: the first vertex of an edge, or its crossing of a border."""

    edge: np.ndarray
    fraction: np.ndarray
    """How far along its edge the point is, from 0 to 1; or `_BEFORE_ALL`."""
    point: np.ndarray
    cell_change: np.ndarray
    """The change in the cell's two indices there."""


def _border_crossings(edges: np.ndarray, end_cells: np.ndarray, borders: np.ndarray, direction: int) -> _Starts:
    """Find where the edges cross the `borders` of one direction.

    `edges` is (edge, end, coordinate), and `end_cells` holds the cell of each end, in the same layout.
    """
    first_cell, last_cell = end_cells[..., direction].T
    edge, crossed_before = ragged_indices(np.abs(last_cell - first_cell))
    sign = np.sign(last_cell - first_cell)[edge]
    cell_left = first_cell[edge] + sign * crossed_before
    border = borders[np.where(sign > 0, cell_left + 1, cell_left)]

    start, end = edges[edge].transpose(1, 0, 2)
    fraction = (border - start[:, direction]) / (end[:, direction] - start[:, direction])
    point = start + fraction[:, None] * (end - start)
    point[:, direction] = border  # free of round-off
    cell_change = np.zeros((len(edge), 2), int)
    cell_change[:, direction] = sign
    return _Starts(edge, fraction, point, cell_change)


def fragments(geometry: "Geometry", borders: Borders) -> Fragments:
    """Cut the edges of a geometry's polygons wherever they cross a border."""
    import shapely

    edges, ring = shapes.edges(shapely.orient_polygons(geometry))
    count = len(edges)
    end_cells = np.stack([np.searchsorted(borders[d][1:-1], edges[..., d]) for d in (0, 1)], axis=-1)
    vertices = _Starts(np.arange(count), np.full(count, _BEFORE_ALL), edges[:, 0], np.zeros((count, 2), int))
    crossings = [_border_crossings(edges, end_cells, borders[d], d) for d in (0, 1)]
    starts = _Starts(*map(np.concatenate, zip(vertices, *crossings, strict=True)))

    order = np.lexsort((starts.fraction, starts.edge))
    edge = starts.edge[order]
    start = starts.point[order]
    first_of_edge = np.flatnonzero(starts.fraction[order] < 0)

    # A fragment ends where the next one starts. But an edge's last fragment ends with that edge, since the next
    # fragment may belong to another ring.
    end = np.roll(start, -1, 0)
    end[first_of_edge - 1] = np.roll(edges[:, 1], 1, 0)

    # A fragment's cell is that of its edge's first vertex, plus the changes since then.
    changes = np.cumsum(starts.cell_change[order], 0)
    cell = end_cells[edge, 0] + changes - changes[first_of_edge][edge]
    return Fragments(start, end, cell, ring[edge])


class Coverage:
    """The parts of the cells, and of their upper faces, that a polygon covers. Each result has a value for each cell.

    Each method applies the divergence theorem to a vector field that points along one direction. Such a field passes
    only through the polygon's fragments, and through the faces across that direction. Below, x is the coordinate
    along the direction and y the other, both measured from the cell's lower left corner.
    """

    def __init__(self, outline: Fragments, borders: Borders) -> None:
        self._shape = (len(borders[0]) - 1, len(borders[1]) - 1)
        self._widths = (np.diff(borders[0])[:, None], np.diff(borders[1])[None, :])
        self._cell = outline.cell
        # These three are (coordinate, fragment).
        corner = np.stack([borders[d][outline.cell[:, d]] for d in (0, 1)])
        self._vector = (outline.end - outline.start).T
        self._middle = (outline.start + outline.end).T / 2 - corner

    def _sum_by_cell(self, values: np.ndarray) -> np.ndarray:
        flat_cell = np.ravel_multi_index(tuple(self._cell.T), self._shape)
        sums = np.bincount(flat_cell, values, self._shape[0] * self._shape[1])
        return sums.astype(float).reshape(self._shape)

    def _normal(self, direction: int) -> np.ndarray:
        """Return one component of each fragment's outward normal, times the fragment's length."""
        return self._vector[1] if direction == 0 else -self._vector[0]

    def face(self, direction: int) -> np.ndarray:
        """Return the covered length of the face between each cell and the next along a direction.

        The field is 1: what has entered a row of cells through the fragments so far must leave through this face.
        """
        return -np.cumsum(self._sum_by_cell(self._normal(direction)), direction)

    def face_moment(self, direction: int) -> np.ndarray:
        """Return ∫ y dy over the covered part of the same face. The field is y."""
        return -np.cumsum(self._sum_by_cell(self._normal(direction) * self._middle[1 - direction]), direction)

    def area(self) -> np.ndarray:
        """Return the covered area. The field is x, which is zero on the lower face, and has a divergence of 1."""
        return self._sum_by_cell(self._normal(0) * self._middle[0]) + self.face(0) * self._widths[0]

    def moment(self, direction: int) -> np.ndarray:
        """Return ∫ x dA over the covered area. The field is x²/2."""
        mean_square = self._middle[direction] ** 2 + self._vector[direction] ** 2 / 12  # of x, along each fragment
        through_fragments = self._sum_by_cell(self._normal(direction) * mean_square)
        through_face = self.face(direction) * self._widths[direction] ** 2
        return (through_fragments + through_face) / 2
