"""Conjugate gradients, plain or preconditioned by multigrid."""

import functools
import math

import numpy as np

from kernels.jit import kernel
from kernels.multigrid import Hierarchy
from kernels.stencil import Stencil
from kernels.threads import over_rows, useful_threads


@kernel
def _update(target: np.ndarray, keep: float, source: np.ndarray, add: float, first: int, last: int) -> None:
    """Set rows first..last of `target` to keep·target + add·source."""
    for i in range(first, last):
        row, other = target[i], source[i]
        for j in range(len(row)):
            row[j] = keep * row[j] + add * other[j]


class ConjugateGradients:
    """CG in progress, on the diagonally scaled system (so "plain" includes Jacobi preconditioning).

    With `grids`, one cycle preconditions each step, and directions follow the flexible formula,
    which tolerates a cycle or an operator that is not quite symmetric. With `full`, the first step
    is preconditioned by a full-multigrid pass.
    """

    def __init__(
        self,
        stencil: Stencil,
        start: np.ndarray | None,
        grids: Hierarchy | None = None,
        threads: int = 1,
        full: bool = False,
    ) -> None:
        self._stencil, self._grids, self._full = stencil, grids, full
        self.threads = max(useful_threads(threads, stencil.rhs.size // 2), grids.threads if grids else 1)
        self._zero = np.zeros(stencil.shape)
        self._state = np.zeros((4, *stencil.shape))  # u, scaled residual, direction, -D⁻¹A·direction
        if start is not None:
            self._state[0] = start
        self.residual = stencil.residual(self._state[0], self._state[1])
        self.iteration, self._curvature = 0, 0.0

    def state(self) -> np.ndarray:
        return self._state.copy()

    def restore(self, state: np.ndarray, iteration: int) -> None:
        self._state[:], self.iteration = state, iteration
        self._curvature = -self._stencil.dot(state[2], state[3], weighted=True)
        self.residual = self._stencil.residual(state[0])

    def solution(self) -> np.ndarray:
        return self._state[0].copy()

    def _update(self, target: np.ndarray, keep: float, source: np.ndarray, add: float) -> None:
        threads = useful_threads(self.threads, target.size // 2)
        over_rows(functools.partial(_update, target, keep, source, add), len(target), threads)

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` steps, or stop at the first whose true residual norm is at most `goal`."""
        stencil, threads = self._stencil, self.threads
        u, r, direction, image = self._state
        for step in range(count):
            if stencil.singular and self._grids:
                self._deflate(r)
            z = self._grids.approximate(r, self._full and not self.iteration) if self._grids else r
            keep = stencil.dot(z, image, True, threads) / self._curvature if self._curvature > 0 else 0.0
            self._update(direction, keep, z, 1.0)
            stencil.residual(direction, image, self._zero, threads)
            self._curvature = -stencil.dot(direction, image, True, threads)
            length = stencil.dot(direction, r, True, threads) / self._curvature if self._curvature > 0 else 0.0
            self._update(u, 1.0, direction, length)
            self._update(r, 1.0, image, length)
            self.iteration += 1
            # The recurrence drifts from the true residual near round-off, so only the latter may stop it.
            estimate = math.sqrt(stencil.dot(r, r, False, threads))
            if not goal < estimate < ceiling or step == count - 1:
                self.residual = stencil.residual(u, threads=threads)
                if not goal < self.residual < ceiling:
                    return
                if estimate < self.residual / 2:
                    stencil.residual(u, r, threads=threads)
                    direction[:] = image[:] = self._curvature = 0.0

    def _deflate(self, r: np.ndarray) -> None:
        """Drop the round-off that no update can remove from a singular system's residual."""
        ones = np.ones_like(r)
        drift = self._stencil.dot(ones, r, True) / self._stencil.dot(ones, ones, True)
        if abs(drift) < 1e-15 * np.abs(self._state[0]).max():
            r -= drift * (self._stencil.diagonal > 0)
