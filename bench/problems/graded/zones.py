"""Divide a problem's box into zones, within each of which nothing jumps.

All the edges of the walls and of the data are laid over one another, and divide the box into polygons, the *faces*.
Faces that hold the same piece of every datum, or that the same wall cuts out, form one zone.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from bench.errors import InputError
from bench.problems.data import Datum, is_zero, sample
from bench.problems.graded.pieces import known_edges, piece_key, pieces_at, rings
from bench.problems.graded.scales import Scales
from bench.problems.graded.tracing import Trace, trace_problem
from bench.problems.problem import Problem
from bench.problems.shapes import LINES, contains, is_geometry, parts, union_of_polygons

OUTSIDE = -1
"""The zone beyond the box. An array with an entry for each zone may have one more at its end, for this."""

_CLIP_MARGIN = 0.01
"""Edges are cut off this share of the box's size beyond it, so that a huge shape costs no digits."""
_CIRCLE_TOLERANCE = 1e-4
"""A face's largest circle is found to no less than this share of its perimeter, which bounds the work on a sliver."""


class Zone(NamedTuple):
    """A part of the box. It is either in the region, and has `pieces`, or is cut out of it."""

    pieces: dict[str, Datum] | None
    """The piece of each of the problem's `data`, by name."""
    wall: str | None = None
    """The wall or body that cuts it out. It is None in the region, and where k = 0."""


class Zones:
    """The zones of a problem, numbered from 0.

    Attributes:
        edges: The lines between the faces, as an array. They meet only at their ends.
        dirichlet_lines: The bodies of no thickness on which u is given, by name. They divide no zones.
        traces: The jumps that were found in the problem's functions. They divide no zones either.
        stated_points: The vertices of the user's shapes, before any rounding.
        in_region: Flags the zones that are in the region. It has an entry for `OUTSIDE`.
    """

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self.problem = problem
        self._scales = scales
        (left, right), (bottom, top) = problem.domain.ranges
        self._box = shapely.box(left, bottom, right, top)
        self._cut_out, self.dirichlet_lines = _bodies(problem, scales)
        self.traces: list[Trace] = trace_problem(problem)

        margin = _CLIP_MARGIN * scales.size
        lines = np.array(list(self._all_lines()), object)
        self.stated_points = shapely.get_coordinates(lines)
        clipped = shapely.clip_by_rect(lines, left - margin, bottom - margin, right + margin, top + margin)
        noded = shapely.union_all(shapely.multilinestrings(shapely.get_parts(clipped)), grid_size=scales.quantum)
        self.edges = shapely.get_parts(noded)

        faces = shapely.get_parts(shapely.polygonize(self.edges))
        inner_points = self._inner_points(faces)
        in_box = shapely.contains_xy(self._box, *inner_points.T)
        self._faces = shapely.orient_polygons(faces[in_box])
        shapely.prepare(self._faces)
        self._zones, self._zone_of_face = self._classify(inner_points[in_box])
        self.in_region = np.array([zone.pieces is not None for zone in self._zones] + [False])
        if not self.in_region.any():
            raise InputError(
                "nothing is left of the domain; check that the region, the bodies and k = 0 leave some of the box"
            )

    def __getitem__(self, number: int) -> Zone:
        return Zone(None) if number == OUTSIDE else self._zones[number]

    def _all_lines(self) -> Iterator[Geometry]:
        yield self._box.exterior
        if is_geometry(self.problem.domain.inside):
            yield from rings(self.problem.domain.inside)
        for shape in self._cut_out.values():
            yield from rings(shape)
        yield from self.dirichlet_lines.values()
        for datum in self.problem.data.values():
            yield from known_edges(datum)
        yield from (trace.lines for trace in self.traces)

    def _inner_points(self, faces: np.ndarray) -> np.ndarray:
        """Return a row for each face, with a point that lies within it."""
        inside = self.problem.domain.inside
        if inside is None or is_geometry(inside):
            return shapely.get_coordinates(shapely.point_on_surface(faces))
        # A traced edge is not exact, so the predicate must be asked far from it: at the centre of the largest circle.
        widths = shapely.area(faces) / shapely.length(faces)
        tolerances = np.maximum(widths / 2, _CIRCLE_TOLERANCE * shapely.length(faces))
        return shapely.get_coordinates(shapely.maximum_inscribed_circle(faces, tolerances))[::2]

    def _classify(self, points: np.ndarray) -> tuple[list[Zone], np.ndarray]:
        """Return the distinct zones at some points, and the number of each point's zone."""
        walls = np.full(len(points), None, object)
        inside = self.problem.domain.inside
        if inside is not None:
            walls[~contains(inside, *points.T)] = "wall"
        for name, shape in self._cut_out.items():  # Where bodies overlap, the last one counts.
            if shape.area > self._scales.quantum**2:  # A smaller one is lost in rounding, and must not claim a face.
                walls[shapely.intersects_xy(shape, *points.T)] = name
        pieces = {name: pieces_at(datum, points) for name, datum in self.problem.data.items()}

        zones: list[Zone] = []
        numbers: dict[object, int] = {}
        zone_of_point = np.empty(len(points), np.int32)
        for index, wall in enumerate(walls):
            zone = self._zone(wall, {name: at_points[index] for name, at_points in pieces.items()})
            key = wall if zone.pieces is None else tuple(map(piece_key, zone.pieces.values()))
            if key not in numbers:
                numbers[key] = len(zones)
                zones.append(zone)
            zone_of_point[index] = numbers[key]
        return zones, zone_of_point

    def _zone(self, wall: str | None, pieces: dict[str, Datum]) -> Zone:
        if wall is not None:
            return Zone(None, wall)
        zeros = [is_zero(pieces[name]) for name in self.problem.conductivities]
        if any(zeros) and not all(zeros):
            raise InputError("the Tensor's xx and yy are 0 in different places; make both 0, or both positive")
        return Zone(None if any(zeros) else pieces)

    def ring_segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the faces' segments, indexed as [segment, end, coordinate], and the zone on their left."""
        face_rings, face_of_ring = shapely.get_rings(self._faces, return_index=True)
        points, ring_of_point = shapely.get_coordinates(face_rings, return_index=True)
        on_one_ring = ring_of_point[:-1] == ring_of_point[1:]
        segments = np.stack([points[:-1], points[1:]], axis=1)[on_one_ring]
        return segments, self._zone_of_face[face_of_ring[ring_of_point[1:][on_one_ring]]]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the zone of each row of `points`. On an edge it is either one, and in the region if one of them is."""
        # The faces end on the rounded box, which may lie just within the true one.
        lower, upper = self._scales.rounded(np.transpose(self.problem.domain.ranges))
        tree = shapely.STRtree(shapely.points(np.clip(points, lower, upper)))
        face, point = tree.query(self._faces, "intersects")
        zones = self._zone_of_face[face]
        found = np.full(len(points), OUTSIDE, np.int32)
        found[point] = zones
        in_region = self.in_region[zones]
        found[point[in_region]] = zones[in_region]
        return found

    @cached_property
    def region(self) -> Geometry:
        """The zones that are in the region, as one geometry that is prepared for fast queries."""
        region = shapely.coverage_union_all(self._faces[self.in_region[self._zone_of_face]])
        shapely.prepare(region)
        return region

    def evaluate(self, name: str, zones: np.ndarray, points: np.ndarray, strict: bool = True) -> np.ndarray:
        """Evaluate one of the problem's `data` at some points, each by the piece in its given zone of the region.

        So a point that is a little beyond its zone, as on the chord of a curve, still gets that zone's value.
        """
        constants = np.zeros(len(self._zones))
        zones_by_function: dict[int, tuple[Datum, list[int]]] = {}
        for number, zone in enumerate(self._zones):
            if zone.pieces is None:
                continue
            piece = zone.pieces[name]
            if callable(piece):
                zones_by_function.setdefault(id(piece), (piece, []))[1].append(number)
            else:
                constants[number] = piece

        values = constants[zones]
        for function, numbers in zones_by_function.values():
            own = np.isin(zones, numbers)
            values[own] = sample(name.removeprefix("the "), function, points[own, 0], points[own, 1], strict=strict)
        return values


def _bodies(problem: Problem, scales: Scales) -> tuple[dict[str, Geometry], dict[str, Geometry]]:
    """Return what each body cuts out of the box, and the lines of the Dirichlet bodies. Both are by name."""
    cut_out = {}
    dirichlet_lines = {}
    for name, body in (problem.domain.bodies or {}).items():
        cut_out[name] = union_of_polygons([body]) if len(parts(body, LINES)) else body
        lines = parts(body, LINES)
        if not len(lines):
            continue
        if problem.sides[name].is_dirichlet:
            dirichlet_lines[name] = shapely.multilinestrings(lines)
        else:
            # Square ends reach a little past the line's own, so that a line which ends on a wall leaves no gap.
            slits = shapely.buffer(lines, scales.slit / 2, cap_style="square", join_style="mitre")
            cut_out[name] = shapely.union_all([body, *slits])
    return cut_out, dirichlet_lines
