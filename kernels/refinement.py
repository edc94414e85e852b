"""The exact solution of a stencil's equations, against which iterates are measured."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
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


def _accelerated(stencil: Stencil, grids: Any, residual: np.ndarray) -> np.ndarray:
    from kernels.krylov import ConjugateGradients

    solver = ConjugateGradients(replace(stencil, rhs=residual), None, grids)
    solver.advance(150, 1e-7 * solver.residual)
    return solver.solution()


def _solvers(stencil: Stencil, memory: float) -> Iterator[Solve]:
    """Yield ways to solve for a correction, the cheapest first."""
    from kernels.direct import Factors

    def by_multigrid() -> Solve:
        from kernels.multigrid import hierarchy

        return partial(_accelerated, stencil, hierarchy(stencil))

    small = stencil.rhs.size <= _FACTORISED_UP_TO
    if not small:
        yield by_multigrid()
    if stencil.rhs.size * _LU_BYTES < memory:
        with suppress(RuntimeError, MemoryError):  # SuperLU found a zero pivot, or no room
            factors = Factors(stencil)
            yield factors.approximate
            yield partial(_accelerated, stencil, factors)
    if small:
        yield by_multigrid()


def _refine(stencil: Stencil, solve: Solve) -> np.ndarray | None:
    """Correct until the corrections are negligible, or return None if they stop shrinking before that."""
    u, residual, previous = np.zeros(stencil.shape), np.empty(stencil.shape), math.inf
    where: Any = stencil.diagonal > 0 if stencil.per_node else True

    def spread(field: np.ndarray) -> float:
        return float(field.max(where=where, initial=-math.inf) - field.min(where=where, initial=math.inf))

    for step in range(40):
        before = stencil.residual(u, residual)
        if before == 0:
            return u
        correction = solve(residual)
        u += correction
        size = spread(correction) if stencil.singular else max(correction.max(), -correction.min())
        rounding, width = _EPSILON * max(u.max(), -u.min()), spread(u)
        # A solver that has broken down makes small corrections too, so they must also remove the residual.
        if step and size <= max(1e-11 * width, 4 * rounding):
            return u if stencil.residual(u) <= 1e-12 * max(stencil.norm(u), stencil.norm(stencil.rhs)) else None
        if not size < 0.7 * previous and step > 1:
            return u if size <= max(1e-9 * width, 64 * rounding) else None
        previous = size
    return None


def exact_solution(stencil: Stencil, memory: float = math.inf) -> np.ndarray | None:
    """Return the solution to round-off, or None if doubles, or `memory` bytes, cannot find it."""
    with np.errstate(all="ignore"):
        return next((u for solve in _solvers(stencil, memory) if (u := _refine(stencil, solve)) is not None), None)
