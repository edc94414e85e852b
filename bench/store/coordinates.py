"""The coordinates beside the six dimensions: two aliases, and the parameters that vary."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS

Parameters = dict[str, dict[str, dict[str, Any]]]
"""By "problem" or "method", then by label: each parameter's value, as a number, a text or None."""
ALIASES = {"solver": "method", "tol": "tolerance"}
"""xarray's `sel` takes the two dimensions' own names for its options."""


def of_built_ins(axes: dict[str, list[Any]]) -> Parameters:
    """Read the parameters from the labels, for a store that lists none."""
    registries: dict[str, Any] = {"problem": PROBLEMS, "method": METHODS}
    return {kind: {label: known.parameters(label) for label in axes[kind]} for kind, known in registries.items()}


def _column(values: list[Any]) -> np.ndarray:
    if all(value is None or not isinstance(value, str) for value in values):
        return np.array([math.nan if value is None else value for value in values], float)
    return np.array(["" if v is None else f"{v:.12g}" if isinstance(v, float) else str(v) for v in values], object)


def extra_coordinates(
    axes: dict[str, list[Any]], parameters: Parameters, variables: Iterable[str]
) -> dict[str, tuple[str, np.ndarray]]:
    """Return each coordinate's dimension and values. A variable of the same name, in any letter case, has priority."""
    found = {
        alias: (name, np.array(axes[name], object if name == "method" else float)) for alias, name in ALIASES.items()
    }
    for kind, by_label in parameters.items():
        own = [by_label.get(label, {}) for label in axes[kind]]
        for name in dict.fromkeys(name for values in own for name in values):
            if len({values[name] for values in own if name in values}) > 1:
                found[f"{kind}_{name}"] = (kind, _column([values.get(name) for values in own]))
    taken = {name.lower() for name in variables}
    return {name: coordinate for name, coordinate in found.items() if name.lower() not in taken}
