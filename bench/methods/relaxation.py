"""The point relaxation methods: Jacobi, Gauss-Seidel, SOR and Chebyshev. All are driven by the harness.

This module reads their options and chooses ω. The sweeps themselves are in `kernels.relaxation`.

Some stores' digests name `_order` and the lambda in `_number_or`, and hold the public functions' signatures. Changing
any of those would make users' results look outdated.
"""

import math
import re
import time

from bench.errors import InputError, brief, choose, real
from bench.methods.base import METHODS, Iteration, Job, Method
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


def _start_relaxation(
    job: Job[None], scheme: str, omega: float, order: str = "ij", chebyshev_radius: float | None = None
) -> Iteration:
    """Set up a relaxation from the problem's first iterate.

    `scheme` is "jacobi", "lexicographic" or "redblack". With `chebyshev_radius`, which is the spectral radius of
    Jacobi's iteration, ω follows Chebyshev's sequence.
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


class _OmegaSearch:
    """Finds by trial solves the ω with which SOR takes the fewest iterations. The method is charged for the time.

    The search variable is the *offset* s in 2 - ω = 2ˢ·(2 - ω₀), where ω₀ is Young's value. So s = 0 is Young's ω, and
    a larger s is a smaller ω. A coarse scan of s is followed by a descent with ever shorter steps. The constants are
    tuned values.
    """

    _SCAN = (0, 0.5, -0.5, 1, -1, 1.5, 2, 2.5, 3)
    _STEPS = (0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625)
    _LEAST_OMEGA = 0.5
    """Only an ω above this is tried."""
    _BASE_ITERATIONS = 200
    _DECAY_TIMES = 200
    """A trial is given up after `_BASE_ITERATIONS`, plus this many of SOR's decay times of 1/(2 - ω₀) iterations."""

    def __init__(self, job: Job[None], scheme: str, order: str, young_omega: float) -> None:
        self._job = job
        self._scheme = scheme
        self._order = order
        self._young_omega = young_omega
        self._most_iterations = min(job.limit, self._BASE_ITERATIONS + int(self._DECAY_TIMES / (2 - young_omega)))
        self._costs: dict[float, float] = {}
        """For each offset that was tried, its iterations plus a fraction to break ties; infinite if it was given up."""

    def best_omega(self) -> float:
        if self._job.goal > 0:  # With zero data there is nothing to solve, and so nothing to compare.
            for offset in self._SCAN:
                self._try(offset)
        best = 0.0
        if self._costs:
            for step in self._STEPS:
                best = self._descend(best, step)
        return self._omega(best)

    def _omega(self, offset: float) -> float:
        return 2 - (2 - self._young_omega) * 2**offset

    def _descend(self, offset: float, step: float) -> float:
        """Try a step to either side, and move to the best offset so far, until that stays the same. Return it."""
        while True:
            self._try(offset - step)
            self._try(offset + step)
            best = min(self._costs, key=self._costs.__getitem__)
            if best == offset:
                return best
            offset = best

    def _try(self, offset: float) -> None:
        """Solve with this offset's ω and record the cost, unless it is known, out of range, or the time is up."""
        job = self._job
        omega = self._omega(offset)
        if omega <= self._LEAST_OMEGA or offset in self._costs or time.perf_counter() >= job.deadline:
            return
        solver = _start_relaxation(job, self._scheme, omega, self._order)
        # A trial that has taken as many iterations as the best so far cannot win by taking more.
        solver.advance(int(min([self._most_iterations, *self._costs.values()])), job.goal)
        if solver.residual <= job.goal:
            tie_break = solver.residual / job.goal / 2  # Among equal counts, the smaller residual wins.
            self._costs[offset] = solver.iteration + tie_break
        else:
            self._costs[offset] = math.inf


def _over_relaxation(scheme: str, omega: float | str | None, order: str = "ij") -> Method:
    """Return an SOR method. `omega` is a number, "auto" for Young's, "search", or None for the study's ω axis."""

    def setup(job: Job[None]) -> Iteration:
        # The job has an ω already if the study gave one, or if this run resumes or replays an earlier one.
        if isinstance(omega, float):
            job.omega = omega
        elif math.isnan(job.omega):
            job.omega = job.system.compute_young_omega()
            if omega == "search":
                job.omega = _OmegaSearch(job, scheme, order, job.omega).best_omega()
        return _start_relaxation(job, scheme, job.omega, order)

    return Method("", setup, takes_omega=omega is None, has_theory=True, exponent=1, memory=_NODE_BYTES)


@METHODS.add(weight=_number_or("omega"))
def jacobi(weight: float | str = 1.0) -> Method:
    """Jacobi's iteration, damped by `weight`; weight="omega" takes the ω axis."""

    def setup(job: Job[None]) -> Iteration:
        if not isinstance(weight, str):
            job.omega = weight
        elif math.isnan(job.omega):  # The weight is to come from the ω axis, but the study has none.
            job.omega = 1.0
        return _start_relaxation(job, "jacobi", job.omega)

    return Method("", setup, takes_omega=weight == "omega", exponent=2, memory=_NODE_BYTES)


@METHODS.add(order=_order)
def gauss_seidel(order: str = "ij") -> Method:
    """Gauss-Seidel in lexicographic order, from any corner."""

    def setup(job: Job[None]) -> Iteration:
        job.omega = 1.0
        return _start_relaxation(job, "lexicographic", job.omega, order)

    return Method("", setup, exponent=2, memory=_NODE_BYTES)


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

    def setup(job: Job[None]) -> Iteration:
        from kernels.spectrum import jacobi_radius, optimal_omega

        radius = jacobi_radius(job.system.stencil)
        job.omega = optimal_omega(radius)  # The sequence tends to Young's ω, so that is what the result reports.
        return _start_relaxation(job, "redblack", job.omega, chebyshev_radius=radius)

    return Method("", setup, exponent=1, memory=_NODE_BYTES)
