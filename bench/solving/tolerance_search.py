"""Find what to ask of a solver that stops by itself, so that its answer passes our tests and no more."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bench.methods.base import Control
from bench.solving.attempt import Attempt
from bench.solving.verdict import Verdict
from bench.status import Status

_TRIES, _HALVINGS, _REFINEMENTS = 8, 14, 6


class Request(NamedTuple):
    """The fields of a Job that are searched."""

    tolerance: float
    limit: int
    refinements: int = 0


class Trial(NamedTuple):
    request: Request
    run: Attempt
    verdict: Verdict


Call = Callable[[Request], Trial]


def _hopeless(trial: Trial) -> bool:
    return trial.verdict.status in (Status.DIVERGED, Status.TIMEOUT, Status.MAX_ITERATIONS)


def _rank(trial: Trial) -> tuple[bool, bool, bool, float]:
    verdict = trial.verdict
    error = verdict.error if verdict.error >= 0 else math.inf
    return not verdict.passed, verdict.status != Status.CONVERGED, not verdict.fluxes_met, error


def _refine(call: Call, best: Trial) -> Trial:
    for refinements in range(1, _REFINEMENTS + 1):
        if best.verdict.status == Status.CONVERGED and best.verdict.fluxes_met:
            break
        best = min(best, call(best.request._replace(refinements=refinements)), key=_rank)
    return best


def _tighten(call: Call, first: Trial, excess: Callable[[Verdict], float], least: float) -> tuple[Trial, Trial]:
    """Return the best trial, and the last that failed."""
    best = failed = latest = first
    boost = 1.5
    for _ in range(_TRIES):
        if latest.verdict.passed or _hopeless(latest) or latest.request.tolerance <= least:
            break
        if latest.verdict.status == Status.CONVERGED and latest.verdict.at_floor:
            break
        failed, tolerance = latest, max(latest.request.tolerance / (boost * excess(latest.verdict)), least)
        try:
            latest = call(latest.request._replace(tolerance=tolerance))
        except Exception:  # it refuses a tolerance that the study never asked for, so its first answers stand
            break
        best, boost = min(best, latest, key=_rank), boost * 4
    return best, failed


def _fewest(call: Call, passing: Trial, failed: Trial | None, by_limit: bool) -> Trial:
    """Bisect for the earliest iteration that passes: on the iteration limit, or else on the tolerance."""
    fewer = failed.run.iterations if failed else 0
    loose, tight = failed.request.tolerance if failed else 1.0, passing.request.tolerance
    for _ in range(_HALVINGS + 8 * by_limit):
        if passing.run.iterations - fewer <= 1 or (not by_limit and loose < 1.01 * tight):
            break
        limit, tolerance = (fewer + passing.run.iterations) // 2, math.sqrt(loose * tight)
        try:
            trial = call(
                passing.request._replace(limit=limit) if by_limit else passing.request._replace(tolerance=tolerance)
            )
        except Exception:  # a solver may raise when it is cut short
            return _fewest(call, passing, failed, False) if by_limit else passing
        if not trial.verdict.passed:
            fewer, loose = limit if by_limit else trial.run.iterations, tolerance
        elif by_limit and trial.run.iterations >= passing.run.iterations:  # its limit counts something else
            return _fewest(call, passing, failed, False)
        else:
            passing, tight = trial, tolerance
    return passing


def search(
    call: Call,
    first: Trial,
    controls: tuple[Control, ...],
    excess: Callable[[Verdict], float],
    least: float,
    trim: bool,
) -> Trial:
    """Return the trial to time: `first` itself, if no other request does better.

    `excess` says by what factor a verdict misses. No tolerance below `least` is asked for. With `trim`, an
    answer that passes at once is not taken for the earliest that does.
    """
    if _hopeless(first) or math.isnan(first.verdict.error):
        return first
    if Control.REFINEMENTS in controls:
        return _refine(call, first)
    best, failed = _tighten(call, first, excess, least) if Control.TOLERANCE in controls else (first, first)
    if not best.verdict.passed or not controls or (best is first and not trim):
        return best
    return _fewest(call, best, None if best is first else failed, Control.ITERATION_LIMIT in controls)
