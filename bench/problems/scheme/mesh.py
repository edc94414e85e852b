"""The nodes for which equations are written, and the sizes of their cells.

A `Grid` knows where the nodes and the walls are. A `Mesh` adds what the finite-volume scheme needs: which nodes are
unknowns, and the volume and width of each one's cell. Every part of the equation is a function of a `Mesh`.
"""

from dataclasses import replace

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.scheme.dirichlet import find_fixed_nodes, flag_unknowns, has_polar_axis
from bench.problems.scheme.indexing import (
    LOWER_NEIGHBOUR,
    UPPER_NEIGHBOUR,
    Nodes,
    Points,
    Side,
    compact,
    varying_along,
)


class Mesh:
    """A rectangular block of a grid's nodes, and their cells. Areas and volumes are relative to a whole cell's.

    The default mesh is the one that is solved. It leaves out the sides of the box that are Dirichlet throughout, so
    that a plain Dirichlet problem has the same coefficients at every node.

    The `whole` mesh is for balancing the fluxes of a solution, and for reading k on every link. It has all the nodes,
    the fixed ones too. Its cells have their true volumes, cut by Dirichlet walls as well, and its links are not
    divided by Shortley-Weller widths, so each conducts alike from both ends. With `sides_only`, its terms need be
    right only at the outermost nodes, which spares the work of finding k everywhere.

    Attributes:
        box: The two slices that select the mesh's nodes from an array over the grid.
        shape: The shape of that block. The arrays below broadcast to it.
        points: The nodes' coordinates, as a column and a row.
        active: Flags the unknowns. It is None if all the nodes are unknowns, and on the whole mesh.
        fixed: The nodes with Dirichlet values. Their indices refer to the grid, not to the block.
        cell_shares: For each direction, the extent of each cell in steps: 1, or 1/2 on a side of the box.
        cut_cells: What the walls leave open of each cell, or None if no cell is cut. If there are cut cells, the
            block is the whole grid.
        has_polar_axis: Whether all of the grid's row 0 is the one point r = 0 of a `Polar` domain.
        has_pole: Whether that point is an unknown. Otherwise a Dirichlet side of a sector fixes it.
    """

    def __init__(self, grid: Grid, whole: bool = False, sides_only: bool = False) -> None:
        self.grid = grid
        self.problem = grid.problem
        self.domain = grid.domain
        self.whole = whole
        self.sides_only = sides_only
        if whole:
            self.axes = (replace(grid.axes[0], exact=True), grid.axes[1])
            self.cut_cells = grid.all_apertures
        else:
            self.axes = grid.axes
            self.cut_cells = grid.apertures

        self.fixed = find_fixed_nodes(grid)
        fixed_rows, _ = self.fixed.nodes
        self.has_polar_axis = has_polar_axis(grid)
        self.has_pole = self.has_polar_axis and not (fixed_rows == 0).any()

        self.box = (self._kept_lines(0), self._kept_lines(1))
        self.points = (grid.a[self.box[0]], grid.b[:, self.box[1]])
        self.shape = (self.points[0].size, self.points[1].size)
        self.cell_shares = [varying_along(d, self.axes[d].shares()[self.box[d]]) for d in (0, 1)]
        self.active = None if whole else self._flag_unknowns()

    def _kept_lines(self, direction: int) -> slice:
        """Return the range of the grid's indices along a direction that the mesh covers."""
        count = self.grid.shape[direction]
        start = 1 if self._leaves_out(Side(direction, 0)) else 0
        stop = count - 1 if self._leaves_out(Side(direction, 1)) else count
        return slice(start, stop)

    def _leaves_out(self, side: Side) -> bool:
        """Say whether the line of nodes on a side is no part of the mesh."""
        if self.whole or self.grid.apertures is not None:  # the arrays of cut cells cover the whole grid
            return False
        _, condition = self.grid.side(side.direction, side.end)
        if condition is None:  # the axis r = 0
            return self.has_polar_axis and not self.has_pole
        return all(stretch.condition.is_dirichlet for stretch in condition.stretches())

    def _flag_unknowns(self) -> np.ndarray | None:
        """Return the value of `active`, and refuse a grid that has no unknown."""
        is_unknown = flag_unknowns(self.grid, self.fixed)
        if self.grid.has_value is None and is_unknown[self.box].all():
            return None
        return is_unknown[self.box]

    def from_grid_indices(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn rows (i, j) of indices into the grid into indices into the mesh. Also flag those that lie within it."""
        shifted = nodes - [lines.start for lines in self.box]
        within = ((shifted >= 0) & (shifted < self.shape)).all(axis=1)
        return shifted, within

    @property
    def cell_size(self) -> float:
        """The factor that turns a term into a physical flux: the product of the steps, and 2π if axisymmetric."""
        angle = 2 * np.pi if self.domain.coordinates == ("r", "z") else 1.0
        return angle * self.axes[0].step * self.axes[1].step

    def cell_centres(self) -> Points:
        """Return the points at which data are sampled: the nodes, or with cut cells, the open parts' centroids."""
        if self.cut_cells is None:
            return self.points
        a, b = (
            axis.wrap(at_nodes + axis.step * offset.astype(float))
            for at_nodes, axis, offset in zip(self.points, self.axes, self.cut_cells.centre, strict=True)
        )
        return a, b

    def cell_volumes(self) -> np.ndarray:
        """Return the open share of each cell, times the domain's metric factor: r, or a map's Jacobian."""
        open_share = self.cell_shares[0] * self.cell_shares[1] if self.cut_cells is None else self.cut_cells.area
        return compact(self.domain.volume(self.axes, *self.cell_centres())) * open_share

    def short_arms(self, neighbour: int) -> tuple[Nodes, np.ndarray]:
        """Return the nodes with equations that meet a Dirichlet wall before a neighbour, and the steps to that wall."""
        cut = self.grid.cut
        assert cut is not None
        flat_nodes, lengths = cut.short_arms[neighbour]
        nodes, counts = self.from_grid_indices(np.column_stack(np.divmod(flat_nodes, cut.interior.shape[1])))
        counts[counts] = self._has_equation((nodes[counts, 0], nodes[counts, 1]))
        return (nodes[counts, 0], nodes[counts, 1]), lengths[counts]

    def _has_equation(self, nodes: Nodes) -> np.ndarray:
        assert self.grid.cut is not None
        return (self.grid.cut.interior[self.box] if self.active is None else self.active)[nodes]

    def widths_at(self, direction: int, nodes: Nodes) -> np.ndarray:
        """Return the Shortley-Weller width of some nodes' cells, relative to their width with no wall near.

        It is the mean of the node's two arms. Fluxes along that direction are divided by it, as in the three-point
        second difference on unequal steps.
        """
        cut = self.grid.cut
        if self.whole or cut is None:
            return np.ones(len(nodes[0]))
        on_grid = [nodes[d] + self.box[d].start for d in (0, 1)]
        has_equation = self._has_equation(nodes)
        lower_arms = np.where(has_equation, cut.arms_at(LOWER_NEIGHBOUR[direction], *on_grid), 1)
        upper_arms = np.where(has_equation, cut.arms_at(UPPER_NEIGHBOUR[direction], *on_grid), 1)
        widths = (lower_arms + upper_arms) / 2
        axis = self.axes[direction]
        if axis.periodic:
            return widths

        # A node on a side of the box has only its inward arm. On the axis the cell is a disc, with the arm as radius.
        is_disc = direction == 0 and self.domain.has_axis
        widths = np.where(on_grid[direction] == 0, upper_arms**2 if is_disc else upper_arms, widths)
        return np.where(on_grid[direction] == axis.intervals, lower_arms, widths)

    def divided_by_widths(self, direction: int, links: np.ndarray) -> np.ndarray:
        """Return the links along a direction, each divided by its node's width. The array is new if any changes."""
        if self.whole or self.grid.cut is None:
            return links
        divided = np.broadcast_to(links, self.shape).copy()
        for neighbour in (LOWER_NEIGHBOUR[direction], UPPER_NEIGHBOUR[direction]):
            nodes, _ = self.short_arms(neighbour)
            divided[nodes] = np.broadcast_to(links, self.shape)[nodes] / self.widths_at(direction, nodes)
        return divided
