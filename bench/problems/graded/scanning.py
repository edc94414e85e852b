"""Search a function for its jumps and its sharp peaks, by sampling it along lines and curves.

A function has no outline, so this is all that can be known of it. What lies between all the samples is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, find_jumps, sample
from bench.problems.features.sampled import IRRATIONAL_OFFSET

Probe = Callable[[np.ndarray], np.ndarray]
"""A function of points, whose last axis holds the two coordinates. It is NaN wherever it fails or is not used."""
Path = Callable[[np.ndarray], np.ndarray]
"""A curve: it maps lengths along itself to points, as rows."""

_PATH_SAMPLES = 8192
_PATH_SAMPLES_POINT_BY_POINT = 2048
"""The data of a condition are sampled at this many points along each outline: fewer if they take only scalars."""
_INSET = 1e-9
"""Samples keep about this share of a range from its ends, since right on a side a function may have any value."""
_OFFSETS = (IRRATIONAL_OFFSET, 2**0.5 - 1)
"""Where in its interval each sample lies, by direction. If the two were equal, y = x would run through the samples."""
_SUSPECT_BEND = 0.2
"""An interval may hold a jump if its slope differs from the mean of its neighbours' by this share of itself."""
_LEAST_CHANGE = 1e-7
"""A change below this share of a function's largest value is no jump."""
_LEAST_RANGE = 1e-9
"""A function whose range is below this share of its largest value is constant, but for rounding."""
_ZOOM_SAMPLES = 65
_ZOOMS = 3
"""A peak that is too narrow for its samples is sampled again, at this many points round it, and this many times."""
_ZOOM_BELOW = 2
"""That happens if its width is below this many of the samples' spacings."""
_MOST_ZOOMED = 20
"""Only this many of the sharpest peaks of one search are looked at more closely."""


class Extremes(NamedTuple):
    """The least and the greatest value of a datum anywhere. Whatever is tiny beside them is no feature."""

    lowest: float
    highest: float

    @classmethod
    def of(cls, *samples: np.ndarray) -> "Extremes":
        lowest = min(np.fmin.reduce(each, axis=None, initial=np.inf) for each in samples)
        highest = max(np.fmax.reduce(each, axis=None, initial=-np.inf) for each in samples)
        return cls(lowest, highest) if lowest <= highest else cls(0, 0)

    @property
    def magnitude(self) -> float:
        return max(-self.lowest, self.highest)


class Peaks(NamedTuple):
    """Places along a line or a curve at which a function varies quickly, and the `width` over which it does."""

    position: np.ndarray
    width: np.ndarray


def probe_of(
    function: Datum, is_conductivity: bool = False, is_used: Callable[[np.ndarray], np.ndarray] | None = None
) -> Probe:
    """Return a probe of a function, or of its logarithm if it is a conductivity. `is_used` flags rows of points."""

    def probe(points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, 2)
        used = np.ones(len(rows), bool) if is_used is None else is_used(rows)
        values = np.full(len(rows), np.nan)
        values[used] = sample("a function", function, rows[used, 0], rows[used, 1], strict=False)
        if is_conductivity:
            values = np.log(np.where(values > 0, values, np.nan))
        return np.where(np.isfinite(values), values, np.nan).reshape(points.shape[:-1])

    return probe


def sample_positions(low: float, high: float, count: int, direction: int = 0) -> np.ndarray:
    """Return evenly spaced positions that miss all round numbers, with one more next to each end."""
    offset = _OFFSETS[direction]
    inset = _INSET / offset
    shares = np.concatenate([[inset], (np.arange(count) + offset) / count, [1 - inset]])
    return low + (high - low) * shares


def may_jump(values: np.ndarray, positions: np.ndarray, extremes: Extremes) -> np.ndarray:
    """Flag the intervals between samples, along the last axis, that are worth searching for a jump."""
    changes = np.diff(values)
    slopes = changes / np.diff(positions)
    beside = np.pad(np.nan_to_num(slopes), [(0, 0)] * (values.ndim - 1) + [(1, 1)], mode="reflect")
    bends = np.abs(slopes - (beside[..., :-2] + beside[..., 2:]) / 2)
    return (bends > _SUSPECT_BEND * np.abs(slopes)) & (np.abs(changes) > _LEAST_CHANGE * extremes.magnitude)


def jumps_between(probe: Probe, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search straight segments, whose ends are given as rows. Return those that hold a jump, and its point on each."""

    def point_at(share: np.ndarray | float, chosen: np.ndarray | slice) -> np.ndarray:
        return start[chosen] + np.reshape(share, (-1, 1)) * (end[chosen] - start[chosen])

    jumps = find_jumps(lambda share, chosen: probe(point_at(share, chosen)))
    return jumps.segment, point_at(jumps.position, jumps.segment)


class PathScan:
    """The samples of a function along a curve of some length."""

    def __init__(self, function: Datum, path: Path, length: float, takes_arrays: bool) -> None:
        probe = probe_of(function)
        self._at = lambda arcs: probe(path(arcs))
        self._arcs = sample_positions(0, length, _PATH_SAMPLES if takes_arrays else _PATH_SAMPLES_POINT_BY_POINT)
        self.values = self._at(self._arcs)

    def search(self, extremes: Extremes) -> tuple[np.ndarray, Peaks]:
        """Return the lengths along the curve at which the function jumps, and its peaks."""
        suspects = np.flatnonzero(may_jump(self.values, self._arcs, extremes))
        start = self._arcs[suspects]
        width = self._arcs[suspects + 1] - start
        jumps = find_jumps(lambda share, chosen: self._at(start[chosen] + share * width[chosen]))

        has_jump = np.zeros((1, len(self._arcs) - 1), bool)
        has_jump[0, suspects[jumps.segment]] = True
        peaks = find_peaks(self.values[None], self._arcs, has_jump, extremes, lambda _, arcs: self._at(arcs))
        return start[jumps.segment] + jumps.position * width[jumps.segment], peaks


def _widths(values: np.ndarray, positions: np.ndarray, amplitude: float) -> np.ndarray:
    """Return √(amplitude / |f''|) at each inner sample: the distance over which f varies by its amplitude."""
    slopes = np.diff(values) / np.diff(positions)
    curvature = np.abs(np.diff(slopes)) / ((positions[2:] - positions[:-2]) / 2)
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(amplitude / np.nan_to_num(curvature))


def find_peaks(
    values: np.ndarray,
    positions: np.ndarray,
    has_jump: np.ndarray,
    extremes: Extremes,
    resample: Callable[[int, np.ndarray], np.ndarray],
) -> Peaks:
    """Return a function's least width at each of the `positions`, over some parallel lines.

    `values` is indexed as [line, position], and `has_jump` as [line, interval]. `resample(line, positions)` evaluates
    the function again. Jumps are left out, since they become outlines.
    """
    lowest, highest = extremes
    if highest - lowest <= _LEAST_RANGE * extremes.magnitude:
        return Peaks(np.zeros(0), np.zeros(0))
    widths = _widths(values, positions, highest - lowest)
    widths[has_jump[:, :-1] | has_jump[:, 1:]] = np.inf
    line = widths.argmin(axis=0)
    least = widths.min(axis=0)
    at = positions[1:-1].copy()

    spacing = np.diff(positions).max()
    beside = np.pad(least, 1, constant_values=np.inf)
    too_narrow = np.flatnonzero((least < _ZOOM_BELOW * spacing) & (least <= beside[:-2]) & (least < beside[2:]))
    for peak in too_narrow[np.argsort(least[too_narrow])][:_MOST_ZOOMED]:
        low, high = positions[peak], positions[peak + 2]
        for _ in range(_ZOOMS):
            closer = np.linspace(low, high, _ZOOM_SAMPLES)
            found = resample(line[peak], closer)
            amplitude = np.fmax.reduce(found, initial=highest) - np.fmin.reduce(found, initial=lowest)
            found_widths = _widths(found, closer, amplitude)
            sharpest = found_widths.argmin()
            at[peak] = closer[sharpest + 1]
            least[peak] = found_widths[sharpest]
            if least[peak] >= _ZOOM_BELOW * (closer[1] - closer[0]):
                break
            low, high = closer[sharpest], closer[sharpest + 2]
    return Peaks(at, least)
