"""The names and the order of a node's neighbours, which every stencil and kernel shares.

Node (i, j) is `u[i, j]`. West and east are along i, and south and north along j. So a row, which is contiguous in
memory, runs from south to north, and the rows next to it lie to its west and east.

                j - 1           j          j + 1
    i - 1    SOUTH_WEST 4    WEST 0    NORTH_WEST 6
    i        SOUTH 2          node     NORTH 3
    i + 1    SOUTH_EAST 5    EAST 1    NORTH_EAST 7

A five-point stencil has the first four neighbours, and a nine-point stencil all eight.
"""

from kernels.jit import inline

WEST, EAST, SOUTH, NORTH, SOUTH_WEST, SOUTH_EAST, NORTH_WEST, NORTH_EAST = range(8)

OFFSETS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1))
"""The step (di, dj) from a node to each neighbour."""
OPPOSITE = (EAST, WEST, NORTH, SOUTH, NORTH_EAST, NORTH_WEST, SOUTH_EAST, SOUTH_WEST)
"""For each neighbour, the one on the other side of the node."""
ALONG = ([WEST, EAST], [SOUTH, NORTH])
"""For each direction, the two neighbours along it. They are lists, so that they can index planes of couplings."""


@inline
def neighbour_index(index: int, step: int, size: int, periodic: bool) -> int:
    """Return the index next to `index`, for a `step` of -1, 0 or 1 along an axis of `size` nodes.

    Beyond an edge that is not periodic, return `index` itself. That is safe to read, but it is no neighbour, so the
    caller must give it no weight.
    """
    other = index + step
    if 0 <= other < size:
        return other
    return other - step * size if periodic else index
