"""Figures of solutions, in physical coordinates.

Each takes a result of `bench.solve`, a dataset from `bench.store.solution`, or a dict of them by title.
Given a store or its dataset, it draws each problem on the finest grid that was kept.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bench.report.canvas import (
    MAX_PANELS,
    OUTSIDE_COLOUR,
    PanelSize,
    Picture,
    StoreOrDataset,
    domain_aspect,
    evenly_spaced_indices,
    panels,
    safe_label,
    subsample,
)
from bench.report.histories import kept_tasks
from bench.store.reader import drawn_axes, solution_of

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

_MAX_SURFACE_NODES = 65
"""The most nodes along each direction of a surface. A finer grid is subsampled."""

_ARROWS_ACROSS = 14
"""Roughly how many velocity arrows are drawn along each direction of the grid."""


class _Field(NamedTuple):
    """A solution ready to draw. Each array is (M + 1, N + 1), and u is NaN outside the region."""

    title: str
    axis_names: str
    """One letter for each axis of the picture: "xy" or "rz"."""
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    velocity: tuple[np.ndarray, np.ndarray] | None

    @property
    def height_over_width(self) -> float:
        return np.ptp(self.y) / np.ptp(self.x)


def finest_solutions(store: StoreOrDataset) -> dict[str, xr.Dataset]:
    """Return, by problem, the kept solution with the least residual on the finest grid."""
    kept = kept_tasks(store, "solution", {}).query("status == 'converged'")
    best = kept.loc[kept.groupby("problem", sort=False).residual.idxmin()]
    return {task["problem"]: solution_of(store, task) for task in subsample(best.to_dict("records"), MAX_PANELS)}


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
    else:
        stored = cast(xr.Dataset, solution)
        arrays = {str(name): stored[name].values for name in stored.variables}
        axis_names = stored.attrs.get("axes", "xy")
    u = arrays["u"]
    velocity = (arrays["velocity_x"], arrays["velocity_y"]) if "velocity_x" in arrays else None
    return _Field(title, axis_names, arrays["x"], arrays["y"], u, velocity)


def _fields(given: Solutions) -> list[_Field]:
    """Return the solutions that have any finite value to draw."""
    fields = [_to_field(title, solution) for title, solution in _by_title(given).items()]
    return [field for field in fields if np.isfinite(field.u).any()]


def _panel_size(fields: list[_Field]) -> PanelSize:
    """Return a size whose height suits the tallest domain, within limits."""
    tallest = max((field.height_over_width for field in fields), default=1)
    return PanelSize(4.8, float(np.clip(1.1 + 3.1 * tallest, 2.4, 4.4)))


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


def _fill_contours(
    axes: Axes, field: _Field, values: np.ndarray, low: float, high: float, *, label: str, colour_map: str
) -> np.ndarray:
    """Draw filled contours of `values` on a field's nodes, with a colour bar, and return their levels.

    The colours cover `low` to `high`. If that range straddles zero, a diverging map may replace `colour_map`.
    """
    if high - low <= _CONSTANT_TOLERANCE * abs(high):  # Contours need a range, so widen it.
        low = low - 0.5 * (abs(low) or 1)
        high = high + 0.5 * (abs(high) or 1)
    amplitude = max(-low, high)
    if min(-low, high) > _DIVERGING_SHARE * amplitude:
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
    axes.grid(False)
    axes.set(aspect=domain_aspect(field.height_over_width), title=safe_label(field.title), facecolor=OUTSIDE_COLOUR)
    axes.set(xlabel=field.axis_names[0], ylabel=field.axis_names[1])


def _colour_range(u: np.ndarray) -> tuple[float, float]:
    """Return the range of u, but without a narrow peak, which would take all the colours."""
    minimum, low, high, maximum = np.nanpercentile(u, [0, 1, 99, 100])
    if high > low and maximum - minimum > _PEAK_RATIO * (high - low):
        return low, high
    return minimum, maximum


def contours(solutions: Solutions) -> Picture:
    """Filled contours of u. What lies outside the region is grey."""
    fields = _fields(solutions)
    with panels(fields, "a solution", _panel_size(fields)) as (figure, subplots):
        for axes, field in subplots:
            low, high = _colour_range(field.u)
            levels = _fill_contours(axes, field, field.u, low, high, label="u", colour_map="viridis")
            axes.contour(field.x, field.y, field.u, levels[1:-1], colors="k", linewidths=0.3, linestyles="solid")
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
    with panels(_fields(solutions), "a solution", PanelSize(4.4, 3.9), projection="3d") as (figure, subplots):
        for axes, field in subplots:
            _draw_surface(axes, field)
    return figure


def _draw_velocity(axes: Axes, x: np.ndarray, y: np.ndarray, velocity_x: np.ndarray, velocity_y: np.ndarray) -> None:
    """Draw streamlines if the grid is rectangular, which Matplotlib requires for them, and otherwise arrows."""
    is_rectangular = (x == x[:, :1]).all() and (y == y[:1]).all()
    if is_rectangular:
        # `streamplot` takes evenly spaced coordinates, and arrays indexed by (y, x).
        axes.streamplot(
            np.linspace(x.min(), x.max(), x.shape[0]),
            np.linspace(y.min(), y.max(), y.shape[1]),
            velocity_x.T,
            velocity_y.T,
            color="w",
            linewidth=0.6,
            density=0.5,
            arrowsize=0.7,
            broken_streamlines=False,
        )
    else:
        strides = [count // _ARROWS_ACROSS for count in x.shape]
        nodes = tuple(slice(stride // 2, None, max(stride, 1)) for stride in strides)
        axes.quiver(x[nodes], y[nodes], velocity_x[nodes], velocity_y[nodes], color="w", angles="xy")


def flow(solutions: Solutions) -> Picture:
    """A flow's speed, with streamlines on a rectangular grid and velocity arrows on any other."""
    fields = [field for field in _fields(solutions) if field.velocity is not None]
    with panels(fields, "the solution of a flow problem", _panel_size(fields)) as (figure, subplots):
        for axes, field in subplots:
            assert field.velocity is not None
            speed = np.hypot(*field.velocity)
            low, high = np.nanpercentile(speed, _SPEED_PERCENTILES)
            _fill_contours(axes, field, speed, low, high, label="speed", colour_map="crest_r")
            _style_domain_axes(axes, field)
            _draw_velocity(axes, field.x, field.y, *field.velocity)
            axes.set(xlim=(field.x.min(), field.x.max()), ylim=(field.y.min(), field.y.max()))
    return figure
