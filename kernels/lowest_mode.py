"""The lowest eigenvalue λ of Av = λBv, and its eigenvector, for a stencil's A. They say how slow a relaxation is.

B is A's diagonal D, unless it is given as a *mass*: a function that takes v to D⁻¹Bv.

The method is LOBPCG (Knyazev, 2001) with one vector, preconditioned by a multigrid cycle. It minimises the Rayleigh
quotient: each step finds the best combination of the current vector, its preconditioned residual and the vector before.
So the estimate is never too low. If A is not quite symmetric, it is that of A's symmetric part.

Each vector v is kept in a (3, m, n) *triple* of v, D⁻¹Av and D⁻¹Bv. A combination of triples is a triple too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernels.stencil import Stencil

Mass = Callable[[np.ndarray], np.ndarray]

ROUGHLY = 1e-3
"""As `settled`, this is good enough for choosing a method's parameters."""
_CLOSELY = 1e-6
_MOST_STEPS = 30
"""The search returns its estimate after this many steps, settled or not."""
_DEPENDENT_BELOW = 1e-10
"""A combination of unit vectors whose squared length is no more than this is dropped as linearly dependent."""
_ROUNDING = 1e-14
"""A row sum or an eigenvalue that is no further below zero than this is zero."""


class Mode(NamedTuple):
    eigenvalue: float
    vector: np.ndarray  # (m, n)


def lowest_mode(stencil: Stencil, mass: Mass | None = None, settled: float = ROUGHLY) -> Mode:
    """Estimate the lowest mode, until a step lowers its eigenvalue by less than the share `settled` of itself.

    The constant mode of a singular operator is left out.
    """
    from kernels.multigrid import hierarchy

    preconditioner = hierarchy(stencil)
    zero_rhs = np.zeros(stencil.shape)
    constant = np.broadcast_to(stencil.diagonal > 0, stencil.shape).astype(float)
    mass_of_constant = mass(constant) if mass else constant

    def as_triple(vector: np.ndarray) -> np.ndarray:
        if stencil.singular:
            total = stencil.dot(vector, mass_of_constant, weighted=True)
            vector = vector - total / stencil.dot(constant, mass_of_constant, weighted=True)
        triple = np.empty((3, *stencil.shape))
        triple[0] = vector
        stencil.residual(triple[0], triple[1], zero_rhs)
        triple[1] *= -1
        triple[2] = mass(triple[0]) if mass else vector
        return triple

    start = mass_of_constant
    if stencil.singular:
        _, _, start = as_triple(_lopsided_field(stencil))
    basis = [as_triple(preconditioner.approximate(start))]
    best = basis[0]
    lowest = math.inf
    for _ in range(_MOST_STEPS):
        ritz_pair = _rayleigh_ritz(stencil, basis)
        if ritz_pair is None:
            break
        previous = lowest
        lowest, weights = ritz_pair
        best = np.tensordot(weights, basis, 1)
        if previous - lowest < settled * lowest:
            break
        _, image, weighted = best
        correction = as_triple(preconditioner.approximate(image - lowest * weighted))
        # After the first step the best vector is only a multiple of the one before, so that one would add nothing.
        earlier = [basis[0]] if len(basis) > 1 else []
        basis = [best, correction, *earlier]
    return Mode(float(lowest), best[0])


def has_negative_row_sum(stencil: Stencil) -> bool:
    """Say whether, somewhere, a reaction term or a side feeds u instead of draining it."""
    return bool(stencil.row_sum.min() < -_ROUNDING)


def is_indefinite(stencil: Stencil) -> bool:
    """Say whether negative row sums are found to give the operator's symmetric part a negative eigenvalue."""
    if not has_negative_row_sum(stencil):
        return False
    # Multigrid on the operator itself would lead to the mode nearest zero, which need not be the lowest. So the mode
    # comes from the operator with its row sums raised until none is negative.
    lift = -stencil.row_sum.min()
    scale = 1 + lift
    lifted = replace(
        stencil,
        couplings=stencil.couplings / scale,
        diagonal=stencil.diagonal * scale,
        row_sum=np.where(stencil.diagonal > 0, (stencil.row_sum + lift) / scale, stencil.row_sum),
    )
    return bool(lowest_mode(lifted, settled=_CLOSELY).eigenvalue * scale - lift < -_ROUNDING)


def _lopsided_field(stencil: Stencil) -> np.ndarray:
    """Return a smooth (m, n) field with no symmetry, so that it has a share of every low mode."""
    m, n = stencil.shape
    exponent = np.add.outer(np.linspace(0, 1, m), 0.8 * np.linspace(0, 1, n))
    return stencil.field(np.exp(exponent)[stencil.unknown])


def _rayleigh_ritz(stencil: Stencil, basis: list[np.ndarray]) -> tuple[float, np.ndarray] | None:
    """Return the least Rayleigh quotient of any combination of the basis, and the weights of that combination.

    `basis` holds triples. Return None if one of its vectors is zero.
    """
    vectors, images, weighted = zip(*basis, strict=True)
    mass = np.array([[stencil.dot(vector, other, weighted=True) for other in weighted] for vector in vectors])
    stiffness = np.array([[stencil.dot(vector, image, weighted=True) for image in images] for vector in vectors])
    if not (mass.diagonal() > 0).all():
        return None
    lengths = np.sqrt(mass.diagonal())

    # Each column of `orthonormal` holds the weights of one vector in an orthonormal basis of the same space.
    squared_lengths, directions = np.linalg.eigh((mass + mass.T) / 2 / np.outer(lengths, lengths))
    independent = squared_lengths > _DEPENDENT_BELOW
    orthonormal = directions[:, independent] / np.sqrt(squared_lengths[independent]) / lengths[:, None]

    eigenvalues, eigenvectors = np.linalg.eigh(orthonormal.T @ (stiffness + stiffness.T) @ orthonormal / 2)
    return eigenvalues[0], orthonormal @ eigenvectors[:, 0]
