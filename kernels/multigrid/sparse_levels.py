"""The base of the hierarchies that work on SciPy's sparse matrices: the textbook one, and the algebraic one.

Here the equations are Au = f, not divided by their diagonal, and u and f are vectors over a level's unknowns.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.multigrid.smoothers import Sweep
from kernels.stencil import Stencil


class SparseHierarchy(Cycles, Hierarchy):
    """Restriction is the transpose of the prolongation P, and each coarse matrix is PᵀAP unless another is given.

    A subclass calls `_add_level` for each level below the finest, and then `_finish`.
    """

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int) -> None:
        super().__init__(cycle_type, pre, post)
        self._stencil = stencil
        # These lists run from the finest level down. The coarsest level has a matrix, but no sweep or prolongation.
        self._matrices = [stencil.matrix()]
        self._sweeps: list[Sweep] = []
        self._prolongations: list[sparse.csr_matrix] = []
        self._finest_diagonal = self._matrices[0].diagonal()

    def _add_level(
        self, sweep: Sweep, prolongation: sparse.csr_matrix, matrix: sparse.csr_matrix | None = None
    ) -> sparse.csr_matrix:
        """Give the coarsest level so far its sweep, add a level below it, and return that level's matrix."""
        self._sweeps.append(sweep)
        self._prolongations.append(prolongation)
        if matrix is None:
            matrix = (prolongation.T @ self._matrices[-1] @ prolongation).tocsr()
        self._matrices.append(matrix)
        return matrix

    def _finish(self) -> None:
        self.coarsest = len(self._prolongations)
        coarsest_matrix = self._matrices[-1].tocsc(copy=True)
        if self._stencil.singular:
            coarsest_matrix[0, 0] *= 2  # picks the solution that is zero there, if the equations are consistent
        self._coarse_solver = splu(coarsest_matrix)
        self._u = [np.zeros(matrix.shape[0]) for matrix in self._matrices]
        self._f = list(self._u)  # placeholders: each is replaced before it is read

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        unknown = self._stencil.unknown
        self._f[0] = (rhs * self._stencil.diagonal)[unknown]
        self._u[0] = np.zeros(len(self._f[0])) if start is None else start[unknown]

    def solution(self) -> np.ndarray:
        return self._stencil.field(self._u[0])

    def descend(self, level: int, sweeps: int) -> None:
        self._smooth(level, sweeps)
        self._f[level + 1] = self._prolongations[level].T @ self._residual(level)
        self._u[level + 1] = np.zeros(len(self._f[level + 1]))

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        self._u[level] += self._prolongations[level] @ self._u[level + 1]
        self._smooth(level, sweeps)
        return self._residual_norm() if measure else 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._u[-1] = self._coarse_solver.solve(self._f[-1])
        return self._residual_norm() if measure else 0.0

    def _smooth(self, level: int, sweeps: int) -> None:
        sweep = self._sweeps[level]
        for _ in range(sweeps):
            sweep(self._u[level], self._f[level])

    def _residual(self, level: int) -> np.ndarray:
        return self._f[level] - self._matrices[level] @ self._u[level]

    def _residual_norm(self) -> float:
        """Return ‖D⁻¹(f - Au)‖₂ on the finest level."""
        return math.sqrt(np.square(self._residual(0) / self._finest_diagonal).sum())
