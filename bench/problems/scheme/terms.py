"""What the parts of the equation have in common: the `Term` that each yields, and the places of the links.

A part of the equation is a function from a `Mesh` to `Term`s, and `assembly.PARTS` lists them all. The package's
docstring gives the conventions for signs and scaling.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bench.problems.domains import in_coordinate_order
from bench.problems.scheme.indexing import UPPER_NEIGHBOUR, Nodes, Points
from bench.problems.scheme.mesh import Mesh


@dataclass
class Term:
    """One contribution to what flows into each node: Σ links[n]·(u at neighbour n - u) - diagonal_term·u + load.

    A term covers either the whole mesh or a list of nodes. If `nodes` is None, its arrays are 2-D and broadcast to the
    mesh's shape. Otherwise it has no links, and `diagonal_term` and `load` have one entry for each listed node.

    Attributes:
        links: The conductance from each node to a neighbour, by that neighbour's index in `OFFSETS`. It must be zero
            where the neighbour lies beyond a side that is not periodic.
        diagonal_term: The outflow per unit of the node's own u. The matrix's diagonal is this plus the links.
        load: The inflow that does not depend on u.
        nodes: Indices into the mesh. A node may be listed more than once, and its entries then add up.
        side: The name of the side or wall through which this flows, if any. `Fluxes` totals the terms by it.
        symmetric: Whether the term leaves the matrix symmetric.
        jumps: Whether k changes severalfold from one link to the next somewhere. The stencil passes this on to solvers.
        convective: Whether a wind makes the links unsymmetric. The stencil passes this on too.
    """

    links: dict[int, np.ndarray] = field(default_factory=dict)
    diagonal_term: np.ndarray | float = 0.0
    load: np.ndarray | float = 0.0
    nodes: Nodes | None = None
    side: str | None = None
    symmetric: bool = True
    jumps: bool = False
    convective: bool = False


class LinkMidpoints(NamedTuple):
    """The links along one direction, as a lattice.

    Along that direction it has one entry for each of the grid's intervals: link i joins nodes i and i + 1. Across it,
    it has one for each line of the mesh. `used` flags the links that conduct, and is None if there are no walls.
    """

    points: Points
    used: np.ndarray | None


def link_midpoints(mesh: Mesh, direction: int) -> LinkMidpoints:
    """Return the points at which the links along a direction cross their faces, and flag those that conduct.

    A link does not conduct if it lies outside the region, if a Dirichlet wall crosses it, or if its face is closed.
    On a face that is partly open, the point moves across to the middle of the open part.
    """
    grid = mesh.grid
    axis = mesh.axes[direction]
    along = np.expand_dims(axis.low + axis.step * (np.arange(axis.intervals) + 0.5), 1 - direction)
    across = mesh.points[1 - direction]
    used = None
    if grid.cut is not None:
        lower_ends = list(mesh.box)
        lower_ends[direction] = slice(0, -1)
        upper_ends = list(mesh.box)
        upper_ends[direction] = slice(1, None)
        in_region = grid.cut.interior[*lower_ends] | grid.cut.interior[*upper_ends]
        meets_no_wall = grid.cut.arms(UPPER_NEIGHBOUR[direction])[*lower_ends] == 1
        used = in_region & meets_no_wall
    if grid.apertures is not None:
        across_axis = mesh.axes[1 - direction]
        across = across_axis.wrap(across + across_axis.step * grid.apertures.face_centre[direction].astype(float))
        is_open = grid.apertures.faces[direction] > 0
        used = is_open if used is None else is_open & used
    return LinkMidpoints(in_coordinate_order(direction, along, across), used)
