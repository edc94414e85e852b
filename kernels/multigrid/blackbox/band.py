"""The working storage in which black-box multigrid builds a coarse level: a band of a few rows.

Operator records (see `records`) are compact, but the coefficients of a node's neighbours are hard to reach in them. So
`coarsening` unpacks a few rows at a time into a *band*, where every neighbour is a fixed distance away. `interpolation`
and `galerkin` then work on the band alone. It lies in one thread's scratch, in four parts:

    operator   for each fine row     | coupling 0 | coupling 1 | ... | row sum | -diagonal |    each a whole row
    deficits   for each fine row     | 1 - (the sum of the node's interpolation weights)   |    a whole row
    weights    for each coarse row   | 8 weights of interpolation | 8 of restriction       |    each a half row
    products   once                  | the planes of `galerkin`                            |    each a half row

A whole row has the even and odd halves of `layout`. A half row has one entry for each coarse column, in natural order.
Like the couplings, the last plane of the operator is an entry of -A.

A band is also *compressed*. In a run of vectors with equal coefficients, only the two ends have a neighbour that is
different, so all vectors between them give the same results. Those share one *slot* of the band:

    records of a row's vectors   a  b  b  b  b  b  b  c  d
    slots                        0  1  2  2  2  2  3  4  5
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper
from kernels.multigrid.blackbox.layout import IndexedLevel, Level, column_offset, fill_ghost_columns
from kernels.multigrid.blackbox.records import COARSE_NEIGHBOURS, EMPTY, WEIGHT_PLANES
from kernels.simd import WIDE, load, splat16, store

BAND_ROWS = 8
"""The coarse rows that one band yields. They are few, so that the band stays in the cache."""

# The room of each part, in its own rows. It covers the rows that a band needs round its BAND_ROWS, and a margin.
_OPERATOR_ROWS = 2 * BAND_ROWS + 7
_DEFICIT_ROWS = 2 * BAND_ROWS + 6
_WEIGHT_ROWS = BAND_ROWS + 2

_HALVES_PER_FINE_ROW = 2 * (COARSE_NEIGHBOURS + 2) + 2  # a nine-point operator, and the deficits
_HALVES_PER_COARSE_ROW = 2 * WEIGHT_PLANES
BAND_HALVES = (_OPERATOR_ROWS + 1) * _HALVES_PER_FINE_ROW + (_WEIGHT_ROWS + 2) * _HALVES_PER_COARSE_ROW + 2
"""An upper bound on the half rows that a band takes before its products, with the gaps between its parts."""


class Band(NamedTuple):
    """The sizes of a band, and the offset in the block of row 0 of each of its parts."""

    columns: int  # the level's, less those that compression has left out
    periodic: int
    neighbours: int
    vectors: int  # the slots in use
    half: int
    pitch: int  # the length of a whole row: from one plane of the operator to the next, or one row of deficits
    operator: int
    operator_pitch: int  # from one fine row of the operator to the next
    deficits: int
    interpolation: int
    restriction: int  # the same as `interpolation`, unless the operator is convective
    weights_pitch: int  # from one coarse row of weights to the next
    products: int


@helper
def lay_out_band(level: Level, start: int, slot_count: int) -> Band:
    """Return the band of `level` that lies at offset `start`. Only its `columns` and `vectors` depend on the slots."""
    operator_pitch = (level.neighbours + 2) * level.pitch
    weights_pitch = _HALVES_PER_COARSE_ROW * level.half
    # Each part has a gap before its row 0, since kernels reach back to row -1 or to column -1.
    operator = start + operator_pitch + WIDE
    deficits = start + _OPERATOR_ROWS * operator_pitch + level.pitch
    interpolation = deficits + _DEFICIT_ROWS * level.pitch + weights_pitch
    restriction = interpolation + level.restriction_offset // WIDE * level.half
    products = interpolation + _WEIGHT_ROWS * weights_pitch + level.half
    columns_left_out = 2 * WIDE * (level.vectors - slot_count)
    return Band(
        level.columns - columns_left_out,
        level.periodic,
        level.neighbours,
        slot_count,
        level.half,
        level.pitch,
        operator,
        operator_pitch,
        deficits,
        interpolation,
        restriction,
        weights_pitch,
        products,
    )


@helper
def assign_slots(grid: IndexedLevel, first: int, stop: int, slots: np.ndarray) -> int:
    """Write each vector's slot into `slots`, for a band of fine rows `first` to `stop` - 1. Return the count of slots.

    Two vectors are equal if they share their records in both halves of all those rows. The first and last vector of a
    row are at the boundary, and never join a run.
    """
    level = grid.level
    index = grid.operator_index
    slot_count = 0
    run = 0  # how many vectors in succession, up to this one, equal their right neighbour
    for k in range(level.vectors):
        equals_next = 0 < k < level.vectors - 2
        for half_row in range(2 * max(first, 0), 2 * min(stop, level.rows)):
            equals_next = equals_next and index[half_row, k] == index[half_row, k + 1]
        run = run + 1 if equals_next else 0
        # From the third on, both this vector and the one before have equal vectors on either side.
        if run <= 2:
            slot_count += 1
        slots[k] = slot_count - 1
    return slot_count


@helper
def unpack_operator(
    block: np.ndarray, grid: IndexedLevel, band: Band, slots: np.ndarray, origin: int, stop: int
) -> None:
    """Fill rows -1 to `stop` - 1 of the band's operator, whose row 0 is row `origin` of the level.

    Rows outside the level get zeros, and periodic ghost columns are filled.
    """
    level = grid.level
    zero = splat16(block, 0)
    for row in range(-1, stop):
        i = origin + row
        row_start = band.operator + row * band.operator_pitch
        for parity in range(2):
            # One vector more is written, of zeros, because an earlier band may have used more slots.
            for k in range(level.vectors + 1):
                is_padding = k == level.vectors
                if k > 0 and not is_padding and slots[k] == slots[k - 1]:
                    continue
                slot = band.vectors if is_padding else slots[k]
                record = EMPTY
                if 0 <= i < level.rows and not is_padding:
                    record = grid.operator_index[2 * i + parity, k]

                at = row_start + parity * band.half + slot * WIDE
                diagonal = zero
                for plane in range(level.neighbours + 1):
                    coefficient = load(block, record + plane * WIDE, zero) if record >= 0 else zero
                    store(block, at + plane * band.pitch, coefficient)
                    diagonal = diagonal + coefficient
                store(block, at + (level.neighbours + 1) * band.pitch, zero - diagonal)
        if level.periodic:
            for plane in range(level.neighbours + 2):
                fill_ghost_columns(block, band, row_start + plane * band.pitch)


@helper
def clear_operator_ghosts(block: np.ndarray, band: Band, rows: int) -> None:
    """Set the ghost columns -1 and n to zero, in every plane of the first `rows` fine rows of the band's operator."""
    for plane in range(rows * (band.neighbours + 2)):
        row_start = band.operator + plane * band.pitch
        block[row_start + band.half - 1] = 0
        block[row_start + column_offset(band, band.columns)] = 0
