"""The exact solution of a stencil's equations, against which iterates are measured."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kernels.stencil import Stencil

_FACTORISED_UP_TO = 20_000
"""On so few nodes LU is quick, and spares a study of relaxation the compiling of multigrid."""
_LU_BYTES = 2000
_EPSILON = 2.0**-52

Solve = Callable[[np.ndarray], np.ndarray]


def _reduce(solver: Any, singular: bool) -> np.ndarray:
    """Cut a solver's residual by seven digits. On a singular system, rounding leaves a part that nothing removes."""
    first, steps = solver.residual, 6 if singular else 150
    for _ in range(150 // steps):
        before = solver.residual
        solver.advance(steps, 1e-7 * first, 1e6 * first)
        if not 1e-7 * first < solver.residual < before / 2:
            break
    return solver.solution()


def _by_krylov(stencil: Stencil, grids: Any, residual: np.ndarray) -> np.ndarray:
    from kernels.krylov import ConjugateGradients

    solver = ConjugateGradients(replace(stencil, rhs=residual), None, grids)
    solver.advance(150, 1e-7 * solver.residual)
    return solver.solution()


def _by_cycles(stencil: Stencil, grids: Any, residual: np.ndarray) -> np.ndarray:
    from kernels.multigrid import Multigrid

    return _reduce(Multigrid(replace(stencil, rhs=residual), None, grids), stencil.singular)


def _extent(stencil: Stencil, field: np.ndarray) -> tuple[float, float]:
    """Return the spread of a field over the unknowns, and its largest size."""
    where: Any = stencil.diagonal > 0 if stencil.per_node else True
    low, high = float(field.min(where=where, initial=math.inf)), float(field.max(where=where, initial=-math.inf))
    return high - low, max(high, -low)


def _solves(stencil: Stencil, u: np.ndarray) -> bool:
    """A solver that has broken down makes small corrections too, so they must also have removed the residual."""
    return stencil.residual(u) <= 1e-12 * max(stencil.norm(u), stencil.norm(stencil.rhs))


def _refine(stencil: Stencil, solve: Solve) -> np.ndarray | None:
    """Correct until the corrections are negligible, or return None if they stop shrinking before that."""
    u, residual, previous = np.zeros(stencil.shape), np.empty(stencil.shape), math.inf
    for step in range(40):
        if stencil.residual(u, residual) == 0:
            return u
        correction = solve(residual)
        u += correction
        size, (width, largest) = _extent(stencil, correction)[not stencil.singular], _extent(stencil, u)
        if step and size <= max(1e-11 * width, 4 * _EPSILON * largest):
            return u if _solves(stencil, u) else None
        if not size < 0.7 * previous and step > 1:
            return u if size <= max(1e-9 * width, 64 * _EPSILON * largest) and _solves(stencil, u) else None
        previous = size
    return None


def _cycle_on(stencil: Stencil, grids: Any) -> np.ndarray | None:
    """The same for grids whose every step is such a correction, which takes no further arrays."""
    grids.load(stencil.rhs, None)
    quiet, negligible = 0, 0.0
    for step in range(100):
        if not grids.iterate() < math.inf:
            break
        if step in (3, 10):
            width, largest = _extent(stencil, grids.solution(lend=True))
            negligible = max(1e-13 * width, 4 * _EPSILON * largest)
        quiet = quiet + 1 if step > 2 and grids.last_change() <= negligible else 0
        if quiet == 2:
            return grids.solution() if _solves(stencil, grids.solution()) else None
    return None


def _by_multigrid(stencil: Stencil) -> np.ndarray | None:
    from kernels.multigrid import hierarchy

    grids = hierarchy(stencil)
    if hasattr(grids, "last_change") and not stencil.singular and (u := _cycle_on(stencil, grids)) is not None:
        return u
    return _refine(stencil, partial(_by_krylov if grids.needs_krylov else _by_cycles, stencil, grids))


def _by_factors(stencil: Stencil) -> np.ndarray | None:
    from kernels.direct import Factors

    try:
        factors = Factors(stencil)
    except (RuntimeError, MemoryError):  # SuperLU found a zero pivot, or no room
        return None
    u = _refine(stencil, factors.approximate)
    return _refine(stencil, partial(_by_krylov, stencil, factors)) if u is None else u


def _by_sines(stencil: Stencil) -> np.ndarray | None:
    """Diagonalise a small constant operator by dense sine matrices, which spares a study the import of SciPy."""
    if not stencil.constant or max(stencil.shape) > 256:
        return None
    angles = [np.pi * np.arange(1, size + 1) / (size + 1) for size in stencil.shape]
    left, right = (np.sin(np.outer(a, np.arange(1, len(a) + 1))) * (2 / (len(a) + 1)) ** 0.5 for a in angles)
    first, second = (
        4 * weight * np.sin(a / 2) ** 2 for weight, a in zip(stencil.couplings.flat[::2], angles, strict=True)
    )
    values = stencil.row_sum + first[:, None] + second
    return _refine(stencil, lambda residual: left @ (left @ residual @ right / values) @ right)


def exact_solution(stencil: Stencil, memory: float = math.inf) -> np.ndarray | None:
    """Return the solution to round-off, or None if doubles, or `memory` bytes, cannot find it."""
    ways = [_by_multigrid, *[_by_factors] * (stencil.rhs.size * _LU_BYTES < memory)]
    with np.errstate(all="ignore"):
        found = (way(stencil) for way in [_by_sines, *ways[:: -1 if stencil.rhs.size <= _FACTORISED_UP_TO else 1]])
        return next((u for u in found if u is not None), None)
