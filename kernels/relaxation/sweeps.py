"""The relaxation kernels for any stencil. They follow a plan from `runs`, and `solver` drives them.

The same code serves every scheme, since the order of the nodes is all in the plan. The arguments that recur are:

- `rhs`, the stencil's D⁻¹f, and `u`, the iterate. Both are flat, in the order of the layout.
- `buffer_offset`. Jacobi reads one iterate and writes another, so `u` holds two, this far apart, which swap roles
  after each sweep. For the schemes that work in place it is zero.
- `source` and `target`, the offsets in `u` of the iterate that is read and of the one that is written.
- `omegas`, which is (sweeps, passes), with the ω of each pass of each sweep.

A row, here, is a row of the layout: a row of the grid, with both its colours, or a wavefront.
"""

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.neighbours import EAST, NORTH, SOUTH, WEST
from kernels.relaxation.runs import (
    COLUMN,
    KIND,
    LENGTH,
    NEIGHBOUR,
    POLE,
    POLE_COPIES,
    POLE_NEIGHBOURS,
    SERIAL,
    START,
    UNIFORM,
    SweepPlan,
)
from kernels.simd import BROAD, LANES, Lanes, fma, keep_loops_rolled, load, splat, splat8, store, sum_lanes
from kernels.threads import ThreadGroup, Tile, barrier, tile

_BROAD_FROM = 64
"""On a shorter run, a second loop costs more than wider vectors save. The value is tuned."""


@inline
def iterate_offset(iteration: int, buffer_offset: int) -> int:
    """Return the offset of the buffer that holds the iterate after `iteration` sweeps."""
    return (iteration & 1) * buffer_offset


@inline
def four_couplings(like: Lanes, table: np.ndarray, column: int) -> tuple[Lanes, ...]:
    """Return the west, east, south and north couplings in a column of the table, or vectors of them from there on."""
    pitch = table.shape[1]
    return (
        load(table, column + WEST * pitch, like),
        load(table, column + EAST * pitch, like),
        load(table, column + SOUTH * pitch, like),
        load(table, column + NORTH * pitch, like),
    )


@inline
def four_offsets(runs: np.ndarray, run: int) -> tuple[int, ...]:
    """Return how far the west, east, south and north neighbours of a run's nodes lie from them in memory."""
    return (
        runs[run, NEIGHBOUR + WEST],
        runs[run, NEIGHBOUR + EAST],
        runs[run, NEIGHBOUR + SOUTH],
        runs[run, NEIGHBOUR + NORTH],
    )


@inline
def five_point_sum(old: Lanes, weights: tuple[Lanes, ...], offsets: tuple[int, ...], u: np.ndarray, at: int) -> Lanes:
    """Return Σ weights·neighbours - old, which is the residual but for the rhs. `old` is the value at `at`."""
    # Unlike 0.0 - old, this is an exact negation, so it becomes part of the first fma.
    result = -0.0 - old
    result = fma(weights[WEST], load(u, at + offsets[WEST], old), result)
    result = fma(weights[EAST], load(u, at + offsets[EAST], old), result)
    result = fma(weights[SOUTH], load(u, at + offsets[SOUTH], old), result)
    return fma(weights[NORTH], load(u, at + offsets[NORTH], old), result)


@inline
def varying_sum(
    old: Lanes,
    table: np.ndarray,
    column: int,
    runs: np.ndarray,
    run: int,
    offsets: tuple[int, ...],
    u: np.ndarray,
    at: int,
) -> Lanes:
    """Return what `five_point_sum` does, with the weights from a column of the table, and with any corners."""
    result = five_point_sum(old, four_couplings(old, table, column), offsets, u, at)
    if len(table) == 8:
        for k in range(4, 8):
            weight = load(table, column + k * table.shape[1], old)
            result = fma(weight, load(u, at + runs[run, NEIGHBOUR + k], old), result)
    return result


@inline
def _visit_runs(
    plan: SweepPlan,
    first: int,
    last: int,
    rhs: np.ndarray,
    u: np.ndarray,
    source: int,
    target: int,
    omega: float,
    write: bool,
) -> float:
    """Find the residual r at each node of the runs first ≤ run < last.

    With `write`, store u + ω·r in the target iterate, and return 0. Without it, change nothing, and return Σ r².
    Each caller passes `write` as a constant, so the compiled loops do not test it.
    """
    _, runs, table, pole = plan
    like = splat(0.0)
    vector_squares = splat(0.0)
    squares = 0.0
    for signed_run in range(first, last):
        run = max(signed_run, 0)  # an index that is visibly not negative spares Numba's test for that
        kind = runs[run, KIND]
        if kind == POLE:
            old = load(u, source + pole[POLE_COPIES, 0], 0.0)
            residual = -old
            for j in range(pole.shape[1]):
                residual += table[0, j] * load(u, source + pole[POLE_NEIGHBOURS, j], 0.0)
            residual += load(rhs, pole[POLE_COPIES, 0], 0.0)
            if write:
                for j in range(pole.shape[1]):
                    store(u, target + pole[POLE_COPIES, j], fma(omega, residual, old))
            else:
                squares += residual * residual
            continue

        start = runs[run, START]
        length = runs[run, LENGTH]
        column = runs[run, COLUMN]
        offsets = four_offsets(runs, run)
        read_at = source + start
        write_at = target + start

        done = 0
        if length >= LANES and kind != SERIAL:
            # An update ends with a vector that is flush with the end of the run, and may overlap the one before:
            #
            #     nodes      0 1 2 3 4 5 6 7 8 9
            #     the loop   [-----] [-----]
            #     the tail               [-----]
            #
            # The tail's old values are saved first, so the nodes in the overlap just get the same new values twice.
            # A sum must not count them twice, so it takes only whole vectors, and leaves the rest to the last loop.
            tail = length - LANES
            old_tail = load(u, read_at + tail, like)
            done = length // LANES * LANES
            loop_end = tail if write else done
            if kind == UNIFORM:
                weights = four_couplings(0.0, table, column)
                # Most of a long run is updated in vectors twice as wide.
                broad_end = tail // BROAD * BROAD if write and length >= _BROAD_FROM else 0
                for t in range(0, broad_end, BROAD):
                    broad_olds = load(u, read_at + t, splat8(0.0))
                    broad_sums = five_point_sum(broad_olds, weights, offsets, u, read_at + t)
                    broad_residuals = broad_sums + load(rhs, start + t, broad_olds)
                    store(u, write_at + t, fma(omega, broad_residuals, broad_olds))
                for t in range(broad_end, loop_end, LANES):
                    olds = load(u, read_at + t, like)
                    sums = five_point_sum(olds, weights, offsets, u, read_at + t)
                    residuals = sums + load(rhs, start + t, like)
                    if write:
                        store(u, write_at + t, fma(omega, residuals, olds))
                    else:
                        vector_squares = fma(residuals, residuals, vector_squares)
                tail_sums = five_point_sum(old_tail, weights, offsets, u, read_at + tail)
            else:
                for t in range(0, loop_end, LANES):
                    olds = load(u, read_at + t, like)
                    sums = varying_sum(olds, table, column + t, runs, run, offsets, u, read_at + t)
                    residuals = sums + load(rhs, start + t, like)
                    if write:
                        store(u, write_at + t, fma(omega, residuals, olds))
                    else:
                        vector_squares = fma(residuals, residuals, vector_squares)
                tail_sums = varying_sum(old_tail, table, column + tail, runs, run, offsets, u, read_at + tail)
            if write:
                residuals = tail_sums + load(rhs, start + tail, like)
                store(u, write_at + tail, fma(omega, residuals, old_tail))
                continue

        # Take the remaining nodes one by one.
        column_step = 0 if kind == UNIFORM else 1
        for t in range(done, length):
            old = load(u, read_at + t, 0.0)
            residual = varying_sum(old, table, column + column_step * t, runs, run, offsets, u, read_at + t)
            residual += load(rhs, start + t, 0.0)
            if write:
                store(u, write_at + t, fma(omega, residual, old))
            else:
                squares += residual * residual
    return 0.0 if write else squares + sum_lanes(vector_squares)


@helper
def _row_squares(plan: SweepPlan, row: int, passes: int, rhs: np.ndarray, u: np.ndarray, source: int) -> float:
    """Return the sum of the squared residuals of a row."""
    keep_loops_rolled()
    first = plan.first_runs[row * passes]
    last = plan.first_runs[(row + 1) * passes]
    return _visit_runs(plan, first, last, rhs, u, source, source, 0.0, False)


@helper
def _sweep_tile(
    plan: SweepPlan,
    rhs: np.ndarray,
    u: np.ndarray,
    buffer_offset: int,
    iteration: int,
    omegas: np.ndarray,
    share: Tile,
    lag: int,
    sample_stride: int,
    worst_row: int,
    sampled_squares: np.ndarray,
) -> None:
    """Make len(omegas) sweeps over a tile in one trip through memory, after `iteration` earlier sweeps.

    This is temporal blocking. Each pass of each sweep is a stage of a pipeline, and works `lag` rows behind the stage
    before, on rows that are still in cache. With two red-black sweeps and a lag of 1, the order of the work is:

        row              0   1   2   3   4   5
        sweep 0, red     1   2   4   7  11  15
        sweep 0, black   3   5   8  12  16  19
        sweep 1, red     6   9  13  17  20  22
        sweep 1, black  10  14  18  21  23  24

    A lag of 1 needs each row to read only the rows next to it. With a lag of all the rows, the stages run in turn.

    `sample_stride` is 0 or a power of two. Unless it is 0, each sweep ends with one more stage, which adds to
    `sampled_squares[sweep]` the squared residuals of the rows that lie a multiple of it from `worst_row`.
    """
    keep_loops_rolled()
    first_runs = plan.first_runs
    sweeps, passes = omegas.shape
    low, high, low_slope, high_slope = share
    stages_per_sweep = passes + 1 if sample_stride > 0 else passes
    last_stage = sweeps * stages_per_sweep - 1
    for leading_row in range(low, high + last_stage * (lag + high_slope)):
        # Each stage in turn is at `row`, and works on it only if that lies in its part of the tile.
        row = leading_row
        stage_low = low
        stage_high = high
        for sweep in range(sweeps):
            source = iterate_offset(iteration + sweep, buffer_offset)
            target = buffer_offset - source
            for pass_ in range(passes):
                if stage_low <= row < stage_high:
                    line = np.uint64(row * passes + pass_)
                    first = first_runs[line]
                    last = first_runs[line + np.uint64(1)]
                    _visit_runs(plan, first, last, rhs, u, source, target, omegas[sweep, pass_], True)
                row -= lag
                stage_low += low_slope
                stage_high += high_slope
            if sample_stride > 0:
                rows_past_sample = (row - worst_row) & (sample_stride - 1)  # the remainder, without a division
                if rows_past_sample == 0 and stage_low <= row < stage_high:
                    sampled_squares[sweep] += _row_squares(plan, row, passes, rhs, u, target)
                row -= lag
                stage_low += low_slope
                stage_high += high_slope


@kernel
def sweep_blocks(
    plan: SweepPlan,
    rhs: np.ndarray,
    u: np.ndarray,
    buffer_offset: int,
    iteration: int,
    omegas: np.ndarray,
    sweeps_per_block: int,
    sample_stride: int,
    worst_row: int,
    group: ThreadGroup,
    sampled_squares: np.ndarray,
    row_squares: np.ndarray,
) -> None:
    """Make len(omegas) sweeps with no stopping test, `sweeps_per_block` of them to each trip through memory.

    Every thread of the group calls this. Each adds the rows that it samples (see `_sweep_tile`) to its own
    `sampled_squares`, which has an entry for each sweep. Together they write the last iterate's squared residual, row
    by row, into the shared `row_squares`.
    """
    rows = len(row_squares)
    passes = omegas.shape[1]
    lag = 1
    for done in range(0, len(omegas), sweeps_per_block):
        block_omegas = omegas[done : done + sweeps_per_block]
        stages = len(block_omegas) * (passes + 1)
        for phase in range(2):
            share = tile(group, rows, stages, phase)
            _sweep_tile(
                plan,
                rhs,
                u,
                buffer_offset,
                iteration + done,
                block_omegas,
                share,
                lag,
                sample_stride,
                worst_row,
                sampled_squares[done:],
            )
            barrier(group)

    source = iterate_offset(iteration + len(omegas), buffer_offset)
    threads = len(group.counts)
    for row in range(rows * group.number // threads, rows * (group.number + 1) // threads):
        row_squares[row] = _row_squares(plan, row, passes, rhs, u, source)


@kernel
def sweep_until(
    plan: SweepPlan,
    rhs: np.ndarray,
    u: np.ndarray,
    buffer_offset: int,
    iteration: int,
    omegas: np.ndarray,
    lag: int,
    squared_goal: float,
    squared_ceiling: float,
    worst_row: int,
    row_squares: np.ndarray,
) -> tuple[int, float, int]:
    """Make one sweep at a time, until the squared residual is at most the goal, or `omegas` runs out.

    The test is exact, yet nearly free. It adds up rows from `worst_row` on, and ends as soon as they exceed the goal,
    which proves that the whole does. If that partial sum reaches the ceiling, or is NaN, the sweeps stop too.

    Write each row's squared residual into `row_squares`. Return the number of sweeps made, the squared residual, and
    the row that has the most of it. With no `omegas`, this only measures the residual.
    """
    rows = len(row_squares)
    passes = omegas.shape[1]
    all_rows = Tile(0, rows, 0, 0)
    done = 0
    while done < len(omegas):
        # The stride is zero, so nothing is sampled, and the last two arguments are not used.
        one_sweep = omegas[done : done + 1]
        _sweep_tile(plan, rhs, u, buffer_offset, iteration + done, one_sweep, all_rows, lag, 0, 0, row_squares)
        done += 1

        source = iterate_offset(iteration + done, buffer_offset)
        partial_sum = 0.0
        row = worst_row
        for _ in range(rows):
            partial_sum += _row_squares(plan, row, passes, rhs, u, source)
            if not partial_sum <= squared_goal:
                break
            row = row + 1 if row + 1 < rows else 0
        if not squared_goal < partial_sum < squared_ceiling:
            break

    source = iterate_offset(iteration + done, buffer_offset)
    squares = 0.0
    for row in range(rows):
        row_squares[row] = _row_squares(plan, row, passes, rhs, u, source)
        squares += row_squares[row]
    for row in range(rows):
        if row_squares[row] > row_squares[worst_row]:
            worst_row = row
    return done, squares, worst_row
