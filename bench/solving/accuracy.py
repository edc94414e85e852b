"""Measure how far an iterate is from u*, the exact solution of the discrete equations.

A small residual does not prove a small error: an offset in u, or a contrast in k, can hide any error behind it. So
u* is computed off the clock, and the judge and the error search compare iterates with it. It comes in two ways:

- `reference` solves from nothing, once for each system, and serves all the tasks on that system.
- `continued_solution` goes on with a task's own multigrid solver, which takes only a few more cycles. It serves that
  task alone, so that no task's numbers depend on which others have run before it.
"""

import math

import numpy as np

from bench import machine
from bench.problems.system import System
from bench.solving.flux_accuracy import FluxBound
from kernels.bands import largest_difference
from kernels.refinement import exact_solution
from kernels.settling import Settled, Solver, is_well_tied, settle

EPSILON = 2.0**-52
"""The machine epsilon of double precision."""
UNSOLVED_ERROR = 0.01
"""Under a criterion that does not look at the iteration error, one above this is false convergence."""

_LEAST_ALLOWED_ERROR = 1e-4
"""However tight the tolerance, the default criterion does not demand a smaller iteration error than this."""
_MOST_ALLOWED_ERROR = 0.1
"""However fine the grid, an answer that is further off has not converged, unless the tolerance is looser still."""
_ERROR_GROWTH_EXPONENT = 1.5
"""The error that a given relative residual may leave grows as this power of the number of intervals."""

_REFERENCE_ERROR = 1e-12
"""The share of its range by which u* may itself be off."""
_NOISE_PER_INTERVAL = 8
"""Differences in u* are taken for rounding up to this many times ε·max |u*|, for each interval across the grid."""
_LEAST_AMPLIFICATION = 16
"""The factor by which rounding in the equations is taken to be amplified, even on the smallest grid."""
_CONTINUED_FROM = 5000
"""On fewer nodes, a solve from nothing takes a few milliseconds, and the tasks of a study share that cost."""


def allowed_iteration_error(tolerance: float, M: int, N: int) -> float:
    """Return the iteration error that the default criterion allows on M × N intervals.

    It is about four times the worst error that a textbook problem has when its residual meets the tolerance. So it
    leaves such problems' iteration counts alone, and prolongs only the solves in which a small residual misleads.
    """
    allowed = max(_LEAST_ALLOWED_ERROR, tolerance * max(M, N) ** _ERROR_GROWTH_EXPONENT)
    return min(allowed, max(_MOST_ALLOWED_ERROR, tolerance))


class Reference:
    """A system's exact discrete solution u*, with the scales against which errors are measured.

    If u* was found by going on from an iterate, its own error is about `share_left` times that iterate's.
    """

    u: np.ndarray | None
    """u* on the stencil's box, or None if doubles or the memory did not suffice. The rest then keep their defaults."""
    magnitude: float = math.nan
    """The largest |u*|, Dirichlet nodes included."""
    norm: float = math.nan
    """‖u*‖₂ over the unknowns."""
    is_flat: bool = False
    """Whether u* is a constant other than zero, to within rounding."""
    range: float = math.nan
    """What an iteration error is a share of: max u* - min u*, Dirichlet nodes included.

    A flat solution has no range, so its magnitude stands in. If u* is zero, that of the first iterate does, or else 1.
    """
    round_off: float = math.nan
    """The iteration error that rounding each equation of a plain Laplacian can cause."""
    flux_bound: FluxBound | None = None
    quantities: dict[str, float] | None = None
    """The problem's quantities for u*, which `bench.solving.quantities` keeps here once a result has needed them."""

    def __init__(self, system: System, u: np.ndarray | None, share_left: float = 0.0) -> None:
        self.u = u
        self.share_left = share_left
        if self.u is None:
            return

        lowest, highest = _extremes(system, self.u)
        spread = highest - lowest
        self.magnitude = max(highest, -lowest)
        self.norm = system.stencil.norm(self.u)

        intervals = max(system.M, system.N)
        noise = _NOISE_PER_INTERVAL * intervals * EPSILON * self.magnitude
        self.is_flat = self.magnitude > 0 and spread <= noise
        if self.is_flat:
            self.range = self.magnitude
        else:
            self.range = spread or _start_magnitude(system) or 1.0

        # The condition number of a Laplacian grows as the square of the number of intervals.
        amplification = _LEAST_AMPLIFICATION + intervals**2
        self.round_off = amplification * EPSILON * self.magnitude / self.range
        self.flux_bound = FluxBound(system, self.u, noise + _REFERENCE_ERROR * spread)

    def iteration_error(self, system: System, u: np.ndarray) -> float:
        """Return max |u - u*| over the range of u*, for an iterate on the stencil's box. It is NaN if u* is unknown."""
        if self.u is None:
            return math.nan
        if not system.singular:
            return largest_difference(u, self.u) / self.range
        # Solutions differ by a constant, which `within_region` removes. `fmax` passes over the NaN elsewhere.
        difference = system.within_region(u)
        difference -= system.within_region(self.u)
        return float(np.fmax.reduce(np.abs(difference, out=difference), axis=None)) / self.range

    def flux_error(self, u: np.ndarray) -> float:
        """Return a bound on the error of an iterate's fluxes, as a share of the flow through the region, or NaN."""
        return math.nan if self.flux_bound is None else self.flux_bound(u)


def _extremes(system: System, u: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value of a solution over the region.

    A pocket is a part of the region that is sealed off from all given values. Its level is a mere convention, so
    pockets are left out, unless there is nothing else.
    """
    values = system.within_region(u)
    pocket_labels = system.pockets.labels
    if pocket_labels is not None:
        outside_pockets = values[pocket_labels == 0]
        if outside_pockets.size and not np.isnan(outside_pockets).all():
            values = outside_pockets
    return float(np.nanmin(values)), float(np.nanmax(values))


def _start_magnitude(system: System) -> float:
    """Return the largest |u| of the first iterate."""
    return 0.0 if system.start_field is None else float(np.abs(system.start_field).max())


def reference(system: System) -> Reference:
    """Return a system's reference. The first call computes it, and keeps it on the system for all its tasks."""
    if system.reference is None:
        has_no_load = system.scale == 0
        u = np.zeros(system.stencil.shape) if has_no_load else exact_solution(system.stencil, machine.memory() / 2)
        system.reference = Reference(system, u)
    return system.reference


def continued_solution(system: System, solver: Solver) -> Settled | None:
    """Return the u* to which a few more steps of a multigrid solver lead, or None if they cannot be trusted."""
    stencil = system.stencil
    if stencil.rhs.size < _CONTINUED_FROM or not is_well_tied(stencil):
        return None
    return settle(stencil, solver)
