"""What is drawn over a picture of a field: the outlines of materials and walls, and the lines of a vector field.

Arrays are on all (M + 1, N + 1) nodes, whose coordinates in the picture are `x` and `y`.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from bench.problems.domains import Pair
from bench.problems.problem import Problem

_POINTS_ACROSS = 200
"""On a curvilinear domain, an outline gets a point at least this often across the box, so that it can bend."""
_RASTER = 240
"""Streamlines follow a vector field that has been sampled at this many even steps each way."""
_ARROWS_ACROSS = 14
"""Roughly how many arrows are drawn along each direction of a curvilinear grid."""
_LEAST_SHARE_ON_LINES = 0.25
"""A grid with fewer of its nodes on straight lines than this is curvilinear."""
_NEGLIGIBLE = 1e-9
"""A flux has no lines if u changes by less than this share of itself."""


def outlines_of(problem: Problem) -> Iterator[np.ndarray]:
    """Yield the true outlines of a problem's materials and walls, each as rows (x, y)."""
    if not (problem.domain.walls or any(map(callable, problem.data.values()))):
        return
    import shapely

    from bench.problems.graded.outlines import find_outlines
    from bench.problems.graded.scales import Scales
    from bench.problems.graded.zones import Zones

    scales = Scales.of(problem.domain)
    step = np.ptp(problem.domain.ranges, axis=1).min() / _POINTS_ACROSS
    is_cartesian = problem.domain.coordinates[1] in ("y", "z")
    for outline in find_outlines(Zones(problem, scales), scales):
        if outline.side is None:
            points = outline.points
            if not is_cartesian:
                points = shapely.get_coordinates(shapely.segmentize(shapely.linestrings(points), step))
            yield np.column_stack(problem.domain.physical(points[:, 0], points[:, 1]))


def outlines_between_nodes(x: np.ndarray, y: np.ndarray, k: np.ndarray) -> Iterator[np.ndarray]:
    """Yield short strokes between the nodes at which k steps from one constant to another. A store knows no more."""
    nodes = np.pad(np.stack([x, y], axis=-1), ((1, 1), (1, 1), (0, 0)), mode="edge")
    cell_centres = (nodes[:-1, :-1] + nodes[1:, :-1] + nodes[:-1, 1:] + nodes[1:, 1:]) / 4
    for values, centres in ((k, cell_centres), (k.T, cell_centres.swapaxes(0, 1))):
        changes = np.pad(np.abs(np.diff(values, axis=0)), ((1, 1), (0, 0)), constant_values=np.nan)
        i, j = np.nonzero((changes[1:-1] > 0) & ((changes[:-2] == 0) | (changes[2:] == 0)))
        yield from np.stack([centres[i + 1, j], centres[i + 1, j + 1]], axis=1)


def draw_outlines(axes: Axes, outlines: list[np.ndarray]) -> None:
    if outlines:
        # A pale rim lets a dark line show on the dark end of a colour map too.
        rim = [withStroke(linewidth=1.8, foreground="w", alpha=0.6)]
        axes.add_collection(
            LineCollection(outlines, colors="k", linewidths=0.9, path_effects=rim, zorder=3), autolim=False
        )


def has_flux(u: np.ndarray) -> bool:
    return bool(np.nanmax(u) - np.nanmin(u) > _NEGLIGIBLE * np.nanmax(np.abs(u)))


def draw_vectors(axes: Axes, x: np.ndarray, y: np.ndarray, vectors: Pair, is_flow: bool, colour: str = "w") -> None:
    """Draw lines along a vector field if the grid's lines are along the axes, and otherwise arrows.

    A flow's lines run unbroken. A flux may vary a thousandfold, so its lines and arrows show only its direction.
    """
    if not is_flow:
        size = np.hypot(*vectors)
        size = np.where(size > 0, size, np.nan)
        vectors = (vectors[0] / size, vectors[1] / size)
    # A graded grid has moved some nodes off its lines, so the others decide.
    x_lines = np.median(x, axis=1)
    y_lines = np.median(y, axis=0)
    share_on_lines = np.mean((x == x_lines[:, None]) & (y == y_lines))
    lines_rise = (np.diff(x_lines) > 0).all() and (np.diff(y_lines) > 0).all()
    if share_on_lines < _LEAST_SHARE_ON_LINES or not lines_rise:
        strides = [count // _ARROWS_ACROSS for count in x.shape]
        nodes = tuple(slice(stride // 2, None, max(stride, 1)) for stride in strides)
        if np.isfinite(vectors[0][nodes]).any():
            axes.quiver(x[nodes], y[nodes], vectors[0][nodes], vectors[1][nodes], color=colour, angles="xy")
        return

    from scipy.interpolate import RegularGridInterpolator

    # `streamplot` takes evenly spaced coordinates, and arrays indexed by (y, x).
    even_x, even_y = (np.linspace(lines[0], lines[-1], _RASTER + 1) for lines in (x_lines, y_lines))
    interpolate = RegularGridInterpolator((x_lines, y_lines), np.stack(vectors, axis=-1))
    along_x, along_y = np.moveaxis(interpolate((even_x, even_y[:, None])), -1, 0)
    axes.streamplot(
        even_x,
        even_y,
        along_x,
        along_y,
        color=colour,
        linewidth=0.6,
        density=0.5 if is_flow else 0.8,
        arrowsize=0.7,
        broken_streamlines=not is_flow,
    )
