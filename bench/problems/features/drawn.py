"""Find what is narrower than a cell among the walls and the outlines of `Materials`.

All geometry here is in grid steps, so that a cell is a unit square. The outlines divide the region into *faces*:
polygons within which no datum jumps. A face is resolved if a disc one cell wide can be slid all over it, that is, if a
morphological opening by that disc leaves it whole. The *core* of a face is where the centre of the disc can go.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from shapely import Geometry

from bench.problems.boundary import stretches
from bench.problems.data import Datum, sample
from bench.problems.domains import Axis, in_coordinate_order
from bench.problems.features.layers import Layer, LayerCheck
from bench.problems.features.splits import changes_of_condition
from bench.problems.geometry import outlines
from bench.problems.geometry.grid import Grid
from bench.problems.media import Materials
from bench.problems.problem import PointSources, Problem
from bench.problems.shapes import POLYGONS, is_geometry, parts

_RADIUS = 0.49
"""The disc's radius is just under half a step, so that a part exactly one cell wide is resolved."""
_DIAMETER = 2 * _RADIUS
_ROUGHNESS = 0.25
"""A bump on an outline that is lower than this is no feature."""
_SMOOTHING = 0.005
"""A finely drawn curve is simplified to within this distance before its core is found."""
_MITRE_LIMIT = 60
"""The tip of a wedge is no feature, down to an angle of 2 / 60 radians, or about 2°."""
_SLIVER = 4e-9
"""A face or a neck that is thinner than this is only the rounding between shapes that were meant to touch."""
_TOUCHING = 1e-6
"""Things that are closer than this touch."""
_COLLINEAR = _SMOOTHING * _TOUCHING
"""Simplifying an outline to within this distance removes only the vertices that lie on its straight edges."""
_OUTLINE_SPACING = 0.5
"""The outline round a narrow place is examined at points that are no further apart than this."""
_SAME_VALUE = 0.25
"""A Dirichlet function counts as one value round a crevice if it varies there by at most this share of its range."""

_traced_predicates: WeakKeyDictionary[Problem, Geometry] = WeakKeyDictionary()
"""The outline of each problem's predicate, with the box scaled to the unit square, so that it suits every grid."""


def narrow_shapes(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each body, part or gap that is narrower than a cell."""
    drawing = _Drawing(grid)
    yield from _small_holes(grid, drawing)
    yield from _points_close_to_walls(grid, drawing)
    yield from _narrow_faces(drawing)


def _small_holes(grid: Grid, drawing: "_Drawing") -> Iterator[str]:
    """Yield a sentence for each body or kind of hole that has a piece which is less than a cell long both ways."""
    for what, hole in drawing.holes.items():
        if hole.is_empty:
            continue
        pieces = parts(outlines.tiled(outlines.polygons(hole), grid.axes), POLYGONS)
        left, bottom, right, top = shapely.bounds(pieces).T
        sizes = np.maximum(right - left, top - bottom)
        is_small = (sizes < _DIAMETER) & (sizes > _TOUCHING)
        matters = shapely.intersects(drawing.box, pieces) & shapely.dwithin(drawing.region, pieces, _TOUCHING)
        small = pieces[is_small & matters]
        if len(small):
            yield f"{what} at {drawing.location(small[0])} is smaller than a cell, and so unseen or unresolved"


def _points_close_to_walls(grid: Grid, drawing: "_Drawing") -> Iterator[str]:
    """Yield a sentence for each point source, or change of condition, that is within a cell of a wall but not on it."""

    def gaps(what: str, a: float, b: float, walls: Iterable[str]) -> Iterator[str]:
        point = outlines.in_steps(shapely.Point(a, b), grid.axes)
        for name in walls:
            if _TOUCHING < drawing.beyond_wall[name].distance(point) < _DIAMETER:
                gap = f'the gap between "{name}" and {what} at {drawing.location(point)}'
                yield f"{gap} is narrower than a cell, and so unresolved"

    if isinstance(grid.problem.source, PointSources):
        # The scheme keeps a point source on its own side of a flux wall, so only Dirichlet walls matter.
        for a, b, _ in grid.problem.source.points:
            yield from gaps("a point source", a, b, grid.dirichlet_walls)
    for change in changes_of_condition(grid):
        level = grid.domain.ranges[change.direction][change.end]
        a, b = in_coordinate_order(1 - change.direction, change.at, level)
        yield from gaps(f"the change of condition on {change.side}", a, b, grid.domain.walls)


def _narrow_faces(drawing: "_Drawing") -> Iterator[str]:
    """Yield a sentence for each face that has a narrow place, unless the scheme is known to get that place right."""
    for face in drawing.faces():
        for narrow in _narrow_places(face):
            is_whole_face = narrow is face
            is_neck = narrow.area == 0
            if not narrow.intersects(drawing.box):
                continue  # It lies in the margin beyond a periodic seam.
            if is_whole_face and drawing.is_exact_layer(face):
                continue
            nearby_outline = face.boundary & narrow.buffer(_RADIUS if is_neck else _TOUCHING, quad_segs=2)
            around = shapely.get_coordinates(nearby_outline.segmentize(_OUTLINE_SPACING))
            may_be_crevice = not is_whole_face and not is_neck and len(around) > 0
            if may_be_crevice and drawing.is_crevice(face, around):
                continue
            yield f"{drawing.describe(narrow, around, is_whole_face)}, and so unresolved"
            break


def _narrow_places(face: Geometry) -> Iterator[Geometry]:
    """Yield the face itself if all of it is narrow. Otherwise yield each narrow piece, and a line at each neck."""
    core = face.simplify(_SMOOTHING).buffer(-_RADIUS, quad_segs=4)
    if core.is_empty:
        yield face
        return
    # Mitred corners give back the tip of a straight wedge, which is the same at every scale.
    opened = core.buffer(_RADIUS + _ROUGHNESS, join_style="mitre", mitre_limit=_MITRE_LIMIT)
    shapely.prepare(opened)
    if not opened.covers(face):
        yield from parts(face - opened, POLYGONS)

    # The disc covers a short neck from its two ends, so the opening misses it. Such a neck either lies between two of
    # the face's rings, or else it divides the core.
    rings = shapely.get_rings(face)
    shapely.prepare(rings)
    first, second = shapely.STRtree(rings).query(rings, "dwithin", _DIAMETER)
    once = first < second
    for neck in shapely.shortest_line(rings[first[once]], rings[second[once]]):
        if neck.length > _SLIVER:
            yield neck
    cores = parts(core, POLYGONS)
    if len(cores) > 1:
        first, second = shapely.STRtree(cores).query_nearest(cores, exclusive=True, all_matches=False)
        yield from shapely.shortest_line(cores[first], cores[second])


def _inside(grid: Grid) -> Geometry:
    """Return the region before bodies are cut out. A predicate is traced once for all of a problem's grids."""
    inside = grid.domain.inside
    if inside is None or is_geometry(inside):
        return outlines.of_region(inside, grid.axes)
    if grid.stated not in _traced_predicates:
        first, second = (Axis(axis.low, axis.high, intervals=1, periodic=False) for axis in grid.axes)
        _traced_predicates[grid.stated] = outlines.trace_without_artefacts(inside, (first, second))
    intervals = [axis.intervals for axis in grid.axes]
    return shapely.transform(_traced_predicates[grid.stated], lambda points: points * intervals)


class _Phase(NamedTuple):
    """All of the box in which a datum has one value."""

    area: Geometry
    value: Datum


def _phases(datum: Datum, grid: Grid) -> Iterator[_Phase]:
    """Yield a phase for each value of `Materials` but the default, and for those of `Materials` nested in them.

    Parts of one value are merged, so that there is no outline where they touch.
    """
    if not isinstance(datum, Materials):
        return
    yield from _phases(datum.default, grid)

    by_value: dict[object, list[_Phase]] = {}
    for geometry, value in datum.visible():
        if value != datum.default or isinstance(value, Materials):
            key = id(value) if callable(value) else value  # A user's callable need not be hashable.
            by_value.setdefault(key, []).append(_Phase(outlines.in_steps(geometry, grid.axes), value))
    for pieces in by_value.values():
        value = pieces[0].value
        merged = shapely.union_all([piece.area for piece in pieces])
        area = outlines.polygons(merged & outlines.whole_box(grid.axes))
        yield _Phase(area, value)
        for nested in _phases(value, grid):
            yield _Phase(outlines.polygons(nested.area & area), nested.value)


class _Drawing:
    """A problem's outlines on one grid. Wherever a method takes `points`, they are rows (i, j), in steps."""

    box: Geometry
    holes: dict[str, Geometry]
    """All that is cut out of the box, by the words that a message uses for it."""
    region: Geometry
    """What the holes leave. This and the geometries below go on for a margin past each periodic seam."""
    beyond_wall: dict[str, Geometry]
    """What lies on the far side of each wall, by the wall's name: a body, or for "wall" the outside of the region."""
    interfaces: list[tuple[str, Geometry]]
    """The name of a datum, and the outline of one of its phases."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._layer_check = LayerCheck(grid)
        axes = grid.axes
        box = outlines.whole_box(axes)
        inside = _inside(grid)
        bodies = {name: outlines.of_body(body, axes) for name, body in (grid.domain.bodies or {}).items()}

        self.interfaces = []
        insulators = []  # These are the places where k = 0.
        for name, datum in grid.problem.data.items():
            is_conductivity = name in grid.problem.conductivities
            for phase in _phases(datum, grid):
                self.interfaces.append((name, outlines.tiled(phase.area, axes).boundary))
                if is_conductivity and phase.value == 0:
                    insulators.append(phase.area)
            if is_conductivity and isinstance(datum, Materials) and datum.default == 0:
                insulators.append(box - outlines.conducting(datum, axes))

        self.box = box
        self.holes = {f'the body "{name}"': body & box for name, body in bodies.items()}
        self.holes["a hole in the region"] = box - inside
        self.holes["a hole that k = 0 makes"] = shapely.union_all(insulators)
        self.region = outlines.tiled(outlines.less(inside, [*bodies.values(), *insulators]), axes)
        self.beyond_wall = {name: outlines.tiled(outlines.polygons(body & box), axes) for name, body in bodies.items()}
        if grid.domain.inside is not None:
            self.beyond_wall["wall"] = outlines.tiled(outlines.polygons(box - inside), axes)
        shapely.prepare([self.region, *self.beyond_wall.values()])

    def location(self, shape: Geometry) -> str:
        """Return a point of a shape as text, in the domain's own coordinates."""
        point = np.array(shape.representative_point().coords[0])
        return "({:.4g}, {:.4g})".format(*self._grid.coordinates_at(*self._grid.wrap(point)))

    def faces(self) -> np.ndarray:
        """Return the polygons into which the interfaces divide the region, without the slivers."""
        if self.interfaces:
            lines = [self.region.boundary, *(outline for _, outline in self.interfaces)]
            network = shapely.union_all(lines, grid_size=outlines.QUANTUM)
            faces = parts(shapely.polygonize([network]), POLYGONS)
            faces = faces[shapely.contains(self.region, shapely.point_on_surface(faces))]
        else:
            faces = parts(self.region, POLYGONS)
        # A thin polygon's mean thickness is twice its area over its perimeter.
        return faces[2 * shapely.area(faces) > _SLIVER * shapely.length(faces)]

    def _boundary_names(self, points: np.ndarray) -> np.ndarray:
        """Return the name of the side or wall on which each point lies, or "" for none. A side comes before a wall."""
        names = np.full(len(points), "", object)
        for index, name in enumerate(self._grid.domain.sides):
            direction, end = divmod(index, 2)
            axis = self._grid.axes[direction]
            if not axis.periodic:
                level = 0 if end == 0 else axis.intervals
                names[np.abs(points[:, direction] - level) < _TOUCHING] = name
        for name, beyond in self.beyond_wall.items():
            names[(names == "") & shapely.dwithin(beyond, shapely.points(points), _TOUCHING)] = name
        return names

    def _dirichlet_values(self, points: np.ndarray) -> np.ndarray:
        """Return the Dirichlet value at each point, or NaN where there is none."""
        grid = self._grid
        names = self._boundary_names(points)
        a, b = np.array(grid.coordinates_at(*grid.wrap(points).T))
        values = np.full(len(points), np.nan)
        for name in set(names) & grid.problem.sides.keys():
            # The first two sides run along b, and the others along a. A wall has one endless stretch, so either does.
            along = b if name in grid.domain.sides[:2] else a
            for condition, low, high in stretches(grid.problem.sides[name]):
                if condition.dirichlet_value is not None:
                    chosen = (names == name) & (along >= low) & (along <= high)
                    values[chosen] = sample("", condition.dirichlet_value, a[chosen], b[chosen], strict=False)
        return values

    def is_crevice(self, face: Geometry, around: np.ndarray) -> bool:
        """Say whether all the points `around` a narrow piece have one Dirichlet value, so that nothing flows in it."""
        values = self._dirichlet_values(around)
        if np.isnan(values).any():
            return False
        if np.ptp(values) == 0:
            return True
        # Values that differ a little will do, if they come from one condition that varies more round the whole face.
        conditions = [self._grid.problem.sides[name] for name in set(self._boundary_names(around))]
        if any(condition != conditions[0] for condition in conditions):
            return False
        round_the_face = self._dirichlet_values(shapely.get_coordinates(face.boundary.simplify(_COLLINEAR)))
        return bool(np.ptp(values) <= _SAME_VALUE * (np.nanmax(round_the_face) - np.nanmin(round_the_face)))

    def is_exact_layer(self, face: Geometry) -> bool:
        """Say whether a face is a rectangle that runs from side to side, and a layer that the scheme gets right."""
        left, bottom, right, top = face.bounds
        bounding_area = (right - left) * (top - bottom)
        if face.area <= (1 - _TOUCHING) * bounding_area:
            return False
        ranges = (left, right), (bottom, top)
        for across in (0, 1):
            start, end = ranges[1 - across]
            spans_the_box = start < _TOUCHING and end > self._grid.axes[1 - across].intervals - _TOUCHING
            if spans_the_box and self._layer_check.is_exact(Layer(across, *ranges[across])):
                return True
        return False

    def describe(self, narrow: Geometry, around: np.ndarray, is_whole_face: bool) -> str:
        """Word a narrow place, by the walls, sides and interfaces on which the points `around` it lie."""
        at = self.location(narrow)
        boundaries = sorted(set(self._boundary_names(around)) - {""})
        walls = [name for name in boundaries if name in self.beyond_wall]
        points = shapely.multipoints(around)
        data = [name for name, outline in self.interfaces if shapely.dwithin(outline, points, _TOUCHING)]
        if data and walls:
            return f'a layer on the wall "{walls[0]}" at {at} is thinner than a cell'
        if data:
            whose = " or ".join(dict.fromkeys(data))
            return f"a part of {whose}, or a gap next to one, at {at} is narrower than a cell"
        if len(boundaries) == 2 and not is_whole_face:
            return f'the gap between "{boundaries[0]}" and "{boundaries[1]}" at {at} is narrower than a cell'
        return f"a part of the region at {at} is narrower than a cell"
