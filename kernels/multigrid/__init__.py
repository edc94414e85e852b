"""Multigrid: five hierarchies of grids, and the choice among them.

`hierarchy(stencil)` picks and builds a `Hierarchy`, by the rules in `choice`. `Multigrid` then iterates on it; or it
serves as the preconditioner of a method in `kernels.krylov`.

    geometric   Constant coefficients with Dirichlet sides. The fastest.
    blackbox    Most other operators. Interpolation comes from the operator.
    lines       Semi-coarsening with line smoothing, for the operators that the black-box hierarchy cannot take.
    algebraic   Coarsening from the matrix alone, for graded grids with curves or jumps.
    textbook    Any smoother, on sparse matrices, to teach and compare with. It is built directly.

`cycles` has what they share: their interface, and the recursion of V, W and F cycles. The last two also share
`sparse_levels`.
"""

from kernels.multigrid.choice import hierarchy
from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.iteration import Multigrid

__all__ = ["Hierarchy", "Multigrid", "hierarchy"]
