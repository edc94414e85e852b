"""Figures that compare methods: performance profiles, work-precision diagrams and bar charts.

The numbers come from `bench.analysis`. How each method's cost grows with the grid is drawn in `curves`.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bench import analysis
from bench.analysis.medians import with_intervals
from bench.analysis.series import at_tightest_tolerance, converged
from bench.report.canvas import (
    MAX_METHODS,
    LineStyle,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    axis_label,
    line_styles,
    nothing_to_draw,
    panels,
    safe_label,
    set_row_labels,
    single_panel,
    subsample,
)
from bench.store.reader import dataset, with_all_dimensions

_PROFILE_EXTENSION = 1.5
"""A profile runs on to this multiple of the last ratio at which any rises, so that its final level shows."""

_MAX_PROFILE_MARKERS = 5
"""The most steps of one profile that get a marker."""

_MIN_WORK_LEVELS = 3
_MIN_ERROR_REDUCTION = 1.2
"""A problem gets a work-precision panel if some method has this many points, and its error falls by this factor."""

_LOG_BARS_RATIO = 20
"""Bars have a logarithmic scale if the longest exceeds this multiple of the shortest positive one."""

_BAR_COLOUR = "#4c8fc0"


def _method_styles(figure: Picture, methods: list[str]) -> dict[str, LineStyle]:
    """Return a style for each method that is to be drawn, and say on the figure if some are left out."""
    if len(methods) > MAX_METHODS:
        add_note(figure, f"{MAX_METHODS} of {len(methods)} methods; select part of the dataset to see others")
    return line_styles(subsample(methods, MAX_METHODS))


def performance_profiles(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """The share of cases that each method solves within a ratio of the best. Higher and further left is better.

    These are the profiles of Dolan and Moré (2002).
    """
    profiles = analysis.performance_profile(dataset(ds), variable)
    if profiles.sizes["method"] < 2 or not profiles.solved.any():
        raise nothing_to_draw("two methods, and a task that converged")
    ratios = np.append(profiles.ratio.values, _PROFILE_EXTENSION * profiles.ratio.values[-1])
    with single_panel(PanelSize(5.2, 3.9)) as (figure, axes):
        for method, style in _method_styles(figure, profiles.method.values.tolist()).items():
            shares = profiles.share.sel({"method": method}).values
            steps = np.flatnonzero(np.diff(shares, prepend=-1)).tolist()  # The first point counts as a step.
            axes.plot(
                ratios,
                np.append(shares, shares[-1]),
                drawstyle="steps-post",
                label=safe_label(method),
                **style,
                markevery=subsample(steps, _MAX_PROFILE_MARKERS),
                markersize=5,
                linewidth=1.3,
            )
        axes.set(xscale="log", xlim=(1, max(ratios[-1], 10)), ylim=(-0.02, 1.02))
        axes.set_xlabel(f"ratio to the best {safe_label(profiles.attrs['variable'])}")
        axes.set_ylabel(f"share of {profiles.cases:,} cases")
        axes.xaxis.set_major_formatter("{x:g}")
        add_legend(figure)
    return figure


def work_precision_curves(ds: StoreOrDataset, error: str = "error_l2") -> Picture:
    """The least time in which each method reaches each error.

    Only efficient tasks are drawn: those that no other task of the same method beats in both time and error.
    """
    points = analysis.work_precision(with_all_dimensions(dataset(ds)), error)
    errors = points.error.where(points.efficient)
    curve_dims = errors.dims[2:]  # all but the problem and the method
    has_enough_points = errors.count(curve_dims) >= _MIN_WORK_LEVELS
    error_falls = errors.min(curve_dims) < errors.max(curve_dims) / _MIN_ERROR_REDUCTION
    problems = points.problem.values[(has_enough_points & error_falls).any("method").values].tolist()
    with panels(problems, "errors at 3 levels of work", PanelSize(4.6, 4.0)) as (figure, subplots):
        points_per_method = errors.count(("problem", *curve_dims)).values
        styles = _method_styles(figure, points.method.values[points_per_method > 0].tolist())
        for axes, problem in subplots:
            for method, style in styles.items():
                curve = points.sel({"problem": problem, "method": method})
                times = curve["work"].values[curve.efficient.values]
                reached = curve["error"].values[curve.efficient.values]
                order = np.argsort(times)
                axes.plot(times[order], reached[order], label=safe_label(method), markersize=4, linewidth=1, **style)
            axes.set(xscale="log", yscale="log", xlabel="time (s)", ylabel=axis_label(error), title=safe_label(problem))
        add_legend(figure)
    return figure


def _on_common_grid(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Keep, for each problem, the largest of the grids on which the most methods converged.

    The result is indexed by problem and method. Its `_shown` is the variable, and NaN where a task did not converge.
    """
    best = analysis.at_best_omega(at_tightest_tolerance(with_intervals(ds))).squeeze(("omega", "tolerance"))
    values = converged(best, variable)
    # The fraction that is added to the count is below 1, so the grid's size only breaks ties.
    score = values.count("method") + 1 - 1 / (values.M * values.N)
    return best.assign(_shown=values).isel(score.argmax(("M", "N")))  # type: ignore[arg-type]


def _scale_bar_axis(axes: Axes, lengths: np.ndarray) -> None:
    """Scale the x axis to bars of these ascending lengths, with room on the right for their labels."""
    shortest_positive = lengths[lengths > 0].min(initial=np.inf)
    longest = lengths[-1]
    if lengths[0] >= 0 and longest > _LOG_BARS_RATIO * shortest_positive:
        # Start at a power of ten far enough below the shortest bar for it to show.
        left = 10 ** np.floor(np.log10(shortest_positive / 1.5))
        right = longest * (longest / left) ** 0.2
        axes.set(xscale="log", xlim=(left, right))
    else:
        axes.margins(x=0.18)
        axes.locator_params(axis="x", nbins=4)


def _draw_bars(axes: Axes, results: xr.Dataset, variable: str) -> None:
    """Draw one problem's part of `_on_common_grid`, with the least value at the top."""
    results = results.dropna("method", subset=["_shown"]).sortby("_shown").isel(method=slice(MAX_METHODS))
    lengths = results._shown.values
    whiskers = None
    if variable == "time" and "_time_low" in results:  # `with_intervals` adds these, given enough repeats.
        whiskers = np.nan_to_num([lengths - results._time_low.values, results._time_high.values - lengths])
    bars = axes.barh(range(len(lengths)), lengths, xerr=whiskers, color=_BAR_COLOUR, error_kw={"linewidth": 1})
    set_row_labels(axes, results.method.values)
    axes.bar_label(bars, fmt="%.0f" if variable == "iterations" else "%.3g", padding=2, size=8)
    _scale_bar_axis(axes, lengths)
    axes.grid(False, axis="y")
    axes.set(ylim=(len(lengths) - 0.5, -0.5), xlabel=axis_label(variable))


def method_bars(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """The methods side by side, on the largest grid on which the most of them converged.

    The scale is logarithmic where the bars span decades. Whiskers are 95% intervals, given six repeats.
    """
    chosen = _on_common_grid(dataset(ds), variable)
    has_two_methods = chosen._shown.count("method") > 1
    problems = chosen.problem.values[has_two_methods.values].tolist()
    size = PanelSize(5.6, 1.2 + 0.26 * min(chosen.sizes["method"], MAX_METHODS))
    with panels(problems, "two methods on one grid", size, max_columns=2) as (figure, subplots):
        for axes, problem in subplots:
            results = chosen.sel(problem=problem)
            _draw_bars(axes, results, variable)
            axes.set_title(safe_label(f"{problem}, {results.M.item()} × {results.N.item()}"))
    return figure
