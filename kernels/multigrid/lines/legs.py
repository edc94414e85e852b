"""The legs of the general multigrid's cycle, on the grids of `tridiagonal`. Even rows are the next grid's rows."""

import numpy as np

from kernels.jit import helper, inline, kernel, not_literal
from kernels.multigrid.lines.tridiagonal import ALONE, COUPLED, Level, inner, solve_row, steps
from kernels.simd import LANES, Lanes, fma, keep_loops_rolled, load, splat, store, total, where_positive
from kernels.stencil import beside, node_residual
from kernels.threads import ThreadGroup, barrier, tile

EVEN, ODD, RESTRICT, CORRECT = range(4)


@inline
def _restrict(r: Lanes, grid: Level, coarse: Level, at: int, to: int) -> None:
    diagonal = load(grid.diagonal, at, r)
    store(coarse.rhs, to, where_positive(diagonal, r * diagonal / load(coarse.diagonal, to, r)))


@helper
def _restrict_row(grid: Level, coarse: Level, wrap: bool, i: int) -> float:
    """Make row i's residual the coarse row's rhs, and return its sum of squares."""
    keep_loops_rolled()
    a, factors, span, u, g = grid.couplings, grid.factors, grid.span, grid.u, grid.rhs
    m, n = u.shape
    low, high, squares, wide = span[i, 0], span[i, 1], 0.0, splat(0.0)
    if low >= high:
        return 0.0
    start, stop = inner(low, high, n)
    at, west, east, to = i * n, beside(i, -1, m, wrap) * n, beside(i, 1, m, wrap) * n, (i >> 1) * n
    for j in range(start, stop, LANES):
        v = node_residual(wide, a, g, u, at + j, west + j, east + j, -1, 1)
        _restrict(v, grid, coarse, at + j, to + j)
        wide = fma(v, v, wide)
    for edge in range(stop, high + start - low):
        j = edge if edge < high else low
        down, up = steps(j, n, len(factors) == 2)
        r = node_residual(0.0, a, g, u, at + j, west + j, east + j, down, up)
        _restrict(r, grid, coarse, at + j, to + j)
        squares += r * r
    return squares + total(wide)


@kernel
def pipeline(grid: Level, coarse: Level, wrap: bool, stages: np.ndarray, zero: bool, group: ThreadGroup) -> float:
    """Run `stages` over all rows in one trip through memory, or if the rows `wrap`, one after another.

    With `zero`, the first stage takes the iterate as zero. Once the odd rows are solved their residual
    vanishes, so RESTRICT reads the even rows alone; solving them again interpolates after CORRECT.
    Return the squared residual that RESTRICT saw.
    """
    span, u = grid.span, grid.u
    (m, n), squares = u.shape, 0.0
    lag = m if wrap else 1
    for phase in range(2):
        low, high, low_slope, high_slope = tile(group, m, len(stages), phase)
        for front in range(low, high + (len(stages) - 1) * (lag + high_slope)):
            for s in range(len(stages)):
                i, stage = front - s * lag, stages[s]
                if not low + s * low_slope <= i < high + s * high_slope or i & 1 != (stage == ODD):
                    continue
                if stage <= ODD:
                    solve_row(grid, wrap, i, not_literal(ALONE if zero and s == 0 else COUPLED), u, i * n)
                elif stage == CORRECT:
                    target, source = u[i, span[i, 0] : span[i, 1]], coarse.u[i >> 1, span[i, 0] : span[i, 1]]
                    for j in range(len(target)):
                        target[j] += source[j]
                else:
                    squares += _restrict_row(grid, coarse, wrap, i)
        barrier(group)
    return squares
