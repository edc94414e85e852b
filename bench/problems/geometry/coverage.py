"""How much of each cell of a rectilinear lattice a polygon covers, exactly, by Green's theorem."""

from typing import Any, NamedTuple

import numpy as np

from bench.problems.media import repeated
from bench.problems.shapes import edges

Borders = tuple[np.ndarray, np.ndarray]
"""Where the cells begin and end, in each direction. They must enclose the polygon."""
_SHIFTS = (-3.1e-11, 1.9e-11)  # so that no vertex of a rounded outline lies on a border


def round_nodes(intervals: np.ndarray) -> Borders:
    """Return the borders of the unit cells centred on a grid's nodes."""
    return np.arange(intervals[0] + 2) - 0.5 + _SHIFTS[0], np.arange(intervals[1] + 2) - 0.5 + _SHIFTS[1]


class Fragments(NamedTuple):
    """A polygon's edges, cut at the borders, in order round each ring with the inside on their left."""

    start: np.ndarray  # (fragment, coordinate)
    end: np.ndarray
    cell: np.ndarray  # (fragment, index)
    ring: np.ndarray


def fragments(geometry: Any, borders: Borders) -> Fragments:
    import shapely

    sides, ring = edges(shapely.orient_polygons(geometry))
    cells = np.stack([np.searchsorted(borders[d][1:-1], sides[..., d]) for d in (0, 1)], axis=-1)
    events = [(np.arange(len(sides)), np.full(len(sides), -1.0), sides[:, 0], np.zeros((len(sides), 2), int))]
    for d in (0, 1):
        first, last = cells[..., d].T
        side, offset = repeated(np.abs(last - first))
        sign, (start, end) = np.sign(last - first)[side], sides[side].transpose(1, 0, 2)
        border = borders[d][first[side] + sign * offset + (sign > 0)]
        share = (border - start[:, d]) / (end[:, d] - start[:, d])
        points = start + share[:, None] * (end - start)
        points[:, d] = border
        events.append((side, share, points, np.outer(sign, np.arange(2) == d)))
    side, share, start, steps = map(np.concatenate, zip(*events, strict=True))
    order = np.lexsort((share, side))
    side, start, walked = side[order], start[order], np.cumsum(steps[order], 0)
    opening = np.flatnonzero(share[order] < 0)
    end = np.roll(start, -1, 0)
    end[opening - 1] = np.roll(sides[:, 1], 1, 0)
    return Fragments(start, end, cells[side, 0] + walked - walked[opening][side], ring[side])


class Coverage:
    """The covered parts of cells and of their upper faces. Moments are about each cell's lower corner."""

    def __init__(self, pieces: Fragments, borders: Borders) -> None:
        self._shape, self._cell = (len(borders[0]) - 1, len(borders[1]) - 1), pieces.cell
        self._sizes = (np.diff(borders[0])[:, None], np.diff(borders[1])[None, :])
        corner = np.stack([borders[d][pieces.cell[:, d]] for d in (0, 1)])
        self._run, self._middle = (pieces.end - pieces.start).T, (pieces.start + pieces.end).T / 2 - corner

    def _sum(self, values: np.ndarray) -> np.ndarray:
        flat = np.ravel_multi_index(tuple(self._cell.T), self._shape)
        return np.bincount(flat, values, self._shape[0] * self._shape[1]).astype(float).reshape(self._shape)

    def _outward(self, d: int) -> np.ndarray:
        """Return component d of each fragment's outward normal, times its length."""
        return -self._run[0] if d else self._run[1]

    def face(self, d: int) -> np.ndarray:
        """Return the covered length of each cell's upper face across direction d."""
        return -np.cumsum(self._sum(self._outward(d)), d)

    def face_moment(self, d: int) -> np.ndarray:
        return -np.cumsum(self._sum(self._outward(d) * self._middle[1 - d]), d)

    def area(self) -> np.ndarray:
        return self._sum(self._outward(0) * self._middle[0]) + self.face(0) * self._sizes[0]

    def moment(self, d: int) -> np.ndarray:
        squares = self._middle[d] ** 2 + self._run[d] ** 2 / 12
        return (self._sum(self._outward(d) * squares) + self.face(d) * self._sizes[d] ** 2) / 2
