"""Relaxation and multigrid on arrays. The two functions here are public; the modules are internal.

The package knows nothing of problems or studies, and never imports `bench`. From the bottom up:

- `jit` compiles the kernels with Numba. `compiling` makes that quicker, and `cache` keeps them on disk.
- `intrinsics`, `simd` and `threads` give the kernels vector instructions and threads.
- `stencil` holds the discrete equations. It rests on `neighbours` and on the kernels in `residuals`.
- `relaxation`, `line_relaxation`, `incomplete`, `multigrid`, `krylov` and `direct` solve the equations, and
  `refinement` does so to full precision. `settling` gets there sooner from a solve that is nearly done.
- `uncompiled` does the same for a small stencil, without any kernel.
- `spectrum` finds the best ω for SOR, with the help of `lowest_mode`, and `fourier` predicts how multigrid does.
- `null_space` finds what decides whether a singular system has a solution.
- `norms` compares two fields in kernels, and `bands` does so in NumPy.
- `arrays` holds the public functions.
"""

from kernels.arrays import solve_laplace, solve_poisson

__all__ = ["solve_laplace", "solve_poisson"]
