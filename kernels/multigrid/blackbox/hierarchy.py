"""The outer iteration of black-box multigrid, and the package's entry point.

One step has three parts:

1. `grids` makes a cycle on the current residual, in single precision, which gives a correction.
2. `flexible_cg` combines that correction with the previous step, if the settings ask for acceleration. It is a copy of
   flexible CG that is fused into the cycle's last pass, and is kept beside `kernels.krylov` for speed.
3. `defect_correction` adds the step to the iterate, and computes the next residual, in double precision.

The iteration begins with the cheapest cycle, and moves to stronger ones if accelerated steps converge slowly.
"""

import functools
import math
from enum import IntEnum

import numpy as np

from kernels.multigrid.blackbox.defect_correction import Step, take_step
from kernels.multigrid.blackbox.flexible_cg import CgStep, InnerProducts, choose_step
from kernels.multigrid.blackbox.grids import Grids, Settings
from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil
from kernels.threads import run_on_threads


class CycleStrength(IntEnum):
    """The cycles in order of cost, which `Grids.strengthen` describes. Checkpoints hold these values."""

    PLAIN = 0
    STRONG = 1  # symmetric, and a W cycle unless a shape was named
    INTERFACE_SOLVES = 2  # symmetric, with direct solves along the jumps in the coefficients


# Thresholds on the convergence factor of one step. All are tuned.
_FACTOR_FOR_STRONG_CYCLES = 0.2
"""Above this, strong cycles repay their cost."""
_FACTOR_FOR_INTERFACES_AFTER_STRONG = 0.42
"""Above this, strong cycles that are in use do not suffice."""
_FACTOR_FOR_INTERFACES_AFTER_PLAIN = 0.6
"""Above this, plain cycles are so slow that strong ones are not even tried."""
_SMALL_GRID_DISCOUNT = 0.12
_SMALL_GRID_NODES = 300_000
"""On fewer nodes the interfaces cost little to factorise, so both thresholds for them are lower by the discount."""

_SINGLE_PRECISION_CONTRAST = 2e7
"""Beyond this ratio of diagonals, single precision loses the variation of u within a good conductor to rounding."""

_LEAST_UNSCALED_NORM = 1e-9
_GREATEST_UNSCALED_NORM = 1e9
"""A first residual with a norm between these fits single precision as it is, which saves a pass to scale it."""
_GREATEST_SCALE_EXPONENT = 900
"""Keeps the scale of a tiny residual well within the range of double precision."""

_STEP_NORMS_KEPT = 3
"""The convergence factor is the mean over two steps, which takes the norms of three."""


def _scale_for(norm: float) -> float:
    """Return a factor that brings a residual of this norm near one. It is a power of two, so it rounds nothing."""
    _, exponent = math.frexp(norm)
    return math.ldexp(1.0, min(-exponent, _GREATEST_SCALE_EXPONENT))


def _exceeds_single_precision(diagonal: np.ndarray) -> bool:
    smallest = diagonal.min(where=diagonal > 0, initial=math.inf)
    return bool(diagonal.max() > _SINGLE_PRECISION_CONTRAST * smallest)


class BlackBoxHierarchy(Hierarchy):
    """Black-box multigrid (Dendy 1982) on one stencil, which must have no pole and no periodic first direction.

    Every step starts from the true residual, so rounding in the levels can slow convergence, but cannot limit the
    accuracy. Residual norms are ‖D⁻¹(f - Au)‖₂.
    """

    _u: np.ndarray  # the iterate
    _u_is_shared: bool  # whether a caller holds that array, which must then be copied before it is changed
    _rhs: np.ndarray  # D⁻¹f
    _residual_norm: float
    _residual_scale: float  # the factor by which the finest level's rhs is scaled
    _update_scale: float  # the factor with which `_previous_step` was added to the iterate
    _p_Ap: float  # CG's p·Ap for `_previous_step`, or zero if the next step is not to use that
    _step_norms: list[float]  # the energy norms of the last CG steps, oldest first, and zero for those not yet made

    def __init__(self, stencil: Stencil, settings: Settings, threads: int) -> None:
        self._stencil = stencil
        self.strength = CycleStrength.PLAIN
        self.makes_cg_steps = settings.accelerated
        self._build(settings, threads)

    def _build(self, settings: Settings, threads: int) -> None:
        self._grids = Grids(self._stencil, settings, threads)
        self.settings = settings
        self.threads = self._grids.threads
        finest = self._grids.finest
        self._row_squares = np.zeros(finest.rows)
        start = self._grids.buffers.previous_step
        self._previous_step = self._grids.block[start : start + finest.rows * finest.pitch]

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float:
        self._u = np.zeros(rhs.shape) if start is None else start
        self._u_is_shared = start is not None
        self._rhs = rhs
        self._restart_cg()
        self._compute_residual(1.0)
        if not _LEAST_UNSCALED_NORM < self._residual_norm < _GREATEST_UNSCALED_NORM:
            self._compute_residual(_scale_for(self._residual_norm))
        return self._residual_norm

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        """Make one step, or with `full`, a full-multigrid pass and two steps.

        Without `measure`, the last step is the plain correction and no residual follows it. The norm that is returned
        is then out of date, and `load` must come next.
        """
        if self._u_is_shared:
            self._u = self._u.copy()
            self._u_is_shared = False
        self._strengthen_if_slow()
        accelerated = self.settings.accelerated
        if full:
            # Single precision cannot hold a fine grid's accuracy, so the pass ends with cycles on the true residual.
            self._cycle_and_step(full=True, accelerated=False, measure=True)
            self._cycle_and_step(full=False, accelerated=accelerated, measure=True)
        self._cycle_and_step(full=False, accelerated=accelerated and measure, measure=measure)
        return self._residual_norm

    def solution(self, lend: bool = False) -> np.ndarray:
        """Return the iterate. With `lend`, the next step may change the array, which saves that step a copy."""
        if not lend:
            self._u_is_shared = True
        return self._u

    def last_change(self) -> tuple[float, float]:
        lowest = self._update_scale * float(self._previous_step.min())
        highest = self._update_scale * float(self._previous_step.max())
        return lowest, highest

    def extra_state(self) -> np.ndarray:
        """Return what the next step depends on, beside the iterate. Checkpoints hold it, so its layout must stay:

        | p·Ap | residual scale | strength | three step norms | the previous step, as it lies in the block |
        """
        return np.r_[self._p_Ap, self._residual_scale, int(self.strength), self._step_norms, self._previous_step]

    def resume(self, extra_state: np.ndarray) -> None:
        header_size = 3 + _STEP_NORMS_KEPT
        self._p_Ap, residual_scale, strength, *self._step_norms = extra_state[:header_size].tolist()
        if strength > self.strength:
            self._strengthen(CycleStrength(int(strength)))
        self._previous_step[:] = extra_state[header_size:]
        self._compute_residual(residual_scale)

    def _cycle_and_step(self, full: bool, accelerated: bool, measure: bool) -> None:
        """Compute a correction and step with it. With `measure`, also compute the new residual."""
        self._grids.compute_correction(full, accelerated)
        if accelerated:
            alpha, alpha_beta, _ = self._next_cg_step()
        else:
            alpha, alpha_beta = 1.0, 0.0
        # The new residual's norm is not known until it has been written, so the current one sets its scale.
        residual_scale = _scale_for(self._residual_norm) if measure else 0.0
        self._take_step(alpha, alpha_beta, 1 / self._residual_scale, residual_scale)

    def _next_cg_step(self) -> CgStep:
        """Choose the step from the inner products that the cycle has left, and note its energy norm."""
        products = InnerProducts(*self._grids.buffers.inner_products.sum(0).tolist())
        step = choose_step(products, self._p_Ap)
        self._p_Ap = step.p_Ap
        step_norm = math.sqrt(abs(step.p_Ap)) / self._residual_scale
        self._step_norms = [*self._step_norms[1:], step_norm]
        return step

    def _restart_cg(self) -> None:
        self._p_Ap = 0.0
        self._step_norms = [0.0] * _STEP_NORMS_KEPT

    def _take_step(self, alpha: float, alpha_beta: float, update_scale: float, residual_scale: float) -> None:
        """Update the iterate and its residual, as `Step` describes."""
        grids = self._grids
        step = Step(alpha, alpha_beta, update_scale, residual_scale, grids.buffers.previous_step)
        work = functools.partial(
            take_step,
            grids.block,
            grids.finest,
            grids.stencil_arrays,
            self._u,
            self._rhs,
            step,
            self._row_squares,
            grids.buffers.scratch,
        )
        run_on_threads(work, self.threads)
        self._update_scale = update_scale
        self._residual_scale = residual_scale
        self._residual_norm = math.sqrt(self._row_squares.sum())

    def _compute_residual(self, scale: float) -> None:
        """Write the residual, times `scale`, as the finest level's rhs, and leave the iterate as it is."""
        self._take_step(alpha=0.0, alpha_beta=0.0, update_scale=0.0, residual_scale=scale)

    def _strength_needed(self) -> CycleStrength:
        """Judge by how fast the steps shrink in the energy norm, which stands in for how fast the error does."""
        oldest, _, newest = self._step_norms
        convergence_factor = math.sqrt(newest / oldest) if oldest > 0 else 0.0

        if self.strength == CycleStrength.PLAIN:
            factor_for_interfaces = _FACTOR_FOR_INTERFACES_AFTER_PLAIN
        else:
            factor_for_interfaces = _FACTOR_FOR_INTERFACES_AFTER_STRONG
        if self._u.size < _SMALL_GRID_NODES:
            factor_for_interfaces -= _SMALL_GRID_DISCOUNT

        if self._stencil.jumps and convergence_factor > factor_for_interfaces:
            return CycleStrength.INTERFACE_SOLVES
        if convergence_factor > _FACTOR_FOR_STRONG_CYCLES:
            return CycleStrength.STRONG
        return CycleStrength.PLAIN

    def _strengthen_if_slow(self) -> None:
        needed = self._strength_needed()
        if needed > self.strength:
            self._strengthen(needed)
            self._restart_cg()
            self._compute_residual(self._residual_scale)

    def _strengthen(self, strength: CycleStrength) -> None:
        """Move to a stronger cycle. The levels may be built anew, so the residual must be computed again afterwards."""
        if self.strength == CycleStrength.PLAIN and _exceeds_single_precision(self._stencil.diagonal):
            del self._grids, self._previous_step  # to free the old block before the new one is allocated
            self._build(self.settings._replace(precision=np.float64), self.threads)
        self.strength = strength
        self._grids.strengthen(solve_interfaces=strength == CycleStrength.INTERFACE_SOLVES)
