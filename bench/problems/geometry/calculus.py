"""Integrate, interpolate and differentiate fields on a grid."""

from functools import cached_property
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.geometry import chords
from bench.problems.geometry.derivatives import derivative
from bench.problems.geometry.discontinuities import Discontinuities
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces


class Calculus:
    """Fields are NaN where they have no value. With `walls`, a field is the solution, and meets the walls' values."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._axes, self._shape = grid, grid.axes, grid.shape
        self._interfaces = Interfaces(grid)
        self._discontinuities = Discontinuities(grid, self._interfaces)

    @cached_property
    def _cells(self) -> chords.Chords:
        assert self._grid.cut is not None
        return chords.divide(self._grid.cut)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return chords.quadrature(self._cells)

    @cached_property
    def near_walls(self) -> Any:
        from bench.problems.geometry.fitting import NearWalls

        return NearWalls(self._grid)

    def _at_vertices(self, closed: np.ndarray, vertices: np.ndarray, walls: bool) -> np.ndarray:
        """Return a field at pieces' vertices. On the wall it has the wall's values, or else its own node's."""
        values, between = closed[tuple(vertices[:, 2:].astype(int).T)], (vertices[:, :2] != vertices[:, 2:]).any(1)
        if walls:
            values[between] = self._grid.on_wall(*vertices[between, :2].T)
        return values

    def integral(self, field: np.ndarray, walls: bool = True) -> float:
        """Integrate a field, to second order."""
        grid, cell = self._grid, self._axes[0].step * self._axes[1].step
        weighted = field * grid.domain.measure(self._axes, grid.a, grid.b)
        return cell * (self._smooth_integral(field, walls) + self._discontinuities.integral_correction(weighted, walls))

    def _smooth_integral(self, field: np.ndarray, walls: bool) -> float:
        """Integrate a field as if nothing but the walls interrupted it, in cell areas."""
        grid = self._grid
        if grid.apertures is not None:
            return self.near_walls.integral(field, walls)
        if grid.cut is None:
            weighted = field * grid.domain.measure(self._axes, grid.a, grid.b)
            return float(np.einsum("i,ij,j", self._axes[0].shares(), weighted, self._axes[1].shares()))
        weights, vertices, shares = self._quadrature
        closed = grid.closed(field)
        inner = (
            closed * weights * grid.domain.measure(self._axes, *grid.place(*np.ogrid[: len(closed), : closed.shape[1]]))
        )[weights > 0]
        shares = shares * grid.domain.measure(self._axes, *grid.place(*vertices[:, :2].T))
        return float(inner.sum() + (shares * self._at_vertices(closed, vertices, walls)).sum())

    @cached_property
    def area(self) -> float:
        return self._axes[0].step * self._axes[1].step * self._smooth_integral(np.ones(self._shape), walls=False)

    @property
    def hides_a_layer(self) -> bool:
        return self._interfaces.hides_a_layer

    def _in_steps(self, a: Any, b: Any) -> np.ndarray:
        """Return points as rows (i, j), in steps. One that is all but on a grid line is put on it."""
        steps = []
        for name, axis, at, given in zip(
            self._grid.domain.coordinates, self._axes, np.broadcast_arrays(a, b), (a, b), strict=True
        ):
            t = (axis.wrap(np.asarray(at, float).ravel()) - axis.low) / axis.step
            if not (np.abs(t - axis.intervals / 2) <= axis.intervals / 2 + 1e-9).all():
                raise InputError(f"{name} = {given} is outside the domain; keep it from {axis.low:g} to {axis.high:g}")
            steps.append(np.where(np.abs(t - np.rint(t)) < 1e-9, np.rint(t), t))
        return np.column_stack(steps)

    def _bilinear(self, field: np.ndarray, cells: np.ndarray, shares: np.ndarray) -> np.ndarray:
        values = np.zeros(len(cells))
        for corner in np.ndindex(2, 2):
            weight = np.where(corner, shares, 1 - shares).prod(1)
            values += np.where(weight > 0, weight * field[*((cells + corner) % self._shape).T], 0)
        return values

    def interpolate(self, field: np.ndarray, a: Any, b: Any, walls: bool = True) -> np.ndarray:
        """Interpolate bilinearly, but never across a wall or a jump in k. Points outside a cut region give NaN."""
        grid, points = self._grid, self._in_steps(a, b)
        cells = np.minimum(points.astype(int), [axis.intervals - 1 for axis in self._axes])
        i, j = cells.T
        shares = points - cells
        off_nodes = (shares % 1 > 0).any(1)
        at_interface = off_nodes & self._interfaces.in_cells(i, j)
        if walls and at_interface.any():
            for d in (0, 1):
                by_resistance = self._discontinuities.by_resistance(d, points[at_interface], cells[at_interface, d])
                shares[at_interface, d] = by_resistance
        values = self._bilinear(field, cells, shares)

        plain = off_nodes.copy()
        if grid.apertures is not None:
            fitted = self.near_walls.touched(i, j) & (plain | np.isnan(values))
            values[fitted] = [self.near_walls.value(field, point, self._interfaces) for point in points[fitted]]
            plain &= ~fitted
        if grid.cut is not None:
            for k in np.flatnonzero(~self._cells.whole[i, j] & plain):
                values[k] = self._in_cut_cell(field, (i[k], j[k]), points[k], walls)
        if not walls:  # unlike the solution, another field may itself jump
            near = at_interface | (off_nodes & self._discontinuities.at_thin_walls(i, j))
            near &= ~np.isnan(values)
            if near.any():
                values[near] = self._discontinuities.from_own_side(field, points[near], cells[near], values[near])
        return values.reshape(np.broadcast_shapes(np.shape(a), np.shape(b)))

    def _in_cut_cell(self, field: np.ndarray, cell: tuple[int, int], point: np.ndarray, walls: bool) -> float:
        import shapely

        near = point + 1e-7 * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
        if self._grid.cut is None or not self._grid.cut.contains(*near.T).any():
            return np.nan
        if cell not in self._cells.pieces:  # a sliver between the wall and its chord
            return float(self._grid.on_wall(point[:1], point[1:])[0]) if walls else np.nan
        piece = min(self._cells.pieces[cell], key=lambda p: shapely.Polygon(p[:, :2]).distance(shapely.Point(point)))
        terms = np.column_stack([np.ones(len(piece)), piece[:, :2] - point])
        return float(np.linalg.lstsq(terms, self._at_vertices(self._grid.closed(field), piece, walls))[0][0])

    def derivative(self, u: np.ndarray, direction: int) -> np.ndarray:
        """Differentiate the solution along a coordinate."""
        return derivative(self._grid, self._interfaces, u, direction)
