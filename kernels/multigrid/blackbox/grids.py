"""Build the levels of black-box multigrid, and make one cycle on them.

`Grids` lays out the block (see `layout`), has `packing` and `coarsening` fill it, and supplies the steps of the
recursion in `kernels.multigrid.cycles`. It knows nothing of the iterate: `hierarchy` gives it a residual, and takes the
correction. `kernels.multigrid.choice` picks the `Settings`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.multigrid.blackbox.coarsening import WORKSPACE_HALVES, coarsen
from kernels.multigrid.blackbox.direct_solvers import CoarseSolver, InterfaceSolver
from kernels.multigrid.blackbox.flexible_cg import InnerProducts
from kernels.multigrid.blackbox.layout import BlockPlan, CycleBuffers, IndexedLevel, Level, row_sizes
from kernels.multigrid.blackbox.line_relaxation import factorise_columns
from kernels.multigrid.blackbox.packing import pack_operator, stencil_arrays
from kernels.multigrid.blackbox.pipeline import Stage
from kernels.multigrid.blackbox.records import COARSE_NEIGHBOURS, EMPTY, WEIGHT_PLANES
from kernels.multigrid.blackbox.smoothers import LevelRunner, Stages, smoother_for
from kernels.multigrid.cycles import Cycles
from kernels.simd import WIDE, aligned_zeros
from kernels.stencil import Stencil
from kernels.threads import ThreadGroup, run_on_threads, useful_threads

_THINNEST_GRID = 3
"""A level with no more rows or columns than this is not coarsened. Its band is narrow, so it is cheap to solve."""

_ZERO: Stages = (Stage.ZERO,)
_RESTRICT: Stages = (Stage.WAIT, Stage.RESTRICT)
_PROLONG: Stages = (Stage.PROLONG,)
_FILL_GHOSTS: Stages = (Stage.FILL_GHOSTS,)
_INNER_PRODUCTS: Stages = (Stage.INNER_PRODUCTS,)


class Settings(NamedTuple):
    """The choices that suit black-box multigrid to one operator."""

    most_direct_nodes: int  # a level with at most this many nodes is solved directly
    cycle_type: str = "auto"  # "V", "W", "F", or "auto" for V cycles that become W cycles if they are slow
    pre: int = 1  # smoothing sweeps before the coarse correction
    post: int = 1  # and after it
    lines: bool = False  # smooth by whole columns, and not by points
    accelerated: bool = True  # make each step one of flexible CG, with the cycle as its preconditioner
    convective: bool = False  # derive restriction from Aᵀ, and interpolation from the symmetric part of A
    precision: type = np.float32  # of the levels; the iterate is always in double precision


def _level_shapes(finest: tuple[int, ...], most_direct_nodes: int) -> list[tuple[int, ...]]:
    """Return the (rows, columns) of each level, finest first. Each keeps the even rows and columns of the last."""
    shapes = [finest]
    while math.prod(shapes[-1]) > most_direct_nodes and min(shapes[-1]) > _THINNEST_GRID:
        m, n = shapes[-1]
        shapes.append(((m + 1) // 2, (n + 1) // 2))
    return shapes


def _plan_buffers(plan: BlockPlan, stencil: Stencil, lines: bool, threads: int) -> CycleBuffers:
    """Reserve the working storage. The set-up needs the most scratch, and the cycles use the start of the same."""
    m, n = stencil.shape
    sizes = row_sizes(n)
    scratch = np.array([plan.reserve(WORKSPACE_HALVES * sizes.half) + WIDE for _ in range(threads)])
    previous_step = plan.reserve_field(m, sizes.pitch)
    line_changes = plan.reserve_field(m if lines else 0, sizes.half)
    inner_products = np.zeros((m, len(InnerProducts._fields)))
    return CycleBuffers(previous_step, line_changes, scratch, inner_products)


def _plan_levels(plan: BlockPlan, stencil: Stencil, settings: Settings) -> list[Level]:
    """Reserve the fields of all levels, and then their pools, which are large enough even if no record is shared."""
    shapes = _level_shapes(stencil.shape, settings.most_direct_nodes)
    fields = []
    for m, n in shapes:
        pitch = row_sizes(n).pitch
        u = plan.reserve_field(m, pitch)
        rhs = plan.reserve_field(m, pitch)
        fields.append((u, rhs))

    restriction_offset = WEIGHT_PLANES * WIDE if settings.convective else 0
    weight_record_size = WEIGHT_PLANES * WIDE + restriction_offset
    levels: list[Level] = []
    for (m, n), (u, rhs) in zip(shapes, fields, strict=True):
        sizes = row_sizes(n)
        neighbours = COARSE_NEIGHBOURS if levels else len(stencil.couplings)
        operator_record_size = (neighbours + 2) * WIDE
        operator_pool = plan.reserve((2 * m * sizes.vectors + 1) * operator_record_size)
        weight_pool = plan.reserve((m + 1) // 2 * sizes.vectors * weight_record_size)
        levels.append(
            Level(
                rows=m,
                columns=n,
                periodic=int(stencil.periodic[1]),
                neighbours=neighbours,
                vectors=sizes.vectors,
                half=sizes.half,
                pitch=sizes.pitch,
                u=u,
                rhs=rhs,
                operator_pool=operator_pool,
                weight_pool=weight_pool,
                restriction_offset=restriction_offset,
            )
        )
    return levels


def _plan_pivot_pools(plan: BlockPlan, levels: list[Level]) -> list[int]:
    """Reserve each level's pool for the pivots of the line smoother."""
    return [plan.reserve(2 * (level.rows + 1) * level.vectors * WIDE) for level in levels]


def _with_indices(level: Level, coarse: Level, lines: bool) -> IndexedLevel:
    """Allocate a level's indices, which the set-up then fills."""
    half_rows = 2 * level.rows
    return IndexedLevel(
        level,
        coarse,
        # With an odd number of rows, restriction reads one row beyond the last.
        operator_index=np.full((half_rows + 2, level.vectors), EMPTY),
        weight_index=np.empty(((level.rows + 1) // 2, level.vectors), int),
        pivot_index=np.empty((half_rows if lines else 0, level.vectors), int),
    )


def _share_rows(runner: LevelRunner, rows: int, work: Callable[[int, int, int], None]) -> None:
    """Call `work(scratch, first, stop)` on each of a level's threads, with its equal share of this many rows."""

    def work_on_share(group: ThreadGroup) -> None:
        first = rows * group.number // runner.threads
        stop = rows * (group.number + 1) // runner.threads
        work(runner.buffers.scratch[group.number], first, stop)

    run_on_threads(work_on_share, runner.threads)


class Grids(Cycles):
    """All levels of one operator.

    `compute_correction` approximately solves A·u = rhs, for the fields of `finest` in `block`.

    Levels are numbered from 0, the finest, to `coarsest`. In the methods of a cycle, `measure` asks for the inner
    products of flexible CG, in `buffers.inner_products`. No residual norm is computed, so those methods return zero.
    """

    def __init__(self, stencil: Stencil, settings: Settings, threads: int) -> None:
        super().__init__(settings.cycle_type, settings.pre, settings.post)
        self.settings = settings
        self.threads = useful_threads(threads, stencil.rhs.size)

        plan = BlockPlan()
        self.buffers = _plan_buffers(plan, stencil, settings.lines, self.threads)
        levels = _plan_levels(plan, stencil, settings)
        pivot_pools = _plan_pivot_pools(plan, levels) if settings.lines else []
        self.block = aligned_zeros(plan.size, settings.precision)
        self.finest = levels[0]
        self.coarsest = len(levels) - 1
        self.stencil_arrays = stencil_arrays(stencil, self.finest)

        self._runners: list[LevelRunner] = []
        for level, coarse in zip(levels, [*levels[1:], levels[-1]], strict=True):
            grid = _with_indices(level, coarse, settings.lines)
            # Each node counts twice, so these passes use threads from half the usual size on.
            level_threads = useful_threads(self.threads, 2 * level.rows * level.columns)
            self._runners.append(LevelRunner(self.block, grid, self.buffers, level_threads))
        self._smoothers = [smoother_for(level, settings.lines) for level in levels]

        self._build_operators(pivot_pools)
        coarsest_index = self._runners[-1].grid.operator_index
        self._coarse_solver = CoarseSolver(self.block, levels[-1], coarsest_index, stencil.singular)
        self._interface_solvers: list[InterfaceSolver] = []
        self._reverse_post_smoothing = False
        # Whether a level's u counts as zero. It is cleared only as part of the next pass over it.
        self._starts_from_zero = [True] * len(levels)

    def _build_operators(self, pivot_pools: list[int]) -> None:
        """Write the records of every level, from the finest down."""
        finest_index = self._runners[0].grid.operator_index
        pack_rows = functools.partial(pack_operator, self.block, self.finest, finest_index, self.stencil_arrays)
        _share_rows(self._runners[0], self.finest.rows, pack_rows)
        for level in range(self.coarsest):
            runner = self._runners[level]
            coarse = self._runners[level + 1].grid
            _share_rows(runner, coarse.level.rows, functools.partial(coarsen, self.block, runner.grid, coarse))
            if self.settings.lines:
                factorise_columns(self.block, runner.grid, pivot_pools[level], self.buffers.scratch[0])

    def strengthen(self, solve_interfaces: bool) -> None:
        """Reverse the order of post-smoothing from now on, since CG needs symmetric cycles on hard problems.

        With `solve_interfaces`, every level but the coarsest also gets an `InterfaceSolver`. An automatic cycle is a V
        cycle with those, and a W cycle without. A cycle that was named keeps its shape.
        """
        self._reverse_post_smoothing = True
        if self.settings.cycle_type == "auto":
            self.cycle_type = "V" if solve_interfaces else "W"
        if solve_interfaces and not self._interface_solvers:
            grids = [runner.grid for runner in self._runners[:-1]]
            self._interface_solvers = [InterfaceSolver(self.block, grid.level, grid.operator_index) for grid in grids]

    def descend(self, level: int, sweeps: int) -> None:
        """Smooth, solve along the interfaces if that is on, and restrict the residual to the next level."""
        runner = self._runners[level]
        smoother = self._smoothers[level]
        before = _ZERO if self._starts_from_zero[level] else ()
        if self._interface_solvers:
            smoother.smooth(runner, before, sweeps, after=())
            self._interface_solvers[level].solve()
            runner.run_stages(_FILL_GHOSTS + _RESTRICT)
        else:
            smoother.smooth(runner, before, sweeps, after=_RESTRICT)
        self._starts_from_zero[level] = False
        self._starts_from_zero[level + 1] = True

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        """Add the next level's correction, solve along the interfaces if that is on, and smooth."""
        runner = self._runners[level]
        if self._interface_solvers:
            runner.run_stages(_PROLONG)
            self._interface_solvers[level].solve()
            before = _FILL_GHOSTS
        else:
            before = _PROLONG
        after = _INNER_PRODUCTS if measure else ()
        self._smoothers[level].smooth(runner, before, sweeps, after, reverse=self._reverse_post_smoothing)
        return 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._coarse_solver.solve()
        if measure:  # which happens only if the coarsest level is also the finest
            self._runners[0].run_stages(_INNER_PRODUCTS)
        return 0.0

    def compute_correction(self, full: bool, measure: bool) -> None:
        """Make one cycle from u = 0, or with `full`, one full-multigrid pass."""
        self._starts_from_zero[0] = True
        self.iterate(full, measure)
