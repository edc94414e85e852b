"""The numberings and type aliases that this package's files share. The package's docstring has drawings."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from shapely import Geometry

Predicate: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of two coordinates that says which points are inside something."""
Shape: TypeAlias = "Geometry | Predicate"
"""A region or a body as the user gave it, in the domain's coordinates. Only a region can be a predicate."""
Nodes: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Some nodes, as the arrays (i, j) of their indices. It can index a field."""

REGION_WALL = "wall"
"""The name of the edge of the domain's `inside`. A wall of any other name is the edge of a body."""

NEIGHBOURS = range(4)
"""A node's neighbours, in the order of `kernels.stencil.OFFSETS`: (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)."""
BELOW = (0, 2)
"""For each direction, the neighbour at the lower coordinate."""
ABOVE = (1, 3)
"""For each direction, the neighbour at the higher coordinate."""

CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))
"""The corners of a square or a cell, anticlockwise, as offsets from its lower left one."""


def at_any_corner(flags: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Say which of the squares (i, j) have a flagged corner. `flags` covers all (M + 1, N + 1) nodes."""
    return flags[i, j] | flags[i + 1, j] | flags[i, j + 1] | flags[i + 1, j + 1]
