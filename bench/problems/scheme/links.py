"""Where the links of a mesh lie, and which of them conduct."""

from typing import NamedTuple

import numpy as np

from bench.problems.domains import Axis, in_coordinate_order
from bench.problems.scheme.indexing import UPPER_NEIGHBOUR, Points
from bench.problems.scheme.mesh import Mesh


class LinkMidpoints(NamedTuple):
    """The links along one direction, as a lattice.

    Along that direction it has one entry for each of the grid's intervals: link i joins nodes i and i + 1. Across it,
    it has one for each line of the mesh. `used` flags the links that conduct, and is None if there are no walls.
    """

    points: Points
    used: np.ndarray | None


def interval_middles(axis: Axis) -> np.ndarray:
    return axis.low + axis.step * (np.arange(axis.intervals) + 0.5)


def link_midpoints(mesh: Mesh, direction: int) -> LinkMidpoints:
    """Return the points at which the links along a direction cross their faces, and flag those that conduct.

    A link does not conduct if it lies outside the region, if a Dirichlet wall crosses it, or if its face is closed.
    On a face that is partly open, the point moves across to the middle of the open part.
    """
    grid = mesh.grid
    axis = mesh.axes[direction]
    along = np.expand_dims(interval_middles(axis), 1 - direction)
    across = mesh.points[1 - direction]
    used = None
    if grid.cut is not None:
        lower_ends = list(mesh.box)
        lower_ends[direction] = slice(0, -1)
        upper_ends = list(mesh.box)
        upper_ends[direction] = slice(1, None)
        in_region = grid.cut.interior[*lower_ends] | grid.cut.interior[*upper_ends]
        meets_no_wall = grid.cut.is_whole(UPPER_NEIGHBOUR[direction])[*lower_ends]
        used = in_region & meets_no_wall
    if grid.apertures is not None:
        across_axis = mesh.axes[1 - direction]
        across = across_axis.wrap(across + across_axis.step * grid.apertures.face_centre[direction].astype(float))
        is_open = grid.apertures.faces[direction] > 0
        used = is_open if used is None else is_open & used
    return LinkMidpoints(in_coordinate_order(direction, along, across), used)
