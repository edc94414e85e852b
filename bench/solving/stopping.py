"""The rules by which a method that we drive is stopped."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from bench.methods.base import Iteration, Job
from bench.solving.accuracy import flux_error, iteration_error
from bench.solving.monitor import ConvergenceMonitor
from kernels.norms import largest_relative_change, squared_change

_NEAR = 8
"""An iterate between two looks can meet a limit on the error only if one of them is within this factor of it."""


class Aim(NamedTuple):
    """Where a run stops. By default, that is where the study's criterion is met.

    With a finite `error`, the run searches for the first iterate whose residual norm, iteration error and
    flux error are within these limits. With `steps`, it makes the iterations that such a search has found.
    """

    residual: float = math.inf
    error: float = math.inf
    steps: float = math.inf
    flux: float = math.inf

    @property
    def searching(self) -> bool:
        return self.error < math.inf


class Stopping:
    """The default criterion's residual test, which the kernels apply themselves."""

    untimed = 0.0
    """Seconds spent measuring the error."""
    may_stall = True

    def __init__(self, job: Job, solver: Iteration, monitor: ConvergenceMonitor, aim: Aim) -> None:
        self._job, self._solver, self._monitor, self._aim, self._goal = job, solver, monitor, aim, job.goal

    def met_at_once(self) -> bool:
        return self._solver.residual <= self._goal

    def advance(self, count: int) -> bool:
        """Make up to `count` iterations, and say whether the last one met the rule."""
        self._solver.advance(count, self._goal, self._monitor.ceiling)
        return self._solver.residual <= self._goal


class _Counted(Stopping):
    may_stall = False

    def met_at_once(self) -> bool:
        return self._solver.iteration >= self._aim.steps

    def advance(self, count: int) -> bool:
        self._solver.advance(min(count, int(self._aim.steps) - self._solver.iteration), 0.0, self._monitor.ceiling)
        return self.met_at_once()


class _Search(Stopping):
    """Measures the error at each look, and near the limit after each iteration."""

    def _measure(self) -> float:
        """Return the iteration error, or the flux error on the same scale if that is further from its limit."""
        system, aim, u = self._job.system, self._aim, self._solver.solution()
        error = iteration_error(system, u)
        if aim.flux == math.inf:
            return error
        return max(error, flux_error(system, u) / aim.flux * aim.error)

    def _within(self, error: float, factor: float = 1) -> bool:
        return error <= factor * self._aim.error and self._solver.residual <= factor * self._aim.residual

    def met_at_once(self) -> bool:
        started = perf_counter()
        self._error = self._measure()
        self.untimed += perf_counter() - started
        return self._within(self._error)

    def advance(self, count: int) -> bool:
        solver, started = self._solver, perf_counter()
        first, was_near = solver.iteration, self._within(self._error, _NEAR)
        state = solver.state() if count > 1 else None
        began = perf_counter()
        solver.advance(count, 0.0, self._monitor.ceiling)
        timed = perf_counter() - began
        before, self._error, made = self._error, self._measure(), solver.iteration - first
        creeping = self._error > 1.5 * self._aim.error and 1 <= before / self._error < 1.1
        if state is not None and (was_near or self._within(self._error, _NEAR)) and not creeping:
            solver.restore(state, first)
            for _ in range(made):
                solver.advance(1, 0.0)
                self._error = self._measure()
                if self._within(self._error):
                    break
        self._monitor.errors.append(self._error)
        self.untimed += perf_counter() - started - timed
        return self._within(self._error)


class _Classical(Stopping):
    """Steps one iteration at a time, and tests the update or the unscaled residual."""

    def __init__(self, job: Job, solver: Iteration, monitor: ConvergenceMonitor, name: str) -> None:
        super().__init__(job, solver, monitor, Aim())
        self._name, self._previous, self._scratch = name, solver.solution(), np.empty(job.system.stencil.shape)

    def met_at_once(self) -> bool:
        return self._solver.residual == 0

    def advance(self, count: int) -> bool:
        for _ in range(count):
            self._solver.advance(1, 0.0)
            if not self._solver.residual < self._monitor.ceiling:
                return False
            if self._measure(self._solver.solution()) <= self._job.tolerance:
                return True
        return False

    def _measure(self, u: np.ndarray) -> float:
        system, previous, self._previous = self._job.system, self._previous, u
        if self._name == "update":
            return squared_change(u, previous, system.stencil.pole) ** 0.5 / system.node_count
        if self._name == "relative_update":
            return largest_relative_change(u, previous, self._job.tolerance)
        system.stencil.residual(u, self._scratch)
        self._scratch *= system.stencil.diagonal
        return system.stencil.norm(self._scratch)


def stopping(criterion: str, aim: Aim, job: Job, solver: Iteration, monitor: ConvergenceMonitor) -> Stopping:
    if aim != Aim():
        return (_Search if aim.searching else _Counted)(job, solver, monitor, aim)
    if criterion in ("residual", "error"):
        return Stopping(job, solver, monitor, aim)
    return _Classical(job, solver, monitor, criterion)
