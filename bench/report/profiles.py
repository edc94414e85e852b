"""Figures that compare methods over many cases at once: performance profiles, and work-precision diagrams."""

import numpy as np
import xarray as xr

from bench import analysis
from bench.analysis.scaling import problems_with_curves
from bench.analysis.series import converged, own_labels
from bench.report.canvas import (
    MAX_METHODS,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    explain,
    nothing_to_draw,
    panels,
    single_panel,
    subsample,
)
from bench.report.labels import axis_label, safe_label
from bench.report.palette import LineStyle, method_styles
from bench.report.scales import set_log_y_axis
from bench.report.scope import grids_with, scope_text, timing_text
from bench.store.reader import dataset, with_all_dimensions

_PROFILE_EXTENSION = 1.5
"""A profile runs on to this multiple of the last ratio at which any rises, so that its final level shows."""
_MAX_PROFILE_MARKERS = 5
"""The most steps of one profile that get a marker."""


def _drawn_styles(figure: Picture, ds: xr.Dataset, methods: list[str]) -> dict[str, LineStyle]:
    """Return a style for each method that is to be drawn, and say if some are left out. The user's own never are."""
    own_methods = own_labels(ds, "method")
    own = [method for method in methods if method in own_methods][:MAX_METHODS]
    others = subsample([method for method in methods if method not in own], MAX_METHODS - len(own))
    if len(methods) > MAX_METHODS:
        add_note(figure, f"{MAX_METHODS} of {len(methods)} methods; select part of the dataset to see others")
    styles = method_styles(ds)
    return {method: styles[method] for method in methods if method in own or method in others}


def _line_width(ds: xr.Dataset, method: str) -> float:
    return 2.6 if method in own_labels(ds, "method") else 1.2


def draw_profiles(ds: xr.Dataset, profiles: xr.Dataset) -> Picture:
    if profiles.sizes["method"] < 2 or not profiles.solved.any():
        raise nothing_to_draw("two methods, and a task that converged")
    variable = profiles.attrs["variable"]
    ratios = np.append(profiles.ratio.values, _PROFILE_EXTENSION * profiles.ratio.values[-1])
    with single_panel(PanelSize(5.6, 3.6)) as (figure, axes):
        explain(figure, f"The share of cases that each method solves within a ratio of the best {variable}.")
        explain(figure, "Higher is better. A curve that ends below 1 has cases that failed, or were not run.")
        add_note(figure, scope_text(ds, ds.tolerance.values, grids_with(converged(ds, variable))))
        if variable == "time":
            add_note(figure, f"{timing_text(ds)}, and the order of curves at ratios near 1 may be noise")
        for method, style in _drawn_styles(figure, ds, profiles.method.values.tolist()).items():
            shares = profiles.share.sel({"method": method}).values
            steps = np.flatnonzero(np.diff(shares, prepend=-1)).tolist()  # The first point counts as a step.
            axes.plot(
                ratios,
                np.append(shares, shares[-1]),
                drawstyle="steps-post",
                label=safe_label(method),
                **style,
                markevery=subsample(steps, _MAX_PROFILE_MARKERS),
                markersize=6,
                linewidth=_line_width(ds, method),
            )
        axes.set(xscale="log", xlim=(1, max(ratios[-1], 10)), ylim=(-0.02, 1.02))
        axes.set_xlabel(f"ratio to the best {safe_label(variable)}")
        axes.set_ylabel(f"share of {profiles.cases:,} cases")
        axes.xaxis.set_major_formatter("{x:g}")
        add_legend(figure)
    return figure


def performance_profiles(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """The share of cases that each method solves within a ratio of the best. Higher and further left is better.

    These are the profiles of Dolan and Moré (2002).
    """
    full = with_all_dimensions(dataset(ds))
    return draw_profiles(full, analysis.performance_profile(full, variable))


def draw_work_precision(ds: xr.Dataset, points: xr.Dataset, error: str = "error_l2") -> Picture:
    with panels(problems_with_curves(points), "errors at 3 levels of work", PanelSize(3.7, 3.6)) as (figure, subplots):
        explain(figure, "The least time in which each method reaches each error against the exact solution.")
        explain(figure, "A task is left out if it failed, or if another of its method beats it in both.")
        add_note(figure, scope_text(ds, ds.tolerance.values, grids_with(points.error)))
        add_note(figure, timing_text(ds))
        has_points = points.efficient.any([dim for dim in points.efficient.dims if dim != "method"]).values
        styles = _drawn_styles(figure, ds, points.method.values[has_points].tolist())
        for axes, problem in subplots:
            for method, style in styles.items():
                curve = points.sel({"problem": problem, "method": method})
                times = curve["work"].values[curve.efficient.values]
                reached = curve["error"].values[curve.efficient.values]
                order = np.argsort(times)
                width = _line_width(ds, method)
                axes.plot(times[order], reached[order], label=safe_label(method), linewidth=width, **style)
            axes.set(xscale="log", xlabel="time (s)", title=safe_label(problem))
            set_log_y_axis(axes, axis_label(error))
        add_legend(figure)
    return figure


def work_precision_curves(ds: StoreOrDataset, error: str = "error_l2") -> Picture:
    """The least time in which each method reaches each error.

    Only efficient tasks are drawn: those that no other task of the same method beats in both time and error.
    """
    full = with_all_dimensions(dataset(ds))
    return draw_work_precision(full, analysis.work_precision(full, error), error)
