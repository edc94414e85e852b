"""The flux through each side and wall, from the scheme's own balance."""

from collections import defaultdict

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.scheme.assembly import all_terms
from bench.problems.scheme.mesh import SIDES, Mesh, edge
from kernels.stencil import OFFSETS


def _rise(u: np.ndarray, way: int) -> np.ndarray:
    """Return each node's k-th neighbour less itself. Beyond a closed side the link is zero, so any value will do."""
    return np.roll(u, np.negative(OFFSETS[way]), (0, 1)) - u


class Fluxes:
    """A side with a flux condition passes what its terms do. One with given values passes what its nodes lack.

    Next to a wall with given values the scheme is not conservative, so there too the flux is what is
    needed to balance the cells, with their true volumes. That is second order.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._mesh = grid, Mesh(grid, whole=True)
        self._terms = list(all_terms(self._mesh))
        self._names = [*self._mesh.dirichlet_nodes, *(grid.cut.names if grid.cut else ())]
        self._owners = np.full(grid.shape, -1, np.int32)
        if grid.cut is not None:
            from scipy.ndimage import maximum_filter

            near = np.zeros(grid.shape, bool)
            near[*(np.rint(grid.cut.crossings).astype(int) % grid.shape).T] = True
            near = maximum_filter(near, 5, mode=["wrap" if axis.periodic else "nearest" for axis in grid.axes])
            self._owners[near] = len(self._mesh.dirichlet_nodes) + grid.cut.nearest(*np.nonzero(near))
        for place, nodes in enumerate(self._mesh.dirichlet_nodes.values()):
            self._owners[nodes] = place
        if self._mesh.polar_axis and not self._mesh.pole:
            held = np.flatnonzero(self._owners[0] >= 0)
            self._owners[0] = self._owners[0, held[np.abs(np.arange(grid.shape[1])[:, None] - held).argmin(1)]]

    def _corners(self, u: np.ndarray, inflow: np.ndarray, totals: dict[str, float]) -> None:
        """Share each node that two sides hold: what flows along a coordinate has crossed that coordinate's side."""
        mesh = self._mesh
        for ends in ((0, 0), (0, 1), (1, 0), (1, 1)):
            names = [self._grid.side(d, ends[d])[0] for d in (0, 1)]
            i, j = (end * (size - 1) for end, size in zip(ends, u.shape, strict=True))
            if not all(
                name in mesh.dirichlet_nodes
                and ((mesh.dirichlet_nodes[name][0] == i) & (mesh.dirichlet_nodes[name][1] == j)).any()
                for name in names
            ):
                continue
            inward = (u[i + 1 - 2 * ends[0], j] - u[i, j], u[i, j + 1 - 2 * ends[1]] - u[i, j])
            parts = [0.0, 0.0]
            for way, link in (item for term in self._terms for item in term.links.items()):
                for d in (0, 1):
                    if way // 2 == d or way > 3:  # a diagonal carries flux along d by the slope across it
                        parts[d] += np.broadcast_to(link, u.shape)[i, j] * inward[1 - d if way > 3 else d]
            for name, part in zip(names, parts, strict=True):
                totals[name] -= part + (inflow[i, j] - sum(parts)) / 2
            inflow[i, j] = 0

    def _seams(self, u: np.ndarray, totals: dict[str, float]) -> None:
        """A periodic side passes the mean of the fluxes half a step to either side."""
        for d, end in SIDES:
            if not self._grid.axes[d].periodic:
                continue
            name, _ = self._grid.side(d, end)
            for way, link in (item for term in self._terms for item in term.links.items()):
                totals[name] += (2 * end - 1) * OFFSETS[way][d] * (link * _rise(u, way))[edge(d, 0)].sum() / 2

    def _filled(self, u: np.ndarray) -> np.ndarray:
        """Give a value to the nodes whose cells reach into the region."""
        cells, missing = self._mesh.cells, np.isnan(u)
        u = np.where(missing, 0, u)
        if cells is not None and (wanted := np.argwhere(missing & (cells.area > 0))).size and not missing.all():
            from bench.problems.geometry.fitting import nearest_flagged

            u[*wanted.T] = u[*nearest_flagged(~missing, wanted).T]
        return u

    def _free(self, name: str) -> bool:
        return any(stretch.condition.depends_on_u for stretch in self._grid.problem.sides[name].stretches())

    def __call__(self, solution: np.ndarray) -> dict[str, float]:
        """Return the flux in through every side and wall, for the solution on all nodes."""
        grid, u, totals = self._grid, self._filled(solution), defaultdict[str, float](float)
        inflow = np.zeros(u.shape)
        for term in self._terms:
            if term.at is None:
                flow = term.load - term.loss * u + sum(link * _rise(u, way) for way, link in term.links.items())
                inflow += flow
            else:
                np.add.at(inflow, term.at, flow := term.load - term.loss * u[term.at])
            totals[term.side] += flow.sum()
        self._corners(u, inflow, totals)
        self._seams(u, totals)
        unowned, *lacking = np.bincount(self._owners.ravel() + 1, inflow.ravel(), len(self._names) + 1)
        for name, amount in zip(self._names, lacking, strict=True):
            totals[name] -= amount
        if grid.cut is not None or (grid.domain.coordinates[0] == "r" and not grid.axes[0].exact):
            # The solved half cells on a side differ from the true ones by O(h²), which the free sides make up.
            free = {name: abs(totals[name]) for name in grid.problem.sides if self._free(name)}
            for name, size in free.items():
                totals[name] -= unowned * size / (sum(free.values()) or 1)
        return {name: float(totals[name]) * self._mesh.cell_size for name in grid.problem.sides}
