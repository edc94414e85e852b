"""Average a function over the cells in which it jumps.

Sampling would move the jump to the border of a cell. That error is first order, and where the grids of a ladder all
move it to the same place, the ladder cannot show it. A node that lies right on a jump keeps the value that the
function gives it.
"""

from collections.abc import Callable

import numpy as np

from bench.problems.boundary import Condition, stretches
from bench.problems.data import Datum, sample, straddle
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.segments import Segments, wrapped

_STRIPS = 8
"""A cell with a jump in it is averaged along so many lines, in case the jump slants."""
_ON_THE_NODE = 1e-6


def _across_jumps(grid: Grid, datum: Datum, direction: int, at: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return a datum's mean on the cells round `centre` along a direction, where it jumps in them. Elsewhere NaN."""
    cells = Segments(direction, at, *grid.axes[direction].around(centre))
    start, end = cells.points(cells.low, at), cells.points(cells.high, at)
    return straddle("", wrapped(datum, grid.axes), start, end, np.full(np.shape(centre), np.nan))


def _between_nodes(grid: Grid, datum: Datum, direction: int, at: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The same for cells round nodes, less those whose node lies on the jump."""
    means = _across_jumps(grid, datum, direction, at, centre)
    found = ~np.isnan(means)
    beside = _ON_THE_NODE * grid.axes[direction].step
    near = Segments(direction, at[found], centre[found] - beside, centre[found] + beside)
    below, above = (
        sample("", wrapped(datum, grid.axes), *near.points(ends, near.at), None, False)
        for ends in (near.low, near.high)
    )
    on_jump = np.abs(above - below) > np.abs((above + below) / 2 - means[found])
    means[found] = np.where(on_jump, np.nan, means[found])
    return means


def _has_whole_cell(grid: Grid, direction: int) -> np.ndarray:
    """Flag the nodes that no wall comes near along a direction. What a function does beyond a wall must not count."""
    links = grid.links[direction].copy()
    if not grid.axes[direction].periodic:  # the last node has no link onwards, and needs none
        np.moveaxis(links, direction, 0)[-1] = np.moveaxis(links, direction, 0)[-2]
    return links & grid.neighbours(links, direction, -1, True)


def cell_means(grid: Grid, datum: Datum) -> np.ndarray:
    """Return a function's mean over each node's cell, where it jumps in that cell. Elsewhere it is NaN."""
    means = np.full(grid.shape, np.nan)
    nodes = np.broadcast_arrays(grid.a, grid.b)
    clear = _has_whole_cell(grid, 0) & _has_whole_cell(grid, 1)
    for d in (0, 1):
        chosen = clear & np.isnan(means)
        chosen[chosen] = ~np.isnan(_between_nodes(grid, datum, d, nodes[1 - d][chosen], nodes[d][chosen]))
        low, high = grid.axes[1 - d].around(nodes[1 - d][chosen, None])
        lines = low + (high - low) * (np.arange(_STRIPS) + 0.5) / _STRIPS
        centres = np.broadcast_to(nodes[d][chosen, None], lines.shape)
        a, b = (lines, centres) if d else (centres, lines)
        on_lines = _across_jumps(grid, datum, d, lines, centres)
        sampled = sample("", wrapped(datum, grid.axes), a, b, strict=False)
        means[chosen] = np.where(np.isnan(on_lines), sampled, on_lines).mean(1)
    return means


def _held_values(side: Condition, along: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return a side's Dirichlet values as one function, which is NaN on its other stretches."""

    def values(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        found, place = np.full(a.shape, np.nan), (a, b)[along]
        for condition, low, high in stretches(side):
            if condition.dirichlet_value is not None:
                own = (place >= low) & (place <= high)
                found[own] = sample("", condition.dirichlet_value, a[own], b[own], strict=False)
        return found

    return values


def side_means(grid: Grid, direction: int, end: int, side: Condition) -> np.ndarray:
    """Return the mean of a side's Dirichlet values round each of its nodes, where they jump there. Elsewhere NaN."""
    along = 1 - direction
    axis = grid.axes[along]
    held = [condition.dirichlet_value for condition, _, _ in stretches(side) if condition.is_dirichlet]
    if len(held) < 2 and not any(map(callable, held)):
        return np.full(axis.count, np.nan)
    at = np.full(axis.count, grid.domain.ranges[direction][end])
    means = _between_nodes(grid, _held_values(side, along), along, at, axis.nodes())
    if not axis.periodic:
        means[[0, -1]] = np.nan  # a corner belongs to the next side as well
    if grid.present is None:
        return means
    return np.where(_has_whole_cell(grid, along).take(-end, direction), means, np.nan)
