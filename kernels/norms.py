"""Norms of the difference between two (m, n) fields."""

import numpy as np

from kernels.jit import kernel
from kernels.simd import LANES, fma, load, splat, total


@kernel
def squared_change(new: np.ndarray, old: np.ndarray, pole: bool) -> float:
    """Return Σ (new - old)², counting a hub's row once."""
    first = new.shape[1] - 1 if pole else 0
    stop, wide, squares = new.size - (new.size - first) % LANES, splat(0.0), 0.0
    for at in range(first, stop, LANES):
        change = load(new, at, wide) - load(old, at, wide)
        wide = fma(change, change, wide)
    for at in range(stop, new.size):
        squares += (load(new, at, 0.0) - load(old, at, 0.0)) ** 2
    return squares + total(wide)


@kernel
def largest_relative_change(new: np.ndarray, old: np.ndarray, enough: float) -> float:
    """Return max |(new - old) / new| with 0/0 as 0, or the first such ratio above `enough`."""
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
    """Return the largest, mean and root-mean-square |field - exact|, without the first `skip` nodes and NaNs."""
    largest = sum_ = squares = 0.0
    count = 0
    for at in range(skip, field.size):
        error = abs(load(field, at, 0.0) - load(exact, at, 0.0))
        if error == error:
            largest, sum_, squares, count = max(largest, error), sum_ + error, squares + error * error, count + 1
    return largest, sum_ / count, (squares / count) ** 0.5
