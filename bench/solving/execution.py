"""Run a method once, under the clock, and return the record of that run.

The clock covers the method's set-up, its iterations and its stopping test. The harness decides which runs to make,
and has their answers judged afterwards.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import perf_counter

import numpy as np

from bench.errors import InputError, brief, whole
from bench.methods.base import Answer, Job, Method
from bench.problems.system import System
from bench.solving.attempt import Attempt
from bench.solving.criteria import CRITERIA, Criterion
from bench.solving.monitor import ConvergenceMonitor
from bench.solving.stopping import BY_CRITERION, DrivenSolve, StoppingMode
from bench.status import Status

_UNREACHABLE_TOLERANCE = 1e-300
"""Unlike zero, this does not ask a library for its default."""

ShouldPause = Callable[[], bool]
"""Is asked at each check of a driven run, and returns True when it is time to save a checkpoint."""


def run_once(
    method: Method,
    job: Job,
    criterion: Criterion,
    mode: StoppingMode = BY_CRITERION,
    timeout: float = math.inf,
    resume: Attempt | None = None,
    pause: ShouldPause | None = None,
) -> Attempt:
    """Set up the method and solve, within `timeout` seconds.

    A driven method is stopped by `mode`. It continues from the checkpoint `resume`, if there is one, and returns a
    new checkpoint as soon as `pause()` is true.

    A self-stopping method obeys only the job. It cannot be interrupted here, so a timeout is noticed once it returns.
    """
    started = perf_counter()
    job.deadline = started + timeout
    solver = method.setup(job)
    setup_time = perf_counter() - started

    if callable(solver):
        answer = solver()
        elapsed = perf_counter() - started
        status = Status.TIMEOUT if elapsed > timeout else Status.CONVERGED
        return _self_stopping_attempt(method, job, answer, status, setup_time, elapsed)

    if resume is not None and resume.monitor is not None:
        solver.restore(resume.values, resume.iterations)
        # The history is copied, since the harness may resume from the same checkpoint again.
        monitor = ConvergenceMonitor(resume.monitor.iterations, resume.monitor.residuals, resume.monitor.errors)
        # The clock goes on from the checkpoint's reading, so setting up a second time is not counted.
        setup_time = resume.setup_time
        started = perf_counter() - resume.time
    else:
        monitor = ConvergenceMonitor([0], [solver.residual])
    monitor.configure(job.system.scale, job.system.stencil.shape, job.omega, method.needs_few_iterations)

    solve = DrivenSolve(job, solver, monitor, criterion)
    status = _iterate(solve, mode, started + timeout, pause)

    # Fetching the solution is part of the solve, and is timed. Saving a checkpoint is not.
    if status == Status.PENDING:
        elapsed = perf_counter() - started
        values = solver.state()
    else:
        values = solver.solution()
        elapsed = perf_counter() - started
    time = elapsed - solve.untimed_seconds
    return Attempt(status, values, solver.iteration, job.omega, setup_time, time, monitor, mode, solver)


def iterate_after(method: Method, system: System, omega: float, count: int, threads: int = 1) -> np.ndarray:
    """Return the iterate, on the box, of a self-stopping method that is held to `count` iterations by its limit."""
    job = method.new_job(system, omega, _UNREACHABLE_TOLERANCE, threads, count)
    return run_once(method, job, CRITERIA["residual"]).values


def _iterate(solve: DrivenSolve, mode: StoppingMode, deadline: float, pause: ShouldPause | None) -> Status:
    """Go from check to check until the run ends, and return why it did. `deadline` is a reading of `perf_counter`."""
    solver = solve.solver
    monitor = solve.monitor

    def solution_norm() -> float:
        return solve.job.system.stencil.norm(solver.solution())

    checks = mode.checks(solve)
    if next(checks):  # The first iterate may be good enough already.
        return Status.CONVERGED

    while solver.iteration < solve.job.limit:
        has_succeeded = next(checks)  # This makes the iterations.
        monitor.record(solver.iteration, solver.residual)
        if not solver.residual < monitor.ceiling:  # A residual of NaN has diverged too.
            return Status.DIVERGED
        if has_succeeded:
            return Status.CONVERGED
        if mode.may_stagnate:
            failure = monitor.diagnose(solution_norm)
            if failure is not None:
                return failure
        if perf_counter() - solve.untimed_seconds > deadline:
            return Status.TIMEOUT
        if pause is not None and pause():
            return Status.PENDING
    return Status.MAX_ITERATIONS


def _self_stopping_attempt(
    method: Method, job: Job, answer: Answer, status: Status, setup_time: float, time: float
) -> Attempt:
    """Check what a self-stopping method returned, and make it the record of a run."""
    returned_values = np.asarray(answer.values)
    iterations = whole(f'the iteration count that method "{method.name}" returned', answer.iterations, 0)
    values = _values_on_box(method, job, returned_values)
    residuals = answer.residuals
    if method.is_custom and residuals is not None:
        residuals = _checked_residuals(method, residuals, iterations)
    # A count of 1 is also what a direct solver reports, so it does not show that a limit of 1 cut the run short.
    at_limit = iterations >= job.limit and job.limit > 1
    return Attempt(status, values, iterations, job.omega, setup_time, time, residuals=residuals, at_limit=at_limit)


def _values_on_box(method: Method, job: Job, values: np.ndarray) -> np.ndarray:
    """Return a method's solution as a field on the stencil's box. A user's must be a vector of the unknowns."""
    if not method.is_custom and values.ndim == 2:
        return np.ascontiguousarray(values)
    stencil = job.system.stencil
    unknown_count = int(stencil.unknown.sum())
    is_real = values.dtype.kind in "fiu"  # These are NumPy's codes for floats, and signed and unsigned integers.
    is_vector_or_column = math.prod(values.shape[1:]) == 1
    if not is_real or not is_vector_or_column or values.size != unknown_count:
        raise InputError(
            f'method "{method.name}" returned {values.dtype} values of shape {values.shape}; '
            f"return {unknown_count} real numbers, one for each row of system.matrix"
        )
    return stencil.field(values.ravel())


def _checked_residuals(method: Method, given: Iterable[float], iterations: int) -> list[float]:
    """Return a user's residuals, one after each iteration. If there is also one before the first, it is dropped."""
    with suppress(TypeError, ValueError):  # The user may have returned something that holds no numbers.
        residuals = np.array(given if isinstance(given, np.ndarray) else list(given), float)
        has_right_length = residuals.shape in ((iterations,), (iterations + 1,))
        if has_right_length and not (residuals < 0).any():
            return residuals[len(residuals) - iterations :].tolist()
    found = f"{len(given)} residuals" if isinstance(given, list | tuple | np.ndarray) else brief(given)
    raise InputError(
        f'method "{method.name}" returned {found} for {iterations} iterations; '
        "return a list with the residual's norm after each iteration"
    )
