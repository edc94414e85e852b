"""`Block`: all that `assembly`, `pockets` and `singular` know of a scheme, be its grid uniform or graded."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from bench.problems.lattice import Lattice
from bench.problems.scheme.dirichlet import FixedNodes
from bench.problems.scheme.terms import Term


class Block(ABC):
    """A rectangular block of a grid's nodes, which holds all the unknowns, and the terms of their equations.

    Attributes:
        fixed: The nodes with Dirichlet values. Their indices refer to the grid, not to the block.
        box: The two slices that select the block's nodes from a field on the grid.
        shape: The shape of the block.
        points: Its nodes' coordinates, as a column and a row.
        active: Flags the unknowns, or is None if all the nodes are unknowns.
        has_pole: Whether row 0 is one unknown: the point r = 0 of a `Polar` domain.
        may_have_pockets: Whether a part of the region may be sealed off from the rest. If so, `active` is an array.
        cell_size: The factor that turns a term into a physical flux.
        stretched, distorted: What the `Stencil` tells the solvers of a graded grid.
    """

    has_pole = False
    may_have_pockets = False
    cell_size = 1.0
    stretched = False
    distorted: np.ndarray | None = None

    def __init__(self, grid: Lattice, fixed: FixedNodes, box: tuple[slice, slice], active: np.ndarray | None) -> None:
        self.grid = grid
        self.problem = grid.problem
        self.fixed = fixed
        self.box = box
        self.active = active
        self.points = (grid.a[box[0]], grid.b[:, box[1]])
        self.shape = (self.points[0].size, self.points[1].size)

    @abstractmethod
    def terms(self) -> Iterator[Term]:
        """Yield the terms one at a time, so that each one's arrays can be freed once they have been added."""

    @abstractmethod
    def volumes(self) -> np.ndarray:
        """Return the volume that belongs to each node, relative to `cell_size`. It broadcasts to `shape`."""

    @abstractmethod
    def resized(self, intervals: int) -> "Block":
        """Return the block of the same problem and scheme, on a grid with this many intervals each way."""
