"""The figure of a problem's set-up on a grid: the conductivity k, the walls and the boundary conditions.

It solves nothing, and draws what the discretisation in `bench.problems` would use. Positions are in grid steps, so
that node (i, j) is the point (i, j), until `_to_physical` maps them to the picture. A link joins two neighbouring
nodes, and a direction is 0 or 1, for the first or the second coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.typing import ColorType

from bench.errors import whole
from bench.problems import features
from bench.problems.boundary import stretches
from bench.problems.catalogue import PROBLEMS
from bench.problems.description import condition_text
from bench.problems.discretising import errors_named_for
from bench.problems.geometry.grid import Grid
from bench.problems.lattice import Lattice
from bench.problems.media import Tensor
from bench.problems.problem import Problem
from bench.problems.scheme.conductivity import Conductivity
from bench.problems.scheme.links import link_midpoints
from bench.problems.scheme.mesh import Mesh
from bench.report.canvas import (
    LOG_COLOUR_RATIO,
    OUTSIDE_COLOUR,
    PanelSize,
    Picture,
    add_legend,
    add_note,
    domain_aspect,
    panels,
)
from bench.report.labels import safe_label
from bench.report.palette import K_COLOURS, distinct_styles
from bench.store.reader import drawn_axes

_Segments = dict[str, list[np.ndarray]]
"""Line segments by their label in the legend. Each is (2, 2): its start and its end, in grid steps."""

_Points = dict[str, list[np.ndarray]]
"""Points (i, j) in grid steps, by their label in the legend."""

_MAX_NAMED_WALLS = 6
"""With more walls than this, the legend groups them by the kind of their condition."""

_POINTS_PER_STRETCH = 257
"""The points along each part of a side that has one condition. A side of a polar domain is drawn curved."""

_ABOVE_FRAME = 3
"""The z order of the boundaries. The sides lie on the panel's frame, which would otherwise hide them."""

_MESH_INK = 12
"""The width in points of all a graded grid's lines together, so that a fine grid does not turn black."""


class _LinkConductivity(NamedTuple):
    """k on the links along one direction, as a mesh of quadrilaterals."""

    direction: int
    k: np.ndarray
    """An (m, n) array, which is NaN on links that the scheme does not use."""
    corners: np.ndarray
    """The (m + 1, n + 1, 2) corners of the quadrilaterals, in grid steps."""


def _colours(labels: list[str]) -> dict[str, ColorType]:
    return {label: style["color"] for label, style in distinct_styles(labels).items()}


def _wall_label(grid: Lattice, name: str) -> str:
    condition = grid.problem.sides[name]
    if len(grid.domain.walls) > _MAX_NAMED_WALLS:
        return f"{type(condition).__name__} walls"
    return f"{name}: {condition_text(condition)}"


def _to_physical(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Map (..., 2) points in grid steps to the picture's coordinates."""
    x, y = grid.domain.physical(*grid.coordinates_at(points[..., 0], points[..., 1]))
    return np.stack(np.broadcast_arrays(x, y), axis=-1)


def _points_on_side(grid: Grid, direction: int, end: int, low: float, high: float) -> np.ndarray:
    """Return (n, 2) points on the side at the lower (0) or upper (1) `end` of a direction.

    They run from `low` to `high` in the other coordinate. A point whose nearest node is outside the region is NaN.
    """
    along = grid.axes[1 - direction]
    first, last = np.clip((np.array([low, high]) - along.low) / along.step, 0, along.intervals)
    points = np.empty((_POINTS_PER_STRETCH, 2))
    points[:, direction] = grid.axes[direction].intervals if end == 1 else 0
    points[:, 1 - direction] = np.linspace(first, last, _POINTS_PER_STRETCH)
    if grid.in_region is not None:
        i, j = np.rint(points).astype(int).T
        in_region = grid.repeat_seam(grid.in_region)[i, j]
        points[~in_region] = np.nan
    return points


def _side_segments(grid: Grid) -> _Segments:
    """Return the sides of the domain's box, except those that only take over the wall's condition."""
    segments: _Segments = {}
    for index, name in enumerate(grid.domain.sides):
        if name in grid.problem.sides_in_wall:
            continue
        direction, end = divmod(index, 2)
        for condition, low, high in stretches(grid.problem.sides.get(name)):
            points = _points_on_side(grid, direction, end, low, high)
            label = f"{name}: {condition_text(condition)}"
            segments.setdefault(label, []).extend(np.stack([points[:-1], points[1:]], axis=1))
    return segments


def _add_flux_walls(segments: _Segments, grid: Grid) -> None:
    """Add the boundary segments of the walls that have a flux condition."""
    if not grid.flux_walls:
        return
    for name, wall in grid.wall_segments().items():
        segments.setdefault(_wall_label(grid, name), []).extend(np.stack([wall.start, wall.end], axis=1))


def _dirichlet_wall_points(grid: Grid) -> _Points:
    """Return the points at which grid lines cross the Dirichlet walls."""
    points: _Points = {}
    if grid.cut is not None:
        for index, name in enumerate(grid.cut.names):
            crossings = grid.cut.crossings[grid.cut.owners == index]
            points.setdefault(_wall_label(grid, name), []).extend(crossings)
    return points


def _link_conductivity(mesh: Mesh, direction: int) -> _LinkConductivity:
    across = 1 - direction
    midpoints, used = link_midpoints(mesh, direction)
    apertures = mesh.grid.apertures
    open_shares = None if apertures is None else apertures.faces[direction]
    k = Conductivity(mesh)(direction, midpoints, mesh.axes[direction].step, used, open_shares)
    if used is not None:
        k = np.where(used, k, np.nan)
    k = np.broadcast_to(k, np.broadcast_shapes(*map(np.shape, midpoints)))
    if mesh.axes[across].periodic:  # The links on the seam appear at both its ends.
        k = np.concatenate([k, k.take([0], across)], across)
    # A link's quadrilateral runs from node to node, and half a step to either side, but not beyond the box.
    edges = [np.arange(axis.intervals + 1.0) for axis in mesh.axes]
    nodes_across = edges[across]
    edges[across] = np.r_[0, nodes_across[1:] - 0.5, nodes_across[-1]]
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1)
    return _LinkConductivity(direction, k, corners)


def _colour_scale(low: float, high: float) -> Normalize:
    """Return a scale for conductivities from `low` to `high`. A linear one is widened, since k may be constant."""
    if high > LOG_COLOUR_RATIO * low:
        return LogNorm(low, high)
    return Normalize(0.9 * low, 1.1 * high)


def _draw_boundaries(
    axes: Axes, grid: Grid, segments: _Segments, points: _Points, palette: dict[str, ColorType]
) -> None:
    for label, own_segments in segments.items():
        ends = np.reshape(own_segments, (-1, 2, 2))
        in_region = ~np.isnan(ends).any(axis=(1, 2))
        lines = LineCollection(
            list(_to_physical(grid, ends[in_region])),
            colors=[palette[label]],
            linewidths=3,
            label=safe_label(label),
            clip_on=False,
            capstyle="round",
            zorder=_ABOVE_FRAME,
        )
        axes.add_collection(lines)
    for label, own_points in points.items():
        x, y = _to_physical(grid, np.reshape(own_points, (-1, 2))).T
        axes.plot(x, y, ".", color=palette[label], markersize=4, label=safe_label(label))


def _add_warnings(figure: Picture, warnings: list[str]) -> None:
    for warning in warnings:
        add_note(figure, warning[0].upper() + warning[1:])


def _panel_size(height_over_width: float) -> PanelSize:
    """Return a size that has room for a title of three lines."""
    return PanelSize(4.8, np.clip(1.4 + 3.3 * height_over_width, 3.0, 4.8))


def _graded_map(problem: Problem, M: int, N: int) -> Picture:
    """Draw a graded grid's elements, coloured by k or a tensor's xx, and each condition on its true outline."""
    from bench.problems.graded.grid import GradedGrid
    from bench.problems.graded.layout import layout_of
    from bench.problems.graded.unresolved import missed_features
    from bench.problems.polygons import as_rows

    with errors_named_for(problem):
        grid = GradedGrid(layout_of(problem), M, N)
        ks = [grid.conductivity(elements.triangles, elements.centres).xx for elements in grid.elements]
    lines: _Segments = {}
    for outline in grid.layout.outlines:
        if outline.name is not None and outline.condition is not None:
            is_wall = outline.name in grid.domain.walls
            label = (
                _wall_label(grid, outline.name) if is_wall else f"{outline.name}: {condition_text(outline.condition)}"
            )
            lines.setdefault(label, []).append(outline.points)
    palette = _colours(list(lines))
    scale = _colour_scale(min(map(np.min, ks), default=1), max(map(np.max, ks), default=1))
    width, height = np.ptp(problem.domain.ranges, axis=1)
    axis_names = drawn_axes(problem.domain.coordinates)

    with panels([grid], "a problem", _panel_size(height / width)) as (figure, subplots):
        [(axes, _)] = subplots
        for elements, k in zip(grid.elements, ks, strict=True):
            cells = PolyCollection(as_rows(elements.corners.T), array=k, cmap=K_COLOURS, norm=scale, rasterized=True)  # type: ignore[arg-type]
            cells.set(edgecolor="0.25", linewidth=_MESH_INK / max(M, N))
            axes.add_collection(cells)
        for label, paths in lines.items():
            style = {"colors": [palette[label]], "linewidths": 2, "label": safe_label(label), "clip_on": False}
            axes.add_collection(LineCollection(paths, zorder=_ABOVE_FRAME, **style))  # type: ignore[arg-type]
        axes.set(
            xlim=problem.domain.ranges[0], ylim=problem.domain.ranges[1], xlabel=axis_names[0], ylabel=axis_names[1]
        )
        axes.set(aspect=domain_aspect(height / width), facecolor=OUTSIDE_COLOUR)
        axes.set_title(safe_label(f"{problem.name}, {M} × {N}: k"))
        axes.grid(False)
        figure.colorbar(ScalarMappable(scale, K_COLOURS), cax=axes.inset_axes((1.04, 0, 0.04, 1)))
        add_legend(figure)
        _add_warnings(figure, missed_features(grid))
    return figure


def problem_map(problem: Problem | Callable[[], Problem] | str, M: int = 64, N: int | None = None) -> Picture:
    """k on the links along each coordinate, the walls and the conditions, as an M × N grid sees them.

    A constant k has one panel, and any other has one for each direction. Sides and flux boundaries are lines, and
    Dirichlet walls are dots where grid lines cross them. A note names any feature that the grid is too coarse for.
    For a graded problem, it shows the grid's own elements.
    """
    stated: Problem = PROBLEMS.resolve(problem)
    M, N = whole("M", M, 2), whole("N", M if N is None else N, 2)
    if stated.grading is not None:
        return _graded_map(stated, M, N)
    with errors_named_for(stated):
        grid = Grid(stated, M, N)
        mesh = Mesh(grid, whole=True)
        segments = _side_segments(grid)
        directions = (0, 1) if callable(stated.k) or isinstance(stated.k, Tensor) else (0,)
        conductivities = [_link_conductivity(mesh, direction) for direction in directions]
    _add_flux_walls(segments, grid)
    points = _dirichlet_wall_points(grid)

    palette = _colours([*segments, *points])
    low = min(np.nanmin(links.k) for links in conductivities)
    high = max(np.nanmax(links.k) for links in conductivities)
    scale = _colour_scale(low, high)
    width, height = np.ptp(_to_physical(grid, conductivities[0].corners).reshape(-1, 2), axis=0)
    size = _panel_size(height / width)
    axis_names = drawn_axes(stated.domain.coordinates)
    heading = f"{stated.name}, {grid.axes[0].intervals} × {grid.axes[1].intervals}"

    with panels(conductivities, "a problem", size) as (figure, subplots):
        for axes, links in subplots:
            x, y = np.moveaxis(_to_physical(grid, links.corners), -1, 0)
            filled = axes.pcolormesh(x, y, links.k, cmap=K_COLOURS, rasterized=True, norm=scale)
            _draw_boundaries(axes, grid, segments, points, palette)
            axes.set(aspect=domain_aspect(height / width), facecolor=OUTSIDE_COLOUR)
            axes.set(xlabel=axis_names[0], ylabel=axis_names[1])
            subject = f"k along {stated.domain.coordinates[links.direction]}" if len(directions) > 1 else "k"
            axes.set_title(safe_label(f"{heading}: {subject}"))
            axes.grid(False)
        # The panels share their scale, so one colour bar beside the last serves all.
        figure.colorbar(filled, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="k")
        add_legend(figure)
        _add_warnings(figure, features.unresolved(grid))
    return figure
