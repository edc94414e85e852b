"""Does a corner or a jump lie between the nodes?

The scheme then moves it, in effect, by part of a cell. On a ladder of grids that shift jitters, and may by chance
look like steady convergence. Or it is the same on every grid, so that the ladder shows nothing of it.
"""

import numpy as np

from bench.problems.boundary import Split
from bench.problems.data import Datum
from bench.problems.features.sampled import has_jumps
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials
from bench.problems.shapes import edges, is_geometry

_ON_A_LINE = 1e-6
_SHARP = np.radians(20)
"""A wall that turns by less at a vertex stands for a curve, which the scheme follows to second order."""


def _between_lines(grid: Grid, direction: int, coordinates: np.ndarray) -> np.ndarray:
    axis = grid.axes[direction]
    steps = (coordinates - axis.low) / axis.step
    return (np.abs(steps - np.rint(steps)) > _ON_A_LINE) & (steps > 0) & (steps < axis.intervals)


def _has_loose_corner(grid: Grid, wall: object) -> bool:
    """Say whether a wall has a corner, or a line a tip, that is not on a node."""
    if not is_geometry(wall):
        return True  # a predicate's corners are not known
    for dimension in (2, 1):
        sides, ring = edges(wall, dimension)
        if not len(sides):
            continue
        first = np.diff(ring, prepend=-1) != 0
        last = np.roll(first, -1)
        heading = (sides[:, 1] - sides[:, 0]) @ [1, 1j]
        before = np.roll(heading, 1)
        before[first] = heading[last]
        corners = sides[np.abs(np.angle(heading * before.conj())) > _SHARP, 0]
        if dimension == 1:
            corners = np.r_[corners, sides[first, 0], sides[last, 1]]
        if any(_between_lines(grid, d, corners[:, d]).any() for d in (0, 1)):
            return True
    return False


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


def is_off_grid(grid: Grid) -> bool:
    """Say whether a corner or a jump lies between the nodes, or may do so for all that can be seen of a function."""
    problem = grid.problem
    for place, name in enumerate(grid.domain.sides):
        side = problem.sides.get(name)
        if isinstance(side, Split) and _between_lines(grid, 1 - place // 2, np.array(side.changes)).any():
            return True
    conductivities = [datum for name, datum in problem.data.items() if name.startswith("k")]
    return (
        grid.domain.staircase
        or any(_has_loose_corner(grid, wall) for wall in grid.domain.walls.values())
        or any(_has_loose_interface(grid, k) for k in conductivities)
        or has_jumps(grid)
    )
