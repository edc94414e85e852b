"""Choose among the tasks whose history or solution a store has kept, and tell how their probes settle."""

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.series import Row, at_tightest_tolerance
from bench.store.reader import history_of, kept_rows

END_POINTS = 2
"""The length of the history of a solver that stops by itself, and so shows only its first and last iterate."""
_SETTLED_REDUCTION = 1e-4
"""The probes have settled once the residual stays below this fraction of its first value."""
_FEWEST_ITERATIONS = 5
_DIVERGED_ITERATIONS = 40
"""The iterations that are shown however soon the probes settle, and those shown of a task that diverged."""
_VISIBLE_OVERSHOOT = 0.01
"""A probe overshoots if it passes its last value by this share of the furthest that any probe has moved."""


def _curve_name(method: str, omega: float) -> str:
    return method if pd.isna(omega) else f"{method}, ω = {omega:g}"


def kept_tasks(ds: xr.Dataset, item: str) -> pd.DataFrame:
    """Return the tasks whose `item`, "history" or "solution", was kept, one to a row.

    Only those on each problem's finest grid and at its tightest tolerance count, and only solutions that converged.
    The added column `name` gives the method, with its ω if it has one.
    """
    kept = kept_rows(ds, item)
    if item == "solution":
        kept = kept[kept.status == "converged"]
    if kept.empty:
        return kept.assign(name="")
    # A tolerance that few tasks could meet is passed over, as in the other findings.
    is_usable = kept.tolerance >= at_tightest_tolerance(ds).tolerance.item()
    kept = kept[is_usable] if is_usable.any() else kept
    # The fraction 1/N breaks a tie between grids with equal M·N, so that each problem has just one.
    kept = kept.assign(nodes=kept.M * kept.N + 1 / kept.N)
    kept = kept[kept.nodes == kept.groupby("problem").nodes.transform("max")]
    kept = kept[kept.tolerance == kept.groupby("problem").tolerance.transform("min")]
    return kept.assign(name=[_curve_name(method, omega) for method, omega in zip(kept.method, kept.omega, strict=True)])


def probe_histories_of(ds: xr.Dataset, tasks: list[Row]) -> list[tuple[Row, xr.Dataset]]:
    """Read the history of each task, and keep those that show the probes at more than their two ends."""
    histories = [(task, history_of(ds, task).dropna("iteration", how="all", subset=["probe"])) for task in tasks]
    return [(task, history) for task, history in histories if history.sizes["iteration"] > END_POINTS]


def until_settled(task: Row, history: xr.Dataset) -> xr.Dataset:
    """Return the part of a task's history in which its probes still move."""
    if task["status"] == "diverged":
        return history.sel(iteration=slice(0, _DIVERGED_ITERATIONS))
    is_unsettled = history.residual > _SETTLED_REDUCTION * history.residual[0]
    return history.sel(iteration=slice(0, history.iteration.values[is_unsettled].max(initial=_FEWEST_ITERATIONS)))


def overshoot(history: xr.Dataset) -> float:
    """Return the furthest that a probe passes its last value, as a share of the furthest that any has moved in all.

    It is 0 if that is too little to see.
    """
    remaining = history.probe.values[-1] - history.probe.values
    beyond = -np.sign(remaining[0]) * remaining
    share = beyond.max() / (np.abs(remaining[0]).max() or np.inf)
    return float(share) if share > _VISIBLE_OVERSHOOT else 0.0
