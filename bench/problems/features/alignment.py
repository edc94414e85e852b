"""Measure how far a problem's corners and jumps lie from the lines of a grid.

In effect, the scheme moves such a corner or jump by part of a cell. Over a sequence of refined grids that shift
jitters, and may by chance look like steady convergence. Or it is the same on every grid, so that the sequence shows
nothing of it. So each result stores what is found here, and the analysis of grid convergence widens its uncertainty
accordingly. See "Is the grid fine enough" in docs/analysis.md.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bench.problems.data import Datum
from bench.problems.features.sampled import function_jumps, has_jumps
from bench.problems.features.splits import changes_of_condition
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.jumps import jumps_along
from bench.problems.geometry.segments import Segments
from bench.problems.media import Cells, Materials, Piecewise
from bench.problems.shapes import LINES, POLYGONS, edges, is_geometry

if TYPE_CHECKING:
    from shapely import Geometry

_ON_A_LINE = 1e-6
"""A coordinate within this many steps of a grid line lies on it."""
_SHARP_TURN = np.radians(20)
"""A wall that turns by less at a vertex stands for a curve, which the scheme follows to second order."""


def corner_offset(grid: Grid) -> float:
    """Return the furthest that a wall's corner or tip, or a change of condition, lies from the grid's lines.

    It is a share of the box. A predicate's corners are not known, and so do not count.
    """
    offsets = [np.zeros(1)]
    for change in changes_of_condition(grid):
        offsets.append(_offsets(grid, 1 - change.direction, np.array([change.at])))
    for name, wall in grid.domain.walls.items():
        if is_geometry(wall):
            # The scheme follows the convex corners of the region's own Dirichlet outline to second order.
            only_reentrant = name == "wall" and grid.problem.sides[name].is_dirichlet
            for corners in _corners(wall, only_reentrant):
                offsets += [_offsets(grid, direction, corners[:, direction]) for direction in (0, 1)]
    return float(np.concatenate(offsets).max())


def source_offset(grid: Grid) -> float:
    """Return the furthest that a jump in the source or in c lies from the grid's lines, as a share of the box.

    The analysis uses it only where several grids agree exactly. The data then lie in flat layers, so it is enough to
    search the two middle lines of the box.
    """
    offset = 0.0
    for name in ("the source", "c"):
        datum = grid.problem.data.get(name, 0.0)
        may_jump = isinstance(datum, Piecewise) or (callable(datum) and function_jumps(grid, datum))
        if not may_jump:
            continue
        for direction, axis in enumerate(grid.axes):
            nodes = np.linspace(axis.low, axis.high, axis.intervals + 1)
            middle = np.full(axis.intervals, np.mean(grid.domain.ranges[1 - direction]))
            links = Segments(direction, middle, nodes[:-1], nodes[1:])
            positions = jumps_along(datum, grid.axes, links, signed=True)
            offsets = _offsets(grid, direction, positions[~np.isnan(positions)])
            offset = max(offset, float(offsets.max(initial=0)))
    return offset


def has_off_grid_edges(grid: Grid) -> bool:
    """Say whether a jump or a wall lies between the nodes, or may do so, in a way that `corner_offset` leaves out.

    A staircase wall, a predicate and a function that jumps always count.
    """
    entries_of_k = [datum for name, datum in grid.problem.data.items() if name.startswith("k")]  # with a Tensor's xy
    return (
        grid.domain.staircase
        or not all(map(is_geometry, grid.domain.walls.values()))
        or any(_has_off_grid_interface(grid, k) for k in entries_of_k)
        or has_jumps(grid)
    )


def _offsets(grid: Grid, direction: int, coordinates: np.ndarray) -> np.ndarray:
    """Return the distance to the nearest grid line as a share of the box, or 0 on a line and beyond the box."""
    axis = grid.axes[direction]
    steps = (coordinates - axis.low) / axis.step
    distances = np.abs(steps - np.rint(steps))
    is_between_lines = (distances > _ON_A_LINE) & (steps > 0) & (steps < axis.intervals)
    return np.where(is_between_lines, distances / axis.intervals, 0)


def _is_between_lines(grid: Grid, direction: int, coordinates: np.ndarray) -> np.ndarray:
    return _offsets(grid, direction, coordinates) > 0


def _corners(wall: "Geometry", only_reentrant: bool) -> Iterator[np.ndarray]:
    """Yield arrays of points, with a row (a, b) for each: a wall's sharp corners, and the tips of its lines."""
    import shapely

    # An oriented polygon has its inside to the left of every edge, so its rings turn right at re-entrant corners.
    oriented = shapely.orient_polygons(wall)
    for dimension in (POLYGONS, LINES):
        segments, path = edges(oriented, dimension)
        if not len(segments):
            continue
        starts = segments[:, 0]
        ends = segments[:, 1]
        is_first = np.diff(path, prepend=-1) != 0
        is_last = np.roll(is_first, -1)

        # Directions are complex numbers. On each ring, the last edge comes before the first.
        heading = (ends - starts) @ [1, 1j]
        previous_heading = np.roll(heading, 1)
        previous_heading[is_first] = heading[is_last]
        left_turn = np.angle(heading * previous_heading.conj())
        turn = -left_turn if only_reentrant else np.abs(left_turn)
        yield starts[turn > _SHARP_TURN]
        if dimension == LINES:
            yield np.concatenate([starts[is_first], ends[is_last]])


def _has_off_grid_interface(grid: Grid, k: Datum) -> bool:
    """Say whether the outlines of Materials, or the borders between unequal Cells, stray from the grid's lines."""
    if isinstance(k, Cells):
        for direction in (0, 1):
            is_interface = np.diff(k.values, axis=direction).any(axis=1 - direction)
            inner_borders = k.borders(direction)[1:-1]
            if _is_between_lines(grid, direction, inner_borders[is_interface]).any():
                return True
        return False
    if isinstance(k, Materials):
        if not all(_follows_grid_lines(grid, geometry) for geometry, _ in k.parts):
            return True
        return any(_has_off_grid_interface(grid, value) for value in k.values)
    return False


def _follows_grid_lines(grid: Grid, geometry: "Geometry") -> bool:
    """Say whether every edge of a geometry's polygons is parallel to an axis, and on a grid line or beyond the box."""
    segments, _ = edges(geometry)
    follows = np.zeros(len(segments), bool)
    for direction in (0, 1):
        start = segments[:, 0, direction]
        end = segments[:, 1, direction]
        follows |= (start == end) & ~_is_between_lines(grid, direction, start)
    return bool(follows.all())
