"""Find the cells in which a formula is proven to change gently, so that no jump or thin layer need be looked for."""

from collections.abc import Callable

import numpy as np

from bench.problems.data import STEEPEST_WITHOUT_JUMP, CoordinateFunction, pointwise, sample
from bench.problems.domains import Axes, Axis
from bench.problems.enclosures import Enclosure, enclose
from bench.problems.geometry.segments import LEAST_REVERSAL

_BLOCKS = 128
"""The box is divided into at most this many blocks of nodes each way. Smaller blocks give tighter bounds."""
_ROUNDING = 1e-9
"""A sample may lie outside its bounds by this share of their size."""


def flag_gentle_nodes(k: CoordinateFunction, axes: Axes) -> np.ndarray | None:
    """Flag those of the (M + 1, N + 1) nodes within a step of which k is gentle. Return None if there are none.

    Gentle means positive and continuous, and so slow to change that `segments.has_hidden_layer` could find nothing.
    """
    return _flag_nodes(k, axes, lambda bounds: (bounds.low > 0) & (bounds.slope <= LEAST_REVERSAL * bounds.low))


def flag_continuous_nodes(function: CoordinateFunction, axes: Axes) -> np.ndarray | None:
    """Do the same for the nodes within a step of which `data.find_jumps` could find nothing in a function."""
    return _flag_nodes(function, axes, lambda bounds: bounds.slope <= STEEPEST_WITHOUT_JUMP * bounds.least_magnitude)


def _flag_nodes(function: CoordinateFunction, axes: Axes, test: Callable[[Enclosure], np.ndarray]) -> np.ndarray | None:
    """Flag the nodes of the blocks on which the function's bounds pass a test."""
    block_of_row, a = _blocks(axes[0], 0)
    block_of_column, b = _blocks(axes[1], 1)
    bounds = enclose(pointwise(function), a, b)
    if bounds is None:
        return None

    with np.errstate(all="ignore"):  # The bounds may be huge, infinite or NaN.
        passes = test(bounds) & np.isfinite(bounds.magnitude)
        # A function could tell an enclosure from an array, and compute something else for it.
        values = sample("", function, (a.low + a.high) / 2, (b.low + b.high) / 2, strict=False)
        rounding = _ROUNDING * bounds.magnitude
        is_enclosed = (values >= bounds.low - rounding) & (values <= bounds.high + rounding)
    passes = np.broadcast_to(passes, values.shape)
    if not passes.any() or not is_enclosed[passes].all():
        return None

    flags = passes.take(block_of_row, 0).take(block_of_column, 1)
    for direction, axis in enumerate(axes):
        if axis.periodic:  # The function may jump where its two ends meet.
            np.moveaxis(flags, direction, 0)[[0, -1]] = False
    return flags


def _blocks(axis: Axis, direction: int) -> tuple[np.ndarray, Enclosure]:
    """Return the block of each node along an axis, and the coordinate over each block and a step to either side."""
    nodes = axis.intervals + 1
    size = -(-nodes // _BLOCKS)
    first = np.expand_dims(np.arange(0, nodes, size), 1 - direction)
    low = np.maximum(axis.low + axis.step * (first - 1), axis.low)
    high = np.minimum(axis.low + axis.step * (first + size), axis.high)
    return np.arange(nodes) // size, Enclosure(low, high, axis.step)
