"""Figures of the residual and the probe values by iteration, from a study that was run with keep="history".

`kept_tasks` also chooses the stored solutions that `fields` draws.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bench.report.canvas import (
    MAX_LINES,
    MAX_PANELS,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    colours,
    panels,
    safe_label,
    subsample,
)
from bench.store.reader import dataset, history_of, kept_rows

_Task = dict[str, Any]
"""One row of the pandas table from `kept_tasks`, by column."""

_NEEDS_HISTORY = 'a study with keep="history"'

_END_POINTS = 2
"""The length of the history of a solver that stops by itself, and so shows only its first and last iterate."""

_MAX_RESIDUAL_CURVES = 12
"""The most combinations of method and ω whose residuals are drawn."""

_LOG_ITERATIONS_RATIO = 30
"""The iteration axis is logarithmic if the longest run exceeds this multiple of the shortest."""

_MARGIN_BELOW_TOLERANCE = 1e3
_MAX_RESIDUAL = 1e4
"""The residual axis ends at most this factor below the tolerance, and at most at this value.

Otherwise one exact solve, or one that diverges, would flatten all the other curves.
"""

_MAX_HISTORIES_READ = 4 * MAX_PANELS
"""The most histories read for the probes' figure. It exceeds the panels, since some prove to have only two ends."""

_SETTLED_REDUCTION = 1e-4
"""The probes are drawn until the residual stays below this fraction of its first value."""

_MIN_PROBE_ITERATIONS = 5
_DIVERGED_PROBE_ITERATIONS = 40
"""The iterations drawn however soon the probes settle, and those drawn of a task that diverged."""

_DENSE_HISTORY = 50
"""A probe's history of this many points or more is drawn as a line without markers."""


def _curve_name(method: str, omega: float) -> str:
    return method if pd.isna(omega) else f"{method}, ω = {omega:g}"


def kept_tasks(store: StoreOrDataset, item: str, labels: Mapping[str, object]) -> pd.DataFrame:
    """Return the tasks whose `item`, "history" or "solution", was kept, one to a row.

    Of the tasks that `labels` select, only those on each problem's finest grid and at its tightest tolerance count.
    The added column `name` gives the method, with its ω if it has one.
    """
    kept = kept_rows(dataset(store).sel(labels), item)
    if kept.empty:
        return kept.assign(name="")
    # The fraction 1/N breaks a tie between grids with equal M·N, so that each problem has just one.
    kept = kept.assign(nodes=kept.M * kept.N + 1 / kept.N)
    kept = kept[kept.nodes == kept.groupby("problem").nodes.transform("max")]
    kept = kept[kept.tolerance == kept.groupby("problem").tolerance.transform("min")]
    return kept.assign(name=[_curve_name(method, omega) for method, omega in zip(kept.method, kept.omega, strict=True)])


def _choose_curves(kept: pd.DataFrame) -> list[str]:
    """Return the names to draw: each method's best ω on each problem, and as many others as there is room for."""
    if kept.empty:
        return []
    names = kept.name.unique().tolist()
    iterations = kept.iterations.fillna(np.inf)
    best_rows = iterations.groupby([kept.problem, kept.method], sort=False).idxmin()
    best = subsample(kept.name[best_rows].unique().tolist(), _MAX_RESIDUAL_CURVES)
    others = [name for name in names if name not in best]
    chosen = best + subsample(others, _MAX_RESIDUAL_CURVES - len(best))
    return [name for name in names if name in chosen]


def _draw_residual(axes: Axes, task: _Task, history: xr.Dataset, colour: ColorType) -> None:
    """Draw a history as a line, or as two dots if what happened between its ends is unknown."""
    if history.sizes["iteration"] == _END_POINTS and task["iterations_run"] > 1:
        label = safe_label(task["name"] + " (ends only)")
        axes.plot(history.iteration, history.residual, color=colour, marker="o", linestyle="", label=label)
    else:
        axes.plot(history.iteration, history.residual, color=colour, label=safe_label(task["name"]))


def _scale_residual_axes(axes: Axes, shown: pd.DataFrame) -> None:
    """Set the scales and limits of a panel, once the tasks `shown` are drawn in it."""
    axes.set(yscale="log", xlabel="iteration", ylabel="relative residual")
    if shown.iterations_run.max() > _LOG_ITERATIONS_RATIO * max(shown.iterations_run.min(), 1):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)  # Unlike "log", this can show iteration 0.
    axes.set_xlim(left=0)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, shown.tolerance.min() / _MARGIN_BELOW_TOLERANCE), min(high, _MAX_RESIDUAL))


def residual_histories(store: StoreOrDataset, **labels: object) -> Picture:
    """The residual at each iteration. `labels` select tasks, as in `Dataset.sel`."""
    kept = kept_tasks(store, "history", labels)
    palette = colours(_choose_curves(kept))
    with panels(kept.problem.unique().tolist(), _NEEDS_HISTORY, PanelSize(4.8, 4.0)) as (figure, subplots):
        for axes, problem in subplots:
            shown = kept[(kept.problem == problem) & kept.name.isin(palette)]
            for task in shown.to_dict("records"):
                _draw_residual(axes, task, history_of(store, task), palette[task["name"]])
                axes.set_title(safe_label(f"{problem}, {task['M']} × {task['N']}"))
            _scale_residual_axes(axes, shown)
        available = kept.name.nunique()
        if len(palette) < available:
            add_note(figure, f"{len(palette)} of {available} histories: each method's best, and some others")
        add_legend(figure)
    return figure


def _probe_label(history: xr.Dataset, point: int) -> str:
    """Name a probe by its coordinates, or by its number if the store did not keep them."""
    coordinates = [
        f"{name} = {coordinate.values[point]:.3g}"
        for name, coordinate in history.coords.items()
        if coordinate.dims == ("point",)
    ]
    if not coordinates:
        return f"probe {point + 1}"
    return ", ".join(coordinates).replace("theta", "θ")


def _draw_probes(axes: Axes, task: _Task, history: xr.Dataset) -> None:
    """Draw u at each probe, over the iterations in which it still moves."""
    if task["status"] == "diverged":
        last_iteration = _DIVERGED_PROBE_ITERATIONS
    else:
        unsettled = history.residual > _SETTLED_REDUCTION * history.residual[0]
        last_iteration = history.iteration.values[unsettled].max(initial=_MIN_PROBE_ITERATIONS)
    shown = history.sel(iteration=slice(0, last_iteration))
    marker = "." if shown.iteration.size < _DENSE_HISTORY else ""
    points = range(min(shown.sizes["point"], MAX_LINES))
    for point, colour in colours(points).items():
        axes.plot(shown.iteration, shown.probe[:, point], color=colour, label=_probe_label(shown, point), marker=marker)
    axes.set(xlabel="iteration", ylabel="u", title=safe_label(f"{task['name']} on {task['problem']}"))


def probe_histories(store: StoreOrDataset, **labels: object) -> Picture:
    """The solution at the probe points as it settles, a panel for each task. `labels` select tasks."""
    kept = kept_tasks(store, "history", labels)
    histories = []
    for task in subsample(kept.to_dict("records"), _MAX_HISTORIES_READ):
        history = history_of(store, task).dropna("iteration", how="all", subset=["probe"])
        if history.sizes["iteration"] > _END_POINTS:
            histories.append((task, history))
    with panels(histories, _NEEDS_HISTORY, PanelSize(4.2, 2.9)) as (figure, subplots):
        for axes, (task, history) in subplots:
            _draw_probes(axes, task, history)
        # The panels can share a legend only if they all have the same probes.
        distinct_legends = {tuple(axes.get_legend_handles_labels()[1]) for axes, _ in subplots}
        if len(distinct_legends) == 1:
            add_legend(figure)
        else:
            for axes, _ in subplots:
                axes.legend(fontsize=7)
    return figure
