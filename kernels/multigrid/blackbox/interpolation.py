"""Operator-dependent interpolation (Dendy 1982): the weights of black-box multigrid, on a band of rows (see `band`).

                 column 2J   2J + 1   2J + 2
    row 2I              C       h       C        C: a coarse node, which keeps its value
    row 2I + 1          v       x                h, v: an *edge node*, between two parents
    row 2I + 2          C               C        x: a *centre node*, between four parents

An edge node collapses its stencil onto the line through its parents, and solves that three-point equation. A centre
node then solves its own homogeneous equation, given its eight neighbours. So across a jump in conductivity it is the
flux that is interpolated smoothly, and not u. `records` names the eight weights.

Each node also gets its *deficit*, one minus the sum of its weights, from a formula that does not cancel. `galerkin`
needs it for the coarse row sums.

Throughout, `transposed` is the share of Aᵀ in the couplings that are used: 0 for A itself, 1 for its transpose, and 0.5
for its symmetric part. The row sums are always those of A.

From `kernels.simd`, `where_positive(test, value)` is `value` in the lanes where `test` > 0 and zero in the others, and
the last argument of `load` gives only the type to read.
"""

import numpy as np

from kernels.jit import helper, inline
from kernels.multigrid.blackbox.band import Band
from kernels.multigrid.blackbox.layout import EVEN, ODD, fill_ghost_columns, step_to_left
from kernels.multigrid.blackbox.records import ABOVE, ABOVE_LEFT, BELOW, LEFT, RIGHT, WEIGHT_PLANES
from kernels.neighbours import (
    EAST,
    NORTH,
    NORTH_EAST,
    NORTH_WEST,
    OFFSETS,
    OPPOSITE,
    SOUTH,
    SOUTH_EAST,
    SOUTH_WEST,
    WEST,
)
from kernels.simd import WIDE, Lanes, fma, load, splat16, store, where_positive

_Sides = tuple[tuple[int, int, int], tuple[int, int, int]]
"""An edge node's three neighbours on the side of its first parent, and the three on the side of its second."""
_LEFT_AND_RIGHT: _Sides = ((SOUTH, SOUTH_WEST, SOUTH_EAST), (NORTH, NORTH_WEST, NORTH_EAST))
_ABOVE_AND_BELOW: _Sides = ((WEST, SOUTH_WEST, NORTH_WEST), (EAST, SOUTH_EAST, NORTH_EAST))


@inline
def _coupling(block: np.ndarray, band: Band, at: int, parity: int, neighbour: int, transposed: float) -> Lanes:
    """Return the couplings of a vector of nodes to one neighbour, blended with that neighbour's couplings back.

    `at` is the nodes' offset in the first plane of the band's operator, and `parity` that of their columns.
    """
    zero = splat16(block, 0)
    if neighbour >= band.neighbours:  # a corner of a five-point operator
        return zero
    forward = load(block, at + neighbour * band.pitch, zero)
    if transposed == 0:
        return forward
    di, dj = OFFSETS[neighbour]
    neighbour_at = at + di * band.operator_pitch
    if dj != 0:
        to_left = step_to_left(band, parity)
        neighbour_at += to_left + 1 if dj > 0 else to_left
    backward = load(block, neighbour_at + OPPOSITE[neighbour] * band.pitch, zero)
    return fma(transposed, backward - forward, forward)


@inline
def _edge_weights(
    block: np.ndarray, band: Band, at: int, parity: int, parents: tuple[int, int], sides: _Sides, transposed: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the weights of a vector of edge nodes on their first and their second parent, and their deficits.

    `at` and `parents` are the offsets of the nodes and of their parents in the first plane of the band's operator.

        weight = (sum of the couplings on that parent's side) / (sum on both sides + excess)

    The excess is the part of the node's row sum that its parents do not have too. A row sum that they share comes from
    a boundary that runs along their line, or from a reaction term, and must not make the interpolant sag between them.
    """
    zero = splat16(block, 0)
    row_sum_plane = band.neighbours * band.pitch
    minus_diagonal_plane = (band.neighbours + 1) * band.pitch
    first_parent, second_parent = parents

    first = second = zero
    for k in range(3):
        first = first + _coupling(block, band, at, parity, sides[0][k], transposed)
        second = second + _coupling(block, band, at, parity, sides[1][k], transposed)
    # A side counts only if its sum is positive and its parent is an unknown.
    first_diagonal = zero - load(block, first_parent + minus_diagonal_plane, zero)
    second_diagonal = zero - load(block, second_parent + minus_diagonal_plane, zero)
    first = where_positive(first_diagonal, where_positive(first, first))
    second = where_positive(second_diagonal, where_positive(second, second))
    both = first + second

    first_row_sum = load(block, first_parent + row_sum_plane, zero)
    second_row_sum = load(block, second_parent + row_sum_plane, zero)
    parents_row_sum = fma(first / both, first_row_sum, second / both * second_row_sum)
    excess = load(block, at + row_sum_plane, zero) - parents_row_sum
    excess = where_positive(excess, excess)  # which also removes the NaN of a node where neither side counts

    inverse = where_positive(both, 1.0 / (both + excess))
    one_if_without_parents = 1.0 - where_positive(both, splat16(block, 1))
    deficit = fma(excess, inverse, one_if_without_parents)
    return first * inverse, second * inverse, deficit


@helper
def _weigh_edge_nodes(block: np.ndarray, band: Band, weights: int, transposed: float, rows: int) -> None:
    """Write the weights and deficits of nodes h and v, in the band's first `rows` coarse rows."""
    half = band.half
    for row in range(rows):
        for t in range(0, band.vectors * WIDE, WIDE):
            coarse_node = band.operator + 2 * row * band.operator_pitch + t
            weights_at = weights + row * band.weights_pitch + t
            deficits_at = band.deficits + 2 * row * band.pitch + t

            node_h = coarse_node + half
            parents = (coarse_node, coarse_node + 1)
            left, right, deficit = _edge_weights(block, band, node_h, ODD, parents, _LEFT_AND_RIGHT, transposed)
            store(block, weights_at + LEFT * half, left)
            store(block, weights_at + RIGHT * half, right)
            store(block, deficits_at + half, deficit)

            node_v = coarse_node + band.operator_pitch
            parents = (coarse_node, node_v + band.operator_pitch)
            above, below, deficit = _edge_weights(block, band, node_v, EVEN, parents, _ABOVE_AND_BELOW, transposed)
            store(block, weights_at + ABOVE * half, above)
            store(block, weights_at + BELOW * half, below)
            store(block, deficits_at + band.pitch, deficit)


@helper
def _weigh_centre_nodes(block: np.ndarray, band: Band, weights: int, transposed: float, rows: int) -> None:
    """Write the weights and deficits of nodes x, from those of the four edge nodes round each.

    A parent reaches the node directly, and through the two edge nodes between them:

        weight  = (coupling to the parent + Σ coupling to an edge node · its weight on the parent) / diagonal
        deficit = (row sum + Σ coupling to an edge node · its deficit) / diagonal
    """
    like = splat16(block, 0)
    half = band.half
    for row in range(rows):
        for t in range(0, band.vectors * WIDE, WIDE):
            at = band.operator + (2 * row + 1) * band.operator_pitch + half + t
            west = _coupling(block, band, at, ODD, WEST, transposed)
            east = _coupling(block, band, at, ODD, EAST, transposed)
            south = _coupling(block, band, at, ODD, SOUTH, transposed)
            north = _coupling(block, band, at, ODD, NORTH, transposed)
            row_sum = load(block, at + band.neighbours * band.pitch, like)
            diagonal = row_sum + (west + east) + (south + north)
            for corner in range(SOUTH_WEST, band.neighbours):
                diagonal = diagonal + _coupling(block, band, at, ODD, corner, transposed)
            inverse_diagonal = where_positive(diagonal, 1.0 / diagonal)

            left_deficit_at = band.deficits + (2 * row + 1) * band.pitch + t
            deficit_at = left_deficit_at + half
            deficit = fma(west, load(block, deficit_at - band.pitch, like), row_sum)
            deficit = fma(east, load(block, deficit_at + band.pitch, like), deficit)
            deficit = fma(north, load(block, left_deficit_at + 1, like), deficit)
            deficit = fma(south, load(block, left_deficit_at, like), deficit)
            store(block, deficit_at, deficit * inverse_diagonal)

            # The parent is coarse node (I + di, J + dj). Next to it are node h of cell (I + di, J), and node v of cell
            # (I, J + dj).
            weights_at = weights + row * band.weights_pitch + t
            for di in range(2):
                for dj in range(2):
                    to_parent = _coupling(block, band, at, ODD, SOUTH_WEST + di + 2 * dj, transposed)
                    to_h = east if di else west
                    to_v = north if dj else south
                    h_weight = load(block, weights_at + di * band.weights_pitch + (LEFT + dj) * half, like)
                    v_weight = load(block, weights_at + (ABOVE + di) * half + dj, like)
                    weight = fma(to_v, v_weight, fma(to_h, h_weight, to_parent))
                    store(block, weights_at + (ABOVE_LEFT + 2 * di + dj) * half, weight * inverse_diagonal)


@helper
def _fill_ghost_weights(block: np.ndarray, band: Band, weights: int, rows: int) -> None:
    """Give the ghost columns -1 and n of a periodic band their weights and deficits, in `rows` coarse rows.

    If n is even, the cells that hold them are copies of the cells at the far ends. If n is odd, both are stored as odd
    columns but stand for coarse ones. Column -1 is then its own left parent, and column n its own right parent.
    """
    half = band.half
    end = band.columns >> 1  # the cell that holds column n, as cell -1 holds column -1
    is_even_period = (band.columns & 1) == 0
    for row in range(rows):
        fill_ghost_columns(block, band, band.deficits + 2 * row * band.pitch)
        fill_ghost_columns(block, band, band.deficits + (2 * row + 1) * band.pitch)
        row_start = weights + row * band.weights_pitch
        if is_even_period:
            for plane in range(WEIGHT_PLANES):
                at = row_start + plane * half
                block[at - 1] = block[at + end - 1]
                block[at + end] = block[at]
        else:
            # As nodes h, they take their one parent's value.
            left = row_start + LEFT * half
            right = row_start + RIGHT * half
            block[left - 1] = 1
            block[right - 1] = 0
            block[left + end] = 0
            block[right + end] = 1
            # As nodes x, they have the weights of the nodes v that they stand for: first above, and then below.
            for di in range(2):
                node_v = row_start + (ABOVE + di) * half
                left = row_start + (ABOVE_LEFT + 2 * di) * half
                right = left + half
                block[left - 1] = block[node_v + end]
                block[right - 1] = 0
                block[left + end] = 0
                block[right + end] = block[node_v]


@helper
def compute_weights(block: np.ndarray, band: Band, weights: int, transposed: float, rows: int) -> None:
    """Write the weights of the band's first `rows` coarse rows at offset `weights`, and overwrite its deficits.

    The edge nodes of one more coarse row are written too, because the last centre nodes depend on them.
    """
    _weigh_edge_nodes(block, band, weights, transposed, rows + 1)
    if band.periodic:
        _fill_ghost_weights(block, band, weights, rows + 1)
    _weigh_centre_nodes(block, band, weights, transposed, rows)
    if band.periodic:
        _fill_ghost_weights(block, band, weights, rows)
