"""Which results of format 1 may a later correction have outdated?

They were stored before iteration error was measured, before thin layers were looked for, and before code that is
reached indirectly was followed. Each is judged by its own numbers, so textbook problems are not affected.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bench.changes.definitions import Definitions, Key
from bench.errors import InputError
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.status import CODES, Status
from bench.store.table import Table


def _hidden_error(problem: Problem, M: int, N: int) -> tuple[float, bool]:
    """Return the iteration error that a relative residual of 1 can hide, and whether the grid misses a feature."""
    from bench import machine
    from bench.problems.scheme.conductivity import Conductivity
    from bench.problems.scheme.mesh import Mesh
    from bench.problems.system import System
    from bench.solving.accuracy import reference
    from kernels.refinement import exact_solution

    system = System(problem, M, N)
    missed = system.unresolved or Conductivity(Mesh(system.grid)).has_thin_layers
    exact, stencil = reference(system), system.stencil
    if exact.u is None:
        return np.inf, missed
    # What iteration leaves behind is smooth, and a smooth residual is amplified most.
    residual = stencil.field(np.ones(int(stencil.unknown.sum())))
    if system.singular:
        residual = stencil.field((exact.u - exact.u[stencil.unknown].mean())[stencil.unknown])
        residual -= stencil.unknown * (residual * stencil.diagonal).sum() / (stencil.unknown * stencil.diagonal).sum()
    error = exact_solution(replace(stencil, rhs=residual), machine.memory() / 2) if residual.any() else residual
    if error is None:
        return np.inf, missed
    return system.scale * np.abs(error).max() / (stencil.norm(residual) or 1) / exact.range, missed


def _of_problem(table: Table, problem: Problem, p: int, old: np.ndarray) -> Iterator[tuple[str, tuple, np.ndarray]]:
    from bench.solving.accuracy import bound

    for m, n in np.argwhere(old[p].any((0, 3, 4))).tolist():
        M, N, place = table.axes["M"][m], table.axes["N"][n], np.s_[p, :, m, n]
        hidden, missed = np.inf, False
        with suppress(InputError):
            hidden, missed = _hidden_error(problem, M, N)
        allowed = np.array([bound(tolerance, M, N) for tolerance in table.axes["tolerance"]])
        status, residual = table.arrays["status"][place], table.arrays["residual"][place]
        loose = (status == CODES[Status.CONVERGED]) & ~(residual * hidden <= allowed)
        yield "their iteration error was not measured, and the problem is badly scaled", place, loose
        yield "the grid missed a thin feature", place, np.array(missed)
        at_floor = (status == CODES[Status.STAGNATED]) & (residual < 1e-3)
        yield "they stagnated, perhaps at the right answer", place, at_floor


def outdated(
    table: Table, definitions: Definitions, items: dict[Key, Problem | Method], of_format_1: np.ndarray
) -> dict[str, np.ndarray]:
    """Flag the results of these problems and methods that may be wrong, by the reason."""
    arrays, found = table.arrays, dict[str, np.ndarray]()
    old = of_format_1 & ~np.isnan(arrays["iterations_run"])
    if not old.any():
        return found

    def add(reason: str, place: object, flags: object = True) -> None:
        found.setdefault(reason, np.zeros(table.shape, bool))[place] |= old[place] & flags  # type: ignore

    for (kind, label), item in items.items():
        place, own = table.of(kind, label), (kind, label) in definitions.own
        status = arrays["status"][place]
        if own and definitions.digesters[kind, label].indirect:
            add("the code or files that they used were not all recorded", place)
        if isinstance(item, Method) and item.stops_itself:
            add("the solver may only have stopped in another norm", place, status == CODES[Status.FALSE_CONVERGENCE])
        if isinstance(item, Problem):
            for name in (name for name in item.quantities if name in table.quantities):
                add("a quantity is NaN", place, (status == CODES[Status.CONVERGED]) & np.isnan(arrays[name][place]))
            for finding in _of_problem(table, item, place, old) if own else ():
                add(*finding)
    return {reason: flags for reason, flags in found.items() if flags.any()}
