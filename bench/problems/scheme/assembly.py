"""Add the terms up, and make them a stencil."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.data import require
from bench.problems.scheme import conditions, terms
from bench.problems.scheme.mesh import Mesh, compact
from bench.problems.scheme.pockets import Pockets, settle
from bench.problems.scheme.terms import Term
from kernels.stencil import OFFSETS, Stencil

PARTS = (terms.source, terms.reaction, terms.transport, terms.skew, conditions.sides, conditions.walls)
"""The equation. A new term or kind of condition is one more function from a mesh to terms."""


class Equations(NamedTuple):
    stencil: Stencil
    symmetric: bool
    pockets: Pockets


def all_terms(mesh: Mesh) -> Iterator[Term]:
    return (term for part in PARTS for term in part(mesh))


def _total(mesh: Mesh) -> Term:
    total = Term(loss=np.zeros((1, 1)), load=np.zeros(mesh.shape))
    for term in all_terms(mesh):
        for k, link in term.links.items():
            total.links[k] = total.links[k] + link if k in total.links else link
        if term.at is None:
            total.loss = total.loss + term.loss if np.any(term.loss) else total.loss
            total.load += term.load
        else:
            np.add.at(total.load, term.at, term.load)
            if np.any(term.loss):
                total.loss = total.loss if total.loss.shape == mesh.shape else total.loss + np.zeros(mesh.shape)
                np.add.at(total.loss, term.at, term.loss)
        total.symmetric &= term.symmetric
        total.jumps |= term.jumps
        total.convective |= term.convective
    return total


def _structure(mesh: Mesh, total: Term) -> tuple[int, ...]:
    """Return the shape in which the coefficients vary: (1, 1), (m, 1) or (m, n)."""
    if len(total.links) == 8 or mesh.grid.apertures or (mesh.active is not None and not mesh.active.all()):
        return mesh.shape
    rows, columns = np.broadcast_shapes(*(compact(part).shape for part in (total.loss, *total.links.values())))
    return mesh.shape if columns > 1 else (mesh.shape[0] if mesh.pole else rows, 1)


def _hold(mesh: Mesh, k: int, coupling: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray) -> None:
    """Move the fixed values that are k-th neighbours into the rhs."""
    i, j = (
        (index - step) % axis.count - part.start if axis.periodic else index - step - part.start
        for index, step, axis, part in zip(mesh.fixed[:2], OFFSETS[k], mesh.axes, mesh.box, strict=True)
    )
    near = (i >= 0) & (i < mesh.shape[0]) & (j >= 0) & (j < mesh.shape[1])
    nodes = (i[near], j[near])
    rhs[nodes] += np.broadcast_to(coupling, mesh.shape)[nodes] * mesh.fixed[2][near]
    if coupling.shape == mesh.shape:
        row_sum[nodes] += coupling[nodes]
        coupling[nodes] = 0


def assemble(mesh: Mesh) -> Equations:
    """Return the equations of the mesh's unknowns, each divided by its diagonal."""
    total = _total(mesh)
    shape, rhs = _structure(mesh, total), total.load
    pockets = Pockets(singular=not len(mesh.fixed[0]) and not total.loss.any())
    couplings, row_sum = np.empty((len(total.links), *shape)), np.empty(shape)
    for k, plane in enumerate(couplings):
        plane[:] = total.links.pop(k)[: shape[0], : shape[1]]
    row_sum[:] = total.loss[: shape[0], : shape[1]]
    diagonal = couplings.sum(0) + row_sum
    for k, plane in enumerate(couplings):
        _hold(mesh, k, plane, row_sum, rhs)
    for plane in (diagonal, rhs, row_sum) if mesh.pole else ():
        plane[0] = np.broadcast_to(plane[0], mesh.shape[1]).sum()
    if mesh.grid.apertures is not None:
        pockets = settle(mesh, couplings, diagonal, row_sum, rhs)
    if mesh.active is not None and shape == mesh.shape:
        diagonal[~mesh.active] = np.inf
    require("the operator's diagonal", diagonal > 0, diagonal, *mesh.points, "make c, or Robin's a/b, less negative")
    for part in (couplings, rhs, row_sum):
        part /= diagonal
    diagonal[np.isinf(diagonal)] = 0
    periodic = (mesh.axes[0].periodic, mesh.axes[1].periodic)
    return Equations(
        Stencil(
            couplings, diagonal, rhs, periodic, mesh.pole, pockets.singular, total.jumps, row_sum, total.convective
        ),
        total.symmetric,
        pockets,
    )
