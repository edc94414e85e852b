"""The line hierarchy: it builds the levels, and turns each leg of a cycle into a list of stages for `zebra`.

The package's docstring describes the method. `polar` extends it to a grid with a pole.
"""

import functools
import math

import numpy as np

from kernels.multigrid.cycles import Cycles, Hierarchy
from kernels.multigrid.lines.galerkin import blank_weights, weights_size, write_coarse_operator, write_weights
from kernels.multigrid.lines.line_level import LineLevel, allocate_levels
from kernels.multigrid.lines.tridiagonal import factorise
from kernels.multigrid.lines.zebra import CORRECT, RESTRICT, SOLVE_EVEN, SOLVE_ODD, run_leg
from kernels.neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, SOUTH, SOUTH_EAST, SOUTH_WEST, WEST
from kernels.stencil import Stencil
from kernels.threads import over_rows, run_on_threads, useful_threads

Stages = tuple[int, ...]

_WORK_PER_NODE = 4
"""In deciding how many threads pay, a node here counts as this many nodes of a simple pass."""
_LOCALLY_SPLIT_LEVELS = 2
"""Where the conductivity jumps, this many of the finest levels split their interpolation weights by local couplings.

On coarser levels the rows are too far apart for that. `galerkin` describes the weights.
"""

# A region is "cut" if walls leave some nodes of its box out. The coarse levels see a wall only to first order.
_CUT_SMALL_FROM_LEVEL = 4
"""A cut region's levels count as small from this one down."""
_CUT_SMALL_SWEEP_FACTOR = 3
"""A cut region's small levels smooth this many times as much. They see a wall most crudely, and cost very little."""
_CUT_FULL_CYCLES = 4
"""The cycles on each level of a full-multigrid pass over a cut region."""


@functools.lru_cache
def _as_array(stages: Stages) -> np.ndarray:
    return np.array(stages)


class LineHierarchy(Cycles, Hierarchy):
    """Semi-coarsening multigrid for any stencil without a pole. `cycle_type`, `pre` and `post` are as for `Cycles`.

    A sweep solves the even rows and then the odd ones on the way down, and the reverse on the way up. So with
    `pre == post` the cycle is symmetric, as CG would have it.

    Passes over memory limit the speed. So a cycle that is measured also makes the next cycle's first leg, in its own
    last pass, and takes the norm from the residual that this leg restricts.
    """

    needs_cg = True
    exact_norm = False  # the norm leaves out the odd rows, whose residual is round-off

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int, threads: int) -> None:
        super().__init__(cycle_type, pre, post)
        stencil = stencil.expanded()
        self._stencil = stencil
        self._is_cut = not stencil.diagonal.all()  # a node that is no unknown has a zero diagonal
        self._periodic_i = stencil.periodic[0]
        self.threads = 1 if self._periodic_i else useful_threads(threads, _WORK_PER_NODE * stencil.rhs.size)

        self._levels = allocate_levels(stencil)
        self.coarsest = len(self._levels) - 1
        # For each level, whether its iterate is to be taken as zero, whatever the array holds.
        self._is_zero = [True] * len(self._levels)
        # Whether the last cycle has already made the next one's first leg.
        self._has_descended = False

        workspace = np.empty(weights_size(*stencil.shape))
        for level in range(self.coarsest):
            self._factorise(level)
            self._coarsen(level, workspace)
        if self._periodic_i and self.coarsest > 0:
            _fold_onto_itself(self._levels[-1])
        self._factorise(self.coarsest)

    def _threads_on(self, level: int) -> int:
        return useful_threads(self.threads, _WORK_PER_NODE * self._levels[level].u.size)

    def _factorise(self, level: int) -> None:
        grid = self._levels[level]
        singular = self._stencil.singular and level == self.coarsest
        over_rows(functools.partial(factorise, grid, singular), len(grid.u), self._threads_on(level))

    def _coarsen(self, level: int, workspace: np.ndarray) -> None:
        """Write the next level's operator. The interpolation weights are needed only for that, and are not kept."""
        fine = self._levels[level]
        coarse = self._levels[level + 1]
        m, n = fine.u.shape
        threads = self._threads_on(level)
        weights = blank_weights(workspace, m, n)
        split_locally = self._stencil.jumps and level < _LOCALLY_SPLIT_LEVELS
        over_rows(functools.partial(write_weights, fine, self._periodic_i, split_locally, weights), m // 2, threads)
        multiply = functools.partial(write_coarse_operator, fine, self._periodic_i, weights, coarse)
        over_rows(multiply, len(coarse.u), threads)

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._levels[0] = self._levels[0]._replace(rhs=rhs)
        self._is_zero[0] = start is None
        self._has_descended = False
        if start is not None:
            self._levels[0].u[:] = start

    def solution(self) -> np.ndarray:
        u = self._levels[0].u
        return np.zeros_like(u) if self._is_zero[0] else u.copy()

    def resume(self, extra_state: np.ndarray) -> None:
        # The saved iterate has already had the smoothing of the next cycle's first leg. Only its restriction is lost.
        if self.coarsest > 0:
            self._run(0, (RESTRICT,))
            self._has_descended = True

    def descend(self, level: int, sweeps: int) -> None:
        if level > 0 or not self._has_descended:
            self._run(level, self._downward_stages(level, sweeps))
        self._is_zero[level + 1] = True
        self._has_descended = False

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        stages = (CORRECT, *self._smoothing_stages(level, sweeps, (SOLVE_ODD, SOLVE_EVEN)))
        if measure:
            next_leg = self._downward_stages(level, self.pre)
            if next_leg[0] == stages[-1]:
                next_leg = next_leg[1:]  # those rows have just been solved
            stages += next_leg
            self._has_descended = True
        return self._run(level, stages)

    def solve_coarsest(self, measure: bool) -> float:
        self._run(self.coarsest, (SOLVE_EVEN,))  # it is a single row
        if not measure:
            return 0.0
        finest = self._levels[0]
        return self._stencil.residual(finest.u, rhs=finest.rhs)

    def revisits(self, level: int) -> bool:
        return level % 2 == 0  # it takes two levels to quarter the nodes

    def full_cycles(self) -> int:
        return _CUT_FULL_CYCLES if self._is_cut else super().full_cycles()

    def _smoothing_stages(self, level: int, sweeps: int, one_sweep: Stages) -> Stages:
        if sweeps == 0:
            return (SOLVE_ODD,)  # both transfers rely on the odd rows being solved
        if self._is_cut and level >= _CUT_SMALL_FROM_LEVEL:
            sweeps *= _CUT_SMALL_SWEEP_FACTOR
        return one_sweep * sweeps

    def _downward_stages(self, level: int, sweeps: int) -> Stages:
        return (*self._smoothing_stages(level, sweeps, (SOLVE_EVEN, SOLVE_ODD)), RESTRICT)

    def _run(self, level: int, stages: Stages) -> float:
        """Run one leg. Return the norm of the residual that it restricted, or zero if it restricted none."""
        grid = self._levels[level]
        coarse = self._levels[min(level + 1, self.coarsest)]  # the coarsest level has no use for it
        from_zero = self._is_zero[level]
        self._is_zero[level] = False
        # The kernel can do without real zeros only if it starts on the even rows, and no two of those are adjacent.
        # A periodic wrap can make the first and the last of them adjacent.
        if from_zero and (stages[0] != SOLVE_EVEN or self._periodic_i):
            grid.u[:] = 0
            from_zero = False
        work = functools.partial(run_leg, grid, coarse, self._periodic_i, _as_array(stages), from_zero)
        return math.sqrt(sum(run_on_threads(work, self._threads_on(level))))


def _fold_onto_itself(level: LineLevel) -> None:
    """Make the equations of a level's only row tridiagonal, where the first direction is periodic.

    That row is its own west and east neighbour. So those two couplings join the diagonal, and the corner couplings
    join the ones along the row.
    """
    couplings = level.couplings
    new_diagonal = 1 - couplings[WEST] - couplings[EAST]  # as a share of the old
    couplings[SOUTH] = (couplings[SOUTH] + couplings[SOUTH_WEST] + couplings[SOUTH_EAST]) / new_diagonal
    couplings[NORTH] = (couplings[NORTH] + couplings[NORTH_WEST] + couplings[NORTH_EAST]) / new_diagonal
    couplings[[WEST, EAST, SOUTH_WEST, SOUTH_EAST, NORTH_WEST, NORTH_EAST]] = 0
    level.diagonal[:] *= new_diagonal
