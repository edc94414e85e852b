"""Run a hierarchy on an operator whose two grid directions have been swapped.

The black-box hierarchy treats the two directions differently, so `choice` swaps them where only that order suits it.
This transposes the grid, not the matrix: for Aᵀ, see `Stencil.adjoint`.
"""

from dataclasses import replace

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.neighbours import OFFSETS
from kernels.stencil import Stencil


def transposed(stencil: Stencil) -> Stencil:
    """Return the same equations on the (n, m) box, with node (i, j) moved to (j, i). There must be no pole."""
    if stencil.diagonal.size > 1:
        stencil = stencil.expanded()  # a stencil has a per-row form, but no per-column one
    offsets = OFFSETS[: len(stencil.couplings)]
    planes = [stencil.couplings[OFFSETS.index((dj, di))].T for di, dj in offsets]
    periodic_i, periodic_j = stencil.periodic
    return replace(
        stencil,
        couplings=np.array(planes, order="C"),
        diagonal=stencil.diagonal.T.copy(),
        row_sum=stencil.row_sum.T.copy(),
        rhs=stencil.rhs.T,
        periodic=(periodic_j, periodic_i),
    )


class TransposedHierarchy(Hierarchy):
    """Wraps a hierarchy that was built on `transposed(stencil)`, so that it takes and gives fields of `stencil`."""

    def __init__(self, inner: Hierarchy) -> None:
        self._inner = inner
        self.threads = inner.threads
        self.makes_cg_steps = inner.makes_cg_steps

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        return self._inner.load(rhs.T.copy(), None if start is None else start.T.copy())

    def solution(self) -> np.ndarray:
        return self._inner.solution().T.copy()

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        return self._inner.iterate(full, measure)

    def last_change(self) -> tuple[float, float] | None:
        return self._inner.last_change()

    def extra_state(self) -> np.ndarray:
        return self._inner.extra_state()

    def resume(self, extra_state: np.ndarray) -> None:
        self._inner.resume(extra_state)
