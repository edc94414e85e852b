"""Find the sweeps in a dataset, and the best value of each swept parameter.

A sweep is a set of methods, or of problems, that differ only in their parameters, such as `jacobi(weight=0.6)` and
`jacobi(weight=0.8)`. The dataset holds each parameter as a coordinate, here `method_weight`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.omega import at_best_omega
from bench.analysis.results import from_store, with_parameters
from bench.analysis.series import at_tightest_tolerance, converged
from bench.schema import COMPONENT_PARTS
from bench.store.reader import is_parameter, stored_definitions, tasks, with_all_dimensions

_MANY_FAMILIES = 4
"""A study with more families than this is a broad comparison, in which one variant of a family is not a sweep."""


class Sweep(NamedTuple):
    """The tasks of one sweep on one grid, at the tightest tolerance, with each scan at its best ω."""

    kind: str
    """The dimension that is swept: "method" or "problem"."""
    family: str
    """The name that the swept labels share, such as "multigrid" for `multigrid(...)`."""
    other: str
    """The label on the other dimension: the problem if methods are swept, and the method if problems are."""
    names: list[str]
    """The coordinates of the parameters that vary."""
    runs: pd.DataFrame

    @property
    def solved(self) -> pd.DataFrame:
        return self.runs[self.runs.status == "converged"]


class _Entry(NamedTuple):
    """One entry of the result of `best_parameters`."""

    parameter: str
    problem: str
    method: str
    M: int
    N: int
    value: object
    least: float


def short(name: str) -> str:
    """Return a parameter's own name, given its coordinate's: "weight" for "method_weight"."""
    return name.partition("_")[2]


def _on_common_grid(runs: pd.DataFrame) -> pd.DataFrame:
    """Keep the largest of the grids on which the most tasks converged."""
    converged_count = (runs.status == "converged").groupby([runs.M, runs.N]).transform("sum")
    # What is added lies between 0 and 1 and grows with the grid, so it decides only between equal counts.
    score = converged_count + 1 - 1 / (runs.M * runs.N)
    M, N = runs.loc[score.idxmax(), ["M", "N"]]
    return runs[(runs.M == M) & (runs.N == N)]


def _family(label: str, definition: dict[str, str]) -> str:
    """Return a label without its parameters. A built-in with a user's component is a family of its own."""
    name = label.partition("(")[0]
    for role in COMPONENT_PARTS:
        component = re.search(rf"\b{role}=[^(),]*", label)
        if component and role in definition:
            return f"{name}({component[0]})"
    return name


def sweeps(ds: xr.Dataset) -> Iterator[Sweep]:
    """Yield the sweeps over methods, and then those over problems."""
    if not any(is_parameter(name) and ds[name].ndim for name in ds.coords):
        return
    selection = with_parameters(at_tightest_tolerance(at_best_omega(ds)), ds)
    frame = tasks(selection).query("status not in ('pending', 'skipped')")
    for kind, other_dim in (("method", "problem"), ("problem", "method")):
        parameters = [str(name) for name in ds.coords if str(name).startswith(f"{kind}_") and name in frame]
        definitions = stored_definitions(ds, kind)
        families = [_family(label, definitions.get(label, {})) for label in frame[kind]]
        is_broad = len(set(families)) > _MANY_FAMILIES
        for (family, other), runs in frame.groupby([pd.Series(families, frame.index), frame[other_dim]], sort=False):
            runs = _on_common_grid(runs)
            is_default_and_one_variant = len(runs) == 2 and family in runs[kind].values
            if is_broad and is_default_and_one_variant:
                continue
            varying = [name for name in parameters if runs[name].nunique(dropna=False) > 1]
            if varying:
                yield Sweep(kind, str(family), str(other), varying, runs)


@from_store
def best_parameters(ds: xr.Dataset, variable: str = "iterations") -> xr.Dataset:
    """Find the `value` of each swept `parameter` at which a variable is `least`, one entry for each.

    It is judged at the tightest tolerance, on the largest grid on which the most values converged.
    """
    # This checks the name, and gives its stored spelling.
    variable = str(converged(with_all_dimensions(ds), variable).name)
    entries = []
    for sweep in sweeps(ds):
        if not sweep.solved[variable].count():
            continue
        best = sweep.solved.loc[sweep.solved[variable].idxmin()]
        for name in sweep.names:
            entries.append(_Entry(name, best.problem, best.method, best.M, best.N, best[name], best[variable]))

    dtypes = {"M": int, "N": int, "least": float}
    columns: dict[str, tuple[str, np.ndarray]] = {}
    for name in _Entry._fields:
        column = [getattr(entry, name) for entry in entries]
        columns[name] = ("entry", np.array(column, dtypes.get(name, object)))
    return xr.Dataset(columns).set_coords(("parameter", "problem", "method", "M", "N"))
