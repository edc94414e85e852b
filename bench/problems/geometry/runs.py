"""Evaluate something on a lattice, when it is constant along each row between a few known places.

Whether a node is in a polygon is such a thing. Testing a million nodes takes far longer than testing one in each run.
"""

from collections.abc import Callable

import numpy as np


def by_runs(stands_alone: np.ndarray, evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `evaluate(rows, columns)` at every entry of a 2-D array, from one call on few of them.

    It is evaluated at each entry that `stands_alone`, and at the first of each run of other entries in a row.
    """
    starts_run = stands_alone.copy(order="C")
    starts_run[:, 1:] |= stands_alone[:, :-1]
    starts_run[:, 0] = True
    starts = np.flatnonzero(starts_run)
    values = evaluate(*np.divmod(starts, stands_alone.shape[1]))
    return np.repeat(values, np.diff(starts, append=stands_alone.size)).reshape(stands_alone.shape)
