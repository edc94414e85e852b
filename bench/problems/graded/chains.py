"""Move nodes onto the outlines, so that each outline becomes a *chain* of *chords* from node to node.

Wherever an outline crosses a link, one end of that link moves onto it. Successive crossings lie on the edges of one
cell, so each chord is an edge or a diagonal of a cell, and the stencil keeps to nine points.

The nearer end moves, if it is free. Where two outlines cross one link, each takes an end. So a layer, a gap or a slit
that is thinner than a cell still has a chain along each face, with one row of flat triangles between them.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.domains import Pair
from bench.problems.graded.crossings import Crossings, find_crossings, snapped, successors
from bench.problems.graded.curves import Curves

_NONE = -1
_CROSSINGS_OF_A_NODE = 4
"""A node has four links, so it can serve a run of at most this many crossings."""
_LARGEST_SHIFT = 0.25
"""A node shifts off its outline by at most this share of the step to the next grid line."""


class Chords(NamedTuple):
    """The straight edges that stand for the outlines, each from the node `start` to the node `end`."""

    start: np.ndarray
    end: np.ndarray
    outline: np.ndarray
    arc: np.ndarray
    """The arc at `start`."""
    length: np.ndarray
    """The length of the outline, and not of the chord, between the two nodes."""
    bulge: np.ndarray
    """The area between the outline and the chord. It is positive if the outline lies to the right."""

    def where(self, chosen: np.ndarray) -> "Chords":
        return Chords(*(array[chosen] for array in self))


class Misfits(NamedTuple):
    """Points, as x + iy, at which the grid fails to follow an outline, and the index of that outline."""

    points: np.ndarray
    outline: np.ndarray


class Chains(NamedTuple):
    """The chords of all the outlines, and the positions, as x + iy, of all the nodes."""

    chords: Chords
    on_outline: np.ndarray
    """Flags the nodes that are on an outline, or next to a crossing that no node has taken."""
    feet: np.ndarray
    """The positions with the nodes right on their outlines. Conditions are evaluated there."""
    positions: np.ndarray
    """The corners of the elements. They lie a little outside a curve, so that its chords enclose the true area."""
    misfits: Misfits


def make_chains(curves: Curves, lines: Pair, tolerance: float) -> Chains:
    crossings = find_crossings(curves, lines, tolerance)
    is_on_side = np.ones((len(lines[0]), len(lines[1])), bool)
    is_on_side[1:-1, 1:-1] = False
    node, leader = _assign_nodes(crossings, curves, is_on_side.ravel())
    arc = _arcs_of_nodes(crossings, node, leader, curves)

    # A run of crossings that share a node is one stop on the chain.
    stops = np.flatnonzero(leader == np.arange(len(leader)))
    following = stops[successors(crossings.outline[stops], curves)]
    start, end = (each[node[stops] != node[following]] for each in (stops, following))
    outline = crossings.outline[start]
    length = curves.distance(arc[start], arc[end], outline)
    chords = Chords(node[start], node[end], outline, arc[start], length, curves.bulge(arc[start], arc[end], outline))

    feet = (lines[0][:, None] + 1j * lines[1]).ravel()
    is_end = np.isin(crossings.arc[stops], curves.arc[np.concatenate([curves.first, curves.last])])
    is_vertex = is_end & ~curves.is_loop[crossings.outline[stops]]
    moved = stops[~crossings.at_node[stops] | is_vertex]
    feet[node[moved]] = _on_lines(curves.at(arc[moved]), lines, tolerance)
    # A node on a side may move only along it, which a vertex does if there are too few lines for it to have its own.
    on_lines = feet.reshape(is_on_side.shape)
    on_lines.real[[0, -1]] = lines[0][[0, -1], None]
    on_lines.imag[:, [0, -1]] = lines[1][[0, -1]]

    lost = np.flatnonzero(node == _NONE)
    displaced = stops[np.abs(feet[node[stops]] - curves.at(arc[stops])) > 4 * tolerance]
    failed = np.concatenate([lost, displaced])
    on_outline = np.zeros(len(feet), bool)
    for nodes in (node[stops], crossings.lower[lost], crossings.upper[lost]):
        on_outline[nodes] = True

    is_pinned = is_on_side.flatten()
    is_pinned[node[stops[is_vertex]]] = True
    positions = _with_true_areas(feet, chords, is_pinned, lines, tolerance)
    misfits = Misfits(curves.at(crossings.arc[failed]), crossings.outline[failed])
    return Chains(chords, on_outline, feet, positions, misfits)


def _on_lines(points: np.ndarray, lines: Pair, tolerance: float) -> np.ndarray:
    return snapped(lines[0], points.real, tolerance) + 1j * snapped(lines[1], points.imag, tolerance)


def _assign_nodes(crossings: Crossings, curves: Curves, is_on_side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the node that serves each crossing, and the crossing for whose sake that node moves: the run's leader."""
    index = np.arange(len(crossings.arc))
    node = np.where(crossings.at_node, crossings.lower, _NONE)
    leader = np.where(crossings.at_node, index, _NONE)
    is_taken = is_on_side.copy()
    is_taken[node[crossings.at_node]] = True
    following = successors(crossings.outline, curves)
    preceding = index.copy()
    has_next = following != index
    preceding[following[has_next]] = index[has_next]

    def claim(wanted: np.ndarray, priority: np.ndarray) -> None:
        """Give each free node to the crossing that wants it with the least `priority`. Then extend the runs."""
        claims = np.flatnonzero((node == _NONE) & (wanted != _NONE) & ~is_taken[wanted])
        claims = claims[np.argsort(priority[claims], kind="stable")]
        winners = claims[np.unique(wanted[claims], return_index=True)[1]]
        node[winners] = wanted[winners]
        leader[winners] = winners
        is_taken[wanted[winners]] = True
        for _ in range(_CROSSINGS_OF_A_NODE - 1):
            for beside in (preceding, following):
                joins = (node == _NONE) & ((node[beside] == crossings.lower) | (node[beside] == crossings.upper))
                leader[joins] = leader[beside[joins]]
                node[joins] = node[beside[joins]]

    # An end of a link may move only to the crossing that is next to it.
    order = np.lexsort((crossings.share, crossings.upper, crossings.lower))
    is_new_link = (np.diff(crossings.lower[order]) != 0) | (np.diff(crossings.upper[order]) != 0)
    is_lowest = np.empty(len(index), bool)
    is_highest = np.empty(len(index), bool)
    is_lowest[order] = np.append(True, is_new_link)
    is_highest[order] = np.append(is_new_link, True)
    lower = np.where(is_lowest, crossings.lower, _NONE)
    upper = np.where(is_highest, crossings.upper, _NONE)

    # A crossing that shares its link has no choice, so it goes before one that has.
    has_choice = is_lowest & is_highest
    prefers_lower = np.where(has_choice, crossings.share <= 0.5, is_lowest)
    distance = np.where(prefers_lower, crossings.share, 1 - crossings.share)
    claim(np.where(prefers_lower, lower, upper), distance + has_choice)
    claim(np.where(prefers_lower, upper, lower), 1 - distance)
    return node, leader


def _arcs_of_nodes(crossings: Crossings, node: np.ndarray, leader: np.ndarray, curves: Curves) -> np.ndarray:
    """Return, at each run's leader, the arc to which its node moves.

    That is the mean of the run's arcs, weighted by the inverse square of their distances from the node, in steps. For a
    straight outline it is the foot of the perpendicular.
    """
    served = np.flatnonzero((node != _NONE) & ~crossings.at_node[leader])
    leaders = leader[served]
    steps = np.where(node == crossings.lower, crossings.share, 1 - crossings.share)[served]
    weights = np.maximum(steps, np.finfo(float).eps) ** -2.0
    length = curves.length[crossings.outline[served]]
    offsets = crossings.arc[served] - crossings.arc[leaders]
    offsets -= np.where(curves.is_loop[crossings.outline[served]], length * np.rint(offsets / length), 0)

    count = len(node)
    total = np.bincount(leaders, weights, count)
    mean_offsets = np.bincount(leaders, weights * offsets, count) / np.where(total > 0, total, 1)
    return curves.wrap(crossings.arc + mean_offsets, crossings.outline)


def _with_true_areas(
    feet: np.ndarray, chords: Chords, is_pinned: np.ndarray, lines: Pair, tolerance: float
) -> np.ndarray:
    """Shift the nodes on curves sideways, so that the chords enclose as much as the curves do.

    Otherwise each chord would cut a sliver off. That error is of second order only while the chords are longer than the
    edges of the user's polygon, so it would extrapolate to the circle through that polygon, and not to the polygon.
    """
    curved = chords.where(chords.bulge != 0)
    if not len(curved.start):
        return feet
    nodes, ends = np.unique([curved.start, curved.end], return_inverse=True)
    ends = ends.reshape(2, -1)
    may_shift = ~is_pinned[nodes][ends]
    bulges = np.bincount(ends.ravel(), (may_shift * curved.bulge / np.maximum(may_shift.sum(axis=0), 1)).ravel())

    # Shifting a node by s at right angles to the line between its two neighbours adds s·|line|/2 to the area.
    vectors = feet[chords.end] - feet[chords.start]
    between = np.zeros(len(feet), complex)
    np.add.at(between, chords.start, vectors)
    np.add.at(between, chords.end, vectors)
    between = np.where(between[nodes] != 0, between[nodes], np.inf)
    shifts = -2j * bulges / between.conj()

    limited = []
    for each, index, shift in zip(lines, np.divmod(nodes, len(lines[1])), (shifts.real, shifts.imag), strict=True):
        steps = np.pad(np.diff(each), 1, mode="edge")
        limit = _LARGEST_SHIFT * np.minimum(steps[index], steps[index + 1])
        limited.append(np.where(np.abs(shift) > tolerance, shift.clip(-limit, limit), 0))
    positions = feet.copy()
    positions[nodes] += limited[0] + 1j * limited[1]
    return positions
