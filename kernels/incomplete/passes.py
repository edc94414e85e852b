"""The kernels of the incomplete factorisations. They follow plans from `kernels.relaxation.runs`.

Every field is C-contiguous, and in the order of the plans' layout. Only the unknowns are written, so a halo stays zero.
"""

import numpy as np

from kernels.jit import inline, kernel
from kernels.relaxation.runs import (
    COLUMN,
    KIND,
    LENGTH,
    POLE,
    POLE_COPIES,
    POLE_NEIGHBOURS,
    SERIAL,
    START,
    UNIFORM,
    SweepPlan,
)
from kernels.relaxation.sweeps import five_point_sum, four_couplings, four_offsets, varying_sum
from kernels.simd import LANES, SCALAR, WIDE, Lanes, fma, keep_loops_rolled, load, splat, splat16, store, sum_lanes


@inline
def _finish(total: Lanes, at: int, u: np.ndarray, inverse_pivots: np.ndarray, solves: bool) -> Lanes:
    """Turn a node's rhs + Σ couplings·neighbours into its new value if `solves`, and otherwise into its residual."""
    if solves:
        return total * load(inverse_pivots, at, total)
    return total - load(u, at, total)


@inline
def _visit_nodes(
    plan: SweepPlan, rhs: np.ndarray, u: np.ndarray, inverse_pivots: np.ndarray, out: np.ndarray, solves: bool
) -> float:
    """Write what `_finish` gives for each node of the plan into `out`, in order. Return the sum of its squares.

    Each caller passes `solves` as a constant, so the compiled loops do not test it.
    """
    first_runs, runs, table, pole = plan
    zeros = splat(0.0)
    vector_squares = splat(0.0)
    squares = 0.0
    for run in range(first_runs[-1]):
        kind = runs[run, KIND]
        if kind == POLE:
            total = load(rhs, pole[POLE_COPIES, 0], SCALAR)
            for j in range(pole.shape[1]):
                total += table[0, j] * load(u, pole[POLE_NEIGHBOURS, j], SCALAR)
            value = _finish(total, pole[POLE_COPIES, 0], u, inverse_pivots, solves)
            for j in range(pole.shape[1]):
                store(out, pole[POLE_COPIES, j], value)
            squares += value * value
            continue

        start = runs[run, START]
        end = start + runs[run, LENGTH]
        column = runs[run, COLUMN]
        offsets = four_offsets(runs, run)
        vectors_end = start if kind == SERIAL else end - (end - start) % LANES
        if kind == UNIFORM:
            weights = four_couplings(SCALAR, table, column)
            for at in range(start, vectors_end, LANES):
                totals = five_point_sum(zeros, weights, offsets, u, at) + load(rhs, at, zeros)
                values = _finish(totals, at, u, inverse_pivots, solves)
                store(out, at, values)
                vector_squares = fma(values, values, vector_squares)
        else:
            for at in range(start, vectors_end, LANES):
                totals = varying_sum(zeros, table, column + at - start, runs, run, offsets, u, at)
                values = _finish(totals + load(rhs, at, zeros), at, u, inverse_pivots, solves)
                store(out, at, values)
                vector_squares = fma(values, values, vector_squares)

        column_step = 0 if kind == UNIFORM else 1
        for at in range(vectors_end, end):
            total = varying_sum(SCALAR, table, column + column_step * (at - start), runs, run, offsets, u, at)
            value = _finish(total + load(rhs, at, SCALAR), at, u, inverse_pivots, solves)
            store(out, at, value)
            squares += value * value
    return squares + sum_lanes(vector_squares)


@kernel
def write_residual(plan: SweepPlan, rhs: np.ndarray, u: np.ndarray, out: np.ndarray) -> float:
    """Write rhs - D⁻¹Au into `out`, and return its sum of squares, in which a pole counts once."""
    keep_loops_rolled()
    return _visit_nodes(plan, rhs, u, u, out, False)


@kernel
def solve_factored(plan: SweepPlan, inverse_pivots: np.ndarray, rhs: np.ndarray, out: np.ndarray) -> None:
    """Write M⁻¹·rhs into `out`. The plan is that of L + U, there and back.

    On the way there, the later nodes are still zero, so each node gets y = P⁻¹(rhs + Ly). On the way back, the earlier
    nodes still hold y, so each gets z = P⁻¹(rhs + Ly + Uz) = y + P⁻¹Uz.
    """
    for at in range(out.size):
        store(out, at, 0.0)
    _visit_nodes(plan, rhs, out, inverse_pivots, out, True)


@kernel
def inner_product(a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> float:
    """Return Σ a·weight·b, where `weight` is a field or a single value. Wide vectors keep the sums from queueing."""
    vectors_end = a.size - a.size % WIDE
    sums = splat16(a, 0.0)
    if weight.size == 1:
        for at in range(0, vectors_end, WIDE):
            sums = fma(load(a, at, sums), load(b, at, sums), sums)
        sums = sums * load(weight, 0, SCALAR)
    else:
        for at in range(0, vectors_end, WIDE):
            sums = fma(load(a, at, sums) * load(weight, at, sums), load(b, at, sums), sums)
    total = sum_lanes(sums)
    for at in range(vectors_end, a.size):
        total += load(a, at, SCALAR) * load(weight, min(at, weight.size - 1), SCALAR) * load(b, at, SCALAR)
    return total


@kernel
def correct_until(
    plan: SweepPlan,
    factor_plan: SweepPlan,
    inverse_pivots: np.ndarray,
    rhs: np.ndarray,
    fields: np.ndarray,
    count: int,
    squared_goal: float,
    squared_ceiling: float,
) -> tuple[int, float]:
    """Make up to `count` steps u += M⁻¹·residual, until the squared residual is not between the goal and the ceiling.

    `fields` holds u, its residual, and room for a correction. Return the steps made, and the squared residual.
    """
    u = fields[0]
    residual = fields[1]
    correction = fields[2]
    squares = 0.0
    for done in range(1, count + 1):
        solve_factored(factor_plan, inverse_pivots, residual, correction)
        for at in range(u.size):
            store(u, at, load(u, at, SCALAR) + load(correction, at, SCALAR))
        squares = write_residual(plan, rhs, u, residual)
        if not squared_goal < squares < squared_ceiling:
            return done, squares
    return count, squares
