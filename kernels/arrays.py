"""Solvers for callers who bring their own arrays, at unit spacing."""

import math
from typing import Any

import numpy as np

from kernels.multigrid import Multigrid, hierarchy
from kernels.relaxation import relaxation
from kernels.stencil import OFFSETS, Stencil


def _grid(name: str, values: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite real numbers; replace them")
    if shape is None and (array.ndim != 2 or min(array.shape) < 3):
        raise ValueError(f"{name} has shape {array.shape}; give a 2-D array of at least 3 × 3")
    if shape is not None and array.shape not in (shape, ()):
        raise ValueError(f"{name} has shape {array.shape}; give the shape of init_psi, {shape}")
    return np.array(np.broadcast_to(array, shape or array.shape), float, order="C")


def _interior(psi: np.ndarray, source: Any) -> Stencil:
    """Return the equations of all nodes but the edges."""
    held = psi.copy()
    held[1:-1, 1:-1] = 0
    rhs = held[:-2, 1:-1] + held[2:, 1:-1] + held[1:-1, :-2] + held[1:-1, 2:] - source
    return Stencil(np.full((4, 1, 1), 0.25), np.full((1, 1), 4.0), rhs / 4)


def solve_laplace(init_psi: Any, alpha: float, N_iter: int) -> tuple[np.ndarray, np.ndarray]:
    """Make `N_iter` lexicographic SOR sweeps with ω = `alpha`, holding the edges.

    Return the result and an (N_iter, 3) history: after each sweep, the middle column's values a
    quarter, a half and three quarters of the way down the rows. The input is not changed.
    """
    psi = _grid("init_psi", init_psi)
    if not 0 < alpha < math.inf:
        raise ValueError(f"alpha is {alpha!r}; give a finite number greater than 0")
    if not isinstance(N_iter, int | np.integer) or N_iter < 0:
        raise ValueError(f"N_iter is {N_iter!r}; give a whole number of at least 0")
    rows, columns = psi.shape
    upper = max(rows // 4, 1)
    probes = [(row - 1, columns // 2 - 1) for row in (upper, rows // 2, rows - 1 - upper)]
    solver = relaxation(_interior(psi, 0.0), psi[1:-1, 1:-1].copy(), "lexicographic", float(alpha))
    history = np.empty((N_iter, 3))
    for values in history:
        solver.advance(1, 0.0)
        values[:] = [solver.value(*probe) for probe in probes]
    psi[1:-1, 1:-1] = solver.solution()
    return psi, history


def solve_poisson(init_psi: Any, fixed_psi: Any, source: Any) -> np.ndarray:
    """Solve ∇²ψ = source to round-off by multigrid, holding the nodes flagged in `fixed_psi`.

    An edge node that is not flagged is insulated (zero normal derivative). No input is changed.
    """
    psi = _grid("init_psi", init_psi)
    free, source = _grid("fixed_psi", fixed_psi, psi.shape) == 0, _grid("source", source, psi.shape)
    if free.all():
        raise ValueError("fixed_psi flags no node, so ψ is not determined; flag at least one")
    box: Any = np.s_[1:-1, 1:-1]
    if free[box].all() and free.sum() == free[box].size:
        stencil = _interior(psi, source[box])
    else:
        box, stencil = np.s_[:, :], _masked(psi, free, source)
    solver = Multigrid(stencil, None, hierarchy(stencil))
    previous, first = math.inf, solver.residual
    while solver.residual > 0 and (solver.residual < 0.9 * previous or solver.residual > 1e-7 * first):
        if solver.iteration == 1000:
            raise ArithmeticError(f"the residual fell only to {solver.residual / first:.1e} of its first value")
        previous = solver.residual
        solver.advance(1, 0.0)
    psi[box] = np.where(free[box], solver.solution(), psi[box])
    return psi


def _masked(psi: np.ndarray, free: np.ndarray, source: np.ndarray) -> Stencil:
    m, n = psi.shape
    couplings, rhs = np.full((4, m, n), 0.25), -source / 4
    couplings[0, -1] = couplings[1, 0] = couplings[2, :, -1] = couplings[3, :, 0] = 0.5  # mirrored at the edges
    held, loose = np.pad(psi * ~free, 1), np.pad(free, 1)
    for coupling, (di, dj) in zip(couplings, OFFSETS, strict=False):
        beside = np.s_[1 + di : m + 1 + di, 1 + dj : n + 1 + dj]
        rhs += coupling * held[beside]
        coupling *= loose[beside] & free
    diagonal = 4.0 * free
    diagonal[[0, -1]] /= 2
    diagonal[:, [0, -1]] /= 2
    return Stencil(couplings, diagonal, rhs * free)
