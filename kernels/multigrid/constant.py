"""Multigrid for constant coefficients with fixed edges: the fast path.

Coarse grids keep every second node, so on sizes other than 2ᵏ the last node ends up a fraction of a
step from the edge. That changes only the last diagonal entry and one interpolation weight, so every
size runs at one speed. A direction is coarsened only if it couples at least half as strongly as the
other, which removes any anisotropy within a few levels.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kernels.multigrid import constant_kernels as rows
from kernels.multigrid.cycles import Hierarchy
from kernels.simd import aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import Tile, over_rows, worthwhile

_OMEGA = 1.15  # over-relaxing red-black smoothing halves the cycle's convergence factor


class _Level(NamedTuple):
    grid: tuple[int, int, int, int]
    weights: tuple[float, ...]


def _levels(m: int, n: int, ax: float, ay: float) -> list[_Level]:
    reaction = max(1 - 2 * (ax + ay), 0.0)
    reaction *= reaction > 1e-15
    gap_i = gap_j = 1.0  # from the last node to the edge, in steps
    levels = []
    while True:
        on_i = int(m > 1 and (n == 1 or ax >= ay / 2))
        on_j = int(n > 1 and (m == 1 or ay >= ax / 2))
        next_x, next_y = ax / 4**on_i, ay / 4**on_j
        diagonal = 2 * (next_x + next_y) + reaction
        weights = (
            ax, ay, ax * (1 / gap_i - 1), ay * (1 / gap_j - 1), gap_i / (1 + gap_i), gap_j / (1 + gap_j),
            1 / (diagonal * 2 ** (on_i + on_j)),
        )  # fmt: skip
        levels.append(_Level((m, n, on_i, on_j), weights))
        if m == n == 1:
            return levels
        if on_i:
            m, gap_i = m // 2, (gap_i + m % 2) / 2
        if on_j:
            n, gap_j = n // 2, (gap_j + n % 2) / 2
        ax, ay, reaction = next_x / diagonal, next_y / diagonal, reaction / diagonal


@functools.lru_cache
def _stages(before: int, sweeps: int, *after: int) -> np.ndarray:
    return np.array([before, *[rows.RED, rows.BLACK] * sweeps, *after])


class ConstantHierarchy(Hierarchy):
    """Red-black smoothing, full weighting and bilinear interpolation, a leg of the cycle to each trip."""

    def __init__(self, stencil: Stencil, shape: str, pre: int, post: int, threads: int) -> None:
        super().__init__(shape, pre, post)
        m, n = self._shape = stencil.shape
        self.threads = worthwhile(threads, m * n)
        self._levels = _levels(m, n, float(stencil.couplings[0, 0, 0]), float(stencil.couplings[2, 0, 0]))
        self.coarsest = len(self._levels) - 1
        shapes = [(grid[0] + 2, 2 * ((grid[1] + 1) // 8 * 4 + 12)) for grid, _ in self._levels]
        block = aligned_zeros(2 * sum(a * b for a, b in shapes))
        self._u, self._g, used = [], [], 0
        for a, b in shapes:
            u, g = block[used : used + 2 * a * b].reshape(2, a, b)
            self._u.append(u)
            self._g.append(g)
            used += 2 * a * b
        self._zero = True

    def _copy(self, kernel: object, field: np.ndarray, grid: np.ndarray) -> None:
        assert callable(kernel)
        over_rows(lambda tile: kernel(field, grid, tile[0], tile[1]), len(field), self.threads)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._copy(rows.pack, rhs, self._g[0])
        if start is not None:
            self._copy(rows.pack, start, self._u[0])
        elif not self._zero:
            self._u[0][:] = 0
        self._zero = False

    def solution(self) -> np.ndarray:
        field = np.empty(self._shape)
        self._copy(rows.unpack, field, self._u[0])
        return field

    def _run(self, level: int, stages: np.ndarray) -> float:
        grid, weights = self._levels[level]
        u, g = self._u, self._g

        def work(tile: Tile) -> float:
            scratch = np.zeros((2, u[level].shape[1]))
            return rows.pipeline(
                u[level], g[level], u[level + 1], g[level + 1], grid, weights, stages, _OMEGA, tile, scratch
            )

        return sum(over_rows(work, grid[0], worthwhile(self.threads, grid[0] * grid[1]), len(stages)))

    def descend(self, level: int, sweeps: int) -> None:
        self._run(level, _stages(rows.CLEAR, sweeps, rows.RESTRICT))

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        return math.sqrt(self._run(level, _stages(rows.PROLONG, sweeps, *[rows.MEASURE] * measure)))

    def solve_coarsest(self) -> None:
        weights = self._levels[-1].weights
        self._u[-1][1, rows.PAD] = self._g[-1][1, rows.PAD] / (1 + weights[2] + weights[3])

    def revisits(self, level: int) -> bool:
        grid = self._levels[level - 1].grid
        return bool(grid[2] and grid[3]) or level % 2 == 0
