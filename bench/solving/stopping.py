"""The three modes in which a driven method is stopped, and which mode follows which.

Each run of the method is in one mode:

- `ByCriterion` stops where the study's criterion is met. Most tasks need no other.
- `ErrorSearch` finds the first iterate that is within given limits on the error. It compares iterates with the exact
  discrete solution, which no real solver could do, so it is followed by a clean run that is timed.
- `FixedCount` is that clean run. It makes the number of iterations that the search found.

`first_mode` and `next_mode`, at the end of this file, lead from one to another:

    ByCriterion ── residual small, but an error too large ──► ErrorSearch ── found ──► FixedCount
                                                               │       ▲
                                                               └───────┘
                                           a limit is out of reach: relax it

A mode only says when a run has succeeded. `execution` runs the loop, and ends runs that fail. Self-stopping methods
have no modes: see `tolerance_search`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import ClassVar

from bench.methods.base import Iteration, Job
from bench.solving import accuracy
from bench.solving.criteria import Criterion, Measure
from bench.solving.monitor import ConvergenceMonitor
from bench.solving.verdict import AccuracyLimits, Verdict
from bench.status import Status

NO_GOAL = 0.0
"""As the `goal` of `Iteration.advance`, this lets only an exact solution end the iterations early."""

_NEAR = 8
"""An iterate between two checks is assumed to meet the limits only if either check is within this factor of them."""
_CLEAR_MISS = 1.5
_SLOW_FALL = 1.1
"""An error that is over `_CLEAR_MISS` times its limit, and has fallen by less than `_SLOW_FALL` since the last check,
is assumed not to have dipped below the limit in between. These factors, like `_NEAR`, are tuned."""
_HEADROOM = 2
"""A limit that proves to be out of reach is relaxed to this multiple of what the run did reach."""


@dataclass(slots=True)
class DrivenSolve:
    """One run of a driven method, while it is in progress."""

    job: Job
    solver: Iteration
    monitor: ConvergenceMonitor
    criterion: Criterion
    untimed_seconds: float = 0.0
    """The time that an error search has spent on anything but the solve itself. It is taken off the run's time."""

    def iterations_to_next_check(self) -> int:
        return min(self.monitor.next_check(), self.job.limit) - self.solver.iteration


class StoppingMode(ABC):
    """A rule for where a run stops. A mode is an immutable value, which a checkpoint stores: see `attempt`."""

    is_search: ClassVar[bool] = False
    """Whether the run measures the error as it goes, and so needs the exact discrete solution."""
    may_stagnate: ClassVar[bool] = True
    """Whether the convergence monitor may end the run for lack of progress."""

    @abstractmethod
    def checks(self, solve: DrivenSolve) -> Iterator[bool]:
        """Advance the solver from check to check without end, and yield at each whether the run has succeeded.

        The first value is for the iterate that the solver already holds. Before each later one, make
        `solve.iterations_to_next_check()` iterations. Make fewer only if the run succeeds or diverges on the way.
        """


@dataclass(frozen=True)
class ByCriterion(StoppingMode):
    """Stop at the first iterate that meets the study's criterion.

    The criterion "error" is met by an `ErrorSearch` instead. Only its warm-up comes here, and tests the residual.
    """

    def checks(self, solve: DrivenSolve) -> Iterator[bool]:
        make_measure = solve.criterion.make_measure
        if make_measure is None:
            return self._by_residual(solve)
        return self._by_measure(solve, make_measure(solve.job.system, solve.job.tolerance))

    @staticmethod
    def _by_residual(solve: DrivenSolve) -> Iterator[bool]:
        """Leave the test to the kernels, which apply it to every iterate at almost no cost."""
        solver = solve.solver
        goal = solve.job.goal
        while True:
            yield solver.residual <= goal
            solver.advance(solve.iterations_to_next_check(), goal, solve.monitor.ceiling)

    @staticmethod
    def _by_measure(solve: DrivenSolve, measure: Measure) -> Iterator[bool]:
        """Make one iteration at a time, and take a classical measure after each. The time for that counts."""
        solver = solve.solver
        previous = solver.solution()
        is_met = solver.residual == 0
        while True:
            yield is_met
            for _ in range(solve.iterations_to_next_check()):
                solver.advance(1, NO_GOAL)
                if not solver.residual < solve.monitor.ceiling:
                    break
                current = solver.solution()
                is_met = measure(current, previous) <= solve.job.tolerance
                previous = current
                if is_met:
                    break


@dataclass(frozen=True)
class ErrorSearch(StoppingMode):
    """Stop at the first iterate that is within all three limits. An infinite limit is no limit.

    Measuring the error is costly, so at first it is done only at the checks. When a check comes near
    the limits, the solver is taken back to the check before, and the error is measured after every iteration.
    """

    residual_norm: float
    """The limit on ‖D⁻¹(f - Au)‖₂. It is not relative."""
    error: float
    """The limit on the iteration error, which is always finite."""
    flux_error: float = math.inf

    is_search = True

    def checks(self, solve: DrivenSolve) -> Iterator[bool]:
        started = perf_counter()
        error = self._combined_error(solve)
        solve.untimed_seconds += perf_counter() - started
        while True:
            yield self._is_within(error, solve.solver.residual)
            error = self._advance(solve, error)
            solve.monitor.errors.append(error)

    def _combined_error(self, solve: DrivenSolve) -> float:
        """Return the current iterate's iteration error, or its flux error if that is further from its limit.

        The flux error is rescaled, so that comparing the result with `self.error` tests both limits.
        """
        system = solve.job.system
        u = solve.solver.solution()
        exact = accuracy.reference(system)
        error = exact.iteration_error(system, u)
        if self.flux_error == math.inf:
            return error
        return max(error, exact.flux_error(u) / self.flux_error * self.error)

    def _is_within(self, error: float, residual_norm: float, factor: float = 1) -> bool:
        """Say whether a combined error and a residual norm are within `factor` times their limits."""
        return error <= factor * self.error and residual_norm <= factor * self.residual_norm

    def _advance(self, solve: DrivenSolve, error_before: float) -> float:
        """Go to the next check, or to an earlier iterate that is within the limits. Return the combined error there.

        Only the first pass over these iterations counts as the solver's time.
        """
        solver = solve.solver
        count = solve.iterations_to_next_check()
        started = perf_counter()
        first_iteration = solver.iteration
        was_near = self._is_within(error_before, solver.residual, _NEAR)
        saved_state = solver.state() if count > 1 else None

        solver_started = perf_counter()
        solver.advance(count, NO_GOAL, solve.monitor.ceiling)
        solver_seconds = perf_counter() - solver_started

        error = self._combined_error(solve)
        is_near = self._is_within(error, solver.residual, _NEAR)
        falls_too_slowly = error > _CLEAR_MISS * self.error and 1 <= error_before / error < _SLOW_FALL
        if saved_state is not None and (was_near or is_near) and not falls_too_slowly:
            iterations_made = solver.iteration - first_iteration
            solver.restore(saved_state, first_iteration)
            for _ in range(iterations_made):
                solver.advance(1, NO_GOAL)
                error = self._combined_error(solve)
                if self._is_within(error, solver.residual):
                    break

        solve.untimed_seconds += perf_counter() - started - solver_seconds
        return error


@dataclass(frozen=True)
class FixedCount(StoppingMode):
    """Stop after the number of iterations that an error search has found to be enough."""

    iterations: int

    may_stagnate = False

    def checks(self, solve: DrivenSolve) -> Iterator[bool]:
        solver = solve.solver
        while True:
            yield solver.iteration >= self.iterations
            count = min(solve.iterations_to_next_check(), self.iterations - solver.iteration)
            solver.advance(count, NO_GOAL, solve.monitor.ceiling)


BY_CRITERION = ByCriterion()


def first_mode(limits: AccuracyLimits) -> StoppingMode:
    """Return the mode of a task's first run."""
    if limits.criterion.limits_error:
        return ErrorSearch(residual_norm=math.inf, error=limits.tolerance)
    return BY_CRITERION


def next_mode(
    mode: StoppingMode, status: Status, iterations: int, get_verdict: Callable[[], Verdict], limits: AccuracyLimits
) -> StoppingMode | None:
    """Return the mode in which to start again after a run, or None if that run stands as the task's outcome.

    The run was in `mode`, and ended with its own `status` after `iterations`. `get_verdict` judges its answer, which
    takes several passes over the grid, so it is called only if the choice depends on it.
    """
    if isinstance(mode, FixedCount):
        return None
    if mode.is_search and status == Status.CONVERGED:
        return FixedCount(iterations)
    search = _search_to_try(mode, status, get_verdict(), limits)
    if search is None or search == mode:  # The same search would only end in the same way.
        return None
    return search


def _search_to_try(mode: StoppingMode, status: Status, verdict: Verdict, limits: AccuracyLimits) -> ErrorSearch | None:
    """Return the search that may do better than a run by the criterion, or than a search that failed."""
    if isinstance(mode, ErrorSearch) and mode.flux_error < math.inf and not verdict.flux_error <= mode.flux_error:
        # The fluxes do not decide the status, so a search that cannot reach their limit settles for less.
        reachable = _HEADROOM * verdict.flux_error
        return replace(mode, flux_error=reachable if math.isfinite(reachable) else math.inf)

    # Only the default criterion has limits besides the one that stopped the run, and they need the exact solution.
    if not limits.criterion.limits_residual or math.isnan(verdict.error):
        return None

    if status == Status.CONVERGED:
        if verdict.error <= limits.allowed_error and verdict.fluxes_met:
            return None
        residual_goal = limits.tolerance * limits.system.scale
        return ErrorSearch(residual_goal, limits.allowed_error, limits.allowed_flux_error)

    if status == Status.STAGNATED and verdict.at_round_off and limits.tolerance >= accuracy.EPSILON:
        return _search_at_round_off(mode, verdict, limits)
    return None


def _search_at_round_off(mode: StoppingMode, verdict: Verdict, limits: AccuracyLimits) -> ErrorSearch | None:
    """Return the search to follow a run whose residual stagnated at round-off, with a limit that it can reach."""
    scale = limits.system.scale
    residual_norm = max(limits.tolerance * scale, _HEADROOM * verdict.residual * scale)
    flux_error = mode.flux_error if isinstance(mode, ErrorSearch) else limits.allowed_flux_error

    if verdict.status == Status.CONVERGED:
        # The judge accepts the answer, but the count includes the iterations that it took to notice the stagnation.
        if verdict.error <= limits.allowed_error:
            return ErrorSearch(residual_norm, limits.allowed_error, flux_error)
        if mode.is_search:  # It has shown that the error falls no further, so find where it first got this low.
            return ErrorSearch(residual_norm, verdict.error, flux_error)

    if verdict.error > limits.allowed_error and not mode.is_search:
        # The error may go on falling where the residual cannot, and only a search would see that.
        return ErrorSearch(residual_norm, limits.allowed_error, flux_error)
    return None


def is_worth_repeating(mode: StoppingMode, status: Status) -> bool:
    """Say whether a run that stands as the task's outcome should be made again, for the study's `repeats`.

    A run that timed out is not. Nor is a failed search, unless it was the iteration limit that ended it.
    """
    if mode.is_search:
        return status == Status.MAX_ITERATIONS
    return status != Status.TIMEOUT
