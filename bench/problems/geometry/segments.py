"""The mean of a datum along segments that are parallel to an axis, however thin the layers that cross them.

The scheme takes the conductivity of a link from such means: harmonic along the link, and arithmetic across it. A
`Piecewise` datum lists its *breaks*, the points at which it may jump, so a segment is divided exactly there. Any other
function is sampled. Positions here are in the domain's coordinates, and not in grid steps.
"""

import math
from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, mean_across_jumps, pointwise, sample, takes_arrays
from bench.problems.domains import Axes, Axis
from bench.problems.media import Breaks, Cells, Piecewise, ragged_indices

CHUNK = 1 << 16
"""Long arrays are worked through about this many points at a time, which bounds the memory used."""

_SAMPLES = 8192
"""The points along a whole grid line at which a function is sampled."""
_SCALAR_SAMPLES = 512
"""The same, for a function that takes only scalars, and so costs a Python call for each point."""
_BREAK_SNAP = 1e-11
"""A break within this many steps of a segment's end, or of another break, coincides with it."""
_COORDINATE_ROUND_OFF = 4e-16
"""The relative round-off in a coordinate. For a box far from the origin, this comes to more than `_BREAK_SNAP`."""
_NEAR_BREAK = 1e-6
_NEAR_BREAK_SNAPS = 8
"""`flag_broken` looks this many steps beyond a segment's ends, or this many times the snap if that is more."""

# The settings of `has_hidden_layer`. Its three thresholds are heuristic.
_END_INSET = 1e-8
"""The samples stop this fraction of a segment short of its ends, so that a jump right on an end is not seen."""
_LEAST_CONTRAST = 1.05
"""A chunk of segments is passed over unless its largest value is more than this many times its smallest."""
LEAST_REVERSAL = 0.1
"""The logarithm's total variation must exceed its net change by more than this: 5% or so, out and back again."""
_LEAST_MISFIT = 0.3
"""The logarithm must also stray from the parabola through three points by more than this fraction of its range."""


class Segments(NamedTuple):
    """Segments that run along `direction` from `low` to `high`, with the other coordinate equal to `at`.

    Each array has an entry for each segment, in the domain's coordinates.
    """

    direction: int
    at: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Segments":
        return Segments(self.direction, self.at[chosen], self.low[chosen], self.high[chosen])

    def points(self, along: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put a coordinate along the segments and one across them in the domain's order, as a datum takes them."""
        return (along, at) if self.direction == 0 else (at, along)


class Means(NamedTuple):
    """A datum's mean on each segment, and whether it has just one value there."""

    values: np.ndarray
    is_uniform: np.ndarray


class _Parts(NamedTuple):
    """The parts into which segments are divided: each one's segment, its length, and the datum's value on it."""

    segment: np.ndarray
    length: np.ndarray
    value: np.ndarray


def wrapped(datum: Datum, axes: Axes) -> Datum:
    """Extend a function periodically past each seam. A number, or any datum without a seam, is returned as it is."""
    if not callable(datum) or not any(axis.periodic for axis in axes):
        return datum
    return lambda a, b: pointwise(datum)(axes[0].wrap(a), axes[1].wrap(b))


def samples_per_step(datum: Datum, axes: Axes, direction: int) -> int:
    """Return the number of parts, at least 2, in which to sample a function over one grid step."""
    ranges = [(axis.low, axis.high) for axis in axes]
    per_line = _SAMPLES if takes_arrays(datum, ranges) else _SCALAR_SAMPLES
    return max(math.ceil(per_line / axes[direction].intervals), 2)


def sort_keys(line: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return keys that order points by their line, and then along it. A key's imaginary part is the position.

    NumPy orders complex numbers by their real part first. So one `searchsorted` can search many lines at once.
    """
    return line + 1j * position


def _periodic_breaks(breaks: Breaks, axis: Axis) -> Breaks:
    """Add a break at the seam to each line, and repeat all breaks a period lower, where a segment may begin."""
    inner = (breaks.position > axis.low) & (breaks.position < axis.high)
    lines = np.unique(breaks.of_query)
    line = np.r_[breaks.line[inner], lines]
    position = np.r_[breaks.position[inner], np.full(len(lines), axis.high)]
    period = axis.high - axis.low
    return Breaks(breaks.of_query, np.tile(line, 2), np.r_[position, position - period])


def flag_broken(datum: Piecewise, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Flag the segments that hold a break, or nearly do. They run along `direction` for half a step each way.

    Their middles are the lattice of the flat coordinates `a` and `b`, which are a step apart. The result has its shape.
    """
    middles, lines = (a, b) if direction == 0 else (b, a)
    breaks = datum.breaks(direction, lines)
    flags = np.zeros((breaks.of_query.max() + 1, len(middles)), bool)
    steps = (breaks.position - middles[0]) / axes[direction].step
    margin = max(_NEAR_BREAK, _NEAR_BREAK_SNAPS * _snap(axes[direction]) / axes[direction].step)
    for shift in (-margin, margin):
        segment = np.rint(np.clip(steps + shift, -1, len(middles))).astype(int)
        exists = (segment >= 0) & (segment < len(middles))
        flags[breaks.line[exists], segment[exists]] = True
    by_line = flags[breaks.of_query]
    return by_line if direction else np.ascontiguousarray(by_line.T)


def _snap(axis: Axis) -> float:
    """Return the distance within which a break coincides with a segment's end, or with another break."""
    return max(_BREAK_SNAP * axis.step, _COORDINATE_ROUND_OFF * max(abs(axis.low), abs(axis.high)))


def _parts_between_breaks(datum: Piecewise, axes: Axes, segments: Segments) -> _Parts:
    """Divide segments at a datum's breaks, and evaluate it at the middle of each part."""
    axis = axes[segments.direction]
    at = axes[1 - segments.direction].wrap(segments.at)
    breaks = datum.breaks(segments.direction, at)
    if axis.periodic:
        breaks = _periodic_breaks(breaks, axis)

    # Each segment holds `count` of the sorted breaks, from the index `first` on.
    keys = np.sort(sort_keys(breaks.line, breaks.position), kind="stable")
    snap = _snap(axis)
    first = np.searchsorted(keys, sort_keys(breaks.of_query, segments.low + snap))
    stop = np.searchsorted(keys, sort_keys(breaks.of_query, segments.high - snap))
    count = np.maximum(stop - first, 0)

    segment, part = ragged_indices(count + 1)
    positions = np.r_[keys.imag, 0]  # padded, since `where` also looks up the breaks that it does not use
    next_break = first[segment] + part
    low = np.where(part == 0, segments.low[segment], positions[next_break - 1])
    high = np.where(part == count[segment], segments.high[segment], positions[next_break])
    # A sliver between two breaks that coincide has no length. An undivided segment keeps its own, however short.
    length = np.where((high - low > snap) | (count[segment] == 0), high - low, 0)
    value = datum(*segments.points(axis.wrap((low + high) / 2), at[segment]))
    return _Parts(segment, length, value)


def _sampled_parts(datum: Datum, axes: Axes, segments: Segments, harmonic: bool) -> _Parts:
    """Divide segments into equal parts, so short that each is taken to hold one jump at most.

    A part's value is the function's at its middle, or if it holds a jump, the weighted mean of the two sides.
    """
    count = samples_per_step(datum, axes, segments.direction)
    function = wrapped(datum, axes)
    segment, part = ragged_indices(np.full(len(segments.at), count))
    length = (segments.high - segments.low)[segment] / count
    at = segments.at[segment]
    low = segments.low[segment] + part * length

    at_middle = sample("k", function, *segments.points(low + length / 2, at), strict=False)
    start = segments.points(low, at)
    end = segments.points(low + length, at)
    value = mean_across_jumps("k", function, start, end, np.broadcast_to(at_middle, low.shape), harmonic)
    return _Parts(segment, length, value)


def _mean_of_cells(cells: Cells, axes: Axes, segments: Segments, harmonic: bool, positive: bool) -> Means:
    """Do as `mean` does, along an axis that is not periodic. The segments' arrays need only broadcast together.

    The cells are evenly spaced, so no search is needed: step p takes the p-th cell of every segment at once.
    """
    direction = segments.direction
    snap = _snap(axes[direction])
    row = cells.index(1 - direction, axes[1 - direction].wrap(segments.at))
    inner_borders = cells.borders(direction)[1:-1]
    first = np.searchsorted(inner_borders, segments.low + snap)
    last = np.searchsorted(inner_borders, segments.high - snap)
    # A segment that is shorter than the snap is not divided.
    first = np.where(last < first, cells.index(direction, (segments.low + segments.high) / 2), first)
    last = np.maximum(last, first)
    borders = np.r_[-np.inf, inner_borders, np.inf]

    shape = np.broadcast_shapes(row.shape, first.shape)
    total = np.zeros(shape)
    total_length = np.zeros(shape)
    least = np.full(shape, np.inf)
    greatest = np.full(shape, -np.inf)
    with np.errstate(all="ignore"):
        for part in range(int((last - first).max(initial=0)) + 1):
            cell = np.minimum(first + part, last)
            low = segments.low if part == 0 else borders[cell]
            high = np.where(cell == last, segments.high, borders[cell + 1])
            length = np.where(first + part <= last, high - low, 0)
            value = cells.values[segments.points(cell, row)]
            counts: np.ndarray | bool = (length > 0) & (value > 0) if positive else length > 0
            if np.all(counts):
                counts = True  # NumPy is several times as fast without a mask.
            np.add(total, length / value if harmonic else length * value, out=total, where=counts)
            np.add(total_length, length, out=total_length, where=counts)
            np.minimum(least, value, out=least, where=counts)
            np.maximum(greatest, value, out=greatest, where=counts)
        means = 1 / (total / total_length) if harmonic else total / total_length
    # A uniform segment gets its one value exactly, without the round-off of a sum.
    return Means(np.where(least == greatest, least, means), least >= greatest)


def mean(datum: Datum, axes: Axes, segments: Segments, harmonic: bool = False, positive: bool = True) -> Means:
    """Return a datum's arithmetic or `harmonic` mean on each segment. The segments should be about a step long at most.

    With `positive`, only the parts where the datum is positive count, and a segment without any gets NaN.
    """
    if isinstance(datum, Cells) and not axes[segments.direction].periodic:
        return _mean_of_cells(datum, axes, segments, harmonic, positive)
    if isinstance(datum, Piecewise):
        parts = _parts_between_breaks(datum, axes, segments)
    else:
        parts = _sampled_parts(datum, axes, segments, harmonic)
    counted = parts.length > 0
    if positive:
        counted &= parts.value > 0
    segment, length, value = (array[counted] for array in parts)

    # A uniform segment gets its one value exactly, without the round-off of a sum.
    count = len(segments.at)
    any_value = np.full(count, np.nan)
    any_value[segment] = value
    is_uniform = np.bincount(segment, value != any_value[segment], count) == 0

    total_length = np.bincount(segment, length, count)
    with np.errstate(all="ignore"):
        if harmonic:
            means = 1 / (np.bincount(segment, length / value, count) / total_length)
        else:
            means = np.bincount(segment, length * value, count) / total_length
    return Means(np.where(is_uniform, any_value, means), is_uniform)


def has_hidden_layer(datum: Datum, axes: Axes, segments: Segments) -> np.ndarray:
    """Flag the segments that hide a thin layer of a positive function.

    On such a segment the function goes up and down in a way that its values at the ends and the middle do not show.
    The scheme uses only those three points elsewhere, and needs the slower `mean` here.
    """
    count = samples_per_step(datum, axes, segments.direction)
    function = wrapped(datum, axes)
    fractions = np.linspace(_END_INSET, 1 - _END_INSET, count + 1)
    three_points = [0, count // 2, -1]
    # The Lagrange basis: values at the three points, times this (3, count + 1) matrix, give their parabola.
    basis = np.linalg.solve(np.vander(fractions[three_points], 3).T, np.vander(fractions, 3).T)

    flags = np.zeros(len(segments.at), bool)
    chunk_size = max(CHUNK // count, 1)
    for first in range(0, len(flags), chunk_size):
        chunk = segments.where(slice(first, first + chunk_size))
        along = chunk.low[:, None] + (chunk.high - chunk.low)[:, None] * fractions
        with np.errstate(all="ignore"):
            values = sample("k", function, *chunk.points(along, chunk.at[:, None]), strict=False)
            values = np.broadcast_to(values, along.shape)
            if values.max() > _LEAST_CONTRAST * values.min() or np.isnan(values).any():
                flags[first + _rows_with_layers(values, three_points, basis)] = True
    return flags


def _rows_with_layers(values: np.ndarray, three_points: list[int], basis: np.ndarray) -> np.ndarray:
    """Return the indices of the rows of samples that turn back, and that a parabola through three of them misses."""
    changes = np.diff(values)
    turns_or_pauses = (changes[:, 1:] * changes[:, :-1] <= 0).any(1)
    candidates = np.flatnonzero(turns_or_pauses & (changes != 0).any(1))

    logs = np.log(values[candidates])
    reversal = np.abs(np.diff(logs)).sum(1) - np.abs(logs[:, -1] - logs[:, 0])
    misfit = np.abs(logs - logs[:, three_points] @ basis).max(1, initial=0)
    return candidates[(reversal > LEAST_REVERSAL) & (misfit > _LEAST_MISFIT * np.ptp(logs, 1))]
