"""Integrals and point values on a grid with flux walls, for `calculus`.

The value of u on such a wall is not given, so there is nothing to interpolate towards, as `chords` does at a Dirichlet
wall. Instead, a point's value comes from a plane that is fitted to the nodes on its own side of the wall, and an
integral weighs each node by the open part of its cell. Positions are in grid steps.
"""

from functools import cached_property

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from bench.problems.geometry.conventions import NEIGHBOURS, at_any_corner
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces
from kernels.neighbours import OFFSETS

FEWEST_NODES = 3
"""It takes this many nodes to fix a plane."""

_WALL_TOLERANCE = 0.02
"""A point within this many steps outside the region is on its wall, since a polygon only comes near a curve."""
_WINDOW = np.argwhere(np.ones((6, 6))) - 2
"""The 6 × 6 nodes round a square from which a patch is chosen, as offsets from its lower left node."""
_SIGHT_GAP = 0.001
"""A line of sight from a node stops this fraction short of its point, which may be on a wall or just beyond it."""
_SOFTENING = 0.1
_DECAY = 1.5
"""In a fit, the residual of a node at a distance r is weighted by 1 / (`_SOFTENING` + r²) ** `_DECAY`.

That falls off as 1 / r³, and stays finite at r = 0. Both numbers are heuristic.
"""
_RANK_CUTOFF = 1e-8
"""A fit ignores singular values below this fraction of the largest, so nodes in a line give no slope across it."""
_TINY_AREA = 1e-10
"""The least open area by which a piece's area is divided, which guards against a division by zero."""


def nearest_flagged(flags: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the flagged node that is nearest to each point. Points and nodes are rows (i, j).

    The points must lie outside the flagged set, since only the nodes on its edge are searched.
    """
    edge_nodes = np.argwhere(flags & ~ndimage.binary_erosion(flags))
    _, nearest = KDTree(edge_nodes).query(points)
    return edge_nodes[nearest]


def fit_plane(offsets: np.ndarray, values: np.ndarray) -> float:
    """Fit a plane by weighted least squares to values at these (n, 2) offsets from a point. Return its value there."""
    weights = 1 / (_SOFTENING + (offsets**2).sum(1)) ** _DECAY
    # The best plane passes through the weighted means, so only its slope is left to find.
    mean_offset = np.average(offsets, axis=0, weights=weights**2)
    mean_value = np.average(values, axis=0, weights=weights**2)
    matrix = (offsets - mean_offset) * weights[:, None]
    slope = np.linalg.lstsq(matrix, (values - mean_value) * weights, _RANK_CUTOFF)[0]
    return float(mean_value - slope @ mean_offset)


class NearWalls:
    """Integration weights and fitted values for a grid that has `apertures`."""

    def __init__(self, grid: Grid) -> None:
        assert grid.apertures is not None and grid.has_value is not None and grid.in_region is not None
        self._grid = grid
        self._apertures = grid.apertures
        self._has_value = grid.has_value
        self._in_region = grid.in_region
        self._weights: dict[bool, np.ndarray] = {}

    # Integrals

    def integral(self, field: np.ndarray, solution: bool) -> float:
        """Integrate a field over the region, in units of one cell's area. See `weights` for `solution`."""
        weights = self.weights(solution)
        return float((weights * field)[weights != 0].sum())  # the field may be NaN where it has no weight

    def weights(self, solution: bool) -> np.ndarray:
        """Return each node's weight in an integral, in units of one cell's area, with the domain's measure included.

        The `solution` has values at some nodes beyond a wall too: see `Grid.has_value`. Any other field has them only
        at the nodes in the region.
        """
        if solution not in self._weights:
            # A region that passes between the nodes holds none of them, so those beside it stand in.
            use_all_values = solution or not self._in_region.any()
            self._weights[solution] = self._weights_on(self._has_value if use_all_values else self._in_region)
        return self._weights[solution]

    def _weights_on(self, has_value: np.ndarray) -> np.ndarray:
        """Give each open part of a cell to its node, or if that has no value, to the nearest node that has one."""
        grid = self._grid
        apertures = grid.all_apertures
        assert apertures is not None
        i, j = np.indices(grid.shape, sparse=True)
        centroid_i = i + apertures.centre[0].astype(float)
        centroid_j = j + apertures.centre[1].astype(float)
        weights = apertures.area * grid.domain.measure(grid.axes, *grid.coordinates_at(centroid_i, centroid_j))

        # A piece that another node owns takes its part of the cell's weight with it.
        pieces = apertures.pieces
        has_owner = pieces.owner[:, 0] >= 0
        moved = has_owner & (pieces.owner != pieces.cell).any(1)
        cell = tuple(pieces.cell[moved].T)
        moved_weights = weights[cell] * pieces.area[moved] / np.maximum(apertures.area[cell], _TINY_AREA)
        np.subtract.at(weights, cell, moved_weights)
        np.add.at(weights, tuple(pieces.owner[moved].T), moved_weights)

        lacks_value = (weights != 0) & ~has_value
        if lacks_value.any() and has_value.any():
            centroids = np.column_stack([centroid_i[lacks_value], centroid_j[lacks_value]])
            np.add.at(weights, tuple(nearest_flagged(has_value, centroids).T), weights[lacks_value])
        return np.where(has_value, weights, 0)

    # Values at points

    def needs_fit(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Say which of the squares (i, j) a flux wall may cross or cover, so that bilinear interpolation is unsafe."""
        return at_any_corner(self._cells_at_walls, i, j)

    @cached_property
    def _cells_at_walls(self) -> np.ndarray:
        """Flag, on all (M + 1, N + 1) nodes, the cells that are closed, that own a part of a wall, or are in pieces."""
        apertures = self._apertures
        flags = apertures.area == 0
        flags[*apertures.boundary_segments.on_walls().node.T] = True
        flags[*apertures.pieces.cell.T] = True
        return self._grid.repeat_seam(flags)

    def value(self, field: np.ndarray, point: np.ndarray, interfaces: Interfaces) -> float:
        """Fit a plane to a field round a point (i, j), on its own side of any wall and of any jump in k.

        The result is NaN outside the region, and where no nearby node has a value.
        """
        if not shapely.dwithin(self._grid.tiled_region, shapely.Point(point), _WALL_TOLERANCE):
            return np.nan
        nodes = self.patch(point)
        nodes = nodes[~np.isnan(self._at(field, nodes))]
        if not len(nodes):
            return np.nan
        if interfaces:
            nodes = self._in_own_material(nodes, point, interfaces)
        return fit_plane(nodes - point, self._at(field, nodes))

    def patch(self, point: np.ndarray) -> np.ndarray:
        """Return the nodes round a point (i, j) that have values, and are on its side of every wall, as rows (i, j).

        Those are the nodes that open links connect to the nearest one that the point can see. Their indices run on
        past a periodic seam, so that they stay next to the point.
        """
        grid = self._grid
        nodes = np.floor(point).astype(int) + _WINDOW
        in_range = (nodes >= 0) & (nodes < grid.shape)
        nodes = nodes[(in_range | [axis.periodic for axis in grid.axes]).all(1)]
        nodes = nodes[self._at(self._has_value, nodes)]
        if not len(nodes):
            return nodes
        nodes = nodes[np.argsort(np.hypot(*(nodes - point).T), kind="stable")]

        visible = self._visible(nodes[self._at(self._in_region, nodes)], point)
        seed = visible[0] if len(visible) else nodes[0]
        return self._connected(seed, nodes)

    def _at(self, field: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Look a field up at rows (i, j), which may lie beyond a periodic seam."""
        return field[*(nodes % self._grid.shape).T]

    def _visible(self, nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Keep the nodes from which the straight line to a point stays in the region."""
        if not len(nodes):
            return nodes
        near_point = point + _SIGHT_GAP * (nodes - point)
        lines_of_sight = shapely.linestrings(np.stack([nodes, near_point], axis=1))
        return nodes[shapely.covers(self._grid.tiled_region, lines_of_sight)]

    def _connected(self, seed: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return those of the nodes that a breadth-first search from `seed` reaches among them, by open links."""
        rows, columns = self._grid.shape
        allowed = set(map(tuple, nodes.tolist()))
        reached = [tuple(seed.tolist())]
        for i, j in reached:  # the list grows as it is read, and so serves as the queue
            for neighbour in NEIGHBOURS:
                di, dj = OFFSETS[neighbour]
                other = (i + di, j + dj)
                if other in allowed and other not in reached and self._open_links[neighbour][i % rows, j % columns]:
                    reached.append(other)
        return np.array(reached, int)

    @cached_property
    def _open_links(self) -> list[np.ndarray]:
        """For each neighbour, flag the nodes whose link to it has an open face, and crosses no Dirichlet wall."""
        grid = self._grid
        links = []
        for neighbour in NEIGHBOURS:
            is_open = self._apertures.open_towards(neighbour) > 0
            if grid.cut is not None:
                is_open &= grid.drop_repeated_seam(grid.cut.is_whole(neighbour))
            links.append(is_open)
        return links

    def _in_own_material(self, nodes: np.ndarray, point: np.ndarray, interfaces: Interfaces) -> np.ndarray:
        """Keep the nodes that no jump in k parts from a point, if k jumps among them and that leaves enough."""
        grid = self._grid
        i, j = (nodes % grid.shape).T
        if all(np.isnan(interfaces.on_links(direction, (i, j))).all() for direction in (0, 1)):
            return nodes
        if shapely.contains_xy(grid.tiled_region, *point):
            origin = point
        else:
            # A point on the wall takes the material just inside, which lies towards the nearest node of the region.
            inside = nodes[self._in_region[i, j]]
            nearest = inside[np.hypot(*(inside - point).T).argmin()]
            origin = point + _WALL_TOLERANCE * np.sign(nearest - point)
        own = nodes[interfaces.same_material(np.broadcast_to(origin, nodes.shape), nodes)]
        return own if len(own) >= FEWEST_NODES else nodes
