"""`Study`: six axes, whose product is the tasks that a user asks for, and the options with which those run.

A study only declares work. `planning` compares it with a store, and `bench.cluster` runs what is missing.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import machine
from bench.changes.inputs import Paths, checked_inputs
from bench.errors import InputError, canonical, describe, share, whole
from bench.extrapolation import FEWEST_GRIDS
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.refining.refine import FEWEST_NODES, MAX_NODES
from bench.schema import DIMENSIONS, OMEGA_AXIS, RESERVED, check_cells, stored_name
from bench.solving.options import Options
from bench.study.axes import AxisValues, float_labels, grid_pairs, items_by_label, size_labels
from bench.study.duplicates import StudyWarning, duplicate_warnings


class Task(NamedTuple):
    """The labels of one solve, as `where` gets them. `omega` is NaN for a method that takes none, or picks its own."""

    problem: str
    method: str
    M: int
    N: int
    omega: float
    tolerance: float


class Study:
    """The product of six axes, each one value or a sequence. See docs/studies.md.

    `problem` and `method` take objects, names, or labels such as "annulus(p=3)". `M` and `N` are the intervals along
    the two coordinates. Without `N`, each grid has N = M; `grids` lists (M, N) pairs instead of both. Without `omega`,
    each method picks its own.

    `accuracy` is the share of itself to which each quantity is wanted, and by which the findings judge. With it, the
    grids may be left out: each problem then gets ever finer ones, until it reaches that accuracy or `max_nodes`.

    `where(task)` keeps a task if it returns true. `inputs` lists files and folders on which the user's problems and
    methods depend, for when their reading cannot be tracked. The options are `criterion`, `max_iterations`, `timeout`,
    `repeats`, `threads`, `exclusive` and `keep`. Bad input raises `InputError`.
    """

    # If a user's function refers to the study itself, its digest covers the attributes of the instance, private ones
    # too. So adding or renaming one makes the results of such a function look outdated. That is why these are set
    # on the instance only if they are given.
    accuracy: float | None = None
    max_nodes = MAX_NODES
    chooses_grids = False
    """Whether the study names no grids. `bench.cluster.rounds` then chooses them, by way of `on_grids`."""
    _grids_by_problem: dict[str, list[tuple[int, int]]] | None = None

    def __init__(
        self,
        problem: AxisValues = None,
        method: AxisValues = None,
        M: AxisValues = None,
        N: AxisValues = None,
        omega: AxisValues = None,
        tolerance: AxisValues = 1e-8,
        *,
        grids: AxisValues = None,
        where: Callable[[Task], bool] | None = None,
        inputs: Paths | None = None,
        accuracy: float | str | None = None,
        max_nodes: int | None = None,
        **options: object,
    ) -> None:
        _refuse_misspelt_arguments(options)
        self.options = Options.checked(**options)

        _require("problem", problem, example="square_laplace")
        _require("method", method, example="sor")
        self.problems: dict[str, Problem] = items_by_label(PROBLEMS, problem)
        self.methods: dict[str, Method] = items_by_label(METHODS, method)
        self.omegas = [math.nan] if omega is None else float_labels("omega", omega)
        self.tolerances = float_labels("tolerance", tolerance)
        self.quantities = _quantity_variables(self.problems.values())
        """The names of the dataset's variables that hold the problems' quantities."""

        if where is not None and not callable(where):
            raise InputError(f"where is {where!r}; give a function, such as lambda task: task.M >= task.N")
        self._where = where
        self.inputs = checked_inputs(inputs)
        self.source = ""
        """The text of the study's file, if it came from one. `loader` sets this, and `file`."""
        self.file: Path | None = None

        self.warnings = duplicate_warnings("problem", self.problems) + duplicate_warnings("method", self.methods)
        for text in self.warnings:
            warnings.warn(text, StudyWarning, stacklevel=2)

        if accuracy is not None:
            self.accuracy = share("accuracy", accuracy)
        if accuracy is not None and M is None and N is None and grids is None:
            self.chooses_grids = True
            _require_something_to_judge(self.problems.values())
            if max_nodes is not None:
                self.max_nodes = whole("max_nodes", max_nodes, FEWEST_NODES)
        elif max_nodes is not None:
            raise InputError("max_nodes limits the grids that a study chooses; give an accuracy, and no M, N or grids")
        self._set_grids(_GridAxes([], [], []) if self.chooses_grids else _grid_axes(M, N, grids))

    def _set_grids(self, grid_axes: "_GridAxes") -> None:
        self._pairs = grid_axes.pairs
        self.axes: dict[str, list[Any]] = {
            "problem": list(self.problems),
            "method": list(self.methods),
            "M": grid_axes.M,
            "N": grid_axes.N,
            "omega": self.omegas,
            "tolerance": self.tolerances,
        }
        """The labels along each axis, in the order of the dataset's dimensions."""

        # Each quantity is stored with its iteration error, and each repeat with its time.
        extra_variables = 2 * len(self.quantities) + self.options.repeats
        check_cells(math.prod(self._shape), extra_variables, machine.memory())

    def on_grids(self, grids: dict[str, list[tuple[int, int]]]) -> "Study":
        """Return a copy of the study in which each problem, by its label, has its own (M, N) pairs."""
        study = copy(self)
        vars(study).pop("planned", None)
        study._grids_by_problem = grids
        study._set_grids(_grid_axes(None, None, [pair for pairs in grids.values() for pair in pairs]))
        return study

    def on_ladders(self, count: int | None = None) -> "Study":
        """Return a copy of the study with the first `count` of the grids that it may choose, or with all of them."""
        from bench.problems.ladders import ladder

        return self.on_grids({label: ladder(each, self.max_nodes)[:count] for label, each in self.problems.items()})

    @property
    def folder(self) -> Path | None:
        """The folder of the study's file, if it came from one."""
        return self.file.parent if self.file else None

    @cached_property
    def planned(self) -> np.ndarray:
        """A boolean array over the six axes, which flags the cells that the study asks for.

        A method that takes no ω has the same flag all along the ω axis.
        """
        cells = self._cells_on_chosen_grids()
        if self._where is not None and cells.size:
            self._apply_where(self._where, cells)
        return cells

    def tasks(self) -> list[Task]:
        """Return the tasks that the study asks for, with the last axis varying fastest.

        If the study chooses its own grids, they are those of each problem's three coarsest.
        """
        if self.chooses_grids and self._grids_by_problem is None:
            return self.on_ladders(FEWEST_GRIDS).tasks()
        return [self._task_at(index) for index in self._task_indices(self.planned)]

    @staticmethod
    def parameters(item: Problem | Method) -> dict[str, object]:
        """Return the values that made a problem or a method, defaults included."""
        if item.parameters is not None:
            return dict(item.parameters)
        # Those of a built-in are read from its label.
        registry = METHODS if isinstance(item, Method) else PROBLEMS
        return dict(registry.parameters(item.name))

    @property
    def _shape(self) -> list[int]:
        return [len(labels) for labels in self.axes.values()]

    def _cells_on_chosen_grids(self) -> np.ndarray:
        if self._pairs is None:
            return np.ones(self._shape, bool)
        cells = np.zeros(self._shape, bool)
        index_of_M = {M: index for index, M in enumerate(self.axes["M"])}
        index_of_N = {N: index for index, N in enumerate(self.axes["N"])}
        for index, label in enumerate(self.problems):
            for M, N in self._pairs if self._grids_by_problem is None else self._grids_by_problem[label]:
                cells[index, :, index_of_M[M], index_of_N[N]] = True
        return cells

    def _apply_where(self, where: Callable[[Task], bool], cells: np.ndarray) -> None:
        """Ask `where` about each task among the flagged cells, and clear the flags of those that it rejects."""
        for index in self._task_indices(cells):
            task = self._task_at(index)
            try:
                is_kept = bool(where(task))
            except Exception as error:
                raise InputError(f"where failed on {task} with {describe(error)}; correct it") from None
            cells_of_task: list[int | slice] = list(index)
            if not self.methods[task.method].takes_omega:
                cells_of_task[OMEGA_AXIS] = slice(None)
            cells[tuple(cells_of_task)] = is_kept
        if not cells.any():
            raise InputError("where is false for every task; loosen it")

    def _task_indices(self, cells: np.ndarray) -> list[list[int]]:
        """Return the six indices of one flagged cell for each task. For a method that takes no ω, it is the first."""
        without_omega = [not method.takes_omega for method in self.methods.values()]
        one_per_task = cells.copy()
        one_per_task[:, without_omega, :, :, 1:] = False
        return np.argwhere(one_per_task).tolist()

    def _task_at(self, index: list[int]) -> Task:
        task = Task(*(labels[position] for labels, position in zip(self.axes.values(), index, strict=True)))
        if not self.methods[task.method].takes_omega:
            return task._replace(omega=math.nan)
        return task


def _refuse_misspelt_arguments(option_names: Iterable[str]) -> None:
    """Refuse an option that is one of `Study`'s own arguments but for its case or a plural, such as `omegas`."""
    for name in option_names:
        for argument in (*DIMENSIONS, "grids", "inputs", "accuracy", "max_nodes"):
            if canonical(name).rstrip("s") == argument.lower().rstrip("s"):
                raise InputError(f'unknown option "{name}"; did you mean "{argument}"?')


def _require(axis: str, given: AxisValues, example: str) -> None:
    if given is None:
        raise InputError(f'the study has no {axis}; add one, such as {axis}="{example}"')


def _require_something_to_judge(problems: Iterable[Problem]) -> None:
    for problem in problems:
        if not problem.quantities and problem.exact is None:
            raise InputError(
                f'the problem "{problem.name}" has no quantities and no exact solution, so no accuracy can choose its '
                'grids; give it quantities={"name": function}, or give the study M=[32, 64]'
            )


def _quantity_variables(problems: Iterable[Problem]) -> list[str]:
    """Return the names under which the problems' quantities are stored, each once. Refuse one that is reserved."""
    names = [stored_name(quantity) for problem in problems for quantity in problem.quantities]
    reserved = RESERVED.intersection(names)
    if reserved:
        raise InputError(f'the quantity "{min(reserved)}" has the name of a variable of the dataset; rename it')
    return list(dict.fromkeys(names))


class _GridAxes(NamedTuple):
    """The labels of the axes M and N, and the (M, N) pairs that are asked for. None asks for every pair."""

    M: list[int]
    N: list[int]
    pairs: list[tuple[int, int]] | None


def _grid_axes(M: AxisValues, N: AxisValues, grids: AxisValues) -> _GridAxes:
    """Read the three ways to give grids: a list of pairs, M alone for N = M, or every M with every N."""
    if grids is not None:
        if M is not None or N is not None:
            raise InputError("the study has both grids and M or N; keep one or the other")
        pairs = grid_pairs(grids)
        all_M, all_N = zip(*pairs, strict=True)
        return _GridAxes(size_labels("M", all_M), size_labels("N", all_N), pairs)
    if M is None:
        others = "grids=[(32, 64), ...], or accuracy=0.001" if N is None else "or give grids=[(32, 64), ...] for N"
        raise InputError(f"the study has no grid; add M=[32, 64], {others}")
    sizes = size_labels("M", M)
    if N is None:
        return _GridAxes(sizes, sizes, pairs=[(size, size) for size in sizes])
    return _GridAxes(sizes, size_labels("N", N), pairs=None)
