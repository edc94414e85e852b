"""Add up the terms of a block, and turn them into the `Stencil` that the kernels solve.

The terms say that Σ links·(neighbour - u) - diagonal_term·u + load = 0 at each node. The stencil says the same as
u = rhs + Σ couplings·neighbour, after the known Dirichlet values have moved into the right-hand side, and each equation
has been divided by its diagonal.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.data import require
from bench.problems.scheme.block import Block
from bench.problems.scheme.indexing import compact
from bench.problems.scheme.pockets import Pockets, regularise_pockets
from bench.problems.scheme.terms import Term
from kernels.neighbours import OFFSETS
from kernels.stencil import Stencil


class Equations(NamedTuple):
    """A block's stencil, whether its matrix is symmetric before the division by the diagonal, and its pockets."""

    stencil: Stencil
    symmetric: bool
    pockets: Pockets


class _SumOfTerms:
    """The sum of all the terms of a block, with the attributes of a `Term` that covers the whole block.

    The load has an entry for each node. The links and the diagonal term stay as small as broadcasting allows.
    """

    def __init__(self, block: Block) -> None:
        self.links: dict[int, np.ndarray] = {}
        self.diagonal_term: np.ndarray = np.zeros((1, 1))
        self.load: np.ndarray = np.zeros(block.shape)
        self.symmetric = True
        self.jumps = False
        self.convective = False
        for term in block.terms():
            self._add(term)

    def _add(self, term: Term) -> None:
        # A link may be the term's own array, and may have to grow by broadcasting, so it is not added to in place.
        for neighbour, link in term.links.items():
            self.links[neighbour] = self.links[neighbour] + link if neighbour in self.links else link

        if term.nodes is None:
            if np.size(term.load) > 1 or np.any(term.load):  # Most terms have none, which need not cost a pass.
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


def assemble(block: Block) -> Equations:
    """Return the equations of the block's unknowns, each divided by its diagonal."""
    total = _SumOfTerms(block)
    shape = _coefficient_shape(block, total)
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
        _eliminate_fixed_neighbours(block, neighbour, coupling, row_sum, rhs)
    if block.has_pole:  # the cells of row 0 are the wedges of one cell, whose equation is the sum of theirs
        for array in (diagonal, rhs, row_sum):
            array[0] = np.broadcast_to(array[0], block.shape[1]).sum()
    if not block.may_have_pockets:
        pockets = Pockets(singular=not len(block.fixed.values) and not total.diagonal_term.any())
    else:
        pockets = regularise_pockets(block, couplings, diagonal, row_sum, rhs)
    _divide_by_diagonal(block, couplings, diagonal, row_sum, rhs)

    stencil = Stencil(
        couplings,
        diagonal,
        rhs,
        periodic=block.grid.periodic,
        pole=block.has_pole,
        singular=pockets.singular,
        jumps=total.jumps,
        row_sum=row_sum,
        convective=total.convective,
        stretched=block.stretched,
        distorted=block.distorted,
    )
    return Equations(stencil, total.symmetric, pockets)


def _coefficient_shape(block: Block, total: _SumOfTerms) -> tuple[int, int]:
    """Return the smallest shape of coefficients that the kernels take: (1, 1), (m, 1) or the block's own (m, n)."""
    is_nine_point = len(total.links) == len(OFFSETS)
    has_inactive_nodes = block.active is not None and not block.active.all()
    if is_nine_point or has_inactive_nodes or block.may_have_pockets:
        return block.shape
    coefficients = (total.diagonal_term, *total.links.values())
    rows, columns = np.broadcast_shapes(*(compact(array).shape for array in coefficients))
    if columns > 1:
        return block.shape
    if block.has_pole:  # row 0 is about to differ from the others
        return block.shape[0], 1
    return rows, 1


def _eliminate_fixed_neighbours(
    block: Block, neighbour: int, coupling: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray
) -> None:
    """Move the Dirichlet values into the rhs of the nodes that have a fixed node as this neighbour, in place.

    `coupling` holds the links to that neighbour. If it has an entry for each node, the links to fixed nodes become
    zero, and pass into the row sum. Otherwise the fixed nodes all lie beyond the block, where the kernels take u as
    zero, so the links can stay.
    """

    def index_of_linked_nodes(direction: int) -> np.ndarray:
        index = block.fixed.nodes[direction] - OFFSETS[neighbour][direction]
        if block.grid.periodic[direction]:
            index %= block.grid.shape[direction]
        return index - block.box[direction].start

    i = index_of_linked_nodes(0)
    j = index_of_linked_nodes(1)
    in_mesh = (i >= 0) & (i < block.shape[0]) & (j >= 0) & (j < block.shape[1])
    nodes = (i[in_mesh], j[in_mesh])
    rhs[nodes] += np.broadcast_to(coupling, block.shape)[nodes] * block.fixed.values[in_mesh]
    if coupling.shape == block.shape:
        row_sum[nodes] += coupling[nodes]
        coupling[nodes] = 0


def _divide_by_diagonal(
    block: Block, couplings: np.ndarray, diagonal: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray
) -> None:
    """Scale the equations in place, and clear those of the nodes that are no unknowns.

    Such a node gets an infinite diagonal, here or in `regularise_pockets`, so that the division leaves only zeros in
    its equation. Its diagonal then becomes zero, which is how a `Stencil` marks it.
    """
    if block.active is not None and diagonal.shape == block.shape:
        diagonal[~block.active] = np.inf
    require("the operator's diagonal", diagonal > 0, diagonal, *block.points, "make c, or Robin's a/b, less negative")
    couplings /= diagonal
    with np.errstate(over="ignore"):  # `System` refuses data that are too large, by name.
        rhs /= diagonal
    row_sum /= diagonal
    diagonal[np.isinf(diagonal)] = 0
