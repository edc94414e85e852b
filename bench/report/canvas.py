"""The style, panels and legends that all figures share."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import matplotlib
import numpy as np
import seaborn as sns
from matplotlib import ticker
from matplotlib.figure import Figure

from bench.errors import InputError
from bench.report.fonts import cover
from bench.report.palette import distinct

T = TypeVar("T")
MOST_PANELS, MOST_LINES, MOST_METHODS = 12, 10, 20


class NothingToDraw(InputError):
    """The data hold nothing that this figure shows."""


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def encoded(self, form: str, dpi: int = 100) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that no installed font has
            self.savefig(buffer, format=form, dpi=dpi, bbox_inches="tight")  # equal aspects can push labels out
        return buffer.getvalue()

    def png(self, dpi: int = 100) -> bytes:
        return self.encoded("png", dpi)

    _repr_png_ = png


def plain(text: Any, width: int = 40) -> str:
    """Return a user's label so that Matplotlib neither typesets nor hides it."""
    lines = textwrap.wrap(
        "".join(c if c.isprintable() else " " for c in str(text)), width, max_lines=3, placeholder="…"
    )
    text = "\n".join(lines).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axis_label(variable: str) -> str:
    return "time (s)" if variable == "time" else plain(variable)


def spread(items: Sequence[T], most: int) -> list[T]:
    """Return at most `most` items, evenly spread, with the first and the last."""
    return [items[k] for k in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def colours(labels: Sequence[Any], ordered: bool = False) -> dict[Any, Any]:
    """Return a colour for each label: along a scale if they are `ordered`, and otherwise as unlike as may be."""
    if ordered:
        return dict(
            zip(labels, map(tuple, matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, len(labels)))), strict=True)
        )
    return dict(zip(labels, distinct(len(labels)), strict=True))


def line_styles(labels: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """Return a colour and a marker for each label, so that print in grey tells them apart too."""
    markers = itertools.cycle("osD^vP<X>*hp")
    return {label: {"color": colour, "marker": next(markers)} for label, colour in colours(labels).items()}


@contextmanager
def panels(
    items: Sequence[T], wanted: str, size: tuple[float, float] = (4.6, 3.5), across: int = 3, **axes: Any
) -> Iterator[tuple[Picture, list[tuple[Any, T]]]]:
    """Make one panel an item. The figure says so if there were too many to draw."""
    if not len(items):
        raise NothingToDraw(f"there is nothing to draw: this figure needs {wanted}")
    shown = spread(items, MOST_PANELS)
    columns = 2 if len(shown) == 4 else min(across, len(shown))
    rows, scale = -(-len(shown) // columns), 1.35 if len(shown) == 1 else 1
    with matplotlib.rc_context(sns.axes_style("whitegrid") | sns.plotting_context("notebook", font_scale=0.85)):
        figure = Picture(figsize=(size[0] * columns * scale, size[1] * rows * scale), layout="constrained")
        yield figure, [(figure.add_subplot(rows, columns, k + 1, **axes), item) for k, item in enumerate(shown)]
        if len(shown) < len(items):
            note(figure, f"{len(shown)} of {len(items)} panels; select part of the dataset to see others")
        cover(figure)


def note(figure: Figure, text: str) -> None:
    """Say above a figure what it leaves out."""
    figure.suptitle("\n".join(filter(None, (figure.get_suptitle(), text))), fontsize=10)


def legend(figure: Figure, title: str | None = None) -> None:
    """Give a figure one legend for all its panels, beside them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.set_figwidth(figure.get_figwidth() + 0.8 + 0.075 * min(max(map(len, entries)), 40))
        figure.legend(entries.values(), entries.keys(), loc="outside right center", title=title, frameon=False)


def log_axis(axes: Any, label: str) -> None:
    """Make the y axis logarithmic, once it is drawn. It spans a decade at least, so that a ripple looks small."""
    axes.set(yscale="log", ylabel=label)
    low, high = axes.get_ylim()
    stretch = max(10 * low / high, 1) ** 0.5
    axes.set_ylim(low / stretch, high * stretch)
    if high < 100 * low:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(ticker.NullLocator())


def size_axis(axes: Any, sizes: Any, label: str = "M") -> None:
    """Make the x axis logarithmic, with ticks at the grids that were run."""
    sizes = np.unique(sizes)
    ticks: list[float] = []
    for size in sizes[::-1]:
        if not ticks or np.log(ticks[-1] / size) > np.log(sizes[-1] / sizes[0]) / 9:
            ticks.append(size)
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, [f"{size:.3g}" if size < 100 else f"{size:.0f}" for size in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
