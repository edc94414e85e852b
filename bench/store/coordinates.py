"""The coordinates that are derived from the labels of the six dimensions, to make selecting easier.

There are two aliases, and one coordinate for each parameter that varies. With the problems "annulus(p=3)" and
"annulus(p=4)", for example, the coordinate `problem_p` holds 3 and 4 along the dimension `problem`.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bench.errors import choose
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.registry import PlainValue, loose_spelling, write

Label = Any
"""A label on an axis, as parsed JSON: a str for a problem or a method, an int for M or N, and otherwise a float."""
Axes = dict[str, list[Label]]
"""The labels of each dimension, by its name, in the order of `bench.schema.DIMENSIONS`."""
Parameters = dict[str, dict[str, dict[str, PlainValue]]]
"""The value of each parameter: by "problem" or "method", then by label, and then by the parameter's name."""

ALIASES = {"solver": "method", "tol": "tolerance"}
"""Second names for two dimensions. xarray's `sel` takes the keywords `method` and `tolerance` for its own options."""


class Coordinate(NamedTuple):
    """A one-dimensional array that labels the positions along a dimension."""

    dimension: str
    values: np.ndarray


def parameters_from_labels(axes: Axes) -> Parameters:
    """Read the parameters of the built-ins from their labels. Other problems and methods get none."""
    return {
        "problem": {label: PROBLEMS.parameters(label) for label in axes["problem"]},
        "method": {label: METHODS.parameters(label) for label in axes["method"]},
    }


def _as_array(values: list[PlainValue]) -> np.ndarray:
    """Return floats with NaN for None; or, if any value is a text, texts with "" for None."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else write(value) for value in values], object)
    return np.array([math.nan if value is None else value for value in values], float)


def _varying_parameters(along_axis: list[dict[str, PlainValue]]) -> dict[str, np.ndarray]:
    """Given the parameters of each label on an axis, return an array for each one that takes several values."""
    names = dict.fromkeys(name for parameters in along_axis for name in parameters)
    arrays = {}
    for name in names:
        distinct_values = {parameters[name] for parameters in along_axis if name in parameters}
        if len(distinct_values) > 1:
            arrays[name] = _as_array([parameters.get(name) for parameters in along_axis])
    return arrays


def extra_coordinates(axes: Axes, parameters: Parameters, variables: Iterable[str]) -> dict[str, Coordinate]:
    """Return the derived coordinates by name, but none whose name one of the `variables` has in any letter case."""
    coordinates = {}
    for alias, dimension in ALIASES.items():
        dtype = object if dimension == "method" else float
        coordinates[alias] = Coordinate(dimension, np.array(axes[dimension], dtype))
    for dimension, by_label in parameters.items():
        along_axis = [by_label.get(label, {}) for label in axes[dimension]]
        for name, values in _varying_parameters(along_axis).items():
            coordinates[f"{dimension}_{name}"] = Coordinate(dimension, values)
    taken = {name.lower() for name in variables}
    return {name: coordinate for name, coordinate in coordinates.items() if name.lower() not in taken}


def find_label(dimension: str, given: object, labels: list[str]) -> str:
    """Return the stored label of a problem or a method, which is given as an object or as a label in any spelling."""
    given = getattr(given, "name", given)
    registry = PROBLEMS if dimension == "problem" else METHODS
    spelling = loose_spelling(registry.standard(given))
    if isinstance(given, str) and given in labels:
        return given
    alike = [label for label in labels if loose_spelling(label) == spelling]
    if len(alike) == 1:
        return alike[0]
    return choose(dimension, given, labels)
