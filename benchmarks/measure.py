"""Timing and table rows."""

import math
import statistics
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
