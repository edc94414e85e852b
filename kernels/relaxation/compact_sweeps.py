"""The relaxation kernel for the layout of `compact_layout`, which `compact` drives.

The arguments that recur are:

- `memory`, which holds the rhs, then the iterate, and for Jacobi a second iterate, each in the layout's order.
- `lines` and `masks`, which are the layout's table of lines and its MASKS.
- `table`, which is (4, m + BROAD), with the couplings of row i of the grid in column i.

Lines are short, so even their fields are read with `load`, which spares Numba's test for a negative index.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.neighbours import EAST, NORTH, SOUTH, WEST
from kernels.relaxation.compact_layout import (
    COLUMN,
    FIRST_MASK,
    FIRST_VECTOR,
    GHOSTS,
    LAST_MASK,
    LAST_VECTOR,
    NEIGHBOUR,
    PASS,
)
from kernels.relaxation.sweeps import four_couplings, iterate_offset
from kernels.simd import BROAD, Lanes, fma, keep_loops_rolled, load, make_shuffle, splat8, store, sum_lanes


class _Sweep(NamedTuple):
    source: int
    """The offset in `memory` of the iterate that is read."""
    target: int
    """The offset of the iterate that is written."""
    by_lane: bool
    """Whether the couplings change along a line, so that each lane has its own."""


_shift_by_one_lane = make_shuffle(lambda lanes: range(lanes - 1, 2 * lanes - 1))  # a7 b0 b1 ... b6


@inline
def _residual(
    memory: np.ndarray,
    at: int,
    to_rhs: int,
    offsets: tuple[int, ...],
    weights: tuple[Lanes, ...],
    old: Lanes,
    after_wavefront: bool,
) -> Lanes:
    """Return the residuals of the vector at `at`, whose values are `old`, and whose rhs lies `to_rhs` further on.

    `after_wavefront` says that the west neighbours are on a wavefront that has only just been written.
    """
    if after_wavefront:
        # They lie one lane before an aligned vector. A load that straddles two recent stores has a long wait, whereas
        # one that matches a store is forwarded its value. So load the two vectors as they were stored, and shift.
        aligned = at + offsets[WEST] + 1
        west = _shift_by_one_lane(load(memory, aligned - BROAD, old), load(memory, aligned, old))
    else:
        west = load(memory, at + offsets[WEST], old)
    # Unlike 0.0 - old, this is an exact negation, so it becomes part of the first fma.
    result = -0.0 - old
    result = fma(weights[WEST], west, result)
    result = fma(weights[EAST], load(memory, at + offsets[EAST], old), result)
    result = fma(weights[SOUTH], load(memory, at + offsets[SOUTH], old), result)
    result = fma(weights[NORTH], load(memory, at + offsets[NORTH], old), result)
    return result + load(memory, at + to_rhs, old)


@inline
def _weights(table: np.ndarray, column: int, by_lane: bool) -> tuple[Lanes, ...]:
    """Return four vectors of couplings: from `column` on if `by_lane`, and otherwise that column in every lane."""
    if by_lane:
        return four_couplings(splat8(0.0), table, column)
    west, east, south, north = four_couplings(0.0, table, column)
    return splat8(west), splat8(east), splat8(south), splat8(north)


@inline
def _visit_line(
    memory: np.ndarray,
    lines: np.ndarray,
    line: int,
    table: np.ndarray,
    masks: np.ndarray,
    sweep: _Sweep,
    omega: float,
    write: bool,
    after_wavefront: bool,
) -> Lanes:
    """Find the residual r at each node of a line.

    With `write`, store u + ω·r in the target iterate. Without it, change nothing, and return a vector whose lanes add
    up to Σ ω·r². Each caller passes the last two arguments as constants, so the compiled loop does not test them.
    """
    like = splat8(0.0)
    fields = line * lines.shape[1]
    first_vector = load(lines, fields + FIRST_VECTOR, 0)
    last_vector = load(lines, fields + LAST_VECTOR, 0)
    column = load(lines, fields + COLUMN, 0)
    offsets = (
        load(lines, fields + NEIGHBOUR + WEST, 0),
        load(lines, fields + NEIGHBOUR + EAST, 0),
        load(lines, fields + NEIGHBOUR + SOUTH, 0),
        load(lines, fields + NEIGHBOUR + NORTH, 0),
    )
    to_rhs = -sweep.source
    to_target = sweep.target - sweep.source

    # Take all vectors but the last. Only the first of them needs a mask.
    squares = splat8(0.0)
    weights = _weights(table, column, sweep.by_lane)
    lane_omegas = load(masks, load(lines, fields + FIRST_MASK, 0), like) * omega
    for at in range(sweep.source + first_vector, sweep.source + last_vector, BROAD):
        old = load(memory, at, like)
        residual = _residual(memory, at, to_rhs, offsets, weights, old, after_wavefront)
        if write:
            store(memory, at + to_target, fma(lane_omegas, residual, old))
        else:
            squares = fma(lane_omegas * residual, residual, squares)
        lane_omegas = splat8(omega)
        column += BROAD
        if sweep.by_lane:
            weights = four_couplings(like, table, column)

    old = load(memory, sweep.source + last_vector, like)
    lane_omegas = load(masks, load(lines, fields + LAST_MASK, 0), like) * omega
    residual = _residual(memory, sweep.source + last_vector, to_rhs, offsets, weights, old, after_wavefront)
    if write:
        store(memory, sweep.target + last_vector, fma(lane_omegas, residual, old))
    else:
        squares = fma(lane_omegas * residual, residual, squares)
    return squares


@helper
def _line_squares(
    memory: np.ndarray, lines: np.ndarray, line: int, table: np.ndarray, masks: np.ndarray, sweep: _Sweep
) -> float:
    """Return the sum of the squared residuals of a line of the source iterate."""
    keep_loops_rolled()
    return sum_lanes(_visit_line(memory, lines, line, table, masks, sweep, 1.0, False, False))


@kernel
def sweep_until(
    memory: np.ndarray,
    lines: np.ndarray,
    table: np.ndarray,
    masks: np.ndarray,
    buffer_offset: int,
    wavefronts: bool,
    by_lane: bool,
    periodic: bool,
    iteration: int,
    omegas: np.ndarray,
    count: int,
    squared_goal: float,
    squared_ceiling: float,
    worst_line: int,
) -> tuple[int, float, int]:
    """Make `count` sweeps after `iteration` earlier ones, or stop once the squared residual is at most the goal.

    `omegas` has the two factors of each sweep, or one pair for all. `buffer_offset`, the ceiling and the stopping test
    are as in `sweeps.sweep_until`. Return the number of sweeps made, the squared residual, and the line that has the
    most of it.
    """
    keep_loops_rolled()
    field_count = lines.shape[1]
    rhs_size = (len(memory) - buffer_offset) // 2
    source = rhs_size + iterate_offset(iteration, buffer_offset)
    target = rhs_size + iterate_offset(iteration + 1, buffer_offset)
    done = 0
    while done < count:
        pair = 2 * min(done, len(omegas) - 1)
        for line in range(len(lines)):
            fields = line * field_count
            omega = load(omegas, pair + load(lines, fields + PASS, 0), 0.0)
            # Each case passes constants, and so gets a loop with no test in it. Wavefronts are always swept in place.
            if not wavefronts:
                _visit_line(memory, lines, line, table, masks, _Sweep(source, target, False), omega, True, False)
            elif by_lane:
                _visit_line(memory, lines, line, table, masks, _Sweep(source, source, True), omega, True, True)
            else:
                _visit_line(memory, lines, line, table, masks, _Sweep(source, source, False), omega, True, True)
            if periodic:
                for field in range(fields + GHOSTS, fields + GHOSTS + 4, 2):
                    node = target + load(lines, field, 0)
                    ghost = target + load(lines, field + 1, 0)
                    store(memory, ghost, load(memory, node, 0.0))
        source, target = target, source
        done += 1

        partial_sum = 0.0
        line = worst_line
        for _ in range(len(lines)):
            partial_sum += _line_squares(memory, lines, line, table, masks, _Sweep(source, target, by_lane))
            if not partial_sum <= squared_goal:
                break
            line = line + 1 if line + 1 < len(lines) else 0
        if not squared_goal < partial_sum < squared_ceiling:
            break

    squares = 0.0
    largest = 0.0
    for line in range(len(lines)):
        line_squares = _line_squares(memory, lines, line, table, masks, _Sweep(source, target, by_lane))
        squares += line_squares
        if line_squares > largest:
            largest = line_squares
            worst_line = line
    return done, squares, worst_line
