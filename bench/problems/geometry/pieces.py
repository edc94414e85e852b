"""Cells that a thin wall cuts into separate pieces.

A node has one value, so it keeps one piece of its cell. Each other piece joins the neighbour to which it is
most open. That seals a barrier of any thickness, and keeps every area and length of wall.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from bench.problems.geometry.coverage import Borders, Fragments

# A cell's perimeter runs anticlockwise from 0 to 4, over these faces.
_OUTWARD = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


class Pieces(NamedTuple):
    """Each piece's cell, the node that it belongs to (-1 if none), its area, and a point in it."""

    cell: np.ndarray
    owner: np.ndarray
    area: np.ndarray
    point: np.ndarray


class Faces(NamedTuple):
    """Each cell's upper face across the two directions: its open length, and that one's moment about its lower end."""

    length: list[np.ndarray]
    moment: list[np.ndarray]


class _Strips(NamedTuple):
    """The open stretches of pieces' faces. `other` is the piece beyond, or -1 where that cell is in one piece."""

    piece: np.ndarray
    face: np.ndarray
    length: np.ndarray
    point: np.ndarray
    other: np.ndarray


def _following(ring: np.ndarray) -> np.ndarray:
    following = np.arange(1, len(ring) + 1)
    firsts = np.flatnonzero(np.diff(ring, prepend=-1))
    following[np.r_[firsts[1:], len(ring)] - 1] = firsts
    return following


def _on_perimeter(local: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return where on its perimeter a cell is left, by a step in this direction."""
    face = (step[:, None] == _OUTWARD).all(-1).argmax(1)
    along = np.clip(((local - _CORNERS[face]) * _OUTWARD[(face + 1) % 4]).sum(1), 0, 1)
    return face + along


def _nearest(keys: np.ndarray, wanted: np.ndarray, after: bool) -> np.ndarray:
    """Find the key next after (or before) each wanted one, round the same cell. Keys are cell + i·place."""
    order = np.argsort(keys)
    cells = keys.real[order]
    first, stop = np.searchsorted(cells, wanted.real), np.searchsorted(cells, wanted.real, "right")
    found = np.searchsorted(keys[order], wanted) - (not after)
    return np.where(
        stop > first, order[np.minimum(first + (found - first) % np.maximum(stop - first, 1), len(keys) - 1)], -1
    )


def _first_of_each(group: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the index of each group's highest score."""
    order = np.lexsort((-score, group))
    return order[np.diff(group[order], prepend=-1) != 0]


def _find(cut: Fragments, borders: Borders) -> tuple[np.ndarray, np.ndarray, np.ndarray, _Strips] | None:
    """Return each fragment's piece (-1 in whole cells), the pieces' cells and areas, and their strips."""
    rows = len(borders[1]) + 1
    number, following = cut.cell @ (rows, 1), _following(cut.ring)
    leaving = number[following] != number
    crossed, times = np.unique(number[leaving], return_counts=True)
    chosen = np.isin(number, crossed[times > 1]) & np.isin(cut.ring, cut.ring[leaving])
    if not chosen.any():
        return None
    corner = np.stack([borders[d][cut.cell[:, d]] for d in (0, 1)], axis=1)
    exits, entered = np.flatnonzero(leaving & chosen), np.flatnonzero(leaving & chosen[following])
    entries = following[entered]
    out = _on_perimeter((cut.end - corner)[exits], (cut.cell[following] - cut.cell)[exits])
    into = _on_perimeter((cut.start - corner)[entries], cut.cell[entered] - cut.cell[entries])
    # The region is on a wall's left, so from each exit the perimeter is open up to the next entry.
    next_entry = _nearest(number[entries] + 1j * into, number[exits] + 1j * out, after=True)
    onward = following.copy()
    onward[exits] = entries[next_entry]
    members = np.flatnonzero(chosen)
    graph = coo_matrix(
        (np.ones(len(members)), (np.arange(len(members)), np.searchsorted(members, onward[members]))),
        (len(members),) * 2,
    )
    piece = np.full(len(number), -1)
    count, piece[members] = connected_components(graph, directed=False)
    cells = np.zeros((count, 2), int)
    cells[piece[members]] = cut.cell[members]

    stop = out + (into[next_entry] - out) % 4
    low, high = np.maximum(out[:, None], np.arange(8)), np.minimum(stop[:, None], np.arange(1, 9))
    arc, turn = np.nonzero(high > low)
    face, length, along = turn % 4, (high - low)[arc, turn], (low + high)[arc, turn] / 2 - turn
    beyond = number[exits[arc]] + _OUTWARD[face] @ (rows, 1) + 1j * ((face + 2) % 4 + 1 - along)
    facing = _nearest(number[exits] + 1j * out, beyond, after=False)
    point = corner[exits[arc]] + _CORNERS[face] + along[:, None] * _OUTWARD[(face + 1) % 4]
    strips = _Strips(piece[exits[arc]], face, length, point, np.where(facing >= 0, piece[exits[facing]], -1))
    swept = (cut.end - cut.start)[members, 1] * ((cut.start + cut.end) / 2 - corner)[members, 0]
    area = np.bincount(piece[members], swept, count) + np.bincount(strips.piece, length * (face == 1), count)
    return piece, cells, np.maximum(area, 0), strips


def _add(faces: Faces, borders: Borders, cells: np.ndarray, strips: _Strips, chosen: np.ndarray, sign: int) -> None:
    """Add the chosen strips to the faces of these cells, one for each strip, or with a sign of -1 take them away."""
    for d in (0, 1):
        own = chosen & (_OUTWARD[strips.face, d] != 0)
        lower = cells[own] + np.minimum(_OUTWARD[strips.face[own]], 0)
        length = sign * strips.length[own]
        lever = strips.point[own, 1 - d] - borders[1 - d][lower[:, 1 - d]]
        np.add.at(faces.length[d], tuple(lower.T), length)
        np.add.at(faces.moment[d], tuple(lower.T), length * lever)


def separate(cut: Fragments, borders: Borders, faces: Faces, on_side: np.ndarray) -> tuple[Pieces, np.ndarray]:
    """Correct the `faces` in place. Return the pieces, and the node that each fragment belongs to.

    `on_side` is each fragment's length along the box's side, where its node must stay.
    """
    found = _find(cut, borders)
    if found is None:
        return Pieces(np.zeros((0, 2), int), np.zeros((0, 2), int), np.zeros(0), np.zeros((0, 2))), cut.cell
    piece, cells, area, strips = found
    score = area + 2 * np.bincount(piece[piece >= 0], on_side[piece >= 0], len(area))
    main = np.zeros(len(area) + 1, bool)
    main[[*_first_of_each(cells @ (len(borders[1]), 1), score), -1]] = True
    owner = np.where(main[:-1, None], cells, -1)
    beyond = cells[strips.piece] + _OUTWARD[strips.face]
    # Rounding must not choose between equal doors, or the two copies of a cell at a periodic seam could differ.
    widths = strips.length.round(9) + 1e-11 * strips.face
    doors = np.flatnonzero(~main[strips.piece] & main[strips.other])
    doors = doors[_first_of_each(strips.piece[doors], widths[doors])]
    owner[strips.piece[doors]] = beyond[doors]

    moved = ~main[strips.piece] & (main[strips.other] | (_OUTWARD[strips.face].sum(1) > 0))  # each strip once
    _add(faces, borders, cells[strips.piece], strips, moved, -1)
    near, far = owner[strips.piece], np.where(main[strips.other, None], beyond, owner[strips.other])
    moved &= (far - near == _OUTWARD[strips.face]).all(1) & (near[:, 0] >= 0) & (far[:, 0] >= 0)
    _add(faces, borders, near, strips, moved, 1)

    point, widest = cells.astype(float), _first_of_each(strips.piece, strips.length)
    point[strips.piece[widest]] = strips.point[widest]
    return Pieces(cells, owner, area, point), np.where(piece[:, None] >= 0, owner[piece], cut.cell)
