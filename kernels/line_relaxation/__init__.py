"""Relaxation by lines: line SOR, zebra line SOR, and the alternating direction implicit method (ADI).

A *line* is all the nodes of the box that differ in one index only. Its equations are tridiagonal, or cyclic if it is
periodic, and are solved exactly, with the other lines held fixed.

    lanes       The Thomas algorithm on many independent lines at once, one in each lane of a vector.
    zebra       Zebra line SOR, on `lanes` and on threads.
    ordered     Line SOR, one line after another. It also makes the zebra sweeps whose lines are not independent.
    splitting   The two parts of the operator between which ADI alternates.
    adi         Peaceman and Rachford's iteration, on `lanes`.
"""

import numpy as np

from kernels.line_relaxation.ordered import OrderedLineRelaxation
from kernels.line_relaxation.zebra import ZebraRelaxation
from kernels.stencil import Stencil


def line_relaxation(
    stencil: Stencil, start: np.ndarray | None, omega: float, along: int, first_parity: int | None, threads: int = 1
) -> OrderedLineRelaxation | ZebraRelaxation:
    """Start line SOR, with lines along the direction `along`, from the (m, n) field `start` or from zeros.

    The lines are taken in rising order if `first_parity` is None. Otherwise those whose index has that parity go first,
    and then the others. Up to `threads` threads serve that zebra order, and never change the iterates.
    """
    across = 1 - along
    order = np.arange(stencil.shape[across])
    if first_parity is None:
        return OrderedLineRelaxation(stencil, start, omega, along, order)
    if stencil.pole or stencil.periodic[across]:
        order = np.r_[order[first_parity::2], order[1 - first_parity :: 2]]
        return OrderedLineRelaxation(stencil, start, omega, along, order)
    return ZebraRelaxation(stencil, start, omega, along, first_parity, threads)
