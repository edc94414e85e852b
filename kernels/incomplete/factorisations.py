"""The factors of M = (P - L)P⁻¹(P - U), for SSOR, incomplete Cholesky (IC), modified IC (MIC) and Stone's SIP.

All work on the scaled operator D⁻¹A, whose diagonal is one. Scaling the rows changes neither the pattern nor which row
sums are kept, so for a symmetric A the incomplete LU factors of D⁻¹A give the preconditioner of incomplete Cholesky.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernels.jit import inline, kernel
from kernels.neighbours import EAST, NORTH, SOUTH, WEST
from kernels.stencil import Stencil

_NO_NODE = -1
_LEAST_PIVOT = 1e-13
"""A pivot below this, as a share of the diagonal, is zero but for rounding, and is replaced by the diagonal."""
_SINGULAR_PERTURBATION = 5
"""Divided by the number of nodes, the share by which MIC enlarges a singular operator's diagonal. It is tuned."""
_SHIFTS = (0, *(0.001 * 2**doublings for doublings in range(20)))
"""If a pivot is negative, the diagonal is enlarged by each of these shares in turn, until none is (Manteuffel)."""


class Factors(NamedTuple):
    """An incomplete factorisation of a stencil."""

    stencil: Stencil
    """Its couplings are L + U. It is the original stencil itself if the factorisation leaves those as they are."""
    pivots: np.ndarray
    """P, of shape (m, n). It is one at a node that is no unknown."""


def ssor_factors(stencil: Stencil, omega: float) -> Factors:
    """Return the factors of SSOR, but for the constant 2 - ω, which changes no iterate of CG."""
    return Factors(stencil, np.full(stencil.shape, 1 / omega))


def incomplete_cholesky(stencil: Stencil) -> Factors:
    """Return the factors with which M equals A wherever A has an entry (Meijerink and van der Vorst)."""
    return _without_fill(stencil, compensation=0.0, perturbation=0.0)


def modified_incomplete_cholesky(stencil: Stencil) -> Factors:
    """Return the factors with which M has A's entries off the diagonal, and A's row sums (Gustafsson).

    Such an M is singular if A is. So a singular A first has its diagonal enlarged, by a share of the order of h².
    """
    perturbation = _SINGULAR_PERTURBATION / stencil.rhs.size if stencil.singular else 0.0
    return _without_fill(stencil, compensation=1.0, perturbation=perturbation)


def _without_fill(stencil: Stencil, compensation: float, perturbation: float) -> Factors:
    full = stencil.expanded()
    original, neighbours = _couplings_by_neighbour(full)
    pole_couplings = full.couplings[EAST, 0].copy() if full.pole else np.zeros(0)
    later = np.empty(max(len(original), len(pole_couplings)), np.int64)

    for shift in _SHIFTS:
        couplings = original.copy()
        pivots = np.full(full.shape, 1 + perturbation + shift)
        weights = np.empty(len(later))
        if _eliminate(couplings, neighbours, pole_couplings, compensation, pivots.ravel(), later, weights):
            break
    else:
        raise ArithmeticError("the incomplete factorisation meets a negative pivot, whatever is added to the diagonal")

    if np.array_equal(couplings, original):
        return Factors(stencil, pivots)
    return Factors(replace(full, couplings=couplings.reshape(full.couplings.shape)), pivots)


def _couplings_by_neighbour(stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """Return a per-node stencil's couplings, and the flat index of the node to which each leads, as (4 or 8, m·n).

    A zero coupling leads to `_NO_NODE`. Two that lead to one node, as round a short period or to a pole, are merged.
    The pole is node 0, and its own couplings lead nowhere, since it has too many neighbours for this table.
    """
    m, n = stencil.shape
    numbers = np.arange(m * n, dtype=np.int32).reshape(m, n)
    if stencil.pole:
        numbers[0] = 0
    planes = range(len(stencil.couplings))
    neighbours = np.array([stencil.neighbours(numbers, k, beyond=_NO_NODE) for k in planes])
    if stencil.pole:
        neighbours[:, 0] = _NO_NODE

    couplings = stencil.couplings.copy()
    if stencil.pole or min(m, n) <= 2:
        for k in planes:
            for earlier in range(k):
                is_same = (neighbours[k] == neighbours[earlier]) & (neighbours[k] != _NO_NODE)
                couplings[earlier][is_same] += couplings[k][is_same]
                couplings[k][is_same] = 0
    neighbours[couplings == 0] = _NO_NODE
    return couplings.reshape(len(planes), -1), neighbours.reshape(len(planes), -1)


@inline
def _plane_of(neighbours: np.ndarray, node: int, other: int) -> int:
    """Return which of a node's couplings leads to the node `other`, or -1 if none does."""
    for k in range(len(neighbours)):
        if neighbours[k, node] == other:
            return k
    return -1


@kernel
def _eliminate(
    couplings: np.ndarray,
    neighbours: np.ndarray,
    pole_couplings: np.ndarray,
    compensation: float,
    pivots: np.ndarray,
    later: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Make Gaussian elimination without fill, in place on `couplings` and `pivots`. Return False at a negative pivot.

    The first two arrays are from `_couplings_by_neighbour`. `pivots` is flat, and holds the diagonal at first. The
    share `compensation` of any fill goes to the diagonal of its row. `later` and `weights` are scratch arrays, with
    room for all of one node's neighbours.
    """
    for node in range(len(pivots)):
        if pivots[node] < -_LEAST_PIVOT:
            return False
        if pivots[node] < _LEAST_PIVOT:
            pivots[node] = 1.0

        # List the neighbours that are yet to be eliminated, and this node's couplings to them.
        count = 0
        if node == 0:
            ring = len(pole_couplings)
            for j in range(ring):
                later[count] = ring + j
                weights[count] = pole_couplings[j]
                count += 1
        for k in range(len(neighbours)):
            if neighbours[k, node] > node:
                later[count] = neighbours[k, node]
                weights[count] = couplings[k, node]
                count += 1

        # Eliminating the node couples each of those to each other, and to itself.
        for a in range(count):
            row = later[a]
            back = _plane_of(neighbours, row, node)
            if back < 0:
                continue
            multiplier = couplings[back, row] / pivots[node]
            for b in range(count):
                fill = multiplier * weights[b]
                if a == b:
                    pivots[row] -= fill
                    continue
                k = _plane_of(neighbours, row, later[b])
                if k >= 0:
                    couplings[k, row] += fill
                else:
                    pivots[row] -= compensation * fill
    return True


def stone_factors(stencil: Stencil, alpha: float) -> Factors:
    """Return the factors of Stone's procedure, for five points.

    The product of the factors couples a node to its north-west and south-east corners too. Stone cancels the share
    `alpha` of those terms, by extrapolating u to each corner from the three nodes beside it. The couplings across a
    periodic seam, and those of a pole, are left out of the factors, so only the residual sees them.
    """
    full = stencil.expanded()
    couplings = full.couplings.copy()
    couplings[WEST, 0] = couplings[EAST, -1] = 0
    couplings[SOUTH, :, 0] = couplings[NORTH, :, -1] = 0
    if full.pole:
        couplings[:, 0] = couplings[WEST, 1] = 0
    pivots = np.empty(full.shape)
    _stone(couplings, alpha, pivots)
    return Factors(replace(full, couplings=couplings), pivots)


@kernel
def _stone(couplings: np.ndarray, alpha: float, pivots: np.ndarray) -> None:
    """Turn the (4, m, n) `couplings` into L + U in place, and write the (m, n) `pivots`. None may leave the box."""
    m, n = pivots.shape
    for i in range(m):
        for j in range(n):
            pivot = 1.0
            if i > 0:
                onward_north = couplings[NORTH, i - 1, j] / pivots[i - 1, j]
                west = couplings[WEST, i, j] / (1 - alpha * onward_north)
                cancelled = alpha * west * onward_north
                couplings[WEST, i, j] = west
                if couplings[NORTH, i, j] != 0:
                    couplings[NORTH, i, j] += cancelled
                pivot += cancelled - west * couplings[EAST, i - 1, j] / pivots[i - 1, j]
            if j > 0:
                onward_east = couplings[EAST, i, j - 1] / pivots[i, j - 1]
                south = couplings[SOUTH, i, j] / (1 - alpha * onward_east)
                cancelled = alpha * south * onward_east
                couplings[SOUTH, i, j] = south
                if couplings[EAST, i, j] != 0:
                    couplings[EAST, i, j] += cancelled
                pivot += cancelled - south * couplings[NORTH, i, j - 1] / pivots[i, j - 1]
            pivots[i, j] = pivot if abs(pivot) > _LEAST_PIVOT else 1.0
