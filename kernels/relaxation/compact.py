"""Relaxation on grids that fit the cache, for five-point operators whose coefficients vary by row at most.

Lines are short there, so what counts is the fixed cost of starting and ending one. `compact_layout` keeps that low
by making each line of whole vectors, and `compact_sweeps` has the kernel. There are no threads and no temporal
blocking. Every other case goes to `solver.Relaxation`.
"""

import math

import numpy as np

from kernels.relaxation.compact_layout import MASKS, compact_layout
from kernels.relaxation.compact_sweeps import sweep_until
from kernels.relaxation.factors import RelaxationFactors
from kernels.relaxation.schemes import Scheme
from kernels.simd import BROAD, aligned_zeros
from kernels.stencil import Stencil

MOST_NODES = 70_000
"""The largest grid that counts as fitting the cache: a little over 256². The value is tuned."""
_MOST_ROWS_PER_COLUMN = 4
"""Each of the m + n wavefronts takes room for m nodes, so a grid with many more rows than columns is mostly padding."""


def suits(stencil: Stencil, scheme: str, directions: tuple[int, int]) -> bool:
    """Say whether `CompactRelaxation` can and should take this case. The arguments are those of `Relaxation`."""
    m, n = stencil.shape
    wrap_i, wrap_j = stencil.periodic
    varies_along_rows = stencil.diagonal.shape[1] != 1
    if varies_along_rows or stencil.nine_point or stencil.pole or wrap_i:
        return False
    if m * n > MOST_NODES or n <= 1:
        return False
    if wrap_j and n <= 2:
        return False
    if scheme == Scheme.RED_BLACK and wrap_j:
        # With odd n, two nodes of one line would be neighbours across the seam.
        return n % 2 == 0
    if scheme == Scheme.LEXICOGRAPHIC:
        return directions[0] > 0 and m <= _MOST_ROWS_PER_COLUMN * n
    return scheme != Scheme.SYMMETRIC


class CompactRelaxation:
    """A relaxation in progress, with the iterates, attributes and methods of `Relaxation`.

    `j_direction` is the second of its `directions`. The first must be 1.
    """

    threads = 1
    iteration: int
    residual: float

    def __init__(
        self,
        stencil: Stencil,
        start: np.ndarray | None,
        scheme: str,
        factors: RelaxationFactors,
        j_direction: int,
        parity: int,
    ) -> None:
        m, n = stencil.shape
        self._periodic = stencil.periodic[1]
        self._factors = factors
        layout = compact_layout(m, n, scheme, j_direction, parity, self._periodic)
        self._layout = layout
        self._node_positions = layout.positions[:, 1:-1]

        # One allocation holds the rhs, the iterate, and Jacobi's second iterate.
        self._buffer_offset = layout.size if scheme == Scheme.JACOBI else 0
        self._memory = aligned_zeros(2 * layout.size + self._buffer_offset)
        self._memory[self._node_positions] = stencil.rhs

        # The last vector of a wavefront may reach beyond row m - 1, so the table has a vector to spare.
        self._couplings = np.zeros((4, m + BROAD))
        self._couplings[:, :m] = stencil.couplings[:, :, 0]
        varies_by_row = len(stencil.diagonal) > 1
        self._by_lane = layout.wavefronts and varies_by_row

        self._worst_line = 0
        self.iteration = 0
        if start is None:
            self._measure_residual()
        else:
            self.restore(start, 0)

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` sweeps."""
        self.iteration = iteration
        iterate = self._current_iterate()
        iterate[self._node_positions] = state
        if self._periodic:
            positions = self._layout.positions
            iterate[positions[:, 0]] = state[:, -1]
            iterate[positions[:, -1]] = state[:, 0]
        self._measure_residual()

    def solution(self) -> np.ndarray:
        """Return the current iterate, as a new (m, n) array."""
        return self._current_iterate()[self._node_positions]

    def state(self) -> np.ndarray:
        """Return what `restore` needs, which is only the iterate."""
        return self.solution()

    def value(self, i: int, j: int) -> float:
        """Return the current iterate at one node, without copying the rest."""
        return self._current_iterate()[self._node_positions[i, j]]

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is at most `goal`.

        It may also stop early once the norm passes `ceiling`, or is NaN.
        """
        end = self.iteration + count
        # The kernel tests a partial sum of squares, which rounding can set apart from the norm. If so, carry on.
        while self.iteration < end:
            self._sweep_and_test(end - self.iteration, goal, ceiling)
            if not goal < self.residual < ceiling:
                return

    def _measure_residual(self) -> None:
        self._sweep_and_test(0, 0.0, math.inf)

    def _sweep_and_test(self, count: int, goal: float, ceiling: float) -> None:
        """Make up to `count` sweeps, with the stopping test after each."""
        done, squares, self._worst_line = sweep_until(
            self._memory,
            self._layout.lines,
            self._couplings,
            MASKS,
            self._buffer_offset,
            self._layout.wavefronts,
            self._by_lane,
            self._periodic,
            self.iteration,
            self._factors.pairs(self.iteration, count),
            count,
            goal * goal,
            ceiling * ceiling,
            self._worst_line,
        )
        self.iteration += done
        self.residual = math.sqrt(squares)

    def _current_iterate(self) -> np.ndarray:
        """Return a flat view that starts at the current iterate."""
        offset = self._layout.size + self.iteration % 2 * self._buffer_offset
        return self._memory[offset:]
