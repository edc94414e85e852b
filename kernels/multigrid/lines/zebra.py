"""The kernel that runs one leg of the line hierarchy's cycle: zebra line smoothing, and the transfers between levels.

A leg is a list of *stages*, each of which is one operation on every second row. Zebra smoothing solves all the even
rows exactly, and all the odd rows, in turn. The even rows are the coarse level's rows, and the transfers touch only
those:

- Once the odd rows have been solved their residual is zero, so restriction needs only the even rows' residual.
- A correction is added only to the even rows. Solving the odd rows afterwards interpolates it to them.

`line_level` describes the arrays.
"""

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.multigrid.lines.line_level import LineLevel, column_offsets, has_rings, vector_columns
from kernels.multigrid.lines.tridiagonal import RHS_ALONE, RHS_AND_NEIGHBOURS, solve_row
from kernels.neighbours import neighbour_index
from kernels.residuals import node_residual
from kernels.simd import LANES, SCALAR, Lanes, fma, keep_loops_rolled, load, splat, store, sum_lanes, where_positive
from kernels.threads import ThreadGroup, barrier, tile

# The stages. They are plain integers, as the kernel reads them from an array.
SOLVE_EVEN = 0
SOLVE_ODD = 1
RESTRICT = 2  # make the even rows' residual the coarse level's right-hand side
CORRECT = 3  # add the coarse level's iterate to the even rows


@kernel
def run_leg(
    level: LineLevel, coarse: LineLevel, periodic_i: bool, stages: np.ndarray, from_zero: bool, group: ThreadGroup
) -> float:
    """Run `stages` on a level. Every thread of `group` calls this, and they share the rows as `tile` describes.

    The stages travel down the grid together, as a wavefront, each one row behind the last. So the leg costs one pass
    over memory. If the first direction is periodic, row 0 needs the last row, so each stage runs to the end before the
    next begins; there must then be only one thread.

    With `from_zero`, the first stage, which must be SOLVE_EVEN, takes the iterate as zero whatever the array holds.
    Return this thread's part of the sum of squares of the residual that RESTRICT saw.
    """
    m, n = level.u.shape
    lag = m if periodic_i else 1  # the rows by which a stage trails the one before
    squares = 0.0
    for phase in range(2):
        low, high, low_slope, high_slope = tile(group, m, len(stages), phase)
        for front in range(low, high + (len(stages) - 1) * (lag + high_slope)):
            for s in range(len(stages)):
                i = front - s * lag
                stage = stages[s]
                in_tile = low + s * low_slope <= i < high + s * high_slope
                parity = 1 if stage == SOLVE_ODD else 0
                if not in_tile or i & 1 != parity:
                    continue
                if stage == RESTRICT:
                    squares += _restrict_row(level, coarse, periodic_i, i)
                elif stage == CORRECT:
                    _correct_row(level, coarse, i)
                else:
                    kind = RHS_ALONE if from_zero and s == 0 else RHS_AND_NEIGHBOURS
                    solve_row(level, periodic_i, i, kind, level.u, i * n)
        barrier(group)
    return squares


@inline
def _correct_row(level: LineLevel, coarse: LineLevel, i: int) -> None:
    """Add the coarse level's iterate to even row i, within its span."""
    low = level.span[i, 0]
    high = level.span[i, 1]
    row = level.u[i, low:high]
    correction = coarse.u[i >> 1, low:high]
    for j in range(len(row)):
        row[j] += correction[j]


@helper
def _restrict_row(level: LineLevel, coarse: LineLevel, periodic_i: bool, i: int) -> float:
    """Make the residual of even row i the right-hand side of its coarse row. Return the residual's sum of squares."""
    keep_loops_rolled()
    couplings = level.couplings
    rhs = level.rhs
    u = level.u
    m, n = u.shape
    low = level.span[i, 0]
    high = level.span[i, 1]
    if low >= high:
        return 0.0
    # The flat indices at which the rows start.
    own = i * n
    west = neighbour_index(i, -1, m, periodic_i) * n
    east = neighbour_index(i, 1, m, periodic_i) * n
    coarse_start = (i >> 1) * n

    start, stop = vector_columns(low, high, n)
    vector_squares = splat(0.0)
    for j in range(start, stop, LANES):
        residuals = node_residual(vector_squares, couplings, rhs, u, own + j, west + j, east + j, -1, 1)
        _store_coarse_rhs(residuals, level, own + j, coarse, coarse_start + j)
        vector_squares = fma(residuals, residuals, vector_squares)

    # The columns after the vectors go one at a time. If the vectors left out column 0, one more turn stands for it.
    squares = 0.0
    for turn in range(stop, high + start - low):
        j = turn if turn < high else low
        to_south, to_north = column_offsets(j, n, has_rings(level))
        residual = node_residual(SCALAR, couplings, rhs, u, own + j, west + j, east + j, to_south, to_north)
        _store_coarse_rhs(residual, level, own + j, coarse, coarse_start + j)
        squares += residual * residual
    return squares + sum_lanes(vector_squares)


@inline
def _store_coarse_rhs(residual: Lanes, level: LineLevel, at: int, coarse: LineLevel, coarse_at: int) -> None:
    """Store a residual, or a vector of them, as the coarse right-hand side. A node that is no unknown gets zero.

    Each level's equations are divided by its own diagonal, so the residual changes from the one scaling to the other.
    """
    diagonal = load(level.diagonal, at, residual)
    coarse_diagonal = load(coarse.diagonal, coarse_at, residual)
    store(coarse.rhs, coarse_at, where_positive(diagonal, residual * diagonal / coarse_diagonal))
