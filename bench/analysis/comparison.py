"""What differs between two stores?"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.convergence import ERRORS
from bench.analysis.series import quantities
from bench.schema import DIMENSIONS
from bench.store.reader import complete, tasks

_RELATIVE_SLACK = 1e-6
"""The share by which an error or a quantity may move without counting as changed."""
_ROUND_OFF = 1e-12
"""Errors that differ by less than this are both at round-off."""


def _differ(name: str, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Flag the values that have changed. To become NaN or infinite, or to cease to be, is a change."""
    relative = 0 if name == "iterations" else _RELATIVE_SLACK
    absolute = _ROUND_OFF if name in ERRORS else 0
    return ~np.isclose(before, after, relative, absolute, equal_nan=True)


def _changes(both: pd.DataFrame, variables: list[str]) -> list[str]:
    notes: list[list[str]] = [[] for _ in range(len(both))]
    status_a, status_b = both.status_a.to_numpy(), both.status_b.to_numpy()
    for k in np.flatnonzero(status_a != status_b):
        notes[k].append(f"status {status_a[k]} → {status_b[k]}")
    converged = (status_a == "converged") & (status_b == "converged")
    for name in ("iterations", *variables):
        a, b = both[f"{name}_a"].to_numpy(), both[f"{name}_b"].to_numpy()
        for k in np.flatnonzero(converged & _differ(name, a, b)):
            notes[k].append(f"{name} {a[k]:.8g} → {b[k]:.8g}")
    return ["; ".join(note) for note in notes]


def _revision_warnings(both: pd.DataFrame) -> list[str]:
    if "revision_a" not in both:
        return []
    differing = both[(both.revision_a != both.revision_b) & (both.revision_a != "") & (both.revision_b != "")]
    return [
        f"the revision of {', '.join(alike.method.unique())} differs ({before} against {after})"
        for (before, after), alike in differing.groupby(["revision_a", "revision_b"])
    ]


def _warnings(first: xr.Dataset, second: xr.Dataset, both: pd.DataFrame) -> list[str]:
    warnings = _revision_warnings(both)
    for name, what in (("cpu", "hardware"), ("host", "host"), ("threads", "thread count")):
        a, b = (
            sorted(map(str, set(both[f"{name}_{side}"].dropna()) - {""})) if f"{name}_{side}" in both else []
            for side in "ab"
        )
        if a != b:
            warnings.append(f"the {what} differs ({', '.join(a)} against {', '.join(b)}), so times may not compare")
    for name in sorted(set(quantities(first)) ^ set(quantities(second))):
        side = "first" if name in quantities(first) else "second"
        warnings.append(f"only the {side} has the quantity {name}, so it is not compared")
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
    shared = [name for name in quantities(first) if name in quantities(second)]
    change = _changes(both, [name for name in (*ERRORS, *shared) if name in a and name in b])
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
