"""Figures of a dataset's scalar results against ω, the grid's size and shape, and the problem.

The fits and estimates come from `bench.analysis`. Arrays of results have the dimensions (problem, method, M, N,
omega, tolerance), in that order. A ladder is a series of grids of one shape, from coarse to fine.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.typing import ColorType

from bench import analysis
from bench.analysis.aspect import budget_grids
from bench.analysis.convergence import ERROR_NORMS
from bench.analysis.series import (
    asks_for_limits,
    at_tightest_tolerance,
    converged,
    ladders,
    most_accurate_series,
    quantities,
    rows,
)
from bench.report.canvas import (
    COST_VARIABLES,
    LOG_COLOUR_RATIO,
    MAX_LINES,
    MAX_METHODS,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_legend,
    axis_label,
    colours,
    line_styles,
    nothing_to_draw,
    ordered_colours,
    panels,
    safe_label,
    set_grid_size_axis,
    set_log_y_axis,
    set_row_labels,
    single_panel,
    subsample,
)
from bench.store.reader import dataset, takes_omega, tasks, with_all_dimensions
from bench.text import plus_minus

_Fit = dict[str, Any]
"""One cell of an analysis's result: its labels and its variables, by name."""

_MIN_GRIDS = 3
"""The fewest grids through which a fit or a curve is drawn. Any two would lie on a line."""

_MAX_SCANNED_GRIDS = 8
"""The most grids whose ω scans share a panel."""

_DENSE_SCAN = 15
"""A scan of this many points or more is drawn as a line without markers."""

_MIN_HEAT_MAP_CELLS = 4
_MIN_HEAT_MAP_SHARE = 0.6
"""A heat map needs values in this many of its cells, and in this share of them. Square grids fill only a diagonal."""

_MAX_ANNOTATED_SIDE = 6
"""A heat map with no more rows or columns than this has each value written in its cell."""

_MAX_PROBLEM_ROWS = 20
"""The most problems that one panel lists."""


class _Ladder(NamedTuple):
    """A ladder's name, such as "N = M", and for each of its grids the indices along M and N, the M and the size."""

    name: str
    m_indices: np.ndarray
    n_indices: np.ndarray
    M: np.ndarray
    sizes: np.ndarray

    def pick(self, values: xr.DataArray) -> np.ndarray:
        """Return the values on these grids, from an array whose first dimensions are M and N, and others single."""
        return values.values[self.m_indices, self.n_indices].ravel()

    def fits(self, result: xr.Dataset) -> list[_Fit]:
        """Return the fits of an analysis that were made along this ladder, and through enough grids."""
        return [fit for fit in rows(result) if fit["points"] >= _MIN_GRIDS and fit["ladder"] == self.name]


def _longest_ladder(values: xr.DataArray, lines: bool = False) -> _Ladder:
    """Return the ladder with the most grids. With `lines`, a series that refines only M or only N may stand in."""
    name, ladder = max(ladders(values, lines).items(), key=lambda item: len(item[1].M))
    return _Ladder(name, ladder.rows, ladder.columns, ladder.M, ladder.sizes)


def _labels(fits: Iterable[_Fit], dimension: str) -> list[str]:
    """Return the problems or the methods that have a fit, each once, in order."""
    return list(dict.fromkeys(fit[dimension] for fit in fits))


def _best_tasks(ds: StoreOrDataset) -> xr.Dataset:
    """Keep one tolerance, the tightest at which enough tasks converged, and each scan's best ω."""
    return analysis.at_best_omega(at_tightest_tolerance(dataset(ds)))


def _pairs_with_values(values: xr.DataArray, min_count: int) -> list[tuple[str, str]]:
    """Return the (problem, method) pairs that have at least `min_count` values."""
    other_dimensions = [name for name in values.dims if name not in ("problem", "method")]
    counts = values.count(other_dimensions).values
    return [(values.problem.values[p], values.method.values[m]) for p, m in np.argwhere(counts >= min_count)]


def _draw_scan(axes: Axes, iterations: xr.DataArray, omega_theory: float, colour: ColorType, label: str) -> None:
    """Draw iterations against ω with a dot at the minimum, and the theory's ω if it lies within the scan."""
    marker = "." if iterations.size < _DENSE_SCAN else ""
    axes.plot(iterations.omega, iterations, color=colour, label=label, marker=marker)
    axes.plot(iterations.idxmin(), iterations.min(), "o", color=colour)
    if iterations.omega[0] <= omega_theory <= iterations.omega[-1]:
        axes.axvline(omega_theory, color=colour, linestyle=":", linewidth=1)


def omega_curves(ds: StoreOrDataset) -> Picture:
    """Iterations against ω on each grid. Dots mark the best scanned ω, and dotted lines the theory."""
    ds = at_tightest_tolerance(dataset(ds))
    ds = ds.isel(method=takes_omega(ds), omega=ds.omega.notnull().values, tolerance=0)
    iterations = converged(ds, "iterations")
    tasks_per_grid = iterations.count(("problem", "method", "omega")).values
    grids = [(ds.M.values[m], ds.N.values[n]) for m, n in np.argwhere(tasks_per_grid)]
    palette = ordered_colours(subsample(grids, _MAX_SCANNED_GRIDS))
    scans = iterations.where(iterations.count("omega") > 1)
    with panels(_pairs_with_values(scans, 2), "converged tasks at several ω") as (figure, subplots):
        for axes, (problem, method) in subplots:
            for (M, N), colour in palette.items():
                selection = {"problem": problem, "method": method, "M": M, "N": N}
                scan = iterations.sel(selection).dropna("omega")
                if scan.size:
                    omega_theory = ds.omega_theory.sel(selection).max().item()
                    _draw_scan(axes, scan, omega_theory, colour, f"{M} × {N}")
            axes.set(xlabel="ω", title=safe_label(f"{method} on {problem}"))
            set_log_y_axis(axes, "iterations")
        add_legend(figure, "grid")
    return figure


def _draw_omega_fit(axes: Axes, optima: xr.Dataset, ladder: _Ladder, fit: _Fit, colour: ColorType) -> None:
    """Draw one method's optima on one problem, and the fitted line 2/ω - 1 = α sin(π/M) + β."""
    own_optima = optima.sel({"problem": fit["problem"], "method": fit["method"]})
    omega = ladder.pick(own_optima["corner"])  # This is the estimate of the optimum that the fit uses.
    uncertainty = ladder.pick(own_optima["uncertainty"])
    x = np.sin(np.pi / ladder.M)
    y = 2 / omega - 1
    y_uncertainty = 2 * uncertainty / omega**2  # |dy/dω| times the uncertainty of ω
    axes.errorbar(x, y, y_uncertainty, fmt="o", color=colour, label=safe_label(fit["method"]))
    axes.axline((0, fit["beta"]), slope=fit["alpha"], color=colour, linewidth=1)


def omega_model(ds: StoreOrDataset) -> Picture:
    """The optimal ω as 2/ω - 1 against sin(π/M), with the fitted lines."""
    ds = at_tightest_tolerance(dataset(ds))
    optima = analysis.optimal_omega(ds).isel(tolerance=0)
    optima = optima.where(~optima.at_edge)
    ladder = _longest_ladder(optima.omega)
    fits = ladder.fits(analysis.fit_omega_model(ds))
    palette = colours(_labels(fits, "method")[:MAX_LINES])
    with panels(_labels(fits, "problem"), "ω scans on 3 grids") as (figure, subplots):
        for axes, problem in subplots:
            for fit in fits:
                if fit["problem"] == problem and fit["method"] in palette:
                    _draw_omega_fit(axes, optima, ladder, fit, palette[fit["method"]])
            axes.set(xlabel="sin(π/M)", ylabel="2/ω - 1", title=safe_label(problem))
        add_legend(figure)
    return figure


def _draw_heat_map(axes: Axes, table: pd.DataFrame, variable: str) -> None:
    """Draw a table with a row for each M and a column for each N."""
    low = np.nanmin(table.values)
    logarithmic = low > 0 and np.nanmax(table.values) > LOG_COLOUR_RATIO * low
    if variable == "iterations":
        number_format = ".0f"
    elif logarithmic:
        number_format = ".2g"
    else:
        number_format = ".4g"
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


def heat_maps(ds: StoreOrDataset, variable: str = "error_mean") -> Picture:
    """A variable over the M × N grids: a cost for each problem and method, and anything else for each problem."""
    ds = _best_tasks(ds)
    is_cost = variable in COST_VARIABLES
    if not is_cost:
        ds = most_accurate_series(ds, variable)
    values = converged(ds, variable).squeeze(("omega", "tolerance"))
    pairs = []
    if min(values.shape[2:]) > 1:
        min_cells = max(_MIN_HEAT_MAP_CELLS, _MIN_HEAT_MAP_SHARE * values.sizes["M"] * values.sizes["N"])
        pairs = _pairs_with_values(values, int(min_cells))
    with panels(pairs, "a product of several M and N") as (figure, subplots):
        for axes, (problem, method) in subplots:
            table = values.sel({"problem": problem, "method": method}).to_pandas()
            _draw_heat_map(axes, table, variable)
            axes.set_title(safe_label(f"{method} on {problem}" if is_cost else problem))
    return figure


def _draw_estimate(axes: Axes, fit: _Fit) -> None:
    """Draw the limit and its uncertainty as the findings give them, if it is known at all."""
    estimate, uncertainty = fit["estimate"], fit["uncertainty"]
    if np.isfinite(uncertainty):
        label = f"limit {plus_minus(estimate, uncertainty)}"
        axes.axhline(estimate, color="k", linestyle="--", linewidth=1, label=label)
        axes.axhspan(estimate - uncertainty, estimate + uncertainty, color="k", alpha=0.12, linewidth=0)


def _draw_convergence(
    axes: Axes, M: np.ndarray, values: np.ndarray, variable: str, fit: _Fit, shows_estimate: bool
) -> None:
    """Draw one problem's values from coarse to fine, with what `grid_convergence` estimated from them."""
    is_error = variable in ERROR_NORMS
    axes.plot(M, values, "o-", label="computed")
    if is_error and values.min() > 0:
        order = fit["order"]
        through_finest = values[-1] * (M / M[-1]) ** -order
        axes.plot(M, through_finest, "k--", linewidth=1, label=f"order {order:.2f}")
        set_log_y_axis(axes, variable)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    if not is_error and shows_estimate:
        _draw_estimate(axes, fit)
    elif not is_error and np.isfinite(fit["extrapolated"]):
        limit = fit["extrapolated"]
        axes.axhline(limit, color="k", linestyle="--", linewidth=1, label=f"limit {limit:.6g}")
        uncertainty = fit["gci_fine"] * abs(fit["value"])  # The grid convergence index is a fraction.
        if not np.isfinite(uncertainty):
            uncertainty = 0
        axes.errorbar(M[-1], values[-1], uncertainty, color="C0", capsize=4, label="uncertainty")
    set_grid_size_axis(axes, M)
    axes.set(ylabel=axis_label(variable), title=safe_label(fit["problem"]))
    axes.legend()


def convergence_curves(ds: StoreOrDataset, variable: str) -> Picture:
    """A quantity against M with its extrapolated limit, or an error norm with its order."""
    ds = most_accurate_series(analysis.at_best_omega(with_all_dimensions(dataset(ds))), variable)
    values = converged(ds, variable)
    named_ladders = ladders(values)
    # Each problem is drawn on its longest ladder. In a study that chooses its grids, no two need share one.
    longest: dict[str, _Fit] = {}
    for fit in rows(analysis.grid_convergence(ds, variable)):
        if fit["points"] > longest.get(fit["problem"], {"points": _MIN_GRIDS - 1})["points"]:
            longest[fit["problem"]] = fit
    fits = [fit for fit in longest.values() if not fit["round_off"]]
    if variable in ERROR_NORMS:
        fits = [fit for fit in fits if np.isfinite(fit["order"])]
    with panels(fits, f"{variable} on 3 grids of one shape") as (figure, subplots):
        for axes, fit in subplots:
            ladder = named_ladders[fit["ladder"]]
            series = values.sel(problem=fit["problem"]).isel(method=0).values[ladder.rows, ladder.columns].ravel()
            finite = np.isfinite(series)
            _draw_convergence(axes, ladder.M[finite], series[finite], variable, fit, asks_for_limits(ds))
    return figure


def aspect_curves(ds: StoreOrDataset, variable: str = "error_mean") -> Picture:
    """The error against M/N, for one budget of nodes."""
    ds = most_accurate_series(analysis.at_best_omega(dataset(ds)), variable)
    values = converged(ds, variable)
    budget, near_budget = budget_grids(values, None)
    m_indices, n_indices = np.nonzero(near_budget)
    M = values.M.values[m_indices]
    N = values.N.values[n_indices]
    aspects = M / N
    # The grids only come near the budget. A second-order error goes as 1/(M·N), so scale each to the budget.
    errors = values.values[:, 0, m_indices, n_indices, 0, 0] * M * N / budget  # (problem, grid)
    has_curve = (errors > 0).sum(axis=1) >= _MIN_GRIDS
    problem_indices = subsample(np.flatnonzero(has_curve).tolist(), MAX_LINES)
    if not problem_indices:
        raise nothing_to_draw("an error on 3 shapes of grid with equal M·N")
    order = np.argsort(aspects)
    with single_panel() as (figure, axes):
        for p, colour in colours(problem_indices).items():
            axes.plot(aspects[order], errors[p, order], "o-", color=colour, label=safe_label(values.problem.values[p]))
        set_grid_size_axis(axes, aspects, f"M/N, at M·N = {budget:,.0f}")
        set_log_y_axis(axes, axis_label(variable))
        add_legend(figure)
    return figure


def power_laws(ds: StoreOrDataset, variable: str = "time") -> Picture:
    """Cost against grid size on log axes, with the fitted power laws dashed. Scans show their best ω."""
    ds = _best_tasks(ds)
    values = converged(ds, variable)
    ladder = _longest_ladder(values, lines=True)
    fits = ladder.fits(analysis.power_law(ds, variable).drop_dims("size"))
    styles = line_styles(subsample(_labels(fits, "method"), MAX_METHODS))
    size_label = "M" if ladder.name == "N = M" else f"size, with {ladder.name}"
    problems = _labels(fits, "problem")
    with panels(problems, "3 converged grids", PanelSize(4.6, 4.0), max_columns=2) as (figure, subplots):
        for axes, problem in subplots:
            for fit in fits:
                method = fit["method"]
                if fit["problem"] != problem or method not in styles:
                    continue
                costs = ladder.pick(values.sel({"problem": problem, "method": method}))
                positive = costs > 0
                sizes = ladder.sizes[positive]
                fitted = fit["prefactor"] * sizes ** fit["exponent"]
                style = styles[method]
                axes.plot(sizes, costs[positive], linestyle="", markersize=5, label=safe_label(method), **style)
                axes.plot(sizes, fitted, "--", linewidth=1, color=style["color"])
            set_grid_size_axis(axes, ladder.sizes, size_label)
            set_log_y_axis(axes, axis_label(variable))
            axes.set_title(safe_label(problem))
        add_legend(figure)
    return figure


def _finest_tasks(ds: xr.Dataset) -> pd.DataFrame:
    """Return one converged task for each problem: of those with the most nodes, the one with the least residual."""
    solved = tasks(ds).query("status == 'converged'")
    solved = solved.assign(_nodes=solved.M * solved.N)
    best_first = solved.sort_values(["_nodes", "residual"], ascending=[False, True])
    return best_first.drop_duplicates("problem").sort_index()


def quantity_dots(ds: StoreOrDataset) -> Picture:
    """The problems side by side: each quantity on each problem's finest grid."""
    ds = with_all_dimensions(dataset(ds))
    finest = _finest_tasks(ds)
    shared_quantities = [name for name in quantities(ds) if finest[name].count() > 1]
    size = PanelSize(5.6, 1.2 + 0.3 * min(len(finest), _MAX_PROBLEM_ROWS))
    with panels(shared_quantities, "a quantity of two problems", size, max_columns=2) as (figure, subplots):
        for axes, name in subplots:
            shown = finest.dropna(subset=name).head(_MAX_PROBLEM_ROWS)
            axes.plot(shown[name], range(len(shown)), "o")
            set_row_labels(axes, shown.problem)
            axes.set(xlabel=safe_label(name), ylim=(len(shown) - 0.5, -0.5))  # The first row is at the top.
            axes.locator_params(axis="x", nbins=4)
    return figure
