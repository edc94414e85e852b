"""Work through a large field with NumPy a few rows at a time, so that the temporary arrays stay in the cache.

An expression such as `abs(a - b).max()` on whole fields makes a pass over memory for each operation, and much of that
memory is fresh, so the system must first clear it. In bands the same expression is several times as fast, and unlike
a kernel it needs no compiling.
"""

import math
from collections.abc import Iterator

import numpy as np

_BAND_SIZE = 1 << 15
"""The values in one band. A few arrays of this many doubles fit into a core's L2 cache."""


def bands(rows: int, columns: int) -> Iterator[slice]:
    """Divide the rows of an array into slices, in order."""
    height = max(_BAND_SIZE // max(columns, 1), 1)
    for first in range(0, rows, height):
        yield slice(first, min(first + height, rows))


def range_of_difference(a: np.ndarray, b: np.ndarray, where: np.ndarray | None = None) -> tuple[float, float]:
    """Return the least and the greatest of a - b, over the nodes that `where` flags. A NaN makes both NaN."""
    lowest = math.inf
    highest = -math.inf
    for rows in bands(*a.shape):
        difference = a[rows] - b[rows]
        if where is not None and not where[rows].all():
            difference = difference[where[rows]]
        low = float(np.minimum.reduce(difference, axis=None, initial=math.inf))
        if math.isnan(low):
            return math.nan, math.nan
        lowest = min(lowest, low)
        highest = max(highest, float(np.maximum.reduce(difference, axis=None, initial=-math.inf)))
    return lowest, highest


def largest_difference(a: np.ndarray, b: np.ndarray) -> float:
    """Return max |a - b|, which is NaN if any difference is."""
    if a.size <= _BAND_SIZE:  # A tiny task would notice the cost of the loop.
        return float(np.maximum.reduce(np.abs(a - b), axis=None))
    lowest, highest = range_of_difference(a, b)
    return max(highest, -lowest)
