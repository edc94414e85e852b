"""Choose the grids of a study that states only an accuracy: a few coarse ones, and then one finer grid a round.

Nothing about the rounds is stored. What the next one needs is read from the results, so such a study resumes and
grows like any other.
"""

import math

import numpy as np

from bench.errors import InputError
from bench.extrapolation import FEWEST_GRIDS
from bench.problems.ladders import ladder, node_count
from bench.problems.problem import Problem
from bench.refining.progress import State, Step, standing
from bench.schema import iteration_error_name, stored_name
from bench.solving.options import memory_needed
from bench.status import CODES, Status
from bench.store.table import NOT_PLANNED, Table
from bench.study.study import Study

_FIRST_ROUND_NODES = 5000
"""The first round has every grid of up to this many nodes. A round takes longer to start than they do to solve."""
_COARSEST_FAILURE = 60
"""A problem is given up if no task converges once √(M·N) is this large. A coarser grid may just miss the region."""
_FINEST_TOO_SINGULAR = 240
"""A problem whose singularity no grid can resolve is given up at this √(M·N)."""


class Rounds:
    """The ladder of each problem of a study, and how much of it is asked for. `memory` is what a task may use."""

    def __init__(self, study: Study, memory: int) -> None:
        assert study.accuracy is not None
        self._study = study
        self._accuracy = study.accuracy
        self._ladders = {label: self._ladder(problem, memory) for label, problem in study.problems.items()}
        self._counts = {
            label: max(FEWEST_GRIDS, sum(node_count(*grid) <= _FIRST_ROUND_NODES for grid in grids))
            for label, grids in self._ladders.items()
        }

    def _ladder(self, problem: Problem, memory: int) -> list[tuple[int, int]]:
        grids = ladder(problem, self._study.max_nodes)
        if not grids:
            raise InputError(
                f'problem "{problem.name}": no grid has as few as max_nodes = {self._study.max_nodes}; raise it'
            )
        is_graded = problem.grading is not None
        methods = self._study.methods.values()
        fitting = [
            grid for grid in grids if all(memory_needed(method, *grid, is_graded) <= memory for method in methods)
        ]
        return fitting or grids[:1]  # Checking the study then says that even this one does not fit.

    def study(self) -> Study:
        """Return the study of the present round. It includes the grids of all the earlier ones."""
        return self._study.on_grids({label: grids[: self._counts[label]] for label, grids in self._ladders.items()})

    def take_in(self, table: Table) -> None:
        """Ask also for the finer grids that a store already has, so that they too are resumed, updated or rerun."""
        for label, grids in self._ladders.items():
            for count, grid in enumerate(grids, 1):
                cells = self._cells(table, label, grid)
                if cells is not None and (table.arrays["status"][cells] != NOT_PLANNED).any():
                    self._counts[label] = max(self._counts[label], count)

    def wanting(self, table: Table) -> list[str]:
        """Return the problems that can gain from a finer grid, given the results so far."""
        return [
            label
            for label, grids in self._ladders.items()
            if self._counts[label] < len(grids) and self._wants_a_finer_grid(table, label)
        ]

    def advance(self, table: Table) -> bool:
        """Add a grid to each problem that wants one, and say whether any did."""
        wanting = self.wanting(table)
        for label in wanting:
            self._counts[label] += 1
        return bool(wanting)

    def _cells(self, table: Table, label: str, grid: tuple[int, int]) -> tuple[np.ndarray, ...] | None:
        """Return the index of the study's tasks of one problem on one grid, or None if the table lacks them."""
        study = self._study
        wanted = ([label], study.methods, [grid[0]], [grid[1]], None, study.tolerances)
        positions = [
            [place for place, name in enumerate(labels) if names is None or name in names]
            for labels, names in zip(table.axes.values(), wanted, strict=True)
        ]
        return np.ix_(*positions) if all(positions) else None

    def _most_exact(self, table: Table, label: str, grid: tuple[int, int]) -> dict[str, float] | None:
        """Return the numbers of the converged task with the least iteration error, or None if none has converged."""
        cells = self._cells(table, label, grid)
        if cells is None:
            return None
        is_converged = table.arrays["status"][cells] == CODES[Status.CONVERGED]
        if not is_converged.any():
            return None
        best = np.where(is_converged, np.nan_to_num(table.arrays["iteration_error"][cells], nan=1), np.inf).argmin()
        return {name: array[cells].flat[best] for name, array in table.arrays.items() if array.shape == table.shape}

    def _wants_a_finer_grid(self, table: Table, label: str) -> bool:
        problem = self._study.problems[label]
        grids = self._ladders[label][: self._counts[label]]
        results = [self._most_exact(table, label, grid) for grid in grids]
        size = math.sqrt(math.prod(grids[-1]))
        finest = results[-1]
        if finest is None:
            return size < _COARSEST_FAILURE
        if not problem.quantities:
            return bool(finest["unresolved"] or finest["error_l2"] > self._accuracy * finest["solution_range"])

        singularity = None
        if problem.grading is not None:
            from bench.problems.graded.layout import layout_of

            singularity = layout_of(problem).singularity
        if singularity is not None and singularity.is_unresolved:
            return size < _FINEST_TOO_SINGULAR
        steps = [_step(grid, result, problem) for grid, result in zip(grids, results, strict=True) if result]
        states = [standing(steps, name, self._accuracy, singularity is not None).state for name in problem.quantities]
        return State.OPEN in states


def _step(grid: tuple[int, int], result: dict[str, float], problem: Problem) -> Step:
    """Return a task's quantities without their iteration errors. One that is lost in rounding becomes infinite."""
    values = {}
    for name in problem.quantities:
        iteration_error = result[iteration_error_name(stored_name(name))]
        values[name] = result[stored_name(name)] - (0 if math.isnan(iteration_error) else iteration_error)
    return Step(*grid, values, not result["unresolved"], bool(result["off_grid"]), result["corner_offset"])
