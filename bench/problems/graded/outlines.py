"""Find the outlines of a problem's zones: the smooth curves that a graded grid must follow.

`zones` gives edges, of which some lie between equal zones, and so mean nothing. The rest are joined end to end, and
then cut again at each *vertex*: a corner, a junction, the tip of a line, or a change of condition.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.boundary import Condition
from bench.problems.graded.scales import Scales
from bench.problems.graded.zones import OUTSIDE, Zones
from bench.problems.polygons import CORNER_ANGLE, as_complex, turning_angles


@dataclass(frozen=True, eq=False)
class Outline:
    """A curve from one vertex to another, or a smooth loop. The zone on its left is always in the region.

    Attributes:
        points: The polygon's points in order, as rows. A loop repeats its first point at the end.
        left, right: The zones to either side. Across a periodic side, `right` is the zone beyond the seam.
        name: The side, wall or body of which it is a part. It is None for an interface, and at the edge of k = 0.
        condition: The condition that holds on it, if any.
        side: The index in `Domain.sides` of the side on which it lies, if any.
        is_loop: Whether it is closed, and has no vertex.
    """

    points: np.ndarray
    left: int
    right: int
    name: str | None = None
    condition: Condition | None = None
    side: int | None = None
    is_loop: bool = False

    @cached_property
    def arc(self) -> np.ndarray:
        """The length of the curve up to each point."""
        return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(self.points, axis=0).T))])

    @property
    def length(self) -> float:
        return float(self.arc[-1])

    @property
    def is_dirichlet(self) -> bool:
        return self.condition is not None and self.condition.is_dirichlet

    @property
    def is_periodic(self) -> bool:
        return self.condition is not None and self.condition.is_periodic

    def at(self, arc: np.ndarray) -> np.ndarray:
        """Return the points at these lengths along the curve, as rows."""
        return np.column_stack([np.interp(arc, self.arc, coordinates) for coordinates in self.points.T])

    def cut(self, arcs: np.ndarray, scales: Scales) -> list["Outline"]:
        """Return the curve in parts, with new vertices at these lengths along it."""
        arcs = np.sort(arcs)
        arcs = arcs[np.diff(arcs, prepend=-np.inf) > scales.tolerance]
        if self.is_loop and len(arcs):
            opened = np.concatenate([self._between(arcs[0], self.length), self._between(0, arcs[0])[1:]])
            return replace(self, points=_tidied(opened, scales), is_loop=False).cut(arcs[1:] - arcs[0], scales)
        arcs = arcs[(arcs > scales.tolerance) & (arcs < self.length - scales.tolerance)]
        if not len(arcs):
            return [self]
        ends = zip([0, *arcs], [*arcs, self.length], strict=True)
        return [replace(self, points=_tidied(self._between(start, end), scales)) for start, end in ends]

    def _between(self, start: float, end: float) -> np.ndarray:
        first, last = self.at(np.array([start, end]))
        return np.vstack([first, self.points[(self.arc > start) & (self.arc < end)], last])


def _tidied(points: np.ndarray, scales: Scales) -> np.ndarray:
    """Round a polygon's points, and drop those on a straight line. A very short edge would have no true direction."""
    points = scales.rounded(points)
    if len(points) == 2:
        return points
    line = shapely.simplify(shapely.linestrings(points), scales.tolerance, preserve_topology=False)
    return shapely.get_coordinates(line)


class _Meaning(NamedTuple):
    """What lies to either side of an edge, and on it."""

    left: int
    right: int
    dirichlet_line: str | None
    is_jump: bool
    """Whether a function was found to jump along it."""

    def reversed(self) -> "_Meaning":
        return self._replace(left=self.right, right=self.left)


class _Interpreter:
    """Tells the meaning of edges, and of paths along them, from their first segments."""

    def __init__(self, zones: Zones, scales: Scales) -> None:
        self._zones = zones
        self._scales = scales
        segments, self._left_zones = zones.ring_segments()
        self._ring_segments = as_complex(segments)

    def __call__(self, paths: list[np.ndarray]) -> list[_Meaning]:
        zones = self._zones
        first_segments = np.array([path[:2] for path in paths])
        ends = as_complex(first_segments)
        is_wanted = np.isin(self._ring_segments[:, 0], ends)
        left_of = dict(
            zip(map(tuple, self._ring_segments[is_wanted].tolist()), self._left_zones[is_wanted].tolist(), strict=True)
        )
        left = np.array([left_of.get((start, end), OUTSIDE) for start, end in ends.tolist()])
        right = np.array([left_of.get((end, start), OUTSIDE) for start, end in ends.tolist()])

        # A line that ends within a face is on no ring.
        middles = first_segments.mean(axis=1)
        (a_low, a_high), (b_low, b_high) = zones.problem.domain.ranges
        in_box = ((middles > (a_low, b_low)) & (middles < (a_high, b_high))).all(axis=1)
        within_face = (left == OUTSIDE) & (right == OUTSIDE) & in_box
        if within_face.any():
            left[within_face] = right[within_face] = zones.at(middles[within_face])

        line_names = np.full(len(paths), None, object)
        for name, line in zones.dirichlet_lines.items():
            line_names[self._lie_on(line, middles)] = name
        is_jump = np.zeros(len(paths), bool)
        for trace in zones.traces:
            is_in_use = np.array([trace.is_used_by(zones[number].pieces) for number in left])
            is_jump |= is_in_use & (left == right) & self._lie_on(trace.lines, middles)
        return list(map(_Meaning, left.tolist(), right.tolist(), line_names, is_jump.tolist()))

    def _lie_on(self, lines: shapely.Geometry, points: np.ndarray) -> np.ndarray:
        shapely.prepare(lines)
        return shapely.dwithin(lines, shapely.points(points), self._scales.tolerance)


def _matters(meaning: _Meaning, zones: Zones) -> bool:
    if not (zones.in_region[meaning.left] or zones.in_region[meaning.right]):
        return False
    return meaning.left != meaning.right or meaning.dirichlet_line is not None or meaning.is_jump


def find_outlines(zones: Zones, scales: Scales) -> list[Outline]:
    """Return the outlines. One on a side of the box has that side's whole condition, even if it is a `Split`."""
    interpret = _Interpreter(zones, scales)
    edges = [shapely.get_coordinates(edge) for edge in zones.edges]
    meanings = interpret(edges)
    kept = [index for index, meaning in enumerate(meanings) if _matters(meaning, zones)]

    # Where just two edges of one meaning meet, the curve goes on. Any other end of an edge is a vertex.
    leaving: dict[complex, list[_Meaning]] = {}
    for index in kept:
        start, end = as_complex(edges[index][[0, -1]]).tolist()
        leaving.setdefault(start, []).append(meanings[index])
        leaving.setdefault(end, []).append(meanings[index].reversed())
    vertices = {point for point, found in leaving.items() if found[1:] != [found[0].reversed()]}

    paths = []
    is_loop = []
    for line in shapely.get_parts(shapely.line_merge(shapely.multilinestrings(zones.edges[kept]))):
        points = shapely.get_coordinates(line)
        is_vertex = np.array([point in vertices for point in as_complex(points).tolist()])
        parts = _cut_at(points, is_vertex)
        paths += parts
        is_loop += [not is_vertex.any()] * len(parts)

    outlines = []
    for path, meaning, loops in zip(paths, interpret(paths), is_loop, strict=True):
        if not zones.in_region[meaning.left]:
            path, meaning = path[::-1], meaning.reversed()
        for points, is_smooth_loop in _cut_at_corners(_tidied(path, scales), loops):
            points = _tidied(points, scales)  # The point at which a loop started may lie on a straight edge.
            if np.ptp(points, axis=0).any():  # Rounding may have left nothing of it.
                outlines.append(
                    _named(Outline(points, meaning.left, meaning.right, is_loop=is_smooth_loop), meaning, zones)
                )
    return outlines


def _cut_at(points: np.ndarray, is_vertex: np.ndarray) -> list[np.ndarray]:
    """Cut a path at the flagged points. If its ends are not flagged, it is closed, and its start means nothing."""
    at = np.flatnonzero(is_vertex)
    if not len(at):
        return [points]
    if not is_vertex[0]:
        points = np.concatenate([points[at[0] :], points[1 : at[0] + 1]])
        at = np.append(at - at[0], len(points) - 1)
    return [points[start : end + 1] for start, end in zip(at, at[1:], strict=False)]


def _cut_at_corners(points: np.ndarray, is_loop: bool) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the smooth parts of a path, and whether each is a loop."""
    is_corner = np.ones(len(points), bool)
    is_corner[1:-1] = np.abs(turning_angles(as_complex(points))) > CORNER_ANGLE
    if is_loop:
        is_corner[[0, -1]] = np.abs(turning_angles(as_complex(points[[-2, 0, 1]]))) > CORNER_ANGLE
    for part in _cut_at(points, is_corner):
        yield part, not is_corner.any()


def _named(outline: Outline, meaning: _Meaning, zones: Zones) -> Outline:
    """Fill in the side or wall that an outline belongs to, and its condition."""
    name = zones[outline.right].wall
    side = None
    if outline.right == OUTSIDE:
        # The box is on its left, so it runs down the west side, up the east, and so on.
        along_a, along_b = outline.points[-1] - outline.points[0]
        side = int(along_b > 0) if abs(along_b) > abs(along_a) else 2 + int(along_a < 0)
        name = zones.problem.domain.sides[side]
    name = meaning.dirichlet_line or name
    return replace(outline, name=name, condition=zones.problem.sides.get(name or ""), side=side)
