"""Integrate, interpolate and differentiate fields on a grid."""

from functools import cached_property
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.geometry import chords
from bench.problems.geometry.grid import Grid


class Calculus:
    """Fields are NaN where they have no value. With `walls`, a field is the solution, and meets the walls' values."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._axes, self._shape = grid, grid.axes, grid.shape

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
        if grid.openings is not None:
            return cell * self.near_walls.integral(field, walls)
        if grid.cut is None:
            weighted = field * grid.domain.measure(self._axes, grid.a, grid.b)
            return float(cell * np.einsum("i,ij,j", self._axes[0].shares(), weighted, self._axes[1].shares()))
        weights, vertices, shares = self._quadrature
        closed = grid.closed(field)
        inner = (
            closed * weights * grid.domain.measure(self._axes, *grid.place(*np.ogrid[: len(closed), : closed.shape[1]]))
        )[weights > 0]
        shares = shares * grid.domain.measure(self._axes, *grid.place(*vertices[:, :2].T))
        return float(cell * (inner.sum() + (shares * self._at_vertices(closed, vertices, walls)).sum()))

    @cached_property
    def area(self) -> float:
        return self.integral(np.ones(self._shape), walls=False)

    def interpolate(self, field: np.ndarray, a: Any, b: Any, walls: bool = True) -> np.ndarray:
        """Interpolate bilinearly, and in cut cells linearly. Points outside a cut region give NaN."""
        shape = np.broadcast_shapes(np.shape(a), np.shape(b))
        steps = []
        for name, axis, at in zip(self._grid.domain.coordinates, self._axes, (a, b), strict=True):
            t = (axis.wrap(np.broadcast_to(np.asarray(at, float), shape).ravel()) - axis.low) / axis.step
            if not (np.abs(t - axis.intervals / 2) <= axis.intervals / 2 + 1e-9).all():
                raise InputError(f"{name} = {at} is outside the domain; keep it from {axis.low:g} to {axis.high:g}")
            steps.append(np.where(np.abs(t - np.rint(t)) < 1e-9, np.rint(t), t))
        i, j = (np.minimum(t.astype(int), axis.intervals - 1) for t, axis in zip(steps, self._axes, strict=True))
        s, t = steps[0] - i, steps[1] - j
        values = np.zeros(len(s))
        for di, dj, weight in ((0, 0, (1 - s) * (1 - t)), (1, 0, s * (1 - t)), (0, 1, (1 - s) * t), (1, 1, s * t)):
            values += np.where(weight > 0, weight * field[(i + di) % self._shape[0], (j + dj) % self._shape[1]], 0)
        points, plain = np.column_stack(steps), (s % 1 > 0) | (t % 1 > 0)
        if self._grid.openings is not None:
            fitted = self.near_walls.touched(i, j) & (plain | np.isnan(values))
            values[fitted] = [self.near_walls.value(field, point) for point in points[fitted]]
            plain &= ~fitted
        if self._grid.cut is not None:
            for k in np.flatnonzero(~self._cells.whole[i, j] & plain):
                values[k] = self._in_cut_cell(field, (i[k], j[k]), points[k], walls)
        return values.reshape(shape)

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

    def derivative(self, field: np.ndarray, direction: int) -> np.ndarray:
        """Differentiate along a coordinate: centrally, with short arms at a wall, one-sidedly at an end."""
        axis = self._axes[direction]

        def shifted(array: np.ndarray, by: int) -> np.ndarray:
            moved = np.roll(array, -by, direction)
            if not axis.periodic:
                np.moveaxis(moved, direction, 0)[0 if by < 0 else -1] = np.nan
            return moved

        slopes, arms = [], []
        for end, by in enumerate((-1, 1)):
            other, arm = shifted(field, by), np.ones(self._shape)
            if self._grid.cut is not None:
                arm = self._grid.once(self._grid.cut.arms(2 * direction + end))
                short = (arm < 1) & self._grid.once(self._grid.cut.interior)
                points = [index.astype(float) for index in np.nonzero(short)]
                points[direction] += by * arm[short]
                if axis.periodic:
                    points[direction] %= axis.intervals
                other[arm < 1] = np.nan
                other[short] = self._grid.on_wall(*points)
            if self._grid.openings is not None:
                other[(self._grid.openings.open_towards(2 * direction + end) == 0) & (arm == 1)] = np.nan
            slopes.append(by * (other - field) / (arm * axis.step))
            arms.append(arm)
        result = (slopes[0] * arms[1] + slopes[1] * arms[0]) / (arms[0] + arms[1])
        for slope, arm, by in zip(slopes, arms, (-1, 1), strict=True):
            further = slope + (slope - shifted(slope, by)) / (1 + shifted(arm, by))
            result = np.where(np.isnan(result), np.where(np.isnan(further) | (arm < 1), slope, further), result)
        return result if self._grid.present is None else self._completed(result, field)

    def _completed(self, slope: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Where a wall leaves a node no neighbour along the line, take the nearest slope that there is."""
        present: Any = self._grid.present
        slope[~present] = np.nan
        lacking = np.argwhere(present & np.isnan(slope) & ~np.isnan(field))
        if len(lacking):
            from bench.problems.geometry.fitting import nearest_flagged

            has = ~np.isnan(slope)
            slope[*lacking.T] = slope[*nearest_flagged(has, lacking).T] if has.any() else 0
        return slope
