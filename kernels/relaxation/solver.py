"""Drive the kernels in `sweeps`: choose a layout, block sweeps in time, and stop at exactly the right iteration.

On a small grid, sweeps are made one at a time, with a stopping test after each. On a large grid, or with threads,
it is faster to make several sweeps in one trip through memory. But then the iterates in between never exist whole, and
cannot be tested. So such sweeps are speculative: they are made only while the goal seems far off, and are undone
unless a sample of rows proves that none of those iterates met it.
"""

import math
from typing import NamedTuple

import numpy as np

from kernels.relaxation import layouts
from kernels.relaxation.factors import RelaxationFactors
from kernels.relaxation.padding import staggered_size
from kernels.relaxation.runs import plan_sweep, there_and_back
from kernels.relaxation.schemes import Scheme
from kernels.relaxation.sweeps import sweep_blocks, sweep_until
from kernels.simd import aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads, useful_threads

# These thresholds are tuned. They change the speed, and never an iterate.
BLOCKED_FROM = 400_000
"""From this many nodes, the arrays outgrow the caches, and several sweeps share one trip through memory."""
_DEEPEST_BLOCKS_ABOVE = 4_000_000
"""Above this many nodes, the most sweeps share a trip."""
_THREAD_WORK_FACTOR = 4
"""Threads make several sweeps each time that they are woken. In choosing their number, a node counts this often."""
_FEWEST_SPECULATIVE_SWEEPS = 4
"""Fewer sweeps than this are not worth a speculation."""
_SWEEPS_BETWEEN_SPECULATIONS = 16
"""When the goal is too near to speculate, this many tested sweeps are made before it is considered again."""

# A margin is the residual norm divided by the goal.
_LEAST_MARGIN = 1.05
"""Sweeps are made speculatively only if they are predicted to leave at least this margin."""
_MARGIN_WITHOUT_GOAL = 1e30
"""Stands for the infinite margin over a goal of zero."""
_AMPLE_MARGIN = 1e3
"""All larger margins are treated as this one, which keeps their squares finite."""
_CHECKPOINT_BELOW_MARGIN = 30
"""Below this margin a speculation may well be undone, so a recent checkpoint is worth its copy."""
_CHECKPOINT_INTERVAL = 128
"""A checkpoint is recent until it is this many sweeps old."""
_SAMPLE_SAFETY_FACTOR = 4
"""Enough rows are sampled that their squared residual is expected to be this many times the squared goal."""
_WIDEST_SAMPLE_STRIDE = 64
"""At least one row in this many is sampled."""


class _Checkpoint(NamedTuple):
    """An iterate from which sweeps can be made again. A `state` of None is the zero start."""

    state: np.ndarray | None
    iteration: int


def _choose_layout(
    stencil: Stencil, scheme: str, directions: tuple[int, int], swapped: bool, parity: int
) -> layouts.SweepLayout:
    m, n = stencil.shape
    if scheme == Scheme.JACOBI:
        return layouts.by_rows(m, n)
    if scheme == Scheme.RED_BLACK:
        return layouts.by_colours(m, n, parity)
    return layouts.lexicographic(stencil, directions, swapped)


def _can_pipeline(stencil: Stencil, scheme: str) -> bool:
    """Say whether each row of the layout reads only the rows next to it, as temporal blocking and threads need."""
    if scheme in (Scheme.JACOBI, Scheme.RED_BLACK):
        return not stencil.periodic[0]
    if scheme == Scheme.SYMMETRIC:
        return False
    # The rows are wavefronts. A seam, a pole or a corner neighbour links fronts that are not adjacent.
    return not (any(stencil.periodic) or stencil.pole or stencil.nine_point)


def _has_independent_rows(stencil: Stencil, scheme: str) -> bool:
    """Say whether the rows of one pass may be updated in any order, as threads need."""
    return scheme == Scheme.JACOBI or (scheme == Scheme.RED_BLACK and not stencil.nine_point)


def _sweeps_per_block(nodes: int, scheme: str) -> int:
    """Return how many sweeps share one trip through memory.

    Few sweeps keep their rows in a faster cache, and many make fewer trips to a slow memory. The numbers are tuned.
    """
    if nodes < BLOCKED_FROM:
        return 2
    if nodes > _DEEPEST_BLOCKS_ABOVE:
        return 16
    return 8 if scheme == Scheme.RED_BLACK else 4


def _sample_stride(margin: float) -> int:
    """Return the power of two s such that sampling one row in s should prove that the goal has not been met.

    Those rows hold about 1/s of the squared residual, which is margin² times the squared goal.
    """
    stride = min(max(margin**2 / _SAMPLE_SAFETY_FACTOR, 1), _WIDEST_SAMPLE_STRIDE)
    return 2 ** int(math.log2(stride))


class Relaxation:
    """A point relaxation in progress, on any stencil.

    `start` is the (m, n) first iterate, or None for zeros, and `scheme` is a `Scheme` or its text.

    - A lexicographic sweep runs i and j in the `directions` given, each 1 or -1, with j the outer loop if `swapped`.
    - A symmetric sweep does the same, and then goes back.
    - Red-black takes the nodes with even i + j + `parity` first, row by row.
    - With `chebyshev`, which is Jacobi's spectral radius, ω changes each half sweep, and `omega` is not used.
    - Up to `threads` threads serve Jacobi and red-black. They never change the iterates.
    """

    iteration: int
    """The number of sweeps made."""
    residual: float
    """‖D⁻¹(f - Au)‖₂ of the current iterate."""
    threads: int
    """The number of threads in use."""

    def __init__(
        self,
        stencil: Stencil,
        start: np.ndarray | None,
        scheme: str,
        omega: float = 1.0,
        *,
        directions: tuple[int, int] = (1, 1),
        swapped: bool = False,
        parity: int = 0,
        chebyshev: float | None = None,
        threads: int = 1,
    ) -> None:
        m, n = stencil.shape
        nodes = m * n
        layout = _choose_layout(stencil, scheme, directions, swapped, parity)
        self._shape = stencil.shape
        self._layout = layout
        self._plan = plan_sweep(stencil, layout, pole_last=directions[0] < 0)
        self._factors = RelaxationFactors(omega, chebyshev)
        # The kernels add up the squared residual over the plan, and so count a node once for each visit to it.
        self._visits = 1
        if scheme == Scheme.SYMMETRIC:
            self._plan = there_and_back(self._plan)
            self._visits = 2
        rows = self._visits * len(layout.lines) // layout.passes

        can_pipeline = _can_pipeline(stencil, scheme)
        self.threads = 1
        if can_pipeline and _has_independent_rows(stencil, scheme):
            self.threads = useful_threads(threads, _THREAD_WORK_FACTOR * nodes)
        self._lag = 1 if can_pipeline else rows
        self._uses_blocks = can_pipeline and (nodes >= BLOCKED_FROM or self.threads > 1)
        self._sweeps_per_block = _sweeps_per_block(nodes, scheme)

        # One allocation holds the rhs, the iterate, and Jacobi's second iterate.
        size = staggered_size(layout.size)
        self._buffer_offset = size if scheme == Scheme.JACOBI else 0
        memory = aligned_zeros(2 * size + self._buffer_offset)
        self._rhs = memory[:size]
        self._u = memory[size:]
        layouts.copy_field(layout.index_map, stencil.rhs, self._rhs, pack=True)

        self._row_squares = np.empty(rows)
        self._worst_row = 0
        self._convergence_factor = 1.0  # by which a recent sweep multiplied the residual norm; at most 1
        self.residual = math.nan  # tells `restore` that the iterate is still zero
        self.restore(start, 0)

    def restore(self, state: np.ndarray | None, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` sweeps. None stands for zeros."""
        self.iteration = iteration
        self._checkpoint = _Checkpoint(state, iteration)
        if state is not None:
            layouts.copy_field(self._layout.index_map, state, self._current_iterate(), pack=True)
        elif not math.isnan(self.residual):
            self._u[:] = 0
        self._sweep_and_test(0, 0.0, math.inf)  # makes no sweep, and measures the residual

    def solution(self) -> np.ndarray:
        """Return the current iterate, as a new (m, n) array."""
        field = np.empty(self._shape)
        layouts.copy_field(self._layout.index_map, field, self._current_iterate(), pack=False)
        return field

    def state(self) -> np.ndarray:
        """Return what `restore` needs, which is only the iterate."""
        return self.solution()

    def value(self, i: int, j: int) -> float:
        """Return the current iterate at one node, without copying the rest."""
        p, q, shift, outer, inner = self._layout.index_map
        return self._current_iterate()[outer[p * i + q * j + shift] + inner[i + 1]]

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is at most `goal`.

        It may also stop early once the norm passes `ceiling`, or is NaN.
        """
        end = self.iteration + count
        while self.iteration < end:
            residual_before = self.residual
            iteration_before = self.iteration
            self._advance_some(end - self.iteration, goal, ceiling)
            if not goal < self.residual < ceiling:
                return
            if residual_before > 0:
                reduction = min(1.0, self.residual / residual_before)
                self._convergence_factor = reduction ** (1 / (self.iteration - iteration_before))

    def _advance_some(self, most: int, goal: float, ceiling: float) -> None:
        """Make from one to `most` sweeps, in the fastest way that is sure not to step over the goal."""
        if not self._uses_blocks:
            self._sweep_and_test(most, goal, ceiling)
            return
        count = most
        while count // 2 >= _FEWEST_SPECULATIVE_SWEEPS and self._predicted_margin(count, goal) < _LEAST_MARGIN:
            count //= 2
        if count < _FEWEST_SPECULATIVE_SWEEPS or self._predicted_margin(count, goal) < _LEAST_MARGIN:
            self._sweep_and_test(min(most, _SWEEPS_BETWEEN_SPECULATIONS), goal, ceiling)
        else:
            self._speculate(count, goal)

    def _predicted_margin(self, count: int, goal: float) -> float:
        """Predict the residual norm after `count` more sweeps, as a multiple of the goal."""
        margin = self.residual / goal if goal > 0 else _MARGIN_WITHOUT_GOAL
        return margin * self._convergence_factor**count

    def _speculate(self, count: int, goal: float) -> None:
        """Make `count` sweeps in blocks, and then check that no iterate before the last met the goal.

        If the sampled rows do not prove that, the sweeps are undone, by replaying from the checkpoint, and are made
        again one at a time.
        """
        margin = min(self._predicted_margin(count, goal), _AMPLE_MARGIN)
        start = self.iteration
        if margin < _CHECKPOINT_BELOW_MARGIN and start - self._checkpoint.iteration >= _CHECKPOINT_INTERVAL:
            self._checkpoint = _Checkpoint(self.solution(), start)

        lower_bounds = self._sweep_in_blocks(count, _sample_stride(margin))
        may_have_met_goal = (lower_bounds[:-1] <= goal * goal).any()
        if not may_have_met_goal:
            return

        self.restore(self._checkpoint.state, self._checkpoint.iteration)
        if start > self.iteration:
            self._sweep_in_blocks(start - self.iteration, _WIDEST_SAMPLE_STRIDE)
        self._checkpoint = _Checkpoint(self.solution(), start)
        self._sweep_and_test(count, goal, math.inf)

    def _sweep_and_test(self, count: int, goal: float, ceiling: float) -> None:
        """Make up to `count` sweeps on one thread, with the stopping test after each."""
        done, squares, self._worst_row = sweep_until(
            self._plan,
            self._rhs,
            self._u,
            self._buffer_offset,
            self.iteration,
            self._omegas(count),
            self._lag,
            self._visits * goal * goal,
            self._visits * ceiling * ceiling,
            self._worst_row,
            self._row_squares,
        )
        self.iteration += done
        self.residual = math.sqrt(squares / self._visits)

    def _sweep_in_blocks(self, count: int, sample_stride: int) -> np.ndarray:
        """Make `count` sweeps on all the threads, and return a lower bound on each iterate's squared residual."""
        omegas = self._omegas(count)

        def work(group: ThreadGroup) -> np.ndarray:
            sampled_squares = np.zeros(count)
            sweep_blocks(
                self._plan,
                self._rhs,
                self._u,
                self._buffer_offset,
                self.iteration,
                omegas,
                self._sweeps_per_block,
                sample_stride,
                self._worst_row,
                group,
                sampled_squares,
                self._row_squares,
            )
            return sampled_squares

        lower_bounds = np.sum(run_on_threads(work, self.threads), axis=0)
        self.iteration += count
        self._worst_row = int(self._row_squares.argmax())
        self.residual = math.sqrt(self._row_squares.sum())
        return lower_bounds

    def _current_iterate(self) -> np.ndarray:
        """Return a flat view that starts at the current iterate."""
        offset = self.iteration % 2 * self._buffer_offset
        return self._u[offset:]

    def _omegas(self, count: int) -> np.ndarray:
        """Return the ω of each pass of the next `count` sweeps, as (count, passes)."""
        passes = self._layout.passes
        omegas = np.empty((count, passes))
        omegas[:] = self._factors.pairs(self.iteration, count)[:, :passes]
        return omegas
