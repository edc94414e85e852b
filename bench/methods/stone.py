"""Stone's strongly implicit procedure. Its factors and its iteration are in `kernels.incomplete`."""

from typing import TYPE_CHECKING

from bench.errors import InputError, real
from bench.methods.base import METHODS, Iteration, Job, Method, Skip

if TYPE_CHECKING:
    from bench.problems.system import System

_NODE_BYTES = 220


def _alpha(name: str, value: object) -> float:
    alpha = real(name, value)
    if not 0 <= alpha <= 1:
        raise InputError(f"{name} is {alpha:g}; give a number from 0, which is plain incomplete LU, to 1")
    return alpha


def _require_five_points(system: "System") -> None:
    if system.stencil.nine_point:
        raise Skip(
            "sip factorises five-point operators, and this one also couples diagonal neighbours (from a skewed k, a "
            "mapping, a sloping flux wall or a graded grid's curve); ssor applies"
        )


@METHODS.add(alpha=_alpha)
def sip(alpha: float = 0.92) -> Method:
    """Stone's strongly implicit procedure: incomplete LU, with the share `alpha` of its error cancelled."""

    def setup(job: Job[None]) -> Iteration:
        from kernels.incomplete.solvers import StronglyImplicitProcedure

        return StronglyImplicitProcedure(job.system.stencil, job.system.start_field, alpha)

    advice = "a smaller alpha is more stable" if alpha > 0 else ""
    return Method("", setup, _require_five_points, exponent=2, memory=_NODE_BYTES, advice=advice)
