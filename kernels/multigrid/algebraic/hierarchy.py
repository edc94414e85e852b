"""The algebraic hierarchy: it coarsens until a level is small, and gives each level its smoother."""

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_matrix

from kernels.direct import factorise
from kernels.multigrid.algebraic.interpolation import prolongation
from kernels.multigrid.algebraic.splitting import COARSE, split
from kernels.multigrid.smoothers import Sweep, in_order
from kernels.multigrid.sparse_levels import SparseHierarchy
from kernels.stencil import Stencil

_COARSEST_UNKNOWNS = 2000
_COARSEST_SHARE = 0.1
"""A level is solved directly once it is within both: this many unknowns, and this share of the finest level's."""
_SLOWEST_COARSENING = 0.9
"""So is a level of which a greater share than this would be kept."""
_BAND_WIDTH = 3
"""The band round the distorted nodes is this many nodes wide."""


class AlgebraicHierarchy(SparseHierarchy):
    """A sweep is one of Gauss-Seidel forward and one backward. `cycle_type`, `pre` and `post` are as for `Cycles`."""

    needs_cg = True

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int) -> None:
        super().__init__(stencil, cycle_type, pre, post)
        matrix = self._matrices[0]
        smallest = min(_COARSEST_UNKNOWNS, _COARSEST_SHARE * matrix.shape[0])
        while matrix.shape[0] > smallest:
            is_strong, kinds = split(matrix)
            if not 0 < np.count_nonzero(kinds == COARSE) <= _SLOWEST_COARSENING * len(kinds):
                break
            sweep = _symmetric_sweep(matrix)
            if matrix is self._matrices[0] and stencil.distorted is not None:
                sweep = _with_band(sweep, matrix, stencil)
            matrix = self._add_level(sweep, prolongation(matrix, is_strong, kinds))
        self._finish()


def _symmetric_sweep(matrix: csr_matrix) -> Sweep:
    forward = np.arange(matrix.shape[0])
    return in_order(matrix, matrix.diagonal(), np.concatenate([forward, forward[::-1]]))


def _with_band(sweep: Sweep, matrix: csr_matrix, stencil: Stencil) -> Sweep:
    """Add to a sweep an exact solve of the band round the distorted nodes, before it and after it.

    A flat triangle ties three nodes together far more strongly than anything else, so none of them can relax alone.
    """
    band = np.flatnonzero(ndimage.maximum_filter(stencil.distorted, _BAND_WIDTH)[stencil.unknown])
    if not 0 < len(band) < matrix.shape[0]:
        return sweep
    rows = matrix[band]
    factors = factorise(rows[:, band].tocsc())

    def sweep_with_band(u: np.ndarray, f: np.ndarray) -> None:
        u[band] += factors.solve(f[band] - rows @ u)
        sweep(u, f)
        u[band] += factors.solve(f[band] - rows @ u)

    return sweep_with_band
