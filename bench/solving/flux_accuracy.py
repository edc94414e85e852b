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
from kernels.bands import bands
from kernels.neighbours import OFFSETS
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

        # Only nodes with a row sum add to the bound. These arrays have one entry for each such node.
        self._nodes, row_sums = _row_sums(stencil)
        self._conductances = np.abs(row_sums)
        self._exact = exact.take(self._nodes)
        self._last_places = np.spacing(np.abs(self._exact))  # This is one unit in the last place of each value.

        # What each node exchanges with the given values and the source, in either direction.
        unscaled_rhs = stencil.rhs.take(self._nodes) * _at(stencil.diagonal, stencil, self._nodes)
        exchanges = np.abs(unscaled_rhs - row_sums * self._exact)
        other_loads = _sum_of_other_loads(stencil, self._nodes)
        exchanges_nothing = other_loads == 0 and (exchanges <= self._conductances * noise).all()
        if exchanges_nothing and _largest_difference(stencil, exact) <= noise:
            # Nothing flows, so there is nothing that an error could be a share of. The bound is then always zero.
            self._flow = math.inf
            self.rounding = 0.0
            return

        weights = system.rounding_weights(self._nodes)
        rounding_flux = float((self._conductances * weights) @ self._last_places)
        self._flow = max(_total_flow(system, exact, float(exchanges.sum()) + other_loads), rounding_flux)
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


def _at(coefficients: np.ndarray, stencil: Stencil, nodes: np.ndarray) -> np.ndarray:
    """Return an array of the stencil's, whatever its structure, at some flat indices into the box."""
    if stencil.per_node:
        return coefficients.take(nodes)
    return coefficients.take(nodes // stencil.shape[1], mode="clip")


def _row_sums(stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the unknowns whose rows of the matrix do not add up to zero, and those sums."""
    # A row may have a sum of its own, and also gains one from each link to a Dirichlet value beyond the box.
    m, n = stencil.shape
    may_have_sum = np.empty((m, n), bool)
    may_have_sum[:] = stencil.row_sum != 0
    may_have_sum[[0, -1]] = True
    may_have_sum[:, [0, -1]] = True
    if stencil.pole:
        may_have_sum[0, 1:] = False
    nodes = np.flatnonzero(may_have_sum)

    scaled_sums = _at(stencil.row_sum, stencil, nodes)
    i, j = np.divmod(nodes, n)
    on_edge = np.flatnonzero((i == 0) | (i == m - 1) | (j == 0) | (j == n - 1))
    if stencil.pole:  # The pole, which is the first of these, has no neighbour beyond the box.
        on_edge = on_edge[1:]
    for coupling, (di, dj) in zip(stencil.couplings, OFFSETS, strict=False):
        leaves_box = np.zeros(len(on_edge), bool)
        if not stencil.periodic[0]:
            leaves_box |= (i[on_edge] + di < 0) | (i[on_edge] + di >= m)
        if not stencil.periodic[1]:
            leaves_box |= (j[on_edge] + dj < 0) | (j[on_edge] + dj >= n)
        leaving = on_edge[leaves_box]
        scaled_sums[leaving] += _at(coupling, stencil, nodes[leaving])

    sums = scaled_sums * _at(stencil.diagonal, stencil, nodes)
    return nodes[sums != 0], sums[sums != 0]


def _sum_of_other_loads(stencil: Stencil, nodes: np.ndarray) -> float:
    """Return Σ|f| over all the unknowns but those with these sorted flat indices."""
    m, n = stencil.shape
    diagonal = np.broadcast_to(stencil.diagonal, (m, n))
    total = 0.0
    for rows in bands(m, n):
        loads = np.abs(stencil.rhs[rows] * diagonal[rows])
        first, stop = np.searchsorted(nodes, (rows.start * n, rows.stop * n))
        loads.put(nodes[first:stop] - rows.start * n, 0)
        if stencil.pole and rows.start == 0:
            loads[0, 1:] = 0
        total += float(loads.sum())
    return total


def _largest_difference(stencil: Stencil, u: np.ndarray) -> float:
    """Return the largest difference in u across a link between two unknowns."""
    largest_by_neighbour = []
    for neighbour, coupling in enumerate(stencil.expanded().couplings):
        differences = np.abs(stencil.neighbours(u, neighbour) - u)
        largest_by_neighbour.append(float(differences.max(where=coupling != 0, initial=0)))
    return max(largest_by_neighbour)


def _total_flow(system: System, exact: np.ndarray, exchanged: float) -> float:
    """Return the flow through the region, given all that the nodes exchange with the given values and the source."""
    # What flows in also flows out, so the sum over the nodes counts it twice.
    flow = exchanged / 2
    if system.stencil.convective:
        # A wind carries u right up to a side, and the rows do not show what then diffuses through that side.
        fluxes = system.fluxes(system.scheme_values(exact))
        flow = max(flow, *map(abs, fluxes.values()))
    return flow
