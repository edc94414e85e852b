"""The line hierarchy's interpolation P, and its coarse operator PᵀAP. `line_level` describes the arrays.

Even row 2k is coarse row k. An odd row is interpolated column by column from the even rows beside it:

    u[2k + 1, j] = weights[WEST, k, j]·u[2k, j] + weights[EAST, k, j]·u[2k + 2, j]

So for m fine rows, `weights` is (2, m // 2 + 2, n). Its two extra rows serve an even row that has an even row beside it
in place of an odd one, as happens across the seam of a periodic direction of odd length. They say that this neighbour
is simply the next coarse row. A row at a closed edge uses them too, but has no coupling that way.

                           weights[WEST]   weights[EAST]
    k < m // 2             for odd row 2k + 1
    k = -2                       0               1         for an even neighbour to the east
    k = -1                       1               0         for an even neighbour to the west
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import inline, kernel
from kernels.multigrid.lines.line_level import NEGLIGIBLE, LineLevel, column_offsets, has_rings, vector_columns
from kernels.multigrid.lines.tridiagonal import solve_row
from kernels.neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, SOUTH, SOUTH_EAST, SOUTH_WEST, WEST, neighbour_index
from kernels.simd import LANES, SCALAR, Lanes, load, splat, store, where_positive

_EVEN_TO_EAST = -2
_EVEN_TO_WEST = -1


class _ByRow(NamedTuple):
    """A number, or a vector of them, for a row and for the rows on either side of it."""

    west: Lanes
    own: Lanes
    east: Lanes


class _Neighbourhood(NamedTuple):
    """The flat indices, within a plane, at which the rows that make up one coarse row start."""

    west: int  # fine row 2k - 1
    own: int  # fine row 2k
    east: int  # fine row 2k + 1
    west_weights: int  # the row of `weights` that interpolates the west row
    east_weights: int  # and the east row


def weights_size(m: int, n: int) -> int:
    """Return how many doubles the weights for an m × n level take."""
    return 2 * (m // 2 + 2) * n


def blank_weights(workspace: np.ndarray, m: int, n: int) -> np.ndarray:
    """Return the weights for an m × n level, as a view of the flat `workspace`, with all but the extra rows zero."""
    weights = workspace[: weights_size(m, n)].reshape(2, -1, n)
    weights[:] = 0
    weights[EAST, _EVEN_TO_EAST] = 1
    weights[WEST, _EVEN_TO_WEST] = 1
    return weights


@kernel
def write_weights(
    level: LineLevel, periodic_i: bool, split_locally: bool, weights: np.ndarray, first: int, last: int
) -> None:
    """Write rows first to last - 1 of `weights`, which comes from `blank_weights`. The level must be factorised.

    An odd row's weights for one side are its exact response to a value of one all along the row on that side, as in
    Schaffer's semi-coarsening multigrid.

    Where the conductivity jumps along a line that nearly follows a row, that response ties good conductors to poor
    ones. With `split_locally`, only the sum of a node's two weights is kept, and it is split between the two sides in
    proportion to the node's own couplings.
    """
    couplings = level.couplings
    m, n = level.diagonal.shape
    for k in range(first, last):
        i = 2 * k + 1
        for side in range(2):  # WEST and EAST, which `solve_row` takes as ONES_TO_WEST and ONES_TO_EAST
            solve_row(level, periodic_i, i, side, weights[side], k * n)
            row = weights[side, k]
            to_parent = -1 if side == WEST else 1
            parent_diagonal = level.diagonal[neighbour_index(i, to_parent, m, periodic_i)]
            for j in range(n):
                parent_is_unknown = parent_diagonal[j] > 0
                matters = abs(row[j]) > NEGLIGIBLE
                row[j] = row[j] if parent_is_unknown & matters else 0.0
        if split_locally:
            for j in range(n):
                west = max(couplings[WEST, i, j], 0.0)
                east = max(couplings[EAST, i, j], 0.0)
                if west + east > 0:
                    weight_per_coupling = (weights[WEST, k, j] + weights[EAST, k, j]) / (west + east)
                    weights[WEST, k, j] = weight_per_coupling * west
                    weights[EAST, k, j] = weight_per_coupling * east


@kernel
def write_coarse_operator(
    level: LineLevel, periodic_i: bool, weights: np.ndarray, coarse: LineLevel, first: int, last: int
) -> None:
    """Write rows first to last - 1 of PᵀAP into the coarse level's couplings and diagonal, which must be zeros."""
    m, n = level.diagonal.shape
    weight_rows = weights.shape[1]
    vector = splat(0.0)
    for k in range(first, last):
        i = 2 * k
        low = level.span[i, 0]
        high = level.span[i, 1]
        if low >= high:
            continue
        west = neighbour_index(i, -1, m, periodic_i)
        east = neighbour_index(i, 1, m, periodic_i)
        west_weights = west >> 1 if west & 1 else weight_rows + _EVEN_TO_WEST
        east_weights = east >> 1 if east & 1 else weight_rows + _EVEN_TO_EAST
        rows = _Neighbourhood(west * n, i * n, east * n, west_weights * n, east_weights * n)

        start, stop = vector_columns(low, high, n)
        for j in range(start, stop, LANES):
            _write_coarse_node(vector, level, weights, rows, j, -1, 1, coarse, k * n)
        # The columns after the vectors go one at a time. If the vectors left out column 0, one more turn stands for it.
        for turn in range(stop, high + start - low):
            j = turn if turn < high else low
            to_south, to_north = column_offsets(j, n, has_rings(level))
            _write_coarse_node(SCALAR, level, weights, rows, j, to_south, to_north, coarse, k * n)


@inline
def _write_coarse_node(
    like: Lanes,
    level: LineLevel,
    weights: np.ndarray,
    rows: _Neighbourhood,
    j: int,
    to_south: int,
    to_north: int,
    coarse: LineLevel,
    coarse_start: int,
) -> None:
    """Write the diagonal and the eight couplings of column j of the coarse row that starts at `coarse_start`.

    `to_south` and `to_north` are that column's offsets to its neighbours.
    """
    # The coarse equation is a sum of three fine ones in its column, weighted by Pᵀ. They are stored divided by their
    # diagonals, so the weights take those in. The coarse row is east of the west row, and west of the east row.
    east_plane = weights.size // 2
    diagonal = level.diagonal
    restriction = _ByRow(
        load(weights, east_plane + rows.west_weights + j, like) * load(diagonal, rows.west + j, like),
        load(diagonal, rows.own + j, like),
        load(weights, rows.east_weights + j, like) * load(diagonal, rows.east + j, like),
    )
    out = coarse.couplings
    plane = coarse.diagonal.size
    at = coarse_start + j

    # A node that is no unknown on the fine level is none on the coarse level either, and gets zeros.
    middle = _coarse_entries(like, level.couplings, weights, rows, restriction, j, 0, 0)
    store(coarse.diagonal, at, where_positive(restriction.own, 0.0 - middle.own))
    inverse_diagonal = where_positive(restriction.own, -1.0 / middle.own)
    store(out, WEST * plane + at, middle.west * inverse_diagonal)
    store(out, EAST * plane + at, middle.east * inverse_diagonal)

    south = _coarse_entries(like, level.couplings, weights, rows, restriction, j, -1, to_south)
    store(out, SOUTH * plane + at, south.own * inverse_diagonal)
    store(out, SOUTH_WEST * plane + at, south.west * inverse_diagonal)
    store(out, SOUTH_EAST * plane + at, south.east * inverse_diagonal)

    north = _coarse_entries(like, level.couplings, weights, rows, restriction, j, 1, to_north)
    store(out, NORTH * plane + at, north.own * inverse_diagonal)
    store(out, NORTH_WEST * plane + at, north.west * inverse_diagonal)
    store(out, NORTH_EAST * plane + at, north.east * inverse_diagonal)


@inline
def _coarse_entries(
    like: Lanes,
    couplings: np.ndarray,
    weights: np.ndarray,
    rows: _Neighbourhood,
    restriction: _ByRow,
    j: int,
    dj: int,
    offset: int,
) -> _ByRow:
    """Return the entries of -PᵀAP that tie a coarse node in column j to the three coarse rows in column j + dj.

    `dj` is -1, 0 or 1. `offset` is the step in memory to that column, which differs from `dj` at the ends of a row.
    """
    # How the two odd rows are interpolated in that column: from this coarse row, and from the one beyond each.
    east_plane = weights.size // 2
    column = j + offset
    west_from_beyond = load(weights, rows.west_weights + column, like)
    west_from_own = load(weights, east_plane + rows.west_weights + column, like)
    east_from_own = load(weights, rows.east_weights + column, like)
    east_from_beyond = load(weights, east_plane + rows.east_weights + column, like)

    # The sum of the three fine equations reaches five fine rows, 2k - 2 to 2k + 2.
    west_equation = _fine_entries(like, couplings, rows.west + j, dj)
    own_equation = _fine_entries(like, couplings, rows.own + j, dj)
    east_equation = _fine_entries(like, couplings, rows.east + j, dj)
    to_far_west = restriction.west * west_equation.west
    to_west = restriction.own * own_equation.west + restriction.west * west_equation.own
    to_own = (
        restriction.own * own_equation.own
        + restriction.west * west_equation.east
        + restriction.east * east_equation.west
    )
    to_east = restriction.own * own_equation.east + restriction.east * east_equation.own
    to_far_east = restriction.east * east_equation.east

    # Three of those are coarse rows. The two odd ones pass their entries on to the rows that they follow.
    return _ByRow(
        to_west * west_from_beyond + to_far_west,
        to_own + to_west * west_from_own + to_east * east_from_own,
        to_east * east_from_beyond + to_far_east,
    )


@inline
def _fine_entries(like: Lanes, couplings: np.ndarray, at: int, dj: int) -> _ByRow:
    """Return the entries of -D⁻¹A that tie the node at flat index `at` to the three nodes `dj` columns on.

    They are its couplings, and -1 for the node itself.
    """
    plane = couplings.shape[1] * couplings.shape[2]
    west = load(couplings, WEST * plane + at, like)
    zero = 0.0 * west  # a number or a vector, as `like` is
    if dj == 0:
        return _ByRow(west, zero - 1.0, load(couplings, EAST * plane + at, like))
    along_row = SOUTH if dj < 0 else NORTH
    own = load(couplings, along_row * plane + at, like)
    if len(couplings) == 4:
        return _ByRow(zero, own, zero)
    west_corner = SOUTH_WEST if dj < 0 else NORTH_WEST
    east_corner = SOUTH_EAST if dj < 0 else NORTH_EAST
    return _ByRow(load(couplings, west_corner * plane + at, like), own, load(couplings, east_corner * plane + at, like))
