"""What walls leave open of each node's cell and faces (Ng, Min and Gibou 2009). All of it is in grid steps."""

from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.domains import Axes
from bench.problems.geometry import coverage, outlines, pieces

SLIT = 1e-5
"""A face that is open by less is closed, and a wall that is shorter touches no side."""
_NUDGE = 1e-8


class BoundarySegments(NamedTuple):
    """The region's edge, in straight bits with the region on their left. `side` is the box's side, or -1."""

    node: np.ndarray  # (bit, index)
    start: np.ndarray  # (bit, coordinate)
    end: np.ndarray
    side: np.ndarray

    def where(self, chosen: np.ndarray) -> "BoundarySegments":
        return BoundarySegments(*(part[chosen] for part in self))


def _middle(moment: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return where the middle of an open part lies from that of its cell or face, given the part's moment."""
    offset = (moment - size / 2) / np.where(size > 1e-7, size, np.inf)
    return np.clip(offset, -0.5, 0.5).round(8).astype(np.float32)


class Apertures:
    """A region on the cells round the nodes, a periodic seam counted once.

    `area` and `faces[d]` are open shares, and `centre` and `face_centre[d]` say where their middles are,
    from the node or across the link. `pieces` lists the cells that are in several parts.

    All of it is measured on `tiled`, in which the region goes on for some cells past each periodic seam. So the
    cells on a seam are like any others, and a wall that lies along it is a wall.
    """

    def __init__(self, region: shapely.Geometry, axes: Axes) -> None:
        self._axes, self.region = axes, region
        self.tiled = outlines.tiled(region, axes)
        margins = np.array([outlines.MARGIN * axis.periodic for axis in axes])
        counts = np.array([axis.count for axis in axes])
        borders = coverage.round_nodes([axis.intervals for axis in axes] + 2 * margins)

        # The lattice numbers its cells from zero, so the margins move everything along.
        cut = coverage.fragments(shapely.transform(self.tiled, lambda points: points + margins), borders)
        covered = coverage.Coverage(cut, borders)
        side = np.full(len(cut.ring), -1)
        for k, at in enumerate((0, axes[0].intervals, 0, axes[1].intervals)):
            if not axes[k // 2].periodic:
                side[(cut.start[:, k // 2] == at) & (cut.end[:, k // 2] == at)] = k
        length = np.abs(cut.end - cut.start).sum(1)
        faces = pieces.Faces([covered.face(d) for d in (0, 1)], [covered.face_moment(d) for d in (0, 1)])
        found, nodes = pieces.separate(cut, borders, faces, length * (side >= 0))

        cells = tuple(slice(margin, margin + count) for margin, count in zip(margins, counts, strict=True))
        area = covered.area()[cells]
        self.area = np.maximum(area.round(10), 0)
        self.centre = [_middle(covered.moment(d)[cells], area) for d in (0, 1)]
        self.faces, self.face_centre = [], []
        for d, axis in enumerate(axes):
            links = list(cells)
            links[d] = slice(margins[d], margins[d] + axis.intervals)
            share = faces.length[d][*links]
            self.face_centre.append(_middle(faces.moment[d][*links], share))
            self.faces.append(np.where(share < SLIT, 0, share.round(10)))

        def is_own(cell: np.ndarray) -> np.ndarray:
            return ((cell >= margins) & (cell < margins + counts)).all(1)

        owner = np.where(found.owner < 0, -1, (found.owner - margins) % counts)
        every = pieces.Pieces(found.cell - margins, owner, found.area, found.point - margins)
        self.pieces = pieces.Pieces(*(part[is_own(found.cell)] for part in every))
        # A bit of wall is listed with its node, and stays next to that even if it then lies beyond a seam.
        self.boundary_segments = BoundarySegments(nodes - margins, cut.start - margins, cut.end - margins, side).where(
            is_own(nodes) & (length > 0)
        )

    def open_towards(self, way: int) -> np.ndarray:
        """Return the open share of each node's face in the stencil's k-th direction."""
        d, faces = way // 2, self.faces[way // 2]
        if self._axes[d].periodic:
            return faces if way % 2 else np.roll(faces, 1, d)
        pad = (0, 1) if way % 2 else (1, 0)
        return np.pad(faces, [(0, 0), pad] if d else [pad, (0, 0)])

    def with_values(self) -> np.ndarray:
        """Flag the nodes that need a value, which some outside the region do."""
        flags = self.area > SLIT
        for way in range(4):
            flags |= self.open_towards(way) > 0
        return flags

    def contact(self, side: int, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """Return the length of a side of the box that belongs to each node along it, between two places on it."""
        along = 1 - side // 2
        axis, rim = self._axes[along], self.boundary_segments.where(self.boundary_segments.side == side)
        first, last = np.sort([rim.start[:, along], rim.end[:, along]], 0)
        # A bit may lie across a periodic seam, or beyond it.
        shifts = (-axis.intervals, 0, axis.intervals) if axis.periodic else (0,)
        low, high = max(low, 0), min(high, axis.intervals)
        lengths = sum(np.clip(last + shift, low, high) - np.clip(first + shift, low, high) for shift in shifts)
        return np.bincount(rim.node[:, along], lengths, axis.count)

    def towards_contact(self, side: int) -> np.ndarray:
        """Return a tiny step along a side for each node, into its own stretch if a wall ends right at the node.

        The side's data may jump where the wall meets it, and the node must take those of its own side.
        """
        along = 1 - side // 2
        axis, rim = self._axes[along], self.boundary_segments.where(self.boundary_segments.side == side)
        node = rim.node[:, along]
        first, last = np.sort([rim.start[:, along], rim.end[:, along]], 0) - node
        above = np.bincount(node, (first < SLIT) & (last > SLIT), axis.count) > 0
        below = np.bincount(node, (first < -SLIT) & (last > -SLIT), axis.count) > 0
        steps = _NUDGE * (above.astype(float) - below)
        if not axis.periodic:
            steps[[0, -1]] = 0
        return steps
