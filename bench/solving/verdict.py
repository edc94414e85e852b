"""The limits that an answer must meet, and the record of how one answer compared with them.

`judge` makes the comparison. `stopping` and `tolerance_search` read its verdict to decide whether to run again, and
`messages` puts it into words.
"""

import math
from typing import NamedTuple

from bench.problems.system import System
from bench.solving import accuracy, flux_accuracy
from bench.solving.criteria import Criterion
from bench.status import Status

RESIDUAL_SLACK = 2
"""A solver that cannot be made to do better may miss the tolerance on the relative residual by this factor."""


class Verdict(NamedTuple):
    """What was measured of one run's answer, and the status that follows from it."""

    status: Status
    residual: float
    """The relative residual."""
    error: float
    """The iteration error, or NaN if the exact discrete solution is unknown."""
    passed: bool
    """Whether the run claimed success, and its residual and error are within their limits with nothing excused.

    An answer that has not passed may still be `converged`, such as one that is as good as rounding allows.
    """
    at_round_off: bool
    """Whether the residual is no more than the rounding of u could cause."""
    flux_error: float
    """The bound on the error of any flux, as a share of the flow through the region."""
    fluxes_met: bool
    """Whether the flux error is within its limit. This can call for another run, but does not decide the status."""


class AccuracyLimits:
    """How accurate the answer to one task must be, given its system, its tolerance and the study's criterion.

    The limits on the errors depend on the exact discrete solution, which is not computed until they are read.
    It is the system's, unless the task has its `own_reference`.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        criterion: Criterion,
        continues_for_fluxes: bool,
        own_reference: accuracy.Reference | None = None,
    ) -> None:
        self.system = system
        self.tolerance = tolerance
        self.criterion = criterion
        self._tests_fluxes = continues_for_fluxes and criterion.limits_residual
        self._own_reference = own_reference
        self._allowed_error: float | None = None

    @property
    def reference(self) -> accuracy.Reference:
        """The exact discrete solution, against which the task's answer is measured."""
        return self._own_reference or accuracy.reference(self.system)

    def allowed_residual(self, is_driven: bool) -> float:
        """Return the largest relative residual that passes, for a driven or for a self-stopping method."""
        if self.criterion.limits_residual:
            return self.tolerance
        if self.criterion.limits_error or is_driven:
            return math.inf
        # A classical criterion cannot be applied inside a self-stopping method, so the residual stands in for it.
        return RESIDUAL_SLACK * self.tolerance

    @property
    def allowed_error(self) -> float:
        """The largest iteration error that passes."""
        if self._allowed_error is None:
            self._allowed_error = self._find_allowed_error()
        return self._allowed_error

    def _find_allowed_error(self) -> float:
        if self.criterion.limits_error:
            return self.tolerance
        if not self.criterion.limits_residual:
            return accuracy.UNSOLVED_ERROR
        if self.reference.is_flat:
            # A flat solution's error is a share of its value, so under the usual bound an offset would let it grow.
            return self.tolerance
        return accuracy.allowed_iteration_error(self.tolerance, self.system.M, self.system.N)

    @property
    def allowed_flux_error(self) -> float:
        """The flux error down to which the method should go on. It is infinite if the fluxes are not tested."""
        if not self._tests_fluxes:
            return math.inf
        flux_bound = self.reference.flux_bound
        if flux_bound is None:
            return math.inf
        return max(flux_accuracy.allowed_flux_error(self.tolerance), flux_bound.floor)
