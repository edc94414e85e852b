"""Integrate, interpolate and differentiate on a graded grid, without reaching across a wall or a jump in k.

The scheme's values belong to the points to which the nodes have moved. A field on the grid, which is what users see and
give, belongs to the points where the lines cross. Far from all outlines the two are the same, and the usual formulas
for uneven steps apply. Nearer, `fitting` and `derivatives` take over.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from bench.errors import InputError
from bench.problems.domains import Pair
from bench.problems.graded.derivatives import Derivative
from bench.problems.graded.equations import GradedBlock
from bench.problems.graded.fitting import FOR_GRADIENTS, Patches
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.locating import cell_indices, locate
from bench.problems.graded.media import Conductivity
from bench.problems.graded.triangulation import NO_TRIANGLE
from bench.problems.polygons import as_complex, as_rows

_POINTS_PER_BATCH = 8192
"""Points are located and fitted this many at a time, which bounds the memory used."""
_INSET = 1e-4
"""On an outline, k is read this share of the way to the centre of the element."""
_SMOOTH_CHANGE = 0.3
"""If it differs by more than this share from k at that centre, it is taken to have jumped."""


def _batches(indices: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(indices), _POINTS_PER_BATCH):
        yield indices[start : start + _POINTS_PER_BATCH]


class GradedCalculus:
    """The `FieldCalculus` of a graded grid."""

    def __init__(self, grid: GradedGrid, block: GradedBlock) -> None:
        self._grid = grid
        self._patches = Patches(grid)
        self._volumes = block.cell_size * block.node_volumes
        self._cell_size = block.cell_size
        self._fixed = block.fixed
        self._positions = grid.chains.positions
        self._feet = grid.chains.feet

    @cached_property
    def _homes(self) -> np.ndarray:
        return (self._grid.lines[0][:, None] + 1j * self._grid.lines[1]).ravel()

    @cached_property
    def _is_ambiguous(self) -> np.ndarray:
        """Flags the nodes at which a user's field need not hold for every element round them.

        They have moved, or lie on an interface, where a field such as the gradient has a value for each side.
        """
        grid = self._grid
        mesh = grid.triangulation
        flags = mesh.has_moved.copy()
        start, end = grid.barriers
        is_inner = grid.is_active[mesh.left_of(start, end)] & grid.is_active[mesh.left_of(end, start)]
        flags[start[is_inner]] = flags[end[is_inner]] = True
        # An interface may also lie along a periodic seam.
        chords = mesh.chords
        is_seam = np.array([outline.is_periodic and outline.left != outline.right for outline in grid.layout.outlines])
        flags[chords.start[is_seam[chords.outline]]] = flags[chords.end[is_seam[chords.outline]]] = True
        return flags

    def _near(self, flags: np.ndarray, size: int) -> np.ndarray:
        """Flag the nodes that have a flagged one in the square of this size round them, as a 2-D array.

        A square of 4 reaches one node down and two up, so it surrounds the cell of which the node is the first corner.
        """
        return ndimage.maximum_filter(flags.reshape(-1, len(self._grid.lines[1])), size, origin=size % 2 - 1)

    # Integrals

    @property
    def area(self) -> float:
        return float(self._volumes.sum())

    def weights(self, walls: bool) -> np.ndarray:
        return self._grid.summed(self._volumes)

    def integral(self, field: np.ndarray, walls: bool = True) -> float:
        values = self._grid.flat(field)
        is_plain = self._volumes > 0
        if walls:
            return float(self._volumes[is_plain] @ values[is_plain])
        is_plain &= ~self._is_ambiguous
        total = self._volumes[is_plain] @ values[is_plain]
        for elements in self._grid.elements:
            is_ambiguous = self._is_ambiguous[elements.nodes]
            for batch in _batches(np.flatnonzero(is_ambiguous.any(axis=0))):
                own_side = self._from_own_side(values, elements.triangles[batch], elements.corners[:, batch])
                total += self._cell_size * (own_side * elements.volumes[:, batch])[is_ambiguous[:, batch]].sum()
        return float(total)

    def _from_own_side(self, values: np.ndarray, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Extrapolate a user's field to points in some triangles. In a layer that holds no node, its faces must do."""
        trusted = np.where(self._is_ambiguous, np.nan, values)
        found = self._patches.fit(triangles, self._homes, trusted, is_quadratic=True, size=FOR_GRADIENTS).value(points)
        lacks_nodes = np.isnan(found).reshape(-1, len(triangles)).any(axis=0)
        if lacks_nodes.any():
            fits = self._patches.fit(triangles[lacks_nodes], self._homes, values, is_quadratic=False)
            found[..., lacks_nodes] = fits.value(points[..., lacks_nodes])
        return found

    @cached_property
    def hides_a_layer(self) -> bool:
        """Whether some zone, or one side of an outline far from its ends, has no node that is clear of the outlines."""
        grid = self._grid
        mesh = grid.triangulation
        trusted = np.where(self._is_ambiguous, np.nan, 0.0)
        beside = np.concatenate([mesh.left, mesh.right])
        sides = np.concatenate([2 * mesh.chords.outline, 2 * mesh.chords.outline + 1])[grid.is_active[beside]]
        beside = beside[grid.is_active[beside]]
        lacks_nodes = np.isnan(self._patches.fit(beside, self._homes, trusted, is_quadratic=False).coefficients[0])
        return bool((np.bincount(sides, lacks_nodes) > np.bincount(sides) / 2).any())

    # Interpolation

    def interpolate(self, field: np.ndarray, a: ArrayLike, b: ArrayLike, walls: bool = True) -> np.ndarray:
        """Interpolate at the points (a, b). One outside the region gives NaN, and one outside the box is refused."""
        points = self._checked_points(a, b)
        values = self._grid.flat(field)
        found = np.empty(len(points))
        i, j = cell_indices(self._grid, points)
        is_near = self._near_barriers[i, j]
        found[~is_near] = self._bicubic(values, points[~is_near], i[~is_near], j[~is_near], walls)
        for batch in _batches(np.flatnonzero(is_near)):
            found[batch] = self._near_outlines(values, points[batch], walls)
        if walls:
            found = self._without_overshoot(found, field)
        return found.reshape(np.broadcast_shapes(np.shape(a), np.shape(b)))

    @cached_property
    def _near_barriers(self) -> np.ndarray:
        is_on_side = np.pad(np.zeros(np.subtract(self._grid.intervals, 1), bool), 1, constant_values=True)
        return self._near(self._grid.is_on_barrier | is_on_side.ravel(), 4)

    def _checked_points(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        grid = self._grid
        columns = []
        for direction, (given, broadcast) in enumerate(zip((a, b), np.broadcast_arrays(a, b), strict=True)):
            low, high = grid.domain.ranges[direction]
            at = np.asarray(broadcast, float).ravel()
            if grid.periodic[direction]:
                at = np.where((at >= low) & (at <= high), at, low + (at - low) % (high - low))
            tolerance = grid.layout.scales.tolerance
            if not ((at >= low - tolerance) & (at <= high + tolerance)).all():  # NaN fails too
                name = grid.domain.coordinates[direction]
                raise InputError(f"{name} = {given} is outside the domain; keep it from {low:g} to {high:g}")
            columns.append(at.clip(low, high))
        return np.column_stack(columns)

    def _bicubic(self, values: np.ndarray, points: np.ndarray, i: np.ndarray, j: np.ndarray, walls: bool) -> np.ndarray:
        """Interpolate from the 4 × 4 nodes round each cell. A user's field may not be smooth, and gets 2 × 2."""
        offsets = np.arange(-1, 3) if walls else np.arange(2)
        along_a, along_b = (
            _lagrange_weights(lines[np.add.outer(offsets, index)], at)
            for lines, index, at in zip(self._grid.lines, (i, j), points.T, strict=True)
        )
        columns = len(self._grid.lines[1])
        own = values[i * columns + j]
        found = own.copy()
        for di, weight_a in zip(offsets, along_a, strict=True):
            for dj, weight_b in zip(offsets, along_b, strict=True):
                found += weight_a * weight_b * (values[(i + di) * columns + j + dj] - own)
        return found

    def _near_outlines(self, values: np.ndarray, points: np.ndarray, walls: bool) -> np.ndarray:
        located = locate(self._grid, points)
        is_found = located.triangles != NO_TRIANGLE
        triangles = located.triangles[is_found]
        weights = located.weights[:, is_found]
        at = as_complex(points[is_found])
        vertices = self._grid.triangulation.vertices(triangles)
        if walls:
            # What the quadratic misses at the vertices is interpolated linearly, so a node keeps its own value. One
            # that has shifted off a curve stands for its foot on it, which matters within a thin layer.
            fits = self._patches.fit(triangles, self._positions, values, is_quadratic=True)
            smooth = fits.value(at)
            missed = values[vertices] - fits.value(self._feet[vertices])
        else:
            smooth = self._from_own_side(values, triangles, at)
            missed = values[vertices] - self._from_own_side(values, triangles, self._homes[vertices])
            missed[self._is_ambiguous[vertices]] = 0
        found = np.full(len(points), np.nan)
        found[is_found] = smooth + np.where(weights != 0, weights * missed, 0).sum(axis=0)
        return found

    def _without_overshoot(self, found: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Keep interpolated values within the solution's range, at either end of it that is a Dirichlet value."""
        given = solution[self._fixed.nodes]
        if not len(given):
            return found
        low = given.min() if given.min() <= np.fmin.reduce(solution, axis=None) else -np.inf
        high = given.max() if given.max() >= np.fmax.reduce(solution, axis=None) else np.inf
        return found.clip(low, high)

    def at_nodes(self, scheme_values: np.ndarray) -> np.ndarray:
        """Turn the scheme's values into a field on the grid, by interpolating where each moved node came from."""
        grid = self._grid
        has_moved = grid.as_field(grid.triangulation.has_moved)
        if not has_moved.any():
            return scheme_values
        field = np.where(has_moved, np.nan, scheme_values)
        i, j = np.nonzero(has_moved if grid.in_region is None else has_moved & grid.in_region)
        field[i, j] = self.interpolate(scheme_values, grid.a[i, 0], grid.b[0, j])
        return field

    # Derivatives

    def derivative(self, u: np.ndarray, direction: int, where_moved: bool = False) -> np.ndarray:
        """Differentiate where the lines cross, or else at the moved nodes, each on the side from which it came."""
        grid = self._grid
        values = grid.flat(u)
        derivative = Derivative(grid, self._patches, values, direction)
        in_region = np.ones(grid.node_count, bool) if grid.in_region is None else grid.flat(grid.in_region)
        is_wanted = np.isfinite(values) if where_moved else in_region
        sites = self._feet if where_moved else self._homes

        slopes = np.where(is_wanted, derivative.central, np.nan)
        for nodes in _batches(np.flatnonzero(np.isnan(slopes) & is_wanted)):
            triangles = locate(grid, as_rows(np.where(in_region[nodes], self._homes[nodes], sites[nodes]))).triangles
            nodes, triangles = nodes[triangles != NO_TRIANGLE], triangles[triangles != NO_TRIANGLE]
            slopes[nodes] = derivative.at(nodes, sites[nodes], triangles)
        return grid.as_field(slopes)

    def one_sided(self, u: np.ndarray, nodes: np.ndarray, points: np.ndarray) -> tuple[Conductivity, Pair]:
        """Return k and the gradient at some nodes, which stand at the rows of `points`. Both are of the same side."""
        grid = self._grid
        derivatives = [Derivative(grid, self._patches, grid.flat(u), direction) for direction in (0, 1)]
        k = np.full((3, len(points)), np.nan)
        gradient = np.full((2, len(points)), np.nan)
        for batch in _batches(np.arange(len(points))):
            triangles = locate(grid, points[batch]).triangles
            batch, triangles = batch[triangles != NO_TRIANGLE], triangles[triangles != NO_TRIANGLE]
            gradient[:, batch] = [each.at(nodes[batch], as_complex(points[batch]), triangles) for each in derivatives]
            # A function that jumps may give the other side's k even a little way into the element.
            centres = grid.centres(triangles)
            within = grid.conductivity(triangles, points[batch] + _INSET * (centres - points[batch]))
            at_centres = grid.conductivity(triangles, centres)
            is_smooth = np.abs(within.xx - at_centres.xx) < _SMOOTH_CHANGE * at_centres.xx
            k[:, batch] = np.where(is_smooth, within, at_centres)
        return Conductivity(*k), (gradient[0], gradient[1])


def _lagrange_weights(knots: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
    """Return the weight of each knot in the polynomial through them all. `knots` is indexed as [knot, point]."""
    weights = []
    for own, knot in enumerate(knots):
        others = np.delete(knots, own, axis=0)
        weights.append(((at - others) / (knot - others)).prod(axis=0))
    return weights
