"""Figures of a dataset's scalar results."""

from typing import Any

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.colors import LogNorm

from bench import analysis
from bench.analysis.aspect import budget_grids
from bench.analysis.convergence import ERRORS
from bench.analysis.series import converged, ladders, most_exact, quantities, rows, tightest
from bench.report.canvas import (
    MOST_LINES,
    MOST_METHODS,
    Picture,
    axis_label,
    colours,
    legend,
    line_styles,
    log_axis,
    panels,
    plain,
    size_axis,
    spread,
)
from bench.store.reader import complete, takes_omega, tasks


def _best(ds: xr.Dataset) -> xr.Dataset:
    return analysis.at_best_omega(tightest(ds))


def _pairs(values: xr.DataArray, least: int) -> list[tuple[str, str]]:
    """Return the (problem, method) pairs that have at least so many values."""
    counts = values.count([d for d in values.dims if d not in ("problem", "method")]).values
    return [(values.problem.values[p], values.method.values[m]) for p, m in np.argwhere(counts >= least)]


def _longest(values: xr.DataArray, lines: bool = False) -> tuple[str, Any]:
    return max(ladders(values, lines).items(), key=lambda item: len(item[1].M))


def omega_curves(ds: xr.Dataset) -> Picture:
    """Iterations against ω on each grid. Dots mark the best scanned ω, and dotted lines the theory."""
    ds = tightest(ds)
    ds = ds.isel(method=takes_omega(ds), omega=ds.omega.notnull().values, tolerance=0)
    values = converged(ds, "iterations")
    grids = [
        (ds.M.values[m], ds.N.values[n]) for m, n in np.argwhere(values.count(("problem", "method", "omega")).values)
    ]
    palette = colours(spread(grids, 8), ordered=True)
    with panels(_pairs(values.where(values.count("omega") > 1), 2), "converged tasks at several ω") as (figure, drawn):
        for axes, (problem, method) in drawn:
            for (M, N), colour in palette.items():
                place = {"problem": problem, "method": method, "M": M, "N": N}
                curve = values.sel(place).dropna("omega")
                if curve.size:
                    axes.plot(
                        curve.omega, curve, color=colour, label=f"{M} × {N}", marker="." if curve.size < 15 else ""
                    )
                    axes.plot(curve.idxmin(), curve.min(), "o", color=colour)
                    if curve.omega[0] <= (theory := ds.omega_theory.sel(place).max()) <= curve.omega[-1]:
                        axes.axvline(theory, color=colour, linestyle=":", linewidth=1)
            axes.set(xlabel="ω", title=plain(f"{method} on {problem}"))
            log_axis(axes, "iterations")
        legend(figure, "grid")
    return figure


def omega_model(ds: xr.Dataset) -> Picture:
    """The optimal ω as 2/ω - 1 against sin(π/M), with the fitted lines."""
    ds = tightest(ds)
    optima = analysis.optimal_omega(ds).isel(tolerance=0)
    optima = optima.where(~optima.at_edge)
    name, ladder = _longest(optima.omega)
    fits = [row for row in rows(analysis.fit_omega_model(ds)) if row["points"] >= 3 and row["ladder"] == name]
    palette, x = colours(list(dict.fromkeys(row["method"] for row in fits))[:MOST_LINES]), np.sin(np.pi / ladder.M)
    with panels(list(dict.fromkeys(row["problem"] for row in fits)), "ω scans on 3 grids") as (figure, drawn):
        for axes, problem in drawn:
            for row in (row for row in fits if row["problem"] == problem and row["method"] in palette):
                scan, colour = optima.sel({"problem": problem, "method": row["method"]}), palette[row["method"]]
                omega, error = (scan[key].values[ladder.rows, ladder.columns] for key in ("corner", "uncertainty"))
                axes.errorbar(x, 2 / omega - 1, 2 * error / omega**2, fmt="o", color=colour, label=plain(row["method"]))
                axes.axline((0, row["beta"]), slope=row["alpha"], color=colour, linewidth=1)
            axes.set(xlabel="sin(π/M)", ylabel="2/ω - 1", title=plain(problem))
        legend(figure)
    return figure


def heat_maps(ds: xr.Dataset, variable: str = "error_mean") -> Picture:
    """A variable over the M × N grids."""
    best = _best(ds)
    by_method = variable in ("iterations", "time")
    values = converged(best if by_method else most_exact(best, variable), variable).squeeze(("omega", "tolerance"))
    filled = max(4, 0.6 * values.sizes["M"] * values.sizes["N"]) if min(values.shape[2:]) > 1 else np.inf
    with panels(_pairs(values, int(min(filled, 1e9))), "a product of several M and N") as (figure, drawn):
        for axes, (problem, method) in drawn:
            table = values.sel({"problem": problem, "method": method}).to_pandas().iloc[::-1]
            wide = np.nanmin(table.values) > 0 and np.nanmax(table.values) > 10 * np.nanmin(table.values)
            form = ".0f" if variable == "iterations" else ".2g" if wide else ".4g"
            sns.heatmap(table, ax=axes, cmap="viridis", norm=LogNorm() if wide else None, annot=max(table.shape) <= 6,
                        fmt=form, annot_kws={"size": 8}, cbar_kws={"label": axis_label(variable)})  # fmt: skip
            axes.set_title(plain(f"{method} on {problem}" if by_method else problem))
    return figure


def convergence_curves(ds: xr.Dataset, variable: str) -> Picture:
    """A quantity against M with its extrapolated limit, or an error norm with its order."""
    ds = most_exact(analysis.at_best_omega(complete(ds)), variable)
    values = converged(ds, variable)
    name, ladder = _longest(values)
    found = [
        row
        for row in rows(analysis.grid_convergence(ds, variable))
        if row["points"] >= 3 and row["ladder"] == name and not row["round_off"]
        if variable not in ERRORS or np.isfinite(row["order"])
    ]
    with panels(found, f"{variable} on 3 grids of one shape") as (figure, drawn):
        for axes, row in drawn:
            y = values.sel(problem=row["problem"]).values[0, ladder.rows, ladder.columns, 0, 0]
            M, y = ladder.M[np.isfinite(y)], y[np.isfinite(y)]
            axes.plot(M, y, "o-", label="computed")
            if variable in ERRORS and y.min() > 0:
                axes.plot(
                    M, y[-1] * (M / M[-1]) ** -row["order"], "k--", linewidth=1, label=f"order {row['order']:.2f}"
                )
                log_axis(axes, variable)
            else:
                axes.ticklabel_format(axis="y", useOffset=False)
            if variable not in ERRORS and np.isfinite(row["extrapolated"]):
                limit, band = row["extrapolated"], row["gci_fine"] * abs(row["value"])
                axes.axhline(limit, color="k", linestyle="--", linewidth=1, label=f"limit {limit:.6g}")
                axes.errorbar(
                    M[-1], y[-1], band if np.isfinite(band) else 0, color="C0", capsize=4, label="uncertainty"
                )
            size_axis(axes, M)
            axes.set(ylabel=axis_label(variable), title=plain(row["problem"]))
            axes.legend()
    return figure


def aspect_curves(ds: xr.Dataset, variable: str = "error_mean") -> Picture:
    """The error against M/N, for one budget of nodes."""
    values = converged(most_exact(analysis.at_best_omega(ds), variable), variable)
    nodes, chosen = budget_grids(values, None)
    m, n = np.nonzero(chosen)
    M, N = values.M.values[m], values.N.values[n]
    order, errors = np.argsort(M / N), values.values[:, 0, m, n, 0, 0] * M * N / nodes
    problems = spread(np.flatnonzero((errors > 0).sum(1) >= 3).tolist(), MOST_LINES)
    with panels([problems] * bool(problems), "an error on 3 shapes of grid with equal M·N") as (figure, [(axes, _)]):
        for p, colour in colours(problems).items():
            axes.plot((M / N)[order], errors[p, order], "o-", color=colour, label=plain(values.problem.values[p]))
        size_axis(axes, M / N, f"M/N, at M·N = {nodes:,.0f}")
        log_axis(axes, axis_label(variable))
        legend(figure)
    return figure


def power_laws(ds: xr.Dataset, variable: str = "time") -> Picture:
    """Cost against grid size on log axes, with the fitted power laws dashed. Scans show their best ω."""
    ds = _best(ds)
    values = converged(ds, variable)
    name, ladder = _longest(values, lines=True)
    laws = analysis.power_law(ds, variable).drop_dims("size")
    fits = [row for row in rows(laws) if row["points"] >= 3 and row["ladder"] == name]
    palette = line_styles(spread(list(dict.fromkeys(row["method"] for row in fits)), MOST_METHODS))
    problems = list(dict.fromkeys(row["problem"] for row in fits))
    with panels(problems, "3 converged grids", (4.6, 4.0), across=2) as (figure, drawn):
        for axes, problem in drawn:
            for row in (row for row in fits if row["problem"] == problem and row["method"] in palette):
                y = values.sel({"problem": problem, "method": row["method"]}).values[ladder.rows, ladder.columns, 0, 0]
                x, style = ladder.sizes[y > 0], palette[row["method"]]
                axes.plot(x, y[y > 0], linestyle="", markersize=5, label=plain(row["method"]), **style)
                axes.plot(x, row["prefactor"] * x ** row["exponent"], "--", linewidth=1, color=style["color"])
            size_axis(axes, ladder.sizes, "M" if name == "N = M" else f"size, with {name}")
            log_axis(axes, axis_label(variable))
            axes.set_title(plain(problem))
        legend(figure)
    return figure


def quantity_dots(ds: xr.Dataset) -> Picture:
    """The problems side by side: each quantity on each problem's finest grid."""
    ds = complete(ds)
    frame = tasks(ds).query("status == 'converged'").assign(_nodes=lambda frame: frame.M * frame.N)
    finest = frame.sort_values(["_nodes", "residual"], ascending=[False, True]).drop_duplicates("problem").sort_index()
    shared = [name for name in quantities(ds) if finest[name].count() > 1]
    height = 1.2 + 0.3 * min(len(finest), 20)
    with panels(shared, "a quantity of two problems", (5.6, height), across=2) as (figure, drawn):
        for axes, name in drawn:
            shown = finest.dropna(subset=name).head(20)
            axes.plot(shown[name], range(len(shown)), "o")
            axes.set_yticks(range(len(shown)), map(plain, shown.problem))
            axes.set(xlabel=plain(name), ylim=(len(shown) - 0.5, -0.5))
            axes.locator_params(axis="x", nbins=4)
    return figure
