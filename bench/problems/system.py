"""A discretised problem: what a method is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import InputError
from bench.problems.data import Datum, sample
from bench.problems.geometry.grid import Grid
from bench.problems.problem import Problem
from bench.problems.scheme.assembly import assemble
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.singular import balance
from kernels.spectrum import jacobi_radius, optimal_omega
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class System:
    """The equations `matrix @ x = rhs` over the unknowns, numbered with the second coordinate fastest.

    The matrix is -∇·k∇ + c with each row weighted by its cell's volume. So its diagonal is positive,
    and `symmetric` holds unless there is a curved wall or an oblique side. If `singular`, the rhs is
    consistent, and any of the solutions will do. Attributes other than those documented in
    docs/methods.md are internal.
    """

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.problem, self.M, self.N = problem, M, N
        self.defect, self.note, self.solvable = np.nan, "", True
        with _naming(problem):
            self.grid = grid = Grid(problem, M, N)
            mesh = Mesh(grid)
            self.stencil, self.symmetric = equations = assemble(mesh)
            self.box, self._fixed, self.singular = mesh.box, mesh.fixed, self.stencil.singular
            if self.singular:
                self.defect, self.note, self.solvable = balance(mesh, equations)
            self.first = None if problem.start is None else _start(problem.start, mesh, self.stencil)
            self.exact = None if problem.exact is None else self._exact(problem.exact)
        self.node_count = grid.shape[0] * grid.shape[1] if grid.present is None else int(grid.present.sum())
        self.scale = self.stencil.norm(self.stencil.rhs)
        """‖D⁻¹f‖₂, or if that is zero the first residual: what the default criterion is relative to."""
        if self.scale == 0 and self.first is not None:
            self.scale = self.stencil.residual(self.first)
        if not self.scale < 1e140 or (self.scale < 1e-140 and self.stencil.rhs.any()):
            raise InputError(f'problem "{problem.name}": the data are too large or small to square; change the units')

    def _exact(self, datum: Datum) -> np.ndarray:
        grid = self.grid
        values = np.broadcast_to(sample("exact", datum, grid.a, grid.b, grid.present), grid.shape)
        return np.subtract(values, grid.integral(values) / grid.area if self.singular else 0.0, order="C")

    @cached_property
    def matrix(self) -> "csr_matrix":
        return self.stencil.matrix()

    @cached_property
    def rhs(self) -> np.ndarray:
        return (self.stencil.rhs * self.stencil.diagonal)[self.stencil.unknown]

    @cached_property
    def start(self) -> np.ndarray:
        """The problem's first iterate."""
        return np.zeros(len(self.rhs)) if self.first is None else self.first[self.stencil.unknown]

    def residual(self, unknowns: np.ndarray) -> float:
        """Return the relative residual by which every method is judged."""
        return self.relative(self.stencil.residual(self.stencil.field(unknowns)))

    def relative(self, norm: float) -> float:
        return norm / self.scale if self.scale else norm

    def forget(self) -> None:
        """Drop the arrays that a method was handed, since it may have overwritten them."""
        for name in ("matrix", "rhs", "start"):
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

    def nodes(self, solution: np.ndarray) -> np.ndarray:
        """Spread a solution on the stencil's box over all nodes. A singular problem's gets mean zero."""
        grid = self.grid
        field = np.empty(grid.shape)
        field[self.box] = solution
        field[self._fixed[:2]] = self._fixed[2]
        if grid.present is not None:
            field[~grid.present] = np.nan
        if self.singular:
            field -= grid.integral(field) / grid.area
        return field


def check_data(problem: Problem, M: int, N: int, most: int) -> None:
    """Evaluate all of a problem's data, on a grid of at most `most` intervals a side unless it has a wall."""
    most *= 1 if problem.domain.inside is None else 4
    with _naming(problem):
        grid = Grid(problem, min(M, most), min(N, most))
        if max(M, N) > most and grid.cut is not None and not grid.cut.interior.any():
            return  # the real grid may yet find a node
        mesh = Mesh(grid)
        stencil = assemble(mesh).stencil
        if problem.start is not None:
            _start(problem.start, mesh, stencil)
        if problem.exact is not None:
            sample("exact", problem.exact, grid.a, grid.b, grid.present)


def _start(datum: Datum, mesh: Mesh, stencil: Stencil) -> np.ndarray:
    values = sample("start", datum, *mesh.points, mesh.active)
    return stencil.field(np.broadcast_to(values, mesh.shape)[stencil.unknown])


@contextmanager
def _naming(problem: Problem) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'problem "{problem.name}": {error}') from None
