"""Figures of ω scans: the iterations against ω, and how the best ω moves with the tolerance and with the grid.

A `scan` and a `fit` are as `bench.analysis.scans` defines them. The findings are written from the same ones.
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bench.analysis.scans import at_one_tolerance, grouped, judged_models, judged_scans, optima_by_grid
from bench.analysis.series import Row, with_costs
from bench.analysis.wording.text import grid_text, listed
from bench.report.canvas import Picture, StoreOrDataset, add_legend, add_note, explain, panels, subsample
from bench.report.labels import safe_label
from bench.report.palette import DASHES, LineStyle, method_styles, ordered_styles
from bench.report.scales import mark_failures, set_grid_size_axis, set_log_y_axis
from bench.report.scope import scope_text
from bench.store.reader import dataset

_MAX_GRIDS = 8
"""The most grids that get a colour each. Where M and N vary apart, it is the most values of M."""
_MAX_TOLERANCES = 8
_DENSE_SCAN = 15
"""A scan of this many points or more is drawn as a line without dots."""

_Grid = tuple[int, int]


class _Curve(NamedTuple):
    """How one scan is drawn."""

    label: str
    style: LineStyle
    dashes: object = "-"


def _title(scan: Row) -> str:
    return safe_label(f"{scan['name']} on {scan['problem']}")


def _draw_scan(figure: Picture, axes: Axes, scan: Row, curve: _Curve) -> None:
    """Draw iterations against ω with a marker at the minimum, and the theory's ω if it lies within the scan."""
    omegas, counts, style = scan["omegas"], scan["counts"], curve.style
    best = [int(counts.argmin())] if len(omegas) else []
    axes.plot(omegas, counts, linestyle=curve.dashes, label=curve.label, markevery=best, markersize=6.5, **style)
    if len(omegas) + len(scan["failed"]) < _DENSE_SCAN:
        axes.plot(omegas, counts, ".", color=style["color"])
    if len(omegas) and omegas[0] <= scan["omega_theory"] <= omegas[-1]:
        axes.axvline(scan["omega_theory"], ymax=0.08, color=style["color"], linewidth=1.6)
        explain(figure, "Ticks on the ω axis mark theory's best ω.")


def _draw_panel(figure: Picture, axes: Axes, scans: list[tuple[Row, _Curve]], title: str) -> None:
    for scan, curve in scans:
        _draw_scan(figure, axes, scan, curve)
    failing = [(scan, curve) for scan, curve in scans if len(scan["failed"])]
    for row, (scan, curve) in enumerate(failing):
        mark_failures(figure, axes, scan["failed"], curve.style["color"], row)
    axes.set(xlabel="ω", title=title)
    axes.margins(y=0.12)  # This leaves room for the ticks of theory.
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    set_log_y_axis(axes, "iterations", len(failing))


def _grid_curves(grids: list[_Grid]) -> dict[_Grid, _Curve]:
    """Return a curve for as many grids as can be told apart. An N that varies apart sets the dashes."""
    all_M = sorted({M for M, _ in grids})
    all_N = sorted({N for _, N in grids})
    if len(all_M) == len(grids) or len(all_N) == len(grids):
        by_grid = ordered_styles(subsample(grids, _MAX_GRIDS))
        return {(M, N): _Curve(f"{M} × {N}", style) for (M, N), style in by_grid.items()}
    styles = ordered_styles(subsample(all_M, _MAX_GRIDS))
    dashes = dict(zip(subsample(all_N, len(DASHES))[::-1], DASHES, strict=False))
    return {(M, N): _Curve(f"{M} × {N}", styles[M], dashes[N]) for M, N in grids if M in styles and N in dashes}


def draw_scans(ds: xr.Dataset, groups: list[list[Row]]) -> Picture:
    """Draw a panel for each group, which holds one problem and method's scans at one tolerance."""
    groups = [group for group in groups if any(len(scan["omegas"]) > 1 for scan in group)]
    grids = sorted({(scan["M"], scan["N"]) for group in groups for scan in group})
    curves = _grid_curves(grids)
    tolerances = {group[0]["tolerance"] for group in groups}
    with panels(groups, "converged tasks at several ω") as (figure, subplots):
        explain(figure, "Iterations against ω, with a marker at the best scanned ω on each grid.")
        add_note(figure, scope_text(ds, tolerances, curves))
        for axes, group in subplots:
            by_grid = {(scan["M"], scan["N"]): scan for scan in group}
            shown = [(by_grid[grid], curve) for grid, curve in curves.items() if grid in by_grid]
            ending = f"\ntolerance {group[0]['tolerance']:g}" if len(tolerances) > 1 else ""
            _draw_panel(figure, axes, shown, _title(group[0]) + ending)
        if left_out := [f"{M} × {N}" for M, N in grids if (M, N) not in curves]:
            add_note(figure, f"{len(left_out)} of the {len(grids)} grids are left out: {listed(left_out)}")
        add_legend(figure, "grid")
    return figure


def omega_curves(ds: StoreOrDataset) -> Picture:
    """Iterations against ω on each grid, at the tightest tolerance. Markers show the best ω, and ticks the theory."""
    full = with_costs(dataset(ds))
    return draw_scans(full, at_one_tolerance(judged_scans(full)))


def draw_by_tolerance(ds: xr.Dataset, groups: list[list[Row]]) -> Picture:
    """Draw a panel for each group, which holds one problem and method's scans on one grid."""
    tolerances = sorted({scan["tolerance"] for group in groups for scan in group}, reverse=True)
    styles = ordered_styles(subsample(tolerances, _MAX_TOLERANCES))
    with panels(groups, "ω scans at two tolerances") as (figure, subplots):
        explain(figure, "Iterations against ω, with a marker at the best scanned ω for each tolerance.")
        add_note(figure, scope_text(ds, styles, [(group[0]["M"], group[0]["N"]) for group in groups]))
        for axes, group in subplots:
            by_tolerance = {scan["tolerance"]: scan for scan in group}
            shown = [(by_tolerance[each], _Curve(f"{each:g}", styles[each])) for each in styles if each in by_tolerance]
            _draw_panel(figure, axes, shown, f"{_title(group[0])}\n{grid_text(group[0])}")
        add_legend(figure, "tolerance")
    return figure


def draw_by_grid(ds: xr.Dataset, groups: list[list[Row]]) -> Picture:
    """Draw the best ω against M, with a curve for each N. A group is one problem and method's scans."""
    all_N = sorted({scan["N"] for group in groups for scan in group})
    styles = ordered_styles(subsample(all_N, _MAX_GRIDS))
    with panels(groups, "ω scans on a product of M and N") as (figure, subplots):
        explain(figure, "The best scanned ω against M, with a curve for each N.")
        scans = [scan for group in groups for scan in group]
        add_note(figure, scope_text(ds, {scan["tolerance"] for scan in scans}, [(s["M"], s["N"]) for s in scans]))
        for axes, group in subplots:
            optima = optima_by_grid(group)
            for (N, style), dashes in zip(styles.items(), cycle(DASHES), strict=False):
                if N in optima:
                    axes.plot(optima[N], linestyle=dashes, label=f"N = {N}", fillstyle="none", markersize=7, **style)
            if optima.count().sum() < len(group):
                add_note(figure, "A grid is left out if its scan does not enclose the best ω")
            set_grid_size_axis(axes, optima.index.to_numpy())
            axes.set(ylabel="best ω", title=_title(group[0]))
            if axes is not subplots[0][0]:
                axes.sharey(subplots[0][0])
        subplots[0][0].autoscale(axis="y")
        if len(styles) < len(all_N):
            add_note(figure, f"{len(styles)} of the {len(all_N)} values of N are drawn")
        add_legend(figure)
    return figure


def _draw_fit(axes: Axes, fit: Row, style: LineStyle) -> None:
    """Draw one method's optima, and the line 2/ω - 1 = α sin(π/M) + β if the findings quote it."""
    x = np.sin(np.pi / fit["M"])
    y = 2 / fit["omegas"] - 1
    y_uncertainty = 2 * fit["uncertainties"] / fit["omegas"] ** 2  # |dy/dω| times the uncertainty of ω
    # Hollow markers let methods with nearly the same optima show through one another.
    axes.errorbar(
        x, y, y_uncertainty, linestyle="", fillstyle="none", markersize=7, label=safe_label(fit["name"]), **style
    )
    if fit["is_quoted"]:
        ends = np.array([0, x.max()])
        axes.plot(ends, fit["alpha"] * ends + fit["beta"], color=style["color"], linewidth=1)


def draw_models(ds: xr.Dataset, fits: list[Row]) -> Picture:
    styles = method_styles(ds)
    has_several_shapes = len(grouped(fits, "ladder")) > 1
    with panels(grouped(fits, "problem", "ladder"), "ω scans on 3 grids") as (figure, subplots):
        explain(figure, "The best ω against the grid, with bars for the scans' resolution and a line for the model.")
        add_note(figure, scope_text(ds, [fits[0]["tolerance"]], [grid for fit in fits for grid in fit["grids"]]))
        add_note(figure, f"The model holds only for {listed(fit['ladder'] for fit in fits)}")
        for axes, group in subplots:
            for fit in group:
                _draw_fit(axes, fit, styles[fit["method"]])
            title = f"{group[0]['problem']}, {group[0]['ladder']}" if has_several_shapes else group[0]["problem"]
            axes.set(xlabel="sin(π/M)", ylabel="2/ω - 1", title=safe_label(title))
            axes.locator_params(axis="x", nbins=5)
        if not all(fit["is_quoted"] for fit in fits):
            add_note(figure, "A line is left out where the scans are too coarse to determine it")
        add_legend(figure)
    return figure


def omega_model(ds: StoreOrDataset) -> Picture:
    """The optimal ω as 2/ω - 1 against sin(π/M), with the fitted lines."""
    full = with_costs(dataset(ds))
    return draw_models(full, judged_models(full))
