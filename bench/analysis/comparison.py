"""Compare the tasks that two stores share: their times, their answers, and the conditions that they ran under.

In the helpers, `both` has one row for each shared task. Its columns end in _a for the first store, and _b for the
second.
"""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.convergence import ERROR_NORMS
from bench.analysis.medians import REPEATS_FOR_INTERVAL
from bench.analysis.series import Source, quantities
from bench.schema import DIMENSIONS, iteration_error_name
from bench.store.reader import dataset, tasks, with_all_dimensions

_RELATIVE_SLACK = 1e-6
"""The share by which an error or a quantity may move without counting as changed."""
_ROUND_OFF = 1e-9
"""The share of the solution's range by which rounding alone may move an error norm."""
_ZERO_WITHIN = 2
"""A quantity is zero if it is no more than this many times its iteration error."""


def _on_both_sides(both: pd.DataFrame, name: str) -> np.ndarray:
    """Return a variable in the two stores, as (2, tasks). It is NaN if either store lacks it."""
    if f"{name}_a" not in both:
        return np.full((2, len(both)), np.nan)
    return both[[f"{name}_a", f"{name}_b"]].to_numpy(float).T


def _error_slack(both: pd.DataFrame) -> np.ndarray:
    """Return how far each task's error norms may move, although its solution is the same.

    A norm is a small difference of large values, so it moves by as much as the two runs' iteration errors. That is
    allowed up to the slack of any other answer, as a share of the solution's range. So is all of that slack where an
    earlier release has not measured them.
    """
    solution_range = np.nan_to_num(np.fmax(*_on_both_sides(both, "solution_range")), nan=1)
    iteration_error = _on_both_sides(both, "iteration_error").sum(axis=0)
    return solution_range * np.fmin(iteration_error + _ROUND_OFF, _RELATIVE_SLACK)


def _differ(both: pd.DataFrame, name: str) -> np.ndarray:
    """Flag the values that have changed. To become NaN or infinite, or to cease to be, is a change."""
    values = _on_both_sides(both, name)
    before: np.ndarray = values[0]
    after: np.ndarray = values[1]
    if name == "iterations":
        return ~np.isclose(before, after, rtol=0, atol=0, equal_nan=True)
    if name in ERROR_NORMS:
        return ~np.isclose(before, after, rtol=_RELATIVE_SLACK, atol=_error_slack(both), equal_nan=True)
    iteration_errors = np.abs(_on_both_sides(both, iteration_error_name(name)))
    is_zero = (np.abs(values) <= _ZERO_WITHIN * iteration_errors) & np.isfinite(iteration_errors)
    return ~np.isclose(before, after, rtol=_RELATIVE_SLACK, atol=0, equal_nan=True) & ~is_zero.all(axis=0)


def _changes(both: pd.DataFrame, variables: list[str]) -> list[str]:
    """Describe, for each task, any change in its status, its iterations or `variables`."""
    notes: list[list[str]] = [[] for _ in range(len(both))]
    status_a = both.status_a.to_numpy()
    status_b = both.status_b.to_numpy()
    for k in np.flatnonzero(status_a != status_b):
        notes[k].append(f"status {status_a[k]} → {status_b[k]}")
    converged = (status_a == "converged") & (status_b == "converged")
    for name in ("iterations", *variables):
        before = both[f"{name}_a"].to_numpy()
        after = both[f"{name}_b"].to_numpy()
        for k in np.flatnonzero(converged & _differ(both, name)):
            notes[k].append(f"{name} {before[k]:.8g} → {after[k]:.8g}")
    return ["; ".join(note) for note in notes]


def _revision_warnings(both: pd.DataFrame) -> Iterator[str]:
    if "revision_a" not in both:
        return
    are_known = (both.revision_a != "") & (both.revision_b != "")
    differing = both[are_known & (both.revision_a != both.revision_b)]
    for (before, after), group in differing.groupby(["revision_a", "revision_b"]):
        yield f"the revision of {', '.join(group.method.unique())} differs ({before} against {after})"


def _distinct_values(both: pd.DataFrame, column: str) -> list[str]:
    if column not in both:
        return []
    return sorted(map(str, set(both[column].dropna()) - {""}))


def _machine_warnings(both: pd.DataFrame) -> Iterator[str]:
    for name, description in (("cpu", "hardware"), ("host", "host"), ("threads", "thread count")):
        before = _distinct_values(both, f"{name}_a")
        after = _distinct_values(both, f"{name}_b")
        if before != after:
            contrast = f"{', '.join(before)} against {', '.join(after)}"
            yield f"the {description} differs ({contrast}), so times may not compare"


def _study_warnings(first: xr.Dataset, second: xr.Dataset) -> Iterator[str]:
    """Name the quantities that only one store has, and the versions and options that differ."""
    for name in sorted(set(quantities(first)) ^ set(quantities(second))):
        side = "first" if name in quantities(first) else "second"
        yield f"only the {side} has the quantity {name}, so it is not compared"
    for attribute in ("versions", "options"):
        before = json.loads(first.attrs.get(attribute, "{}"))
        after = json.loads(second.attrs.get(attribute, "{}"))
        changed = [
            f"{key} {before[key]} → {after[key]}" for key in before if key in after and before[key] != after[key]
        ]
        if changed:
            yield f"the {attribute} differ: {', '.join(changed)}"


def _warnings(first: xr.Dataset, second: xr.Dataset, both: pd.DataFrame) -> list[str]:
    warnings = [*_revision_warnings(both), *_machine_warnings(both), *_study_warnings(first, second)]
    is_timed = both.time_a.notna() & both.time_b.notna()
    is_single_run = both.time_spread_a.isna() | both.time_spread_b.isna()
    if (is_timed & is_single_run).any():
        warnings.append(
            f"without repeats the noise is unknown, so only changes beyond {noise.SINGLE_RUN_RATIO}× count; "
            f"set repeats={REPEATS_FOR_INTERVAL}"
        )
    return warnings


def _finished_tasks(ds: xr.Dataset) -> pd.DataFrame:
    frame = tasks(ds)
    return frame[frame.status != "pending"]


def compare(first: Source, second: Source) -> xr.Dataset:
    """Compare the finished tasks that two datasets or stores share, one entry a task.

    `ratio` is the second time over the first; `speed` is "faster", "slower", "same" or empty; `change`
    names the answers that differ. The attribute `warnings` lists what makes the comparison doubtful.
    """
    ds_a = with_all_dimensions(dataset(first))
    ds_b = with_all_dimensions(dataset(second))
    tasks_a = _finished_tasks(ds_a)
    tasks_b = _finished_tasks(ds_b)
    both = tasks_a.merge(tasks_b, on=list(DIMENSIONS), suffixes=("_a", "_b"))

    time_a = both.time_a.to_numpy()
    time_b = both.time_b.to_numpy()
    ratio = time_b / time_a
    beyond_noise = noise.differ(time_a, both.time_spread_a.to_numpy(), time_b, both.time_spread_b.to_numpy())
    speed = np.select([np.isnan(ratio), ~beyond_noise, ratio < 1], ["", "same", "faster"], default="slower")

    shared_quantities = [name for name in quantities(ds_a) if name in quantities(ds_b)]
    variables = [name for name in (*ERROR_NORMS, *shared_quantities) if name in tasks_a and name in tasks_b]
    change = np.array(_changes(both, variables), object)

    columns = {"time_a": time_a, "time_b": time_b, "ratio": ratio, "speed": speed, "change": change}
    return xr.Dataset(
        {name: ("task", values) for name, values in columns.items()},
        coords={name: ("task", both[name].to_numpy()) for name in DIMENSIONS},
        attrs={
            "warnings": _warnings(ds_a, ds_b, both),
            "only_first": len(tasks_a) - len(both),
            "only_second": len(tasks_b) - len(both),
        },
    )
