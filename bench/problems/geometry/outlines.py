"""Regions as polygons, in grid steps, so that units do not matter."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import shapely
import shapely.affinity

from bench.errors import InputError
from bench.problems.data import takes_arrays
from bench.problems.domains import Axes
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.shapes import contains, is_geometry, parts

Predicate = Callable[[np.ndarray, np.ndarray], np.ndarray]
QUANTUM = 2.0**-30
"""Vertices are rounded to this, so that shapes which touch up to round-off touch exactly."""
HAIR = 2.0**-22
"""Half the thickness of a line that blocks the flux."""
MARGIN = 4
"""The cells by which a tiled region goes on past a periodic seam. Nothing about a cell depends on any further off."""


def polygons(geometry: Any) -> Any:
    return shapely.multipolygons(parts(geometry, 2)) if not geometry.is_empty else shapely.MultiPolygon()


def in_steps(geometry: Any, axes: Axes, rounded: bool = True) -> Any:
    low, step = np.array([(axis.low, axis.step) for axis in axes]).T
    moved = shapely.transform(
        geometry, lambda p: np.rint((p - low) / step / QUANTUM) * QUANTUM if rounded else (p - low) / step
    )
    return moved if moved.is_valid else shapely.make_valid(moved, method="structure", keep_collapsed=False)


def in_units(geometry: Any, axes: Axes) -> Any:
    return shapely.transform(geometry, lambda p: p * [axis.step for axis in axes] + [axis.low for axis in axes])


def whole_box(axes: Axes) -> Any:
    return shapely.box(0, 0, axes[0].intervals, axes[1].intervals)


def tiled(region: shapely.Geometry, axes: Axes) -> shapely.Geometry:
    """Return a region of the box, continued for a margin past each periodic seam."""
    if not any(axis.periodic for axis in axes):
        return region
    for step, axis in zip(np.eye(2), axes, strict=True):
        if axis.periodic:
            turns = -(-MARGIN // axis.intervals)
            shifts = step * axis.intervals * np.arange(-turns, turns + 1)[:, None]
            region = shapely.union_all([shapely.affinity.translate(region, *shift) for shift in shifts])
    left, bottom = (-MARGIN * axis.periodic for axis in axes)
    return polygons(region & shapely.box(left, bottom, axes[0].intervals - left, axes[1].intervals - bottom))


def _trace(xs: np.ndarray, ys: np.ndarray, flags: np.ndarray, move: Any = None) -> Any:
    """Return the outline of the flagged samples, halfway to the others. Flags that touch at a corner stay apart."""
    import contourpy

    generator = contourpy.contour_generator(xs, ys, flags.T, fill_type="ChunkCombinedOffsetOffset", corner_mask=False)
    [points], [rings], [outers] = generator.filled(0.5001, 2)  # type: ignore[misc]
    if points is None:
        return shapely.MultiPolygon()
    points = points if move is None else move(points)
    offsets = (rings.astype(np.int64), outers.astype(np.int64))  # type: ignore[union-attr]
    return shapely.multipolygons(shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets))  # type: ignore[arg-type]


def _samples_a_side(inside: Predicate, axes: Axes) -> int:
    return 2048 if takes_arrays(inside, [(axis.low, axis.high) for axis in axes]) else 256


def _of_predicate(inside: Any, axes: Axes) -> Any:
    """Sample a predicate, and bisect between the samples on either side of its edge."""
    budget = _samples_a_side(inside, axes)
    per_step = np.array([max(2, -(-budget // axis.intervals)) for axis in axes])
    sizes = np.array([axis.intervals for axis in axes])

    def member(points: Any) -> np.ndarray:
        return contains(
            inside, *(a.low + a.step * np.clip(t, 1e-8, a.intervals - 1e-8) for a, t in zip(axes, points, strict=True))
        )

    def bisected(points: np.ndarray) -> np.ndarray:
        nearest = np.rint(points)
        between = np.abs(points - nearest) > 0.25
        low, high = (np.where(between, rounding(points), nearest) / per_step for rounding in (np.floor, np.ceil))
        state = member(low.T)
        for _ in range(14):  # no further, so that no two vertices meet
            middle = (low + high) / 2
            same = (member(middle.T) == state)[:, None]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.rint((low + high) / 2 / QUANTUM) * QUANTUM

    xs, ys = (np.arange(count + 1.0) for count in sizes * per_step)
    flags = np.concatenate([member((rows[:, None] / per_step[0], ys / per_step[1])) for rows in np.array_split(xs, 32)])
    return _trace(xs, ys, flags, bisected)


def without_crumbs(inside: Predicate, axes: Axes) -> shapely.Geometry:
    """Trace a predicate, less the islands and holes into which a cusp or a thin slit falls apart on the samples."""
    spacing = max(axis.intervals for axis in axes) / _samples_a_side(inside, axes)

    def is_crumb(ring: shapely.Geometry) -> bool:
        return shapely.Polygon(ring).area < spacing * ring.length / 2

    kept = []
    for polygon in parts(_of_predicate(inside, axes), 2):
        if not is_crumb(polygon.exterior):
            kept.append(shapely.Polygon(polygon.exterior, [ring for ring in polygon.interiors if not is_crumb(ring)]))
    return shapely.MultiPolygon(kept)


def of_region(inside: Any, axes: Axes) -> Any:
    """Return the part of the box that is inside a geometry or meets a predicate."""
    if inside is None:
        return whole_box(axes)
    return in_steps(inside, axes) & whole_box(axes) if is_geometry(inside) else _of_predicate(inside, axes)


def of_body(body: Any, axes: Axes) -> Any:
    """Return a body as polygons, its lines given a hair's thickness."""
    shape = in_steps(body, axes)
    lines = shapely.buffer(parts(shape, 1), HAIR, cap_style="square", join_style="mitre")
    return shapely.union_all([*parts(shape, 2), *lines]) if len(lines) else polygons(shape)


def conducting(k: Any, axes: Axes) -> Any:
    """Return the part of the box in which k is not 0."""
    box = whole_box(axes)
    if isinstance(k, Tensor):
        first, second = conducting(k.xx, axes), conducting(k.yy, axes)
        if first.symmetric_difference(second).area > 1e-4:
            raise InputError("the Tensor's xx and yy are 0 in different places; make both 0, or both positive")
        return first
    if isinstance(k, Materials):
        base = not callable(k.default) and k.default == 0
        others = (shape for shape, value in k.visible() if (not callable(value) and value == 0) != base)
        chosen = shapely.union_all([in_steps(shape, axes) for shape in others])
        return box & chosen if base else box - chosen
    if not isinstance(k, Cells):
        return box
    borders = [(k.borders(d) - axis.low) / axis.step for d, axis in enumerate(axes)]
    # Two samples just within each cell's borders make the outline follow them.
    xs, ys = (np.r_[ends[0], (ends[1:-1, None] + [-2e-6, 2e-6]).ravel(), ends[-1]] for ends in borders)
    traced = _trace(xs, ys, (k.values > 0).repeat(2, 0).repeat(2, 1), lambda p: np.rint(p / QUANTUM) * QUANTUM)
    return traced if k.extent in (None, k.box) else traced & box


def less(region: Any, bodies: Iterable[Any]) -> Any:
    shapes = list(bodies)
    return polygons(region - shapely.union_all(shapes) if shapes else region)
