"""The spectral radius of Jacobi's iteration, from which the best ω follows."""

import math
from dataclasses import replace

import numpy as np

from kernels.stencil import EAST, NORTH, SOUTH, WEST, Stencil


def optimal_omega(radius: float) -> float:
    """Return Young's 2 / (1 + √(1 - ρ²))."""
    return 2 / (1 + math.sqrt(1 - radius**2))


def jacobi_radius(stencil: Stencil) -> float:
    """Return ρ, leaving out the constant of a singular operator, which no sweep needs to reduce."""
    m, n = stencil.shape
    if stencil.convective:
        return _with_wind(stencil)
    if stencil.constant:
        ax, ay = stencil.couplings[WEST, 0, 0], stencil.couplings[SOUTH, 0, 0]
        radius = 2 * (ax * math.cos(math.pi / (m + 1)) + ay * math.cos(math.pi / (n + 1)))
    elif not stencil.per_node and not stencil.periodic[0]:
        radius = _separated(stencil)
    else:
        radius = 1 - _lowest_eigenvalue(stencil)
    return float(min(max(radius, 0.0), 1 - 1e-15))


def _with_wind(stencil: Stencil) -> float:
    """Return the ρ whose ω suits complex eigenvalues, within the ellipse that the operator's two parts bound.

    With half axes a and b that is √(a² - b²), so a strong wind gives Gauss-Seidel, which always converges here.
    """
    full = stencil.expanded()
    back = full.adjoint().couplings
    turning = 1.3 * np.abs(full.couplings - back)[:, int(full.pole) :].sum(0).max() / 2
    if turning >= 1:
        return 0.0
    still = (full.couplings + back) / 2
    total = np.where(full.diagonal > 0, still.sum(0) + full.row_sum, 1)
    if full.pole:
        total[0] = still[EAST, 0].sum() + full.row_sum[0]
    calm = replace(
        full, couplings=still / total, diagonal=full.diagonal * total, row_sum=full.row_sum / total, convective=False
    )
    return math.sqrt(max(jacobi_radius(calm) ** 2 - turning**2, 0))


def _separated(stencil: Stencil) -> float:
    """With coefficients per row, each Fourier mode along the rows leaves a tridiagonal eigenproblem."""
    from scipy.linalg import eigvalsh_tridiagonal

    m, n = stencil.shape
    a = np.broadcast_to(stencil.couplings[:, :, 0], (4, m))

    def eigenvalue(angle: float, rank: int) -> float:
        centre, links = (a[SOUTH] + a[NORTH]) * math.cos(angle), a[EAST, :-1] * a[WEST, 1:]
        if stencil.pole:
            links[0] *= n if angle == 0 else 0
        return eigvalsh_tridiagonal(centre, np.sqrt(np.abs(links)), select="i", select_range=(m - rank, m - rank))[0]

    if not stencil.periodic[1]:
        return eigenvalue(math.pi / (n + 1), 1)
    return max(eigenvalue(0, 2), eigenvalue(2 * math.pi / n, 1)) if stencil.singular else eigenvalue(0, 1)


def _lowest_eigenvalue(stencil: Stencil) -> float:
    """Minimise the Rayleigh quotient of D⁻¹A by steepest descent, preconditioned by multigrid."""
    from kernels.multigrid import hierarchy

    grids, zero = hierarchy(stencil), np.zeros(stencil.shape)
    ones = np.broadcast_to(stencil.diagonal > 0, stencil.shape).astype(float)

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return stencil.dot(a, b, weighted=True)

    def with_image(field: np.ndarray) -> np.ndarray:
        pair = np.empty((2, *stencil.shape))
        pair[0] = field - dot(field, ones) / dot(ones, ones) if stencil.singular else field
        stencil.residual(pair[0], pair[1], zero)
        pair[1] *= -1
        return pair

    start = ones
    if stencil.singular:  # a start with a share of every low mode
        i, j = (np.linspace(0, 1, size) for size in stencil.shape)
        start = with_image(stencil.field(np.exp(np.add.outer(i, 0.8 * j))[stencil.unknown]))[0]
    basis, lowest = [with_image(grids.approximate(start))], math.inf
    for _ in range(30):
        mass = np.array([[dot(a[0], b[0]) for b in basis] for a in basis])
        stiffness = np.array([[dot(a[0], b[1]) for b in basis] for a in basis])
        scale = np.sqrt(mass.diagonal())
        if not scale.all():
            break
        sizes, axes = np.linalg.eigh(mass / np.outer(scale, scale))
        frame = axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]) / scale[:, None]
        values, vectors = np.linalg.eigh(frame.T @ (stiffness + stiffness.T) @ frame / 2)
        settled, lowest = lowest - values[0] < 1e-3 * values[0], values[0]
        if settled:
            break
        best = np.tensordot(frame @ vectors[:, 0], basis, 1)
        basis = [best, with_image(grids.approximate(best[1] - lowest * best[0])), basis[0]][: len(basis) + 1]
    return lowest
