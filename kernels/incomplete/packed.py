"""A stencil and its incomplete factors, with their fields stored by wavefronts, so that substitution vectorises.

A *packed* field has the shape (1, size), in the order of `kernels.relaxation.layouts.lexicographic`. An iteration packs
its fields once and works on them there, since converting one costs as much as a solve with the factors.
"""

import math

import numpy as np

from kernels.incomplete.factorisations import Factors
from kernels.incomplete.passes import inner_product, solve_factored, write_residual
from kernels.relaxation import layouts
from kernels.relaxation.padding import staggered_size
from kernels.relaxation.runs import POLE_COPIES, plan_sweep, there_and_back
from kernels.simd import aligned_array
from kernels.stencil import Stencil

_UNIT_WEIGHT = np.ones((1, 1))


class PackedOperator:
    """A stencil as a `kernels.krylov.Operator` on packed fields. It runs on one thread, whatever is offered."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.layout = layouts.lexicographic(stencil)
        self.plan = plan_sweep(stencil, self.layout, pole_last=False)
        self.shape: tuple[int, ...] = (1, staggered_size(self.layout.size))
        self.singular = stencil.singular
        self.rhs = self.pack(stencil.rhs)
        self.diagonal = self.pack(np.where(stencil.unknown, stencil.diagonal, 0))
        self._repeats_of_pole = self.plan.pole[POLE_COPIES, 1:]
        self._scratch = self.zeros()

    def zeros(self) -> np.ndarray:
        return aligned_array(*self.shape)

    def pack(self, field: np.ndarray) -> np.ndarray:
        """Return an (m, n) field as a new packed one."""
        packed = self.zeros()
        layouts.copy_field(self.layout.index_map, field, packed[0], pack=True)
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Return a packed field as a new (m, n) one."""
        field = np.empty(self.stencil.shape)
        layouts.copy_field(self.layout.index_map, field, packed[0], pack=False)
        return field

    def residual(
        self, u: np.ndarray, out: np.ndarray | None = None, rhs: np.ndarray | None = None, threads: int = 1
    ) -> float:
        """Do as `Stencil.residual` does. `out` must be zero wherever there is no unknown."""
        squares = write_residual(self.plan, self.rhs if rhs is None else rhs, u, self._scratch if out is None else out)
        return math.sqrt(squares)

    def dot(self, a: np.ndarray, b: np.ndarray, weighted: bool = False, threads: int = 1) -> float:
        """Do as `Stencil.dot` does."""
        if not weighted and self.stencil.pole:
            a = a.copy()
            a[0, self._repeats_of_pole] = 0
        if not weighted:
            weight = _UNIT_WEIGHT
        elif self.stencil.constant:
            weight = self.stencil.diagonal  # One number costs no pass over memory.
        else:
            weight = self.diagonal
        return inner_product(a, b, weight)

    def norm(self, field: np.ndarray, threads: int = 1) -> float:
        return math.sqrt(self.dot(field, field))


class PackedFactors:
    """Incomplete factors as a `kernels.krylov.Preconditioner` for a `PackedOperator`."""

    threads = 1

    def __init__(self, operator: PackedOperator, factors: Factors) -> None:
        plan = operator.plan
        if factors.stencil is not operator.stencil:
            plan = plan_sweep(factors.stencil, operator.layout, pole_last=False)
        self.plan = there_and_back(plan)
        self.inverse_pivots = operator.pack(1 / factors.pivots)
        self._result = operator.zeros()

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return M⁻¹·rhs, in an array that the next call overwrites. `full` makes no difference."""
        solve_factored(self.plan, self.inverse_pivots, rhs, self._result)
        return self._result
