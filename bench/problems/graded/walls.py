"""The edges of a graded grid's region, and the conditions on them.

Sides of the box and walls are treated alike: each is a chain of chords, with an element of the region on its left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.boundary import Condition, Surface
from bench.problems.data import Datum, sample
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.media import Conductivity
from bench.problems.polygons import as_rows
from bench.problems.scheme.dirichlet import FixedNodes

_INSET = 1e-6
"""k is read this share of the way from a wall to its element's centre, since it may jump right on the wall.

Likewise, where Dirichlet values step, each is read this share of an edge from the vertex.
"""


class Wall(NamedTuple):
    """The edges on which one condition holds. Each runs from `nodes[0]` to `nodes[1]`, with the region on its left."""

    name: str
    condition: Condition
    nodes: np.ndarray
    triangles: np.ndarray
    """The triangle on the left."""
    middles: np.ndarray
    """The middle of each edge on the true outline, as rows."""
    vectors: np.ndarray
    """From the first node to the second, as x + iy."""
    areas: np.ndarray
    """The part of each edge's surface that belongs to each of its nodes, indexed like `nodes`."""

    @property
    def normals(self) -> np.ndarray:
        """The outward unit normals, as rows."""
        return as_rows(-1j * self.vectors / np.abs(self.vectors))


def find_walls(grid: GradedGrid) -> Iterator[Wall]:
    """Yield the edges of each condition. A Dirichlet line within the region has edges on both of its faces."""
    mesh = grid.triangulation
    curves = grid.layout.curves
    outlines_by_condition: dict[tuple[str, int], list[int]] = {}
    for index, outline in enumerate(grid.layout.outlines):
        if outline.name is not None and outline.condition is not None:
            outlines_by_condition.setdefault((outline.name, id(outline.condition)), []).append(index)

    feet = grid.chains.feet
    has_length = feet[mesh.chords.start] != feet[mesh.chords.end]
    for (name, _), indices in outlines_by_condition.items():
        condition = grid.layout.outlines[indices[0]].condition
        assert condition is not None
        is_own = np.isin(mesh.chords.outline, indices) & has_length
        forward = np.flatnonzero(is_own & grid.is_active[mesh.left])
        backward = np.flatnonzero(is_own & grid.is_active[mesh.right] & condition.is_dirichlet)
        chords = mesh.chords.where(np.concatenate([forward, backward]))
        if not len(chords.start):
            continue
        nodes = np.array([chords.start, chords.end])
        nodes[:, len(forward) :] = nodes[::-1, len(forward) :].copy()

        start, end = feet[nodes]
        is_straight = chords.bulge == 0
        # A straight edge is measured between its nodes, which unlike the outlines have not been rounded.
        middles = np.where(
            is_straight, (start + end) / 2, curves.at(curves.wrap(chords.arc + chords.length / 2, chords.outline))
        )
        lengths = np.where(is_straight, np.abs(end - start), chords.length)
        radii = (feet[nodes].real + middles.real) / 2 if grid.is_radial else np.ones((2, 1))
        triangles = np.concatenate([mesh.left[forward], mesh.right[backward]])
        yield Wall(name, condition, nodes, triangles, as_rows(middles), end - start, radii * lengths / 2)


def conductivity_on(wall: Wall, grid: GradedGrid) -> Conductivity:
    inward = grid.centres(wall.triangles) - wall.middles
    return grid.conductivity(wall.triangles, wall.middles + _INSET * inward)


def surface_of(wall: Wall, grid: GradedGrid) -> Surface:
    """Return the edges as their condition sees them."""
    points = (wall.middles[:, 0], wall.middles[:, 1])

    def evaluate(letter: str, datum: Datum) -> np.ndarray:
        return sample(f"{letter} on {wall.name}", datum, *points)

    return Surface(wall.name, points, evaluate, lambda: conductivity_on(wall, grid).along(wall.normals))


def find_fixed_nodes(walls: list[Wall], grid: GradedGrid) -> FixedNodes:
    """Return the nodes of the Dirichlet edges. One at which different values meet takes their mean."""
    steps = np.array([vertex.point for vertex in grid.layout.vertices if vertex.has_step]).reshape(-1, 2)
    is_step = np.zeros(grid.node_count, bool)
    is_step[grid.nearest_node(steps)] = True
    is_step = grid.flat(grid.as_field(is_step))

    nodes = [np.zeros(0, int)]
    values = [np.zeros(0)]
    for wall in walls:
        if wall.condition.dirichlet_value is not None:
            points = grid.chains.feet[wall.nodes] + _INSET * is_step[wall.nodes] * np.outer([1, -1], wall.vectors)
            given = sample(f"g on {wall.name}", wall.condition.dirichlet_value, points.real, points.imag)
            nodes.append(wall.nodes.ravel())
            values.append(np.broadcast_to(given, points.shape).ravel())

    i, j = np.divmod(np.concatenate(nodes), len(grid.lines[1]))
    in_field = (i % grid.shape[0]) * grid.shape[1] + j % grid.shape[1]
    distinct, first, node_of_value = np.unique(in_field, return_index=True, return_inverse=True)
    # The mean is taken of the differences from one of the values, so that equal values stay exactly as they are.
    given = np.concatenate(values)
    differences = np.bincount(node_of_value, given - given[first][node_of_value], len(distinct))
    means = given[first] + differences / np.bincount(node_of_value, minlength=len(distinct))
    return FixedNodes(np.divmod(distinct, grid.shape[1]), means, {})
