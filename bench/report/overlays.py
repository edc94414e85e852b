"""What is drawn over a picture of a field: the outlines of materials and walls, and the lines of a vector field.

Arrays are on all (M + 1, N + 1) nodes, whose coordinates in the picture are `x` and `y`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from bench.problems.domains import Pair
from bench.problems.problem import Problem
from bench.problems.sketch import POINT_SOURCE, Line, true_lines
from bench.report.canvas import evenly_spaced_indices

_RASTER = 240
"""Streamlines follow a vector field that has been sampled at this many even steps each way."""
_MOST_NODES_ACROSS = 97
"""A curvilinear grid is thinned to this many nodes each way, before that sampling."""
_ARROWS_ACROSS = 14
"""Roughly how many arrows of a flow are drawn along each direction of such a grid."""
_LEAST_SHARE_ON_LINES = 0.25
"""A grid with fewer of its nodes on straight lines than this is curvilinear."""
_NEGLIGIBLE = 1e-9
"""A flux has no lines if u changes by less than this share of itself."""


def outlines_of(problem: Problem) -> Iterator[np.ndarray]:
    """Yield the true outlines of a problem's materials and walls, each as rows (x, y)."""
    if not (problem.domain.walls or any(map(callable, problem.data.values()))):
        return
    yield from inner_outlines(true_lines(problem))


def inner_outlines(lines: Iterable[Line]) -> Iterator[np.ndarray]:
    """Yield the points of those of a sketch's lines that lie within the box."""
    return (line.points for line in lines if not line.is_side and line.kind != POINT_SOURCE)


def _straight_lines(x: np.ndarray, y: np.ndarray) -> tuple[Pair, np.ndarray] | None:
    """Return a grid's lines along the axes, and flags of the nodes that have moved off them. None if it is curved."""
    x_lines = np.median(x, axis=1)
    y_lines = np.median(y, axis=0)
    has_moved = (x != x_lines[:, None]) | (y != y_lines)
    lines_rise = (np.diff(x_lines) > 0).all() and (np.diff(y_lines) > 0).all()
    return ((x_lines, y_lines), has_moved) if lines_rise and 1 - has_moved.mean() >= _LEAST_SHARE_ON_LINES else None


def outlines_from_nodes(x: np.ndarray, y: np.ndarray, k: np.ndarray) -> Iterator[np.ndarray]:
    """Yield short strokes along the outlines, as far as the nodes show them. A store knows no more."""
    from scipy.ndimage import binary_erosion, maximum_filter

    straight = _straight_lines(x, y)
    has_moved = np.zeros(x.shape, bool) if straight is None else straight[1]
    # A graded grid moves chains of nodes onto outlines. Where whole areas have moved, the grid is a mapped one.
    if binary_erosion(has_moved).sum() > has_moved.sum() / 2:
        has_moved = np.zeros(x.shape, bool)
    nodes = np.stack([x, y], axis=-1)
    yield from _between_moved_nodes(nodes, has_moved)
    yield from _between_steps(nodes, np.where(maximum_filter(has_moved, 3), np.nan, k))


def _between_moved_nodes(nodes: np.ndarray, has_moved: np.ndarray) -> Iterator[np.ndarray]:
    """Join the neighbours that a graded grid has moved onto an outline: along a line, or else across a cell."""
    for points, moved in ((nodes, has_moved), (nodes.swapaxes(0, 1), has_moved.T)):
        yield from np.stack([points[:-1], points[1:]], axis=2)[moved[:-1] & moved[1:]]
    for points, moved in ((nodes, has_moved), (nodes[::-1], has_moved[::-1])):
        is_diagonal = moved[:-1, :-1] & moved[1:, 1:] & ~moved[1:, :-1] & ~moved[:-1, 1:]
        yield from np.stack([points[:-1, :-1], points[1:, 1:]], axis=2)[is_diagonal]


def _between_steps(nodes: np.ndarray, k: np.ndarray) -> Iterator[np.ndarray]:
    """Part the neighbours between which k steps from one constant to another."""
    nodes = np.pad(nodes, ((1, 1), (1, 1), (0, 0)), mode="edge")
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
    """Draw lines along a vector field, or arrows if it is a flow on a curvilinear grid.

    A flow's lines run unbroken. A flux may vary a thousandfold, so its lines show only its direction.
    """
    if not is_flow:
        size = np.hypot(*vectors)
        size = np.where(size > 0, size, np.nan)
        vectors = (vectors[0] / size, vectors[1] / size)
    straight = _straight_lines(x, y)
    if straight is None and is_flow:
        strides = [count // _ARROWS_ACROSS for count in x.shape]
        nodes = tuple(slice(stride // 2, None, max(stride, 1)) for stride in strides)
        if np.isfinite(vectors[0][nodes]).any():
            axes.quiver(x[nodes], y[nodes], vectors[0][nodes], vectors[1][nodes], color=colour, angles="xy")
        return

    from scipy.interpolate import RegularGridInterpolator

    # `streamplot` takes evenly spaced coordinates, and arrays indexed by (y, x).
    even_x, even_y = (np.linspace(each.min(), each.max(), _RASTER + 1) for each in (x, y))
    raster = (even_x, even_y[:, None])
    at_nodes = np.stack(vectors, axis=-1)
    if straight is None:
        sampled = _sampled_on_curved_grid(x, y, at_nodes, raster)
    else:
        sampled = RegularGridInterpolator(straight[0], at_nodes, bounds_error=False)(raster)
    axes.streamplot(
        even_x,
        even_y,
        sampled[..., 0],
        sampled[..., 1],
        color=colour,
        linewidth=0.6,
        density=0.5 if is_flow else 0.8,
        arrowsize=0.7,
        broken_streamlines=not is_flow,
    )


def _sampled_on_curved_grid(x: np.ndarray, y: np.ndarray, values: np.ndarray, points: Pair) -> np.ndarray:
    """Interpolate linearly between some of the nodes. A point that no cell covers, as in an annulus's hole, is NaN."""
    import shapely
    from scipy.interpolate import griddata

    chosen = np.ix_(*(evenly_spaced_indices(count, _MOST_NODES_ACROSS) for count in x.shape))
    nodes = np.stack([x[chosen], y[chosen]], axis=-1)
    sampled = griddata(nodes.reshape(-1, 2), values[chosen].reshape(-1, values.shape[-1]), points)
    rim = np.concatenate([nodes[:, 0], nodes[-1], nodes[::-1, -1], nodes[0, ::-1]])
    covered = shapely.make_valid(shapely.Polygon(rim), method="structure")
    shapely.prepare(covered)
    sampled[~shapely.intersects_xy(covered, *points)] = np.nan
    return sampled
