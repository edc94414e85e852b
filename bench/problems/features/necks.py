"""Find diagonal necks in a k that is a function or `Cells`: two corners that just overlap, or just miss each other.

    ########.......
    ########.......     The neck is narrow only along a diagonal. Every line along an axis crosses
    ###############     a wide run of each material, so `peaks` cannot see it.
    .......########
    .......########

A neck shows as a saddle: a small window with one material at both ends of one diagonal, and another material at both
ends of the other. Corners that meet in a point, as on a chessboard, make a saddle too. But they look the same at
every scale, and so are no feature.
"""

import numpy as np

from bench.problems.features.sampled import IRRATIONAL_OFFSET, LEAST_CONTRAST, LineSamples, SampledDatum, values_at
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells

_MOST_CANDIDATES = 200
"""At most this many groups of saddles are examined."""
_SAMPLES_PER_CELL = 64
"""The resolution at which a function is sampled again round a saddle."""


def find_diagonal_neck(grid: Grid, datum: SampledDatum, samples: list[LineSamples]) -> tuple[float, float] | None:
    """Return the coordinates of a neck that is narrower than a cell, if the datum is a piecewise constant k."""
    from scipy.ndimage import find_objects, label, maximum_filter

    has_raster = [lines.direction for lines in samples[:2]] == [0, 1]
    if not datum.is_conductivity or not has_raster:
        return None
    if not all(lines.is_piecewise_constant for lines in samples[:2]):
        return None
    raster = samples[1].values
    a = samples[1].at
    b = samples[1].along

    rows = _window_size(grid.axes[0].step, a)
    columns = _window_size(grid.axes[1].step, b)
    if rows == columns == 1:
        return None  # The raster is too coarse to tell a neck from corners that meet.
    saddles = _saddles(raster, rows, columns)
    if not saddles.any():
        return None

    # Where corners meet, even the smallest window shows a saddle.
    near_a_meeting = maximum_filter(_saddles(raster, 1, 1), (2 * rows + 1, 2 * columns + 1))
    groups, count = label(saddles & ~near_a_meeting[: saddles.shape[0], : saddles.shape[1]])
    if not count:
        return None
    for bounding_box in find_objects(groups, min(count, _MOST_CANDIDATES)):
        # Take the window in the middle of the group, and then the middle of that window.
        i, j = ((span.start + span.stop) // 2 for span in bounding_box)
        point = a[i + rows // 2], b[j + columns // 2]
        if isinstance(datum.function, Cells) or not _corners_meet(grid, datum, point):
            return point
    return None


def _window_size(step: float, coordinates: np.ndarray) -> int:
    """Return the raster's intervals along one side of a window whose diagonal is a cell long."""
    spacing = coordinates[1] - coordinates[0]
    return max(int(step / 2**0.5 / spacing), 1)


def _saddles(log_k: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Flag, by their first corner, the windows of this size in which one diagonal's ends both exceed the other's."""
    rising = log_k[:-rows, :-columns], log_k[rows:, columns:]
    falling = log_k[rows:, :-columns], log_k[:-rows, columns:]
    rising_excess = np.minimum(*rising) - np.maximum(*falling)
    falling_excess = np.minimum(*falling) - np.maximum(*rising)
    return np.maximum(rising_excess, falling_excess) > LEAST_CONTRAST


def _corners_meet(grid: Grid, datum: SampledDatum, point: tuple[float, float]) -> bool:
    """Say whether two corners of a function meet within a cell of a point.

    The raster may lie on the very lines along which the function jumps, where it may have any value. That can make
    corners which meet look like a neck, so these samples lie off the raster.
    """
    offsets = (np.arange(-_SAMPLES_PER_CELL, _SAMPLES_PER_CELL) + IRRATIONAL_OFFSET) / _SAMPLES_PER_CELL
    a, b = (np.clip(at + axis.step * offsets, axis.low, axis.high) for at, axis in zip(point, grid.axes, strict=True))
    return bool(_saddles(values_at(grid, datum, a[:, None], b), 1, 1).any())
