"""Decide a run's status from its answer, whatever the solver claims."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from bench.problems.system import System
from bench.schema import FAR_OFF, FLUX_ACCURACY
from bench.solving import accuracy
from bench.solving.attempt import Attempt
from bench.solving.flux_accuracy import allowed_flux_error
from bench.solving.options import Options
from bench.solving.stopping import Aim
from bench.solving.monitor import DIVERGENCE_GROWTH, ROUND_OFF
from bench.status import Status

_SLACK = 2
"""A solver that cannot be made to do better may miss the residual test by this factor."""
_WHOLLY_WRONG = 0.5
"""A flux error above this share of the flow is not worth a number, as the flow itself may then be unknown."""


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


class Verdict(NamedTuple):
    """`residual` is relative. `passed` says that both tests hold outright, with nothing excused."""

    status: Status
    residual: float
    error: float
    passed: bool
    at_floor: bool  # the residual is no more than rounding u could cause
    flux_error: float
    fluxes_met: bool  # the fluxes are as exact as this method is asked to make them


class Judge:
    """The tests of one task."""

    def __init__(self, system: System, tolerance: float, options: Options, continues_for_fluxes: bool) -> None:
        self._system, self._tolerance, self._options = system, tolerance, options
        self._criterion, self._allowed = options.criterion, 0.0
        self._tests_fluxes = continues_for_fluxes and options.criterion == "residual"

    @property
    def _flux_limit(self) -> float:
        fluxes = accuracy.reference(self._system).fluxes
        if not self._tests_fluxes or fluxes is None:
            return math.inf
        return max(allowed_flux_error(self._tolerance), fluxes.floor)

    @property
    def allowed(self) -> float:
        """The iteration error that a converged answer may have."""
        self._allowed = self._allowed or self._allowance()
        return self._allowed

    def _allowance(self) -> float:
        system = self._system
        if self._criterion != "residual":
            return self._tolerance if self._criterion == "error" else accuracy.UNSOLVED
        # A flat solution's error is a share of its value, which an offset would let grow.
        return (
            self._tolerance if accuracy.reference(system).flat else accuracy.bound(self._tolerance, system.M, system.N)
        )

    def _needed_residual(self, run: Attempt) -> float:
        if self._criterion == "residual":
            return self._tolerance
        return math.inf if run.monitor or self._criterion == "error" else _SLACK * self._tolerance

    def __call__(self, run: Attempt) -> Verdict:
        system, tolerance, claimed = self._system, self._tolerance, run.status
        norm = system.stencil.residual(run.values)
        residual, error = system.relative(norm), accuracy.iteration_error(system, run.values)
        exact, needed = accuracy.reference(system), self._needed_residual(run)
        at_floor = norm <= ROUND_OFF * exact.norm
        passed = residual <= needed and error <= self.allowed and claimed == Status.CONVERGED
        flux_error = accuracy.flux_error(system, run.values)
        verdict = Verdict(claimed, residual, error, passed, at_floor, flux_error, not flux_error > self._flux_limit)
        if passed:
            return verdict
        # Doubles meet a tolerance that is above their precision, if not in this norm then relative to u.
        reachable = tolerance >= accuracy.EPSILON and at_floor and norm <= tolerance * exact.norm
        near = residual <= max(needed, _SLACK * tolerance) and not run.at_limit
        right = error <= self.allowed or (self._criterion == "residual" and at_floor and error <= exact.round_off)
        status: Status
        if claimed not in (Status.CONVERGED, Status.STAGNATED):
            status = claimed
        elif right and (reachable or (near and claimed == Status.CONVERGED)):
            status = Status.CONVERGED
        elif claimed == Status.STAGNATED:
            status = claimed
        elif not residual < DIVERGENCE_GROWTH:
            status = Status.DIVERGED
        elif run.at_limit:
            status = Status.MAX_ITERATIONS
        else:
            stuck = at_floor and not run.monitor and error <= max(self.allowed, accuracy.UNSOLVED)
            status = Status.STAGNATED if stuck else Status.FALSE_CONVERGENCE
        return verdict._replace(status=status)

    def first_aim(self) -> Aim:
        return Aim(math.inf, self._tolerance) if self._criterion == "error" else Aim()

    def next_aim(self, run: Attempt, verdict: Verdict) -> Aim | None:
        """Return what a method that we drive should search for, if this run stopped too soon or too late."""
        if run.aim.flux < math.inf and not verdict.flux_error <= run.aim.flux:
            # The fluxes do not decide the status, so a run that cannot reach them settles for what it did reach.
            reached = _SLACK * verdict.flux_error
            return run.aim._replace(flux=reached if math.isfinite(reached) else math.inf)
        if self._criterion != "residual" or math.isnan(verdict.error):
            return None
        system, settled = self._system, verdict.status == Status.CONVERGED
        goal = self._tolerance * system.scale
        flux = run.aim.flux if run.aim.searching else self._flux_limit
        if run.status == Status.CONVERGED:
            done = verdict.error <= self.allowed and verdict.fluxes_met
            return None if done else Aim(goal, self.allowed, flux=flux)
        if run.status != Status.STAGNATED or not verdict.at_floor or self._tolerance < accuracy.EPSILON:
            return None
        floor = max(goal, _SLACK * verdict.residual * system.scale)
        if verdict.error <= self.allowed:
            return Aim(floor, self.allowed, flux=flux) if settled else None
        if not run.aim.searching:  # the error may go on falling where the residual cannot
            return Aim(floor, self.allowed, flux=flux)
        return Aim(floor, verdict.error, flux=flux) if settled else None

    def _reservations(self, verdict: Verdict) -> Iterator[str]:
        """Say what is still wrong with an answer that has converged."""
        if verdict.error > FAR_OFF:
            cause = "the tolerance is loose" if verdict.error <= self.allowed else "doubles can hold no more"
            yield f"the answer is off by {_percent(verdict.error)} of the solution's range, as {cause}"
        fluxes = accuracy.reference(self._system).fluxes
        if fluxes is None or not verdict.flux_error > FLUX_ACCURACY:
            return
        off = f"fluxes may be off by {_percent(verdict.flux_error)} of the flow through the region"
        if verdict.flux_error > _WHOLLY_WRONG:
            off = "fluxes may be wholly wrong"
        if fluxes.lost_in_rounding:
            yield (
                f"{off}, as doubles cannot hold the small differences in u next to a side or wall (measure u from "
                "its value there, or hold a good conductor at that value as a body)"
            )
        else:
            yield f"{off}, so tighten the tolerance if you need them"

    def message(self, run: Attempt, verdict: Verdict) -> str:
        if verdict.status == Status.CONVERGED:
            return "; ".join(self._reservations(verdict))
        event = {
            Status.DIVERGED: "ω above 2 cannot converge" if run.omega > 2 else "the iterates grew without bound",
            Status.STAGNATED: "the residual stopped falling",
            Status.FALSE_CONVERGENCE: "the solver stopped without solving the equations",
            Status.TIMEOUT: f"the timeout of {self._options.timeout} s passed",
            Status.MAX_ITERATIONS: "the iteration limit was reached",
        }[verdict.status]
        unknown = accuracy.reference(self._system).u is None
        if unknown and verdict.status == Status.FALSE_CONVERGENCE:
            event = "the answer cannot be checked, as the equations are too near singular, or too many to factorise"
        text = f"{event}: the residual is {verdict.residual:.3g} after {run.iterations} iterations"
        text += f", for a tolerance of {self._tolerance:g}"
        if math.isfinite(verdict.error) and verdict.status != Status.DIVERGED:
            text += f", and the answer is off by {verdict.error:.2g} of the solution's range"
            text += f", where {self.allowed:.2g} is allowed" * (verdict.error > self.allowed)
        if self._system.stencil.row_sum.min() < 0 and not (run.monitor is None and run.iterations <= 1):
            text += '; a negative c can make the matrix indefinite, which the method "direct" takes'
        elif self._system.stencil.convective and run.monitor and verdict.status != Status.TIMEOUT:
            text += '; a wind that is strong for the grid can defeat iteration, and the method "direct" takes it'
        return text
