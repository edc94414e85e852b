"""Textbook multigrid: point smoothing, full coarsening, bilinear interpolation and Galerkin coarse operators.

It is here to be compared with: it slows down on stretched grids and on jumps in the conductivity, as the books warn.
It runs on SciPy's sparse matrices, on one thread, and takes its smoother from the table in `smoothers`.

Within this module the equations are Au = f, not divided by their diagonal, and u and f are vectors over a level's
unknowns. A level's *numbering* ties those to its grid: it is an integer array with the grid's shape, which holds each
node's place in the vectors, or -1 where the node is no unknown. All the nodes of a pole share one number.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.multigrid.smoothers import SparseLevel, Sweep, smoother_named
from kernels.stencil import Stencil

_COARSEST_UNKNOWNS = 16
"""A level with no more unknowns than this is solved directly."""


class _Coarsening(NamedTuple):
    """The step from one level to the next coarser one."""

    numbering: np.ndarray  # of the coarse level
    prolongation: sparse.csr_matrix  # (fine unknowns, coarse unknowns)
    fine_nodes: np.ndarray  # each fine unknown's flat index on the fine grid


class TextbookHierarchy(Cycles, Hierarchy):
    """Restriction is the transpose of the prolongation P, and each coarse matrix is PᵀAP.

    `smoother` is a name in `smoothers.SMOOTHERS`. `cycle_type`, `pre` and `post` are as for `Cycles`.
    """

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int, smoother: str) -> None:
        super().__init__(cycle_type, pre, post)
        set_up_smoother = smoother_named(smoother)
        self._stencil = stencil

        # These lists run from the finest level down. The coarsest level has a matrix, but no sweep or prolongation.
        matrix = stencil.matrix()
        self._matrices = [matrix]
        self._sweeps: list[Sweep] = []
        self._prolongations: list[sparse.csr_matrix] = []
        self._finest_diagonal = matrix.diagonal()

        diagonal = self._finest_diagonal
        numbering = stencil.field(np.arange(1, len(diagonal) + 1)).astype(int) - 1
        while len(diagonal) > _COARSEST_UNKNOWNS:
            coarsening = _coarsen(numbering, len(diagonal), stencil.periodic)
            if coarsening is None:
                break
            i, j = np.divmod(coarsening.fine_nodes, numbering.shape[1])
            self._sweeps.append(set_up_smoother(SparseLevel(matrix, diagonal, i, j)))
            self._prolongations.append(coarsening.prolongation)

            matrix = (coarsening.prolongation.T @ matrix @ coarsening.prolongation).tocsr()
            self._matrices.append(matrix)
            diagonal = matrix.diagonal()
            numbering = coarsening.numbering
        self.coarsest = len(self._prolongations)

        coarsest_matrix = matrix.tolil()
        if stencil.singular:
            coarsest_matrix[0, 0] *= 2  # picks the solution that is zero there, if the equations are consistent
        self._coarse_solver = splu(coarsest_matrix.tocsc())

        self._u = [np.zeros(level_matrix.shape[0]) for level_matrix in self._matrices]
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


def _coarsen(numbering: np.ndarray, unknowns: int, periodic: tuple[bool, bool]) -> _Coarsening | None:
    """Coarsen a level with this many `unknowns` in both directions. Return None if that would keep all, or none."""
    m, n = numbering.shape
    kept_rows, interpolation_i = _coarsen_direction(m, periodic[0])
    kept_columns, interpolation_j = _coarsen_direction(n, periodic[1])
    kept = numbering[np.ix_(kept_rows, kept_columns)]
    kept_unknowns = np.unique(kept[kept >= 0])
    if not 0 < len(kept_unknowns) < unknowns:
        return None
    coarse_numbering = np.where(kept >= 0, np.searchsorted(kept_unknowns, kept), -1)

    # The prolongation has three steps: copy each coarse unknown to its nodes on the coarse grid, interpolate from
    # that grid to the fine one, and pick one node for each fine unknown.
    coarse_nodes = np.flatnonzero(coarse_numbering >= 0)
    entries = (coarse_nodes, coarse_numbering.ravel()[coarse_nodes])
    to_nodes = sparse.csr_matrix((np.ones(len(coarse_nodes)), entries), (coarse_numbering.size, len(kept_unknowns)))
    bilinear = sparse.kron(interpolation_i, interpolation_j, "csr")
    numbers, first_nodes = np.unique(numbering, return_index=True)
    fine_nodes = first_nodes[numbers >= 0]
    return _Coarsening(coarse_numbering, bilinear[fine_nodes] @ to_nodes, fine_nodes)


def _coarsen_direction(count: int, periodic: bool) -> tuple[np.ndarray, sparse.csr_matrix]:
    """Return which of a direction's `count` nodes are kept, and the (count, kept) matrix that interpolates linearly.

    The even nodes are kept, and the last too unless the direction is periodic. One or two nodes are not coarsened.
    """
    nodes = np.arange(count)
    if count <= 2:
        kept = nodes
    else:
        is_kept = nodes % 2 == 0
        if not periodic:
            is_kept[-1] = True
        kept = nodes[is_kept]

    # Each node takes half of the nearest kept node on either side. For a kept node both are itself, and the two
    # halves add up.
    below = np.searchsorted(kept, nodes, "right") - 1
    above = np.searchsorted(kept, nodes) % len(kept)
    entries = (np.tile(nodes, 2), np.r_[below, above])
    return kept, sparse.csr_matrix((np.full(2 * count, 0.5), entries))
