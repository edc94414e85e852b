"""Put the verdict on a run into words, for the result's `message`.

A failed run's message says what happened, and how far off the answer is. A converged run's message is empty, unless
there is something that the user should know before relying on the answer.
"""

import math

from bench.problems.system import System
from bench.schema import FAR_OFF, FLUX_ACCURACY
from bench.solving import accuracy
from bench.solving.attempt import Attempt
from bench.solving.verdict import AccuracyLimits, Verdict
from bench.status import Status

_WHOLLY_WRONG = 0.5
"""A flux error above this share of the flow is not worth a number, as the flow itself may then be unknown."""
_SAME_NORM_RATIOS = (0.5, 2)
"""A method's own last residual is taken to be in our norm if its ratio to ours lies between these."""


def join_notes(*notes: str) -> str:
    """Join notes into one message, leaving out the empty ones."""
    return "; ".join(filter(None, notes))


def describe_run(run: Attempt, verdict: Verdict, limits: AccuracyLimits, timeout: float | None, advice: str) -> str:
    """Return the message for a finished run. It ends with any note on the discretisation. `advice` is the method's."""
    system = limits.system
    if verdict.status == Status.CONVERGED:
        outcome = join_notes(_error_warning(verdict, limits), _flux_warning(verdict, limits))
    else:
        cause = _cause_of_failure(run, verdict, system, timeout)
        is_method_at_fault = verdict.status in (Status.DIVERGED, Status.STAGNATED) and not verdict.at_round_off
        remedy = _remedy(run, verdict, system) or (advice if is_method_at_fault else "")
        outcome = join_notes(f"{cause}: {_accuracy_reached(run, verdict, limits)}", remedy)
    return join_notes(outcome, _norm_warning(run, verdict), system.note)


def _percent(share: float) -> str:
    """Write a share as a percentage with two significant digits: 1.234 gives "120%", and not "1.2e+02%"."""
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g}%"


def _error_warning(verdict: Verdict, limits: AccuracyLimits) -> str:
    """Warn of a converged answer whose iteration error is large."""
    if not verdict.error > FAR_OFF:
        return ""
    cause = "the tolerance is loose" if verdict.error <= limits.allowed_error else "doubles can hold no more"
    return f"the answer is off by {_percent(verdict.error)} of the solution's range, as {cause}"


def _flux_warning(verdict: Verdict, limits: AccuracyLimits) -> str:
    """Warn of a converged answer whose fluxes may be inaccurate, and give the remedy."""
    flux_bound = limits.reference.flux_bound
    if flux_bound is None or not verdict.flux_error > FLUX_ACCURACY:
        return ""
    if verdict.flux_error > _WHOLLY_WRONG:
        warning = "fluxes may be wholly wrong"
    else:
        warning = f"fluxes may be off by {_percent(verdict.flux_error)} of the flow through the region"
    if flux_bound.lost_in_rounding:
        return (
            f"{warning}, as doubles cannot hold the small differences in u next to a side or wall (measure u from "
            "its value there, or hold a good conductor at that value as a body)"
        )
    return f"{warning}, so tighten the tolerance if you need them"


def _norm_warning(run: Attempt, verdict: Verdict) -> str:
    """Warn if the residuals that a self-stopping method reported disagree with the one that was measured."""
    if not run.residuals or verdict.at_round_off or not verdict.residual > 0:
        return ""
    # Once the iterates grow without bound, the two may overflow at different times, or be a step apart.
    has_overflowed = not (math.isfinite(run.residuals[-1]) and math.isfinite(verdict.residual))
    if has_overflowed or verdict.status == Status.DIVERGED:
        return ""
    lowest, highest = _SAME_NORM_RATIOS
    if lowest < run.residuals[-1] / verdict.residual < highest:
        return ""
    return "the method's own residuals are in another norm than system.residual, by which it is judged"


def _cause_of_failure(run: Attempt, verdict: Verdict, system: System, timeout: float | None) -> str:
    if verdict.status == Status.FALSE_CONVERGENCE and accuracy.reference(system).u is None:
        return "the answer cannot be checked, as the equations are too near singular, or too many to factorise"
    causes = {
        Status.DIVERGED: "ω above 2 cannot converge" if run.omega > 2 else "the iterates grew without bound",
        Status.STAGNATED: "the residual stopped falling",
        Status.FALSE_CONVERGENCE: "the solver stopped without solving the equations",
        Status.TIMEOUT: f"the timeout of {timeout} s passed",
        Status.MAX_ITERATIONS: "the iteration limit was reached",
    }
    return causes[verdict.status]


def _accuracy_reached(run: Attempt, verdict: Verdict, limits: AccuracyLimits) -> str:
    """Give a failed run's residual and, where it means anything, its iteration error."""
    text = f"the residual is {verdict.residual:.3g} after {run.iterations} iterations"
    text += f", for a tolerance of {limits.tolerance:g}"
    if math.isfinite(verdict.error) and verdict.status != Status.DIVERGED:
        text += f", and the answer is off by {verdict.error:.2g} of the solution's range"
        if verdict.error > limits.allowed_error:
            text += f", where {limits.allowed_error:.2g} is allowed"
    return text


def _remedy(run: Attempt, verdict: Verdict, system: System) -> str:
    """Point to the direct solver if the operator is of a kind that can defeat iteration."""
    may_be_indefinite = system.stencil.row_sum.min() < 0
    was_direct_solve = not run.is_driven and run.iterations <= 1
    if may_be_indefinite and not was_direct_solve:
        return 'a negative c can make the matrix indefinite, which the method "direct" takes'
    if system.stencil.convective and run.is_driven and verdict.status != Status.TIMEOUT:
        return 'a wind that is strong for the grid can defeat iteration, and the method "direct" takes it'
    return ""
