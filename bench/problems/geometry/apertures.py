"""Flux walls as the cut-cell method sees them: the open fraction of each cell and face (Ng, Min and Gibou 2009).

           0.5
      +--------#########
      |          #######      #  beyond the wall
      |            #####
    1 |       P      ###      The numbers are the open fractions of the four faces of P's cell.
      |                |      The scheme weighs the flux along each link by its face's fraction, and the source by
      |                | 0.4  the open area. The wall's condition is integrated over its segments in the cell.
      +----------------+
              1

`outlines` makes the region's polygons, `coverage` measures them, and `pieces` deals with the cells that a thin wall
divides. `Grid.apertures` holds the result. Lengths are in grid steps, and arrays hold a periodic seam once.
"""

from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.domains import Axes
from bench.problems.geometry import coverage, outlines, pieces
from bench.problems.geometry.conventions import ABOVE, BELOW, NEIGHBOURS

SLIT = 1e-5
"""An open fraction or a length below this counts as none: such a face is closed, and such a contact is no contact."""
ON_WALL = -1
"""The `side` of a boundary segment that lies on a wall, and not along a side of the box."""

_FRACTION_DECIMALS = 10
"""Open fractions are rounded to this many places, so that a whole cell or face is exactly 1 despite round-off."""
_CENTROID_DECIMALS = 8
"""Centroids are rounded to this many places, so that a whole cell's or face's is exactly at its middle."""
_LEAST_WITH_CENTROID = 1e-7
"""A smaller open fraction is too small to divide by, and its centroid is put at the middle."""
_NUDGE = 1e-8
"""The steps by which `towards_contact` moves a point off a node."""


class BoundarySegments(NamedTuple):
    """The region's boundary, as straight segments that each lie in one cell and have the region on their left.

    Each array has a row for each segment. Points are in steps. A segment stays next to its node, so at a periodic
    seam it may lie just outside the box.
    """

    node: np.ndarray
    """The indices (i, j) of the node to whose equation it belongs."""
    start: np.ndarray
    end: np.ndarray
    side: np.ndarray
    """The side of the box along which it lies, from 0 to 3, or `ON_WALL`."""

    def where(self, chosen: np.ndarray) -> "BoundarySegments":
        return BoundarySegments(*(array[chosen] for array in self))

    def on_walls(self) -> "BoundarySegments":
        """Leave out the segments along the box's sides."""
        return self.where(self.side == ON_WALL)


def _centroid_offset(moment: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Return the steps from the middle of a cell or face to the centroid of its open part, in single precision.

    `moment` is the open part's first moment about the lower end, and `fraction` is its size.
    """
    offset = (moment - fraction / 2) / np.where(fraction > _LEAST_WITH_CENTROID, fraction, np.inf)
    return np.clip(offset, -0.5, 0.5).round(_CENTROID_DECIMALS).astype(np.float32)


def _sides_of(boundary: coverage.Fragments, axes: Axes) -> np.ndarray:
    """Return the side of the box along which each fragment lies, or `ON_WALL`. A periodic seam is no side."""
    side = np.full(len(boundary.ring), ON_WALL)
    for direction, axis in enumerate(axes):
        if axis.periodic:
            continue
        for number, position in ((BELOW[direction], 0), (ABOVE[direction], axis.intervals)):
            side[(boundary.start[:, direction] == position) & (boundary.end[:, direction] == position)] = number
    return side


class _Lattice:
    """The cells on which a tiled region is measured: the grid's own, and a margin past each periodic seam.

    Its cells are numbered from zero, so its indices and positions are the grid's plus `margins`.
    """

    def __init__(self, axes: Axes) -> None:
        self._intervals = np.array([axis.intervals for axis in axes])
        self._counts = np.array([axis.count for axis in axes])
        self.margins = np.array(outlines.margins(axes))
        self.borders = coverage.borders_around_nodes(self._intervals + 2 * self.margins)

    def own_cells(self) -> tuple[slice, ...]:
        """Return the index that picks the grid's cells from an array over the lattice."""
        return tuple(slice(margin, margin + count) for margin, count in zip(self.margins, self._counts, strict=True))

    def own_faces(self, direction: int) -> tuple[slice, ...]:
        """Return the index that picks the faces of the grid's links along a direction."""
        index = list(self.own_cells())
        margin = self.margins[direction]
        index[direction] = slice(margin, margin + self._intervals[direction])
        return tuple(index)

    def is_own(self, cells: np.ndarray) -> np.ndarray:
        """Say which rows (i, j) are cells of the grid."""
        return ((cells >= self.margins) & (cells < self.margins + self._counts)).all(1)

    def own_pieces(self, found: pieces.Pieces) -> pieces.Pieces:
        """Return the pieces of the grid's cells, in the grid's indices. An owner beyond a seam is wrapped round."""
        owner = np.where(found.owner < 0, pieces.NO_OWNER, (found.owner - self.margins) % self._counts)
        own = self.is_own(found.cell)
        return pieces.Pieces(
            cell=found.cell[own] - self.margins,
            owner=owner[own],
            area=found.area[own],
            point=found.point[own] - self.margins,
        )


class Apertures:
    """What a region leaves open of each node's cell and faces. In the lists, d is a direction.

    region             The region's polygons, in steps.
    tiled              The same, continued past each periodic seam. Everything is measured on this, so a cell on a
                       seam is like any other, and a wall that lies along the seam is a wall.
    area               The open fraction of each cell, as a field. What is outside the box is not open, so a cell on
                       a side has at most 1/2. It counts all of the cell's pieces, whichever nodes own them.
    centre[d]          The steps along d from each node to the centroid of that open part.
    faces[d]           The open fraction of the face that each link along d crosses, corrected for the pieces. It
                       has one entry for each interval along d, and one for each node across d.
    face_centre[d]     The steps across d from each link to the centroid of that open part.
    pieces             The pieces of the cells that walls may divide.
    boundary_segments  The region's boundary, along walls and sides alike.
    """

    def __init__(self, region: shapely.Geometry, axes: Axes) -> None:
        self._axes = axes
        self.region = region
        self.tiled = outlines.tiled(region, axes)

        lattice = _Lattice(axes)
        margins = lattice.margins
        boundary = coverage.fragments(shapely.transform(self.tiled, lambda points: points + margins), lattice.borders)
        covered = coverage.Coverage(boundary, lattice.borders)
        faces = pieces.Faces([covered.face(d) for d in (0, 1)], [covered.face_moment(d) for d in (0, 1)])

        side = _sides_of(boundary, axes)
        length = np.abs(boundary.end - boundary.start).sum(1)  # the true length only along an axis, which is enough
        length_on_side = np.where(side == ON_WALL, 0, length)
        all_pieces, nodes = pieces.separate(boundary, lattice.borders, faces, length_on_side)
        self.pieces = lattice.own_pieces(all_pieces)

        segments = BoundarySegments(nodes - margins, boundary.start - margins, boundary.end - margins, side)
        self.boundary_segments = segments.where(lattice.is_own(nodes) & (length > 0))

        cells = lattice.own_cells()
        area = covered.area()[cells]
        self.area = np.maximum(area.round(_FRACTION_DECIMALS), 0)
        self.centre = [_centroid_offset(covered.moment(d)[cells], area) for d in (0, 1)]

        self.faces: list[np.ndarray] = []
        self.face_centre: list[np.ndarray] = []
        for direction in (0, 1):
            own = lattice.own_faces(direction)
            fraction = faces.length[direction][own]
            self.faces.append(np.where(fraction < SLIT, 0, fraction.round(_FRACTION_DECIMALS)))
            self.face_centre.append(_centroid_offset(faces.moment[direction][own], fraction))

    def open_towards(self, neighbour: int) -> np.ndarray:
        """Return, as a field, the open fraction of each node's face towards a neighbour. Past a side it is 0."""
        direction = neighbour // 2
        is_above = neighbour in ABOVE
        faces = self.faces[direction]
        if self._axes[direction].periodic:
            return faces if is_above else np.roll(faces, 1, direction)
        padding = [(0, 0), (0, 0)]
        padding[direction] = (0, 1) if is_above else (1, 0)
        return np.pad(faces, padding)

    def nodes_with_values(self) -> np.ndarray:
        """Flag the nodes whose cells have some open area or an open face. Some of them lie outside the region."""
        flags = self.area > SLIT
        for neighbour in NEIGHBOURS:
            flags |= self.open_towards(neighbour) > 0
        return flags

    def _along_side(self, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the node, the lower end and the upper end of each segment on a side, as positions along that side."""
        along = 1 - side // 2
        segments = self.boundary_segments.where(self.boundary_segments.side == side)
        lower, upper = np.sort([segments.start[:, along], segments.end[:, along]], 0)
        return segments.node[:, along], lower, upper

    def contact(self, side: int, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """For each node along a side of the box, return the length over which its part of the region touches it.

        Only the stretch of the side from `low` to `high` counts. All three are in steps.
        """
        axis = self._axes[1 - side // 2]
        node, lower, upper = self._along_side(side)
        low = max(low, 0)
        high = min(high, axis.intervals)
        # A segment may lie across a periodic seam, or beyond it, so its copies a period away count too.
        shifts = (-axis.intervals, 0, axis.intervals) if axis.periodic else (0,)
        lengths = sum(np.clip(upper + shift, low, high) - np.clip(lower + shift, low, high) for shift in shifts)
        return np.bincount(node, lengths, axis.count)

    def towards_contact(self, side: int) -> np.ndarray:
        """For each node along a side of the box, return a tiny shift along it, in steps, at which to sample its data.

        The side's data may jump where a wall meets it. If that is right at a node, the shift points into the stretch
        that belongs to the node, so that it takes the value on its own side of the wall. Otherwise the shift is 0.
        """
        axis = self._axes[1 - side // 2]
        node, lower, upper = self._along_side(side)
        lower = lower - node
        upper = upper - node
        touches_above = np.bincount(node, (lower < SLIT) & (upper > SLIT), axis.count) > 0
        touches_below = np.bincount(node, (lower < -SLIT) & (upper > -SLIT), axis.count) > 0

        shift = np.zeros(axis.count)
        shift[touches_above & ~touches_below] = _NUDGE
        shift[touches_below & ~touches_above] = -_NUDGE
        if not axis.periodic:  # at a corner of the box, it is the side that ends
            shift[[0, -1]] = 0
        return shift
