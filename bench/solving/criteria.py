"""The stopping criteria other than the default, which the kernels apply themselves."""

import numpy as np

from bench.methods.base import Iteration
from kernels.norms import largest_relative_change, squared_change
from kernels.stencil import Stencil


class Criterion:
    """Steps a solver one iteration at a time, and tests the iterate."""

    def __init__(self, name: str, tolerance: float, stencil: Stencil, nodes: int, solver: Iteration) -> None:
        self._name, self._tolerance, self._stencil, self._nodes, self._solver = name, tolerance, stencil, nodes, solver
        self._previous, self._scratch = solver.solution(), np.empty(stencil.shape)

    def advance(self, count: int, ceiling: float) -> bool:
        """Make up to `count` iterations, and say whether the last one met the criterion."""
        for _ in range(count):
            self._solver.advance(1, 0.0)
            if not self._solver.residual < ceiling:
                return False
            if self._measure(self._solver.solution()) <= self._tolerance:
                return True
        return False

    def _measure(self, u: np.ndarray) -> float:
        previous, self._previous = self._previous, u
        if self._name == "update":
            return squared_change(u, previous, self._stencil.hub) ** 0.5 / self._nodes
        if self._name == "relative_update":
            return largest_relative_change(u, previous, self._tolerance)
        self._stencil.residual(u, self._scratch)
        self._scratch *= self._stencil.diagonal
        return self._stencil.norm(self._scratch)
