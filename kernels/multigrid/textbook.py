"""Textbook multigrid: point smoothing, full coarsening and bilinear interpolation.

It is here to be compared with: it slows down on stretched grids and on jumps, as the books warn.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernels.jit import kernel
from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.stencil import Stencil

_JACOBI_WEIGHT = 0.8


@kernel
def _gauss_seidel(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    order: np.ndarray,
    f: np.ndarray,
    u: np.ndarray,
) -> None:
    for row in order:
        r = f[row]
        for k in range(starts[row], starts[row + 1]):
            r -= values[k] * u[columns[k]]
        u[row] += r / diagonal[row]


def _linear(count: int, periodic: bool) -> tuple[np.ndarray, sparse.csr_matrix]:
    """Return the coarse nodes of one direction, and linear interpolation from them."""
    nodes = np.arange(count)
    kept = nodes if count <= 2 else nodes[(nodes % 2 == 0) | ((nodes == count - 1) & (not periodic))]
    below = np.searchsorted(kept, nodes, "right") - 1
    above = np.searchsorted(kept, nodes) % len(kept)
    return kept, sparse.csr_matrix((np.full(2 * count, 0.5), (np.tile(nodes, 2), np.r_[below, above])))


class TextbookHierarchy(Cycles, Hierarchy):
    def __init__(self, stencil: Stencil, shape: str, pre: int, post: int, smoother: str) -> None:
        super().__init__(shape, pre, post)
        self._stencil, self._smoother = stencil, smoother
        self._matrices, self._interpolations, self._orders = [stencil.matrix()], [], []
        number = stencil.field(np.arange(1, stencil.unknown.sum() + 1)).astype(int) - 1
        while self._matrices[-1].shape[0] > 16:
            (rows, across), (columns, along) = map(_linear, number.shape, stencil.periodic)
            kept = number[np.ix_(rows, columns)]
            survivors = np.unique(kept[kept >= 0])
            if not 0 < len(survivors) < self._matrices[-1].shape[0]:
                break
            coarse = np.where(kept >= 0, np.searchsorted(survivors, kept), -1)
            places = np.flatnonzero(coarse >= 0)
            merge = sparse.csr_matrix(
                (np.ones(len(places)), (places, coarse.ravel()[places])), (coarse.size, len(survivors))
            )
            labels, nodes = np.unique(number, return_index=True)
            nodes = nodes[labels >= 0]
            interpolation = sparse.kron(across, along, "csr")[nodes] @ merge
            colour = sum(np.divmod(nodes, number.shape[1])) % 2 * (smoother == "redblack")
            self._orders.append(np.argsort(colour, kind="stable"))
            self._interpolations.append(interpolation)
            self._matrices.append((interpolation.T @ self._matrices[-1] @ interpolation).tocsr())
            number = coarse
        self.coarsest = len(self._interpolations)
        self._diagonals = [matrix.diagonal() for matrix in self._matrices]
        last = self._matrices[-1].tolil()
        if stencil.singular:
            last[0, 0] *= 2  # pins the constant, and leaves a consistent system's equations true
        self._factors = splu(last.tocsc())
        self._u = [np.zeros(len(diagonal)) for diagonal in self._diagonals]
        self._f = list(self._u)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        unknown = self._stencil.unknown
        self._f[0] = (rhs * self._stencil.diagonal)[unknown]
        self._u[0] = np.zeros(len(self._f[0])) if start is None else start[unknown]

    def solution(self) -> np.ndarray:
        return self._stencil.field(self._u[0])

    def _residual(self, level: int) -> np.ndarray:
        return self._f[level] - self._matrices[level] @ self._u[level]

    def _smooth(self, level: int, sweeps: int) -> None:
        a, diagonal, u = self._matrices[level], self._diagonals[level], self._u[level]
        for _ in range(sweeps):
            if self._smoother == "jacobi":
                u += _JACOBI_WEIGHT * self._residual(level) / diagonal
            else:
                _gauss_seidel(a.indptr, a.indices, a.data, diagonal, self._orders[level], self._f[level], u)

    def descend(self, level: int, sweeps: int) -> None:
        self._smooth(level, sweeps)
        self._f[level + 1] = self._interpolations[level].T @ self._residual(level)
        self._u[level + 1] = np.zeros(len(self._f[level + 1]))

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        self._u[level] += self._interpolations[level] @ self._u[level + 1]
        self._smooth(level, sweeps)
        return self._norm() if measure else 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._u[-1] = self._factors.solve(self._f[-1])
        return self._norm() if measure else 0.0

    def _norm(self) -> float:
        return math.sqrt(np.square(self._residual(0) / self._diagonals[0]).sum())
