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
from bench.analysis.races import on_best_grid
from bench.analysis.results import from_store, with_parameters
from bench.analysis.series import at_tightest_tolerance, converged
from bench.schema import COMPONENT_PARTS
from bench.store.reader import is_parameter, stored_definitions, stored_parameters, tasks, with_all_dimensions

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
    switches: frozenset[str] = frozenset()
    """Those of the `names` whose values are True and False, which a coordinate holds as 1 and 0."""
    is_whole: bool = True
    """Whether its grid has all of the family's variants. It has not if each variant has a grid of its own."""

    def value_text(self, name: str, value: object) -> str:
        """Write a parameter's value, in a sentence or on a figure."""
        if pd.isna(value) or value == "":
            return "default"
        if name in self.switches:
            return str(bool(value))
        return value if isinstance(value, str) else f"{value:g}"

    def is_range(self, name: str) -> bool:
        """Say whether a parameter takes three or more numbers, so that results form a curve against it."""
        values = pd.to_numeric(self.runs[name], errors="coerce")
        return name not in self.switches and values.nunique() > 2

    @property
    def has_range(self) -> bool:
        return any(map(self.is_range, self.names))

    @property
    def grid(self) -> str:
        return f"{self.runs.M.iloc[0]} × {self.runs.N.iloc[0]}"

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


def _on_common_grid(runs: pd.DataFrame, shows_failures: bool) -> pd.DataFrame:
    """Keep the largest of the grids on which the most tasks converged, or with `shows_failures`, on which they ran."""
    by_grid = (runs.status == "converged").groupby([runs.M, runs.N])
    if shows_failures:
        return on_best_grid(runs, by_grid.transform("any") * by_grid.transform("size"))
    return on_best_grid(runs, by_grid.transform("sum"))


def family_of(label: str, definition: dict[str, str]) -> str:
    """Return a label without its parameters. A built-in with a user's component is a family of its own."""
    name = label.partition("(")[0]
    for role in COMPONENT_PARTS:
        component = re.search(rf"\b{role}=[^(),]*", label)
        if component and role in definition:
            return f"{name}({component[0]})"
    return name


def _switches(ds: xr.Dataset, kind: str, labels: pd.Series) -> frozenset[str]:
    """Return the coordinates of those parameters of some problems or methods that are True or False."""
    stored = stored_parameters(ds, kind)
    given = [item for label in labels for item in stored.get(label, {}).items() if item[1] is not None]
    others = {name for name, value in given if not isinstance(value, bool)}
    return frozenset(f"{kind}_{name}" for name, _ in given if name not in others)


def is_broad(ds: xr.Dataset, kind: str) -> bool:
    """Say whether a study compares so many families of methods, or of problems, that no one sweep is its subject."""
    definitions = stored_definitions(ds, kind)
    return len({family_of(label, definitions.get(label, {})) for label in ds[kind].values}) > _MANY_FAMILIES


def sweeps(ds: xr.Dataset, shows_failures: bool = False) -> Iterator[Sweep]:
    """Yield the sweeps over methods, and then those over problems.

    A variant that fails on a fine grid moves its sweep to a coarser one, unless it `shows_failures`.
    """
    if not any(is_parameter(name) and ds[name].ndim for name in ds.coords):
        return
    selection = with_parameters(at_tightest_tolerance(at_best_omega(ds)), ds)
    frame = tasks(selection).query("status not in ('pending', 'skipped')")
    for kind, other_dim in (("method", "problem"), ("problem", "method")):
        parameters = [str(name) for name in ds.coords if str(name).startswith(f"{kind}_") and name in frame]
        definitions = stored_definitions(ds, kind)
        families = [family_of(label, definitions.get(label, {})) for label in frame[kind]]
        has_many_families = is_broad(selection, kind)
        for (family, other), runs in frame.groupby([pd.Series(families, frame.index), frame[other_dim]], sort=False):
            variant_count = runs[kind].nunique()
            runs = _on_common_grid(runs, shows_failures)
            is_default_and_one_variant = len(runs) == 2 and family in runs[kind].values
            if has_many_families and is_default_and_one_variant:
                continue
            varying = [name for name in parameters if runs[name].nunique(dropna=False) > 1]
            if varying:
                switches = _switches(ds, kind, runs[kind])
                yield Sweep(kind, str(family), str(other), varying, runs, switches, len(runs) == variant_count)


def most_complete(every_sweep: list[Sweep]) -> list[Sweep]:
    """Keep one sweep of each problem, since its quantities do not depend on the method."""
    by_family: dict[str, list[Sweep]] = {}
    for sweep in every_sweep:
        if sweep.kind == "problem":
            by_family.setdefault(sweep.family, []).append(sweep)

    def completeness(sweep: Sweep) -> tuple[int, int]:
        return len(sweep.solved), sweep.runs.M.iloc[0] * sweep.runs.N.iloc[0]

    return [max(alike, key=completeness) for alike in by_family.values()]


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
