"""The polygons that Dirichlet walls leave of the grid's squares, on which `calculus` integrates and interpolates.

Within a square, a wall is replaced by the straight chord between the ends of the arms (see `arms`), much as in
marching squares. That makes an error of O(h²) in an integral over the whole region.

      3 o---x . . . 2        o  a corner in the region; corner 2 is outside it
        |     `     .        x  the end of an arm, on the wall
        |       `   .        `  the chord
        |           x
        |           |        The polygon is 3, 0, 1, and then the two points x.
      0 o-----------o 1

Corners are numbered anticlockwise, and edge k runs from corner k to the next. Positions are in grid steps, and arrays
hold a periodic seam twice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bench.problems.geometry.arms import Cut
from bench.problems.geometry.conventions import ABOVE, BELOW, CORNERS

Square = tuple[int, int]
"""The indices of a square's lower left node."""
_Vertex = tuple[float, float, float, float]

POSITION = slice(0, 2)
"""The columns of an array of vertices that hold each vertex's own (i, j)."""
NODE = slice(2, 4)
"""The columns that hold the node whose arm ends at the vertex. For a vertex that is a node, they equal `POSITION`."""

_FORWARD = (ABOVE[0], ABOVE[1], BELOW[0], BELOW[1])
"""For each edge, the neighbour towards which it runs from its first corner."""
_BACKWARD = (BELOW[0], BELOW[1], ABOVE[0], ABOVE[1])
"""For each edge, the neighbour towards which it runs back from its second corner."""


@dataclass(frozen=True)
class Chords:
    """A region, square by square. A square that is neither whole nor listed in `polygons` is outside it."""

    whole: np.ndarray
    """Flags the squares that lie in the region and that no wall cuts. Its shape is (M, N)."""
    polygons: dict[Square, list[np.ndarray]]
    """The polygons of each cut square. Each has a row for each vertex, anticlockwise: see `POSITION` and `NODE`."""


class Quadrature(NamedTuple):
    """A rule for integrals over the region, with weights in units of one square's area."""

    node_weights: np.ndarray
    """What the whole squares give to each of the (M + 1, N + 1) nodes."""
    vertices: np.ndarray
    """Vertices of the cut squares' polygons, as rows like those of `Chords.polygons`. One may occur several times."""
    vertex_weights: np.ndarray


def _at_corner(array: np.ndarray, corner: int) -> np.ndarray:
    """Given an array over all nodes, return its value at one corner of each square."""
    di, dj = CORNERS[corner % 4]
    rows, columns = array.shape
    return array[di : di + rows - 1, dj : dj + columns - 1]


def _corner_vertex(i: int, j: int, corner: int) -> _Vertex:
    di, dj = CORNERS[corner % 4]
    return i + di, j + dj, i + di, j + dj


def _wall_vertex(i: int, j: int, corner: int, towards: int, arm: float) -> _Vertex:
    """Return the end of the arm that runs from one corner of square (i, j) towards another."""
    di, dj = CORNERS[corner]
    to_di, to_dj = CORNERS[towards % 4]
    return i + di + arm * (to_di - di), j + dj + arm * (to_dj - dj), i + di, j + dj


class _Squares:
    """The state of every square's corners and edges. Each attribute is indexed [corner or edge][i, j]."""

    def __init__(self, cut: Cut) -> None:
        # A corner is present if it is interior or on a wall.
        self.present = np.array([_at_corner(cut.interior | cut.on_wall, k) for k in range(4)])
        self.interior = np.array([_at_corner(cut.interior, k) for k in range(4)])
        self.forward_arm = [_at_corner(cut.arms(_FORWARD[k]), k) for k in range(4)]
        self.backward_arm = [_at_corner(cut.arms(_BACKWARD[k]), k + 1) for k in range(4)]
        # An edge is unbroken if it joins two present corners, and no wall crosses it.
        self.unbroken = np.array(
            [self.present[k] & self.present[(k + 1) % 4] & (self.forward_arm[k] == 1) for k in range(4)]
        )

    def halved(self, corner: int) -> np.ndarray:
        """Flag the squares in which a body of no thickness may run along the diagonal from corner 0, or from 1.

        Both ends of that diagonal are on a wall, and the other two corners are interior.
        """
        ends_on_wall = ~self.interior[corner] & ~self.interior[corner + 2]
        others_interior = self.interior[corner + 1] & self.interior[corner - 1]
        return self.unbroken.all(0) & ends_on_wall & others_interior

    def chains(self, i: int, j: int) -> list[list[int]]:
        """Group the present corners of a square into chains that unbroken edges join, each in anticlockwise order."""
        unbroken = self.unbroken[:, i, j].tolist()
        if all(unbroken):
            return [[0, 1, 2, 3]]
        chains = []
        for first in range(4):
            if self.present[first, i, j] and not unbroken[first - 1]:
                chain = [first]
                while unbroken[chain[-1]]:
                    chain.append((chain[-1] + 1) % 4)
                chains.append(chain)
        return chains

    def vertices(self, i: int, j: int, chain: list[int]) -> list[_Vertex]:
        """Return a chain's corners, and then the points at which the short arms from its two ends meet the wall."""
        first, last = chain[0], chain[-1]
        vertices = [_corner_vertex(i, j, corner) for corner in chain]
        arm_after = self.forward_arm[last][i, j]
        if arm_after < 1:
            vertices.append(_wall_vertex(i, j, last, last + 1, arm_after))
        arm_before = self.backward_arm[first - 1][i, j]
        if arm_before < 1:
            vertices.append(_wall_vertex(i, j, first, first - 1, arm_before))
        return vertices


class _Polygon(NamedTuple):
    square: Square
    vertices: np.ndarray


def _triangles(halved: np.ndarray, corner: int) -> list[_Polygon]:
    """Return the two halves of each flagged square, on either side of the diagonal from a corner."""
    triangles = []
    for i, j in np.argwhere(halved).tolist():
        for start in (corner, corner + 2):
            vertices = [_corner_vertex(i, j, k) for k in range(start, start + 3)]
            triangles.append(_Polygon((i, j), np.array(vertices, float)))
    return triangles


def _closed_chains(cut: Cut, squares: _Squares, chosen: np.ndarray) -> list[_Polygon]:
    """Close each chain of corners in the chosen squares by a chord, and return the polygons that are in the region."""
    inside: list[_Polygon] = []
    undecided: list[_Polygon] = []
    for i, j in np.argwhere(chosen).tolist():
        for chain in squares.chains(i, j):
            vertices = squares.vertices(i, j, chain)
            if len(vertices) < 3:
                continue
            polygon = _Polygon((i, j), np.array(vertices, float))
            if squares.interior[chain, i, j].any():
                inside.append(polygon)
            else:
                undecided.append(polygon)

    # A polygon whose vertices are all on the wall may lie on either side of it, so its centre decides.
    if undecided:
        centres = np.array([polygon.vertices[:, POSITION].mean(0) for polygon in undecided])
        in_region = cut.contains(*centres.T)
        inside += [polygon for polygon, keep in zip(undecided, in_region, strict=True) if keep]
    return inside


def divide(cut: Cut) -> Chords:
    """Find the whole squares of a region, and the polygons that its walls leave of the others."""
    squares = _Squares(cut)
    halved = [squares.halved(corner) for corner in (0, 1)]
    not_halved = ~(halved[0] | halved[1])
    whole = squares.unbroken.all(0) & squares.interior.any(0) & not_halved
    partial = squares.present.any(0) & ~whole & not_halved

    found = _triangles(halved[0], 0) + _triangles(halved[1], 1) + _closed_chains(cut, squares, partial)
    polygons: dict[Square, list[np.ndarray]] = {}
    for square, vertices in found:
        polygons.setdefault(square, []).append(vertices)
    return Chords(whole, polygons)


def quadrature(chords: Chords) -> Quadrature:
    """Return the trapezoidal rule on the whole squares, and its counterpart on triangles for the cut ones.

    A whole square gives a quarter of its area to each corner. A polygon is divided into a fan of triangles from its
    first vertex, and each triangle gives a third of its area to each of its own vertices.
    """
    rows, columns = chords.whole.shape
    node_weights = np.zeros((rows + 1, columns + 1))
    quarters = np.where(chords.whole, 0.25, 0.0)
    for di, dj in CORNERS:
        node_weights[di : di + rows, dj : dj + columns] += quarters

    fans = []
    for polygons in chords.polygons.values():
        for polygon in polygons:
            fans += [polygon[[0, k, k + 1]] for k in range(1, len(polygon) - 1)]
    triangles = np.array(fans).reshape(-1, 3, 4)  # (triangle, vertex, column)
    areas = np.linalg.det(triangles[:, 1:, POSITION] - triangles[:, :1, POSITION]) / 2
    return Quadrature(node_weights, triangles.reshape(-1, 4), np.repeat(areas / 3, 3))
