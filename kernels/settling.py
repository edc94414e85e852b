"""Find the exact solution of a stencil's equations by going on with a multigrid solve that has nearly reached it.

`refinement` starts from nothing, which costs two or three solves. A solver that has just met its tolerance needs only
a few more steps. Their sizes fall geometrically, and so they also tell how much error is left.

That estimate would miss a mode of the error that the steps hardly touch, and that hardly shows in the residual. Such
modes need a part of the region that is tied only weakly to the rest, so `is_well_tied` must allow the method.

All fields are (m, n), on the stencil's box.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from kernels.bands import bands, range_of_difference
from kernels.multigrid import Multigrid
from kernels.neighbours import EAST, NORTH
from kernels.refinement import CONVERGED_STEP, extent, verified
from kernels.stencil import Stencil

_SHARE_OF_SPREAD = 1e-12
"""The error that is left may be this share of the solution's spread."""
_SHARE_OF_CHANGE = 0.01
"""It may also be no more than this share of all that the steps have changed, so that is known to two digits."""
_FASTEST_FACTOR = 0.04
"""However fast the steps have shrunk, the later ones are not trusted to shrink by more than this factor."""
_SLOWEST_FACTOR = 0.5
"""Steps that shrink more slowly than by this factor do not tell how much is left."""
_MOST_STEPS = 25
_FAR_START = 0.1
"""If the first step is over this share of the start's spread, the start does not show the solution's."""
_LARGEST_CONTRAST = 1e5
"""In a well-tied system, no conductance is more than this many times the weakest tie."""


class Solver(Protocol):
    """An iteration in progress, as `kernels.multigrid.Multigrid` and `kernels.krylov.ConjugateGradients` are."""

    def advance(self, count: int, goal: float) -> None: ...

    def solution(self) -> np.ndarray:
        """Return the iterate, in an array that later steps leave as it is."""


class Settled(NamedTuple):
    """The solution `u`. Its own error is about `share_left` times that of the iterate from which it was found."""

    u: np.ndarray
    share_left: float


def settle(stencil: Stencil, solver: Solver) -> Settled | None:
    """Advance a solver until what is left of its error is negligible. Return None if its steps do not show that."""
    first = solver.solution()
    solution = extent(stencil, first)
    sizes: list[float] = []
    for size in islice(_step_sizes(stencil, solver), _MOST_STEPS):
        if not math.isfinite(size):
            return None
        sizes.append(size)
        if len(sizes) == 1:
            continue
        if len(sizes) == 2 and sizes[0] > _FAR_START * solution.spread:
            solution = extent(stencil, solver.solution())

        # Steps as small as this are rounding error, and need not shrink.
        if max(sizes[-2:]) <= CONVERGED_STEP.allowed(solution):
            u = verified(stencil, solver.solution())
            return None if u is None else Settled(u, share_left=0.0)

        left = _sum_of_later_steps(*sizes[-2:])
        # The steps may undo one another, so their sum overstates the change. The first less the others understates it.
        change = max(2 * sizes[0] - sum(sizes), 0)
        if left <= _SHARE_OF_SPREAD * solution.spread and left <= _SHARE_OF_CHANGE * sum(sizes):
            u = solver.solution()
            if left > _SHARE_OF_CHANGE * change:
                change = _size(stencil, *_bounds_on_change(stencil, u, first))
            if left <= _SHARE_OF_CHANGE * change and verified(stencil, u) is not None:
                return Settled(u, share_left=left / change if left else 0.0)

        has_stalled = len(sizes) > 4 and size > _SLOWEST_FACTOR * sizes[-4]
        if has_stalled:
            return None
    return None


def _step_sizes(stencil: Stencil, solver: Solver) -> Iterator[float]:
    """Make steps without end, and yield the size of each.

    The black-box hierarchy knows that size. With any other solver, the iterates are kept and compared.
    """
    previous = solver.solution()
    while True:
        solver.advance(1, 0.0)
        bounds = solver.last_change() if isinstance(solver, Multigrid) else None
        if bounds is None:
            u = solver.solution()
            bounds = _bounds_on_change(stencil, u, previous)
            previous = u
        yield _size(stencil, *bounds)


def _bounds_on_change(stencil: Stencil, new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    return range_of_difference(new, old, stencil.unknown if stencil.singular else None)


def _size(stencil: Stencil, lowest: float, highest: float) -> float:
    """Return the size of a change between these bounds. On a singular system, a constant is no change."""
    return highest - lowest if stencil.singular else max(highest, -lowest)


def _sum_of_later_steps(before: float, last: float) -> float:
    """Continue the sizes of two steps as a geometric series, and return the sum of its further terms."""
    if not last <= _SLOWEST_FACTOR * before:
        return math.inf
    factor = max(last / before, _FASTEST_FACTOR)
    return last * factor / (1 - factor)


def is_well_tied(stencil: Stencil) -> bool:
    """Say whether every part of the region is tied firmly to the rest, and the whole to the values that are given.

    A good conductor in a poor one is not: its level can be far off while the residual is tiny. Nor is a region with
    almost insulated sides. A wind can trap an error too, and a negative c can bring a mode near to resonance.
    """
    if stencil.convective or stencil.row_sum.min() < 0:
        return False
    weakest = math.inf
    strongest = 0.0
    weakest_row_sum = math.inf
    row_sum_count = 0
    for rows in bands(*stencil.diagonal.shape):
        diagonal = stencil.diagonal[rows]
        # Without a wind, a link conducts about alike from both ends, so two of the planes show all the links.
        for neighbour in (EAST, NORTH):
            links = stencil.couplings[neighbour, rows] * diagonal
            weakest = min(weakest, _least_positive(links))
            strongest = max(strongest, links.max())
        row_sums = stencil.row_sum[rows] * diagonal
        weakest_row_sum = min(weakest_row_sum, _least_positive(row_sums))
        row_sum_count += int(np.count_nonzero(row_sums))

    # The row sums tie the nodes to the given values, and they do so side by side.
    if row_sum_count:
        nodes_per_entry = stencil.rhs.size // stencil.diagonal.size
        weakest = min(weakest, weakest_row_sum * row_sum_count * nodes_per_entry)
    return bool(strongest <= _LARGEST_CONTRAST * weakest)


def _least_positive(values: np.ndarray) -> float:
    return float(np.where(values > 0, values, math.inf).min())
