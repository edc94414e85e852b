"""The general multigrid's interpolation P, and its coarse operator PᵀAP."""

import numpy as np

from kernels.jit import inline, kernel
from kernels.multigrid.lines.tridiagonal import NEGLIGIBLE, Level, inner, solve_row, steps
from kernels.simd import LANES, Lanes, load, splat, store, where_positive
from kernels.stencil import EAST, NORTH, SOUTH, WEST, beside


@kernel
def interpolation(grid: Level, wrap: bool, local: bool, weights: np.ndarray, first: int, last: int) -> None:
    """Write the weights with which odd rows 2k + 1 follow the even rows beside them, for k in first..last.

    Such a row is `weights[0, k]` times the row below plus `weights[1, k]` times the row above: its exact
    response to a constant on each (Schaffer's semi-coarsening multigrid). `weights` must start as zeros.

    Where a jump in k runs nearly along a row, that response ties good conductors to poor ones. With
    `local`, each node's total is shared between the two sides by its own couplings instead.
    """
    a, diagonal = grid.couplings, grid.diagonal
    m, n = diagonal.shape
    for k in range(first, last):
        for side in range(2):
            solve_row(grid, wrap, 2 * k + 1, side, weights[side], k * n)
            row, parent = weights[side, k], diagonal[beside(2 * k + 1, 2 * side - 1, m, wrap)]
            for j in range(n):
                row[j] = row[j] if (parent[j] > 0) & (abs(row[j]) > NEGLIGIBLE) else 0.0
        for j in range(n if local else 0):
            below, above = max(a[WEST, 2 * k + 1, j], 0.0), max(a[EAST, 2 * k + 1, j], 0.0)
            if below + above > 0:
                share = (weights[0, k, j] + weights[1, k, j]) / (below + above)
                weights[0, k, j], weights[1, k, j] = share * below, share * above


@inline
def _couplings(like: Lanes, a: np.ndarray, at: int, side: int) -> tuple[Lanes, ...]:
    """Return a node's couplings to the (west, own, east) rows, in column j - 1, j or j + 1 by `side`."""
    plane = a.shape[1] * a.shape[2]
    west = load(a, at, like)
    zero = 0.0 * west
    if side == 0:
        return west, zero - 1.0, load(a, plane + at, like)
    own = load(a, (SOUTH if side < 0 else NORTH) * plane + at, like)
    if len(a) == 4:
        return zero, own, zero
    return load(a, (5 + side) * plane + at, like), own, load(a, (6 + side) * plane + at, like)


@inline
def _column(
    like: Lanes,
    a: np.ndarray,
    weights: np.ndarray,
    rows: tuple[int, ...],
    shares: tuple[Lanes, ...],
    j: int,
    side: int,
    step: int,
) -> tuple[Lanes, ...]:
    """Return the coarse node's unscaled couplings to the (west, own, east) coarse rows in one column."""
    below, centre, above, lower, upper = rows
    high, (lower_share, own_share, upper_share) = weights.size // 2, shares
    out_below, in_below = load(weights, lower + j + step, like), load(weights, high + lower + j + step, like)
    in_above, out_above = load(weights, upper + j + step, like), load(weights, high + upper + j + step, like)
    bw, bo, be = _couplings(like, a, below + j, side)
    cw, co, ce = _couplings(like, a, centre + j, side)
    aw, ao, ae = _couplings(like, a, above + j, side)
    down, up = own_share * cw + lower_share * bo, own_share * ce + upper_share * ao
    own = own_share * co + lower_share * be + upper_share * aw + down * in_below + up * in_above
    return down * out_below + lower_share * bw, own, up * out_above + upper_share * ae


@inline
def _node(
    like: Lanes,
    grid: Level,
    weights: np.ndarray,
    rows: tuple[int, ...],
    j: int,
    down: int,
    up: int,
    coarse: Level,
    to: int,
) -> None:
    a, diagonal, out = grid.couplings, grid.diagonal, coarse.couplings
    below, centre, above, lower, upper = rows
    shares = lower_share, own_share, upper_share = (
        load(weights, weights.size // 2 + lower + j, like) * load(diagonal, below + j, like),
        load(diagonal, centre + j, like),
        load(weights, upper + j, like) * load(diagonal, above + j, like),
    )
    west, own, east = _column(like, a, weights, rows, shares, j, 0, 0)
    store(coarse.diagonal, to + j, where_positive(own_share, 0.0 - own))
    scale, plane = where_positive(own_share, -1.0 / own), coarse.diagonal.size
    store(out, to + j, west * scale)
    store(out, plane + to + j, east * scale)
    west, own, east = _column(like, a, weights, rows, shares, j, -1, down)
    store(out, SOUTH * plane + to + j, own * scale)
    store(out, 4 * plane + to + j, west * scale)
    store(out, 5 * plane + to + j, east * scale)
    west, own, east = _column(like, a, weights, rows, shares, j, 1, up)
    store(out, NORTH * plane + to + j, own * scale)
    store(out, 6 * plane + to + j, west * scale)
    store(out, 7 * plane + to + j, east * scale)


@kernel
def coarsen(grid: Level, wrap: bool, weights: np.ndarray, coarse: Level, first: int, last: int) -> None:
    """Write rows first..last of the coarse couplings and diagonal, which must start as zeros.

    `weights` comes from `interpolation`, with two more rows for an even row that has no odd one
    above it, and none below it.
    """
    factors, span = grid.factors, grid.span
    m, n = grid.diagonal.shape
    periodic, wide = len(factors) == 2, splat(0.0)
    for row in range(first, last):
        i = 2 * row
        below, above = beside(i, -1, m, wrap), beside(i, 1, m, wrap)
        lower = below >> 1 if below & 1 else weights.shape[1] - 1
        upper = above >> 1 if above & 1 else weights.shape[1] - 2
        rows = (below * n, i * n, above * n, lower * n, upper * n)
        low, high = span[i, 0], span[i, 1]
        if low >= high:
            continue
        start, stop = inner(low, high, n)
        for j in range(start, stop, LANES):
            _node(wide, grid, weights, rows, j, -1, 1, coarse, row * n)
        for edge in range(stop, high + start - low):
            j = edge if edge < high else low
            down, up = steps(j, n, periodic)
            _node(0.0, grid, weights, rows, j, down, up, coarse, row * n)
