"""Give each piece of a divided cell to a node, so that nothing flows through a thin flux wall.

A node has one value, so it cannot stand for both sides of a wall that runs through its cell. It keeps one piece, the
*main* one. Each other piece is merged with the neighbouring cell to which it has the widest opening.

      +--------#----+-------------+
      |        #    :             |      #  a thin wall, which divides P's cell
      |     P  #  b :      E      |      :  the opening from piece b to E's cell
      |        #    :             |
      +--------#----+-------------+

Here P keeps the left piece, and b goes to E. The opening is then within E's own volume, so it is taken off the face
between P and E, which closes that link. This seals a barrier of any thickness, and loses no area and no length of
wall, unless a piece has no neighbour to join.

`piece_search` finds the pieces, and `apertures` calls `separate`. Cells and nodes have the same indices, which here
are those of the lattice of `Borders`.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.geometry.coverage import Borders, Fragments
from bench.problems.geometry.piece_search import NO_PIECE, OUTWARD, FaceOpenings, FoundPieces, find_pieces

NO_OWNER = -1
"""Both indices of the owner of a piece that opens onto no main piece and no undivided cell. It is left out."""

_SIDE_WEIGHT = 2
"""In the choice of the main piece, a step of contact with a side of the box counts as this many cells of area.

The side's condition acts on the node that lies on it, so that node should keep the piece that touches the side.
"""
_WIDTH_DECIMALS = 9
_TIE_BREAK = 1e-11
"""Openings are compared to `_WIDTH_DECIMALS` places, and this much times the face's number settles a tie.

Round-off must not choose between equal openings, or the two copies of a cell at a periodic seam could differ.
"""


class Pieces(NamedTuple):
    """The pieces of the cells that the boundary passes through more than once. Each array has a row for each piece."""

    cell: np.ndarray
    """The indices (i, j) of the cell in which it lies."""
    owner: np.ndarray
    """The indices of the node to which it belongs, or `NO_OWNER`."""
    area: np.ndarray
    """Its area, as a fraction of a whole cell."""
    point: np.ndarray
    """A point at which to sample data for it, in steps: the middle of its widest opening."""


class Faces(NamedTuple):
    """The faces between each cell and the next. Each list has an array over the cells for each direction."""

    length: list[np.ndarray]
    """The open length."""
    moment: list[np.ndarray]
    """The first moment of the open part, about the face's lower end."""


def _best_of_each_group(group: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the index of the highest score in each group. Groups are labelled by integers that are not negative."""
    order = np.lexsort((-score, group))
    starts_group = np.diff(group[order], prepend=-1) != 0
    return order[starts_group]


def _main_pieces(found: FoundPieces, borders: Borders, length_on_side: np.ndarray) -> np.ndarray:
    """Flag the piece that each cell's own node keeps: the largest, with a bonus for touching a side of the box."""
    count = len(found.area)
    in_piece = found.of_fragment != NO_PIECE
    contact = np.bincount(found.of_fragment[in_piece], length_on_side[in_piece], count)
    flat_cell = found.cell @ (len(borders[1]), 1)
    is_main = np.zeros(count, bool)
    is_main[_best_of_each_group(flat_cell, found.area + _SIDE_WEIGHT * contact)] = True
    return is_main


def _opens_onto_main(openings: FaceOpenings, is_main: np.ndarray) -> np.ndarray:
    """Flag the openings beyond which lies a main piece or an undivided cell, and so the next cell's own node."""
    return (openings.piece_beyond == NO_PIECE) | is_main[openings.piece_beyond]


def _owners(found: FoundPieces, is_main: np.ndarray) -> np.ndarray:
    """Return the node to which each piece belongs, as rows (i, j)."""
    openings = found.openings
    owner = np.where(is_main[:, None], found.cell, NO_OWNER)

    candidates = np.flatnonzero(~is_main[openings.piece] & _opens_onto_main(openings, is_main))
    width = openings.length.round(_WIDTH_DECIMALS) + _TIE_BREAK * openings.face
    widest = candidates[_best_of_each_group(openings.piece[candidates], width[candidates])]
    merged = openings.piece[widest]
    owner[merged] = found.cell[merged] + OUTWARD[openings.face[widest]]
    return owner


def _add_to_faces(
    faces: Faces, borders: Borders, openings: FaceOpenings, cells: np.ndarray, chosen: np.ndarray, sign: int
) -> None:
    """Add the chosen openings to `faces`, or with a sign of -1 subtract them.

    `cells` has a row for each opening, and names the cell on whose face it is to count.
    """
    for direction in (0, 1):
        across = 1 - direction
        own = chosen & (OUTWARD[openings.face, direction] != 0)
        # A face is stored with the cell below it.
        cell_below = cells[own] + np.minimum(OUTWARD[openings.face[own]], 0)
        length = sign * openings.length[own]
        from_lower_end = openings.middle[own, across] - borders[across][cell_below[:, across]]
        np.add.at(faces.length[direction], tuple(cell_below.T), length)
        np.add.at(faces.moment[direction], tuple(cell_below.T), length * from_lower_end)


def _move_openings(faces: Faces, borders: Borders, found: FoundPieces, is_main: np.ndarray, owner: np.ndarray) -> None:
    """Correct `faces` for the openings of the pieces that their own nodes do not keep.

    Each such opening is taken off its face. If the nodes that own its two sides are neighbours in the direction that
    it faces, it is added to the face between them. Otherwise no link carries it.
    """
    openings = found.openings
    cell = found.cell[openings.piece]
    outward = OUTWARD[openings.face]
    onto_main = _opens_onto_main(openings, is_main)

    # An opening between two pieces that are not main is listed for both, so it is taken from the lower cell only.
    faces_up = outward.sum(1) > 0
    removed = ~is_main[openings.piece] & (onto_main | faces_up)
    _add_to_faces(faces, borders, openings, cell, removed, sign=-1)

    near_node = owner[openings.piece]
    far_node = np.where(onto_main[:, None], cell + outward, owner[openings.piece_beyond])
    both_owned = (near_node[:, 0] >= 0) & (far_node[:, 0] >= 0)
    are_neighbours = (far_node - near_node == outward).all(1)
    _add_to_faces(faces, borders, openings, near_node, removed & both_owned & are_neighbours, sign=1)


def _sample_points(found: FoundPieces) -> np.ndarray:
    """Return the middle of each piece's widest opening, or its cell's node if it has none."""
    openings = found.openings
    points = found.cell.astype(float)
    widest = _best_of_each_group(openings.piece, openings.length)
    points[openings.piece[widest]] = openings.middle[widest]
    return points


def separate(
    boundary: Fragments, borders: Borders, faces: Faces, length_on_side: np.ndarray
) -> tuple[Pieces, np.ndarray]:
    """Give the pieces of divided cells to nodes, and correct `faces` in place to match.

    `length_on_side` is each fragment's length if it lies along a side of the box, and otherwise 0.
    Return the pieces, and the node to which each fragment of the boundary belongs, as rows (i, j).
    """
    found = find_pieces(boundary, borders)
    if found is None:
        no_pieces = Pieces(np.zeros((0, 2), int), np.zeros((0, 2), int), np.zeros(0), np.zeros((0, 2)))
        return no_pieces, boundary.cell

    is_main = _main_pieces(found, borders, length_on_side)
    owner = _owners(found, is_main)
    _move_openings(faces, borders, found, is_main, owner)

    in_piece = found.of_fragment != NO_PIECE
    fragment_node = np.where(in_piece[:, None], owner[found.of_fragment], boundary.cell)
    return Pieces(found.cell, owner, found.area, _sample_points(found)), fragment_node
