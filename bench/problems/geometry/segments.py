"""Means of a datum along segments that are parallel to an axis, whatever thin layers cross them."""

from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, pointwise, sample, straddle, takes_arrays
from bench.problems.domains import Axes
from bench.problems.media import Piecewise, repeated

_SAMPLES, _SCALAR_SAMPLES = 8192, 512
"""Points along each grid line at which a function is probed, and one that takes only scalars."""
CHUNK = 1 << 16


class Segments(NamedTuple):
    """They run along `direction` from `low` to `high`, at the other coordinate `at`."""

    direction: int
    at: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Segments":
        return Segments(self.direction, self.at[chosen], self.low[chosen], self.high[chosen])

    def points(self, along: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (at, along) if self.direction else (along, at)


def wrapped(datum: Datum, axes: Axes) -> Datum:
    """Extend a function past a periodic seam."""
    if not callable(datum) or not any(axis.periodic for axis in axes):
        return datum
    return lambda a, b: pointwise(datum)(axes[0].wrap(a), axes[1].wrap(b))


def _exact_pieces(datum: Piecewise, axes: Axes, segments: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut segments at a datum's breaks. Return each piece's segment, length and value."""
    axis = axes[segments.direction]
    at, span = axes[1 - segments.direction].wrap(segments.at), axis.high - axis.low
    of_query, line, position = datum.breaks(segments.direction, at)
    if axis.periodic:
        within, lines = (position > axis.low) & (position < axis.high), np.unique(of_query)
        line, position = np.tile(np.r_[line[within], lines], 2), np.r_[position[within], np.full(len(lines), axis.high)]
        position = np.r_[position, position - span]
    keys = np.sort(line + 1j * position, kind="stable")
    slack = max(1e-11 * axis.step, 4e-16 * max(abs(axis.low), abs(axis.high)))  # a break so near an end is on it
    first = np.searchsorted(keys, of_query + 1j * (segments.low + slack))
    count = np.maximum(np.searchsorted(keys, of_query + 1j * (segments.high - slack)) - first, 0)
    owner, place = repeated(count + 1)
    breaks = np.r_[keys.imag, 0]
    low = np.where(place == 0, segments.low[owner], breaks[first[owner] + place - 1])
    high = np.where(place == count[owner], segments.high[owner], breaks[first[owner] + place])
    length = np.where((high - low > slack) | (count[owner] == 0), high - low, 0)
    return owner, length, datum(*segments.points(axis.wrap((low + high) / 2), at[owner]))


def samples_a_step(datum: Datum, axes: Axes, direction: int) -> int:
    budget = _SAMPLES if takes_arrays(datum, [(axis.low, axis.high) for axis in axes]) else _SCALAR_SAMPLES
    return max(-(-budget // axes[direction].intervals), 2)


def _probed_pieces(
    datum: Datum, axes: Axes, segments: Segments, harmonic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut segments so finely that a piece holds one jump at most, and locate that."""
    count, function = samples_a_step(datum, axes, segments.direction), wrapped(datum, axes)
    owner, place = repeated(np.full(len(segments.at), count))
    length, at = (segments.high - segments.low)[owner] / count, segments.at[owner]
    low = segments.low[owner] + place * length
    centre = np.broadcast_to(sample("k", function, *segments.points(low + length / 2, at), strict=False), low.shape)
    return (
        owner,
        length,
        straddle("k", function, segments.points(low, at), segments.points(low + length, at), centre, harmonic),
    )


def mean(
    datum: Datum, axes: Axes, segments: Segments, harmonic: bool = False, positive: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean on each segment, and whether the datum is uniform there.

    With `positive`, only the parts where it is positive count, and a segment without any gets NaN.
    """
    if isinstance(datum, Piecewise):
        owner, length, values = _exact_pieces(datum, axes, segments)
    else:
        owner, length, values = _probed_pieces(datum, axes, segments, harmonic)
    kept, count = (length > 0) & (values > 0 if positive else True), len(segments.at)
    owner, length, values = owner[kept], length[kept], values[kept]
    typical = np.full(count, np.nan)
    typical[owner] = values
    uniform = np.bincount(owner, values != typical[owner], count) == 0
    with np.errstate(all="ignore"):
        means = np.bincount(owner, length / values if harmonic else length * values, count) / np.bincount(
            owner, length, count
        )
        return np.where(uniform, typical, 1 / means if harmonic else means), uniform


def hide_layers(datum: Datum, axes: Axes, segments: Segments) -> np.ndarray:
    """Flag the segments on which a function goes up and down in a way that three points do not show."""
    count, function = samples_a_step(datum, axes, segments.direction), wrapped(datum, axes)
    shares, flags = np.linspace(1e-8, 1 - 1e-8, count + 1), np.zeros(len(segments.at), bool)
    middle = count // 2
    basis = np.linalg.solve(np.vander(shares[[0, middle, -1]], 3).T, np.vander(shares, 3).T)
    for first in range(0, len(flags), size := max(CHUNK // count, 1)):
        part = segments.where(slice(first, first + size))
        along = part.low[:, None] + (part.high - part.low)[:, None] * shares
        with np.errstate(all="ignore"):
            values = np.broadcast_to(
                sample("k", function, *part.points(along, part.at[:, None]), strict=False), along.shape
            )
            if not values.max() > 1.05 * values.min() and not np.isnan(values).any():
                continue
            steps = np.diff(values)
            turning = np.flatnonzero((steps[:, 1:] * steps[:, :-1] <= 0).any(1) & (steps != 0).any(1))
            logs = np.log(values[turning])
            spread, misfit = np.ptp(logs, 1), np.abs(logs - logs[:, [0, middle, -1]] @ basis).max(1, initial=0)
            back = np.abs(np.diff(logs)).sum(1) - np.abs(logs[:, -1] - logs[:, 0])
            flags[first + turning] = (back > 0.1) & (misfit > 0.3 * spread)
    return flags
