"""The spectral radius ρ of Jacobi's iteration, and the best ω for SOR that follows from it.

Jacobi's iteration matrix is I - D⁻¹A, whose entries are the couplings of a `Stencil`. Its largest eigenvalue is found
by the cheapest means that the stencil's structure allows.
"""

import math
from dataclasses import replace

import numpy as np

from kernels.neighbours import EAST, NORTH, SOUTH, WEST
from kernels.stencil import Stencil

_LARGEST_RADIUS = 1 - 1e-15
"""An estimate of ρ is kept below 1, so that ω stays below 2, where SOR stops converging."""
_SKEW_SAFETY_FACTOR = 1.3
"""It enlarges the bound on the imaginary parts of the eigenvalues, which holds ω back. The value is tuned."""

_MOST_STEPS = 30
"""The search for the lowest eigenvalue returns its estimate after this many steps, settled or not."""
_SETTLED_CHANGE = 1e-3
"""The lowest eigenvalue has settled once a step lowers it by less than this share of itself."""
_DEPENDENT_BELOW = 1e-10
"""A combination of unit vectors whose squared length is no more than this is dropped as linearly dependent."""


def optimal_omega(radius: float) -> float:
    """Return Young's 2 / (1 + √(1 - ρ²))."""
    return 2 / (1 + math.sqrt(1 - radius**2))


def jacobi_radius(stencil: Stencil) -> float:
    """Return ρ, or an estimate of it, in [0, 1).

    The constant mode of a singular operator is left out, since no sweep needs to reduce it.
    """
    m, n = stencil.shape
    if stencil.convective:
        return _convective_radius(stencil)
    if stencil.constant:
        # On a Dirichlet rectangle the slowest mode is half a sine wave in each direction.
        coupling_i = stencil.couplings[WEST, 0, 0]
        coupling_j = stencil.couplings[SOUTH, 0, 0]
        radius = 2 * (coupling_i * math.cos(math.pi / (m + 1)) + coupling_j * math.cos(math.pi / (n + 1)))
    elif not stencil.per_node and not stencil.periodic[0]:
        radius = _separable_radius(stencil)
    else:
        radius = 1 - _lowest_eigenvalue(stencil)
    return float(min(max(radius, 0.0), _LARGEST_RADIUS))


def _convective_radius(stencil: Stencil) -> float:
    """Return the ρ for which Young's formula gives an ω that suits complex eigenvalues.

    They lie in an ellipse, whose real half axis a comes from the operator's symmetric part, and whose imaginary half
    axis b from its skew-symmetric part. The ρ to use is √(a² - b²). So a strong wind gives ρ = 0 and ω = 1, which is
    Gauss-Seidel, and always converges here.
    """
    full = stencil.expanded()
    transposed = full.adjoint().couplings

    # The skew-symmetric part is half this difference. Gershgorin's theorem bounds its eigenvalues.
    asymmetry = np.abs(full.couplings - transposed)
    if full.pole:
        asymmetry = asymmetry[:, 1:]
    imaginary_axis = _SKEW_SAFETY_FACTOR * asymmetry.sum(0).max() / 2
    if imaginary_axis >= 1:
        return 0.0

    # The symmetric part keeps the row sums. That changes its diagonal, by which each equation must be divided again.
    symmetric = (full.couplings + transposed) / 2
    scale = np.where(full.diagonal > 0, symmetric.sum(0) + full.row_sum, 1)
    if full.pole:
        scale[0] = symmetric[EAST, 0].sum() + full.row_sum[0]
    symmetric_part = replace(
        full,
        couplings=symmetric / scale,
        diagonal=full.diagonal * scale,
        row_sum=full.row_sum / scale,
        convective=False,
    )
    real_axis = jacobi_radius(symmetric_part)
    return math.sqrt(max(real_axis**2 - imaginary_axis**2, 0))


def _separable_radius(stencil: Stencil) -> float:
    """Return ρ by separation of variables, for coefficients that depend on the row alone.

    Each Fourier mode along the rows leaves a tridiagonal eigenproblem across them, of size m.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    m, n = stencil.shape
    couplings = np.broadcast_to(stencil.couplings[:, :, 0], (4, m))

    def eigenvalue(angle: float, rank: int = 1) -> float:
        """Return the rank-th largest eigenvalue of the mode whose phase grows by `angle` from column to column."""
        diagonal = (couplings[SOUTH] + couplings[NORTH]) * math.cos(angle)
        products = couplings[EAST, :-1] * couplings[WEST, 1:]
        if stencil.pole:
            # The pole sums the n nodes round it. Every mode but the constant one cancels in that sum.
            products[0] *= n if angle == 0 else 0
        # Replacing each pair of opposite entries by their geometric mean keeps the eigenvalues, and gives symmetry.
        off_diagonal = np.sqrt(np.abs(products))
        index = m - rank
        return eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(index, index))[0]

    if not stencil.periodic[1]:
        return eigenvalue(math.pi / (n + 1))
    if stencil.singular:
        # The largest eigenvalue is the constant's. The next belongs to a mode that varies across or along the rows.
        return max(eigenvalue(0, rank=2), eigenvalue(2 * math.pi / n))
    return eigenvalue(0)


def _lowest_eigenvalue(stencil: Stencil) -> float:
    """Estimate the lowest eigenvalue of D⁻¹A by minimising its Rayleigh quotient.

    The method is LOBPCG (Knyazev, 2001) with one vector, preconditioned by a multigrid cycle. Each step finds the best
    combination of the current vector, its preconditioned residual and the vector before.

    Each vector v is kept with its image, as a (2, m, n) pair of v and D⁻¹Av. A combination of pairs is a pair too.
    """
    from kernels.multigrid import hierarchy

    preconditioner = hierarchy(stencil)
    zero_rhs = np.zeros(stencil.shape)
    constant = np.broadcast_to(stencil.diagonal > 0, stencil.shape).astype(float)

    def paired_with_image(vector: np.ndarray) -> np.ndarray:
        if stencil.singular:
            mean = stencil.dot(vector, constant, weighted=True) / stencil.dot(constant, constant, weighted=True)
            vector = vector - mean
        pair = np.empty((2, *stencil.shape))
        pair[0] = vector
        stencil.residual(pair[0], pair[1], zero_rhs)
        pair[1] *= -1
        return pair

    start = constant
    if stencil.singular:
        start, _ = paired_with_image(_lopsided_field(stencil))
    basis = [paired_with_image(preconditioner.approximate(start))]
    lowest = math.inf
    for _ in range(_MOST_STEPS):
        ritz_pair = _rayleigh_ritz(stencil, basis)
        if ritz_pair is None:
            break
        previous = lowest
        lowest, weights = ritz_pair
        if previous - lowest < _SETTLED_CHANGE * lowest:
            break
        best = np.tensordot(weights, basis, 1)
        vector, image = best
        correction = paired_with_image(preconditioner.approximate(image - lowest * vector))
        # After the first step the best vector is only a multiple of the one before, so that one would add nothing.
        earlier = [basis[0]] if len(basis) > 1 else []
        basis = [best, correction, *earlier]
    return lowest


def _lopsided_field(stencil: Stencil) -> np.ndarray:
    """Return a smooth (m, n) field with no symmetry, so that it has a share of every low mode."""
    m, n = stencil.shape
    exponent = np.add.outer(np.linspace(0, 1, m), 0.8 * np.linspace(0, 1, n))
    return stencil.field(np.exp(exponent)[stencil.unknown])


def _rayleigh_ritz(stencil: Stencil, basis: list[np.ndarray]) -> tuple[float, np.ndarray] | None:
    """Return the least Rayleigh quotient of any combination of the basis, and the weights of that combination.

    `basis` holds pairs of v and D⁻¹Av. Return None if one of its vectors is zero.
    """
    vectors = [pair[0] for pair in basis]
    images = [pair[1] for pair in basis]
    mass = np.array([[stencil.dot(vector, other, weighted=True) for other in vectors] for vector in vectors])
    stiffness = np.array([[stencil.dot(vector, image, weighted=True) for image in images] for vector in vectors])
    lengths = np.sqrt(mass.diagonal())
    if not lengths.all():
        return None

    # Each column of `orthonormal` holds the weights of one vector in an orthonormal basis of the same space.
    squared_lengths, directions = np.linalg.eigh(mass / np.outer(lengths, lengths))
    independent = squared_lengths > _DEPENDENT_BELOW
    orthonormal = directions[:, independent] / np.sqrt(squared_lengths[independent]) / lengths[:, None]

    eigenvalues, eigenvectors = np.linalg.eigh(orthonormal.T @ (stiffness + stiffness.T) @ orthonormal / 2)
    return eigenvalues[0], orthonormal @ eigenvectors[:, 0]
