"""Split a five-point operator as A = H + V, for ADI. H couples along the first direction, and V along the second.

ADI solves with ρW + H and ρW + V, where W is a diagonal weight. Its theory needs W⁻¹H and W⁻¹V to commute. They do if
the operator is separable and W is the product of the right weights for its two directions, such as a graded grid's
widths and heights. A stencil holds neither those weights, nor which direction its diagonal came from. So both are
recovered here from its couplings: exactly for a separable operator, and as a good guess for any other.

Every array is (m, n) and, as in a `Stencil`, is divided by the diagonal D.
"""

from typing import NamedTuple

import numpy as np

from kernels.neighbours import ALONG, EAST, NORTH, WEST
from kernels.stencil import Stencil


class Splitting(NamedTuple):
    diagonals: tuple[np.ndarray, np.ndarray]
    """Those of H and of V. They add up to one."""
    weight: np.ndarray
    """W. It is one at a node that is no unknown."""


def split(stencil: Stencil) -> Splitting:
    """Split a stencil on five points, without a pole."""
    if stencil.constant:
        first = np.full(stencil.shape, 2 * stencil.couplings[WEST, 0, 0] + stencil.row_sum[0, 0] / 2)
        return Splitting((first, 1 - first), np.ones(stencil.shape))
    stencil = stencil.expanded()
    # A wind makes the links no guide to the sizes of the cells.
    weight = np.ones(stencil.shape) if stencil.convective else _separable_weight(stencil)
    linked = [stencil.couplings[planes].sum(0) for planes in ALONG]
    of_first = _row_sum_of_first(stencil, weight)
    return Splitting((linked[0] + of_first, linked[1] + stencil.row_sum - of_first), weight)


def balanced(stencil: Stencil, splitting: Splitting, mode: np.ndarray) -> Splitting:
    """Move a multiple of W from one part to the other, so that the two take equal shares of the lowest `mode`.

    Half of a negative reaction term can make one part indefinite, although A is not. This mends that, and keeps the
    parts commuting. The stencil is per node.
    """
    energies = []
    for diagonal, planes in zip(splitting.diagonals, ALONG, strict=True):
        image = diagonal * mode - sum(stencil.couplings[k] * stencil.neighbours(mode, k) for k in planes)
        energies.append(stencil.dot(mode, image, weighted=True))
    moved = (energies[1] - energies[0]) / (2 * stencil.dot(mode, splitting.weight * mode, weighted=True))
    first, second = splitting.diagonals
    shift = moved * splitting.weight
    return Splitting((first + shift, second - shift), splitting.weight)


def _separable_weight(stencil: Stencil) -> np.ndarray:
    """Return W. The links along one direction are in proportion to the other direction's weight, which gives that."""
    of_column = _trend(stencil.couplings[EAST] * stencil.diagonal)
    of_row = _trend((stencil.couplings[NORTH] * stencil.diagonal).T)
    logarithm = np.add.outer(of_row, of_column)
    unknown = stencil.unknown
    logarithm[unknown] -= np.log(stencil.diagonal[unknown])
    return np.where(unknown, np.exp(logarithm - logarithm[unknown].max()), 1)


def _trend(links: np.ndarray) -> np.ndarray:
    """Return the logarithm of the links' size in each column, up to a constant, from their ratios between columns."""
    both_exist = (links[:, 1:] > 0) & (links[:, :-1] > 0)
    ratios = np.divide(links[:, 1:], links[:, :-1], out=np.ones(both_exist.shape), where=both_exist)
    steps = np.log(ratios).sum(0) / np.maximum(both_exist.sum(0), 1)
    return np.r_[0, np.cumsum(steps)]


def _row_sum_of_first(stencil: Stencil, weight: np.ndarray) -> np.ndarray:
    """Return the part of each row sum that belongs to H.

    A reaction term is halved. Where a line ends, the rest of the row sum comes from the side or the wall there, and so
    belongs to that line's direction. Where both lines end, it is shared as the ends next to them suggest.
    """
    ends = [(stencil.couplings[planes] == 0).any(0) for planes in ALONG]
    is_inner = ~(ends[0] | ends[1])
    least_reaction = (stencil.row_sum / weight)[is_inner].min() if is_inner.any() else 0.0
    reaction = np.minimum(least_reaction * weight, stencil.row_sum)
    rest = stencil.row_sum - reaction

    ends_alone = (ends[0] & ~ends[1], ends[1] & ~ends[0])
    share = np.select(ends_alone, [1.0, 0.0], 0.5)
    suggested = []
    for direction in (0, 1):
        of_ends = np.where(ends_alone[direction], rest / weight, 0)
        suggested.append(np.maximum(*(stencil.neighbours(of_ends, k) for k in ALONG[1 - direction])))
    total = suggested[0] + suggested[1]
    np.divide(suggested[0], total, out=share, where=ends[0] & ends[1] & (total > 0))
    return reaction / 2 + share * rest
