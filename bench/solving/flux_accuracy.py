"""How far the fluxes of an iterate may be from those of the exact discrete solution.

A small error in u can be a large one in a flux. Where copper and foam lie in series, the whole temperature drop
in the copper may be less than the error that the field is allowed.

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

_SHORTEST_ARM = 0.01
"""A node that is nearer to a Dirichlet wall than this share of a step is rounded as if it were this far away.

Its own link is very stiff, but the flux through that wall is read from the links further in.
"""
_PER_TOLERANCE = 1000
"""The share of the flow by which fluxes may be off, per unit of a loose tolerance. Textbook problems stay below it."""


def allowed_flux_error(tolerance: float) -> float:
    """Return the flux error down to which multigrid and the direct solvers go on."""
    return max(FLUX_ACCURACY, _PER_TOLERANCE * tolerance)


def _row_sums(stencil: Stencil) -> np.ndarray:
    """Return the sum of each unknown's row of the matrix, and zero at every other node of the box."""
    scaled = np.empty(stencil.shape)
    stencil.residual(np.ones(stencil.shape), scaled, np.zeros(stencil.shape))
    return -scaled * stencil.diagonal * stencil.unknown


def _largest_step(stencil: Stencil, u: np.ndarray) -> float:
    """Return the largest difference in u across a link between two unknowns."""
    couplings = stencil.expanded().couplings
    return max(
        float(np.abs(stencil.neighbours(u, way) - u).max(where=coupling != 0, initial=0))
        for way, coupling in enumerate(couplings)
    )


def _stiffness_caps(system: System) -> np.ndarray | float:
    """Return the share of each row sum that counts for rounding: less than one only very near a Dirichlet wall."""
    cut = system.grid.cut
    if cut is None:
        return 1.0
    shortest = np.minimum.reduce([cut.arms(way)[system.box] for way in range(4)])
    return np.minimum(shortest / _SHORTEST_ARM, 1)


class FluxBound:
    """Bounds the error of an iterate's fluxes, as a share of the flow through the region.

    `exact` is the exact discrete solution, and a difference in it of up to `noise` is rounding error.
    `rounding` is the part of the bound that no iteration removes, since u is held in doubles.
    """

    def __init__(self, system: System, exact: np.ndarray, noise: float) -> None:
        stencil = system.stencil
        row_sums = _row_sums(stencil)
        self._nodes = np.flatnonzero(row_sums)
        self._conductances = np.abs(row_sums.flat[self._nodes])
        self._exact = exact.flat[self._nodes]
        self._last_places = np.spacing(np.abs(self._exact))

        inflow = np.abs(stencil.rhs * stencil.diagonal * stencil.unknown - row_sums * exact)
        if (inflow <= np.abs(row_sums) * noise).all() and _largest_step(stencil, exact) <= noise:
            # Nothing flows, so there is nothing that an error could be a share of.
            self._flow, self.rounding = math.inf, 0.0
            return

        caps = np.broadcast_to(_stiffness_caps(system), stencil.shape).flat[self._nodes]
        rounding = float(self._conductances * caps @ self._last_places)
        # What flows in also flows out, so the sum over the nodes counts it twice.
        self._flow = float(inflow.sum()) / 2
        if stencil.convective:
            # A wind carries u right up to a side, and the rows do not show what then diffuses through that side.
            fluxes = system.fluxes(system.nodes(exact, beyond=True))
            self._flow = max(self._flow, *map(abs, fluxes.values()))
        self._flow = max(self._flow, rounding) or math.inf
        self.rounding = rounding / self._flow

    @property
    def floor(self) -> float:
        """The least bound that an iterate can be counted on to reach. The exact solution is rounded too."""
        return 2 * self.rounding

    @property
    def lost_in_rounding(self) -> bool:
        return self.floor > FLUX_ACCURACY

    def __call__(self, u: np.ndarray) -> float:
        """Return the bound for an iterate on the stencil's box."""
        errors = np.abs(u.take(self._nodes) - self._exact) - self._last_places
        return float(self._conductances @ np.maximum(errors, 0)) / self._flow + self.rounding
