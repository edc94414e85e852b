"""The figure of a parameter sweep: a result against each parameter of a problem or a method that a study varies.

`bench.analysis.parameters` finds the sweeps. A parameter goes by its coordinate's name, such as "method_weight".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bench.analysis.parameters import Sweep, most_complete, short, sweeps
from bench.analysis.series import converged, is_repeated, quantities
from bench.analysis.wording.text import listed
from bench.errors import choose
from bench.report.canvas import (
    COST_VARIABLES,
    MAX_LINES,
    Picture,
    StoreOrDataset,
    add_legend,
    add_note,
    explain,
    panels,
    subsample,
)
from bench.report.labels import axis_label, safe_label
from bench.report.palette import DASHES, LineStyle, method_styles, ordered_styles
from bench.report.scales import mark_failures, set_log_y_axis
from bench.report.scope import best_scope_text, timing_text
from bench.store.reader import dataset, with_all_dimensions

_LOG_X_RATIO = 30
_LOG_Y_RATIO = 20
"""An axis is logarithmic if its values are positive, and span more than this factor."""

_MAX_LEVEL_LABELS = 5
"""More names of values than this are written upright, so that they do not overlap."""

_TICK_LABEL_WIDTH = 12
"""The characters in a line of the label of a value that is not a number."""

_HEADROOM = 1.15
"""A linear axis of cost runs from zero to this multiple of the greatest value."""


class _Curve(NamedTuple):
    sweep: Sweep
    runs: pd.DataFrame
    """The tasks at one setting of the other parameters, converged or not."""
    setting: str
    """That setting, such as "pre = 1", or "" if there are no other parameters."""


class _Panel(NamedTuple):
    variable: str
    parameter: str
    title: str
    curves: list[_Curve]
    compares_methods: bool
    """Whether the curves are those of different methods, over the variants of a problem."""


def _curves_of(sweep: Sweep, parameter: str) -> Iterator[_Curve]:
    others = [name for name in sweep.names if name != parameter]
    if not others:
        yield _Curve(sweep, sweep.runs, "")
        return
    for values, group in sweep.runs.groupby(others, dropna=False):
        pairs = zip(others, values, strict=True)
        yield _Curve(
            sweep, group, ", ".join(f"{short(name)} = {sweep.value_text(name, value)}" for name, value in pairs)
        )


def _panels_of(found: list[Sweep], variable: str, is_quantity: bool, every_parameter: bool) -> list[_Panel]:
    """Return the panels that have at least two points, with a curve for each setting of the other parameters.

    The cost of a swept problem also has a curve for each method. Without `every_parameter`, a sweep is drawn against
    only the one with the most values, since that shows all its results.
    """
    by_title: dict[tuple[str, str], _Panel] = {}
    for sweep in found:
        compares_methods = sweep.kind == "problem" and not is_quantity
        title = f"{sweep.family} on {sweep.other}" if sweep.kind == "method" else sweep.family
        title += f", {sweep.grid}"
        names = sweep.names if every_parameter else [max(sweep.names, key=lambda name: sweep.runs[name].nunique())]
        for parameter in names:
            panel = by_title.setdefault((title, parameter), _Panel(variable, parameter, title, [], compares_methods))
            panel.curves.extend(_curves_of(sweep, parameter))
    return [panel for panel in by_title.values() if _solved(panel)[variable].count() > 1]


def _solved(panel: _Panel) -> pd.DataFrame:
    runs = pd.concat(curve.runs for curve in panel.curves)
    return runs[runs.status == "converged"]


def _spans(values: pd.Series | pd.Index, ratio: float) -> bool:
    """Tell whether the values are all positive, and the greatest exceeds `ratio` times the least."""
    return values.min() > 0 and values.max() > ratio * values.min()


def _styled(ds: xr.Dataset, panel: _Panel, settings: list[str]) -> Iterator[tuple[_Curve, str, LineStyle, object]]:
    """Yield the curves that are to be drawn, each with its label, its style and its dashes."""
    by_setting = ordered_styles(settings)
    by_method = method_styles(ds)
    for curve in subsample(panel.curves, MAX_LINES):
        if panel.compares_methods:
            label = ", ".join(filter(None, [curve.sweep.other, curve.setting]))
            yield curve, label, by_method[curve.sweep.other], DASHES[settings.index(curve.setting) % len(DASHES)]
        else:
            yield curve, curve.setting, by_setting[curve.setting], "-"


def _draw_panel(figure: Picture, axes: Axes, ds: xr.Dataset, panel: _Panel, settings: list[str]) -> None:
    """Draw lines against a numeric parameter, and separate points against any other."""
    variable, parameter = panel.variable, panel.parameter
    sweep = panel.curves[0].sweep
    parameter_values = pd.concat(curve.runs[parameter] for curve in panel.curves)
    is_numeric = parameter_values.dtype.kind == "f" and parameter_values.notna().all()
    is_numeric = is_numeric and parameter not in sweep.switches
    texts = [sweep.value_text(parameter, value) for value in parameter_values]
    position_of = {text: position for position, text in enumerate(dict.fromkeys(texts))}

    failure_rows = 0
    for curve, label, style, dashes in _styled(ds, panel, settings):
        x = curve.runs[parameter].to_numpy()
        if not is_numeric:
            x = np.array([position_of[sweep.value_text(parameter, value)] for value in x])
        order = np.argsort(x)
        x, runs = x[order], curve.runs.iloc[order]
        is_solved = (runs.status == "converged").to_numpy()
        y = runs[variable].to_numpy()
        axes.plot(x[is_solved], y[is_solved], linestyle=dashes if is_numeric else "", label=safe_label(label), **style)
        mark_failures(figure, axes, x[~is_solved], style["color"], failure_rows)
        failure_rows += not is_solved.all()
    axes.set(xlabel=safe_label(short(parameter)), ylabel=axis_label(variable), title=safe_label(panel.title))

    if not is_numeric:
        labels = [safe_label(text, _TICK_LABEL_WIDTH) for text in position_of]
        axes.set_xticks(range(len(labels)), labels, rotation=90 if len(labels) > _MAX_LEVEL_LABELS else 0)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif _spans(parameter_values, _LOG_X_RATIO):
        axes.set_xscale("log")

    values = _solved(panel)[variable]
    if _spans(values, _LOG_Y_RATIO):
        set_log_y_axis(axes, axis_label(variable), failure_rows)
    elif variable in COST_VARIABLES:
        axes.set_ylim(0, _HEADROOM * values.max() or 1)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)


def _draw_panels(ds: xr.Dataset, shown: list[_Panel], needs: str) -> Picture:
    with panels(shown, needs) as (figure, subplots):
        variables = [panel.variable for panel in shown]
        explain(
            figure, f"The values of {listed(variables)} against {listed(short(panel.parameter) for panel in shown)}."
        )
        runs = pd.concat(map(_solved, shown))
        add_note(figure, best_scope_text(ds, runs.tolerance, zip(runs.M, runs.N, strict=True)))
        if "time" in variables:
            noise = "under 20%" if is_repeated(ds) else "under twofold or 10 ms"
            add_note(figure, f"{timing_text(ds)}, and differences {noise} may be noise")
        settings = list(dict.fromkeys(curve.setting for panel in shown for curve in subsample(panel.curves, MAX_LINES)))
        for axes, panel in subplots:
            _draw_panel(figure, axes, ds, panel, settings)
        if any(len(panel.curves) > MAX_LINES for _, panel in subplots):
            add_note(figure, f"At most {MAX_LINES} curves a panel; select part of the dataset to see others")
        compared = {curve.sweep.other for panel in shown if panel.compares_methods for curve in panel.curves}
        if compared and (missing := [method for method in ds.method.values if method not in compared]):
            add_note(figure, f"There is no curve for {listed(missing)}")
        add_legend(figure)
    return figure


def draw_sweeps(ds: xr.Dataset, found: list[Sweep], *variables: str) -> Picture:
    shown = [panel for name in variables for panel in _panels_of(found, name, name in quantities(ds), False)]
    return _draw_panels(ds, shown, "results at two values of a parameter")


def parameter_curves(ds: StoreOrDataset, variable: str = "iterations", parameter: str | None = None) -> Picture:
    """A variable against each swept parameter, or against one, such as "method_weight". Scans show their best ω."""
    given = dataset(ds)
    full = with_all_dimensions(given)
    variable = str(converged(full, variable).name)  # This checks the name, and gives the dataset's spelling.
    is_quantity = variable in quantities(full)
    found = list(sweeps(given, shows_failures=not is_quantity))
    shown = _panels_of(most_complete(found) if is_quantity else found, variable, is_quantity, every_parameter=True)
    if parameter is not None:
        parameter = choose("parameter", parameter, dict.fromkeys(panel.parameter for panel in shown))
        shown = [panel for panel in shown if panel.parameter == parameter]
    return _draw_panels(full, shown, f"{variable} at two values of a parameter")
