"""Peers that take a sparse matrix: SuperLU and PyAMG."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.methods.base import METHODS, Answer, Control, Job, Method, Skip
from bench.registry import one_of

if TYPE_CHECKING:
    from bench.problems.system import System


@METHODS.add()
def direct() -> Method:
    """Sparse LU by SuperLU, with the minimum-degree ordering that suits a symmetric pattern."""

    def prepare(system: "System") -> Any:
        from kernels.direct import regular

        return regular(system.stencil).tocsc()

    def setup(job: Job) -> Callable[[], Answer]:
        from kernels.direct import Factors

        return partial(job.solve_and_refine, Factors(job.system.stencil, job.prepared).approximate)

    return Method("", setup, prepare, memory=2000, controls=(Control.REFINEMENTS,))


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
        from kernels.direct import regular

        return library, regular(system.stencil), system.rhs, system.start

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

    return Method("", setup, prepare, memory=700, controls=(Control.TOLERANCE, Control.ITERATION_LIMIT))
