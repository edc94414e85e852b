"""The tolerance search: find settings with which a self-stopping method's answer passes our tests, and only just.

Such a method stops in a norm of its own, so the study's tolerance may leave its answer short of the task's limits.
It is then called again with other settings, as far as its `controls` allow:

- A direct solver is given more steps of iterative refinement.
- An iterative solver is given tighter tolerances until it passes. Bisection then finds the fewest iterations that
  pass, so that the method is not charged for more accuracy than the others.

The harness counts only the time of calls with the chosen settings. For driven methods, `stopping` does this job.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from bench.methods.base import Control, Method
from bench.solving import accuracy
from bench.solving.attempt import Attempt
from bench.solving.verdict import AccuracyLimits, Verdict
from bench.status import Status

# The most calls that each stage of the search may make. These are tuned values.
_MOST_REFINEMENTS = 6
_MOST_TIGHTENINGS = 8
_MOST_TOLERANCE_BISECTIONS = 14
_MOST_LIMIT_BISECTIONS = 22

_FIRST_OVERSHOOT = 1.5
_OVERSHOOT_GROWTH = 4
"""A tolerance is divided by the factor by which its answer missed, and by an overshoot that grows with each try."""
_NARROWEST_BRACKET = 1.01
"""Bisection ends when the tolerance that fails is less than this many times the one that passes."""
_TIGHTEST_TOLERANCE = 1e-20
"""The search goes no lower than this on any system."""
_BELOW_ROUND_OFF = 100
"""A built-in method may be given a tolerance that is this many times below the residual that rounding leaves."""


class Request(NamedTuple):
    """The settings of a `Job` that the search varies."""

    tolerance: float
    limit: int
    """The most iterations."""
    refinements: int = 0


class Trial(NamedTuple):
    """One call of the method: its settings, how it went, and the verdict on its answer."""

    request: Request
    run: Attempt
    verdict: Verdict


RunTrial = Callable[[Request], Trial]


def search(run_trial: RunTrial, first: Trial, method: Method, limits: AccuracyLimits) -> Trial:
    """Return the trial to report. `first` had the study's own settings, and stands if no others do better."""
    # Under the criterion "error", methods race to equal accuracy, so an answer may also be too good.
    wants_fewest_iterations = limits.criterion.limits_error
    if first.verdict.passed and first.verdict.fluxes_met and not wants_fewest_iterations:
        return first
    error_is_unknown = math.isnan(first.verdict.error)
    if _is_hopeless(first) or error_is_unknown or not method.controls:
        return first
    if Control.REFINEMENTS in method.controls:
        return _refine(run_trial, first)

    best = first
    last_failed = None
    if Control.TOLERANCE in method.controls:
        best, last_failed = _tighten(run_trial, first, limits, _tightest_tolerance(method, limits))
    if not best.verdict.passed or (best is first and not wants_fewest_iterations):
        return best
    if Control.ITERATION_LIMIT in method.controls:
        return _bisect_limit(run_trial, best, last_failed)
    return _bisect_tolerance(run_trial, best, last_failed)


def _is_hopeless(trial: Trial) -> bool:
    """Say whether a trial failed in a way that asking for more accuracy cannot mend."""
    return trial.verdict.status in (Status.DIVERGED, Status.TIMEOUT, Status.MAX_ITERATIONS)


def _rank(trial: Trial) -> tuple[bool, bool, bool, float]:
    """Return a key that is least for the best trial. Passing matters most, then the status, fluxes and error."""
    verdict = trial.verdict
    error = math.inf if math.isnan(verdict.error) else verdict.error
    return not verdict.passed, verdict.status != Status.CONVERGED, not verdict.fluxes_met, error


def _refine(run_trial: RunTrial, first: Trial) -> Trial:
    """Add steps of iterative refinement until the answer and its fluxes are accurate. Return the best trial."""
    best = first
    for refinements in range(1, _MOST_REFINEMENTS + 1):
        if best.verdict.status == Status.CONVERGED and best.verdict.fluxes_met:
            break
        trial = run_trial(best.request._replace(refinements=refinements))
        best = min(best, trial, key=_rank)
    return best


def _tightest_tolerance(method: Method, limits: AccuracyLimits) -> float:
    """Return the least tolerance that the search may give the method."""
    system = limits.system
    round_off_residual = system.relative_residual(accuracy.EPSILON * accuracy.reference(system).norm)
    if method.is_custom:
        # A user's loop may have no iteration limit, so it is never asked for a residual that rounding forbids.
        return max(round_off_residual, _TIGHTEST_TOLERANCE)
    return max(round_off_residual / _BELOW_ROUND_OFF, _TIGHTEST_TOLERANCE)


def _shortfall(verdict: Verdict, limits: AccuracyLimits) -> float:
    """Return the factor by which an answer misses its limits."""
    error_ratio = verdict.error / limits.allowed_error
    if limits.criterion.limits_error:
        return max(error_ratio, 1)
    return max(error_ratio, verdict.residual / limits.tolerance)


def _tighten(run_trial: RunTrial, first: Trial, limits: AccuracyLimits, tightest: float) -> tuple[Trial, Trial | None]:
    """Tighten the tolerance, as far as `tightest`, until the answer passes.

    Return the best trial, and the last failed one whose tolerance was tightened. That is None if none was.
    """
    best = first
    latest = first
    last_failed = None
    overshoot = _FIRST_OVERSHOOT
    for _ in range(_MOST_TIGHTENINGS):
        if latest.verdict.passed or _is_hopeless(latest) or latest.request.tolerance <= tightest:
            break
        if latest.verdict.status == Status.CONVERGED and latest.verdict.at_round_off:
            break
        last_failed = latest
        tolerance = latest.request.tolerance / (overshoot * _shortfall(latest.verdict, limits))
        try:
            latest = run_trial(latest.request._replace(tolerance=max(tolerance, tightest)))
        except Exception:  # The method refuses a tolerance that the study never asked for, so earlier answers stand.
            break
        best = min(best, latest, key=_rank)
        overshoot *= _OVERSHOOT_GROWTH
    return best, last_failed


def _bisect_limit(run_trial: RunTrial, passing: Trial, failed: Trial | None) -> Trial:
    """Return the passing trial with the fewest iterations, by bisection on the iteration limit.

    The bracket runs from `failed`, or else from no iterations, to `passing`. If the method turns out not to obey the
    limit as we count it, the bisection goes on with the tolerance.
    """
    too_few = 0 if failed is None else failed.run.iterations
    for _ in range(_MOST_LIMIT_BISECTIONS):
        if passing.run.iterations - too_few <= 1:
            break
        limit = (too_few + passing.run.iterations) // 2
        try:
            trial = run_trial(passing.request._replace(limit=limit))
        except Exception:  # A solver may raise when it is cut short.
            return _bisect_tolerance(run_trial, passing, failed)
        if not trial.verdict.passed:
            too_few = limit
        elif trial.run.iterations < passing.run.iterations:
            passing = trial
        else:  # Its limit counts something other than the iterations that it reports.
            return _bisect_tolerance(run_trial, passing, failed)
    return passing


def _bisect_tolerance(run_trial: RunTrial, passing: Trial, failed: Trial | None) -> Trial:
    """Return the passing trial with the loosest tolerance, by bisection on the tolerance's logarithm.

    The bracket runs from `failed`, or else from a tolerance of 1, to `passing`.
    """
    too_few = 0 if failed is None else failed.run.iterations
    too_loose = 1.0 if failed is None else failed.request.tolerance
    for _ in range(_MOST_TOLERANCE_BISECTIONS):
        tight_enough = passing.request.tolerance
        if passing.run.iterations - too_few <= 1 or too_loose < _NARROWEST_BRACKET * tight_enough:
            break
        tolerance = math.sqrt(too_loose * tight_enough)
        try:
            trial = run_trial(passing.request._replace(tolerance=tolerance))
        except Exception:  # The method refuses this tolerance, so the answer that has passed stands.
            break
        if trial.verdict.passed:
            passing = trial
        else:
            too_few = trial.run.iterations
            too_loose = tolerance
    return passing
