"""Textbook multigrid: any smoother, full coarsening, bilinear interpolation, and Galerkin or rediscretised operators.

It is here to be compared with: it slows down on stretched grids and on jumps in the conductivity, as the books warn.
It runs on SciPy's sparse matrices, on one thread. Its smoother is one of those in `smoothers`, or a user's.

A level's *numbering* ties its vectors to its grid: it is an integer array with the grid's shape, which holds each
node's place in the vectors, or -1 where the node is no unknown. All the nodes of a pole share one number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kernels.multigrid.smoothers import Smoother, SparseLevel
from kernels.multigrid.sparse_levels import SparseHierarchy
from kernels.stencil import Stencil

_COARSEST_UNKNOWNS = 16
"""A level with no more unknowns than this is solved directly."""


Sides = tuple[bool, bool]
"""Whether a Dirichlet side lies just before the box, and whether one lies just after it, along one direction."""


class _Axis(NamedTuple):
    """One direction of a level's grid. Its *points* are the box's nodes, and any Dirichlet side beyond either end."""

    positions: np.ndarray  # of the points, in steps of the finest grid; a period ends with its first point again
    sides: Sides
    periodic: bool

    @classmethod
    def of(cls, nodes: int, sides: Sides, periodic: bool) -> "_Axis":
        return cls(np.arange(nodes + sum(sides) + periodic), sides, periodic)

    def coarsened(self) -> tuple["_Axis", np.ndarray, sparse.csr_matrix]:
        """Return the coarse axis, the nodes that it keeps, and the (nodes, kept) matrix that interpolates linearly."""
        kept = self._kept_points()
        interpolation = _linear_interpolation(self.positions, self.positions[kept], self.periodic)
        first = int(self.sides[0])
        nodes = slice(first, -1 if self.sides[1] or self.periodic else None)
        coarse = self._replace(positions=self.positions[kept])
        return coarse, kept[nodes] - first, interpolation[nodes, nodes]

    def _kept_points(self) -> np.ndarray:
        """Return the even points and the last one. An axis that has too few is not coarsened."""
        last = len(self.positions) - 1
        fewest_intervals = 2 if all(self.sides) or self.periodic else 1
        if last <= fewest_intervals:
            return np.arange(last + 1)
        even = np.arange(0, last, 2)
        # An odd last interval is left alone. But if it is already short, it joins the two before it, so that no
        # level has a sliver of a cell, on which point smoothers would fail.
        steps = np.diff(self.positions)
        if last % 2 == 1 and steps[-1] < steps[0] and len(even) > fewest_intervals:
            even = even[:-1]
        return np.r_[even, last]


def _linear_interpolation(positions: np.ndarray, known: np.ndarray, periodic: bool) -> sparse.csr_matrix:
    """Return the matrix that interpolates to `positions` from the `known` ones, which include both ends."""
    if len(known) == 1:
        return sparse.csr_matrix(np.ones((1, 1)))
    after = np.searchsorted(known, positions).clip(1)
    share = (positions - known[after - 1]) / (known[after] - known[after - 1])
    rows = np.tile(np.arange(len(positions)), 2)
    columns = np.r_[after - 1, after]
    if periodic:
        columns %= len(known) - 1
    matrix = sparse.csr_matrix((np.r_[1 - share, share], (rows, columns)), (len(positions), len(known)))
    matrix.eliminate_zeros()
    return matrix


class _Coarsening(NamedTuple):
    """The step from one level to the next coarser one."""

    axes: list[_Axis]  # of the coarse level
    numbering: np.ndarray  # of the coarse level
    prolongation: sparse.csr_matrix  # (fine unknowns, coarse unknowns)
    fine_nodes: np.ndarray  # each fine unknown's flat index on the fine grid


class TextbookHierarchy(SparseHierarchy):
    """Galerkin coarse operators, for any stencil. `cycle_type`, `pre` and `post` are as for `Cycles`.

    There are at most `levels` levels, if that is given. `sides` says for each direction where Dirichlet sides lie
    outside the box. They count in the indices, so that the coarse grids keep them.
    """

    def __init__(
        self,
        stencil: Stencil,
        cycle_type: str,
        pre: int,
        post: int,
        smoother: Smoother,
        levels: int | None = None,
        sides: Sequence[Sides] = ((False, False), (False, False)),
    ) -> None:
        super().__init__(stencil, cycle_type, pre, post)
        matrix = self._matrices[0]
        numbering = stencil.field(np.arange(1, matrix.shape[0] + 1)).astype(int) - 1
        axes = list(map(_Axis.of, stencil.shape, sides, stencil.periodic))
        first_indices = np.array([[before] for before, _ in sides], int)
        while _wants_coarser(self._matrices, levels):
            coarsening = _coarsen(numbering, matrix.shape[0], axes)
            if coarsening is None:
                break
            indices = first_indices + np.divmod(coarsening.fine_nodes, numbering.shape[1])
            sweep = smoother(SparseLevel(matrix, indices))
            matrix = self._add_level(sweep, coarsening.prolongation)
            numbering = coarsening.numbering
            axes = coarsening.axes
        self._finish()


class RediscretisedHierarchy(SparseHierarchy):
    """The books' own cycle, for a `constant` stencil: each coarse operator is the same equation on twice the step.

    The coarse grids keep the Dirichlet sides, so a grid is coarsened only while both its numbers of intervals are even.
    The arguments are as for `TextbookHierarchy`.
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


def _coarsen(numbering: np.ndarray, unknowns: int, axes: list[_Axis]) -> _Coarsening | None:
    """Coarsen a level with this many `unknowns` in both directions. Return None if that would keep all, or none."""
    axis_i, kept_rows, interpolation_i = axes[0].coarsened()
    axis_j, kept_columns, interpolation_j = axes[1].coarsened()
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
    return _Coarsening([axis_i, axis_j], coarse_numbering, bilinear[fine_nodes] @ to_nodes, fine_nodes)
