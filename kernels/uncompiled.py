"""Solve a small stencil to round-off with NumPy and SciPy alone, so that a first answer waits for no compiler."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from kernels.direct import SparseLU
from kernels.neighbours import OFFSETS
from kernels.refinement import Correction, refine_from_zero
from kernels.stencil import Stencil

_WIDEST_BAND = 200
"""Banded Cholesky takes n² operations a node for rows of n nodes. Beyond this, sparse LU is quicker."""


@dataclass(frozen=True, eq=False)
class UncompiledStencil(Stencil):
    """A per-node stencil without a pole, whose residual and inner product do not call the kernels."""

    @classmethod
    def of(cls, stencil: Stencil) -> "UncompiledStencil":
        assert not stencil.pole
        full = stencil.expanded()
        return cls(**{field.name: getattr(full, field.name) for field in fields(Stencil)})

    def residual(
        self, u: np.ndarray, out: np.ndarray | None = None, rhs: np.ndarray | None = None, threads: int = 1
    ) -> float:
        m, n = self.shape
        # Beyond an edge that is not periodic the couplings are zero, so there too any finite value will do.
        padded = np.pad(u, 1, mode="wrap")
        residual = (self.rhs if rhs is None else rhs) - self.row_sum * u
        for coupling, (di, dj) in zip(self.couplings, OFFSETS, strict=False):
            residual += coupling * (padded[1 + di : 1 + di + m, 1 + dj : 1 + dj + n] - u)
        if out is not None:
            out[:] = residual
        return self.norm(residual)

    def dot(self, a: np.ndarray, b: np.ndarray, weighted: bool = False, threads: int = 1) -> float:
        return float(np.einsum("ij,ij", a * self.diagonal if weighted else a, b))


def solve_directly(stencil: Stencil, is_symmetric: bool) -> tuple[np.ndarray, Correction] | None:
    """Return the solution and the factorised equations, or None if the factors are too inexact to give it."""
    plain = UncompiledStencil.of(stencil)
    suits_band = is_symmetric and not any(stencil.periodic) and not stencil.singular
    try:
        correction = _banded(plain) if suits_band and min(stencil.shape) <= _WIDEST_BAND else None
        correction = correction or SparseLU(plain).approximate
    except (RuntimeError, MemoryError):  # SuperLU found a zero pivot, or no room
        return None
    with np.errstate(all="ignore"):
        u = refine_from_zero(plain, correction)
    return None if u is None else (u, correction)


def _banded(stencil: Stencil) -> Correction | None:
    """Factorise a symmetric stencil by LAPACK's banded Cholesky. Return None if it is not positive definite.

    The nodes are numbered along the shorter direction first. One that is no unknown gets the equation u = 0.
    """
    m, n = stencil.shape
    order = "C" if n <= m else "F"
    strides = (n, 1) if n <= m else (1, m)
    # Row d of `band` holds the entries that lie d places below the diagonal.
    band = np.zeros((min(m, n) + 2, m * n), order="F")
    band[0] = np.where(stencil.diagonal > 0, stencil.diagonal, 1).ravel(order)  # type: ignore[arg-type]
    for coupling, (di, dj) in zip(stencil.couplings, OFFSETS, strict=False):
        below = di * strides[0] + dj * strides[1]
        if below > 0:
            band[below] -= (coupling * stencil.diagonal).ravel(order)  # type: ignore[arg-type]
    try:
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    except LinAlgError:
        return None

    def correction(residual: np.ndarray) -> np.ndarray:
        f = (residual * stencil.diagonal).ravel(order)  # type: ignore[arg-type]
        u = cho_solve_banded((factor, True), f, overwrite_b=True, check_finite=False)
        return np.ascontiguousarray(u.reshape((m, n), order=order))  # type: ignore[call-overload]

    return correction
