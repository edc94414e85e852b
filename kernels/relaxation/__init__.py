"""Point relaxation: Jacobi, Gauss-Seidel, SOR, SSOR, red-black SOR and Chebyshev.

Each of them updates a node by u += ω·r, where r is its scaled residual. They differ in the order of the nodes
(`schemes`) and in ω (`factors`). To use vectors, the nodes that can be updated together are stored side by side.

There are two implementations, with the same iterates and the same interface. `relaxation` chooses between them.

                            any stencil     small grids with simple stencils
    the order in memory     layouts, runs   compact_layout
    the kernels             sweeps          compact_sweeps
    the driver              solver          compact

Both space their rows and arrays by the rules in `padding`.
"""

import numpy as np

from kernels.relaxation import compact
from kernels.relaxation.factors import RelaxationFactors
from kernels.relaxation.schemes import Scheme
from kernels.relaxation.solver import Relaxation
from kernels.stencil import Stencil

__all__ = ["Relaxation", "Scheme", "relaxation"]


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
    """Start a relaxation on the implementation that suits it. The arguments are those of `Relaxation`."""
    if compact.suits(stencil, scheme, directions):
        factors = RelaxationFactors(omega, chebyshev)
        return compact.CompactRelaxation(stencil, start, scheme, factors, j_direction=directions[1], parity=parity)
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
