"""The geometric hierarchy: it holds the iterate in double precision, and corrects it by cycles in single precision.

The package's docstring describes the method. This module sets up the arrays, and calls the kernel once for each cycle.
"""

import math

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.geometric.packed_levels import plan_levels
from kernels.multigrid.geometric.row_operations import FineProblem
from kernels.multigrid.geometric.schedule import CycleOptions, make_schedule
from kernels.multigrid.geometric.wavefront import run_legs
from kernels.neighbours import SOUTH, WEST
from kernels.simd import SINGLE_LANES, aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads, useful_threads

_RESCALE_BELOW = 1e-12
"""Once the scaled residual's norm has fallen below this, the scale is chosen anew, well before singles underflow."""
_LARGEST_SCALE_EXPONENT = 1000
"""The scale is at most 2 to this power, so that it is a finite double."""


class GeometricHierarchy(Hierarchy):
    """Multigrid for a stencil that is `constant`. `cycle_type`, `pre` and `post` are as for `Cycles`.

    Between cycles, the block holds the iterate's residual, ready to be the next cycle's right-hand side.
    """

    _scale: float
    """The factor by which the block's values exceed the true ones."""
    _residual_is_posed: bool
    """Whether the block holds the present iterate's residual, at the present scale."""

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int, threads: int) -> None:
        self._stencil = stencil
        self.threads = useful_threads(threads, stencil.rhs.size)
        self._coupling_i = float(stencil.couplings[WEST, 0, 0])
        self._coupling_j = float(stencil.couplings[SOUTH, 0, 0])

        m, n = stencil.shape
        plan = plan_levels(m, n, self._coupling_i, self._coupling_j)
        self._level_table = np.array(plan.levels)
        self._coefficient_table = np.array(plan.coefficients)
        self._block = aligned_zeros(plan.block_size, np.float32)
        self._scratch_length = 2 * plan.levels[0].half + 4 * SINGLE_LANES  # the longest row, and room to overrun it
        coarsens_both_ways = tuple(bool(level.coarsen_i and level.coarsen_j) for level in plan.levels)
        self._options = CycleOptions(cycle_type, pre, post, coarsens_both_ways)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._rhs = rhs
        self._u = np.zeros(rhs.shape) if start is None else start
        self._u_is_shared = start is not None  # the caller has this array too, so it must be copied before a cycle

        # The residual is not known yet, but it is no more than a few times the larger of these.
        size = self._stencil.norm(rhs, self.threads)
        if start is not None:
            size = max(size, self._stencil.norm(start, self.threads))
        self._rescale(size)

    def solution(self) -> np.ndarray:
        self._u_is_shared = True
        return self._u

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        if self._u_is_shared:
            self._u = self._u.copy()
            self._u_is_shared = False
        legs, omegas = make_schedule(self._options, full, self._residual_is_posed)
        fine = FineProblem(self._u, self._rhs, self._coupling_i, self._coupling_j, self._scale)

        def work(group: ThreadGroup) -> float:
            scratch = np.zeros((2, self._scratch_length), np.float32)
            return run_legs(self._block, fine, self._level_table, self._coefficient_table, legs, omegas, group, scratch)

        norm = math.sqrt(sum(run_on_threads(work, self.threads)))
        self._residual_is_posed = True
        if norm * self._scale < _RESCALE_BELOW:
            self._rescale(norm)
        return norm

    def _rescale(self, size: float) -> None:
        """Choose the scale that brings a residual of this size near one. It is a power of two, so it rounds nothing."""
        _, exponent = math.frexp(size)
        self._scale = math.ldexp(1.0, min(-exponent, _LARGEST_SCALE_EXPONENT))
        self._residual_is_posed = False
