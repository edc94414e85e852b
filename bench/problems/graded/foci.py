"""Decide where a problem needs fine cells. Each such place is a focus on one coordinate, or on both.

There is a focus at each vertex, tight curve, narrow gap, boundary layer, peak of a function, and point source. The
constants are tuned on `benchmarks.refining`. They change how many nodes an accuracy takes, but not the limit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.data import is_zero
from bench.problems.graded import media
from bench.problems.graded.arcs import Arc, arcs_of, fillets
from bench.problems.graded.conditions import ConditionPeaks
from bench.problems.graded.outlines import Outline
from bench.problems.graded.scales import Scales
from bench.problems.graded.scanning import Peaks
from bench.problems.graded.vertices import Vertex
from bench.problems.graded.zones import Zones
from bench.problems.polygons import CORNER_ANGLE, as_complex
from bench.problems.problem import PointSources, Problem

_POWER_TIMES_EXPONENT = 1.5
"""Toward a vertex of exponent λ, the nodes lie at t^(1.5/λ). Its share of the error then falls as h³."""
_LARGEST_POWER = 6.0
_POWER_AT_FLUX_DATA = 1.7
"""For a vertex at which u goes as r·ln r."""
_POWER_AT_POINTS = 3.0
"""For a step in Dirichlet values, a pinch, and the points that a user names."""
_POWER_AT_SOURCES = 1.5
SINGULAR_BELOW = 0.94
"""A vertex with a smaller exponent is singular. Above this, a polygon may only be standing in for a smooth curve."""

_EVEN_RADII = 1.5
"""If a curve's radii differ by less than this factor, the whole curve is one focus."""
_NARROW_GAP = 0.25
"""A gap is narrow if it is below this share of the radius of a curve beside it."""
_SHORTEST_GAP = 3
"""It must also be this many times as long as it is wide. Otherwise the curve only passes the end of an outline."""
_SHARP = 1 / 16
"""A peak or a boundary layer gets a focus if it is narrower than this share of the box."""
_LAYER_SAMPLES = 9
"""The points along an outline at which the width of a boundary layer is worked out."""


class Focus(NamedTuple):
    """A range of one coordinate that needs fine cells.

    At the distance d from the range, the step is in proportion to d^(1 - 1/power)·(width + d)^(1/power). So with a
    power of 1, it is even across the range, and then grows with the distance. With a greater power, the nodes within
    `width` of it lie at t^power, for evenly spaced t.
    """

    direction: int
    low: float
    high: float
    width: float
    power: float = 1.0
    peak_of: str = ""
    """The datum, if this is one of its peaks. A grid whose step there exceeds the width may miss the peak."""


def _at_point(point: np.ndarray, width: float, power: float = 1.0) -> Iterator[Focus]:
    for direction in (0, 1):
        yield Focus(direction, point[direction], point[direction], width, power)


def marked_points(problem: Problem) -> list[tuple[np.ndarray, float]]:
    """Return the point sources and the points that the user has named, each with the power of its grading."""
    assert problem.grading is not None
    points = [(np.array(point), _POWER_AT_POINTS) for point in problem.grading.toward]
    if isinstance(problem.source, PointSources):
        points += [(np.array(point[:2], float), _POWER_AT_SOURCES) for point in problem.source.points]
    return points


def find_foci(
    zones: Zones, outlines: list[Outline], vertices: list[Vertex], condition_peaks: list[ConditionPeaks], scales: Scales
) -> list[Focus]:
    lines = np.array([shapely.linestrings(outline.points) for outline in outlines])
    shapely.prepare(lines)
    tree = shapely.STRtree(lines)
    foci = list(_at_vertices(zones.problem, vertices, tree, scales))
    for index, outline in enumerate(outlines):
        arcs = arcs_of(outline)
        foci += _on_curve(arcs)
        for fillet in fillets(outline):
            foci += _on_curve(arcs_of(fillet))
        if arcs:
            foci += _in_gaps(outline, lines[index], tree, max(arc.radius for arc in arcs), scales)
        foci += _in_boundary_layer(outline, zones, scales)
        foci += _near_axis(outline, zones.problem, scales)
    for outline, peaks in condition_peaks:
        foci += _at_peaks_of_condition(outline, peaks)
    for trace in zones.traces:
        for direction, peaks in trace.peaks:
            length = float(np.ptp(zones.problem.domain.ranges[direction]))
            foci += _at_peaks(direction, peaks, length, trace.name)
    return foci


def _power(vertex: Vertex, is_tip: bool) -> float:
    """Return the power of the grading toward a vertex. `is_tip` says that it is one corner of the end of a slit."""
    exponent = min(vertex.exponent, vertex.cooled_exponent)
    power = _POWER_AT_FLUX_DATA if vertex.has_flux_data and vertex.exponent < _POWER_TIMES_EXPONENT else 1.0
    if exponent < SINGULAR_BELOW:
        power = max(power, _POWER_TIMES_EXPONENT / max(exponent, _POWER_TIMES_EXPONENT / _LARGEST_POWER))
    if vertex.has_step or vertex.is_pinch or (is_tip and power > 1):
        power = max(power, _POWER_AT_POINTS)
    return power


def _is_mirror_image(vertex: Vertex, power: float) -> bool:
    """Say whether a vertex is only where an outline runs straight into a side that acts as a mirror."""
    if power > 1 or any(np.abs(ray.direction).min() > CORNER_ANGLE / 2 for ray in vertex.rays):
        return False
    conditions = [ray.outline.condition for ray in vertex.rays if ray.outline.side is not None]
    return len(conditions) > 1 and all(each is None or each.is_insulated or each.is_periodic for each in conditions)


def _at_vertices(problem: Problem, vertices: list[Vertex], tree: shapely.STRtree, scales: Scales) -> Iterator[Focus]:
    """Yield the foci of the vertices and of the marked points. Each one's width is the distance to whatever is next."""
    from scipy.spatial import KDTree

    marked = marked_points(problem)
    points = np.array([vertex.point for vertex in vertices] + [point for point, _ in marked]).reshape(-1, 2)
    if not len(points):
        return
    # The end of a slit may have up to four vertices, so the fifth nearest is another feature.
    distances = KDTree(points).query(points, k=6)[0][:, 1:]
    is_tip = distances[:, 0] <= scales.touching
    widths = np.where(distances > scales.touching, distances, np.inf).min(axis=1, initial=scales.size)
    geometries = shapely.points(points)
    point, line = tree.query(geometries, "dwithin", widths)
    to_lines = shapely.distance(tree.geometries[line], geometries[point])
    np.minimum.at(widths, point, np.where(to_lines > scales.touching, to_lines, np.inf))

    for vertex, width, tip in zip(vertices, widths, is_tip, strict=False):
        power = _power(vertex, tip)
        if not _is_mirror_image(vertex, power):
            yield from _at_point(vertex.point, width, power)
        if vertex.cooling_length < _SHARP * width:
            yield from _at_point(vertex.point, vertex.cooling_length, _POWER_AT_FLUX_DATA)
    for (at, power), width in zip(marked, widths[len(vertices) :], strict=True):
        yield from _at_point(at, width, power)


def _on_curve(arcs: list[Arc]) -> Iterator[Focus]:
    radii = [arc.radius for arc in arcs]
    if arcs and max(radii) < _EVEN_RADII * min(radii):
        lower = np.min([arc.lower for arc in arcs], axis=0)
        upper = np.max([arc.upper for arc in arcs], axis=0)
        arcs = [Arc(lower, upper, min(radii))]
    for arc in arcs:
        for direction in (0, 1):
            yield Focus(direction, arc.lower[direction], arc.upper[direction], arc.radius)


def _in_gaps(
    outline: Outline, line: shapely.Geometry, tree: shapely.STRtree, radius: float, scales: Scales
) -> Iterator[Focus]:
    """Yield the foci of the places at which a curve comes close to another outline, and then draws away again."""
    for other in tree.geometries[tree.query(line, "dwithin", _NARROW_GAP * min(radius, outline.length))]:
        if other is line:
            continue
        ends = shapely.get_coordinates(shapely.shortest_line(line, other))
        across = ends[1] - ends[0]
        gap = float(np.hypot(*across))
        if gap <= scales.touching:
            continue
        # The gap's length is how far one can go along the curve before its width has doubled.
        steps = gap * 2.0 ** np.arange(int(np.log2(outline.length / gap)) - 1)
        arcs = shapely.line_locate_point(line, shapely.points(ends[0])) + np.multiply.outer([-1, 1], steps)
        beside = outline.at(arcs.ravel() % outline.length if outline.is_loop else arcs.ravel())
        has_doubled = ~shapely.dwithin(other, shapely.points(beside), 2 * gap).reshape(arcs.shape)
        length = steps[has_doubled.any(axis=0).argmax()] if has_doubled.any() else 0
        if length > _SHORTEST_GAP * gap:
            widths = np.abs(across) + length * np.abs(across[::-1]) / gap
            for direction in (0, 1):
                yield Focus(direction, ends[:, direction].min(), ends[:, direction].max(), widths[direction])


def _level(outline: Outline) -> tuple[int, float] | None:
    """Return the coordinate that is constant along an outline, and its value, if there is one."""
    for direction in (0, 1):
        if not np.ptp(outline.points[:, direction]):
            return direction, outline.points[0, direction]
    return None


def _in_boundary_layer(outline: Outline, zones: Zones, scales: Scales) -> Iterator[Focus]:
    """Yield a focus on an outline along an axis, if a wind or the reaction term confines u to a thin layer on it."""
    problem = zones.problem
    level = _level(outline)
    if level is None or outline.is_periodic or (problem.wind is None and is_zero(problem.c)):
        return
    direction, at = level
    length = float(np.ptp(problem.domain.ranges[direction]))
    points = outline.at((np.arange(_LAYER_SAMPLES) + 0.5) / _LAYER_SAMPLES * outline.length)
    for zone, is_left in ((outline.left, True), (outline.right, False)):
        if not zones.in_region[zone]:
            continue
        along = np.diff(as_complex(outline.points[[0, -1]]))[0] / outline.length
        inward = 1j * along * (1 if is_left else -1) * scales.touching
        within = points + [inward.real, inward.imag]
        numbers = np.full(len(points), zone)
        k = media.conductivity(zones, numbers, within)[direction]
        # Each of these is k divided by the square of a layer's width.
        rate = np.abs(zones.evaluate("c", numbers, within, strict=False))
        with np.errstate(all="ignore"):
            if problem.wind is not None:
                speeds = np.abs(media.wind(zones, numbers, within, strict=False))
                rate = rate + speeds[:, direction] ** 2 / k + speeds[:, 1 - direction] / outline.length
            width = np.fmin.reduce(np.sqrt(k / rate), initial=np.inf)
        if scales.finest < width < _SHARP * length:
            yield Focus(direction, at, at, width)


def _near_axis(outline: Outline, problem: Problem, scales: Scales) -> Iterator[Focus]:
    """Yield a focus on a surface of revolution, round which u goes as ln r."""
    radius = outline.points[:, 0].min()
    if problem.domain.coordinates[0] == "r" and radius > scales.touching:
        yield Focus(0, radius, radius, radius)


def _at_peaks_of_condition(outline: Outline, peaks: Peaks) -> Iterator[Focus]:
    points = outline.at(peaks.position)
    for direction in (0, 1):
        if np.ptp(outline.points[:, direction]):
            along = Peaks(points[:, direction], peaks.width)
            yield from _at_peaks(direction, along, outline.length, f"the data on {outline.name}")


def _at_peaks(direction: int, peaks: Peaks, length: float, name: str) -> Iterator[Focus]:
    """Yield a focus for each run of samples at which a function's width is small, and within a factor of two."""
    is_sharp = peaks.width < _SHARP * length
    size_class = np.where(is_sharp, np.floor(np.log2(np.minimum(peaks.width / length, 1))), 0)
    for run in np.split(np.arange(len(size_class)), np.flatnonzero(np.diff(size_class)) + 1):
        if is_sharp[run].any():
            at = peaks.position[run]
            yield Focus(direction, at.min(), at.max(), peaks.width[run].min(), peak_of=name)
