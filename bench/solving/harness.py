"""Treat every method alike: warm up, find where it is to stop, time the repeats, and measure the answer."""

import gc
import math
import statistics
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np

from bench.methods.base import Job, Method, Skip
from bench.ownership import located
from bench.problems.system import System
from bench.solving import accuracy, tolerance_search
from bench.solving.tolerance_search import Request, Trial
from bench.solving.attempt import Attempt, attempt
from bench.solving.measuring import measure
from bench.solving.options import Options
from bench.solving.replay import replay
from bench.solving.result import Result
from bench.solving.stopping import Aim
from bench.solving.verdict import Judge, Verdict
from bench.status import Status
from kernels import jit

_warm: set[tuple[Any, ...]] = set()
_warm_custom: WeakSet[Method] = WeakSet()
Pause = Callable[[], bool] | None


def _median(values: list[float]) -> float:
    return values[0] if len(values) == 1 else statistics.median(values)


def _norm_note(run: Attempt, verdict: Verdict) -> str:
    if (
        not run.residuals
        or verdict.at_floor
        or not verdict.residual > 0
        or 0.5 < run.residuals[-1] / verdict.residual < 2
    ):
        return ""
    return "the method's own residuals are in another norm than system.residual, by which it is judged"


@dataclass
class Harness:
    """One task. `announce(phase)` is told of "warm-up", of each timed "solve", and of the "measure" after."""

    system: System
    method: Method
    omega: float
    tolerance: float
    options: Options
    announce: Callable[[str], None] = lambda phase: None

    def __post_init__(self) -> None:
        self._request = Request(self.tolerance, self.options.limit(self.method, self.system.M, self.system.N))
        self._judge = Judge(self.system, self.tolerance, self.options, self.method.continues_for_fluxes)

    def job(self, omega: float | None = None, system: System | None = None, request: Request | None = None) -> Job:
        system, method = system or self.system, self.method
        tolerance, limit, refinements = request or self._request
        omega = self.omega if omega is None else omega
        return method.new_job(system, omega, tolerance, self.options.threads, limit, refinements)

    def run(self, resume: Attempt | None = None, pause: Pause = None) -> Result | Attempt:
        """Return the result, or a checkpoint once `pause()` is true. A method's failure is a result."""
        if not self.system.solvable:
            return self._empty(Status.ERROR, self.system.note)
        try:
            with np.errstate(all="ignore"):
                self._warm_up()
                run, verdict = self._ask() if self.method.stops_itself else self._drive(resume, pause)
                return run if verdict is None else self._result(run, verdict)
        except Skip as reason:
            return self._empty(Status.SKIPPED, str(reason))
        except (Exception, SystemExit) as error:
            result = self._empty(Status.ERROR, located(error))
            result.exception = error
            return result

    def _empty(self, status: Status, message: str) -> Result:
        return Result(self.system, status, message, self.options.threads)

    def _warm_up(self) -> None:
        """Compile and import off the clock, once for each method and kind of operator."""
        method, system = self.method, self.system
        key = (method.name, system.stencil.constant, system.stencil.per_node, math.isnan(self.omega))
        if method in _warm_custom if method.function else key in _warm:
            return
        _warm_custom.add(method) if method.function else _warm.add(key)
        if method.function:  # only on its own system: a failure on any other would not be this task's
            job = self.job()
            self.announce("warm-up")
            attempt(method, job, "residual", Aim())
            return
        with suppress(Exception):  # the timed run reports what goes wrong
            small = method.stops_itself and system.node_count > 10_000
            job = self.job(system=System(system.problem, 32, 32) if small else system)
            job.limit = 2
            attempt(method, job, self.options.criterion, Aim())

    def _loaded(self) -> int:
        """Count kernels and modules. A user's method may make a new module each time that it runs."""
        return jit.loads() + (0 if self.method.function else len(sys.modules))

    def _timed(
        self, aim: Aim, request: Request | None = None, resume: Attempt | None = None, pause: Pause = None
    ) -> Attempt:
        options = self.options
        if aim.searching:
            accuracy.reference(self.system)
        while True:
            job = self.job(resume.omega if resume else None, request=request)
            self.announce("measure" if aim.searching else "solve")
            loaded, collecting = self._loaded(), gc.isenabled()
            if not self.method.function:
                gc.disable()
            try:
                run = attempt(self.method, job, options.criterion, aim, options.timeout or math.inf, resume, pause)
            finally:
                if collecting:
                    gc.enable()
            self.announce("measure")
            if self._loaded() == loaded:  # otherwise, code that the warm-up missed was loaded on the clock
                return run

    def _drive(self, resume: Attempt | None, pause: Pause) -> tuple[Attempt, Verdict | None]:
        """Run a method that we step. A search for the iteration to stop at is followed by a clean, timed run."""
        aim, samples = (resume.aim, resume.samples) if resume else (self._judge.first_aim(), [])
        while True:
            run = self._timed(aim, None, resume, pause)
            run.samples, resume = samples, None
            if run.status == Status.PENDING:
                return run, None
            if aim.searching and run.status == Status.CONVERGED:
                aim = Aim(steps=run.iterations)
                continue
            if not samples and aim.steps == math.inf:
                verdict = self._judge(run)
                if (better := self._judge.next_aim(run, verdict)) not in (None, aim):
                    aim = better or aim
                    continue
            samples.append((run.time, run.setup_time))
            failed_search = aim.searching and run.status != Status.MAX_ITERATIONS
            if len(samples) == self.options.repeats or run.status == Status.TIMEOUT or failed_search:
                return run, verdict if len(samples) == 1 and aim.steps == math.inf else self._judge(run)

    def _trial(self, request: Request) -> Trial:
        run = self._timed(Aim(), request)
        run.at_limit &= request.limit == self._request.limit
        return Trial(request, run, self._judge(run))

    def _ask(self) -> tuple[Attempt, Verdict]:
        """Run a solver that stops by itself. Only calls with the request that is chosen count as time."""
        system, by_error = self.system, self.options.criterion == "error"

        def excess(verdict: Verdict) -> float:
            return max(verdict.error / self._judge.allowed, 1 if by_error else verdict.residual / self.tolerance)

        trial = self._trial(self._request)
        if by_error or not (trial.verdict.passed and trial.verdict.fluxes_met):
            # A user's loop may have no limit, so it is never asked for a residual that rounding forbids.
            floor = system.relative(accuracy.EPSILON * accuracy.reference(system).norm)
            least = max(floor, 1e-20) if self.method.function else max(floor / 100, 1e-20)
            trial = tolerance_search.search(self._trial, trial, self.method.controls, excess, least, by_error)
        samples = [(trial.run.time, trial.run.setup_time)]
        while len(samples) < self.options.repeats and trial.run.status != Status.TIMEOUT:
            trial = self._trial(trial.request)
            samples.append((trial.run.time, trial.run.setup_time))
        trial.run.samples = samples
        return trial.run, trial.verdict

    def _result(self, run: Attempt, verdict: Verdict) -> Result:
        system, times = self.system, [time for time, _ in run.samples]
        notes = (self._judge.message(run, verdict), _norm_note(run, verdict), system.note)
        message = "; ".join(filter(None, notes)) if any(notes) else ""
        result = Result(system, verdict.status, message, self.options.threads, run.values)
        result.iterations_run, result.omega_used, result.has_theory = run.iterations, run.omega, self.method.has_theory
        result.residual, result.iteration_error = verdict.residual, verdict.error
        result.flux_error = verdict.flux_error
        result.time_run, result.time_samples = _median(times), times
        result.setup_time = _median([setup for _, setup in run.samples])
        result.time_spread = statistics.stdev(times) if len(times) > 1 else math.nan
        result.replay = partial(replay, system, lambda: self.method.setup(self.job(run.omega)), run)
        measure(result, system, run)
        return result
