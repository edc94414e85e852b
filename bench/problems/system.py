"""A discretised problem: what a method is given."""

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
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.singular import balance, check_pockets
from bench.problems.shapes import is_geometry
from kernels.spectrum import jacobi_radius, optimal_omega
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

    from bench.problems.scheme.fluxes import Fluxes


class System:
    """The equations `matrix @ x = rhs` over the unknowns, numbered with the second coordinate fastest.

    The matrix is -∇·k∇ + c with each row weighted by its cell's volume. So its diagonal is positive,
    and `symmetric` holds unless there is wind, a Dirichlet wall between nodes, or an oblique side. If
    `singular`, the rhs is consistent, and any of the solutions will do. Attributes other than those
    documented in docs/methods.md are internal.
    """

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.problem, self.M, self.N = problem, M, N
        self.reference: Any = None  # its exact solution, once `bench.solving.accuracy` has found it
        with naming(problem):
            self.grid = grid = Grid(problem, M, N)
            self.calculus, mesh = Calculus(grid), Mesh(grid)
            self.stencil, self.symmetric, self.pockets = equations = assemble(mesh)
            _check_walls_exist(grid, self.stencil)
            self.box, self._fixed, self.singular = mesh.box, mesh.fixed, self.stencil.singular
            if self.singular:
                self.defect, note, self.solvable = balance(mesh, equations)
            else:
                self.defect = np.nan
                note, self.solvable = check_pockets(mesh, self.pockets)
            unseen = features.unresolved(grid)
            self.unresolved = bool(unseen)
            self.corner_offset = features.corner_offset(grid)
            self.source_offset = features.source_offset(grid)
            self.off_grid = self.corner_offset > 0 or features.has_loose_edges(grid)
            self.note = "; ".join(filter(None, (note, *unseen, *remarks(grid))))
            self.start_field = None if grid.problem.start is None else _start(grid.problem.start, mesh, self.stencil)
            self.exact = None if grid.problem.exact is None else self._exact(grid.problem.exact)
        self.node_count = grid.shape[0] * grid.shape[1] if grid.present is None else int(grid.present.sum())
        self.scale = self.stencil.norm(self.stencil.rhs)
        """‖D⁻¹f‖₂, or if that is zero the first residual: what the default criterion is relative to."""
        if self.scale == 0 and self.start_field is not None:
            self.scale = self.stencil.residual(self.start_field)
        if not self.scale < 1e140 or (self.scale < 1e-140 and self.stencil.rhs.any()):
            raise InputError(f'problem "{problem.name}": the data are too large or small to square; change the units')

    def _exact(self, datum: Datum) -> np.ndarray:
        grid = self.grid
        values = np.broadcast_to(sample("exact", datum, grid.a, grid.b, grid.present), grid.shape)
        if not self.singular and self.pockets.labels is None:
            return np.ascontiguousarray(values)
        return np.subtract(values, self._levels(values, walls=grid.apertures is None), order="C")

    def _levels(self, field: np.ndarray, walls: bool) -> Any:
        """Return a field's mean over the region if that is singular, or over each pocket."""
        if (labels := self.pockets.labels) is None:
            return self.calculus.integral(field, walls) / self.calculus.area
        weights = self.calculus.near_walls.weights(walls) + 1e-30
        means = np.bincount(labels.ravel(), np.nan_to_num(field * weights).ravel()) / np.bincount(
            labels.ravel(), weights.ravel()
        ).clip(1e-30)
        return np.where(labels > 0, means[labels], 0)

    @cached_property
    def has_thin_parts(self) -> bool:
        """Whether a part of the region, such as a fin, passes between the nodes, so that only nodes outside hold it."""
        known, present = self.grid.known, self.grid.present
        if self.grid.apertures is None or known is None or present is None:
            return False
        from scipy.ndimage import maximum_filter

        return bool((known & ~maximum_filter(present, 5)).any())

    @cached_property
    def matrix(self) -> "csr_matrix":
        return self.stencil.matrix()

    @cached_property
    def rhs(self) -> np.ndarray:
        return (self.stencil.rhs * self.stencil.diagonal)[self.stencil.unknown]

    @cached_property
    def start(self) -> np.ndarray:
        """The problem's first iterate."""
        return np.zeros(len(self.rhs)) if self.start_field is None else self.start_field[self.stencil.unknown]

    @cached_property
    def indices(self) -> np.ndarray:
        """Each unknown's node (i, j), as an array of shape (2, unknowns)."""
        nodes = [np.arange(size)[part] for size, part in zip(self.grid.shape, self.box, strict=True)]
        return np.stack([along[k] for along, k in zip(nodes, np.nonzero(self.stencil.unknown), strict=True)])

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Each unknown's two coordinates, in the domain's own system, as an array of shape (2, unknowns)."""
        return np.stack([self.grid.a[self.indices[0], 0], self.grid.b[0, self.indices[1]]])

    def residual(self, unknowns: np.ndarray) -> float:
        """Return the relative residual by which every method is judged."""
        return self.relative(self.stencil.residual(self.stencil.field(unknowns)))

    def relative(self, norm: float) -> float:
        return norm / self.scale if self.scale else norm

    def forget(self) -> None:
        """Drop the arrays that a method was handed, since it may have overwritten them."""
        for name in ("matrix", "rhs", "start", "indices", "coordinates"):
            self.__dict__.pop(name, None)

    def young(self) -> float:
        """Work out the best ω by Young's theory."""
        return optimal_omega(jacobi_radius(self.stencil))

    @cached_property
    def theory(self) -> float:
        """The same, kept for reports. Methods call `young`, so that each run is charged for it."""
        return self.young()

    def edges(self) -> list[np.ndarray]:
        """Return the fixed values along the grid's first and last row, then column."""
        lines = []
        for d, size in enumerate(self.grid.shape):
            for index in (0, size - 1):
                line, on = np.zeros(self.grid.shape[1 - d]), self._fixed[d] == index
                line[self._fixed[1 - d][on]] = self._fixed[2][on]
                lines.append(line)
        return lines

    def nodes(self, solution: np.ndarray, beyond: bool = False) -> np.ndarray:
        """Spread a solution on the stencil's box over all nodes. Where it is singular, it gets mean zero.

        Nodes outside the region are NaN; with `beyond`, those whose cells reach into it keep their values.
        """
        grid = self.grid
        field = np.empty(grid.shape)
        field[self.box] = solution
        field[self._fixed[:2]] = self._fixed[2]
        if grid.known is not None:
            field[~grid.known] = np.nan
        if self.singular or self.pockets.labels is not None:
            field -= self._levels(field, walls=True)
        if grid.present is not None and not beyond:
            field[~grid.present] = np.nan
        return field

    @cached_property
    def fluxes(self) -> "Fluxes":
        from bench.problems.scheme.fluxes import Fluxes

        return Fluxes(self.grid)


def _check_walls_exist(grid: Grid, stencil: Stencil) -> None:
    """Refuse values for a wall that is not there: Shapely drops a line that is taken from a box."""
    problem = grid.problem
    wall: Any = problem.sides.get("wall")
    if grid.cut is None or "wall" not in grid.dirichlet_walls or problem.adopted_sides or wall.g == 0:
        return
    if not len(grid.cut.owners) and grid.cut.interior.all() and not features.unresolved(grid):
        own = isinstance(problem.boundary, Mapping) and not any(
            problem.sides.get(name) == wall for name in grid.domain.sides
        )
        if (
            is_geometry(grid.domain.inside)
            and grid.region.area == grid.axes[0].intervals * grid.axes[1].intervals
            and (own or not stencil.rhs.any())
        ):
            raise InputError(
                'the region is the whole box, so there is no "wall" to hold its values; Shapely drops a line that is '
                'subtracted from a polygon, so give lines as bodies={"name": line}'
            )


def check_data(problem: Problem, M: int, N: int, most: int) -> None:
    """Evaluate all of a problem's data, on a grid of at most `most` intervals a side unless it has a wall."""
    most *= 4 if problem.domain.walls else 1
    with naming(problem):
        grid = Grid(problem, min(M, most), min(N, most))
        if max(M, N) > most and grid.cut is not None and not grid.cut.interior.any():
            return  # the real grid may yet find a node
        mesh = Mesh(grid)
        stencil = assemble(mesh).stencil
        _check_walls_exist(grid, stencil)
        if problem.start is not None:
            _start(problem.start, mesh, stencil)
        if problem.exact is not None:
            sample("exact", problem.exact, grid.a, grid.b, grid.present)


def _start(datum: Datum, mesh: Mesh, stencil: Stencil) -> np.ndarray:
    values = sample("start", datum, *mesh.points, mesh.active)
    return stencil.field(np.broadcast_to(values, mesh.shape)[stencil.unknown])


@contextmanager
def naming(problem: Problem) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'problem "{problem.name}": {error}') from None
    except OverflowError:
        raise InputError(f'problem "{problem.name}": the lengths are too large to square; change the units') from None
