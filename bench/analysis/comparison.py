"""What differs between two stores?"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.convergence import ERRORS
from bench.schema import DIMENSIONS
from bench.store.reader import complete, tasks


def _changes(both: pd.DataFrame, variables: list[str]) -> list[str]:
    notes = np.full(len(both), "", object)
    for name in ("status", "iterations", *variables):
        a, b = both[f"{name}_a"].to_numpy(), both[f"{name}_b"].to_numpy()
        if name == "status":
            differs = a != b
        else:
            slack = (0, 0) if name == "iterations" else (1e-6, 1e-12 * (name in ERRORS))
            differs = (
                ~np.isclose(a, b, *slack)
                & np.isfinite(a + b)
                & both.status_a.eq("converged")
                & both.status_b.eq("converged")
            )
        for k in np.flatnonzero(differs):
            notes[k] += f"{name} {a[k]} → {b[k]}; " if name == "status" else f"{name} {a[k]:.8g} → {b[k]:.8g}; "
    return [note.removesuffix("; ") for note in notes]


def _warnings(first: xr.Dataset, second: xr.Dataset, both: pd.DataFrame) -> list[str]:
    warnings = []
    for name, what in (("cpu", "hardware"), ("host", "host"), ("threads", "thread count")):
        a, b = (
            sorted(map(str, set(both[f"{name}_{side}"].dropna()) - {""})) if f"{name}_{side}" in both else []
            for side in "ab"
        )
        if a != b:
            warnings.append(f"the {what} differs ({', '.join(a)} against {', '.join(b)}), so times may not compare")
    for attribute in ("versions", "options"):
        was, now = (json.loads(ds.attrs.get(attribute, "{}")) for ds in (first, second))
        if changed := [f"{k} {was[k]} → {now[k]}" for k in was if k in now and was[k] != now[k]]:
            warnings.append(f"the {attribute} differ: {', '.join(changed)}")
    if (both.time_spread_a.isna() | both.time_spread_b.isna())[both.time_a.notna() & both.time_b.notna()].any():
        warnings.append(
            f"without repeats the noise is unknown, so only changes beyond {noise.BLIND_RATIO}× count; set repeats=5"
        )
    return warnings


def compare(first: Any, second: Any) -> xr.Dataset:
    """Compare the finished tasks that two datasets or stores share, one entry a task.

    `ratio` is the second time over the first; `speed` is "faster", "slower", "same" or empty; `change`
    names the answers that differ. The attribute `warnings` lists what makes the comparison doubtful.
    """
    first, second = complete(first), complete(second)
    a, b = (rows[rows.status != "pending"] for rows in map(tasks, (first, second)))
    both = a.merge(b, on=list(DIMENSIONS), suffixes=("_a", "_b"))
    before, after = both.time_a.to_numpy(), both.time_b.to_numpy()
    ratio = after / before
    real = noise.differ(before, both.time_spread_a.to_numpy(), after, both.time_spread_b.to_numpy())
    speed = np.select([np.isnan(ratio), ~real, ratio < 1], ["", "same", "faster"], "slower")
    quantities = json.loads(first.attrs.get("quantities", "[]"))
    change = _changes(both, [name for name in (*ERRORS, *quantities) if name in a and name in b])
    columns = {"time_a": before, "time_b": after, "ratio": ratio, "speed": speed, "change": np.array(change, object)}
    return xr.Dataset(
        {name: ("task", values) for name, values in columns.items()},
        {name: ("task", both[name].to_numpy()) for name in DIMENSIONS},
        {
            "warnings": _warnings(first, second, both),
            "only_first": len(a) - len(both),
            "only_second": len(b) - len(both),
        },
    )
