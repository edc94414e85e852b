"""Judge every method alike: warm up, time the repeats, then check the answer."""

import gc
import math
import statistics
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np

from bench.errors import describe
from bench.methods.base import Job, Method, Skip
from bench.problems.system import System
from bench.solving.attempt import Attempt, attempt
from bench.solving.options import Options
from bench.solving.result import Result
from bench.solving.watch import GROWTH, ROUND_OFF
from bench.status import Status
from kernels import jit

_SLACK = 2
"""A solver that stops by itself, in its own norm, may miss the tolerance by this factor."""
_UNSOLVED = 1e-3
"""Under another criterion, a relative residual above this is false convergence."""
_warm: set[tuple[Any, ...]] = set()
_warm_custom: WeakSet[Method] = WeakSet()


@dataclass
class Harness:
    """One task. `announce(phase)` is told of "warm-up", of each timed "solve", and of the "measure" after."""

    system: System
    method: Method
    omega: float
    tolerance: float
    options: Options
    announce: Callable[[str], None] = lambda phase: None

    def job(self, omega: float | None = None, system: System | None = None) -> Job:
        system, method = system or self.system, self.method
        limit = self.options.limit(method, system.M, system.N)
        prepared = method.prepare(system) if method.prepare else None
        return Job(
            system, self.omega if omega is None else omega, self.tolerance, self.options.threads, limit, prepared
        )

    def run(self, resume: Attempt | None = None, pause: Callable[[], bool] | None = None) -> Result | Attempt:
        """Return the result, or a checkpoint once `pause()` is true. A method's failure is a result."""
        if not self.system.solvable:
            return Result(self, Status.ERROR, self.system.note)
        try:
            with np.errstate(all="ignore"):
                self._warm_up()
                last = self._repeat(resume, pause)
                if last.status == Status.PENDING:
                    return last
                self.announce("measure")
                return self._judge(last)
        except Skip as reason:
            return Result(self, Status.SKIPPED, str(reason))
        except (Exception, SystemExit) as error:
            return Result(self, Status.ERROR, describe(error))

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
            attempt(method, job, "residual", math.inf, None, None)
            return
        with suppress(Exception):  # the timed run reports what goes wrong
            small = method.prepare is not None and system.node_count > 10_000
            job = self.job(system=System(system.problem, 32, 32) if small else system)
            job.limit = 2
            attempt(method, job, self.options.criterion, math.inf, None, None)

    def _loaded(self) -> int:
        """Count kernels and modules. A user's method may make a new module each time that it runs."""
        return jit.loads() + (0 if self.method.function else len(sys.modules))

    def _repeat(self, resume: Attempt | None, pause: Callable[[], bool] | None) -> Attempt:
        options, samples = self.options, resume.samples if resume else []
        while True:
            job = self.job(resume.omega if resume else None)
            self.announce("solve")
            loaded, collecting = self._loaded(), gc.isenabled()
            if not self.method.function:
                gc.disable()
            try:
                run = attempt(self.method, job, options.criterion, options.timeout or math.inf, resume, pause)
            finally:
                if collecting:
                    gc.enable()
            if self._loaded() != loaded:  # code that the warm-up missed was loaded on the clock
                continue
            run.samples, resume = samples, None
            if run.status != Status.PENDING:
                samples.append((run.time, run.setup_time))
            if len(samples) == options.repeats or run.status in (Status.PENDING, Status.TIMEOUT):
                return run

    def _judge(self, run: Attempt) -> Result:
        system, tolerance = self.system, self.tolerance
        norm = system.stencil.residual(run.values)
        residual, status, message = system.relative(norm), run.status, ""
        if status == Status.CONVERGED and not residual <= tolerance:
            if not residual < GROWTH:
                status = Status.DIVERGED
            elif run.watch and self.options.criterion != "residual":
                if residual > max(_UNSOLVED, _SLACK * tolerance):
                    status = Status.FALSE_CONVERGENCE
            elif run.at_limit:
                status = Status.MAX_ITERATIONS
            elif residual > _SLACK * tolerance:
                at_floor = norm <= ROUND_OFF * system.stencil.norm(run.values) and residual < _UNSOLVED
                status = Status.STAGNATED if at_floor else Status.FALSE_CONVERGENCE
        if status != Status.CONVERGED:
            event = {
                Status.DIVERGED: "ω above 2 cannot converge" if run.omega > 2 else "the iterates grew without bound",
                Status.STAGNATED: "the residual stopped falling",
                Status.FALSE_CONVERGENCE: "the solver stopped without solving the equations",
                Status.TIMEOUT: f"the timeout of {self.options.timeout} s passed",
                Status.MAX_ITERATIONS: "the iteration limit was reached",
            }[status]
            message = f"{event}: the residual is {residual:.3g} after {run.iterations} iterations"
            message += f", for a tolerance of {tolerance:g}"
        result = Result(self, status, "; ".join(filter(None, (message, system.note))), run)
        times = [time for time, _ in run.samples]
        result.residual, result.time_run = residual, statistics.median(times)
        result.setup_time = statistics.median([setup for _, setup in run.samples])
        result.time_samples, result.time_spread = times, statistics.stdev(times) if len(times) > 1 else math.nan
        result.measure()
        return result
