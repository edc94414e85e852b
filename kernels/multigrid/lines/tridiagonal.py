"""Solve one row's equations exactly, with the rows beside it fixed: the Thomas algorithm, in vectors.

With S and N for a row's couplings to the south and north, and b for all that comes from outside the row, its
equations are u[j] - S[j]·u[j - 1] - N[j]·u[j + 1] = b[j]. They are solved in three steps, of which the first is made
once, at set-up:

    inverse pivots        p[j] = 1 / (1 - S[j]·N[j - 1]·p[j - 1])
    forward elimination   y[j] = p[j]·(b[j] + S[j]·y[j - 1])
    back substitution     u[j] = y[j] + p[j]·N[j]·u[j + 1]

A periodic row is a ring. All its nodes but the last are first solved as if the last were zero. Their response to a one
at the last node, the *spike*, is known from set-up. The last node's own equation then gives its value, and that
multiple of the spike is added to the rest.

The last two steps are recurrences x[j] = value[j] + gain[j]·x[j ∓ 1], in which each node waits for the one before. A
prefix scan composes these maps across the four lanes of a vector, in two rounds. Each lane then depends only on the
*carry*, the last x of the vector before, so there is one dependent operation for four nodes.

`line_level` describes the arrays.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.multigrid.lines.line_level import NEGLIGIBLE, LineLevel, column_offsets, has_rings, vector_columns
from kernels.neighbours import EAST, NORTH, NORTH_WEST, SOUTH, SOUTH_WEST, WEST, neighbour_index
from kernels.residuals import add_adjacent_rows
from kernels.simd import LANES, SCALAR, Lanes, fma, keep_loops_rolled, load, make_shuffle, splat, store

# The kinds of right-hand side b for which a row can be solved.
ONES_TO_WEST = WEST  # what a value of one all along row i - 1 contributes, and nothing else
ONES_TO_EAST = EAST  # the same for row i + 1
RHS_AND_NEIGHBOURS = 2  # the level's rhs, and what its iterate in the two adjacent rows contributes
RHS_ALONE = 3  # the level's rhs, as if the iterate in the adjacent rows were zero

_ROWS_TOGETHER = 4
"""This many rows are factorised side by side, to hide the latency of their divisions."""

# The shuffles of the prefix scans. Each takes a vector (a, b, c, d), and a vector of fillers, shown as dots, for the
# lanes that have no partner in that round. A filler is the identity map: a value of zero, or a gain of one.
_FORWARD_ROUND_1 = make_shuffle((4, 0, 6, 2))  # (·, a, ·, c)
_FORWARD_ROUND_2 = make_shuffle((4, 5, 1, 1))  # (·, ·, b, b)
_LAST_LANE = make_shuffle((3, 3, 3, 3))  # (d, d, d, d)
_BACKWARD_ROUND_1 = make_shuffle((1, 5, 3, 7))  # (b, ·, d, ·)
_BACKWARD_ROUND_2 = make_shuffle((2, 2, 6, 7))  # (c, c, ·, ·)
_FIRST_LANE = make_shuffle((0, 0, 0, 0))  # (a, a, a, a)


class _RowStarts(NamedTuple):
    """The flat indices at which a row, and the two beside it, start in a plane."""

    own: int
    west: int
    east: int


@kernel
def factorise(level: LineLevel, singular: bool, first: int, last: int) -> None:
    """Write `level.span` and `level.factors` for rows first to last - 1.

    `singular` is for a coarsest level whose one row has no unique solution. Its last node is then fixed at zero.
    """
    couplings = level.couplings
    factors = level.factors
    span = level.span
    pivots = factors[0]
    n = level.diagonal.shape[1]
    plane = level.diagonal.size
    for group_first in range(first, last, _ROWS_TOGETHER):
        group_last = min(group_first + _ROWS_TOGETHER, last)
        for i in range(group_first, group_last):
            _find_span(level, i)
            pivots[i, min(span[i, 0], n - 1)] = 1.0

        # Outside its own span a row has no couplings, so the group can run over the union of the spans.
        low = n
        high = 0
        for i in range(group_first, group_last):
            low = min(low, span[i, 0])
            high = max(high, span[i, 1])
        for j in range(low + 1, high):
            for at in range(group_first * n + j, group_last * n, n):
                south = load(couplings, SOUTH * plane + at, SCALAR)
                previous_north = load(couplings, NORTH * plane + at - 1, SCALAR)
                previous_pivot = load(factors, at - 1, SCALAR)
                store(factors, at, 1 / (1 - south * previous_north * previous_pivot))

        for i in range(group_first, group_last):
            if has_rings(level):
                _factorise_ring(level, i)
            if singular:
                pivots[i, n - 1] = 0.0


@inline
def _find_span(level: LineLevel, i: int) -> None:
    """Set row i's span to run from its first unknown to its last. A ring's is always the whole row."""
    diagonal = level.diagonal
    n = diagonal.shape[1]
    low = 0
    high = n
    if not has_rings(level):
        while low < n and diagonal[i, low] == 0:
            low += 1
        while high > 0 and diagonal[i, high - 1] == 0:
            high -= 1
    level.span[i, 0] = low
    level.span[i, 1] = high


@inline
def _factorise_ring(level: LineLevel, i: int) -> None:
    """Write the spike of periodic row i, and the inverse pivot of its last node. The other pivots must be there."""
    couplings = level.couplings
    pivots = level.factors[0]
    spikes = level.factors[1]
    last = level.diagonal.shape[1] - 1

    # The last node is the south neighbour of the first, and the north neighbour of the one before itself. So its value
    # of one starts both the elimination and the back substitution.
    y = 1.0
    for j in range(last):
        y *= couplings[SOUTH, i, j] * pivots[i, j]
        y = y if abs(y) > NEGLIGIBLE else 0.0
        spikes[i, j] = y
    y = 1.0
    spikes[i, last] = y
    for j in range(last - 1, -1, -1):
        y = fma(couplings[NORTH, i, j] * pivots[i, j], y, spikes[i, j])
        y = y if abs(y) > NEGLIGIBLE else 0.0
        spikes[i, j] = y

    from_south = couplings[SOUTH, i, last] * spikes[i, last - 1]
    from_north = couplings[NORTH, i, last] * spikes[i, 0]
    pivots[i, last] = 1 / (1 - from_south - from_north)


@helper
def solve_row(level: LineLevel, periodic_i: bool, i: int, kind: int, out: np.ndarray, out_start: int) -> None:
    """Solve row i for one of the four kinds of right-hand side. The level must have been factorised.

    Column j of the solution goes to the flat index `out_start` + j of `out`, which may be the level's own iterate.
    Nothing is written outside the row's span.
    """
    keep_loops_rolled()
    m, n = level.u.shape
    low = level.span[i, 0]
    high = level.span[i, 1]
    if low >= high:
        return
    rows = _RowStarts(i * n, neighbour_index(i, -1, m, periodic_i) * n, neighbour_index(i, 1, m, periodic_i) * n)
    start, stop = vector_columns(low, high, n)
    if has_rings(level):
        high -= 1  # the last node is left until the end

    # Forward elimination: column 0 if it is in the span, then whole vectors, then the columns that remain.
    y = _eliminate(level, kind, rows, low, start, 0.0, out, out_start)
    if kind == RHS_AND_NEIGHBOURS:  # the usual case gets a copy of the loop with no test of `kind` in it
        _eliminate_vectors(level, RHS_AND_NEIGHBOURS, rows, start, stop, y, out, out_start)
    else:
        _eliminate_vectors(level, kind, rows, start, stop, y, out, out_start)
    y = load(out, out_start + stop - 1, SCALAR) if stop > low else 0.0
    _eliminate(level, kind, rows, stop, high, y, out, out_start)

    _substitute_back(level, rows.own, low, high, out, out_start)

    if has_rings(level):
        # Elimination brings in the last node's south neighbour. Its north neighbour is column 0.
        before_last = load(out, out_start + n - 2, SCALAR)
        last_value = _eliminate(level, kind, rows, high, n, before_last, out, out_start)
        pivot = load(level.factors, rows.own + high, SCALAR)
        north = load(level.couplings, NORTH * level.u.size + rows.own + high, SCALAR)
        last_value += pivot * north * load(out, out_start, SCALAR)
        _add_spike(level, rows.own, high, last_value, out, out_start)
        store(out, out_start + high, last_value)


@inline
def _right_hand_side(
    like: Lanes, level: LineLevel, kind: int, rows: _RowStarts, j: int, to_south: int, to_north: int
) -> Lanes:
    """Return b in column j. `to_south` and `to_north` are that column's offsets to its neighbours."""
    couplings = level.couplings
    at = rows.own + j
    if kind == RHS_AND_NEIGHBOURS:
        rhs = load(level.rhs, at, like)
        return add_adjacent_rows(like, couplings, level.u, at, rows.west + j, rows.east + j, to_south, to_north, rhs)
    if kind == RHS_ALONE:
        return load(level.rhs, at, like)

    # The kind is WEST or EAST, and b is the sum of the couplings to that row. Each eastern plane follows its western.
    plane = level.u.size
    to_row = load(couplings, kind * plane + at, like)
    if len(couplings) == 8:
        south_corner = load(couplings, (SOUTH_WEST + kind) * plane + at, like)
        north_corner = load(couplings, (NORTH_WEST + kind) * plane + at, like)
        to_row = to_row + south_corner + north_corner
    return to_row


@inline
def _eliminate(
    level: LineLevel, kind: int, rows: _RowStarts, low: int, high: int, y: float, out: np.ndarray, out_start: int
) -> float:
    """Eliminate columns low to high - 1, one at a time, given `y` of the column before. Return the last y."""
    for j in range(low, high):
        to_south, to_north = column_offsets(j, level.u.shape[1], has_rings(level))
        b = _right_hand_side(SCALAR, level, kind, rows, j, to_south, to_north)
        pivot = load(level.factors, rows.own + j, SCALAR)
        south = load(level.couplings, SOUTH * level.u.size + rows.own + j, SCALAR)
        y = pivot * fma(south, y, b)
        store(out, out_start + j, y)
    return y


@inline
def _eliminate_vectors(
    level: LineLevel, kind: int, rows: _RowStarts, low: int, high: int, y: float, out: np.ndarray, out_start: int
) -> None:
    """Do as `_eliminate` does, on a range from `vector_columns`, by a prefix scan over each vector."""
    zeros = splat(0.0)
    ones = splat(1.0)
    carry = splat(y)
    for j in range(low, high, LANES):
        pivot = load(level.factors, rows.own + j, zeros)
        value = pivot * _right_hand_side(zeros, level, kind, rows, j, -1, 1)
        gain = pivot * load(level.couplings, SOUTH * level.u.size + rows.own + j, zeros)
        value = fma(gain, _FORWARD_ROUND_1(value, zeros), value)
        gain = gain * _FORWARD_ROUND_1(gain, ones)
        value = fma(gain, _FORWARD_ROUND_2(value, zeros), value)
        gain = gain * _FORWARD_ROUND_2(gain, ones)
        store(out, out_start + j, fma(gain, carry, value))
        carry = fma(_LAST_LANE(gain, gain), carry, _LAST_LANE(value, value))


@inline
def _substitute_back(level: LineLevel, row_start: int, low: int, high: int, out: np.ndarray, out_start: int) -> None:
    """Turn y into u in `out`, from column high - 1 down to `low`: by whole vectors, and then one column at a time."""
    keep_loops_rolled()
    couplings = level.couplings
    factors = level.factors
    north_start = NORTH * level.u.size + row_start
    vectors_low = low + (high - low) % LANES

    zeros = splat(0.0)
    ones = splat(1.0)
    carry = splat(0.0)
    for j in range(high - LANES, vectors_low - 1, -LANES):
        value = load(out, out_start + j, zeros)
        gain = load(factors, row_start + j, zeros) * load(couplings, north_start + j, zeros)
        value = fma(gain, _BACKWARD_ROUND_1(value, zeros), value)
        gain = gain * _BACKWARD_ROUND_1(gain, ones)
        value = fma(gain, _BACKWARD_ROUND_2(value, zeros), value)
        gain = gain * _BACKWARD_ROUND_2(gain, ones)
        store(out, out_start + j, fma(gain, carry, value))
        carry = fma(_FIRST_LANE(gain, gain), carry, _FIRST_LANE(value, value))

    u = load(out, out_start + vectors_low, SCALAR) if vectors_low < high else 0.0
    for j in range(vectors_low - 1, low - 1, -1):
        node_gain = load(factors, row_start + j, SCALAR) * load(couplings, north_start + j, SCALAR)
        u = fma(node_gain, u, load(out, out_start + j, SCALAR))
        store(out, out_start + j, u)


@inline
def _add_spike(level: LineLevel, row_start: int, count: int, weight: float, out: np.ndarray, out_start: int) -> None:
    """Add `weight` times a ring's spike to its first `count` columns in `out`."""
    keep_loops_rolled()
    spike_start = level.u.size + row_start
    vectors_low = count % LANES
    vector = splat(0.0)
    for j in range(vectors_low, count, LANES):
        spikes = load(level.factors, spike_start + j, vector)
        store(out, out_start + j, fma(weight, spikes, load(out, out_start + j, vector)))
    for j in range(vectors_low):
        spike = load(level.factors, spike_start + j, SCALAR)
        store(out, out_start + j, fma(weight, spike, load(out, out_start + j, SCALAR)))
