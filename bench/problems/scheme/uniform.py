"""The equations on a uniform grid: the list of their parts, and the `Block` that hands them to `assembly`."""

from collections.abc import Callable, Iterator

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.scheme import flux_sides, flux_walls, mixed_derivative, sources, transport
from bench.problems.scheme.block import Block
from bench.problems.scheme.cell_integrals import node_volumes
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term

PARTS: tuple[Callable[[Mesh], Iterator[Term]], ...] = (
    sources.source,
    sources.reaction,
    transport.diffusion_and_convection,
    mixed_derivative.corner_links,
    flux_sides.side_terms,
    flux_walls.wall_terms,
)
"""The parts of the equation. A new part is one more function from a mesh to terms.

They are added in this order, so a change of order changes the rounding of results.
"""


def all_terms(mesh: Mesh) -> Iterator[Term]:
    for part in PARTS:
        yield from part(mesh)


class UniformBlock(Block):
    """The nodes of a uniform grid's default `Mesh`."""

    def __init__(self, grid: Grid) -> None:
        mesh = Mesh(grid)
        super().__init__(grid, mesh.fixed, mesh.box, mesh.active)
        self._mesh = mesh
        self.has_pole = mesh.has_pole
        self.may_have_pockets = grid.apertures is not None
        self.cell_size = mesh.cell_size

    def terms(self) -> Iterator[Term]:
        return all_terms(self._mesh)

    def volumes(self) -> np.ndarray:
        return node_volumes(self._mesh)

    def resized(self, intervals: int) -> Block:
        return UniformBlock(Grid(self.problem, intervals, intervals))
