"""The picture of each problem of a study: its region, its conductivity, and the kind of condition on each boundary.

A built-in is sketched afresh. A user's problem is drawn from the sketch that its store has kept.
"""

from contextlib import suppress

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from bench.analysis.series import own_labels
from bench.analysis.wording.text import listed
from bench.errors import InputError
from bench.problems.catalogue import PROBLEMS
from bench.problems.sketch import INSULATED, INTERFACE, POINT_SOURCE, Sketch, sketch
from bench.report.canvas import (
    LOG_COLOUR_RATIO,
    MAX_PANELS,
    Picture,
    add_legend,
    add_note,
    domain_aspect,
    explain,
    note_stretching,
    panels,
    size_for_domains,
)
from bench.report.labels import safe_label
from bench.report.palette import K_COLOURS
from bench.store.reader import axes_of, stored_descriptions

_LINE_STYLES: dict[str, dict] = {
    "Dirichlet": {"color": "k", "linewidth": 2.4},
    INSULATED: {"color": "#0072b2", "linewidth": 2.4, "linestyle": (0, (1, 1))},
    "Convective": {"color": "#d55e00", "linewidth": 2.4, "linestyle": (0, (4, 1, 1, 1))},
    "Periodic": {"color": "#009e73", "linewidth": 1.4, "linestyle": (0, (6, 3))},
    INTERFACE: {"color": "0.35", "linewidth": 0.8},
}
_OTHER_STYLE = {"color": "#b2186b", "linewidth": 2.4, "linestyle": (0, (3, 1))}
_OTHER_LABEL = "other flux condition"
_POINT_STYLE: dict = {"color": "k", "marker": "*", "markersize": 9, "linestyle": ""}


def sketch_of(ds: xr.Dataset, label: str) -> Sketch | None:
    """Return the sketch of one of a dataset's problems, or None if there is none."""
    if label in own_labels(ds, "problem"):
        text = stored_descriptions(ds, "problem").get(label, {}).get("sketch")
        return Sketch.from_text(text) if text else None
    with suppress(InputError):
        return sketch(PROBLEMS.resolve(label))
    return None


def _looks_the_same(first: Sketch, second: Sketch) -> bool:
    """Say whether two sketches make one picture, as those of a sweep over a boundary's value do."""

    def outlines(drawn: Sketch) -> list[tuple[str, bytes]]:
        return [(line.kind, line.points.tobytes()) for line in drawn.lines]

    is_uniform = [np.nanmin(drawn.k, initial=np.inf) == np.nanmax(drawn.k, initial=0) for drawn in (first, second)]
    has_same_k = all(is_uniform) or np.array_equal(first.k, second.k, equal_nan=True)
    return has_same_k and outlines(first) == outlines(second)


def _draw_conductivity(figure: Picture, axes: Axes, drawn: Sketch) -> None:
    if np.isnan(drawn.k).all():  # The region is thinner than the raster's cells, so only its outline shows.
        return
    x, y = np.broadcast_arrays(drawn.x, drawn.y)
    low, high = np.nanmin(drawn.k), np.nanmax(drawn.k)
    scale = LogNorm(low, high) if high > LOG_COLOUR_RATIO * low else Normalize(low, high)
    filled = axes.pcolormesh(x, y, drawn.k, cmap=K_COLOURS, norm=scale, rasterized=True)
    if high > low:
        figure.colorbar(filled, cax=axes.inset_axes((1.05, 0, 0.04, 1)), label="k")
        explain(figure, "The shading is k, or the xx entry of a tensor.")


def _draw_lines(axes: Axes, drawn: Sketch) -> dict[str, Artist]:
    """Draw the boundaries, and return their entries for the legend."""
    entries: dict[str, Artist] = {}
    for kind in dict.fromkeys(line.kind for line in drawn.lines):
        polygons = [line.points for line in drawn.lines if line.kind == kind]
        if kind == POINT_SOURCE:
            [entries[kind]] = axes.plot(*np.concatenate(polygons).T, **_POINT_STYLE)
            continue
        style = _LINE_STYLES.get(kind, _OTHER_STYLE)
        axes.add_collection(LineCollection(polygons, clip_on=False, zorder=3, **style), autolim=False)
        entries[kind if kind in _LINE_STYLES else _OTHER_LABEL] = Line2D([], [], **style)
    return entries


def draw_sketches(ds: xr.Dataset, labels: list[str]) -> Picture:
    """Draw a panel for each of the problems, or one for several that look the same."""
    shown: list[tuple[list[str], Sketch]] = []
    left_out = []
    for label in labels:
        drawn = sketch_of(ds, label) if len(shown) < MAX_PANELS else None
        if drawn is None:
            left_out.append(label)
        elif alike := next((names for names, other in shown if _looks_the_same(drawn, other)), None):
            alike.append(label)
        else:
            shown.append(([label], drawn))

    ratios = [np.ptp(drawn.y) / np.ptp(drawn.x) for _, drawn in shown]
    with panels(shown, "a problem that has a sketch", *size_for_domains(max(ratios, default=1))) as (figure, subplots):
        explain(figure, "The region, with the kind of condition on each boundary.")
        entries: dict[str, Artist] = {}
        for axes, (names, drawn) in subplots:
            _draw_conductivity(figure, axes, drawn)
            entries |= _draw_lines(axes, drawn)
            axis_names = axes_of(ds, names[0])
            axes.set(xlim=(drawn.x.min(), drawn.x.max()), ylim=(drawn.y.min(), drawn.y.max()))
            axes.set(
                xlabel=axis_names[0], ylabel=axis_names[1], aspect=domain_aspect(np.ptp(drawn.y) / np.ptp(drawn.x))
            )
            axes.set_title(safe_label(listed(names, most=2), 34))
            axes.locator_params(nbins=4)
            axes.spines[:].set_visible(False)
            axes.grid(False)
        note_stretching(figure, ratios)
        if left_out:
            add_note(figure, f"There is no picture of {listed(left_out)}")
        add_legend(figure, entries=entries)
    return figure
