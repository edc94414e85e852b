"""Findings that compare methods over many cases at once: a performance profile, and the time to reach an error."""

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.limits import without_exact_problems
from bench.analysis.profiles import performance_profile
from bench.analysis.races import tied_with_first
from bench.analysis.scaling import problems_with_curves, work_precision
from bench.analysis.series import is_repeated
from bench.analysis.wording.finding import FigureRequest, Finding
from bench.analysis.wording.methods import MOST_RACES_IN_HEADLINE
from bench.analysis.wording.text import (
    listed,
    seconds,
    span,
)

_PROFILE_TITLE = "Performance profile"
_PRECISION_TITLE = "Time to reach an error"
_PROFILE_FEWEST_LABELS = 3
_PROFILE_FEWEST_CASES = 6
"""A profile is given only for at least this many problems and methods, and this many cases."""
_NEAR_LEAST_ERROR = 2
"""Methods race to within this factor of the least error that any reaches."""


def profile(ds: xr.Dataset) -> Finding:
    """Sum up the performance profile of a study with many problems and repeated times. The dataset has one ω."""
    if min(ds.sizes["problem"], ds.sizes["method"]) < _PROFILE_FEWEST_LABELS or not is_repeated(ds):
        return Finding(_PROFILE_TITLE, [])
    result = performance_profile(ds)
    if result.cases < _PROFILE_FEWEST_CASES or not result.solved.any():
        return Finding(_PROFILE_TITLE, [])
    methods = result.method.values
    solved = result.solved.values
    within_2, within_10 = result.share.sel(ratio=[2, 10], method="ffill").values.T

    # The share of cases in which a method is fastest is left out, since noise decides many of them.
    table = [["method", "solved", "within 2×", "within 10×"]]
    best_first = np.lexsort((-solved, -within_10, -within_2))  # The last key counts most.
    for k in best_first:
        table.append([methods[k], *(f"{shares[k]:.0%}" for shares in (solved, within_2, within_10))])
    leaders = methods[within_2 == within_2.max()]
    sentences = [
        f"Of {result.cases:,} cases (problem, grid and tolerance), the most are solved within twice the best time by "
        f"{listed(leaders)}: {within_2.max():.0%}.",
        "A method has not solved a case on which it fails, to which it does not apply, or on which it was not run.",
    ]
    headline = int(ds.sizes["problem"] > MOST_RACES_IN_HEADLINE)  # Fewer problems each have their own sentence.
    return Finding(_PROFILE_TITLE, sentences, table, headline, figure=FigureRequest("performance_profiles", result))


def _soonest_to_least_error(points: xr.Dataset, ds: xr.Dataset) -> tuple[float, pd.DataFrame]:
    """Return an error near the least on one problem, and the tasks of the methods that tie to reach it first."""
    scatter = {name: ds[name] for name in ("time_spread", "_time_low", "_time_high") if name in ds}
    frame = points.rename(work="time").assign(scatter).to_dataframe().dropna(subset=["time", "error"])
    target = _NEAR_LEAST_ERROR * frame.error.min()
    best = frame[frame.error <= target].reset_index().sort_values("time").drop_duplicates("method")
    return target, tied_with_first(best)


def precision(ds: xr.Dataset) -> Finding:
    """Say which methods soonest come near the least error against the exact solution. The dataset has one ω."""
    if ds.sizes["method"] < 2:
        return Finding(_PRECISION_TITLE, [])
    points = work_precision(without_exact_problems(ds))
    problems = problems_with_curves(points)
    table = [["problem", "error_l2 below", "reached soonest by", "in"]]
    for problem in problems:
        target, leaders = _soonest_to_least_error(points.sel(problem=problem), ds.sel(problem=problem))
        if len(leaders) == 1 or noise.measurable(leaders.time.iloc[0], leaders.time_spread.iloc[0]):
            table.append([problem, f"{target:.2g}", listed(leaders.method), span(map(seconds, leaders.time))])
    if len(table) == 1:
        return Finding(_PRECISION_TITLE, [])
    sentence = (
        "Each method may use whichever grid and tolerance is quickest to come within twice the least error that any "
        "reaches. Methods that are named together are too close to rank."
    )
    ranked = [row[0] for row in table[1:]]
    sentences = [sentence]
    if unranked := [problem for problem in problems if problem not in ranked]:
        sentences.append(f"On {listed(unranked)}, the times are too short to rank.")
    figure = FigureRequest("work_precision_curves", points.sel(problem=ranked))
    return Finding(_PRECISION_TITLE, sentences, table, figure=figure)
