"""Find where the outlines cross the lines of one grid.

Node (i, j) has the number i·(N + 1) + j, and a periodic seam has two copies of its nodes. A *link* joins two
neighbouring nodes on a grid line.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.domains import Pair
from bench.problems.graded.curves import Curves
from bench.problems.media import ragged_indices
from bench.problems.polygons import as_rows

_GRAZING = 1.05
"""An outline that comes back through the link by which it left only grazes that link, if the way round is at most this
many times the direct one. A longer way is a thin part, and needs a node on each of its faces.
"""


class Crossings(NamedTuple):
    """Points at which outlines cross links, or pass through nodes, in order along each outline.

    The ends of an outline are included, at the nodes nearest to them.
    """

    outline: np.ndarray
    arc: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    """The nodes at the ends of the link. They are the same for a crossing at a node."""
    share: np.ndarray
    """How far along the link the crossing lies, from 0 to 1."""

    def where(self, chosen: np.ndarray) -> "Crossings":
        return Crossings(*(array[chosen] for array in self))

    @property
    def at_node(self) -> np.ndarray:
        return self.lower == self.upper


def successors(outline: np.ndarray, curves: Curves) -> np.ndarray:
    """Given the sorted outlines of some entries, return the index of the next entry on each one's outline.

    That of the last entry is the first on a loop, and otherwise itself.
    """
    index = np.arange(len(outline))
    is_last = np.diff(outline, append=-1) != 0
    first = np.searchsorted(outline, outline)
    return np.where(is_last, np.where(curves.is_loop[outline], first, index), index + 1)


def nearest_line(lines: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    return np.searchsorted((lines[:-1] + lines[1:]) / 2, coordinates)


def snapped(lines: np.ndarray, coordinates: np.ndarray, tolerance: float) -> np.ndarray:
    """Put the coordinates that are within the tolerance of a line onto it."""
    nearest = lines[nearest_line(lines, coordinates)]
    return np.where(np.abs(coordinates - nearest) <= tolerance, nearest, coordinates)


def find_crossings(curves: Curves, lines: Pair, tolerance: float) -> Crossings:
    points = np.array([snapped(each, at, tolerance) for each, at in zip(lines, as_rows(curves.points).T, strict=True)])
    open_outlines = np.flatnonzero(~curves.is_loop)

    def ends(index: np.ndarray) -> Crossings:
        i, j = (nearest_line(each, at) for each, at in zip(lines, points[:, index], strict=True))
        node = i * len(lines[1]) + j
        return Crossings(open_outlines, curves.arc[index], node, node, np.zeros(len(node)))

    found = [
        ends(curves.first[open_outlines]),
        _of_lines(curves, points, lines, 0, tolerance),
        _of_lines(curves, points, lines, 1, tolerance),
        ends(curves.last[open_outlines]),
    ]
    crossings = Crossings(*map(np.concatenate, zip(*found, strict=True)))
    # The sort is stable, so an outline's ends stay outermost, whatever else has the same arc.
    return _without_grazing(crossings.where(np.argsort(crossings.arc, kind="stable")), curves)


def _of_lines(curves: Curves, points: np.ndarray, lines: Pair, direction: int, tolerance: float) -> Crossings:
    """Return the crossings of the lines on which one coordinate is constant.

    A point that is right on such a line counts as beyond it. So an outline cannot touch a line without crossing it, and
    one that runs along a line crosses only the lines of the other coordinate.
    """
    crossed, others = lines[direction], lines[1 - direction]
    normal, along = points[direction], points[1 - direction]
    lines_before = np.searchsorted(crossed, normal, "right")
    counts = np.where(np.diff(curves.outline) == 0, np.abs(np.diff(lines_before)), 0)
    edge, offset = ragged_indices(counts)
    line = np.minimum(lines_before[edge], lines_before[edge + 1]) + offset
    fraction = (crossed[line] - normal[edge]) / (normal[edge + 1] - normal[edge])
    arc = np.minimum(curves.arc[edge] + fraction * (curves.arc[edge + 1] - curves.arc[edge]), curves.arc[edge + 1])

    at = snapped(others, along[edge] + fraction * (along[edge + 1] - along[edge]), tolerance).clip(*others[[0, -1]])
    below = np.searchsorted(others, at, "right") - 1
    above = np.where(others[below] == at, below, below + 1)
    share = (at - others[below]) / np.where(above > below, others[above] - others[below], 1)
    line_stride, link_stride = (len(lines[1]), 1) if direction == 0 else (1, len(lines[1]))
    lower = line * line_stride + below * link_stride
    upper = line * line_stride + above * link_stride
    return Crossings(curves.outline[edge], arc, lower, upper, share)


def _without_grazing(crossings: Crossings, curves: Curves) -> Crossings:
    """Drop each pair of crossings at which an outline grazes a link. Its chord then stays on one side of that link."""
    while True:
        following = successors(crossings.outline, curves)
        is_pair = (crossings.lower == crossings.lower[following]) & (crossings.upper == crossings.upper[following])
        first = np.flatnonzero(is_pair & ~crossings.at_node & (following != np.arange(len(following))))
        start, end = crossings.arc[first], crossings.arc[following[first]]
        way_round = curves.distance(start, end, crossings.outline[first])
        first = first[way_round <= _GRAZING * np.abs(curves.at(end) - curves.at(start))]
        # Of three crossings in a row, only two may go.
        first = first[~np.isin(first, following[first])]
        if not len(first):
            return crossings
        is_kept = np.ones(len(following), bool)
        is_kept[first] = is_kept[following[first]] = False
        crossings = crossings.where(is_kept)
