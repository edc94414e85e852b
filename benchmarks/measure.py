"""Timing and table rows."""

import math
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.problems.discretising import discretise
from bench.problems.system import System
from bench.solving.harness import Harness
from bench.solving.options import Options

ROUNDS = 7

_PEAK = """
import importlib, re, sys, bench
module, function, name, M = sys.argv[1:]
problem_named = getattr(importlib.import_module(module), function)
def peak():  # Linux only. Unlike ru_maxrss, it does not start from the parent's.
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
bench.solve(problem_named(name), "multigrid", 160)
before = peak()
bench.solve(problem_named(name), "multigrid", int(M))
print(peak() - before)
"""


class Row(NamedTuple):
    """`ratio` is one number, or one for each round. `least` and `most` are targets for its median."""

    work: str
    ours: str
    beside: str = ""
    ratio: Any = None
    least: float | None = None
    most: float | None = None

    def __str__(self) -> str:
        ratios = np.atleast_1d(np.nan if self.ratio is None else self.ratio)
        middle = statistics.median(ratios)
        ratio = (
            ""
            if math.isnan(middle)
            else f"{middle:.3g}" + f" ({min(ratios):.3g} to {max(ratios):.3g})" * (len(ratios) > 1)
        )
        target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most else ""
        missed = bool(middle < (self.least or 0) or middle > (self.most or math.inf))
        return f"| {self.work} | {self.ours} | {self.beside} | {ratio} | {target}{' (missed)' * missed} |"


def in_turns(*contenders: Callable[[], float], rounds: int = ROUNDS) -> Sequence[np.ndarray]:
    """Return each contender's results. They take turns, so that a drift in the machine's speed hits all alike."""
    return list(np.array([[contender() for contender in contenders] for _ in range(rounds)]).T)


def ms(times: Any) -> str:
    time = np.median(times)
    return f"{time * 1e3:,.0f} ms" if time > 0.1 else f"{time * 1e3:.1f} ms"


def peak_memory(problem_named: Callable[[str], object], name: str, M: int) -> float:
    """Return the bytes by which a new process grows over a whole `bench.solve` of a problem, by multigrid."""
    arguments = (problem_named.__module__, problem_named.__name__, name, str(M))
    return float(subprocess.check_output([sys.executable, "-c", _PEAK, *arguments]))


def discretised(problem: Any, M: int) -> System:
    return discretise(PROBLEMS.resolve(problem), M, M)


class Solver:
    """Calling it gives the harness's time: set-up, iterations and stopping test. `result` is the last one."""

    def __init__(self, system: System, method: Any, omega: float = math.nan, **options: Any) -> None:
        self._harness = Harness(system, METHODS.resolve(method), omega, 1e-8, Options(**options))
        self.name, self.result = self._harness.method.name, self._harness.run()

    def __call__(self) -> float:
        self.result = self._harness.run()
        return self.result.time_run

    result: Any
