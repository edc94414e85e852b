"""Fit straight lines and smooth curves to the points of a border. Each such part, between two corners, is a *stroke*.

A graded grid puts lines through every corner, and refines toward it. So the staircase of a sloping edge must become one
line, a circle must have no corners at all, and a true corner must stay sharp, though blending has rounded it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from scipy.interpolate import splev, splprep

from bench.problems.drawings.borders import Border
from bench.problems.polygons import as_complex, as_rows, cross, dot, turning_angles


class Noise(NamedTuple):
    """How far a border's points may lie from the true edge, in pixels: at most, and as a root mean square."""

    most: float
    typical: float


BLENDED = Noise(0.25, 0.04)
COMPRESSED = Noise(0.45, 0.1)
STAIRCASE = Noise(0.72, 0.25)

_SHARP_TURN = np.radians(55)
"""A simplified border has a corner wherever it turns by more than this."""
_CURVE_DEFLECTION = 20
"""It also has one where the turn, times the shorter edge beside it, exceeds this many times the largest noise.

A smooth curve that turned so much would have been given more points, since it bulges by an eighth of that product.
"""
_LONG_BESIDE_CORNER = 8
"""A very short edge may cut a corner off if one next to it is this many times as long, or both are twice as long."""
_ROUNDED = 1.2
"""Points within this many pixels of a corner or a junction are left out of the fits."""
_FEWEST_POINTS = 2
_SHORTEST_STROKE = 2.5
"""A part that is shorter than this many pixels is only the rounding of a corner, or the end of a thin layer."""
_SHORTEST_LEVEL = 0.9
"""Along an axis, even a part of this length is kept."""
_STRAIGHT_SCATTER = 2
"""A stroke is straight if its points scatter about a line by less than this many times the typical noise."""
_CURVE_EXTENSION = 1.0
"""A curve goes on for this many pixels past its fitted points, since from its ends the way to a corner is straight."""
_CURVE_STEP = 0.5
_CURVE_TOLERANCE = 0.003
"""A curve becomes a polygon with points this many pixels apart, less those that lie within this of a straight line."""


@dataclass
class Stroke:
    """A polygon of at least two points. One along an axis has a `level`: its other coordinate, which is exact."""

    points: np.ndarray
    level: tuple[int, float] | None = None

    def end(self, index: int) -> tuple[complex, complex]:
        """Return the first (0) or the last (-1) point, and the unit vector in which the stroke runs there."""
        step = self.points[1] - self.points[0] if index == 0 else self.points[-1] - self.points[-2]
        return self.points[index], step / abs(step)

    def set_level(self, direction: int, at: float) -> None:
        self.level = (direction, at)
        self.points = at + 1j * self.points.imag if direction == 0 else self.points.real + 1j * at


class Sketch(NamedTuple):
    """A border's strokes, and for each, the points that were left out between it and the next."""

    strokes: list[Stroke]
    gaps: list[np.ndarray]


def is_rectilinear(corners: np.ndarray) -> bool:
    """Say whether a path of cracks is meant as it is. It is not if two steps of one pixel make a staircase."""
    turns = np.sign(np.rint(turning_angles(corners)))
    at = np.flatnonzero(turns)
    is_step = (np.diff(at) == 1) & (turns[at[:-1]] != turns[at[1:]])
    starts = np.flatnonzero(is_step)
    # The next step of a staircase begins within two turns. So does the step back down, on top of a curve.
    return not (np.diff(starts) <= 2).any()


def sketch(border: Border, noise: Noise) -> Sketch:
    """Fit a border. A loop without corners gives one closed stroke, and a very short border gives none."""
    points = border.points
    if len(points) < 2 * _FEWEST_POINTS:
        return Sketch([], [])
    if border.is_loop:
        # The point that is furthest from the middle is a corner, if the loop has any that are convex.
        points = np.roll(points, -np.abs(points - points.mean()).argmax())
        points = np.append(points, points[0])
    elif len(points) > 4 * _FEWEST_POINTS:
        points = points[1:-1]  # Next to a junction, a pixel is a blend of three colours, and so is misread.
    corners = _corners(points, border.is_loop, noise)
    if border.is_loop:
        if not len(corners):
            return Sketch([_curve(points, noise, is_closed=True)], [])
        points = np.concatenate([points[corners[0] : -1], points[: corners[0] + 1]])
        cuts = np.append(corners - corners[0], len(points) - 1)
    else:
        cuts = np.concatenate([[0], corners, [len(points) - 1]])

    strokes = []
    used = []
    is_short = []
    for first, last in zip(cuts, cuts[1:], strict=False):
        whole = np.arange(first, last + 1)
        length = np.abs(np.diff(points[whole])).sum()
        from_ends = np.minimum(np.abs(points[whole] - points[first]), np.abs(points[whole] - points[last]))
        own = whole[from_ends > _ROUNDED]
        if length >= _SHORTEST_STROKE and len(own) >= _FEWEST_POINTS and points[own[0]] != points[own[-1]]:
            strokes.append(_line(points[own], noise) or _curve(points[own], noise, is_closed=False))
            used.append(own)
            is_short.append(False)
        elif border.is_blended and (stroke := _short_level(points[whole], noise)):
            strokes.append(stroke)
            used.append(whole)
            is_short.append(True)
    strokes, used = _without_cut_tips(strokes, used, is_short, border.is_loop)
    gaps = [points[before[-1] : after[0] + 1] for before, after in zip(used, used[1:], strict=False)]
    if border.is_loop and used:
        gaps.append(np.concatenate([points[used[-1][-1] :], points[: used[0][0] + 1]]))
    return Sketch(strokes, gaps)


def _without_cut_tips(
    strokes: list[Stroke], used: list[np.ndarray], is_short: list[bool], is_loop: bool
) -> tuple[list[Stroke], list[np.ndarray]]:
    """Drop each short stroke that has none along an axis next to it. It is only the blunted tip of a corner."""
    is_level = np.array([stroke.level is not None for stroke in strokes], bool)
    around = np.pad(is_level, 1, "wrap" if is_loop and strokes else "constant")
    kept = np.flatnonzero(~np.array(is_short, bool) | around[:-2] | around[2:])
    return [strokes[index] for index in kept], [used[index] for index in kept]


def _corners(points: np.ndarray, is_loop: bool, noise: Noise) -> np.ndarray:
    """Return the indices of the corners, among the points that Douglas and Peucker's simplification keeps."""
    # A third coordinate carries each point's index through the simplification.
    numbered = shapely.linestrings(np.column_stack([as_rows(points), np.arange(len(points))]))
    simplified = shapely.simplify(numbered, noise.most, preserve_topology=False)
    kept = shapely.get_coordinates(simplified, include_z=True)[:, 2].astype(int)
    if is_loop:
        # Three turns round the loop give each point of the middle one all its neighbours.
        count = len(points) - 1
        kept = np.unique(np.add.outer([0, count, 2 * count], kept))
        points = np.concatenate([points[:-1], points[:-1], points])
        corners = _sharp_points(points, _without_needless(points, kept, noise), noise)
        return corners[(corners >= count) & (corners < 2 * count)] - count
    return _sharp_points(points, _without_needless(points, kept, noise), noise)


def _without_needless(points: np.ndarray, kept: np.ndarray, noise: Noise) -> np.ndarray:
    """Drop the kept points that lie in line with their neighbours. One close to a corner would hide that corner."""
    while len(kept) > 2:
        before, own, after = points[kept[:-2]], points[kept[1:-1]], points[kept[2:]]
        heights = np.abs(cross(after - before, own - before)) / np.maximum(np.abs(after - before), noise.most)
        heights[dot(own - before, after - own) <= 0] = np.inf  # The tip of a thin spike is in line too.
        is_least = heights < np.minimum(np.append(heights[1:], np.inf), noise.most)
        is_least[1:] &= heights[1:] <= heights[:-1]
        if not is_least.any():
            break
        kept = np.delete(kept, 1 + np.flatnonzero(is_least))
    return kept


def _sharp_points(points: np.ndarray, kept: np.ndarray, noise: Noise) -> np.ndarray:
    if len(kept) < 3:
        return np.zeros(0, int)
    turns = turning_angles(points[kept])
    lengths = np.abs(np.diff(points[kept]))
    is_corner = _is_corner(turns, np.minimum(lengths[:-1], lengths[1:]), noise)

    # A corner that has been cut off shows as two lesser turns, with a very short edge between them.
    is_short = lengths[1:-1] < _SHORTEST_STROKE + 2 * noise.most
    is_cut_off = is_short & _is_corner(turns[:-1] + turns[1:], np.minimum(lengths[:-2], lengths[2:]), noise)
    # All the edges of a small circle are short. The end of a thin bar has a long one on just one side.
    is_between_long = np.minimum(lengths[:-2], lengths[2:]) > 2 * lengths[1:-1]
    is_cut_off &= is_between_long | (np.maximum(lengths[:-2], lengths[2:]) > _LONG_BESIDE_CORNER * lengths[1:-1])
    is_corner[:-1] |= is_cut_off
    is_corner[1:] |= is_cut_off
    return kept[1:-1][is_corner]


def _is_corner(turns: np.ndarray, lengths: np.ndarray, noise: Noise) -> np.ndarray:
    return (np.abs(turns) > _SHARP_TURN) | (np.abs(turns) * lengths > _CURVE_DEFLECTION * noise.most)


def _line(points: np.ndarray, noise: Noise) -> Stroke | None:
    """Fit a straight line by total least squares, or return None if the points lie on none."""
    centre = points.mean()
    offsets = points - centre
    direction = np.exp(0.5j * np.angle((offsets**2).sum()))
    across = cross(direction, offsets)
    if len(points) > 3 and (np.abs(across).max() > noise.most or across.std() > _STRAIGHT_SCATTER * noise.typical):
        return None
    stroke = Stroke(centre + direction * dot(direction, offsets[[0, -1]]))
    for axis, coordinates in enumerate((points.real, points.imag)):
        if abs(as_rows(np.diff(stroke.points))[0, axis]) <= noise.most and np.ptp(coordinates) < np.abs(offsets).max():
            stroke.set_level(axis, float(np.median(coordinates)))
    return stroke


def _short_level(points: np.ndarray, noise: Noise) -> Stroke | None:
    """Return the stroke through a few points if they lie along an axis, as the side of a small notch does."""
    extents = np.ptp(as_rows(points), axis=0)
    axis = int(extents.argmin())
    if extents[axis] > noise.most or extents[1 - axis] < _SHORTEST_LEVEL:
        return None
    stroke = Stroke(points[[0, -1]])
    stroke.set_level(axis, float(np.median(as_rows(points)[:, axis])))
    return stroke


def _curve(points: np.ndarray, noise: Noise, is_closed: bool) -> Stroke:
    """Fit the smoothest spline that stays within the typical noise of the points."""
    points = points[np.abs(np.diff(points, prepend=np.inf)) > _CURVE_TOLERANCE]
    if len(points) < 5:
        return Stroke(points)
    # The parameter is the length along a smoothed path, so that the teeth of a staircase do not count as misfit.
    around = np.pad(points[:-1], (2, 3), "wrap") if is_closed else np.pad(points, 2, "reflect", reflect_type="odd")
    smoothed = np.convolve(around, np.array([1, 2, 3, 2, 1]) / 9, "valid")
    along = dot(np.gradient(smoothed) / np.maximum(np.abs(np.gradient(smoothed)), _CURVE_TOLERANCE), points - smoothed)
    arc = np.concatenate([[0], np.cumsum(np.maximum(np.abs(np.diff(smoothed)) + np.diff(along), _CURVE_TOLERANCE))])
    (spline, _), *_ = splprep(
        as_rows(points).T, u=arc, s=len(points) * noise.typical**2, per=is_closed, full_output=True, quiet=2
    )
    beyond = 0 if is_closed else _CURVE_EXTENSION
    dense = np.transpose(splev(np.linspace(-beyond, arc[-1] + beyond, int(arc[-1] / _CURVE_STEP) + 8), spline))
    if is_closed:
        dense[-1] = dense[0]
    return Stroke(as_complex(shapely.get_coordinates(shapely.simplify(shapely.linestrings(dense), _CURVE_TOLERANCE))))
