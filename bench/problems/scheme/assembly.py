"""Add up the terms of a mesh, and turn them into the `Stencil` that the kernels solve.

The terms say that Σ links·(neighbour - u) - diagonal_term·u + load = 0 at each node. The stencil says the same as
u = rhs + Σ couplings·neighbour, after the known Dirichlet values have moved into the right-hand side, and each equation
has been divided by its diagonal.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.data import require
from bench.problems.scheme import flux_sides, flux_walls, mixed_derivative, sources, transport
from bench.problems.scheme.indexing import compact
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.pockets import Pockets, regularise_pockets
from bench.problems.scheme.terms import Term
from kernels.neighbours import OFFSETS
from kernels.stencil import Stencil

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


class Equations(NamedTuple):
    """A mesh's stencil, whether its matrix is symmetric before the division by the diagonal, and its sealed pockets."""

    stencil: Stencil
    symmetric: bool
    pockets: Pockets


def all_terms(mesh: Mesh) -> Iterator[Term]:
    """Yield the terms one at a time, so that each one's arrays can be freed once they have been added."""
    for part in PARTS:
        yield from part(mesh)


class _SumOfTerms:
    """The sum of all the terms of a mesh, with the attributes of a `Term` that covers the whole mesh.

    The load has an entry for each node. The links and the diagonal term stay as small as broadcasting allows.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.links: dict[int, np.ndarray] = {}
        self.diagonal_term: np.ndarray = np.zeros((1, 1))
        self.load: np.ndarray = np.zeros(mesh.shape)
        self.symmetric = True
        self.jumps = False
        self.convective = False
        for term in all_terms(mesh):
            self._add(term)

    def _add(self, term: Term) -> None:
        # A link may be the term's own array, and may have to grow by broadcasting, so it is not added to in place.
        for neighbour, link in term.links.items():
            self.links[neighbour] = self.links[neighbour] + link if neighbour in self.links else link

        if term.nodes is None:
            self.load += term.load
            if np.any(term.diagonal_term):
                self.diagonal_term = self.diagonal_term + term.diagonal_term
        else:
            np.add.at(self.load, term.nodes, term.load)
            if np.any(term.diagonal_term):
                if self.diagonal_term.shape != self.load.shape:
                    self.diagonal_term = self.diagonal_term + np.zeros(self.load.shape)
                np.add.at(self.diagonal_term, term.nodes, term.diagonal_term)

        self.symmetric &= term.symmetric
        self.jumps |= term.jumps
        self.convective |= term.convective


def assemble(mesh: Mesh) -> Equations:
    """Return the equations of the mesh's unknowns, each divided by its diagonal."""
    total = _SumOfTerms(mesh)
    shape = _coefficient_shape(mesh, total)
    rows, columns = shape

    couplings = np.empty((len(total.links), rows, columns))
    for neighbour, coupling in enumerate(couplings):
        coupling[:] = total.links.pop(neighbour)[:rows, :columns]  # popping frees each link once it is copied
    # The links cancel in the sum of a row of the matrix. Keeping that sum apart from them keeps all of its digits.
    row_sum = np.empty(shape)
    row_sum[:] = total.diagonal_term[:rows, :columns]
    diagonal = couplings.sum(axis=0) + row_sum
    rhs = total.load

    for neighbour, coupling in enumerate(couplings):
        _eliminate_fixed_neighbours(mesh, neighbour, coupling, row_sum, rhs)
    if mesh.has_pole:  # the cells of row 0 are the wedges of one cell, whose equation is the sum of theirs
        for array in (diagonal, rhs, row_sum):
            array[0] = np.broadcast_to(array[0], mesh.shape[1]).sum()
    if mesh.grid.apertures is None:
        pockets = Pockets(singular=not len(mesh.fixed.values) and not total.diagonal_term.any())
    else:
        pockets = regularise_pockets(mesh, couplings, diagonal, row_sum, rhs)
    _divide_by_diagonal(mesh, couplings, diagonal, row_sum, rhs)

    stencil = Stencil(
        couplings,
        diagonal,
        rhs,
        periodic=(mesh.axes[0].periodic, mesh.axes[1].periodic),
        pole=mesh.has_pole,
        singular=pockets.singular,
        jumps=total.jumps,
        row_sum=row_sum,
        convective=total.convective,
    )
    return Equations(stencil, total.symmetric, pockets)


def _coefficient_shape(mesh: Mesh, total: _SumOfTerms) -> tuple[int, int]:
    """Return the smallest shape of coefficients that the kernels take: (1, 1), (m, 1) or the mesh's own (m, n)."""
    is_nine_point = len(total.links) == len(OFFSETS)
    has_inactive_nodes = mesh.active is not None and not mesh.active.all()
    if is_nine_point or has_inactive_nodes or mesh.grid.apertures is not None:
        return mesh.shape
    coefficients = (total.diagonal_term, *total.links.values())
    rows, columns = np.broadcast_shapes(*(compact(array).shape for array in coefficients))
    if columns > 1:
        return mesh.shape
    if mesh.has_pole:  # row 0 is about to differ from the others
        return mesh.shape[0], 1
    return rows, 1


def _eliminate_fixed_neighbours(
    mesh: Mesh, neighbour: int, coupling: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray
) -> None:
    """Move the Dirichlet values into the rhs of the nodes that have a fixed node as this neighbour, in place.

    `coupling` holds the links to that neighbour. If it has an entry for each node, the links to fixed nodes become
    zero, and pass into the row sum. Otherwise the fixed nodes all lie beyond the mesh, where the kernels take u as
    zero, so the links can stay.
    """

    def index_of_linked_nodes(direction: int) -> np.ndarray:
        axis = mesh.axes[direction]
        index = mesh.fixed.nodes[direction] - OFFSETS[neighbour][direction]
        if axis.periodic:
            index %= axis.count
        return index - mesh.box[direction].start

    i = index_of_linked_nodes(0)
    j = index_of_linked_nodes(1)
    in_mesh = (i >= 0) & (i < mesh.shape[0]) & (j >= 0) & (j < mesh.shape[1])
    nodes = (i[in_mesh], j[in_mesh])
    rhs[nodes] += np.broadcast_to(coupling, mesh.shape)[nodes] * mesh.fixed.values[in_mesh]
    if coupling.shape == mesh.shape:
        row_sum[nodes] += coupling[nodes]
        coupling[nodes] = 0


def _divide_by_diagonal(
    mesh: Mesh, couplings: np.ndarray, diagonal: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray
) -> None:
    """Scale the equations in place, and clear those of the nodes that are no unknowns.

    Such a node gets an infinite diagonal, here or in `regularise_pockets`, so that the division leaves only zeros in
    its equation. Its diagonal then becomes zero, which is how a `Stencil` marks it.
    """
    if mesh.active is not None and diagonal.shape == mesh.shape:
        diagonal[~mesh.active] = np.inf
    require("the operator's diagonal", diagonal > 0, diagonal, *mesh.points, "make c, or Robin's a/b, less negative")
    couplings /= diagonal
    rhs /= diagonal
    row_sum /= diagonal
    diagonal[np.isinf(diagonal)] = 0
