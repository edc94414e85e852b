"""Make a singular problem solvable, or show that it is not.

If nothing sets the level of u, as in a pure Neumann problem, a solution exists only if the source balances the flux
through the sides: the compatibility condition. Discretising upsets that balance a little, even for consistent data,
and a uniform source restores it. An imbalance that does not shrink on finer grids is an error in the data instead.

`System` calls `balance` for a singular region, and otherwise `check_pockets`, which puts the same test to the parts
that `pockets` has found sealed off.
"""

import math
from typing import NamedTuple

import numpy as np

from bench.problems.scheme.assembly import Equations, assemble
from bench.problems.scheme.block import Block
from bench.problems.scheme.pockets import Pockets

# The thresholds are relative imbalances: the net load as a share of the gross. They are tolerances, not derived bounds.
_ROUND_OFF = 1e-12
"""An imbalance up to this is rounding error, and is removed without a note."""
_ACCEPTED_AT_ONCE = 1e-6
"""An imbalance below this is accepted without trying other grids."""
_ACCEPTED_ON_FINE_GRID = 1e-5
"""An imbalance below this on the finer reference grid is accepted, even if it does not shrink."""
_ACCEPTED_IF_SHRINKING = 2e-2
"""An imbalance below this on the finer reference grid is accepted, if it is less than half that on the coarser one."""
_ACCEPTED_IF_OBLIQUE = 2e-2
"""An oblique side's flux depends on the solution, so a user cannot balance it exactly, and this much is accepted."""

_COARSE_INTERVALS = 126
_FINE_INTERVALS = 504
"""The intervals a side of the two reference grids, which are the same whatever grid is being solved."""


class Solvability(NamedTuple):
    """Whether the equations have a solution, and what to tell the user, which may be nothing.

    `uniform_source` is the source that balances a singular region, and NaN for any other region.
    """

    solvable: bool
    message: str
    uniform_source: float = math.nan


class _Imbalance(NamedTuple):
    """The uniform source that would restore the balance, and the net load `relative` to the gross."""

    uniform_source: float
    relative: float


def balance(block: Block, equations: Equations) -> Solvability:
    """Remove a singular region's imbalance from its stencil's rhs, in place, unless the data are inconsistent."""
    source, relative = _measure_imbalance(block, equations)
    if not _is_discretisation_error(block, relative):
        message = (
            "the data are inconsistent, so there is no solution: the source and the flux through the sides are out of "
            f"balance by {relative:.3g} of their size. Add {source:.6g} to the source, or fix a value on a side"
        )
        return Solvability(solvable=False, message=message, uniform_source=source)

    stencil = equations.stencil
    volumes = _volumes_of_unknowns(block)
    if stencil.pole:  # the cells of row 0 are the wedges of one cell
        volumes[0] = volumes[0].sum()
    stencil.rhs[:] -= source * volumes / np.where(stencil.diagonal > 0, stencil.diagonal, np.inf)
    message = ""
    if relative > _ROUND_OFF:
        message = f"singular problem: a uniform source of {source:.3g} was added to remove the data's inconsistency"
    return Solvability(solvable=True, message=message, uniform_source=source)


def check_pockets(block: Block, pockets: Pockets) -> Solvability:
    """Judge the imbalance that was removed from the pockets. A region without any is solvable, and gets no message."""
    if _is_discretisation_error(block, pockets.imbalance):
        return Solvability(solvable=True, message=pockets.note)
    return Solvability(solvable=False, message=pockets.error_message)


def _is_discretisation_error(block: Block, relative_imbalance: float) -> bool:
    """Say whether an imbalance comes from the grid and not from the data, if need be by assembling two more grids."""
    is_oblique = any(side.tangential_weight is not None for side in block.problem.sides.values())
    accepted_at_once = _ACCEPTED_IF_OBLIQUE if is_oblique else _ACCEPTED_AT_ONCE
    if relative_imbalance < accepted_at_once:
        return True
    coarse = _relative_imbalance(block.resized(_COARSE_INTERVALS))
    fine = _relative_imbalance(block.resized(_FINE_INTERVALS))
    accepted_on_fine_grid = _ACCEPTED_IF_OBLIQUE if is_oblique else _ACCEPTED_ON_FINE_GRID
    is_shrinking = fine < coarse / 2
    return fine < accepted_on_fine_grid or (is_shrinking and fine < _ACCEPTED_IF_SHRINKING)


def _relative_imbalance(block: Block) -> float:
    """Return the imbalance of a singular region, or else of the worst of its pockets."""
    equations = assemble(block)
    if equations.stencil.singular:
        return _measure_imbalance(block, equations).relative
    return equations.pockets.imbalance


def _measure_imbalance(block: Block, equations: Equations) -> _Imbalance:
    """Measure how far Au = f is from solvable. It is solvable if wᵀf = 0, for the w with wᵀA = 0."""
    stencil = equations.stencil
    weights = _left_null_vector(equations)
    # The stencil's rhs is f divided by the diagonal, which the weighted product multiplies back in.
    net_load = stencil.dot(weights, stencil.rhs, weighted=True)
    gross_load = stencil.dot(np.abs(weights), np.abs(stencil.rhs), weighted=True)
    volume = float((weights * _volumes_of_unknowns(block)).sum())
    relative = abs(net_load) / gross_load if gross_load else 0.0
    return _Imbalance(net_load / volume, relative)


def _left_null_vector(equations: Equations) -> np.ndarray:
    """Return the w with wᵀA = 0, in the stencil's shape. It is all ones if A is symmetric.

    Ones are also returned if there is no load to weigh, or if w cannot be found.
    """
    stencil = equations.stencil
    if equations.symmetric or not stencil.rhs.any():
        return np.ones(stencil.shape)

    from kernels.null_space import left_null_vector

    null_vector = left_null_vector(stencil)
    return np.ones(stencil.shape) if null_vector is None else null_vector


def _volumes_of_unknowns(block: Block) -> np.ndarray:
    """Return a new array of the block's shape, with each unknown's volume, and zero at the other nodes."""
    volumes = np.broadcast_to(block.volumes(), block.shape)
    return volumes.copy() if block.active is None else volumes * block.active
