"""Keep cycles converging where CG does not apply: with wind, or on an indefinite operator."""

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil

_SLOW, _KEPT = 0.4, 12


class GcrAccelerated(Hierarchy):
    """Plain cycles while each gains enough, and then GCR, which leaves the least residual that its last steps can."""

    _u: np.ndarray | None  # the iterate, once GCR has it

    def __init__(self, stencil: Stencil, inner: Hierarchy) -> None:
        self._stencil, self.inner, self.threads, self.exact_norm = stencil, inner, inner.threads, inner.exact_norm

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        self._rhs, self._norm, self._u = rhs, np.inf, None
        self._steps: list[np.ndarray] = []  # each a direction and its image, of norm one
        return self.inner.load(rhs, start)

    def solution(self) -> np.ndarray:
        return self.inner.solution() if self._u is None else self._u

    def memory(self) -> np.ndarray:
        return np.r_[self._norm, self._u is not None, self.inner.memory() if self._u is None else np.ravel(self._steps)]

    def resume(self, memory: np.ndarray) -> None:
        self._norm = memory[0]
        if memory[1]:
            self._u, self._steps = self.inner.solution(), list(memory[2:].reshape(-1, 2, *self._stencil.shape))
        else:
            self.inner.resume(memory[2:])

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        return self.inner.approximate(rhs, full)

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        if self._u is None:
            before, self._norm = self._norm, self.inner.iterate(full, measure)
            if self._norm > _SLOW * before:
                self._u = self.inner.solution()
            return self._norm
        stencil, residual, step = self._stencil, np.empty(self._u.shape), np.empty((2, *self._u.shape))
        stencil.residual(self._u, residual, self._rhs)
        step[0] = self.inner.approximate(residual)
        stencil.residual(step[0], step[1], np.zeros(residual.shape))
        for earlier in self._steps:
            step -= stencil.dot(step[1], earlier[1]) * earlier
        if (size := stencil.norm(step[1])) > 0:
            step /= size
            self._u = self._u - stencil.dot(residual, step[1]) * step[0]
            self._steps = [*self._steps[1 - _KEPT :], step]
        return stencil.residual(self._u, rhs=self._rhs)
