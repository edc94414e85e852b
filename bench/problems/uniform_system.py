"""The `System` of a problem on a uniform grid.

`geometry` finds where the walls cut the grid, and `scheme` builds the equations. `features` and `remarks` say what the
user should know about them.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bench.problems import features
from bench.problems.data import Datum, sample
from bench.problems.geometry.calculus import Calculus
from bench.problems.geometry.grid import Grid
from bench.problems.problem import Problem
from bench.problems.remarks import refuse_absent_wall, remarks
from bench.problems.scheme.assembly import assemble
from bench.problems.scheme.indexing import FACE_NEIGHBOURS, Side
from bench.problems.scheme.uniform import UniformBlock
from bench.problems.shapes import is_geometry
from bench.problems.system import ErrorNorms, System, sample_start
from kernels.norms import error_norms
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from bench.problems.scheme.fluxes import Fluxes

_TOUCHING = 1e-5
"""A point or a body within this many steps of the region touches it."""
_NEAR_REGION = 5
"""The width in nodes of the square in which a node outside the region looks for one inside: two nodes each way."""
_FINER_FOR_WALLS = 4
"""`check_data` allows this many times more intervals if there are walls, since a coarse grid may miss the region."""
_SHORTEST_ARM = 0.01
"""A node that is nearer to a Dirichlet wall than this share of a step is rounded as if it were this far away.

Its own link to the wall has a very large conductance, but the flux through that wall is read from links further in.
"""


class UniformSystem(System):
    """A problem on M × N equal intervals. Its scheme's values are those of the nodes, and of some beyond flux walls."""

    grid: Grid
    calculus: Calculus

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        grid = Grid(problem, M, N)
        self.calculus = Calculus(grid)
        super().__init__(problem, UniformBlock(grid))
        _check_wall_exists(grid, self.stencil)

        self.corner_offset = features.corner_offset(grid)
        self.source_offset = features.source_offset(grid)
        self.off_grid = self.corner_offset > 0 or features.has_off_grid_edges(grid)
        self._add_to_note(features.unresolved(grid), remarks(grid.problem, _UniformReach(grid)))
        # The grid's problem, unlike the stated one, has its materials continued across periodic seams.
        self._exact = None if grid.problem.exact is None else self._sample_exact(grid.problem.exact)

    def _sample_exact(self, exact: Datum) -> np.ndarray:
        """Return the exact solution on the grid, shifted to mean zero wherever `on_grid` shifts a solution."""
        grid = self.grid
        values = np.broadcast_to(sample("exact", exact, grid.a, grid.b, grid.in_region), grid.shape)
        if not self._has_free_level:
            return np.ascontiguousarray(values)
        # Unlike a solution, these samples have no values at the nodes of cut cells that lie outside the region.
        means = self._free_levels(values, like_solution=grid.apertures is None)
        return np.subtract(values, means, order="C")

    def at_nodes(self, scheme_values: np.ndarray) -> np.ndarray:
        if self.grid.apertures is None:
            return scheme_values
        assert self.grid.in_region is not None
        return np.where(self.grid.in_region, scheme_values, np.nan)

    def errors(self, solution: np.ndarray) -> ErrorNorms:
        if self._exact is None:
            return ErrorNorms()
        # On a polar grid that reaches r = 0, the whole first row is one point, which should count once.
        has_pole = self.grid.domain.coordinates[1] == "theta" and self.grid.domain.has_axis
        repeated_nodes = self.grid.shape[1] - 1 if has_pole else 0
        return ErrorNorms(*error_norms(self.on_grid(solution), self._exact, repeated_nodes))

    def within_region(self, solution: np.ndarray) -> np.ndarray:
        # If a part of the region is too thin to hold any node, the nodes just outside stand for it.
        return self.scheme_values(solution) if self._has_thin_parts else self.on_grid(solution)

    @cached_property
    def _has_thin_parts(self) -> bool:
        """Whether a part of the region, such as a fin, passes between the nodes, so its unknowns lie outside it."""
        has_value = self.grid.has_value
        in_region = self.grid.in_region
        if self.grid.apertures is None or has_value is None or in_region is None:
            return False

        from scipy.ndimage import maximum_filter

        near_region = maximum_filter(in_region, _NEAR_REGION)
        return bool((has_value & ~near_region).any())

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """A square with three of its nodes in the region becomes a triangle, and one with fewer is left out."""
        grid = self.grid
        nodes = np.arange((self.M + 1) * (self.N + 1)).reshape(self.M + 1, -1)
        squares = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=-1).reshape(-1, 4)
        in_region = (
            np.ones(squares.shape, bool) if grid.in_region is None else grid.repeat_seam(grid.in_region).flat[squares]
        )
        is_cut = in_region.sum(axis=1) == 3
        triangles = squares[is_cut][in_region[is_cut]].reshape(-1, 3)
        return squares[in_region.all(axis=1)], triangles

    def rounding_weights(self, nodes: np.ndarray) -> np.ndarray | float:
        cut = self.grid.cut
        if cut is None:  # There are no Dirichlet walls.
            return 1.0
        # An arm is the distance from a node to its neighbour, or to a wall that comes first, in steps.
        i, j = np.divmod(nodes, self.stencil.shape[1])
        arms = [cut.arms_at(neighbour, i + self.box[0].start, j + self.box[1].start) for neighbour in FACE_NEIGHBOURS]
        return np.minimum(np.minimum.reduce(arms) / _SHORTEST_ARM, 1)

    def fluxes(self, scheme_values: np.ndarray, remainder: np.ndarray | None = None) -> dict[str, float]:
        return self._fluxes(scheme_values)

    @cached_property
    def _fluxes(self) -> "Fluxes":
        from bench.problems.scheme.fluxes import Fluxes

        return Fluxes(self.grid)


def check_data(problem: Problem, M: int, N: int, most: int) -> None:
    """Raise the errors in a problem's data that its system would, on at most `most` intervals a side.

    Some times more are allowed if the domain has walls.
    """
    if problem.domain.walls:
        most *= _FINER_FOR_WALLS
    grid = Grid(problem, min(M, most), min(N, most))
    is_coarsened = max(M, N) > most
    if is_coarsened and grid.cut is not None and not grid.cut.interior.any():
        return  # the real grid may yet have a node in the region
    block = UniformBlock(grid)
    stencil = assemble(block).stencil
    _check_wall_exists(grid, stencil)
    if problem.start is not None:
        sample_start(problem.start, block, stencil)
    if problem.exact is not None:
        sample("exact", problem.exact, grid.a, grid.b, grid.in_region)


def _check_wall_exists(grid: Grid, stencil: Stencil) -> None:
    """Refuse Dirichlet values for a "wall" that is not there, because the region is the whole box."""
    if grid.cut is None or "wall" not in grid.dirichlet_walls or not is_geometry(grid.domain.inside):
        return
    grid_misses_walls = not len(grid.cut.owners) and grid.cut.interior.all()
    # A wall that is only too small is reported as unresolved.
    if grid_misses_walls and not features.unresolved(grid) and grid.region.area == math.prod(grid.intervals):
        refuse_absent_wall(grid.problem, has_load=bool(stencil.rhs.any()))


class _UniformReach:
    """The `Reach` of a uniform grid. Its methods import Shapely, which a problem without walls should not wait for."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def reaches_point(self, a: float, b: float) -> bool:
        import shapely

        from bench.problems.geometry import outlines

        point = outlines.in_steps(shapely.Point(a, b), self._grid.axes)
        return bool(shapely.dwithin(self._grid.tiled_region, point, _TOUCHING))

    def reaches_side(self, side: Side, low: float, high: float) -> bool:
        grid = self._grid
        axis = grid.axes[side.along]
        touches = (axis.nodes() > low - axis.step) & (axis.nodes() < high + axis.step)
        if grid.cut is not None:
            touches &= grid.drop_repeated_seam(grid.cut.interior).take(side.line(grid.shape), side.direction)
        if grid.apertures is not None:
            from bench.problems.geometry.apertures import SLIT

            contact = grid.apertures.contact(side.number, (low - axis.low) / axis.step, (high - axis.low) / axis.step)
            touches &= contact > SLIT
        return bool(touches.any())

    def misses_body(self, name: str) -> bool:
        import shapely

        from bench.problems.geometry import outlines

        grid = self._grid
        shape = outlines.of_body(grid.domain.walls[name], grid.axes)
        is_in_box = shape.intersects(outlines.whole_box(grid.axes))
        return is_in_box and not shapely.dwithin(grid.tiled_region, shape, _TOUCHING)
