"""Run several stages of a black-box cycle on one level, in a single pass over memory.

On a large grid a smoothing sweep or a transfer is limited by memory traffic. But to treat row i, a stage needs the
stage before it to have finished only rows i - 1 to i + 1. So the stages travel down the grid together as a wavefront,
each one row behind the last, and find their rows in the cache. The result is that of running them one after another.
With the stages (RED, BLACK, WAIT, RESTRICT) and the front at row 5, the order of work is:

    row 1    finished
    row 2    4th: RESTRICT, which reads u down to row 4
    row 3    3rd: WAIT
    row 4    2nd: BLACK
    row 5    1st: RED                  <- the front, which then moves to row 6
    row 6    not yet reached

Threads share the rows as `kernels.threads.tile` says. Each first takes a strip that narrows by a row for each stage,
and after a barrier they fill the wedges between the strips.

`grids` and `smoothers` put the lists of stages together.
"""

from enum import IntEnum

import numpy as np

from kernels.jit import inline, kernel
from kernels.multigrid.blackbox.flexible_cg import write_inner_products
from kernels.multigrid.blackbox.layout import CycleBuffers, IndexedLevel, fill_ghost_columns
from kernels.multigrid.blackbox.point_relaxation import relax_half_row, start_row_from_zero
from kernels.multigrid.blackbox.prefetching import NOTHING, outgrows_cache
from kernels.multigrid.blackbox.transfers import prolong_row, restrict_row
from kernels.threads import ThreadGroup, barrier, tile


class Stage(IntEnum):
    """What the pipeline can do to a row. The kernel relies on the values of the six colours, which come first."""

    # Relax one of four colours, named for the parities of row and column. The value is 2·(i % 2) + j % 2.
    EVEN_EVEN = 0
    EVEN_ODD = 1
    ODD_EVEN = 2
    ODD_ODD = 3
    # Relax the nodes with even (red) or odd (black) i + j, on a five-point level.
    RED = 4
    BLACK = 5
    # ZERO and then the level's first colour, RED or EVEN_EVEN, as one cheaper stage.
    ZERO_AND_FIRST_COLOUR = 6
    # Set u to zero.
    ZERO = 7
    # Do nothing, which puts the following stages one more row behind.
    WAIT = 8
    # Refresh the ghost columns of u, after code outside the pipeline has changed it.
    FILL_GHOSTS = 9
    # Restrict the residual to the coarse rhs. It reads u two rows to either side, so it must follow a WAIT.
    RESTRICT = 10
    # Add the interpolated coarse u to u.
    PROLONG = 11
    # Compute the inner products of flexible CG, on the finest level.
    INNER_PRODUCTS = 12


_NO_HALF = -1
_ROWS_AHEAD = 2
"""The leading stage reads the row after its own, so this is the first row that the pass has not touched."""


@inline
def _half_with_colour(colour: int, i: int) -> int:
    """Return the parity of the columns of row i that have this colour, or _NO_HALF if none has."""
    if colour >= Stage.RED:
        parity_of_i_plus_j = colour & 1
        return (parity_of_i_plus_j + i) & 1
    row_parity = colour >> 1
    column_parity = colour & 1
    return column_parity if row_parity == (i & 1) else _NO_HALF


@kernel
def run_pipeline(
    block: np.ndarray, grid: IndexedLevel, stages: np.ndarray, buffers: CycleBuffers, group: ThreadGroup
) -> None:
    """Apply `stages`, an array of `Stage` values, in order to all rows of a level.

    There may be one RESTRICT or one PROLONG but not both, since each keeps rows in the thread's scratch. Every thread
    of `group` must call this.
    """
    level = grid.level
    count = len(stages)
    scratch = buffers.scratch[group.number]
    for phase in range(2):
        share = tile(group, level.rows, count, phase)
        transfer_continues = False  # whether the scratch holds what the transfer left from the row before
        # The front goes on until the last stage, which is count - 1 rows behind it, has done its last row.
        stop_front = share.high + (count - 1) * (1 + share.high_slope)
        for front in range(share.low, stop_front):
            # The first two half rows that are relaxed each prefetch one half of a row ahead.
            upcoming = 2 * (front + _ROWS_AHEAD)
            stop_upcoming = min(upcoming + 2, 2 * level.rows) if outgrows_cache(level) else 0
            for lag in range(count):
                stage = stages[lag]
                i = front - lag
                first_row = share.low + lag * share.low_slope
                stop_row = share.high + lag * share.high_slope
                if not first_row <= i < stop_row:
                    continue

                is_even_row = (i & 1) == 0
                if stage <= Stage.BLACK:
                    parity = _half_with_colour(stage, i)
                    if parity != _NO_HALF:
                        ahead = upcoming if upcoming < stop_upcoming else NOTHING
                        relax_half_row(block, level, grid.operator_index, i, parity, ahead)
                        upcoming += 1
                elif stage == Stage.ZERO or stage == Stage.ZERO_AND_FIRST_COLOUR:
                    has_first_colour = level.neighbours == 4 or is_even_row
                    relax = stage == Stage.ZERO_AND_FIRST_COLOUR and has_first_colour
                    start_row_from_zero(block, level, grid.operator_index, i, relax)
                elif stage == Stage.FILL_GHOSTS:
                    fill_ghost_columns(block, level, level.u + i * level.pitch)
                elif stage == Stage.PROLONG:
                    prolong_row(block, level, grid.coarse, grid.weight_index, i, scratch, transfer_continues)
                    transfer_continues = True
                elif stage == Stage.INNER_PRODUCTS:
                    write_inner_products(block, grid, i, buffers)
                elif stage == Stage.RESTRICT and is_even_row:
                    restrict_row(block, grid, i >> 1, scratch, transfer_continues)
                    transfer_continues = True
        barrier(group)
