"""Join the points at which a function jumps on a raster into curves, as marching squares does.

Marching squares cuts corners off, and gives chords of the raster's size. So the corners are restored by extending the
edges on either side, and the chords of tight curves are divided until they follow the true jump closely.
"""

from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.domains import Range
from bench.problems.graded.scanning import Probe, jumps_between
from bench.problems.polygons import CORNER_ANGLE, as_complex, as_rows, turning_angles

_STRAIGHT_BESIDE_CORNER = 0.2
"""Two turns are one corner that was cut off, if the turns next to them are below this share of their sum."""
_FURTHEST_CORNER = 30
"""A corner is restored if it lies within this many spacings. The sharper it is, the more has been cut off."""
_FURTHEST_JUNCTION = 2
"""The same for a point at which three or four curves meet."""
_OVERSHOOT = 3
"""A loose end is extended by this many spacings, so that it reaches the wall or the side next to which it stops."""
_SMOOTH_TURN = np.radians(0.3)
_MOST_DIVISIONS = 5
"""A chord is halved up to this many times, until the curve turns by less than `_SMOOTH_TURN` at its ends.

A circle's radius is then right to 2e-6 of itself.
"""
_SEARCH_DEPTH = 0.25
"""The true jump is sought this share of a chord's length to either side of its middle."""
_SHORTEST_CHORD = 1e-3
"""A chord that is shorter than this many spacings has no true direction, and is merged with the next."""
_TOUCHING = 1e-5
"""A curve touches a side if it turns back within this many spacings of it."""
_CONTACT_ROUNDING = 1e-3
"""The point of contact is rounded to about this many spacings, so that two which lie opposite share a grid line."""
_LARGEST_MISFIT = 0.02
"""The true jump must lie within this many spacings of the middle of each chord."""
_SEARCH_SHARES = (1, 0.03, 0.001)
"""It is sought over these shares of that distance in turn."""


class RasterJumps(NamedTuple):
    """The jumps on the raster's lines along one direction: the line, the interval along it, and the point."""

    line: np.ndarray
    interval: np.ndarray
    points: np.ndarray


def join(
    along_a: RasterJumps, along_b: RasterJumps, probe: Probe, spacing: float, ranges: tuple[Range, Range]
) -> list[np.ndarray]:
    """Return the curves through the jumps on the lines along each coordinate. Their points are complex numbers."""
    # A square of the raster is named i + j·√-1, by its lower left node. Each jump lies on the edge of two squares.
    above = along_a.interval + 1j * along_a.line
    to_right = along_b.line + 1j * along_b.interval
    squares = np.concatenate([above, above - 1j, to_right, to_right - 1])
    points = as_complex(np.concatenate([along_a.points, along_a.points, along_b.points, along_b.points]))
    order = np.argsort(squares)
    points = points[order]
    _, first, counts = np.unique(squares[order], return_index=True, return_counts=True)

    pairs = first[counts == 2]
    segments = shapely.linestrings(as_rows(np.column_stack([points[pairs], points[pairs + 1]])))
    merged = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments))) if len(pairs) else []
    paths = [_without_short_chords(as_complex(shapely.get_coordinates(line)), spacing) for line in merged]
    paths = [_with_corners(path, spacing) for path in paths]
    junctions = [points[start : start + count] for start, count in zip(first, counts, strict=True) if count > 2]
    paths = [_divided(path, probe) for path in _with_ends(paths, junctions, spacing)]
    return [_with_contacts(_into_corners(path, ranges, spacing), ranges, spacing) for path in paths]


def false_chords(path: np.ndarray, probe: Probe, spacing: float) -> np.ndarray:
    """Return, as rows, the middles of the chords across which the function does not jump.

    The raster cuts a cusp off where that grows thinner than its spacing, and such a chord is what closes it.
    """
    if path[0] != path[-1]:
        path = path[1:-1]  # The two ends have been extended past the last jump.
    steps = np.diff(path)
    middles = path[:-1] + steps / 2
    depth = _LARGEST_MISFIT * spacing * np.exp(1j * np.angle(1j * steps))
    # In the tip of a sharp corner, or in a thin layer, such a segment would cross two jumps.
    is_true = np.zeros(len(middles), bool)
    for share in _SEARCH_SHARES:
        doubtful = np.flatnonzero(~is_true)
        start, end = (
            as_rows(middles[doubtful] - share * depth[doubtful]),
            as_rows(middles[doubtful] + share * depth[doubtful]),
        )
        is_true[doubtful[jumps_between(probe, start, end)[0]]] = True
        is_true[doubtful] |= np.isnan(probe(start) + probe(end))
    return as_rows(middles[~is_true])


def _without_short_chords(path: np.ndarray, spacing: float) -> np.ndarray:
    """Drop the second point of each very short chord, or its first if it is the path's last chord."""
    short = np.flatnonzero(np.abs(np.diff(path)) < _SHORTEST_CHORD * spacing)
    dropped = np.minimum(short + 1, len(path) - 2)
    return np.delete(path, dropped[dropped > 0])


def _into_corners(path: np.ndarray, ranges: tuple[Range, Range], spacing: float) -> np.ndarray:
    """End a path in a corner of the box if it all but passes through one, as a quarter circle does."""
    if path[0] == path[-1]:
        return path
    for corner in np.add.outer(ranges[0], 1j * np.array(ranges[1])).ravel():
        nearest = np.abs(path - corner).argmin()
        if abs(path[nearest] - corner) < spacing:
            line = shapely.linestrings(as_rows(path))
            if shapely.distance(line, shapely.Point(corner.real, corner.imag)) < _SHORTEST_CHORD * spacing:
                # What lies beyond the corner, or so near it that it might stray out of the box, is dropped.
                is_start = nearest < len(path) / 2
                rest = path[nearest:] if is_start else path[nearest::-1]
                rest = rest[np.argmax(np.abs(rest - corner) > spacing / 4) :]
                path = np.append(corner, rest) if is_start else np.append(rest[::-1], corner)
    return path


def _with_contacts(path: np.ndarray, ranges: tuple[Range, Range], spacing: float) -> np.ndarray:
    """Put a point right on a side of the box wherever a path touches it. Its chords alone would leave a gap there."""
    is_loop = path[0] == path[-1]
    step = 2.0 ** round(np.log2(_CONTACT_ROUNDING * spacing))
    for unit, ends in zip((1, 1j), ranges, strict=True):
        for side, inward in zip(ends, (unit, -unit), strict=True):
            # In these coordinates, the side is the imaginary axis, and the box lies to its right.
            local = (np.concatenate([path[-2:-1], path]) if is_loop else path) / inward - side * unit / inward
            gaps = local.real
            is_nearest = (gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]) & (gaps[1:-1] < _LARGEST_MISFIT * spacing)
            for index in np.flatnonzero(is_nearest):
                points = local[index : index + 3]
                is_curved = abs(turning_angles(points)[0]) < CORNER_ANGLE
                apex = _apex(points) if is_curved else points[1]
                if abs(apex.real) < _TOUCHING * spacing:
                    along = step * round(apex.imag / step) if is_curved else apex.imag
                    path[index + (not is_loop)] = 1j * along * inward + side * unit
            if is_loop:
                path[-1] = path[0]
    return path


def _apex(points: np.ndarray) -> complex:
    """Return the leftmost point of the parabola through three points."""
    offsets = points - points[1]
    slopes = offsets.real[[0, 2]] / offsets.imag[[0, 2]]
    bend = (slopes[1] - slopes[0]) / (offsets.imag[2] - offsets.imag[0])
    slope = slopes[0] - bend * offsets.imag[0]
    return points[1] - slope**2 / (4 * bend) - 1j * slope / (2 * bend)


def _meeting_point(points: np.ndarray, directions: np.ndarray) -> complex:
    """Return the point that is nearest to some straight lines, by least squares."""
    normals = as_rows(1j * directions / np.abs(directions))
    centre = points.mean()
    x, y = np.linalg.lstsq(normals, (normals * as_rows(points - centre)).sum(axis=1))[0]
    return centre + x + 1j * y


def _with_corners(path: np.ndarray, spacing: float) -> np.ndarray:
    """Replace each chord that cuts a corner off by that corner. Points are complex numbers."""
    if len(path) < 6:
        return path
    if path[0] == path[-1]:  # A loop is made to start where it is straightest, and so far from any corner.
        start = 3 + np.convolve(np.abs(turning_angles(path)), np.ones(min(5, len(path) - 2)), "valid").argmin()
        path = np.concatenate([path[start:], path[1 : start + 1]])
    turns = np.pad(turning_angles(path), 1)
    both = np.abs(turns[1:-2] + turns[2:-1])  # Entry n is for the chord from point n + 1 to point n + 2.
    beside = np.maximum(np.abs(turns[:-3]), np.abs(turns[3:]))
    candidates = np.flatnonzero((both > CORNER_ANGLE) & (beside < _STRAIGHT_BESIDE_CORNER * both))

    restored = path.copy()
    is_kept = np.ones(len(path), bool)
    is_used = np.zeros(len(path), bool)
    for n in candidates[np.argsort(-both[candidates])]:
        ends = [n + 1, n + 2]
        corner = _meeting_point(path[ends], path[ends] - path[[n, n + 3]])
        if not is_used[ends].any() and abs(corner - path[n + 1]) < _FURTHEST_CORNER * spacing:
            restored[n + 1] = corner
            is_kept[n + 2] = False
            is_used[ends] = True
    return restored[is_kept]


def _with_ends(paths: list[np.ndarray], junctions: list[np.ndarray], spacing: float) -> list[np.ndarray]:
    """Extend the paths that enter one square to the point where they meet, and any other loose end straight on."""
    directions = {}
    for path in paths:
        if path[0] != path[-1]:
            directions[path[0]] = path[0] - path[1]
            directions[path[-1]] = path[-1] - path[-2]
    extended = {end: end + _OVERSHOOT * spacing * direction / abs(direction) for end, direction in directions.items()}

    links = []
    for points in junctions:
        ends = [point for point in points if point in directions]
        meeting = points.mean()
        if len(ends) > 1:
            nearest = _meeting_point(np.array(ends), np.array([directions[end] for end in ends]))
            if abs(nearest - meeting) < _FURTHEST_JUNCTION * spacing:
                meeting = nearest
        extended |= dict.fromkeys(ends, meeting)
        links += [np.array([point, meeting]) for point in points if point not in directions]
    return [
        path if path[0] == path[-1] else np.concatenate([[extended[path[0]]], path, [extended[path[-1]]]])
        for path in paths
    ] + links


def _divided(path: np.ndarray, probe: Probe) -> np.ndarray:
    """Add points on the true jump to the chords of a path, wherever it curves."""
    for _ in range(_MOST_DIVISIONS):
        turns = np.abs(turning_angles(path))
        is_curved = np.pad(turns > _SMOOTH_TURN, 1)
        chords = np.flatnonzero(is_curved[:-1] | is_curved[1:])
        if not len(chords):
            break
        middles = (path[chords] + path[chords + 1]) / 2
        depth = _SEARCH_DEPTH * 1j * (path[chords + 1] - path[chords])
        found, points = jumps_between(probe, as_rows(middles - depth), as_rows(middles + depth))
        path = np.insert(path, chords[found] + 1, as_complex(points))
    return path
