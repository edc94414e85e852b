"""The discrete equations, as a five- or nine-point stencil. `bench.problems` makes one, and every method solves it.

This module is plain NumPy. The compiled loops are in `residuals`, and `neighbours` has a drawing of the directions.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from kernels.neighbours import EAST, OFFSETS, OPPOSITE
from kernels.residuals import dot_of_rows, residual_of_rows
from kernels.threads import over_rows, useful_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


_UNIT_WEIGHT = np.ones((1, 1))
_FROM_COUPLINGS = cast(np.ndarray, None)
"""Given as `row_sum`, this has it computed from the couplings."""
_ROUNDING = 1e-15
"""How far rounding may lift a sum of two couplings that should be a half."""


@dataclass(frozen=True, eq=False)
class Stencil:
    """The equations Au = f on an m × n box of nodes, each divided by its diagonal entry D:

        u = rhs + Σ couplings·(neighbours of u)

    The coefficients have one of three structures, told by their trailing shape, and solvers choose their fast paths
    by it: (1, 1) is constant, (m, 1) is per row, and (m, n) is per node.

    Dirichlet values are already in `rhs`, so beyond the box u is zero, unless that direction is periodic. In the
    per-node form, a node that is no unknown has a zero diagonal, couplings and rhs, and every coupling to such a
    node, or to beyond the box, is zero.
    """

    couplings: np.ndarray
    """The off-diagonal entries of -D⁻¹A. There are 4 or 8 planes, in the order of OFFSETS."""
    diagonal: np.ndarray
    """D, with the shape of one plane of `couplings`."""
    rhs: np.ndarray
    """D⁻¹f, which is always (m, n)."""
    periodic: tuple[bool, bool] = (False, False)
    """Whether i and j wrap round."""
    pole: bool = False
    """Whether row 0 is one unknown, the centre of a polar grid, repeated n times. Its equation sums the east
    couplings of the whole row."""
    singular: bool = False
    """Whether a constant solves the homogeneous equations."""
    jumps: bool = False
    """Whether, somewhere, the conductivity changes severalfold from one node to the next."""
    row_sum: np.ndarray = _FROM_COUPLINGS
    """1 - Σ couplings, with the shape of `diagonal`. Give it if it is known more precisely than that subtraction.

    The exact equations are rhs - row_sum·u + Σ couplings·(neighbour - u) = 0. In that form an offset in u costs no
    digits, whereas the rounding of Σ couplings would act as a false sink in a good conductor that lies in a poor one.
    """
    convective: bool = False
    """Whether a wind makes the couplings unsymmetric throughout."""
    stretched: bool = False
    """Whether the grid is graded, so that either direction may couple far more strongly than the other, anywhere."""
    distorted: np.ndarray | None = None
    """On a graded grid, an (m, n) mask of the nodes that have moved onto outlines, if any have."""

    def __post_init__(self) -> None:
        if self.row_sum is _FROM_COUPLINGS:
            row_sum = 1 - self.couplings.sum(0)
            if self.pole:
                row_sum[0] = 1 - np.broadcast_to(self.couplings[EAST, 0], self.shape[1]).sum()
            object.__setattr__(self, "row_sum", row_sum)  # the class is frozen

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rhs.shape

    @property
    def nine_point(self) -> bool:
        return len(self.couplings) == 8

    @functools.cached_property
    def per_node(self) -> bool:
        return self.diagonal.shape == self.shape

    @functools.cached_property
    def constant(self) -> bool:
        """Whether this is a constant, symmetric, diagonally dominant five-point operator on a Dirichlet rectangle."""
        if self.couplings.shape != (4, 1, 1) or any(self.periodic) or self.pole or self.singular:
            return False
        west, east, south, north = self.couplings.ravel()
        is_symmetric = west == east and south == north
        return bool(is_symmetric and west + south < 0.5 + _ROUNDING and self.diagonal[0, 0] > 0)

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        """An (m, n) mask of the unknowns. A pole is flagged once, at (0, 0)."""
        flags = np.broadcast_to(self.diagonal > 0, self.shape).copy()
        if self.pole:
            flags[0, 1:] = False
        return flags

    def _edges_facing(self, k: int) -> Iterator[tuple[int | slice, int | slice]]:
        """Yield the index of each edge of the box whose nodes have no k-th neighbour."""
        di, dj = OFFSETS[k]
        if di != 0 and not self.periodic[0]:
            row = 0 if di < 0 else -1
            yield row, slice(None)
        if dj != 0 and not self.periodic[1]:
            column = 0 if dj < 0 else -1
            yield slice(None), column

    def neighbours(self, field: np.ndarray, k: int, beyond: float = 0) -> np.ndarray:
        """Return the value of an (m, n) field at each node's k-th neighbour, or `beyond` where there is none."""
        shifted = np.roll(field, np.negative(OFFSETS[k]), (0, 1))
        for edge in self._edges_facing(k):
            shifted[edge] = beyond
        return shifted

    def expanded(self) -> "Stencil":
        """Return the same equations in the per-node form."""
        # With a single row or column, a constant or per-row stencil can have the shape of a per-node one.
        if self.per_node and 1 not in self.shape:
            return replace(self)
        couplings = np.broadcast_to(self.couplings, (len(self.couplings), *self.shape)).copy()
        diagonal = np.broadcast_to(self.diagonal, self.shape).copy()
        row_sum = np.broadcast_to(self.row_sum, self.shape).copy()
        for k, coupling in enumerate(couplings):
            for edge in self._edges_facing(k):
                row_sum[edge] += coupling[edge]
                coupling[edge] = 0
        return replace(self, couplings=couplings, diagonal=diagonal, row_sum=row_sum)

    def adjoint(self) -> "Stencil":
        """Return the per-node stencil of Aᵀ, with the same rhs.

        Its row sums are those of A, plus the differences between each entry and its transpose. So they stay exact
        wherever A is symmetric, whereas 1 - Σ couplings would put a false source or sink at every node.
        """
        full = self.expanded()
        couplings = np.empty(full.couplings.shape)
        asymmetry = np.zeros(self.shape)
        divisor = np.where(full.diagonal > 0, full.diagonal, np.inf)
        for k in range(len(couplings)):
            if OPPOSITE[k] < k:
                continue
            pair = (k, OPPOSITE[k])
            entries = {each: full.couplings[each] * full.diagonal for each in pair}
            for each in pair:
                # A node's entry for a neighbour becomes that neighbour's entry for the node.
                transposed = self.neighbours(entries[OPPOSITE[each]], each)
                np.divide(transposed, divisor, out=couplings[each])
                excess = np.subtract(entries[each], transposed, out=transposed)
                if self.pole:  # Its only neighbours are those to the east, in the whole of row 1.
                    excess[0] = excess[0].sum() if each == EAST else 0
                asymmetry += excess
        asymmetry /= divisor
        asymmetry += full.row_sum
        return replace(full, couplings=couplings, row_sum=asymmetry)

    def residual(
        self, u: np.ndarray, out: np.ndarray | None = None, rhs: np.ndarray | None = None, threads: int = 1
    ) -> float:
        """Return ‖D⁻¹(f - Au)‖₂, and write D⁻¹(f - Au) into `out` if given.

        `rhs`, if given, stands in for the stencil's own D⁻¹f. All arrays are C-contiguous and (m, n).
        """
        m, n = self.shape
        wrap_i, wrap_j = self.periodic
        if rhs is None:
            rhs = self.rhs

        def sum_of_squares(first: int, last: int) -> float:
            target = np.empty((1, n)) if out is None else out
            return residual_of_rows(
                self.couplings, self.row_sum, rhs, u, target, wrap_i, wrap_j, self.pole, first, last
            )

        return math.sqrt(sum(over_rows(sum_of_squares, m, _threads_for_light_pass(threads, m * n))))

    def dot(self, a: np.ndarray, b: np.ndarray, weighted: bool = False, threads: int = 1) -> float:
        """Return Σ a·b for two (m, n) fields, or Σ a·D·b if `weighted`. A pole counts once."""
        weight = self.diagonal if weighted else _UNIT_WEIGHT
        partial_sum = functools.partial(dot_of_rows, a, b, weight, self.pole)
        return sum(over_rows(partial_sum, len(a), _threads_for_light_pass(threads, a.size)))

    def norm(self, field: np.ndarray, threads: int = 1) -> float:
        """Return the 2-norm of an (m, n) field. A pole counts once."""
        return math.sqrt(self.dot(field, field, threads=threads))

    def field(self, unknowns: np.ndarray) -> np.ndarray:
        """Spread a vector of unknowns over an (m, n) field that is zero elsewhere. `field[self.unknown]` undoes it."""
        field = np.zeros(self.shape)
        field[self.unknown] = unknowns
        if self.pole:
            field[0] = field[0, 0]
        return field

    def matrix(self) -> "csr_matrix":
        """Return A over the unknowns, numbered row by row.

        The entries of each equation are rounded to the last place of its diagonal. They then add up without
        rounding, so the matrix keeps the stencil's row sums.
        """
        from scipy.sparse import csr_matrix

        full = self.expanded()
        size = int(self.unknown.sum())
        # Each unknown's number, and -1 at the other nodes.
        number = self.field(np.arange(1, size + 1)).astype(np.int32) - 1
        last_place = np.spacing(full.diagonal)
        diagonal = (full.row_sum * full.diagonal)[self.unknown]

        rows = []
        columns = []
        values = []
        for k, coupling in enumerate(full.couplings):
            neighbour = self.neighbours(number, k, beyond=-1)
            linked = (number >= 0) & (neighbour >= 0) & (coupling != 0)
            unrounded = (coupling * full.diagonal)[linked]
            entries = -np.rint(unrounded / last_place[linked]) * last_place[linked]
            equations = number[linked]
            diagonal -= np.bincount(equations, entries, size)
            rows.append(equations)
            columns.append(neighbour[linked])
            values.append(entries)

        own = number[self.unknown]
        indices = (np.concatenate([own, *rows]), np.concatenate([own, *columns]))
        return csr_matrix((np.concatenate([diagonal, *values]), indices), (size, size))


def _threads_for_light_pass(threads: int, nodes: int) -> int:
    """Return the threads worth using for a residual or a dot product, in which a node counts as half the work."""
    return useful_threads(threads, nodes // 2)
