"""Correct `calculus`'s integrals and interpolation next to the places where a field, or its slope, may jump.

Those are the interfaces, where k jumps, and the nodes on a Dirichlet body of no thickness. The solution has a kink
there, and another field, such as its gradient, may itself jump. The rule is the same for all of them: a field is
continued up to the discontinuity from each side, and never across it.
"""

import numpy as np

from bench.problems.geometry.conventions import ABOVE, at_any_corner
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.interfaces import AT_END, Interfaces

_WINDOW = np.argwhere(np.ones((4, 4))) - 1
"""The 4 × 4 nodes round a square to which a plane may be fitted, as offsets from its lower left node."""


class Discontinuities:
    """The corrections for one grid. Points are rows (i, j) in steps, and squares are rows of their lower left nodes."""

    def __init__(self, grid: Grid, interfaces: Interfaces) -> None:
        self._grid = grid
        self._interfaces = interfaces

    def at_thin_walls(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Say which of the squares (i, j) have a corner on a Dirichlet body of no thickness."""
        grid = self._grid
        if grid.cut is None:
            return np.zeros(len(i), bool)
        return at_any_corner(grid.repeat_seam(grid.on_thin_body[0] | grid.on_thin_body[1]), i, j)

    def integral_correction(self, field: np.ndarray, is_solution: bool) -> float:
        """Return what the trapezoidal rule misses on the links with a discontinuity, in units of one cell's area."""
        thin_walls_matter = self._grid.cut is not None and not is_solution
        if not self._interfaces and not thin_walls_matter:
            return 0.0
        fractions = [self._fractions(direction, is_solution) for direction in (0, 1)]
        is_broken = [~np.isnan(fraction) for fraction in fractions]
        total = 0.0
        for direction, broken in enumerate(is_broken):
            if broken.any():
                missed = self._missed_along_links(field, direction, broken, fractions[direction][broken])
                widths = self._link_widths(direction, is_broken[1 - direction])
                total += float(np.nansum(missed * widths[broken]))
        return total

    def _fractions(self, direction: int, is_solution: bool) -> np.ndarray:
        """Return how far along each link the field has a discontinuity that upsets the trapezoidal rule, or NaN."""
        fractions = self._interfaces.jump_fractions[direction]
        if is_solution:  # it is continuous, so a kink right on a node does no harm
            return np.where((fractions > AT_END) & (fractions < 1 - AT_END), fractions, np.nan)
        starts_on_body = self._grid.on_thin_body[direction]
        ends_on_body = self._grid.neighbours(starts_on_body, direction, 1, beyond=False)
        fractions = np.where(ends_on_body, 1, fractions)
        return np.where(starts_on_body, 0, fractions)

    def _missed_along_links(
        self, field: np.ndarray, direction: int, broken: np.ndarray, fraction: np.ndarray
    ) -> np.ndarray:
        """Return the integral along each `broken` link, less the trapezoidal rule's value for it.

        From each end of the link up to the discontinuity, which lies at `fraction`, the field is taken as a straight
        line. Its slope is that of the next link beyond that end.
        """
        grid = self._grid
        next_value = grid.neighbours(field, direction, 1, beyond=np.nan)
        slope = np.where(grid.links[direction] & ~broken, next_value - field, np.nan)
        slope_below = grid.neighbours(slope, direction, -1, beyond=np.nan)[broken]
        slope_above = grid.neighbours(slope, direction, 1, beyond=np.nan)[broken]
        low = field[broken]
        high = next_value[broken]

        # An end without a slope is taken as level. But if neither end has one, as among fine pixels, and the jump is
        # on a node, the trapezoidal rule does better.
        on_node = (fraction < AT_END) | (fraction > 1 - AT_END)
        keep_trapezoid = np.isnan(slope_below) & np.isnan(slope_above) & on_node
        lower_part = fraction * (low + fraction * np.nan_to_num(slope_below) / 2)
        upper_part = (1 - fraction) * (high - (1 - fraction) * np.nan_to_num(slope_above) / 2)
        return np.where(keep_trapezoid, 0, lower_part + upper_part - (low + high) / 2)

    def _link_widths(self, direction: int, broken_across: np.ndarray) -> np.ndarray:
        """Return the width, in steps, of the strip for which each link's correction counts.

        `broken_across` flags the links of the other direction that have a discontinuity.
        """
        grid = self._grid
        across = 1 - direction
        if grid.apertures is None:
            width = np.expand_dims(grid.axes[across].shares(), direction)
        else:
            width = grid.apertures.open_towards(ABOVE[direction])
        # A slanted discontinuity breaks links of both directions, and either set alone accounts for all of it. So a
        # link counts by half if a broken link of the other direction meets one of its ends.
        meets_start = broken_across | grid.neighbours(broken_across, across, -1, beyond=False)
        meets_end = grid.neighbours(meets_start, direction, 1, beyond=False)
        return width * np.where(meets_start | meets_end, 0.5, 1)

    def resistance_fraction(self, direction: int, points: np.ndarray, lower_node: np.ndarray) -> np.ndarray:
        """Return the fraction of the resistance across its square, along a direction, that lies below each point.

        Where layers lie across the direction, u changes in proportion to that, and not to the distance. `lower_node`
        is the index, along the direction, at which each point's square begins.
        """
        along = points[:, direction]
        line = points[:, 1 - direction]
        below = self._interfaces.resistance(direction, lower_node, along, line)
        above = self._interfaces.resistance(direction, along, lower_node + 1, line)
        by_distance = along - lower_node  # this stands where there is no resistance to go by
        return np.divide(below, below + above, out=by_distance, where=below + above > 0)

    def from_own_side(
        self, field: np.ndarray, points: np.ndarray, squares: np.ndarray, fallback: np.ndarray
    ) -> np.ndarray:
        """Return a field's value at each point, from a plane fitted to the nearby nodes on the point's own side.

        A point with too few such nodes keeps its `fallback` value. But one within a layer that holds no node at all
        gets NaN, since the field says nothing about that layer.
        """
        from bench.problems.geometry.fitting import FEWEST_NODES, fit_plane

        with_seam = self._grid.repeat_seam(field)
        nodes = squares[:, None] + _WINDOW  # (point, node, index)
        usable = self._on_own_side(with_seam, points, nodes)

        values = fallback.copy()
        has_no_nodes = ~usable.any(1)
        if has_no_nodes.any() and self._interfaces.hides_a_layer:
            values[has_no_nodes] = np.nan
        for k in np.flatnonzero(usable.sum(1) >= FEWEST_NODES):
            own_nodes = nodes[k, usable[k]]
            values[k] = fit_plane(own_nodes - points[k], with_seam[*own_nodes.T])
        return values

    def _on_own_side(self, with_seam: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Flag, as (point, node), the nodes that have a value, and that no interface or wall parts from their point."""
        grid = self._grid
        origins = np.broadcast_to(points[:, None], nodes.shape)
        # Each test is put only to the nodes that have passed those before it.
        usable = np.asarray(((nodes >= 0) & (nodes < with_seam.shape)).all(-1))
        usable[usable] = ~np.isnan(with_seam[*nodes[usable].T])
        if self._interfaces:
            usable[usable] = self._interfaces.same_material(origins[usable], nodes[usable])
        if grid.in_region is not None:
            import shapely

            lines_of_sight = shapely.linestrings(np.stack([origins[usable], nodes[usable]], axis=1))
            usable[usable] = shapely.covers(grid.tiled_region, lines_of_sight)
        return usable
