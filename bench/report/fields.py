"""Figures of solutions, in physical coordinates.

Each takes a result of `bench.solve`, a dataset from `bench.store.solution`, or a dict of them by title.
Given a store or its dataset, it draws each problem on the finest grid that was kept.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.ticker import MaxNLocator

from bench.report.canvas import MOST_PANELS, Picture, panels, plain, spread
from bench.report.histories import kept_tasks
from bench.store.reader import drawn_axes, solution_of

Field = dict[str, Any]


def finest_solutions(store: Any) -> dict[str, Any]:
    """Return each problem's most exact kept solution, on its finest grid."""
    kept = kept_tasks(store, "solution", {}).query("status == 'converged'")
    kept = kept.loc[kept.groupby("problem", sort=False).residual.idxmin()]
    return {task["problem"]: solution_of(store, task) for task in spread(kept.to_dict("records"), MOST_PANELS)}


def _fields(given: Any) -> list[tuple[str, Field]]:
    def arrays(item: Any) -> Field:
        if hasattr(item, "drawn"):
            return item.drawn() | {"axes": drawn_axes(item.coordinate_names)}
        return {name: item[name].values for name in item.variables} | {"axes": item.attrs.get("axes", "xy")}

    if isinstance(given, str | os.PathLike) or "status" in getattr(given, "variables", ()):
        given = finest_solutions(given)
    named = given if isinstance(given, Mapping) and not hasattr(given, "variables") else {"": given}
    return [(title, field) for title, item in named.items() if np.isfinite((field := arrays(item))["u"]).any()]


def _size(fields: list[tuple[str, Field]]) -> tuple[float, float]:
    tallest = max((np.ptp(field["y"]) / np.ptp(field["x"]) for _, field in fields), default=1)
    return 4.8, float(np.clip(1.1 + 3.1 * tallest, 2.4, 4.4))


def _fill(axes: Any, title: str, field: Field, values: np.ndarray, label: str, low: float, high: float) -> None:
    if high - low <= 1e-6 * abs(high):  # a constant field
        low, high = low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1)
    signed = min(-low, high) > 0.2 * max(-low, high)
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    colours = sns.color_palette("vlag" if signed else "crest_r" if label == "speed" else "viridis", as_cmap=True)
    levels = np.asarray(MaxNLocator(20).tick_values(low, high))
    beyond = int(np.nanmin(values) < levels[0]) + 2 * int(np.nanmax(values) > levels[-1])
    extend = ("neither", "min", "max", "both")[beyond]
    filled = axes.contourf(field["x"], field["y"], values, levels, cmap=colours, extend=extend)
    ticks = [tick for tick in MaxNLocator(5).tick_values(low, high) if levels[0] <= tick <= levels[-1]]
    axes.figure.colorbar(filled, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=label, ticks=ticks)
    if label == "u":
        axes.contour(field["x"], field["y"], values, levels[1:-1], colors="k", linewidths=0.3, linestyles="solid")
    axes.grid(False)
    stretched = not 0.1 < np.ptp(field["y"]) / np.ptp(field["x"]) < 10
    axes.set(aspect="auto" if stretched else "equal", title=plain(title), facecolor="0.85")
    axes.set(xlabel=field["axes"][0], ylabel=field["axes"][1])


def contours(solutions: Any) -> Picture:
    """Filled contours of u. What lies outside the region is grey."""
    fields = _fields(solutions)
    with panels(fields, "a solution", _size(fields)) as (figure, drawn):
        for axes, (title, field) in drawn:
            least, low, high, most = np.nanpercentile(field["u"], [0, 1, 99, 100])
            spiked = 0 < 3 * (high - low) < most - least  # a narrow peak would take all the colours
            _fill(axes, title, field, field["u"], "u", *((low, high) if spiked else (least, most)))
    return figure


def surface(solutions: Any) -> Picture:
    """u as a surface."""
    with panels(_fields(solutions), "a solution", (4.4, 3.9), projection="3d") as (figure, drawn):
        for axes, (title, field) in drawn:
            keep = np.ix_(*(np.linspace(0, size - 1, min(size, 65)).round().astype(int) for size in field["u"].shape))
            axes.plot_surface(*(field[name][keep] for name in "xyu"), cmap="viridis", linewidth=0, rcount=65, ccount=65)
            axes.locator_params(nbins=4)
            axes.set_box_aspect(None, zoom=0.85)
            axes.set(xlabel=field["axes"][0], ylabel=field["axes"][1], zlabel="u", title=plain(title))
    return figure


def flow(solutions: Any) -> Picture:
    """A flow's speed, with streamlines on a rectangular grid and velocity arrows on any other."""
    fields = [(title, field) for title, field in _fields(solutions) if "velocity_x" in field]
    with panels(fields, "the solution of a flow problem", _size(fields)) as (figure, drawn):
        for axes, (title, field) in drawn:
            x, y, u, v = (field[name] for name in ("x", "y", "velocity_x", "velocity_y"))
            speed = np.hypot(u, v)
            _fill(axes, title, field, speed, "speed", *np.nanpercentile(speed, [0.05, 99.95]))
            if (x == x[:, :1]).all() and (y == y[:1]).all():
                lines = (np.linspace(at.min(), at.max(), len(at)) for at in (x[:, 0], y[0]))
                axes.streamplot(
                    *lines, u.T, v.T, color="w", linewidth=0.6, density=0.5, arrowsize=0.7, broken_streamlines=False
                )
            else:
                some = tuple(slice(size // 28, None, max(size // 14, 1)) for size in x.shape)
                axes.quiver(x[some], y[some], u[some], v[some], color="w", angles="xy")
            axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return figure
