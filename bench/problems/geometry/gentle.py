"""Find the cells in which a function k is proven to be gentle, so that no jump or thin layer need be looked for."""

import numpy as np

from bench.problems.data import CoordinateFunction, pointwise, sample
from bench.problems.domains import Axes, Axis
from bench.problems.enclosures import Enclosure, enclose
from bench.problems.geometry.segments import LEAST_REVERSAL

_BLOCKS = 128
"""The box is divided into at most this many blocks of nodes each way. Smaller blocks give tighter bounds."""
_ROUNDING = 1e-9
"""A sample may lie outside its bounds by this share of its value."""


def flag_gentle_nodes(k: CoordinateFunction, axes: Axes) -> np.ndarray | None:
    """Flag those of the (M + 1, N + 1) nodes within a step of which k is gentle. Return None if there are none.

    Gentle means positive and continuous, and so slow to change that `segments.has_hidden_layer` could find nothing.
    """
    block_of_row, a = _blocks(axes[0], 0)
    block_of_column, b = _blocks(axes[1], 1)
    bounds = enclose(pointwise(k), a, b)
    if bounds is None:
        return None
    is_gentle = (bounds.low > 0) & (bounds.slope <= LEAST_REVERSAL * bounds.low) & np.isfinite(bounds.high)

    # A function could tell an enclosure from an array, and compute something else for it.
    values = sample("k", k, (a.low + a.high) / 2, (b.low + b.high) / 2, strict=False)
    is_enclosed = (values >= (1 - _ROUNDING) * bounds.low) & (values <= (1 + _ROUNDING) * bounds.high)
    is_gentle = np.broadcast_to(is_gentle, values.shape)
    if not is_gentle.any() or not is_enclosed[is_gentle].all():
        return None

    flags = is_gentle.take(block_of_row, 0).take(block_of_column, 1)
    for direction, axis in enumerate(axes):
        if axis.periodic:  # k may jump where its two ends meet.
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
