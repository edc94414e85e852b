"""Build a task's `Result` from its finished run, after the clock has stopped.

The judge has already measured the residual and the iteration error. This adds the statistics of the times, the
convergence factor and the errors against the problem's exact solution, and has `quantities` evaluate the rest.
"""

import math
import statistics

from bench.methods.base import Method
from bench.problems.system import ErrorNorms
from bench.solving.attempt import Attempt
from bench.solving.quantities import evaluate_quantities
from bench.solving.replay import RunRecord
from bench.solving.result import Result
from bench.solving.verdict import AccuracyLimits, Verdict
from bench.status import Status


def build_result(
    limits: AccuracyLimits, method: Method, threads: int, run: Attempt, verdict: Verdict, message: str
) -> Result:
    """Return the result of a finished run. One that diverged gets neither errors nor quantities."""
    system = limits.system
    has_diverged = verdict.status == Status.DIVERGED
    errors = ErrorNorms() if has_diverged else system.errors(run.values)
    times = [timing.total for timing in run.timings]
    result = Result(
        system,
        run.values,
        RunRecord(method, run.omega, threads, run.iterations, run.residuals),
        status=verdict.status,
        message=message,
        threads=threads,
        iterations_run=run.iterations,
        time_run=_median(times),
        setup_time=_median([timing.setup for timing in run.timings]),
        time_spread=statistics.stdev(times) if len(times) > 1 else math.nan,
        time_samples=times,
        omega_used=run.omega,
        convergence_factor=_convergence_factor(run),
        residual=verdict.residual,
        iteration_error=verdict.error,
        solution_range=limits.reference.range,
        flux_error=verdict.flux_error,
        error_max=errors.largest,
        error_mean=errors.mean,
        error_l2=errors.root_mean_square,
    )
    if not has_diverged:
        evaluate_quantities(result, system, limits.reference)
    return result


def _median(values: list[float]) -> float:
    """Return the median, by a shortcut in the usual case of a single repeat."""
    return values[0] if len(values) == 1 else statistics.median(values)


def _convergence_factor(run: Attempt) -> float:
    """Return the geometric mean of the residual's reduction per iteration over the last half of the run, or NaN."""
    if run.monitor is not None:
        return run.monitor.convergence_factor()
    residuals = run.residuals
    if residuals is None or len(residuals) < 2:
        return math.nan
    last = len(residuals) - 1
    middle = last // 2
    if not residuals[middle] > 0:
        return math.nan
    return (residuals[last] / residuals[middle]) ** (1 / (last - middle))
