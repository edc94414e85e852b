"""The method `cg`, with each of its preconditioners. The iteration itself is in `kernels.krylov`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from bench.methods import predictions
from bench.methods.base import METHODS, Component, Iteration, Job, Method, Skip, Theory
from bench.methods.components import UsersPreconditioner, function_or, with_component

if TYPE_CHECKING:
    from bench.problems.system import System

_PLAIN_NODE_BYTES = 60
_PRECONDITIONED_NODE_BYTES = 250
_USERS_NODE_BYTES = 700
_WIDER_GAP = 1.5
"""CG does best if 2/ω - 1 is about this many times theory's, which minimises only the condition number. It is tuned."""
_UNSYMMETRIC = (
    "needs a symmetric matrix, and wind, a Dirichlet wall or an oblique side makes this one unsymmetric; "
    "cg(preconditioner=multigrid) applies"
)
_USERS_ADVICE = "check that the preconditioner approximates the matrix's inverse, and is symmetric and definite"


def _require_symmetry(system: "System") -> None:
    if not system.symmetric:
        raise Skip(f"plain cg {_UNSYMMETRIC}")


def _require_definiteness(system: "System") -> None:
    from kernels.lowest_mode import is_indefinite

    if not system.symmetric:
        raise Skip(f"cg {_UNSYMMETRIC}")
    if predictions.remember(is_indefinite, system.stencil):
        raise Skip(f"cg {predictions.INDEFINITE}")


def _set_up_plain(job: Job) -> Iteration:
    from kernels.krylov import ConjugateGradients

    return ConjugateGradients(job.system.stencil, job.system.start_field, None, job.threads)


def _set_up_with_multigrid(job: Job) -> Iteration:
    from kernels.krylov import ConjugateGradients
    from kernels.multigrid import Multigrid, hierarchy

    stencil = job.system.stencil
    grids = hierarchy(stencil, threads=job.threads)
    if grids.makes_cg_steps:
        # This hierarchy's own steps are already those of flexible CG. Only when it makes them itself can it see how
        # fast they converge, and strengthen its cycles if need be.
        return Multigrid(stencil, job.system.start_field, grids)
    return ConjugateGradients(stencil, job.system.start_field, grids, job.threads)


def _set_up_with_ssor(job: Job) -> Iteration:
    from kernels.incomplete.factorisations import ssor_factors
    from kernels.incomplete.solvers import FactoredConjugateGradients

    stencil = job.system.stencil
    if math.isnan(job.omega):
        gap = 2 / predictions.ssor_omega(stencil) - 1
        job.omega = 2 / (1 + min(_WIDER_GAP * gap, 1))
    return FactoredConjugateGradients(stencil, job.system.start_field, ssor_factors(stencil, job.omega))


def _set_up_with_cholesky(job: Job, modified: bool) -> Iteration:
    from kernels.incomplete.factorisations import incomplete_cholesky, modified_incomplete_cholesky
    from kernels.incomplete.solvers import FactoredConjugateGradients

    stencil = job.system.stencil
    factors = modified_incomplete_cholesky(stencil) if modified else incomplete_cholesky(stencil)
    return FactoredConjugateGradients(stencil, job.system.start_field, factors)


def _with_factors(setup: Callable[[Job], Iteration], exponent: float) -> Method:
    return Method("", setup, _require_definiteness, exponent=exponent, memory=_PRECONDITIONED_NODE_BYTES)


_BY_PRECONDITIONER = {
    "none": Method("", _set_up_plain, _require_symmetry, exponent=1, memory=_PLAIN_NODE_BYTES),
    "multigrid": Method("", _set_up_with_multigrid, exponent=0, memory=_PRECONDITIONED_NODE_BYTES),
    # The kernels scale every system by its diagonal, which is Jacobi's preconditioner.
    "jacobi": Method("", _set_up_plain, _require_definiteness, exponent=1, memory=_PLAIN_NODE_BYTES),
    "ssor": replace(
        _with_factors(_set_up_with_ssor, exponent=0.5),
        takes_omega=True,
        theory=Theory(predictions.remembered(predictions.ssor_omega_in_theory)),
    ),
    "ic": _with_factors(partial(_set_up_with_cholesky, modified=False), exponent=1),
    "mic": _with_factors(partial(_set_up_with_cholesky, modified=True), exponent=0.5),
}


def _with_users_preconditioner(component: Component) -> Method:
    def prepare(system: "System") -> "System":
        _require_definiteness(system)
        return system.with_own_arrays()

    def setup(job: Job["System"]) -> Iteration:
        from kernels.krylov import LongMemoryConjugateGradients

        job.omega = component.omega_for(job.omega)
        preconditioner = UsersPreconditioner(component, job.prepared, job.omega)
        return LongMemoryConjugateGradients(job.system.stencil, job.system.start_field, preconditioner, job.threads)

    method = Method("", setup, prepare, exponent=1, memory=_USERS_NODE_BYTES, advice=_USERS_ADVICE)
    return with_component(method, component, cg, {"preconditioner": component})


@METHODS.add(preconditioner=function_or("system", *_BY_PRECONDITIONER))
def cg(preconditioner: str | Callable[..., object] | None = None) -> Method:
    """Conjugate gradients; the preconditioner is jacobi (the default), ssor, ic, mic, multigrid, or your own.

    "ssor" takes the study's ω axis. Your own is a function that takes the system, and returns a function of the
    residual, or a SciPy LinearOperator.
    """
    if isinstance(preconditioner, Component):
        return _with_users_preconditioner(preconditioner)
    return _BY_PRECONDITIONER[str(preconditioner or "none")]
