"""The `System` of a problem on a graded grid."""

import math

import numpy as np
import shapely

from bench.problems.data import sample
from bench.problems.graded.calculus import GradedCalculus
from bench.problems.graded.equations import GradedBlock
from bench.problems.graded.fluxes import fluxes, net_inflow
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.layout import Layout, layout_of
from bench.problems.graded.unresolved import has_lines_for_all_vertices, missed_features
from bench.problems.polygons import as_rows
from bench.problems.problem import Problem
from bench.problems.remarks import refuse_absent_wall, remarks
from bench.problems.scheme.indexing import Side
from bench.problems.system import ErrorNorms, OutlineValues, System


class GradedSystem(System):
    """A problem on M × N graded intervals. Its scheme's values belong to the points to which the nodes have moved."""

    grid: GradedGrid
    calculus: GradedCalculus

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        layout = layout_of(problem)
        grid = GradedGrid(layout, M, N)
        self._block = GradedBlock(grid)
        self.calculus = GradedCalculus(grid, self._block)
        super().__init__(problem, self._block)
        self.has_moved_nodes = bool(grid.triangulation.has_moved.any())
        self.off_grid = not has_lines_for_all_vertices(grid)
        self._add_to_note(missed_features(grid), remarks(grid.problem, _GradedReach(layout)))
        singularity = layout.singularity
        if singularity is not None and singularity.is_unresolved:
            self.unresolved = True
            self.note = "; ".join(filter(None, [self.note, singularity.sentence]))
        if "wall" in grid.domain.walls and layout.zones.in_region[:-1].all() and not layout.zones.dirichlet_lines:
            refuse_absent_wall(grid.problem, has_load=bool(self.stencil.rhs.any()))
        self._exact = None if grid.problem.exact is None else self._sample_exact()

    def _norm(self, field: np.ndarray) -> float:
        return math.sqrt(np.einsum("ij,ij", field, field))

    def _sample_exact(self) -> np.ndarray:
        """Return the exact solution where the scheme's values belong, shifted to mean zero wherever they are."""
        grid = self.grid
        assert grid.problem.exact is not None
        feet = grid.as_field(grid.chains.feet)
        values = np.broadcast_to(sample("exact", grid.problem.exact, feet.real, feet.imag, grid.has_value), grid.shape)
        return values - self._free_levels(values, like_solution=True) if self._has_free_level else values

    def at_nodes(self, scheme_values: np.ndarray) -> np.ndarray:
        return self.calculus.at_nodes(scheme_values)

    def within_region(self, solution: np.ndarray) -> np.ndarray:
        return self.scheme_values(solution)

    def errors(self, solution: np.ndarray) -> ErrorNorms:
        """The means are over the region's volume, since the nodes crowd where the solution is singular."""
        if self._exact is None:
            return ErrorNorms()
        volumes = self.calculus.weights(walls=True)
        errors = np.abs(self.scheme_values(solution) - self._exact)[volumes > 0]
        shares = volumes[volumes > 0] / volumes.sum()
        return ErrorNorms(float(errors.max()), float(shares @ errors), math.sqrt(shares @ errors**2))

    def _unknowns_coordinates(self) -> np.ndarray:
        positions = self.grid.as_field(self.grid.chains.positions)[*self.indices]
        return np.stack([positions.real, positions.imag])

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.rectangles.nodes.T, self.grid.triangles.nodes.T

    def on_outlines(self, scheme_values: np.ndarray, where_moved: bool) -> OutlineValues:
        grid = self.grid
        nodes = np.unique(np.concatenate(grid.barriers))
        counts = grid.has_value if where_moved else grid.in_region
        if counts is not None:
            nodes = nodes[grid.flat(counts)[nodes]]
        points = as_rows(grid.chains.feet[nodes]) if where_moved else grid.home(nodes)
        return OutlineValues(nodes, points, *self.calculus.one_sided(scheme_values, nodes, points))

    def _over_nodes(self, field: np.ndarray) -> np.ndarray:
        values = self.grid.flat(field)
        return values if self.grid.has_value is None else np.where(self.grid.flat(self.grid.has_value), values, 0)

    def fluxes(self, scheme_values: np.ndarray, remainder: np.ndarray | None = None) -> dict[str, float]:
        if remainder is not None:
            on_grid = np.zeros(self.grid.shape)
            on_grid[self.box] = remainder
            remainder = self.grid.flat(on_grid)
        return fluxes(self._block, self.grid, self._over_nodes(scheme_values), remainder)

    def exact_residual(self, solution: np.ndarray) -> np.ndarray:
        """Return D⁻¹(f - Au) from the links themselves, and so without the rounding of the stencil's Dirichlet values.

        It is zero in the pockets, whose equations were changed to make them solvable.
        """
        u = self._over_nodes(self.scheme_values(solution))
        inflow = self._block.load + net_inflow(self._block, self.grid, u, np.arange(self.grid.node_count))
        counts = (
            self.stencil.unknown
            if self.pockets.labels is None
            else self.stencil.unknown & (self.pockets.labels[self.box] == 0)
        )
        return np.divide(
            self.grid.summed(inflow)[self.box], self.stencil.diagonal, np.zeros(self.stencil.shape), where=counts
        )


class _GradedReach:
    """The `Reach` of a graded grid, which is that of the problem's own outlines."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def reaches_point(self, a: float, b: float) -> bool:
        return bool(shapely.dwithin(self._layout.zones.region, shapely.Point(a, b), self._layout.scales.touching))

    def reaches_side(self, side: Side, low: float, high: float) -> bool:
        on_side = [outline for outline in self._layout.outlines if outline.side == side.number]
        return any(low < outline.points[:, side.along].mean() < high for outline in on_side)

    def misses_body(self, name: str) -> bool:
        domain = self._layout.problem.domain
        box = shapely.box(*np.transpose(domain.ranges).ravel())
        return all(outline.name != name for outline in self._layout.outlines) and box.intersects(domain.walls[name])
