"""How the scheme numbers directions, sides and neighbours, and how it keeps its arrays small.

A *direction* is 0 for the first coordinate, which runs along an array's first index, and 1 for the second. A
*neighbour* is an index into `kernels.stencil.OFFSETS`: west and east (0, 1) lie along direction 0, south and north
(2, 3) along direction 1, and the four corners (4 to 7) appear only in a nine-point stencil.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernels.neighbours import EAST, NORTH, OFFSETS, SOUTH, WEST

Nodes = tuple[np.ndarray, np.ndarray]
"""The rows and the columns of some nodes, which together index an array."""
Points = tuple[np.ndarray, np.ndarray]
"""The two coordinates of some points: two flat arrays, or two 2-D arrays that broadcast to a lattice."""

LOWER_NEIGHBOUR = (WEST, SOUTH)
"""For each direction, the neighbour at the next lower index."""
UPPER_NEIGHBOUR = (EAST, NORTH)
"""For each direction, the neighbour at the next higher index."""
FACE_NEIGHBOURS = (WEST, EAST, SOUTH, NORTH)
"""The neighbours whose cells share a face with the node's: those of a five-point stencil."""
CORNER_NEIGHBOURS = (4, 5, 6, 7)
"""The neighbours that a nine-point stencil adds."""


class Side(NamedTuple):
    """The side of the box on which the coordinate `direction` is at its low (0) or its high (1) `end`."""

    direction: int
    end: int

    @property
    def number(self) -> int:
        """Its place in `SIDES` and in `Domain.sides`, by which the geometry package knows it."""
        return 2 * self.direction + self.end

    @property
    def along(self) -> int:
        """The direction in which it runs."""
        return 1 - self.direction

    @property
    def outward_sign(self) -> int:
        """The component of its outward normal along `direction`."""
        return 1 if self.end else -1

    def line(self, shape: tuple[int, ...]) -> int:
        """Return the index, along `direction`, of the row or column that lies on this side of an array."""
        return shape[self.direction] - 1 if self.end else 0

    def slices(self) -> tuple[slice, slice]:
        """Return the index that selects that row or column, and keeps both dimensions of the array."""
        line = slice(-1, None) if self.end else slice(0, 1)
        return (slice(None), line) if self.direction else (line, slice(None))


SIDES = (Side(0, 0), Side(0, 1), Side(1, 0), Side(1, 1))
"""The west, east, south and north sides."""


def direction_and_sign(neighbour: int) -> tuple[int, int]:
    """Return the direction along which one of the `FACE_NEIGHBOURS` lies, and its offset that way: -1 or 1."""
    direction = neighbour // 2
    return direction, OFFSETS[neighbour][direction]


def compact(values: ArrayLike) -> np.ndarray:
    """Return values as a 2-D array that has length one along each direction in which they are constant."""
    array = np.atleast_2d(values)
    # The copies let the full array be freed, which a view would keep alive.
    if array.shape[1] > 1 and _is_constant_along_rows(array):
        array = array[:, :1].copy()
    if array.shape[0] > 1 and _is_constant_along_rows(array.T):
        array = array[:1].copy()
    return array


def _is_constant_along_rows(array: np.ndarray) -> bool:
    # An array that varies mostly shows it in its middle row, which saves a pass over the rest.
    middle = array[len(array) // 2]
    return bool((middle == middle[0]).all() and (array == array[:, :1]).all())


def varying_along(direction: int, values: np.ndarray) -> np.ndarray:
    """Turn a flat array into a compact 2-D one that runs along a direction, and broadcasts across it."""
    return compact(np.expand_dims(values, 1 - direction))
