"""Bound how far the fluxes of an iterate may be from those of the exact discrete solution.

A small error in u can be a large one in a flux. Where copper and foam lie in series, the whole temperature drop
in the copper may be less than the error that the field is allowed. So `accuracy` keeps a `FluxBound` for each system.

Links between unknowns cancel in the sum of a row of the matrix, so that sum is the conductance from the node to
all that is given: Dirichlet values, an ambient, or the reaction term's zero. An error e at the node therefore moves
a flux by the row sum times e. Adding the sizes of these gives a bound for every side and wall at once, and takes no
second assembly.
"""

import math

import numpy as np

from bench.problems.system import System
from bench.schema import FLUX_ACCURACY
from kernels.stencil import Stencil

_FLUX_ERROR_PER_TOLERANCE = 1000
"""Under a loose tolerance, the flux error may be this many times the tolerance. Textbook problems stay below that."""


def allowed_flux_error(tolerance: float) -> float:
    """Return the flux error down to which multigrid and the direct solvers go on."""
    return max(FLUX_ACCURACY, _FLUX_ERROR_PER_TOLERANCE * tolerance)


class FluxBound:
    """Bounds the error of an iterate's fluxes, as a share of the flow through the region. Call it on the iterate.

    `exact` is the exact discrete solution on the stencil's box. A difference in it of up to `noise` is rounding error.
    """

    rounding: float
    """The part of the bound that no iteration removes, since u is held in doubles."""

    def __init__(self, system: System, exact: np.ndarray, noise: float) -> None:
        stencil = system.stencil
        row_sums = _row_sums(stencil)

        # Only nodes with a row sum add to the bound. These four arrays have one entry for each such node.
        self._nodes = np.flatnonzero(row_sums)
        self._conductances = np.abs(row_sums.flat[self._nodes])
        self._exact = exact.flat[self._nodes]
        self._last_places = np.spacing(np.abs(self._exact))  # This is one unit in the last place of each value.

        # What each node exchanges with the given values and the source, in either direction.
        unscaled_rhs = stencil.rhs * stencil.diagonal * stencil.unknown
        exchanges = np.abs(unscaled_rhs - row_sums * exact)
        if (exchanges <= np.abs(row_sums) * noise).all() and _largest_difference(stencil, exact) <= noise:
            # Nothing flows, so there is nothing that an error could be a share of. The bound is then always zero.
            self._flow = math.inf
            self.rounding = 0.0
            return

        weights = np.broadcast_to(system.rounding_weights(), stencil.shape).flat[self._nodes]
        rounding_flux = float((self._conductances * weights) @ self._last_places)
        self._flow = max(_total_flow(system, exact, exchanges), rounding_flux)
        if self._flow == 0:
            self._flow = math.inf
        self.rounding = rounding_flux / self._flow

    @property
    def floor(self) -> float:
        """The least bound that an iterate can be counted on to reach. Both it and the exact solution are rounded."""
        return 2 * self.rounding

    @property
    def lost_in_rounding(self) -> bool:
        """Whether rounding alone keeps the fluxes from the accuracy that results promise."""
        return self.floor > FLUX_ACCURACY

    def __call__(self, u: np.ndarray) -> float:
        """Return the bound for an iterate on the stencil's box."""
        # The first unit in the last place of each error is counted in `rounding`.
        errors = np.abs(u.take(self._nodes) - self._exact) - self._last_places
        return float(self._conductances @ np.maximum(errors, 0)) / self._flow + self.rounding


def _row_sums(stencil: Stencil) -> np.ndarray:
    """Return the sum of each unknown's row of the matrix, and zero at every other node of the box."""
    # With u = 1 and no right-hand side, the scaled residual is minus the row sum over the diagonal.
    scaled_residual = np.empty(stencil.shape)
    stencil.residual(np.ones(stencil.shape), scaled_residual, np.zeros(stencil.shape))
    return -scaled_residual * stencil.diagonal * stencil.unknown


def _largest_difference(stencil: Stencil, u: np.ndarray) -> float:
    """Return the largest difference in u across a link between two unknowns."""
    largest_by_neighbour = []
    for neighbour, coupling in enumerate(stencil.expanded().couplings):
        differences = np.abs(stencil.neighbours(u, neighbour) - u)
        largest_by_neighbour.append(float(differences.max(where=coupling != 0, initial=0)))
    return max(largest_by_neighbour)


def _total_flow(system: System, exact: np.ndarray, exchanges: np.ndarray) -> float:
    """Return the flow through the region, from the size of each node's exchange with the given values and source."""
    # What flows in also flows out, so the sum over the nodes counts it twice.
    flow = float(exchanges.sum()) / 2
    if system.stencil.convective:
        # A wind carries u right up to a side, and the rows do not show what then diffuses through that side.
        fluxes = system.fluxes(system.scheme_values(exact))
        flow = max(flow, *map(abs, fluxes.values()))
    return flow
