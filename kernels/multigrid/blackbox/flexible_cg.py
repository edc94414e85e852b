"""Flexible conjugate gradients, fused into the black-box cycle.

This is a second copy of the method of `kernels.krylov.ConjugateGradients`, kept for speed. That class makes a pass over
double-precision arrays for each inner product and each update. Here the inner products are the last stage of the
cycle's last pass (see `pipeline`), and the updates are part of the one pass of `defect_correction`.

The names are CG's: r is the residual, z the preconditioned residual (the cycle's correction), and p the previous
direction, which here includes its step length. The next step is α·(z + β·p). It is chosen to leave the least error in
the energy norm, among all combinations of z and p, which is the 2 × 2 system

    | z·Az  p·Az |  | α   |     | z·r |
    | p·Az  p·Ap |  | α·β |  =  | p·r |

In exact arithmetic p·r is zero, and this gives flexible CG's β = -p·Az / p·Ap, which does not need the preconditioner
to be symmetric or the same at every step.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper
from kernels.multigrid.blackbox.layout import CycleBuffers, IndexedLevel, step_to_left
from kernels.multigrid.blackbox.residuals import subtract_operator
from kernels.simd import WIDE, fma, load, prefetch, splat16, sum_lanes

_LEAST_SQUARED_SINE = 1e-4
"""p is used only if the squared sine of its angle to z, in the energy inner product, exceeds this tuned value.
Otherwise the system is too near to singular for inner products that were summed in single precision."""


class InnerProducts(NamedTuple):
    """The inner products that a cycle measures, in the order of the columns of `CycleBuffers.inner_products`."""

    z_Az: float
    p_Az: float
    z_r: float
    p_r: float


class CgStep(NamedTuple):
    """The step alpha·z + alpha_beta·p, which is the next p, and that vector's p·Ap."""

    alpha: float
    alpha_beta: float
    p_Ap: float


def choose_step(products: InnerProducts, p_Ap: float) -> CgStep:
    """Solve the 2 × 2 system. `p_Ap` comes from the step before, and is zero to start afresh from z alone."""
    z_Az, p_Az, z_r, p_r = products
    determinant = z_Az * p_Ap - p_Az * p_Az
    if z_Az > 0 and determinant > _LEAST_SQUARED_SINE * z_Az * p_Ap:
        alpha = (z_r * p_Ap - p_r * p_Az) / determinant
        alpha_beta = (p_r * z_Az - z_r * p_Az) / determinant
    elif z_Az > 0:
        alpha = z_r / z_Az
        alpha_beta = 0.0
    else:
        alpha = alpha_beta = 0.0
    # The best step s has s·As = s·r, so the next p·Ap needs no product with A.
    return CgStep(alpha, alpha_beta, alpha * z_r + alpha_beta * p_r)


@helper
def write_inner_products(block: np.ndarray, grid: IndexedLevel, i: int, buffers: CycleBuffers) -> None:
    """Write row i's share of the `InnerProducts` to `buffers.inner_products[i]`.

    `grid` is the finest level, whose u is z and whose rhs is r.
    """
    level = grid.level
    zero = splat16(block, 0)
    minus_z_Az = minus_p_Az = z_r = p_r = zero
    for parity in range(2):
        to_left = step_to_left(level, parity)
        node = i * level.pitch + parity * level.half
        for k in range(level.vectors):
            record = load(grid.operator_index, (2 * i + parity) * level.vectors + k, 0)
            if record >= 0:
                z = load(block, level.u + node, zero)
                p = load(block, buffers.previous_step + node, zero)
                r = load(block, level.rhs + node, zero)
                minus_Az = subtract_operator(block, level, record, level.u + node, to_left, z, zero)
                minus_z_Az = fma(z, minus_Az, minus_z_Az)
                minus_p_Az = fma(p, minus_Az, minus_p_Az)
                z_r = fma(z, r, z_r)
                p_r = fma(p, r, p_r)
            prefetch(block, buffers.previous_step + node + level.pitch)
            node += WIDE
    products = buffers.inner_products
    products[i, 0] = -sum_lanes(minus_z_Az)
    products[i, 1] = -sum_lanes(minus_p_Az)
    products[i, 2] = sum_lanes(z_r)
    products[i, 3] = sum_lanes(p_r)
