"""Point relaxation: a layout orders the nodes, `runs` cuts them into vectors, `sweeps` updates them.

Small, simple grids take the shorter way of `compact`.
"""

import numpy as np

from kernels.relaxation import compact
from kernels.relaxation.factors import Factors
from kernels.relaxation.solver import Relaxation
from kernels.stencil import Stencil

__all__ = ["Relaxation", "relaxation"]


def relaxation(
    stencil: Stencil,
    start: np.ndarray | None,
    scheme: str,
    omega: float = 1.0,
    *,
    directions: tuple[int, int] = (1, 1),
    swapped: bool = False,
    parity: int = 0,
    chebyshev: float | None = None,
    threads: int = 1,
) -> Relaxation | compact.CompactRelaxation:
    """Start a relaxation on the kernel that suits it. The arguments are those of `Relaxation`."""
    if compact.suits(stencil, scheme, directions):
        variant = directions[1] if scheme == "lexicographic" else parity
        return compact.CompactRelaxation(stencil, start, scheme, Factors(omega, chebyshev), variant)
    return Relaxation(
        stencil,
        start,
        scheme,
        omega,
        directions=directions,
        swapped=swapped,
        parity=parity,
        chebyshev=chebyshev,
        threads=threads,
    )
