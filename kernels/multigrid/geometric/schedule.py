"""Write out a geometric cycle as a table, so that one call of the kernel in `wavefront` can run all of it.

A *leg* is the work on one level on the way down, or up. It is a list of *stages*, each of which is one operation on
every row of that level. A V(1, 1) cycle on three levels is:

    level  count  stages
      0      4    CLEAR_COARSE  FIRST_RED  BLACK  RESTRICT
      1      4    CLEAR_COARSE  FIRST_RED  BLACK  RESTRICT
      2      1    SOLVE
      1      3    PROLONG  RED  BLACK
      0      5    PROLONG  RED  BLACK  ADD_CORRECTION  POSE_RESIDUAL
"""

import functools
from typing import NamedTuple

import numpy as np

from kernels.multigrid.cycles import Cycles

# The stages. They are plain integers, as the kernel reads them from an array.
RED = 0  # relax the nodes with even i + j
BLACK = 1  # relax those with odd i + j
FIRST_RED = 2  # as RED, for an iterate that is to be taken as zero
CLEAR = 3  # set the iterate to zero, where no sweep follows that could begin with FIRST_RED
CLEAR_COARSE = 4  # set the next level's right-hand side to zero, for RESTRICT to add to
RESTRICT = 5  # restrict the residual to the next level's right-hand side
PROLONG = 6  # interpolate the next level's iterate, and add it to this one's
ADD_CORRECTION = 7  # add level 0's iterate, which is the correction, to the problem's iterate in doubles
POSE_RESIDUAL = 8  # make the problem's residual level 0's right-hand side, and measure it
SOLVE = 9  # solve the coarsest level, which is one node

# The columns of `Schedule.legs`.
LEVEL = 0
STAGE_COUNT = 1
FIRST_STAGE = 2

_OMEGA = 1.15
"""Over-relaxing red-black smoothing by this much halves the cycle's convergence factor."""
_TUNED_OMEGAS_DOWN = (1.29, 1.8, 1.4, 1.17)
_TUNED_OMEGAS_UP = (1.13, 1.22, 1.04, 1.0)
"""ω for each half sweep down and up a (2, 2) cycle, from a numerical search over mixed sizes, shapes and data."""


class CycleOptions(NamedTuple):
    """What a hierarchy's schedules depend on. `cycle_type`, `pre` and `post` are as for `Cycles`."""

    cycle_type: str
    pre: int
    post: int
    coarsens_both_ways: tuple[bool, ...]  # for each level, whether the next halves both its rows and its columns


class Schedule(NamedTuple):
    """The legs of one cycle or full-multigrid pass, in the order in which they run. Each array has a row a leg."""

    legs: np.ndarray  # the level, the number of stages, and the stages, padded with zeros
    omegas: np.ndarray  # column s is ω for stage s, if that stage relaxes


class _Leg(NamedTuple):
    level: int
    stages: list[int]


@functools.lru_cache
def make_schedule(options: CycleOptions, full: bool, residual_is_posed: bool) -> Schedule:
    """Return the schedule of a cycle, or with `full` of a full-multigrid pass. Its arrays must not be changed.

    A cycle ends by posing the residual for the next. Unless `residual_is_posed`, it must also begin by doing so.
    """
    recorder = _LegRecorder(options)
    recorder.iterate(full)
    if not residual_is_posed:
        recorder.legs[0].stages.insert(0, POSE_RESIDUAL)

    width = FIRST_STAGE + max(len(leg.stages) for leg in recorder.legs)
    legs = np.zeros((len(recorder.legs), width), np.int64)
    omegas = np.full(legs.shape, _OMEGA)
    down, up = half_sweep_omegas(options.pre, options.post)
    for k, (level, stages) in enumerate(recorder.legs):
        legs[k, LEVEL] = level
        legs[k, STAGE_COUNT] = len(stages)
        legs[k, FIRST_STAGE : FIRST_STAGE + len(stages)] = stages
        half_sweeps = [s for s, stage in enumerate(stages) if stage in (RED, BLACK, FIRST_RED)]
        if half_sweeps:
            omegas[k, half_sweeps] = up if PROLONG in stages else down
    return Schedule(legs, omegas)


def half_sweep_omegas(pre: int, post: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return ω for each half sweep on the way down a cycle, and for each on the way up."""
    if pre == post == 2:
        return _TUNED_OMEGAS_DOWN, _TUNED_OMEGAS_UP
    return (_OMEGA,) * (2 * pre), (_OMEGA,) * (2 * post)


class _LegRecorder(Cycles):
    """Goes through the recursion of a cycle without computing anything, and notes each leg in `legs`."""

    def __init__(self, options: CycleOptions) -> None:
        super().__init__(options.cycle_type, options.pre, options.post)
        self._coarsens_both_ways = options.coarsens_both_ways
        self.coarsest = len(options.coarsens_both_ways) - 1
        self.legs: list[_Leg] = []
        # For each level, whether its next descent is to take the iterate as zero, whatever the block holds.
        self._starts_from_zero = [True] * (self.coarsest + 1)

    def descend(self, level: int, sweeps: int) -> None:
        smoothing = [RED, BLACK] * sweeps
        if self._starts_from_zero[level]:
            smoothing = [FIRST_RED, *smoothing[1:]] if smoothing else [CLEAR]
        self.legs.append(_Leg(level, [CLEAR_COARSE, *smoothing, RESTRICT]))
        self._starts_from_zero[level + 1] = True

    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        smoothing = [RED, BLACK] * sweeps
        self._end_visit(level, [PROLONG, *smoothing])
        return 0.0

    def solve_coarsest(self, measure: bool) -> float:
        self._end_visit(self.coarsest, [SOLVE])
        return 0.0

    def revisits(self, level: int) -> bool:
        # Where only one direction is coarsened, it takes two levels to quarter the nodes.
        return self._coarsens_both_ways[level - 1] or level % 2 == 0

    def _end_visit(self, level: int, stages: list[int]) -> None:
        """Note the last leg of a visit to a level.

        Level 0 hands its correction over to the problem, and so starts again from zero. On any other level, a second
        visit continues from the iterate that this one leaves.
        """
        if level == 0:
            stages = [*stages, ADD_CORRECTION, POSE_RESIDUAL]
        self.legs.append(_Leg(level, stages))
        self._starts_from_zero[level] = level == 0
