"""One level of the line hierarchy, and the index arithmetic that its kernels share.

A level has m rows of n columns. As in `kernels.stencil`, row i - 1 is *west* of row i and row i + 1 is *east*; column
j - 1 is *south* of column j, and column j + 1 is *north*. The next coarser level has the even rows, and all columns.

Either direction may be periodic. If the first is, kernels are told so by an argument `periodic_i`. If the second is,
each row is a ring, and the level has a second plane of `factors`.

The levels' arrays are (m, n) planes of doubles, end to end in one block. The finest level has only the first few, as
its equations are the stencil's own arrays:

    finest level:   | u | inverse pivots | spikes, for rings |
    each other:     | u | inverse pivots | spikes, for rings | 8 planes of couplings | diagonal | rhs |

Kernels index these arrays flat: node (i, j) of plane k is at k·m·n + i·n + j. The last argument of `load` says only
what to read: a vector of consecutive columns if it is a vector, and one number if it is `SCALAR`. So a function with
an argument `like` serves for both.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import inline
from kernels.neighbours import OFFSETS, neighbour_index
from kernels.simd import LANES, aligned_zeros
from kernels.stencil import Stencil

NEGLIGIBLE = 1e-100
"""Values that decay along a row are set to zero below this, well before they turn denormal and slow."""


class LineLevel(NamedTuple):
    """The equations u = rhs + Σ couplings·(neighbours of u) on one level, in the per-node form of `Stencil`."""

    couplings: np.ndarray  # (4 or 8, m, n); every coarse level has 8
    diagonal: np.ndarray  # (m, n): what the equations have been divided by, or zero where a node is no unknown
    factors: np.ndarray  # (1 or 2, m, n): the inverse pivots and any spikes, which `tridiagonal` explains
    span: np.ndarray  # (m, 2): row i has no unknowns outside the columns span[i, 0] ≤ j < span[i, 1]
    u: np.ndarray  # (m, n)
    rhs: np.ndarray  # (m, n)


def allocate_levels(stencil: Stencil) -> list[LineLevel]:
    """Return the levels for a per-node stencil, from its own m rows down to one.

    The new planes are zeros, and `span` is not yet set.
    """
    m, n = stencil.shape
    row_counts = [m]
    while row_counts[-1] > 1:
        row_counts.append((row_counts[-1] + 1) // 2)

    factor_planes = 2 if stencil.periodic[1] else 1
    finest_planes = 1 + factor_planes
    coarse_planes = finest_planes + len(OFFSETS) + 2
    block = aligned_zeros((finest_planes * m + coarse_planes * sum(row_counts[1:])) * n)

    levels: list[LineLevel] = []
    start = 0
    for rows in row_counts:
        is_finest = not levels
        size = (finest_planes if is_finest else coarse_planes) * rows * n
        planes = block[start : start + size].reshape(-1, rows, n)
        start += size
        levels.append(
            LineLevel(
                couplings=stencil.couplings if is_finest else planes[finest_planes:-2],
                diagonal=stencil.diagonal if is_finest else planes[-2],
                factors=planes[1:finest_planes],
                span=np.empty((rows, 2), np.int64),
                u=planes[0],
                rhs=stencil.rhs if is_finest else planes[-1],
            )
        )
    return levels


@inline
def has_rings(level: LineLevel) -> bool:
    """Say whether each row is periodic."""
    return len(level.factors) == 2


@inline
def column_offsets(j: int, n: int, ring: bool) -> tuple[int, int]:
    """Return the offsets from column j to its south and north neighbours. One that does not exist has offset zero."""
    return neighbour_index(j, -1, n, ring) - j, neighbour_index(j, 1, n, ring) - j


@inline
def vector_columns(low: int, high: int, n: int) -> tuple[int, int]:
    """Return the range (start, stop) of those columns low ≤ j < high that whole vectors can cover.

    It leaves out columns 0 and n - 1, so within it the offsets to a node's neighbours are always -1 and 1. `start` is
    `low`, or 1 if that is 0.
    """
    start = max(low, 1)
    available = max(min(high, n - 1) - start, 0)
    return start, start + available // LANES * LANES
