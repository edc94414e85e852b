"""Measure the properties of an operator by which `choice` picks a hierarchy and its settings.

They are judged from a regular sample of the nodes, so the cost does not grow with the grid.
"""

from typing import NamedTuple

import numpy as np

from kernels.neighbours import EAST, NORTH, SOUTH, WEST
from kernels.stencil import Stencil

_SAMPLES_PER_SIDE = 40
"""A large grid is sampled at about this many nodes in each direction, and at most twice as many."""
_QUANTILE = 0.99
"""The share of the sampled nodes whose anisotropy counts. The rest may be next to a wall, and lopsided for that."""
_QUANTILE_WITH_JUMPS = 0.9
"""The same where the conductivity jumps, which makes many more nodes lopsided."""
_TINY = 1e-300
"""Added to a divisor that may be zero."""
_LEAST_DEFINITE_REACTION = -0.5
"""An operator counts as definite while its `reaction` times its number of nodes is above this.

For ∇²u - c·u on the unit square that product is about c/4, on any grid. So this allows c down to about -2.
"""


class Traits(NamedTuple):
    """What matters to multigrid about an operator. Couplings and row sums are shares of the diagonal."""

    anisotropy: tuple[float, float]
    """For each direction, how many times more strongly it couples than the other: a high quantile over the nodes."""
    corner_coupling: float
    """The mean of each node's strongest coupling to a corner neighbour. It is zero on five points."""
    contrast: float
    """The greatest diagonal entry over the least."""
    reaction: float
    """The most negative row sum, or zero if none is negative."""
    definite: bool
    """Whether the operator is taken to be positive definite, and near enough symmetric for CG."""

    def transposed(self) -> "Traits":
        """Return the traits of the same operator with its two directions swapped."""
        along_i, along_j = self.anisotropy
        return self._replace(anisotropy=(along_j, along_i))


def measure_traits(stencil: Stencil) -> Traits:
    rows, columns = map(_sample, stencil.diagonal.shape)
    diagonal = stencil.diagonal[rows, columns]
    is_unknown = diagonal > 0
    if not is_unknown.any():
        return Traits(anisotropy=(1, 1), corner_coupling=0, contrast=1, reaction=0, definite=not stencil.convective)
    diagonal = diagonal[is_unknown]
    couplings = np.abs(stencil.couplings[:, rows, columns][:, is_unknown])  # (4 or 8, sampled unknowns)

    along_i = couplings[[WEST, EAST]]
    along_j = couplings[[SOUTH, NORTH]]
    corners = couplings[4:]
    quantile = _QUANTILE_WITH_JUMPS if stencil.jumps else _QUANTILE
    reaction = min(float(stencil.row_sum[rows, columns].min()), 0)
    return Traits(
        anisotropy=(_dominance(along_i, along_j, quantile), _dominance(along_j, along_i, quantile)),
        corner_coupling=float(corners.max(0, initial=0).mean()),
        contrast=diagonal.max() / diagonal.min(),
        reaction=reaction,
        definite=not stencil.convective and reaction * stencil.rhs.size > _LEAST_DEFINITE_REACTION,
    )


def _sample(size: int) -> slice:
    """Return evenly spaced indices below `size`. The first and last are left out, if there are others."""
    if size <= 2:
        return slice(None)
    return slice(1, size - 1, max(size // _SAMPLES_PER_SIDE, 1))


def _dominance(along: np.ndarray, across: np.ndarray, quantile: float) -> float:
    """Return a quantile, over the nodes, of the weaker coupling `along` a direction over the stronger one `across` it.

    Both arrays are (2, nodes). Comparing the weaker with the stronger keeps one large coupling, as beside a wall or a
    jump, from passing for anisotropy.
    """
    ratios = np.sort(along.min(0) / (across.max(0) + _TINY))
    return float(ratios[int(len(ratios) * quantile)])
