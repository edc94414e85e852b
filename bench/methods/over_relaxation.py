"""What SOR, SSOR and line SOR share: ω comes from the method's option, the study's axis, theory, or a search."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from bench.methods.base import Iteration, Job

if TYPE_CHECKING:
    from kernels.stencil import Stencil

Start = Callable[[Job, float], Iteration]
"""Sets a relaxation up for a job, with a given ω."""


def with_chosen_omega(
    start: Start, omega: float | str | None, best_omega: Callable[["Stencil"], float]
) -> Callable[[Job], Iteration]:
    """Return a method's `setup`. `omega` is a number, "auto" for `best_omega`, "search", or None for the axis."""

    def setup(job: Job) -> Iteration:
        # The job has an ω already if the study gave one, or if this run resumes or replays an earlier one.
        if isinstance(omega, float):
            job.omega = omega
        elif math.isnan(job.omega):
            job.omega = best_omega(job.system.stencil)
            if omega == "search":
                job.omega = _OmegaSearch(job, start, job.omega).best_omega()
        return start(job, job.omega)

    return setup


class _OmegaSearch:
    """Finds by trial solves the ω with which SOR takes the fewest iterations. The method is charged for the time.

    The search variable is the *offset* s in 2 - ω = 2ˢ·(2 - ω₀), where ω₀ is Young's value. So s = 0 is Young's ω, and
    a larger s is a smaller ω. A coarse scan of s is followed by a descent with ever shorter steps. The constants are
    tuned values.
    """

    _SCAN = (0, 0.5, -0.5, 1, -1, 1.5, 2, 2.5, 3)
    _STEPS = (0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625)
    _LEAST_OMEGA = 0.5
    """Only an ω above this is tried."""
    _BASE_ITERATIONS = 200
    _DECAY_TIMES = 200
    """A trial is given up after `_BASE_ITERATIONS`, plus this many of SOR's decay times of 1/(2 - ω₀) iterations."""

    def __init__(self, job: Job, start: Start, young_omega: float) -> None:
        self._job = job
        self._start = start
        self._young_omega = young_omega
        self._most_iterations = min(job.limit, self._BASE_ITERATIONS + int(self._DECAY_TIMES / (2 - young_omega)))
        self._costs: dict[float, float] = {}
        """For each offset that was tried, its iterations plus a fraction to break ties; infinite if it was given up."""

    def best_omega(self) -> float:
        if self._job.goal > 0:  # With zero data there is nothing to solve, and so nothing to compare.
            for offset in self._SCAN:
                self._try(offset)
        best = 0.0
        if self._costs:
            for step in self._STEPS:
                best = self._descend(best, step)
        return self._omega(best)

    def _omega(self, offset: float) -> float:
        return 2 - (2 - self._young_omega) * 2**offset

    def _descend(self, offset: float, step: float) -> float:
        """Try a step to either side, and move to the best offset so far, until that stays the same. Return it."""
        while True:
            self._try(offset - step)
            self._try(offset + step)
            best = min(self._costs, key=self._costs.__getitem__)
            if best == offset:
                return best
            offset = best

    def _try(self, offset: float) -> None:
        """Solve with this offset's ω and record the cost, unless it is known, out of range, or the time is up."""
        job = self._job
        omega = self._omega(offset)
        if omega <= self._LEAST_OMEGA or offset in self._costs or time.perf_counter() >= job.deadline:
            return
        solver = self._start(job, omega)
        # A trial that has taken as many iterations as the best so far cannot win by taking more.
        solver.advance(int(min([self._most_iterations, *self._costs.values()])), job.goal)
        if solver.residual <= job.goal:
            tie_break = solver.residual / job.goal / 2  # Among equal counts, the smaller residual wins.
            self._costs[offset] = solver.iteration + tie_break
        else:
            self._costs[offset] = math.inf
