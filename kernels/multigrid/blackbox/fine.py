"""Between a stencil's doubles, in natural order, and the finest grid."""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.multigrid.blackbox.layout import Level, column, keep_operator
from kernels.simd import WIDE, Lanes, converted, evens, fma, load, odds, same, store, total, wide, zip_high, zip_low
from kernels.stencil import OFFSETS, edge_residual
from kernels.threads import ThreadGroup, barrier, tile

PAIR = 2 * WIDE
"""The columns of an even vector and its odd one."""


class Equations(NamedTuple):
    """A stencil's arrays. `unit` brings its diagonal near one.

    `places` is (row, pair), and gives the place within a plane of the pair's coefficients, or of equal ones.
    `inner` is 1 at the columns that are neither the first nor the last, and 0 up to a whole pair.
    """

    couplings: np.ndarray
    row_sum: np.ndarray
    diagonal: np.ndarray
    unit: float
    places: np.ndarray
    inner: np.ndarray


@inline
def _read(array: np.ndarray, at: int, varying: bool) -> Lanes:
    return load(array, at, wide(array, 0)) if varying else wide(array, load(array, at, 0.0))


@inline
def _repeats(fine: Equations, own: int, other: int) -> bool:
    """Say whether two pairs of vectors of a per-node stencil are equal."""
    like, equal = wide(fine.row_sum, 0), True
    for t in (0, WIDE):
        equal = equal and same(load(fine.diagonal, own + t, like), load(fine.diagonal, other + t, like))
        equal = equal and same(load(fine.row_sum, own + t, like), load(fine.row_sum, other + t, like))
        for plane in range(t, fine.couplings.size, fine.row_sum.size):
            equal = equal and same(load(fine.couplings, plane + own, like), load(fine.couplings, plane + other, like))
    return equal


@helper
def _entries(block: np.ndarray, level: Level, fine: Equations, i: int, j: int, to: int) -> None:
    """Write the links and leak of a pair of vectors from node (i, j) on, in natural order, a PAIR to each."""
    like, varying, size, n = wide(block, 0), fine.diagonal.shape[1] > 1, fine.diagonal.size, level.columns
    at, row_sum = min(i, len(fine.diagonal) - 1) * fine.diagonal.shape[1] + j * varying, to + level.links * PAIR
    if not varying or at + PAIR <= size:
        for t in (0, WIDE):
            diagonal = fine.unit * _read(fine.diagonal, at + t * varying, varying)
            store(block, row_sum + t, converted(_read(fine.row_sum, at + t * varying, varying) * diagonal, like))
            for way in range(level.links):
                store(
                    block,
                    to + way * PAIR + t,
                    converted(_read(fine.couplings, way * size + at + t * varying, varying) * diagonal, like),
                )
    for t in range(size - at if varying and at + PAIR > size else 0):
        single = fine.unit * load(fine.diagonal, at + t, 0.0)
        block[row_sum + t] = load(fine.row_sum, at + t, 0.0) * single
        for way in range(level.links):
            block[to + way * PAIR + t] = load(fine.couplings, way * size + at + t, 0.0) * single
    for way in range(level.links + 1):
        for t in range(n - j, PAIR):
            store(block, to + way * PAIR + t, 0.0)
    for way in range(4):  # a link that leaves the box is a leak
        di, dj = OFFSETS[way]
        edge = (n - 1) * (dj > 0) - j
        low, high = (
            (0, PAIR * (not 0 <= i + di < level.rows)) if di else (max(edge, 0), min(edge + 1 - level.periodic, PAIR))
        )
        for t in range(low, high):
            block[row_sum + t] += block[to + way * PAIR + t]
            block[to + way * PAIR + t] = 0


@kernel
def pack(
    block: np.ndarray, level: Level, index: np.ndarray, fine: Equations, scratch: int, first: int, last: int
) -> None:
    """Write rows first..last of the finest grid's operator with its `index`, and of the stencil's index."""
    like, varying = wide(block, 0), fine.diagonal.shape[1] > 1
    record = level.operator + first * 2 * level.vectors * (level.links + 2) * WIDE
    for i in range(first, last):
        for k in range(level.vectors):
            own, inner = i * level.columns + k * PAIR, 1 < k < level.vectors - 1
            fine.places[i, k] = own if varying else min(i, len(fine.diagonal) - 1)
            if inner and (not varying or _repeats(fine, own, fine.places[i, k - 1])):
                fine.places[i, k], index[2 * i, k], index[2 * i + 1, k] = (
                    fine.places[i, k - 1],
                    index[2 * i, k - 1],
                    index[2 * i + 1, k - 1],
                )
                continue
            if varying and i > first and own + PAIR <= fine.row_sum.size and _repeats(fine, own, fine.places[i - 1, k]):
                fine.places[i, k] = fine.places[i - 1, k]
            _entries(block, level, fine, i, k * PAIR, scratch)
            for odd in range(2):
                for plane in range(level.links + 1):
                    low, high = (
                        load(block, scratch + plane * PAIR, like),
                        load(block, scratch + plane * PAIR + WIDE, like),
                    )
                    store(block, record + plane * WIDE, odds(low, high) if odd else evens(low, high))
                record = keep_operator(block, level.links, record, index, 2 * i + odd, k, i == first)


class Step(NamedTuple):
    """The next step is `own`·(the correction) + `again`·(the step before), at `previous` in the block.

    The iterate moves by `length` times that, and its residual is multiplied by `scale`.
    """

    own: float
    again: float
    length: float
    scale: float
    previous: int


@inline
def _update(block: np.ndarray, level: Level, u: np.ndarray, step: Step, i: int, scratch: int) -> None:
    like, double, n = wide(block, 0), wide(u, 0), level.columns
    for t in range(0, level.vectors * WIDE, WIDE):
        z, p, to = level.u + i * level.pitch + t, step.previous + i * level.pitch + t, i * n + 2 * t
        even = fma(step.own, load(block, z, like), step.again * load(block, p, like))
        odd = fma(step.own, load(block, z + level.half, like), step.again * load(block, p + level.half, like))
        store(block, p, even)
        store(block, p + level.half, odd)
        if 2 * t + PAIR <= n:
            store(u, to, fma(step.length, converted(zip_low(even, odd), double), load(u, to, double)))
            store(u, to + WIDE, fma(step.length, converted(zip_high(even, odd), double), load(u, to + WIDE, double)))
        else:
            store(block, scratch, zip_low(even, odd))
            store(block, scratch + WIDE, zip_high(even, odd))
            for j in range(n - 2 * t):
                store(u, to + j, fma(step.length, load(block, scratch + j, 0.0), load(u, to + j, 0.0)))


@inline
def _inner_residual(fine: Equations, u: np.ndarray, rhs: np.ndarray, at: int, links: int, varying: bool) -> Lanes:
    n, a, size, own = u.shape[1], fine.couplings, fine.diagonal.size, load(u, at, wide(u, 0))
    r = fma(_read(fine.row_sum, links, varying), -0.0 - own, load(rhs, at, own))
    for way, other in enumerate((-n, n, -1, 1)):
        r = fma(_read(a, way * size + links, varying), load(u, at + other, own) - own, r)
    if len(a) == 8:
        for way, other in enumerate((-n - 1, n - 1, 1 - n, n + 1)):
            r = fma(load(a, (4 + way) * size + links, own), load(u, at + other, own) - own, r)
    return r


@inline
def _defect(
    block: np.ndarray, level: Level, fine: Equations, u: np.ndarray, rhs: np.ndarray, scale: float, i: int
) -> float:
    """Make the residual of row i the finest grid's rhs, and return its sum of squares."""
    (m, n), like, to = u.shape, wide(block, 0), level.rhs + i * level.pitch
    varying, squares, factor = fine.diagonal.shape[1] > 1, wide(u, 0), scale * fine.unit
    safe = i > 1 and (i + 1) * n + level.vectors * PAIR < m * n  # whole vectors stay within the arrays
    for k in range(level.vectors * safe):
        at, links = i * n + k * PAIR, load(fine.places, i * level.vectors + k, 0)
        further = links + WIDE * varying
        low, high = (
            _inner_residual(fine, u, rhs, at, links, varying),
            _inner_residual(fine, u, rhs, at + WIDE, further, varying),
        )
        if k == 0 or k == level.vectors - 1:
            low, high = low * load(fine.inner, k * PAIR, low), high * load(fine.inner, k * PAIR + WIDE, low)
        squares = fma(low, low, fma(high, high, squares))
        first = converted(low * (factor * _read(fine.diagonal, links, varying)), like)
        second = converted(high * (factor * _read(fine.diagonal, further, varying)), like)
        store(block, to + k * WIDE, evens(first, second))
        store(block, to + level.half + k * WIDE, odds(first, second))
    rest = 0.0
    for j in range(0, n, max(n - 1, 1) if safe else 1):
        single = edge_residual(fine.couplings, fine.row_sum, rhs, u, i, j, False, level.periodic > 0)
        rest += single * single
        store(
            block, to + column(level, j), single * factor * fine.diagonal[min(i, len(fine.diagonal) - 1), j * varying]
        )
    return rest + total(squares)


@kernel
def advance(
    block: np.ndarray, level: Level, fine: Equations, u: np.ndarray, rhs: np.ndarray, step: Step, squares: np.ndarray,
    scratch: np.ndarray, group: ThreadGroup,
) -> None:  # fmt: skip
    """Take a step unless its length is zero, and pose the next correction unless the scale is.

    `u` and `rhs` are (m, n), and `squares` gets each row's sum of squared residuals.
    """
    for phase in range(2):
        share = tile(group, level.rows, 2, phase)
        for i in range(share.low, share.high + 1 + share.high_slope):
            if step.length != 0 and i < share.high:
                _update(block, level, u, step, i, scratch[group.number])
            if step.scale != 0 and share.low + share.low_slope <= i - 1:
                squares[i - 1] = _defect(block, level, fine, u, rhs, step.scale, i - 1)
        barrier(group)
