"""Findings on how the methods compare: side by side on each problem, and in a profile over many problems."""

import json
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.medians import REPEATS_FOR_INTERVAL
from bench.analysis.profiles import performance_profile
from bench.analysis.races import Race, races, side_by_side
from bench.analysis.scaling import crossovers
from bench.analysis.series import Row, rows
from bench.analysis.wording.text import MOST_ROWS, Finding, Table, factor_text, listed, number, seconds, trimmed

_COMPARISON_TITLE = "Methods"
_PROFILE_TITLE = "Performance profile"
_MOST_COLUMNS = 12
"""The most problems that a table may have as its columns."""
_MOST_CROSSOVERS = 2
"""The most crossovers that are mentioned for one problem."""
_PROFILE_FEWEST_LABELS = 3
_PROFILE_FEWEST_CASES = 6
"""A profile is given only for at least this many problems and methods, and this many cases."""


def _race_sentences(race: Race, ds: xr.Dataset) -> Iterator[str]:
    """Name the fastest method and those that it overtakes, or else the methods that tie."""
    first = race.runs.iloc[0]
    second = race.runs.iloc[1]
    place = f"On {race.problem} at {race.M} × {race.N}"
    if race.leaders > 1:
        if noise.measurable(first.time, first.time_spread):
            yield f"{place}, {listed(race.runs.method[: race.leaders])} lead in time, too close to rank."
        return
    ratio = second.time / first.time
    yield f"{place}, {first.method} is fastest ({seconds(first.time)}), and {second.method} takes {ratio:.3g}× as long."
    overtakings = [
        row for row in rows(crossovers(ds.sel(problem=[race.problem]))) if row["faster_above"] == first.method
    ]
    for row in overtakings[:_MOST_CROSSOVERS]:
        yield (
            f"On {race.problem}, {first.method} overtakes {row['faster_below']} near M = {row['size']:.0f} "
            f"(between {row['low']:.0f} and {row['high']:.0f})."
        )


def _iteration_sentences(frame: pd.DataFrame) -> Iterator[str]:
    """Give the range of the iterative methods' counts, for each problem on which all ran the same grid."""
    for problem, runs in frame[frame.iterations > 1].groupby("problem", sort=False):
        on_one_grid = runs.M.nunique() == 1 and runs.N.nunique() == 1
        if on_one_grid and runs.iterations.nunique() > 1:
            fewest = runs[runs.iterations == runs.iterations.min()]
            most = runs[runs.iterations == runs.iterations.max()]
            yield (
                f"On {problem} at {runs.M.iloc[0]} × {runs.N.iloc[0]}, the iterations run from "
                f"{fewest.iterations.iloc[0]:,.0f} ({listed(fewest.method)}) "
                f"to {most.iterations.iloc[0]:,.0f} ({listed(most.method)})."
            )


def interval(task: Row) -> str:
    """Write the interval that `with_intervals` has given a task's time, or "" if it has none."""
    low = task.get("_time_low", math.nan)
    high = task.get("_time_high", math.nan)
    return "" if math.isnan(low) else f"{seconds(low)} to {seconds(high)}"


def _iterations_text(task: Row) -> str:
    if task["status"] == "converged":
        return f"{task['iterations']:.0f}"
    if task["iterations_run"] >= 0:
        return f"{task['status']} at {task['iterations_run']:.0f}"
    return task["status"]


def _table_by_task(frame: pd.DataFrame, show_times: bool) -> Table:
    table = [
        [
            "problem",
            "method",
            "grid",
            "ω",
            "iterations",
            "convergence factor",
            "iteration error",
            "time",
            "95% interval",
        ]
    ]
    for task in frame.to_dict("records"):
        table.append(
            [
                task["problem"],
                task["method"],
                f"{task['M']} × {task['N']}",
                number(task["omega_used"], ".5g"),
                _iterations_text(task),
                factor_text(task["convergence_factor"]),
                number(task.get("iteration_error", math.nan), ".1e"),
                seconds(task["time"]) if show_times else "",
                interval(task),
            ]
        )
    return trimmed(table)


def _table_by_method(frame: pd.DataFrame) -> Table:
    """Lay many tasks out compactly, with a row for each method and a column for each problem."""
    frame = frame.assign(grid=frame.M.astype(str) + " × " + frame.N.astype(str))
    usual_grids = frame.groupby("problem", sort=False).grid.agg(lambda grids: grids.mode()[0])
    cells = {}
    for task in frame.itertuples():
        text = f"{seconds(task.time)} ({task.iterations:.0f})" if task.status == "converged" else task.status
        if task.grid != usual_grids[task.problem]:
            text += f" on {task.grid}"
        cells[task.method, task.problem] = text
    problems = usual_grids.index
    table = [["method", *problems], ["grid", *usual_grids]]
    for method in frame.method.unique():
        table.append([method, *(cells.get((method, problem), "") for problem in problems)])
    return table


def _tolerance_sentence(ds: xr.Dataset, scanned: bool) -> str:
    stops_on_error = json.loads(ds.attrs.get("options", "{}")).get("criterion") == "error"
    criterion = "an iteration error" if stops_on_error else "a tolerance"
    ending = ", with each scan at its best ω." if scanned else "."
    return f"The table is at {criterion} of {ds.tolerance.item():g}{ending}"


def _timing_sentence(ds: xr.Dataset) -> str:
    if ds.time_spread.isnull().all():
        return f"These times are single runs; to publish times, set repeats={REPEATS_FOR_INTERVAL} and exclusive=True."
    if "_time_low" in ds:
        return "Times are medians; each interval runs between two of the repeats, and assumes no distribution."
    return "Times are medians; a 95% interval for each takes repeats=6 or more."


def comparison(ds: xr.Dataset, scanned: bool) -> Finding:
    """Set the methods side by side. The dataset has one ω and one tolerance.

    `scanned` says that it holds the best tasks of ω scans. Their times are shown only if they were repeated.
    """
    frame = side_by_side(ds)
    if frame.method.nunique() < 2:
        return Finding(_COMPARISON_TITLE, [])
    show_times = not scanned or bool(ds.time_spread.notnull().any())
    table = _table_by_task(frame, show_times)

    sentences: list[str] = []
    if show_times:
        for race in races(ds):
            sentences += _race_sentences(race, ds)
    if not sentences:
        sentences += _iteration_sentences(frame)
    sentences.append(_tolerance_sentence(ds, scanned))
    if show_times:
        sentences.append(_timing_sentence(ds))
        if len(frame) > MOST_ROWS and frame.problem.nunique() <= _MOST_COLUMNS:
            sentences.append("Iterations are in brackets; export lists every task in full.")
            table = _table_by_method(frame)
    return Finding(_COMPARISON_TITLE, sentences, table)


def profile(ds: xr.Dataset) -> Finding:
    """Sum up the performance profile of a study with many problems and repeated times. The dataset has one ω."""
    if min(ds.sizes["problem"], ds.sizes["method"]) < _PROFILE_FEWEST_LABELS or ds.time_spread.isnull().all():
        return Finding(_PROFILE_TITLE, [])
    result = performance_profile(ds)
    if result.cases < _PROFILE_FEWEST_CASES:
        return Finding(_PROFILE_TITLE, [])
    methods = result.method.values
    solved = result.solved.values
    fastest, within_2, within_10 = result.share.sel(ratio=[1, 2, 10], method="ffill").values.T

    table = [["method", "solved", "fastest", "within 2×", "within 10×"]]
    best_first = np.lexsort((-solved, -within_10, -within_2))  # The last key counts most.
    for k in best_first:
        table.append([methods[k], *(f"{shares[k]:.0%}" for shares in (solved, fastest, within_2, within_10))])
    leaders = methods[within_2 == within_2.max()]
    sentence = (
        f"Of {result.cases:,} cases (problem, grid and tolerance), the most are solved within twice the best time by "
        f"{listed(leaders)}: {within_2.max():.0%}. A method that fails or does not apply has not solved the case."
    )
    return Finding(_PROFILE_TITLE, [sentence], table)
