"""The built-in methods. Each is a function that returns a method for `bench.solve` or a `Study`.

    base                        what a method is
    custom, components          a user's own method; a user's smoother or preconditioner inside one of ours
    relaxation, lines, stone    the classical iterations, which set up the `kernels`
    multilevel, cycle_choice    multigrid
    krylov                      conjugate gradients
    over_relaxation             how each kind of SOR gets its ω
    predictions                 the best ω and the convergence factor, by Young's theory
    sparse, transforms, hypre   the *peers*: outside libraries that ours are compared with

Importing `kernels` loads Numba, which `import bench` must not wait for. So it is imported only when a method runs.

To add a built-in, write such a function under `@METHODS.add`, with a check for each parameter, and export it here.
"""

from bench.methods.hypre import hypre_boomeramg, hypre_pfmg, hypre_smg
from bench.methods.krylov import cg
from bench.methods.lines import adi, line_sor
from bench.methods.multilevel import fmg, multigrid
from bench.methods.relaxation import chebyshev, gauss_seidel, jacobi, sor, sor_redblack, ssor
from bench.methods.sparse import direct, pyamg
from bench.methods.stone import sip
from bench.methods.transforms import fft

__all__ = [
    "adi",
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
    "line_sor",
    "multigrid",
    "pyamg",
    "sip",
    "sor",
    "sor_redblack",
    "ssor",
]
