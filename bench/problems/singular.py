"""Make a singular problem solvable, or show that it is not.

With no fixed value anywhere, the source must balance the flux through the sides. Discretising upsets
that balance a little; a uniform source restores it.
"""

import math

import numpy as np

from bench.problems.discretise import Assembly
from bench.problems.grid import Grid
from kernels.stencil import Stencil

_ROUND_OFF = 1e-12
_TRUSTED = 1e-6  # a relative imbalance that needs no second look
_REFERENCE_GRIDS = (126, 504)


def _weights(assembly: Assembly) -> np.ndarray:
    """Return the w with wᵀA = 0, which weighs the equations in the balance."""
    stencil, weights = assembly.stencil, np.ones(assembly.shape)
    if assembly.symmetric:
        return weights
    from kernels.krylov import ConjugateGradients
    from kernels.multigrid import hierarchy

    adjoint = stencil.adjoint()
    # Holding one node makes Aᵀ regular; its response to that node is the null vector.
    couplings, rhs = adjoint.couplings.copy(), np.zeros(assembly.shape)
    couplings[:, -1, -1], rhs[-1, -1] = couplings[:, -1, -1] / 2, 0.5
    diagonal = adjoint.diagonal.copy()
    diagonal[-1, -1] *= 2
    held = Stencil(couplings, diagonal, rhs, stencil.periodic, stencil.hub, jumps=stencil.jumps)
    solver = ConjugateGradients(held, weights, hierarchy(held))
    solver.advance(60, 2e-16 * math.sqrt(weights.size))
    return solver.solution()


def _imbalance(assembly: Assembly) -> tuple[float, float]:
    """Return the uniform source that restores the balance, and the imbalance as a share of all the data."""
    stencil, weights = assembly.stencil, _weights(assembly)
    net = stencil.dot(weights, stencil.rhs, weighted=True)
    gross = stencil.dot(np.abs(weights), np.abs(stencil.rhs), weighted=True)
    return net / float((weights * assembly.volume).sum()), abs(net) / gross if gross else 0.0


def _vanishes(assembly: Assembly, share: float) -> bool:
    """Say whether an imbalance is the grid's doing, by watching it on two fine grids."""
    # An oblique side's flux depends on the solution, so its balance cannot be arranged exactly.
    allowed = 2e-2 if assembly.oblique else 1e-5
    if share < (allowed if assembly.oblique else _TRUSTED):
        return True
    coarse, fine = (_imbalance(Assembly(Grid(assembly.problem, size, size)))[1] for size in _REFERENCE_GRIDS)
    return fine < allowed or (fine < coarse / 2 and fine < 2e-2)


def balance(assembly: Assembly) -> tuple[float, str, bool]:
    """Remove a discretisation-sized imbalance from the rhs. Return (uniform source, message, solvable)."""
    source, share = _imbalance(assembly)
    if not _vanishes(assembly, share):
        return source, (
            f"the data are inconsistent, so there is no solution: the source and the flux through the sides "
            f"are out of balance by {share:.3g} of their size. Add {source:.6g} to the source, or fix a value on a side"
        ), False  # fmt: skip
    stencil = assembly.stencil
    volume = np.broadcast_to(assembly.volume, assembly.shape).copy()
    if stencil.hub:
        volume[0] = volume[0].sum()
    stencil.rhs[:] -= source * volume / stencil.diagonal
    note = f"singular problem: a uniform source of {source:.3g} was added to remove the data's inconsistency"
    return source, note if share > _ROUND_OFF else "", True
