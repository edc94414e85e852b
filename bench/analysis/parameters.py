"""Sweeps over the parameters of problems and methods."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.omega import at_best_omega
from bench.analysis.series import converged, from_store, tightest, with_parameters
from bench.store.reader import complete, is_parameter, tasks


class Sweep(NamedTuple):
    """The tasks of one `family` of labels, such as multigrid(...), with one label of the other axis, on one grid.

    `names` are the coordinates that vary among them. Each scan is at its best ω.
    """

    kind: str
    family: str
    other: str
    names: list[str]
    runs: pd.DataFrame

    @property
    def solved(self) -> pd.DataFrame:
        return self.runs[self.runs.status == "converged"]


def short(name: str) -> str:
    """Return a parameter's own name, given its coordinate's."""
    return name.partition("_")[2]


def _common_grid(runs: pd.DataFrame) -> pd.DataFrame:
    """Keep the largest of the grids on which the most converged."""
    score = (runs.status == "converged").groupby([runs.M, runs.N]).transform("sum") + 1 - 1 / (runs.M * runs.N)
    M, N = runs.loc[score.idxmax(), ["M", "N"]]
    return runs[(runs.M == M) & (runs.N == N)]


def sweeps(ds: xr.Dataset) -> Iterator[Sweep]:
    if not any(is_parameter(name) and ds[name].ndim for name in ds.coords):
        return
    frame = tasks(with_parameters(tightest(at_best_omega(ds)), ds)).query("status not in ('pending', 'skipped')")
    for kind, other in (("method", "problem"), ("problem", "method")):
        own = [str(name) for name in ds.coords if str(name).startswith(f"{kind}_") and name in frame]
        families = [label.partition("(")[0] for label in frame[kind]]
        for (family, label), runs in frame.groupby([pd.Series(families, frame.index), frame[other]], sort=False):
            runs = _common_grid(runs)
            if len(runs) == 2 and family in runs[kind].values and len(set(families)) > 4:
                continue  # in a broad race, a method and one variant of it are two more runners, and no sweep
            if names := [name for name in own if runs[name].nunique(dropna=False) > 1]:
                yield Sweep(kind, str(family), str(label), names, runs)


@from_store
def best_parameters(ds: xr.Dataset, variable: str = "iterations") -> xr.Dataset:
    """Find the `value` of each swept `parameter` at which a variable is `least`, one entry for each.

    It is judged at the tightest tolerance, on the largest grid on which the most values converged.
    """
    variable, entries = str(converged(complete(ds), variable).name), []
    for sweep in (sweep for sweep in sweeps(ds) if sweep.solved[variable].count()):
        best = sweep.solved.loc[sweep.solved[variable].idxmin()]
        entries += [
            (name, best.problem, best.method, best.M, best.N, best[name], best[variable]) for name in sweep.names
        ]
    names = ("parameter", "problem", "method", "M", "N", "value", "least")
    kinds = {"M": int, "N": int, "least": float}
    columns: dict[str, tuple[str, np.ndarray]] = {
        name: ("entry", np.array([e[k] for e in entries], kinds.get(name, object))) for k, name in enumerate(names)
    }
    return xr.Dataset(columns).set_coords(names[:5])
