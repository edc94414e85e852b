"""Figures of the answers against the grid's size and shape, and from problem to problem.

A `verdict` is as `bench.analysis.limits` defines it, so a figure shows a limit or an order only where the findings
give one. Arrays of results have the dimensions (problem, method, M, N, omega, tolerance), in that order.
"""

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from bench import analysis
from bench.analysis.aspect import budget_grids
from bench.analysis.convergence import ERROR_NORMS
from bench.analysis.limits import cannot_be_judged, judged_ladders, subject_of
from bench.analysis.races import finest_tasks
from bench.analysis.series import (
    Row,
    accuracy_of,
    asks_for_limits,
    at_tightest_tolerance,
    converged,
    most_accurate_labels,
    most_accurate_series,
    quantities,
)
from bench.analysis.wording.text import listed
from bench.extrapolation import FEWEST_GRIDS
from bench.report.canvas import (
    COST_VARIABLES,
    LOG_COLOUR_RATIO,
    MAX_LINES,
    MAX_PANELS,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    explain,
    nothing_to_draw,
    panels,
    set_row_labels,
    single_panel,
    size_for_rows,
    subsample,
)
from bench.report.labels import axis_label, safe_label
from bench.report.palette import ordered_styles
from bench.report.scales import label_log_axis_plainly, set_grid_size_axis, set_log_y_axis
from bench.report.scope import grids_with, scope_text
from bench.store.reader import dataset, with_all_dimensions
from bench.text import plus_minus

_ANSWER_COLOUR = "#3b2f8f"
"""The colour of an answer, which belongs to no method."""

_LEAST_CERTAIN = 6
"""Of more verdicts than a figure has panels, a page shows this many."""

_MIN_HEAT_MAP_CELLS = 4
_MIN_HEAT_MAP_SHARE = 0.6
"""A heat map needs values in this many of its cells, and in this share of them. Square grids fill only a diagonal."""

_MAX_ANNOTATED_SIDE = 6
"""A heat map with no more rows or columns than this has each value written in its cell."""

_MAX_PROBLEM_ROWS = 20
"""The most problems that one panel lists."""


def _most_accurate_scope(ds: xr.Dataset, labels: list[Row], grids: list[tuple[float, float]]) -> str:
    """Say on which grids, to which tolerance, and if there is a choice by which method, some answers were computed."""
    scope = scope_text(ds, {each["tolerance"] for each in labels}, grids)
    return f"{scope}, by {listed(each['method'] for each in labels)}" if np.size(ds.method) > 1 else scope


# Convergence


def _draw_error(figure: Picture, axes: Axes, verdict: Row) -> None:
    M, values = verdict["M"], verdict["values"]
    if verdict["shows_order"] and values.min() > 0:
        through_finest = values[-1] * (M / M[-1]) ** -verdict["order"]
        axes.plot(M, through_finest, "k--", linewidth=1, label=f"order {verdict['order']:.2f}")
        explain(figure, "A dashed line has the order between the two finest grids.")
    else:
        add_note(figure, "No order is drawn for an error that is negligible, or in doubt")
    if values.min() > 0:
        set_log_y_axis(axes, verdict["variable"])


def _draw_limit(figure: Picture, axes: Axes, verdict: Row, shows_uncertainty: bool) -> None:
    """Draw what the findings say of a quantity's limit, and with `shows_uncertainty`, of its finest value."""
    limit, band = verdict["limit"], verdict["band"]
    if np.isfinite(limit):
        text = plus_minus(limit, band) if np.isfinite(band) else f"{limit:.6g}"
        axes.axhline(limit, color="k", linestyle="--", linewidth=1, label=f"limit {text}")
    else:
        add_note(figure, "A limit is drawn only where the grids bear one out")
    if np.isfinite(band):
        axes.axhspan(limit - band, limit + band, color="k", alpha=0.12, linewidth=0)
    uncertainty = verdict["gci_fine"] * abs(verdict["value"])  # The grid convergence index is a fraction.
    if shows_uncertainty and np.isfinite(uncertainty) and not cannot_be_judged(verdict):
        axes.errorbar(verdict["M"][-1], verdict["value"], uncertainty, color=_ANSWER_COLOUR, capsize=4)
        explain(figure, "A bar is the uncertainty of the finest value.")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.locator_params(axis="y", nbins=5)


def _draw_convergence(figure: Picture, axes: Axes, verdict: Row, ds: xr.Dataset) -> None:
    M, values, is_resolved = verdict["M"], verdict["values"], verdict["is_resolved"]
    axes.plot(M, values, "o-", color=_ANSWER_COLOUR)
    if verdict["variable"] in ERROR_NORMS:
        _draw_error(figure, axes, verdict)
    else:
        _draw_limit(figure, axes, verdict, shows_uncertainty=not asks_for_limits(ds))
    if not is_resolved.all():
        axes.plot(M[~is_resolved], values[~is_resolved], "o", color=_ANSWER_COLOUR, markerfacecolor="w")
        add_note(figure, "Hollow points are grids that miss a feature of the problem")
    set_grid_size_axis(axes, M)
    axes.set(ylabel=axis_label(verdict["variable"]), title=safe_label(verdict["case"]))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _draw_verdicts(ds: xr.Dataset, shown: list[Row], needs: str, left_out: list[str]) -> Picture:
    with panels(shown, needs) as (figure, subplots):
        explain(figure, f"The values of {listed(verdict['variable'] for verdict in shown)} on ever finer grids.")
        grids = [grid for verdict in shown for grid in zip(verdict["M"], verdict["N"], strict=True)]
        add_note(figure, _most_accurate_scope(ds, shown, grids))
        for axes, verdict in subplots:
            _draw_convergence(figure, axes, verdict, ds)
        for text in left_out:
            add_note(figure, text)
    return figure


def draw_convergence(ds: xr.Dataset, verdicts: list[Row], *variables: str) -> Picture:
    """Draw those of a finding's verdicts that have a trend to show."""
    verdicts = [verdict for verdict in verdicts if verdict["variable"] in variables]
    has_trend = [verdict.get("shows_order", not verdict["round_off"]) for verdict in verdicts]
    shown = [verdict for verdict, flag in zip(verdicts, has_trend, strict=True) if flag]
    left_out = []
    if flat := [subject_of(verdict) for verdict, flag in zip(verdicts, has_trend, strict=True) if not flag]:
        left_out.append(f"There is no trend to show for {listed(flat)}")
    if len(shown) > MAX_PANELS:
        left_out.append(f"These are the {_LEAST_CERTAIN} least certain of {len(shown)}")
        shown = sorted(shown, key=lambda verdict: -np.nan_to_num(verdict["gci_fine"], nan=np.inf))[:_LEAST_CERTAIN]
    return _draw_verdicts(ds, shown, "a trend on 3 grids", left_out)


def convergence_curves(ds: StoreOrDataset, variable: str) -> Picture:
    """A quantity against M with its limit, or an error norm with its order, wherever the findings would give one."""
    full = with_all_dimensions(dataset(ds))
    verdicts = judged_ladders(analysis.at_best_omega(full), variable, accuracy_of(full, None))
    shown = [verdict for verdict in verdicts if not verdict["round_off"]]
    constant = [subject_of(verdict) for verdict in verdicts if verdict["round_off"]]
    left_out = [f"The grid makes no difference to {listed(constant)}"] if constant else []
    return _draw_verdicts(full, shown, f"{variable} on 3 grids of one shape", left_out)


# The shape of the grid


def _draw_heat_map(axes: Axes, table: pd.DataFrame, variable: str) -> None:
    """Draw a table with a row for each M and a column for each N."""
    low = np.nanmin(table.values)
    logarithmic = low > 0 and np.nanmax(table.values) > LOG_COLOUR_RATIO * low
    if variable == "iterations":
        number_format = ".0f"
    elif logarithmic:
        number_format = ".2g"
    else:
        number_format = ".3g"
    sns.heatmap(
        table.iloc[::-1],  # M grows upward.
        ax=axes,
        cmap="viridis",
        norm=LogNorm() if logarithmic else None,
        annot=max(table.shape) <= _MAX_ANNOTATED_SIDE,
        fmt=number_format,
        annot_kws={"size": 8},
        cbar_kws={"label": axis_label(variable)},
    )
    axes.grid(False)


def heat_maps(ds: StoreOrDataset, variable: str = "error_mean") -> Picture:
    """A variable over the M × N grids: a cost for each problem and method, and anything else for each problem."""
    full = with_all_dimensions(dataset(ds))
    best = analysis.at_best_omega(at_tightest_tolerance(full))
    tolerance = best.tolerance.item()
    is_cost = variable in COST_VARIABLES
    values = converged(best if is_cost else most_accurate_series(best, variable), variable)
    values = values.squeeze(("omega", "tolerance"))
    pairs = []
    if min(values.shape[2:]) > 1:
        min_cells = int(max(_MIN_HEAT_MAP_CELLS, _MIN_HEAT_MAP_SHARE * values.sizes["M"] * values.sizes["N"]))
        pairs = np.argwhere(values.count(("M", "N")).values >= min_cells).tolist()
    with panels(pairs, "a product of several M and N") as (figure, subplots):
        explain(figure, f"The value of {variable} on each grid.")
        add_note(figure, scope_text(full, [tolerance], grids_with(values)))
        for axes, (p, m) in subplots:
            table: pd.DataFrame = values[p, m].to_pandas()  # type: ignore[assignment]
            _draw_heat_map(axes, table, variable)
            problem = values.problem.values[p]
            axes.set_title(safe_label(f"{values.method.values[m]} on {problem}" if is_cost else problem))
            if table.isna().any(axis=None):
                add_note(figure, "A blank cell has no converged task")
    return figure


def aspect_curves(ds: StoreOrDataset, variable: str = "error_mean") -> Picture:
    """The error against M/N, for one budget of nodes."""
    best = analysis.at_best_omega(with_all_dimensions(dataset(ds)))
    values = converged(most_accurate_series(best, variable), variable)
    budget, near_budget = budget_grids(values, None)
    m_indices, n_indices = np.nonzero(near_budget)
    M = values.M.values[m_indices]
    N = values.N.values[n_indices]
    aspects = M / N
    # The grids only come near the budget. A second-order error goes as 1/(M·N), so scale each to the budget.
    errors = values.values[:, 0, m_indices, n_indices, 0, 0] * M * N / budget  # (problem, grid)
    with_curves = np.flatnonzero((errors > 0).sum(axis=1) >= FEWEST_GRIDS).tolist()
    if not with_curves:
        raise nothing_to_draw("an error on 3 shapes of grid with equal M·N")
    order = np.argsort(aspects)
    labels = most_accurate_labels(best, variable)
    with single_panel() as (figure, axes):
        explain(
            figure,
            f"The value of {variable} against the shape of the grid, scaled at second order to one budget of nodes.",
        )
        add_note(
            figure,
            _most_accurate_scope(
                best, [labels[values.problem.values[p]] for p in with_curves], list(zip(M, N, strict=True))
            ),
        )
        for p, style in ordered_styles(subsample(with_curves, MAX_LINES)).items():
            axes.plot(aspects[order], errors[p, order], label=safe_label(values.problem.values[p]), **style)
        if len(with_curves) > MAX_LINES:
            add_note(figure, f"{MAX_LINES} of {len(with_curves)} problems; select part of the dataset to see others")
        if unused := int(values.notnull().any(("problem", "method", "omega", "tolerance")).sum()) - len(M):
            add_note(figure, f"{unused} grids of other sizes are left out")
        axes.set(xscale="log", xlabel=f"M/N, at M·N = {budget:,.0f}")
        label_log_axis_plainly(axes.xaxis)
        set_log_y_axis(axes, axis_label(variable))
        add_legend(figure)
    return figure


# From problem to problem


def draw_dots(ds: xr.Dataset, finest: pd.DataFrame, *variables: str) -> Picture:
    """Draw a panel for each variable, with a row for each task. Each task is of another problem."""
    size = size_for_rows(finest.problem.tolist(), min(len(finest), _MAX_PROBLEM_ROWS))
    with panels(variables, "a quantity of two problems", size, max_columns=2) as (figure, subplots):
        explain(figure, "The quantities of each problem, on its finest grid.")
        grids = list(zip(finest.M, finest.N, strict=True))
        add_note(figure, _most_accurate_scope(ds, finest.to_dict("records"), grids))
        for axes, name in subplots:
            shown = finest.dropna(subset=name)
            if len(shown) > _MAX_PROBLEM_ROWS:
                add_note(figure, f"Only the first {_MAX_PROBLEM_ROWS} problems are shown")
            shown = shown.head(_MAX_PROBLEM_ROWS)
            axes.plot(shown[name], range(len(shown)), "o", color=_ANSWER_COLOUR)
            set_row_labels(axes, shown.problem)
            axes.set_xlabel(safe_label(name))
            axes.locator_params(axis="x", nbins=3)
            axes.ticklabel_format(axis="x", useOffset=False)
    return figure


def quantity_dots(ds: StoreOrDataset) -> Picture:
    """The problems side by side: each quantity on each problem's finest grid."""
    full = with_all_dimensions(dataset(ds))
    finest = finest_tasks(full)
    return draw_dots(full, finest, *(name for name in quantities(full) if finest[name].count() > 1))
