"""Find the separate pieces of the region within each cell. `pieces` then decides which node each belongs to.

A cell can be in several pieces only if the region's boundary passes through it more than once, so only such cells are
searched. The method is that of Weiler and Atherton's polygon clipping. The region lies to the left of its boundary.
So a piece's outline follows the boundary to an *exit* from the cell, then the cell's perimeter anticlockwise to the
next *entry*, then the boundary again, and so on until it closes.

    3       exit  entry     2
      +--<----+###+---<---+        ###  a thin body, between two pieces
      |       |###|       |
      v       ^###v       ^        The numbers are positions on the perimeter, which runs from 0 to 4.
      |       |###|       |        Face k lies between positions k and k + 1.
      +-->----+###+--->---+
    0      entry  exit      1

The cells are unit squares, and positions are in grid steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from bench.problems.geometry.conventions import CORNERS
from bench.problems.geometry.coverage import Borders, Fragments

OUTWARD = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])
"""The outward normals of the bottom, right, top and left faces. This is not the order of the stencil's neighbours."""
_TANGENTS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
"""The direction in which the perimeter runs along each face."""
_FACE_STARTS = np.array(CORNERS)
_RIGHT_FACE = 1

NO_PIECE = -1
"""Stands for the piece in a cell that was not searched, and so is undivided."""


class FaceOpenings(NamedTuple):
    """The stretches of the cells' faces that bound pieces. Each array has a row for each opening."""

    piece: np.ndarray
    face: np.ndarray
    """Its face of the piece's cell, as an index into `OUTWARD`."""
    length: np.ndarray
    middle: np.ndarray
    """The point halfway along it."""
    piece_beyond: np.ndarray
    """The piece on its other side, or `NO_PIECE`. An opening between two pieces is listed for each of them."""


class FoundPieces(NamedTuple):
    """The pieces of all searched cells, numbered from 0. Such a cell may turn out to have only one."""

    of_fragment: np.ndarray
    """The piece that each fragment of the boundary bounds, or `NO_PIECE`."""
    cell: np.ndarray
    """Each piece's cell, as a row of two indices."""
    area: np.ndarray
    openings: FaceOpenings


class _PerimeterPoints(NamedTuple):
    """Points on the perimeters of cells: each one's cell, by its flat number, and its position from 0 to 4."""

    cell: np.ndarray
    position: np.ndarray

    def sort_keys(self) -> np.ndarray:
        # NumPy orders complex numbers by their real part first, and so these by cell, and then round the cell.
        return self.cell + 1j * self.position


def _next_in_ring(ring: np.ndarray) -> np.ndarray:
    """Given each fragment's ring, return the fragment that follows it. A ring's first follows its last."""
    following = np.arange(1, len(ring) + 1)
    firsts = np.flatnonzero(np.diff(ring, prepend=-1))
    lasts = np.r_[firsts[1:], len(ring)] - 1
    following[lasts] = firsts
    return following


def _perimeter_position(points: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """Return the positions of points, given from their cells' lower left corners, on the faces with these normals."""
    face = (outward[:, None] == OUTWARD).all(-1).argmax(1)
    along_face = ((points - _FACE_STARTS[face]) * _TANGENTS[face]).sum(1)
    return face + np.clip(along_face, 0, 1)


def _next_round_cell(candidates: _PerimeterPoints, starts: _PerimeterPoints, anticlockwise: bool) -> np.ndarray:
    """Go round the cell from each start, and return the index of the first candidate met; -1 if the cell has none."""
    keys = candidates.sort_keys()
    order = np.argsort(keys)
    sorted_cells = candidates.cell[order]
    first_in_cell = np.searchsorted(sorted_cells, starts.cell)
    count_in_cell = np.searchsorted(sorted_cells, starts.cell, "right") - first_in_cell

    found = np.searchsorted(keys[order], starts.sort_keys())
    if not anticlockwise:
        found -= 1
    # A search that runs past either end of its cell's candidates comes round to the other end.
    found = first_in_cell + (found - first_in_cell) % np.maximum(count_in_cell, 1)
    return np.where(count_in_cell > 0, order[np.minimum(found, len(keys) - 1)], -1)


def _label_loops(successor: np.ndarray, members: np.ndarray) -> tuple[int, np.ndarray]:
    """Number the closed loops that the fragments `members` form, where each leads on to its `successor`.

    Return the number of loops, and every fragment's loop, which is `NO_PIECE` for one that is no member.
    """
    size = len(members)
    graph_edges = (np.arange(size), np.searchsorted(members, successor[members]))
    count, labels = connected_components(coo_matrix((np.ones(size), graph_edges), (size, size)), directed=False)
    loop = np.full(len(successor), NO_PIECE)
    loop[members] = labels
    return count, loop


def _openings(
    exits: _PerimeterPoints,
    entry_position: np.ndarray,
    piece: np.ndarray,
    corner: np.ndarray,
    strides: tuple[int, int],
) -> FaceOpenings:
    """Follow the perimeter from each exit to the next entry, and divide that arc into one opening for each face.

    `entry_position`, `piece` and `corner` (the cell's lower left one) have a row for each exit. `strides` turns a
    cell's indices into its flat number.
    """
    # An arc may pass position 4, so it is laid out over two laps, which have eight faces.
    arc_end = exits.position + (entry_position - exits.position) % 4
    low = np.maximum(exits.position[:, None], np.arange(8))
    high = np.minimum(arc_end[:, None], np.arange(1, 9))
    arc, lap_face = np.nonzero(high > low)
    face = lap_face % 4
    length = (high - low)[arc, lap_face]
    along_face = (low + high)[arc, lap_face] / 2 - lap_face
    middle = corner[arc] + _FACE_STARTS[face] + along_face[:, None] * _TANGENTS[face]

    # The next cell has the same point on its opposite face, along which its perimeter runs the other way. The piece
    # there is the one whose arc began last before that point.
    opposite_face = (face + 2) % 4
    seen_from_beyond = _PerimeterPoints(exits.cell[arc] + OUTWARD[face] @ strides, opposite_face + 1 - along_face)
    arc_beyond = _next_round_cell(exits, seen_from_beyond, anticlockwise=False)
    piece_beyond = np.where(arc_beyond >= 0, piece[arc_beyond], NO_PIECE)
    return FaceOpenings(piece[arc], face, length, middle, piece_beyond)


def _areas(
    boundary: Fragments, corner: np.ndarray, piece: np.ndarray, openings: FaceOpenings, count: int
) -> np.ndarray:
    """Return the area of each of `count` pieces, as ∮ x dy round its outline. x is measured from the left face."""
    members = piece != NO_PIECE
    dy = (boundary.end - boundary.start)[members, 1]
    x = ((boundary.start + boundary.end) / 2 - corner)[members, 0]
    along_boundary = np.bincount(piece[members], dy * x, count)
    # Of the faces, only the right one contributes: x is 1 there and 0 on the left, and dy is 0 on the other two.
    along_faces = np.bincount(openings.piece, np.where(openings.face == _RIGHT_FACE, openings.length, 0), count)
    return np.maximum(along_boundary + along_faces, 0)


def find_pieces(boundary: Fragments, borders: Borders) -> FoundPieces | None:
    """Trace the pieces of each cell that the boundary passes through more than once. Return None if there is none."""
    # The rows are spaced widely enough that a cell just outside the lattice has a number of its own.
    strides = (len(borders[1]) + 1, 1)
    flat_cell = boundary.cell @ strides
    following = _next_in_ring(boundary.ring)
    leaves_cell = flat_cell[following] != flat_cell
    cells_left, times_left = np.unique(flat_cell[leaves_cell], return_counts=True)
    # A ring that stays within one cell has no exit or entry, and is ignored.
    searched = np.isin(flat_cell, cells_left[times_left > 1]) & np.isin(boundary.ring, boundary.ring[leaves_cell])
    if not searched.any():
        return None

    corner = np.stack([borders[d][boundary.cell[:, d]] for d in (0, 1)], axis=1)
    exiting = np.flatnonzero(leaves_cell & searched)
    exit_normal = boundary.cell[following[exiting]] - boundary.cell[exiting]
    exits = _PerimeterPoints(flat_cell[exiting], _perimeter_position((boundary.end - corner)[exiting], exit_normal))

    before_entering = np.flatnonzero(leaves_cell & searched[following])
    entering = following[before_entering]
    entry_normal = boundary.cell[before_entering] - boundary.cell[entering]
    entry_position = _perimeter_position((boundary.start - corner)[entering], entry_normal)
    entries = _PerimeterPoints(flat_cell[entering], entry_position)

    # Lead each exit on to the next entry of its own cell. The fragments then form one loop for each piece.
    next_entry = _next_round_cell(entries, exits, anticlockwise=True)
    successor = following.copy()
    successor[exiting] = entering[next_entry]
    members = np.flatnonzero(searched)
    count, piece = _label_loops(successor, members)

    cell = np.zeros((count, 2), int)
    cell[piece[members]] = boundary.cell[members]
    openings = _openings(exits, entry_position[next_entry], piece[exiting], corner[exiting], strides)
    return FoundPieces(piece, cell, _areas(boundary, corner, piece, openings, count), openings)
