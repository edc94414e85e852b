"""Multigrid as an iteration that can be stepped, saved and resumed, which is how the harness drives a method."""

import math

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil


class Multigrid:
    """Repeats the steps of a hierarchy, `grids`, on a stencil's equations. The hierarchy holds the iterate.

    `start` is the (m, n) first iterate, or None for zero. With `full`, the first iteration is a full-multigrid pass.
    `iteration` counts the steps made, and `residual` is ‖D⁻¹(f - Au)‖₂ of the iterate.
    """

    def __init__(self, stencil: Stencil, start: np.ndarray | None, grids: Hierarchy, full: bool = False) -> None:
        self._stencil = stencil
        self._grids = grids
        self._full = full
        self.threads = grids.threads
        self.iteration = 0
        self.residual = self._load(start)

    def _load(self, u: np.ndarray | None) -> float:
        """Give the hierarchy an iterate, or None for zero, and return the norm of its residual."""
        stencil = self._stencil
        norm = self._grids.load(stencil.rhs, u)
        if norm is not None:
            return norm
        if u is None:
            return stencil.norm(stencil.rhs, self.threads)
        return stencil.residual(u, threads=self.threads)

    def state(self) -> np.ndarray:
        """Return a flat array: the iterate's m·n values, and then the hierarchy's `extra_state()`.

        Checkpoints hold this array, so its layout must not change.
        """
        return np.r_[self.solution().ravel(), self._grids.extra_state()]

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` steps."""
        nodes = self._stencil.rhs.size
        self.iteration = iteration
        self.residual = self._load(state[:nodes].reshape(self._stencil.shape))
        if iteration > 0:
            self._grids.resume(state[nodes:])

    def solution(self) -> np.ndarray:
        """Return the (m, n) iterate. The caller must not change it."""
        return self._grids.solution()

    def last_change(self) -> tuple[float, float] | None:
        """Return what the hierarchy's method of this name does. A full-multigrid pass is several steps, so not that."""
        return None if self._full and self.iteration == 1 else self._grids.last_change()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` steps, or stop at the first whose residual norm is not between `goal` and `ceiling`."""
        for _ in range(count):
            self.residual = self._grids.iterate(self._full and self.iteration == 0)
            if self.residual <= goal and not self._grids.exact_norm:
                # An estimate must not end the solve.
                self.residual = self._stencil.residual(self.solution(), threads=self.threads)
            self.iteration += 1
            if not goal < self.residual < ceiling:
                return
