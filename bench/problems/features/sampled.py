"""Find what is narrower than a cell in data that have no outline: functions, and the pixels of Cells.

Each datum is sampled along lines. A peak or a trough on a line is narrow if a morphological opening, one cell wide,
cuts it off. A line that grazes a large shape shows such a peak too, so each is then looked at in two dimensions.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.data import Datum, sample, takes_arrays
from bench.problems.domains import Mapped
from bench.problems.features.layers import Layer, Layers
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials
from bench.problems.problem import Problem
from bench.problems.shapes import within_walls

_RASTER, _FINE, _FINE_LINES = 512, 8192, 16
"""A function is sampled on a raster of so many intervals a side, and more finely on a few lines each way."""
_SCALAR_RASTER, _SCALAR_FINE = 128, 512
_GOLDEN = (5**0.5 - 1) / 2
_LEAST_CONTRAST = 0.1
"""A peak in the logarithm of k must be higher than this to count."""
_LEAST_SHARE = 0.005
"""The narrow peaks of any other datum must hold this share of what lies on their line."""
_STANDS_OUT, _STANDS_OUT_IN_K = 0.5, 0.75
"""The share of the change near it that a peak of smooth data must make up. A rough medium has many lesser ones."""
_FEW_VALUES = 32
"""A datum with no more values is in pieces, so each of its narrow peaks is a piece, whatever lies near."""
_LEAST_SPOT = 1e-3
"""A spot that is narrow both ways must also hold this share of the whole datum."""
_ROUND_OFF = 1e-6
_ROUGHLY = 64
"""The samples of a line from which its general level is judged."""
_CELL = 0.98
_SURROUNDINGS = 3
"""The cells to each side of a peak that are looked at."""
_ZOOM = 12
"""The samples to a cell in that closer look."""
_MOST_LOOKS = 200


class _Lines(NamedTuple):
    """Samples of a datum, a row for each line. They run along `direction`, and are NaN outside the region."""

    direction: int
    along: np.ndarray
    at: np.ndarray
    values: np.ndarray
    bend: np.ndarray  # the largest second difference on each line
    content: np.ndarray  # the sum of each line's distances from its median
    size: float  # the mean size of the values
    in_pieces: bool
    jumps: bool
    on_pixels: bool  # there is one sample to each pixel


class _Peak(NamedTuple):
    """Round `point`, `sign` times the datum is above `level`. If the peak is a layer, it is this `layer`."""

    point: tuple[float, float]
    layer: Layer
    sign: int
    level: float


class _Datum(NamedTuple):
    """`is_conductivity` data are judged by their logarithm. Data of a side have no second dimension."""

    name: str
    given: Datum
    is_conductivity: bool = False
    side: int | None = None
    stretch: tuple[float, float] = (-np.inf, np.inf)


_sampled: WeakKeyDictionary[Problem, dict[int, list[_Lines]]] = WeakKeyDictionary()


def _has_no_outline(datum: Datum) -> bool:
    return any(map(_has_no_outline, datum.values)) if isinstance(datum, Materials) else callable(datum)


def _stretching(domain: Mapped, direction: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the length into which a map turns a unit of one coordinate."""
    low, high = domain.ranges[direction]
    ends = [np.clip((a, b)[direction] + side * (high - low) / _FINE, low, high) for side in (-0.5, 0.5)]
    first, last = (np.array(domain.physical(*((a, end) if direction else (end, b)))) for end in ends)
    return np.hypot(*(last - first)) / (ends[1] - ends[0])


def _data(problem: Problem) -> Iterator[_Datum]:
    for name, datum in problem.data.items():
        if _has_no_outline(datum):
            yield _Datum(name, datum, name in problem.conductivities)
    if isinstance(problem.domain, Mapped):
        for direction in (0, 1):
            yield _Datum("the map's stretching", partial(_stretching, problem.domain, direction))
    for side, name in enumerate(problem.domain.sides):
        for condition, low, high in stretches(problem.sides.get(name)):
            for datum in filter(callable, condition.data.values()):
                yield _Datum(f"the data on {name}", datum, side=side, stretch=(low, high))


def _values(grid: Grid, datum: _Datum, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shape = np.broadcast_shapes(a.shape, b.shape)
    inside = within_walls(grid.domain.walls, a, b) if grid.domain.walls else None
    values = np.broadcast_to(sample("", datum.given, a, b, inside, strict=False), shape)
    if datum.is_conductivity:
        values = np.log(np.maximum(values, np.finfo(float).tiny))
    return np.where(np.isfinite(values) & (True if inside is None else inside), values, np.nan)


def _lines(direction: int, along: np.ndarray, at: np.ndarray, values: np.ndarray, on_pixels: bool = False) -> _Lines:
    bend = np.fmax.reduce(np.abs(np.diff(values, 2 if len(along) > 2 else 1)), 1, initial=0)
    some = np.nan_to_num(values[:, :: max(len(along) // _ROUGHLY, 1)])
    middle = np.median(some, axis=1, keepdims=True) if some.size else 0
    content = np.abs(some - middle).sum(1) * len(along) / max(some.shape[1], 1)
    steps = np.abs(np.diff(values))
    # Where a function is smooth, its second differences are far below its first.
    jumps = bool(bend.max(initial=0) > 0.5 * np.fmax.reduce(steps, None, initial=0) > 0)
    changed = values[:, 1:][steps > 0]
    in_pieces = len(np.unique(changed[:: max(len(changed) // _ROUGHLY**2, 1)])) <= _FEW_VALUES
    size = float(np.nansum(np.abs(values)) / max(values.size, 1))
    return _Lines(direction, along, at, values, bend, content, size, in_pieces, jumps, on_pixels)


def _sample_lines(grid: Grid, datum: _Datum) -> list[_Lines]:
    ranges = grid.domain.ranges
    raster, fine = (_RASTER, _FINE) if takes_arrays(datum.given, ranges) else (_SCALAR_RASTER, _SCALAR_FINE)

    def spaced(direction: int, intervals: int) -> np.ndarray:
        low, high = ranges[direction]
        inset = 1e-9 * (high - low)  # a function may have any value on a side itself
        return np.linspace(low + inset, high - inset, intervals + 1)

    def finely(direction: int, at: np.ndarray) -> _Lines:
        along = spaced(direction, fine)
        if datum.side is not None:
            along = along[1:-1]  # a corner may have the value of the next side
        along = along[(along > datum.stretch[0]) & (along < datum.stretch[1])]
        points = (at[:, None], along) if direction else (along, at[:, None])
        return _lines(direction, along, at, _values(grid, datum, *points))

    if datum.side is not None:
        across, end = divmod(datum.side, 2)
        return [finely(1 - across, np.array([ranges[across][end]]))]
    nodes = [spaced(d, raster) for d in (0, 1)]
    on_pixels = [False, False]
    if isinstance(datum.given, Cells):
        for d, (low, high) in enumerate(ranges):
            middles = np.convolve(datum.given.borders(d), [0.5, 0.5], "valid")
            middles = middles[(middles > low) & (middles < high)]
            if len(middles) > (raster if grid.domain.walls else 0):  # a wall may leave less than a pixel
                nodes[d], on_pixels[d] = middles, True
    values = _values(grid, datum, nodes[0][:, None], nodes[1])
    found = [_lines(d, nodes[d], nodes[1 - d], values if d else values.T, on_pixels[d]) for d in (0, 1)]
    if isinstance(datum.given, Cells) or np.isnan(values).all():
        return found
    extremes = np.unravel_index([np.nanargmin(values), np.nanargmax(values)], values.shape)
    for d in (0, 1):
        # These lines lie off the raster, so that no pattern can have its zeros on both.
        evenly = np.interp(np.arange(_FINE_LINES) + _GOLDEN, [0, _FINE_LINES], ranges[1 - d])
        found.append(finely(d, np.r_[evenly, nodes[1 - d][extremes[1 - d]]]))
    return found


def _narrow_heights(heights: np.ndarray, width: int, stands_out: float, periodic: bool) -> np.ndarray:
    """Return how far each sample stands above what is `width` samples wide.

    A peak must be higher than the share `stands_out` of all the change near it. That is zero for data in pieces.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    # A wall ends a peak, and a closed side ends a piece. A smooth slope up to a side is mirrored there.
    mode = "wrap" if periodic else "mirror" if stands_out else "constant"
    eroded = minimum_filter1d(np.where(np.isnan(heights), -np.inf, heights), width, mode=mode, cval=-np.inf)
    opened = maximum_filter1d(eroded, width, mode=mode, cval=-np.inf, origin=width % 2 - 1)
    with np.errstate(invalid="ignore"):
        peaks = np.where(np.isfinite(opened) & (heights > opened), heights - opened, 0)
    if not stands_out:
        return peaks
    # The top of a smooth hill is cut off too, but that is little beside the rise and fall around it.
    window = 2 * _SURROUNDINGS * width + 1
    foot = minimum_filter1d(np.where(np.isnan(heights), np.inf, heights), window, mode="nearest")
    summit = maximum_filter1d(np.where(np.isnan(heights), -np.inf, heights), window, mode="nearest")
    return np.where(peaks > stands_out * (summit - foot), peaks, 0)


def _narrow_runs(grid: Grid, datum: _Datum, lines: _Lines) -> Iterator[_Peak]:
    """Yield the narrow peaks and troughs that are large enough to count; if there are many, some from all over."""
    axis, spacing = grid.axes[lines.direction], lines.along[1] - lines.along[0]
    width = int(np.ceil(_CELL * axis.step / spacing))
    if not lines.on_pixels:
        width -= 1  # a part that is a cell wide may hold one sample less than its share
    # A peak is no higher than the sharpest bend of its line allows, which spares most lines of smooth data.
    highest = width**2 * lines.bend / 4
    may_count = highest > _LEAST_CONTRAST if datum.is_conductivity else width * highest > _LEAST_SHARE * lines.content
    chosen = np.flatnonzero(may_count)
    if width < 2 or not len(chosen):
        return
    periodic = axis.periodic and not np.isfinite(datum.stretch).any()
    stands_out = 0 if lines.in_pieces else _STANDS_OUT_IN_K if datum.is_conductivity else _STANDS_OUT
    for sign in (1, -1):
        heights = sign * lines.values[chosen]
        peaks = _narrow_heights(heights, width, stands_out, periodic)
        if datum.is_conductivity:
            counts = peaks > _LEAST_CONTRAST
        else:
            counts = (peaks > _ROUND_OFF * lines.size) & (peaks.sum(1) > _LEAST_SHARE * lines.content[chosen])[:, None]
        rows, firsts = np.nonzero(np.diff(counts, prepend=False) & counts)
        _, lasts = np.nonzero(np.diff(counts, append=False) & counts)
        for k in np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LOOKS)).round().astype(int).tolist():
            row, run = rows[k], np.arange(firsts[k], lasts[k] + 1)
            tops = run[peaks[row, run] == peaks[row, run].max()]
            top = tops[len(tops) // 2]
            point = (lines.along[top], lines.at[chosen[row]])
            low, high = (lines.along[run[[0, -1]]] + [-spacing, spacing] - axis.low) / axis.step
            yield _Peak(
                point[::-1] if lines.direction else point,
                Layer(lines.direction, max(low, 0), min(high, axis.intervals)),
                sign,
                level=heights[row, top] - peaks[row, top] / 2,
            )


def _is_harmless(grid: Grid, datum: _Datum, peak: _Peak, mean_size: float) -> bool:
    """Look at a peak in two dimensions. Say whether it is the rim of just one wide part, or a spot too weak to count.

    A peak that leads to two wide parts is in a neck between them.
    """
    from scipy import ndimage

    middle = (_SURROUNDINGS + 1) * _ZOOM
    offsets = np.arange(-middle, middle + 1) / _ZOOM
    a, b = (axis.wrap(at + axis.step * offsets) for at, axis in zip(peak.point, grid.axes, strict=True))
    a_within, b_within = ((at >= axis.low) & (at <= axis.high) for at, axis in zip((a, b), grid.axes, strict=True))
    values = np.full((len(a), len(b)), np.nan)
    values[np.ix_(a_within, b_within)] = _values(grid, datum, a[a_within, None], b[b_within])
    part = peak.sign * values > peak.level

    all_ways = np.ones((3, 3), bool)
    start = np.zeros(part.shape, bool)
    start[middle - 1 : middle + 2, middle - 1 : middle + 2] = True  # a sharp tip falls apart on a raster
    reached = part & ndimage.binary_dilation(start, all_ways, _SURROUNDINGS * _ZOOM, mask=part)
    cores, _ = ndimage.label(ndimage.distance_transform_edt(np.pad(part, 1))[1:-1, 1:-1] >= _ZOOM / 2, all_ways)
    wide_parts = set(cores[reached].tolist()) - {0}
    if wide_parts or datum.is_conductivity:
        return len(wide_parts) == 1
    is_spot = np.abs(np.argwhere(reached) - middle).max(initial=0) < _ZOOM
    excess = 2 * (peak.sign * values[reached] - peak.level).sum() / _ZOOM**2
    return bool(is_spot and excess < _LEAST_SPOT * mean_size * grid.axes[0].intervals * grid.axes[1].intervals)


def _unresolved_peaks(grid: Grid, datum: _Datum, sets: list[_Lines]) -> Iterator[_Peak]:
    is_exact_layer = cache(Layers(grid).is_exact_where_even)
    for lines in sets:
        for peak in _narrow_runs(grid, datum, lines):
            if datum.is_conductivity and is_exact_layer(peak.layer):
                continue
            if datum.side is not None or not _is_harmless(grid, datum, peak, sets[0].size):
                yield peak


def _saddles(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Flag, by their first corner, the windows of this size whose two diagonals end in different materials."""
    rising = values[:-rows, :-columns], values[rows:, columns:]
    falling = values[rows:, :-columns], values[:-rows, columns:]
    contrast = np.maximum(np.minimum(*rising) - np.maximum(*falling), np.minimum(*falling) - np.maximum(*rising))
    return contrast > _LEAST_CONTRAST


def _corners_meet(grid: Grid, datum: _Datum, point: tuple[float, float]) -> bool:
    """Look at a function off the raster, since on the very lines along which it jumps it may have any value."""
    offsets = (np.arange(-_ROUGHLY, _ROUGHLY) + _GOLDEN) / _ROUGHLY
    a, b = (np.clip(at + axis.step * offsets, axis.low, axis.high) for at, axis in zip(point, grid.axes, strict=True))
    return bool(_saddles(_values(grid, datum, a[:, None], b), 1, 1).any())


def _diagonal_neck(grid: Grid, datum: _Datum, sets: list[_Lines]) -> tuple[float, float] | None:
    """Return a place where two corners in k just overlap, or just miss each other. No line along an axis shows that.

    Corners that meet in a point are the same at every scale, and so are no feature.
    """
    from scipy.ndimage import find_objects, label, maximum_filter

    if not datum.is_conductivity or [lines.direction for lines in sets[:2]] != [0, 1]:
        return None
    raster = sets[1]
    nodes = raster.at, raster.along
    # The window's diagonal is a cell long.
    rows, columns = (
        max(int(axis.step / 2**0.5 / (at[1] - at[0])), 1) for axis, at in zip(grid.axes, nodes, strict=True)
    )
    if not (sets[0].in_pieces and raster.in_pieces) or rows == columns == 1:
        return None
    necks = _saddles(raster.values, rows, columns)
    if not necks.any():
        return None
    near_a_meeting = maximum_filter(_saddles(raster.values, 1, 1), (2 * rows + 1, 2 * columns + 1))
    labels, count = label(necks & ~near_a_meeting[: necks.shape[0], : necks.shape[1]])
    for window in find_objects(labels, min(count, _MOST_LOOKS)) if count else []:
        i, j = ((part.start + part.stop) // 2 for part in window)
        point = nodes[0][i + rows // 2], nodes[1][j + columns // 2]
        if isinstance(datum.given, Cells) or not _corners_meet(grid, datum, point):
            return point
    return None


def _with_samples(grid: Grid) -> Iterator[tuple[_Datum, list[_Lines]]]:
    """Yield each datum with its samples, which are taken once for all of a problem's grids."""
    known = _sampled.setdefault(grid.stated, {})
    for place, datum in enumerate(_data(grid.problem)):
        if place not in known:
            known[place] = [lines for lines in _sample_lines(grid, datum) if len(lines.along) > 1]
        yield datum, known[place]


def jumps(grid: Grid, function: Datum) -> bool:
    """Say whether one of a problem's functions jumps."""
    return any(lines.jumps for datum, sets in _with_samples(grid) if datum.given is function for lines in sets)


def has_jumps(grid: Grid) -> bool:
    """Say whether any function of the problem, or any datum of a side, jumps."""
    return any(
        lines.jumps
        for datum, sets in _with_samples(grid)
        if datum.side is not None or not isinstance(datum.given, Cells)
        for lines in sets
    )


def narrow_peaks(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each function, or array of cells, that has a peak or trough narrower than a cell."""
    for datum, sets in _with_samples(grid):
        if peak := next(_unresolved_peaks(grid, datum, sets), None):
            kind = "peak" if peak.sign > 0 else "trough"
            at = "({:.4g}, {:.4g})".format(*peak.point)
            yield f"a {kind} of {datum.name} at {at} is narrower than a cell, and so unresolved"
        elif neck := _diagonal_neck(grid, datum, sets):
            at = "({:.4g}, {:.4g})".format(*neck)
            yield f"a neck between corners of {datum.name} at {at} is narrower than a cell, and so unresolved"
