"""Turn regions, bodies and the parts where k = 0 into Shapely polygons, in grid steps.

`Grid` combines these outlines into the region that `apertures` measures, and `bench.problems.features` searches them
for parts that the grid is too coarse for. The user's shapes are in the domain's coordinates. Every result is in steps,
except that of `in_units`.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import shapely
import shapely.affinity
from shapely import Geometry

from bench.errors import InputError
from bench.problems.data import Datum, is_zero, takes_arrays
from bench.problems.domains import Axes
from bench.problems.geometry.conventions import Predicate, Shape
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.shapes import LINES, POLYGONS, contains, is_geometry, parts

QUANTUM = 2.0**-30
"""Vertices are rounded to multiples of this many steps, so that shapes which touch up to round-off touch exactly."""

_LINE_HALF_WIDTH = 2.0**-22
"""A body of no thickness becomes a polygon that reaches this many steps to each side, so that it can block a flux."""
_TILING_MARGIN = 4
"""The cells by which a tiled region goes on past a periodic seam. Nothing about a cell depends on any further off."""

_SAMPLES = 2048
"""A predicate is traced on at least this many intervals in each direction."""
_SCALAR_SAMPLES = 256
"""The same, for a predicate that takes only scalars, and so costs a Python call for each point."""
_SAMPLE_BATCHES = 32
"""The samples are evaluated in this many calls, which bounds the memory used."""
_SIDE_INSET = 1e-8
"""A predicate is evaluated this many steps inside the box's sides, since its own edge may lie along them."""
_BISECTIONS = 14
"""The halvings that move a traced vertex onto a predicate's edge. With many more, two vertices could meet."""
_CONTOUR_LEVELS = (0.5001, 2)
"""The range of values that is traced, on samples of 0 and 1.

It starts just above a half, so that two flagged samples which touch only at a corner stay apart.
"""
_PIXEL_INSET = 2e-6
"""An array of `Cells` is sampled this many steps to each side of the borders between its values."""
_TENSOR_MISMATCH = 1e-4
"""The area, in cells, by which the parts where a `Tensor`'s xx and yy are zero may differ."""


def polygons(geometry: Geometry) -> Geometry:
    """Return a geometry's polygons as one MultiPolygon, without the lines and points that an intersection can leave."""
    if geometry.is_empty:
        return shapely.MultiPolygon()
    return shapely.multipolygons(parts(geometry, POLYGONS))


def less(region: Geometry, bodies: Iterable[Geometry]) -> Geometry:
    """Return the polygons that are left of a region when the bodies are cut out."""
    removed = list(bodies)
    if removed:
        region = region - shapely.union_all(removed)
    return polygons(region)


def _rounded(points: np.ndarray) -> np.ndarray:
    return np.rint(points / QUANTUM) * QUANTUM


def in_steps(geometry: Geometry, axes: Axes, rounded: bool = True) -> Geometry:
    """Convert a geometry from the domain's coordinates to steps. If `rounded`, its vertices are put on `QUANTUM`."""
    low, step = np.array([(axis.low, axis.step) for axis in axes]).T

    def convert(points: np.ndarray) -> np.ndarray:
        steps = (points - low) / step
        return _rounded(steps) if rounded else steps

    converted = shapely.transform(geometry, convert)
    if converted.is_valid:
        return converted
    # Rounding has made edges cross, or has collapsed a sliver.
    return shapely.make_valid(converted, method="structure", keep_collapsed=False)


def in_units(geometry: Geometry, axes: Axes) -> Geometry:
    """Convert a geometry from steps to the domain's coordinates."""
    low = [axis.low for axis in axes]
    step = [axis.step for axis in axes]
    return shapely.transform(geometry, lambda points: points * step + low)


def whole_box(axes: Axes) -> Geometry:
    return shapely.box(0, 0, axes[0].intervals, axes[1].intervals)


def margins(axes: Axes) -> list[int]:
    """Return, for each direction, the cells by which a tiled region goes on past each end of the box."""
    return [_TILING_MARGIN if axis.periodic else 0 for axis in axes]


def tiled(region: Geometry, axes: Axes) -> Geometry:
    """Continue a region periodically, for a margin past each seam. Without a seam, return it as it is."""
    if not any(axis.periodic for axis in axes):
        return region
    for unit_vector, axis in zip(np.eye(2), axes, strict=True):
        if axis.periodic:
            copies_each_way = math.ceil(_TILING_MARGIN / axis.intervals)
            shifts = unit_vector * axis.intervals * np.arange(-copies_each_way, copies_each_way + 1)[:, None]
            region = shapely.union_all([shapely.affinity.translate(region, *shift) for shift in shifts])
    margin_i, margin_j = margins(axes)
    window = shapely.box(-margin_i, -margin_j, axes[0].intervals + margin_i, axes[1].intervals + margin_j)
    return polygons(region & window)


def of_region(inside: "Shape | None", axes: Axes) -> Geometry:
    """Return the part of the box that is in a geometry, or that meets a predicate. None stands for the whole box."""
    if inside is None:
        return whole_box(axes)
    if is_geometry(inside):
        return in_steps(inside, axes) & whole_box(axes)
    return _of_predicate(inside, axes)


def of_body(body: Geometry, axes: Axes) -> Geometry:
    """Return a body as polygons, with each of its lines made into a very thin one. It is not clipped to the box."""
    shape = in_steps(body, axes)
    thickened = shapely.buffer(parts(shape, LINES), _LINE_HALF_WIDTH, cap_style="square", join_style="mitre")
    if not len(thickened):
        return polygons(shape)
    return shapely.union_all([*parts(shape, POLYGONS), *thickened])


def _trace(
    xs: np.ndarray, ys: np.ndarray, flags: np.ndarray, move_vertices: Callable[[np.ndarray], np.ndarray]
) -> Geometry:
    """Outline the flagged samples by marching squares. `flags[i, j]` is the sample at (xs[i], ys[j]).

    Each vertex starts about halfway between a flagged sample and an unflagged one, or on a sample at the edge of the
    array. `move_vertices` takes them all as rows (x, y), and returns their final positions.
    """
    import contourpy

    generator = contourpy.contour_generator(xs, ys, flags.T, fill_type="ChunkCombinedOffsetOffset", corner_mask=False)
    # The type of this result depends on `fill_type`, which contourpy's annotations cannot express.
    [vertices], [ring_starts], [polygon_starts] = generator.filled(*_CONTOUR_LEVELS)  # type: ignore[misc]
    if vertices is None:
        return shapely.MultiPolygon()
    offsets = (np.asarray(ring_starts, np.int64), np.asarray(polygon_starts, np.int64))
    vertices = move_vertices(np.asarray(vertices))
    return shapely.multipolygons(shapely.from_ragged_array(shapely.GeometryType.POLYGON, vertices, offsets))


def _sample_count(inside: Predicate, axes: Axes) -> int:
    ranges = [(axis.low, axis.high) for axis in axes]
    return _SAMPLES if takes_arrays(inside, ranges) else _SCALAR_SAMPLES


def _of_predicate(inside: Predicate, axes: Axes) -> Geometry:
    """Trace a predicate on a lattice of samples, and move each vertex onto its edge by bisection."""
    samples = _sample_count(inside, axes)
    per_step = np.array([max(2, math.ceil(samples / axis.intervals)) for axis in axes])

    def is_inside(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        a, b = (
            axis.low + axis.step * np.clip(steps, _SIDE_INSET, axis.intervals - _SIDE_INSET)
            for axis, steps in zip(axes, (i, j), strict=True)
        )
        return contains(inside, a, b)

    def onto_edge(vertices: np.ndarray) -> np.ndarray:
        """Take vertices in the lattice's indices, and return them in steps."""
        # A coordinate is either whole or nearly a half. The half marks the two samples that bracket the edge.
        nearest = np.rint(vertices)
        is_between = np.abs(vertices - nearest) > 0.25
        low = np.where(is_between, np.floor(vertices), nearest) / per_step
        high = np.where(is_between, np.ceil(vertices), nearest) / per_step
        inside_at_low = is_inside(*low.T)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            like_low = (is_inside(*middle.T) == inside_at_low)[:, None]
            low = np.where(like_low, middle, low)
            high = np.where(like_low, high, middle)
        return _rounded((low + high) / 2)

    xs, ys = (np.arange(axis.intervals * count + 1.0) for axis, count in zip(axes, per_step, strict=True))
    batches = np.array_split(xs, _SAMPLE_BATCHES)
    flags = np.concatenate([is_inside(rows[:, None] / per_step[0], ys / per_step[1]) for rows in batches])
    return _trace(xs, ys, flags, onto_edge)


def trace_without_artefacts(inside: Predicate, axes: Axes) -> Geometry:
    """Trace a predicate, but leave out the islands and holes that are narrower than the spacing of the samples.

    Those are artefacts: a cusp or a thin slit falls apart into a row of them when it is sampled.
    """
    spacing = max(axis.intervals for axis in axes) / _sample_count(inside, axes)

    def is_artefact(ring: Geometry) -> bool:
        # A thin shape's area is about its width times half of its perimeter.
        return shapely.Polygon(ring).area < spacing * ring.length / 2

    kept = []
    for polygon in parts(_of_predicate(inside, axes), POLYGONS):
        if not is_artefact(polygon.exterior):
            holes = [ring for ring in polygon.interiors if not is_artefact(ring)]
            kept.append(shapely.Polygon(polygon.exterior, holes))
    return shapely.MultiPolygon(kept)


def conducting(k: Datum | Tensor, axes: Axes) -> Geometry:
    """Return the part of the box in which k is not 0. Only `Materials` and `Cells` can cut a part out in this way."""
    if isinstance(k, Tensor):
        along_first = conducting(k.xx, axes)
        along_second = conducting(k.yy, axes)
        if along_first.symmetric_difference(along_second).area > _TENSOR_MISMATCH:
            raise InputError("the Tensor's xx and yy are 0 in different places; make both 0, or both positive")
        return along_first
    if isinstance(k, Materials):
        return _conducting_materials(k, axes)
    if isinstance(k, Cells):
        return _conducting_cells(k, axes)
    return whole_box(axes)


def _conducting_materials(k: Materials, axes: Axes) -> Geometry:
    if is_zero(k.default):
        conductors = [in_steps(shape, axes) for shape, value in k.visible() if not is_zero(value)]
        return whole_box(axes) & shapely.union_all(conductors)
    insulators = [in_steps(shape, axes) for shape, value in k.visible() if is_zero(value)]
    return whole_box(axes) - shapely.union_all(insulators)


def _conducting_cells(k: Cells, axes: Axes) -> Geometry:
    # Each value is sampled just inside all four of its corners, so that the traced outline follows its borders.
    positions = []
    for direction, axis in enumerate(axes):
        borders = (k.borders(direction) - axis.low) / axis.step
        beside_inner_borders = borders[1:-1, None] + [-_PIXEL_INSET, _PIXEL_INSET]
        positions.append(np.r_[borders[0], beside_inner_borders.ravel(), borders[-1]])
    flags = (k.values > 0).repeat(2, 0).repeat(2, 1)
    traced = _trace(positions[0], positions[1], flags, _rounded)

    fits_box = k.extent in (None, k.box)
    return traced if fits_box else traced & whole_box(axes)
