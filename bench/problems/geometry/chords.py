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

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench.problems.geometry.arms import Cut
from bench.problems.geometry.conventions import ABOVE, BELOW, CORNERS, Nodes

Square = tuple[int, int]
"""The indices of a square's lower left node."""

POSITION = slice(0, 2)
"""The columns of an array of vertices that hold each vertex's own (i, j)."""
NODE = slice(2, 4)
"""The columns that hold the node whose arm ends at the vertex. For a vertex that is a node, they equal `POSITION`."""

_FORWARD = (ABOVE[0], ABOVE[1], BELOW[0], BELOW[1])
"""For each edge, the neighbour towards which it runs from its first corner."""
_BACKWARD = (BELOW[0], BELOW[1], ABOVE[0], ABOVE[1])
"""For each edge, the neighbour towards which it runs back from its second corner."""


class _Polygons(NamedTuple):
    """Polygons of the same form, in different squares."""

    squares: Nodes
    vertices: np.ndarray
    """Indexed as [polygon, vertex, column]. The vertices run anticlockwise: see `POSITION` and `NODE`."""

    def where(self, chosen: np.ndarray) -> "_Polygons":
        i, j = self.squares
        return _Polygons((i[chosen], j[chosen]), self.vertices[chosen])


@dataclass(frozen=True)
class Chords:
    """A region, square by square. A square that is neither whole nor listed in `polygons` is outside it."""

    whole: np.ndarray
    """Flags the squares that lie in the region and that no wall cuts. Its shape is (M, N)."""
    by_form: list[_Polygons]

    @cached_property
    def polygons(self) -> dict[Square, list[np.ndarray]]:
        """The polygons of each cut square. Each has a row for each vertex."""
        polygons: dict[Square, list[np.ndarray]] = {}
        for (rows, columns), vertices in self.by_form:
            for i, j, polygon in zip(rows.tolist(), columns.tolist(), vertices, strict=True):
                polygons.setdefault((i, j), []).append(polygon)
        return polygons


class Quadrature(NamedTuple):
    """A rule for integrals over the region, with weights in units of one square's area."""

    whole_squares: np.ndarray
    """The number of whole squares round each of the (M + 1, N + 1) nodes. Each gives it a weight of a quarter."""
    vertices: np.ndarray
    """Vertices of the cut squares' polygons, as rows like those of `Chords.polygons`. One may occur several times."""
    vertex_weights: np.ndarray


def _at_corner(array: np.ndarray, corner: int) -> np.ndarray:
    """Given an array over all nodes, return its value at one corner of each square."""
    di, dj = CORNERS[corner % 4]
    rows, columns = array.shape
    return array[di : di + rows - 1, dj : dj + columns - 1]


def _corner_vertices(squares: Nodes, corner: int) -> np.ndarray:
    """Return one corner of each of some squares, as rows of a vertex's four columns."""
    node = np.column_stack(squares) + CORNERS[corner % 4]
    return np.hstack([node, node]).astype(float)


def _wall_vertices(cut: Cut, squares: Nodes, corner: int, towards: int, neighbour: int) -> np.ndarray:
    """Return the ends of the arms that run from one corner of some squares towards another, which is that neighbour."""
    vertices = _corner_vertices(squares, corner)
    arms = cut.arms_at(neighbour, *vertices[:, NODE].astype(int).T)
    vertices[:, POSITION] += arms[:, None] * np.subtract(CORNERS[towards % 4], CORNERS[corner])
    return vertices


class _State(NamedTuple):
    """The state of the corners and edges of a square. Each field is indexed by the corner or the edge.

    For many squares at once, the indices of the square follow that index.
    """

    present: np.ndarray
    """Whether the corner is interior or on a wall."""
    interior: np.ndarray
    forward_is_whole: np.ndarray
    """Whether the arm along the edge from its first corner is a whole step."""
    backward_is_whole: np.ndarray
    """The same, for the arm back from its second corner."""

    @classmethod
    def of_all_squares(cls, cut: Cut) -> "_State":
        is_present = cut.interior | cut.on_wall
        return cls(
            np.array([_at_corner(is_present, k) for k in range(4)]),
            np.array([_at_corner(cut.interior, k) for k in range(4)]),
            np.array([_at_corner(cut.is_whole(_FORWARD[k]), k) for k in range(4)]),
            np.array([_at_corner(cut.is_whole(_BACKWARD[k]), k + 1) for k in range(4)]),
        )

    def unbroken(self) -> np.ndarray:
        """Flag the edges that join two present corners, and that no wall crosses."""
        return self.present & np.roll(self.present, -1, axis=0) & self.forward_is_whole

    def chains(self) -> Iterator[list[int]]:
        """Group the present corners of one square into chains that unbroken edges join, each in anticlockwise order."""
        unbroken = self.unbroken()
        if unbroken.all():
            yield [0, 1, 2, 3]
        for first in range(4):
            if self.present[first] and not unbroken[first - 1]:
                chain = [first]
                while unbroken[chain[-1]]:
                    chain.append((chain[-1] + 1) % 4)
                yield chain


def _by_state(state: _State, chosen: np.ndarray) -> Iterator[tuple[_State, Nodes]]:
    """Yield each state that one of the chosen squares is in, with all the chosen squares that are in it."""
    i, j = np.nonzero(chosen)
    flags = np.concatenate([field[:, i, j] for field in state])
    codes = (1 << np.arange(len(flags))) @ flags
    for code in np.unique(codes):
        alike = np.flatnonzero(codes == code)
        yield _State(*flags[:, alike[0]].reshape(len(state), 4)), (i[alike], j[alike])


def _triangles(halved: np.ndarray, corner: int) -> Iterator[_Polygons]:
    """Yield the two halves of the flagged squares, on either side of the diagonal from a corner."""
    if not halved.any():
        return
    i, j = np.nonzero(halved)
    for start in (corner, corner + 2):
        yield _Polygons((i, j), np.stack([_corner_vertices((i, j), k) for k in range(start, start + 3)], axis=1))


def _closed_chains(cut: Cut, state: _State, squares: Nodes) -> Iterator[_Polygons]:
    """Close each chain of corners by a chord, in squares of one state. Yield the polygons that are in the region."""
    for chain in state.chains():
        # The chain's corners come first, and then the points at which the short arms from its ends meet the wall.
        first, last = chain[0], chain[-1]
        vertices = [_corner_vertices(squares, corner) for corner in chain]
        if not state.forward_is_whole[last]:
            vertices.append(_wall_vertices(cut, squares, last, last + 1, _FORWARD[last]))
        if not state.backward_is_whole[first - 1]:
            vertices.append(_wall_vertices(cut, squares, first, first - 1, _BACKWARD[first - 1]))
        if len(vertices) < 3:
            continue
        polygons = _Polygons(squares, np.stack(vertices, axis=1))
        if state.interior[chain].any():
            yield polygons
        else:
            # A polygon whose vertices are all on the wall may lie on either side of it, so its centre decides.
            centres = polygons.vertices[:, :, POSITION].mean(1)
            yield polygons.where(cut.contains(*centres.T))


def divide(cut: Cut) -> Chords:
    """Find the whole squares of a region, and the polygons that its walls leave of the others."""
    state = _State.of_all_squares(cut)
    interior = state.interior
    is_unbroken = state.unbroken().all(0)
    # A body of no thickness may run along the diagonal from corner 0, or from corner 1. Both ends of that diagonal are
    # then on a wall, and the other two corners are interior.
    halved = [is_unbroken & ~interior[k] & ~interior[k + 2] & interior[k + 1] & interior[k - 1] for k in (0, 1)]
    not_halved = ~(halved[0] | halved[1])
    whole = is_unbroken & interior.any(0) & not_halved
    partial = state.present.any(0) & ~whole & not_halved

    by_form = [*_triangles(halved[0], 0), *_triangles(halved[1], 1)]
    for own_state, squares in _by_state(state, partial):
        by_form += _closed_chains(cut, own_state, squares)
    return Chords(whole, by_form)


def quadrature(chords: Chords) -> Quadrature:
    """Return the trapezoidal rule on the whole squares, and its counterpart on triangles for the cut ones.

    A whole square gives a quarter of its area to each corner. A polygon is divided into a fan of triangles from its
    first vertex, and each triangle gives a third of its area to each of its own vertices.
    """
    rows, columns = chords.whole.shape
    whole_squares = np.zeros((rows + 1, columns + 1), np.uint8)
    for di, dj in CORNERS:
        whole_squares[di : di + rows, dj : dj + columns] += chords.whole

    fans = [np.zeros((0, 3, 4))]
    for _, vertices in chords.by_form:
        fans += [vertices[:, [0, k, k + 1]] for k in range(1, vertices.shape[1] - 1)]
    triangles = np.concatenate(fans)  # (triangle, vertex, column)
    areas = np.linalg.det(triangles[:, 1:, POSITION] - triangles[:, :1, POSITION]) / 2
    return Quadrature(whole_squares, triangles.reshape(-1, 4), np.repeat(areas / 3, 3))
