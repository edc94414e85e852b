"""Multigrid: a fast path for constant coefficients, a robust general one, and the textbook one."""

from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.solver import Multigrid, hierarchy

__all__ = ["Hierarchy", "Multigrid", "hierarchy"]
