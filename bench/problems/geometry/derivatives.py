"""Differentiate the solution at the nodes, without reaching across a wall or a jump in k."""

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces

_SIDES = (-1, 1)


def _slope_towards(grid: Grid, u: np.ndarray, direction: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope from each node to its neighbour on one side, and the steps over which that is taken.

    A Dirichlet wall that comes first takes the neighbour's place. Where a wall with a flux does, the slope is NaN.
    """
    axis, way = grid.axes[direction], 2 * direction + (side > 0)
    other, arm = grid.neighbours(u, direction, side, np.nan), np.ones(grid.shape)
    if grid.cut is not None:
        arm = grid.once(grid.cut.arms(way))
        short = (arm < 1) & grid.once(grid.cut.interior)
        points = np.argwhere(short).astype(float)
        points[:, direction] += side * arm[short]
        other[arm < 1] = np.nan
        other[short] = grid.on_wall(*grid.wrap(points).T)
        solid = grid.through_bodies[direction]
        other[solid if side > 0 else grid.neighbours(solid, direction, -1, False)] = np.nan
    if grid.apertures is not None:
        other[(grid.apertures.open_towards(way) == 0) & (arm == 1)] = np.nan
    return side * (other - u) / (arm * axis.step), arm


def _one_sided(grid: Grid, slope: np.ndarray, arm: np.ndarray, direction: int, side: int) -> np.ndarray:
    """Return the derivative from one side alone. It is second order where the next link can be used too."""
    next_slope = grid.neighbours(slope, direction, side, np.nan)
    next_arm = grid.neighbours(arm, direction, side, np.nan)
    meets_wall = (arm < 1) | grid.neighbours(grid.two_faced[direction], direction, side, False)
    return np.where(np.isnan(next_slope) | meets_wall, slope, slope + (slope - next_slope) / (1 + next_arm))


def _through_interfaces(
    interfaces: Interfaces, slopes: list[np.ndarray], direction: int, nodes: tuple[np.ndarray, np.ndarray], count: int
) -> np.ndarray:
    """Return the derivative at nodes that have no link within their own material: the mean flux over their k."""
    start, line = nodes[direction], nodes[1 - direction]
    total, links = np.zeros(len(start)), np.zeros(len(start))
    for slope, first in zip(slopes, ((start - 1) % count, start), strict=True):
        known = ~np.isnan(slope[nodes])
        resistance = interfaces.resistance(direction, first[known], first[known] + 1, line[known])
        total[known] += slope[nodes][known] / np.where(resistance > 0, resistance, np.nan)
        links += known
    k = interfaces.at_nodes(direction, nodes)
    return total / np.where(k > 0, links * k, np.nan)


def _completed(grid: Grid, slope: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Where a wall leaves a node no neighbour along the line, take the nearest slope that there is."""
    if grid.present is None:
        return slope
    slope[~grid.present] = np.nan
    lacking = np.argwhere(grid.present & np.isnan(slope) & ~np.isnan(u))
    if len(lacking):
        from bench.problems.geometry.fitting import nearest_flagged

        has = ~np.isnan(slope)
        slope[*lacking.T] = slope[*nearest_flagged(has, lacking).T] if has.any() else 0
    return slope


def derivative(grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int) -> np.ndarray:
    """Differentiate along a coordinate: centrally, with short arms at a wall, and otherwise from one side.

    A node on a Dirichlet body of no thickness has a slope on each face, and takes the steeper.
    """
    slopes, arms = zip(*(_slope_towards(grid, u, direction, side) for side in _SIDES), strict=True)
    jumps_above = ~np.isnan(interfaces.shares[direction])
    jumps = (grid.neighbours(jumps_above, direction, -1, False), jumps_above)
    own = [np.where(jump, np.nan, slope) for slope, jump in zip(slopes, jumps, strict=True)]

    below, above = (_one_sided(grid, own[k], arms[k], direction, side) for k, side in enumerate(_SIDES))
    steeper = np.where(np.isnan(above) | (np.abs(below) > np.abs(above)), below, above)
    central = (own[0] * arms[1] + own[1] * arms[0]) / (arms[0] + arms[1])
    result = np.where(np.isnan(central) | grid.two_faced[direction], steeper, central)

    i, j = np.nonzero(np.isnan(result) & (jumps[0] | jumps[1]))
    if len(i):
        result[i, j] = _through_interfaces(interfaces, list(slopes), direction, (i, j), grid.shape[direction])
    return _completed(grid, result, u)
