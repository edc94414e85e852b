"""Find where the edge of a shape crosses the grid lines, in grid steps. `arms` turns the crossings into arms.

A Shapely geometry is intersected exactly. A predicate can only be asked about points, so it is sampled along each
line, and each change is located by bisection.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.problems import shapes
from bench.problems.domains import Axes
from bench.problems.geometry.conventions import Predicate
from bench.problems.media import ragged_indices

if TYPE_CHECKING:
    from shapely import Geometry

_LINES_PER_BATCH = 32
"""A predicate is sampled on at most this many grid lines in one call, which bounds the memory used."""
_BISECTIONS = 45
"""This many halvings narrow the gap between two samples to about 1e-14 steps, or less."""


class Crossings(NamedTuple):
    """Points on the grid lines that run along one direction.

    `along` is each point's position on its line, in steps, and `line` is that line's index in the other direction.
    """

    along: np.ndarray
    line: np.ndarray

    def where(self, chosen: np.ndarray) -> "Crossings":
        return Crossings(self.along[chosen], self.line[chosen])

    def points(self, direction: int) -> np.ndarray:
        """Return the points as rows (i, j), given the direction along which the lines run."""
        if direction == 0:
            return np.column_stack([self.along, self.line])
        return np.column_stack([self.line, self.along])


def of_geometry(geometry: "Geometry", axes: Axes, direction: int, snap: float) -> Crossings:
    """Intersect a geometry's polygons and lines with the grid lines that run along a direction.

    The geometry is in the domain's coordinates. A vertex within `snap` steps of a grid line is on it. An edge that
    lies along a side of the box is no wall, and is left out. Some crossings may lie beyond the ends of their lines.
    """
    across = 1 - direction
    low, step, intervals = np.array([(axis.low, axis.step, axis.intervals) for axis in axes]).T
    polygon_edges = (shapes.edges(geometry, shapes.POLYGONS)[0] - low) / step  # (edge, end, coordinate)
    line_edges = (shapes.edges(geometry, shapes.LINES)[0] - low) / step
    edges = np.concatenate([polygon_edges, line_edges])

    on_or_beyond_side = (edges <= snap).all(1) | (edges >= intervals - snap).all(1)
    edges = edges[~on_or_beyond_side.any(1)]
    crossed = _of_edges(edges[..., [direction, across]], int(intervals[across]), snap)

    # A body of no thickness that runs along a grid line does not cross it, but its tips still end arms on that line.
    vertices = line_edges.reshape(-1, 2)
    nearest_line = np.rint(vertices[:, across])
    on_line = np.abs(vertices[:, across] - nearest_line) <= snap
    on_line &= (nearest_line > 0) & (nearest_line < intervals[across])
    return Crossings(
        along=np.r_[crossed.along, vertices[on_line, direction]],
        line=np.r_[crossed.line, nearest_line[on_line].astype(int)],
    )


def _of_edges(edges: np.ndarray, last_line: int, snap: float) -> Crossings:
    """Intersect straight edges with the lines y = 0, 1, ..., `last_line`. `edges` is (edge, end, (x, y))."""
    is_parallel = np.abs(edges[:, 1, 1] - edges[:, 0, 1]) <= snap
    edges = edges[~is_parallel]

    # Each edge meets the lines from `first` to `last`, which may be none.
    y = edges[..., 1]
    first = np.ceil(np.clip(y.min(1) - snap, 0, last_line + 1)).astype(int)
    last = np.floor(np.clip(y.max(1) + snap, -1, last_line)).astype(int)
    edge, offset = ragged_indices(np.maximum(last - first + 1, 0))
    line = first[edge] + offset

    x0, y0 = edges[edge, 0].T
    x1, y1 = edges[edge, 1].T
    fraction = np.clip((line - y0) / (y1 - y0), 0, 1)
    return Crossings(x0 + (x1 - x0) * fraction, line)


def of_predicate(is_inside: Predicate, intervals: int, last_line: int, samples: int) -> Crossings:
    """Find where `is_inside(along, line)` changes on the lines 0 to `last_line`, which are `intervals` steps long.

    Each line gets at least `samples` points. A feature that falls between two of them is missed.
    """
    per_step = 2 * math.ceil(samples / (2 * intervals))  # even, so the nodes and the links' middles are sampled
    along = np.arange(intervals * per_step + 1) / per_step

    # Bracket each change between two samples, and note the predicate's value at the lower one.
    brackets = []
    for lines in np.array_split(np.arange(last_line + 1), last_line // _LINES_PER_BATCH + 1):
        inside = is_inside(along, lines[:, None])
        row, sample = np.nonzero(inside[:, 1:] != inside[:, :-1])
        brackets.append((along[sample], lines[row], inside[row, sample]))
    low, line, inside_at_low = map(np.concatenate, zip(*brackets, strict=True))

    width = 1 / per_step
    for _ in range(_BISECTIONS):
        width /= 2
        middle = low + width
        low = np.where(is_inside(middle, line) == inside_at_low, middle, low)
    return Crossings(low + width / 2, line)
