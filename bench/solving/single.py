"""`bench.solve` and `bench.system`: check a user's input, and run or discretise one task in this process.

`import bench` loads this module, so the harness and the discretisation, which need Numba, are imported on first use.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from bench import machine
from bench.errors import real, whole
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.solving import phases
from bench.solving.options import Options, check_memory

if TYPE_CHECKING:
    from bench.problems.system import System
    from bench.solving.result import Result

_FEWEST_INTERVALS = 2
"""A grid needs this many intervals along each coordinate to have an inner node."""
_RUNS_THAT_SET_THREAD_LIMITS = 2
"""A limit reaches only the libraries that are loaded. So it is set again for the run after the warm-up."""


def solve(
    problem: Problem | str | Callable[[], Problem],
    method: Method | str | Callable[[], Method] = "multigrid",
    M: int = 64,
    N: int | None = None,
    omega: float | None = None,
    tolerance: float = 1e-8,
    **options: object,
) -> "Result":
    """Solve one problem on M × N intervals, with no cluster.

    `problem` and `method` are each an object, a built-in's function, or a label such as "annulus(p=3)". Without `N`,
    N = M. Without `omega`, the method chooses its own; a method that takes no ω ignores it.

    The options are a study's: `criterion`, `max_iterations`, `timeout`, `repeats` and `threads`.
    Bad input raises `InputError`; a method's failure is reported in the result's `status` and `message`.
    """
    return run_task(problem, method, M, N, omega, tolerance, Options.checked(**options))


def system(problem: Problem | str | Callable[[], Problem], M: int, N: int | None = None) -> "System":
    """Discretise a problem on M × N intervals, and return the `system` that a user's method gets."""
    return checked_system(problem, METHODS.resolve("multigrid"), M, N)


def checked_system(problem: object, method: Method, M: object, N: object) -> "System":
    """Do as `system` does, but refuse a grid that is too large for this method."""
    problem = PROBLEMS.resolve(problem)
    M = whole("M", M, _FEWEST_INTERVALS)
    N = M if N is None else whole("N", N, _FEWEST_INTERVALS)
    check_memory(method, M, N, machine.memory(), problem.grading is not None)

    from bench.problems.discretising import discretise

    return discretise(problem, M, N)


def checked_omega(method: Method, omega: object) -> float:
    """Return a task's ω, which is NaN if none is given, or if the method takes none."""
    value = math.nan if omega is None else real("omega", omega, above=0)
    return value if method.takes_omega else math.nan


def run_task(
    problem: object,
    method: object,
    M: object,
    N: object,
    omega: object,
    tolerance: object,
    options: Options,
    announce: phases.Announce = phases.ignore,
) -> "Result":
    """Do as `solve` does, with options that are checked already, and tell `announce` of each phase."""
    problem = PROBLEMS.resolve(problem)
    method = METHODS.resolve(method)
    omega = checked_omega(method, omega)
    tolerance = real("tolerance", tolerance, above=0)
    equations = checked_system(problem, method, M, N)

    from bench.solving.harness import Harness
    from bench.solving.result import Result

    with ExitStack() as thread_limits:
        if method.stops_itself or method.runs_users_code:
            announce = _with_thread_limit(announce, options.threads, thread_limits)
        result = Harness(equations, method, omega, tolerance, options, announce).run()
    assert isinstance(result, Result)  # Only a run that is asked to pause returns a checkpoint.
    return result


def _with_thread_limit(announce: phases.Announce, threads: int, thread_limits: ExitStack) -> phases.Announce:
    """Extend `announce`, so that the BLAS and OpenMP libraries are limited to `threads` just before a method runs.

    Our own kernels are told how many threads to use, but outside solvers are not. Closing `thread_limits` restores
    the libraries' settings.
    """
    times_limited = 0

    def limit_and_announce(phase: str) -> None:
        nonlocal times_limited
        if phase != phases.MEASURE and times_limited < _RUNS_THAT_SET_THREAD_LIMITS:
            from threadpoolctl import threadpool_limits

            thread_limits.enter_context(threadpool_limits(threads))
            times_limited += 1
        announce(phase)

    return limit_and_announce
