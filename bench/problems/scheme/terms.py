"""The parts of the equation inside the region."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bench.problems.data import require, sample
from bench.problems.domains import Mapped
from bench.problems.media import Tensor
from bench.problems.problem import PointSources
from bench.problems.scheme.conductivity import Conductivity, sample_k
from bench.problems.scheme.mesh import Mesh, Nodes, along, compact
from bench.problems.scheme.volumes import integrated
from kernels.stencil import OFFSETS

_STRONGEST_WIND = 30
"""Greater Péclet numbers count as this one, so that a link keeps 3e-12 of its conductance, and never vanishes."""


@dataclass
class Term:
    """What flows into each node: Σ links[k]·(its k-th neighbour - u) - loss·u + load.

    The arrays broadcast over the mesh, except that with `at`, loss and load are lists for those nodes.
    `side` names the side or wall through which it flows, if any.
    """

    links: dict[int, np.ndarray] = field(default_factory=dict)
    loss: Any = 0.0
    load: Any = 0.0
    at: Nodes | None = None
    side: str = ""
    symmetric: bool = True
    jumps: bool = False
    convective: bool = False


def _has_jumps(k: np.ndarray) -> bool:
    """Say whether adjacent values differ severalfold. Zeros are outside the region."""
    pairs = ((k[1:], k[:-1]), (k[:, 1:], k[:, :-1]))
    return any(((a > 0) & (b > 4 * a)).any() for pair in pairs for a, b in (pair, pair[::-1]))


def _peclet(mesh: Mesh, d: int, points: Any, length: Any, k: np.ndarray, used: np.ndarray | None = None) -> Any:
    if mesh.problem.wind is None:
        return 0.0
    speed = sample(f"wind[{d}]", mesh.problem.wind[d], points[0], points[1], used)
    return speed * length * mesh.domain.arc(mesh.axes, 1 - d, *points) / np.where(k > 0, k, np.inf)


def _fitted(peclet: Any) -> Any:
    """Return the factor on a link along which the wind blows away from the node (Scharfetter and Gummel)."""
    z = np.minimum(peclet, _STRONGEST_WIND)
    return np.divide(z, np.expm1(z), out=np.ones_like(z, float), where=z != 0)


def middles(mesh: Mesh, d: int) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the middles of the links along d, and unless all are, which join two nodes of the region."""
    axis, points, used, grid = mesh.axes[d], list(mesh.points), None, mesh.grid
    points[d] = np.expand_dims(axis.low + axis.step * (np.arange(axis.intervals) + 0.5), 1 - d)
    if grid.cut is not None:
        lower, upper = list(mesh.box), list(mesh.box)
        lower[d], upper[d] = slice(0, -1), slice(1, None)
        used = (grid.cut.interior[*lower] | grid.cut.interior[*upper]) & (grid.cut.arms(2 * d + 1)[*lower] == 1)
    if grid.apertures is not None:
        across = mesh.axes[1 - d]
        points[1 - d] = across.wrap(points[1 - d] + across.step * grid.apertures.face_centre[d].astype(float))
        used = (grid.apertures.faces[d] > 0) & (True if used is None else used)
    return points, used


def _between_nodes(mesh: Mesh, conductivity: Conductivity, d: int) -> Iterator[Term]:
    axis, apertures, (points, used) = mesh.axes[d], mesh.grid.apertures, middles(mesh, d)
    share = mesh.shares[1 - d] if apertures is None else apertures.faces[d]
    k = conductivity(d, points, axis.step, used, None if apertures is None else share)
    faces = compact(k * mesh.domain.conductance(mesh.axes, d, *points)) * share / axis.step**2
    faces, peclet, jumps = (
        faces if used is None else faces * used,
        _peclet(mesh, d, points, axis.step, k, used),
        _has_jumps(k) or mesh.grid.has_zero_conductivity,
    )
    nodes, convective = np.arange(axis.count)[mesh.box[d]], bool(np.any(peclet))
    for way, face, sign in ((2 * d, nodes - 1, -1), (2 * d + 1, nodes, 1)):
        link = faces * _fitted(sign * compact(peclet)) if convective else faces
        link = link if link.shape[d] == 1 else link.take(face % axis.intervals, d)
        exists = along(d, axis.periodic | ((face >= 0) & (face < axis.intervals)))
        yield Term({way: link * exists / mesh.widths[d]}, symmetric=not convective, jumps=jumps, convective=convective)


def _open_share(mesh: Mesh, way: int, nodes: Nodes, wall: np.ndarray) -> np.ndarray:
    """Return the open share across arms. One that meets its wall before a closed face still counts."""
    apertures = mesh.grid.apertures
    if apertures is None:
        return np.broadcast_to(mesh.shares[1 - way // 2], mesh.shape)[nodes]
    import shapely

    share, start = apertures.open_towards(way)[nodes], np.column_stack(nodes).astype(float)
    sights = shapely.linestrings(np.stack([start, start + (1 - 1e-4) * (wall - start)], axis=1))
    fallback = np.maximum(apertures.open_towards(way ^ 1), apertures.area)[nodes] * shapely.covers(
        apertures.tiled, sights
    )
    return np.where(share > 0, share, fallback)


def _to_walls(mesh: Mesh, conductivity: Conductivity, way: int) -> Iterator[Term]:
    """Shortley and Weller's links, which end on a wall with given values."""
    grid, arms = mesh.grid, mesh.arm(way)
    d, sign, axis, (i, j) = way // 2, 2 * (way % 2) - 1, mesh.axes[way // 2], np.nonzero(arms < 1)
    if grid.cut is None or not len(i):
        return
    arm, wall = arms[i, j], np.array([i + mesh.box[0].start, j + mesh.box[1].start], float)
    wall[d] += sign * arm
    share = _open_share(mesh, way, (i, j), wall.T)
    wall[d] %= axis.intervals
    middle = wall.copy()
    middle[d] -= sign * arm / 2
    points = grid.place(*middle)
    k = conductivity(d, points, arm * axis.step, share > 0)
    peclet = sign * _peclet(mesh, d, points, arm * axis.step, k, share > 0)
    width = np.broadcast_to(mesh.widths[d], mesh.shape)[i, j]
    conductance = k * mesh.domain.conductance(mesh.axes, d, *points) * share / (arm * width * axis.step**2)
    link = conductance * _fitted(peclet)
    given = grid.on_wall(*wall)
    load, owners = link * given, grid.cut.nearest(*wall)
    if mesh.whole and mesh.problem.wind is not None:
        # The wind changes the flux along an arm, and the wall passes the flux at its own end.
        carried = link - conductance * _fitted(-peclet)
        yield Term(loss=carried, load=carried * given, at=(i, j))
    for owner in np.unique(owners):
        own = owners == owner
        yield Term(loss=link[own], load=load[own], at=(i[own], j[own]), side=grid.cut.names[owner], symmetric=False)


def transport(mesh: Mesh) -> Iterator[Term]:
    """Diffusion along the two coordinates, and the wind, which tilts each link."""
    conductivity = Conductivity(mesh)
    for d in (0, 1):
        yield from _between_nodes(mesh, conductivity, d)
    for way in range(4):
        yield from _to_walls(mesh, conductivity, way)


def _on_edges(mesh: Mesh) -> np.ndarray:
    """Return k in each cell between four nodes, from its four links. It is zero if a wall cuts one of them.

    It is the geometric mean, over the two directions, of the harmonic means of opposite links. A mixed derivative
    that is scaled by this cannot outweigh those links, so the operator stays definite where k jumps.
    """
    every = Mesh(mesh.grid, whole=True)
    conductivity, product = Conductivity(every), np.ones((1, 1))
    for d, axis in enumerate(mesh.axes):
        points, used = middles(every, d)
        links = np.broadcast_to(
            conductivity(d, points, axis.step, used) * (1 if used is None else used),
            np.broadcast_shapes(*map(np.shape, points)),
        )
        first, second = (
            links.take(np.arange(mesh.axes[1 - d].intervals) + shift, 1 - d, mode="wrap") for shift in (0, 1)
        )
        product = product * 2 * first * second / np.maximum(first + second, 1e-300)
    return np.sqrt(product)


def _tensor_skew(mesh: Mesh, k: Tensor, centres: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return xy in each cell, as the same share of √(xx·yy) on its edges. Also flag the cells that no wall cuts."""
    edges = _on_edges(mesh)
    uncut = None if mesh.grid.cut is None else edges > 0
    xy, limit = (
        sample("k's xy", k.xy, *centres, uncut),
        np.sqrt(sample_k(mesh, 0, *centres, uncut) * sample_k(mesh, 1, *centres, uncut)),
    )
    require(
        "k's xy",
        (np.abs(xy) < limit) | (limit == 0),
        xy,
        *centres,
        "make xy² less than xx·yy, so that k is positive definite",
    )
    return xy / np.where(limit > 0, limit, 1) * edges * mesh.domain.conductance(mesh.axes, 0, *centres), uncut


def _round_nodes(mesh: Mesh, cells: np.ndarray, beyond: float) -> dict[int, np.ndarray]:
    """Return each node's four cells, by the direction of their diagonals."""
    for d, axis in enumerate(mesh.axes):
        pads = [(1 - d, 1 - d), (d, d)]
        cells = np.pad(cells, pads, "wrap") if axis.periodic else np.pad(cells, pads, constant_values=beyond)
    return {k: cells[int(di > 0) :, int(dj > 0) :][mesh.box] for k, (di, dj) in enumerate(OFFSETS[4:], 4)}


def skew(mesh: Mesh) -> Iterator[Term]:
    """The mixed derivative, as conductances along the two diagonals of each cell."""
    k, uncut = mesh.problem.k, None
    centres = mesh.grid.place(
        *(index + 0.5 for index in np.indices([axis.intervals for axis in mesh.axes], sparse=True))
    )
    if isinstance(mesh.domain, Mapped):
        cells = (_on_edges(mesh) if callable(k) else k) * mesh.domain.skew(mesh.axes, *centres)
    elif isinstance(k, Tensor) and k.skewed:
        cells, uncut = _tensor_skew(mesh, k, centres)
    else:
        return
    links = _round_nodes(mesh, cells / (2 * mesh.axes[0].step * mesh.axes[1].step), 0)
    # Next to a wall with given values, leaving the term out costs only O(h²).
    kept = True if uncut is None or mesh.whole else np.all(list(_round_nodes(mesh, uncut, True).values()), 0)
    yield Term(
        {way: OFFSETS[way][0] * OFFSETS[way][1] * link * kept for way, link in links.items()}, symmetric=uncut is None
    )


def reaction(mesh: Mesh) -> Iterator[Term]:
    yield Term(loss=integrated(mesh, "c", mesh.problem.c))


def _spread(mesh: Mesh, point: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that share a point source, and their shares."""
    grid = mesh.grid
    at = np.array([(axis.wrap(p) - axis.low) / axis.step for axis, p in zip(mesh.axes, point, strict=True)])
    nodes = np.floor(at).astype(int) + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    weights = np.prod(1 - np.abs(nodes - at), axis=1)
    if grid.apertures is not None:  # none of it may be lost in a wall, or cross one
        from bench.problems.geometry.fitting import NearWalls

        reached = NearWalls(grid).patch(at)
        weights = (weights + 1e-12) * (nodes[:, None] == reached).all(-1).any(1)
        weights /= weights.sum() or 1
    return np.where([axis.periodic for axis in mesh.axes], nodes % grid.shape, nodes), weights


def source(mesh: Mesh) -> Iterator[Term]:
    given = mesh.problem.source
    if not isinstance(given, PointSources):
        yield Term(load=-integrated(mesh, "source", given))
        return
    for *point, strength in given.points:
        nodes, weights = _spread(mesh, point)
        nodes -= [part.start for part in mesh.box]
        within = ((nodes >= 0) & (nodes < mesh.shape)).all(1)
        yield Term(load=-strength * weights[within] / mesh.cell_size, at=(nodes[within, 0], nodes[within, 1]))
