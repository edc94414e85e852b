"""Make a singular problem solvable, or show that it is not.

With no fixed value anywhere, the source must balance the flux through the sides. Discretising upsets
that balance a little; a uniform source restores it.
"""

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.scheme.assembly import Equations, assemble
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.pockets import Pockets
from bench.problems.scheme.volumes import integrated
from kernels.stencil import Stencil

_ROUND_OFF = 1e-12
_TRUSTED = 1e-6  # a relative imbalance that needs no second look
_REFERENCE_GRIDS = (126, 504)


def _weights(equations: Equations) -> np.ndarray:
    """Return the w with wᵀA = 0, which weighs the equations in the balance."""
    stencil, weights = equations.stencil, np.ones(equations.stencil.shape)
    if equations.symmetric or not stencil.rhs.any():
        return weights
    from kernels.refinement import exact_solution

    adjoint = stencil.adjoint()
    # Holding one node makes Aᵀ regular; its response to that node is the null vector.
    node = tuple(np.argwhere(adjoint.unknown)[-1])
    adjoint.couplings[:, *node] /= 2
    diagonal, rhs = adjoint.diagonal.copy(), np.zeros(stencil.shape)
    diagonal[node], rhs[node] = 2 * diagonal[node], 0.5
    held = Stencil(
        adjoint.couplings,
        diagonal,
        rhs,
        stencil.periodic,
        stencil.pole,
        jumps=stencil.jumps,
        convective=stencil.convective,
    )
    return weights if (solved := exact_solution(held)) is None else solved


def _volumes(mesh: Mesh) -> np.ndarray:
    return np.broadcast_to(integrated(mesh, "volume", 1.0), mesh.shape) * (1.0 if mesh.active is None else mesh.active)


def _imbalance(mesh: Mesh, equations: Equations) -> tuple[float, float]:
    """Return the uniform source that restores the balance, and the imbalance as a share of all the data."""
    stencil, weights = equations.stencil, _weights(equations)
    net = stencil.dot(weights, stencil.rhs, weighted=True)
    gross = stencil.dot(np.abs(weights), np.abs(stencil.rhs), weighted=True)
    return net / float((weights * _volumes(mesh)).sum()), abs(net) / gross if gross else 0.0


def _share(mesh: Mesh, equations: Equations) -> float:
    """Return the imbalance of a singular region, or else of the worst of its pockets."""
    return _imbalance(mesh, equations)[1] if equations.stencil.singular else equations.pockets.imbalance


def _vanishes(mesh: Mesh, share: float) -> bool:
    """Say whether an imbalance is the grid's doing, by watching it on two fine grids."""
    # An oblique side's flux depends on the solution, so its balance cannot be arranged exactly.
    oblique = any(side.tangential_weight is not None for side in mesh.problem.sides.values())
    allowed = 2e-2 if oblique else 1e-5
    if share < (allowed if oblique else _TRUSTED):
        return True
    meshes = (Mesh(Grid(mesh.problem, size, size)) for size in _REFERENCE_GRIDS)
    coarse, fine = (_share(finer, assemble(finer)) for finer in meshes)
    return fine < allowed or (fine < coarse / 2 and fine < 2e-2)


def check_pockets(mesh: Mesh, pockets: Pockets) -> tuple[str, bool]:
    """Hold sealed pockets to the same balance as a whole singular region. Return (message, solvable)."""
    if _vanishes(mesh, pockets.imbalance):
        return pockets.note, True
    return pockets.complaint, False


def balance(mesh: Mesh, equations: Equations) -> tuple[float, str, bool]:
    """Remove a discretisation-sized imbalance from the rhs. Return (uniform source, message, solvable)."""
    source, share = _imbalance(mesh, equations)
    if not _vanishes(mesh, share):
        return source, (
            f"the data are inconsistent, so there is no solution: the source and the flux through the sides "
            f"are out of balance by {share:.3g} of their size. Add {source:.6g} to the source, or fix a value on a side"
        ), False  # fmt: skip
    stencil = equations.stencil
    volume = _volumes(mesh)
    if stencil.pole:
        volume[0] = volume[0].sum()
    stencil.rhs[:] -= source * volume / np.where(stencil.diagonal > 0, stencil.diagonal, np.inf)
    note = f"singular problem: a uniform source of {source:.3g} was added to remove the data's inconsistency"
    return source, note if share > _ROUND_OFF else "", True
