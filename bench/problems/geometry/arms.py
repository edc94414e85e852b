"""Find where the walls on which u is given cross the grid. All of it is in grid steps, so units do not matter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bench.problems import shapes
from bench.problems.data import takes_arrays
from bench.problems.domains import Axes

_SNAP = 1e-8
"""A node this many steps from the wall is on it."""
_SAMPLES, _SCALAR_SAMPLES = 8192, 512
"""Points along each grid line at which a predicate is asked, and one that takes only scalars."""


@dataclass(frozen=True)
class Cut:
    """A region on all (M + 1, N + 1) nodes. `contains` takes points in steps.

    `crossings` are the points at which grid lines meet the walls, and `owners` the place in `names` of each.
    """

    interior: np.ndarray
    on_wall: np.ndarray
    short: list[tuple[np.ndarray, np.ndarray]]  # for each direction, flat nodes and their arms
    contains: Callable[[Any, Any], np.ndarray]
    names: list[str]
    crossings: np.ndarray
    owners: np.ndarray
    periods: tuple[int, ...]  # the intervals along each periodic coordinate, and 0 for any other

    def arms(self, k: int) -> np.ndarray:
        """Return the distance, in steps and at most 1, from each node to a wall in the stencil's k-th direction."""
        arms = np.ones(self.interior.shape)
        arms.flat[self.short[k][0]] = self.short[k][1]
        return arms

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        if not any(self.periods):
            return KDTree(self.crossings)
        periods = np.array(self.periods)
        within = np.clip(self.crossings, 0, np.where(periods, periods - _SNAP, np.inf))
        return KDTree(within, boxsize=periods)

    def nearest(self, i: Any, j: Any) -> np.ndarray:
        """Return the place in `names` of the wall that is nearest each point."""
        if len(self.names) == 1 or not len(self.owners):
            return np.zeros(np.shape(i), int)
        return self.owners[self._tree.query(np.stack([i, j], axis=-1))[1]]


def cut(walls: dict[str, Any], axes: Axes, staircase: bool) -> Cut:
    """Cut the box by walls: the edge of the region named "wall", and the edges of bodies."""
    sizes = np.array([axis.intervals for axis in axes])
    snap = max(_SNAP, *(4e-15 * max(abs(axis.low), abs(axis.high)) / axis.step for axis in axes))
    bodies = [body for name, body in walls.items() if name != "wall"]
    solid = shapes.solid(bodies) if bodies else None

    def within(shape: Any, i: Any, j: Any) -> np.ndarray:
        # Points on the box's sides are moved just within, where the region has no edge of its own.
        x, y = (
            a.low + a.step * np.clip(t, 2 * snap, a.intervals - 2 * snap) for a, t in zip(axes, (i, j), strict=True)
        )
        return shapes.contains(shape, x, y)

    def member(i: Any, j: Any) -> np.ndarray:
        inside = within(walls["wall"], i, j) if "wall" in walls else np.ones(np.broadcast(i, j).shape, bool)
        return inside if solid is None or solid.is_empty else inside & ~within(solid, i, j)

    def excluding(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the place among the walls of the one that leaves each of these points out of the region."""
        return np.argmax([within(shape, i, j) != (name == "wall") for name, shape in walls.items()], 0)

    def crossings(shape: Any, d: int) -> tuple[np.ndarray, np.ndarray]:
        if shapes.is_geometry(shape):
            return _crossings(shape, axes, d, snap)
        budget = _SAMPLES if takes_arrays(shape, [(axis.low, axis.high) for axis in axes]) else _SCALAR_SAMPLES
        return _sampled_crossings(
            lambda t, k: within(shape, *((k, t) if d else (t, k))), sizes[d], sizes[1 - d], budget
        )

    on_wall, arms, points, owners = np.zeros(sizes + 1, bool), np.ones((4, *(sizes + 1))), [], []
    for d in range(2):
        for owner, shape in enumerate(walls.values()):
            along, line = crossings(shape, d)
            kept = (along >= -snap) & (along <= sizes[d] + snap)
            along, line = along[kept], line[kept]
            points.append(np.column_stack([line, along] if d else [along, line]))
            owners.append(np.full(len(line), owner))
            at_node = np.abs(along - np.rint(along)) <= snap
            np.moveaxis(on_wall, d, 0)[np.rint(along[at_node]).astype(int), line[at_node]] = True
            along, line = along[~at_node], line[~at_node]
            below = along.astype(int)
            np.minimum.at(np.moveaxis(arms[2 * d + 1], d, 0), (below, line), along - below)
            np.minimum.at(np.moveaxis(arms[2 * d], d, 0), (below + 1, line), below + 1 - along)
    interior = member(np.arange(sizes[0] + 1)[:, None], np.arange(sizes[1] + 1)) & ~on_wall
    if len(walls) > 1:  # an edge that lies within another body is no wall
        i, j = np.nonzero(on_wall)
        turns = np.exp(2j * np.pi * (np.arange(16)[:, None] + 0.5) / 16) * 1e-4
        on_wall[i, j] = member(i + turns.real, j + turns.imag).any(0)
    if staircase:
        arms[:] = 1
    for d, axis in enumerate(axes):
        inner, wall, down, up = (np.moveaxis(part, d, 0) for part in (interior, on_wall, *arms[2 * d : 2 * d + 2]))
        if axis.periodic:
            for end, other in ((0, sizes[d]), (sizes[d], 0)):  # a wall may lie along the seam, on either side of it
                line = np.flatnonzero(inner[other] & ~inner[end] & ~wall[end])
                seam = np.column_stack([np.full(len(line), end), line])[:, :: -1 if d else 1]
                points.append(seam.astype(float))
                owners.append(excluding(*seam.T))
            wall[0] = wall[-1] = wall[0] | wall[-1] | (inner[0] != inner[-1])
            inner[0] = inner[-1] = inner[0] & ~wall[0]
            down[0], up[-1] = down[-1], up[0]
            for plane in arms[2 * (1 - d) : 2 * (1 - d) + 2]:  # the arms along the seam end at its corners
                lines = np.moveaxis(plane, d, 0)
                lines[0] = lines[-1] = np.minimum(lines[0], lines[-1])
    for d in range(2):
        inner, wall, down, up = (np.moveaxis(part, d, 0) for part in (interior, on_wall, *arms[2 * d : 2 * d + 2]))
        # A full arm ends on a node of the region, whatever round-off made of that node.
        wall[1:] |= inner[:-1] & (up[:-1] == 1) & ~inner[1:]
        wall[:-1] |= inner[1:] & (down[1:] == 1) & ~inner[:-1]
    short = [(np.flatnonzero(plane < 1), plane[plane < 1]) for plane in arms]
    periods = tuple(axis.intervals * axis.periodic for axis in axes)
    return Cut(interior, on_wall, short, member, list(walls), np.concatenate(points), np.concatenate(owners), periods)


def _crossings(geometry: Any, axes: Axes, d: int, snap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (position, line) wherever a geometry's edges meet a grid line along d, except on the box's sides."""
    low, step, sizes = np.array([(axis.low, axis.step, axis.intervals) for axis in axes]).T
    rings, lines = (((shapes.edges(geometry, dimension)[0] - low) / step) for dimension in (2, 1))
    edges = np.concatenate([rings, lines])
    edges = edges[~((edges <= snap).all(1) | (edges >= sizes - snap).all(1)).any(1)]
    along, line = _edge_crossings(edges[..., :: 1 - 2 * d], int(sizes[1 - d]), snap)
    # A line that runs along a grid line crosses nothing there, but its tips end arms.
    tips = lines.reshape(-1, 2)
    nearest = np.rint(tips[:, 1 - d])
    on_line = (np.abs(tips[:, 1 - d] - nearest) <= snap) & (nearest > 0) & (nearest < sizes[1 - d])
    return np.r_[along, tips[on_line, d]], np.r_[line, nearest[on_line].astype(int)]


def _edge_crossings(edges: np.ndarray, last_line: int, snap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (first coordinate, line) wherever an edge meets a line of whole second coordinate."""
    edges = edges[np.abs(edges[:, 1, 1] - edges[:, 0, 1]) > snap]
    first = np.ceil(np.clip(edges[..., 1].min(1) - snap, 0, last_line + 1)).astype(int)
    last = np.floor(np.clip(edges[..., 1].max(1) + snap, -1, last_line)).astype(int)
    counts = np.maximum(last - first + 1, 0)
    line = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)
    (a, b), (c, d) = np.repeat(edges, counts, axis=0).transpose(1, 2, 0)
    return a + (c - a) * np.clip((line - b) / (d - b), 0, 1), line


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
