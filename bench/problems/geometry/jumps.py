"""Find where a datum jumps along segments that are parallel to an axis. `interfaces` applies this to k on a grid.

A `Piecewise` datum lists its breaks, so it is only compared across each of those. Any other function is sampled, and
a change that stands out is located by bisection. Positions are in the domain's coordinates, as in `segments`.

Throughout, `signed` says that the datum may be zero or negative, as a `Tensor`'s xy may. Otherwise it is a
conductivity, and a change to zero is a wall and not a jump.
"""

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.domains import Axes
from bench.problems.geometry.segments import CHUNK, Segments, samples_per_step, sort_keys, wrapped
from bench.problems.media import Piecewise, ragged_indices

_LEAST_JUMP = 1e-3
"""A change by less than this fraction of the larger value is no jump."""
_BESIDE_BREAK = 1e-10
"""The steps to either side of a break at which a datum is compared."""
_BESIDE_BREAK_ULPS = 8
"""That distance is at least this many units in the last place of a coordinate, for a box far from the origin."""
_LEAST_INTERVALS = 4
"""A segment is sampled on at least this many intervals, so that one change can stand out among them."""
_STANDS_OUT = 1.5
"""A change between two samples may be a jump if it is more than this many times the segment's mean change."""
_BISECTIONS = 40
"""This many halvings narrow a bracket to 1e-12 of its width. A smooth function hardly changes across that."""


def jumps_along(datum: Datum, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    """Return the coordinate at which a datum jumps on each segment, or NaN where it does not.

    If a segment has several jumps, a `Piecewise` datum gives their mean position, and a function the largest one's.
    """
    if isinstance(datum, Piecewise):
        return _jumps_at_breaks(datum, axes, segments, signed)
    return _jumps_by_sampling(datum, axes, segments, signed)


def values_along(datum: Datum, axes: Axes, segments: Segments, along: np.ndarray) -> np.ndarray:
    """Evaluate a datum at the positions `along` on the segments' lines. Where it fails, the value is NaN."""
    points = segments.points(along, segments.at)
    return np.broadcast_to(sample("k", wrapped(datum, axes), *points, strict=False), along.shape)


def _is_jump(before: np.ndarray, after: np.ndarray, signed: bool) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        differs = np.abs(before - after) > _LEAST_JUMP * np.maximum(np.abs(before), np.abs(after))
        if signed:
            return differs
        return differs & (before > 0) & (after > 0)


def _jumps_at_breaks(datum: Piecewise, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    axis = axes[segments.direction]
    count = len(segments.at)
    beside = max(_BESIDE_BREAK * axis.step, _BESIDE_BREAK_ULPS * np.spacing(max(abs(axis.low), abs(axis.high))))
    segment_line, line, position = datum.breaks(segments.direction, axes[1 - segments.direction].wrap(segments.at))
    if axis.periodic:  # the datum may also jump at the seam
        lines = np.unique(segment_line)
        line = np.r_[line, lines]
        position = np.r_[position, np.full(len(lines), axis.high)]

    # Pair each segment with each break on it, those at its ends included.
    keys = np.sort(sort_keys(line, position))
    first = np.searchsorted(keys, sort_keys(segment_line, segments.low - beside))
    stop = np.searchsorted(keys, sort_keys(segment_line, segments.high + beside))
    segment, offset = ragged_indices(stop - first)
    if not len(segment):
        return np.full(count, np.nan)
    position = keys.imag[first[segment] + offset]
    paired = segments.where(segment)

    # Both values are taken within the segment, so a break at an end counts only if the end's own value differs.
    before = values_along(datum, axes, paired, np.clip(position - beside, paired.low, paired.high))
    after = values_along(datum, axes, paired, np.clip(position + beside, paired.low, paired.high))
    is_jump = _is_jump(before, after, signed)
    position_sum = np.bincount(segment[is_jump], position[is_jump], count)
    jump_count = np.bincount(segment[is_jump], minlength=count)
    return np.where(jump_count > 0, position_sum / np.maximum(jump_count, 1), np.nan)


def _jumps_by_sampling(datum: Datum, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    intervals = max(samples_per_step(datum, axes, segments.direction), _LEAST_INTERVALS)
    fractions = np.linspace(0, 1, intervals + 1)
    positions = np.full(len(segments.at), np.nan)

    # For each segment that may hold a jump: its index, and the two samples that bracket its largest change.
    found = []
    chunk_size = max(CHUNK // intervals, 1)
    for first in range(0, len(segments.at), chunk_size):
        chunk = segments.where(slice(first, first + chunk_size))
        along = chunk.low[:, None] * (1 - fractions) + chunk.high[:, None] * fractions
        values = values_along(datum, axes, chunk._replace(at=chunk.at[:, None]), along)
        rows, columns = _outstanding_changes(values, signed)
        if len(rows):
            found.append((first + rows, along[rows, columns], along[rows, columns + 1]))

    if found:
        suspects, low, high = map(np.concatenate, zip(*found, strict=True))
        brackets = Segments(segments.direction, segments.at[suspects], low, high)
        positions[suspects] = _bisect(datum, axes, brackets, signed)
    return positions


def _outstanding_changes(values: np.ndarray, signed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of samples whose largest change may be a jump, and in each the column before that change."""
    rows = np.arange(len(values))
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(values))
        largest = changes.argmax(1)
        stands_out = changes[rows, largest] > _STANDS_OUT * changes.mean(1)
    is_suspect = stands_out & _is_jump(values[rows, largest], values[rows, largest + 1], signed)
    return rows[is_suspect], largest[is_suspect]


def _bisect(datum: Datum, axes: Axes, brackets: Segments, signed: bool) -> np.ndarray:
    """Return the position of a function's jump within each bracket, or NaN where it turns out to be smooth."""
    low, high = brackets.low, brackets.high
    at_low = values_along(datum, axes, brackets, low)
    at_high = values_along(datum, axes, brackets, high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at_middle = values_along(datum, axes, brackets, middle)
        # Keep the half over which the function changes more.
        in_lower_half = np.abs(at_middle - at_low) >= np.abs(at_high - at_middle)
        low = np.where(in_lower_half, low, middle)
        at_low = np.where(in_lower_half, at_low, at_middle)
        high = np.where(in_lower_half, middle, high)
        at_high = np.where(in_lower_half, at_middle, at_high)
    return np.where(_is_jump(at_low, at_high, signed), (low + high) / 2, np.nan)
