"""The figure of a parameter sweep: a result against each parameter of a problem or a method that a study varies.

`bench.analysis.parameters` finds the sweeps. A parameter goes by its coordinate's name, such as "method_weight".
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bench.analysis.parameters import short, sweeps
from bench.analysis.series import converged, quantities
from bench.analysis.wording.parameters import value_text
from bench.errors import choose
from bench.report.canvas import (
    COST_VARIABLES,
    MAX_LINES,
    Picture,
    StoreOrDataset,
    add_note,
    axis_label,
    line_styles,
    panels,
    safe_label,
    set_log_y_axis,
    subsample,
)
from bench.store.reader import dataset, with_all_dimensions

_Curves = dict[str, pd.Series]
"""A panel's curves by their labels. Each holds the variable's values, indexed by the parameter's."""

_LOG_X_RATIO = 30
_LOG_Y_RATIO = 20
"""An axis is logarithmic if its values are positive, and span more than this factor."""

_MAX_VALUE_TICKS = 8
"""A parameter with no more values than this gets a tick at each."""

_TICK_LABEL_WIDTH = 16
"""The characters in a line of the label of a value that is not a number."""

_HEADROOM = 1.08
"""A linear axis of cost runs from zero to this multiple of the greatest value."""


class _Panel(NamedTuple):
    parameter: str
    title: str


def _split_by_others(runs: pd.DataFrame, others: list[str]) -> Iterator[tuple[list[str], pd.DataFrame]]:
    """Yield the runs at each setting of the `others` parameters, after that setting as texts "name = value"."""
    if not others:
        yield [], runs
        return
    for values, group in runs.groupby(others, dropna=False):
        yield [f"{short(name)} = {value_text(value)}" for name, value in zip(others, values, strict=True)], group


def _curves_by_panel(ds: xr.Dataset, variable: str) -> dict[_Panel, _Curves]:
    """Return the panels that have at least two points, with a curve for each setting of the other parameters.

    The cost of a swept problem also has a curve for each method. A quantity does not depend on the method, so
    there the method with the most points stands for all, and sweeps of a method's parameters are left out.
    """
    is_quantity = variable in quantities(ds)
    found: dict[_Panel, _Curves] = defaultdict(dict)
    for sweep in sweeps(ds):
        if sweep.kind == "method" and is_quantity:
            continue
        grid = f"{sweep.runs.M.iloc[0]} × {sweep.runs.N.iloc[0]}"
        # `other` is the problem on which a method is swept, or the method with which a problem is.
        label_prefix = []
        if sweep.kind == "method":
            title = f"{sweep.family} on {sweep.other}, {grid}"
        elif is_quantity:
            title = f"{sweep.family}, {grid}"
        else:
            title = sweep.family
            label_prefix = [f"{sweep.other}, {grid}"]
        runs = sweep.solved.dropna(subset=variable)
        for parameter in sweep.names:
            others = [name for name in sweep.names if name != parameter]
            for setting, group in _split_by_others(runs, others):
                curves = found[_Panel(parameter, title)]
                label = ", ".join(label_prefix + setting)
                if len(group) > len(curves.get(label, ())):
                    curves[label] = group.set_index(parameter)[variable]
    return {panel: curves for panel, curves in found.items() if sum(map(len, curves.values())) > 1}


def _spans(values: pd.Series | pd.Index, ratio: float) -> bool:
    """Tell whether the values are all positive, and the greatest exceeds `ratio` times the least."""
    return values.min() > 0 and values.max() > ratio * values.min()


def _draw_panel(axes: Axes, panel: _Panel, curves: _Curves, variable: str) -> None:
    """Draw lines against a numeric parameter, and separate points against any other."""
    all_points = pd.concat(curves.values())
    parameter_values = all_points.index
    is_numeric = parameter_values.dtype.kind == "f" and parameter_values.notna().all()
    for label, style in line_styles(subsample(list(curves), MAX_LINES)).items():
        curve = curves[label].sort_index()
        if is_numeric:
            x = curve.index
            linestyle = "-"
        else:
            x = [safe_label(value_text(value), _TICK_LABEL_WIDTH) for value in curve.index]
            linestyle = ""
        axes.plot(x, curve.values, linestyle=linestyle, label=safe_label(label), markersize=5, **style)
    axes.set(xlabel=safe_label(short(panel.parameter)), ylabel=axis_label(variable), title=safe_label(panel.title))

    if is_numeric and _spans(parameter_values, _LOG_X_RATIO):
        axes.set_xscale("log")
    elif is_numeric and parameter_values.nunique() <= _MAX_VALUE_TICKS:
        ticks = np.unique(parameter_values)
        axes.set_xticks(ticks, [value_text(tick) for tick in ticks])

    if _spans(all_points, _LOG_Y_RATIO):
        set_log_y_axis(axes, axis_label(variable))
    elif variable in COST_VARIABLES:
        top = _HEADROOM * all_points.max()
        axes.set_ylim(0, top or 1)

    if any(label != "" for label in curves):
        axes.legend(fontsize=8)


def parameter_curves(ds: StoreOrDataset, variable: str = "iterations", parameter: str | None = None) -> Picture:
    """A variable against each swept parameter, or against one, such as "method_weight". Scans show their best ω."""
    ds = dataset(ds)
    # This checks the name, and gives the dataset's spelling.
    variable = str(converged(with_all_dimensions(ds), variable).name)
    curves = _curves_by_panel(ds, variable)
    wanted = list(curves)
    if parameter is not None:
        parameter = choose("parameter", parameter, dict.fromkeys(panel.parameter for panel in wanted))
        wanted = [panel for panel in wanted if panel.parameter == parameter]
    with panels(wanted, f"{variable} at two values of a parameter") as (figure, subplots):
        for axes, panel in subplots:
            _draw_panel(axes, panel, curves[panel], variable)
        if any(len(curves[panel]) > MAX_LINES for _, panel in subplots):
            add_note(figure, f"At most {MAX_LINES} curves a panel; select part of the dataset to see others")
    return figure
