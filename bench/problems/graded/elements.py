"""The two kinds of element, and what each adds to the equations of its corners.

An element links pairs of its corners by conductances, and shares its volume among them. Each datum is constant on it,
at its value in the centre. On an `Axisymmetric` domain, both are weighted by r.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.graded.media import Conductivity
from bench.problems.polygons import as_rows, cross

_FLATTEST = 1e-12
"""A triangle's height counts as at least this share of its longest edge, so that its conductances are finite."""
_LARGEST_CHANGE = 0.7
"""On a body of revolution, a triangle's tensor is adjusted by at most this share of what would make it singular."""


class Edge(NamedTuple):
    """The conductance between two corners of each element."""

    first: int
    second: int
    conductance: np.ndarray


class Elements(ABC):
    """Some elements of one kind.

    Attributes:
        triangles: The number of each in the `Triangulation`. A rectangle has that of its cell's first triangle.
        nodes, corners: The nodes at the corners and their positions, as x + iy. Both are indexed as [corner, element].
        centres: The centres, as rows.
        volumes: The volume that belongs to each corner, indexed like `nodes`.
    """

    volumes: np.ndarray

    def __init__(self, triangles: np.ndarray, nodes: np.ndarray, positions: np.ndarray, is_radial: bool) -> None:
        self.triangles = triangles
        self.nodes = nodes
        self.corners = positions[nodes]
        self.centres = as_rows(self.corners.mean(axis=0))
        self._radius = self.centres[:, 0] if is_radial else 1.0

    @abstractmethod
    def edges(self, k: Conductivity) -> Iterator[Edge]: ...


class Rectangles(Elements):
    """Whole cells. They give the five-point finite-volume scheme, with one diagonal as well if k is skewed."""

    def __init__(self, triangles: np.ndarray, nodes: np.ndarray, positions: np.ndarray, is_radial: bool) -> None:
        super().__init__(triangles, nodes, positions, is_radial)
        diagonal = self.corners[2] - self.corners[0]
        self._width, self._height = diagonal.real, diagonal.imag
        # The mean radius of the inner half of each cell, and that of the outer half.
        offset = self._width / 4 if is_radial else 0.0
        self._inner = self._radius - offset
        self._outer = self._radius + offset
        quarter = self._width * self._height / 4
        self.volumes = np.array([quarter * radius for radius in (self._inner, self._outer, self._outer, self._inner)])

    def edges(self, k: Conductivity) -> Iterator[Edge]:
        # The diagonal along which k conducts best takes |xy|, and the four sides give up half of that each.
        skew = np.abs(k.xy) * self._radius
        along_a = k.xx * self._radius * self._height / (2 * self._width) - skew / 2
        along_b = k.yy * self._width / (2 * self._height)
        yield Edge(0, 1, along_a)
        yield Edge(3, 2, along_a)
        yield Edge(0, 3, along_b * self._inner - skew / 2)
        yield Edge(1, 2, along_b * self._outer - skew / 2)
        if skew.any():
            yield Edge(0, 2, np.where(k.xy > 0, skew, 0))
            yield Edge(1, 3, np.where(k.xy < 0, skew, 0))


class Triangles(Elements):
    """The halves of the other cells. They are linear finite elements, with their volumes lumped at the corners.

    A triangle may be turned inside out, where two curves come closer together than their chords can follow. It then
    counts by the size of its area, which keeps the matrix positive definite.
    """

    def __init__(self, triangles: np.ndarray, nodes: np.ndarray, positions: np.ndarray, is_radial: bool) -> None:
        super().__init__(triangles, nodes, positions, is_radial)
        self._opposite = np.roll(self.corners, 1, axis=0) - np.roll(self.corners, -1, axis=0)
        self.longest = np.abs(self._opposite).max(axis=0)
        self.signed_area = cross(self._opposite[0], self._opposite[1]) / 2
        self._area = np.maximum(np.abs(self.signed_area), _FLATTEST * self.longest**2 + np.finfo(float).tiny)
        # The third of a triangle that is nearest to a corner has its centroid 5/12 of the way from the centre to there.
        radii = self._radius + 5 / 12 * (self.corners.real - self._radius) if is_radial else np.ones((3, 1))
        self.volumes = self._area / 3 * radii
        self._is_radial = is_radial

    def _weighted(self, k: Conductivity) -> Conductivity:
        """Return r·k, adjusted so that a flow along the axis is shared among the corners as rectangles share it.

        A rectangle gives each corner what passes through its own rings. With r at the centre alone, a triangle would
        not, and the gradient on the axis would be wrong on every grid, wherever the two kinds meet.
        """
        xx, yy, xy = (entry * self._radius for entry in k)
        if not self._is_radial:
            return Conductivity(xx, yy, xy)
        offsets = self.corners - self.corners.mean(axis=0)
        # Each corner's share lacks this much, and the change to the tensor is the first moment of that.
        lacking = self._opposite.real * offsets.real / 8
        change = k.yy * (lacking * offsets).sum(axis=0) / np.copysign(self._area, self.signed_area)
        # In a flat triangle the whole change could make the tensor indefinite.
        spare = 1 - np.abs(xy) / (np.sqrt(xx) * np.sqrt(yy))
        size = (np.abs(change.real) / (np.sqrt(xx) * np.sqrt(yy)) + np.abs(change.imag) / yy) / spare
        change *= _LARGEST_CHANGE / np.maximum(size, _LARGEST_CHANGE)
        return Conductivity(xx, yy + change.imag, xy + change.real)

    def edges(self, k: Conductivity) -> Iterator[Edge]:
        # The gradient of a corner's basis function is the opposite edge, turned left, over twice the area.
        x, y = -self._opposite.imag, self._opposite.real
        k = self._weighted(k)
        scale = -1 / (4 * self._area)
        for p, q in ((0, 1), (1, 2), (2, 0)):
            product = k.xx * x[p] * x[q] + k.yy * y[p] * y[q] + k.xy * (x[p] * y[q] + y[p] * x[q])
            yield Edge(p, q, scale * product)
