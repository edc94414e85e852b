"""The cells over which the equations are written."""

from functools import cached_property
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Dirichlet
from bench.problems.data import sample
from bench.problems.domains import Polar
from bench.problems.geometry.grid import Grid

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


class Mesh:
    """The cells of a `box` of nodes: all but those on Dirichlet sides. Areas and volumes are per whole cell.

    `active` flags the unknowns, unless all nodes are. `fixed` is (rows, columns, values) of the nodes
    whose value is given.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.problem, self.domain, self.axes = grid, grid.problem, grid.domain, grid.axes
        held = [[isinstance(grid.side(d, end)[1], Dirichlet) for end in (0, 1)] for d in (0, 1)]
        self.polar_axis = isinstance(self.domain, Polar) and self.domain.has_axis
        self.hub = self.polar_axis and not any(held[1])
        held[0][0] |= self.polar_axis and not self.hub
        self.box = tuple(slice(int(low), count - high) for (low, high), count in zip(held, grid.shape, strict=True))
        self.points = (grid.a[self.box[0]], grid.b[:, self.box[1]])
        self.shape = (self.points[0].size, self.points[1].size)
        self.shares = [along(d, self.axes[d].shares()[self.box[d]]) for d in (0, 1)]
        self.active = None if grid.cut is None else grid.cut.interior[self.box]
        if self.active is not None and not self.active.any():
            size = " × ".join(str(axis.intervals) for axis in self.axes)
            raise InputError(f"the region has no node in it on the {size} grid; refine the grid or enlarge the region")
        self.fixed = self._fixed_nodes()
        self.volume = compact(self.domain.volume(self.axes, *self.points)) * self.shares[0] * self.shares[1]

    def arm(self, k: int) -> np.ndarray:
        """Return each node's distance to the wall in the k-th direction, in steps and at most 1."""
        return (
            np.ones((1, 1))
            if self.grid.cut is None
            else np.where(self.grid.cut.interior[self.box], self.grid.cut.arms[k][self.box], 1.0)
        )

    @cached_property
    def widths(self) -> list[np.ndarray]:
        """Shortley and Weller's width of each cell, in both directions: the mean of its two arms."""
        widths = []
        for d, axis in enumerate(self.axes):
            arms = (self.arm(2 * d), self.arm(2 * d + 1))
            widths.append((arms[0] + arms[1]) / 2)
            for end in (0, 1):
                if not axis.periodic and not isinstance(self.grid.side(d, end)[1], Dirichlet):
                    widths[d][edge(d, end)] = arms[1 - end][edge(d, end)]
        return widths

    def _fixed_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, indices, values = self.grid, [np.zeros(0, int)], [np.zeros(0)]
        for d, end in SIDES:
            name, condition = grid.side(d, end)
            if isinstance(condition, Dirichlet):
                line, along = np.full(grid.shape[1 - d], end * (grid.shape[d] - 1)), np.arange(grid.shape[1 - d])
                i, j = (along, line) if d else (line, along)
                if grid.cut is not None:
                    i, j = i[grid.cut.interior[i, j]], j[grid.cut.interior[i, j]]
                indices.append(i * grid.shape[1] + j)
                values.append(np.broadcast_to(sample(f"g on {name}", condition.g, grid.a[i, 0], grid.b[0, j]), i.shape))
        if grid.cut is not None:
            i, j = np.nonzero(grid.once(grid.cut.on_wall))
            indices.append(i * grid.shape[1] + j)
            values.append(grid.on_wall(i, j))
        index, value = np.concatenate(indices), np.concatenate(values)
        if self.polar_axis and not self.hub:  # the axis is one point, which a Dirichlet side holds
            axis, count = index < grid.shape[1], grid.shape[1]
            index, value = (
                np.r_[np.arange(count), index[~axis]],
                np.r_[np.full(count, value[axis].mean()), value[~axis]],
            )
        nodes, which = np.unique(index, return_inverse=True)  # a corner takes the mean of its two sides
        return *np.divmod(nodes, grid.shape[1]), np.bincount(which, value) / np.bincount(which)
