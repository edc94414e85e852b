"""Solve one row's equations exactly, the rows beside it held."""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel, not_literal
from kernels.simd import LANES, Lanes, fma, keep_loops_rolled, load, picker, splat, store
from kernels.stencil import NORTH, SOUTH, across, beside

FROM_BELOW, FROM_ABOVE, COUPLED, ALONE = range(4)
"""What drives a row: ones on the row below, or above; or its rhs, with the iterate beside it, or with zeros."""
NEGLIGIBLE = 1e-100  # flushed to zero, well before values turn denormal and slow
_TOGETHER = 4  # rows factorised side by side, to hide the latency of their divisions

# Lanes 0 to 3 are the first vector's, and 4 is the second's.
_RISE_ONE, _RISE_TWO, _TOP = picker((4, 0, 6, 2)), picker((4, 5, 1, 1)), picker((3, 3, 3, 3))
_FALL_ONE, _FALL_TWO, _BOTTOM = picker((1, 5, 3, 7)), picker((2, 2, 6, 7)), picker((0, 0, 0, 0))


class Level(NamedTuple):
    """A per-node stencil, with an (m, n) iterate.

    `factors[0]` holds each row's inverse pivots; if rows are periodic, `factors[1]` holds the response
    of the rest of a row to its last node. `span[i]` is the range of columns in which row i has unknowns.
    """

    couplings: np.ndarray
    diagonal: np.ndarray
    factors: np.ndarray
    span: np.ndarray
    u: np.ndarray
    rhs: np.ndarray


@kernel
def factorise(grid: Level, singular: bool, first: int, last: int) -> None:
    """Factorise rows first..last and find their spans. A singular row's last node is held at zero."""
    a, diagonal, factors, span = grid.couplings, grid.diagonal, grid.factors, grid.span
    n, periodic, plane = diagonal.shape[1], len(factors) == 2, diagonal.size
    pivot, spike = factors[0], factors[-1]
    for top in range(first, last, _TOGETHER):
        bottom = min(top + _TOGETHER, last)
        for i in range(top, bottom):
            low, high = 0, n
            while not periodic and low < n and diagonal[i, low] == 0:
                low += 1
            while not periodic and high > 0 and diagonal[i, high - 1] == 0:
                high -= 1
            span[i, 0], span[i, 1], pivot[i, min(low, n - 1)] = low, high, 1.0
        low, high = n, 0
        for i in range(top, bottom):
            low, high = min(low, span[i, 0]), max(high, span[i, 1])
        for j in range(low + 1, high):
            for at in range(top * n + j, bottom * n, n):
                link = load(a, SOUTH * plane + at, 0.0) * load(a, NORTH * plane + at - 1, 0.0)
                store(factors, at, 1 / (1 - link * load(factors, at - 1, 0.0)))
        for i in range(top, bottom):
            if periodic:
                y = 1.0
                for j in range(n - 1):
                    y *= a[SOUTH, i, j] * pivot[i, j]
                    y = spike[i, j] = y if abs(y) > NEGLIGIBLE else 0.0
                y = spike[i, n - 1] = 1.0
                for j in range(n - 2, -1, -1):
                    y = fma(a[NORTH, i, j] * pivot[i, j], y, spike[i, j])
                    y = spike[i, j] = y if abs(y) > NEGLIGIBLE else 0.0
                pivot[i, n - 1] = 1 / (1 - a[SOUTH, i, n - 1] * spike[i, n - 2] - a[NORTH, i, n - 1] * spike[i, 0])
            if singular:
                pivot[i, n - 1] = 0.0


@inline
def steps(j: int, n: int, periodic: bool) -> tuple[int, int]:
    """Return the offsets to a column's lower and upper neighbours."""
    return beside(j, -1, n, periodic) - j, beside(j, 1, n, periodic) - j


@inline
def inner(low: int, high: int, n: int) -> tuple[int, int]:
    """Return the part of low..high that whole vectors cover, clear of the first and last column."""
    first = max(low, 1)
    return first, first + max(min(high, n - 1) - first, 0) // LANES * LANES


@inline
def _driven(like: Lanes, grid: Level, drive: int, at: int, west: int, east: int, down: int, up: int) -> Lanes:
    a, plane = grid.couplings, grid.u.size
    if drive == COUPLED:
        return across(like, a, grid.u, at, west, east, down, up, load(grid.rhs, at, like))
    if drive == ALONE:
        return load(grid.rhs, at, like)
    sum_ = load(a, drive * plane + at, like)
    if len(a) == 8:
        sum_ = sum_ + load(a, (4 + drive) * plane + at, like) + load(a, (6 + drive) * plane + at, like)
    return sum_


@inline
def _eliminate(
    grid: Level, drive: int, rows: tuple[int, ...], low: int, high: int, y: float, out: np.ndarray, to: int
) -> float:
    """Eliminate columns low..high one at a time, and return the last value."""
    at, west, east = rows
    for j in range(low, high):
        down, up = steps(j, grid.u.shape[1], len(grid.factors) == 2)
        rhs = _driven(0.0, grid, drive, at + j, west + j, east + j, down, up)
        y = load(grid.factors, at + j, 0.0) * fma(load(grid.couplings, SOUTH * grid.u.size + at + j, 0.0), y, rhs)
        store(out, to + j, y)
    return y


@inline
def _eliminate_vectors(
    grid: Level, drive: int, rows: tuple[int, ...], low: int, high: int, y: float, out: np.ndarray, to: int
) -> None:
    """Do the same four columns at a time: a prefix scan leaves one dependent operation a vector."""
    at, west, east = rows
    carry, zero, one = splat(y), splat(0.0), splat(1.0)
    for j in range(low, high, LANES):
        pivot = load(grid.factors, at + j, zero)
        value = pivot * _driven(zero, grid, drive, at + j, west + j, east + j, -1, 1)
        gain = pivot * load(grid.couplings, SOUTH * grid.u.size + at + j, zero)
        value, gain = fma(gain, _RISE_ONE(value, zero), value), gain * _RISE_ONE(gain, one)
        value, gain = fma(gain, _RISE_TWO(value, zero), value), gain * _RISE_TWO(gain, one)
        store(out, to + j, fma(gain, carry, value))
        carry = fma(_TOP(gain, gain), carry, _TOP(value, value))


@helper
def solve_row(grid: Level, wrap: bool, i: int, drive: int, out: np.ndarray, to: int) -> None:
    """Solve row i over its span, into `out` from the flat index `to`."""
    keep_loops_rolled()
    a, factors, span, u = grid.couplings, grid.factors, grid.span, grid.u
    m, n = u.shape
    low, high, periodic = span[i, 0], span[i, 1], len(factors) == 2
    if low >= high:
        return
    at, north = i * n, NORTH * u.size + i * n
    rows = (at, beside(i, -1, m, wrap) * n, beside(i, 1, m, wrap) * n)
    start, stop = inner(low, high, n)
    y = _eliminate(grid, drive, rows, low, start, 0.0, out, to)
    if drive == COUPLED:  # the usual case gets a loop with no test in it
        _eliminate_vectors(grid, not_literal(COUPLED), rows, start, stop, y, out, to)
    else:
        _eliminate_vectors(grid, drive, rows, start, stop, y, out, to)
    high -= periodic
    _eliminate(grid, drive, rows, stop, high, load(out, to + stop - 1, 0.0) if stop > low else 0.0, out, to)

    carry, zero, one = splat(0.0), splat(0.0), splat(1.0)
    rest = low + (high - low) % LANES
    for j in range(high - LANES, rest - 1, -LANES):
        value, gain = load(out, to + j, zero), load(factors, at + j, zero) * load(a, north + j, zero)
        value, gain = fma(gain, _FALL_ONE(value, zero), value), gain * _FALL_ONE(gain, one)
        value, gain = fma(gain, _FALL_TWO(value, zero), value), gain * _FALL_TWO(gain, one)
        store(out, to + j, fma(gain, carry, value))
        carry = fma(_BOTTOM(gain, gain), carry, _BOTTOM(value, value))
    y = load(out, to + rest, 0.0) if rest < high else 0.0
    for j in range(rest - 1, low - 1, -1):
        y = fma(load(factors, at + j, 0.0) * load(a, north + j, 0.0), y, load(out, to + j, 0.0))
        store(out, to + j, y)

    if periodic:  # the last node closes the ring, and the rest responds to it
        end = _eliminate(grid, drive, rows, high, n, load(out, to + n - 2, 0.0), out, to)
        end += load(factors, at + high, 0.0) * load(a, north + high, 0.0) * load(out, to, 0.0)
        for j in range(rest, high, LANES):
            store(out, to + j, fma(end, load(factors, u.size + at + j, zero), load(out, to + j, zero)))
        for j in range(rest):
            store(out, to + j, fma(end, load(factors, u.size + at + j, 0.0), load(out, to + j, 0.0)))
        store(out, to + high, end)
