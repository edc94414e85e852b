"""The peers, or outside solvers, that take a SciPy sparse matrix: SuperLU and PyAMG. Both are self-stopping.

Assembling the matrix is not timed. Factorising it, or building the multigrid hierarchy, is. If the system is
singular, `kernels.direct.nonsingular_matrix` ties one node down, which leaves a consistent system's solution valid.
"""

from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.methods.base import METHODS, Answer, Control, Job, Method, Skip, Solve
from bench.registry import one_of

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix, csr_matrix

    from bench.problems.system import System

_COARSEST_UNKNOWNS = 100
"""PyAMG coarsens until a level has no more unknowns than this, and solves that level by sparse LU."""
_UNREACHABLE_TOLERANCE = 1e-30
"""PyAMG's own stopping test is in another norm than ours. It is given this tolerance, so that ours decides."""
_STAGNATION_ITERATIONS = 20
"""PyAMG is stopped after this many iterations without a new least residual."""


@METHODS.add()
def direct() -> Method:
    """Sparse LU by SuperLU, with the minimum-degree ordering that suits a symmetric pattern."""

    def prepare(system: "System") -> "csc_matrix":
        from kernels.direct import nonsingular_matrix

        return nonsingular_matrix(system.stencil).tocsc()

    def setup(job: "Job[csc_matrix]") -> Solve:
        from kernels.direct import SparseLU

        factors = SparseLU(job.system.stencil, job.prepared)
        return partial(job.solve_and_refine, factors.approximate)

    return Method("", setup, prepare, memory=2000, controls=(Control.REFINEMENTS,))


class _PyamgInput(NamedTuple):
    """The imported PyAMG module, and the equations over the unknowns with their first iterate."""

    library: ModuleType
    matrix: "csr_matrix"
    rhs: np.ndarray
    start: np.ndarray


class _Finished(Exception):
    """Stops PyAMG from within its callback."""


def _prepare_pyamg(system: "System") -> _PyamgInput:
    try:
        import pyamg as library
    except ImportError:
        raise Skip("PyAMG is not installed; install it with: pip install pyamg") from None
    from kernels.direct import nonsingular_matrix

    return _PyamgInput(library, nonsingular_matrix(system.stencil), system.rhs, system.start)


def _krylov_method(accel: str | None, is_symmetric: bool) -> str | None:
    """Translate our option `accel` into PyAMG's, for which None means plain cycles."""
    if accel == "auto":
        return "cg" if is_symmetric else "bicgstab"
    if accel == "none":
        return None
    return accel


def _has_stagnated(residuals: list[float]) -> bool:
    if len(residuals) <= _STAGNATION_ITERATIONS:
        return False
    return min(residuals[-_STAGNATION_ITERATIONS:]) >= min(residuals[:-_STAGNATION_ITERATIONS])


@METHODS.add(kind=one_of("classical", "aggregation"), accel=one_of("auto", "none", "cg", "bicgstab"))
def pyamg(kind: str = "classical", accel: str | None = "auto") -> Method:
    """Algebraic multigrid by PyAMG, classical or smoothed aggregation; needs the pyamg extra.

    By default the cycles are accelerated: by CG on a symmetric matrix, and by BiCGStab otherwise.
    """

    def setup(job: Job[_PyamgInput]) -> Solve:
        library, matrix, rhs, start = job.prepared
        build_hierarchy = library.ruge_stuben_solver if kind == "classical" else library.smoothed_aggregation_solver
        hierarchy = build_hierarchy(matrix, coarse_solver="splu", max_coarse=_COARSEST_UNKNOWNS)
        krylov = _krylov_method(accel, job.system.symmetric)
        residuals: list[float] = []
        latest = start.copy()

        def after_iteration(iterate: np.ndarray) -> None:
            """Keep the iterate, and apply our own stopping test, which costs about 1% of a cycle."""
            latest[:] = iterate
            residual = job.system.residual(iterate)
            residuals.append(residual)
            if not residual > job.tolerance or _has_stagnated(residuals):  # A residual of NaN ends the run too.
                raise _Finished

        def solve() -> Answer:
            with suppress(_Finished):
                latest[:] = hierarchy.solve(
                    rhs, start, tol=_UNREACHABLE_TOLERANCE, maxiter=job.limit, accel=krylov, callback=after_iteration
                )
            return Answer(latest, max(len(residuals), 1), residuals)

        return solve

    return Method("", setup, _prepare_pyamg, memory=700, controls=(Control.TOLERANCE, Control.ITERATION_LIMIT))
