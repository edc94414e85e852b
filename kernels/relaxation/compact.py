"""Relaxation on grids that fit the cache, for five-point operators whose coefficients vary by row at most.

Lines are short there, so what counts is the cost of a line. Each is whole, aligned vectors with the same steps to
its neighbours, and lanes beyond its ends get ω = 0. A periodic seam is two columns of copies.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.relaxation.factors import Factors
from kernels.simd import BROAD, Lanes, aligned_zeros, broad, fma, keep_loops_rolled, load, picker, store, total
from kernels.stencil import Stencil

MOST_NODES = 70_000
START, STOP, FIRST, LAST, COLUMN, PASS, WEST, EAST, SOUTH, NORTH, SOURCE, COPY = range(12)
"""The fields of a line: its first and last vector, the masks of those, its place in the coefficients, its half sweep,
the steps to its neighbours, and the two pairs of places between which it copies across the seam."""
_LANE = np.arange(BROAD)
_MASKS = ((_LANE[:, None, None] <= _LANE) & (_LANE[:, None] >= _LANE)).astype(float).ravel()
"""For each first and last lane, a vector of ones from the one to the other."""


class Layout(NamedTuple):
    """`places` is (m, n + 2), the seam's copies included. With `fronts`, lines cross the rows."""

    places: np.ndarray
    size: int
    lines: np.ndarray
    fronts: bool


def suits(stencil: Stencil, scheme: str, directions: tuple[int, int]) -> bool:
    (m, n), wraps = stencil.shape, stencil.periodic[1]
    simple = stencil.diagonal.shape[1] == 1 and not (stencil.nine_point or stencil.pole or stencil.periodic[0])
    seam = not wraps or (n > 2 and (scheme != "redblack" or n % 2 == 0))
    fits = m * n <= MOST_NODES and (scheme != "lexicographic" or (directions[0] > 0 and m <= 4 * n))
    return simple and seam and fits and n > 1


def _pitch(count: int) -> int:
    """Round up to whole vectors, clear of the multiples of 4096 bytes, at which a load waits for the last store."""
    pitch = -(-count // BROAD) * BROAD
    while pitch > 100 and any(abs((rows * pitch + 256) % 512 - 256) < 40 for rows in (1, 2)):
        pitch += BROAD
    return pitch


@functools.lru_cache(maxsize=32)
def _layout(m: int, n: int, scheme: str, variant: int, periodic: bool) -> Layout:
    """`variant` is red-black's parity, or the direction of a lexicographic sweep's inner loop."""
    i, j = np.arange(-1, m + 1)[:, None], np.arange(-1, n + 1)
    if scheme == "lexicographic":
        line, pitch = i + (j if variant > 0 else n - 1 - j), _pitch(m + 1)
        places = (line + 2) * pitch + i + BROAD
    elif scheme == "redblack":
        line, pitch = (i + j + variant) % 2 * m + i, _pitch((n + 1) // 2 + 2)
        places = (2 * i + 2 + j % 2) * pitch + j // 2 + BROAD
    else:
        line, places = i + 0 * j, (i + 1) * _pitch(n + 2) + j + BROAD
    own, line = places[1:-1, 1:-1], line[1:-1, 1:-1]
    order = np.lexsort((own.ravel(), line.ravel()))
    starts = np.flatnonzero(np.diff(line.ravel()[order], prepend=-1))
    (row, column), first, last = (
        np.divmod(order[starts], n),
        own.ravel()[order[starts]],
        own.ravel()[order[np.r_[starts[1:], 0] - 1]],
    )
    lines = np.zeros((len(starts), COPY + 3), int)
    lines[:, START], lines[:, STOP] = first // BROAD * BROAD, last // BROAD * BROAD
    single = lines[:, START] == lines[:, STOP]
    lines[:, FIRST] = (first % BROAD * BROAD + BROAD - 1) * BROAD
    lines[:, LAST] = (first % BROAD * BROAD * single + last % BROAD) * BROAD
    lines[:, COLUMN] = row - first % BROAD * (scheme == "lexicographic")
    lines[:, PASS] = line[row, column] // m * (scheme == "redblack")
    for field, (di, dj) in zip((WEST, EAST, SOUTH, NORTH), ((-1, 0), (1, 0), (0, -1), (0, 1)), strict=True):
        lines[:, field] = places[row + 1 + di, column + 1 + dj] - first
    for field, end, beyond in ((SOURCE, 0, -1), (SOURCE + 2, -1, 0)) if periodic else ():
        lines[line[:, end], field], lines[line[:, end], field + 1] = own[:, end], places[1:-1, beyond]
    size = int(places.max()) // BROAD * BROAD + 3 * BROAD
    return Layout(places[1:-1], size + (168 - size) % 512, lines, scheme == "lexicographic")


_shifted = picker(lambda lanes: range(lanes - 1, 2 * lanes - 1))


@inline
def _residual(
    u: np.ndarray, at: int, rhs: int, steps: tuple[int, ...], weights: tuple[Lanes, ...], old: Lanes, fronts: bool
) -> Lanes:
    # On fronts, the node before was just written. Only a load that matches a store gets its value without a long wait.
    west = (
        _shifted(load(u, at + steps[0] + 1 - BROAD, old), load(u, at + steps[0] + 1, old))
        if fronts
        else load(u, at + steps[0], old)
    )
    r = fma(weights[1], load(u, at + steps[1], old), fma(weights[0], west, -0.0 - old))
    r = fma(weights[2], load(u, at + steps[2], old), r)
    return fma(weights[3], load(u, at + steps[3], old), r) + load(u, at + rhs, old)


@inline
def _weights(table: np.ndarray, column: int, by_lane: bool) -> tuple[Lanes, ...]:
    like, pitch = broad(0.0), table.shape[1]
    if by_lane:
        return (
            load(table, column, like),
            load(table, column + pitch, like),
            load(table, column + 2 * pitch, like),
            load(table, column + 3 * pitch, like),
        )
    return (
        broad(load(table, column, 0.0)),
        broad(load(table, column + pitch, 0.0)),
        broad(load(table, column + 2 * pitch, 0.0)),
        broad(load(table, column + 3 * pitch, 0.0)),
    )


class _Sweep(NamedTuple):
    """The places in `u` of the iterate that is read, of the one that is written, and of the rhs."""

    source: int
    target: int
    rhs: int
    by_lane: bool  # whether coefficients change along a line


@inline
def _visit(
    u: np.ndarray,
    lines: np.ndarray,
    k: int,
    table: np.ndarray,
    masks: np.ndarray,
    sweep: _Sweep,
    omega: float,
    write: bool,
    fronts: bool,
) -> Lanes:
    """Relax a line, or with `write` off return its squared residuals."""
    at, squares = k * lines.shape[1], broad(0.0)
    start, stop, column = load(lines, at + START, 0), load(lines, at + STOP, 0), load(lines, at + COLUMN, 0)
    steps = (
        load(lines, at + WEST, 0),
        load(lines, at + EAST, 0),
        load(lines, at + SOUTH, 0),
        load(lines, at + NORTH, 0),
    )
    weights, mask = _weights(table, column, sweep.by_lane), load(masks, load(lines, at + FIRST, 0), squares) * omega
    rhs, shift = sweep.rhs - sweep.source, sweep.target - sweep.source
    for node in range(sweep.source + start, sweep.source + stop, BROAD):
        old = load(u, node, squares)
        r = _residual(u, node, rhs, steps, weights, old, fronts)
        if write:
            store(u, node + shift, fma(mask, r, old))
        else:
            squares = fma(mask * r, r, squares)
        mask, column = broad(omega), column + BROAD
        if sweep.by_lane:
            weights = _weights(table, column, True)
    old, mask = load(u, sweep.source + stop, squares), load(masks, load(lines, at + LAST, 0), squares) * omega
    r = _residual(u, sweep.source + stop, rhs, steps, weights, old, fronts)
    if write:
        store(u, sweep.target + stop, fma(mask, r, old))
    return squares if write else fma(mask * r, r, squares)


@helper
def _measure(u: np.ndarray, lines: np.ndarray, k: int, table: np.ndarray, masks: np.ndarray, sweep: _Sweep) -> float:
    keep_loops_rolled()
    return total(_visit(u, lines, k, table, masks, sweep, 1.0, False, False))


@kernel
def _sweep_until(
    u: np.ndarray, lines: np.ndarray, table: np.ndarray, masks: np.ndarray, flip: int, fronts: bool, by_lane: bool,
    periodic: bool,
    iteration: int, omegas: np.ndarray, count: int, goal: float, ceiling: float, hot: int,
) -> tuple[int, float, int]:  # fmt: skip
    """Make `count` sweeps, or stop once the squared residual is at most `goal` or passes `ceiling`.

    `u` holds the rhs, then the iterate, and for Jacobi a second one `flip` further. `omegas` is (sweeps or 1, 2).
    Return (sweeps made, squared residual, line with the largest). The test is as in `sweeps.sweep_until`.
    """
    keep_loops_rolled()
    size, done, width = (len(u) - flip) // 2, 0, lines.shape[1]
    sweep = _Sweep(size + (iteration & 1) * flip, size + (~iteration & 1) * flip, 0, by_lane)
    while done < count:
        factors = min(done, len(omegas) - 1) * 2
        for k in range(len(lines)):
            omega = load(omegas, factors + load(lines, k * width + PASS, 0), 0.0)
            if not fronts:  # each case gets a loop with no test in it
                _visit(u, lines, k, table, masks, _Sweep(sweep.source, sweep.target, 0, False), omega, True, False)
            elif by_lane:
                _visit(u, lines, k, table, masks, _Sweep(sweep.source, sweep.source, 0, True), omega, True, True)
            else:
                _visit(u, lines, k, table, masks, _Sweep(sweep.source, sweep.source, 0, False), omega, True, True)
            for pair in range(k * width + SOURCE, k * width + SOURCE + 4 * periodic, 2):
                store(u, sweep.target + load(lines, pair + 1, 0), load(u, sweep.target + load(lines, pair, 0), 0.0))
        sweep, done, part, k = _Sweep(sweep.target, sweep.source, 0, by_lane), done + 1, 0.0, hot
        for _ in range(len(lines)):
            part += _measure(u, lines, k, table, masks, sweep)
            if not part <= goal:
                break
            k = k + 1 if k + 1 < len(lines) else 0
        if not goal < part < ceiling:
            break
    squares = largest = 0.0
    for k in range(len(lines)):
        part = _measure(u, lines, k, table, masks, sweep)
        squares += part
        if part > largest:
            largest, hot = part, k
    return done, squares, hot


class CompactRelaxation:
    """A relaxation in progress, with the iterates and the arguments of `Relaxation`."""

    threads = 1

    def __init__(self, stencil: Stencil, start: np.ndarray | None, scheme: str, factors: Factors, variant: int) -> None:
        (m, n), self._periodic, self._factors = stencil.shape, stencil.periodic[1], factors
        self._layout = layout = _layout(m, n, scheme, variant, self._periodic)
        self._flip, self._own = layout.size * (scheme == "jacobi"), layout.places[:, 1:-1]
        self._u = aligned_zeros(2 * layout.size + self._flip)
        self._u[self._own] = stencil.rhs
        self._table = np.zeros((4, m + BROAD))
        self._table[:, :m] = stencil.couplings[:, :, 0]
        self._by_lane, self._hot, self.iteration = layout.fronts and len(stencil.diagonal) > 1, 0, 0
        if start is None:
            self._run(0, 0.0, math.inf)
        else:
            self.restore(start, 0)

    def _current(self) -> np.ndarray:
        return self._u[self._layout.size + self.iteration % 2 * self._flip :]

    def restore(self, state: np.ndarray, iteration: int) -> None:
        self.iteration, places = iteration, self._layout.places
        self._current()[self._own] = state
        if self._periodic:
            self._current()[places[:, [0, -1]]] = state[:, [-1, 0]]
        self._run(0, 0.0, math.inf)

    def solution(self) -> np.ndarray:
        return self._current()[self._own]

    state = solution

    def value(self, i: int, j: int) -> float:
        return self._current()[self._own[i, j]]

    def _run(self, count: int, goal: float, ceiling: float) -> None:
        done, squares, self._hot = _sweep_until(
            self._u, self._layout.lines, self._table, _MASKS, self._flip, self._layout.fronts, self._by_lane,
            self._periodic, self.iteration, self._factors.pairs(self.iteration, count), count, goal * goal,
            ceiling * ceiling, self._hot,
        )  # fmt: skip
        self.iteration += done
        self.residual = math.sqrt(squares)

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is at most `goal`, or passes `ceiling`."""
        end = self.iteration + count
        while self.iteration < end:
            self._run(end - self.iteration, goal, ceiling)
            if not goal < self.residual < ceiling:
                return
