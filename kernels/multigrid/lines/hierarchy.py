"""Semi-coarsening with line smoothing.

Rows are solved whole and only the row index is coarsened, so anisotropy of any direction is either
solved or coarsened away. Interpolation comes from the operator, and coarse operators are Galerkin
products, which carries jumps, cut regions and every boundary kind down to a single row.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.multigrid.lines import legs as lines
from kernels.multigrid.lines.galerkin import coarsen, interpolation
from kernels.multigrid.lines.tridiagonal import Level, factorise
from kernels.simd import aligned_zeros
from kernels.stencil import EAST, NORTH, SOUTH, WEST, Stencil
from kernels.threads import over_rows, run_on_threads, useful_threads


@functools.lru_cache
def _stages(*stages: int) -> np.ndarray:
    return np.array(stages)


class LineHierarchy(Cycles, Hierarchy):
    """Zebra smoothing: even rows then odd going down, the reverse going up, so a cycle is symmetric."""

    needs_krylov = True
    exact_norm = False  # it leaves out the odd rows, whose residual is round-off

    def __init__(self, stencil: Stencil, shape: str, pre: int, post: int, threads: int) -> None:
        super().__init__(shape, pre, post)
        self._stencil = stencil = stencil.expanded()
        m, n = stencil.shape
        self._walled = not stencil.diagonal.all()
        self._wrap, periodic = stencil.periodic
        self.threads = 1 if self._wrap else useful_threads(threads, 4 * m * n)
        counts = [m]
        while counts[-1] > 1:
            counts.append((counts[-1] + 1) // 2)
        self.coarsest = len(counts) - 1
        own = 2 + periodic
        block = aligned_zeros((own * m + (own + 10) * sum(counts[1:])) * n)
        self._levels: list[Level] = []
        self._blank = [True] * len(counts)  # the iterate counts as zero, whatever the array holds
        weights = np.empty((2 * (m // 2 + 2)) * n)
        for level, count in enumerate(counts):
            size = (own + 10 * (level > 0)) * count * n
            planes, block = block[:size].reshape(-1, count, n), block[size:]
            a, diagonal = (planes[own : own + 8], planes[-2]) if level else (stencil.couplings, stencil.diagonal)
            g = planes[-1] if level else stencil.rhs
            grid = Level(a, diagonal, planes[1:own], np.empty((count, 2), np.int64), planes[0], g)
            if level:
                self._coarsen(self._levels[-1], grid, weights)
                if count == 1 and self._wrap:
                    _fold(grid)
            self._factorise(grid, stencil.singular and count == 1)
            self._levels.append(grid)

    def _share(self, grid: Level) -> int:
        return useful_threads(self.threads, 4 * grid.diagonal.size)

    def _factorise(self, grid: Level, singular: bool) -> None:
        over_rows(functools.partial(factorise, grid, singular), len(grid.u), self._share(grid))

    def _coarsen(self, fine: Level, coarse: Level, space: np.ndarray) -> None:
        m, n = fine.diagonal.shape
        weights = space[: 2 * (m // 2 + 2) * n].reshape(2, -1, n)
        weights[:] = 0
        weights[1, -2] = weights[0, -1] = 1  # an even row next to an even row sees it as it is
        local = self._stencil.jumps and len(self._levels) <= 2  # coarser rows are too far apart for it
        over_rows(functools.partial(interpolation, fine, self._wrap, local, weights), m // 2, self._share(fine))
        over_rows(functools.partial(coarsen, fine, self._wrap, weights, coarse), len(coarse.u), self._share(fine))

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._levels[0] = self._levels[0]._replace(rhs=rhs)
        self._blank[0], self._descended = start is None, False
        if start is not None:
            self._levels[0].u[:] = start

    def solution(self) -> np.ndarray:
        u = self._levels[0].u
        return np.zeros_like(u) if self._blank[0] else u.copy()

    def _run(self, level: int, *stages: int) -> float:
        grid, coarse = self._levels[level], self._levels[min(level + 1, self.coarsest)]
        blank, self._blank[level] = self._blank[level], False
        if blank and (stages[0] != lines.EVEN or self._wrap):
            grid.u[:], blank = 0, False
        work = functools.partial(lines.pipeline, grid, coarse, self._wrap, _stages(*stages), blank)
        return math.sqrt(sum(run_on_threads(work, self._share(grid))))

    def _smoothing(self, level: int, sweeps: int, *order: int) -> tuple[int, ...]:
        # The small grids see a wall most crudely, and extra sweeps there cost next to nothing.
        extra = 3 if self._walled and level >= 4 else 1
        return order * sweeps * extra if sweeps else (lines.ODD,)  # restriction counts on solved odd rows

    def _downward(self, level: int, sweeps: int) -> tuple[int, ...]:
        return *self._smoothing(level, sweeps, lines.EVEN, lines.ODD), lines.RESTRICT

    def descend(self, level: int, sweeps: int) -> None:
        if level or not self._descended:
            self._run(level, *self._downward(level, sweeps))
        self._blank[level + 1], self._descended = True, False

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        stages = (lines.CORRECT, *self._smoothing(level, sweeps, lines.ODD, lines.EVEN))
        if measure:
            # Memory is the limit, so the next cycle's first leg shares this trip. Its rows are solved
            # already if they are the ones that this leg ends on.
            following = self._downward(level, self.pre)
            stages += following[following[0] == stages[-1] :]
            self._descended = True
        return self._run(level, *stages)

    def full_cycles(self) -> int:
        # Near a wall the coarse grids are only first order.
        return 4 if self._walled else 2

    def resume(self, memory: np.ndarray) -> None:
        if self.coarsest:
            self._run(0, lines.RESTRICT)
            self._descended = True

    def solve_coarsest(self, measure: bool) -> float:
        self._run(self.coarsest, lines.EVEN)
        return self._stencil.residual(self._levels[0].u, rhs=self._levels[0].rhs) if measure else 0.0

    def revisits(self, level: int) -> bool:
        return level % 2 == 0  # a grid has half the nodes of the one above, not a quarter


def _fold(grid: Level) -> None:
    """Merge a lone periodic row's couplings to the rows beside it, which are itself."""
    a = grid.couplings
    remaining = 1 - a[WEST] - a[EAST]
    a[SOUTH] = (a[SOUTH] + a[4] + a[5]) / remaining
    a[NORTH] = (a[NORTH] + a[6] + a[7]) / remaining
    a[:2] = a[4:] = 0
    grid.diagonal[:] *= remaining


class PolarHierarchy(LineHierarchy):
    """The same for a grid with a polar axis, which no stencil can hold.

    Cycles run on the rings with the axis held. Each then corrects along one more direction, the
    rings' response to the axis, which is all that holding it left out.
    """

    def __init__(self, stencil: Stencil, shape: str, pre: int, post: int, threads: int) -> None:
        self._whole = whole = stencil.expanded()
        couplings = whole.couplings[:, 1:].copy()
        self._link, couplings[WEST, 0] = couplings[WEST, 0].copy(), 0
        self._rhs = np.zeros_like(whole.rhs[1:])
        rings = Stencil(couplings, whole.diagonal[1:], self._rhs, whole.periodic, jumps=whole.jumps)
        super().__init__(rings, shape, pre, post, threads)
        self._axis = 0.0
        self._response: np.ndarray | None = None
        self._scaled = np.empty(whole.shape)
        if not whole.singular:  # otherwise holding the axis only fixes the constant
            self.load(np.zeros(whole.shape), None)
            self._axis, self._rhs[0] = 1.0, self._link
            for _ in range(4):
                self.cycle()
            response = self.solution()
            whole.residual(response, self._scaled, np.zeros(whole.shape))
            self._response, self._energy = response, -whole.dot(response, self._scaled, weighted=True)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._whole = replace(self._whole, rhs=rhs)
        self._axis = 0.0 if start is None else start[0, 0]
        self._rhs[:] = rhs[1:]
        self._rhs[0] += self._link * self._axis
        super().load(self._rhs, None if start is None else start[1:])

    def solution(self) -> np.ndarray:
        return np.vstack([np.full(len(self._link), self._axis), super().solution()])

    def resume(self, memory: np.ndarray) -> None:
        """Every cycle here ends by loading its own result, so loading is all that resuming takes."""

    def cycle(self, level: int = 0, shape: str | None = None, measure: bool = False) -> float:
        super().cycle(level, shape)
        if level:
            return 0.0
        whole, u = self._whole, self.solution()
        if self._response is not None:
            whole.residual(u, self._scaled, threads=self.threads)
            u += self._response * (whole.dot(self._response, self._scaled, weighted=True) / self._energy)
            self.load(whole.rhs, u)
        return whole.residual(u, threads=self.threads) if measure else 0.0
