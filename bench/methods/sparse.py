"""Peers that take a sparse matrix: SuperLU and PyAMG."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.methods.base import METHODS, Answer, Job, Method, Skip
from bench.registry import one_of

if TYPE_CHECKING:
    from bench.problems.system import System


def _regular(system: "System") -> Any:
    """Return the matrix, with one node tied down if it is singular. A consistent rhs keeps its solution."""
    matrix = system.matrix.copy()
    if system.singular:
        matrix[-1, -1] *= 2
    return matrix


@METHODS.add()
def direct() -> Method:
    """Sparse LU by SuperLU, with the minimum-degree ordering that suits a symmetric pattern."""

    def prepare(system: "System") -> Any:
        from scipy.sparse.linalg import splu

        return splu, _regular(system).tocsc(), system.rhs

    def setup(job: Job) -> Callable[[], Answer]:
        splu, matrix, rhs = job.prepared
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        return lambda: Answer(factors.solve(rhs), 1)

    return Method("", setup, prepare, memory=2000)


class _Finished(Exception):
    """Stops PyAMG from within its callback."""


@METHODS.add(kind=one_of("classical", "aggregation"), accel=one_of("auto", "none", "cg", "bicgstab"))
def pyamg(kind: str = "classical", accel: str | None = "auto") -> Method:
    """Algebraic multigrid by PyAMG, classical or smoothed aggregation; needs the pyamg extra.

    By default the cycles are accelerated: by CG on a symmetric matrix, and by BiCGStab otherwise.
    """

    def prepare(system: "System") -> Any:
        try:
            import pyamg as library
        except ImportError:
            raise Skip("PyAMG is not installed; install it with: pip install pyamg") from None
        return library, _regular(system), system.rhs, system.start

    def setup(job: Job) -> Callable[[], Answer]:
        library, matrix, rhs, start = job.prepared
        build = library.ruge_stuben_solver if kind == "classical" else library.smoothed_aggregation_solver
        grids = build(matrix, coarse_solver="splu", max_coarse=100)
        krylov = {"auto": "cg" if job.system.symmetric else "bicgstab", "none": None}.get(accel or "none", accel)
        residuals: list[float] = []
        latest = start.copy()

        def watch(x: np.ndarray) -> None:
            # PyAMG's own test is in another norm. This one costs about 1% of a cycle.
            latest[:] = x
            residuals.append(job.system.residual(x))
            stuck = len(residuals) > 20 and min(residuals[-20:]) >= min(residuals[:-20])
            if stuck or not residuals[-1] > job.tolerance:
                raise _Finished

        def solve() -> Answer:
            with suppress(_Finished):
                latest[:] = grids.solve(rhs, start, tol=1e-30, maxiter=job.limit, accel=krylov, callback=watch)
            return Answer(latest, max(len(residuals), 1), residuals)

        return solve

    return Method("", setup, prepare, memory=700)
