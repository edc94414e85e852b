"""Run a method once, under the clock."""

import io
import math
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from bench.errors import InputError, brief, whole
from bench.methods.base import Answer, Iteration, Job, Method
from bench.solving.stopping import Aim, Stopping, stopping
from bench.solving.monitor import ConvergenceMonitor
from bench.status import Status


@dataclass
class Attempt:
    """How one run went. `status` is what the run claims; the judge has the last word.

    While `status` is pending, this is a checkpoint: `values` is then the solver's state.
    """

    status: Status
    values: np.ndarray
    iterations: int
    omega: float
    setup_time: float
    time: float
    monitor: ConvergenceMonitor | None = None  # None for a solver that stops by itself
    residuals: list[float] | None = None
    samples: list[tuple[float, float]] = field(default_factory=list)  # (time, set-up time) of earlier repeats
    at_limit: bool = False  # a solver that stops by itself used all of its iterations
    aim: Aim = Aim()

    def encode(self) -> bytes:
        """Return a checkpoint as plain arrays: a store may come from anyone, so it holds no pickles."""
        assert self.monitor is not None
        buffer = io.BytesIO()
        np.savez(
            buffer,
            state=self.values,
            numbers=[self.omega, self.setup_time, self.time],
            looks=self.monitor.iterations,
            residuals=self.monitor.residuals,
            errors=self.monitor.errors,
            samples=self.samples,
            aim=self.aim,
        )
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> "Attempt | None":
        try:
            with np.load(io.BytesIO(content)) as saved:
                monitor = ConvergenceMonitor(*(saved[name].tolist() for name in ("looks", "residuals", "errors")))
                omega, setup_time, time = saved["numbers"].tolist()
                run = cls(Status.PENDING, saved["state"], monitor.iterations[-1], omega, setup_time, time, monitor)
                run.samples, run.aim = [(a, b) for a, b in saved["samples"].tolist()], Aim(*saved["aim"].tolist())
                return run
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # a damaged checkpoint costs only a fresh start


def attempt(
    method: Method,
    job: Job,
    criterion: str,
    aim: Aim,
    timeout: float = math.inf,
    resume: Attempt | None = None,
    pause: Callable[[], bool] | None = None,
) -> Attempt:
    """Set up and solve, or go on from a checkpoint. When `pause()` is true, return a checkpoint."""
    started = perf_counter()
    job.deadline = started + timeout
    solver = method.setup(job)
    setup_time = perf_counter() - started
    if callable(solver):
        answer = solver()
        elapsed = perf_counter() - started
        values, iterations = _received(method, job, answer)
        status = Status.TIMEOUT if elapsed > timeout else Status.CONVERGED
        at_limit = iterations >= job.limit > 1
        residuals = _history(method, answer.residuals, iterations) if method.function else answer.residuals
        return Attempt(
            status, values, iterations, job.omega, setup_time, elapsed, residuals=residuals, at_limit=at_limit
        )
    if resume and resume.monitor:
        solver.restore(resume.values, resume.iterations)
        monitor = ConvergenceMonitor(resume.monitor.iterations, resume.monitor.residuals, resume.monitor.errors)
        setup_time, started = resume.setup_time, perf_counter() - resume.time
    else:
        monitor = ConvergenceMonitor([0], [solver.residual])
    monitor.configure(job.system.scale, job.system.stencil.shape, job.omega, method.needs_few_iterations)
    rule = stopping(criterion, aim, job, solver, monitor)
    status = _iterate(solver, job, rule, monitor, started + timeout, pause)
    if status == Status.PENDING:
        elapsed, values = perf_counter() - started, solver.state()
    else:
        values = solver.solution()
        elapsed = perf_counter() - started
    return Attempt(status, values, solver.iteration, job.omega, setup_time, elapsed - rule.untimed, monitor, aim=aim)


def _iterate(
    solver: Iteration,
    job: Job,
    rule: Stopping,
    monitor: ConvergenceMonitor,
    deadline: float,
    pause: Callable[[], bool] | None,
) -> Status:
    met = rule.met_at_once()
    while not met:
        if solver.iteration >= job.limit:
            return Status.MAX_ITERATIONS
        met = rule.advance(min(monitor.next_check(), job.limit) - solver.iteration)
        monitor.record(solver.iteration, solver.residual)
        if not solver.residual < monitor.ceiling:
            return Status.DIVERGED
        if not met:
            failure = rule.may_stall and monitor.diagnose(lambda: job.system.stencil.norm(solver.solution()))
            if failure:
                return failure
            if perf_counter() - rule.untimed > deadline:
                return Status.TIMEOUT
            if pause and pause():
                return Status.PENDING
    return Status.CONVERGED


def _history(method: Method, given: Any, iterations: int) -> list[float] | None:
    """Check a user's residuals: one after each iteration, and perhaps one before the first."""
    if given is None:
        return None
    with suppress(TypeError, ValueError):
        residuals = np.array(given if isinstance(given, np.ndarray) else list(given), float)
        if residuals.shape in ((iterations,), (iterations + 1,)) and not (residuals < 0).any():
            return residuals[len(residuals) - iterations :].tolist()
    found = f"{len(given)} residuals" if isinstance(given, list | tuple | np.ndarray) else brief(given)
    raise InputError(
        f'method "{method.name}" returned {found} for {iterations} iterations; '
        "return a list with the residual's norm after each iteration"
    )


def _received(method: Method, job: Job, answer: Answer) -> tuple[np.ndarray, int]:
    """Check what a solver returned, and put its unknowns on the stencil's box."""
    stencil, values = job.system.stencil, np.asarray(answer.values)
    iterations = whole(f'the iteration count that method "{method.name}" returned', answer.iterations, 0)
    if method.function is None and values.ndim == 2:
        return np.ascontiguousarray(values), iterations
    count = int(stencil.unknown.sum())
    if values.dtype.kind not in "fiu" or values.size != count or math.prod(values.shape[1:]) != 1:
        raise InputError(
            f'method "{method.name}" returned {values.dtype} values of shape {values.shape}; '
            f"return {count} real numbers, one for each row of system.matrix"
        )
    return stencil.field(values.ravel()), iterations
