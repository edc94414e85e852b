"""Average a step function over the cells in which it jumps.

This serves the source and c, through `cell_integrals`, and the Dirichlet values of a side, through `dirichlet`.
Sampling such a function at the nodes would move its jump to the border of a cell. That error is first order, and if
all the grids of a convergence study move the jump to the same place, comparing them cannot reveal it.

A node that lies right on a jump keeps the value that the function gives it. The functions here return NaN wherever
they have no mean to offer, and the caller then uses its own sample.
"""

from collections.abc import Callable

import numpy as np

from bench.problems.boundary import Condition
from bench.problems.data import Datum, mean_across_jumps, sample
from bench.problems.domains import in_coordinate_order
from bench.problems.geometry.gentle import flag_continuous_nodes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.segments import wrapped
from bench.problems.scheme.indexing import Side

_STRIPS = 8
"""A cell with a jump in it is averaged along this many parallel lines, in case the jump slants."""
_ON_THE_NODE = 1e-6
"""A jump within this many steps of a node lies on it."""


def cell_means(grid: Grid, datum: Datum) -> np.ndarray:
    """Return a function's mean over each node's cell in which it jumps, and NaN elsewhere, in the grid's shape.

    A jump is found if it crosses one of the two grid lines through the node. Cells next to a wall are left out.
    """
    means = np.full(grid.shape, np.nan)
    coordinates = np.broadcast_arrays(grid.a, grid.b)
    is_clear = _is_clear_of_walls(grid, 0) & _is_clear_of_walls(grid, 1)
    is_continuous = flag_continuous_nodes(datum, grid.axes) if callable(datum) else None
    if is_continuous is not None:
        is_clear &= ~grid.drop_repeated_seam(is_continuous)
    for direction in (0, 1):
        along = coordinates[direction]
        across = coordinates[1 - direction]
        chosen = is_clear & np.isnan(means)
        # Of the cells that have no mean yet, keep those with a jump along this direction.
        chosen[chosen] = ~np.isnan(_means_round_nodes(grid, datum, direction, across[chosen], along[chosen]))
        means[chosen] = _means_by_strips(grid, datum, direction, across[chosen], along[chosen])
    return means


def side_means(grid: Grid, direction: int, end: int, side: Condition) -> np.ndarray:
    """Return the mean of a side's Dirichlet values round each node at which they jump, and NaN at its other nodes.

    `direction` and `end` say which side it is, as in `indexing.Side`, and `side` is its condition. The values can jump
    within a function, or between two Dirichlet stretches of a `Split`.
    """
    along = 1 - direction
    axis = grid.axes[along]
    values = [condition.dirichlet_value for condition, _, _ in side.stretches() if condition.is_dirichlet]
    can_jump = len(values) > 1 or any(callable(value) for value in values)
    if not can_jump:
        return np.full(axis.count, np.nan)

    position = np.full(axis.count, grid.domain.ranges[direction][end])
    means = _means_round_nodes(grid, _dirichlet_function(side, along), along, position, axis.nodes())
    if not axis.periodic:
        means[[0, -1]] = np.nan  # a corner belongs to the next side as well
    if grid.in_region is None:
        return means
    is_clear = _is_clear_of_walls(grid, along).take(Side(direction, end).line(grid.shape), direction)
    return np.where(is_clear, means, np.nan)


def _means_on_lines(grid: Grid, datum: Datum, direction: int, across: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return a function's mean on each line on which it jumps, and NaN on the others.

    The lines run along a direction for half a step each way from `centre`, at the other coordinate `across`.
    """
    low, high = grid.axes[direction].around(centre)
    starts = in_coordinate_order(direction, low, across)
    ends = in_coordinate_order(direction, high, across)
    return mean_across_jumps("", wrapped(datum, grid.axes), starts, ends, np.full(np.shape(centre), np.nan))


def _means_round_nodes(grid: Grid, datum: Datum, direction: int, across: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return `_means_on_lines` for lines that are centred on nodes, but NaN where the node lies right on the jump."""
    means = _means_on_lines(grid, datum, direction, across, centre)
    has_jump = ~np.isnan(means)

    def beside_nodes(offset: float) -> np.ndarray:
        points = in_coordinate_order(direction, centre[has_jump] + offset, across[has_jump])
        return sample("", wrapped(datum, grid.axes), *points, strict=False)

    # On a jump, the values just beside the node differ, and average to the line's mean. Off it, they nearly agree.
    distance = _ON_THE_NODE * grid.axes[direction].step
    below = beside_nodes(-distance)
    above = beside_nodes(distance)
    is_on_jump = np.abs(above - below) > np.abs((above + below) / 2 - means[has_jump])
    means[has_jump] = np.where(is_on_jump, np.nan, means[has_jump])
    return means


def _means_by_strips(grid: Grid, datum: Datum, direction: int, across: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return a function's mean over the cells of some nodes, from `_STRIPS` lines along a direction through each."""
    low, high = grid.axes[1 - direction].around(across[:, None])
    lines = low + (high - low) * (np.arange(_STRIPS) + 0.5) / _STRIPS
    centres = np.broadcast_to(centre[:, None], lines.shape)
    means = _means_on_lines(grid, datum, direction, lines, centres)
    sampled = sample("", wrapped(datum, grid.axes), *in_coordinate_order(direction, centres, lines), strict=False)
    return np.where(np.isnan(means), sampled, means).mean(axis=1)


def _is_clear_of_walls(grid: Grid, direction: int) -> np.ndarray:
    """Flag the nodes that reach both neighbours along a direction. What a function does past a wall must not count."""
    reaches_next = grid.links[direction].copy()
    if not grid.axes[direction].periodic:  # the last node has no link onwards, and needs none
        lines = np.moveaxis(reaches_next, direction, 0)
        lines[-1] = lines[-2]
    reaches_previous = grid.neighbours(reaches_next, direction, -1, True)
    return reaches_next & reaches_previous


def _dirichlet_function(side: Condition, along: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the Dirichlet values of a side that runs `along` a direction as one function, NaN on other stretches."""

    def dirichlet_values(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        position = b if along else a
        values = np.full(a.shape, np.nan)
        for condition, low, high in side.stretches():
            if condition.dirichlet_value is not None:
                on_stretch = (position >= low) & (position <= high)
                values[on_stretch] = sample("", condition.dirichlet_value, a[on_stretch], b[on_stretch], strict=False)
        return values

    return dirichlet_values
