"""Drive the relaxation kernel: choose a layout, block sweeps in time, and stop exactly."""

import math

import numpy as np

from kernels.relaxation import layouts
from kernels.relaxation.factors import Factors
from kernels.relaxation.runs import compile_runs
from kernels.relaxation.sweeps import sweep_blocks, sweep_until
from kernels.simd import aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads, useful_threads

BLOCKED_FROM = 400_000
"""From this many nodes, the arrays outgrow the caches and several sweeps share one trip."""
_SHORTEST = 8  # the fewest sweeps worth a speculation


class Relaxation:
    """A point relaxation in progress.

    `scheme` is "jacobi", "lexicographic" or "redblack". A lexicographic sweep runs i and j in the
    `directions` given, with j the outer loop if `swapped`. Red-black takes nodes with even
    i + j + parity first, row by row. With `chebyshev` (Jacobi's spectral radius), ω changes each
    half sweep. Threads serve Jacobi and red-black, and never change the iterates.
    """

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
        m, n = self._shape = stencil.shape
        local = not stencil.periodic[0]  # a row touches only the rows next to it in the sweep
        if scheme == "jacobi":
            layout = layouts.by_rows(m, n)
        elif scheme == "redblack":
            layout = layouts.by_colours(m, n, parity)
        else:
            local = not (any(stencil.periodic) or stencil.pole or stencil.nine_point)
            di, dj = directions
            if not stencil.nine_point:
                layout = layouts.by_fronts(m, n, di, dj)  # either loop order gives these iterates
            elif any(stencil.periodic):
                layout = layouts.one_by_one(m, n, di, dj, swapped)
            else:
                layout = layouts.by_fronts(m, n, *((di, 2 * dj) if swapped else (2 * di, dj)))
        independent = scheme == "jacobi" or (scheme == "redblack" and not stencil.nine_point)
        self.threads = useful_threads(threads, 4 * m * n) if local and independent else 1
        self._layout = layout
        self._program = compile_runs(stencil, layout, hub_last=directions[0] < 0)
        self._rows = np.empty(len(layout.lines) // layout.passes)
        self._lag = 1 if local else len(self._rows)
        self._blocked = local and (m * n >= BLOCKED_FROM or self.threads > 1)
        # Few sweeps in flight stay in a faster cache; many make fewer trips to a slow memory.
        self._block = 2 if m * n < BLOCKED_FROM else 16 if m * n > 4_000_000 else 8 if layout.passes == 2 else 4
        size = layout.size + (168 - layout.size) % 512  # sets the arrays a third of a page apart, as `_pitch` does rows
        self._flip = size if scheme == "jacobi" else 0
        block = aligned_zeros(2 * size + self._flip)
        self._g, self._u = block[:size], block[size:]
        layouts.transfer(layout.place, stencil.rhs, self._g, True)
        self._factors = Factors(omega, chebyshev)
        self._hot, self._rate, self.residual = 0, 1.0, math.nan
        self.restore(start, 0)

    def restore(self, state: np.ndarray | None, iteration: int) -> None:
        """Continue from the `state()` of an earlier iteration."""
        self.iteration = iteration
        self._safe = (state, iteration)
        if state is not None:
            layouts.transfer(self._layout.place, state, self._current(), True)
        elif not math.isnan(self.residual):
            self._u[:] = 0
        self._exactly(0, 0.0, math.inf)

    def solution(self) -> np.ndarray:
        field = np.empty(self._shape)
        layouts.transfer(self._layout.place, field, self._current(), False)
        return field

    state = solution

    def value(self, i: int, j: int) -> float:
        place = self._layout.place
        return self._current()[place.outer[place.p * i + place.q * j + place.shift] + place.inner[i + 1]]

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is at most `goal`.

        It may also stop early once the norm passes `ceiling`.
        """
        end = self.iteration + count
        while self.iteration < end:
            before, start = self.residual, self.iteration
            if not self._blocked:
                self._exactly(end - start, goal, ceiling)
            elif not self._speculate(end - start, goal):
                self._exactly(min(end - start, 2 * _SHORTEST), goal, ceiling)
            if not goal < self.residual < ceiling:
                return
            if before > 0:
                self._rate = min(1.0, self.residual / before) ** (1 / (self.iteration - start))

    def _current(self) -> np.ndarray:
        return self._u[self.iteration % 2 * self._flip :]

    def _omegas(self, count: int) -> np.ndarray:
        omegas = np.empty((count, self._layout.passes))
        omegas[:] = self._factors.pairs(self.iteration, count)[:, : self._layout.passes]
        return omegas

    def _exactly(self, count: int, goal: float, ceiling: float) -> None:
        done, squares, self._hot = sweep_until(
            self._program, self._g, self._u, self._flip, self.iteration, self._omegas(count), self._lag,
            goal * goal, ceiling * ceiling, self._hot, self._rows,
        )  # fmt: skip
        self.iteration += done
        self.residual = math.sqrt(squares)

    def _speculate(self, count: int, goal: float) -> bool:
        """Make up to `count` blocked sweeps if the goal is far enough off; say whether any were made.

        Sampled rows must prove afterwards that no iterate on the way met the goal. If they do not,
        the sweeps are undone, by replaying from the last copy, and made again one at a time.
        """
        margin = self.residual / goal if goal > 0 else 1e30
        while count >= _SHORTEST and margin * self._rate**count < 1.05:
            count //= 2
        if count < _SHORTEST // 2 or margin * self._rate**count < 1.05:
            return False
        margin = min(margin * self._rate**count, 1e3)
        start = self.iteration
        if margin < 30 and start - self._safe[1] >= 128:
            self._safe = (self.solution(), start)
        stride = 2 ** int(math.log2(min(max(margin**2 / 4, 1), 64)))
        if not (self._in_blocks(count, stride)[:-1] <= goal * goal).any():
            return True
        self.restore(*self._safe)
        if start > self.iteration:
            self._in_blocks(start - self.iteration, 64)
        self._safe = (self.solution(), start)
        self._exactly(count, goal, math.inf)
        return True

    def _in_blocks(self, count: int, stride: int) -> np.ndarray:
        """Make `count` sweeps, and return a lower bound on each iterate's squared residual."""
        omegas = self._omegas(count)

        def work(group: ThreadGroup) -> np.ndarray:
            squares = np.zeros(count)
            sweep_blocks(
                self._program, self._g, self._u, self._flip, self.iteration, omegas, self._block,
                stride, self._hot, group, squares, self._rows,
            )  # fmt: skip
            return squares

        bounds = np.sum(run_on_threads(work, self.threads), axis=0)
        self.iteration += count
        self._hot, self.residual = int(self._rows.argmax()), math.sqrt(self._rows.sum())
        return bounds
