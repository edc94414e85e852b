"""Figures of the residual and the probe values by iteration, from a study that was run with keep="history".

A `task` is one row of the table from `kept_tasks`.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bench.analysis.histories import END_POINTS, kept_tasks, probe_histories_of, until_settled
from bench.analysis.series import Row
from bench.analysis.wording.text import listed
from bench.report.canvas import (
    MAX_LINES,
    MAX_METHODS,
    MAX_PANELS,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    explain,
    panels,
    subsample,
)
from bench.report.labels import safe_label
from bench.report.palette import LineStyle, method_styles, ordered_styles
from bench.report.scope import scope_text
from bench.store.reader import dataset, history_of

_NEEDS_HISTORY = 'a study with keep="history"'

_MAX_RESIDUAL_CURVES = 12
"""Further values of ω are drawn beside each method's best, until there are this many curves."""

_LOG_ITERATIONS_RATIO = 30
"""The iteration axis is logarithmic if the longest run exceeds this multiple of the shortest."""

_MARGIN_BELOW_TOLERANCE = 1e3
_MAX_RESIDUAL = 1e4
"""The residual axis ends at most this factor below the tolerance, and at most at this value.

Otherwise one exact solve, or one that diverges, would flatten all the other curves.
"""

_MAX_HISTORIES_READ = 4 * MAX_PANELS
"""The most histories read for the probes' figure. It exceeds the panels, since some prove to have only two ends."""

_DENSE_HISTORY = 50
"""A probe's history of this many points or more is drawn as a line without markers."""


_MARKER_SPACING = 0.22
"""The distance between a curve's markers, as a share of the panel's diagonal."""


def _choose_curves(kept: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the names to draw: each method's best ω on each problem, and as many others as there is room for."""
    if kept.empty:
        return [], []
    iterations = kept.iterations.fillna(np.inf)
    best_rows = iterations.groupby([kept.problem, kept.method], sort=False).idxmin()
    best = subsample(kept.name[best_rows].unique().tolist(), MAX_METHODS)
    others = [name for name in kept.name.unique() if name not in best]
    return best, subsample(others, max(_MAX_RESIDUAL_CURVES - len(best), 0))


def _draw_residual(axes: Axes, task: Row, history: xr.Dataset, style: LineStyle, offset: float) -> None:
    """Draw a history as a line, or as two dots if what happened between its ends is unknown.

    `offset`, from 0 to 1, shifts its markers, so that curves which coincide all show.
    """
    name = task["name"] if task["status"] == "converged" else f"{task['name']} ({task['status']})"
    if history.sizes["iteration"] == END_POINTS and task["iterations_run"] > 1:
        axes.plot(history.iteration, history.residual, linestyle="", label=safe_label(f"{name} (ends only)"), **style)
    else:
        spacing = (offset * _MARKER_SPACING, _MARKER_SPACING)
        axes.plot(history.iteration, history.residual, label=safe_label(name), markevery=spacing, **style)


def _draw_other_omega(axes: Axes, task: Row, history: xr.Dataset, style: LineStyle) -> None:
    """Draw a method at an ω that is not its best, as a thin line in its colour with the ω at its end."""
    axes.plot(history.iteration, history.residual, color=style["color"], linewidth=0.6)
    end = (history.iteration.values[-1], history.residual.values[-1])
    axes.annotate(f"{task['omega']:g}", end, size=7, rotation=90, ha="center", va="top", color=style["color"])


def _scale_residual_axes(axes: Axes, shown: pd.DataFrame) -> None:
    """Set the scales and limits of a panel, once the tasks `shown` are drawn in it."""
    axes.set(yscale="log", xlabel="iteration", ylabel="relative residual")
    if shown.iterations_run.max() > _LOG_ITERATIONS_RATIO * max(shown.iterations_run.min(), 1):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)  # Unlike "log", this can show iteration 0.
    axes.set_xlim(left=0)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, shown.tolerance.min() / _MARGIN_BELOW_TOLERANCE), min(high, _MAX_RESIDUAL))


def draw_residuals(ds: xr.Dataset, kept: pd.DataFrame) -> Picture:
    best, others = _choose_curves(kept)
    names = [name for name in kept.name.unique() if name in best or name in others]
    has_one_method = kept.method.nunique() == 1 and len(names) > 1
    by_omega = ordered_styles(names)
    by_method = method_styles(ds)
    with panels(kept.problem.unique().tolist(), _NEEDS_HISTORY, PanelSize(5.2, 4.0), 2) as (figure, subplots):
        explain(figure, "The residual at each iteration.")
        if kept.method.nunique() > 1:
            explain(figure, "One method's iteration may cost many times another's.")
        add_note(figure, scope_text(ds, kept.tolerance, zip(kept.M, kept.N, strict=True)))
        for axes, problem in subplots:
            shown = kept[(kept.problem == problem) & kept.name.isin(names)]
            for task in shown.to_dict("records"):
                style = by_omega[task["name"]] if has_one_method else by_method[task["method"]]
                if has_one_method or task["name"] in best:
                    _draw_residual(axes, task, history_of(ds, task), style, names.index(task["name"]) / len(names))
                else:
                    _draw_other_omega(axes, task, history_of(ds, task), style)
                    explain(figure, "Thin lines are other values of ω, which stand at their ends.")
                axes.set_title(safe_label(f"{problem}, {task['M']} × {task['N']}"))
            _scale_residual_axes(axes, shown)
        available = kept.name.nunique()
        if len(names) < available:
            add_note(figure, f"{len(names)} of {available} histories: each method's best, and some others")
        if missing := [method for method in np.atleast_1d(ds.method.values) if method not in kept.method.values]:
            add_note(figure, f"There is no history of {listed(missing)} there")
        add_legend(figure)
    return figure


def residual_histories(store: StoreOrDataset, **labels: object) -> Picture:
    """The residual at each iteration. `labels` select tasks, as in `Dataset.sel`."""
    ds = dataset(store).sel(labels)
    return draw_residuals(ds, kept_tasks(ds, "history"))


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


def _draw_probes(axes: Axes, task: Row, history: xr.Dataset) -> None:
    """Draw u at each probe, over the iterations in which it still moves."""
    shown = until_settled(task, history)
    spacing = 1 if shown.iteration.size < _DENSE_HISTORY else _MARKER_SPACING
    for point, style in ordered_styles(range(min(shown.sizes["point"], MAX_LINES))).items():
        label = _probe_label(shown, point)
        axes.plot(shown.iteration, shown.probe[:, point], label=label, markevery=spacing, markersize=3.5, **style)
    ending = "" if task["status"] == "converged" else f" ({task['status']})"
    axes.set(xlabel="iteration", ylabel="u", title=safe_label(f"{task['name']} on {task['problem']}{ending}"))
    axes.locator_params(axis="x", integer=True)


def draw_probes(ds: xr.Dataset, histories: list[tuple[Row, xr.Dataset]]) -> Picture:
    with panels(histories, _NEEDS_HISTORY, PanelSize(3.7, 2.7)) as (figure, subplots):
        explain(figure, "The solution at the probe points, until it settles or has plainly diverged.")
        tasks = [task for task, _ in histories]
        add_note(figure, scope_text(ds, [task["tolerance"] for task in tasks], [(t["M"], t["N"]) for t in tasks]))
        for axes, (task, history) in subplots:
            _draw_probes(axes, task, history)
        if any(history.sizes["point"] > MAX_LINES for _, history in histories):
            add_note(figure, f"Only the first {MAX_LINES} probes are drawn")
        # The panels can share a legend only if they all have the same probes.
        distinct_legends = {tuple(axes.get_legend_handles_labels()[1]) for axes, _ in subplots}
        if len(distinct_legends) == 1:
            add_legend(figure)
        else:
            for axes, _ in subplots:
                axes.legend(fontsize=7)
    return figure


def probe_histories(store: StoreOrDataset, **labels: object) -> Picture:
    """The solution at the probe points as it settles, a panel for each task. `labels` select tasks."""
    ds = dataset(store).sel(labels)
    tasks = subsample(kept_tasks(ds, "history").to_dict("records"), _MAX_HISTORIES_READ)
    return draw_probes(ds, probe_histories_of(ds, tasks))
