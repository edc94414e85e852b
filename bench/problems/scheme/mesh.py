"""The cells over which the equations are written."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import stretches
from bench.problems.data import sample
from bench.problems.domains import Axis, Polar
from bench.problems.geometry.grid import Grid
from bench.problems.scheme.steps import side_means

if TYPE_CHECKING:
    from bench.problems.geometry.apertures import Apertures

Nodes = tuple[np.ndarray, np.ndarray]
SIDES = ((0, 0), (0, 1), (1, 0), (1, 1))
"""The box's sides as (direction, end), in the order of a stencil's couplings."""


def compact(array: Any) -> np.ndarray:
    """Shorten each direction along which an array is constant to length one."""
    array = np.atleast_2d(array)
    array = array[:, :1].copy() if array.shape[1] > 1 and (array == array[:, :1]).all() else array
    return array[:1].copy() if len(array) > 1 and (array == array[:1]).all() else array


def along(direction: int, values: np.ndarray) -> np.ndarray:
    return compact(np.expand_dims(values, 1 - direction))


def edge(direction: int, end: int) -> tuple[slice, slice]:
    line = slice(-1, None) if end else slice(0, 1)
    return (slice(None), line) if direction else (line, slice(None))


def _held_by_contact(
    apertures: "Apertures", side: int, axis: Axis, low: float, high: float, by_place: np.ndarray
) -> np.ndarray:
    """Flag the nodes that a Dirichlet stretch of a side holds, where walls with a flux meet that side.

    `by_place` flags the nodes that lie on the stretch. A wall may part such a node's cell from the stretch, or
    leave a node beyond the stretch with no other contact with the side.
    """
    from bench.problems.geometry.apertures import SLIT

    whole = apertures.contact(side)
    on_stretch = apertures.contact(side, (low - axis.low) / axis.step, (high - axis.low) / axis.step)
    return (on_stretch > SLIT) & (by_place | (on_stretch > whole - SLIT))


class Mesh:
    """The cells of a `box` of nodes: all but those on Dirichlet sides. Areas and volumes are per whole cell.

    `active` flags the unknowns, unless all nodes are. `fixed` is (rows, columns, values) of the nodes whose
    value is given, and `held` lists those of each side.

    The `whole` mesh is for fluxes. It has every node, true volumes, and links that are the same from both ends.
    """

    def __init__(self, grid: Grid, whole: bool = False) -> None:
        self.grid, self.problem, self.domain, self.whole = grid, grid.problem, grid.domain, whole
        self.axes = (replace(grid.axes[0], exact=True), grid.axes[1]) if whole else grid.axes
        self.cells = grid.all_apertures if whole else grid.apertures
        self.dirichlet_nodes: dict[str, Nodes] = {}
        self.polar_axis = isinstance(self.domain, Polar) and self.domain.has_axis
        self.fixed = self._fixed_nodes()
        self.pole = self.polar_axis and not (self.fixed[0] == 0).any()
        trimmed = [self._all_given(d, end) and not whole and grid.apertures is None for d, end in SIDES]
        trimmed[0] |= self.polar_axis and not self.pole and not whole
        self.box = tuple(slice(int(trimmed[2 * d]), grid.shape[d] - trimmed[2 * d + 1]) for d in (0, 1))
        self.points = (grid.a[self.box[0]], grid.b[:, self.box[1]])
        self.shape = (self.points[0].size, self.points[1].size)
        self.shares = [along(d, self.axes[d].shares()[self.box[d]]) for d in (0, 1)]
        self.active = None if whole else self._unknowns()

    def _all_given(self, d: int, end: int) -> bool:
        _, side = self.grid.side(d, end)
        return side is not None and all(stretch.condition.is_dirichlet for stretch in side.stretches())

    def _unknowns(self) -> np.ndarray | None:
        flags = np.ones(self.grid.shape, bool) if self.grid.known is None else self.grid.known.copy()
        flags[self.fixed[:2]] = False
        if not flags.any():
            size = " × ".join(str(axis.intervals) for axis in self.axes)
            raise InputError(f"the region has no node in it on the {size} grid; refine the grid or enlarge the region")
        return None if self.grid.known is None and flags[self.box].all() else flags[self.box]

    @property
    def cell_size(self) -> float:
        """What turns a term into a flux. For a body of revolution it includes the 2π."""
        return (2 * np.pi if self.domain.coordinates == ("r", "z") else 1.0) * self.axes[0].step * self.axes[1].step

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that stand for the cells: the nodes, or where walls leave part of a cell, its middle."""
        if self.cells is None:
            return self.points
        a, b = (
            axis.wrap(at + axis.step * shift.astype(float))
            for at, axis, shift in zip(self.points, self.axes, self.cells.centre, strict=True)
        )
        return a, b

    def volume(self) -> np.ndarray:
        share = self.shares[0] * self.shares[1] if self.cells is None else self.cells.area
        return compact(self.domain.volume(self.axes, *self.centres())) * share

    def arm(self, k: int) -> np.ndarray:
        """Return each node's distance to a wall with given values in the k-th direction, in steps and at most 1."""
        cut = self.grid.cut
        if cut is None:
            return np.ones((1, 1))
        return np.where(cut.interior[self.box] if self.active is None else self.active, cut.arms(k)[self.box], 1.0)

    @cached_property
    def widths(self) -> list[np.ndarray]:
        """Shortley and Weller's width of each cell, in both directions: the mean of its two arms."""
        if self.whole or self.grid.cut is None:
            return [np.ones((1, 1))] * 2
        widths = []
        for d, axis in enumerate(self.axes):
            arms = (self.arm(2 * d), self.arm(2 * d + 1))
            widths.append((arms[0] + arms[1]) / 2)
            for end, closed in enumerate((self.box[d].start == 0, self.box[d].stop == axis.count)):
                if closed and not axis.periodic:
                    on_axis = self.domain.has_axis and d == end == 0  # there the cell is a disc
                    widths[d][edge(d, end)] = arms[1 - end][edge(d, end)] ** (1 + on_axis)
        return widths

    def _side_values(self, d: int, end: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the flat nodes and the values of each Dirichlet stretch of a side."""
        grid, (name, side), found = self.grid, self.grid.side(d, end), []
        axis, line = self.axes[1 - d], np.full(grid.shape[1 - d], end * (grid.shape[d] - 1))
        i, j = (np.arange(axis.count), line) if d else (line, np.arange(axis.count))
        usable = np.ones(axis.count, bool) if grid.cut is None else grid.cut.interior[i, j]
        means = side_means(grid, d, end, side) if side else np.zeros(0)
        for condition, low, high in stretches(side):
            if condition.dirichlet_value is not None:
                outside = np.maximum(low - axis.nodes(), axis.nodes() - high) / axis.step
                if axis.periodic and high == np.inf:
                    outside[0] = 0
                own = outside <= max(outside.min(), 0) + 1e-8  # one between two nodes holds the nearer
                points = [grid.a[i, 0], grid.b[0, j]]
                if grid.apertures is not None:
                    own = _held_by_contact(grid.apertures, 2 * d + end, axis, low, high, own)
                    points[1 - d] = points[1 - d] + axis.step * grid.apertures.towards_contact(2 * d + end)
                    points[1 - d] = axis.wrap(points[1 - d])
                own &= usable
                values = sample(f"g on {name}", condition.dirichlet_value, points[0][own], points[1][own])
                found.append((i[own] * grid.shape[1] + j[own], np.where(np.isnan(means[own]), values, means[own])))
        if found:
            self.dirichlet_nodes[name] = np.divmod(
                np.unique(np.concatenate([nodes for nodes, _ in found])), grid.shape[1]
            )
        return found

    def _fixed_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, found = self.grid, [(np.zeros(0, int), np.zeros(0))]
        for d, end in SIDES:
            found += self._side_values(d, end)
        if grid.cut is not None:
            i, j = np.nonzero(grid.once(grid.cut.on_wall) & grid.known)
            found.append((i * grid.shape[1] + j, grid.on_wall(i, j)))
        index, value = map(np.concatenate, zip(*found, strict=True))
        axis, count = index < grid.shape[1], grid.shape[1]
        if self.polar_axis and axis.any():  # the axis is one point, which a Dirichlet side holds
            index, value = (
                np.r_[np.arange(count), index[~axis]],
                np.r_[np.full(count, value[axis].mean()), value[~axis]],
            )
        nodes, which = np.unique(index, return_inverse=True)  # a corner takes the mean of its two sides
        return *np.divmod(nodes, grid.shape[1]), np.bincount(which, value) / np.bincount(which)
