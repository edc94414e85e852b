"""The harness, which takes one task from a discretised system to a result, and treats every method alike.

1. Warm up, so that compiling and importing are not timed.
2. Find where the method should stop: by the modes of `stopping` if it is driven, or else by `tolerance_search`.
3. Repeat that run as often as the study asks, for its time.
4. Have the answer judged (`judge`), described (`messages`) and measured (`measuring`).

`single` uses it for `bench.solve`, and `bench.cluster.runner` for each task of a study. A tiny task takes about
100 µs in all, so even a little work that is added here shows in a large study.
"""

import gc
import math
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from weakref import WeakSet

import numpy as np

from bench.methods.base import Job, Method, Skip
from bench.ownership import describe_with_location
from bench.problems.discretising import discretise
from bench.problems.system import System
from bench.solving import accuracy, phases, stopping, tolerance_search
from bench.solving.attempt import Attempt, Timing
from bench.solving.criteria import CRITERIA
from bench.solving.execution import ShouldPause, run_once
from bench.solving.judge import judge, measure_answer
from bench.solving.measuring import build_result
from bench.solving.messages import describe_run
from bench.solving.options import Options
from bench.solving.result import Result
from bench.solving.stopping import StoppingMode
from bench.solving.tolerance_search import Request, Trial
from bench.solving.verdict import AccuracyLimits
from bench.status import Status
from kernels import jit

_WARM_UP_ITERATIONS = 2
"""The iteration limit for a built-in method's warm-up."""
_LARGEST_WARM_UP_NODES = 10_000
_WARM_UP_INTERVALS = 32
"""On more than `_LARGEST_WARM_UP_NODES`, a built-in self-stopping method warms up on this many intervals a side."""

# What has been warmed up in this process. A user's method is known by identity, since two may share a name.
_warm_built_ins: set[tuple[str, bool, bool, bool]] = set()
_warm_custom_methods: WeakSet[Method] = WeakSet()


@dataclass
class Harness:
    """One task: a method on a system, at one ω and one tolerance. `omega` is NaN if the method is to choose."""

    system: System
    method: Method
    omega: float
    tolerance: float
    options: Options
    announce: phases.Announce = phases.ignore

    def __post_init__(self) -> None:
        iteration_limit = self.options.iteration_limit(self.method, self.system.M, self.system.N)
        self._study_request = Request(self.tolerance, iteration_limit)
        self._criterion = CRITERIA[self.options.criterion]
        self._limits = self._new_limits()

    def _new_limits(self, own_reference: accuracy.Reference | None = None) -> AccuracyLimits:
        tests_fluxes = self.method.continues_for_fluxes
        return AccuracyLimits(self.system, self.tolerance, self._criterion, tests_fluxes, own_reference)

    def run(self, resume: Attempt | None = None, pause: ShouldPause | None = None) -> Result | Attempt:
        """Return the task's result. A method that fails or raises gives a result too, whose status says so.

        Once `pause()` is true, a driven method returns a checkpoint instead. Pass that as `resume` to continue.
        """
        if not self.system.solvable:
            return self._without_answer(Status.ERROR, self.system.note)
        try:
            with np.errstate(all="ignore"):  # A diverging run overflows, which is an outcome and needs no warning.
                self._warm_up()
                run = self._run_self_stopping() if self.method.stops_itself else self._run_driven(resume, pause)
                if run.status == Status.PENDING:
                    return run
                verdict = judge(run, self._limits)
                message = describe_run(run, verdict, self._limits, self.options.timeout, self.method.advice)
                return build_result(self._limits, self.method, self.options.threads, run, verdict, message)
        except Skip as reason:
            return self._without_answer(Status.SKIPPED, str(reason))
        except (Exception, SystemExit) as error:
            return self._without_answer(Status.ERROR, describe_with_location(error), error)

    def _without_answer(self, status: Status, message: str, exception: BaseException | None = None) -> Result:
        return Result(self.system, status=status, message=message, exception=exception, threads=self.options.threads)

    def _new_job(self, system: System, omega: float, request: Request) -> Job:
        threads = self.options.threads
        return self.method.new_job(system, omega, request.tolerance, threads, request.limit, request.refinements)

    def _warm_up(self) -> None:
        """Run the method off the clock, unless this process has already done so for a task like this one."""
        if self.method.runs_users_code:
            if self.method not in _warm_custom_methods:
                _warm_custom_methods.add(self.method)
                self._warm_up_custom()
            return
        # Which kernels a built-in method needs depends on the stencil's form, and on whether ω must be estimated.
        stencil = self.system.stencil
        kind_of_task = (self.method.name, stencil.constant, stencil.per_node, math.isnan(self.omega))
        if kind_of_task not in _warm_built_ins:
            _warm_built_ins.add(kind_of_task)
            self._warm_up_built_in()

    def _warm_up_custom(self) -> None:
        """Run on the task's own system, since a failure on any other would not be this task's.

        A user's method makes a whole solve. A built-in with a user's component can be cut short.
        """
        request = self._study_request if self.method.is_custom else Request(self.tolerance, _WARM_UP_ITERATIONS)
        job = self._new_job(self.system, self.omega, request)
        self.announce(phases.WARM_UP)
        run_once(self.method, job, self._criterion)

    def _warm_up_built_in(self) -> None:
        """Make a short solve. An outside library's set-up may be most of its cost, so it gets a small grid."""
        with suppress(Exception):  # The timed run will report whatever goes wrong.
            system = self.system
            if self.method.stops_itself and system.node_count > _LARGEST_WARM_UP_NODES:
                system = discretise(system.problem, _WARM_UP_INTERVALS, _WARM_UP_INTERVALS)
            job = self._new_job(system, self.omega, Request(self.tolerance, _WARM_UP_ITERATIONS))
            run_once(self.method, job, self._criterion)

    def _run_driven(self, resume: Attempt | None, pause: ShouldPause | None) -> Attempt:
        """Run a driven method in one mode after another until a run stands, and then repeat that run.

        Return the last run with the timings of all the repeats, or a checkpoint.
        """
        if resume is None:
            mode = stopping.first_mode(self._limits)
            timings = []
        else:
            mode = resume.mode
            timings = resume.timings

        is_first_run = True
        while True:
            run = self._timed_run(self._study_request, mode, resume, pause)
            resume = None
            run.timings = timings
            if is_first_run:
                self._try_own_reference(run)
                is_first_run = False
            run.solver = None
            if run.status == Status.PENDING:
                return run

            if not timings:  # Once one run stands, the mode is settled.
                following = self._next_mode(run)
                if following is not None:
                    mode = following
                    continue

            timings.append(Timing(run.time, run.setup_time))
            if len(timings) == self.options.repeats or not stopping.is_worth_repeating(mode, run.status):
                return run

    def _try_own_reference(self, run: Attempt) -> None:
        """Find the exact discrete solution by going on with the run's solver, if that can be trusted.

        It is adopted only if the answer passes outright. Every other outcome rests on the system's reference.
        """
        has_met_criterion = run.status == Status.CONVERGED and run.mode == stopping.BY_CRITERION
        if not (self.method.reduces_every_mode and has_met_criterion):
            return
        assert run.solver is not None
        settled = accuracy.continued_solution(self.system, run.solver)
        run.solver = None
        if settled is None:
            return
        limits = self._new_limits(accuracy.Reference(self.system, settled.u, settled.share_left))
        verdict = measure_answer(run, limits)
        if verdict.passed and verdict.fluxes_met:
            self._limits = limits
            run.verdict = verdict

    def _next_mode(self, run: Attempt) -> StoppingMode | None:
        get_verdict = partial(judge, run, self._limits)
        return stopping.next_mode(run.mode, run.status, run.iterations, get_verdict, self._limits)

    def _run_self_stopping(self) -> Attempt:
        """Search for a self-stopping method's settings, and then repeat the call with those.

        Return the last run with the timings of all the repeats. The search's other calls do not count.
        """
        trial = self._run_trial(self._study_request)
        trial = tolerance_search.search(self._run_trial, trial, self.method, self._limits)
        timings = [Timing(trial.run.time, trial.run.setup_time)]
        while len(timings) < self.options.repeats and trial.run.status != Status.TIMEOUT:
            trial = self._run_trial(trial.request)
            timings.append(Timing(trial.run.time, trial.run.setup_time))
        trial.run.timings = timings
        return trial.run

    def _run_trial(self, request: Request) -> Trial:
        run = self._timed_run(request)
        if request.limit != self._study_request.limit:
            run.at_limit = False  # Reaching a limit that the search has set is no failure.
        return Trial(request, run, judge(run, self._limits))

    def _timed_run(
        self,
        request: Request,
        mode: StoppingMode = stopping.BY_CRITERION,
        resume: Attempt | None = None,
        pause: ShouldPause | None = None,
    ) -> Attempt:
        """Make one run with a clean timing: if code that the warm-up missed is loaded on the clock, run again."""
        if mode.is_search:
            accuracy.reference(self.system)  # Compute the exact discrete solution before the clock starts.
        omega = self.omega if resume is None else resume.omega
        timeout = self.options.timeout or math.inf

        while True:
            job = self._new_job(self.system, omega, request)
            self.announce(phases.MEASURE if mode.is_search else phases.SOLVE)
            loaded_before = self._count_loaded_code()
            # A garbage collection would add to the time. A user's method may rely on it to free memory, though.
            was_collecting = gc.isenabled()
            if not self.method.runs_users_code:
                gc.disable()
            try:
                run = run_once(self.method, job, self._criterion, mode, timeout, resume, pause)
            finally:
                if was_collecting:
                    gc.enable()
            self.announce(phases.MEASURE)
            if self._count_loaded_code() == loaded_before:
                return run
            del run  # This frees its solver before the next is built.

    def _count_loaded_code(self) -> int:
        """Count the kernels and modules that this process has loaded.

        For a user's method only kernels count. It may make a new module in every run, and would be rerun for ever.
        """
        if self.method.runs_users_code:
            return jit.load_count()
        return jit.load_count() + len(sys.modules)
