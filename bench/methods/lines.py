"""The methods that solve whole lines of the grid: line SOR and ADI. The sweeps are in `kernels.line_relaxation`."""

import math
from functools import partial
from typing import TYPE_CHECKING

from bench.errors import InputError, brief, flag, unwrap_scalar, whole
from bench.methods import predictions
from bench.methods.base import METHODS, Iteration, Job, Method, Skip, Theory
from bench.methods.over_relaxation import with_chosen_omega
from bench.methods.relaxation import OMEGA_CHECK

if TYPE_CHECKING:
    from bench.problems.system import System

_LINE_NODE_BYTES = 200
_ADI_NODE_BYTES = 350
_ADI_EXPONENT = 0.25
"""ADI's iterations grow as log M, which on practical grids is about this power of M."""
_LONGEST_CYCLE = 100_000
_FIXED_CYCLE_ADVICE = "a short cycle can fail unless the operator is separable; use plain adi, or adi(cycle=1)"


def _direction(name: str, value: object) -> int:
    value = unwrap_scalar(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or value not in (0, 1):
        raise InputError(f"{name} is {brief(value)}; give 0 for lines along the first coordinate, or 1 for the second")
    return int(value)


def _cycle_length(name: str, value: object) -> int:
    length = whole(name, value, least=1)
    if length > _LONGEST_CYCLE:
        raise InputError(f"{name} is {length}; give at most {_LONGEST_CYCLE:,} parameters")
    return length


@METHODS.add(omega=OMEGA_CHECK, along=_direction, zebra=flag)
def line_sor(omega: float | str | None = None, along: int = 1, zebra: bool = False) -> Method:
    """Over-relaxation of whole lines along a coordinate, in rising order or as a zebra; ω as for sor.

    With `zebra`, the lines with an even index go first, and then the odd ones.
    """

    def prepare(system: "System") -> None:
        if system.singular and system.stencil.unknown.any(along).sum() == 1:
            raise Skip("all the unknowns lie on one line, whose equations are singular; use a finer grid")

    def start(job: Job[None], omega: float) -> Iteration:
        from kernels.line_relaxation import line_relaxation

        system = job.system
        # A line's colour goes by its index in the whole grid, but the kernels count from the corner of the box.
        first_parity = system.box[1 - along].start % 2 if zebra else None
        return line_relaxation(system.stencil, system.start_field, omega, along, first_parity, job.threads)

    setup = with_chosen_omega(start, omega, partial(predictions.young_omega, along=along))
    best_omega = predictions.remembered(predictions.line_omega_in_theory, along)
    theory = Theory(best_omega, partial(predictions.line_sor_factor, along, zebra))
    return Method("", setup, prepare, takes_omega=omega is None, theory=theory, exponent=1, memory=_LINE_NODE_BYTES)


def _require_splitting(system: "System") -> None:
    from kernels.lowest_mode import is_indefinite

    stencil = system.stencil
    if stencil.nine_point:
        raise Skip(
            "adi splits the operator into its two directions, and this one also couples diagonal neighbours (from a "
            "skewed k, a mapping, a sloping flux wall or a graded grid's curve); line_sor applies"
        )
    if stencil.pole:
        raise Skip("adi needs separate lines, and all the radial ones meet at the pole; line_sor applies")
    if predictions.remember(is_indefinite, stencil):
        raise Skip(f"adi {predictions.INDEFINITE}")


@METHODS.add(cycle=_cycle_length)
def adi(cycle: int | None = None) -> Method:
    """Peaceman and Rachford's alternating directions, with a cycle of Wachspress's parameters.

    One iteration solves the lines of both directions, with one parameter. `cycle` fixes the number of parameters.
    """

    def setup(job: Job[None]) -> Iteration:
        from kernels.line_relaxation.adi import AlternatingDirections

        return AlternatingDirections(job.system.stencil, job.system.start_field, cycle)

    def factor(system: "System", omega: float) -> float:
        from kernels.line_relaxation.adi import mean_factor

        stencil = system.stencil
        return predictions.remember(mean_factor, stencil, cycle) if stencil.constant else math.nan

    return Method(
        "",
        setup,
        _require_splitting,
        theory=Theory(factor=factor),
        exponent=1 if cycle else _ADI_EXPONENT,
        memory=_ADI_NODE_BYTES,
        advice=_FIXED_CYCLE_ADVICE if cycle else "",
    )
