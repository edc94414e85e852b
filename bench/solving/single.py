"""`bench.solve`: one task, in this process."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from bench import machine
from bench.errors import real, whole
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.solving.options import Options, check_memory

if TYPE_CHECKING:
    from bench.solving.result import Result


def solve(
    problem: Any,
    method: Any = "multigrid",
    M: int = 64,
    N: int | None = None,
    omega: float | None = None,
    tolerance: float = 1e-8,
    **options: Any,
) -> "Result":
    """Solve one problem on M × N intervals, with no cluster.

    The options are a study's: `criterion`, `max_iterations`, `timeout`, `repeats` and `threads`.
    Bad input raises `InputError`; a method's failure is reported in the result's `status` and `message`.
    """
    return run_task(problem, method, M, N, omega, tolerance, Options.checked(**options))


def run_task(
    problem: Any, method: Any, M: Any, N: Any, omega: Any, tolerance: Any, options: Options,
    announce: Callable[[str], None] = lambda phase: None,
) -> "Result":  # fmt: skip
    problem, method = PROBLEMS.resolve(problem), METHODS.resolve(method)
    M = whole("M", M, 2)
    N = M if N is None else whole("N", N, 2)
    omega = math.nan if omega is None else real("omega", omega, above=0)
    tolerance = real("tolerance", tolerance, above=0)
    check_memory(method, M, N, machine.memory())

    from bench.problems.system import System
    from bench.solving.harness import Harness
    from bench.solving.result import Result

    with ExitStack() as stack:
        bound = 0

        def entering(phase: str) -> None:
            nonlocal bound
            if method.stops_itself and phase != "measure" and bound < 2:  # again after the warm-up, which may load more
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(options.threads))
                bound += 1
            announce(phase)

        omega = omega if method.takes_omega else math.nan
        result = Harness(System(problem, M, N), method, omega, tolerance, options, entering).run()
    assert isinstance(result, Result)
    return result
