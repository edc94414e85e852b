"""The verdicts on a study's grids as the findings and the figures both show them. `verdicts` makes the judgements.

A `verdict` is a row of the result of `grid_convergence`, with these entries added:

    variable            The quantity or the error norm.
    case                The problem's label, and the ladder's name too if the problem has several.
    method, tolerance   Those of the series that was judged, which is the problem's most accurate.
    M, N, values        The ladder's grids, and the variable on each.
    is_resolved         Flags the grids that miss no feature of the problem.
    limit, band         The limit that may be quoted, or NaN; and its uncertainty, or NaN if it is quoted without one.
    is_negligible       Whether an error norm is too small to say anything of the scheme.
    shows_order         Whether an error norm's order may be quoted.
"""

import math
from collections import Counter

import numpy as np
import xarray as xr

from bench.analysis.convergence import ERROR_NORMS, grid_convergence
from bench.analysis.series import (
    Row,
    asks_for_limits,
    converged,
    ladders,
    most_accurate_labels,
    most_accurate_series,
    rows,
    stored_or,
)
from bench.extrapolation import FEWEST_GRIDS, Limit

_NEGLIGIBLE = 1e-7
"""An error below this share of the solution's range says more of the data's digits than of the scheme."""
_ITERATION_MARGIN = 2
"""An error within this many times the iteration error may hold no discretisation error."""


def subject_of(verdict: Row) -> str:
    """Name what was judged, as in "poiseuille of pipe"."""
    return f"{verdict['variable']} of {verdict['case']}"


def cannot_be_judged(verdict: Row) -> bool:
    return verdict["unresolved"] or verdict["inexact"]


def is_known(verdict: Row, accuracy: float) -> bool:
    """Say whether the best estimate of the limit is within `accuracy`, a fraction."""
    return Limit(verdict["estimate"], verdict["uncertainty"]).is_within(accuracy)


def beats_its_grids(verdict: Row, ds: xr.Dataset, accuracy: float) -> bool:
    """Say whether the limit is known to the accuracy that the study has stated, although no grid meets that."""
    falls_short = "accuracy" in ds.attrs and not verdict["grid_independent"]
    return falls_short and is_known(verdict, accuracy) and verdict["estimate"] != verdict["value"]


def _quoted_limit(verdict: Row, ds: xr.Dataset, accuracy: float) -> tuple[float, float]:
    """Return the `limit` and the `band` of a quantity."""
    if asks_for_limits(ds) or beats_its_grids(verdict, ds, accuracy):
        if math.isfinite(verdict["uncertainty"]):
            return verdict["estimate"], verdict["uncertainty"]
    elif verdict["confirmed"]:
        return verdict["extrapolated"], math.nan
    return math.nan, math.nan


def _on_longest_ladders(verdicts: list[Row]) -> list[Row]:
    most_grids: dict[str, int] = {}
    for verdict in verdicts:
        most_grids[verdict["problem"]] = max(verdict["points"], most_grids.get(verdict["problem"], FEWEST_GRIDS))
    return [verdict for verdict in verdicts if verdict["points"] == most_grids[verdict["problem"]]]


def judged_ladders(ds: xr.Dataset, variable: str, accuracy: float) -> list[Row]:
    """Return the verdicts on each problem's longest ladders. The dataset is complete, and has one ω."""
    series = most_accurate_series(ds, variable)
    labels = most_accurate_labels(ds, variable)
    values = converged(series, variable)
    is_unresolved = stored_or(0, series, "unresolved", values.shape) > 0
    solution_ranges = np.nan_to_num(stored_or(1, series, "solution_range", values.shape), nan=1)
    named_ladders = ladders(values)

    verdicts = _on_longest_ladders(list(rows(grid_convergence(series, variable, accuracy))))
    ladder_counts = Counter(verdict["problem"] for verdict in verdicts)
    for verdict in verdicts:
        problem = verdict["problem"]
        position = values.indexes["problem"].get_loc(problem)
        ladder = named_ladders[verdict["ladder"]]
        ladder = ladder.where(np.isfinite(values.values[position, 0, ladder.rows, ladder.columns, 0, 0]))
        index = (position, 0, ladder.rows, ladder.columns, 0, 0)

        verdict |= labels[problem]
        verdict["variable"] = str(values.name)
        verdict["case"] = f"{problem} ({verdict['ladder']})" if ladder_counts[problem] > 1 else problem
        verdict["M"] = ladder.M
        verdict["N"] = values.N.values[ladder.columns]
        verdict["values"] = values.values[index]
        verdict["is_resolved"] = ~is_unresolved[index]
        if values.name in ERROR_NORMS:
            is_tiny = verdict["values"].max() < _NEGLIGIBLE * solution_ranges[index].max()
            verdict["is_negligible"] = verdict["round_off"] or is_tiny
            has_doubt = verdict["is_negligible"] or verdict["unresolved"] or verdict["polluted"]
            verdict["shows_order"] = not has_doubt and math.isfinite(verdict["order"])
        else:
            verdict["limit"], verdict["band"] = _quoted_limit(verdict, ds, accuracy)
    return verdicts


def without_exact_problems(ds: xr.Dataset) -> xr.Dataset:
    """Blank the error norms of problems on which the scheme is exact. Theirs are only rounding and iteration error.

    The dataset is complete.
    """
    errors = converged(ds, "error_max")
    solution_range = np.nan_to_num(stored_or(1, ds, "solution_range", errors.shape), nan=1)
    iteration_error = np.nan_to_num(stored_or(0, ds, "iteration_error", errors.shape))
    is_real = errors > solution_range * (_NEGLIGIBLE + _ITERATION_MARGIN * iteration_error)
    is_exact = errors.notnull().any(errors.dims[1:]) & ~is_real.any(errors.dims[1:])
    return ds.assign({name: ds[name].where(~is_exact) for name in ERROR_NORMS if name in ds})
