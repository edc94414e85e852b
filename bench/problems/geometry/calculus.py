"""Integrate, interpolate and differentiate fields on a grid, without reaching across a wall or a jump in k.

`Calculus` is what a result's `integral`, `at` and `derivative` call. On a plain grid it uses the trapezoidal rule,
bilinear interpolation and central differences. It turns to `chords` at Dirichlet walls, to `fitting` at flux walls,
and to `discontinuities` where k jumps.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError
from bench.problems.domains import scaled_by
from bench.problems.geometry import chords
from bench.problems.geometry.chords import NODE, POSITION
from bench.problems.geometry.derivatives import derivative
from bench.problems.geometry.discontinuities import Discontinuities
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces
from kernels.bands import bands

if TYPE_CHECKING:
    from bench.problems.geometry.fitting import NearWalls

_SNAP = 1e-9
"""A point within this many steps of a grid line is on it. So it may lie this far outside the box."""
_POINT_AND_SURROUNDINGS = 1e-7 * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
"""A point counts as in the region if it is there after any of these shifts, in steps. So one on a wall counts."""


class Calculus:
    """The calculus of fields on one grid. A field has the grid's shape, and is NaN where it has no value.

    `walls=True` says that the field is the solution. That is continuous, takes the given values on Dirichlet walls,
    and has values at the nodes just beyond flux walls. With `walls=False` none of this is assumed: the field may be a
    gradient, for example, which jumps where k does.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._axes = grid.axes
        self._interfaces = Interfaces(grid)
        self._discontinuities = Discontinuities(grid, self._interfaces)

    @cached_property
    def near_walls(self) -> "NearWalls":
        """The weights and fits at flux walls. Only a grid with `apertures` has them."""
        from bench.problems.geometry.fitting import NearWalls

        return NearWalls(self._grid)

    @cached_property
    def _chords(self) -> chords.Chords:
        assert self._grid.cut is not None
        return chords.divide(self._grid.cut)

    @cached_property
    def _quadrature(self) -> chords.Quadrature:
        return chords.quadrature(self._chords)

    @property
    def hides_a_layer(self) -> bool:
        """Whether a layer of k runs from side to side between two grid lines, where no field on the nodes shows it."""
        return self._interfaces.hides_a_layer

    def weights(self, walls: bool) -> np.ndarray:
        """Return each node's weight in an integral, in units of one cell's area. The grid must have `apertures`."""
        return self.near_walls.weights(walls)

    def derivative(self, u: np.ndarray, direction: int) -> np.ndarray:
        """Differentiate the solution along a coordinate, at every node of the region."""
        return derivative(self._grid, self._interfaces, u, direction)

    # Integrals

    @cached_property
    def area(self) -> float:
        """The region's area on this grid, in the domain's units; for a body of revolution, its volume."""
        cell_area = self._axes[0].step * self._axes[1].step
        return cell_area * self._smooth_integral(np.ones(self._grid.shape), walls=False)

    def integral(self, field: np.ndarray, walls: bool = True) -> float:
        """Integrate a field over the region, to second order, in the domain's units."""
        cell_area = self._axes[0].step * self._axes[1].step
        smooth = self._smooth_integral(field, walls)
        correction = self._discontinuities.integral_correction(self._times_measure(field), is_solution=walls)
        return cell_area * (smooth + correction)

    def _times_measure(self, field: np.ndarray) -> np.ndarray:
        """Weigh a field by the area or volume per unit of both coordinates, such as r on a polar domain."""
        grid = self._grid
        return scaled_by(field, grid.domain.measure(self._axes, grid.a, grid.b))

    def _smooth_integral(self, field: np.ndarray, walls: bool) -> float:
        """Integrate a field as if nothing but the walls interrupted it, in units of one cell's area."""
        if self._grid.apertures is not None:
            return self.near_walls.integral(field, walls)
        if self._grid.cut is not None:
            return self._integral_within_chords(field, walls)
        first, second = self._axes
        return float(np.einsum("i,ij,j", first.shares(), self._times_measure(field), second.shares()))

    def _integral_within_chords(self, field: np.ndarray, walls: bool) -> float:
        grid = self._grid
        rule = self._quadrature
        with_seam = grid.repeat_seam(field)

        over_whole_squares = 0.0
        for rows in bands(*with_seam.shape):
            i, j = np.ogrid[rows, : with_seam.shape[1]]
            counts = rule.whole_squares[rows]
            terms = np.where(counts > 0, with_seam[rows], 0)  # The field may be NaN where it has no weight.
            terms *= counts
            terms *= grid.domain.measure(self._axes, *grid.coordinates_at(i, j))
            over_whole_squares += terms.sum() / 4

        vertex_measure = grid.domain.measure(self._axes, *grid.coordinates_at(*rule.vertices[:, POSITION].T))
        vertex_values = self._at_vertices(with_seam, rule.vertices, walls)
        over_cut_squares = (rule.vertex_weights * vertex_measure * vertex_values).sum()
        return float(over_whole_squares + over_cut_squares)

    def _at_vertices(self, with_seam: np.ndarray, vertices: np.ndarray, walls: bool) -> np.ndarray:
        """Return a field, given on all (M + 1, N + 1) nodes, at the vertices of polygons from `chords`.

        At the end of a short arm, the solution has the wall's value. Any other field has that of the arm's node.
        """
        values = with_seam[*vertices[:, NODE].astype(int).T]
        if walls:
            ends_arm = (vertices[:, POSITION] != vertices[:, NODE]).any(1)
            values[ends_arm] = self._grid.wall_values(*vertices[ends_arm, POSITION].T)
        return values

    # Interpolation

    def interpolate(self, field: np.ndarray, a: ArrayLike, b: ArrayLike, walls: bool = True) -> np.ndarray:
        """Interpolate a field at the points (a, b), in the domain's coordinates. The result has their joint shape.

        Every point first gets a bilinear value, which is then replaced if a wall or a discontinuity is near. A point
        outside the region gives NaN, and one outside the box is refused.
        """
        grid = self._grid
        points = self._in_steps(a, b)
        squares = np.minimum(points.astype(int), [axis.intervals - 1 for axis in self._axes])
        i, j = squares.T
        fractions = points - squares
        between_nodes = (fractions % 1 > 0).any(1)

        # Across an interface, the solution is linear in the resistance, and not in the distance.
        at_interface = between_nodes & self._interfaces.in_squares(i, j)
        if walls and at_interface.any():
            for direction in (0, 1):
                fractions[at_interface, direction] = self._discontinuities.resistance_fraction(
                    direction, points[at_interface], squares[at_interface, direction]
                )
        values = self._bilinear(field, squares, fractions)

        fitted = np.zeros(len(points), bool)
        if grid.apertures is not None:
            fitted = self.near_walls.needs_fit(i, j) & (between_nodes | np.isnan(values))
            values[fitted] = [self.near_walls.value(field, point, self._interfaces) for point in points[fitted]]

        if grid.cut is not None:
            in_cut_square = ~self._chords.whole[i, j] & between_nodes & ~fitted
            for k in np.flatnonzero(in_cut_square):
                values[k] = self._in_cut_square(field, (i[k], j[k]), points[k], walls)

        if not walls:  # unlike the solution, another field may itself jump
            at_thin_wall = between_nodes & self._discontinuities.at_thin_walls(i, j)
            near = (at_interface | at_thin_wall) & ~np.isnan(values)
            if near.any():
                values[near] = self._discontinuities.from_own_side(field, points[near], squares[near], values[near])
        return values.reshape(np.broadcast_shapes(np.shape(a), np.shape(b)))

    def _in_steps(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """Convert points to rows (i, j) in steps, wrapped round any periodic seam. Refuse any outside the box."""
        names = self._grid.domain.coordinates
        as_given: tuple[object, object] = (a, b)
        columns = []
        for name, axis, given, broadcast in zip(names, self._axes, as_given, np.broadcast_arrays(a, b), strict=True):
            coordinate = axis.wrap(np.asarray(broadcast, float).ravel())
            steps = (coordinate - axis.low) / axis.step
            half = axis.intervals / 2
            in_box = np.abs(steps - half) <= half + _SNAP  # false for NaN too
            if not in_box.all():
                raise InputError(f"{name} = {given} is outside the domain; keep it from {axis.low:g} to {axis.high:g}")
            nearest_line = np.rint(steps)
            columns.append(np.where(np.abs(steps - nearest_line) < _SNAP, nearest_line, steps))
        return np.column_stack(columns)

    def _bilinear(self, field: np.ndarray, squares: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """Interpolate at points that lie these `fractions` of the way across their squares. Both are (point, 2)."""
        values = np.zeros(len(squares))
        for corner in np.ndindex(2, 2):
            weight = np.where(np.equal(corner, 1), fractions, 1 - fractions).prod(1)
            nodes = (squares + corner) % self._grid.shape
            values += np.where(weight > 0, weight * field[*nodes.T], 0)  # a corner without weight may be NaN
        return values

    def _in_cut_square(self, field: np.ndarray, square: chords.Square, point: np.ndarray, walls: bool) -> float:
        """Interpolate at a point in a square that is not whole, by a plane through the nearest polygon's vertices."""
        import shapely

        grid = self._grid
        assert grid.cut is not None
        if not grid.cut.contains(*(point + _POINT_AND_SURROUNDINGS).T).any():
            return np.nan
        if square not in self._chords.polygons:  # the point is in a sliver between the wall and its chord
            return float(grid.wall_values(point[:1], point[1:])[0]) if walls else np.nan

        def distance(polygon: np.ndarray) -> float:
            return shapely.Polygon(polygon[:, POSITION]).distance(shapely.Point(point))

        vertices = min(self._chords.polygons[square], key=distance)
        # The plane is written about the point, so its constant term is the value there.
        matrix = np.column_stack([np.ones(len(vertices)), vertices[:, POSITION] - point])
        coefficients = np.linalg.lstsq(matrix, self._at_vertices(grid.repeat_seam(field), vertices, walls))[0]
        return float(coefficients[0])
