"""Norms of the difference between two fields, for the stopping criteria and the errors of `bench.solving`.

Both fields are C-contiguous (m, n) arrays, and are read in flat order. No temporary array is made.
"""

import math

import numpy as np

from kernels.jit import kernel
from kernels.simd import LANES, fma, load, splat, sum_lanes


@kernel
def squared_change(new: np.ndarray, old: np.ndarray, pole: bool) -> float:
    """Return Σ (new - old)². With `pole`, row 0 repeats one unknown, which counts once."""
    first = new.shape[1] - 1 if pole else 0
    vectors_end = new.size - (new.size - first) % LANES
    vector_squares = splat(0.0)
    for at in range(first, vectors_end, LANES):
        change = load(new, at, vector_squares) - load(old, at, vector_squares)
        vector_squares = fma(change, change, vector_squares)
    squares = 0.0
    for at in range(vectors_end, new.size):
        squares += (load(new, at, 0.0) - load(old, at, 0.0)) ** 2
    return squares + sum_lanes(vector_squares)


@kernel
def largest_relative_change(new: np.ndarray, old: np.ndarray, enough: float) -> float:
    """Return max |(new - old) / new|, with 0/0 as 0.

    Stop at the first ratio above `enough` and return that, since it already shows that a tolerance is not met.
    """
    largest = 0.0
    for at in range(new.size):
        change = abs(load(new, at, 0.0) - load(old, at, 0.0))
        if change > 0:
            largest = max(largest, change / abs(load(new, at, 0.0)))
            if largest > enough:
                break
    return largest


@kernel
def error_norms(field: np.ndarray, exact: np.ndarray, skip: int) -> tuple[float, float, float]:
    """Return the largest, the mean and the root mean square of |field - exact|.

    Nodes where either is NaN are left out. So are the first `skip` nodes, which lets a pole count once.
    """
    largest = 0.0
    error_sum = 0.0
    squares = 0.0
    count = 0
    for at in range(skip, field.size):
        error = abs(load(field, at, 0.0) - load(exact, at, 0.0))
        if not math.isnan(error):
            largest = max(largest, error)
            error_sum += error
            squares += error * error
            count += 1
    return largest, error_sum / count, (squares / count) ** 0.5
