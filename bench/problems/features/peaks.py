"""Find peaks and troughs that are narrower than a cell, in the samples of a function or of `Cells`.

The search has two steps. First, a peak on a line of samples is narrow if a morphological opening, one cell wide, cuts
it off; what is cut off is known as the top-hat transform. But a line that merely grazes a large shape shows such a
peak too. So secondly, each peak is sampled again in two dimensions, to see whether it belongs to one wide part.

A trough is a peak of the negated datum. The thresholds here are tuned values.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from bench.problems.domains import in_coordinate_order
from bench.problems.features.layers import Layer, LayerCheck
from bench.problems.features.sampled import LEAST_CONTRAST, LineSamples, SampledDatum, values_at
from bench.problems.geometry.grid import Grid

_NEARLY_A_CELL = 0.98
"""The opening is this many steps wide: just under one, so that a part exactly one cell wide is resolved."""
_LEAST_SHARE_OF_LINE = 0.005
"""Except in k, the narrow peaks on a line count only if they make up this share of the line's total deviation."""
_ROUNDING = 1e-6
"""Except in k, a peak that is lower than this share of the datum's mean magnitude is rounding error."""
_PROMINENCE = 0.5
"""A peak of a smooth datum must make up this share of the datum's whole range in its surroundings."""
_PROMINENCE_IN_K = 0.75
"""The same for k. It is higher, since a rough medium has many lesser peaks."""
_SURROUNDINGS = 3
"""A peak's surroundings reach this many cells to each side."""
_SAMPLES_PER_CELL = 12
"""The resolution at which a peak's surroundings are sampled in two dimensions."""
_LEAST_SPOT = 1e-3
"""Except in k, a spot that is narrow both ways must hold this share of the integral of the datum's magnitude."""
_MOST_CANDIDATES = 200
"""On one set of lines, at most this many peaks, and as many troughs, are examined."""


class Peak(NamedTuple):
    """A narrow peak (a `sign` of 1) or trough (-1) at `point`.

    Close to the point, `sign` times the datum is above `level`, which is half way up the part that the opening cut
    off. `layer` is the peak's extent along its line: the layer that it would be, if it ran from side to side.
    """

    point: tuple[float, float]
    layer: Layer
    sign: int
    level: float


def find_narrow_peak(grid: Grid, datum: SampledDatum, samples: list[LineSamples]) -> Peak | None:
    """Return the first peak or trough of a datum that this grid does not resolve, if there is one."""
    # A layer shows the same peak on every line that crosses it, and is judged only once.
    is_exact_layer = cache(LayerCheck(grid).is_uniform_and_exact)
    for lines in samples:
        for peak in _candidates(grid, datum, lines):
            if datum.is_conductivity and is_exact_layer(peak.layer):
                continue
            # The data on a side have no second dimension to look at.
            if datum.side is not None or not _is_harmless(grid, datum, peak, samples[0].mean_magnitude):
                return peak
    return None


def _candidates(grid: Grid, datum: SampledDatum, lines: LineSamples) -> Iterator[Peak]:
    """Yield the narrow peaks and troughs on some lines that are large enough to count."""
    axis = grid.axes[lines.direction]
    spacing = lines.along[1] - lines.along[0]
    width = int(np.ceil(_NEARLY_A_CELL * axis.step / spacing))
    if not lines.is_one_per_pixel:
        width -= 1  # Depending on where it starts, a part that is a cell wide may hold one sample less.
    chosen = _lines_worth_searching(datum, lines, width)
    if width < 2 or not len(chosen):
        return

    is_periodic = axis.periodic and not np.isfinite(datum.stretch).any()  # A stretch of a Split has two ends.
    for sign in (1, -1):
        heights = sign * lines.values[chosen]
        top_hat = _top_hat(heights, width, _least_prominence(datum, lines), is_periodic)
        if datum.is_conductivity:
            counts = top_hat > LEAST_CONTRAST
        else:
            line_counts = top_hat.sum(axis=1) > _LEAST_SHARE_OF_LINE * lines.total_deviation[chosen]
            counts = (top_hat > _ROUNDING * lines.mean_magnitude) & line_counts[:, None]

        for row, run in _some_runs(counts):
            # A flat peak has many highest samples, and the middle one stands for it.
            highest = run[top_hat[row, run] == top_hat[row, run].max()]
            top = highest[len(highest) // 2]
            # The peak's edges lie somewhere before the next sample to either side. These two are in steps.
            low = (lines.along[run[0]] - spacing - axis.low) / axis.step
            high = (lines.along[run[-1]] + spacing - axis.low) / axis.step
            yield Peak(
                point=in_coordinate_order(lines.direction, lines.along[top], lines.at[chosen[row]]),
                layer=Layer(lines.direction, max(low, 0), min(high, axis.intervals)),
                sign=sign,
                level=heights[row, top] - top_hat[row, top] / 2,
            )


def _lines_worth_searching(datum: SampledDatum, lines: LineSamples, width: int) -> np.ndarray:
    """Return the indices of the lines that bend sharply enough to have a peak that counts within `width` samples.

    This spares the search on most lines of smooth data.
    """
    greatest_height = width**2 * lines.largest_bend / 4
    if datum.is_conductivity:
        return np.flatnonzero(greatest_height > LEAST_CONTRAST)
    return np.flatnonzero(width * greatest_height > _LEAST_SHARE_OF_LINE * lines.total_deviation)


def _least_prominence(datum: SampledDatum, lines: LineSamples) -> float | None:
    """Return how far a peak must stand out. None is for piecewise constant data, where every narrow piece counts."""
    if lines.is_piecewise_constant:
        return None
    return _PROMINENCE_IN_K if datum.is_conductivity else _PROMINENCE


def _top_hat(heights: np.ndarray, width: int, least_prominence: float | None, is_periodic: bool) -> np.ndarray:
    """Return how far each sample stands above the opening of its row by a window of `width` samples.

    With `least_prominence`, the result is kept only where it exceeds that share of the range of the heights nearby.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    # Beyond a wall the height is taken to be -∞, so that a part which the wall cuts short counts as narrow. So it is
    # beyond a side of the box, for data in pieces. But smooth data are mirrored there, or every slope would be a peak.
    if is_periodic:
        mode = "wrap"
    elif least_prominence is None:
        mode = "constant"
    else:
        mode = "mirror"
    is_outside = np.isnan(heights)
    low_outside = np.where(is_outside, -np.inf, heights)

    # A window of even width is off centre, so the dilation must lean the other way from the erosion.
    origin = -1 if width % 2 == 0 else 0
    eroded = minimum_filter1d(low_outside, width, mode=mode, cval=-np.inf)
    opened = maximum_filter1d(eroded, width, mode=mode, cval=-np.inf, origin=origin)
    with np.errstate(invalid="ignore"):
        top_hat = np.where(np.isfinite(opened) & (heights > opened), heights - opened, 0)
    if least_prominence is None:
        return top_hat

    # The opening cuts off the top of a wide, smooth hill too, but that is little beside the rise and fall around it.
    window = 2 * _SURROUNDINGS * width + 1
    lowest = minimum_filter1d(np.where(is_outside, np.inf, heights), window, mode="nearest")
    highest = maximum_filter1d(low_outside, window, mode="nearest")
    return np.where(top_hat > least_prominence * (highest - lowest), top_hat, 0)


def _some_runs(flags: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the row and the columns of each run of true flags. If there are very many, take some from all over."""
    # The difference of two booleans is true where they differ.
    rows, firsts = np.nonzero(np.diff(flags, prepend=False) & flags)
    _, lasts = np.nonzero(np.diff(flags, append=False) & flags)
    taken = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_CANDIDATES)).round().astype(int)
    for i in taken.tolist():
        yield rows[i], np.arange(firsts[i], lasts[i] + 1)


def _is_harmless(grid: Grid, datum: SampledDatum, peak: Peak, mean_magnitude: float) -> bool:
    """Say whether a peak, seen in two dimensions, is the edge of just one wide part, or a spot too weak to count.

    A peak that is connected to two wide parts is in a neck between them, and is not harmless.
    """
    from scipy import ndimage

    heights = peak.sign * _surroundings(grid, datum, peak.point)
    is_high = heights > peak.level
    centre = len(heights) // 2
    eight_neighbours = np.ones((3, 3), bool)

    # Flood the high samples from the peak. A sharp tip falls apart on a raster, so start from its neighbours too.
    seed = np.zeros(is_high.shape, bool)
    seed[centre - 1 : centre + 2, centre - 1 : centre + 2] = True
    flooded = ndimage.binary_dilation(seed, eight_neighbours, _SURROUNDINGS * _SAMPLES_PER_CELL, mask=is_high)
    connected = is_high & flooded

    # The core of a wide part is where a disc one cell wide fits in it. Label 0 is the background.
    clearance = ndimage.distance_transform_edt(np.pad(is_high, 1))[1:-1, 1:-1]
    cores, _ = ndimage.label(clearance >= _SAMPLES_PER_CELL / 2, eight_neighbours)
    wide_parts = set(cores[connected].tolist()) - {0}
    if wide_parts:
        return len(wide_parts) == 1
    if datum.is_conductivity:
        return False

    # These integrals are per cell. The level is half way up the peak, hence the factor of 2.
    is_spot = np.abs(np.argwhere(connected) - centre).max(initial=0) < _SAMPLES_PER_CELL
    integral = 2 * (heights[connected] - peak.level).sum() / _SAMPLES_PER_CELL**2
    least_integral = _LEAST_SPOT * mean_magnitude * grid.axes[0].intervals * grid.axes[1].intervals
    return bool(is_spot and integral < least_integral)


def _surroundings(grid: Grid, datum: SampledDatum, point: tuple[float, float]) -> np.ndarray:
    """Sample a datum on a square raster round a point, one cell wider than its surroundings. It is NaN off the box."""
    reach = (_SURROUNDINGS + 1) * _SAMPLES_PER_CELL
    offsets = np.arange(-reach, reach + 1) / _SAMPLES_PER_CELL
    a_axis, b_axis = grid.axes
    a = a_axis.wrap(point[0] + a_axis.step * offsets)
    b = b_axis.wrap(point[1] + b_axis.step * offsets)
    a_in_box = (a >= a_axis.low) & (a <= a_axis.high)
    b_in_box = (b >= b_axis.low) & (b <= b_axis.high)

    values = np.full((len(a), len(b)), np.nan)
    values[np.ix_(a_in_box, b_in_box)] = values_at(grid, datum, a[a_in_box, None], b[b_in_box])
    return values
