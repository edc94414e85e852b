"""Line SOR, one line after another, on any stencil.

A line needs the finished values of the one before, so no two can share a vector. Instead each is solved by the prefix
scans of `kernels.multigrid.lines.tridiagonal`, which put four of its nodes in a vector. Those work on rows, so lines
along the first direction are transposed into rows.

A pole is a block of its own, and is relaxed first. For the lines, each of its copies has the equation u = rhs, and the
pole's value is kept in that rhs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernels.jit import helper, kernel
from kernels.multigrid.lines.line_level import LineLevel, has_rings
from kernels.multigrid.lines.tridiagonal import RHS_AND_NEIGHBOURS, factorise, solve_row
from kernels.multigrid.transposed import transposed
from kernels.neighbours import EAST
from kernels.residuals import residual_of_rows
from kernels.simd import SCALAR, load, store
from kernels.stencil import Stencil


class _Pole(NamedTuple):
    """The equation u = rhs + Σ couplings·neighbours of a pole. The arrays are empty if there is none."""

    copies: np.ndarray  # flat indices, after any transposition
    neighbours: np.ndarray  # the same
    couplings: np.ndarray
    rhs: float


def _detach_pole(stencil: Stencil, along: int) -> tuple[Stencil, _Pole]:
    """Return a per-node stencil in which the copies of any pole have no couplings, and the pole's own equation."""
    if not stencil.pole:
        return stencil, _Pole(np.zeros(0, int), np.zeros(0, int), np.zeros(0), 0.0)
    m, n = stencil.shape
    flat = np.arange(m * n).reshape(m, n) if along == 1 else np.arange(m * n).reshape(n, m).T
    pole = _Pole(flat[0].copy(), flat[1].copy(), stencil.couplings[EAST, 0].copy(), float(stencil.rhs[0, 0]))
    couplings = stencil.couplings.copy()
    couplings[:, 0] = 0
    row_sum = stencil.row_sum.copy()
    row_sum[0] = 1
    return replace(stencil, couplings=couplings, row_sum=row_sum, pole=False), pole


@helper
def _pole_residual(pole: _Pole, u: np.ndarray) -> float:
    if len(pole.copies) == 0:
        return 0.0
    residual = pole.rhs - load(u, pole.copies[0], SCALAR)
    for j in range(len(pole.neighbours)):
        residual += pole.couplings[j] * load(u, pole.neighbours[j], SCALAR)
    return residual


@helper
def _sweep(level: LineLevel, wrap_i: bool, pole: _Pole, order: np.ndarray, omega: float, line: np.ndarray) -> None:
    """Relax any pole, and then the rows in `order`. `line` is a scratch array of shape (1, n)."""
    change = omega * _pole_residual(pole, level.u)
    for at in pole.copies:
        value = load(level.u, at, SCALAR) + change
        store(level.u, at, value)
        store(level.rhs, at, value)

    for i in order:
        solve_row(level, wrap_i, i, RHS_AND_NEIGHBOURS, line, 0)
        low = level.span[i, 0]
        high = level.span[i, 1]
        row = level.u[i, low:high]
        solved = line[0, low:high]
        for j in range(len(row)):
            row[j] += omega * (solved[j] - row[j])


@kernel
def _sweep_until(
    level: LineLevel,
    row_sum: np.ndarray,
    wrap_i: bool,
    pole: _Pole,
    order: np.ndarray,
    omega: float,
    count: int,
    squared_goal: float,
    squared_ceiling: float,
    line: np.ndarray,
    row_squares: np.ndarray,
) -> tuple[int, float]:
    """Make up to `count` sweeps, until the squared residual is not between the goal and the ceiling.

    The test adds up rows from the one that was last the worst, and ends as soon as they exceed the goal. Write each
    row's squared residual into `row_squares`. Return the sweeps made, and the squared residual.
    """
    m = len(level.u)
    wrap_j = has_rings(level)
    no_pole = m < 0  # For a literal False, Numba would compile `residual_of_rows` a second time.
    worst_row = 0
    for i in range(m):
        if row_squares[i] > row_squares[worst_row]:
            worst_row = i

    done = 0
    while done < count:
        _sweep(level, wrap_i, pole, order, omega, line)
        done += 1
        squares = _pole_residual(pole, level.u) ** 2
        for step in range(m):
            i = (worst_row + step) % m
            squares += residual_of_rows(
                level.couplings, row_sum, level.rhs, level.u, line, wrap_i, wrap_j, no_pole, i, i + 1
            )
            if not squares <= squared_goal:
                break
        if not squared_goal < squares < squared_ceiling:
            break

    squares = _pole_residual(pole, level.u) ** 2
    for i in range(m):
        row_squares[i] = residual_of_rows(
            level.couplings, row_sum, level.rhs, level.u, line, wrap_i, wrap_j, no_pole, i, i + 1
        )
        squares += row_squares[i]
    return done, squares


class OrderedLineRelaxation:
    """Line SOR in progress. `order` lists the lines' indices, and the rest is as for `line_relaxation`."""

    iteration: int
    """The number of sweeps made."""
    residual: float
    """‖D⁻¹(f - Au)‖₂ of the current iterate."""

    def __init__(self, stencil: Stencil, start: np.ndarray | None, omega: float, along: int, order: np.ndarray) -> None:
        self._omega = omega
        self._along = along
        self._order = order
        rows, self._pole = _detach_pole(stencil.expanded(), along)
        if along == 0:
            rows = transposed(rows)
        self._rows = rows

        m, n = rows.shape
        factors = np.zeros((2 if rows.periodic[1] else 1, m, n))
        span = np.empty((m, 2), np.int64)
        self._level = LineLevel(rows.couplings, rows.diagonal, factors, span, np.zeros((m, n)), rows.rhs.copy())
        factorise(self._level, False, 0, m)
        self._line = np.zeros((1, n))
        self._row_squares = np.zeros(m)
        self.restore(np.zeros(stencil.shape) if start is None else start, 0)

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` sweeps."""
        level = self._level
        level.u[:] = state if self._along == 1 else state.T
        level.rhs.flat[self._pole.copies] = level.u.flat[self._pole.copies]
        self.iteration = iteration
        self.advance(0, 0.0)

    def solution(self) -> np.ndarray:
        """Return the current iterate, as a new (m, n) array."""
        return self._level.u.copy() if self._along == 1 else self._level.u.T.copy()

    def state(self) -> np.ndarray:
        return self.solution()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` sweeps, or stop at the first whose residual norm is at most `goal`, or early past `ceiling`."""
        done, squares = _sweep_until(
            self._level,
            self._rows.row_sum,
            self._rows.periodic[0],
            self._pole,
            self._order,
            self._omega,
            count,
            goal * goal,
            ceiling * ceiling,
            self._line,
            self._row_squares,
        )
        self.iteration += done
        self.residual = math.sqrt(squares)
