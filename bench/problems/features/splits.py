"""Find where a `Split` changes a side's condition, and which of those changes a grid does not resolve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.data import sample
from bench.problems.domains import in_coordinate_order
from bench.problems.geometry.grid import Grid

_NEARLY_A_CELL = 1 - 1e-3
"""This is just under one step, so that what is exactly one cell long is resolved, whatever the rounding."""
_INSET = 1e-6
"""k is sampled this many steps off a side and off a change, since it may jump right there."""
_LARGE_JUMP = 3
"""A jump in k next to a change of condition counts if it is by more than this factor. The value is a tuned one."""


class Change(NamedTuple):
    """The point at which the condition on a side changes.

    The `side` lies across `direction`, at its low (0) or high (1) `end`. `at` is the coordinate along the side.
    """

    side: str
    direction: int
    end: int
    at: float


def changes_of_condition(grid: Grid) -> Iterator[Change]:
    for index, side in enumerate(grid.domain.sides):
        direction, end = divmod(index, 2)
        for stretch in stretches(grid.problem.sides.get(side))[1:]:
            yield Change(side, direction, end, stretch.low)


def short_stretches(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each condition that holds over less than a cell of its side."""
    for index, side in enumerate(grid.domain.sides):
        along = grid.axes[1 - index // 2]
        for condition, low, high in stretches(grid.problem.sides.get(side)):
            length = min(high, along.high) - max(low, along.low)
            if length < _NEARLY_A_CELL * along.step:
                yield f"a {type(condition).__name__} part of {side} is shorter than a cell, and so unresolved"


def changes_next_to_interfaces(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each change of condition that is within a cell of a large jump in k, but not right on it.

    The scheme may then apply a condition to a node of the wrong material.
    """
    for change in changes_of_condition(grid):
        if _is_next_to_an_interface(grid, change):
            gap = f"the gap between a jump in k and the change of condition on {change.side} at {change.at:.4g}"
            yield f"{gap} is narrower than a cell, and so unresolved"


def _is_next_to_an_interface(grid: Grid, change: Change) -> bool:
    across = grid.axes[change.direction]
    along = grid.axes[1 - change.direction]
    steps_across = _INSET if change.end == 0 else across.intervals - _INSET
    level = across.low + across.step * steps_across

    # There is a row for each side of the change, with a point next to it and a point that is a cell further off.
    positions = change.at + along.step * np.outer([-1, 1], [_INSET, _NEARLY_A_CELL])
    positions = np.clip(positions, along.low + _INSET * along.step, along.high - _INSET * along.step)
    a, b = in_coordinate_order(1 - change.direction, positions, np.asarray(level))
    for conductivity in grid.problem.conductivities.values():
        k = sample("k", conductivity, a, b, strict=False)
        if (k.max(axis=1) > _LARGE_JUMP * k.min(axis=1)).any():
            return True
    return False
