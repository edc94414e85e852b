"""Find the results of format 1 that a later correction may have outdated. `releases` adds them to its review.

The release that wrote format 1 did not measure the iteration error, did not look for thin layers, and did not follow
code that is reached indirectly. Warning of all its results would be needless, so each is judged by its own stored
numbers, and those of textbook problems are not affected.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.changes.definitions import Definitions
from bench.changes.parts import Key
from bench.errors import InputError
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.status import CODES, Status
from bench.store.table import Table

if TYPE_CHECKING:
    from bench.problems.system import System

_SMALL_RESIDUAL = 1e-3
"""A run that stagnated below this relative residual may have stopped at round-off, with the right answer."""


class _Suspicion(NamedTuple):
    """A reason to suspect some results. `where` picks cells from a table's arrays, and `holds` flags some of those."""

    reason: str
    where: int | tuple[int | slice, ...]
    holds: np.ndarray | bool = True


def suspect_results(
    table: Table, definitions: Definitions, items: dict[Key, Problem | Method], of_format_1: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, by reason, those cells among `of_format_1` whose results may be wrong.

    Only the problems and methods in `items` are examined. Each reason completes "an earlier release stored them, and".
    """
    candidates = of_format_1 & ~np.isnan(table.arrays["iterations_run"])
    if not candidates.any():
        return {}
    by_reason: dict[str, np.ndarray] = {}
    for key, item in items.items():
        for reason, where, holds in _suspicions(table, definitions, key, item, candidates):
            cells = by_reason.setdefault(reason, np.zeros(table.shape, bool))
            cells[where] |= candidates[where] & holds
    return {reason: cells for reason, cells in by_reason.items() if cells.any()}


def _suspicions(
    table: Table, definitions: Definitions, key: Key, item: Problem | Method, candidates: np.ndarray
) -> Iterator[_Suspicion]:
    """Yield the reasons to suspect the results of one problem or method."""
    kind, label = key
    index = table.index_of(kind, label)
    status = table.arrays["status"][index]
    is_users = key in definitions.own
    if is_users and definitions.digesters[key].missed_by_format_1:
        yield _Suspicion("the code or files that they used were not all recorded", index)
    if isinstance(item, Method):
        if item.stops_itself:
            false_convergence = status == CODES[Status.FALSE_CONVERGENCE]
            yield _Suspicion("the solver may only have stopped in another norm", index, false_convergence)
        return
    for name in item.quantities:
        if name in table.quantities:
            converged = status == CODES[Status.CONVERGED]
            yield _Suspicion("a quantity is NaN", index, converged & np.isnan(table.arrays[name][index]))
    if is_users:
        yield from _suspicions_by_grid(table, label, item, candidates)


def _suspicions_by_grid(table: Table, label: str, problem: Problem, candidates: np.ndarray) -> Iterator[_Suspicion]:
    """Discretise a user's problem on each grid that has candidates, and yield the reasons to suspect those."""
    from bench.solving.accuracy import allowed_iteration_error

    problem_index = table.axes["problem"].index(label)
    # The axes that are left are method, M, N, omega and tolerance.
    grid_has_candidates = candidates[problem_index].any(axis=(0, 3, 4))
    for m, n in np.argwhere(grid_has_candidates).tolist():
        M, N = table.axes["M"][m], table.axes["N"][n]
        index = np.s_[problem_index, :, m, n]
        status = table.arrays["status"][index]
        residual = table.arrays["residual"][index]
        error_per_residual, misses_feature = _examine_grid(problem, M, N)

        allowed_error = np.array([allowed_iteration_error(tolerance, M, N) for tolerance in table.axes["tolerance"]])
        is_accurate = residual * error_per_residual <= allowed_error
        maybe_inaccurate = (status == CODES[Status.CONVERGED]) & ~is_accurate
        yield _Suspicion(
            "their iteration error was not measured, and the problem is badly scaled", index, maybe_inaccurate
        )
        yield _Suspicion("the grid missed a thin feature", index, misses_feature)
        maybe_at_round_off = (status == CODES[Status.STAGNATED]) & (residual < _SMALL_RESIDUAL)
        yield _Suspicion("they stagnated, perhaps at the right answer", index, maybe_at_round_off)


def _examine_grid(problem: Problem, M: int, N: int) -> tuple[float, bool]:
    """Return `_error_per_residual` on a grid, and whether the grid is too coarse for a feature of the problem."""
    from bench.problems.scheme.conductivity import Conductivity
    from bench.problems.scheme.mesh import Mesh
    from bench.problems.uniform_system import UniformSystem

    try:
        system = UniformSystem(problem, M, N)
        misses_feature = system.unresolved or Conductivity(Mesh(system.grid)).has_thin_layers
        return _error_per_residual(system), misses_feature
    except (InputError, OverflowError):  # This release refuses the problem on this grid, so nothing bounds the error.
        return np.inf, False


def _error_per_residual(system: "System") -> float:
    """Estimate the iteration error that a relative residual of 1 can hide, or return infinity if that fails.

    The residual r that an iteration leaves behind is smooth, and a smooth residual is amplified most. So this solves
    A e = r for a smooth r, and compares the sizes of e and r. The iteration error is max |e| as a share of the
    solution's range, and the relative residual is ‖r‖₂ / `system.scale`.
    """
    from bench import machine
    from bench.solving.accuracy import reference
    from kernels.refinement import exact_solution

    exact = reference(system)
    if exact.u is None:
        return np.inf
    stencil = system.stencil
    residual = _smooth_residual(system, exact.u)
    error = exact_solution(replace(stencil, rhs=residual), machine.memory() / 2) if residual.any() else residual
    if error is None:
        return np.inf
    return system.scale * np.abs(error).max() / (stencil.norm(residual) or 1) / exact.range


def _smooth_residual(system: "System", solution: np.ndarray) -> np.ndarray:
    """Return a smooth right-hand side for which the system is solvable. It and `solution` have the stencil's shape."""
    stencil = system.stencil
    unknown = stencil.unknown
    if not system.singular:
        return stencil.field(np.ones(int(unknown.sum())))
    # A singular system has no solution for a constant right-hand side. So the shape of the exact solution is taken,
    # and shifted to meet the compatibility condition: its mean, weighted by the diagonal, must be zero.
    centred = solution - solution[unknown].mean()
    residual = stencil.field(centred[unknown])
    weighted_sum = (residual * stencil.diagonal).sum()
    total_weight = (unknown * stencil.diagonal).sum()
    residual -= unknown * weighted_sum / total_weight
    return residual
