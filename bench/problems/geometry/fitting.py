"""Integrals and values next to walls with a flux, where the wall's own value is not known."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import Interfaces
from kernels.stencil import OFFSETS

_CHORD = 0.02
"""A point this many steps outside the region is on its wall, since a polygon only comes near a curve."""
FEWEST_NODES = 3
"""It takes so many to fix a plane."""


def nearest_flagged(flags: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the flagged node that is nearest each point outside them."""
    edge = np.argwhere(flags & ~ndimage.binary_erosion(flags))
    return edge[KDTree(edge).query(points)[1]]


def on_plane(offsets: np.ndarray, values: np.ndarray) -> float:
    """Fit a plane to values at these offsets from a point, the nearest weighing most. Return it at the point."""
    weights = 1 / (0.1 + (offsets**2).sum(1)) ** 1.5
    centre, mean = (np.average(part, axis=0, weights=weights**2) for part in (offsets, values))
    slope = np.linalg.lstsq((offsets - centre) * weights[:, None], (values - mean) * weights, 1e-8)[0]
    return float(mean - slope @ centre)


class NearWalls:
    def __init__(self, grid: Grid) -> None:
        self._grid: Any = grid
        self._weights: dict[bool, np.ndarray] = {}

    def _weigh(self, flags: np.ndarray) -> np.ndarray:
        """Give each open part of a cell to its node, or if that has no value, to the nearest that has."""
        grid, apertures = self._grid, self._grid.all_apertures
        i, j = (
            index + offset.astype(float)
            for index, offset in zip(np.indices(grid.shape, sparse=True), apertures.centre, strict=True)
        )
        weights = apertures.area * grid.domain.measure(grid.axes, *grid.place(i, j))
        pieces = apertures.pieces
        moved = (pieces.owner != pieces.cell).any(1) & (pieces.owner[:, 0] >= 0)
        cell = tuple(pieces.cell[moved].T)
        shares = weights[cell] * pieces.area[moved] / np.maximum(apertures.area[cell], 1e-10)
        np.subtract.at(weights, cell, shares)
        np.add.at(weights, tuple(pieces.owner[moved].T), shares)
        stray = (weights != 0) & ~flags
        if stray.any() and flags.any():
            np.add.at(weights, tuple(nearest_flagged(flags, np.column_stack([i[stray], j[stray]])).T), weights[stray])
        return np.where(flags, weights, 0)

    def weights(self, solution: bool) -> np.ndarray:
        if solution not in self._weights:
            # A region that passes between the nodes has none of its own, so the nodes beside it stand in.
            own_nodes = not solution and self._grid.present.any()
            self._weights[solution] = self._weigh(self._grid.present if own_nodes else self._grid.known)
        return self._weights[solution]

    def integral(self, field: np.ndarray, solution: bool) -> float:
        weights = self.weights(solution)
        return float((weights * field)[weights != 0].sum())

    @cached_property
    def _open(self) -> list[np.ndarray]:
        grid = self._grid
        ways = [grid.apertures.open_towards(way) > 0 for way in range(4)]
        return ways if grid.cut is None else [way & (grid.once(grid.cut.arms(k)) == 1) for k, way in enumerate(ways)]

    @cached_property
    def _touched(self) -> np.ndarray:
        apertures = self._grid.apertures
        flags = apertures.area == 0
        flags[*apertures.boundary_segments.node[apertures.boundary_segments.side < 0].T] = flags[
            *apertures.pieces.cell.T
        ] = True
        return self._grid.closed(flags)

    def touched(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Flag the cells between nodes (i, j) and (i + 1, j + 1) that a wall may cross."""
        flags = self._touched
        return flags[i, j] | flags[i + 1, j] | flags[i, j + 1] | flags[i + 1, j + 1]

    def patch(self, point: np.ndarray) -> np.ndarray:
        """Return the nodes round a point that are on its side of any wall, as steps that run on past a seam."""
        grid, region = self._grid, self._grid.tiled_region
        nodes = np.floor(point).astype(int) + np.argwhere(np.ones((6, 6))) - 2
        nodes = nodes[((nodes >= 0) & (nodes < grid.shape) | [axis.periodic for axis in grid.axes]).all(1)]
        nodes = nodes[grid.known[*(nodes % grid.shape).T]]
        nodes = nodes[np.argsort(np.hypot(*(nodes - point).T), kind="stable")]
        inner = nodes[grid.present[*(nodes % grid.shape).T]]
        sights = shapely.linestrings(np.stack([inner, point + 0.001 * (inner - point)], axis=1)) if len(inner) else []
        seen = inner[shapely.covers(region, sights)] if len(inner) else inner
        allowed, reached = set(map(tuple, nodes.tolist())), list(map(tuple, [*seen.tolist(), *nodes.tolist()][:1]))
        for node in reached:
            for way, (di, dj) in enumerate(OFFSETS[:4]):
                other = (node[0] + di, node[1] + dj)
                if other in allowed and other not in reached and self._open[way][*np.mod(node, grid.shape)]:
                    reached.append(other)
        return np.array(reached, int).reshape(-1, 2)

    def value(self, field: np.ndarray, point: np.ndarray, interfaces: Interfaces) -> float:
        """Fit a plane to the field round a point, on its own side of any wall and of any jump in k."""
        if not shapely.dwithin(self._grid.tiled_region, shapely.Point(point), _CHORD):
            return np.nan
        nodes = self.patch(point)
        nodes = nodes[~np.isnan(field[*(nodes % self._grid.shape).T])]
        if not len(nodes):
            return np.nan
        if interfaces:
            nodes = self._in_own_material(nodes, point, interfaces)
        return on_plane(nodes - point, field[*(nodes % self._grid.shape).T])

    def _in_own_material(self, nodes: np.ndarray, point: np.ndarray, interfaces: Interfaces) -> np.ndarray:
        """Keep the nodes that no jump in k parts from a point, if k jumps among them and that leaves enough."""
        grid = self._grid
        i, j = (nodes % grid.shape).T
        if all(np.isnan(interfaces.on_links(d, (i, j))).all() for d in (0, 1)):
            return nodes
        # A point on the wall takes the material just within, which lies towards the nearest node of the region.
        inner = nodes[grid.present[i, j]]
        start = point + _CHORD * np.sign(inner[np.hypot(*(inner - point).T).argmin()] - point)
        if shapely.contains_xy(grid.tiled_region, *point):
            start = point
        own = nodes[interfaces.same_material(np.broadcast_to(start, nodes.shape), nodes)]
        return own if len(own) >= FEWEST_NODES else nodes
