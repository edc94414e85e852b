"""Zebra line SOR: every second line, and then the others. The lines of one colour share vectors and threads.

Here the lines run along the first direction, so those along the second are transposed. Each row of a field holds its
even columns and then its odd ones, so that the lines of one colour are adjacent:

    |<------------- half ------------->|<------------- half ------------->|
    | margin | j = 0, 2, 4, ... zeros  | margin | j = 1, 3, 5, ... zeros  |

The zeros get no residual, and stay zero. So vectors may run over them, and no line needs a test for the edge. If all
the lines have the same couplings, those are stored only once, as one vector for each row.
"""

import math
from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.line_relaxation.lanes import Lines, column_mask, eliminated, factorise, solve, substituted
from kernels.multigrid.transposed import transposed
from kernels.neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, SOUTH, SOUTH_EAST, SOUTH_WEST, WEST, neighbour_index
from kernels.relaxation.padding import round_up
from kernels.simd import LANES, Lanes, aligned_array, fma, keep_loops_rolled, load, splat, store, sum_lanes
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, barrier, run_on_threads, useful_threads

_MARGIN = 8
"""The zeros before each colour: one cache line. Threads share the lines in multiples of this too."""
_WORK_PER_NODE = 8
"""In deciding how many threads pay, a node here counts as this many nodes of a simple pass."""


class _Fields(NamedTuple):
    """A stencil's arrays and an iterate, in the layout above. Each plane is (length, 2·half)."""

    couplings: np.ndarray  # a plane is (length, LANES) if the lines share it
    rhs: np.ndarray
    u: np.ndarray
    is_line: np.ndarray  # (2·half,): one in the columns that hold a line, and zero in the others
    lanes: int  # the columns that a colour takes after its margin, a multiple of `_MARGIN`


@inline
def _first_column(fields: _Fields, colour: int) -> int:
    return colour * (fields.u.shape[1] // 2) + _MARGIN


@inline
def _offsets(fields: _Fields, ring: bool, k: int, colour: int) -> tuple[int, int, int]:
    """Return how far a node of row k lies in memory from its west, east and south neighbours. North follows south."""
    length, width = fields.u.shape
    west = (neighbour_index(k, -1, length, ring) - k) * width
    east = (neighbour_index(k, 1, length, ring) - k) * width
    south = width // 2 - 1 if colour == 0 else -(width // 2)
    return west, east, south


@inline
def _coefficients_at(fields: _Fields, k: int, column: int) -> int:
    return k * fields.couplings.shape[2] + (column & column_mask(fields.couplings))


@inline
def _residual(fields: _Fields, k: int, column: int, offsets: tuple[int, int, int]) -> Lanes:
    """Return the vector of residuals that starts at this column of row k."""
    couplings, rhs, u, is_line, _ = fields
    west, east, south = offsets
    north = south + 1
    plane = couplings.shape[1] * couplings.shape[2]
    own = _coefficients_at(fields, k, column)
    at = k * u.shape[1] + column
    like = splat(0.0)
    r = load(rhs, at, like) - load(u, at, like)
    r = fma(load(couplings, WEST * plane + own, like), load(u, at + west, like), r)
    r = fma(load(couplings, EAST * plane + own, like), load(u, at + east, like), r)
    r = fma(load(couplings, SOUTH * plane + own, like), load(u, at + south, like), r)
    r = fma(load(couplings, NORTH * plane + own, like), load(u, at + north, like), r)
    if len(couplings) == 8:
        r = fma(load(couplings, SOUTH_WEST * plane + own, like), load(u, at + south + west, like), r)
        r = fma(load(couplings, SOUTH_EAST * plane + own, like), load(u, at + south + east, like), r)
        r = fma(load(couplings, NORTH_WEST * plane + own, like), load(u, at + north + west, like), r)
        r = fma(load(couplings, NORTH_EAST * plane + own, like), load(u, at + north + east, like), r)
    return r * load(is_line, column, like)


@helper
def _relax_open_lines(
    fields: _Fields, lines: Lines, colour: int, first: int, last: int, omega: float, scratch: np.ndarray
) -> None:
    """Relax the lines of one colour in the columns first ≤ column < last, in one pass down them and one back up.

    `scratch` holds their corrections without gaps, between two rows of zeros.
    """
    u = fields.u
    length, width = u.shape
    count = last - first
    zeros = splat(0.0)
    for place in range(0, count, LANES):
        store(scratch, place, zeros)
        store(scratch, (length + 1) * count + place, zeros)

    for k in range(length):
        offsets = _offsets(fields, False, k, colour)
        row_start = (k + 1) * count - first
        for column in range(first, last, LANES):
            residual = _residual(fields, k, column, offsets)
            before = load(scratch, row_start + column - count, zeros)
            store(scratch, row_start + column, eliminated(lines, _coefficients_at(fields, k, column), residual, before))

    for k in range(length - 1, -1, -1):
        row_start = (k + 1) * count - first
        for column in range(first, last, LANES):
            after = load(scratch, row_start + column + count, zeros)
            y = load(scratch, row_start + column, zeros)
            correction = substituted(lines, _coefficients_at(fields, k, column), y, after)
            store(scratch, row_start + column, correction)
            store(u, k * width + column, fma(omega, correction, load(u, k * width + column, zeros)))


@helper
def _relax_rings(
    fields: _Fields, lines: Lines, colour: int, first: int, last: int, omega: float, scratch: np.ndarray
) -> None:
    """Do the same for periodic lines. Here `scratch` holds the corrections in the layout of u."""
    keep_loops_rolled()
    u = fields.u
    length, width = u.shape
    like = splat(0.0)
    for k in range(length):
        offsets = _offsets(fields, True, k, colour)
        for column in range(first, last, LANES):
            store(scratch, k * width + column, _residual(fields, k, column, offsets))
    solve(lines, scratch, first, last)
    for k in range(length):
        for at in range(k * width + first, k * width + last, LANES):
            store(u, at, fma(omega, load(scratch, at, like), load(u, at, like)))


@helper
def _row_squares(fields: _Fields, ring: bool, k: int) -> float:
    """Return the squared residual of row k."""
    keep_loops_rolled()
    squares = splat(0.0)
    for colour in range(2):
        offsets = _offsets(fields, ring, k, colour)
        first = _first_column(fields, colour)
        for column in range(first, first + fields.lanes, LANES):
            residual = _residual(fields, k, column, offsets)
            squares = fma(residual, residual, squares)
    return sum_lanes(squares)


@kernel
def _sweep_until(
    fields: _Fields,
    lines: Lines,
    first_colour: int,
    omega: float,
    count: int,
    squared_goal: float,
    squared_ceiling: float,
    worst_row: int,
    scratch: np.ndarray,
    group: ThreadGroup,
) -> tuple[int, float, int]:
    """Make up to `count` sweeps, until the squared residual is not between the goal and the ceiling.

    Every thread of the group calls this, with its own `scratch`. Each makes the whole stopping test, and so
    all come to the same decision. The test adds up rows from `worst_row` on, and ends as soon as they exceed the goal.
    Return the sweeps made, the squared residual, and the row that has the most of it.
    """
    length = len(fields.u)
    ring = len(lines.spikes) > 0
    blocks = fields.lanes // _MARGIN
    threads = len(group.counts)
    share_start = blocks * group.number // threads * _MARGIN
    share_end = blocks * (group.number + 1) // threads * _MARGIN

    done = 0
    while done < count:
        for colour in (first_colour, 1 - first_colour):
            barrier(group)
            start = _first_column(fields, colour)
            if ring:
                _relax_rings(fields, lines, colour, start + share_start, start + share_end, omega, scratch)
            else:
                _relax_open_lines(fields, lines, colour, start + share_start, start + share_end, omega, scratch)
        barrier(group)
        done += 1
        squares = 0.0
        for step in range(length):
            squares += _row_squares(fields, ring, (worst_row + step) % length)
            if not squares <= squared_goal:
                break
        if not squared_goal < squares < squared_ceiling:
            break

    squares = 0.0
    most = 0.0
    for k in range(length):
        of_row = _row_squares(fields, ring, k)
        squares += of_row
        if of_row > most:
            most = of_row
            worst_row = k
    return done, squares, worst_row


class ZebraRelaxation:
    """Zebra line SOR in progress, as `line_relaxation` describes it. There is no pole, and no seam across the lines."""

    iteration: int
    """The number of sweeps made."""
    residual: float
    """‖D⁻¹(f - Au)‖₂ of the current iterate."""

    def __init__(
        self, stencil: Stencil, start: np.ndarray | None, omega: float, along: int, first_parity: int, threads: int
    ) -> None:
        self._omega = omega
        self._along = along
        self._first_parity = first_parity
        self.threads = useful_threads(threads, _WORK_PER_NODE * stencil.rhs.size)
        columns = stencil if along == 0 else transposed(stencil)
        length, self._line_count = columns.shape

        lanes = round_up((self._line_count + 1) // 2, _MARGIN)
        # An odd number of cache lines in each half keeps the rows from falling into the same few sets of the cache.
        self._half = ((lanes // _MARGIN + 2) | 1) * _MARGIN
        couplings = self._packed_couplings(columns)
        u = aligned_array(length, 2 * self._half)
        is_line = self._packed(np.ones(self._line_count))
        self._fields = _Fields(couplings, self._packed(columns.rhs), u, is_line, lanes)
        self._lines = Lines.with_unit_diagonal(couplings[WEST], couplings[EAST], columns.periodic[0])
        factorise(self._lines)
        self._scratch = [aligned_array(length + 2, 2 * self._half) for _ in range(self.threads)]
        self._worst_row = 0
        self.restore(np.zeros(stencil.shape) if start is None else start, 0)

    def _columns_of(self, colour: int) -> slice:
        first = colour * self._half + _MARGIN
        return slice(first, first + (self._line_count + 1 - colour) // 2)

    def _packed(self, planes: np.ndarray) -> np.ndarray:
        packed = aligned_array(*planes.shape[:-1], 2 * self._half)
        for colour in (0, 1):
            packed[..., self._columns_of(colour)] = planes[..., colour::2]
        return packed

    def _packed_couplings(self, stencil: Stencil) -> np.ndarray:
        if stencil.per_node:
            return self._packed(stencil.expanded().couplings)
        shared = aligned_array(len(stencil.couplings), stencil.shape[0], LANES)
        shared[:] = stencil.couplings
        if not stencil.periodic[0]:
            shared[WEST, 0] = shared[EAST, -1] = 0
        return shared

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` sweeps."""
        self._fields.u[:] = self._packed(state if self._along == 0 else state.T)
        self.iteration = iteration
        self.advance(0, 0.0)

    def solution(self) -> np.ndarray:
        """Return the current iterate, as a new (m, n) array."""
        u = self._fields.u
        field = np.empty((len(u), self._line_count))
        for colour in (0, 1):
            field[:, colour::2] = u[:, self._columns_of(colour)]
        return field if self._along == 0 else field.T.copy()

    def state(self) -> np.ndarray:
        return self.solution()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` sweeps, or stop at the first whose residual norm is at most `goal`, or early past `ceiling`."""

        def work(group: ThreadGroup) -> tuple[int, float, int]:
            return _sweep_until(
                self._fields,
                self._lines,
                self._first_parity,
                self._omega,
                count,
                goal * goal,
                ceiling * ceiling,
                self._worst_row,
                self._scratch[group.number],
                group,
            )

        done, squares, self._worst_row = run_on_threads(work, self.threads)[0]
        self.iteration += done
        self.residual = math.sqrt(squares)
