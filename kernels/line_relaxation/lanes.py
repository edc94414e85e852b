"""The Thomas algorithm on many lines at once. Each line is a column of an array, so adjacent lines fill a vector.

With d for the diagonal, the equations of one line are d[k]·x[k] - lower[k]·x[k - 1] - upper[k]·x[k + 1] = b[k].

    inverse pivots        p[k] = 1 / (d[k] - lower[k]·upper[k - 1]·p[k - 1])
    forward elimination   y[k] = p[k]·(b[k] + lower[k]·y[k - 1])
    back substitution     x[k] = y[k] + p[k]·upper[k]·x[k + 1]

A periodic line is a ring. All its nodes but the last are first solved as if the last were zero. Their response to a one
at the last node is the *spike*. The last node's own equation then gives its value, and that multiple of the spike is
added to the rest.

A solve works on the columns first ≤ column < last, and both bounds are multiples of LANES.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.simd import LANES, Lanes, aligned_array, fma, keep_loops_rolled, load, splat, store


class Lines(NamedTuple):
    """The equations of some lines. Each array is (length, width), and the width is a multiple of LANES.

    If the width is LANES, the columns must be equal, and any number of lines then share them.
    """

    lower: np.ndarray
    upper: np.ndarray
    pivots: np.ndarray
    """The diagonal, which `factorise` turns into the inverse pivots. It must not be zero in an unused column."""
    spikes: np.ndarray
    """Written by `factorise`. It has no rows unless the lines are rings."""

    @classmethod
    def with_unit_diagonal(cls, lower: np.ndarray, upper: np.ndarray, periodic: bool) -> "Lines":
        length, width = lower.shape
        pivots = aligned_array(length, width)
        pivots[:] = 1
        return cls(lower, upper, pivots, aligned_array(length if periodic else 0, width))


@inline
def _open_length(lines: Lines) -> int:
    """Return how many nodes of a line are solved as a tridiagonal system: all of them, but for the last of a ring."""
    return len(lines.pivots) - 1 if len(lines.spikes) else len(lines.pivots)


@inline
def column_mask(coefficients: np.ndarray) -> int:
    """Return the mask that takes a line's column to its column in `coefficients`, which is 0 if all lines share it."""
    return 0 if coefficients.shape[-1] == LANES else -1


@inline
def eliminated(lines: Lines, own: int, b: Lanes, before: Lanes) -> Lanes:
    """Return y, given b, and the y `before` it in the line. `own` is the flat index of the nodes' coefficients."""
    return load(lines.pivots, own, b) * fma(load(lines.lower, own, b), before, b)


@inline
def substituted(lines: Lines, own: int, y: Lanes, after: Lanes) -> Lanes:
    """Return x, given y, and the x `after` it in the line."""
    return fma(load(lines.pivots, own, y) * load(lines.upper, own, y), after, y)


@helper
def _substitute(lines: Lines, x: np.ndarray, first: int, last: int) -> None:
    """Eliminate and substitute back, in place, over the open part of each line."""
    keep_loops_rolled()
    width = x.shape[1]
    pitch = lines.pivots.shape[1]
    mask = column_mask(lines.pivots)
    length = _open_length(lines)
    zeros = splat(0.0)
    for column in range(first, last, LANES):
        store(x, column, eliminated(lines, column & mask, load(x, column, zeros), zeros))
    for k in range(1, length):
        for column in range(first, last, LANES):
            at = k * width + column
            store(x, at, eliminated(lines, k * pitch + (column & mask), load(x, at, zeros), load(x, at - width, zeros)))
    for k in range(length - 2, -1, -1):
        for column in range(first, last, LANES):
            at = k * width + column
            store(
                x, at, substituted(lines, k * pitch + (column & mask), load(x, at, zeros), load(x, at + width, zeros))
            )


@kernel
def factorise(lines: Lines) -> None:
    """Replace the diagonal in `lines.pivots` by the inverse pivots, and write the spikes of rings."""
    lower, upper, pivots, spikes = lines
    width = pivots.shape[1]
    length = _open_length(lines)
    like = splat(0.0)
    for at in range(0, width, LANES):
        store(pivots, at, 1.0 / load(pivots, at, like))
    for k in range(1, length):
        for at in range(k * width, (k + 1) * width, LANES):
            removed = load(lower, at, like) * load(upper, at - width, like) * load(pivots, at - width, like)
            store(pivots, at, 1.0 / (load(pivots, at, like) - removed))
    if len(spikes) == 0:
        return

    # The last node of a ring is a neighbour of the first, and of the one before itself.
    for k in range(length):
        for column in range(width):
            spikes[k, column] = 0.0
    for column in range(width):
        spikes[0, column] += lower[0, column]
        spikes[length - 1, column] += upper[length - 1, column]
    _substitute(lines, spikes, 0, width)
    for column in range(width):
        from_lower = lower[length, column] * spikes[length - 1, column]
        from_upper = upper[length, column] * spikes[0, column]
        pivots[length, column] = 1 / (pivots[length, column] - from_lower - from_upper)


@kernel
def solve(lines: Lines, x: np.ndarray, first: int, last: int) -> None:
    """Replace the right-hand sides in `x`, which is (length, width), by the solutions of the factorised lines."""
    lower, upper, pivots, spikes = lines
    _substitute(lines, x, first, last)
    if len(spikes) == 0:
        return

    pitch = pivots.shape[1]
    mask = column_mask(pivots)
    width = x.shape[1]
    length = _open_length(lines)
    end = length * width
    like = splat(0.0)
    for column in range(first, last, LANES):
        at = end + column
        own = length * pitch + (column & mask)
        b = fma(load(lower, own, like), load(x, at - width, like), load(x, at, like))
        b = fma(load(upper, own, like), load(x, column, like), b)
        store(x, at, load(pivots, own, like) * b)
    for k in range(length):
        for column in range(first, last, LANES):
            at = k * width + column
            spike = load(spikes, k * pitch + (column & mask), like)
            store(x, at, fma(spike, load(x, end + column, like), load(x, at, like)))
