"""Join the strokes of all the borders at their corners and junctions, and cut the picture into shapes along them.

Two colours share the very same points along their border, so the shapes leave no gap, and do not overlap.
"""

import numpy as np
import shapely
from shapely import Geometry

from bench.problems.drawings import strokes
from bench.problems.drawings.blends import Blends
from bench.problems.drawings.borders import Border, find_borders
from bench.problems.drawings.strokes import Sketch, Stroke
from bench.problems.files.contents import Extent
from bench.problems.polygons import as_complex, as_rows, cross, dot

_SAME_LEVEL = 0.15
"""Strokes along an axis are on one line if their levels are within this many pixels of one another."""
_ON_PIXEL_BORDER = 0.03
_ON_PIXEL_BORDER_IF_LOSSY = 0.12
"""That line is a border between pixels if it is within this of one."""
_LEAST_SINE = 0.08
_FURTHEST_CORNER = 1.5
"""Two strokes meet where their lines cross, if that is within this many pixels, over the sine of half their angle."""
_LARGEST_CUT = 1.0
"""The way round a corner passes within this many pixels of each point that was left out there."""
_PULL_TO_PIXELS = 0.02
"""The weight that keeps a junction near its place among the pixels, where its strokes leave that open."""
_FURTHEST_JUNCTION = 6
"""A junction lies within this many pixels of that place, and of the strokes that count for it."""
_WIDEST_MISS = 1.3
"""The line of such a stroke also passes within this many pixels of that place."""
_SMALLEST_FACE = 0.5
"""A polygon of fewer square pixels than this is a sliver."""
_VOTES_ACROSS = 64
"""The colour of a polygon is the commonest among about this many pixels across it, and as many up it."""


def tile(blends: Blends, colour_count: int, extent: Extent) -> list[Geometry]:
    """Return the shape of each colour, in the coordinates of `extent`."""
    size = complex(*blends.main.shape)
    borders = find_borders(blends)
    sketches = [_sketch(border, blends) for border in borders]
    _align_levels([stroke for sketch in sketches for stroke in sketch.strokes], blends.is_lossy)
    junctions = _place_junctions(borders, sketches, size)
    paths = [_path(border, sketch, junctions) for border, sketch in zip(borders, sketches, strict=True)]

    frame = shapely.box(0, 0, size.real, size.imag)
    lines = [shapely.linestrings(as_rows(path).clip(0, blends.main.shape)) for path in paths]
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all([frame.exterior, *lines])]))
    colours = np.array([_commonest_colour(face, blends.main) for face in faces])
    _merge_slivers(faces, colours)
    (left, right), (bottom, top) = extent

    def to_extent(points: np.ndarray) -> np.ndarray:
        shares = points / blends.main.shape
        return (1 - shares) * (left, bottom) + shares * (right, top)

    shapes = [shapely.union_all(faces[colours == number]) for number in range(colour_count)]
    return [
        shapely.make_valid(shapely.transform(shape, to_extent), method="structure", keep_collapsed=False)
        for shape in shapes
    ]


def _sketch(border: Border, blends: Blends) -> Sketch:
    if border.is_blended:
        return strokes.sketch(border, strokes.COMPRESSED if blends.is_lossy else strokes.BLENDED)
    if not strokes.is_rectilinear(border.corners):
        return strokes.sketch(border, strokes.STAIRCASE)

    # The cracks themselves are the edge. A stroke stops short of its corners, as a fitted one does.
    steps = np.diff(border.corners)
    turns = np.flatnonzero(steps[1:] != steps[:-1]) + 1
    corners = border.corners[[0, *turns, -1]]
    parts = []
    for start, end in zip(corners, corners[1:], strict=False):
        inset = (end - start) / abs(end - start) / 4
        parts.append(Stroke(np.array([start + inset, end - inset]), (0, start.real) if inset.imag else (1, start.imag)))
    return Sketch(parts, [corners[[index]] for index in range(1, len(parts) + border.is_loop)])


def _align_levels(all_strokes: list[Stroke], is_lossy: bool) -> None:
    """Put the strokes along an axis that are nearly in line exactly so. One edge may be several, between junctions."""
    for direction in (0, 1):
        levelled = [
            (stroke.level[1], stroke) for stroke in all_strokes if stroke.level and stroke.level[0] == direction
        ]
        levelled.sort(key=lambda entry: entry[0])
        while levelled:
            group = [entry for entry in levelled if entry[0] <= levelled[0][0] + _SAME_LEVEL]
            del levelled[: len(group)]
            lengths = [abs(stroke.points[-1] - stroke.points[0]) for _, stroke in group]
            level = float(np.average([at for at, _ in group], weights=lengths))
            if abs(level - round(level)) < (_ON_PIXEL_BORDER_IF_LOSSY if is_lossy else _ON_PIXEL_BORDER):
                level = round(level)
            for _, stroke in group:
                stroke.set_level(direction, level)


def _meeting_point(ends: list[tuple[Stroke, int]], near: complex, fixed: dict[int, float], pull: float) -> complex:
    """Return the point that best lies on the lines of some strokes' ends. It is exactly on those along an axis."""
    fixed = dict(stroke.level for stroke, _ in ends if stroke.level) | fixed
    points, directions = np.array([stroke.end(index) for stroke, index in ends]).reshape(-1, 2).T
    normals = np.concatenate([1j * directions, pull * np.array([1, 1j])])
    wanted = dot(normals, np.concatenate([points, [near, near]]))
    found = np.array([fixed.get(direction, 0.0) for direction in (0, 1)], float)
    free = [direction for direction in (0, 1) if direction not in fixed]
    found[free] = np.linalg.lstsq(as_rows(normals)[:, free], wanted - as_rows(normals) @ found)[0]
    return complex(*found)


def _leads_to(stroke: Stroke, index: int, junction: complex) -> bool:
    """Say whether a stroke's end runs straight on to a junction. If not, a part too short to fit lies between them."""
    end, direction = stroke.end(index)
    return abs(end - junction) < _FURTHEST_JUNCTION and bool(abs(cross(direction, junction - end)) < _WIDEST_MISS)


def _last_corner(border: Border, stroke: Stroke, index: int) -> list[complex]:
    """Return the point at which a border leaves its first (0) or last (-1) stroke, if it turns before the junction."""
    junction = border.corners[index]
    if _leads_to(stroke, index, junction):
        return []
    end, direction = stroke.end(index)
    nearest = np.abs(border.points - end).argmin()
    rest = border.points[: nearest + 1] if index == 0 else border.points[nearest:]
    tip = rest[np.abs(cross(junction - end, rest - end)).argmax()]
    return [end + direction * dot(direction, tip - end)]


def _place_junctions(borders: list[Border], sketches: list[Sketch], size: complex) -> dict[complex, complex]:
    """Return the true place of each junction, and of each end on the picture's edge, by its place among the pixels."""
    ends: dict[complex, list[tuple[Stroke, int]]] = {}
    for border, sketch in zip(borders, sketches, strict=True):
        for index in () if border.is_loop else (0, -1):
            at_junction = ends.setdefault(border.corners[index], [])
            if sketch.strokes and _leads_to(sketch.strokes[index], index, border.corners[index]):
                at_junction.append((sketch.strokes[index], index))
    places = {}
    for junction, meeting in ends.items():
        on_edge = {0: junction.real} if junction.real in (0, size.real) else {}
        on_edge |= {1: junction.imag} if junction.imag in (0, size.imag) else {}
        found = _meeting_point(meeting, junction, on_edge, _PULL_TO_PIXELS)
        places[junction] = found if abs(found - junction) < _FURTHEST_JUNCTION else junction
    return places


def _bridge(before: Stroke, after: Stroke, gap: np.ndarray) -> list[complex]:
    """Return the points between two strokes. That is their corner, unless it would cut a small part off."""
    corner = _corner(before, after, gap)
    way = shapely.linestrings(as_rows(np.array([before.points[-1], *corner, after.points[0]])))
    if shapely.distance(way, shapely.points(as_rows(gap))).max() < _LARGEST_CUT:
        return corner
    simplified = shapely.simplify(shapely.linestrings(as_rows(gap)), _SAME_LEVEL)
    return list(as_complex(shapely.get_coordinates(simplified)))


def _corner(before: Stroke, after: Stroke, gap: np.ndarray) -> list[complex]:
    """Return the point at which one stroke turns into the next, or two points if their lines do not cross nearby."""
    (start, incoming), (end, outgoing) = before.end(-1), after.end(0)
    # The tip of the corner is the point of the gap that lies furthest out.
    tip = gap[dot(incoming - outgoing, gap).argmax()] if dot(incoming, outgoing) < 0.5 else gap.mean()
    if abs(cross(incoming, outgoing)) > _LEAST_SINE:
        point = _meeting_point([(before, -1), (after, 0)], tip, {}, pull=0)
        if abs(point - tip) * abs(incoming + outgoing) / 2 < _FURTHEST_CORNER:
            return [point]
    return [start + incoming * dot(incoming, tip - start), end + outgoing * dot(outgoing, tip - end)]


def _path(border: Border, sketch: Sketch, junctions: dict[complex, complex]) -> np.ndarray:
    """Return the polygon that stands for a border."""
    parts = sketch.strokes
    if border.is_loop and len(parts) == 1 and not sketch.gaps:
        return parts[0].points
    points: list[complex] = []
    for index, stroke in enumerate(parts):
        points += list(stroke.points[1:-1])  # Its two ends lie on the way to the corners.
        if index < len(sketch.gaps):
            points += _bridge(stroke, parts[(index + 1) % len(parts)], sketch.gaps[index])
    if not border.is_loop:
        if parts:
            points = [*_last_corner(border, parts[0], 0), *points, *_last_corner(border, parts[-1], -1)]
        first, last = (junctions[border.corners[index]] for index in (0, -1))
        return np.array([first, *(points if parts or first != last else border.corners[1:-1]), last])
    # A speck that is too small for any fit keeps the outline of its pixels.
    return np.array([*points, points[0]]) if len(points) > 2 else border.corners


def _merge_slivers(faces: np.ndarray, colours: np.ndarray) -> None:
    """Give each sliver, which two strokes leave by crossing, the colour that it borders most. This works in place."""
    is_sliver = shapely.area(faces) < _SMALLEST_FACE
    tree = shapely.STRtree(faces)
    for index in np.flatnonzero(is_sliver):
        beside = tree.query(faces[index], "intersects")
        beside = beside[~is_sliver[beside]]
        if len(beside):
            colours[index] = colours[beside[shapely.length(shapely.intersection(faces[index], faces[beside])).argmax()]]


def _commonest_colour(face: Geometry, main: np.ndarray) -> int:
    left, bottom, right, top = face.bounds
    i, j = (
        np.unique(np.linspace(low, high, _VOTES_ACROSS + 2)[1:-1].astype(int))
        for low, high in ((left, right), (bottom, top))
    )
    is_inside = shapely.contains_xy(face, i[:, None] + 0.5, j + 0.5)
    inner = shapely.get_coordinates(face.point_on_surface())[0].astype(int)
    votes = np.append(main[np.ix_(i, j)][is_inside], main[*inner])
    return int(np.bincount(votes).argmax())
