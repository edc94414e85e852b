"""Record a history by repeating a finished solve, off the clock. Solves are deterministic."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.problems.system import System
from bench.solving.attempt import Attempt


def _thinned(last: int, most: int | None) -> np.ndarray:
    """Return 0..last, or if that is too many, a quarter of `most` in a row and the rest evenly spread."""
    if most is None or last < most:
        return np.arange(last + 1)
    return np.r_[np.arange(most // 4), np.linspace(most // 4, last, most - most // 4).round().astype(int)]


def replay(
    system: System, set_up: Callable[[], Any], run: Attempt, most: int | None, probes: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (iterations, relative residuals, probe values). `set_up` makes the run's solver afresh."""
    points, iterations = system.grid.probes, _thinned(run.iterations, most)
    residuals, values = np.full(len(iterations), np.nan), np.full((len(iterations), len(points)), np.nan)

    def note(row: int, norm: float, field: np.ndarray | None) -> None:
        residuals[row] = system.relative(norm)
        if field is not None:
            values[row] = system.calculus.interpolate(system.nodes(field, beyond=True), *points.T)

    with np.errstate(all="ignore"):
        if run.monitor:
            solver = set_up()
            for row, iteration in enumerate(iterations.tolist()):
                solver.advance(iteration - solver.iteration, 0.0)
                note(row, solver.residual, solver.solution() if probes else None)
        else:  # a solver that stops by itself shows its two ends, and any residuals it reported
            if run.residuals and len(run.residuals) == run.iterations:
                residuals[1:] = np.array(run.residuals)[iterations[1:] - 1]
            for row, field in ((0, system.stencil.field(system.start)), (-1, run.values)):
                reported = residuals[row]
                note(row, system.stencil.residual(field), field)
                residuals[row] = residuals[row] if np.isnan(reported) else reported
            known = ~np.isnan(residuals)
            iterations, residuals, values = iterations[known], residuals[known], values[known]
    return iterations, residuals, values
