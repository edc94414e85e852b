"""A problem's grid, and the calculus of fields on it."""

from functools import cached_property
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Condition, Dirichlet, Periodic
from bench.problems.data import sample
from bench.problems.domains import Axis
from bench.problems.geometry import arms as regions
from bench.problems.geometry import chords as cells
from bench.problems.problem import Problem


class Grid:
    """The nodes of a problem at M × N intervals. Fields have `shape`, and are NaN outside the region."""

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.problem, self.domain = problem, problem.domain
        first, second = (
            Axis(*self.domain.ranges[d], intervals, isinstance(self.side(d, 1)[1], Periodic))
            for d, intervals in enumerate((M, N))
        )
        self.axes = (first, second)
        self.shape = (first.count, second.count)
        self.a, self.b = first.nodes()[:, None], second.nodes()[None, :]
        self.cut = None if self.domain.inside is None else regions.cut(self.domain, self.axes)
        self.present = None if self.cut is None else self.once(self.cut.interior | self.cut.on_wall)

    def side(self, direction: int, end: int) -> tuple[str, Condition | None]:
        name = f"{self.domain.coordinates[direction]}_{('min', 'max')[end]}"
        return name, self.problem.sides.get(name)

    def once(self, array: np.ndarray) -> np.ndarray:
        """Drop the second copy of a periodic seam."""
        return array[..., : self.shape[0], : self.shape[1]]

    def closed(self, field: np.ndarray) -> np.ndarray:
        """Repeat a periodic seam, to give all (M + 1, N + 1) nodes."""
        pads = [(0, int(axis.periodic)) for axis in self.axes]
        return np.pad(field, pads, mode="wrap") if any(axis.periodic for axis in self.axes) else field

    def place(self, i: Any, j: Any) -> tuple[Any, Any]:
        """Return the coordinates of points given in grid steps."""
        return self.axes[0].low + self.axes[0].step * i, self.axes[1].low + self.axes[1].step * j

    def on_wall(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the wall's values at points given in grid steps."""
        wall = self.problem.sides["wall"]
        assert isinstance(wall, Dirichlet)
        return np.broadcast_to(sample("g on wall", wall.g, *self.place(i, j)), np.shape(i))

    @cached_property
    def _cells(self) -> cells.Cells:
        assert self.cut is not None
        return cells.divide(self.cut, self.domain.inside, self.axes)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return cells.quadrature(self._cells)

    @cached_property
    def probes(self) -> np.ndarray:
        """The points whose history is kept: the problem's own, or three down the middle."""
        given = self.problem.probes
        middle = [self.place(self.axes[0].intervals / 2, self.axes[1].intervals * t) for t in (0.75, 0.5, 0.25)]
        return np.array(middle if given is None else given, float)

    def _at_vertices(self, closed: np.ndarray, vertices: np.ndarray, walls: bool) -> np.ndarray:
        """Return a field at pieces' vertices. On the wall it has the wall's values, or else its own node's."""
        values, between = closed[tuple(vertices[:, 2:].astype(int).T)], (vertices[:, :2] != vertices[:, 2:]).any(1)
        if walls:
            values[between] = self.on_wall(*vertices[between, :2].T)
        return values

    def integral(self, field: np.ndarray, walls: bool = True) -> float:
        """Integrate a field, to second order. With `walls`, it meets the wall's condition."""
        cell = self.axes[0].step * self.axes[1].step
        if self.cut is None:
            weighted = field * self.domain.measure(self.axes, self.a, self.b)
            return float(cell * np.einsum("i,ij,j", self.axes[0].shares(), weighted, self.axes[1].shares()))
        weights, vertices, shares = self._quadrature
        closed = self.closed(field)
        inner = (closed * weights)[weights > 0].sum()
        return float(cell * (inner + (shares * self._at_vertices(closed, vertices, walls)).sum()))

    @cached_property
    def area(self) -> float:
        return self.integral(np.ones(self.shape), walls=False)

    def interpolate(self, field: np.ndarray, a: Any, b: Any, walls: bool = True) -> np.ndarray:
        """Interpolate bilinearly, and in cut cells linearly. Points outside a cut region give NaN."""
        shape = np.broadcast_shapes(np.shape(a), np.shape(b))
        steps = []
        for name, axis, at in zip(self.domain.coordinates, self.axes, (a, b), strict=True):
            t = (axis.wrap(np.broadcast_to(np.asarray(at, float), shape).ravel()) - axis.low) / axis.step
            if not (np.abs(t - axis.intervals / 2) <= axis.intervals / 2 + 1e-9).all():
                raise InputError(f"{name} = {at} is outside the domain; keep it from {axis.low:g} to {axis.high:g}")
            steps.append(np.where(np.abs(t - np.rint(t)) < 1e-9, np.rint(t), t))
        i, j = (np.minimum(t.astype(int), axis.intervals - 1) for t, axis in zip(steps, self.axes, strict=True))
        s, t = steps[0] - i, steps[1] - j
        values = np.zeros(len(s))
        for di, dj, weight in ((0, 0, (1 - s) * (1 - t)), (1, 0, s * (1 - t)), (0, 1, (1 - s) * t), (1, 1, s * t)):
            values += np.where(weight > 0, weight * field[(i + di) % self.shape[0], (j + dj) % self.shape[1]], 0)
        if self.cut is not None:
            for k in np.flatnonzero(~self._cells.whole[i, j] & ((s % 1 > 0) | (t % 1 > 0))):
                values[k] = self._in_cut_cell(field, (i[k], j[k]), np.array([steps[0][k], steps[1][k]]), walls)
        return values.reshape(shape)

    def _in_cut_cell(self, field: np.ndarray, cell: tuple[int, int], point: np.ndarray, walls: bool) -> float:
        import shapely

        near = point + 1e-7 * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
        if not regions.contains(self.domain.inside, *self.place(*near.T)).any():
            return np.nan
        if cell not in self._cells.pieces:  # a sliver between the wall and its chord
            return float(self.on_wall(point[:1], point[1:])[0]) if walls else np.nan
        piece = min(self._cells.pieces[cell], key=lambda p: shapely.Polygon(p[:, :2]).distance(shapely.Point(point)))
        terms = np.column_stack([np.ones(len(piece)), piece[:, :2] - point])
        return float(np.linalg.lstsq(terms, self._at_vertices(self.closed(field), piece, walls))[0][0])

    def derivative(self, field: np.ndarray, direction: int) -> np.ndarray:
        """Differentiate along a coordinate: centrally, with short arms at a wall, one-sidedly at an end."""
        axis = self.axes[direction]

        def shifted(array: np.ndarray, by: int) -> np.ndarray:
            moved = np.roll(array, -by, direction)
            if not axis.periodic:
                np.moveaxis(moved, direction, 0)[0 if by < 0 else -1] = np.nan
            return moved

        slopes, arms = [], []
        for end, by in enumerate((-1, 1)):
            other, arm = shifted(field, by), np.ones(self.shape)
            if self.cut is not None:
                arm = self.once(self.cut.arms[2 * direction + end])
                short = (arm < 1) & self.once(self.cut.interior)
                points = [index.astype(float) for index in np.nonzero(short)]
                points[direction] += by * arm[short]
                if axis.periodic:
                    points[direction] %= axis.intervals
                other[arm < 1] = np.nan
                other[short] = self.on_wall(*points)
            slopes.append(by * (other - field) / (arm * axis.step))
            arms.append(arm)
        result = (slopes[0] * arms[1] + slopes[1] * arms[0]) / (arms[0] + arms[1])
        for slope, arm, by in zip(slopes, arms, (-1, 1), strict=True):
            further = slope + (slope - shifted(slope, by)) / (1 + shifted(arm, by))
            result = np.where(np.isnan(result), np.where(np.isnan(further) | (arm < 1), slope, further), result)
        return result
