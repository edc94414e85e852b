"""Put a hierarchy under GCR, for operators to which CG does not apply: convective or indefinite ones.

On those, plain cycles may be slow, or diverge. GCR itself is in `kernels.krylov`; this module only decides when it
takes over, and gives it the interface of a `Hierarchy`.
"""

import math

import numpy as np

from kernels.krylov import GeneralisedConjugateResiduals
from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil

_SLOW_FACTOR = 0.4
"""GCR takes over after a cycle that leaves more than this share of the residual norm. The value is tuned."""


class GcrAccelerated(Hierarchy):
    """Makes the plain cycles of `inner` until one is slow, and from then on steps of GCR, preconditioned by a cycle."""

    _gcr: GeneralisedConjugateResiduals | None
    """None until GCR takes over. From then on it holds the iterate, and `inner` does not."""

    def __init__(self, stencil: Stencil, inner: Hierarchy) -> None:
        self._stencil = stencil
        self._inner = inner
        self.threads = inner.threads
        self.exact_norm = inner.exact_norm

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        self._rhs = rhs
        self._cycle_norm = math.inf  # the residual norm after the last plain cycle
        self._gcr = None
        return self._inner.load(rhs, start)

    def solution(self) -> np.ndarray:
        return self._inner.solution() if self._gcr is None else self._gcr.u

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        if self._gcr is not None:
            return self._gcr.step()
        previous_norm = self._cycle_norm
        self._cycle_norm = self._inner.iterate(full, measure)
        if self._cycle_norm > _SLOW_FACTOR * previous_norm:
            self._gcr = GeneralisedConjugateResiduals(self._stencil, self._rhs, self._inner.solution(), self._inner)
        return self._cycle_norm

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        return self._inner.approximate(rhs, full)

    def extra_state(self) -> np.ndarray:
        """Return a flat array in one of two layouts, which checkpoints hold.

        before GCR:  | norm after the last plain cycle | 0 | the inner hierarchy's extra state ...
        under GCR:   | norm after the last plain cycle | 1 | direction | image | direction | image | ...
        """
        if self._gcr is None:
            return np.r_[self._cycle_norm, 0.0, self._inner.extra_state()]
        return np.r_[self._cycle_norm, 1.0, np.ravel(self._gcr.history)]

    def resume(self, extra_state: np.ndarray) -> None:
        self._cycle_norm, under_gcr = extra_state[:2]
        rest = extra_state[2:]
        if under_gcr:
            history = rest.reshape(-1, 2, *self._stencil.shape)
            start = self._inner.solution()
            self._gcr = GeneralisedConjugateResiduals(self._stencil, self._rhs, start, self._inner, history)
        else:
            self._inner.resume(rest)
