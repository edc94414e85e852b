"""`bench.solve`: one task, in this process."""

import math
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
    problem, method = PROBLEMS.resolve(problem), METHODS.resolve(method)
    M = whole("M", M, 2)
    N = M if N is None else whole("N", N, 2)
    omega = math.nan if omega is None else real("omega", omega, above=0)
    tolerance, settings = real("tolerance", tolerance, above=0), Options.checked(**options)
    check_memory(method, M, N, machine.memory())

    from bench.problems.system import System
    from bench.solving.harness import Harness
    from bench.solving.result import Result

    result = Harness(
        System(problem, M, N), method, omega if method.takes_omega else math.nan, tolerance, settings
    ).run()
    assert isinstance(result, Result)
    return result
