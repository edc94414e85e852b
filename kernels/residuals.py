"""The kernels behind `Stencil.residual` and `Stencil.dot`, and the residuals of single nodes that multigrid uses.

The arguments are a `Stencil`'s arrays, and the residual is always the scaled one, D⁻¹(f - Au). It has two forms:

    the plain form         rhs - u + Σ couplings·neighbour
    the difference form    rhs - row_sum·u + Σ couplings·(neighbour - u)

The plain form is cheaper. The difference form loses no digits when u has a large offset.

`u` and `rhs` are C-contiguous and (m, n). `wrap_i` and `wrap_j` say whether each direction is periodic. For `like`,
see `simd`: a function that takes it works on one node, or on a vector of adjacent nodes.
"""

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.neighbours import (
    EAST,
    NORTH,
    NORTH_EAST,
    NORTH_WEST,
    OFFSETS,
    SOUTH,
    SOUTH_EAST,
    SOUTH_WEST,
    WEST,
    neighbour_index,
)
from kernels.simd import LANES, Lanes, fma, load, splat, store, sum_lanes


@inline
def add_adjacent_rows(
    like: Lanes, couplings: np.ndarray, u: np.ndarray, at: int, west: int, east: int, down: int, up: int, sum_: Lanes
) -> Lanes:
    """Return `sum_` + Σ couplings·neighbour, over a node's neighbours in the two adjacent rows.

    `couplings` is per node: (4 or 8, m, n). `at`, `west` and `east` are the flat indices of the node and of those two
    neighbours. `down` and `up` are the steps along a row to the south and north, which away from its ends are -1 and 1.
    """
    plane = u.size
    sum_ = fma(load(couplings, WEST * plane + at, like), load(u, west, like), sum_)
    sum_ = fma(load(couplings, EAST * plane + at, like), load(u, east, like), sum_)
    if len(couplings) == 8:
        southern = load(couplings, SOUTH_WEST * plane + at, like) * load(u, west + down, like)
        southern = fma(load(couplings, SOUTH_EAST * plane + at, like), load(u, east + down, like), southern)
        northern = load(couplings, NORTH_WEST * plane + at, like) * load(u, west + up, like)
        northern = fma(load(couplings, NORTH_EAST * plane + at, like), load(u, east + up, like), northern)
        sum_ = sum_ + (southern + northern)
    return sum_


@inline
def node_residual(
    like: Lanes,
    couplings: np.ndarray,
    rhs: np.ndarray,
    u: np.ndarray,
    at: int,
    west: int,
    east: int,
    down: int,
    up: int,
) -> Lanes:
    """Return a node's residual in the plain form. The arguments are those of `add_adjacent_rows`."""
    plane = u.size
    residual = add_adjacent_rows(like, couplings, u, at, west, east, down, up, 0.0 - load(u, at, like))
    residual = fma(load(couplings, SOUTH * plane + at, like), load(u, at + down, like), residual)
    residual = fma(load(couplings, NORTH * plane + at, like), load(u, at + up, like), residual)
    return residual + load(rhs, at, like)


@helper
def edge_residual(
    couplings: np.ndarray,
    row_sum: np.ndarray,
    rhs: np.ndarray,
    u: np.ndarray,
    i: int,
    j: int,
    wrap_i: bool,
    wrap_j: bool,
) -> float:
    """Return the residual of node (i, j) in the difference form, for coefficients of any structure.

    It tests whether each neighbour exists. That is slow, so it serves the nodes at the edges, which vectors leave out.
    """
    m, n = u.shape
    # Along an axis on which the coefficients do not vary, their arrays have only index 0.
    row = min(i, couplings.shape[1] - 1)
    column = min(j, couplings.shape[2] - 1)
    residual = fma(-row_sum[row, column], u[i, j], rhs[i, j])
    for k in range(len(couplings)):
        di, dj = OFFSETS[k]
        exists = (wrap_i or 0 <= i + di < m) and (wrap_j or 0 <= j + dj < n)
        neighbour = u[neighbour_index(i, di, m, True), neighbour_index(j, dj, n, True)] if exists else 0.0
        residual = fma(couplings[k, row, column], neighbour - u[i, j], residual)
    return residual


@inline
def _pole_residual(couplings: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray, u: np.ndarray) -> float:
    """Return the pole's residual in the difference form. Its neighbours are the whole of row 1."""
    residual = fma(-row_sum[0, 0], u[0, 0], rhs[0, 0])
    for j in range(u.shape[1]):
        column = min(j, couplings.shape[2] - 1)
        residual += couplings[EAST, 0, column] * (u[1, j] - u[0, 0])
    return residual


@inline
def _per_node_residual(
    like: Lanes,
    couplings: np.ndarray,
    row_sum: np.ndarray,
    rhs: np.ndarray,
    u: np.ndarray,
    at: int,
    west: int,
    east: int,
) -> Lanes:
    """Return a residual in the difference form, away from the ends of its row.

    The arguments are those of `add_adjacent_rows`.
    """
    plane = u.size
    own = load(u, at, like)
    residual = fma(load(row_sum, at, like), 0.0 - own, load(rhs, at, like))
    for k, neighbour in enumerate((west, east, at - 1, at + 1)):
        residual = fma(load(couplings, k * plane + at, like), load(u, neighbour, like) - own, residual)
    if len(couplings) == 8:
        for corner, neighbour in enumerate((west - 1, east - 1, west + 1, east + 1)):
            coupling = load(couplings, (SOUTH_WEST + corner) * plane + at, like)
            residual = fma(coupling, load(u, neighbour, like) - own, residual)
    return residual


@kernel
def residual_of_rows(
    couplings: np.ndarray,
    row_sum: np.ndarray,
    rhs: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
    wrap_i: bool,
    wrap_j: bool,
    pole: bool,
    first: int,
    last: int,
) -> float:
    """Write the residual of the rows first ≤ i < last into `out`, in the difference form. Return its sum of squares.

    `out` is (m, n). If only the sum is wanted it can be (1, n), and each row then overwrites the one before.
    """
    m, n = u.shape
    like = splat(0.0)
    vector_squares = splat(0.0)
    squares = 0.0
    # Vectors cover the columns 1 ≤ j < vectors_end, which is clear of both ends of a row.
    vectors_end = 1 + max(n - 2, 0) // LANES * LANES
    for i in range(first, last):
        out_row = min(i, len(out) - 1)
        if pole and i == 0:
            residual = _pole_residual(couplings, row_sum, rhs, u)
            for j in range(n):
                out[out_row, j] = residual
            squares += residual * residual
            continue

        # The flat indices at which this row and the two next to it start.
        at = i * n
        west = neighbour_index(i, -1, m, wrap_i) * n
        east = neighbour_index(i, 1, m, wrap_i) * n
        if couplings.shape[2] > 1:
            for j in range(1, vectors_end, LANES):
                vector = _per_node_residual(like, couplings, row_sum, rhs, u, at + j, west + j, east + j)
                store(out, out_row * n + j, vector)
                vector_squares = fma(vector, vector, vector_squares)
        else:
            # The whole row has the same five-point coefficients.
            row = min(i, couplings.shape[1] - 1)
            to_west = couplings[WEST, row, 0]
            to_east = couplings[EAST, row, 0]
            to_south = couplings[SOUTH, row, 0]
            to_north = couplings[NORTH, row, 0]
            # A neighbour outside the box is zero, so its term is -coupling·u. That joins the row sum, because
            # `neighbour_index` has put this row in the neighbour's place, and the difference below vanishes.
            to_outside = 0.0
            if not wrap_i and i == 0:
                to_outside += to_west
            if not wrap_i and i == m - 1:
                to_outside += to_east
            own_weight = row_sum[row, 0] + to_outside
            for j in range(1, vectors_end, LANES):
                own = load(u, at + j, like)
                vector = fma(-own_weight, own, load(rhs, at + j, like))
                vector = fma(to_west, load(u, west + j, like) - own, vector)
                vector = fma(to_east, load(u, east + j, like) - own, vector)
                vector = fma(to_south, load(u, at + j - 1, like) - own, vector)
                vector = fma(to_north, load(u, at + j + 1, like) - own, vector)
                store(out, out_row * n + j, vector)
                vector_squares = fma(vector, vector, vector_squares)

        # Finish the row node by node, and go one step further, round to column 0.
        for position in range(vectors_end, n + 1):
            j = position % n
            residual = edge_residual(couplings, row_sum, rhs, u, i, j, wrap_i, wrap_j)
            out[out_row, j] = residual
            squares += residual * residual
    return squares + sum_lanes(vector_squares)


@kernel
def dot_of_rows(a: np.ndarray, b: np.ndarray, weight: np.ndarray, pole: bool, first: int, last: int) -> float:
    """Return Σ a·weight·b over the rows first ≤ i < last. With `pole`, row 0 counts as one node.

    `a` and `b` are (m, n), and `weight` is (1, 1), (m, 1) or (m, n).
    """
    n = a.shape[1]
    like = splat(0.0)
    vector_sum = splat(0.0)
    scalar_sum = 0.0
    for i in range(first, last):
        row = min(i, len(weight) - 1)
        count = 1 if pole and i == 0 else n
        vectors_end = count // LANES * LANES
        for j in range(0, vectors_end, LANES):
            weights = load(weight, row * n + j, like) if weight.shape[1] > 1 else splat(weight[row, 0])
            vector_sum = fma(weights * load(a, i * n + j, like), load(b, i * n + j, like), vector_sum)
        for j in range(vectors_end, count):
            column = min(j, weight.shape[1] - 1)
            scalar_sum += weight[row, column] * a[i, j] * b[i, j]
    return scalar_sum + sum_lanes(vector_sum)
