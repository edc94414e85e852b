"""Differentiate the solution at the nodes, without reaching across a wall or a jump in k.

`derivative` serves `Calculus.derivative`. It works on whole fields, in which NaN marks a slope that cannot be used.
A `side` is -1 for the neighbour below a node, and 1 for the one above.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.geometry.conventions import ABOVE, BELOW, Nodes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces


class _Difference(NamedTuple):
    """The difference quotient from each node towards one side, and the length in steps over which it is taken."""

    slope: np.ndarray
    arm: np.ndarray

    def without(self, unusable: np.ndarray) -> "_Difference":
        return _Difference(np.where(unusable, np.nan, self.slope), self.arm)


def derivative(grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int) -> np.ndarray:
    """Return ∂u/∂(a coordinate), in the domain's units, as a field that is NaN outside the region.

    Each node takes the first of these that it can:

    1. The central difference, over unequal arms next to a Dirichlet wall.
    2. A one-sided difference within its own material. A node on a Dirichlet body of no thickness has one on each
       face, and always takes the steeper.
    3. The flux through the interfaces next to it, divided by its own k.
    4. The derivative at the nearest node that has one.
    """
    below = _difference_towards(grid, u, direction, -1)
    above = _difference_towards(grid, u, direction, 1)
    jump_above = ~np.isnan(interfaces.jump_fractions[direction])
    jump_below = grid.neighbours(jump_above, direction, -1, beyond=False)
    smooth_below = below.without(jump_below)
    smooth_above = above.without(jump_above)

    from_below = _one_sided(grid, smooth_below, direction, -1)
    from_above = _one_sided(grid, smooth_above, direction, 1)
    prefer_below = np.isnan(from_above) | (np.abs(from_below) > np.abs(from_above))
    one_sided = np.where(prefer_below, from_below, from_above)

    # This is the slope, at the node, of the parabola through it and the ends of its two arms.
    central = (smooth_below.slope * above.arm + smooth_above.slope * below.arm) / (below.arm + above.arm)
    result = np.where(np.isnan(central) | grid.on_thin_body[direction], one_sided, central)

    i, j = np.nonzero(np.isnan(result) & (jump_below | jump_above))
    if len(i):
        result[i, j] = _from_flux(interfaces, below.slope, above.slope, direction, (i, j))
    _fill_from_nearest(grid, result, u)
    return result


def _difference_towards(grid: Grid, u: np.ndarray, direction: int, side: int) -> _Difference:
    """Difference u between each node and its neighbour on one side.

    A Dirichlet wall that comes first takes the neighbour's place. Where a flux wall closes the link, the slope is NaN.
    """
    neighbour = ABOVE[direction] if side > 0 else BELOW[direction]
    far_value = grid.neighbours(u, direction, side, beyond=np.nan)
    if grid.cut is None:
        arm = np.ones(grid.shape)
    else:
        arm = grid.drop_repeated_seam(grid.cut.arms(neighbour))
        # A short arm from any but an interior node points out of the region, or runs from wall to wall.
        far_value[arm < 1] = np.nan
        ends_on_wall = (arm < 1) & grid.drop_repeated_seam(grid.cut.interior)
        wall_points = np.argwhere(ends_on_wall).astype(float)
        wall_points[:, direction] += side * arm[ends_on_wall]
        far_value[ends_on_wall] = grid.wall_values(*grid.wrap(wall_points).T)

        through_body = grid.through_bodies[direction]
        if side < 0:
            through_body = grid.neighbours(through_body, direction, -1, beyond=False)
        far_value[through_body] = np.nan
    if grid.apertures is not None:
        is_closed = grid.apertures.open_towards(neighbour) == 0
        far_value[is_closed & (arm == 1)] = np.nan
    return _Difference(side * (far_value - u) / (arm * grid.axes[direction].step), arm)


def _one_sided(grid: Grid, difference: _Difference, direction: int, side: int) -> np.ndarray:
    """Return the derivative from one side alone.

    Where the next link on that side can be used too, the two slopes are extrapolated to the node, which is second
    order. Elsewhere the first link's slope stands.
    """
    slope, arm = difference
    next_slope = grid.neighbours(slope, direction, side, beyond=np.nan)
    next_arm = grid.neighbours(arm, direction, side, beyond=np.nan)
    ends_on_wall = (arm < 1) | grid.neighbours(grid.on_thin_body[direction], direction, side, beyond=False)
    extrapolated = slope + (slope - next_slope) / (1 + next_arm)
    return np.where(np.isnan(next_slope) | ends_on_wall, slope, extrapolated)


def _from_flux(
    interfaces: Interfaces, slope_below: np.ndarray, slope_above: np.ndarray, direction: int, nodes: Nodes
) -> np.ndarray:
    """Return the derivative at nodes that have no link within their own material.

    The flux is continuous across an interface, and on a link it is the slope over the resistance. So the derivative is
    the mean flux on a node's links, divided by the node's own k.
    """
    index = nodes[direction]
    line = nodes[1 - direction]
    index_below = (index - 1) % slope_below.shape[direction]
    flux_sum = np.zeros(len(index))
    link_count = np.zeros(len(index))
    for slope, link_start in ((slope_below[nodes], index_below), (slope_above[nodes], index)):
        usable = ~np.isnan(slope)
        resistance = interfaces.resistance(direction, link_start[usable], link_start[usable] + 1, line[usable])
        flux_sum[usable] += slope[usable] / np.where(resistance > 0, resistance, np.nan)
        link_count[usable] += 1
    k = interfaces.k_at_nodes(direction, nodes)
    return flux_sum / np.where(k > 0, link_count * k, np.nan)


def _fill_from_nearest(grid: Grid, slope: np.ndarray, u: np.ndarray) -> None:
    """Set `slope` to NaN outside the region, and fill each gap within it from the nearest node that has a slope.

    A gap arises where walls leave a node no neighbour along the direction. If no node has a slope, all get 0.
    """
    if grid.in_region is None:
        return
    slope[~grid.in_region] = np.nan
    gaps = np.argwhere(grid.in_region & np.isnan(slope) & ~np.isnan(u))
    if not len(gaps):
        return
    from bench.problems.geometry.fitting import nearest_flagged

    has_slope = ~np.isnan(slope)
    if has_slope.any():
        slope[*gaps.T] = slope[*nearest_flagged(has_slope, gaps).T]
    else:
        slope[*gaps.T] = 0
