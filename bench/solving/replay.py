"""Record the history of a finished solve by repeating it, off the clock.

Recording during the timed run would slow it. Solves are deterministic, so a repeat goes through the same iterates.
A `Result` keeps a `RunRecord`, and calls `replay` when its history is asked for.
"""

from typing import NamedTuple

import numpy as np

from bench.methods.base import Iteration, Method
from bench.problems.system import System
from bench.solving.stopping import NO_GOAL


class RunRecord(NamedTuple):
    """What it takes, besides the system, to repeat a run."""

    method: Method
    omega: float
    """The relaxation factor that the run used, so that one that was searched for is not searched for again."""
    threads: int
    iterations: int
    reported_residuals: list[float] | None = None
    """The residuals that a self-stopping method reported, which are all that can be known of its history."""


class Trace(NamedTuple):
    """The history of a solve, with one row for each iteration that is recorded. The first is iteration 0."""

    iterations: np.ndarray
    """The iterations' numbers, of shape (rows,)."""
    residuals: np.ndarray
    """The relative residuals, of shape (rows,)."""
    probe_values: np.ndarray
    """The iterates at the problem's probe points, of shape (rows, points). They are NaN where not recorded."""

    @classmethod
    def unfilled(cls, system: System, iterations: np.ndarray) -> "Trace":
        rows = len(iterations)
        return cls(iterations, np.full(rows, np.nan), np.full((rows, len(system.grid.probes)), np.nan))

    @classmethod
    def empty(cls, system: System) -> "Trace":
        return cls.unfilled(system, np.zeros(0, int))


def replay(system: System, run: RunRecord, last_iterate: np.ndarray, most_rows: int | None, probes: bool) -> Trace:
    """Return the history of a run that ended at `last_iterate`, which is on the stencil's box.

    A history that is longer than `most_rows` is thinned. With `probes` false, the probes' values may be left NaN.
    """
    iterations = _iterations_to_record(run.iterations, most_rows)
    with np.errstate(all="ignore"):  # The run may have diverged.
        if run.method.stops_itself:
            return _trace_self_stopping(system, run, iterations, last_iterate)
        return _trace_driven(system, run, iterations, probes)


def _iterations_to_record(last: int, most_rows: int | None) -> np.ndarray:
    """Return 0, 1, ..., `last`. If those are too many, give a quarter of the rows to the first, and spread the rest."""
    if most_rows is None or last < most_rows:
        return np.arange(last + 1)
    consecutive = most_rows // 4
    spread = np.linspace(consecutive, last, most_rows - consecutive).round().astype(int)
    return np.concatenate([np.arange(consecutive), spread])


def _at_probes(system: System, iterate: np.ndarray) -> np.ndarray:
    return system.calculus.interpolate(system.scheme_values(iterate), *system.grid.probes.T)


def restarted(system: System, run: RunRecord) -> Iteration:
    """Set a driven method up afresh, as it was for a run."""
    # The count alone decides where this solve ends, so it needs no tolerance.
    job = run.method.new_job(system, run.omega, tolerance=0.0, threads=run.threads, limit=run.iterations)
    solver = run.method.setup(job)
    assert not callable(solver)
    return solver


def _trace_driven(system: System, run: RunRecord, iterations: np.ndarray, probes: bool) -> Trace:
    """Repeat the solve, and stop it at each of `iterations`."""
    solver = restarted(system, run)
    trace = Trace.unfilled(system, iterations)
    for row, iteration in enumerate(iterations.tolist()):
        solver.advance(iteration - solver.iteration, NO_GOAL)
        trace.residuals[row] = system.relative_residual(solver.residual)
        if probes:
            trace.probe_values[row] = _at_probes(system, solver.solution())
    return trace


def _trace_self_stopping(system: System, run: RunRecord, iterations: np.ndarray, last_iterate: np.ndarray) -> Trace:
    """Return what is known without running the method again: the two ends, and any residuals that it reported."""
    trace = Trace.unfilled(system, iterations)
    reported = run.reported_residuals
    if reported and len(reported) == run.iterations:
        trace.residuals[1:] = np.array(reported)[iterations[1:] - 1]  # They begin after iteration 1.

    first_iterate = system.stencil.field(system.start)
    for row, iterate in ((0, first_iterate), (-1, last_iterate)):
        trace.probe_values[row] = _at_probes(system, iterate)
        if np.isnan(trace.residuals[row]):
            trace.residuals[row] = system.relative_residual(system.stencil.residual(iterate))

    known = ~np.isnan(trace.residuals)
    return Trace(iterations[known], trace.residuals[known], trace.probe_values[known])
