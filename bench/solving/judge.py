"""Decide a run's status by measuring its answer against the task's limits, whatever the solver claims."""

from bench.solving import accuracy
from bench.solving.attempt import Attempt
from bench.solving.monitor import DIVERGENCE_GROWTH, ROUND_OFF
from bench.solving.verdict import RESIDUAL_SLACK, AccuracyLimits, Verdict
from bench.status import Status


def judge(run: Attempt, limits: AccuracyLimits) -> Verdict:
    """Return the verdict on a finished run. It takes several passes over the grid, so the run keeps it for reuse."""
    if run.verdict is None:
        run.verdict = measure_answer(run, limits)
    return run.verdict


def measure_answer(run: Attempt, limits: AccuracyLimits) -> Verdict:
    """Return the verdict on a finished run under these limits, and do not keep it."""
    system = limits.system
    exact = limits.reference
    residual_norm = system.stencil.residual(run.values)
    residual = system.relative_residual(residual_norm)
    error = exact.iteration_error(system, run.values)
    flux_error = exact.flux_error(run.values)

    is_within_limits = residual <= limits.allowed_residual(run.is_driven) and error <= limits.allowed_error
    passed = is_within_limits and run.status == Status.CONVERGED
    at_round_off = residual_norm <= ROUND_OFF * exact.norm
    fluxes_met = not flux_error > limits.allowed_flux_error  # An unknown flux error is NaN, and counts as met.
    verdict = Verdict(run.status, residual, error, passed, at_round_off, flux_error, fluxes_met)

    # A run that diverged, timed out or reached its iteration limit keeps that status.
    if passed or run.status not in (Status.CONVERGED, Status.STAGNATED):
        return verdict
    if _is_close_enough(run, verdict, residual_norm, limits):
        return verdict._replace(status=Status.CONVERGED)
    return verdict._replace(status=_failure_status(run, verdict, limits))


def _is_close_enough(run: Attempt, verdict: Verdict, residual_norm: float, limits: AccuracyLimits) -> bool:
    """Say whether an answer that has not passed outright counts as converged all the same.

    Its error must be within the limit, or be explained by rounding. Its residual must be a near miss, or be explained
    by rounding likewise. `residual_norm` is ‖D⁻¹(f - Au)‖₂.
    """
    exact = limits.reference
    tolerance = limits.tolerance

    error_is_rounding = limits.criterion.limits_residual and verdict.at_round_off and verdict.error <= exact.round_off
    if not (verdict.error <= limits.allowed_error or error_is_rounding):
        return False

    # Where u is far larger than the right-hand side, doubles cannot meet the tolerance relative to the latter. They
    # can meet it relative to u, unless it is below their precision.
    if tolerance >= accuracy.EPSILON and verdict.at_round_off and residual_norm <= tolerance * exact.norm:
        return True

    near_miss = max(limits.allowed_residual(run.is_driven), RESIDUAL_SLACK * tolerance)
    return run.status == Status.CONVERGED and not run.at_limit and verdict.residual <= near_miss


def _failure_status(run: Attempt, verdict: Verdict, limits: AccuracyLimits) -> Status:
    """Return the status of a run that stagnated or claimed success, and whose answer is not good enough."""
    if run.status == Status.STAGNATED:
        return Status.STAGNATED
    if not verdict.residual < DIVERGENCE_GROWTH:  # A residual of NaN has diverged too.
        return Status.DIVERGED
    if run.at_limit:
        return Status.MAX_ITERATIONS
    # A self-stopping method has no monitor to report stagnation, so that is inferred from its answer.
    is_roughly_right = verdict.error <= max(limits.allowed_error, accuracy.UNSOLVED_ERROR)
    if not run.is_driven and verdict.at_round_off and is_roughly_right:
        return Status.STAGNATED
    return Status.FALSE_CONVERGENCE
