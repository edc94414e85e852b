"""Find a problem's strongest singularity: why a quantity may have no limit, or why no grid may be fine enough."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.graded.foci import SINGULAR_BELOW
from bench.problems.graded.scales import Scales
from bench.problems.graded.vertices import Vertex
from bench.problems.media import Cells
from bench.problems.polygons import place
from bench.problems.problem import PointSources, Problem

_SMALLEST_SIZE = 1e-3
"""A vertex's own size counts as at least this share of the box. That of the end of a slit is no true length."""
_LARGEST_HIDDEN_ERROR = 5e-5
"""A singularity is unresolved if it hides more than this within the finest cell. Its exponent is then below 0.24."""
_WEAK_EXPONENT = 0.45
"""A singularity with a greater exponent can be unresolved only if the coordinates themselves have too few digits."""
_STRONG_CONTRAST = 25
"""Two pixels that touch at a corner, and conduct this much better than the other two there, have an exponent of 1/4."""


class Singularity(NamedTuple):
    """The strongest singularity of a problem."""

    place: str
    exponent: float
    hidden_error: float
    """About the share of the flow past it that is decided within the finest cell that any grid has."""

    @property
    def is_unresolved(self) -> bool:
        return self.hidden_error > _LARGEST_HIDDEN_ERROR

    @property
    def sentence(self) -> str:
        if self.exponent > _WEAK_EXPONENT:
            return (
                f"the box is so far from the origin that doubles leave the corner at {self.place} unresolved, so move "
                "it nearer"
            )
        return (
            f"u goes as r^{self.exponent:.2g} where the materials or conditions meet at {self.place}, which is too "
            "singular for any grid, and so unresolved unless that contact is widened or opened"
        )


def strongest_singularity(
    problem: Problem, vertices: list[Vertex], pixels: list[tuple[str, Cells]], scales: Scales
) -> Singularity | None:
    """Return the point at which u has the least exponent, if that is below 1. A step or a point source has 0."""
    found = [pixel for name, cells in pixels if name in problem.conductivities for pixel in _contacts(cells)]
    for vertex in vertices:
        at = place(complex(*vertex.point))
        if vertex.has_step:
            found.append(Singularity(at, 0, 0))
        if vertex.exponent < SINGULAR_BELOW:
            # The energy within a distance r of the vertex goes as r^(2λ).
            size = max(min(ray.outline.length for ray in vertex.rays), _SMALLEST_SIZE * scales.size)
            found.append(Singularity(at, vertex.exponent, (scales.finest / size) ** (2 * vertex.exponent)))
    if isinstance(problem.source, PointSources):
        found.append(Singularity(place(complex(*problem.source.points[0][:2])), 0, 0))
    return max(found, key=lambda each: (each.hidden_error, -each.exponent), default=None)


def _contacts(cells: Cells) -> Iterator[Singularity]:
    """Yield the worst corner at which two good conductors touch, if it is bad. The grid is not graded toward it."""
    k = cells.values
    rising, falling = (k[:-1, :-1], k[1:, 1:]), (k[1:, :-1], k[:-1, 1:])
    for good, poor in ((rising, falling), (falling, rising)):
        least, greatest = np.minimum(*good), np.maximum(*poor)
        contacts = np.argwhere(least > _STRONG_CONTRAST * greatest)
        if len(contacts):
            i, j = contacts[0]
            exponent = 4 / math.pi * math.atan(math.sqrt(greatest[i, j] / least[i, j]))
            yield Singularity(place(complex(cells.borders(0)[i + 1], cells.borders(1)[j + 1])), exponent, 1.0)
