"""Make the next grid, a band of rows at a time. Vectors that only repeat their neighbours are worked out once."""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, kernel, not_literal
from kernels.multigrid.blackbox.galerkin import COARSE, SCRATCH_PLANES, Recipe, locate, multiply
from kernels.multigrid.blackbox.interpolation import Band, weigh
from kernels.multigrid.blackbox.layout import EMPTY, WEIGHTS, Grid, Level, column, keep, keep_operator, wrap
from kernels.simd import WIDE, evens, load, odds, store, where_positive, wide
from kernels.stencil import EAST, SOUTH, WEST

_ROWS = 8  # coarse rows in a band, so that it stays in the cache


class Workspace(NamedTuple):
    """One thread's scratch: its place in the block, the band's place of each vector of a row, and places of factors."""

    start: int
    vectors: np.ndarray
    places: np.ndarray


WORKSPACE_HALVES = (2 * _ROWS + 8) * 22 + (_ROWS + 4) * 2 * WEIGHTS + SCRATCH_PLANES + 2
"""The half rows that a workspace takes in the block."""


@helper
def _compress(grid: Grid, first: int, last: int, vectors: np.ndarray) -> int:
    """Give each vector of rows first..last its place in the band, and return how many places there are.

    Within a run of equal vectors only the two ends see anything else, so all between them share a place.
    """
    level, count, run = grid.level, 0, 0
    for k in range(level.vectors):
        equal = 0 < k < level.vectors - 2
        for line in range(2 * max(first, 0), 2 * min(last, level.rows)):
            equal = equal and grid.records[line, k] == grid.records[line, k + 1]
        run = run + 1 if equal else 0
        vectors[k], count = (count - 1, count) if run > 2 else (count, count + 1)
    return count


@helper
def _band(level: Level, start: int, count: int) -> Band:
    operator_pitch, weights_pitch = (level.links + 2) * level.pitch, 2 * WEIGHTS * level.half
    deficits = start + (2 * _ROWS + 7) * operator_pitch + level.pitch
    weights = deficits + (2 * _ROWS + 6) * level.pitch + weights_pitch
    return Band(
        level.columns - 2 * WIDE * (level.vectors - count), level.periodic, level.links, count, level.half, level.pitch,
        start + operator_pitch + WIDE, operator_pitch, deficits, weights,
        weights + level.restriction // WIDE * level.half, weights_pitch,
        weights + (_ROWS + 2) * weights_pitch + level.half,
    )  # fmt: skip


@helper
def _unpack(block: np.ndarray, grid: Grid, band: Band, vectors: np.ndarray, origin: int, count: int) -> None:
    """Copy rows -1..count, counted from the grid's row `origin`, into the band."""
    level, zero = grid.level, wide(block, 0)
    for row in range(-1, count):
        start, within = band.operator + row * band.operator_pitch, 0 <= origin + row < level.rows
        for odd in range(2):
            for k in range(level.vectors + 1):  # the last is the padding
                if 0 < k < level.vectors and vectors[k] == vectors[k - 1]:
                    continue
                record = grid.records[2 * (origin + row) + odd, k] if within and k < level.vectors else EMPTY
                at, diagonal = (
                    start + odd * band.half + WIDE * (vectors[k] if k < level.vectors else band.vectors),
                    zero,
                )
                for plane in range(level.links + 1):
                    entry = load(block, record + plane * WIDE, zero) if record >= 0 else zero
                    store(block, at + plane * band.pitch, entry)
                    diagonal = diagonal + entry
                store(block, at + (level.links + 1) * band.pitch, zero - diagonal)
        for plane in range((level.links + 2) * level.periodic):
            wrap(block, band, start + plane * band.pitch)


@helper
def _keep_weights(
    block: np.ndarray, grid: Grid, source: int, vectors: np.ndarray, row: int, record: int, fresh: bool
) -> int:
    level, like = grid.level, wide(block, 0)
    size = WEIGHTS * WIDE + level.restriction
    for k in range(level.vectors):
        left = grid.weights[row, k - 1] if k else EMPTY
        if not k or vectors[k] != vectors[k - 1]:
            for plane in range(size // WIDE):
                store(block, record + plane * WIDE, load(block, source + plane * level.half + vectors[k] * WIDE, like))
            left = keep(block, record, size, left, EMPTY if fresh else grid.weights[row - 1, k])
            record += size * (left == record)
        grid.weights[row, k] = left
    return record


@helper
def _keep_row(
    block: np.ndarray,
    grid: Grid,
    source: int,
    vectors: np.ndarray,
    index: np.ndarray,
    row: int,
    record: int,
    fresh: bool,
) -> int:
    level, zero = grid.level, wide(block, 0)
    for odd in range(2):
        for k in range(grid.coarse.vectors):
            paired = 2 * k + 1 < level.vectors
            if k and paired and vectors[2 * k - 2] == vectors[2 * k + 1]:
                index[2 * row + odd, k] = index[2 * row + odd, k - 1]
                continue
            for plane in range(9):
                first = load(block, source + plane * level.half + vectors[2 * k] * WIDE, zero)
                second = load(block, source + plane * level.half + vectors[2 * k + 1] * WIDE, zero) if paired else zero
                store(block, record + plane * WIDE, odds(first, second) if odd else evens(first, second))
            record = keep_operator(block, grid.coarse.links, record, index, 2 * row + odd, k, fresh)
    return record


@kernel
def coarsen(
    block: np.ndarray, grid: Grid, index: np.ndarray, how: Recipe, space: Workspace, first: int, last: int
) -> None:
    """Write the weights of coarse rows first..last, and their operator with its `index`."""
    level, coarse, vectors = grid.level, grid.coarse, space.vectors
    weights = level.weights + first * level.vectors * (WEIGHTS * WIDE + level.restriction)
    operator = coarse.operator + first * 2 * coarse.vectors * 10 * WIDE
    for t in range(0, WORKSPACE_HALVES * level.half, WIDE):
        store(block, space.start + t, wide(block, 0))
    band = _band(level, space.start, level.vectors)
    locate(band, how, space.places)
    for t in range(-WIDE, level.half - WIDE, WIDE):
        store(block, band.products + t, wide(block, 1))
    for top in range(first, last, _ROWS):
        rows, origin = min(_ROWS, last - top) + 1, 2 * top - 2  # the band starts a coarse row early
        band = _band(level, space.start, _compress(grid, origin - 1, origin + 2 * rows + 2, vectors))
        _unpack(block, grid, band, vectors, origin, 2 * rows + 2)
        # With wind, restriction comes from the transposed operator, and interpolation from its symmetric part.
        if level.restriction:
            weigh(block, band, band.restriction, 1.0, rows)
        weigh(block, band, band.interpolation, 0.5 if level.restriction else 0.0, rows)
        for plane in range(2 * rows * (level.links + 2) * level.periodic):
            start = band.operator + plane * band.pitch
            block[start + band.half - 1] = block[start + column(band, band.columns)] = 0
        for row in range(rows):
            multiply(block, band, how, space.places, row)
            if row:
                own, fresh = top + row - 1, top + row - 1 == first
                weights = _keep_weights(
                    block, grid, band.interpolation + row * band.weights_pitch, vectors, own, weights, fresh
                )
                operator = _keep_row(
                    block, grid, band.products + COARSE * band.half, vectors, index, own, operator, fresh
                )


@kernel
def factorise_columns(block: np.ndarray, grid: Grid, record: int, scratch: int) -> None:
    """Write the inverse pivots of every column's tridiagonal system, from `record` on. No step subtracts."""
    level, zero = grid.level, wide(block, 0)
    for line in range(2 * level.rows):
        before = EMPTY
        for k in range(level.vectors):
            links, carry = grid.records[line, k], scratch + ((line & 1) * level.vectors + k) * WIDE
            rest = inverse = zero
            if links >= 0:
                rest = load(block, links + WEST * WIDE, zero) * load(block, carry, zero) if line > 1 else zero
                for plane in range(SOUTH, level.links + 1):
                    rest = rest + load(block, links + plane * WIDE, zero)
                pivot = rest + load(block, links + EAST * WIDE, zero)
                inverse = where_positive(pivot, 1.0 / pivot)
            store(block, carry, rest * inverse)
            store(block, record, inverse)
            grid.pivots[line, k] = before = keep(
                block, record, not_literal(WIDE), before, grid.pivots[line - 2, k] if line > 1 else EMPTY
            )
            record += WIDE * (before == record)
