"""The figure of a sweep."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from bench.analysis.parameters import short, sweeps
from bench.analysis.series import converged, quantities
from bench.analysis.wording.parameters import value_text
from bench.errors import choose
from bench.report.canvas import MOST_LINES, Picture, axis_label, line_styles, log_axis, note, panels, plain, spread
from bench.store.reader import complete, dataset

Panel = tuple[str, str]
"""A parameter's coordinate, and a title."""


def _curves(ds: Any, variable: str) -> dict[Panel, dict[str, pd.Series]]:
    """Return each panel's curves by name: one for each method, and each setting of the other parameters."""
    found: dict[Panel, dict[str, pd.Series]] = defaultdict(dict)
    of_problem = variable in quantities(ds)
    for sweep in (sweep for sweep in sweeps(ds) if sweep.kind == "problem" or not of_problem):
        runs, grid = sweep.solved.dropna(subset=variable), f"{sweep.runs.M.iloc[0]} × {sweep.runs.N.iloc[0]}"
        title = f"{sweep.family} on {sweep.other}, {grid}" if sweep.kind == "method" else sweep.family
        title += f", {grid}" * (sweep.kind == "problem" and of_problem)
        lead = [f"{sweep.other}, {grid}"] * (sweep.kind == "problem" and not of_problem)
        for name in sweep.names:
            others = [other for other in sweep.names if other != name]
            for key, line in runs.groupby(others, dropna=False) if others else [((), runs)]:
                label = ", ".join([*lead, *(f"{short(n)} = {value_text(v)}" for n, v in zip(others, key, strict=True))])
                if len(line) > len(found[name, title].get(label, ())):
                    found[name, title][label] = line.set_index(name)[variable]
    return {panel: curves for panel, curves in found.items() if sum(map(len, curves.values())) > 1}


def parameter_curves(ds: Any, variable: str = "iterations", parameter: str | None = None) -> Picture:
    """A variable against each swept parameter, or against one, such as "method_weight". Scans show their best ω."""
    ds = dataset(ds)
    variable = str(converged(complete(ds), variable).name)
    found = _curves(ds, variable)
    if parameter is not None:
        parameter = choose("parameter", parameter, dict.fromkeys(name for name, _ in found))
    wanted = [panel for panel in found if parameter in (None, panel[0])]
    with panels(wanted, f"{variable} at two values of a parameter") as (figure, drawn):
        for axes, (name, title) in drawn:
            curves = found[name, title]
            every = pd.concat(curves.values())
            numeric = every.index.dtype.kind == "f" and every.index.notna().all()
            for label, style in line_styles(spread(list(curves), MOST_LINES)).items():
                line = curves[label].sort_index()
                x = line.index if numeric else [plain(value_text(value), 16) for value in line.index]
                axes.plot(x, line.values, linestyle="-" if numeric else "", label=plain(label), markersize=5, **style)
            axes.set(xlabel=plain(short(name)), ylabel=axis_label(variable), title=plain(title))
            if numeric and 0 < 30 * every.index.min() < every.index.max():
                axes.set_xscale("log")
            elif numeric and every.index.nunique() <= 8:
                axes.set_xticks(ticks := np.unique(every.index), map(value_text, ticks))
            if 0 < 20 * every.min() < every.max():
                log_axis(axes, axis_label(variable))
            elif variable in ("iterations", "time"):
                axes.set_ylim(0, 1.08 * every.max() or 1)
            if any(curves):
                axes.legend(fontsize=8)
        if any(len(found[panel]) > MOST_LINES for _, panel in drawn):
            note(figure, f"At most {MOST_LINES} curves a panel; select part of the dataset to see others")
    return figure
