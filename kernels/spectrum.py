"""The spectral radius ρ of Jacobi's iteration, by points or by lines, and the best ω for SOR and SSOR.

Jacobi's iteration matrix is I - D⁻¹A, whose entries are the couplings of a `Stencil`. Its largest eigenvalue is found
by the cheapest means that the stencil's structure allows.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from kernels.lowest_mode import ROUGHLY, lowest_mode
from kernels.neighbours import ALONG, EAST, NORTH, OPPOSITE, SOUTH, WEST
from kernels.stencil import Stencil

_LARGEST_RADIUS = 1 - 1e-15
"""An estimate of ρ is kept below 1, so that ω stays below 2, where SOR stops converging."""
_LEAST_CIRCULATION = 1e-6
_CELLS_BY_WALLS = 0.2
"""A wind circulates if the first of these is exceeded in more than this share of the cells. Walls do so in a few."""
_SKEW_SAFETY_FACTOR = 1.3
"""It enlarges the bound on the imaginary parts of the eigenvalues, which holds ω back. The value is tuned."""


def optimal_omega(radius: float) -> float:
    """Return Young's 2 / (1 + √(1 - ρ²))."""
    return 2 / (1 + math.sqrt(1 - radius**2))


def jacobi_radius(stencil: Stencil, along: int | None = None, settled: float = ROUGHLY) -> float:
    """Return ρ, or an estimate of it, in [0, 1). With `along`, the iteration solves each line in that direction.

    The constant mode of a singular operator is left out, since no sweep needs to reduce it. `settled` is as for
    `lowest_mode`.
    """
    if along is not None:
        return _line_radius(stencil, along, settled)
    m, n = stencil.shape
    if stencil.convective:
        return _convective_radius(stencil, along=None)
    if stencil.constant:
        # On a Dirichlet rectangle the slowest mode is half a sine wave in each direction.
        coupling_i = stencil.couplings[WEST, 0, 0]
        coupling_j = stencil.couplings[SOUTH, 0, 0]
        radius = 2 * (coupling_i * math.cos(math.pi / (m + 1)) + coupling_j * math.cos(math.pi / (n + 1)))
    elif not stencil.per_node and not stencil.periodic[0]:
        radius = _separable_radius(stencil)
    else:
        radius = 1 - lowest_mode(stencil, settled=settled).eigenvalue
    return _clipped(radius)


def _clipped(radius: float) -> float:
    return float(min(max(radius, 0.0), _LARGEST_RADIUS))


def _line_radius(stencil: Stencil, along: int, settled: float) -> float:
    if stencil.convective:
        similar = without_wind(stencil)
        return _convective_radius(stencil, along) if similar is None else _line_radius(similar, along, settled)
    if stencil.constant:
        # What the neighbours in each direction contribute to the slowest mode, which is half a sine wave.
        couplings = stencil.couplings[[WEST, SOUTH], 0, 0]
        shares = 2 * couplings * np.cos(np.pi / (np.array(stencil.shape) + 1))
        return _clipped(shares[1 - along] / (1 - shares[along]))

    lines = _within_lines(stencil, along)
    return _clipped(1 - lowest_mode(stencil, partial(_product, lines), settled).eigenvalue)


def without_wind(stencil: Stencil) -> Stencil | None:
    """Return a symmetric stencil with the same eigenvalues, if scaling the unknowns gives one, and otherwise None.

    That needs a wind that does not circulate, such as a constant one: round each cell, the product of the couplings is
    the same both ways. Each pair of opposite couplings then becomes its geometric mean.
    """
    if stencil.nine_point or any(stencil.periodic) or stencil.singular or stencil.couplings.min() < 0:
        return None
    full = stencil.expanded()
    west, east, south, north = full.couplings
    one_way = east[:-1, :-1] * north[1:, :-1] * west[1:, 1:] * south[:-1, 1:]
    other_way = north[:-1, :-1] * east[:-1, 1:] * south[1:, 1:] * west[1:, :-1]
    circulates = np.abs(one_way - other_way) > _LEAST_CIRCULATION * (one_way + other_way)
    if circulates.sum() > _CELLS_BY_WALLS * np.count_nonzero(one_way + other_way):
        return None
    means = [np.sqrt(full.couplings[k] * full.neighbours(full.couplings[OPPOSITE[k]], k)) for k in range(4)]
    return Stencil(
        np.array(means), full.unknown.astype(float), full.rhs, jumps=stencil.jumps, stretched=stencil.stretched
    )


def _within_lines(stencil: Stencil, along: int) -> Stencil:
    """Return a stencil with only the couplings within each line. A pole belongs to no line."""
    planes = ALONG[along]
    couplings = np.zeros_like(stencil.couplings)
    couplings[planes] = stencil.couplings[planes]
    if stencil.pole:
        couplings[EAST, 0] = couplings[WEST, 1] = 0
    return Stencil(couplings, stencil.diagonal, stencil.rhs, stencil.periodic, stencil.pole)


def _product(stencil: Stencil, vector: np.ndarray) -> np.ndarray:
    """Return D⁻¹Av."""
    residual = np.empty(stencil.shape)
    stencil.residual(vector, residual, np.zeros(stencil.shape))
    return -residual


def ssor_omega(stencil: Stencil) -> float:
    """Return the best ω for SSOR by Young's theory: 2 / (1 + √(1 - 2ρ + 4β)).

    With L and U for the couplings to earlier and to later nodes, β bounds the spectral radius of LU. It is 1/4 on a
    Dirichlet rectangle. Elsewhere it is taken as the Rayleigh quotient of LU for the slowest mode, but at least 1/4.
    """
    if stencil.constant or stencil.convective:
        return 2 / (1 + math.sqrt(2 * (1 - jacobi_radius(stencil))))
    lowest, vector = lowest_mode(stencil)
    full = stencil.expanded()
    numbers = np.arange(vector.size).reshape(vector.shape)
    from_later = np.zeros(vector.shape)
    for k, coupling in enumerate(full.couplings):
        from_later += coupling * full.neighbours(vector, k) * (full.neighbours(numbers, k) > numbers)
    if stencil.pole:
        from_later[0] = from_later[0].sum()
    beta = stencil.dot(from_later, from_later, weighted=True) / stencil.dot(vector, vector, weighted=True)
    return 2 / (1 + math.sqrt(1 - 2 * _clipped(1 - lowest) + max(4 * beta, 1)))


def _convective_radius(stencil: Stencil, along: int | None) -> float:
    """Return the ρ for which Young's formula gives an ω that suits complex eigenvalues. `along` is None for points.

    They lie in an ellipse, whose real half axis a comes from the operator's symmetric part, and whose imaginary half
    axis b from its skew-symmetric part. The ρ to use is √(a² - b²). So a strong wind gives ρ = 0 and ω = 1, which is
    Gauss-Seidel, and always converges here.
    """
    full = stencil.expanded()
    transposed = full.adjoint().couplings

    # The skew-symmetric part is half this difference. Gershgorin's theorem bounds its eigenvalues.
    asymmetry = np.abs(full.couplings - transposed)
    if along is not None:
        # Solving a line divides by what its own couplings leave of the diagonal.
        asymmetry /= np.maximum(1 - full.couplings[ALONG[along]].sum(0), 1 - _LARGEST_RADIUS)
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
    real_axis = jacobi_radius(symmetric_part, along)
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
