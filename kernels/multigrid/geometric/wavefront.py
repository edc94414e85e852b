"""The kernel of geometric multigrid, which runs a `schedule.Schedule` by means of `row_operations`.

A stage on row i needs only rows i - 1 to i + 1 from the stage before. So all the stages of a leg travel down the grid
together, as a wavefront, each one row behind the last. The rows in use stay in the cache, and the whole leg costs one
pass over memory.

    row front - 3    RESTRICT
    row front - 2    BLACK              |
    row front - 1    FIRST_RED          |  the front moves this way
    row front        CLEAR_COARSE       v

Threads share a level's rows in two phases, as `kernels.threads.tile` describes.
"""

import numpy as np

from kernels.jit import helper, kernel
from kernels.multigrid.geometric.packed_levels import (
    COEFFICIENT_FIELDS,
    LEVEL_FIELDS,
    Coefficients,
    PackedLevel,
    row_start,
)
from kernels.multigrid.geometric.row_operations import (
    NO_PREFETCH,
    FineProblem,
    add_correction,
    clear_row,
    pose_residual,
    prolong,
    relax,
    relax_from_zero,
    restrict,
    write_residual,
)
from kernels.multigrid.geometric.schedule import (
    ADD_CORRECTION,
    BLACK,
    CLEAR,
    FIRST_RED,
    FIRST_STAGE,
    LEVEL,
    POSE_RESIDUAL,
    PROLONG,
    RED,
    RESTRICT,
    SOLVE,
    STAGE_COUNT,
)
from kernels.simd import keep_loops_rolled, to_fixed_tuple
from kernels.threads import ThreadGroup, Tile, barrier, tile

_SHARED_FROM = 10_000
"""A level with fewer nodes is left to one thread."""
_PREFETCH_ROWS = 2
"""The problem's arrays are prefetched this many rows ahead of the stage that poses the residual."""


@kernel
def run_legs(
    block: np.ndarray,
    fine: FineProblem,
    level_table: np.ndarray,
    coefficient_table: np.ndarray,
    legs: np.ndarray,
    omegas: np.ndarray,
    group: ThreadGroup,
    scratch: np.ndarray,
) -> float:
    """Run a schedule's `legs`, with its `omegas`, which corrects `fine.u` in place. Every thread of `group` calls this.

    The two tables have a row for each level, with the fields of `PackedLevel` and of `Coefficients`. `scratch` is two
    rows of singles, which are this thread's own and start as zeros. Return this thread's part of the sum of squares of
    the final residual.
    """
    squares = 0.0
    for k in range(len(legs)):
        level = PackedLevel(*to_fixed_tuple(level_table[legs[k, LEVEL]], LEVEL_FIELDS))
        # Told of a wavefront as deep as the whole level, `tile` gives all the rows to the first thread.
        is_shared = level.rows * level.columns >= _SHARED_FROM
        depth = legs[k, STAGE_COUNT] if is_shared else level.rows
        squares = 0.0
        for phase in range(2):
            share = tile(group, level.rows, depth, phase)
            if share.high > 0:
                squares += _run_leg(block, fine, level_table, coefficient_table, legs[k], omegas[k], share, scratch)
            barrier(group)
    return squares


@helper
def _run_leg(
    block: np.ndarray,
    fine: FineProblem,
    level_table: np.ndarray,
    coefficient_table: np.ndarray,
    leg: np.ndarray,
    omegas: np.ndarray,
    share: Tile,
    scratch: np.ndarray,
) -> float:
    """Run one leg as a wavefront over the rows in `share`. Return the sum of squares of any residual that it poses."""
    keep_loops_rolled()
    number = leg[LEVEL]
    coarse_number = min(number + 1, len(level_table) - 1)  # the coarsest level has no use for it
    level = PackedLevel(*to_fixed_tuple(level_table[number], LEVEL_FIELDS))
    coarse = PackedLevel(*to_fixed_tuple(level_table[coarse_number], LEVEL_FIELDS))
    coefficients = Coefficients(*to_fixed_tuple(coefficient_table[number], COEFFICIENT_FIELDS))
    stages = leg[FIRST_STAGE:]
    stage_count = leg[STAGE_COUNT]
    last_stage = stage_count - 1
    ends_in_doubles = stages[last_stage] == POSE_RESIDUAL

    low, high, low_slope, high_slope = share
    squares = 0.0
    for front in range(low, high + last_stage * (1 + high_slope)):
        for s in range(stage_count):
            i = front - s
            if not low + s * low_slope <= i < high + s * high_slope:
                continue
            stage = stages[s]
            if stage == RED or stage == BLACK:  # noqa: SIM109 (Numba would compile a loop for `in`)
                parity = (i + 1) & 1 if stage == BLACK else i & 1
                # Four half sweeps in succession prefetch both halves of one row of each of the problem's two arrays.
                upcoming = fine.rhs if s & 1 else fine.u
                prefetch_from = NO_PREFETCH
                if ends_in_doubles:
                    upcoming_row = front - last_stage + _PREFETCH_ROWS
                    upcoming_column = level.columns >> 1 if s & 2 else 0
                    prefetch_from = upcoming_row * level.columns + upcoming_column
                relax(block, level, coefficients, i, parity, omegas[s], upcoming, prefetch_from)
            elif stage == FIRST_RED:
                relax_from_zero(block, level, coefficients, i, i & 1, omegas[s])
            elif stage == RESTRICT:
                write_residual(block, level, coefficients, i, scratch[0])
                restrict(block, level, coefficients, coarse, i, scratch[0])
            elif stage == PROLONG:
                prolong(block, level, coefficients, coarse, i, scratch[1])
            elif stage == ADD_CORRECTION:
                add_correction(block, level, fine.u, i, 1 / fine.scale)
            elif stage == POSE_RESIDUAL:
                squares += pose_residual(block, level, fine, i)
            elif stage == CLEAR:
                clear_row(block, level.u + row_start(level, i), level)
            elif stage == SOLVE:
                # With ω = 1, relaxing the only node solves for it.
                relax_from_zero(block, level, coefficients, 0, 0, 1.0)
            elif i & 1 or not level.coarsen_i:
                # The stage is CLEAR_COARSE, and a coarse row lies on this row.
                coarse_row = i >> 1 if level.coarsen_i else i
                clear_row(block, coarse.rhs + row_start(coarse, coarse_row), coarse)
    return squares
