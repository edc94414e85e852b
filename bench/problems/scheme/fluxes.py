"""Work out the flux of a solution through each side and wall, from the scheme's own balance.

No derivative is taken. The terms are built again on the whole mesh, where the fixed nodes have cells too, and are
evaluated for the solution. Then:

- The flux through a side or wall with a flux condition is the sum of the terms that name it.
- The terms of a fixed node do not add up to zero. What is missing must have come in through its Dirichlet side.
- The Shortley-Weller stencil is not conservative, so the nodes near a Dirichlet wall do not balance either, once their
  cells have their true volumes. What they are missing is added to the flux along the wall's arms. That is second order.
- The flux through a periodic side is read from the links that cross it.

A `UniformSystem` holds one `Fluxes`, which serves every solution of that system.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.scheme.indexing import CORNER_NEIGHBOURS, SIDES, Side, direction_and_sign
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term
from bench.problems.scheme.uniform import all_terms
from kernels.bands import bands
from kernels.neighbours import OFFSETS

Totals = defaultdict[str, float]
"""The flux in through each side and wall so far, by its name, relative to `Mesh.cell_size`."""
Window = tuple[slice, slice]
"""The rows and the columns of a block of the grid's nodes. Each slice has its start and its stop."""

_NO_OWNER = -1
_NEAR_WALL = 5
"""The width in nodes of the square that a Dirichlet wall owns round each place where it crosses a grid line."""


class Fluxes:
    """A function from a solution on one grid to the flux in through each side and wall.

    A node's *net inflow* is the sum of all its terms. Its *owner* is the Dirichlet side or wall, if any, through which
    that net inflow is taken to leave.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        has_walls = grid.cut is not None or grid.apertures is not None
        self._mesh = Mesh(grid, whole=True, sides_only=not (has_walls or self._solved_cells_are_approximate()))
        self._terms = list(all_terms(self._mesh))
        self._owner_names = list(self._mesh.fixed.by_side)
        if grid.cut is not None:
            self._owner_names += grid.cut.names
        owners = _find_owners(self._mesh)
        self._owned_nodes = np.flatnonzero(owners != _NO_OWNER)
        self._owners = owners.take(self._owned_nodes)
        self._windows = self._windows_to_balance()

    def _windows_to_balance(self) -> list[Window]:
        """Return blocks of nodes that do not overlap, and that hold every node whose net inflow is needed."""
        rows, columns = self._grid.shape
        if self._solved_cells_are_approximate():
            return [(band, slice(0, columns)) for band in bands(rows, columns)]
        # There are no Dirichlet walls then, so the owned nodes all lie on the sides. So do the links that name a side.
        first_and_last_row = [(slice(i, i + 1), slice(0, columns)) for i in (0, rows - 1)]
        return first_and_last_row + [(slice(1, rows - 1), slice(j, j + 1)) for j in (0, columns - 1)]

    def __call__(self, solution: np.ndarray) -> dict[str, float]:
        """Return ∫ n·k∇u over each side and wall, by its name. `solution` covers the grid, and is NaN where unknown."""
        u = self._without_nans(solution)
        totals: Totals = defaultdict(float)
        net_inflow = self._evaluate_terms(u, totals)
        self._share_corners(u, net_inflow, totals)
        self._add_periodic_sides(u, totals)

        by_owner = np.bincount(self._owners, net_inflow.take(self._owned_nodes), len(self._owner_names))
        for name, inflow in zip(self._owner_names, by_owner, strict=True):
            totals[name] -= inflow
        if self._solved_cells_are_approximate():
            net_inflow.put(self._owned_nodes, 0)
            self._share_remainder(float(net_inflow.sum()), totals)
        return {name: float(totals[name]) * self._mesh.cell_size for name in self._grid.problem.sides}

    def _links(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (neighbour, conductances) for the links of every term."""
        for term in self._terms:
            yield from term.links.items()

    def _without_nans(self, solution: np.ndarray) -> np.ndarray:
        """Give a node with no value the nearest value if its cell reaches into the region, and otherwise zero."""
        is_missing = np.isnan(solution)
        if not is_missing.any():
            return solution
        u = np.where(is_missing, 0, solution)
        cut_cells = self._mesh.cut_cells
        if cut_cells is None or is_missing.all():
            return u
        wanted = np.argwhere(is_missing & (cut_cells.area > 0))
        if wanted.size:
            from bench.problems.geometry.fitting import nearest_flagged

            u[*wanted.T] = u[*nearest_flagged(~is_missing, wanted).T]
        return u

    def _evaluate_terms(self, u: np.ndarray, totals: Totals) -> np.ndarray:
        """Return the net inflow of each node in the windows, and add terms that name a side or wall to its total."""
        net_inflow = np.zeros(u.shape)
        for term in self._terms:
            if term.nodes is not None:
                inflow = term.load - term.diagonal_term * u[term.nodes]
                np.add.at(net_inflow, term.nodes, inflow)
                if term.side is not None:
                    totals[term.side] += inflow.sum()
                continue
            for window in self._windows:
                inflow = _inflow(term, u, window)
                net_inflow[window] += inflow
                if term.side is not None:
                    totals[term.side] += inflow.sum()
        return net_inflow

    def _share_corners(self, u: np.ndarray, net_inflow: np.ndarray, totals: Totals) -> None:
        """Divide the net inflow of each corner that two Dirichlet sides fix between them, and clear it.

        What reaches the corner along a coordinate leaves through the side across that coordinate. The rest, which
        comes from the source and the like, is halved.
        """
        for first_end, second_end in ((0, 0), (0, 1), (1, 0), (1, 1)):
            sides = (Side(0, first_end), Side(1, second_end))
            corner = (sides[0].line(u.shape), sides[1].line(u.shape))
            names = [self._grid.side(side.direction, side.end)[0] for side in sides]
            if not all(self._is_fixed_by(name, corner) for name in names):
                continue
            by_direction = self._corner_inflows(u, corner, sides)
            rest = net_inflow[corner] - sum(by_direction)
            for name, inflow in zip(names, by_direction, strict=True):
                totals[name] -= inflow + rest / 2
            net_inflow[corner] = 0

    def _is_fixed_by(self, side_name: str, node: tuple[int, int]) -> bool:
        if side_name not in self._mesh.fixed.by_side:
            return False
        rows, columns = self._mesh.fixed.by_side[side_name]
        return bool(((rows == node[0]) & (columns == node[1])).any())

    def _corner_inflows(self, u: np.ndarray, corner: tuple[int, int], sides: tuple[Side, Side]) -> list[float]:
        """Return what the links bring into a corner of the box along the first coordinate, and along the second."""
        i, j = corner
        inward_difference = (u[i - sides[0].outward_sign, j] - u[i, j], u[i, j - sides[1].outward_sign] - u[i, j])
        inflows = [0.0, 0.0]
        # The links that lead out of the box are zero, so only the inward ones count.
        for neighbour, link in self._links():
            conductance = np.broadcast_to(link, u.shape)[i, j]
            if neighbour in CORNER_NEIGHBOURS:
                # A mixed derivative drives a flux along each coordinate by the slope along the other.
                inflows[0] += conductance * inward_difference[1]
                inflows[1] += conductance * inward_difference[0]
            else:
                direction, _ = direction_and_sign(neighbour)
                inflows[direction] += conductance * inward_difference[direction]
        return inflows

    def _add_periodic_sides(self, u: np.ndarray, totals: Totals) -> None:
        """Add the flux through each periodic side: the mean of those half a step before the seam and after it."""
        for side in SIDES:
            if not self._grid.axes[side.direction].periodic:
                continue
            name, _ = self._grid.side(side.direction, side.end)
            # Both sides are the first line of nodes.
            rows, columns = (slice(0, 1 if d == side.direction else u.shape[d]) for d in (0, 1))
            seam = (rows, columns)
            for neighbour, link in self._links():
                # Flow from a neighbour outside the side enters the box, and flow from one inside it leaves.
                sign = side.outward_sign * OFFSETS[neighbour][side.direction]
                totals[name] += sign * (_within(link, seam) * _difference(u, neighbour, seam)).sum() / 2

    def _solved_cells_are_approximate(self) -> bool:
        """Say whether the equations were solved on cells that differ by O(h²) from the true ones that are used here."""
        grid = self._grid
        has_approximate_half_cells = grid.domain.coordinates[0] == "r" and not grid.axes[0].exact
        return grid.cut is not None or has_approximate_half_cells

    def _share_remainder(self, remainder: float, totals: Totals) -> None:
        """Take the net inflow of the nodes with no owner off the fluxes that depend on u, in proportion to their size.

        A flux that its condition states outright is known, and so is left alone.
        """
        sizes = {}
        for name, side in self._grid.problem.sides.items():
            if any(stretch.condition.depends_on_u for stretch in side.stretches()):
                sizes[name] = abs(totals[name])
        total_size = sum(sizes.values()) or 1
        for name, size in sizes.items():
            totals[name] -= remainder * size / total_size


def _within(array: np.ndarray, window: Window) -> np.ndarray:
    """Return the part of a term's array that lies in a window. A direction of length one still broadcasts."""
    rows, columns = (lines if length > 1 else slice(None) for lines, length in zip(window, array.shape, strict=True))
    return array[rows, columns]


def _inflow(term: Term, u: np.ndarray, window: Window) -> np.ndarray:
    """Return what a term that covers the whole mesh brings into each node of a window."""
    inflow = np.zeros(u[window].shape)
    inflow += _within(np.atleast_2d(term.load), window)
    diagonal_term = _within(np.atleast_2d(term.diagonal_term), window)
    if diagonal_term.any():
        inflow -= diagonal_term * u[window]
    for neighbour, link in term.links.items():
        inflow += _within(link, window) * _difference(u, neighbour, window)
    return inflow


def _difference(u: np.ndarray, neighbour: int, window: Window) -> np.ndarray:
    """Return u at a neighbour less u at each node of a window.

    It wraps round every side, but links past a closed one are zero.
    """
    rows, columns = window
    di, dj = OFFSETS[neighbour]
    if columns.stop - columns.start == 1:
        column = (columns.start + dj) % u.shape[1]
        shifted = u[(np.arange(rows.start, rows.stop) + di) % len(u), column, None]
    else:  # The window holds whole rows.
        shifted = u.take(np.arange(rows.start, rows.stop) + di, axis=0, mode="wrap")
        shifted = np.roll(shifted, -dj, axis=1) if dj else shifted
    return shifted - u[window]


def _find_owners(mesh: Mesh) -> np.ndarray:
    """Return the number of each node's owner, or `_NO_OWNER`. The Dirichlet sides come first, and then the walls."""
    grid = mesh.grid
    owners = np.full(grid.shape, _NO_OWNER, np.int32)
    if grid.cut is not None:
        from scipy.ndimage import maximum_filter

        near_wall = np.zeros(grid.shape, bool)
        nodes_at_crossings = np.rint(grid.cut.crossings).astype(int) % grid.shape
        near_wall[*nodes_at_crossings.T] = True
        modes = ["wrap" if axis.periodic else "nearest" for axis in grid.axes]
        near_wall = maximum_filter(near_wall, _NEAR_WALL, mode=modes)
        owners[near_wall] = len(mesh.fixed.by_side) + grid.cut.nearest(*np.nonzero(near_wall))

    for number, nodes in enumerate(mesh.fixed.by_side.values()):
        owners[nodes] = number

    if mesh.has_polar_axis and not mesh.has_pole:
        # All of row 0 is the fixed tip of a sector. Each of its wedges goes to the Dirichlet side nearest in angle.
        owned_columns = np.flatnonzero(owners[0] != _NO_OWNER)
        distances = np.abs(np.arange(grid.shape[1])[:, None] - owned_columns)
        owners[0] = owners[0, owned_columns[distances.argmin(axis=1)]]
    return owners
