"""The axes of a panel: logarithmic scales, ticks at the grids' sizes, and the crosses that mark failed tasks."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.typing import ColorType

from bench.report.canvas import Picture, add_note

_SHORT_LOG_RANGE = 300
"""A logarithmic axis is short if it spans less than this factor."""
_MAX_TICK_INTERVALS = 9
"""Ticks at grid sizes are further apart than the axis divided by this, so that their labels have room."""
_FAILURE_HEIGHT = 0.965
_FAILURE_ROW_HEIGHT = 0.045
"""The height of the first row of crosses that mark failed tasks, and the step to the next, as shares of the panel's."""
_MAX_FAILURE_ROWS = 6
_FAILURE_ROOM = 0.065
"""An axis grows by this share of its length for each row."""


def mark_failures(
    figure: Picture, axes: Axes, x: Sequence[object] | np.ndarray, colour: ColorType, row: int = 0
) -> None:
    """Put a cross near the top of a panel at each `x` whose task failed. Those of a later `row` go lower."""
    if len(x):
        heights = np.full(len(x), _FAILURE_HEIGHT - _FAILURE_ROW_HEIGHT * (row % _MAX_FAILURE_ROWS))
        axes.plot(x, heights, "x", color=colour, markeredgewidth=1.5, transform=axes.get_xaxis_transform())  # type: ignore[arg-type]
        add_note(figure, "Crosses along the top mark tasks that did not converge")


def set_log_y_axis(axes: Axes, label: str, failure_rows: int = 0) -> None:
    """Make the y axis logarithmic. Call this after plotting, since it starts from the limits of the data.

    The axis spans at least a decade, so that a small variation looks small. Above the data, it leaves room for so many
    rows of crosses from `mark_failures`.
    """
    axes.set(yscale="log", ylabel=label)
    low, high = axes.get_ylim()
    stretch = max(10 * low / high, 1) ** 0.5
    low, high = low / stretch, high * stretch
    axes.set_ylim(low, high * (high / low) ** (_FAILURE_ROOM * min(failure_rows, _MAX_FAILURE_ROWS)))
    label_log_axis_plainly(axes.yaxis)


def label_log_axis_plainly(axis: Axis) -> None:
    """Give a short logarithmic axis ticks at 1, 2 and 5, since powers of ten alone would be too few."""
    low, high = axis.get_view_interval()
    if high < _SHORT_LOG_RANGE * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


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
