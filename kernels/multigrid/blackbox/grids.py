"""Build the grids, and cycle on them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.multigrid.blackbox import coarsening, fine, legs
from kernels.multigrid.blackbox.exact import Coarsest, Interfaces
from kernels.multigrid.blackbox.galerkin import recipe
from kernels.multigrid.blackbox.layout import EMPTY, WEIGHTS, Grid, Level, Plan, sizes
from kernels.multigrid.cycles import Cycles
from kernels.simd import WIDE, aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import run_on_threads, useful_threads


class Settings(NamedTuple):
    """What suits an operator. `coarsest` is the most nodes to solve directly.

    `shape` is the cycle: V, W or F, or "auto" for V cycles that become W cycles if they converge slowly.
    `lines` smooths by columns, and not by points. With `accelerated`, each step is the best mix of the cycle's
    correction and the step before. With `convective`, restriction differs from interpolation.
    """

    coarsest: int
    shape: str = "auto"
    pre: int = 1
    post: int = 1
    lines: bool = False
    accelerated: bool = True
    convective: bool = False
    precision: type = np.float32


@functools.lru_cache
def _array(*stages: int) -> np.ndarray:
    return np.array(stages, int)


def _levels(stencil: Stencil, settings: Settings, plan: Plan) -> list[Level]:
    shapes = [stencil.shape]
    while math.prod(shapes[-1]) > settings.coarsest and min(shapes[-1]) > 3:
        shapes.append(((shapes[-1][0] + 1) // 2, (shapes[-1][1] + 1) // 2))
    fields = [[plan.rows(m, sizes(n)[2]) for _ in ("u", "rhs")] for m, n in shapes]
    levels: list[Level] = []
    restriction = settings.convective * WEIGHTS * WIDE
    for (m, n), (u, rhs) in zip(shapes, fields, strict=True):
        links, (vectors, half, pitch) = 8 if levels else len(stencil.couplings), sizes(n)
        operator, weights = (
            plan.room((2 * m * vectors + 1) * (links + 2) * WIDE),
            plan.room((m + 1) // 2 * vectors * (WEIGHTS * WIDE + restriction)),
        )
        levels.append(
            Level(m, n, int(stencil.periodic[1]), links, vectors, half, pitch, u, rhs, operator, weights, restriction)
        )
    return levels


class Grids(Cycles):
    """Solves approximately for the correction, in `top.u`, whose residual is in `top.rhs`."""

    def __init__(self, stencil: Stencil, settings: Settings, threads: int) -> None:
        super().__init__(settings.shape, settings.pre, settings.post)
        self.settings, self.threads, (m, n), plan = (
            settings,
            useful_threads(threads, stencil.rhs.size),
            stencil.shape,
            Plan(),
        )
        vectors, half, pitch = sizes(n)
        scratch = np.array([plan.room(coarsening.WORKSPACE_HALVES * half) + WIDE for _ in range(self.threads)])
        previous, changes = plan.rows(m, pitch), plan.rows(m * settings.lines, half)
        levels = _levels(stencil, settings, plan)
        pivots = [plan.room(2 * (level.rows + 1) * level.vectors * WIDE * settings.lines) for level in levels]
        self.block, self.top, self.coarsest = aligned_zeros(plan.size, settings.precision), levels[0], len(levels) - 1
        self.extras = legs.Extras(previous, changes, scratch, np.zeros((m, 4)))
        self._grids = [
            Grid(
                level,
                coarse,
                np.full((2 * level.rows + 2, level.vectors), EMPTY),
                np.empty(((level.rows + 1) // 2, level.vectors), int),
                np.empty((2 * level.rows * settings.lines, level.vectors), int),
            )
            for level, coarse in zip(levels, [*levels[1:], levels[-1]], strict=True)
        ]
        unit = math.ldexp(1, -math.frexp(stencil.diagonal[:: max(m // 16, 1)].max() or stencil.diagonal.max())[1])
        inner = np.zeros(vectors * fine.PAIR)
        inner[1 : n - 1] = 1
        self.equations = fine.Equations(
            stencil.couplings, stencil.row_sum, stencil.diagonal, unit, np.empty((m, vectors), int), inner
        )
        self._by_rows(
            self.top, m, functools.partial(fine.pack, self.block, self.top, self._grids[0].records, self.equations)
        )
        for grid, coarse, start in zip(self._grids, self._grids[1:], pivots, strict=False):
            self._by_rows(grid.level, coarse.level.rows, functools.partial(self._coarsen, grid, coarse))
            if settings.lines:
                coarsening.factorise_columns(self.block, grid, start, scratch[0])
        self._direct = Coarsest(self.block, levels[-1], self._grids[-1].records, stencil.singular)
        self.interfaces: list[Interfaces] = []
        self._blank, self._mirrored = [True] * len(levels), False

    def _share(self, level: Level) -> int:
        return useful_threads(self.threads, 2 * level.rows * level.columns)

    def _by_rows(self, level: Level, count: int, work: Callable[[int, int, int], None]) -> None:
        """Call `work(scratch, first, last)` on each thread's share of so many rows."""
        threads, scratch = self._share(level), self.extras.scratch
        run_on_threads(
            lambda group: work(
                scratch[group.number], count * group.number // threads, count * (group.number + 1) // threads
            ),
            threads,
        )

    def _coarsen(self, grid: Grid, coarse: Grid, scratch: int, first: int, last: int) -> None:
        how = recipe(grid.level.links)
        space = coarsening.Workspace(
            int(scratch) - WIDE, np.empty(grid.level.vectors, int), np.empty((3, len(how.terms)), int)
        )
        coarsening.coarsen(self.block, grid, coarse.records, how, space, first, last)

    def strengthen(self, interfaces: bool) -> None:
        """Make symmetric cycles, as CG needs on hard problems, with solves along the interfaces if asked.

        Without those solves, an automatic cycle becomes a W cycle. A cycle that was named keeps its shape.
        """
        self._mirrored = True
        if self.settings.shape == "auto":
            self.shape = "V" if interfaces else "W"
        if interfaces and not self.interfaces:
            self.interfaces = [Interfaces(self.block, grid.level, grid.records) for grid in self._grids[:-1]]

    def _run(self, level: int, *stages: int) -> None:
        if stages:
            grid = self._grids[level]
            run_on_threads(
                functools.partial(legs.leg, self.block, grid, _array(*stages), self.extras), self._share(grid.level)
            )

    def _smooth(self, level: int, opening: list[int], sweeps: int, backwards: bool, closing: list[int]) -> None:
        grid = self._grids[level]
        if self.settings.lines:
            self._run(level, *opening)
            halves = _array(*(1, 0) * sweeps if backwards else (0, 1) * sweeps)
            run_on_threads(
                functools.partial(legs.zebra, self.block, grid, halves, self.extras), self._share(grid.level)
            )
            return self._run(level, *closing)
        colours = (
            [legs.RED, legs.BLACK]
            if grid.level.links == 4
            else [legs.EVEN_EVEN, legs.EVEN_ODD, legs.ODD_EVEN, legs.ODD_ODD]
        )
        stages = opening + colours[:: -1 if backwards else 1] * sweeps
        if stages[:2] == [legs.ZERO, colours[0]]:
            stages[:2] = [legs.FIRST]
        self._run(level, *stages, *closing)

    def descend(self, level: int, sweeps: int) -> None:
        closing = [legs.WAIT, legs.RESTRICT]
        self._smooth(level, [legs.ZERO] * self._blank[level], sweeps, False, [] if self.interfaces else closing)
        if self.interfaces:
            self.interfaces[level].solve()
            self._run(level, legs.WRAP, *closing)
        self._blank[level], self._blank[level + 1] = False, True

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        """With `measure`, also write the sums from which a step is chosen."""
        if self.interfaces:
            self._run(level, legs.PROLONG)
            self.interfaces[level].solve()
        self._smooth(
            level, [legs.WRAP if self.interfaces else legs.PROLONG], sweeps, self._mirrored, [legs.PRODUCTS] * measure
        )
        return 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._direct.solve()
        self._run(0, *[legs.PRODUCTS] * measure)
        return 0.0

    def correct(self, full: bool, measure: bool) -> None:
        """Make a cycle, or a full pass, from zero."""
        self._blank[0] = True
        self.iterate(full, measure)
