"""The terms of the sides and walls through which a flux is given."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Surface, stretches
from bench.problems.data import Datum, sample, straddle
from bench.problems.geometry.segments import Segments, mean, wrapped
from bench.problems.media import Piecewise, Tensor
from bench.problems.scheme.conductivity import entry, sample_k
from bench.problems.scheme.mesh import SIDES, Mesh, Nodes, along, compact
from bench.problems.scheme.terms import Term

_LEAST_RESISTANCE = 0.01  # of a wall and the way to its node together, as a share of the wall's own


def _side_bits(mesh: Mesh, d: int, end: int, divided: bool) -> tuple[Nodes, Segments, np.ndarray]:
    """Return the nodes along a side, their stretches of it, and the points that stand for those."""
    e, axis = 1 - d, mesh.axes[1 - d]
    if mesh.cells is None:
        index = np.arange(axis.count + (axis.periodic and divided))
        centre = np.linspace(axis.low, axis.high, axis.intervals + 1)[index]
        low, high = (np.clip(ends, axis.low, axis.high) if divided else ends for ends in axis.around(centre))
        nodes = np.zeros((len(index), 2), int)
        nodes[:, d], nodes[:, e] = end * (mesh.grid.shape[d] - 1), index % axis.count
    else:
        rim = mesh.cells.boundary_segments.where(mesh.cells.boundary_segments.side == 2 * d + end)
        low, high = axis.low + axis.step * np.sort([rim.start[:, e], rim.end[:, e]], 0)
        nodes = rim.node
        if axis.periodic:  # a bit that lies across the seam is two
            seam = np.where(low < axis.low, axis.low, axis.high)
            across = (low < seam) & (seam < high)
            low, high = np.r_[low, seam[across]], np.r_[np.where(across, seam, high), high[across]]
            nodes = np.r_[nodes, nodes[across]]
        shift = axis.wrap((low + high) / 2) - (low + high) / 2
        low, high, centre = low + shift, high + shift, (low + high) / 2 + shift
    nodes = nodes - [part.start for part in mesh.box]
    kept: Any = ((nodes >= 0) & (nodes < mesh.shape)).all(1)
    if mesh.active is not None:
        kept[kept] = mesh.active[*nodes[kept].T]
    bits = Segments(e, np.full(len(low), mesh.domain.ranges[d][end]), low, high).where(kept)
    return (nodes[kept, 0], nodes[kept, 1]), bits, centre[kept]


def _side_surface(mesh: Mesh, name: str, bits: Segments, centre: np.ndarray) -> Surface:
    points, across = bits.points(centre, bits.at), mesh.axes[1 - bits.direction]
    inset = bits._replace(at=np.clip(bits.at, across.low + 1e-9 * across.step, across.high - 1e-9 * across.step))

    def averaged(what: str, datum: Datum, values: np.ndarray) -> np.ndarray:
        ends = bits.points(bits.low, bits.at), bits.points(bits.high, bits.at)
        return straddle(what, wrapped(datum, mesh.axes), *ends, values)

    def datum(letter: str, given: Datum) -> np.ndarray:
        if isinstance(given, Piecewise):
            return mean(given, mesh.axes, inset, positive=False)[0]
        return averaged(letter, given, sample(f"{letter} on {name}", given, *points))

    def k() -> np.ndarray:
        given = entry(mesh, 1 - bits.direction)[1]
        if isinstance(given, Piecewise):
            return np.nan_to_num(mean(given, mesh.axes, inset)[0])
        return averaged("k", given, sample_k(mesh, 1 - bits.direction, *points))

    return Surface(name, points, datum, k)


def _drift(
    mesh: Mesh, d: int, end: int, condition: Any, surface: Surface, nodes: Nodes, area: np.ndarray
) -> Iterator[Term]:
    """The flux that goes with ∂u/∂s along a side: an oblique condition's, or a tensor's where ∂u/∂n is given."""
    k, e, axis, slope = mesh.problem.k, 1 - d, mesh.axes[1 - d], np.zeros(1)
    is_oblique = condition.tangential_weight is not None
    if is_oblique:
        slope = surface.k() * surface.sample("t", condition.tangential_weight)
    if isinstance(k, Tensor) and k.skewed and condition.states_derivative:
        slope = slope - (2 * end - 1) * surface.sample("xy", k.xy)
    if not slope.any():
        return
    if mesh.domain.walls or mesh.grid.has_zero_conductivity or (d and mesh.polar_axis):
        kind, remedy = ("oblique", "Neumann or Robin") if is_oblique else ("Tensor's", "Flux or Convective")
        raise InputError(
            f'the {kind} {type(condition).__name__} side "{surface.name}" meets a wall or the axis; use {remedy} there'
        )
    line = np.bincount(nodes[e], area * slope / mesh.domain.arc(mesh.axes, d, *surface.points), mesh.shape[e])
    drift = along(d, np.arange(mesh.shape[d]) == end * (mesh.shape[d] - 1)) * compact(
        along(e, line) / (2 * axis.step * mesh.shares[e])
    )
    index = np.arange(axis.count)[mesh.box[e]]
    below, above = (along(e, axis.periodic | (index != last)) for last in (0, axis.intervals))
    yield Term({2 * e: drift * below, 2 * e + 1: -drift * above}, side=surface.name, symmetric=False)


def sides(mesh: Mesh) -> Iterator[Term]:
    for d, end in SIDES:
        name, side = mesh.grid.side(d, end)
        if side is None or side.is_dirichlet or side.is_periodic:
            continue
        every, whole, centres = _side_bits(mesh, d, end, side.is_split)
        for condition, first, last in stretches(side):
            clipped = whole._replace(low=np.maximum(whole.low, first), high=np.minimum(whole.high, last))
            own = clipped.high - clipped.low > 1e-9 * mesh.axes[1 - d].step
            if condition.is_dirichlet or not own.any():
                continue
            centre = np.where(
                (clipped.low == whole.low) & (clipped.high == whole.high), centres, (clipped.low + clipped.high) / 2
            )
            bits, nodes = clipped.where(own), (every[0][own], every[1][own])
            surface = _side_surface(mesh, name, bits, centre[own])
            share = ((bits.high - bits.low) / mesh.axes[1 - d].step).round(10) / np.broadcast_to(
                mesh.widths[d], mesh.shape
            )[nodes]
            area = mesh.domain.side_area(mesh.axes, d, *surface.points) * share / mesh.axes[d].step
            loss, load = condition.flux_coefficients(surface)
            yield Term(loss=area * loss, load=area * load, at=nodes, side=name)
            yield from _drift(mesh, d, end, condition, surface, nodes, area)


def _nearer(mesh: Mesh, nodes: np.ndarray, normal: np.ndarray, excess: np.ndarray, k: np.ndarray) -> Term:
    """Move nodes that lie beyond a wall towards it by `excess`, by shortening their links into the region."""
    grid: Any = mesh.grid
    links = {way: np.zeros(mesh.shape) for way in range(4)}
    for way in range(4):
        d, sign, step = way // 2, 2 * (way % 2) - 1, mesh.axes[way // 2].step
        other = (nodes + sign * (np.arange(2) == d)) % mesh.shape
        share, reach = grid.apertures.open_towards(way)[*nodes.T], -sign * normal[:, d] * step
        gain = np.where((reach > 0) & grid.present[*other.T], excess / np.maximum(reach - excess, 0.1 * excess), 0)
        extra = (
            gain * k * share * mesh.domain.conductance(mesh.axes, d, *grid.place(*((nodes + other) / 2).T)) / step**2
        )
        np.add.at(links[way], tuple(nodes.T), extra)
        np.add.at(links[way ^ 1], tuple(other.T), extra)
    return Term(links)


def _wall(mesh: Mesh, name: str, rim: Any, stiff: list[tuple[np.ndarray, ...]]) -> Iterator[Term]:
    """Integrate over each bit of a wall, whose u differs from its node's by the resistance between them."""
    grid, condition, steps = mesh.grid, mesh.problem.sides[name], np.array([axis.step for axis in mesh.axes])
    run = (rim.end - rim.start) * steps
    middles = (rim.start + rim.end) / 2
    inner = grid.place(*grid.beside(rim, 1e-6).T)
    length = np.hypot(*run.T)
    normal = run[:, ::-1] * (1, -1) / length[:, None]
    depth = ((middles - rim.node) * steps * normal).sum(1)
    points = grid.place(*grid.wrap(middles).T)
    k: Any = sum(normal[:, d] ** 2 * sample(*entry(mesh, d), *inner) for d in (0, 1))
    loss, load = condition.flux_coefficients(
        Surface(name, points, lambda letter, given: sample(f"{letter} on {name}", given, *points), lambda: k)
    )
    _, first, group = np.unique(rim.node @ (mesh.shape[1], 1), return_index=True, return_inverse=True)

    def by_node(values: Any) -> np.ndarray:
        return np.bincount(group, values * length) / np.bincount(group, length)

    resistance = by_node(depth) / np.maximum(by_node(k), 1e-300)
    total = 1 + by_node(loss) * resistance
    # A node beyond the wall has a negative resistance, which must not outweigh the wall's own.
    if (beyond := (total < _LEAST_RESISTANCE) & (resistance < 0)).any():
        excess = (_LEAST_RESISTANCE - total[beyond]) * by_node(k)[beyond] / by_node(loss)[beyond]
        normals = np.column_stack([by_node(part) for part in normal.T])
        stiff.append((rim.node[first][beyond], normals[beyond], excess, by_node(k)[beyond]))
    area = length * mesh.domain.conductance(mesh.axes, 0, *points) / steps.prod()
    area, nodes = area / np.maximum(total, _LEAST_RESISTANCE)[group], (rim.node[:, 0], rim.node[:, 1])
    yield Term(loss=area * loss, load=area * load, at=nodes, side=name)
    if mesh.problem.wind is not None:  # what the wind carries between the wall and the node
        outward = sum(normal[:, d] * sample("wind", mesh.problem.wind[d], *inner) for d in (0, 1))
        area = area * np.expm1(np.clip(-outward * resistance[group], -2, 2))
        yield Term(loss=area * loss, load=area * load, at=nodes)


def walls(mesh: Mesh) -> Iterator[Term]:
    stiff: list[tuple[np.ndarray, ...]] = []
    for name, rim in mesh.grid.wall_segments().items() if mesh.grid.flux_walls else ():
        if len(rim.side):
            yield from _wall(mesh, name, rim, stiff)
    if stiff:
        yield _nearer(mesh, *map(np.concatenate, zip(*stiff, strict=True)))
