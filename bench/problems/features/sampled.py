"""Sample the data that have no outline, which are functions and the pixels of `Cells`, and say whether they jump.

Each datum is sampled along parallel lines, in both directions. The samples do not depend on the grid, so they are
taken once for a problem and kept. `peaks` and `necks` search them for what is narrower than a cell.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.data import Datum, sample, takes_arrays
from bench.problems.domains import Mapped, Range, in_coordinate_order
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials
from bench.problems.problem import Problem
from bench.problems.shapes import within_walls
from kernels.bands import bands


class _Resolution(NamedTuple):
    """The intervals along each side of the raster that covers the box, and along each of a few fine lines."""

    raster: int
    fine: int


_VECTORISED = _Resolution(raster=512, fine=8192)
_POINT_BY_POINT = _Resolution(raster=128, fine=512)
"""A function that takes only scalars is slow, and gets fewer samples."""
_FINE_LINES = 16
"""This many evenly spaced fine lines run each way. Two more go through the raster's least and greatest values."""
_INSET = 1e-9
"""Samples keep this share of the box's width from its sides, since a function may have any value right on a side."""
_LEVEL_SAMPLES = 64
"""A line's median, and its deviation from that, are estimated from about this many of its samples."""
_COUNTED_VALUES = 64**2
"""A datum's distinct values are counted among about this many of the samples at which it changes."""
_FEW_VALUES = 32
"""A datum with no more distinct values than this is taken to be piecewise constant."""
_JUMP_BEND = 0.5
"""A datum jumps if its largest second difference exceeds this share of its largest first difference.

The share is 1 for a pure step, and near 0 for a smooth function.
"""

IRRATIONAL_OFFSET = (5**0.5 - 1) / 2
"""Samples that are shifted by this share of their spacing, the golden ratio's, miss all round coordinates."""
LEAST_CONTRAST = 0.1
"""A change in ln k must exceed this to count as a feature. It is a change of about 10% in k."""


class SampledDatum(NamedTuple):
    """A datum to be searched, with its `name` for messages. A conductivity is judged by its logarithm.

    For the datum of a boundary condition, `side` is the index in `Domain.sides`, and `stretch` is the range along
    that side over which the condition holds. Such a datum is sampled on that one line only.
    """

    name: str
    function: Datum
    is_conductivity: bool = False
    side: int | None = None
    stretch: Range = (-np.inf, np.inf)


class LineSamples(NamedTuple):
    """A datum's samples on some parallel lines that run along `direction`, with statistics of them."""

    direction: int
    along: np.ndarray
    """The evenly spaced coordinates of the samples along every line."""
    at: np.ndarray
    """The other coordinate, of each line."""
    values: np.ndarray
    """The samples, indexed as [line, sample], as `values_at` gives them."""
    largest_bend: np.ndarray
    """The largest absolute second difference on each line."""
    total_deviation: np.ndarray
    """An estimate, for each line, of the sum of its samples' distances from their median."""
    mean_magnitude: float
    is_piecewise_constant: bool
    has_jump: bool
    is_one_per_pixel: bool
    """Whether the samples along a line are the centres of the pixels of `Cells`."""


_cache: WeakKeyDictionary[Problem, dict[int, list[LineSamples]]] = WeakKeyDictionary()
"""The samples of each problem that is still in use, by the datum's place in the order of `_data_to_sample`."""


def sampled_data(grid: Grid) -> Iterator[tuple[SampledDatum, list[LineSamples]]]:
    """Yield each datum that has no outline, with its samples.

    For a datum in the region, the list holds the raster as lines along the first coordinate, the same raster as lines
    along the second, and then any fine lines. Lines with fewer than two samples are left out.
    """
    known = _cache.setdefault(grid.stated, {})
    for index, datum in enumerate(_data_to_sample(grid.problem)):
        if index not in known:
            known[index] = [lines for lines in _take_samples(grid, datum) if len(lines.along) > 1]
        yield datum, known[index]


def function_jumps(grid: Grid, function: Datum) -> bool:
    """Say whether one of the functions of `grid.problem` has a jump anywhere."""
    for datum, samples in sampled_data(grid):
        if datum.function is function and any(lines.has_jump for lines in samples):
            return True
    return False


def has_jumps(grid: Grid) -> bool:
    """Say whether any function of the problem, or any datum of a side, jumps. `Cells` in the region do not count."""
    for datum, samples in sampled_data(grid):
        counts = datum.side is not None or not isinstance(datum.function, Cells)
        if counts and any(lines.has_jump for lines in samples):
            return True
    return False


def values_at(grid: Grid, datum: SampledDatum, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a datum, or ln k for a conductivity, at some points. It is NaN outside the region, or where it fails."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    in_region = within_walls(grid.domain.walls, a, b) if grid.domain.walls else None
    values = np.broadcast_to(sample("", datum.function, a, b, in_region, strict=False), shape)
    if datum.is_conductivity:
        values = np.log(np.maximum(values, np.finfo(float).tiny))  # k may be 0.
    is_usable = np.isfinite(values)
    if in_region is not None:
        is_usable &= in_region
    return values if is_usable.all() else np.where(is_usable, values, np.nan)


def _data_to_sample(problem: Problem) -> Iterator[SampledDatum]:
    for name, datum in problem.data.items():
        if _varies_without_outline(datum):
            yield SampledDatum(name, datum, is_conductivity=name in problem.conductivities)
    if isinstance(problem.domain, Mapped):
        for direction in (0, 1):
            yield SampledDatum("the map's stretching", partial(_stretching, problem.domain, direction))
    for side, name in enumerate(problem.domain.sides):
        for condition, low, high in stretches(problem.sides.get(name)):
            for datum in condition.data.values():
                if callable(datum):
                    yield SampledDatum(f"the data on {name}", datum, side=side, stretch=(low, high))


def _varies_without_outline(datum: Datum) -> bool:
    """Say whether a datum is, or contains, a function or `Cells`. Plain `Materials` are left to `drawn`."""
    if isinstance(datum, Materials):
        return any(map(_varies_without_outline, datum.values))
    return callable(datum)


def _stretching(domain: Mapped, direction: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the length into which a map turns a unit of one coordinate. A ripple in the map is a peak of this."""
    along, across = (a, b) if direction == 0 else (b, a)
    low, high = domain.ranges[direction]
    half_interval = 0.5 * (high - low) / _VECTORISED.fine
    start = np.clip(along - half_interval, low, high)
    end = np.clip(along + half_interval, low, high)
    x_start, y_start = domain.physical(*in_coordinate_order(direction, start, across))
    x_end, y_end = domain.physical(*in_coordinate_order(direction, end, across))
    return np.hypot(x_end - x_start, y_end - y_start) / (end - start)


def _take_samples(grid: Grid, datum: SampledDatum) -> list[LineSamples]:
    """Sample a datum of a side along that side, and any other on a raster and on fine lines."""
    ranges = grid.domain.ranges
    resolution = _VECTORISED if takes_arrays(datum.function, ranges) else _POINT_BY_POINT
    if datum.side is not None:
        across, end = divmod(datum.side, 2)
        return [_on_fine_lines(grid, datum, 1 - across, np.array([ranges[across][end]]), resolution.fine)]

    a, a_is_per_pixel = _raster_coordinates(grid, datum, 0, resolution.raster)
    b, b_is_per_pixel = _raster_coordinates(grid, datum, 1, resolution.raster)
    raster = values_at(grid, datum, a[:, None], b)
    samples = [
        _with_statistics(0, along=a, at=b, values=raster.T, is_one_per_pixel=a_is_per_pixel),
        _with_statistics(1, along=b, at=a, values=raster, is_one_per_pixel=b_is_per_pixel),
    ]
    if isinstance(datum.function, Cells) or np.isnan(raster).all():
        return samples

    i, j = np.unravel_index([np.nanargmin(raster), np.nanargmax(raster)], raster.shape)
    for direction, through_extremes in ((0, b[j]), (1, a[i])):
        # These lines lie off the raster, so that no periodic pattern can have its zeros on both.
        evenly_spaced = np.interp(np.arange(_FINE_LINES) + IRRATIONAL_OFFSET, [0, _FINE_LINES], ranges[1 - direction])
        at = np.concatenate([evenly_spaced, through_extremes])
        samples.append(_on_fine_lines(grid, datum, direction, at, resolution.fine))
    return samples


def _evenly_spaced(ends: Range, intervals: int) -> np.ndarray:
    low, high = ends
    inset = _INSET * (high - low)
    return np.linspace(low + inset, high - inset, intervals + 1)


def _raster_coordinates(grid: Grid, datum: SampledDatum, direction: int, intervals: int) -> tuple[np.ndarray, bool]:
    """Return the raster's coordinates along a direction, and whether they are the centres of the datum's pixels."""
    low, high = grid.domain.ranges[direction]
    if isinstance(datum.function, Cells):
        centres = np.convolve(datum.function.borders(direction), [0.5, 0.5], "valid")
        centres = centres[(centres > low) & (centres < high)]
        # A wall may leave only a sliver of a pixel. So with walls, the pixels must be finer than the usual raster.
        too_few = intervals if grid.domain.walls else 0
        if len(centres) > too_few:
            return centres, True
    return _evenly_spaced((low, high), intervals), False


def _on_fine_lines(grid: Grid, datum: SampledDatum, direction: int, at: np.ndarray, intervals: int) -> LineSamples:
    """Sample a datum on lines along `direction`, at these values of the other coordinate."""
    along = _evenly_spaced(grid.domain.ranges[direction], intervals)
    if datum.side is not None:
        along = along[1:-1]  # A corner may have the value of the next side.
    low, high = datum.stretch
    along = along[(along > low) & (along < high)]
    values = values_at(grid, datum, *in_coordinate_order(direction, along, at[:, None]))
    return _with_statistics(direction, along, at, values, is_one_per_pixel=False)


def _with_statistics(
    direction: int, along: np.ndarray, at: np.ndarray, values: np.ndarray, is_one_per_pixel: bool
) -> LineSamples:
    largest_bend = np.zeros(len(values))
    largest_change = 0.0
    total_magnitude = 0.0
    has_changed = np.zeros(values.shape, bool)
    for rows in bands(*values.shape):
        band = np.ascontiguousarray(values[rows])
        differences = np.diff(band)
        # A line of two samples has only a first difference. np.fmax passes over the NaN outside the region.
        bends = np.diff(differences) if len(along) > 2 else differences
        largest_bend[rows] = np.fmax.reduce(np.abs(bends), axis=1, initial=0)
        changes = np.abs(differences)
        largest_change = np.fmax.reduce(changes, axis=None, initial=largest_change)
        has_changed[rows, 1:] = changes > 0
        magnitude = np.abs(band).sum()
        total_magnitude += np.nansum(np.abs(band)) if np.isnan(magnitude) else magnitude
    has_jump = bool(largest_bend.max(initial=0) > _JUMP_BEND * largest_change > 0)

    changed = np.flatnonzero(has_changed)
    stride = max(len(changed) // _COUNTED_VALUES, 1)
    is_piecewise_constant = len(np.unique(values.flat[changed[::stride]])) <= _FEW_VALUES

    return LineSamples(
        direction,
        along,
        at,
        values,
        largest_bend=largest_bend,
        total_deviation=_total_deviation(values),
        mean_magnitude=float(total_magnitude / max(values.size, 1)),
        is_piecewise_constant=is_piecewise_constant,
        has_jump=has_jump,
        is_one_per_pixel=is_one_per_pixel,
    )


def _total_deviation(values: np.ndarray) -> np.ndarray:
    """Estimate Σ|value - median| along each row from a few of its samples. NaN counts as 0."""
    count = values.shape[1]
    few = np.nan_to_num(values[:, :: max(count // _LEVEL_SAMPLES, 1)])
    median = np.median(few, axis=1, keepdims=True) if few.size else 0
    return np.abs(few - median).sum(axis=1) * count / max(few.shape[1], 1)
