"""Find where a region's wall crosses the grid. All of it is in grid steps, so units do not matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.data import check_datum, sample
from bench.problems.domains import Axes, Domain

_SNAP = 1e-8
"""A node this many steps from the wall is on it."""
_SAMPLES, _SCALAR_SAMPLES = 8192, 512
"""Points along each grid line at which a predicate is asked, and one that takes only scalars."""


@dataclass(frozen=True)
class Cut:
    """A region on all (M + 1, N + 1) nodes.

    `arms[k]` is the distance, in steps and at most 1, from a node to the wall in the stencil's k-th
    direction.
    """

    interior: np.ndarray
    on_wall: np.ndarray
    arms: np.ndarray


def is_geometry(inside: Any) -> bool:
    return hasattr(inside, "geom_type")


def check_region(inside: Any) -> None:
    if is_geometry(inside):
        import shapely

        if not inside.is_valid:
            raise InputError(
                f"the region's polygon is not valid ({shapely.is_valid_reason(inside)}); "
                "list its corners so that no edges cross"
            )
        if not inside.area > 0:
            raise InputError(f"the region is a {inside.geom_type} with no area; give a polygon")
    elif callable(inside):
        check_datum("inside", inside)
    elif inside is not None:
        raise InputError(f"inside is {inside!r}; give a Shapely geometry, or a function (x, y) -> bool")


def contains(inside: Any, x: Any, y: Any) -> np.ndarray:
    x, y = np.broadcast_arrays(x, y)
    if is_geometry(inside):
        import shapely

        shapely.prepare(inside)
        return shapely.intersects_xy(inside, x, y)
    values = sample("inside", inside, x, y)
    if ((values != 0) & (values != 1)).any():
        raise InputError("inside returned numbers; return True or False, as in lambda x, y: x**2 + y**2 < 1")
    return values > 0


def reaches(domain: Domain, side: int, beyond: bool) -> bool:
    """Say whether the region runs along the box's k-th side, or with `beyond`, out through it."""
    (low, high), along = domain.ranges[side // 2], domain.ranges[1 - side // 2]
    inset = (high - low) * (-1e-9 if beyond else 1e-9)
    points = (high - inset if side % 2 else low + inset, np.linspace(*along, 1025)[1:-1])
    return bool(contains(domain.inside, *points[:: -1 if side // 2 else 1]).sum() > 2)


def cut(domain: Domain, axes: Axes) -> Cut:
    inside = domain.inside
    sizes = np.array([axis.intervals for axis in axes])
    snap = max(_SNAP, *(4e-15 * max(abs(axis.low), abs(axis.high)) / axis.step for axis in axes))

    def member(i: Any, j: Any) -> np.ndarray:
        # Points on the box's sides are moved just within, where the region has no edge of its own.
        x, y = (
            a.low + a.step * np.clip(t, 2 * snap, a.intervals - 2 * snap) for a, t in zip(axes, (i, j), strict=True)
        )
        return contains(inside, x, y)

    edges = _edges(inside, axes, snap) if is_geometry(inside) else None
    on_wall = np.zeros(sizes + 1, bool)
    arms = np.ones((4, *on_wall.shape))
    for d in range(2):
        if edges is not None:
            along, line = _edge_crossings(edges[..., :: 1 - 2 * d], sizes[1 - d], snap)
        else:
            ask = (lambda t, k: member(k, t)) if d else member
            along, line = _sampled_crossings(ask, sizes[d], sizes[1 - d], _sample_budget(inside, axes))
        kept = (along >= -snap) & (along <= sizes[d] + snap)
        along, line = along[kept], line[kept]
        at_node = np.abs(along - np.rint(along)) <= snap
        np.moveaxis(on_wall, d, 0)[np.rint(along[at_node]).astype(int), line[at_node]] = True
        along, line = along[~at_node], line[~at_node]
        below = along.astype(int)
        np.minimum.at(np.moveaxis(arms[2 * d + 1], d, 0), (below, line), along - below)
        np.minimum.at(np.moveaxis(arms[2 * d], d, 0), (below + 1, line), below + 1 - along)
    interior = member(np.arange(sizes[0] + 1)[:, None], np.arange(sizes[1] + 1)) & ~on_wall
    if domain.staircase:
        arms[:] = 1
    for d, axis in enumerate(axes):
        within, wall, down, up = (np.moveaxis(part, d, 0) for part in (interior, on_wall, *arms[2 * d : 2 * d + 2]))
        if axis.periodic:
            wall[0] = wall[-1] = wall[0] | wall[-1] | (within[0] != within[-1])
            within[0] = within[-1] = within[0] & ~wall[0]
            down[0], up[-1] = down[-1], up[0]
        # A full arm ends on a node of the region, whatever round-off made of that node.
        wall[1:] |= within[:-1] & (up[:-1] == 1) & ~within[1:]
        wall[:-1] |= within[1:] & (down[1:] == 1) & ~within[:-1]
    return Cut(interior, on_wall, arms)


def _edges(geometry: Any, axes: Axes, snap: float) -> np.ndarray:
    """Return the wall's edges as (edge, end, coordinate), without those on or beyond the box's sides."""
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(geometry)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points = (points - [axis.low for axis in axes]) / [axis.step for axis in axes]
    edges = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
    sizes = np.array([axis.intervals for axis in axes])
    return edges[~((edges <= snap).all(1) | (edges >= sizes - snap).all(1)).any(1)]


def _edge_crossings(edges: np.ndarray, last_line: int, snap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (first coordinate, line) wherever an edge meets a line of whole second coordinate."""
    edges = edges[np.abs(edges[:, 1, 1] - edges[:, 0, 1]) > snap]
    first = np.ceil(np.clip(edges[..., 1].min(1) - snap, 0, last_line + 1)).astype(int)
    last = np.floor(np.clip(edges[..., 1].max(1) + snap, -1, last_line)).astype(int)
    counts = np.maximum(last - first + 1, 0)
    line = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)
    (a, b), (c, d) = np.repeat(edges, counts, axis=0).transpose(1, 2, 0)
    return a + (c - a) * np.clip((line - b) / (d - b), 0, 1), line


def _sample_budget(predicate: Any, axes: Axes) -> int:
    try:
        with np.errstate(all="ignore"):
            predicate(*(np.linspace(axis.low, axis.high, 3) for axis in axes))
    except Exception:
        return _SCALAR_SAMPLES
    return _SAMPLES


def _sampled_crossings(member: Any, size: int, last_line: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (position, line) wherever a predicate changes along a line, by sampling and bisection."""
    per_step = 2 * -(-budget // (2 * size))
    along = np.arange(size * per_step + 1) / per_step
    found = []
    for lines in np.array_split(np.arange(last_line + 1), last_line // 32 + 1):
        flags = member(along, lines[:, None])
        line, k = np.nonzero(flags[:, 1:] != flags[:, :-1])
        found.append((along[k], lines[line], flags[line, k]))
    low, line, state = map(np.concatenate, zip(*found, strict=True))
    width = 1 / per_step
    for _ in range(45):
        width /= 2
        low = low + width * (member(low + width, line) == state)
    return low + width / 2, line
