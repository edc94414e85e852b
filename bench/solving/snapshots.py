"""The iterates of a finished solve at chosen iterations, and their errors, found by repeating it."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from bench import machine
from bench.errors import InputError, whole
from bench.methods.base import Control
from bench.problems.system import System
from bench.solving.accuracy import reference
from bench.solving.execution import iterate_after
from bench.solving.replay import RunRecord, restarted
from bench.solving.stopping import NO_GOAL

if TYPE_CHECKING:
    import xarray as xr

_BYTES_PER_VALUE = 48
"""The memory for one node of one snapshot: its two doubles, with room to work on them."""
_ITERATIONS_PER_CALL = 10_000
"""A long run is advanced by this many iterations at a time, so that it can be interrupted."""


def snapshots(
    system: System, run: RunRecord, last_iterate: np.ndarray, iterations: int | Iterable[int], like: "xr.DataArray"
) -> "xr.Dataset":
    """Return `u` and `error` by `iteration`, in rising order, on the coordinates of the solution `like`."""
    import xarray as xr

    counts = _checked_counts(iterations, like.size)
    with np.errstate(all="ignore"):  # The run may diverge.
        iterates = (
            _self_stopping(system, run, last_iterate, counts)
            if run.method.stops_itself
            else _driven(system, run, counts)
        )
        u = np.array([system.on_grid(iterate) for iterate in iterates])
        exact = reference(system).u
        error = u - (np.nan if exact is None else system.on_grid(exact))

    dims = ("iteration", *like.dims)
    attributes = {"problem": system.problem.name, "method": run.method.name}
    return xr.Dataset({"u": (dims, u), "error": (dims, error)}, {"iteration": counts, **like.coords}, attributes)


def _checked_counts(iterations: int | Iterable[int], nodes: int) -> list[int]:
    is_one = isinstance(iterations, str) or not np.iterable(iterations)
    given: Iterable[object] = [iterations] if is_one else iterations  # type: ignore[assignment]
    most = max(1, machine.memory() // (_BYTES_PER_VALUE * nodes))
    counts = set()
    for place, count in enumerate(given):
        if place >= most:
            raise InputError(f"iterations has too many values for the memory; on this grid, give at most {most:,}")
        counts.add(whole("a snapshot's iteration", count, 0))
    if not counts:
        raise InputError("iterations is empty; give some, such as [0, 1, 10]")
    return sorted(counts)


def _driven(system: System, run: RunRecord, counts: list[int]) -> Iterator[np.ndarray]:
    solver = restarted(system, run)
    for count in counts:
        # An iterate that is exact, or has overflowed, stands for all the later ones.
        while solver.iteration < count and 0 < solver.residual < np.inf:
            solver.advance(min(count - solver.iteration, _ITERATIONS_PER_CALL), NO_GOAL)
        yield solver.solution()


def _self_stopping(system: System, run: RunRecord, last_iterate: np.ndarray, counts: list[int]) -> Iterator[np.ndarray]:
    """Call the method again for each count. One that has no iteration limit can show only its start and its end."""
    for count in counts:
        if count == 0:
            yield system.stencil.field(system.start)
        elif count == run.iterations:
            yield last_iterate
        elif Control.ITERATION_LIMIT in run.method.controls:
            yield iterate_after(run.method, system, run.omega, count, run.threads)
        else:
            remedy = "; or give its function a parameter max_iterations" if run.method.is_custom else ""
            raise InputError(
                f'the method "{run.method.name}" cannot be stopped at iteration {count}; ask for 0 and '
                f"{run.iterations}{remedy}"
            )
