"""Find what is narrower than a cell among the walls and the outlines of Materials. All of it is in grid steps.

The outlines divide the region into faces, on each of which no datum jumps. A face is resolved if a disc one cell
wide can be slid all over it. Its core is where the middle of that disc can go.
"""

from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from shapely import Geometry

from bench.problems.boundary import stretches
from bench.problems.data import Datum, sample
from bench.problems.domains import Axis
from bench.problems.features.layers import Layer, Layers
from bench.problems.geometry import outlines
from bench.problems.geometry.grid import Grid
from bench.problems.media import Materials
from bench.problems.problem import PointSources, Problem
from bench.problems.shapes import is_geometry, parts

_RADIUS = 0.49
"""Just under half a step, so that a part exactly one cell wide is resolved."""
_ROUGHNESS = 0.25
"""A bump on an outline that is lower than this is no feature."""
_SMOOTHING = 0.005
"""A finely drawn curve is thinned by so much before its core is found."""
_MITRE_LIMIT = 60
"""The tip of a wedge is no feature, down to an angle of 2 radians over this."""
_SLIVER = 4e-9
"""A face that is thinner is only the rounding between shapes that were meant to touch."""
_TOUCHING = 1e-6
_SAME_VALUE = 0.25
"""A function on the two sides of a crevice holds one value if it varies by less than this share of its range."""

_traced: WeakKeyDictionary[Problem, Geometry] = WeakKeyDictionary()


def _inside(grid: Grid) -> Geometry:
    """Return the region before bodies are cut out. A predicate is traced once for all of a problem's grids."""
    inside = grid.domain.inside
    if inside is None or is_geometry(inside):
        return outlines.of_region(inside, grid.axes)
    if grid.stated not in _traced:
        first, second = (Axis(axis.low, axis.high, 1, periodic=False) for axis in grid.axes)
        _traced[grid.stated] = outlines.without_crumbs(inside, (first, second))
    return shapely.transform(_traced[grid.stated], lambda points: points * [axis.intervals for axis in grid.axes])


def _phases(datum: Datum, grid: Grid) -> Iterator[tuple[Geometry, Datum]]:
    """Yield where Materials have each value but their default. Parts of one value that touch are one part."""
    if not isinstance(datum, Materials):
        return
    yield from _phases(datum.default, grid)
    by_value: dict[object, tuple[Datum, list[Geometry]]] = {}
    for shape, value in datum.visible():
        if value != datum.default or isinstance(value, Materials):
            key = id(value) if callable(value) else value
            by_value.setdefault(key, (value, []))[1].append(outlines.in_steps(shape, grid.axes))
    for value, shapes in by_value.values():
        phase = outlines.polygons(shapely.union_all(shapes) & outlines.whole_box(grid.axes))
        yield phase, value
        for inner, inner_value in _phases(value, grid):
            yield outlines.polygons(inner & phase), inner_value


def _narrow_places(face: Geometry) -> Iterator[Geometry]:
    """Yield the face itself if all of it is narrow. Otherwise yield each narrow piece, and a line at each neck."""
    core = face.simplify(_SMOOTHING).buffer(-_RADIUS, quad_segs=4)
    if core.is_empty:
        yield face
        return
    # Mitred corners give back the tip of a straight wedge, which is the same at every scale.
    reached = core.buffer(_RADIUS + _ROUGHNESS, join_style="mitre", mitre_limit=_MITRE_LIMIT)
    shapely.prepare(reached)
    if not reached.covers(face):
        yield from parts(face - reached, 2)

    # A short neck lies between two of the face's rings, or else it parts the core.
    rings = shapely.get_rings(face)
    shapely.prepare(rings)
    first, second = shapely.STRtree(rings).query(rings, "dwithin", 2 * _RADIUS)
    for neck in shapely.shortest_line(rings[first[first < second]], rings[second[first < second]]):
        if neck.length > _SLIVER:
            yield neck
    cores = parts(core, 2)
    if len(cores) > 1:
        first, second = shapely.STRtree(cores).query_nearest(cores, exclusive=True, all_matches=False)
        yield from shapely.shortest_line(cores[first], cores[second])


class _Drawing:
    """A problem's outlines on one grid, continued past its periodic seams."""

    def __init__(self, grid: Grid) -> None:
        self._grid, axes = grid, grid.axes
        self._layers = Layers(grid)
        self.box = box = outlines.whole_box(axes)
        inside = _inside(grid)
        bodies = {name: outlines.of_body(body, axes) for name, body in (grid.domain.bodies or {}).items()}
        self.solids = {f'the body "{name}"': body & box for name, body in bodies.items()}
        self.solids["a hole in the region"] = box - inside
        self.edges: list[tuple[str, Geometry]] = []
        """The outline of each phase, with the name of its datum."""
        voids = []
        for name, datum in grid.problem.data.items():
            for phase, value in _phases(datum, grid):
                self.edges.append((name, outlines.tiled(phase, axes).boundary))
                if name in grid.problem.conductivities and value == 0:
                    voids.append(phase)
            if name in grid.problem.conductivities and isinstance(datum, Materials) and datum.default == 0:
                voids.append(box - outlines.conducting(datum, axes))
        self.solids["a hole that k = 0 makes"] = shapely.union_all(voids)
        self.region = outlines.tiled(outlines.less(inside, [*bodies.values(), *voids]), axes)

        self.walls = {name: outlines.tiled(outlines.polygons(body & box), axes) for name, body in bodies.items()}
        if grid.domain.inside is not None:
            self.walls["wall"] = outlines.tiled(outlines.polygons(box - inside), axes)
        shapely.prepare([self.region, *self.walls.values()])

    def place(self, shape: Geometry) -> str:
        point = np.array(shape.representative_point().coords[0])
        return "({:.4g}, {:.4g})".format(*self._grid.place(*self._grid.wrap(point)))

    def faces(self) -> np.ndarray:
        if not self.edges:
            faces = parts(self.region, 2)
        else:
            lines = [self.region.boundary, *(edge for _, edge in self.edges)]
            faces = parts(shapely.polygonize([shapely.union_all(lines, grid_size=outlines.QUANTUM)]), 2)
            faces = faces[shapely.contains(self.region, shapely.point_on_surface(faces))]
        return faces[2 * shapely.area(faces) > _SLIVER * shapely.length(faces)]

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the name of the wall or side on which each point lies, or "" for none."""
        grid, names = self._grid, np.full(len(points), "", object)
        for place, name in enumerate(grid.domain.sides):
            direction, end = divmod(place, 2)
            if not grid.axes[direction].periodic:
                names[np.abs(points[:, direction] - end * grid.axes[direction].intervals) < _TOUCHING] = name
        for name, solid in self.walls.items():
            names[(names == "") & shapely.dwithin(solid, shapely.points(points), _TOUCHING)] = name
        return names

    def held_values(self, points: np.ndarray) -> np.ndarray:
        """Return the Dirichlet value at each point, or NaN where there is none."""
        grid, names = self._grid, self.owners(points)
        values, at = np.full(len(points), np.nan), np.array(grid.place(*grid.wrap(points).T))
        for name in set(names) & grid.problem.sides.keys():
            along = at[1 - grid.domain.sides.index(name) // 2] if name in grid.domain.sides else at[0]
            for condition, low, high in stretches(grid.problem.sides[name]):
                if condition.dirichlet_value is not None:
                    own = (names == name) & (along >= low) & (along <= high)
                    values[own] = sample("", condition.dirichlet_value, at[0, own], at[1, own], strict=False)
        return values

    def is_crevice(self, face: Geometry, around: np.ndarray) -> bool:
        """Say whether all the points round a narrow piece hold one value. Then nothing flows across it."""
        values = self.held_values(around)
        if np.isnan(values).any() or np.ptp(values) == 0:
            return not np.isnan(values).any()
        conditions = [self._grid.problem.sides[name] for name in set(self.owners(around))]
        if any(condition != conditions[0] for condition in conditions):
            return False
        everywhere = self.held_values(shapely.get_coordinates(face.boundary.simplify(_SMOOTHING * _TOUCHING)))
        return bool(np.ptp(values) <= _SAME_VALUE * (np.nanmax(everywhere) - np.nanmin(everywhere)))

    def is_exact_layer(self, face: Geometry) -> bool:
        bounds = np.reshape(face.bounds, (2, 2)).T
        if not face.area > (1 - _TOUCHING) * np.ptp(bounds, axis=1).prod():
            return False
        return any(
            bounds[1 - across, 0] < _TOUCHING
            and bounds[1 - across, 1] > self._grid.axes[1 - across].intervals - _TOUCHING
            and self._layers.is_exact(Layer(across, *bounds[across]))
            for across in (0, 1)
        )

    def describe(self, narrow: Geometry, around: np.ndarray, is_whole: bool) -> str:
        place, names = self.place(narrow), set(self.owners(around)) - {""}
        walls, corners = sorted(names & self.walls.keys()), shapely.multipoints(around)
        data = [name for name, edge in self.edges if shapely.dwithin(edge, corners, _TOUCHING)]
        if data and walls:
            return f'a layer on the wall "{walls[0]}" at {place} is thinner than a cell'
        if data:
            whose = " or ".join(dict.fromkeys(data))
            return f"a part of {whose}, or a gap next to one, at {place} is narrower than a cell"
        if len(names) == 2 and not is_whole:
            return 'the gap between "{}" and "{}" at {} is narrower than a cell'.format(*sorted(names), place)
        return f"a part of the region at {place} is narrower than a cell"


def _points_of_note(grid: Grid) -> Iterator[tuple[str, Geometry, Iterable[str]]]:
    """Yield the points that a wall must not come near, with the walls in question.

    A point source is kept to its own side of a wall with a flux, but not of a Dirichlet wall.
    """
    problem = grid.problem
    for a, b, _ in problem.source.points if isinstance(problem.source, PointSources) else ():
        yield "a point source", outlines.in_steps(shapely.Point(a, b), grid.axes), grid.dirichlet_walls
    for place, name in enumerate(grid.domain.sides):
        direction, end = divmod(place, 2)
        for _, change, _ in stretches(problem.sides.get(name))[1:]:
            on_side = grid.domain.ranges[direction][end]
            point = shapely.Point(change, on_side) if direction else shapely.Point(on_side, change)
            yield f"the change of condition on {name}", outlines.in_steps(point, grid.axes), grid.domain.walls


def narrow_shapes(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each body, part or gap that is narrower than a cell."""
    drawing = _Drawing(grid)
    for what, solid in drawing.solids.items():
        if solid.is_empty:
            continue
        pieces = parts(outlines.tiled(outlines.polygons(solid), grid.axes), 2)
        sizes = np.diff(shapely.bounds(pieces).reshape(-1, 2, 2), axis=1).max((1, 2))
        small = (sizes < 2 * _RADIUS) & (sizes > _TOUCHING) & shapely.intersects(drawing.box, pieces)
        for piece in pieces[small & shapely.dwithin(drawing.region, pieces, _TOUCHING)][:1]:
            yield f"{what} at {drawing.place(piece)} is smaller than a cell, and so unseen or unresolved"

    for what, point, walls in _points_of_note(grid):
        for name in walls:
            if _TOUCHING < drawing.walls[name].distance(point) < 2 * _RADIUS:
                gap = f'the gap between "{name}" and {what} at {drawing.place(point)}'
                yield f"{gap} is narrower than a cell, and so unresolved"

    for face in drawing.faces():
        for narrow in _narrow_places(face):
            is_whole, is_neck = narrow is face, narrow.area == 0
            if not narrow.intersects(drawing.box) or (is_whole and drawing.is_exact_layer(face)):
                continue
            nearby = face.boundary & narrow.buffer(_RADIUS if is_neck else _TOUCHING, quad_segs=2)
            around = shapely.get_coordinates(nearby.segmentize(0.5))
            if is_whole or is_neck or not len(around) or not drawing.is_crevice(face, around):
                yield f"{drawing.describe(narrow, around, is_whole)}, and so unresolved"
                break
