"""Record what a report needs to know of the user's own problems and methods, whose code a store does not hold.

The root attribute `descriptions` has an entry for each, by "problem" or "method" and then by label. A built-in needs
none, since its label says all.
"""

import inspect
import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from bench.methods.base import Method
from bench.problems.description import describe
from bench.problems.problem import Problem
from bench.problems.sketch import sketch
from bench.schema import BUILT_IN
from bench.store.table import PENDING, Table
from bench.study.study import Study

_MOST_SKETCHES = 12
"""The most problems of one study that are sketched, so that a long sweep stays quick and its store small."""


def _sketch_text(problem: Problem) -> str:
    """Return a problem's sketch, or "" if none can be made. A missing picture must never stop a study."""
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return sketch(problem).as_text()
    return ""


def _summary(method: Method) -> str:
    """Return the first line of the docstring of a user's solver, smoother or preconditioner."""
    function = method.function if method.component is None else method.component.function
    while isinstance(function, partial):
        function = function.func
    docstring = inspect.getdoc(inspect.unwrap(function)) if function is not None else None
    return (docstring or "").partition("\n")[0]


def record_descriptions(study: Study, table: Table) -> None:
    """Describe the study's own problems and methods in the attributes of a table that has been planned.

    A problem that has nothing to run is as it was, so it keeps any description that it has.
    """
    descriptions = table.descriptions
    definitions = table.get("definitions")["problem"]
    own_labels = [label for label in study.problems if definitions.get(label) != BUILT_IN]
    has_work = (table.arrays["status"] == PENDING).any(axis=(1, 2, 3, 4, 5))
    to_run = {label for label, is_pending in zip(table.axes["problem"], has_work, strict=True) if is_pending}
    for number, label in enumerate(own_labels):
        if label in to_run or label not in descriptions["problem"]:
            problem = study.problems[label]
            picture = _sketch_text(problem) if number < _MOST_SKETCHES else ""
            descriptions["problem"][label] = describe(problem)._asdict() | {"sketch": picture}
    for label, method in study.methods.items():
        if method.runs_users_code:
            descriptions["method"][label] = {"summary": _summary(method)}
    table.set("descriptions", descriptions)
