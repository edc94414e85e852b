"""The operations of a geometric cycle, each on one row of one level. `wavefront` compiles them all into its loop.

They work on the `block` of singles that is drawn in `packed_levels`, and every index into it is flat. Only
`add_correction` and `pose_residual` also touch the problem itself, which is in doubles.

The last argument of `load` says only what to read: a vector if it is one, and one number if it is `SCALAR`. So a
function with an argument `like` serves for both.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import inline
from kernels.multigrid.geometric.packed_levels import PAD, Coefficients, PackedLevel, row_start
from kernels.simd import (
    LANES,
    SCALAR,
    SINGLE_LANES,
    Lanes,
    evens,
    fma,
    load,
    narrow,
    odds,
    prefetch,
    splat,
    store,
    sum_lanes,
    widen,
    zip_high,
    zip_low,
)

NO_PREFETCH = -1
_COLUMNS_AT_ONCE = 2 * SINGLE_LANES
"""The columns that one vector from each half of a row covers. They make four vectors of doubles."""


class FineProblem(NamedTuple):
    """The problem whose iterate is being corrected. `u` and `rhs` are plain (m, n) arrays of doubles."""

    u: np.ndarray
    rhs: np.ndarray
    coupling_i: float
    coupling_j: float
    scale: float  # the block holds residuals and corrections times this, which keeps them in the range of singles


class _HalfRow(NamedTuple):
    """The even, or the odd, columns of one row of a level's iterate."""

    first: int  # the index in the block of its first node
    last: int  # and of its last, which is first - 1 if it has none
    to_south: int  # the offset from a node to its neighbour in column j - 1; the one in column j + 1 comes next
    diagonal: float
    last_diagonal: float  # that of the last node, which differs if it is in the level's last column


class _Parents(NamedTuple):
    """A fine row is interpolated as weight·(coarse row `row`) + next_weight·(coarse row `row` + 1)."""

    row: int
    weight: float
    next_weight: float


@inline
def _zero_vector() -> Lanes:
    return splat(np.float32(0))


@inline
def _add(array: np.ndarray, at: int, weight: float, value: Lanes) -> None:
    """Add weight·value, a number or a vector, to the array at a flat index."""
    store(array, at, fma(weight, value, load(array, at, value)))


@inline
def clear_row(block: np.ndarray, start: int, level: PackedLevel) -> None:
    """Write zeros over both halves of the row of `level` that begins at `start`."""
    for at in range(start, start + 2 * level.half, SINGLE_LANES):
        store(block, at, _zero_vector())


@inline
def _half_row(level: PackedLevel, coefficients: Coefficients, i: int, parity: int) -> _HalfRow:
    """Describe the nodes of row i whose column has this parity: 0 for even, 1 for odd."""
    first = level.u + row_start(level, i) + parity * level.half + PAD
    count = (level.columns + 1 - parity) >> 1
    to_south = -level.half if parity else level.half - 1
    diagonal = 1.0
    if i == level.rows - 1:
        diagonal += coefficients.extra_diagonal_i
    last_diagonal = diagonal
    if parity == (level.columns - 1) & 1:
        last_diagonal += coefficients.extra_diagonal_j
    return _HalfRow(first, first + count - 1, to_south, diagonal, last_diagonal)


@inline
def _residual(
    u: Lanes, block: np.ndarray, at: int, level: PackedLevel, coefficients: Coefficients, to_south: int, diagonal: float
) -> Lanes:
    """Return the residual of the node, or the vector of nodes, at index `at` of the iterate, whose value is `u`."""
    pitch = 2 * level.half
    west_and_east = load(block, at - pitch, u) + load(block, at + pitch, u)
    rhs = load(block, at + (level.rhs - level.u), u)
    south_and_north = load(block, at + to_south, u) + load(block, at + to_south + 1, u)
    along_i = fma(coefficients.coupling_i, west_and_east, rhs)
    along_j = fma(coefficients.coupling_j, south_and_north, -diagonal * u)
    return along_i + along_j


@inline
def relax(
    block: np.ndarray,
    level: PackedLevel,
    coefficients: Coefficients,
    i: int,
    parity: int,
    omega: float,
    upcoming: np.ndarray,
    prefetch_from: int,
) -> None:
    """Make an SOR update, u += ω·residual / diagonal, of the nodes of row i whose column has this parity.

    Smoothing leaves the memory bus idle. So this also prefetches half a row of the array of doubles `upcoming`, from
    the flat index `prefetch_from`, unless that is negative.
    """
    first, last, to_south, diagonal, last_diagonal = _half_row(level, coefficients, i, parity)
    if last < first:
        return
    zeros = _zero_vector()
    factor = omega / diagonal

    # The final vector may overwrite the last node, which has a diagonal of its own, and the zeros after it.
    last_u = load(block, last, SCALAR)
    for at in range(first, last, SINGLE_LANES):
        u = load(block, at, zeros)
        if prefetch_from >= 0:
            prefetch(upcoming, prefetch_from + at - first)
        residual = _residual(u, block, at, level, coefficients, to_south, diagonal)
        store(block, at, fma(factor, residual, u))
    store(block, last + 1, zeros)
    last_residual = _residual(last_u, block, last, level, coefficients, to_south, last_diagonal)
    store(block, last, fma(omega / last_diagonal, last_residual, last_u))


@inline
def relax_from_zero(
    block: np.ndarray, level: PackedLevel, coefficients: Coefficients, i: int, parity: int, omega: float
) -> None:
    """Do as `relax` would if the iterate were zero, whatever the block holds, and clear the other half of the row."""
    first, last, _, diagonal, last_diagonal = _half_row(level, coefficients, i, parity)
    zeros = _zero_vector()
    factor = omega / diagonal
    to_rhs = level.rhs - level.u
    to_other_half = -level.half if parity else level.half
    for at in range(first, last + 2, SINGLE_LANES):  # the other half may be one node longer
        store(block, at, factor * load(block, at + to_rhs, zeros))
        store(block, at + to_other_half, zeros)
    store(block, last, omega / last_diagonal * load(block, last + to_rhs, SCALAR))


@inline
def _parents(level: PackedLevel, coefficients: Coefficients, i: int) -> _Parents:
    """Return the coarse rows from which fine row i is interpolated. Coarse row k lies on fine row 2k + 1."""
    if not level.coarsen_i:
        return _Parents(i, 1.0, 0.0)
    if i & 1:
        return _Parents(i >> 1, 1.0, 0.0)
    if i == level.rows - 1:
        return _Parents((i >> 1) - 1, coefficients.last_weight_i, 0.0)
    if i == 0:
        return _Parents(0, 0.5, 0.0)
    return _Parents((i >> 1) - 1, 0.5, 0.5)


@inline
def write_residual(
    block: np.ndarray, level: PackedLevel, coefficients: Coefficients, i: int, scratch: np.ndarray
) -> None:
    """Write the residual of row i into `scratch`, in the layout of a row, for `restrict` to read."""
    zeros = _zero_vector()
    for parity in range(2):
        first, last, to_south, diagonal, last_diagonal = _half_row(level, coefficients, i, parity)
        to_scratch = parity * level.half + PAD - first
        for at in range(first, last, SINGLE_LANES):
            u = load(block, at, zeros)
            store(scratch, at + to_scratch, _residual(u, block, at, level, coefficients, to_south, diagonal))
        store(scratch, last + 1 + to_scratch, zeros)

        # `restrict` gives every even column the weight 1/2. If the last column is even, it has a weight of its own.
        reweighting = 1.0
        if level.coarsen_j and level.columns & 1 and parity == 0:
            reweighting = 2 * coefficients.last_weight_j
        last_u = load(block, last, SCALAR)
        last_residual = _residual(last_u, block, last, level, coefficients, to_south, last_diagonal)
        store(scratch, last + to_scratch, last_residual * reweighting)


@inline
def _full_weighting(scratch: np.ndarray, half: int, column: int, like: Lanes) -> Lanes:
    """Restrict a row to a vector of consecutive coarse columns: each odd column, and half the even ones beside it."""
    at = PAD + column
    beside = load(scratch, at, like) + load(scratch, at + 1, like)
    return fma(0.5, beside, load(scratch, half + at, like))


@inline
def restrict(
    block: np.ndarray, level: PackedLevel, coefficients: Coefficients, coarse: PackedLevel, i: int, scratch: np.ndarray
) -> None:
    """Add the residual of row i, which is in `scratch`, to the right-hand sides of that row's parents.

    The weights are those of the prolongation, transposed and scaled. The coarse rows must have been cleared first.
    """
    zeros = _zero_vector()
    parents = _parents(level, coefficients, i)
    weight = parents.weight * coefficients.restriction_scale
    next_weight = parents.next_weight * coefficients.restriction_scale
    target = coarse.rhs + row_start(coarse, parents.row) + PAD
    pitch = 2 * coarse.half
    even_count = (coarse.columns + 1) >> 1
    odd_count = coarse.columns >> 1

    for k in range(0, even_count, SINGLE_LANES):  # k counts along a half of the coarse row
        if level.coarsen_j:
            low = _full_weighting(scratch, level.half, 2 * k, zeros)
            high = _full_weighting(scratch, level.half, 2 * k + SINGLE_LANES, zeros)
            even = evens(low, high)
            odd = odds(low, high)
        else:
            even = load(scratch, PAD + k, zeros)
            odd = load(scratch, level.half + PAD + k, zeros)
        _add(block, target + k, weight, even)
        _add(block, target + coarse.half + k, weight, odd)
        if next_weight:
            _add(block, target + pitch + k, next_weight, even)
            _add(block, target + pitch + coarse.half + k, next_weight, odd)

    # Put back the zeros that the last vectors ran into.
    rows_written = 2 if next_weight else 1
    for row in range(rows_written):
        store(block, target + row * pitch + even_count, zeros)
        store(block, target + row * pitch + coarse.half + odd_count, zeros)


@inline
def prolong(
    block: np.ndarray, level: PackedLevel, coefficients: Coefficients, coarse: PackedLevel, i: int, scratch: np.ndarray
) -> None:
    """Interpolate the coarse level's iterate to row i, and add it to this level's iterate.

    It first interpolates between the parent rows. If the columns are coarsened too, the result goes into `scratch` in
    the natural order of the coarse columns, and is then interpolated along the row.
    """
    zeros = _zero_vector()
    parent, weight, next_weight = _parents(level, coefficients, i)
    source = coarse.u + row_start(coarse, parent) + PAD
    pitch = 2 * coarse.half
    even_target = level.u + row_start(level, i) + PAD
    odd_target = even_target + level.half

    for k in range(0, (coarse.columns >> 1) + 1, SINGLE_LANES):  # k counts along a half of the coarse row
        even_at = source + k
        odd_at = even_at + coarse.half
        even = fma(weight, load(block, even_at, zeros), next_weight * load(block, even_at + pitch, zeros))
        odd = fma(weight, load(block, odd_at, zeros), next_weight * load(block, odd_at + pitch, zeros))
        if level.coarsen_j:
            store(scratch, PAD + 2 * k, zip_low(even, odd))
            store(scratch, PAD + 2 * k + SINGLE_LANES, zip_high(even, odd))
        else:
            _add(block, even_target + k, 1.0, even)
            _add(block, odd_target + k, 1.0, odd)
    if not level.coarsen_j:
        return

    # Coarse column k lies on fine column 2k + 1, and fine column 2k is midway between coarse columns k - 1 and k.
    beyond = even_target + coarse.columns
    old_beyond = load(block, beyond, SCALAR)
    for k in range(0, coarse.columns, SINGLE_LANES):
        own = load(scratch, PAD + k, zeros)
        _add(block, odd_target + k, 1.0, own)
        _add(block, even_target + k, 0.5, load(scratch, PAD + k - 1, zeros) + own)

    # The even place beyond the last coarse column is either the last fine column, or the first of the zeros.
    if level.columns & 1:
        last_coarse = load(scratch, PAD + coarse.columns - 1, SCALAR)
        store(block, beyond, old_beyond + coefficients.last_weight_j * last_coarse)
    else:
        store(block, beyond, 0.0)


@inline
def add_correction(block: np.ndarray, finest: PackedLevel, u: np.ndarray, i: int, factor: float) -> None:
    """Add `factor` times row i of the finest level's iterate, which is the correction, to the (m, n) doubles `u`."""
    n = finest.columns
    zeros = _zero_vector()
    source = finest.u + row_start(finest, i) + PAD
    vector_pairs = n // _COLUMNS_AT_ONCE * SINGLE_LANES  # the pairs of columns that whole vectors cover
    for k in range(0, vector_pairs, SINGLE_LANES):
        even = load(block, source + k, zeros)
        odd = load(block, source + finest.half + k, zeros)
        first, second = widen(zip_low(even, odd))
        third, fourth = widen(zip_high(even, odd))
        target = i * n + 2 * k
        _add(u, target, factor, first)
        _add(u, target + LANES, factor, second)
        _add(u, target + 2 * LANES, factor, third)
        _add(u, target + 3 * LANES, factor, fourth)
    for j in range(2 * vector_pairs, n):
        correction = load(block, source + (j & 1) * finest.half + (j >> 1), SCALAR)
        _add(u, i * n + j, factor, np.float64(correction))


@inline
def _fine_residual(
    like: Lanes, fine: FineProblem, at: int, offsets: tuple[int, ...], couplings: tuple[float, ...]
) -> Lanes:
    """Return the problem's residual at a flat index, in doubles. The tuples describe a node's four neighbours."""
    u = fine.u
    residual = fma(couplings[0], load(u, at + offsets[0], like), 0.0 - load(u, at, like))
    residual = fma(couplings[1], load(u, at + offsets[1], like), residual)
    residual = fma(couplings[2], load(u, at + offsets[2], like), residual)
    residual = fma(couplings[3], load(u, at + offsets[3], like), residual)
    return residual + load(fine.rhs, at, like)


@inline
def pose_residual(block: np.ndarray, finest: PackedLevel, fine: FineProblem, i: int) -> float:
    """Compute row i of the problem's residual in doubles, and store it, scaled, as the finest level's right-hand side.

    Return its sum of squares, not scaled.
    """
    n = finest.columns
    scale = fine.scale
    even_target = finest.rhs + row_start(finest, i) + PAD

    # The arrays of doubles have no zeros round them. So a missing neighbour is the node itself, with no coupling.
    has_west = i > 0
    has_east = i < finest.rows - 1
    to_west = -n if has_west else 0
    to_east = n if has_east else 0
    west = fine.coupling_i if has_west else 0.0
    east = fine.coupling_i if has_east else 0.0
    offsets = (to_west, to_east, -1, 1)
    couplings = (west, east, fine.coupling_j, fine.coupling_j)

    # Vectors cover columns 1 to `vector_columns`, which all have both of their neighbours in the row.
    vector_columns = max(n - 2, 0) // _COLUMNS_AT_ONCE * _COLUMNS_AT_ONCE
    vector_squares = splat(0.0)
    for j in range(1, vector_columns, _COLUMNS_AT_ONCE):
        at = i * n + j
        r0 = _fine_residual(vector_squares, fine, at, offsets, couplings)
        r1 = _fine_residual(vector_squares, fine, at + LANES, offsets, couplings)
        r2 = _fine_residual(vector_squares, fine, at + 2 * LANES, offsets, couplings)
        r3 = _fine_residual(vector_squares, fine, at + 3 * LANES, offsets, couplings)
        vector_squares = vector_squares + (fma(r0, r0, r1 * r1) + fma(r2, r2, r3 * r3))
        low = narrow(scale * r0, scale * r1)
        high = narrow(scale * r2, scale * r3)
        # As j is odd, the even lanes hold the odd columns, and the odd lanes the even columns from j + 1.
        store(block, even_target + finest.half + (j >> 1), evens(low, high))
        store(block, even_target + 1 + (j >> 1), odds(low, high))

    # The remaining columns go one at a time. The loop's last turn stands for column 0.
    squares = 0.0
    for turn in range(vector_columns + 1, n + 1):
        j = turn if turn < n else 0
        has_south = j > 0
        has_north = j < n - 1
        edge_offsets = (to_west, to_east, -1 if has_south else 0, 1 if has_north else 0)
        south = fine.coupling_j if has_south else 0.0
        north = fine.coupling_j if has_north else 0.0
        residual = _fine_residual(SCALAR, fine, i * n + j, edge_offsets, (west, east, south, north))
        store(block, even_target + (j & 1) * finest.half + (j >> 1), scale * residual)
        squares += residual * residual
    return squares + sum_lanes(vector_squares)
