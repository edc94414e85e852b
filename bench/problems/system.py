"""A problem discretised on one grid: the `System` that a method is given to solve. `discretising` makes one.

A `System` holds the equations, and what the user should know about them. It also converts between the layouts in which
a solution appears:

- A *vector of unknowns*, as `matrix` and `rhs` use. Users' methods and sparse solvers work on this.
- A *field on the stencil*: a 2-D array over the block `box` of the grid's nodes. The kernels work on this.
- The *scheme's values*: a 2-D array over all the nodes, with the Dirichlet values filled in. Some of them may belong to
  points that are not nodes of the region. Fluxes, integrals and interpolation work on this.
- A *field on the grid*: the same array, but with u at each node of the region, and NaN elsewhere. Results show this.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError
from bench.problems.data import Datum, sample
from bench.problems.problem import Problem
from bench.problems.scheme.assembly import assemble
from bench.problems.scheme.block import Block
from bench.problems.scheme.indexing import SIDES
from bench.problems.scheme.singular import balance, check_pockets
from kernels.stencil import Stencil

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_LARGEST_SCALE = 1e140
_SMALLEST_SCALE = 1e-140
"""The limits on the size of the data. Norms add up squares, which must stay well within a double's range of 1e±308."""
_CACHED_ARRAYS = ("matrix", "rhs", "start", "indices", "coordinates")
_LEAST_WEIGHT = 1e-30
"""Added to each node's weight in the mean over a pocket, so that a pocket with no area still has a mean."""


class FieldCalculus(Protocol):
    """Integrates, interpolates and differentiates on one grid.

    `walls=True` says that the field holds the scheme's values of a solution. Any other is a field on the grid.
    """

    @property
    def area(self) -> float:
        """The region's area; for a body of revolution, its volume."""

    @property
    def hides_a_layer(self) -> bool:
        """Whether a layer of k lies between the nodes, where no field on the grid shows it."""

    def integral(self, field: np.ndarray, walls: bool = True) -> float: ...

    def weights(self, walls: bool) -> np.ndarray:
        """Return a field that is in proportion to each node's weight in an integral. Pockets need it."""

    def interpolate(self, field: np.ndarray, a: ArrayLike, b: ArrayLike, walls: bool = True) -> np.ndarray: ...

    def derivative(self, u: np.ndarray, direction: int) -> np.ndarray:
        """Differentiate the scheme's values of a solution, and return a field on the grid."""


class OutlineValues(NamedTuple):
    """Some of all the (M + 1)·(N + 1) nodes, with their `points` as rows. k and the gradient are of the same side."""

    nodes: np.ndarray
    points: np.ndarray
    k: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Its entries xx, yy and xy."""
    gradient: tuple[np.ndarray, np.ndarray]


class ErrorNorms(NamedTuple):
    """Norms of the error against the exact solution of the differential equation."""

    largest: float = math.nan
    mean: float = math.nan
    root_mean_square: float = math.nan


class System(ABC):
    """The equations `matrix @ x = rhs` over the unknowns, numbered with the second coordinate fastest.

    The matrix is -∇·k∇ + w·∇ + c, with each row weighted by its cell's volume, so its diagonal is positive.

    Users' methods may rely on what docs/methods.md describes: `matrix`, `rhs`, `start`, `indices`, `coordinates`,
    `residual`, and these attributes:
        M, N: The grid's intervals along the first and the second coordinate.
        symmetric: Whether the matrix is. Wind, a Dirichlet wall between nodes, or a flux that depends on the slope
            along a side makes it unsymmetric.
        singular: Whether u is fixed only up to a constant. The rhs is then consistent, and any solution will do.

    The other attributes are internal:
        problem, grid: The problem as its user stated it, and its nodes and walls.
        calculus: Integrates, interpolates and differentiates fields on the grid.
        stencil: The same equations in the kernels' form, each divided by its diagonal.
        box: The two slices that select the stencil's nodes from a field on the grid.
        pockets: The sealed parts of the region, in each of which u is fixed only up to a constant.
        has_moved_nodes: Whether a graded grid has moved any of its nodes onto an outline.
        solvable: False if the data of a singular region, or of a pocket, do not balance. `note` then says so.
        defect: The uniform source that balances a singular region, or NaN if the region is not singular.
        note: All that the user should be told about this discretisation, or "".
        misses_a_feature: Whether some feature of the problem is narrower than a cell.
        unresolved: Whether that is so, or the problem has a singularity that no grid can resolve.
        corner_offset: How far a wall's corner, or a change of condition, lies from the grid's lines at most.
        source_offset: The same for a jump in the source or in c. Both are shares of the box.
        off_grid: Whether a corner, a wall or a jump lies between the nodes, or may do so.
        start_field: The problem's first iterate as a field on the stencil, or None to start from zero.
        node_count: The number of nodes in the region, the fixed ones included.
        scale: What residuals are relative to: ‖D⁻¹f‖₂, or if that is zero, the residual of the first iterate.
        reference: The exact solution of these equations, once `bench.solving.accuracy` has found it and left it here.
    """

    calculus: FieldCalculus
    unresolved = False
    has_moved_nodes = False
    misses_a_feature = False
    off_grid = False
    corner_offset = 0.0
    source_offset = 0.0

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem = problem
        self.grid = block.grid
        self.M, self.N = self.grid.intervals
        self.box = block.box
        self._fixed = block.fixed
        self.reference: Any = None  # its class is in `bench.solving`, which this package must not import

        equations = assemble(block)
        self.stencil = equations.stencil
        self.symmetric = equations.symmetric
        self.pockets = equations.pockets
        self.singular = self.stencil.singular

        solvability = balance(block, equations) if self.singular else check_pockets(block, self.pockets)
        self.solvable = solvability.solvable
        self.defect = solvability.uniform_source
        self.note = solvability.message

        start = block.problem.start
        self.start_field = None if start is None else sample_start(start, block, self.stencil)
        in_region = self.grid.in_region
        self.node_count = math.prod(self.grid.shape) if in_region is None else int(in_region.sum())
        self.scale = self._residual_scale()

    def _add_to_note(self, unresolved_features: list[str], remarks: Iterable[str]) -> None:
        """Add the sentences on what the grid is too coarse for, and any others."""
        self.unresolved = self.misses_a_feature = bool(unresolved_features)
        sentences = [self.note, *unresolved_features, *remarks]
        self.note = "; ".join(sentence for sentence in sentences if sentence)

    def _norm(self, field: np.ndarray) -> float:
        return self.stencil.norm(field)

    def _residual_scale(self) -> float:
        """Return the value of `scale`, and refuse data whose norms would overflow or underflow."""
        scale = self._norm(self.stencil.rhs)
        if scale == 0 and self.start_field is not None:
            scale = self.stencil.residual(self.start_field)
        too_large = not scale < _LARGEST_SCALE  # NaN counts as too large
        too_small = scale < _SMALLEST_SCALE and self.stencil.rhs.any()
        if too_large or too_small:
            raise InputError("the data are too large or small to square; change the units")
        return scale

    @property
    def _has_free_level(self) -> bool:
        """Whether u is fixed only up to a constant, in the whole region or in some pocket."""
        return self.singular or self.pockets.labels is not None

    def _free_levels(self, field: np.ndarray, like_solution: bool) -> np.ndarray | float:
        """Return a field's mean over a singular region, or a field with each pocket's mean in it and zero elsewhere.

        `like_solution` says that the field has values wherever the scheme has.
        """
        labels = self.pockets.labels
        if labels is None:
            return self.calculus.integral(field, like_solution) / self.calculus.area
        weights = self.calculus.weights(like_solution) + _LEAST_WEIGHT
        integrals = np.bincount(labels.ravel(), np.nan_to_num(field * weights).ravel())
        areas = np.bincount(labels.ravel(), weights.ravel())
        means = integrals / areas.clip(_LEAST_WEIGHT)
        return np.where(labels > 0, means[labels], 0)

    @cached_property
    def matrix(self) -> "csr_matrix":
        """The matrix A of Ax = f. Unlike the stencil's, its rows are not divided by the diagonal."""
        return self.stencil.matrix()

    @cached_property
    def rhs(self) -> np.ndarray:
        """The vector f, which holds the source, the given fluxes and the Dirichlet values."""
        return (self.stencil.rhs * self.stencil.diagonal)[self.stencil.unknown]

    @cached_property
    def start(self) -> np.ndarray:
        """The problem's first iterate, as a vector of unknowns."""
        return np.zeros(len(self.rhs)) if self.start_field is None else self.start_field[self.stencil.unknown]

    @cached_property
    def indices(self) -> np.ndarray:
        """Each unknown's node (i, j), as an array of shape (2, unknowns)."""
        i, j = np.nonzero(self.stencil.unknown)
        return np.stack([i + self.box[0].start, j + self.box[1].start])

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Each unknown's two coordinates, in the domain's own system, as an array of shape (2, unknowns)."""
        return self._unknowns_coordinates()

    def _unknowns_coordinates(self) -> np.ndarray:
        i, j = self.indices
        return np.stack([self.grid.a[i, 0], self.grid.b[0, j]])

    def residual(self, unknowns: np.ndarray) -> float:
        """Return the relative residual by which every method is judged: ‖D⁻¹(f - Ax)‖₂ / `scale`."""
        return self.relative_residual(self.stencil.residual(self.stencil.field(unknowns)))

    def relative_residual(self, norm: float) -> float:
        """Return the norm of a residual relative to `scale`, or unchanged if that is zero."""
        return norm / self.scale if self.scale else norm

    def with_equations(self, stencil: Stencil, start_field: np.ndarray | None) -> Self:
        """Return a copy with another stencil and first iterate, for a method to run on."""
        system = copy.copy(self)
        system.stencil = stencil
        system.start_field = start_field
        for name in _CACHED_ARRAYS:
            vars(system).pop(name, None)
        return system

    def with_own_arrays(self) -> Self:
        """Return a copy for a user's code. Its arrays are built off the clock, here, and may be overwritten."""
        system = self.with_equations(self.stencil, self.start_field)
        for name in _CACHED_ARRAYS:
            getattr(system, name)
        return system

    def dirichlet_values_on_sides(self) -> list[np.ndarray]:
        """Return the Dirichlet values on the grid's west, east, south and north sides, with zeros at other nodes."""
        nodes = self._fixed.nodes
        lines = []
        for side in SIDES:
            on_side = nodes[side.direction] == side.line(self.grid.shape)
            line = np.zeros(self.grid.shape[side.along])
            line[nodes[side.along][on_side]] = self._fixed.values[on_side]
            lines.append(line)
        return lines

    def scheme_values(self, solution: np.ndarray) -> np.ndarray:
        """Turn a solution from a field on the stencil into the scheme's values, with NaN where there are none.

        A singular region, and each pocket, is shifted to mean zero.
        """
        grid = self.grid
        field = np.empty(grid.shape)
        field[self.box] = solution
        field[self._fixed.nodes] = self._fixed.values
        if grid.has_value is not None:
            field[~grid.has_value] = np.nan
        if self._has_free_level:
            field -= self._free_levels(field, like_solution=True)
        return field

    def on_grid(self, solution: np.ndarray) -> np.ndarray:
        """Turn a solution from a field on the stencil into a field on the grid."""
        return self.at_nodes(self.scheme_values(solution))

    @abstractmethod
    def at_nodes(self, scheme_values: np.ndarray) -> np.ndarray:
        """Turn the scheme's values into a field on the grid. The result may be the same array."""

    @abstractmethod
    def within_region(self, solution: np.ndarray) -> np.ndarray:
        """Turn a field on the stencil into the scheme's values, with NaN for any that do not stand for the region."""

    @abstractmethod
    def fluxes(self, scheme_values: np.ndarray, remainder: np.ndarray | None = None) -> dict[str, float]:
        """Return ∫ n·k∇u over each side and wall, by its name.

        `remainder` is a field on the stencil, with the digits of the solution that did not fit into doubles. A scheme
        that cannot use them leaves them out.
        """

    @abstractmethod
    def errors(self, solution: np.ndarray) -> ErrorNorms:
        """Compare a field on the stencil with the problem's exact solution. The norms are NaN if it states none."""

    @abstractmethod
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the quadrilaterals and the triangles that fill the region, each as a row of its nodes, anticlockwise.

        Here a node is a flat index into all (M + 1, N + 1) of them.
        """

    def on_outlines(self, scheme_values: np.ndarray, where_moved: bool) -> "OutlineValues | None":
        """Return the values at the nodes on outlines, if there are any. They are where their lines cross, or moved."""
        return None

    def rounding_weights(self, nodes: np.ndarray) -> np.ndarray | float:
        """Return the share of some nodes' row sums through which rounding reaches the fluxes.

        `nodes` are flat indices into a field on the stencil.
        """
        return 1.0


def sample_start(start: Datum, block: Block, stencil: Stencil) -> np.ndarray:
    """Return the first iterate as a field on the stencil, with zeros at the nodes that are no unknowns."""
    values = sample("start", start, *block.points, block.active)
    field = np.where(stencil.diagonal > 0, np.broadcast_to(values, block.shape), 0.0)
    if stencil.pole:
        field[0] = field[0, 0]
    return np.ascontiguousarray(field)
