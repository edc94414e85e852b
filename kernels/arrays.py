"""The public solvers, for callers who bring their own arrays, at unit spacing.

Each checks its input, states the five-point equations as a `Stencil`, and runs a solver that `bench` uses too.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from kernels.multigrid import Multigrid, hierarchy
from kernels.neighbours import EAST, NORTH, OFFSETS, SOUTH, WEST
from kernels.relaxation import Scheme, relaxation
from kernels.stencil import Stencil

_INTERIOR = np.s_[1:-1, 1:-1]

_STALLED_RATIO = 0.9
"""A multigrid cycle that leaves this share of the residual, or more, has stalled."""
_ROUND_OFF_BELOW = 1e-7
"""A stall is put down to round-off only once the residual has fallen to this share of its first value."""
_MOST_CYCLES = 1000
"""`solve_poisson` gives up after this many cycles."""


def solve_laplace(init_psi: ArrayLike, alpha: float, N_iter: int) -> tuple[np.ndarray, np.ndarray]:
    """Make `N_iter` lexicographic SOR sweeps with ω = `alpha`, holding the edges.

    Return the result and an (N_iter, 3) history: after each sweep, the middle column's values a
    quarter, a half and three quarters of the way down the rows. The input is not changed.
    """
    psi = _checked_copy("init_psi", init_psi)
    if not 0 < alpha < math.inf:
        raise ValueError(f"alpha is {alpha!r}; give a finite number greater than 0")
    if not isinstance(N_iter, int | np.integer) or N_iter < 0:
        raise ValueError(f"N_iter is {N_iter!r}; give a whole number of at least 0")

    rows, columns = psi.shape
    quarter = max(rows // 4, 1)
    probe_rows = (quarter, rows // 2, rows - 1 - quarter)
    # The solver sees only the interior, so its indices are one less than those of psi.
    probes = [(row - 1, columns // 2 - 1) for row in probe_rows]

    solver = relaxation(_interior_stencil(psi, 0.0), psi[_INTERIOR].copy(), Scheme.LEXICOGRAPHIC, float(alpha))
    history = np.empty((N_iter, len(probes)))
    for values in history:
        solver.advance(1, 0.0)
        values[:] = [solver.value(i, j) for i, j in probes]
    psi[_INTERIOR] = solver.solution()
    return psi, history


def solve_poisson(init_psi: ArrayLike, fixed_psi: ArrayLike, source: ArrayLike) -> np.ndarray:
    """Solve ∇²ψ = source to round-off by multigrid, holding the nodes flagged in `fixed_psi`.

    An edge node that is not flagged is insulated (zero normal derivative). No input is changed.
    """
    psi = _checked_copy("init_psi", init_psi)
    free = _checked_copy("fixed_psi", fixed_psi, psi.shape) == 0
    source = _checked_copy("source", source, psi.shape)
    if free.all():
        raise ValueError("fixed_psi flags no node, so ψ is not determined; flag at least one")

    interior_is_free = free[_INTERIOR].all()
    if interior_is_free and free.sum() == free[_INTERIOR].size:
        # Exactly the edges are fixed. The coefficients are then constant, which is multigrid's fastest case.
        psi[_INTERIOR] = _solve_to_round_off(_interior_stencil(psi, source[_INTERIOR]))
    else:
        solution = _solve_to_round_off(_masked_stencil(psi, free, source))
        psi[free] = solution[free]
    return psi


def _checked_copy(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return the argument called `name` as a new 2-D array of doubles, or raise a ValueError.

    If `shape` is given, the argument must have that shape, or be one number, which fills it.
    """
    array = np.asarray(values)
    is_real = array.dtype.kind in "biuf"  # Boolean, signed or unsigned integer, or float
    if not is_real or not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite real numbers; replace them")
    if shape is None:
        if array.ndim != 2 or min(array.shape) < 3:
            raise ValueError(f"{name} has shape {array.shape}; give a 2-D array of at least 3 × 3")
        shape = array.shape
    elif array.shape not in (shape, ()):
        raise ValueError(f"{name} has shape {array.shape}; give the shape of init_psi, {shape}")
    return np.array(np.broadcast_to(array, shape), float, order="C")


def _interior_stencil(psi: np.ndarray, source: np.ndarray | float) -> Stencil:
    """Return the equations of the interior nodes, with the edges of `psi` as Dirichlet values.

    `source` is a number, or has the shape of the interior.
    """
    edges = psi.copy()
    edges[_INTERIOR] = 0
    rhs = edges[:-2, 1:-1] + edges[2:, 1:-1] + edges[1:-1, :-2] + edges[1:-1, 2:] - source
    return Stencil(couplings=np.full((4, 1, 1), 0.25), diagonal=np.full((1, 1), 4.0), rhs=rhs / 4)


def _masked_stencil(psi: np.ndarray, free: np.ndarray, source: np.ndarray) -> Stencil:
    """Return the equations of the `free` nodes, with `psi` as the Dirichlet values of the rest. All are (m, n)."""
    m, n = psi.shape
    couplings = np.full((4, m, n), 0.25)
    # Beyond an insulated edge lies the mirror image of the node inside it, so that node counts twice.
    couplings[WEST, -1, :] = 0.5
    couplings[EAST, 0, :] = 0.5
    couplings[SOUTH, :, -1] = 0.5
    couplings[NORTH, :, 0] = 0.5

    # Move each fixed neighbour into the rhs, and keep only the couplings between two free nodes.
    rhs = -source / 4
    padded_values = np.pad(np.where(free, 0.0, psi), 1)
    padded_free = np.pad(free, 1)
    for coupling, (di, dj) in zip(couplings, OFFSETS, strict=False):
        neighbour = np.s_[1 + di : m + 1 + di, 1 + dj : n + 1 + dj]
        rhs += coupling * padded_values[neighbour]
        coupling[~(free & padded_free[neighbour])] = 0
    rhs[~free] = 0

    # An edge node has half a cell, and a corner a quarter. With these weights the matrix is symmetric.
    diagonal = np.where(free, 4.0, 0.0)
    diagonal[[0, -1]] /= 2
    diagonal[:, [0, -1]] /= 2
    return Stencil(couplings, diagonal, rhs)


def _solve_to_round_off(stencil: Stencil) -> np.ndarray:
    """Make multigrid cycles from a zero start until round-off stops the residual from falling."""
    solver = Multigrid(stencil, None, hierarchy(stencil))
    first = solver.residual
    previous = math.inf
    while solver.residual > 0:
        is_falling = solver.residual < _STALLED_RATIO * previous
        is_above_round_off = solver.residual > _ROUND_OFF_BELOW * first
        if not (is_falling or is_above_round_off):
            break
        if solver.iteration == _MOST_CYCLES:
            raise ArithmeticError(f"the residual fell only to {solver.residual / first:.1e} of its first value")
        previous = solver.residual
        solver.advance(1, 0.0)
    return solver.solution()
