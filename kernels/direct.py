"""Sparse LU of a stencil."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from kernels.stencil import Stencil


def regular(stencil: Stencil) -> Any:
    """Return the matrix, with one node tied down if it is singular. A consistent rhs keeps its solution."""
    matrix = stencil.matrix()
    if stencil.singular:
        strongest = matrix.shape[0] - 1 - int(matrix.diagonal()[::-1].argmax())
        matrix[strongest, strongest] *= 2
    return matrix


class Factors:
    """SuperLU's factors, with the minimum-degree ordering that suits a symmetric pattern."""

    threads = 1

    def __init__(self, stencil: Stencil, matrix: Any = None) -> None:
        self._stencil = stencil
        matrix = regular(stencil).tocsc() if matrix is None else matrix
        self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return the u with D⁻¹Au = rhs, as nearly as rounding allows. Both are (m, n)."""
        stencil = self._stencil
        return stencil.field(self._lu.solve((rhs * stencil.diagonal)[stencil.unknown]))
