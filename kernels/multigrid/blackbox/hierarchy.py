"""Improve an iterate in doubles by the grids' corrections."""

import math

import numpy as np

from kernels.multigrid.blackbox import fine
from kernels.multigrid.blackbox.grids import Grids, Settings
from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads

PLAIN, STRONG, INTERFACES = range(3)
_SLOW, _TOO_SLOW = 0.2, (0.42, 0.6)
"""The factor a step above which strong cycles pay, and those above which they do not suffice: in use, and untried."""
_CHEAP = 0.12  # less on a small grid, where interfaces cost little
_BEYOND_SINGLES = 2e7  # a contrast at which a conductor's own variation is lost in rounding


def _scale_for(norm: float) -> float:
    """Return the factor that puts a residual in singles' range: a power of two, so it rounds nothing."""
    return math.ldexp(1.0, min(-math.frexp(norm)[1], 900))


class BlackBoxHierarchy(Hierarchy):
    """Every step starts from the true residual, so rounding in the grids can slow it, but never mislead it."""

    _gains: list[float]  # the root of the energy that each of the last three steps removed

    def __init__(self, stencil: Stencil, settings: Settings, threads: int) -> None:
        self._stencil, self.effort = stencil, PLAIN
        self.has_krylov = settings.accelerated
        self._build(settings, threads)

    def _build(self, settings: Settings, threads: int) -> None:
        self._grids = Grids(self._stencil, settings, threads)
        self.threads, self.settings, top = self._grids.threads, settings, self._grids.top
        self._squares = np.zeros(top.rows)
        self._step = self._grids.block[self._grids.extras.previous :][: top.rows * top.pitch]

    def _exert(self, effort: int) -> None:
        """Go over to a costlier cycle. The next residual must then be posed again."""
        diagonal = self._stencil.diagonal
        if self.effort == PLAIN and diagonal.max() > _BEYOND_SINGLES * diagonal.min(
            where=diagonal > 0, initial=math.inf
        ):
            del self._grids, self._step
            self._build(self.settings._replace(precision=np.float64), self.threads)
        self.effort = effort
        self._grids.strengthen(effort == INTERFACES)

    def _keep_pace(self) -> None:
        """Try harder if the error's energy has fallen slowly over the last two steps."""
        factor = math.sqrt(self._gains[2] / self._gains[0]) if self._gains[0] > 0 else 0
        needed = STRONG if factor > _SLOW else PLAIN
        if self._stencil.jumps and factor > _TOO_SLOW[self.effort == PLAIN] - _CHEAP * (self._u.size < 300_000):
            needed = INTERFACES
        if needed > self.effort:
            self._exert(needed)
            self._curvature, self._gains = 0.0, [0.0] * 3
            self._advance(0.0, 0.0, 0.0, self._scale)

    def _advance(self, own: float, again: float, length: float, scale: float) -> None:
        """Take a step, and pose the next correction at a new scale."""
        grids, step = self._grids, fine.Step(own, again, length, scale, self._grids.extras.previous)

        def work(group: ThreadGroup) -> None:
            fine.advance(
                grids.block,
                grids.top,
                grids.equations,
                self._u,
                self._rhs,
                step,
                self._squares,
                grids.extras.scratch,
                group,
            )

        run_on_threads(work, self.threads)
        self._scale, self._norm, self._length = scale, math.sqrt(self._squares.sum()), length

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float:
        self._u, self._rhs, self._shared = np.zeros(rhs.shape) if start is None else start, rhs, start is not None
        self._curvature, self._gains = 0.0, [0.0] * 3
        self._advance(0.0, 0.0, 0.0, 1.0)
        if not 1e-9 < self._norm < 1e9:
            self._advance(0.0, 0.0, 0.0, _scale_for(self._norm))
        return self._norm

    def solution(self, lend: bool = False) -> np.ndarray:
        """With `lend`, the next cycle may change what is returned."""
        self._shared |= not lend  # so it is copied only if another cycle follows
        return self._u

    def memory(self) -> np.ndarray:
        return np.r_[self._curvature, self._scale, self.effort, self._gains, self._step]

    def resume(self, memory: np.ndarray) -> None:
        self._curvature, scale, effort, *self._gains = memory[:6].tolist()
        if effort > self.effort:
            self._exert(int(effort))
        self._step[:] = memory[6:]
        self._advance(0.0, 0.0, 0.0, scale)

    def last_change(self) -> float:
        return self._length * float(max(self._step.max(), -self._step.min()))

    def _mix(self) -> tuple[float, float]:
        """Return the shares of the correction and of the last step that leave the least energy in the error."""
        curvature, mixed, gain, regain = self._grids.extras.sums.sum(0).tolist()
        determinant = curvature * self._curvature - mixed * mixed
        own, again = (gain / curvature if curvature > 0 else 0.0), 0.0
        if curvature > 0 and determinant > 1e-4 * curvature * self._curvature:
            own, again = (
                (gain * self._curvature - regain * mixed) / determinant,
                (regain * curvature - gain * mixed) / determinant,
            )
        self._curvature = own * gain + again * regain
        self._gains = [*self._gains[1:], math.sqrt(abs(self._curvature)) / self._scale]
        return own, again

    def _correct(self, full: bool, accelerated: bool, measure: bool) -> None:
        self._grids.correct(full, accelerated)
        own, again = self._mix() if accelerated else (1.0, 0.0)
        self._advance(own, again, 1 / self._scale, _scale_for(self._norm) * measure)

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        if self._shared:
            self._u, self._shared = self._u.copy(), False
        self._keep_pace()
        if full:  # singles cannot hold a fine grid's accuracy, so the pass ends with cycles on the true residual
            self._correct(True, False, True)
            self._correct(False, self.settings.accelerated, True)
        self._correct(False, self.settings.accelerated and measure, measure)
        return self._norm
