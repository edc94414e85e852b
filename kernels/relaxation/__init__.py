"""Point relaxation: a layout orders the nodes, `runs` cuts them into vectors, `sweeps` updates them."""

from kernels.relaxation.solver import Relaxation

__all__ = ["Relaxation"]
