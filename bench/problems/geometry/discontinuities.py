"""Integrate and interpolate next to the places where a field, or its slope, may jump.

Those are the jumps in k, and the nodes on a Dirichlet body of no thickness. The rule at both is the same: a field
is continued up to the discontinuity from each side, and never across it.
"""

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import AT_END, Interfaces

_WINDOW = np.argwhere(np.ones((4, 4))) - 1
"""The nodes round a cell, from its lower corner, to which a plane is fitted."""


class Discontinuities:
    """Points are rows (i, j) in steps, and a cell goes by its lower corner."""

    def __init__(self, grid: Grid, interfaces: Interfaces) -> None:
        self._grid, self._interfaces = grid, interfaces

    def at_thin_walls(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Flag the cells from nodes (i, j) to (i + 1, j + 1) that have a corner on a body of no thickness."""
        if self._grid.cut is None:
            return np.zeros(len(i), bool)
        flags = self._grid.closed(self._grid.two_faced[0] | self._grid.two_faced[1])
        return flags[i, j] | flags[i + 1, j] | flags[i, j + 1] | flags[i + 1, j + 1]

    def _places(self, direction: int, solution: bool) -> np.ndarray:
        """Return the share of the way along each link at which the trapezoidal rule fails, or else NaN."""
        shares = self._interfaces.shares[direction]
        if solution:  # it is continuous, so a kink on a node does no harm
            return np.where((shares > AT_END) & (shares < 1 - AT_END), shares, np.nan)
        two_faced = self._grid.two_faced[direction]
        shares = np.where(self._grid.neighbours(two_faced, direction, 1, False), 1, shares)
        return np.where(two_faced, 0, shares)

    def integral_correction(self, field: np.ndarray, solution: bool) -> float:
        """Return what the trapezoidal rule misses on the links with a discontinuity, in cell areas.

        On such a link the field is taken as a straight line from each end, with the slope of the link before that.
        """
        grid = self._grid
        if not self._interfaces and (solution or grid.cut is None):
            return 0.0
        places = [self._places(d, solution) for d in (0, 1)]
        broken = [~np.isnan(shares) for shares in places]
        total = 0.0
        for d, chosen in enumerate(broken):
            if not chosen.any():
                continue
            following = grid.neighbours(field, d, 1, np.nan)
            rise = np.where(grid.links[d] & ~chosen, following - field, np.nan)
            share, low, high = places[d][chosen], field[chosen], following[chosen]
            before, after = (grid.neighbours(rise, d, side, np.nan)[chosen] for side in (-1, 1))
            # A part with no slope is taken as level. Where every link is like that, as in fine pixels, and the
            # jump is on a node, the plain rule does better.
            is_plain = np.isnan(before) & np.isnan(after) & ((share < AT_END) | (share > 1 - AT_END))
            before, after = np.nan_to_num(before), np.nan_to_num(after)
            lower_part = share * (low + share * before / 2)
            upper_part = (1 - share) * (high - (1 - share) * after / 2)
            missed = np.where(is_plain, 0, lower_part + upper_part - (low + high) / 2)

            if grid.apertures is None:
                width = np.expand_dims(grid.axes[1 - d].shares(), d)
            else:
                width = grid.apertures.open_towards(2 * d + 1)
            # Where a discontinuity slants, the links of either direction alone would account for all of it.
            crossed = broken[1 - d] | grid.neighbours(broken[1 - d], 1 - d, -1, False)
            slanted = crossed | grid.neighbours(crossed, d, 1, False)
            total += float(np.nansum(missed * (width * np.where(slanted, 0.5, 1))[chosen]))
        return total

    def by_resistance(self, direction: int, points: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return the share of its cell's resistance along a direction that lies before each point.

        u changes in proportion to that, where layers lie across the direction. `first` is the cell's lower node.
        """
        along, line = points[:, direction], points[:, 1 - direction]
        before = self._interfaces.resistance(direction, first, along, line)
        after = self._interfaces.resistance(direction, along, first + 1, line)
        return np.divide(before, before + after, out=along - first, where=before + after > 0)

    def from_own_side(
        self, field: np.ndarray, points: np.ndarray, cells: np.ndarray, otherwise: np.ndarray
    ) -> np.ndarray:
        """Fit a plane to the nodes on each point's own side.

        With too few of them, `otherwise` stands. Within a layer that holds no node at all, the field is unknown.
        """
        from bench.problems.geometry.fitting import FEWEST_NODES, on_plane

        grid = self._grid
        closed = grid.closed(field)
        nodes = cells[:, None] + _WINDOW
        usable = ((nodes >= 0) & (nodes < closed.shape)).all(-1)
        usable[usable] = ~np.isnan(closed[*nodes[usable].T])
        origins = np.broadcast_to(points[:, None], nodes.shape)
        if self._interfaces:
            usable[usable] = self._interfaces.same_material(origins[usable], nodes[usable])
        if grid.present is not None:
            import shapely

            sights = shapely.linestrings(np.stack([origins[usable], nodes[usable]], axis=1))
            usable[usable] = shapely.covers(grid.tiled_region, sights)
        values = otherwise.copy()
        if not usable.any(1).all() and self._interfaces.hides_a_layer:
            values[~usable.any(1)] = np.nan
        for k in np.flatnonzero(usable.sum(1) >= FEWEST_NODES):
            own = nodes[k, usable[k]]
            values[k] = on_plane(own - points[k], closed[*own.T])
        return values
