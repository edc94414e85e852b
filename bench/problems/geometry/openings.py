"""What walls leave open of each node's cell and faces (Ng, Min and Gibou 2009). All of it is in grid steps."""

from typing import Any, NamedTuple

import numpy as np

from bench.problems.domains import Axes
from bench.problems.geometry import coverage, pieces

_SLIT = 1e-5
"""A face that is open by less is closed, and a wall that is shorter touches no side."""


class Rim(NamedTuple):
    """The region's edge, in straight bits with the region on their left. `side` is the box's side, or -1."""

    node: np.ndarray  # (bit, index)
    start: np.ndarray  # (bit, coordinate)
    end: np.ndarray
    side: np.ndarray

    def where(self, chosen: np.ndarray) -> "Rim":
        return Rim(*(part[chosen] for part in self))


class Openings:
    """A region on the cells round the nodes, a periodic seam counted once.

    `area` and `faces[d]` are open shares, and `centre` and `face_centre[d]` say where their middles are,
    from the node or across the link. `pieces` lists the cells that are in several parts.
    """

    def __init__(self, region: Any, axes: Axes) -> None:
        self._axes, self.region, sizes = axes, region, (axes[0].intervals, axes[1].intervals)
        borders = coverage.round_nodes(sizes)
        cut = coverage.fragments(region, borders)
        covered = coverage.Coverage(cut, borders)
        area, faces = covered.area(), [covered.face(0), covered.face(1)]
        self.centre = [self._offset(covered.moment(d), area, (0, 1)) for d in (0, 1)]
        self.face_centre = [self._links(d, self._offset(covered.face_moment(d), faces[d], (1 - d,))) for d in (0, 1)]
        side = np.full(len(cut.ring), -1)
        for k, at in enumerate((0, sizes[0], 0, sizes[1])):
            side[(cut.start[:, k // 2] == at) & (cut.end[:, k // 2] == at)] = k
        length = np.abs(cut.end - cut.start).sum(1)
        found, nodes = pieces.separate(cut, borders, faces, length * (side >= 0))
        self.area = np.maximum(self._folded(area, (0, 1)).round(10), 0)
        self.faces = [self._links(d, self._folded(faces[d], (1 - d,)).round(10)) for d in (0, 1)]
        for face in self.faces:
            face[face < _SLIT] = 0
        counts = np.array([axis.count for axis in axes])
        self.pieces = found._replace(
            cell=found.cell % counts, owner=np.where(found.owner < 0, -1, found.owner % counts)
        )
        seam = np.array([axis.periodic for axis in axes]).repeat(2)
        kept = (nodes[:, 0] >= 0) & (length > 0) & ~((side >= 0) & seam[side])
        wrap = nodes - nodes % counts  # a bit beyond the seam stays as near its node as it was
        self.rim = Rim(nodes % counts, cut.start - wrap, cut.end - wrap, side).where(kept)

    def _folded(self, closed: np.ndarray, directions: tuple[int, ...]) -> np.ndarray:
        for d in directions:
            if self._axes[d].periodic:
                lines = np.moveaxis(closed, d, 0)
                closed = np.moveaxis(np.concatenate([lines[:1] + lines[-1:], lines[1:-1]]), 0, d)
        return closed

    def _links(self, d: int, upper: np.ndarray) -> np.ndarray:
        return upper[:, :-1] if d else upper[:-1]

    def _offset(self, moment: np.ndarray, size: np.ndarray, directions: tuple[int, ...]) -> np.ndarray:
        moment, size = self._folded(moment - size / 2, directions), self._folded(size, directions)
        return np.clip(moment / np.where(size > 1e-7, size, np.inf), -0.5, 0.5).round(8).astype(np.float32)

    def open_towards(self, way: int) -> np.ndarray:
        """Return the open share of each node's face in the stencil's k-th direction."""
        d, faces = way // 2, self.faces[way // 2]
        if self._axes[d].periodic:
            return faces if way % 2 else np.roll(faces, 1, d)
        pad = (0, 1) if way % 2 else (1, 0)
        return np.pad(faces, [(0, 0), pad] if d else [pad, (0, 0)])

    def with_values(self) -> np.ndarray:
        """Flag the nodes that need a value, which some outside the region do."""
        flags = self.area > _SLIT
        for way in range(4):
            flags |= self.open_towards(way) > 0
        return flags

    def touching(self, side: int) -> np.ndarray:
        """Flag the nodes along a side of the box whose cells are open to it."""
        rim, e = self.rim.where(self.rim.side == side), 1 - side // 2
        return np.bincount(rim.node[:, e], np.abs(rim.end - rim.start)[:, e], self._axes[e].count) > _SLIT
