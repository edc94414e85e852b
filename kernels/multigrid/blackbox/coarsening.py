"""Build the next coarser level of black-box multigrid (Dendy 1982): its transfer weights, and its operator RAP.

The work goes a few rows at a time, so that all intermediate results stay in the cache:

    operator records  --band-->  unpacked rows  --interpolation-->  weights  --galerkin-->  coarse rows
                                                                       |                        |
                                                                 weight records      coarse operator records

This module drives those steps, and packs their results into records (see `records`). A band gives one *slot* to a run
of vectors that only repeat their neighbours (see `band`), so such a run is worked out once, and shares one record.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, kernel
from kernels.multigrid.blackbox.band import (
    BAND_HALVES,
    BAND_ROWS,
    assign_slots,
    clear_operator_ghosts,
    lay_out_band,
    unpack_operator,
)
from kernels.multigrid.blackbox.galerkin import (
    FACTOR_TABLES,
    FIRST_COARSE_PLANE,
    PRODUCT_PLANES,
    GalerkinRecipe,
    compute_coarse_row,
    galerkin_recipe,
    prepare_products,
)
from kernels.multigrid.blackbox.interpolation import compute_weights
from kernels.multigrid.blackbox.layout import IndexedLevel
from kernels.multigrid.blackbox.records import (
    COARSE_NEIGHBOURS,
    EMPTY,
    WEIGHT_PLANES,
    enter_operator_record,
    shared_record,
)
from kernels.simd import WIDE, evens, load, odds, splat16, store

WORKSPACE_HALVES = BAND_HALVES + PRODUCT_PLANES
"""The half rows of scratch that each thread needs."""

# What weights are derived from, as the share of Aᵀ that `compute_weights` takes.
_FROM_OPERATOR = 0.0
_FROM_SYMMETRIC_PART = 0.5
_FROM_TRANSPOSE = 1.0


class _Workspace(NamedTuple):
    """One thread's working storage."""

    start: int  # the offset in the block of WORKSPACE_HALVES half rows, for the band
    slots: np.ndarray  # the band's slot for each vector of a fine half row
    factor_offsets: np.ndarray  # for `galerkin`


def coarsen(block: np.ndarray, grid: IndexedLevel, coarse: IndexedLevel, scratch: int, first: int, stop: int) -> None:
    """Write `grid`'s weights and `coarse`'s operator, with their indices, for coarse rows `first` to `stop` - 1.

    Threads may do different rows at once, each with its own offset from `CycleBuffers.scratch`.
    """
    recipe = galerkin_recipe(grid.level.neighbours)
    workspace = _Workspace(
        start=int(scratch) - WIDE,  # it includes the spare vector before the scratch
        slots=np.empty(grid.level.vectors, int),
        factor_offsets=np.empty((FACTOR_TABLES, len(recipe.factors)), int),
    )
    _coarsen_rows(block, grid, coarse.operator_index, recipe, workspace, first, stop)


@helper
def _store_weights(
    block: np.ndarray, grid: IndexedLevel, source: int, slots: np.ndarray, row: int, free: int, is_first_row: bool
) -> int:
    """Pack the weights of a coarse row, at `source` in the band, into records, and enter them in `grid.weight_index`.

    `free` is the free end of the pool, and the new one is returned. A thread's first row shares nothing with the row
    above it, which another thread is writing.
    """
    level = grid.level
    index = grid.weight_index
    like = splat16(block, 0)
    size = WEIGHT_PLANES * WIDE + level.restriction_offset
    for k in range(level.vectors):
        left = index[row, k - 1] if k > 0 else EMPTY
        if k > 0 and slots[k] == slots[k - 1]:
            index[row, k] = left
            continue
        for plane in range(size // WIDE):
            store(block, free + plane * WIDE, load(block, source + plane * level.half + slots[k] * WIDE, like))
        above = EMPTY if is_first_row else index[row - 1, k]
        entered = shared_record(block, free, size, left, above)
        index[row, k] = entered
        if entered == free:
            free += size
    return free


@helper
def _store_coarse_row(
    block: np.ndarray,
    grid: IndexedLevel,
    source: int,
    slots: np.ndarray,
    coarse_index: np.ndarray,
    row: int,
    free: int,
    is_first_row: bool,
) -> int:
    """Pack the operator of a coarse row, at `source` in the band, into records, and enter them in `coarse_index`.

    The band has the row in natural order, so its vectors 2k and 2k + 1 make vector k of the even and of the odd half.
    `free`, `is_first_row` and the result are as in `_store_weights`.
    """
    level = grid.level
    zero = splat16(block, 0)
    for parity in range(2):
        half_row = 2 * row + parity
        for k in range(grid.coarse.vectors):
            has_high_vector = 2 * k + 1 < level.vectors
            # If the four vectors behind this record and the one to its left have one slot, the records are equal.
            if k > 0 and has_high_vector and slots[2 * k - 2] == slots[2 * k + 1]:
                coarse_index[half_row, k] = coarse_index[half_row, k - 1]
                continue
            for plane in range(COARSE_NEIGHBOURS + 1):
                plane_start = source + plane * level.half
                low = load(block, plane_start + slots[2 * k] * WIDE, zero)
                high = load(block, plane_start + slots[2 * k + 1] * WIDE, zero) if has_high_vector else zero
                store(block, free + plane * WIDE, odds(low, high) if parity else evens(low, high))
            free = enter_operator_record(block, grid.coarse.neighbours, free, coarse_index, half_row, k, is_first_row)
    return free


@kernel
def _coarsen_rows(
    block: np.ndarray,
    grid: IndexedLevel,
    coarse_index: np.ndarray,
    recipe: GalerkinRecipe,
    workspace: _Workspace,
    first: int,
    stop: int,
) -> None:
    """Do the work of `coarsen`, in bands of BAND_ROWS coarse rows."""
    level = grid.level
    coarse = grid.coarse
    slots = workspace.slots
    is_convective = level.restriction_offset != 0

    # Start where each pool would end if the earlier rows shared no record, so that threads never collide.
    weight_record_size = WEIGHT_PLANES * WIDE + level.restriction_offset
    operator_record_size = (COARSE_NEIGHBOURS + 2) * WIDE
    free_weights = level.weight_pool + first * level.vectors * weight_record_size
    free_operator = coarse.operator_pool + first * 2 * coarse.vectors * operator_record_size

    for t in range(0, WORKSPACE_HALVES * level.half, WIDE):
        store(block, workspace.start + t, splat16(block, 0))
    uncompressed_band = lay_out_band(level, workspace.start, level.vectors)
    prepare_products(block, uncompressed_band, recipe, workspace.factor_offsets)

    for top in range(first, stop, BAND_ROWS):
        # The band starts one coarse row before `top`, since `top` also restricts from that row's odd fine row.
        rows = min(BAND_ROWS, stop - top) + 1
        origin = 2 * (top - 1)
        fine_rows = 2 * rows + 2
        slot_count = assign_slots(grid, origin - 1, origin + fine_rows, slots)
        band = lay_out_band(level, workspace.start, slot_count)
        unpack_operator(block, grid, band, slots, origin, fine_rows)

        # Interpolation comes last, because it is its deficits that the product needs.
        if is_convective:
            compute_weights(block, band, band.restriction, _FROM_TRANSPOSE, rows)
        transposed = _FROM_SYMMETRIC_PART if is_convective else _FROM_OPERATOR
        compute_weights(block, band, band.interpolation, transposed, rows)
        if level.periodic:  # Only the weights need the ghost columns' coefficients. They are no equations of A.
            clear_operator_ghosts(block, band, 2 * rows)

        coarse_planes = band.products + FIRST_COARSE_PLANE * band.half
        for band_row in range(rows):
            compute_coarse_row(block, band, recipe, workspace.factor_offsets, band_row)
            if band_row > 0:
                row = top + band_row - 1
                is_first_row = row == first
                weights = band.interpolation + band_row * band.weights_pitch
                free_weights = _store_weights(block, grid, weights, slots, row, free_weights, is_first_row)
                free_operator = _store_coarse_row(
                    block, grid, coarse_planes, slots, coarse_index, row, free_operator, is_first_row
                )
