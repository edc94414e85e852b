"""Timing and table rows."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import bench


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    ratio: float | None = None
    least: float | None = None
    most: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}"
        target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most else ""
        missed = self.ratio is not None and not (self.least or 0) <= self.ratio <= (self.most or self.ratio)
        return f"| {self.work} | {self.ours} | {self.beside} | {ratio} | {target}{' (missed)' * missed} |"


def medians(*contenders: Callable[[], float], rounds: int = 7) -> list[float]:
    """Take turns, so that a drift in the machine's speed hits all contenders alike."""
    results = [[contender() for contender in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def solved(problem: str, method: Any, M: int, **options: Any) -> Any:
    result = bench.solve(problem, method, M, **options)
    if result.status not in ("converged", "max_iterations", "skipped"):
        raise RuntimeError(f"{method} on {problem}: {result.message}")
    return result


def seconds(problem: str, method: Any, M: int, **options: Any) -> Callable[[], float]:
    """The harness's time: set-up, iterations and stopping test. A skipped peer gives NaN."""
    return lambda: solved(problem, method, M, **options).time_run
