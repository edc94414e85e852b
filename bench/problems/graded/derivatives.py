"""Differentiate a solution on a graded grid, without reaching across a wall or a jump in k.

Beside a curve, the nodes' errors are uneven, and the slope of a polynomial that is fitted to u evens them out best. But
cells may be a million times as long as they are wide. The polynomial misses a little along such cells, and dividing
that by their width would swamp the derivative across them. So there, and away from curves, these come first:

1. Differences along a grid line, through nodes that have not moved.
2. Those differences at the nodes nearby, extrapolated to the point.
"""

from functools import cached_property

import numpy as np
from scipy import ndimage

from bench.problems.graded.fitting import FOR_GRADIENTS, Patches
from bench.problems.graded.grid import GradedGrid

_MOST_ASPECT = 6
"""The slope of a polynomial is trusted across cells that are up to this many times as long as they are wide."""
_FEWEST_SLOPES = 8
"""A patch must hold this many nodes with central differences, for those to be extrapolated."""


class Derivative:
    """The derivative of u along one direction. `values` is u over the nodes, and is NaN where it has no value.

    Attributes:
        central: The central differences, over the nodes. They are NaN on the outlines, and beside the curves.
    """

    def __init__(self, grid: GradedGrid, patches: Patches, values: np.ndarray, direction: int) -> None:
        self._grid = grid
        self._patches = patches
        self._values = values
        self._direction = direction
        shape = (len(grid.lines[0]), len(grid.lines[1]))
        is_near_curve = ndimage.maximum_filter(grid.triangulation.has_moved.reshape(shape), 3).ravel()
        steps = np.ix_(*map(np.gradient, grid.lines))
        self._suits_polynomial = is_near_curve & (_MOST_ASPECT * steps[direction] > steps[1 - direction]).ravel()
        slopes = _central_differences(values.reshape(shape), grid.lines[direction], direction).ravel()
        self.central = np.where(grid.is_on_barrier | is_near_curve, np.nan, slopes)

    def at(self, nodes: np.ndarray, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """Return it at the points, as x + iy, at which some nodes stand. Each is on the side of a given triangle."""
        suits_polynomial = self._suits_polynomial[nodes]
        slopes = np.where(suits_polynomial, np.nan, self._along_lines(nodes, triangles // 2))
        positions = self._grid.chains.positions
        rest = np.flatnonzero(np.isnan(slopes) & ~suits_polynomial)
        if len(rest):
            fits = self._patches.fit(triangles[rest], positions, self.central, is_quadratic=True, size=FOR_GRADIENTS)
            slopes[rest] = np.where(fits.node_count < _FEWEST_SLOPES, np.nan, fits.value(points[rest]))
        rest = np.flatnonzero(np.isnan(slopes))
        if len(rest):
            fits = self._patches.fit(triangles[rest], positions, self._values, is_quadratic=True, size=FOR_GRADIENTS)
            slopes[rest] = fits.gradient(points[rest])[self._direction]
        return slopes

    @cached_property
    def _barrier_keys(self) -> np.ndarray:
        return self._keys(*self._grid.barriers)

    def _keys(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.minimum(first, second) * self._grid.node_count + np.maximum(first, second)

    def _along_lines(self, nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Take differences through each node's cell, and the next on either side. Give NaN unless they are whole."""
        grid = self._grid
        mesh = grid.triangulation
        along, across = self._direction, 1 - self._direction
        node_strides = (len(grid.lines[1]), 1)
        cell_stride = (mesh.cell_shape[1], 1)[along]
        index = np.array(np.divmod(nodes, len(grid.lines[1])))
        corner = index - np.divmod(cells, mesh.cell_shape[1])
        into_cell = 1 - 2 * corner
        step = into_cell[along] * node_strides[along]
        sideways = into_cell[across] * node_strides[across]

        def is_open(edge_start: np.ndarray) -> np.ndarray:
            return ~np.isin(self._keys(edge_start, edge_start + sideways), self._barrier_keys)

        def is_whole(cells_on: int) -> np.ndarray:
            return mesh.is_whole.take(cells + cells_on * into_cell[along] * cell_stride, mode="clip")

        def slope_to(steps: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
            """Return the distance to the node that lies so many steps into the cell, and the slope up to it."""
            lines = grid.lines[along]
            distance = lines.take(index[along] + steps * into_cell[along], mode="clip") - lines[index[along]]
            return distance, (self._values.take(nodes + steps * step, mode="clip") - self._values[nodes]) / distance

        goes_back = is_open(nodes) & is_whole(-1)
        is_layer = ~is_open(nodes + step)
        goes_on = ~is_layer & is_whole(1)
        with np.errstate(all="ignore"):  # The nodes that are not used may lie anywhere.
            near, near_slope = slope_to(1)
            far, far_slope = slope_to(np.where(goes_back, -1, 2))
            of_parabola = (near_slope * far - far_slope * near) / (far - near)
        slopes = np.where(goes_back | goes_on, of_parabola, np.where(is_layer, near_slope, np.nan))
        return np.where(is_whole(0) & np.isin(corner, (0, 1)).all(axis=0), slopes, np.nan)


def _central_differences(values: np.ndarray, lines: np.ndarray, direction: int) -> np.ndarray:
    """Differentiate by the three-point formula for uneven steps, from differences, so an offset costs no digits."""
    steps = np.diff(lines)[:, None]
    between = np.diff(np.moveaxis(values, direction, 0), axis=0) / steps
    inner = (between[:-1] * steps[1:] + between[1:] * steps[:-1]) / (steps[:-1] + steps[1:])
    return np.moveaxis(np.pad(inner, ((1, 1), (0, 0)), constant_values=np.nan), 0, direction)
