"""The built-in methods. Each is a function that returns a method for `bench.solve` or a `Study`."""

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
