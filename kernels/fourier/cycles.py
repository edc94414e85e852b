"""The parts of each of our two-grid cycles, as symbols. They mirror the hierarchies in `kernels.multigrid`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.fourier.measuring import ErrorSweep, measured_symbol
from kernels.fourier.symbols import InteriorOperator, Symbol, product, relaxation
from kernels.multigrid.geometric.packed_levels import strong_directions
from kernels.multigrid.geometric.schedule import half_sweep_omegas
from kernels.multigrid.smoothers import JACOBI_WEIGHT, Smoother, SparseLevel
from kernels.neighbours import NORTH, NORTH_WEST, SOUTH, SOUTH_WEST, WEST
from kernels.stencil import Stencil

_WESTERN_CORNERS = (SOUTH_WEST, NORTH_WEST)


class TwoGridCycle(NamedTuple):
    """Smoothing, a correction from an exact solve on the coarse grid, and smoothing again."""

    operator: InteriorOperator
    before: Symbol
    after: Symbol
    smoothing: Symbol
    sweeps: int = 1
    """`smoothing` is this many sweeps. It is more than one only if a cycle's sweeps differ from one another."""
    galerkin: bool = True
    """Whether the coarse operator is PᵀAP. If not, it is the five-point equation on the coarse grid."""
    coarsened: tuple[bool, bool] = (True, True)
    interpolation_weight: float = 0.5
    """The share of each coarse neighbour's value that a node between two of them takes."""


def _colour(operator: InteriorOperator, parity: int, weight: float) -> Symbol:
    return relaxation(operator, weight, lambda i, j: (i + j) % 2 == parity, earlier=_WESTERN_CORNERS)


def _rows(operator: InteriorOperator, parity: int, weight: float = 1.0) -> Symbol:
    return relaxation(operator, weight, lambda i, j: i % 2 == parity, together=(SOUTH, NORTH))


def _zebra_lines(operator: InteriorOperator, weight: float = 1.0) -> Symbol:
    return product([_rows(operator, 0, weight), _rows(operator, 1, weight)])


def _red_black(operator: InteriorOperator, weight: float = 1.0) -> Symbol:
    return product([_colour(operator, 0, weight), _colour(operator, 1, weight)])


def _gauss_seidel(operator: InteriorOperator, weight: float = 1.0) -> Symbol:
    return relaxation(operator, weight, earlier=(WEST, SOUTH, *_WESTERN_CORNERS))


def _jacobi(operator: InteriorOperator, weight: float = JACOBI_WEIGHT) -> Symbol:
    return relaxation(operator, weight)


SYMBOLS: dict[str, Callable[..., Symbol]] = {
    "line": _zebra_lines,
    "redblack": _red_black,
    "gauss_seidel": _gauss_seidel,
    "jacobi": _jacobi,
}
"""The symbol of each smoother in `kernels.multigrid.smoothers.SMOOTHERS`."""


def named_symbol(operator: InteriorOperator, name: str, weight: float | None) -> Symbol:
    return SYMBOLS[name](operator) if weight is None else SYMBOLS[name](operator, weight)


def smoother_symbol(operator: InteriorOperator, smoother: Smoother) -> Symbol:
    """Measure the symbol of any smoother for the textbook hierarchy."""

    def set_up(stencil: Stencil) -> ErrorSweep:
        sweep = smoother(SparseLevel(stencil.matrix(), np.indices(stencil.shape).reshape(2, -1)))

        def on_error(error: np.ndarray) -> np.ndarray:
            vector = error.ravel()
            sweep(vector, np.zeros(error.size))
            return vector.reshape(error.shape)

        return on_error

    return measured_symbol(operator, set_up)


def textbook_cycle(operator: InteriorOperator, sweep: Symbol, pre: int, post: int, galerkin: bool) -> TwoGridCycle:
    before = product([sweep] * pre, sweep.period)
    after = product([sweep] * post, sweep.period)
    return TwoGridCycle(operator, before, after, sweep, galerkin=galerkin)


def geometric_cycle(operator: InteriorOperator, pre: int, post: int) -> TwoGridCycle:
    """Return the cycle of the geometric hierarchy."""
    coarsened = strong_directions(operator.couplings[WEST], operator.couplings[SOUTH])
    # That hierarchy keeps the odd nodes. If it coarsens one direction only, its red nodes are the odd ones here.
    red = sum(coarsened) % 2

    def half_sweeps(omegas: tuple[float, ...]) -> Symbol:
        return product([_colour(operator, (red + half) % 2, omega) for half, omega in enumerate(omegas)])

    down, up = half_sweep_omegas(pre, post)
    has_equal_sweeps = len({*down, *up}) == 1
    smoothing = (down + up)[:2] if has_equal_sweeps else up + down
    return TwoGridCycle(
        operator, half_sweeps(down), half_sweeps(up), half_sweeps(smoothing), len(smoothing) // 2, False, coarsened
    )


def line_cycle(operator: InteriorOperator, pre: int, post: int) -> TwoGridCycle:
    """Return the cycle of the semi-coarsening hierarchy, for a symmetric operator."""
    even = _rows(operator, 0)
    odd = _rows(operator, 1)
    before = product([even, odd] * pre or [odd])
    after = product([odd, even] * post or [odd])
    # An odd row takes the values that solve it for ones in one row beside it.
    left_by_row = 1 - operator.couplings[SOUTH] - operator.couplings[NORTH]
    weight = (left_by_row - operator.row_sum) / 2 / left_by_row
    return TwoGridCycle(
        operator, before, after, product([even, odd]), coarsened=(True, False), interpolation_weight=weight
    )
