"""The iterations on incomplete factors. Both can be stepped, saved and resumed, and run on one thread.

`start` is the (m, n) first iterate, or None for zeros. `iteration` counts the steps made, and `residual` is
‖D⁻¹(f - Au)‖₂ of the iterate.
"""

import math

import numpy as np

from kernels.incomplete.factorisations import Factors, stone_factors
from kernels.incomplete.packed import PackedFactors, PackedOperator
from kernels.incomplete.passes import correct_until
from kernels.krylov import ConjugateGradients
from kernels.simd import aligned_array
from kernels.stencil import Stencil


class FactoredConjugateGradients(ConjugateGradients):
    """CG, preconditioned by incomplete `factors`. Its `state` holds packed fields."""

    def __init__(self, stencil: Stencil, start: np.ndarray | None, factors: Factors) -> None:
        self._packed = PackedOperator(stencil)
        packed_start = None if start is None else self._packed.pack(start)
        super().__init__(self._packed, packed_start, PackedFactors(self._packed, factors))

    def solution(self) -> np.ndarray:
        return self._packed.unpack(self._state[0])


class StronglyImplicitProcedure:
    """Stone's iteration u += M⁻¹·residual, on five points, with one `alpha` and one order of the nodes throughout."""

    iteration: int
    residual: float

    def __init__(self, stencil: Stencil, start: np.ndarray | None, alpha: float) -> None:
        self._operator = PackedOperator(stencil)
        self._factors = PackedFactors(self._operator, stone_factors(stencil, alpha))
        self._fields = aligned_array(3, *self._operator.shape)
        self.restore(np.zeros(stencil.shape) if start is None else start, 0)

    def restore(self, state: np.ndarray, iteration: int) -> None:
        u, residual, _ = self._fields
        u[:] = self._operator.pack(state)
        self.residual = self._operator.residual(u, residual)
        self.iteration = iteration

    def solution(self) -> np.ndarray:
        return self._operator.unpack(self._fields[0])

    def state(self) -> np.ndarray:
        return self.solution()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` steps, or stop at the first whose residual norm is not between `goal` and `ceiling`."""
        if count == 0:
            return
        operator = self._operator
        factors = self._factors
        done, squares = correct_until(
            operator.plan,
            factors.plan,
            factors.inverse_pivots,
            operator.rhs,
            self._fields,
            count,
            goal * goal,
            ceiling * ceiling,
        )
        self.iteration += done
        self.residual = math.sqrt(squares)
