"""Multigrid for constant coefficients with fixed edges: the fast path.

Coarse grids keep every second node, so on sizes other than 2ᵏ the last node ends up a fraction of a
step from the edge. That changes only the last diagonal entry and one interpolation weight, so every
size runs at one speed. A direction is coarsened only if it couples at least half as strongly as the
other, which removes any anisotropy within a few levels.

The iterate and its residual are doubles. A cycle finds only a correction, good to two digits, so it runs
in singles at twice the speed, and the result is as exact as with doubles throughout.
"""

import functools
import math
from typing import Any

import numpy as np

from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.multigrid.geometric import legs as rows
from kernels.simd import aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads, useful_threads

_OMEGA = 1.15  # over-relaxing red-black smoothing halves the cycle's convergence factor
_TUNED = ((1.29, 1.8, 1.4, 1.17), (1.13, 1.22, 1.04, 1.0))
"""ω for each half sweep down and up a (2, 2) cycle, from a numerical search over mixed sizes, shapes and data."""


def _levels(m: int, n: int, ax: float, ay: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each level's grid and weights, and the size of the block that holds them all."""
    reaction = 1 - 2 * (ax + ay)
    reaction *= reaction > 1e-15
    gap_i = gap_j = 1.0  # from the last node to the edge, in steps
    grids, weights, size = [], [], 0
    while True:
        on_i = int(m > 1 and (n == 1 or ax >= ay / 2))
        on_j = int(n > 1 and (m == 1 or ay >= ax / 2))
        next_x, next_y = ax / 4**on_i, ay / 4**on_j
        diagonal = 2 * (next_x + next_y) + reaction
        half = ((n + 1) // (2 * rows.WIDTH) + 3) * rows.WIDTH
        grids.append(rows.Grid(m, n, on_i, on_j, half, size, size + (m + 2) * 2 * half))
        size += (m + 2) * 4 * half
        # Rounded so that they still add up: an error in their sum would act as a reaction term.
        rounding = float(np.float32(max(ax, ay))) - max(ax, ay)
        couplings = (ax + rounding, ay - rounding) if ax > ay else (ax - rounding, ay + rounding)
        edges = (ax * (1 / gap_i - 1), ay * (1 / gap_j - 1), gap_i / (1 + gap_i), gap_j / (1 + gap_j))
        weights.append(rows.Weights(*couplings, *edges, 1 / (diagonal * 2 ** (on_i + on_j))))
        if m == n == 1:
            return np.array(grids), np.array(weights), size
        if on_i:
            m, gap_i = m // 2, (gap_i + m % 2) / 2
        if on_j:
            n, gap_j = n // 2, (gap_j + n % 2) / 2
        ax, ay, reaction = next_x / diagonal, next_y / diagonal, reaction / diagonal


class _Route(Cycles):
    """Writes down the legs of a cycle, so that one kernel call can run them all."""

    def __init__(self, shape: str, pre: int, post: int, both_ways: tuple[bool, ...], stale: bool) -> None:
        super().__init__(shape, pre, post)
        self.coarsest, self._both_ways = len(both_ways) - 1, both_ways
        self._blank, self._opening = [True] * len(both_ways), [rows.DEFECT] * stale
        self.legs: list[list[int]] = []

    def _add(self, level: int, *stages: int) -> None:
        self.legs.append([level, len(self._opening) + len(stages), *self._opening, *stages])
        self._opening = []

    def _closing(self, level: int) -> list[int]:
        self._blank[level] = level == 0
        return [] if level else [rows.UPDATE, rows.DEFECT]

    def descend(self, level: int, sweeps: int) -> None:
        smoothing = [rows.RED, rows.BLACK] * sweeps
        if self._blank[level]:
            smoothing[:1] = [rows.FIRST_RED if sweeps else rows.ZERO]
        self._add(level, rows.CLEAR, *smoothing, rows.RESTRICT)
        self._blank[level + 1] = True

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        self._add(level, rows.PROLONG, *[rows.RED, rows.BLACK] * sweeps, *self._closing(level))
        return 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._add(self.coarsest, rows.SOLVE, *self._closing(self.coarsest))
        return 0.0

    def revisits(self, level: int) -> bool:
        return self._both_ways[level - 1] or level % 2 == 0


@functools.lru_cache
def _legs(full: bool, *settings: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the legs of a cycle or a full pass, and the ω of each stage."""
    route = _Route(*settings)
    route.iterate(full)
    width = max(map(len, route.legs))
    omegas = np.full((len(route.legs), width), _OMEGA)
    for factors, (_, _, *stages) in zip(omegas, route.legs, strict=True):
        smoothing = [s for s, stage in enumerate(stages) if stage <= rows.FIRST_RED]
        if smoothing and route.pre == route.post == 2:
            factors[smoothing] = _TUNED[rows.PROLONG in stages]
    return np.array([leg + [0] * (width - len(leg)) for leg in route.legs]), omegas


class ConstantHierarchy(Hierarchy):
    """Red-black smoothing, full weighting and bilinear interpolation."""

    def __init__(self, stencil: Stencil, shape: str, pre: int, post: int, threads: int) -> None:
        self._stencil, self.threads = stencil, useful_threads(threads, stencil.rhs.size)
        self._couplings = (float(stencil.couplings[0, 0, 0]), float(stencil.couplings[2, 0, 0]))
        self._grids, self._weights, size = _levels(stencil.shape[0], stencil.shape[1], *self._couplings)
        grids = [rows.Grid(*grid) for grid in self._grids.tolist()]
        self._settings = (shape, pre, post, tuple(bool(grid.coarsen_i and grid.coarsen_j) for grid in grids))
        self._half = grids[0].half
        self._block = aligned_zeros(size, np.float32)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._u, self._rhs = np.zeros(rhs.shape) if start is None else start, rhs
        self._shared = start is not None
        self._rescale(max(self._stencil.norm(field, self.threads) for field in (rhs, start) if field is not None))

    def _rescale(self, size: float) -> None:
        """Choose the factor that puts the residual in singles' range: a power of two, so it rounds nothing."""
        self._scale, self._stale = math.ldexp(1.0, min(-math.frexp(size)[1], 1000)), True

    def solution(self) -> np.ndarray:
        self._shared = True  # so it is copied only if another cycle follows
        return self._u

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        if self._shared:
            self._u, self._shared = self._u.copy(), False
        legs, omegas = _legs(full, *self._settings, self._stale)
        fine = rows.Fine(self._u, self._rhs, *self._couplings, self._scale)

        def work(group: ThreadGroup) -> float:
            scratch = np.zeros((2, 2 * self._half + 4 * rows.WIDTH), np.float32)
            return rows.run(self._block, fine, self._grids, self._weights, legs, omegas, group, scratch)

        norm = math.sqrt(sum(run_on_threads(work, self.threads)))
        self._stale = False
        if norm * self._scale < 1e-12:
            self._rescale(norm)
        return norm
