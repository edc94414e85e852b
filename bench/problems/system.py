"""A problem discretised on one grid: the `System` that a method is given to solve.

`scheme` builds the equations, and `features` and `remarks` say what the user should know about them. A `System` holds
all of that, and converts between the three layouts in which a solution appears:

- A *vector of unknowns*, as `matrix` and `rhs` use. Users' methods and sparse solvers work on this.
- A *field on the stencil*: a 2-D array over the block `box` of the grid's nodes. The kernels work on this.
- A *field on the grid*: a 2-D array over all the nodes, with the Dirichlet values filled in. Results show this.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError
from bench.problems import features
from bench.problems.data import Datum, sample
from bench.problems.geometry.calculus import Calculus
from bench.problems.geometry.grid import Grid
from bench.problems.problem import Problem
from bench.problems.remarks import remarks
from bench.problems.scheme.assembly import assemble
from bench.problems.scheme.indexing import SIDES
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.singular import balance, check_pockets
from bench.problems.shapes import is_geometry
from kernels.spectrum import jacobi_radius, optimal_omega
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

    from bench.problems.scheme.fluxes import Fluxes

_LARGEST_SCALE = 1e140
_SMALLEST_SCALE = 1e-140
"""The limits on the size of the data. Norms add up squares, which must stay well within a double's range of 1e±308."""
_LEAST_WEIGHT = 1e-30
"""Added to each node's weight in the mean over a pocket, so that a pocket with no area still has a mean."""
_NEAR_REGION = 5
"""The width in nodes of the square in which a node outside the region looks for one inside: two nodes each way."""
_FINER_FOR_WALLS = 4
"""`check_data` allows this many times more intervals if there are walls, since a coarse grid may miss the region."""


class System:
    """The equations `matrix @ x = rhs` over the unknowns, numbered with the second coordinate fastest.

    The matrix is -∇·k∇ + w·∇ + c, with each row weighted by its cell's volume, so its diagonal is positive.

    Users' methods may rely on what docs/methods.md describes: `matrix`, `rhs`, `start`, `indices`, `coordinates`,
    `residual`, and these attributes:
        M, N: The grid's intervals along the first and the second coordinate.
        symmetric: Whether the matrix is. Wind, a Dirichlet wall between nodes, or a flux that depends on the slope
            along a side makes it unsymmetric.
        singular: Whether u is fixed only up to a constant. The rhs is then consistent, and any solution will do.

    The other attributes are internal:
        problem, grid: The problem as its user stated it, and its nodes and walls.
        calculus: Integrates, interpolates and differentiates fields on the grid.
        stencil: The same equations in the kernels' form, each divided by its diagonal.
        box: The two slices that select the stencil's nodes from a field on the grid.
        pockets: The sealed parts of the region, in each of which u is fixed only up to a constant.
        solvable: False if the data of a singular region, or of a pocket, do not balance. `note` then says so.
        defect: The uniform source that balances a singular region, or NaN if the region is not singular.
        note: All that the user should be told about this discretisation, or "".
        unresolved: Whether some feature of the problem is narrower than a cell.
        corner_offset: How far a wall's corner, or a change of condition, lies from the grid's lines at most.
        source_offset: The same for a jump in the source or in c. Both are shares of the box.
        off_grid: Whether a corner, a wall or a jump lies between the nodes, or may do so.
        start_field: The problem's first iterate as a field on the stencil, or None to start from zero.
        exact: The problem's exact solution as a field on the grid, or None if it states none.
        node_count: The number of nodes in the region, the fixed ones included.
        scale: What residuals are relative to: ‖D⁻¹f‖₂, or if that is zero, the residual of the first iterate.
        reference: The exact solution of these equations, once `bench.solving.accuracy` has found it and left it here.
    """

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.problem = problem
        self.M, self.N = M, N
        self.reference: Any = None  # its class is in `bench.solving`, which this package must not import
        with errors_named_for(problem):
            self.grid = Grid(problem, M, N)
            self.calculus = Calculus(self.grid)
            mesh = Mesh(self.grid)
            self.box = mesh.box
            self._fixed = mesh.fixed

            equations = assemble(mesh)
            self.stencil = equations.stencil
            self.symmetric = equations.symmetric
            self.pockets = equations.pockets
            self.singular = self.stencil.singular
            _check_wall_exists(self.grid, self.stencil)

            solvability = balance(mesh, equations) if self.singular else check_pockets(mesh, self.pockets)
            self.solvable = solvability.solvable
            self.defect = solvability.uniform_source

            unresolved_features = features.unresolved(self.grid)
            self.unresolved = bool(unresolved_features)
            self.corner_offset = features.corner_offset(self.grid)
            self.source_offset = features.source_offset(self.grid)
            self.off_grid = self.corner_offset > 0 or features.has_off_grid_edges(self.grid)
            sentences = [solvability.message, *unresolved_features, *remarks(self.grid)]
            self.note = "; ".join(sentence for sentence in sentences if sentence)

            # The grid's problem, unlike the stated one, has its materials continued across periodic seams.
            start = self.grid.problem.start
            exact = self.grid.problem.exact
            self.start_field = None if start is None else _sample_start(start, mesh, self.stencil)
            self.exact = None if exact is None else self._sample_exact(exact)

        in_region = self.grid.in_region
        self.node_count = self.grid.shape[0] * self.grid.shape[1] if in_region is None else int(in_region.sum())
        self.scale = self._residual_scale()

    def _residual_scale(self) -> float:
        """Return the value of `scale`, and refuse data whose norms would overflow or underflow."""
        scale = self.stencil.norm(self.stencil.rhs)
        if scale == 0 and self.start_field is not None:
            scale = self.stencil.residual(self.start_field)
        too_large = not scale < _LARGEST_SCALE  # NaN counts as too large
        too_small = scale < _SMALLEST_SCALE and self.stencil.rhs.any()
        if too_large or too_small:
            name = self.problem.name
            raise InputError(f'problem "{name}": the data are too large or small to square; change the units')
        return scale

    @property
    def _has_free_level(self) -> bool:
        """Whether u is fixed only up to a constant, in the whole region or in some pocket."""
        return self.singular or self.pockets.labels is not None

    def _sample_exact(self, exact: Datum) -> np.ndarray:
        """Return the exact solution on the grid, shifted to mean zero wherever `on_grid` shifts a solution."""
        grid = self.grid
        values = np.broadcast_to(sample("exact", exact, grid.a, grid.b, grid.in_region), grid.shape)
        if not self._has_free_level:
            return np.ascontiguousarray(values)
        # Unlike a solution, these samples have no values at the nodes of cut cells that lie outside the region.
        means = self._free_levels(values, like_solution=grid.apertures is None)
        return np.subtract(values, means, order="C")

    def _free_levels(self, field: np.ndarray, like_solution: bool) -> np.ndarray | float:
        """Return a field's mean over a singular region, or a field with each pocket's mean in it and zero elsewhere.

        `like_solution` says that the field has values wherever a solution has, which includes nodes beyond the walls.
        """
        labels = self.pockets.labels
        if labels is None:
            return self.calculus.integral(field, like_solution) / self.calculus.area
        weights = self.calculus.near_walls.weights(like_solution) + _LEAST_WEIGHT
        integrals = np.bincount(labels.ravel(), np.nan_to_num(field * weights).ravel())
        areas = np.bincount(labels.ravel(), weights.ravel())
        means = integrals / areas.clip(_LEAST_WEIGHT)
        return np.where(labels > 0, means[labels], 0)

    @cached_property
    def has_thin_parts(self) -> bool:
        """Whether a part of the region, such as a fin, passes between the nodes, so its unknowns lie outside it."""
        has_value = self.grid.has_value
        in_region = self.grid.in_region
        if self.grid.apertures is None or has_value is None or in_region is None:
            return False

        from scipy.ndimage import maximum_filter

        near_region = maximum_filter(in_region, _NEAR_REGION)
        return bool((has_value & ~near_region).any())

    @cached_property
    def matrix(self) -> "csr_matrix":
        """The matrix A of Ax = f. Unlike the stencil's, its rows are not divided by the diagonal."""
        return self.stencil.matrix()

    @cached_property
    def rhs(self) -> np.ndarray:
        """The vector f, which holds the source, the given fluxes and the Dirichlet values."""
        return (self.stencil.rhs * self.stencil.diagonal)[self.stencil.unknown]

    @cached_property
    def start(self) -> np.ndarray:
        """The problem's first iterate, as a vector of unknowns."""
        return np.zeros(len(self.rhs)) if self.start_field is None else self.start_field[self.stencil.unknown]

    @cached_property
    def indices(self) -> np.ndarray:
        """Each unknown's node (i, j), as an array of shape (2, unknowns)."""
        i, j = np.nonzero(self.stencil.unknown)
        return np.stack([i + self.box[0].start, j + self.box[1].start])

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Each unknown's two coordinates, in the domain's own system, as an array of shape (2, unknowns)."""
        i, j = self.indices
        return np.stack([self.grid.a[i, 0], self.grid.b[0, j]])

    def residual(self, unknowns: np.ndarray) -> float:
        """Return the relative residual by which every method is judged: ‖D⁻¹(f - Ax)‖₂ / `scale`."""
        return self.relative_residual(self.stencil.residual(self.stencil.field(unknowns)))

    def relative_residual(self, norm: float) -> float:
        """Return the norm of a residual relative to `scale`, or unchanged if that is zero."""
        return norm / self.scale if self.scale else norm

    def drop_cached_arrays(self) -> None:
        """Drop the cached arrays that a method was handed, since it may have overwritten them."""
        for name in ("matrix", "rhs", "start", "indices", "coordinates"):
            self.__dict__.pop(name, None)

    def compute_young_omega(self) -> float:
        """Work out the best ω for SOR by Young's theory, from the spectral radius of Jacobi's iteration."""
        return optimal_omega(jacobi_radius(self.stencil))

    @cached_property
    def young_omega(self) -> float:
        """Young's ω, cached for reports. Methods call `compute_young_omega`, so that its cost is timed."""
        return self.compute_young_omega()

    def dirichlet_values_on_sides(self) -> list[np.ndarray]:
        """Return the Dirichlet values on the grid's west, east, south and north sides, with zeros at other nodes."""
        nodes = self._fixed.nodes
        lines = []
        for side in SIDES:
            on_side = nodes[side.direction] == side.line(self.grid.shape)
            line = np.zeros(self.grid.shape[side.along])
            line[nodes[side.along][on_side]] = self._fixed.values[on_side]
            lines.append(line)
        return lines

    def on_grid(self, solution: np.ndarray, beyond: bool = False) -> np.ndarray:
        """Turn a solution from a field on the stencil into a field on the grid.

        A singular region, and each pocket, is shifted to mean zero. Nodes outside the region are NaN, except that with
        `beyond`, those whose cut cells reach into the region keep their values.
        """
        grid = self.grid
        field = np.empty(grid.shape)
        field[self.box] = solution
        field[self._fixed.nodes] = self._fixed.values
        if grid.has_value is not None:
            field[~grid.has_value] = np.nan
        if self._has_free_level:
            field -= self._free_levels(field, like_solution=True)
        if grid.in_region is not None and not beyond:
            field[~grid.in_region] = np.nan
        return field

    @cached_property
    def fluxes(self) -> "Fluxes":
        """The function from `on_grid(solution, beyond=True)` to the flux in through each side and wall."""
        from bench.problems.scheme.fluxes import Fluxes

        return Fluxes(self.grid)


def check_data(problem: Problem, M: int, N: int, most: int) -> None:
    """Raise the errors in a problem's data that a `System` would, but cheaply, before a study starts.

    The M × N grid is cut down to `most` intervals a side, or to some times more if the domain has walls.
    """
    if problem.domain.walls:
        most *= _FINER_FOR_WALLS
    with errors_named_for(problem):
        grid = Grid(problem, min(M, most), min(N, most))
        is_coarsened = max(M, N) > most
        if is_coarsened and grid.cut is not None and not grid.cut.interior.any():
            return  # the real grid may yet have a node in the region
        mesh = Mesh(grid)
        stencil = assemble(mesh).stencil
        _check_wall_exists(grid, stencil)
        if problem.start is not None:
            _sample_start(problem.start, mesh, stencil)
        if problem.exact is not None:
            sample("exact", problem.exact, grid.a, grid.b, grid.in_region)


@contextmanager
def errors_named_for(problem: Problem) -> Iterator[None]:
    """Put the problem's name before any `InputError` that is raised within, and turn an overflow into one."""
    try:
        yield
    except InputError as error:
        raise InputError(f'problem "{problem.name}": {error}') from None
    except OverflowError:
        raise InputError(f'problem "{problem.name}": the lengths are too large to square; change the units') from None


def _sample_start(start: Datum, mesh: Mesh, stencil: Stencil) -> np.ndarray:
    """Return the first iterate as a field on the stencil, with zeros at the nodes that are no unknowns."""
    values = sample("start", start, *mesh.points, mesh.active)
    return stencil.field(np.broadcast_to(values, mesh.shape)[stencil.unknown])


def _check_wall_exists(grid: Grid, stencil: Stencil) -> None:
    """Refuse Dirichlet values for a "wall" that is not there, because the region is the whole box.

    That happens when a user subtracts a line from a polygon to make an electrode or a plate: Shapely drops the line.
    """
    problem = grid.problem
    # If sides of the box count as part of the wall, its values act there. A wall whose value is 0 is never refused.
    if grid.cut is None or "wall" not in grid.dirichlet_walls or problem.sides_in_wall:
        return
    wall = problem.sides["wall"]
    if wall.dirichlet_value == 0:
        return

    grid_misses_walls = not len(grid.cut.owners) and grid.cut.interior.all()
    if not grid_misses_walls or features.unresolved(grid):  # a wall that is only too small is reported as unresolved
        return
    box_area = grid.axes[0].intervals * grid.axes[1].intervals
    if not is_geometry(grid.domain.inside) or grid.region.area != box_area:
        return

    # A condition that the wall shares with a side is not lost, unless the problem is left with nothing to drive it.
    is_shared = any(problem.sides.get(name) == wall for name in grid.domain.sides)
    has_own_condition = isinstance(problem.boundary, Mapping) and not is_shared
    if has_own_condition or not stencil.rhs.any():
        raise InputError(
            'the region is the whole box, so there is no "wall" to hold its values; Shapely drops a line that is '
            'subtracted from a polygon, so give lines as bodies={"name": line}'
        )
