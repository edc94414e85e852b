"""Figures that compare methods on each problem: bar charts, and the user's own against the rest.

The races and standings come from `bench.analysis`. How each method's cost grows with the grid is drawn in `growth`.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bench import analysis
from bench.analysis.medians import with_intervals
from bench.analysis.races import NOT_TRIED, Race, races
from bench.analysis.series import Row, at_tightest_tolerance, converged, own_labels
from bench.analysis.standings import Standing
from bench.analysis.wording.own import verdict_text
from bench.analysis.wording.text import grid_text, listed, seconds
from bench.report.canvas import (
    MAX_METHODS,
    Picture,
    StoreOrDataset,
    add_note,
    explain,
    panels,
    set_row_labels,
    single_panel,
    size_for_rows,
)
from bench.report.labels import axis_label, safe_label
from bench.report.palette import LineStyle, method_styles
from bench.report.scope import best_scope_text, scope_text, timing_text
from bench.store.reader import dataset

_LOG_BARS_RATIO = 20
"""Bars have a logarithmic scale if the longest exceeds this multiple of the shortest positive one."""
_MAX_STANDINGS = 30
_TIE_SHADE = "0.88"
_FAILURE_COLOUR = "#b2182b"
_LABEL_SIZE = 8.5


# Bars


def _spans_decades(lengths: np.ndarray) -> bool:
    return bool(lengths.max() > _LOG_BARS_RATIO * lengths[lengths > 0].min(initial=np.inf))


def _scale_bar_axis(axes: Axes, lengths: np.ndarray, is_logarithmic: bool) -> None:
    """Scale the x axis to bars of these lengths, with room on the right for their labels."""
    shortest_positive = lengths[lengths > 0].min(initial=np.inf)
    longest = lengths.max()
    if is_logarithmic and lengths.min() >= 0 and longest > 0:
        # Start at a power of ten far enough below the shortest bar for it to show.
        left = 10 ** np.floor(np.log10(shortest_positive / 1.5))
        right = max(longest * (longest / left) ** 0.4, 10 * left)
        axes.set(xscale="log", xlim=(left, right))
        axes.locator_params(axis="x", numticks=5)
        axes.xaxis.set_minor_formatter("")
    else:
        axes.margins(x=0.35)
        axes.locator_params(axis="x", nbins=4)


def _write_in_row(axes: Axes, row: int, text: str, has_failed: bool, start: float | None = None) -> None:
    """Say, where a row's bar would be, why it has none. Bars begin at `start`, or else at the panel's edge."""
    colour = _FAILURE_COLOUR if has_failed else "0.35"
    axes.annotate(
        text,
        (start or 0, row),
        (4, 0),
        xycoords="data" if start else ("axes fraction", "data"),
        textcoords="offset points",
        color=colour,
        size=_LABEL_SIZE,
        style="italic",
        va="center",
    )


def _rows_of(race: Race, variable: str, own: list[str]) -> pd.DataFrame:
    """Order a race's tasks: the converged from the least value up, and then the rest.

    If there are too many, the slowest of the converged are left out, but not the user's own.
    """
    solved = race.solved.dropna(subset=variable).sort_values(variable, kind="stable")
    ordered = pd.concat([solved, race.runs[race.runs.status != "converged"]])
    priority = 2 * ordered.method.isin(own) + (ordered.status != "converged")
    priority.iloc[: MAX_METHODS // 2] = 4
    kept = priority.sort_values(ascending=False, kind="stable").index[:MAX_METHODS]
    return ordered[ordered.index.isin(kept)]


def _bar_text(value: float, variable: str) -> str:
    if variable == "time":
        return seconds(value)
    return f"{value:,.0f}" if variable == "iterations" else f"{value:.3g}"


def _draw_bars(figure: Picture, axes: Axes, ds: xr.Dataset, race: Race, variable: str, is_logarithmic: bool) -> None:
    own = own_labels(ds, "method")
    rows = _rows_of(race, variable, own)
    if len(rows) < len(race.runs):
        add_note(figure, f"At most {MAX_METHODS} methods a panel; select part of the dataset to see others")
    solved = rows[rows.status == "converged"]
    lengths = solved[variable].to_numpy()
    whiskers = None
    if variable == "time" and "_time_low" in solved:  # `with_intervals` adds these, given enough repeats.
        whiskers = np.nan_to_num([lengths - solved._time_low.to_numpy(), solved._time_high.to_numpy() - lengths])
        explain(figure, "Whiskers are 95% intervals.")
    styles = method_styles(ds)
    colours = [styles[method]["color"] for method in solved.method]
    whisker_style = {"linewidth": 1, "ecolor": "0.45"}
    bars = axes.barh(range(len(solved)), lengths, height=0.65, xerr=whiskers, color=colours, error_kw=whisker_style)
    axes.bar_label(bars, [_bar_text(length, variable) for length in lengths], padding=3, size=_LABEL_SIZE)
    _scale_bar_axis(axes, lengths, is_logarithmic)

    leaders = race.front_runners.index if variable == "time" else []
    for row, (index, task) in enumerate(rows.iterrows()):
        if task.status != "converged":
            _write_in_row(axes, row, task.status, has_failed=task.status not in NOT_TRIED)
        if len(leaders) > 1 and index in leaders:
            axes.axhspan(row - 0.5, row + 0.5, color=_TIE_SHADE, linewidth=0, zorder=0)
            add_note(figure, "The shaded rows cannot be told from the fastest: the differences may be noise")
    set_row_labels(axes, rows.method)
    for label, method in zip(axes.get_yticklabels(), rows.method, strict=True):
        label.set_fontweight("bold" if method in own else "normal")
    axes.grid(False, axis="y")
    axes.set(xlabel=axis_label(variable))
    axes.set_title(safe_label(f"{race.problem}, {race.grid}"))


def draw_races(ds: xr.Dataset, found: list[Race], variable: str) -> Picture:
    found = [race for race in found if len(race.runs) > 1 and race.solved[variable].count()]
    row_count = min(max((len(race.runs) for race in found), default=0), MAX_METHODS)
    size = size_for_rows(ds.method.values.tolist(), row_count)
    with panels(found, "two methods on one grid", size, max_columns=2) as (figure, subplots):
        explain(figure, f"Each method's {variable}, from the least down.")
        add_note(figure, best_scope_text(ds, [found[0].runs.tolerance.iloc[0]], [(race.M, race.N) for race in found]))
        if variable == "time":
            add_note(figure, timing_text(ds))
        # All panels have one kind of scale, so that their bars read alike.
        is_logarithmic = any(_spans_decades(race.solved[variable].dropna().to_numpy()) for race in found)
        for axes, race in subplots:
            _draw_bars(figure, axes, ds, race, variable, is_logarithmic)
        if absent := [method for race in found for method in race.elsewhere.method]:
            add_note(figure, f"The study runs {listed(absent, most=8)} only on other grids")
    return figure


def method_bars(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """The methods side by side, on each problem's largest grid on which two ran. Those that failed there are named.

    The scale is logarithmic where the bars span decades. Whiskers are 95% intervals, given six repeats.
    """
    full = with_intervals(dataset(ds))
    variable = str(converged(full, variable).name)  # This checks the name, and gives the dataset's spelling.
    return draw_races(full, races(analysis.at_best_omega(at_tightest_tolerance(full))), variable)


# The user's own methods


def _standing_label(standing: Standing, names_method: bool, names_problem: bool) -> str:
    parts = [standing.own["method"]] * names_method + [standing.own["problem"]] * names_problem
    return " on ".join(parts)


def _draw_standing(axes: Axes, row: int, standing: Standing, style: LineStyle) -> None:
    own: Row = standing.own
    if not np.isfinite(standing.ratio):
        has_failed = standing.outcome not in ("alone", *NOT_TRIED)
        _write_in_row(axes, row, verdict_text(standing), has_failed, start=1)
        return
    is_tied = standing.outcome == "tied"
    axes.plot([1, standing.ratio], [row, row], color=style["color"], linestyle=":" if is_tied else "-")
    axes.plot(standing.ratio, row, fillstyle="none" if is_tied else "full", markersize=7, **style)
    text = "tie" if is_tied else f"{standing.ratio:.3g}"
    if standing.later_failure:
        text += f" on {grid_text(own)}"
    beside = (max(standing.ratio, 1), row)
    axes.annotate(text, beside, (7, 0), textcoords="offset points", va="center", size=_LABEL_SIZE)


def draw_standings(ds: xr.Dataset, found: list[Standing]) -> Picture:
    """Draw each own method's time over that of the fastest other method, with a row for each problem."""
    shown = found[:_MAX_STANDINGS]
    names_method = len({standing.own["method"] for standing in shown}) > 1
    names_problem = len({standing.own["problem"] for standing in shown}) > 1
    labels = [_standing_label(standing, names_method, names_problem) for standing in shown]
    styles = method_styles(ds)
    with single_panel(size_for_rows(labels, len(shown))) as (figure, axes):
        methods = listed(standing.family for standing in shown)
        explain(figure, f"The time of {methods} over that of the fastest other method. Left of the line is faster.")
        grids = [(standing.own["M"], standing.own["N"]) for standing in shown]
        add_note(figure, scope_text(ds, [shown[0].own["tolerance"]], grids))
        add_note(figure, timing_text(ds))
        axes.axvline(1, color="k", linewidth=1)
        for row, standing in enumerate(shown):
            _draw_standing(axes, row, standing, styles[standing.own["method"]])
        if any(standing.outcome == "tied" for standing in shown):
            add_note(figure, "A hollow marker is a tie: the difference may be noise")
        if any(standing.later_failure for standing in shown):
            add_note(figure, "Where a grid is named, the method fails on a finer one")
        if len(shown) < len(found):
            add_note(figure, f"Only the first {len(shown)} of {len(found)} rows are shown")

        ratios = [1, *(standing.ratio for standing in shown if np.isfinite(standing.ratio))]
        low, high = min(ratios) / 2, max(*ratios, 2) * 2
        axes.set(xscale="log", xlim=(low, high * (high / low) ** 0.35), xlabel="time over the best of the rest")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        set_row_labels(axes, labels)
        axes.grid(False, axis="y")
    return figure
