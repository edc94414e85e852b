"""The convergence monitor, which tells divergence and stagnation from a run that is slow, or in a transient.

A driven method is interrupted now and then for a *check*. The monitor decides at which iterations, keeps the residual
norm at each, and says from that history when the run is hopeless. Whether the run has succeeded is for its stopping
mode to say: see `stopping`.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence

from bench.status import Status

DIVERGENCE_GROWTH = 1e10
"""A residual this many times the first has diverged. SOR's transient at ω = 1.99 stays below 1e5."""
ROUND_OFF = 1e4 * 2.0**-52
"""A residual norm below this share of ‖u‖₂ may be all rounding error."""

_LEAST_PROGRESS = 1e-10
"""A residual that falls by less than this share of itself has not fallen."""
_ERROR_PROGRESS = 0.99
"""An iteration error is still falling if it gets below this share of its least earlier value."""

# The schedule of checks and the length of the windows, for methods that need many iterations. All are tuned values.
_SMALL_GRID_NODES = 10_000
_SMALL_GRID_INTERVAL = 16
_LARGE_GRID_INTERVAL = 64
"""The fewest iterations between checks, on grids below `_SMALL_GRID_NODES` nodes and on larger ones."""
_INTERVAL_MULTIPLE = 16
"""An interval that is neither the shortest nor the longest is a multiple of this."""
_MOST_UPDATES_PER_INTERVAL = 20_000_000
"""The node updates after which a check is due. Only at a check can a run time out, or pause."""
_WINDOW_MARGIN = 64
"""Iterations that a window has on any grid, however small."""
_SOR_DECAY_TIMES = 10
"""The number of SOR's decay times, of 1/(2 - ω) iterations each, that a window spans."""
_LONGEST_SOR_WAIT = 1e7
"""The most iterations that those decay times may add, as ω nears 2."""
_WINDOWS_PER_RUN = 8
"""In a long run, a window grows to the iterations so far divided by this."""

_MULTIGRID_WINDOW = 4
"""The shortest window for a method that needs few iterations, every one of which should make progress."""


def _shortest_window(shape: tuple[int, ...], omega: float) -> int:
    """Return the iterations for which relaxation or CG may make no progress, and yet be in a transient.

    A sweep may carry information only one node further, so the window grows with the sides of the box. And SOR
    shrinks the error by a factor of ω - 1 a sweep at best, so it grows as ω nears 2. `omega` is NaN for CG.
    """
    window = 2 * sum(shape) + _WINDOW_MARGIN
    if omega < 2:
        window += int(min(_SOR_DECAY_TIMES / (2 - omega), _LONGEST_SOR_WAIT))
    return window


class ConvergenceMonitor:
    """The history of one run's checks. Call `configure` before the run starts or resumes.

    The schedule of checks depends on iteration counts and never on the clock, so a run that is resumed from a
    checkpoint ends exactly as an unbroken one does.
    """

    def __init__(self, iterations: Sequence[int], residuals: Sequence[float], errors: Sequence[float] = ()) -> None:
        self.iterations = list(iterations)
        """The iteration at which each check was made. The first is 0."""
        self.residuals = list(residuals)
        """The residual norm ‖D⁻¹(f - Au)‖₂ at each check."""
        self.errors = list(errors)
        """The error at each check but the first, if an error search adds them. `errors[k - 1]` has `residuals[k]`."""

    def configure(self, scale: float, shape: tuple[int, ...], omega: float, needs_few_iterations: bool) -> None:
        """Fit the schedule and the windows to a run.

        `scale` is the norm that residuals are relative to, and `shape` is that of the stencil's box.
        """
        self.ceiling = DIVERGENCE_GROWTH * max(self.residuals[0], scale)
        """The residual norm at which the run has diverged. The kernels stop there, and `execution` ends the run."""
        self._omega = omega
        if needs_few_iterations:
            self._shortest_interval = 1
            self._longest_interval = 1
            self._shortest_window = _MULTIGRID_WINDOW
        else:
            nodes = shape[0] * shape[1]
            self._shortest_interval = _SMALL_GRID_INTERVAL if nodes < _SMALL_GRID_NODES else _LARGE_GRID_INTERVAL
            self._longest_interval = max(_LARGE_GRID_INTERVAL, _MOST_UPDATES_PER_INTERVAL // nodes)
            self._shortest_window = _shortest_window(shape, omega)

    def next_check(self) -> int:
        """Return the iteration of the next check. Within bounds, the interval is half of the iterations so far."""
        last = self.iterations[-1]
        interval = last // (2 * _INTERVAL_MULTIPLE) * _INTERVAL_MULTIPLE
        return last + min(max(interval, self._shortest_interval), self._longest_interval)

    def record(self, iteration: int, residual: float) -> None:
        self.iterations.append(iteration)
        self.residuals.append(residual)

    def diagnose(self, solution_norm: Callable[[], float]) -> Status | None:
        """Return the status with which a hopeless run should end, or None if the run should go on.

        The latest checks are divided into two windows of iterations. The run makes progress if its largest residual
        in the recent window is below that in the earlier one. Without progress it has diverged if ω > 2. It has
        stagnated if ω = 2, or if the residual is flat or at round-off. Any other run is in a transient.

        `solution_norm` returns ‖u‖₂. That takes a pass over the grid, so it is called only when needed.
        """
        iterations = self.iterations
        residuals = self.residuals
        if residuals[-1] < residuals[-2] * (1 - _LEAST_PROGRESS):
            return None

        # Find the index of the first check in each window.
        window = max(self._shortest_window, iterations[-1] // _WINDOWS_PER_RUN)
        recent_start = bisect_right(iterations, iterations[-1] - window)
        earlier_end_iteration = iterations[max(recent_start - 1, 0)]
        earlier_start = bisect_left(iterations, earlier_end_iteration - window)
        if earlier_start == 0:
            return None  # The earlier window reaches back to the start, so the run may be too young to fill it.

        earlier_peak = max(residuals[earlier_start:recent_start])
        recent_peak = max(residuals[recent_start:])
        if recent_peak < earlier_peak * (1 - _LEAST_PROGRESS) or self._error_is_falling(recent_start):
            return None

        if self._omega > 2:
            return Status.DIVERGED
        both_windows = residuals[earlier_start:]
        is_flat = max(both_windows) <= min(both_windows) * (1 + 2 * _LEAST_PROGRESS)
        if is_flat or self._omega == 2 or recent_peak <= ROUND_OFF * solution_norm():
            return Status.STAGNATED
        return None

    def _error_is_falling(self, recent_start: int) -> bool:
        """Say whether the error has reached a new low since that check. A residual at round-off can hide this."""
        if not self.errors:
            return False
        earlier_errors = self.errors[: recent_start - 1]
        recent_errors = self.errors[recent_start - 1 :]
        return min(recent_errors) < _ERROR_PROGRESS * min(earlier_errors)

    def convergence_factor(self) -> float:
        """Return the geometric mean of the residual's reduction per iteration, or NaN if there is none.

        The mean runs from the last check in the first half of the run, to the end.
        """
        middle = bisect_right(self.iterations, self.iterations[-1] // 2) - 1
        span = self.iterations[-1] - self.iterations[middle]
        first = self.residuals[middle]
        last = self.residuals[-1]
        if span == 0 or not first > 0 or not math.isfinite(last):
            return math.nan
        return (last / first) ** (1 / span)
