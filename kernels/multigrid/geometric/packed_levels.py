"""The levels of geometric multigrid: their sizes, their coefficients, and how their fields lie in memory.

**Coarsening.** A level's nodes are the unknowns; the Dirichlet sides lie just outside them, and corrections are zero
there. A coarse level keeps the odd nodes. A direction is coarsened only if it couples at least half as strongly as the
other, which removes any anisotropy within a few levels. The coarsest level is a single node.

Unless there are 2ᵏ - 1 nodes, the last one ends up a fraction of a step from the side. That *gap* changes only the
last diagonal entry and one interpolation weight, so every size runs at one speed.

    side                        side
      |   0   1   2   3   4   5   |        6 nodes, gap 1
      |       0       1       2   |        3 nodes, gap 1/2
      |               0           |        1 node,  gap 3/4

**Memory.** All levels lie in one flat array of singles, the *block*. Each has two fields there, its iterate u and then
its right-hand side, and each field has a row of zeros before its first row and after its last:

    | zeros | row 0 | ... | row m - 1 | zeros | zeros | row 0 | ... | row m - 1 | zeros | next level ...
    ^ level.u                                 ^ level.rhs

A row holds its even columns and then its odd ones, so that the nodes of one colour are adjacent, and fill vectors:

    |<------------- level.half ------------>|<------------- level.half ------------>|
    | PAD zeros | j = 0, 2, 4, ... | zeros  | PAD zeros | j = 1, 3, 5, ... | zeros  |

The zeros stand for the Dirichlet sides, so no node needs a test for the edge. A vector may run past the last column;
whoever writes one there must put the zeros back.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import inline
from kernels.simd import SINGLE_LANES

PAD = SINGLE_LANES
"""The number of zeros before each half of a row: one vector."""
_ROUND_OFF = 1e-15
"""A row sum no greater than this is only the rounding of the couplings, and is taken to be zero."""


class PackedLevel(NamedTuple):
    """A level's size, and its place in the block."""

    rows: int
    columns: int
    coarsen_i: int  # 1 if the next level keeps only the odd rows, 0 if it keeps all
    coarsen_j: int  # the same for the columns
    half: int  # the length of half a row, with its zeros
    u: int  # where the iterate starts in the block
    rhs: int  # where the right-hand side starts


class Coefficients(NamedTuple):
    """A level's equations, and its transfers to and from the next. Away from the last row and column, the equations are

    u[i, j] = rhs[i, j] + coupling_i·(u[i - 1, j] + u[i + 1, j]) + coupling_j·(u[i, j - 1] + u[i, j + 1]).
    """

    coupling_i: float
    coupling_j: float
    extra_diagonal_i: float  # what the last row adds to its diagonal of one, for being nearer to the side
    extra_diagonal_j: float  # the same for the last column
    last_weight_i: float  # if the last row is even, the weight with which it follows the last coarse row
    last_weight_j: float  # the same for the last column
    restriction_scale: float  # from a residual restricted with weights (1/2, 1, 1/2) to the next level's rhs


LEVEL_FIELDS = len(PackedLevel._fields)
COEFFICIENT_FIELDS = len(Coefficients._fields)


class Plan(NamedTuple):
    """All the levels, from the finest down."""

    levels: list[PackedLevel]
    coefficients: list[Coefficients]
    block_size: int


@inline
def row_start(level: PackedLevel, i: int) -> int:
    """Return the offset of row i, with its leading zeros, from the start of one of the level's fields."""
    return (i + 1) * 2 * level.half


def strong_directions(coupling_i: float, coupling_j: float) -> tuple[bool, bool]:
    """Say of each direction whether it couples strongly enough to be coarsened."""
    return coupling_i >= coupling_j / 2, coupling_j >= coupling_i / 2


def plan_levels(m: int, n: int, coupling_i: float, coupling_j: float) -> Plan:
    """Lay out the levels for m × n unknowns. The couplings are those of the finest level, as shares of its diagonal."""
    row_sum = 1 - 2 * (coupling_i + coupling_j)
    if row_sum <= _ROUND_OFF:
        row_sum = 0.0
    gap_i = gap_j = 1.0
    levels = []
    coefficients = []
    block_size = 0
    while True:
        is_strong_i, is_strong_j = strong_directions(coupling_i, coupling_j)
        coarsen_i = m > 1 and (n == 1 or is_strong_i)
        coarsen_j = n > 1 and (m == 1 or is_strong_j)

        # A half has room for the whole vectors of its columns and three more: the leading zeros, a partly filled
        # vector, and trailing zeros.
        half = ((n + 1) // 2 // SINGLE_LANES + 3) * SINGLE_LANES
        field_size = (m + 2) * 2 * half
        levels.append(PackedLevel(m, n, int(coarsen_i), int(coarsen_j), half, block_size, block_size + field_size))
        block_size += 2 * field_size

        # The next level's equations, before they are divided by their diagonal. A coupling goes as 1 / step².
        step_ratio_i = 2 if coarsen_i else 1
        step_ratio_j = 2 if coarsen_j else 1
        coarse_coupling_i = coupling_i / step_ratio_i**2
        coarse_coupling_j = coupling_j / step_ratio_j**2
        coarse_diagonal = 2 * (coarse_coupling_i + coarse_coupling_j) + row_sum

        coefficients.append(
            Coefficients(
                *_rounded_for_singles(coupling_i, coupling_j),
                extra_diagonal_i=coupling_i * (1 / gap_i - 1),
                extra_diagonal_j=coupling_j * (1 / gap_j - 1),
                last_weight_i=gap_i / (1 + gap_i),
                last_weight_j=gap_j / (1 + gap_j),
                restriction_scale=1 / (coarse_diagonal * (step_ratio_i * step_ratio_j)),
            )
        )
        if m == n == 1:
            return Plan(levels, coefficients, block_size)

        if coarsen_i:
            m, gap_i = _halved(m, gap_i)
        if coarsen_j:
            n, gap_j = _halved(n, gap_j)
        coupling_i = coarse_coupling_i / coarse_diagonal
        coupling_j = coarse_coupling_j / coarse_diagonal
        row_sum /= coarse_diagonal


def _halved(nodes: int, gap: float) -> tuple[int, float]:
    """Return a direction's number of nodes and its gap, in steps, once it has been coarsened."""
    dropped_at_end = nodes % 2
    return nodes // 2, (gap + dropped_at_end) / 2


def _rounded_for_singles(coupling_i: float, coupling_j: float) -> tuple[float, float]:
    """Round the larger coupling to single precision, and move the difference to the smaller.

    That keeps their sum. An error in it would act as a reaction term.
    """
    larger = max(coupling_i, coupling_j)
    rounding = float(np.float32(larger)) - larger
    if coupling_i > coupling_j:
        return coupling_i + rounding, coupling_j - rounding
    return coupling_i - rounding, coupling_j + rounding
