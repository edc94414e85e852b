"""Point relaxation methods."""

import math
import re
import time
from typing import Any

from bench.errors import InputError, brief, choose, real
from bench.methods.base import METHODS, Iteration, Job, Method


def _order(name: str, value: Any) -> str:
    """Return an order as its outer and inner loop, each with a direction: "i+j+"."""
    text = value.strip().lower() if isinstance(value, str) else ""
    match = re.fullmatch(r"([ij])([+_-]?)(?!\1)([ij])([+_-]?)", "i-j-" if text == "reverse" else text)
    if not match:
        raise InputError(
            f"{name} is {brief(value)}; name the outer loop and then the inner, with - after one that runs "
            f'downwards: "ij", "ji", "i-j", "i-j-", ...'
        )
    return "".join(part.replace("+", "").replace("_", "-") for part in match.groups())


def _number_or(*words: str) -> Any:
    return lambda name, value: choose(name, value, words) if isinstance(value, str) else real(name, value, above=0)


def _relaxation(job: Job, scheme: str, omega: float, order: str = "ij", radius: float | None = None) -> Iteration:
    from kernels.relaxation import relaxation

    system = job.system
    return relaxation(
        system.stencil,
        system.start_field,
        scheme,
        omega,
        directions=(-1 if "i-" in order else 1, -1 if "j-" in order else 1),
        swapped=order[0] == "j",
        parity=(system.box[0].start + system.box[1].start) % 2,
        chebyshev=radius,
        threads=job.threads,
    )


def _search(job: Job, scheme: str, order: str, theory: float) -> float:
    """Bracket the ω with the fewest iterations on a ladder in log(2 - ω), then halve the step."""
    patience = min(job.limit, 200 + int(200 / (2 - theory)))
    costs: dict[float, float] = {}

    def attempt(rung: float) -> None:
        omega = 2 - (2 - theory) * 2**rung
        if omega > 0.5 and rung not in costs and time.perf_counter() < job.deadline:
            solver = _relaxation(job, scheme, omega, order)
            solver.advance(int(min([patience, *costs.values()])), job.goal)
            # Among equal counts, the smaller residual wins.
            costs[rung] = solver.iteration + solver.residual / job.goal / 2 if solver.residual <= job.goal else math.inf

    best = 0.0
    for rung in (0, 0.5, -0.5, 1, -1, 1.5, 2, 2.5, 3) if job.goal > 0 else ():
        attempt(rung)
    for step in (0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625):
        while costs:
            attempt(best - step)
            attempt(best + step)
            previous, best = best, min(costs, key=costs.__getitem__)
            if best == previous:
                break
    return 2 - (2 - theory) * 2**best


def _over_relaxation(scheme: str, omega: float | str | None, order: str = "ij") -> Method:
    def setup(job: Job) -> Iteration:
        if isinstance(omega, float):
            job.omega = omega
        elif math.isnan(job.omega):
            job.omega = job.system.young()
            if omega == "search":
                job.omega = _search(job, scheme, order, job.omega)
        return _relaxation(job, scheme, job.omega, order)

    return Method("", setup, takes_omega=omega is None, has_theory=True, exponent=1, memory=60)


@METHODS.add(weight=_number_or("omega"))
def jacobi(weight: float | str = 1.0) -> Method:
    """Jacobi's iteration, damped by `weight`; weight="omega" takes the ω axis."""

    def setup(job: Job) -> Iteration:
        if not isinstance(weight, str) or math.isnan(job.omega):
            job.omega = 1.0 if isinstance(weight, str) else weight
        return _relaxation(job, "jacobi", job.omega)

    return Method("", setup, takes_omega=weight == "omega", exponent=2, memory=60)


@METHODS.add(order=_order)
def gauss_seidel(order: str = "ij") -> Method:
    """Gauss-Seidel in lexicographic order, from any corner."""

    def setup(job: Job) -> Iteration:
        job.omega = 1.0
        return _relaxation(job, "lexicographic", 1.0, order)

    return Method("", setup, exponent=2, memory=60)


@METHODS.add(omega=_number_or("auto", "search"), order=_order)
def sor(omega: float | str | None = None, order: str = "ij") -> Method:
    """Lexicographic over-relaxation; ω comes from the study's axis, from theory, or from a search.

    Giving `omega` (a number, "auto" or "search") takes the method off the ω axis.
    """
    return _over_relaxation("lexicographic", omega, order)


@METHODS.add(omega=_number_or("auto", "search"))
def sor_redblack(omega: float | str | None = None) -> Method:
    """Over-relaxation of the nodes with even i + j, then the odd ones; ω as for sor."""
    return _over_relaxation("redblack", omega)


@METHODS.add()
def chebyshev() -> Method:
    """Red-black over-relaxation with Chebyshev's sequence of ω, one each half sweep."""

    def setup(job: Job) -> Iteration:
        from kernels.spectrum import jacobi_radius, optimal_omega

        radius = jacobi_radius(job.system.stencil)
        job.omega = optimal_omega(radius)  # the sequence's limit
        return _relaxation(job, "redblack", job.omega, radius=radius)

    return Method("", setup, exponent=1, memory=60)
