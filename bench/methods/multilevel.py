"""Multigrid, and conjugate gradients with or without it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError, whole
from bench.methods.base import METHODS, Iteration, Job, Method, Skip
from bench.registry import one_of

if TYPE_CHECKING:
    from bench.problems.system import System

_OPTIONS: dict[str, Any] = {
    "cycle": one_of("auto", "V", "W", "F"),
    "pre": partial(whole, least=0),
    "post": partial(whole, least=0),
    "smoother": one_of("auto", "line", "redblack", "gauss_seidel", "jacobi"),
}


def _blend(system: "System") -> np.ndarray:
    """Interpolate a rectangle's four fixed sides across it (a Coons patch).

    The fast path's coarse grids know nothing of the sides' values, so full multigrid needs a start
    that already meets them.
    """
    west, east, south, north = system.edges()
    s, t = (np.linspace(0, 1, size) for size in system.grid.shape)
    low, high = south - (1 - s) * south[0] - s * south[-1], north - (1 - s) * north[0] - s * north[-1]
    return np.column_stack([1 - s, s, low, high])[1:-1] @ np.stack([west, east, 1 - t, t])[:, 1:-1]


def _cycling(cycle: str, pre: int | None, post: int | None, smoother: str, full: bool, cycles: int | None) -> Method:
    if pre == post == 0:
        raise InputError("pre and post are both 0, so nothing smooths; make one of them at least 1")

    def setup(job: Job) -> Iteration:
        from kernels.krylov import ConjugateGradients
        from kernels.multigrid import Multigrid, hierarchy

        system, start = job.system, job.system.start_field
        if full:
            start = _blend(system) if system.stencil.constant and any(map(np.any, system.edges())) else None
        job.limit = min(job.limit, cycles or job.limit)
        grids = hierarchy(system.stencil, cycle, pre, post, smoother, job.threads)
        if smoother == "auto" and grids.needs_krylov:
            return ConjugateGradients(system.stencil, start, grids, job.threads, full)
        return Multigrid(system.stencil, start, grids, full)

    return Method("", setup)


@METHODS.add(**_OPTIONS)
def multigrid(cycle: str = "auto", pre: int | None = None, post: int | None = None, smoother: str = "auto") -> Method:
    """Multigrid cycles, robust on every problem and size; point smoothers give the textbook variant."""
    return _cycling(cycle, pre, post, smoother, False, None)


@METHODS.add(cycles=partial(whole, least=1), **_OPTIONS)
def fmg(
    cycles: int | None = None,
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str = "auto",
) -> Method:
    """A full-multigrid pass, then cycles to the tolerance; cycles=1 makes the single pass."""
    return _cycling(cycle, pre, post, smoother, True, cycles)


@METHODS.add(preconditioner=one_of("none", "multigrid"))
def cg(preconditioner: str | None = None) -> Method:
    """Conjugate gradients on the diagonally scaled system, or with preconditioner="multigrid"."""
    plain = preconditioner != "multigrid"

    def prepare(system: "System") -> None:
        if plain and not system.symmetric:
            raise Skip(
                "plain cg needs a symmetric matrix, and wind, a Dirichlet wall or an oblique side makes this one "
                "unsymmetric; cg(preconditioner=multigrid) applies"
            )

    def setup(job: Job) -> Iteration:
        from kernels.krylov import ConjugateGradients
        from kernels.multigrid import Multigrid, hierarchy

        stencil = job.system.stencil
        grids = None if plain else hierarchy(stencil, threads=job.threads)
        if grids is not None and grids.has_krylov:
            # Its steps are those of flexible CG, and only there does it see that its cycles need strengthening.
            return Multigrid(stencil, job.system.start_field, grids)
        return ConjugateGradients(stencil, job.system.start_field, grids, job.threads)

    return Method("", setup, prepare, exponent=int(plain), memory=60 if plain else 250)
