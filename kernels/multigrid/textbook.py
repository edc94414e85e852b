"""Textbook multigrid: any smoother, full coarsening, bilinear interpolation, and Galerkin or rediscretised operators.

It is here to be compared with: it slows down on stretched grids and on jumps in the conductivity, as the books warn.
It runs on SciPy's sparse matrices, on one thread. Its smoother is one of those in `smoothers`, or a user's.

A level's *numbering* ties its vectors to its grid: it is an integer array with the grid's shape, which holds each
node's place in the vectors, or -1 where the node is no unknown. All the nodes of a pole share one number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kernels.multigrid.smoothers import Smoother, SparseLevel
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
    """Galerkin coarse operators, for any stencil. `cycle_type`, `pre` and `post` are as for `Cycles`.

    There are at most `levels` levels, if that is given. The coarse grids keep the first node of the box, and every
    second one after it.
    """

    def __init__(
        self, stencil: Stencil, cycle_type: str, pre: int, post: int, smoother: Smoother, levels: int | None = None
    ) -> None:
        super().__init__(stencil, cycle_type, pre, post)
        matrix = self._matrices[0]
        numbering = stencil.field(np.arange(1, matrix.shape[0] + 1)).astype(int) - 1
        while _wants_coarser(self._matrices, levels):
            coarsening = _coarsen(numbering, matrix.shape[0], stencil.periodic)
            if coarsening is None:
                break
            indices = np.array(np.divmod(coarsening.fine_nodes, numbering.shape[1]))
            sweep = smoother(SparseLevel(matrix, indices))
            matrix = self._add_level(sweep, coarsening.prolongation)
            numbering = coarsening.numbering
        self._finish()


class RediscretisedHierarchy(SparseHierarchy):
    """The books' own cycle, for a `constant` stencil: each coarse operator is the same equation on twice the step.

    The coarse grids keep the Dirichlet sides, so a grid is coarsened only while both its numbers of intervals are even.
    The arguments are those of `TextbookHierarchy`.
    """

    def __init__(
        self, stencil: Stencil, cycle_type: str, pre: int, post: int, smoother: Smoother, levels: int | None = None
    ) -> None:
        super().__init__(stencil, cycle_type, pre, post)
        while _wants_coarser(self._matrices, levels) and can_halve(stencil):
            m, n = stencil.shape
            indices = 1 + np.indices((m, n)).reshape(2, -1)
            sweep = smoother(SparseLevel(self._matrices[-1], indices))
            prolongation = sparse.kron(_between_sides(m), _between_sides(n), "csr")
            stencil = _on_twice_the_step(stencil)
            self._add_level(sweep, prolongation, stencil.matrix())
        self._finish()


def can_halve(stencil: Stencil) -> bool:
    """Say whether a Dirichlet rectangle has an even number of intervals each way, and at least four."""
    return all(nodes >= 3 and nodes % 2 == 1 for nodes in stencil.shape)


def _between_sides(count: int) -> sparse.csr_matrix:
    """Return the matrix that interpolates linearly to `count` nodes between two Dirichlet sides, from the odd ones."""
    return sparse.diags([0.5, 1, 0.5], [-1, 0, 1], (count, count), "csr")[:, 1::2]


def _on_twice_the_step(stencil: Stencil) -> Stencil:
    """Return a constant stencil's coarse operator. A cell has four times the area, so only a reaction term grows."""
    m, n = stencil.shape
    growth = 1 + 3 * stencil.row_sum
    rhs = np.zeros((m // 2, n // 2))
    return Stencil(stencil.couplings / growth, stencil.diagonal * growth, rhs, row_sum=4 * stencil.row_sum / growth)


def _wants_coarser(matrices: list[sparse.csr_matrix], levels: int | None) -> bool:
    if levels is None:
        return matrices[-1].shape[0] > _COARSEST_UNKNOWNS
    return len(matrices) < levels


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
