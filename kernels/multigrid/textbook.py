"""Textbook multigrid: point smoothing, full coarsening, bilinear interpolation and Galerkin coarse operators.

It is here to be compared with: it slows down on stretched grids and on jumps in the conductivity, as the books warn.
It runs on SciPy's sparse matrices, on one thread, and takes its smoother from the table in `smoothers`.

A level's *numbering* ties its vectors to its grid: it is an integer array with the grid's shape, which holds each
node's place in the vectors, or -1 where the node is no unknown. All the nodes of a pole share one number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kernels.multigrid.smoothers import SparseLevel, smoother_named
from kernels.multigrid.sparse_levels import SparseHierarchy
from kernels.stencil import Stencil

_COARSEST_UNKNOWNS = 16
"""A level with no more unknowns than this is solved directly."""


class _Coarsening(NamedTuple):
    """The step from one level to the next coarser one."""

    numbering: np.ndarray  # of the coarse level
    prolongation: sparse.csr_matrix  # (fine unknowns, coarse unknowns)
    fine_nodes: np.ndarray  # each fine unknown's flat index on the fine grid


class TextbookHierarchy(SparseHierarchy):
    """`smoother` is a name in `smoothers.SMOOTHERS`. `cycle_type`, `pre` and `post` are as for `Cycles`."""

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int, smoother: str) -> None:
        super().__init__(stencil, cycle_type, pre, post)
        set_up_smoother = smoother_named(smoother)
        matrix = self._matrices[0]
        numbering = stencil.field(np.arange(1, matrix.shape[0] + 1)).astype(int) - 1
        while matrix.shape[0] > _COARSEST_UNKNOWNS:
            coarsening = _coarsen(numbering, matrix.shape[0], stencil.periodic)
            if coarsening is None:
                break
            i, j = np.divmod(coarsening.fine_nodes, numbering.shape[1])
            sweep = set_up_smoother(SparseLevel(matrix, matrix.diagonal(), i, j))
            matrix = self._add_level(sweep, coarsening.prolongation)
            numbering = coarsening.numbering
        self._finish()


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
