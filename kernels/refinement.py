"""The exact solution of a stencil's equations, against which the iterates of every method are measured.

It is found by iterative refinement: compute the residual, solve approximately for a correction, add that, and repeat
until the corrections are negligible. The approximate solver is a sine transform, sparse LU or multigrid;
`exact_solution` tries them in turn. Each is imported only when it is tried, so that a study pays for no other.

All fields are (m, n), on the stencil's box, and a residual is the scaled one, D⁻¹(f - Au).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kernels.neighbours import SOUTH, WEST
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from kernels.krylov import Preconditioner
    from kernels.multigrid import Hierarchy
    from kernels.multigrid.blackbox.hierarchy import BlackBoxHierarchy

_LARGEST_SINE_TRANSFORM = 256
"""The most nodes a side for which dense sine matrices are used. Their cost grows as the cube of the side."""
LU_FIRST_UP_TO = 20_000
"""On so few nodes LU is quick, and spares a study of relaxation the compiling of multigrid."""
_LU_BYTES_PER_NODE = 2000
"""An estimate of the memory that LU takes."""

_INNER_REDUCTION = 1e-7
"""An iterative solve for one correction stops once its residual has fallen by this factor."""
_INNER_DIVERGENCE = 1e6
"""Cycles for one correction are given up if their residual grows by this factor."""
_INNER_STEPS = 150
"""The most cycles, or steps of CG, for one correction."""
_CYCLES_BETWEEN_CHECKS = 6
"""On a singular system, the cycles are checked for stagnation this often."""

_MOST_CORRECTIONS = 40
"""Refinement has failed if it needs more corrections than this."""
_STAGNATION_FACTOR = 0.7
"""The corrections have stopped shrinking if one is at least this share of the one before."""
_RESIDUAL_ALLOWED = 1e-12
"""An answer's residual norm may be this share of the norm of the answer, or of the right-hand side."""

_MOST_SELF_REFINING_STEPS = 100
"""`_self_refine` has failed if it needs more steps than this."""
_STEPS_THAT_MEASURE = (3, 10)
"""Measuring the iterate's extent takes passes over it, so `_self_refine` does so only after these steps."""

_EPSILON = 2.0**-52

Correction = Callable[[np.ndarray], np.ndarray]
"""Takes a residual r, and returns an approximation to the e with D⁻¹Ae = r."""


class Extent(NamedTuple):
    """How large a field is, over the unknowns."""

    spread: float  # the greatest value less the least
    magnitude: float  # the greatest absolute value


class _Tolerance(NamedTuple):
    """How small a change to a solution is negligible: a share of its spread, or a few roundings of its magnitude."""

    share_of_spread: float
    roundings: int

    def allowed(self, solution: Extent) -> float:
        return max(self.share_of_spread * solution.spread, self.roundings * _EPSILON * solution.magnitude)


_CONVERGED = _Tolerance(1e-11, 4)
"""Refinement ends with a correction this small. The error that remains is smaller again."""
_STAGNATED = _Tolerance(1e-9, 64)
"""If the corrections stop shrinking, the answer is still accepted when they are this small."""
CONVERGED_STEP = _Tolerance(1e-13, 4)
"""As `_CONVERGED`, for one step of multigrid. It is tighter, as a step removes less of the error than a solve does."""


def exact_solution(stencil: Stencil, memory: float = math.inf) -> np.ndarray | None:
    """Return the solution to round-off, or None if it cannot be found in double precision.

    LU is tried only if it is expected to fit in `memory` bytes.
    """
    nodes = stencil.rhs.size
    lu_fits = nodes * _LU_BYTES_PER_NODE < memory
    if not lu_fits:
        solvers = [_by_sine_transform, _by_multigrid]
    elif nodes <= LU_FIRST_UP_TO:
        solvers = [_by_sine_transform, _by_lu, _by_multigrid]
    else:
        solvers = [_by_sine_transform, _by_multigrid, _by_lu]

    with np.errstate(all="ignore"):  # a solver that overflows has merely failed, and the next is tried
        for solver in solvers:
            u = solver(stencil)
            if u is not None:
                return u
    return None


def _by_sine_transform(stencil: Stencil) -> np.ndarray | None:
    """Diagonalise a small constant operator by dense sine matrices, which spares a study the import of SciPy."""
    if not stencil.constant or max(stencil.shape) > _LARGEST_SINE_TRANSFORM:
        return None
    m, n = stencil.shape
    modes_i, eigenvalues_i = _sine_modes(m, stencil.couplings[WEST, 0, 0])
    modes_j, eigenvalues_j = _sine_modes(n, stencil.couplings[SOUTH, 0, 0])
    eigenvalues = stencil.row_sum + eigenvalues_i[:, None] + eigenvalues_j

    def correction(residual: np.ndarray) -> np.ndarray:
        amplitudes = modes_i @ residual @ modes_j
        return modes_i @ (amplitudes / eigenvalues) @ modes_j

    return refine_from_zero(stencil, correction)


def _sine_modes(size: int, coupling: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors and eigenvalues of coupling·(-1, 2, -1) on `size` nodes between Dirichlet ends.

    The (size, size) matrix of eigenvectors is symmetric and orthogonal, and so its own inverse.
    """
    numbers = np.arange(1, size + 1)
    angles = np.pi * numbers / (size + 1)
    modes = np.sin(np.outer(angles, numbers)) * (2 / (size + 1)) ** 0.5
    return modes, 4 * coupling * np.sin(angles / 2) ** 2


def _by_lu(stencil: Stencil) -> np.ndarray | None:
    """Refine by the LU factors alone, or if they are too inexact for that, by CG with them as its preconditioner."""
    from kernels.direct import SparseLU

    try:
        factors = SparseLU(stencil)
    except (RuntimeError, MemoryError):  # SuperLU found a zero pivot, or no room
        return None
    u = refine_from_zero(stencil, factors.approximate)
    if u is not None:
        return u
    return refine_from_zero(stencil, partial(_correction_by_cg, stencil, factors))


def _by_multigrid(stencil: Stencil) -> np.ndarray | None:
    from kernels.multigrid import hierarchy
    from kernels.multigrid.blackbox.hierarchy import BlackBoxHierarchy

    try:
        grids = hierarchy(stencil)
    except RuntimeError:  # SuperLU found a zero pivot on the coarsest level.
        return None
    if isinstance(grids, BlackBoxHierarchy) and not stencil.singular:
        u = _self_refine(stencil, grids)
        if u is not None:
            return u
    if grids.needs_cg:
        return refine_from_zero(stencil, partial(_correction_by_cg, stencil, grids))
    return refine_from_zero(stencil, partial(_correction_by_cycles, stencil, grids))


def _correction_by_cg(stencil: Stencil, preconditioner: "Preconditioner", residual: np.ndarray) -> np.ndarray:
    from kernels.krylov import ConjugateGradients

    solver = ConjugateGradients(replace(stencil, rhs=residual), None, preconditioner)
    solver.advance(_INNER_STEPS, _INNER_REDUCTION * solver.residual)
    return solver.solution()


def _correction_by_cycles(stencil: Stencil, grids: "Hierarchy", residual: np.ndarray) -> np.ndarray:
    """Solve for a correction by the hierarchy's own iteration.

    On a singular system, rounding leaves a part of the residual that nothing removes, so the goal may be out of reach.
    There the cycles come in short batches, and stop when a batch fails to halve the residual.
    """
    from kernels.multigrid import Multigrid

    solver = Multigrid(replace(stencil, rhs=residual), None, grids)
    goal = _INNER_REDUCTION * solver.residual
    ceiling = _INNER_DIVERGENCE * solver.residual
    batch = _CYCLES_BETWEEN_CHECKS if stencil.singular else _INNER_STEPS
    for _ in range(_INNER_STEPS // batch):
        before = solver.residual
        solver.advance(batch, goal, ceiling)
        if not goal < solver.residual < before / 2:
            break
    return solver.solution()


def refine_from_zero(stencil: Stencil, correction_for: Correction) -> np.ndarray | None:
    """Correct from zero until the corrections are negligible. Return None if they stop shrinking well before that."""
    u = np.zeros(stencil.shape)
    residual = np.empty(stencil.shape)
    previous_size = math.inf
    for step in range(_MOST_CORRECTIONS):
        if stencil.residual(u, residual) == 0:
            return u
        correction = correction_for(residual)
        u += correction

        # A constant may be added to the solution of a singular system, so there only a correction's spread counts.
        change = extent(stencil, correction)
        size = change.spread if stencil.singular else change.magnitude
        solution = extent(stencil, u)
        if step > 0 and size <= _CONVERGED.allowed(solution):
            return verified(stencil, u)
        is_shrinking = size < _STAGNATION_FACTOR * previous_size
        if step > 1 and not is_shrinking:
            return verified(stencil, u) if size <= _STAGNATED.allowed(solution) else None
        previous_size = size
    return None


def _self_refine(stencil: Stencil, grids: "BlackBoxHierarchy") -> np.ndarray | None:
    """Step on the equations themselves, until two steps running are negligible. Return None if that never happens.

    Each step is already one of iterative refinement, so this does without the extra arrays of `refine_from_zero`.
    """
    grids.load(stencil.rhs, None)
    negligible = 0.0
    negligible_steps = 0
    for step in range(_MOST_SELF_REFINING_STEPS):
        if not math.isfinite(grids.iterate()):
            return None
        if step in _STEPS_THAT_MEASURE:
            negligible = CONVERGED_STEP.allowed(extent(stencil, grids.solution(lend=True)))
        if step >= _STEPS_THAT_MEASURE[0] and max(map(abs, grids.last_change())) <= negligible:
            negligible_steps += 1
        else:
            negligible_steps = 0
        if negligible_steps == 2:
            return verified(stencil, grids.solution())
    return None


def extent(stencil: Stencil, field: np.ndarray) -> Extent:
    # Only in the per-node form can a node of the box be no unknown. A mask makes the search several times as slow.
    is_unknown: np.ndarray | bool = True
    if stencil.per_node and not stencil.diagonal.all():
        is_unknown = stencil.diagonal > 0
    low = float(field.min(where=is_unknown, initial=math.inf))
    high = float(field.max(where=is_unknown, initial=-math.inf))
    return Extent(spread=high - low, magnitude=max(high, -low))


def verified(stencil: Stencil, u: np.ndarray) -> np.ndarray | None:
    """Return `u` if its residual is tiny, and otherwise None. A solver that has broken down makes small changes too."""
    allowed = _RESIDUAL_ALLOWED * max(stencil.norm(u), stencil.norm(stencil.rhs))
    return u if stencil.residual(u) <= allowed else None
