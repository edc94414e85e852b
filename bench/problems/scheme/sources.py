"""The parts of the equation that act within each cell: the source, and the reaction term c·u.

Both are integrals over the cells, which `cell_integrals` works out. A point source is shared among the nodes round it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bench.problems.problem import PointSources
from bench.problems.scheme.cell_integrals import integrate_over_cells
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term

_LEAST_WEIGHT = 1e-12
"""Added to the bilinear weights near walls, so that a node of weight zero takes a source that can reach no other."""


def reaction(mesh: Mesh) -> Iterator[Term]:
    """Yield the term -c·u."""
    yield Term(diagonal_term=integrate_over_cells(mesh, "c", mesh.problem.c))


def source(mesh: Mesh) -> Iterator[Term]:
    """Yield the source as a load. Its sign changes, since it moves to the left of the equation."""
    given = mesh.problem.source
    if not isinstance(given, PointSources):
        yield Term(load=-integrate_over_cells(mesh, "source", given))
        return
    for *point, strength in given.points:
        grid_nodes, weights = _share_among_nodes(mesh, point)
        nodes, within = mesh.from_grid_indices(grid_nodes)
        load = -strength * weights[within] / mesh.cell_size
        yield Term(load=load, nodes=(nodes[within, 0], nodes[within, 1]))


def _share_among_nodes(mesh: Mesh, point: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the four nodes round a point, as rows (i, j) of indices into the grid, and their bilinear weights."""
    grid = mesh.grid
    in_steps = np.array([(axis.wrap(at) - axis.low) / axis.step for axis, at in zip(mesh.axes, point, strict=True)])
    nodes = np.floor(in_steps).astype(int) + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    weights = np.prod(1 - np.abs(nodes - in_steps), axis=1)
    if grid.apertures is not None:
        from bench.problems.geometry.fitting import NearWalls

        # None of the source may be lost in a wall, or cross one, so the nodes on the point's own side share all of it.
        reachable_nodes = NearWalls(grid).patch(in_steps)
        is_reachable = (nodes[:, None] == reachable_nodes).all(axis=-1).any(axis=1)
        weights = np.where(is_reachable, weights + _LEAST_WEIGHT, 0.0)
        weights /= weights.sum() or 1
    is_periodic = [axis.periodic for axis in mesh.axes]
    return np.where(is_periodic, nodes % grid.shape, nodes), weights
