"""What every kind of grid has in common: its lines, and the layout of a field on the nodes where they cross.

A *field* has one value for each node. Along a periodic coordinate, the first and the last line are one line, the
*seam*, which a field holds once. `geometry.grid.Grid` adds what a uniform grid needs, and `graded.grid` the rest.
"""

from functools import cached_property

import numpy as np

from bench.problems.domains import Pair
from bench.problems.problem import Problem

_PROBE_HEIGHTS = (0.75, 0.5, 0.25)
"""Where the default probes are, as fractions of the second coordinate's range."""


class Lattice:
    """The nodes of a problem at M × N intervals.

    problem    The problem, with whatever overhangs a periodic seam brought round to the other side.
    lines      The coordinates of the M + 1 and the N + 1 grid lines.
    periodic   Whether each coordinate is.
    shape      The shape of a field: (M + 1, N + 1), less one along a periodic coordinate.
    a, b       The nodes' two coordinates, as a column and a row that broadcast to `shape`.
    in_region  Flags the nodes that are in the region, or on its boundary.
    has_value  Flags the nodes to which the scheme gives a value. Some of them may lie just outside the region.

    If nothing is cut out of the box, `in_region` and `has_value` are None, which stands for all nodes.
    """

    def __init__(self, problem: Problem, lines: Pair) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.lines = lines
        self.periodic = (problem.is_periodic(0), problem.is_periodic(1))
        self.shape = (len(lines[0]) - self.periodic[0], len(lines[1]) - self.periodic[1])
        self.a = lines[0][: self.shape[0], None]
        self.b = lines[1][None, : self.shape[1]]
        self.in_region: np.ndarray | None = None
        self.has_value: np.ndarray | None = None

    @property
    def intervals(self) -> tuple[int, int]:
        """M and N."""
        return len(self.lines[0]) - 1, len(self.lines[1]) - 1

    def drop_repeated_seam(self, array: np.ndarray) -> np.ndarray:
        """Turn an array over all (M + 1, N + 1) nodes into a field, by dropping the second copy of a periodic seam."""
        return array[..., : self.shape[0], : self.shape[1]]

    def repeat_seam(self, field: np.ndarray) -> np.ndarray:
        """Turn a field into an array over all (M + 1, N + 1) nodes, by repeating a periodic seam."""
        if not any(self.periodic):
            return field
        return np.pad(field, [(0, int(is_periodic)) for is_periodic in self.periodic], mode="wrap")

    def gradient(self, along_a: np.ndarray, along_b: np.ndarray) -> Pair:
        """Turn the fields ∂u/∂a and ∂u/∂b into the gradient, in the plane in which the domain is drawn."""
        return along_a, along_b

    @cached_property
    def probes(self) -> np.ndarray:
        """The points whose history is kept, as rows of coordinates: the problem's own, or three down the middle."""
        if self.problem.probes is not None:
            return np.array(self.problem.probes, float)
        (a_low, a_high), (b_low, b_high) = self.domain.ranges
        return np.array([((a_low + a_high) / 2, b_low + (b_high - b_low) * height) for height in _PROBE_HEIGHTS])
