"""Diffusion and convection, ∇·(k∇u) - w·∇u, as links along the two coordinates.

Diffusion gives a link the conductance k·(area of its face)/(its length), with k from `conductivity`. Where a Dirichlet
wall crosses a link, the node is linked to the wall instead, by a shorter arm: the Shortley-Weller stencil.

The wind w adds no links of its own. It multiplies each link by a factor that depends on the link's Péclet number:
Scharfetter-Gummel exponential fitting. That tends to central differences in a weak wind and to upwinding in a strong
one, and the links stay positive, so the solution never overshoots.
"""

from collections.abc import Iterator

import numpy as np

from bench.problems.data import sample
from bench.problems.domains import in_coordinate_order, scaled_by
from bench.problems.scheme.conductivity import Conductivity
from bench.problems.scheme.indexing import (
    FACE_NEIGHBOURS,
    LOWER_NEIGHBOUR,
    UPPER_NEIGHBOUR,
    Nodes,
    Points,
    compact,
    direction_and_sign,
    varying_along,
)
from bench.problems.scheme.links import link_midpoints
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term
from kernels.bands import bands
from kernels.neighbours import OPPOSITE

_LARGEST_PECLET = 30
"""Greater Péclet numbers count as this one, so that a link keeps 3e-12 of its conductance, and never vanishes."""
JUMP_RATIO = 4
"""If k on two adjacent links differs by more than this factor, solvers are told that it jumps."""
_SHORT_OF_WALL = 1e-4
"""The share of an arm that is left off its end in testing whether it is unobstructed, since it ends on a wall."""


def diffusion_and_convection(mesh: Mesh) -> Iterator[Term]:
    """Yield the links between nodes, and then those from nodes to Dirichlet walls."""
    conductivity = Conductivity(mesh)
    for direction in (0, 1):
        yield from _links_between_nodes(mesh, conductivity, direction)
    for neighbour in FACE_NEIGHBOURS:
        yield from _links_to_walls(mesh, conductivity, neighbour)


def _links_between_nodes(mesh: Mesh, conductivity: Conductivity, direction: int) -> Iterator[Term]:
    """Yield each node's link to its lower neighbour along a direction, and then that to its upper one."""
    axis = mesh.axes[direction]
    points, used = link_midpoints(mesh, direction)
    if mesh.grid.apertures is None:
        face_share = mesh.cell_shares[1 - direction]
        k = conductivity.near_sides(direction) if mesh.sides_only else conductivity(direction, points, axis.step, used)
    else:
        face_share = mesh.grid.apertures.faces[direction]
        k = conductivity(direction, points, axis.step, used, face_share)

    # So far the arrays have an entry for each face, which the two nodes beside it share.
    metric = mesh.domain.conductance(mesh.axes, direction, *points)
    conductance = scaled_by(compact(scaled_by(k, metric)), face_share) / axis.step**2
    if used is not None:
        conductance = conductance * used
    peclet = _peclet_numbers(mesh, direction, points, axis.step, k, used)
    # Only solvers ask about jumps, and the whole mesh is never solved.
    jumps = not mesh.whole and (mesh.grid.has_zero_conductivity or _has_jumps(k))
    convective = bool(np.any(peclet))

    if convective:
        below, _ = _at_nodes(mesh, direction, conductance * bernoulli(-compact(peclet)))
        _, above = _at_nodes(mesh, direction, conductance * bernoulli(compact(peclet)))
    else:
        below, above = _at_nodes(mesh, direction, conductance)
    for neighbour, link in ((LOWER_NEIGHBOUR[direction], below), (UPPER_NEIGHBOUR[direction], above)):
        yield Term(
            links={neighbour: mesh.divided_by_widths(direction, link)},
            symmetric=not convective,
            jumps=jumps,
            convective=convective,
        )


def _at_nodes(mesh: Mesh, direction: int, on_faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the value on the face below each node of the mesh, and that on the face above. They may share memory.

    Node i has face i - 1 below it, and face i above it. Beyond a side that is not periodic, the value is zero.
    """
    axis = mesh.axes[direction]
    lines = mesh.box[direction]
    if on_faces.shape[direction] == 1:
        nodes = np.arange(lines.start, lines.stop)
        has_face_below = varying_along(direction, axis.periodic | (nodes > 0))
        has_face_above = varying_along(direction, axis.periodic | (nodes < axis.intervals))
        return on_faces * has_face_below, on_faces * has_face_above

    last_face = on_faces.take([-1], direction)
    beyond = last_face if axis.periodic else np.zeros_like(last_face)
    padded = np.concatenate([beyond, on_faces, beyond], direction)
    below = in_coordinate_order(direction, lines, slice(None))
    above = in_coordinate_order(direction, slice(lines.start + 1, lines.stop + 1), slice(None))
    return padded[below], padded[above]


def _has_jumps(k: np.ndarray) -> bool:
    """Say whether adjacent values differ by more than `JUMP_RATIO`. Zeros are outside the region, and do not count."""

    def jumps_up(before: np.ndarray, after: np.ndarray) -> bool:
        return bool(((before > 0) & (after > JUMP_RATIO * before)).any())

    for rows in bands(*k.shape):
        band = k[rows.start : rows.stop + 1]  # It overlaps the next by a row.
        if band.max() <= JUMP_RATIO * band.min():
            continue
        adjacent = ((band[1:], band[:-1]), (band[:, 1:], band[:, :-1]))
        if any(jumps_up(first, second) or jumps_up(second, first) for first, second in adjacent):
            return True
    return False


def _peclet_numbers(
    mesh: Mesh, direction: int, points: Points, length: np.ndarray | float, k: np.ndarray, used: np.ndarray | None
) -> np.ndarray | float:
    """Return w·(physical length)/k for the links along a direction that are centred on `points`.

    It is positive where the wind blows towards the higher coordinate. `length` is in units of that coordinate.
    """
    if mesh.problem.wind is None:
        return 0.0
    speed = sample(f"wind[{direction}]", mesh.problem.wind[direction], *points, used)
    # A link along one direction lies on a line across the other, so that line's arc length is the link's.
    return speed * length * mesh.domain.arc(mesh.axes, 1 - direction, *points) / np.where(k > 0, k, np.inf)


def bernoulli(peclet: np.ndarray | float) -> np.ndarray:
    """Return z/(exp(z) - 1), the Scharfetter-Gummel factor on a link whose Péclet number is z.

    z is positive if the wind blows from the node towards its neighbour. So the link to a neighbour downstream is
    weakened, and that to one upstream is strengthened.
    """
    z = np.minimum(peclet, _LARGEST_PECLET)
    return np.divide(z, np.expm1(z), out=np.ones_like(z, float), where=z != 0)


def _links_to_walls(mesh: Mesh, conductivity: Conductivity, neighbour: int) -> Iterator[Term]:
    """Yield the Shortley-Weller links of the nodes that meet a Dirichlet wall on the way to one neighbour.

    The wall's value g is known, so link·(g - u) is a diagonal term and a load. There is one term for each wall.
    """
    grid = mesh.grid
    if grid.cut is None:
        return
    (i, j), arm = mesh.short_arms(neighbour)
    if not len(i):
        return
    direction, sign = direction_and_sign(neighbour)
    axis = mesh.axes[direction]

    # The arms' ends and midpoints are in steps, and have the shape (2, arms).
    ends = np.array([i + mesh.box[0].start, j + mesh.box[1].start], float)
    ends[direction] += sign * arm
    face_share = _face_shares_of_arms(mesh, neighbour, (i, j), ends.T)
    ends[direction] %= axis.intervals  # an arm may cross a periodic seam
    midpoints = ends.copy()
    midpoints[direction] -= sign * arm / 2

    points = grid.coordinates_at(*midpoints)
    length = arm * axis.step
    is_open = face_share > 0
    k = conductivity(direction, points, length, is_open)
    peclet = sign * _peclet_numbers(mesh, direction, points, length, k, is_open)
    metric = mesh.domain.conductance(mesh.axes, direction, *points)
    conductance = k * metric * face_share / (arm * mesh.widths_at(direction, (i, j)) * axis.step**2)
    link = conductance * bernoulli(peclet)
    wall_values = grid.wall_values(*ends)

    if mesh.whole and mesh.problem.wind is not None:
        # The wind makes the diffusive flux vary along an arm. `link` gives it at the node, but the wall's flux is that
        # at the other end. This term names no side, so `Fluxes` finds the node out of balance by the difference, and
        # takes that off the wall's flux.
        difference = link - conductance * bernoulli(-peclet)
        yield Term(diagonal_term=difference, load=difference * wall_values, nodes=(i, j))

    load = link * wall_values
    wall_of_arm = grid.cut.nearest(*ends)
    for wall in np.unique(wall_of_arm):
        own = wall_of_arm == wall
        name = grid.cut.names[wall]
        yield Term(diagonal_term=link[own], load=load[own], nodes=(i[own], j[own]), side=name, symmetric=False)


def _face_shares_of_arms(mesh: Mesh, neighbour: int, nodes: Nodes, ends: np.ndarray) -> np.ndarray:
    """Return the share of a whole face through which each arm conducts. `ends` has a row (i, j) for each, in steps.

    That is the open share of the node's face towards the neighbour. But a wall with a flux may close that face behind
    the Dirichlet wall. An arm that reaches its end unobstructed then still conducts, and takes the open share of the
    opposite face or of the cell, whichever is greater.
    """
    apertures = mesh.grid.apertures
    if apertures is None:
        direction, _ = direction_and_sign(neighbour)
        return np.broadcast_to(mesh.cell_shares[1 - direction], mesh.shape)[nodes]

    import shapely

    face_share = apertures.open_towards(neighbour)[nodes]
    starts = np.column_stack(nodes).astype(float)
    stops = starts + (1 - _SHORT_OF_WALL) * (ends - starts)
    is_unobstructed = shapely.covers(apertures.tiled, shapely.linestrings(np.stack([starts, stops], axis=1)))
    substitute = np.maximum(apertures.open_towards(OPPOSITE[neighbour]), apertures.area)[nodes]
    return np.where(face_share > 0, face_share, np.where(is_unobstructed, substitute, 0.0))
