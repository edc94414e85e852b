"""Figures of the histories that a store has kept."""

from typing import Any

import numpy as np
import pandas as pd

from bench.report.canvas import MOST_PANELS, Picture, colours, legend, note, panels, plain, spread
from bench.store.reader import dataset, history_of, kept_rows


def kept_tasks(store: Any, item: str, labels: dict[str, Any]) -> pd.DataFrame:
    """Return the tasks with a kept item, on each problem's finest grid and tightest tolerance."""
    rows = kept_rows(dataset(store).sel(labels), item)
    if rows.empty:
        return rows.assign(name="")
    rows = rows.assign(nodes=lambda frame: frame.M * frame.N + 1 / frame.N)
    rows = rows[rows.nodes == rows.groupby("problem").nodes.transform("max")]
    rows = rows[rows.tolerance == rows.groupby("problem").tolerance.transform("min")]
    return rows.assign(
        name=[m if pd.isna(w) else f"{m}, ω = {w:g}" for m, w in zip(rows.method, rows.omega, strict=True)]
    )


def _telling(rows: pd.DataFrame, most: int) -> list[str]:
    """Choose the curves' names: each method's best on each problem, then others evenly spread."""
    names, cost = rows.name.unique().tolist(), rows.iterations.fillna(np.inf)
    best = spread(rows.name[cost.groupby([rows.problem, rows.method], sort=False).idxmin()].unique().tolist(), most)
    chosen = best + spread([name for name in names if name not in best], most - len(best))
    return [name for name in names if name in chosen]


def residual_histories(store: Any, **labels: Any) -> Picture:
    """The residual at each iteration. `labels` select tasks, as in `Dataset.sel`."""
    rows = kept_tasks(store, "history", labels)
    palette = colours(_telling(rows, 12) if len(rows) else [])
    with panels(rows.problem.unique().tolist(), 'a study with keep="history"', (4.8, 4.0)) as (figure, drawn):
        for axes, problem in drawn:
            own = rows[(rows.problem == problem) & rows.name.isin(palette)]
            for task in own.to_dict("records"):
                history = history_of(store, task)
                ends_only = history.sizes["iteration"] == 2 and task["iterations_run"] > 1
                style = {"marker": "o", "linestyle": ""} if ends_only else {}
                style["label"] = plain(task["name"] + " (ends only)" * ends_only)
                axes.plot(history.iteration, history.residual, color=palette[task["name"]], **style)
                axes.set_title(plain(f"{problem}, {task['M']} × {task['N']}"))
            axes.set(yscale="log", xlabel="iteration", ylabel="relative residual")
            if own.iterations_run.max() > 30 * max(own.iterations_run.min(), 1):
                axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.set_xlim(left=0)
            axes.set_ylim(max(axes.get_ylim()[0], own.tolerance.min() / 1e3), min(axes.get_ylim()[1], 1e4))
        if len(palette) < rows.name.nunique():
            note(
                figure,
                f"{len(palette)} of {rows.name.nunique()} histories: each method's best, and some others",
            )
        legend(figure)
    return figure


def _probe(history: Any, point: int) -> str:
    places = [f"{name} = {at.values[point]:.3g}" for name, at in history.coords.items() if at.dims == ("point",)]
    return ", ".join(places).replace("theta", "θ") or f"probe {point + 1}"


def probe_histories(store: Any, **labels: Any) -> Picture:
    """The solution at the probe points as it settles, a panel for each task."""
    kept = spread(kept_tasks(store, "history", labels).to_dict("records"), 4 * MOST_PANELS)
    histories = [(task, history_of(store, task).dropna("iteration", how="all", subset=["probe"])) for task in kept]
    # A solver that stops by itself shows only its two ends.
    histories = [(task, history) for task, history in histories if history.sizes["iteration"] > 2]
    with panels(histories, 'a study with keep="history"', (4.2, 2.9)) as (figure, drawn):
        for axes, (task, history) in drawn:
            moving = history.iteration.values[history.residual > 1e-4 * history.residual[0]]
            last = 40 if task["status"] == "diverged" else moving.max(initial=5)
            shown = history.sel(iteration=slice(0, last))
            marker = "." if shown.iteration.size < 50 else ""
            for point, colour in colours(range(min(shown.sizes["point"], 10))).items():
                axes.plot(
                    shown.iteration, shown.probe[:, point], color=colour, label=_probe(shown, point), marker=marker
                )
            axes.set(xlabel="iteration", ylabel="u", title=plain(f"{task['name']} on {task['problem']}"))
        if len({tuple(axes.get_legend_handles_labels()[1]) for axes, _ in drawn}) == 1:
            legend(figure)
        else:
            for axes, _ in drawn:
                axes.legend(fontsize=7)
    return figure
