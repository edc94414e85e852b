"""The built-in methods. Each is a function that returns a method for `bench.solve` or a `Study`.

`base` says what a method is, and `custom` makes one from a user's function. Our own solvers are in `relaxation` and
`multilevel`, which set up the `kernels`. The *peers* are outside libraries that ours are compared with: see `sparse`,
`transforms` and `hypre`.

To add a built-in, write such a function under `@METHODS.add`, with a check for each parameter, and export it here.
"""

from bench.methods.hypre import hypre_boomeramg, hypre_pfmg, hypre_smg
from bench.methods.multilevel import cg, fmg, multigrid
from bench.methods.relaxation import chebyshev, gauss_seidel, jacobi, sor, sor_redblack
from bench.methods.sparse import direct, pyamg
from bench.methods.transforms import fft

__all__ = [
    "cg",
    "chebyshev",
    "direct",
    "fft",
    "fmg",
    "gauss_seidel",
    "hypre_boomeramg",
    "hypre_pfmg",
    "hypre_smg",
    "jacobi",
    "multigrid",
    "pyamg",
    "sor",
    "sor_redblack",
]
