"""The double-precision side of black-box multigrid: update the iterate, and compute its true residual.

This is defect correction, or iterative refinement in mixed precision. A cycle solves A·z = r roughly, in the block.
The kernel here adds a step made from z to the iterate, computes the new residual from the stencil's own coefficients,
and hands it to the finest level as the next right-hand side, all in one pass over memory.

The iterate and the stencil are (m, n) arrays in natural order, whereas the block stores the even and odd columns of a
row apart (see `layout`). So the loops go by pairs of vectors, as in `packing`: `zip_low` and `zip_high` interleave an
even and an odd vector, and `evens` and `odds` separate them again.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import inline, kernel
from kernels.multigrid.blackbox.layout import Level, column_offset
from kernels.multigrid.blackbox.packing import PAIR, StencilArrays, load_coefficients
from kernels.multigrid.blackbox.prefetching import outgrows_cache, prefetch_doubles
from kernels.neighbours import SOUTH_WEST
from kernels.residuals import edge_residual
from kernels.simd import (
    WIDE,
    Lanes,
    converted,
    evens,
    fma,
    load,
    odds,
    prefetch,
    splat16,
    store,
    sum_lanes,
    zip_high,
    zip_low,
)
from kernels.threads import ThreadGroup, barrier, tile


class Step(NamedTuple):
    """One step of the outer iteration, from the cycle's correction z and the previous step p (see `flexible_cg`).

        p   <-  alpha·z + alpha_beta·p
        u   <-  u + update_scale·p
        rhs <-  residual_scale·(f - Au), times the stencil's `equation_scale`, on the finest level

    The residual is scaled to fit the range of single precision, and the next step's `update_scale` undoes that.
    """

    alpha: float
    alpha_beta: float
    update_scale: float  # zero leaves p and u as they are
    residual_scale: float  # zero leaves the residual uncomputed
    previous_step: int  # the offset of the field p in the block


@inline
def _update_row(block: np.ndarray, level: Level, u: np.ndarray, step: Step, i: int, scratch: int) -> None:
    """Update row i of the previous step p and of the iterate u."""
    like = splat16(block, 0)
    like_u = splat16(u, 0)
    n = level.columns
    for t in range(0, level.vectors * WIDE, WIDE):
        z_at = level.u + i * level.pitch + t
        p_at = step.previous_step + i * level.pitch + t
        even = fma(step.alpha, load(block, z_at, like), step.alpha_beta * load(block, p_at, like))
        odd_z = load(block, z_at + level.half, like)
        odd = fma(step.alpha, odd_z, step.alpha_beta * load(block, p_at + level.half, like))
        store(block, p_at, even)
        store(block, p_at + level.half, odd)

        low = zip_low(even, odd)
        high = zip_high(even, odd)
        first_column = 2 * t
        u_at = i * n + first_column
        if first_column + PAIR <= n:
            store(u, u_at, fma(step.update_scale, converted(low, like_u), load(u, u_at, like_u)))
            store(u, u_at + WIDE, fma(step.update_scale, converted(high, like_u), load(u, u_at + WIDE, like_u)))
        else:  # The row ends within this pair, and u has no padding, so go node by node.
            store(block, scratch, low)
            store(block, scratch + WIDE, high)
            for j in range(n - first_column):
                store(u, u_at + j, fma(step.update_scale, load(block, scratch + j, 0.0), load(u, u_at + j, 0.0)))


@inline
def _interior_residual(
    stencil: StencilArrays, u: np.ndarray, rhs: np.ndarray, at: int, coefficients_at: int, per_node: bool
) -> Lanes:
    """Return D⁻¹(f - Au) at the WIDE nodes from flat index `at` on. It is wrong in the first and last column."""
    n = u.shape[1]
    couplings = stencil.couplings
    plane_size = stencil.diagonal.size
    centre = load(u, at, splat16(u, 0))
    minus_centre = -0.0 - centre  # vectors have no unary minus
    row_sum = load_coefficients(stencil.row_sum, coefficients_at, per_node)
    residual = fma(row_sum, minus_centre, load(rhs, at, centre))
    for neighbour, distance in enumerate((-n, n, -1, 1)):
        coupling = load_coefficients(couplings, neighbour * plane_size + coefficients_at, per_node)
        residual = fma(coupling, load(u, at + distance, centre) - centre, residual)
    if len(couplings) == 8:  # a nine-point stencil is always per node
        for corner, distance in enumerate((-n - 1, n - 1, 1 - n, n + 1)):
            coupling = load(couplings, (SOUTH_WEST + corner) * plane_size + coefficients_at, centre)
            residual = fma(coupling, load(u, at + distance, centre) - centre, residual)
    return residual


@inline
def _prefetch_next_rows(
    block: np.ndarray, level: Level, stencil: StencilArrays, u: np.ndarray, rhs: np.ndarray, step: Step, i: int, k: int
) -> None:
    """Ask for pair k of all that the update of row i + 2 and the residual of row i + 1 will need. Row i + 1 exists."""
    n = level.columns
    prefetch_doubles(u, (i + 2) * n + k * PAIR, PAIR)
    prefetch_doubles(rhs, (i + 1) * n + k * PAIR, PAIR)
    for parity in range(2):
        node = (i + 1) * level.pitch + parity * level.half + k * WIDE
        prefetch(block, level.rhs + node)
        prefetch(block, level.u + node + level.pitch)
        prefetch(block, step.previous_step + node + level.pitch)

    # A pair that repeats an earlier one's coefficients finds them in the cache.
    pair = (i + 1) * n + k * PAIR
    if load(stencil.pair_index, (i + 1) * level.vectors + k, 0) == pair:
        prefetch_doubles(stencil.diagonal, pair, PAIR)
        prefetch_doubles(stencil.row_sum, pair, PAIR)
        for neighbour in range(len(stencil.couplings)):
            prefetch_doubles(stencil.couplings, neighbour * stencil.diagonal.size + pair, PAIR)


@inline
def _write_row_residual(
    block: np.ndarray, level: Level, stencil: StencilArrays, u: np.ndarray, rhs: np.ndarray, step: Step, i: int
) -> float:
    """Write row i of f - Au, scaled, as the finest level's rhs. Return the row's sum of squares of D⁻¹(f - Au)."""
    m, n = u.shape
    like = splat16(block, 0)
    target = level.rhs + i * level.pitch
    factor = step.residual_scale * stencil.equation_scale
    per_node = stencil.diagonal.shape[1] > 1
    column_stride = 1 if per_node else 0

    # In the first and last few rows, whole vectors could reach outside the arrays.
    by_vectors = i > 1 and (i + 1) * n + level.vectors * PAIR < m * n
    vector_squares = splat16(u, 0)
    if by_vectors:
        for k in range(level.vectors):
            at = i * n + k * PAIR
            low_coefficients = load(stencil.pair_index, i * level.vectors + k, 0)
            high_coefficients = low_coefficients + WIDE * column_stride
            low = _interior_residual(stencil, u, rhs, at, low_coefficients, per_node)
            high = _interior_residual(stencil, u, rhs, at + WIDE, high_coefficients, per_node)
            if k == 0 or k == level.vectors - 1:
                low = low * load(stencil.interior_mask, k * PAIR, low)
                high = high * load(stencil.interior_mask, k * PAIR + WIDE, high)
            if outgrows_cache(level):
                _prefetch_next_rows(block, level, stencil, u, rhs, step, i, k)
            vector_squares = fma(low, low, fma(high, high, vector_squares))

            low_factor = factor * load_coefficients(stencil.diagonal, low_coefficients, per_node)
            high_factor = factor * load_coefficients(stencil.diagonal, high_coefficients, per_node)
            scaled_low = converted(low * low_factor, like)
            scaled_high = converted(high * high_factor, like)
            store(block, target + k * WIDE, evens(scaled_low, scaled_high))
            store(block, target + level.half + k * WIDE, odds(scaled_low, scaled_high))

    # What is left goes node by node: the first and last column, or else the whole row.
    column_step = max(n - 1, 1) if by_vectors else 1
    stencil_row = min(i, len(stencil.diagonal) - 1)
    node_squares = 0.0
    for j in range(0, n, column_step):
        residual = edge_residual(stencil.couplings, stencil.row_sum, rhs, u, i, j, False, level.periodic > 0)
        node_squares += residual * residual
        diagonal = stencil.diagonal[stencil_row, j * column_stride]
        store(block, target + column_offset(level, j), residual * factor * diagonal)
    return node_squares + sum_lanes(vector_squares)


@kernel
def take_step(
    block: np.ndarray,
    level: Level,
    stencil: StencilArrays,
    u: np.ndarray,
    rhs: np.ndarray,
    step: Step,
    row_squares: np.ndarray,
    scratch: np.ndarray,
    group: ThreadGroup,
) -> None:
    """Carry out `step` on the iterate `u`, and write its residual as the right-hand side of the finest `level`.

    `u` and `rhs`, which is D⁻¹f, are (m, n). `row_squares` is (m,), and gets each row's sum of squares of D⁻¹(f - Au).
    `scratch` has an offset in the block for each thread, and every thread of `group` must call this.

    It is a pipeline of two stages, shared among the threads by `kernels.threads.tile`. The residual runs one row behind
    the update, because it needs the new iterate in the rows on both sides.
    """
    for phase in range(2):
        share = tile(group, level.rows, 2, phase)
        first_residual_row = share.low + share.low_slope
        stop_residual_row = share.high + share.high_slope
        for i in range(share.low, stop_residual_row + 1):
            if step.update_scale != 0 and i < share.high:
                _update_row(block, level, u, step, i, scratch[group.number])
            if step.residual_scale != 0 and i - 1 >= first_residual_row:
                row_squares[i - 1] = _write_row_residual(block, level, stencil, u, rhs, step, i - 1)
        barrier(group)
