"""The figure of how the methods' cost grows with the grid. A `law` is as `bench.analysis.growth` defines it."""

from collections import Counter

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bench.analysis.growth import judged_laws
from bench.analysis.omega import at_best_omega
from bench.analysis.scans import grouped
from bench.analysis.series import Row, at_tightest_tolerance, is_scan, same_iterates, with_costs
from bench.analysis.wording.text import listed
from bench.report.canvas import (
    MAX_METHODS,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    explain,
    panels,
    subsample,
)
from bench.report.labels import axis_label, safe_label
from bench.report.palette import LineStyle, method_styles
from bench.report.scales import mark_failures, set_grid_size_axis, set_log_y_axis
from bench.report.scope import best_scope_text, timing_text
from bench.store.reader import dataset

_FAINT = 0.35
"""The opacity of a time that is noise."""
_TALL_PANEL = PanelSize(3.7, 3.6)
_WIDE_PANEL = PanelSize(5.2, 4.2)


def _draw_law(figure: Picture, axes: Axes, law: Row, style: LineStyle) -> None:
    sizes, costs, is_counted = law["sizes"], law["costs"], law["is_counted"]
    # Hollow markers let methods with the same cost show through one another.
    markers: dict = {"fillstyle": "none", "markersize": 6, **style}
    joins_points = law["is_judged"] and not law["is_quoted"]
    label = safe_label(law["method"])
    axes.plot(sizes[is_counted], costs[is_counted], linestyle=":" if joins_points else "", label=label, **markers)
    if law["is_quoted"]:
        fitted = law["prefactor"] * sizes[is_counted] ** law["exponent"]
        axes.plot(sizes[is_counted], fitted, "--", linewidth=1, color=style["color"])
        explain(figure, "Dashed lines are the fitted power laws.")
    if joins_points:
        add_note(figure, "Dotted lines join points that determine an exponent only roughly")
    if not is_counted.all():
        axes.plot(sizes[~is_counted], costs[~is_counted], linestyle="", alpha=_FAINT, **markers)
        add_note(figure, "Faint points are times that may be noise, and no law is fitted to them")


def _draw_panel(figure: Picture, axes: Axes, laws: list[Row], styles: dict[str, LineStyle]) -> None:
    for law in laws:
        _draw_law(figure, axes, law, styles[law["method"]])
    failing = [law for law in laws if len(law["failed_sizes"])]
    for row, law in enumerate(failing):
        mark_failures(figure, axes, law["failed_sizes"], styles[law["method"]]["color"], row)
    ladder = laws[0]["ladder"]
    sizes = np.concatenate([law[name] for law in laws for name in ("sizes", "failed_sizes")])
    size_label = {"N = ": "M", "M = ": "N"}.get(ladder[:4], "√(M·N)")
    set_grid_size_axis(axes, sizes, "M = N" if ladder == "N = M" else f"{size_label}, with {ladder}")
    set_log_y_axis(axes, axis_label(laws[0]["variable"]), len(failing))
    axes.set_title(safe_label(laws[0]["problem"]))


def draw_laws(ds: xr.Dataset, laws: list[Row], *variables: str) -> Picture:
    """Draw a panel for each variable and problem, on the ladder that has the most points."""
    shown = []
    other_ladders = []
    for variable in variables:
        for group in grouped((law for law in laws if law["variable"] == variable), "problem"):
            points = Counter(law["ladder"] for law in group for _ in law["sizes"])
            longest, *others = (name for name, _ in points.most_common())
            shown.append([law for law in group if law["ladder"] == longest])
            other_ladders += others
    methods = list(dict.fromkeys(law["method"] for group in shown for law in group))
    drawn_methods = subsample(methods, MAX_METHODS)
    shown = [kept for group in shown if (kept := [law for law in group if law["method"] in drawn_methods])]

    size = _WIDE_PANEL if len(shown) in (2, 4) else _TALL_PANEL
    with panels(shown, "3 converged grids", size) as (figure, subplots):
        explain(figure, f"The growth of {listed(variables)} with the grid.")
        grids = [grid for group in shown for law in group for grid in law["grids"]]
        add_note(figure, best_scope_text(ds, [laws[0]["tolerance"]], grids))
        if "time" in variables:
            add_note(figure, timing_text(ds))
        styles = method_styles(ds)
        for axes, group in subplots:
            _draw_panel(figure, axes, group, styles)
        if other_ladders:
            add_note(figure, f"The grids with {listed(other_ladders)} are left out")
        if len(drawn_methods) < len(methods):
            add_note(figure, f"{MAX_METHODS} of {len(methods)} methods; select part of the dataset to see others")
        curve_counts = Counter(law["method"] for group in shown for law in group)
        wanted = [method for method in ds.method.values if method in drawn_methods or method not in methods]
        if missing := [method for method in wanted if curve_counts[method] < len(shown)]:
            reason = "it converged on fewer than three grids, or always takes one iteration"
            add_note(figure, f"A method is left out of each panel in which {reason}: {listed(missing, most=6)}")
        for alike in same_iterates(ds) if "iterations" in variables else []:
            add_note(figure, f"{listed(alike)} make the same iterates")
        add_legend(figure)
    return figure


def power_laws(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """Cost against grid size on log axes, with the fitted power laws dashed. Scans show their best ω."""
    full = with_costs(dataset(ds))
    laws = judged_laws(at_best_omega(at_tightest_tolerance(full)), variable, is_scan(full))
    return draw_laws(full, laws, laws[0]["variable"] if laws else variable)
