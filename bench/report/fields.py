"""Figures of solutions, in physical coordinates.

Each takes a result of `bench.solve`, a dataset from `bench.store.solution`, or a dict of them by title.
Given a store or its dataset, it draws each problem on the finest grid that was kept.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bench.analysis.histories import kept_tasks
from bench.report.canvas import (
    MAX_PANELS,
    OUTSIDE_COLOUR,
    PanelSize,
    Picture,
    StoreOrDataset,
    add_note,
    domain_aspect,
    evenly_spaced_indices,
    explain,
    note_stretching,
    panels,
    size_for_domains,
    subsample,
)
from bench.report.labels import safe_label
from bench.report.overlays import (
    draw_outlines,
    draw_vectors,
    has_flux,
    inner_outlines,
    outlines_from_nodes,
    outlines_of,
)
from bench.report.scope import scope_text
from bench.report.sketches import sketch_of
from bench.store.reader import dataset, drawn_axes, solution_of

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

    from bench.solving.result import Result

Solution: TypeAlias = "Result | xr.Dataset"
Solutions: TypeAlias = "Solution | Mapping[str, Solution] | StoreOrDataset"

_CONSTANT_TOLERANCE = 1e-6
"""A field whose range is within this fraction of its value is drawn as a constant."""

_DIVERGING_SHARE = 0.2
"""The colours centre on zero if the field has both signs, and its lesser extreme exceeds this share of the greater."""

_PEAK_RATIO = 3
"""A field has a narrow peak if its whole range exceeds this multiple of that between its percentiles 1 and 99."""

_SPEED_PERCENTILES = (0.05, 99.95)
"""The range of speeds that the colours cover, so that a few extreme nodes do not set the scale."""
_FLUX_PERCENTILES = (0, 99.5)
"""The same for a flux density, which is infinite at a corner."""

_MAX_SURFACE_NODES = 65
"""The most nodes along each direction of a surface. A finer grid is subsampled."""


class _Field(NamedTuple):
    """A solution ready to draw. Each array is (M + 1, N + 1), and u is NaN outside the region."""

    title: str
    axis_names: str
    """One letter for each axis of the picture: "xy" or "rz"."""
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    velocity: tuple[np.ndarray, np.ndarray] | None
    flux: tuple[np.ndarray, np.ndarray] | None
    """The flux density, unless nothing flows, or a store of an earlier format has not kept it."""
    find_outlines: Callable[[], Iterator[np.ndarray]]
    scope: str
    """Which of a store's tasks it is from, or "" if it was given by itself."""

    @property
    def height_over_width(self) -> float:
        return np.ptp(self.y) / np.ptp(self.x)


def finest_solutions(store: StoreOrDataset) -> dict[str, xr.Dataset]:
    """Return, by problem, the kept solution with the least residual on the finest grid.

    Each has the attributes `scope`, which says what tasks these are, and `outlines`, from its problem's sketch.
    """
    ds = dataset(store)
    kept = kept_tasks(ds, "solution")
    best = kept.loc[kept.groupby("problem", sort=False).residual.idxmin()]
    tasks = subsample(best.to_dict("records"), MAX_PANELS)
    scope = scope_text(ds, [task["tolerance"] for task in tasks], [(task["M"], task["N"]) for task in tasks])
    if len(tasks) < len(best):
        scope += f", for {len(tasks)} of the {len(best)} problems"
    solutions = {}
    for task in tasks:
        drawn = sketch_of(ds, task["problem"])
        outlines = list(inner_outlines(drawn.lines)) if drawn else []
        solutions[task["problem"]] = solution_of(ds, task).assign_attrs(scope=scope, outlines=outlines)
    return solutions


def _by_title(given: Solutions) -> Mapping[str, Solution]:
    """Bring each form of argument that the figures accept to one: solutions by the titles of their panels."""
    is_path = isinstance(given, str | os.PathLike)
    is_study_dataset = "status" in getattr(given, "variables", ())
    if is_path or is_study_dataset:
        return finest_solutions(cast(StoreOrDataset, given))
    if isinstance(given, Mapping) and not hasattr(given, "variables"):  # A dataset is a Mapping too.
        return given
    return {"": cast(Solution, given)}


def _to_field(title: str, solution: Solution) -> _Field:
    if hasattr(solution, "fields_on_all_nodes"):  # a result of `bench.solve`
        arrays = solution.fields_on_all_nodes()
        axis_names = drawn_axes(solution.coordinate_names)
        find_outlines = partial(outlines_of, cast("Result", solution)._system.grid.problem)
        scope = ""
    else:
        stored = cast(xr.Dataset, solution)
        arrays = {str(name): stored[name].values for name in stored.variables}
        axis_names = stored.attrs.get("axes", "xy")
        k = arrays.get("k", np.ones(arrays["u"].shape))
        find_outlines = partial(outlines_from_nodes, arrays["x"], arrays["y"], k)
        if stored.attrs.get("outlines"):
            find_outlines = partial(iter, stored.attrs["outlines"])
        scope = stored.attrs.get("scope", "")
    u = arrays["u"]
    velocity = (arrays["velocity_x"], arrays["velocity_y"]) if "velocity_x" in arrays else None
    has_lines = "flux_x" in arrays and np.isfinite(arrays["flux_x"]).any() and has_flux(u)
    flux = (arrays["flux_x"], arrays["flux_y"]) if has_lines else None
    return _Field(title, axis_names, arrays["x"], arrays["y"], u, velocity, flux, find_outlines, scope)


def _fields(given: Solutions) -> list[_Field]:
    """Return the solutions that have any finite value to draw."""
    fields = [_to_field(title, solution) for title, solution in _by_title(given).items()]
    return [field for field in fields if np.isfinite(field.u).any()]


def _layout(fields: list[_Field]) -> tuple[PanelSize, int]:
    return size_for_domains(max((field.height_over_width for field in fields), default=1))


def _describe(figure: Picture, fields: list[_Field]) -> None:
    if any(np.isnan(field.u).any() for field in fields):
        explain(figure, "What lies outside the region is grey.")
    add_note(figure, fields[0].scope)
    note_stretching(figure, (field.height_over_width for field in fields))


def _colour_bar_extension(values: np.ndarray, levels: np.ndarray) -> str:
    """Return Matplotlib's name for the ends of the colour scale that some values lie beyond."""
    below = np.nanmin(values) < levels[0]
    above = np.nanmax(values) > levels[-1]
    if below and above:
        return "both"
    if below:
        return "min"
    if above:
        return "max"
    return "neither"


def _is_diverging(low: float, high: float) -> bool:
    """Say whether a range gets a colour map that is white at zero."""
    return min(-low, high) > _DIVERGING_SHARE * max(-low, high)


def _fill_contours(
    axes: Axes, field: _Field, values: np.ndarray, low: float, high: float, *, label: str, colour_map: str
) -> np.ndarray:
    """Draw filled contours of `values` on a field's nodes, with a colour bar, and return their levels.

    The colours cover `low` to `high`. If that range straddles zero, a diverging map may replace `colour_map`.
    """
    if high - low <= _CONSTANT_TOLERANCE * abs(high):  # Contours need a range, so widen it.
        low = low - 0.5 * (abs(low) or 1)
        high = high + 0.5 * (abs(high) or 1)
    if _is_diverging(low, high):
        amplitude = max(-low, high)
        low, high = -amplitude, amplitude
        colour_map = "vlag"
    levels = np.asarray(MaxNLocator(20).tick_values(low, high))
    filled = axes.contourf(
        field.x,
        field.y,
        values,
        levels,
        cmap=sns.color_palette(colour_map, as_cmap=True),
        extend=_colour_bar_extension(values, levels),
    )
    ticks = [tick for tick in MaxNLocator(5).tick_values(low, high) if levels[0] <= tick <= levels[-1]]
    axes.figure.colorbar(filled, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label, ticks=ticks)
    return levels


def _style_domain_axes(axes: Axes, field: _Field) -> None:
    draw_outlines(axes, list(field.find_outlines()))
    axes.set(xlim=(field.x.min(), field.x.max()), ylim=(field.y.min(), field.y.max()))
    axes.grid(False)
    axes.set(aspect=domain_aspect(field.height_over_width), title=safe_label(field.title), facecolor=OUTSIDE_COLOUR)
    axes.set(xlabel=field.axis_names[0], ylabel=field.axis_names[1])


def _percentiles(field: _Field, values: np.ndarray, percents: Sequence[float]) -> np.ndarray:
    """Return percentiles by area, since a graded grid has most of its nodes in a small part of the picture."""
    (x_i, x_j), (y_i, y_j) = np.gradient(field.x), np.gradient(field.y)
    is_known = np.isfinite(values)
    areas = np.abs(x_i * y_j - x_j * y_i)[is_known] + np.finfo(float).tiny
    return np.percentile(values[is_known], percents, weights=areas, method="inverted_cdf")


def _colour_range(field: _Field) -> tuple[float, float]:
    """Return the range of u, but without a narrow peak, which would take all the colours."""
    minimum, maximum = np.nanmin(field.u), np.nanmax(field.u)
    low, high = _percentiles(field, field.u, [1, 99])
    if high > low and maximum - minimum > _PEAK_RATIO * (high - low):
        return low, high
    return minimum, maximum


def contours(solutions: Solutions, flux_lines: bool = True) -> Picture:
    """Filled contours of u, with the outlines of materials and walls. What lies outside the region is grey.

    With `flux_lines`, lines follow the flux density -k∇u, unless the problem is a flow.
    """
    fields = _fields(solutions)
    with panels(fields, "a solution", *_layout(fields)) as (figure, subplots):
        explain(figure, "The solution u.")
        _describe(figure, fields)
        for axes, field in subplots:
            low, high = _colour_range(field)
            levels = _fill_contours(axes, field, field.u, low, high, label="u", colour_map="viridis")
            axes.contour(field.x, field.y, field.u, levels[1:-1], colors="k", linewidths=0.3, linestyles="solid")
            if flux_lines and field.flux and not field.velocity:
                explain(figure, "Arrows follow the direction of the flux, -k∇u.")
                draw_vectors(
                    axes, field.x, field.y, field.flux, is_flow=False, colour="0.3" if _is_diverging(low, high) else "w"
                )
            _style_domain_axes(axes, field)
    return figure


def _draw_surface(axes: "Axes3D", field: _Field) -> None:
    rows, columns = (evenly_spaced_indices(count, _MAX_SURFACE_NODES) for count in field.u.shape)
    nodes = np.ix_(rows, columns)
    axes.plot_surface(
        field.x[nodes],
        field.y[nodes],
        field.u[nodes],
        cmap="viridis",
        linewidth=0,
        rcount=_MAX_SURFACE_NODES,
        ccount=_MAX_SURFACE_NODES,
    )
    axes.locator_params(nbins=4)
    axes.set_box_aspect(None, zoom=0.85)
    axes.set(xlabel=field.axis_names[0], ylabel=field.axis_names[1], zlabel="u", title=safe_label(field.title))


def surface(solutions: Solutions) -> Picture:
    """u as a surface."""
    fields = _fields(solutions)
    with panels(fields, "a solution", PanelSize(4.4, 3.9), projection="3d") as (figure, subplots):
        add_note(figure, fields[0].scope)
        for axes, field in subplots:
            _draw_surface(axes, field)
    return figure


def flow(solutions: Solutions) -> Picture:
    """A flow's speed, or for any other problem the size of its flux density -k∇u.

    Over that go streamlines, or for a flow on a curvilinear grid, arrows.
    """
    fields = [field for field in _fields(solutions) if field.velocity or field.flux]
    with panels(fields, "a solution with a flow or a flux", *_layout(fields)) as (figure, subplots):
        sizes = dict.fromkeys("speed of the flow" if field.velocity else "flux density" for field in fields)
        explain(figure, f"The {' or the '.join(sizes)}, with streamlines or arrows.")
        _describe(figure, fields)
        for axes, field in subplots:
            vectors = field.velocity or field.flux
            assert vectors is not None
            size = np.hypot(*vectors)
            low, high = _percentiles(field, size, _SPEED_PERCENTILES if field.velocity else _FLUX_PERCENTILES)
            label = "speed" if field.velocity else "flux density"
            _fill_contours(axes, field, size, low, high, label=label, colour_map="crest_r")
            draw_vectors(axes, field.x, field.y, vectors, is_flow=field.velocity is not None)
            _style_domain_axes(axes, field)
    return figure
