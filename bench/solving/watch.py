"""Tell divergence and stagnation from a slow or transiently growing run."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence

from bench.status import Status

GROWTH = 1e10
"""A residual this many times the first has diverged. SOR's transient at ω = 1.99 stays below 1e5."""
ROUND_OFF = 1e4 * 2.0**-52
"""A residual below this share of ‖u‖ may be all rounding error."""
_FLAT = 1e-10


class Watch:
    """The residual norm at a fixed schedule of iterations, so that a resumed run ends as an unbroken one does.

    A run makes progress if its largest residual in the latest window is below that of the window
    before. Without progress it ends, if it is at round-off, or flat, or has ω ≥ 2, which cannot
    converge. Any other run is in a transient, and goes on.
    """

    def __init__(self, iterations: list[int], residuals: list[float], errors: Sequence[float] = ()) -> None:
        self.iterations, self.residuals = list(iterations), list(residuals)
        self.errors = list(errors)
        """The iteration error at each look after the first, in a run that measures it."""

    def tune(self, scale: float, shape: tuple[int, ...], omega: float, quick: bool) -> None:
        """Fit the schedule and the windows to a run."""
        self.ceiling = GROWTH * max(self.residuals[0], scale)
        self._omega, nodes = omega, shape[0] * shape[1]
        if quick:  # multigrid, whose every iteration should gain
            self._least = self._most = 1
            self._patience = 4
        else:
            self._least, self._most = (16 if nodes < 10_000 else 64), max(64, 20_000_000 // nodes)
            self._patience = 2 * sum(shape) + 64 + (int(min(10 / (2 - omega), 1e7)) if omega < 2 else 0)

    def next_look(self) -> int:
        last = self.iterations[-1]
        return last + min(max(last // 32 * 16, self._least), self._most)

    def record(self, iteration: int, residual: float) -> None:
        self.iterations.append(iteration)
        self.residuals.append(residual)

    def verdict(self, size: Callable[[], float]) -> Status | None:
        """Judge the run so far. `size` returns ‖u‖."""
        iterations, residuals = self.iterations, self.residuals
        if residuals[-1] < residuals[-2] * (1 - _FLAT):
            return None
        window = max(self._patience, iterations[-1] // 8)
        middle = bisect_right(iterations, iterations[-1] - window)
        start = bisect_left(iterations, iterations[max(middle - 1, 0)] - window)
        if start == 0:
            return None
        earlier, recent = max(residuals[start:middle]), max(residuals[middle:])
        if recent < earlier * (1 - _FLAT):
            return None
        if self.errors and min(self.errors[middle - 1 :]) < 0.99 * min(self.errors[: middle - 1]):
            return None  # a residual at round-off can hide an error that is still falling
        if self._omega > 2:
            return Status.DIVERGED
        flat = max(residuals[start:]) <= min(residuals[start:]) * (1 + 2 * _FLAT)
        return Status.STAGNATED if flat or self._omega == 2 or recent <= ROUND_OFF * size() else None

    def factor(self) -> float:
        """Return the mean reduction per iteration over the last half of the run, or a little more."""
        iterations, residuals = self.iterations, self.residuals
        half = bisect_right(iterations, iterations[-1] // 2) - 1
        if iterations[half] == iterations[-1] or not residuals[half] > 0 or not math.isfinite(residuals[-1]):
            return math.nan
        return (residuals[-1] / residuals[half]) ** (1 / (iterations[-1] - iterations[half]))
