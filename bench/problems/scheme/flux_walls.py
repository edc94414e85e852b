"""The terms of the walls and bodies that have a flux condition: the boundary fluxes of the cut cells.

A wall is divided into straight segments, each of which bounds the cell of one node. As in `flux_sides`, the condition
gives the flux in through a unit of area as q = inflow - conductance·u. But that u is the wall's, and the node lies at
some depth from the wall. With the resistance R = depth/k between them, u at the wall is u at the node + R·q, and so::

    q = (inflow - conductance·u at the node) / (1 + conductance·R)

The denominator is called the *series factor* here: it is the resistance of the wall and of the depth in series,
relative to the wall's own. The node of a cut cell may lie beyond the wall, and its depth and R are then negative.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.problems.boundary import Surface
from bench.problems.data import Datum, sample
from bench.problems.scheme.conductivity import k_along
from bench.problems.scheme.indexing import FACE_NEIGHBOURS, Points, direction_and_sign
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term
from kernels.neighbours import OFFSETS, OPPOSITE

if TYPE_CHECKING:
    from bench.problems.geometry.apertures import BoundarySegments

_LEAST_SERIES_FACTOR = 0.01
"""The series factor is kept at least this large. At zero the flux would be infinite, and below it would change sign."""
_INSET = 1e-6
"""k and the wind are sampled this many steps into the region, since they may jump at the wall."""
_LARGEST_PECLET = 2
"""The Péclet number between a node and its wall is clipped to ± this, which bounds the correction for the wind."""
_SHORTEST_LINK = 0.1
"""When a node is moved, a link keeps a length of at least this share of the move, so it gains tenfold at most."""
_TINY = 1e-300
"""The least k by which a depth is divided."""


class _NodeMoves(NamedTuple):
    """Nodes that lie too far beyond a wall, and are treated as if they lay nearer to it by `distance`.

    `nodes` has a row (i, j) for each, and `normal` a row with the wall's mean outward normal. `k` is normal to it.
    """

    nodes: np.ndarray
    normal: np.ndarray
    distance: np.ndarray
    k: np.ndarray


class _WallGeometry:
    """The segments of one wall, measured in the domain's coordinates. Arrays have an entry or a row for each segment.

    Attributes:
        length: The segment's length.
        normal: Its unit normal, which points out of the region.
        depth: The distance from its node to it, along that normal.
        points: Its middle.
        inner_points: A point just inside the region from there.
        nodes: The distinct nodes of the segments, as rows (i, j). Unlike the others, this has a row for each node.
        node_of_segment: The place of its node in `nodes`.
    """

    def __init__(self, mesh: Mesh, segments: "BoundarySegments") -> None:
        grid = mesh.grid
        steps = np.array([axis.step for axis in mesh.axes])
        tangent = (segments.end - segments.start) * steps
        self.length = np.hypot(*tangent.T)
        # The region lies to the left of each segment, so a quarter turn clockwise points out of it.
        self.normal = np.column_stack([tangent[:, 1], -tangent[:, 0]]) / self.length[:, None]

        middles = (segments.start + segments.end) / 2
        self.depth = ((middles - segments.node) * steps * self.normal).sum(axis=1)
        self.points: Points = grid.coordinates_at(*grid.wrap(middles).T)
        self.inner_points: Points = grid.coordinates_at(*grid.beside(segments, _INSET).T)

        flat_nodes = segments.node[:, 0] * mesh.shape[1] + segments.node[:, 1]
        _, first_segment, self.node_of_segment = np.unique(flat_nodes, return_index=True, return_inverse=True)
        self.nodes = segments.node[first_segment]

    def mean_by_node(self, values: np.ndarray | float) -> np.ndarray:
        """Return the mean of a value over the segments of each of `nodes`, weighted by their lengths."""
        return np.bincount(self.node_of_segment, values * self.length) / np.bincount(self.node_of_segment, self.length)


def wall_terms(mesh: Mesh) -> Iterator[Term]:
    """Yield the terms of each wall with a flux condition, and then one for the nodes that lie too far beyond them."""
    if not mesh.grid.flux_walls:
        return
    all_moves = []
    for name, segments in mesh.grid.wall_segments().items():
        if not len(segments.side):
            continue
        terms, moves = _terms_of_wall(mesh, name, segments)
        yield from terms
        if moves is not None:
            all_moves.append(moves)
    if all_moves:
        joined = _NodeMoves(*(np.concatenate(parts) for parts in zip(*all_moves, strict=True)))
        yield _shortened_links(mesh, joined)


def _terms_of_wall(mesh: Mesh, name: str, segments: "BoundarySegments") -> tuple[list[Term], _NodeMoves | None]:
    """Return one wall's terms, and the nodes that must move to keep their series factors positive, if any."""
    wall = _WallGeometry(mesh, segments)
    k = _normal_k(mesh, wall)

    def evaluate(letter: str, datum: Datum) -> np.ndarray:
        return sample(f"{letter} on {name}", datum, *wall.points)

    surface = Surface(name, wall.points, evaluate, lambda: k)
    conductance, inflow = mesh.problem.sides[name].checked_flux_coefficients(surface)

    # All the segments of a node share one resistance and one series factor.
    node_k = wall.mean_by_node(k)
    node_conductance = wall.mean_by_node(conductance)
    resistance = wall.mean_by_node(wall.depth) / np.maximum(node_k, _TINY)
    series_factor = 1 + node_conductance * resistance

    # The negative resistance of a node beyond the wall must not outweigh the wall's own. Such a node moves towards the
    # wall until its series factor is the least that is allowed.
    moves = None
    too_far = (series_factor < _LEAST_SERIES_FACTOR) & (resistance < 0)
    if too_far.any():
        distance = (_LEAST_SERIES_FACTOR - series_factor[too_far]) * node_k[too_far] / node_conductance[too_far]
        node_normal = np.column_stack([wall.mean_by_node(component) for component in wall.normal.T])
        moves = _NodeMoves(wall.nodes[too_far], node_normal[too_far], distance, node_k[too_far])

    metric = mesh.domain.conductance(mesh.axes, 0, *wall.points)  # r if axisymmetric, and otherwise 1
    area = wall.length * metric / (mesh.axes[0].step * mesh.axes[1].step)
    weight = area / np.maximum(series_factor, _LEAST_SERIES_FACTOR)[wall.node_of_segment]
    nodes = (segments.node[:, 0], segments.node[:, 1])
    terms = [Term(diagonal_term=weight * conductance, load=weight * inflow, nodes=nodes, side=name)]

    if mesh.problem.wind is not None:
        # Along the wind, the diffusive flux grows exponentially, so at the node it is exp(-Péclet) times the wall's.
        # The difference is a term with no side, since it does not pass through the wall.
        peclet = _outward_wind(mesh.problem.wind, wall) * resistance[wall.node_of_segment]
        correction = weight * np.expm1(np.clip(-peclet, -_LARGEST_PECLET, _LARGEST_PECLET))
        terms.append(Term(diagonal_term=correction * conductance, load=correction * inflow, nodes=nodes))
    return terms, moves


def _normal_k(mesh: Mesh, wall: _WallGeometry) -> np.ndarray:
    """Return n·k·n on each segment. A tensor has no xy here, since that is refused together with such walls."""
    xx, yy = (sample(*k_along(mesh, direction), *wall.inner_points) for direction in (0, 1))
    return wall.normal[:, 0] ** 2 * xx + wall.normal[:, 1] ** 2 * yy


def _outward_wind(wind: tuple[Datum, Datum], wall: _WallGeometry) -> np.ndarray:
    """Return w·n on each segment."""
    wx, wy = (sample("wind", component, *wall.inner_points) for component in wind)
    return wall.normal[:, 0] * wx + wall.normal[:, 1] * wy


def _shortened_links(mesh: Mesh, moves: _NodeMoves) -> Term:
    """Return the conductance that the links of moved nodes gain by becoming shorter.

    A link into the region spans some length L along the wall's normal. A move by δ leaves L - δ, so the link's
    conductance grows by the share δ/(L - δ). Both of its ends get that, which keeps the matrix symmetric.
    """
    grid = mesh.grid
    assert grid.apertures is not None and grid.in_region is not None
    links = {neighbour: np.zeros(mesh.shape) for neighbour in FACE_NEIGHBOURS}
    for neighbour in FACE_NEIGHBOURS:
        direction, sign = direction_and_sign(neighbour)
        step = mesh.axes[direction].step
        other_ends = (moves.nodes + OFFSETS[neighbour]) % mesh.shape

        normal_span = -sign * moves.normal[:, direction] * step
        leads_into_region = (normal_span > 0) & grid.in_region[*other_ends.T]
        shortened_span = np.maximum(normal_span - moves.distance, _SHORTEST_LINK * moves.distance)
        gain = np.where(leads_into_region, moves.distance / shortened_span, 0)

        face_share = grid.apertures.open_towards(neighbour)[*moves.nodes.T]
        midpoints = grid.coordinates_at(*((moves.nodes + other_ends) / 2).T)
        metric = mesh.domain.conductance(mesh.axes, direction, *midpoints)
        extra = gain * moves.k * face_share * metric / step**2
        np.add.at(links[neighbour], tuple(moves.nodes.T), extra)
        np.add.at(links[OPPOSITE[neighbour]], tuple(other_ends.T), extra)
    return Term(links=links)
