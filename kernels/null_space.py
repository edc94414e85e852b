"""The left null vector of a singular, unsymmetric stencil, which tells whether its equations have a solution."""

from dataclasses import replace

import numpy as np

from kernels.multigrid import Multigrid, hierarchy
from kernels.refinement import LU_FIRST_UP_TO, exact_solution
from kernels.settling import is_well_tied, settle
from kernels.stencil import Stencil


def left_null_vector(stencil: Stencil) -> np.ndarray | None:
    """Return an (m, n) field w with wᵀA = 0, at any scale, or None if it cannot be found in double precision."""
    adjoint = replace(stencil.adjoint(), rhs=np.zeros(stencil.shape))
    if stencil.rhs.size > LU_FIRST_UP_TO and is_well_tied(stencil):
        null_vector = _by_cycles(adjoint)
        if null_vector is not None:
            return null_vector
    return _by_pinning(adjoint)


def _by_cycles(adjoint: Stencil) -> np.ndarray | None:
    """Iterate on Aᵀw = 0 from w = 1, which is near the answer if A is nearly symmetric.

    Multigrid removes all of the start but its part along the null vector.
    """
    ones = (adjoint.diagonal > 0).astype(float)
    try:
        grids = hierarchy(adjoint)
    except RuntimeError:  # SuperLU found a zero pivot on the coarsest level.
        return None
    if grids.needs_cg:
        return None
    with np.errstate(all="ignore"):  # Cycles that overflow have merely failed.
        settled = settle(adjoint, Multigrid(adjoint, ones, grids))
    # Zero solves the equations too, but it is no null vector.
    return settled.u if settled is not None and settled.u.any() else None


def _by_pinning(adjoint: Stencil) -> np.ndarray | None:
    """Link one node to the value 1, and solve. That makes Aᵀ regular, and picks the null vector that is 1 there.

    The link is as strong as the node's diagonal. That doubles the diagonal, so it halves the scaled couplings. The
    couplings, the row sums and the rhs of `adjoint` are changed.
    """
    # The node is near the middle, since w may all but vanish in a corner, and a link there would hold nothing.
    rows = np.flatnonzero(adjoint.unknown.any(axis=1))
    row = rows[len(rows) // 2]
    columns = np.flatnonzero(adjoint.unknown[row])
    node = (row, columns[len(columns) // 2])
    diagonal = adjoint.diagonal.copy()
    diagonal[node] *= 2
    adjoint.couplings[:, *node] /= 2
    adjoint.row_sum[node] = (adjoint.row_sum[node] + 1) / 2
    adjoint.rhs[node] = 0.5
    # Where the cycles from w = 1 have failed, Aᵀ is too far from symmetric for CG, so it is solved as if for a wind.
    return exact_solution(replace(adjoint, diagonal=diagonal, singular=False, convective=True))
