"""Does a corner or a jump lie between the nodes?

The scheme then moves it, in effect, by part of a cell. On a ladder of grids that shift jitters, and may by chance
look like steady convergence. Or it is the same on every grid, so that the ladder shows nothing of it.
"""

from collections.abc import Iterator

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.data import Datum
from bench.problems.features.sampled import has_jumps, jumps
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import jumps_along
from bench.problems.geometry.segments import Segments
from bench.problems.media import Cells, Materials, Piecewise
from bench.problems.shapes import edges, is_geometry

_ON_A_LINE = 1e-6
_SHARP = np.radians(20)
"""A wall that turns by less at a vertex stands for a curve, which the scheme follows to second order."""


def _offsets(grid: Grid, direction: int, coordinates: np.ndarray) -> np.ndarray:
    """Return the distance to the nearest grid line as a share of the box, or 0 on a line and beyond the box."""
    axis = grid.axes[direction]
    steps = (coordinates - axis.low) / axis.step
    distances = np.abs(steps - np.rint(steps))
    return np.where((distances > _ON_A_LINE) & (steps > 0) & (steps < axis.intervals), distances / axis.intervals, 0)


def _between_lines(grid: Grid, direction: int, coordinates: np.ndarray) -> np.ndarray:
    return _offsets(grid, direction, coordinates) > 0


def _corners(wall: object, is_held_outline: bool) -> Iterator[np.ndarray]:
    """Yield rows of coordinates: a wall's sharp corners, and the tips of its lines.

    Where the region's own outline holds a value, its convex corners are followed to second order, and are left out.
    """
    import shapely

    for dimension in (2, 1):
        sides, ring = edges(shapely.orient_polygons(wall), dimension)
        if not len(sides):
            continue
        first = np.diff(ring, prepend=-1) != 0
        last = np.roll(first, -1)
        heading = (sides[:, 1] - sides[:, 0]) @ [1, 1j]
        before = np.roll(heading, 1)
        before[first] = heading[last]
        left_turns = np.angle(heading * before.conj())
        yield sides[(-left_turns if is_held_outline else np.abs(left_turns)) > _SHARP, 0]
        if dimension == 1:
            yield np.r_[sides[first, 0], sides[last, 1]]


def corner_offset(grid: Grid) -> float:
    """Return the furthest that a wall's corner or tip, or a change of condition, lies from the grid's lines.

    It is a share of the box. A predicate's corners are not known, and so do not count.
    """
    offsets = [np.zeros(1)]
    for place, name in enumerate(grid.domain.sides):
        changes = [stretch.low for stretch in stretches(grid.problem.sides.get(name))[1:]]
        offsets.append(_offsets(grid, 1 - place // 2, np.array(changes)))
    for name, wall in grid.domain.walls.items():
        if is_geometry(wall):
            is_held_outline = name == "wall" and grid.problem.sides[name].is_dirichlet
            for corners in _corners(wall, is_held_outline):
                offsets += [_offsets(grid, d, corners[:, d]) for d in (0, 1)]
    return float(np.concatenate(offsets).max())


def source_offset(grid: Grid) -> float:
    """Return the furthest that a jump in the source or in c lies from the grid's lines, as a share of the box.

    It matters only where the grids agree exactly. The data then lie in layers, so one line each way finds them.
    """
    offset = 0.0
    for name in ("the source", "c"):
        datum = grid.problem.data.get(name, 0.0)
        if not isinstance(datum, Piecewise) and not (callable(datum) and jumps(grid, datum)):
            continue
        for direction, axis in enumerate(grid.axes):
            nodes = np.linspace(axis.low, axis.high, axis.intervals + 1)
            middle = np.full(axis.intervals, np.mean(grid.domain.ranges[1 - direction]))
            places = jumps_along(datum, grid.axes, Segments(direction, middle, nodes[:-1], nodes[1:]), signed=True)
            offset = max(offset, float(_offsets(grid, direction, places[~np.isnan(places)]).max(initial=0)))
    return offset


def _has_loose_interface(grid: Grid, k: Datum) -> bool:
    """Say whether the outlines of Materials, or the borders of Cells, stray from the grid's lines."""
    if isinstance(k, Cells):
        changes = [np.diff(k.values, axis=d).any(1 - d) for d in (0, 1)]
        return any(_between_lines(grid, d, k.borders(d)[1:-1][changes[d]]).any() for d in (0, 1))
    if not isinstance(k, Materials):
        return False
    for shape, _ in k.parts:
        sides, _ = edges(shape)
        follows = [(sides[:, 0, d] == sides[:, 1, d]) & ~_between_lines(grid, d, sides[:, 0, d]) for d in (0, 1)]
        if not (follows[0] | follows[1]).all():
            return True
    return any(_has_loose_interface(grid, value) for value in k.values)


def has_loose_edges(grid: Grid) -> bool:
    """Say whether a jump or a wall lies between the nodes, or may do so, in a way that `corner_offset` leaves out."""
    conductivities = [datum for name, datum in grid.problem.data.items() if name.startswith("k")]
    return (
        grid.domain.staircase
        or not all(map(is_geometry, grid.domain.walls.values()))
        or any(_has_loose_interface(grid, k) for k in conductivities)
        or has_jumps(grid)
    )
