"""What all figures share: the style, the layout of panels, captions and legends.

A figure function selects its data, and then draws inside `with panels(...)` or `with single_panel(...)`. It says what
the figure shows with `explain`, and which results those are with `add_note`. A figure that stands alone has its notes
above it. On a page, all those sentences make up its caption.

Sizes of figures and panels are in inches, and those of fonts, lines and markers in points.
"""

import io
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import matplotlib
import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.errors import InputError
from bench.report.fonts import add_fallback_fonts
from bench.report.labels import safe_label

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

_FLAT_DOMAIN = 0.6
"""Domains whose height is less than this share of their width get wider panels, and so fewer columns."""

_LEAST_WIDTH = 9.5
_MOST_ENLARGEMENT = 1.25
"""The panels of a narrower figure than that are enlarged, by up to this factor."""

_NARROW_WIDTH = 3.9
"""The width of a figure for a phone, on which its letters are still about 12 pixels high."""

_ROW_LABEL_WIDTH = 30
_NARROW_ROW_LABEL_WIDTH = 22
"""The characters in a line of the name of a row, on a page and on a phone. It takes its room from the panel."""

_CHARACTER_WIDTH = 0.075
_LINE_HEIGHT = 0.21
_LEGEND_SYMBOL_WIDTH = 0.75
"""The room that is allowed for a character, for a line of a legend or a note, and for a legend's symbol."""


class Medium(Enum):
    """Where a figure is to be shown."""

    ALONE = auto()
    PAGE = auto()
    PHONE = auto()


_medium = ContextVar("medium", default=Medium.ALONE)


class PanelSize(NamedTuple):
    """The size of one panel, in inches."""

    width: float
    height: float


_DEFAULT_SIZE = PanelSize(3.7, 3.0)
"""Three such panels fill a page's width, with their letters at a legible size."""
_ROW_PANEL_WIDTH = 5.4
_OWN_STYLE = {
    "grid.color": "0.9",
    "lines.markersize": 5,
    "lines.linewidth": 1.4,
    "legend.handlelength": 2.8,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
}


class NothingToDraw(InputError):
    """The data hold nothing that this figure shows. A report leaves such a figure out."""


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.explanations: list[str] = []
        self.notes: list[str] = []

    @property
    def caption(self) -> str:
        """What the figure shows, on which grids and at which tolerance, and what it leaves out."""
        return " ".join([*self.explanations, *(f"{note}." for note in self.notes)])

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


def evenly_spaced_indices(length: int, limit: int) -> np.ndarray:
    """Return at most `limit` indices into a sequence, evenly spaced from its first to its last."""
    return np.linspace(0, length - 1, min(limit, length)).round().astype(int)


def subsample(items: Sequence[T], limit: int) -> list[T]:
    """Return at most `limit` items, evenly spaced from the first to the last."""
    return [items[k] for k in evenly_spaced_indices(len(items), limit)]


@contextmanager
def drawn_for(medium: Medium) -> Iterator[None]:
    """Lay out the figures that are made inside the block for a medium."""
    token = _medium.set(medium)
    try:
        yield
    finally:
        _medium.reset(token)


def nothing_to_draw(needs: str) -> NothingToDraw:
    """Return the error that tells the user what data a figure needs."""
    return NothingToDraw(f"there is nothing to draw: this figure needs {needs}")


@contextmanager
def _styled_figure(rows: int, columns: int, size: PanelSize) -> Iterator[Picture]:
    """Yield an empty figure with room for rows × columns panels. Seaborn's style holds inside the block."""
    if _medium.get() == Medium.PHONE:
        size = PanelSize(_NARROW_WIDTH, size.height)
    elif columns * size.width < _LEAST_WIDTH:
        scale = min(_LEAST_WIDTH / (columns * size.width), _MOST_ENLARGEMENT)
        size = PanelSize(size.width * scale, size.height * scale)
    style = sns.axes_style("whitegrid") | sns.plotting_context("notebook", font_scale=0.85)
    with matplotlib.rc_context(style | _OWN_STYLE):
        figure = Picture(figsize=(size.width * columns, size.height * rows), layout="constrained")
        yield figure
        if _medium.get() == Medium.ALONE:
            _write_notes_above(figure)
        add_fallback_fonts(figure)


def _write_notes_above(figure: Picture) -> None:
    width = int(figure.get_figwidth() / _CHARACTER_WIDTH)
    lines = [safe_label(note, width, max_lines=None) for note in figure.notes]
    if lines:
        title = "\n".join(lines)
        figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * (title.count("\n") + 1))
        figure.suptitle(title, fontsize=9)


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
    if _medium.get() == Medium.PHONE:
        max_columns = 1
    columns = min(max_columns, 2 if len(shown) == 4 else len(shown))  # Four panels make a square.
    rows = math.ceil(len(shown) / columns)
    with _styled_figure(rows, columns, size) as figure:
        subplots = [
            (figure.add_subplot(rows, columns, number, projection=projection), item)
            for number, item in enumerate(shown, start=1)
        ]
        yield figure, subplots
        if len(shown) < len(items):
            add_note(figure, f"{len(shown)} of {len(items)} panels; select part of the dataset to see others")


def explain(figure: Picture, text: str) -> None:
    """Add a sentence to a figure's caption, to say what it shows and how to read it."""
    if text not in figure.explanations:
        figure.explanations.append(text)


def add_note(figure: Picture, text: str) -> None:
    """Say which results a figure shows, or what it leaves out. The text has no full stop, and may be empty."""
    if text and text not in figure.notes:
        figure.notes.append(text)


def add_legend(figure: Figure, title: str | None = None, entries: Mapping[str, Artist] | None = None) -> None:
    """Give a figure one legend below all its panels. By default it has their labelled lines."""
    if entries is None:
        pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
        entries = {label: handle for of_panel in pairs for handle, label in of_panel}
    if not entries:
        return
    longest = max(len(line) for label in entries for line in label.split("\n"))
    most_columns = max(int(figure.get_figwidth() / (_LEGEND_SYMBOL_WIDTH + _CHARACTER_WIDTH * longest)), 1)
    rows = math.ceil(len(entries) / most_columns)
    lines = rows + bool(title) + sum(label.count("\n") for label in entries) / most_columns
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * lines)
    columns = math.ceil(len(entries) / rows)
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, title=title, frameon=False
    )


def size_for_domains(tallest: float) -> tuple[PanelSize, int]:
    """Return a panel's size, and the most columns, for pictures of domains with at most this height over width."""
    is_flat = tallest < _FLAT_DOMAIN
    width = 5.4 if is_flat and _medium.get() != Medium.PHONE else 3.8
    # The picture has the width that its labels and its colour bar leave. Any more height would be empty.
    height = float(np.clip(0.85 + (width - 1.5) * tallest, 1.8, 3.6))
    return PanelSize(width, height), 2 if is_flat else 3


def note_stretching(figure: Picture, heights_over_widths: Iterable[float]) -> None:
    if any(domain_aspect(ratio) == "auto" for ratio in heights_over_widths):
        add_note(figure, "A slender domain is stretched to fill its panel")


def domain_aspect(height_over_width: float) -> str:
    """Return Matplotlib's `aspect` for a picture of a domain: true to shape, unless that would be a sliver."""
    return "equal" if 1 / _MAX_ELONGATION < height_over_width < _MAX_ELONGATION else "auto"


def _row_label(name: object) -> str:
    return safe_label(name, _NARROW_ROW_LABEL_WIDTH if _medium.get() == Medium.PHONE else _ROW_LABEL_WIDTH)


def size_for_rows(names: Sequence[object], count: int) -> PanelSize:
    """Return the size of a panel that has `count` rows, each with room for any of these names."""
    most_lines = max((_row_label(name).count("\n") + 1 for name in names), default=1)
    return PanelSize(_ROW_PANEL_WIDTH, 1 + count * (0.08 + 0.15 * most_lines))


def set_row_labels(axes: Axes, names: Sequence[object] | np.ndarray) -> None:
    """Label the positions y = 0, 1, ... with names, from the top down, for a chart with one row for each."""
    axes.set_yticks(range(len(names)), [_row_label(name) for name in names], linespacing=0.95)
    axes.set_ylim(len(names) - 0.5, -0.5)
