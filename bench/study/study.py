"""Axes in, tasks out."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sized
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import machine
from bench.changes.fingerprint import fingerprint
from bench.changes.inputs import Paths, checked_inputs
from bench.errors import InputError, canonical, describe, real, whole
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.schema import DIMENSIONS, RESERVED, check_cells, stored_name
from bench.solving.options import Options
from bench.study.duplicates import StudyWarning, duplicate_warnings

_LONGEST_AXIS = 10**7


class Task(NamedTuple):
    """What `where` is asked about. `omega` is NaN for a method that takes none, or picks its own."""

    problem: str
    method: str
    M: int
    N: int
    omega: float
    tolerance: float


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [given]
    if name in ("problem", "method") and isinstance(given, list | tuple):  # a sweep may stand among other entries
        given = [item for entry in given for item in (entry if isinstance(entry, list) else [entry])]
    if isinstance(given, Sized):
        check_cells(len(given), 0, machine.memory())
    values = list(itertools.islice(given, _LONGEST_AXIS + 1))
    if not 0 < len(values) <= _LONGEST_AXIS:
        state = "never ends" if values else "is empty"
        raise InputError(f"the axis {name} {state}; give it from 1 to {_LONGEST_AXIS:,} values")
    return values


def _floats(name: str, given: Any) -> list[float]:
    """Labels are rounded to 12 digits, so that `.sel(omega=1.9)` finds what `np.arange` made."""

    def exact(value: Any) -> Any:
        if isinstance(value, float) and 0 < value < math.inf:
            return value
        return real(name, float(str(value)) if isinstance(value, np.float32) else value, above=0)

    return sorted({float(f"{exact(value):.12g}") for value in _values(name, given)})


def _sizes(name: str, given: Any) -> list[int]:
    return sorted({whole(name, value, 2) for value in _values(name, given)})


def _named(kind: str, items: Iterable[Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for item in items:
        first = named.setdefault(canonical(item.name) if "(" not in item.name else item.name, item)
        if first is not item and fingerprint(first) != fingerprint(item):
            raise InputError(f'two different {kind}s are named "{item.name}"; give each its own name')
    return {item.name: item for item in named.values()}


class Study:
    """The product of six axes, each one value or a sequence. See docs/studies.md.

    `N` left out is `M`; `grids` lists (M, N) pairs instead of both. `where(task)` keeps a task if true.
    `inputs` lists files and folders on which the user's problems and methods depend, for what cannot be followed.
    The options are `criterion`, `max_iterations`, `timeout`, `repeats`, `threads`, `exclusive` and `keep`.
    """

    def __init__(
        self,
        problem: Any = None,
        method: Any = None,
        M: Any = None,
        N: Any = None,
        omega: Any = None,
        tolerance: Any = 1e-8,
        *,
        grids: Any = None,
        where: Callable[[Task], bool] | None = None,
        inputs: Paths | None = None,
        **options: Any,
    ) -> None:
        for name in options:
            if axis := next(
                (a for a in (*DIMENSIONS, "grids", "inputs") if canonical(name).rstrip("s") == a.lower().rstrip("s")),
                None,
            ):
                raise InputError(f'unknown option "{name}"; did you mean "{axis}"?')
        self.options = Options.checked(**options)
        for name, value, example in (("problem", problem, "square_laplace"), ("method", method, "sor")):
            if value is None:
                raise InputError(f'the study has no {name}; add one, such as {name}="{example}"')
        self.problems: dict[str, Problem] = _named("problem", map(PROBLEMS.resolve, _values("problem", problem)))
        self.methods: dict[str, Method] = _named("method", map(METHODS.resolve, _values("method", method)))
        self.omegas = [math.nan] if omega is None else _floats("omega", omega)
        self.tolerances = _floats("tolerance", tolerance)
        self.quantities = list(
            dict.fromkeys(stored_name(name) for p in self.problems.values() for name in p.quantities)
        )
        if taken := RESERVED.intersection(self.quantities):
            raise InputError(f'the quantity "{min(taken)}" has the name of a variable of the dataset; rename it')
        if where is not None and not callable(where):
            raise InputError(f"where is {where!r}; give a function, such as lambda task: task.M >= task.N")
        self._where = where
        self.inputs = checked_inputs(inputs)
        self.source = ""
        self.file: Path | None = None
        """The text and the path of the study's file, if it came from one."""
        self.warnings = [*duplicate_warnings("problem", self.problems), *duplicate_warnings("method", self.methods)]
        for text in self.warnings:
            warnings.warn(text, StudyWarning, stacklevel=2)

        pairs = None
        if grids is not None:
            if M is not None or N is not None:
                raise InputError("the study has both grids and M or N; keep one or the other")
            pairs = [_pair(pair) for pair in _values("grids", grids)]
            M, N = zip(*pairs, strict=True)
        elif M is None:
            raise InputError("the study has no grid; add M=[32, 64], or grids=[(32, 64), ...]")
        self.axes: dict[str, list[Any]] = {
            "problem": list(self.problems),
            "method": list(self.methods),
            "M": (rows := _sizes("M", M)),
            "N": rows if N is None else _sizes("N", N),
            "omega": self.omegas,
            "tolerance": self.tolerances,
        }
        check_cells(
            math.prod(map(len, self.axes.values())), 2 * len(self.quantities) + self.options.repeats, machine.memory()
        )
        self._pairs = [(size, size) for size in rows] if N is None else pairs

    @property
    def folder(self) -> Path | None:
        return self.file.parent if self.file else None

    @cached_property
    def planned(self) -> np.ndarray:
        """Flag the cells that the study asks for. A method without ω fills its whole ω axis."""
        flags = np.full([len(labels) for labels in self.axes.values()], self._pairs is None)
        rows, columns = ({size: index for index, size in enumerate(self.axes[name])} for name in "MN")
        for m, n in self._pairs or ():
            flags[:, :, rows[m], columns[n]] = True
        if self._where is not None:
            for index in self._cells(flags):
                takes = self.methods[self.axes["method"][index[1]]].takes_omega
                task = self._task(index)
                try:
                    kept = bool(self._where(task))
                except Exception as error:
                    raise InputError(f"where failed on {task} with {describe(error)}; correct it") from None
                flags[*index[:4], index[4] if takes else slice(None), index[5]] = kept
            if not flags.any():
                raise InputError("where is false for every task; loosen it")
        return flags

    @staticmethod
    def parameters(item: Problem | Method) -> dict[str, Any]:
        """Return the values that made a problem or a method, defaults included."""
        if item.parameters is not None:
            return dict(item.parameters)
        return (METHODS if isinstance(item, Method) else PROBLEMS).parameters(item.name)

    def _cells(self, flags: np.ndarray) -> list[list[int]]:
        first = flags.copy()
        first[:, [not method.takes_omega for method in self.methods.values()], :, :, 1:] = False
        return np.argwhere(first).tolist()

    def _task(self, index: list[int]) -> Task:
        task = Task(*(labels[k] for labels, k in zip(self.axes.values(), index, strict=True)))
        return task if self.methods[task.method].takes_omega else task._replace(omega=math.nan)

    def tasks(self) -> list[Task]:
        return [self._task(index) for index in self._cells(self.planned)]


def _pair(pair: Any) -> tuple[int, int]:
    if np.shape(np.array(pair, dtype=object)) != (2,):
        raise InputError(f"grids holds {pair!r}; give a list of pairs, such as [(32, 64), (64, 128)]")
    return whole("M", pair[0], 2), whole("N", pair[1], 2)
