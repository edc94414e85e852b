"""What every reader returns, and the limit on the number of cells.

A file lists its rows from the top, as it looks. `Cells.values` is indexed as [i, j], with i from the left and j from
the bottom. `from_rows` turns the one into the other:

    rows = [[1, 2, 3],      values = [[4, 1],
            [4, 5, 6]]                [5, 2],
                                      [6, 3]]
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bench.errors import InputError

MOST_CELLS = 4096**2
Extent = tuple[tuple[float, float], tuple[float, float]]
"""A box, as the (low, high) of the first coordinate and of the second."""

# A huge no-data marker, such as the lowest float -3.4028235e38, is printed to six digits or more, and not always to the
# same number. So above this size, a cell matches the marker if it is within this share of it.
_ROUNDED_MARKERS_ABOVE = 1e15
_MARKER_ROUNDING = 1e-5


class Origin(NamedTuple):
    """The file that cells came from, for messages that point to a cell.

    `rows` (from the top) and `columns` hold the number that each row and column of data has in the file, counted from
    1. They leave out the file's headers, labels and comments.
    """

    path: str
    rows: Sequence[int]
    columns: Sequence[int]


class NoData(NamedTuple):
    """The cells for which a raster has no value: a mask shaped like the values, and the number that marks them."""

    mask: np.ndarray
    marker: float


class Contents(NamedTuple):
    """A file's values, indexed as `Cells.values` is. A `warning` says how they differ from the file's numbers."""

    values: np.ndarray
    origin: Origin | None = None
    extent: Extent | None = None
    no_data: NoData | None = None
    warning: str = ""


def from_rows(path: str, rows: np.ndarray, *, origin: Origin | None = None, marker: float | None = None) -> Contents:
    """Turn rows, listed from the top, into contents. Cells that hold the no-data `marker` become 0.

    Without an `origin`, the rows and columns are numbered 1, 2, 3, and so on.
    """
    if origin is None:
        origin = Origin(path, range(1, rows.shape[0] + 1), range(1, rows.shape[1] + 1))
    values = rows[::-1].T
    if marker is None:
        return Contents(values, origin)

    mask = _marked(values, marker)
    if not mask.any():
        return Contents(values, origin)
    if mask.all():
        raise InputError(f"{path}: every cell is marked as no data ({marker:g}); give a raster that holds values")
    warning = (
        f"{path}: no data ({marker:g}) in {mask.sum():,} of {mask.size:,} cells; "
        "these are read as 0, so in k they are cut out"
    )
    return Contents(np.where(mask, 0, values), origin, no_data=NoData(mask, marker), warning=warning)


def _marked(values: np.ndarray, marker: float) -> np.ndarray:
    """Flag the values that stand for no data, allowing for the ways in which the marker may have been rounded."""
    if np.isnan(marker):
        return np.isnan(values)
    if abs(marker) > _ROUNDED_MARKERS_ABOVE:
        return np.isclose(values, np.float64(marker), rtol=_MARKER_ROUNDING, atol=0)
    if values.dtype == np.float32:
        return values == np.float32(marker)
    if marker.is_integer():
        return values == np.float64(marker)
    # A marker such as -9999.9 may have passed through single precision, in the header or in the cells.
    single = np.float32(marker)
    return np.isin(values, (marker, float(single), float(str(single))))


def check_size(what: str, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{what}: {rows:,} × {columns:,} cells are beyond the limit of {MOST_CELLS:,} (4096²); crop or coarsen them"
        )
