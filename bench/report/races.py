"""Figures that set methods against one another."""

from typing import Any

import numpy as np

from bench import analysis
from bench.analysis.series import converged, tightest
from bench.analysis.wording import with_intervals
from bench.report.canvas import MOST_METHODS, Picture, axis_label, legend, line_styles, note, panels, plain, spread
from bench.store.reader import complete, dataset


def _styles(figure: Picture, methods: list[str]) -> dict[str, dict[str, Any]]:
    if len(methods) > MOST_METHODS:
        note(figure, f"{MOST_METHODS} of {len(methods)} methods; select part of the dataset to see others")
    return line_styles(spread(methods, MOST_METHODS))


def performance_profiles(ds: Any, variable: str = "time") -> Picture:
    """The share of cases that each method solves within a ratio of the best. Higher and further left is better."""
    found = analysis.performance_profile(ds, variable)
    usable = [found] if found.sizes["method"] > 1 and found.solved.any() else []
    with panels(usable, "two methods, and a task that converged", (5.2, 3.9)) as (figure, [(axes, _)]):
        ratio = np.r_[found.ratio.values, 1.5 * found.ratio.values[-1]]
        for method, style in _styles(figure, found.method.values.tolist()).items():
            share = found.share.sel({"method": method}).values
            rises = np.flatnonzero(np.diff(share, prepend=-1)).tolist()
            marks = {"markevery": spread(rises, 5), "markersize": 5, "linewidth": 1.3}
            axes.plot(ratio, np.r_[share, share[-1]], drawstyle="steps-post", label=plain(method), **style, **marks)
        axes.set(xscale="log", xlim=(1, max(ratio[-1], 10)), ylim=(-0.02, 1.02))
        axes.set(xlabel=f"ratio to the best {plain(found.attrs['variable'])}", ylabel=f"share of {found.cases:,} cases")
        axes.xaxis.set_major_formatter("{x:g}")
        legend(figure)
    return figure


def work_precision_curves(ds: Any, error: str = "error_l2") -> Picture:
    """The least time in which each method reaches each error."""
    curves = analysis.work_precision(complete(ds), error)
    errors = curves.error.where(curves.efficient)
    rest = errors.dims[2:]
    falling = (errors.count(rest) >= 3) & (errors.min(rest) < errors.max(rest) / 1.2)
    problems = curves.problem.values[falling.any("method").values].tolist()
    with panels(problems, "errors at 3 levels of work", (4.6, 4.0)) as (figure, drawn):
        styles = _styles(figure, curves.method.values[errors.count(("problem", *rest)).values > 0].tolist())
        for axes, problem in drawn:
            for method, style in styles.items():
                curve = curves.sel({"problem": problem, "method": method})
                x, y = (curve[name].values[curve.efficient.values] for name in ("work", "error"))
                axes.plot(np.sort(x), y[np.argsort(x)], label=plain(method), markersize=4, linewidth=1, **style)
            axes.set(xscale="log", yscale="log", xlabel="time (s)", ylabel=axis_label(error), title=plain(problem))
        legend(figure)
    return figure


def method_bars(ds: Any, variable: str = "time") -> Picture:
    """The methods side by side, on the largest grid on which the most of them converged.

    The scale is logarithmic where the bars span decades. Whiskers are 95% intervals, given six repeats.
    """
    best = analysis.at_best_omega(tightest(with_intervals(dataset(ds)))).squeeze(("omega", "tolerance"))
    values = converged(best, variable)
    place = (values.count("method") + 1 - 1 / (values.M * values.N)).argmax(("M", "N"))
    chosen = best.assign(_shown=values).isel(place)  # type: ignore[arg-type]
    problems = chosen.problem.values[(chosen._shown.count("method") > 1).values].tolist()
    height = 1.2 + 0.26 * min(chosen.sizes["method"], MOST_METHODS)
    with panels(problems, "two methods on one grid", (5.6, height), across=2) as (figure, drawn):
        for axes, problem in drawn:
            own = chosen.sel(problem=problem).dropna("method", subset=["_shown"])
            own = own.sortby("_shown").isel(method=slice(MOST_METHODS))
            lengths, whiskers = own._shown.values, None
            if variable == "time" and "_time_low" in own:
                whiskers = np.nan_to_num([lengths - own._time_low.values, own._time_high.values - lengths])
            bars = axes.barh(range(len(lengths)), lengths, xerr=whiskers, color="#4c8fc0", error_kw={"linewidth": 1})
            axes.set_yticks(range(len(lengths)), map(plain, own.method.values))
            axes.bar_label(bars, fmt="%.0f" if variable == "iterations" else "%.3g", padding=2, size=8)
            least = lengths[lengths > 0].min(initial=np.inf)
            if lengths[0] >= 0 and lengths[-1] > 20 * least:
                left = 10 ** np.floor(np.log10(least / 1.5))
                axes.set(xscale="log", xlim=(left, lengths[-1] * (lengths[-1] / left) ** 0.2))
            else:
                axes.margins(x=0.18)
                axes.locator_params(axis="x", nbins=4)
            axes.grid(False, axis="y")
            axes.set(ylim=(len(lengths) - 0.5, -0.5), xlabel=axis_label(variable))
            axes.set_title(plain(f"{problem}, {own.M.item()} × {own.N.item()}"))
    return figure
