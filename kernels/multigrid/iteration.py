"""Multigrid as an iteration that can be stepped, saved and resumed."""

import math

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil


class Multigrid:
    """Multigrid in progress. With `full`, the first iteration is a full-multigrid pass."""

    def __init__(self, stencil: Stencil, start: np.ndarray | None, grids: Hierarchy, full: bool = False) -> None:
        self._stencil, self._grids, self._full = stencil, grids, full
        self.threads = grids.threads
        self._load(start, 0)

    def _load(self, u: np.ndarray | None, iteration: int) -> None:
        stencil, self.iteration = self._stencil, iteration
        norm = self._grids.load(stencil.rhs, u)
        if norm is None:
            norm = stencil.norm(stencil.rhs, self.threads) if u is None else stencil.residual(u, threads=self.threads)
        self.residual = norm

    def state(self) -> np.ndarray:
        return np.r_[self.solution().ravel(), self._grids.memory()]

    def restore(self, state: np.ndarray, iteration: int) -> None:
        size = self._stencil.rhs.size
        self._load(state[:size].reshape(self._stencil.shape), iteration)
        if iteration:
            self._grids.resume(state[size:])

    def solution(self) -> np.ndarray:
        return self._grids.solution()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` cycles, or stop at the first whose residual norm is at most `goal`."""
        for _ in range(count):
            self.residual = self._grids.iterate(self._full and self.iteration == 0)
            if self.residual <= goal and not self._grids.exact_norm:
                self.residual = self._stencil.residual(self.solution(), threads=self.threads)
            self.iteration += 1
            if not goal < self.residual < ceiling:
                return
