"""What all figures share: the style, the layout of panels, labels, colours, legends and logarithmic axes.

A figure function selects its data, and then draws inside `with panels(...)` or `with single_panel(...)`.
Sizes of figures and panels are in inches, and those of fonts, lines and markers in points.
"""

import io
import itertools
import math
import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypedDict, TypeVar

import matplotlib
import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from bench.errors import InputError
from bench.report.fonts import add_fallback_fonts
from bench.report.palette import distinct_colours

T = TypeVar("T")

StoreOrDataset = str | os.PathLike[str] | xr.Dataset
"""A store's path, or a dataset read from one, whole or selected."""

MAX_PANELS = 12
MAX_LINES = 10
MAX_METHODS = 20
"""The most panels in a figure, lines in a panel, and methods in a comparison of methods, so that it stays legible."""

COST_VARIABLES = ("iterations", "time")
"""The variables that measure a method's work, rather than the answer."""

LOG_COLOUR_RATIO = 10
"""Positive values that span more than this factor get a logarithmic colour scale."""

OUTSIDE_COLOUR = "0.85"
"""The light grey behind a picture of a domain, which shows wherever a point is outside the region."""

_MAX_ELONGATION = 10
"""A domain whose sides differ by this factor or more is stretched to fill its panel."""

_SINGLE_PANEL_SCALE = 1.35
"""A figure's only panel is enlarged by this factor."""

_LABEL_WIDTH = 40
"""The characters in a line of a label, beyond which it wraps."""

_LEGEND_MARGIN = 0.8
_LEGEND_CHARACTER_WIDTH = 0.075
"""The inches that a legend is allowed for its symbols and margins, and for each character of its longest label."""

_MAX_TICK_INTERVALS = 9
"""Ticks at grid sizes are further apart than the axis divided by this, so that their labels have room."""

_MARKERS = "osD^vP<X>*hp"


class PanelSize(NamedTuple):
    """The size of one panel, in inches."""

    width: float
    height: float


_DEFAULT_SIZE = PanelSize(4.6, 3.5)


class LineStyle(TypedDict):
    """Keywords for `Axes.plot`."""

    color: ColorType
    marker: str


class NothingToDraw(InputError):
    """The data hold nothing that this figure shows. A report leaves such a figure out."""


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def encoded(self, form: str, dpi: int = 100) -> bytes:
        """Return the contents of a file in the format `form`, such as "png" or "pdf"."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # A label may be in a script that no installed font has.
            warnings.filterwarnings("ignore", "Glyph")
            # Axes with an equal aspect can push their labels off the figure. The tight box takes them in.
            self.savefig(buffer, format=form, dpi=dpi, bbox_inches="tight")
        return buffer.getvalue()

    def png(self, dpi: int = 100) -> bytes:
        return self.encoded("png", dpi)

    _repr_png_ = png


def safe_label(text: object, width: int = _LABEL_WIDTH) -> str:
    """Wrap a user's text to at most three lines, and escape it so that Matplotlib shows it as written."""
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    lines = textwrap.wrap(printable, width, max_lines=3, placeholder="…")
    label = "\n".join(lines).replace("$", r"\$")  # Dollar signs would start mathematical typesetting.
    if label.startswith("_"):  # A legend would leave this label out.
        return " " + label
    return label


def axis_label(variable: str) -> str:
    """Return a variable's name, with its unit if it is the time."""
    return "time (s)" if variable == "time" else safe_label(variable)


def evenly_spaced_indices(length: int, limit: int) -> np.ndarray:
    """Return at most `limit` indices into a sequence, evenly spaced from its first to its last."""
    return np.linspace(0, length - 1, min(limit, length)).round().astype(int)


def subsample(items: Sequence[T], limit: int) -> list[T]:
    """Return at most `limit` items, evenly spaced from the first to the last."""
    return [items[k] for k in evenly_spaced_indices(len(items), limit)]


def colours(labels: Sequence[T]) -> dict[T, ColorType]:
    """Return a colour for each label, each as unlike the others as may be."""
    return dict(zip(labels, distinct_colours(len(labels)), strict=True))


def ordered_colours(labels: Sequence[T]) -> dict[T, ColorType]:
    """Return a colour for each label, in order along a scale from blue to red."""
    scale = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, len(labels)))
    return {label: tuple(colour) for label, colour in zip(labels, scale, strict=True)}


def line_styles(labels: Sequence[T]) -> dict[T, LineStyle]:
    """Return a colour and a marker for each label, so that print in grey tells them apart too."""
    markers = itertools.cycle(_MARKERS)
    return {label: LineStyle(color=colour, marker=next(markers)) for label, colour in colours(labels).items()}


def nothing_to_draw(needs: str) -> NothingToDraw:
    """Return the error that tells the user what data a figure needs."""
    return NothingToDraw(f"there is nothing to draw: this figure needs {needs}")


@contextmanager
def _styled_figure(rows: int, columns: int, size: PanelSize) -> Iterator[Picture]:
    """Yield an empty figure with room for rows × columns panels. Seaborn's style holds inside the block."""
    scale = _SINGLE_PANEL_SCALE if rows == columns == 1 else 1
    style = sns.axes_style("whitegrid") | sns.plotting_context("notebook", font_scale=0.85)
    with matplotlib.rc_context(style):
        figure = Picture(figsize=(size.width * columns * scale, size.height * rows * scale), layout="constrained")
        yield figure
        add_fallback_fonts(figure)


@contextmanager
def single_panel(size: PanelSize = _DEFAULT_SIZE) -> Iterator[tuple[Picture, Axes]]:
    """Yield a figure and its only panel. Draw inside the block, where the style holds."""
    with _styled_figure(1, 1, size) as figure:
        yield figure, figure.add_subplot(1, 1, 1)


@contextmanager
def panels(
    items: Sequence[T],
    needs: str,
    size: PanelSize = _DEFAULT_SIZE,
    max_columns: int = 3,
    projection: str | None = None,
) -> Iterator[tuple[Picture, list[tuple[Axes, T]]]]:
    """Yield a figure with a panel for each item, and the pairs (axes, item). Draw inside the block.

    Without items this raises `NothingToDraw`, and `needs` ends its message "this figure needs ...". Of more than
    `MAX_PANELS` items only some get a panel, and the figure says so.
    """
    if not len(items):
        raise nothing_to_draw(needs)
    shown = subsample(items, MAX_PANELS)
    columns = 2 if len(shown) == 4 else min(max_columns, len(shown))  # Four panels make a square.
    rows = math.ceil(len(shown) / columns)
    with _styled_figure(rows, columns, size) as figure:
        subplots = [
            (figure.add_subplot(rows, columns, number, projection=projection), item)
            for number, item in enumerate(shown, start=1)
        ]
        yield figure, subplots
        if len(shown) < len(items):
            add_note(figure, f"{len(shown)} of {len(items)} panels; select part of the dataset to see others")


def add_note(figure: Figure, text: str) -> None:
    """Add a line above a figure, to say what it leaves out."""
    lines = [line for line in (figure.get_suptitle(), text) if line]
    figure.suptitle("\n".join(lines), fontsize=10)


def add_legend(figure: Figure, title: str | None = None) -> None:
    """Give a figure one legend for all its panels, and widen the figure to fit it on the right."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return
    characters = min(max(map(len, entries)), _LABEL_WIDTH)
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_MARGIN + _LEGEND_CHARACTER_WIDTH * characters)
    figure.legend(entries.values(), entries.keys(), loc="outside right center", title=title, frameon=False)


def domain_aspect(height_over_width: float) -> str:
    """Return Matplotlib's `aspect` for a picture of a domain: true to shape, unless that would be a sliver."""
    return "equal" if 1 / _MAX_ELONGATION < height_over_width < _MAX_ELONGATION else "auto"


def set_log_y_axis(axes: Axes, label: str) -> None:
    """Make the y axis logarithmic. Call this after plotting, since it starts from the limits of the data.

    The axis spans at least a decade, so that a small variation looks small.
    """
    axes.set(yscale="log", ylabel=label)
    low, high = axes.get_ylim()
    stretch = max(10 * low / high, 1) ** 0.5
    axes.set_ylim(low / stretch, high * stretch)
    if high < 100 * low:  # Under two decades, powers of ten alone are too few ticks.
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(ticker.NullLocator())


def set_grid_size_axis(axes: Axes, sizes: np.ndarray, label: str = "M") -> None:
    """Make the x axis logarithmic, with ticks at the `sizes` that were run.

    The largest always has a tick. Going down from there, a size too near the previous tick has none.
    """
    sizes = np.unique(sizes)
    ticks: list[float] = []
    for size in sizes[::-1]:
        if not ticks or np.log(ticks[-1] / size) > np.log(sizes[-1] / sizes[0]) / _MAX_TICK_INTERVALS:
            ticks.append(size)
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, [f"{size:.3g}" if size < 100 else f"{size:.0f}" for size in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def set_row_labels(axes: Axes, names: Sequence[object] | np.ndarray) -> None:
    """Label the positions y = 0, 1, ... with names, for a chart with one row for each."""
    axes.set_yticks(range(len(names)), [safe_label(name) for name in names])
