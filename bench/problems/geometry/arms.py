"""Dirichlet walls as the Shortley-Weller stencil sees them: the distance from each node to a wall, along its links.

                N        #
                |       #          #  the wall, with the region to its left
                | 1    #
           1    |  0.7#
      W ------- P ---x   E         P's arm towards E ends at the crossing x, after 0.7 steps.
                |   #              Its other three arms are whole links, of length 1.
                | 1#
                S #

The scheme uses the wall's value at x in place of the value at E. `cut` finds the arms from the points that
`crossings` gives, and `Grid.cut` holds the result. Lengths are in grid steps. Arrays cover all (M + 1, N + 1) nodes,
so they hold a periodic seam twice.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.problems import shapes
from bench.problems.data import takes_arrays
from bench.problems.domains import Axes
from bench.problems.geometry import crossings
from bench.problems.geometry.conventions import ABOVE, BELOW, NEIGHBOURS, REGION_WALL, Predicate, Shape
from bench.problems.geometry.crossings import Crossings
from bench.problems.geometry.runs import by_runs

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_SNAP = 1e-8
"""A node within this many steps of a wall is on it."""
_COORDINATE_ROUND_OFF = 4e-15
"""The relative error allowed in a coordinate. For a box far from the origin, this comes to more than `_SNAP`."""
_SAMPLES = 8192
"""The points along each grid line at which a predicate is evaluated."""
_SCALAR_SAMPLES = 512
"""The same, for a predicate that takes only scalars, and so costs a Python call for each point."""
_CIRCLE_POINTS = 16
_CIRCLE_RADIUS = 1e-4
"""The region touches a node if it holds any of `_CIRCLE_POINTS` points at this many steps from it."""


class ShortArms(NamedTuple):
    """The arms towards one neighbour that are shorter than a step: their nodes' sorted flat indices, and lengths."""

    nodes: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class Cut:
    """What the Dirichlet walls make of a grid. Flux walls play no part in it."""

    interior: np.ndarray
    """Flags the nodes that are in the region, and on no wall. Nodes on the box's sides can be among them."""
    on_wall: np.ndarray
    """Flags the nodes that take a wall's value."""
    short_arms: list[ShortArms]
    """For each of the four neighbours. Nearly all arms are whole, so only the others are stored."""
    contains: Predicate
    """`contains(i, j)` says which points, given in steps, are in the region."""
    names: list[str]
    """The walls' names. A wall's *index* is its position in this list."""
    crossings: np.ndarray
    """The points at which grid lines meet the walls, as rows (i, j)."""
    owners: np.ndarray
    """The index of the wall on which each crossing lies."""
    periods: tuple[int, ...]
    """For each direction, the number of intervals if it is periodic, and otherwise 0."""

    def is_whole(self, neighbour: int) -> np.ndarray:
        """Flag the nodes whose arm towards a neighbour is a whole step."""
        flags = np.ones(self.interior.shape, bool)
        flags.put(self.short_arms[neighbour].nodes, False)
        return flags

    def arms_at(self, neighbour: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the arms of the nodes (i, j) towards a neighbour: the distance to a wall, or 1 if none is nearer."""
        short = self.short_arms[neighbour]
        if not len(short.nodes):
            return np.ones(np.shape(i))
        nodes = i * self.interior.shape[1] + j
        place = np.minimum(np.searchsorted(short.nodes, nodes), len(short.nodes) - 1)
        return np.where(short.nodes[place] == nodes, short.lengths[place], 1.0)

    def nearest(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the index of the wall that has the crossing nearest to each point (i, j)."""
        if len(self.names) == 1 or not len(self.owners):
            return np.zeros(np.shape(i), int)
        _, crossing = self._crossing_tree.query(np.stack([i, j], axis=-1))
        return self.owners[crossing]

    @cached_property
    def _crossing_tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        if not any(self.periods):
            return KDTree(self.crossings)
        # A periodic tree needs its points in [0, period), and takes a period of 0 to mean none.
        periods = np.array(self.periods)
        highest = np.where(periods > 0, periods - _SNAP, np.inf)
        return KDTree(np.clip(self.crossings, 0, highest), boxsize=periods)


class _Walls:
    """The user's shapes, made to answer for points (i, j) in grid steps."""

    def __init__(self, walls: Mapping[str, Shape], axes: Axes) -> None:
        self._shapes = walls
        self._axes = axes
        round_off = [_COORDINATE_ROUND_OFF * max(abs(axis.low), abs(axis.high)) / axis.step for axis in axes]
        self.snap = max(_SNAP, *round_off)
        bodies = [shape for name, shape in walls.items() if name != REGION_WALL]
        self._solid_bodies = shapes.union_of_polygons(bodies) if bodies else None

    def _in_shape(self, shape: Shape, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        # A point on a side of the box is moved just inside, because a shape's edge along that side is no wall.
        inset = 2 * self.snap
        a, b = (
            axis.low + axis.step * np.clip(steps, inset, axis.intervals - inset)
            for axis, steps in zip(self._axes, (i, j), strict=True)
        )
        return shapes.contains(shape, a, b)

    def in_region(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Say which points are in the domain's `inside`, and in no body that has an area."""
        if REGION_WALL in self._shapes:
            inside = self._in_shape(self._shapes[REGION_WALL], i, j)
        else:
            inside = np.ones(np.broadcast(i, j).shape, bool)
        if self._solid_bodies is None or self._solid_bodies.is_empty:
            return inside
        return inside & ~self._in_shape(self._solid_bodies, i, j)

    def excluded_by(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """For points outside the region, return the index of the first wall that shuts each one out."""
        excluded = []
        for name, shape in self._shapes.items():
            in_shape = self._in_shape(shape, i, j)
            excluded.append(~in_shape if name == REGION_WALL else in_shape)
        return np.argmax(excluded, 0)

    def crossings_of(self, shape: Shape, direction: int) -> Crossings:
        """Return the points in the box at which a shape's edge meets the grid lines along a direction."""
        intervals = self._axes[direction].intervals
        if shapes.is_geometry(shape):
            found = crossings.of_geometry(shape, self._axes, direction, self.snap)
        else:
            found = self._crossings_of_predicate(shape, direction)
        return found.where((found.along >= -self.snap) & (found.along <= intervals + self.snap))

    def _crossings_of_predicate(self, predicate: Predicate, direction: int) -> Crossings:
        def is_inside(along: np.ndarray, line: np.ndarray) -> np.ndarray:
            i, j = (along, line) if direction == 0 else (line, along)
            return self._in_shape(predicate, i, j)

        ranges = [(axis.low, axis.high) for axis in self._axes]
        return crossings.of_predicate(
            is_inside,
            intervals=self._axes[direction].intervals,
            last_line=self._axes[1 - direction].intervals,
            samples=_SAMPLES if takes_arrays(predicate, ranges) else _SCALAR_SAMPLES,
        )


class _CutBuilder:
    """The arrays of a `Cut` while they are filled in. Each method is one step of `cut`, and changes them in place."""

    def __init__(self, walls: _Walls, axes: Axes) -> None:
        self._walls = walls
        self._axes = axes
        shape = (axes[0].intervals + 1, axes[1].intervals + 1)
        self.interior = np.zeros(shape, bool)
        self.on_wall = np.zeros(shape, bool)
        self.arms = np.ones((len(NEIGHBOURS), *shape))
        self._has_short_arm = np.zeros(shape, bool)
        self.crossings: list[np.ndarray] = []
        self.owners: list[np.ndarray] = []

    def add_crossings(self, found: Crossings, direction: int, wall_index: int) -> None:
        """Put a node on the wall if a crossing falls on it. Any other crossing shortens both arms on its link."""
        self.crossings.append(found.points(direction))
        self.owners.append(np.full(len(found.line), wall_index))

        nearest_node = np.rint(found.along)
        at_node = np.abs(found.along - nearest_node) <= self._walls.snap
        _by_line(self.on_wall, direction)[nearest_node[at_node].astype(int), found.line[at_node]] = True

        along, line = found.where(~at_node)
        below = along.astype(int)
        above = below + 1
        np.minimum.at(_by_line(self.arms[ABOVE[direction]], direction), (below, line), along - below)
        np.minimum.at(_by_line(self.arms[BELOW[direction]], direction), (above, line), above - along)
        _by_line(self._has_short_arm, direction)[[below, above], line] = True

    def find_interior(self) -> None:
        """Test the nodes next to a crossing, and one node of each run between those."""
        stands_alone = self.on_wall | self._has_short_arm
        # The edges that lie along the box's sides gave no crossings.
        stands_alone[[0, -1]] = True
        stands_alone[:, [0, -1]] = True
        self.interior = by_runs(stands_alone, self._walls.in_region) & ~self.on_wall

    def drop_buried_wall_nodes(self) -> None:
        """Unflag the nodes on an edge that the region does not touch, such as one within another body."""
        i, j = np.nonzero(self.on_wall)
        # The half keeps the points off the grid lines, along which a wall may run.
        turns = np.arange(_CIRCLE_POINTS)[:, None] + 0.5
        circle = np.exp(2j * np.pi * turns / _CIRCLE_POINTS) * _CIRCLE_RADIUS
        self.on_wall[i, j] = self._walls.in_region(i + circle.real, j + circle.imag).any(0)

    def add_walls_along_seam(self, direction: int) -> None:
        """Record a crossing wherever the region lies on only one side of a periodic seam.

        An edge along a side of the box gave no crossings, but along a seam it is a wall after all.
        """
        interior = _by_line(self.interior, direction)
        on_wall = _by_line(self.on_wall, direction)
        last = self._axes[direction].intervals
        for end, other_end in ((0, last), (last, 0)):
            line = np.flatnonzero(interior[other_end] & ~interior[end] & ~on_wall[end])
            points = Crossings(np.full(len(line), end), line).points(direction)
            self.crossings.append(points.astype(float))
            self.owners.append(self._walls.excluded_by(*points.T))

    def join_seam(self, direction: int) -> None:
        """Make the two copies of a periodic seam agree."""
        interior = _by_line(self.interior, direction)
        on_wall = _by_line(self.on_wall, direction)
        on_wall[[0, -1]] = on_wall[0] | on_wall[-1] | (interior[0] != interior[-1])
        interior[[0, -1]] = interior[0] & ~on_wall[0]

        # Each copy has found only the arm that points into the box, and takes the other from its counterpart.
        arms_below = _by_line(self.arms[BELOW[direction]], direction)
        arms_above = _by_line(self.arms[ABOVE[direction]], direction)
        arms_below[0] = arms_below[-1]
        arms_above[-1] = arms_above[0]

        # An arm that runs along the seam ends at the first wall on either side of it.
        for neighbour in (BELOW[1 - direction], ABOVE[1 - direction]):
            arms = _by_line(self.arms[neighbour], direction)
            arms[[0, -1]] = np.minimum(arms[0], arms[-1])

    def end_whole_arms(self, direction: int) -> None:
        """Put on the wall each node outside the region that an interior node reaches by a whole arm.

        The stencil needs a value there. Round-off can leave such a node, and a staircase wall consists of them.
        """
        interior = _by_line(self.interior, direction)
        on_wall = _by_line(self.on_wall, direction)
        arms_below = _by_line(self.arms[BELOW[direction]], direction)
        arms_above = _by_line(self.arms[ABOVE[direction]], direction)
        on_wall[1:] |= interior[:-1] & (arms_above[:-1] == 1) & ~interior[1:]
        on_wall[:-1] |= interior[1:] & (arms_below[1:] == 1) & ~interior[:-1]


def _by_line(array: np.ndarray, direction: int) -> np.ndarray:
    """Return a writable view that is indexed [node along the direction, grid line]."""
    return np.moveaxis(array, direction, 0)


def _short_ones(arms: np.ndarray) -> ShortArms:
    nodes = np.flatnonzero(arms < 1)
    return ShortArms(nodes, arms.take(nodes))


def cut(walls: Mapping[str, Shape], axes: Axes, staircase: bool) -> Cut:
    """Cut a grid by Dirichlet walls. `walls` maps `REGION_WALL` to the region, and any other name to a body.

    With `staircase`, every arm is whole, and the walls move out to the next nodes. That is only first order.
    """
    located = _Walls(walls, axes)
    builder = _CutBuilder(located, axes)
    for direction in (0, 1):
        for wall_index, shape in enumerate(walls.values()):
            builder.add_crossings(located.crossings_of(shape, direction), direction, wall_index)
    builder.find_interior()
    if len(walls) > 1:
        builder.drop_buried_wall_nodes()
    if staircase:
        builder.arms[:] = 1
    for direction, axis in enumerate(axes):
        if axis.periodic:
            builder.add_walls_along_seam(direction)
            builder.join_seam(direction)
    for direction in (0, 1):
        builder.end_whole_arms(direction)

    return Cut(
        interior=builder.interior,
        on_wall=builder.on_wall,
        short_arms=[_short_ones(arms) for arms in builder.arms],
        contains=located.in_region,
        names=list(walls),
        crossings=np.concatenate(builder.crossings),
        owners=np.concatenate(builder.owners),
        periods=tuple(axis.intervals if axis.periodic else 0 for axis in axes),
    )
