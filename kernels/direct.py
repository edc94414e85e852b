"""Sparse LU of a stencil's matrix, by SciPy's SuperLU.

It serves the method `direct`, and `kernels.refinement`. PyAMG and hypre's BoomerAMG also take their matrix from here.
"""

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.linalg import SuperLU, splu

from kernels.stencil import Stencil

_PIVOT_THRESHOLD = 0.01
"""The diagonal entry is the pivot unless it is below this share of the largest in its column.

A small value keeps the ordering, and with it the sparsity of the factors.
"""


def nonsingular_matrix(stencil: Stencil) -> csr_matrix:
    """Return the stencil's matrix A over its unknowns, changed if need be so that it is not singular.

    A singular matrix has its largest diagonal entry doubled. If the right-hand side is consistent, the solution is
    then that one of the original solutions which is zero at this node.
    """
    matrix = stencil.matrix()
    if stencil.singular:
        diagonal = matrix.diagonal()
        pinned = len(diagonal) - 1 - int(diagonal[::-1].argmax())  # the last, if several are largest
        matrix[pinned, pinned] *= 2
    return matrix


def factorise(matrix: csc_matrix) -> SuperLU:
    """Return SuperLU's factors, with the minimum-degree ordering that suits a symmetric pattern."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True})


class SparseLU:
    """The factors of a stencil's matrix.

    `matrix` is `nonsingular_matrix(stencil)` in CSC form, for a caller who has built it already. The factors are also a
    `kernels.krylov.Preconditioner`.
    """

    threads = 1

    def __init__(self, stencil: Stencil, matrix: csc_matrix | None = None) -> None:
        self._stencil = stencil
        if matrix is None:
            matrix = nonsingular_matrix(stencil).tocsc()
        self._lu = factorise(matrix)

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return the u with D⁻¹Au = rhs, as nearly as rounding allows. Both are (m, n). `full` makes no difference."""
        stencil = self._stencil
        f = (rhs * stencil.diagonal)[stencil.unknown]
        return stencil.field(self._lu.solve(f))
