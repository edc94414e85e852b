"""Find the nodes whose values a Dirichlet condition fixes, and those values.

A node is fixed if it lies on a Dirichlet side of the box, on a Dirichlet stretch of a `Split`, or right on a Dirichlet
wall. `Mesh` leaves these nodes out of the unknowns, and `assembly` moves their values into their neighbours' loads.
A Dirichlet wall that passes between the nodes fixes none: `transport` links the nodes beside it to the wall itself.
"""

from typing import NamedTuple

import numpy as np

from bench.errors import GridTooCoarse
from bench.problems.data import sample
from bench.problems.domains import Polar, in_coordinate_order
from bench.problems.geometry.grid import Grid
from bench.problems.lattice import Lattice
from bench.problems.scheme.indexing import SIDES, Nodes, Points, Side
from bench.problems.scheme.jump_means import side_means

_ROUNDING = 1e-8
"""A node that misses a stretch of a side by fewer steps than this lies on it."""


class FixedNodes(NamedTuple):
    """The fixed nodes, each listed once, as indices into the whole grid, and their `values`.

    `by_side` has the nodes that each side of the box fixes, by the side's name. A corner can be in two of these, and
    a side with no Dirichlet stretch has no entry.
    """

    nodes: Nodes
    values: np.ndarray
    by_side: dict[str, Nodes]


class _GivenValues(NamedTuple):
    """Values for some nodes, among which a node may appear more than once. Node (i, j) is numbered i·columns + j."""

    flat_nodes: np.ndarray
    values: np.ndarray


def has_polar_axis(grid: Grid) -> bool:
    """Say whether all the nodes of row 0 are one point: the centre of a disc, or the tip of a sector."""
    return isinstance(grid.domain, Polar) and grid.domain.has_axis


def find_fixed_nodes(grid: Grid) -> FixedNodes:
    """Return the fixed nodes. One that is given several values, as a corner is by its two sides, takes their mean."""
    columns = grid.shape[1]
    parts = []
    by_side = {}
    for side in SIDES:
        on_side = _values_on_side(grid, side)
        if on_side:
            name, _ = grid.side(side.direction, side.end)
            by_side[name] = np.divmod(np.unique(_joined(on_side).flat_nodes), columns)
            parts += on_side
    if grid.cut is not None:
        i, j = np.nonzero(grid.drop_repeated_seam(grid.cut.on_wall) & grid.has_value)
        parts.append(_GivenValues(i * columns + j, grid.wall_values(i, j)))

    given = _joined(parts)
    if has_polar_axis(grid):
        given = _with_one_value_on_axis(given, columns)
    flat_nodes, node_of_value = np.unique(given.flat_nodes, return_inverse=True)
    means = np.bincount(node_of_value, given.values) / np.bincount(node_of_value)
    return FixedNodes(np.divmod(flat_nodes, columns), means, by_side)


def flag_unknowns(grid: Lattice, fixed: FixedNodes) -> np.ndarray:
    """Flag the grid's nodes that have a value and are not fixed. Refuse a grid that has none."""
    is_unknown = np.ones(grid.shape, bool) if grid.has_value is None else grid.has_value.copy()
    is_unknown[fixed.nodes] = False
    if not is_unknown.any():
        size = "{} × {}".format(*grid.intervals)
        raise GridTooCoarse(f"the region has no node in it on the {size} grid; refine the grid or enlarge the region")
    return is_unknown


def _joined(parts: list[_GivenValues]) -> _GivenValues:
    if not parts:
        return _GivenValues(np.zeros(0, int), np.zeros(0))
    flat_nodes = np.concatenate([part.flat_nodes for part in parts])
    values = np.concatenate([part.values for part in parts])
    return _GivenValues(flat_nodes, values)


def _with_one_value_on_axis(given: _GivenValues, columns: int) -> _GivenValues:
    """If any node of row 0 is fixed, fix them all at the mean of the values there, since they are one point."""
    on_axis = given.flat_nodes < columns
    if not on_axis.any():
        return given
    axis = _GivenValues(np.arange(columns), np.full(columns, given.values[on_axis].mean()))
    others = _GivenValues(given.flat_nodes[~on_axis], given.values[~on_axis])
    return _joined([axis, others])


def _values_on_side(grid: Grid, side: Side) -> list[_GivenValues]:
    """Return the nodes and the values of each Dirichlet stretch of a side."""
    name, side_condition = grid.side(side.direction, side.end)
    if side_condition is None:  # the axis r = 0
        return []
    count = grid.axes[side.along].count
    i, j = in_coordinate_order(side.along, np.arange(count), np.full(count, side.line(grid.shape)))
    means_at_jumps = side_means(grid, side.direction, side.end, side_condition)

    found = []
    for condition, low, high in side_condition.stretches():
        if condition.dirichlet_value is None:
            continue
        fixed = _fixed_by_stretch(grid, side, low, high)
        if grid.cut is not None:  # a node on a Dirichlet wall takes the wall's value, and one beyond it has none
            fixed &= grid.cut.interior[i, j]
        a, b = _sampling_points(grid, side, (i, j))
        sampled = sample(f"g on {name}", condition.dirichlet_value, a[fixed], b[fixed])
        values = np.where(np.isnan(means_at_jumps[fixed]), sampled, means_at_jumps[fixed])
        found.append(_GivenValues(i[fixed] * grid.shape[1] + j[fixed], values))
    return found


def _fixed_by_stretch(grid: Grid, side: Side, low: float, high: float) -> np.ndarray:
    """Flag the nodes along a side that are fixed by a Dirichlet stretch from the coordinate `low` to `high`."""
    axis = grid.axes[side.along]
    steps_outside = np.maximum(low - axis.nodes(), axis.nodes() - high) / axis.step
    if axis.periodic and high == np.inf:  # the last stretch ends on the seam, which is node 0
        steps_outside[0] = 0
    # A stretch so short that it falls between two nodes fixes the nearer one.
    on_stretch = steps_outside <= max(steps_outside.min(), 0) + _ROUNDING
    if grid.apertures is None:
        return on_stretch

    from bench.problems.geometry.apertures import SLIT

    # Where walls with a flux meet the side, it matters what a node's cut cell touches. A wall may part the cell of a
    # node on the stretch from that stretch, or leave a node beyond the stretch touching nothing else of the side.
    side_contact = grid.apertures.contact(side.number)
    stretch_contact = grid.apertures.contact(side.number, (low - axis.low) / axis.step, (high - axis.low) / axis.step)
    touches_stretch = stretch_contact > SLIT
    touches_nothing_else = stretch_contact > side_contact - SLIT
    return touches_stretch & (on_stretch | touches_nothing_else)


def _sampling_points(grid: Grid, side: Side, nodes: Nodes) -> Points:
    """Return the points at which to evaluate a side's Dirichlet values, given all the nodes along it.

    They are the nodes themselves, except where a wall with a flux ends right on one. The values may jump there, so the
    point moves a tiny way into the part of the side that the node's cell touches.
    """
    points = (grid.a[nodes[0], 0], grid.b[0, nodes[1]])
    if grid.apertures is None:
        return points
    axis = grid.axes[side.along]
    nudged = axis.wrap(points[side.along] + axis.step * grid.apertures.towards_contact(side.number))
    return in_coordinate_order(side.along, nudged, points[side.direction])
