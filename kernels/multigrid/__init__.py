"""Multigrid: a hierarchy for each kind of operator, the choice among them, and the textbook one to compare with."""

from kernels.multigrid.choice import hierarchy
from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.iteration import Multigrid

__all__ = ["Hierarchy", "Multigrid", "hierarchy"]
