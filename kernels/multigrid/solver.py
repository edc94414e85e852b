"""Choose a hierarchy for an operator, and cycle on it."""

import math

import numpy as np

from kernels.multigrid.constant import ConstantHierarchy
from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.general import HubHierarchy, LineHierarchy
from kernels.stencil import Stencil


def hierarchy(
    stencil: Stencil,
    cycle: str = "V",
    pre: int | None = None,
    post: int | None = None,
    smoother: str = "auto",
    threads: int = 1,
) -> Hierarchy:
    """Build the grids. Sweep counts default to 2 for point smoothers, and to 1 for lines."""
    fast = stencil.constant and smoother in ("auto", "redblack")
    by_lines = not fast and smoother in ("auto", "line")
    pre, post = ((1 if by_lines else 2) if sweeps is None else sweeps for sweeps in (pre, post))
    if fast:
        return ConstantHierarchy(stencil, cycle, pre, post, threads)
    if by_lines:
        return (HubHierarchy if stencil.hub else LineHierarchy)(stencil, cycle, pre, post, threads)
    from kernels.multigrid.textbook import TextbookHierarchy

    return TextbookHierarchy(stencil, cycle, pre, post, smoother)


class Multigrid:
    """Multigrid in progress. With `full`, the first iteration is a full-multigrid pass."""

    def __init__(self, stencil: Stencil, start: np.ndarray | None, grids: Hierarchy, full: bool = False) -> None:
        self._stencil, self._grids, self._full = stencil, grids, full
        self.threads = grids.threads
        self.restore(start, 0)

    def restore(self, state: np.ndarray | None, iteration: int) -> None:
        stencil, self.iteration = self._stencil, iteration
        self._grids.load(stencil.rhs, state)
        if iteration:
            self._grids.resume()
        self.residual = (
            stencil.norm(stencil.rhs, self.threads) if state is None else stencil.residual(state, threads=self.threads)
        )

    def solution(self) -> np.ndarray:
        return self._grids.solution()

    state = solution

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` cycles, or stop at the first whose residual norm is at most `goal`."""
        for _ in range(count):
            self.residual = self._grids.iterate(self._full and self.iteration == 0)
            if self.residual <= goal and not self._grids.exact_norm:
                self.residual = self._stencil.residual(self.solution(), threads=self.threads)
            self.iteration += 1
            if not goal < self.residual < ceiling:
                return
