"""Differentiate the solution at the nodes, without reaching across a wall or a jump in k.

`derivative` serves `Calculus.derivative`. Most nodes take a plain central difference, which is found for the whole
field at once. The few others are listed, and treated with care. NaN marks a slope that cannot be used.
A `side` is -1 for the neighbour below a node, and 1 for the one above.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.domains import in_coordinate_order
from bench.problems.geometry.conventions import ABOVE, BELOW, Nodes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces
from kernels.bands import bands


class _Difference(NamedTuple):
    """The difference quotient from some nodes towards one side, and the length in steps over which it is taken."""

    slope: np.ndarray
    arm: np.ndarray
    crosses_jump: np.ndarray

    @property
    def smooth_slope(self) -> np.ndarray:
        """The slope, where it is taken within one material."""
        return np.where(self.crosses_jump, np.nan, self.slope)


def derivative(grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int) -> np.ndarray:
    """Return ∂u/∂(a coordinate), in the domain's units, as a field that is NaN outside the region.

    Each node takes the first of these that it can:

    1. The central difference, over unequal arms next to a Dirichlet wall.
    2. A one-sided difference within its own material. A node on a Dirichlet body of no thickness has one on each
       face, and always takes the steeper.
    3. The flux through the interfaces next to it, divided by its own k.
    4. The derivative at the nearest node that has one.
    """
    result = _central_differences(u, direction, grid.axes[direction].step)
    needs_care = _flag_irregular(grid, interfaces, direction)
    if grid.in_region is not None:
        needs_care &= grid.in_region
    i, j = np.divmod(np.flatnonzero(needs_care), grid.shape[1])
    result[i, j] = _with_care(grid, interfaces, u, direction, (i, j))
    _fill_from_nearest(grid, result, u)
    return result


def _central_differences(u: np.ndarray, direction: int, step: float) -> np.ndarray:
    """Return the central difference at each node. The first and last nodes along a line get zero."""
    result = np.zeros(u.shape)
    inner = result[:, 1:-1] if direction else result[1:-1]
    before = u[:, :-2] if direction else u[:-2]
    after = u[:, 2:] if direction else u[2:]
    for rows in bands(*inner.shape):
        np.subtract(after[rows], before[rows], out=inner[rows])
        inner[rows] /= 2 * step
    return result


def _flag_irregular(grid: Grid, interfaces: Interfaces, direction: int) -> np.ndarray:
    """Flag the nodes at the ends of the lines, and those with a wall, a body or an interface on one of their links."""
    is_broken = np.zeros(grid.shape, bool)
    if interfaces:
        is_broken |= ~np.isnan(interfaces.jump_fractions[direction])
    if grid.in_region is not None:
        is_broken |= ~grid.links[direction] | grid.through_bodies[direction] | grid.on_thin_body[direction]
    flags = is_broken.copy()
    lines = np.moveaxis(flags, direction, 0)
    lines[1:] |= np.moveaxis(is_broken, direction, 0)[:-1]
    lines[[0, -1]] = True
    return flags


def _with_care(grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int, nodes: Nodes) -> np.ndarray:
    """Return the derivative at some nodes by the first three rules of `derivative`, or NaN if none applies."""
    below = _difference_towards(grid, interfaces, u, direction, -1, nodes)
    above = _difference_towards(grid, interfaces, u, direction, 1, nodes)

    from_below = _one_sided(grid, interfaces, u, direction, -1, nodes, below)
    from_above = _one_sided(grid, interfaces, u, direction, 1, nodes, above)
    prefer_below = np.isnan(from_above) | (np.abs(from_below) > np.abs(from_above))
    one_sided = np.where(prefer_below, from_below, from_above)

    # This is the slope, at the node, of the parabola through it and the ends of its two arms.
    central = (below.smooth_slope * above.arm + above.smooth_slope * below.arm) / (below.arm + above.arm)
    result = np.where(np.isnan(central) | grid.on_thin_body[direction][nodes], one_sided, central)

    is_walled_in = np.isnan(result) & (below.crosses_jump | above.crosses_jump)
    if is_walled_in.any():
        i, j = nodes
        slopes = (below.slope[is_walled_in], above.slope[is_walled_in])
        result[is_walled_in] = _from_flux(grid, interfaces, slopes, direction, (i[is_walled_in], j[is_walled_in]))
    return result


def _next_nodes(grid: Grid, direction: int, side: int, nodes: Nodes) -> tuple[Nodes, np.ndarray]:
    """Return the neighbour of each node on one side, and whether it exists. If not, some other node stands in."""
    index = nodes[direction] + side
    count = grid.shape[direction]
    exists = grid.periodic[direction] | ((index >= 0) & (index < count))
    return in_coordinate_order(direction, index % count, nodes[1 - direction]), exists


def _difference_towards(
    grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int, side: int, nodes: Nodes
) -> _Difference:
    """Difference u between some nodes and their neighbours on one side.

    A Dirichlet wall that comes first takes the neighbour's place. Where a flux wall closes the link, the slope is NaN.
    """
    neighbour = ABOVE[direction] if side > 0 else BELOW[direction]
    next_nodes, exists = _next_nodes(grid, direction, side, nodes)
    lower_ends = nodes if side > 0 else next_nodes  # A link's flags are at the node from which it rises.
    far_value = np.where(exists, u[next_nodes], np.nan)
    arm = np.ones(len(far_value))
    if grid.cut is not None:
        arm = grid.cut.arms_at(neighbour, *nodes)
        # A short arm from any but an interior node points out of the region, or runs from wall to wall.
        far_value[arm < 1] = np.nan
        ends_on_wall = (arm < 1) & grid.cut.interior[nodes]
        wall_points = np.column_stack(nodes)[ends_on_wall].astype(float)
        wall_points[:, direction] += side * arm[ends_on_wall]
        far_value[ends_on_wall] = grid.wall_values(*grid.wrap(wall_points).T)
        far_value[exists & grid.through_bodies[direction][lower_ends]] = np.nan
    if grid.apertures is not None:
        is_closed = grid.apertures.open_towards(neighbour)[nodes] == 0
        far_value[is_closed & (arm == 1)] = np.nan
    crosses_jump = exists & ~np.isnan(interfaces.jump_fractions[direction][lower_ends])
    return _Difference(side * (far_value - u[nodes]) / (arm * grid.axes[direction].step), arm, crosses_jump)


def _one_sided(
    grid: Grid, interfaces: Interfaces, u: np.ndarray, direction: int, side: int, nodes: Nodes, first: _Difference
) -> np.ndarray:
    """Return the derivative from one side alone, given the difference on the `first` link on that side.

    Where the next link on that side can be used too, the two slopes are extrapolated to the node, which is second
    order. Elsewhere the first link's slope stands.
    """
    next_nodes, _ = _next_nodes(grid, direction, side, nodes)
    second = _difference_towards(grid, interfaces, u, direction, side, next_nodes)
    slope = first.smooth_slope
    ends_on_wall = (first.arm < 1) | grid.on_thin_body[direction][next_nodes]
    extrapolated = slope + (slope - second.smooth_slope) / (1 + second.arm)
    return np.where(np.isnan(second.smooth_slope) | ends_on_wall, slope, extrapolated)


def _from_flux(
    grid: Grid, interfaces: Interfaces, slopes: tuple[np.ndarray, np.ndarray], direction: int, nodes: Nodes
) -> np.ndarray:
    """Return the derivative at nodes that have no link within their own material.

    The flux is continuous across an interface, and on a link it is the slope over the resistance. So the derivative is
    the mean flux on a node's links, divided by the node's own k. `slopes` are those on the links below and above.
    """
    index = nodes[direction]
    line = nodes[1 - direction]
    index_below = (index - 1) % grid.shape[direction]
    flux_sum = np.zeros(len(index))
    link_count = np.zeros(len(index))
    for slope, link_start in zip(slopes, (index_below, index), strict=True):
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
