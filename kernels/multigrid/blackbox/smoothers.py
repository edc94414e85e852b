"""The smoothers of black-box multigrid, as a table of parts that the cycle in `grids` calls alike.

Each is Gauss-Seidel by colours. A sweep relaxes the colours in the order of these numbers:

    RED_BLACK      FOUR_COLOUR      ZEBRA_LINES
    1 2 1 2        1 2 1 2          1 2 1 2
    2 1 2 1        3 4 3 4          1 2 1 2
    1 2 1 2        1 2 1 2          1 2 1 2

A nine-point operator needs four colours, because it couples diagonal neighbours. Zebra relaxation solves each column
as a whole.

The cycle also hands a smoother the stages that come before and after it, such as a prolongation or a restriction, so
that a point smoother can run them all in one pass over memory (see `pipeline`).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.multigrid.blackbox.layout import EVEN, ODD, CycleBuffers, IndexedLevel, Level
from kernels.multigrid.blackbox.line_relaxation import relax_columns
from kernels.multigrid.blackbox.pipeline import Stage, run_pipeline
from kernels.threads import run_on_threads

Stages = tuple[Stage, ...]
Colours = tuple[int, ...]
"""Stages of the pipeline for a point smoother, and parities of columns for the line smoother."""

_FIRST_COLOUR_FROM_ZERO = ((Stage.ZERO, Stage.RED), (Stage.ZERO, Stage.EVEN_EVEN))
"""The openings of a pass that `Stage.ZERO_AND_FIRST_COLOUR` can replace."""


@functools.lru_cache
def _as_array(values: tuple[int, ...]) -> np.ndarray:
    """Return the array that a kernel takes. Cycles repeat the same few, so they are cached."""
    return np.array(values, int)


class LevelRunner(NamedTuple):
    """Runs the kernels of a cycle on one level, with the number of threads that suits its size."""

    block: np.ndarray
    grid: IndexedLevel
    buffers: CycleBuffers
    threads: int

    def run_stages(self, stages: tuple[int, ...]) -> None:
        """Run these stages of the pipeline in one pass, if there are any."""
        if stages:
            work = functools.partial(run_pipeline, self.block, self.grid, _as_array(stages), self.buffers)
            run_on_threads(work, self.threads)

    def relax_columns(self, parities: Colours) -> None:
        """Solve the even or odd columns, for each of `parities` in turn."""
        work = functools.partial(relax_columns, self.block, self.grid, _as_array(parities), self.buffers.line_changes)
        run_on_threads(work, self.threads)


def _relax_points(runner: LevelRunner, before: Stages, colours: Colours, after: Stages) -> None:
    stages = before + colours + after
    if stages[:2] in _FIRST_COLOUR_FROM_ZERO:
        stages = (Stage.ZERO_AND_FIRST_COLOUR, *stages[2:])
    runner.run_stages(stages)


def _relax_lines(runner: LevelRunner, before: Stages, colours: Colours, after: Stages) -> None:
    # The solve of a column needs all rows at once, so it cannot be a stage of the pipeline.
    runner.run_stages(before)
    runner.relax_columns(colours)
    runner.run_stages(after)


class Smoother(NamedTuple):
    """The colours of one sweep, and the function that relaxes a sequence of them between other stages."""

    colours: Colours
    relax: Callable[[LevelRunner, Stages, Colours, Stages], None]

    def smooth(self, runner: LevelRunner, before: Stages, sweeps: int, after: Stages, reverse: bool = False) -> None:
        """Run the stages `before`, the sweeps, and the stages `after`. `reverse` reverses each sweep's colours."""
        sweep = self.colours[::-1] if reverse else self.colours
        self.relax(runner, before, sweep * sweeps, after)


RED_BLACK = Smoother((Stage.RED, Stage.BLACK), _relax_points)
FOUR_COLOUR = Smoother((Stage.EVEN_EVEN, Stage.EVEN_ODD, Stage.ODD_EVEN, Stage.ODD_ODD), _relax_points)
ZEBRA_LINES = Smoother((EVEN, ODD), _relax_lines)


def smoother_for(level: Level, lines: bool) -> Smoother:
    """Return the line smoother if `lines` asks for it, or else the point smoother that suits the level's operator."""
    if lines:
        return ZEBRA_LINES
    return RED_BLACK if level.neighbours == 4 else FOUR_COLOUR
