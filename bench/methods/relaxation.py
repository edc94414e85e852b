"""The point relaxation methods: Jacobi, Gauss-Seidel, SOR, SSOR and Chebyshev. All are driven by the harness.

This module reads their options. The sweeps themselves are in `kernels.relaxation`.

Some stores' digests name `_order` and the lambda in `_number_or`, and hold the public functions' signatures. Changing
any of those would make users' results look outdated.
"""

import math
import re
from functools import partial

from bench.errors import InputError, brief, choose, real
from bench.methods import predictions
from bench.methods.base import METHODS, Iteration, Job, Method, Theory
from bench.methods.over_relaxation import with_chosen_omega
from bench.registry import Check

_NODE_BYTES = 60
"""Roughly the memory that a relaxation needs for each node."""

_ORDER_PATTERN = re.compile(r"([ij])([+_-]?)(?!\1)([ij])([+_-]?)")
"""Two different indices, each of which may be followed by a direction. As in any name, `_` equals `-`."""


def _order(name: str, value: object) -> str:
    """Check the order of a lexicographic sweep, and return it in standard form, such as "ij" or "j-i".

    That form names the outer loop and then the inner, with "-" after one that runs downwards.
    """
    text = value.strip().lower() if isinstance(value, str) else ""
    if text == "reverse":
        text = "i-j-"
    if not _ORDER_PATTERN.fullmatch(text):
        raise InputError(
            f"{name} is {brief(value)}; name the outer loop and then the inner, with - after one that runs "
            f'downwards: "ij", "ji", "i-j", "i-j-", ...'
        )
    return text.replace("+", "").replace("_", "-")


def _number_or(*words: str) -> Check:
    """Return the check for a parameter that is either a positive number or one of these words."""
    return lambda name, value: choose(name, value, words) if isinstance(value, str) else real(name, value, above=0)


OMEGA_CHECK = _number_or("auto", "search")
"""The check of the option `omega`, for any kind of SOR."""


def _start_relaxation(
    job: Job[None], scheme: str, omega: float, order: str = "ij", chebyshev_radius: float | None = None
) -> Iteration:
    """Set up a relaxation from the problem's first iterate.

    `scheme` is "jacobi", "lexicographic", "symmetric" or "redblack". With `chebyshev_radius`, which is the spectral
    radius of Jacobi's iteration, ω follows Chebyshev's sequence.
    """
    from kernels.relaxation import relaxation

    system = job.system
    i_direction = -1 if "i-" in order else 1
    j_direction = -1 if "j-" in order else 1
    # A node's colour goes by its indices in the whole grid, but the kernels count from the corner of the box.
    corner_parity = (system.box[0].start + system.box[1].start) % 2
    return relaxation(
        system.stencil,
        system.start_field,
        scheme,
        omega,
        directions=(i_direction, j_direction),
        swapped=order[0] == "j",
        parity=corner_parity,
        chebyshev=chebyshev_radius,
        threads=job.threads,
    )


def _over_relaxation(scheme: str, omega: float | str | None, order: str = "ij") -> Method:
    """Return SOR in one of its schemes. `omega` is as for `with_chosen_omega`."""

    def start(job: Job[None], omega: float) -> Iteration:
        return _start_relaxation(job, scheme, omega, order)

    if scheme == "symmetric":
        best_omega = predictions.ssor_omega
        theory = Theory(predictions.remembered(predictions.ssor_omega_in_theory))
    else:
        best_omega = predictions.young_omega
        theory = Theory(predictions.remembered(best_omega), partial(predictions.sor_factor, scheme))
    setup = with_chosen_omega(start, omega, best_omega)
    return Method("", setup, takes_omega=omega is None, theory=theory, exponent=1, memory=_NODE_BYTES)


@METHODS.add(weight=_number_or("omega"))
def jacobi(weight: float | str = 1.0) -> Method:
    """Jacobi's iteration, damped by `weight`; weight="omega" takes the ω axis."""

    def setup(job: Job[None]) -> Iteration:
        if not isinstance(weight, str):
            job.omega = weight
        elif math.isnan(job.omega):  # The weight is to come from the ω axis, but the study has none.
            job.omega = 1.0
        return _start_relaxation(job, "jacobi", job.omega)

    theory = Theory(factor=predictions.jacobi_factor)
    return Method("", setup, takes_omega=weight == "omega", theory=theory, exponent=2, memory=_NODE_BYTES)


@METHODS.add(order=_order)
def gauss_seidel(order: str = "ij") -> Method:
    """Gauss-Seidel in lexicographic order, from any corner."""

    def setup(job: Job[None]) -> Iteration:
        job.omega = 1.0
        return _start_relaxation(job, "lexicographic", job.omega, order)

    theory = Theory(factor=partial(predictions.sor_factor, "lexicographic"))
    return Method("", setup, theory=theory, exponent=2, memory=_NODE_BYTES)


@METHODS.add(omega=OMEGA_CHECK, order=_order)
def sor(omega: float | str | None = None, order: str = "ij") -> Method:
    """Lexicographic over-relaxation; ω comes from the study's axis, from theory, or from a search.

    Giving `omega` (a number, "auto" or "search") takes the method off the ω axis.
    """
    return _over_relaxation("lexicographic", omega, order)


@METHODS.add(omega=OMEGA_CHECK)
def sor_redblack(omega: float | str | None = None) -> Method:
    """Over-relaxation of the nodes with even i + j, then the odd ones; ω as for sor."""
    return _over_relaxation("redblack", omega)


@METHODS.add(omega=OMEGA_CHECK)
def ssor(omega: float | str | None = None) -> Method:
    """Symmetric over-relaxation: a lexicographic sweep and its reverse, as one iteration; ω as for sor."""
    return _over_relaxation("symmetric", omega)


@METHODS.add()
def chebyshev() -> Method:
    """Red-black over-relaxation with Chebyshev's sequence of ω, one each half sweep."""

    def setup(job: Job[None]) -> Iteration:
        from kernels.spectrum import jacobi_radius, optimal_omega

        radius = jacobi_radius(job.system.stencil)
        job.omega = optimal_omega(radius)  # The sequence tends to Young's ω, so that is what the result reports.
        return _start_relaxation(job, "redblack", job.omega, chebyshev_radius=radius)

    theory = Theory(factor=partial(predictions.sor_factor, "redblack"))
    return Method("", setup, theory=theory, exponent=1, memory=_NODE_BYTES)
