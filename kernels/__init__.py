"""Relaxation and multigrid on arrays. The two functions here are public; the modules are internal."""

from kernels.arrays import solve_laplace, solve_poisson

__all__ = ["solve_laplace", "solve_poisson"]
