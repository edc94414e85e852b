"""Figures of how a method works: its error as it is smoothed, its eigenvalues, and the damping of each mode."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle, Rectangle

from bench.errors import InputError, brief, choose
from bench.methods.base import METHODS
from bench.report.canvas import OUTSIDE_COLOUR, PanelSize, Picture, add_note, domain_aspect, panels
from bench.report.labels import safe_label

if TYPE_CHECKING:
    from bench.solving.result import Result

_DEFAULT_ITERATIONS = (0, 1, 3, 10)
_SNAPSHOT_COLUMNS = 4
_SNAPSHOT_WIDTH = 3.0
_SQUARE = PanelSize(3.9, 3.9)
_MANY_EIGENVALUES = 300
"""From this many, eigenvalues are drawn as smaller dots."""
_FREQUENCY_TICKS = {-np.pi: "−π", -np.pi / 2: "−π/2", 0: "0", np.pi / 2: "π/2", np.pi: "π"}
_DAMPING_LEVELS = 21
_CLEAR_EXCESS = 0.02


def snapshots(
    given: "Result | xr.Dataset", iterations: Iterable[int] | None = None, variable: str = "error"
) -> Picture:
    """Draw the `error`, or `u`, after several numbers of iterations, on one scale of colours.

    `given` is a result of `bench.solve`, or the dataset from its `snapshots`.
    """
    fields = _snapshots_to_draw(given, iterations)[choose("variable", variable, ("error", "u"))]
    first, second = fields.dims[1:]
    is_curvilinear = "x" in fields.coords and fields.x.ndim == 2
    if is_curvilinear:
        names = ("x", "y")
        x, y, values = _closed(fields.x.values, fields.y.values, fields.values)
    else:
        names = (str(first), str(second))
        x, y = np.meshgrid(fields[first].values, fields[second].values, indexing="ij")
        values = fields.values

    finite = values[np.isfinite(values)]
    shown = range(len(values)) if finite.size else []
    height_over_width = np.ptp(y) / np.ptp(x)
    size = PanelSize(_SNAPSHOT_WIDTH, float(np.clip(1 + 2.1 * height_over_width, 2, 3.6)))
    with panels(shown, "iterates with finite values", size, _SNAPSHOT_COLUMNS) as (figure, subplots):
        if fields.name == "error":
            extent = np.abs(finite).max() or 1
            scale = Normalize(-extent, extent)
            colour_map = "RdBu_r"
        else:
            scale = Normalize(finite.min(), finite.max())
            colour_map = "viridis"
        for axes, k in subplots:
            field = np.ma.masked_invalid(values[k])
            axes.pcolormesh(x, y, field, shading="gouraud", norm=scale, cmap=colour_map, rasterized=True)
            title = f"iteration {fields.iteration.values[k]}"
            if fields.name == "error" and field.count():
                title += f"\nlargest {np.abs(field).max():.2g}"
            axes.set(title=title, xlabel=names[0], ylabel=names[1], aspect=domain_aspect(height_over_width))
            axes.set_facecolor(OUTSIDE_COLOUR)
            axes.grid(False)
        colours = ScalarMappable(scale, colour_map)
        figure.colorbar(colours, ax=[axes for axes, _ in subplots], label=str(fields.name), shrink=0.8)
        if {"method", "problem"} <= fields.attrs.keys():
            add_note(figure, safe_label(f"{fields.attrs['method']} on {fields.attrs['problem']}", width=80))
    return figure


def _snapshots_to_draw(given: Any, iterations: Iterable[int] | None) -> xr.Dataset:
    if not isinstance(given, xr.Dataset):
        if not hasattr(given, "snapshots"):
            raise InputError(f"cannot draw snapshots of {brief(given)}; give a result of bench.solve, or its snapshots")
        given = given.snapshots(_DEFAULT_ITERATIONS if iterations is None else iterations)
    elif not {"u", "error", "iteration"} <= set(given.variables):
        raise InputError("the dataset holds no snapshots; give the one from result.snapshots([0, 1, 10])")
    elif iterations is not None:
        wanted = np.atleast_1d(np.asarray(iterations))
        missing = np.setdiff1d(wanted, given.iteration.values)
        if missing.size:
            raise InputError(f"the snapshots have no iteration {missing[0]}; ask result.snapshots for it")
        given = given.sel(iteration=wanted)
    whole = given if "iteration" in given.dims else given.expand_dims("iteration")
    return whole.assign({name: whole[name].assign_attrs(whole.attrs) for name in ("u", "error")})


def _closed(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Repeat the first line of a curvilinear grid after its last, if the grid comes round to within a step of it."""
    points = x + 1j * y
    for axis in (-2, -1):
        first, last, before_last = (points.take([index], axis) for index in (0, -1, -2))
        longest_step = np.abs(last - before_last).max()
        if points.shape[axis] > 3 and np.abs(first - last).max() < 1.5 * longest_step:
            points = np.concatenate([points, first], axis)
            values = np.concatenate([values, values.take([0], axis)], axis)
    return points.real, points.imag, values


def spectrum(given: Any, method: Any = None, M: int | None = None, N: int | None = None, omega: Any = None) -> Picture:
    """Draw eigenvalues in the complex plane, with the unit circle and the circle of their largest modulus.

    `given` is an array from `bench.theory.spectrum`, or a dict of them by title. Or give that function's own
    arguments, where `method` may be a list.
    """
    if method is not None:
        from bench import theory

        methods = [METHODS.resolve(each) for each in _as_list(method)]
        given = {each.name: theory.spectrum(given, each, M, N, omega) for each in methods}  # type: ignore[arg-type]
    by_title = given if isinstance(given, Mapping) else {"": given}
    spectra = [(title, _checked_eigenvalues(values)) for title, values in by_title.items()]
    with panels(spectra, "eigenvalues", _SQUARE) as (figure, subplots):
        for axes, (title, eigenvalues) in subplots:
            _draw_spectrum(axes, title, eigenvalues)
    return figure


def _as_list(methods: Any) -> list[Any]:
    return list(methods) if isinstance(methods, list | tuple) else [methods]


def _checked_eigenvalues(given: Any) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "fiuc" or values.size == 0 or not np.isfinite(values).all():
        raise InputError(
            f"the eigenvalues are {brief(given)}; give those from bench.theory.spectrum, or a problem, a method and M"
        )
    return values.astype(complex).ravel()


def _draw_spectrum(axes: Axes, title: object, eigenvalues: np.ndarray) -> None:
    radius = np.abs(eigenvalues).max()
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.3", linewidth=1))
    axes.add_patch(Circle((0, 0), radius, fill=False, color="0.3", linewidth=0.8, linestyle=":"))
    area = 6 if len(eigenvalues) >= _MANY_EIGENVALUES else 14
    axes.scatter(eigenvalues.real, eigenvalues.imag, area, color="#0072b2", linewidths=0, zorder=3)
    limit = 1.08 * max(radius, 1)
    heading = "\n".join(line for line in (safe_label(title), f"largest modulus {radius:.4g}") if line)
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", title=heading)
    axes.set(xlabel="real part", ylabel="imaginary part")


def damping(
    method: Any, problem: Any = "square_laplace", M: int = 64, N: int | None = None, omega: float | None = None
) -> Picture:
    """Draw the share of each mode that one sweep leaves. The modes outside the dashed box are the smoother's job.

    The arguments are those of `bench.theory.damping`. `method` may also be its result, or a list of either.
    """
    from bench import theory

    maps = [
        each if isinstance(each, xr.DataArray) else theory.damping(each, problem, M, N, omega)
        for each in _as_list(method)
    ]
    if any("smoothing_factor" not in each.attrs or each.ndim != 2 for each in maps):
        raise InputError("the array holds no damping; give a method, or the whole result of bench.theory.damping")
    with panels(maps, "a method", _SQUARE) as (figure, subplots):
        largest = max(1.0, *(float(each.max().round(2)) for each in maps))
        levels = np.linspace(0, largest, _DAMPING_LEVELS)
        for axes, shares in subplots:
            first, second = shares.dims
            filled = axes.contourf(
                shares[first], shares[second], shares.values.T.clip(0, largest), levels, cmap="viridis"
            )
            _mark_low_modes(axes, shares.attrs["coarsened"])
            axes.set_title(
                f"{safe_label(shares.attrs['method'])}\nsmoothing factor {shares.attrs['smoothing_factor']:.3f}"
            )
            axes.set(
                xlabel=str(first).replace("_", " along "), ylabel=str(second).replace("_", " along "), aspect="equal"
            )
            axes.set_xticks(list(_FREQUENCY_TICKS), _FREQUENCY_TICKS.values())
            axes.set_yticks(list(_FREQUENCY_TICKS), _FREQUENCY_TICKS.values())
            axes.grid(False)
        if any(map(_turns_high_modes_low, maps)):
            add_note(
                figure,
                "A sweep by colours turns high modes into low ones. Those count in the share, but not in the factor.",
            )
        all_axes = [axes for axes, _ in subplots]
        figure.colorbar(filled, ax=all_axes, label="share left by one sweep", shrink=0.8, format="%.2f")
    return figure


def _turns_high_modes_low(shares: xr.DataArray) -> bool:
    """Say whether some high mode keeps clearly more than the smoothing factor."""
    is_high = xr.zeros_like(shares, bool)
    for name, is_coarsened in zip(shares.dims, shares.attrs["coarsened"], strict=True):
        if is_coarsened:
            is_high |= abs(shares[name]) > np.pi / 2
    return bool(shares.where(is_high).max() > shares.attrs["smoothing_factor"] + _CLEAR_EXCESS)


def _mark_low_modes(axes: Axes, coarsened: Iterable[int]) -> None:
    width, height = (np.pi if is_coarsened else 2 * np.pi for is_coarsened in coarsened)
    corner = (-width / 2, -height / 2)
    axes.add_patch(Rectangle(corner, width, height, fill=False, color="white", linestyle="--", linewidth=1.4))
