"""Fit a polynomial to a field round some triangles, from nodes that no wall or interface parts from them.

Linear interpolation has an error of second order, but its size depends on where in its triangle a point happens to lie.
That would spoil extrapolation from grid to grid. With a quadratic, the scheme's own smooth error is all that is left.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.triangulation import NO_TRIANGLE


class PatchSize(NamedTuple):
    """A patch holds the triangles that can be reached by crossing up to `rings` edges.

    The weight of a node falls by the factor `decay` with each further edge that must be crossed to reach it.
    """

    rings: int
    decay: float


FOR_VALUES = PatchSize(4, 0.3)
FOR_GRADIENTS = PatchSize(5, 0.6)
"""The nodes' errors are uneven beside a curve, and a derivative magnifies that. A wider patch evens them out."""
_RIDGE = np.array([0, 1e-13, 1e-13, 1e-7, 1e-7, 1e-7])
"""Added to the diagonal of the normal equations. A term that too few nodes leave open then comes out as zero."""
_THINNEST = 1e-24
"""A patch's variance in any direction counts as at least this share of that in all directions."""


class Fits(NamedTuple):
    """A polynomial for each of some patches, in coordinates of its own in which the patch is round.

    Points are x + iy, with the patches along their last axis. Those coordinates are `scaling` times the point's
    offset from `centre`. The polynomial is NaN if the patch has no data.
    """

    centre: np.ndarray
    scaling: np.ndarray
    coefficients: np.ndarray
    node_count: np.ndarray
    """The number of nodes to which each was fitted."""

    def _local(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = points - self.centre
        (sx, sy), (tx, ty) = self.scaling
        return sx * offset.real + sy * offset.imag, tx * offset.real + ty * offset.imag

    def value(self, points: np.ndarray) -> np.ndarray:
        return np.sum(list(map(np.multiply, self.coefficients, _terms(*self._local(points)))), axis=0)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """Return the derivative along each coordinate, along a new first axis. The polynomials must be quadratic."""
        s, t = self._local(points)
        _, by_s, by_t, by_ss, by_st, by_tt = self.coefficients
        return self.scaling[0] * (by_s + 2 * by_ss * s + by_st * t) + self.scaling[1] * (
            by_t + by_st * s + 2 * by_tt * t
        )


def _terms(s: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    return [np.ones(s.shape), s, t, s * s, s * t, t * t]


class Patches:
    """Finds the nodes round a triangle of one grid, and fits polynomials to them."""

    def __init__(self, grid: GradedGrid) -> None:
        self._grid = grid

    @cached_property
    def _is_closed(self) -> np.ndarray:
        """Flags the edges that a patch must not cross, indexed as [triangle, the vertex at which the edge starts]."""
        mesh = self._grid.triangulation
        is_closed = np.zeros((len(self._grid.is_active), 3), bool)
        start, end = self._grid.barriers
        for first, second in ((start, end), (end, start)):
            triangles = mesh.left_of(first, second)
            is_closed[triangles, (mesh.vertices(triangles) == first).argmax(axis=0)] = True
        return is_closed

    def _nodes(self, triangles: np.ndarray, size: PatchSize) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one entry for each node of each triangle's patch: the patch, the node, and its weight."""
        grid = self._grid
        mesh = grid.triangulation
        count = len(grid.is_active)
        patch = np.arange(len(triangles))
        seen = [patch * count + triangles]
        keys = []
        for ring in range(size.rings + 1):
            vertices = mesh.vertices(triangles)
            keys.append((patch * grid.node_count + vertices).ravel())
            if ring < size.rings:
                beyond = mesh.left_of(np.roll(vertices, -1, axis=0), vertices)
                is_open = ~self._is_closed[triangles].T & (beyond != NO_TRIANGLE) & grid.is_active[beyond]
                # A step from one ring leads to that ring, the one before it, or the next.
                seen.append(np.setdiff1d((patch * count + beyond)[is_open], np.concatenate(seen[-2:])))
                patch, triangles = np.divmod(seen[-1], count)
        distinct, first = np.unique(np.concatenate(keys), return_index=True)
        rings = np.repeat(np.arange(len(keys)), [len(each) for each in keys])[first]
        return *np.divmod(distinct, grid.node_count), size.decay**rings

    def fit(
        self,
        triangles: np.ndarray,
        sites: np.ndarray,
        values: np.ndarray,
        is_quadratic: bool,
        size: PatchSize = FOR_VALUES,
    ) -> Fits:
        """Fit by weighted least squares. `values` belong to the points `sites`, by node, and are NaN where unknown."""
        patch, nodes, weights = self._nodes(triangles, size)
        is_known = np.isfinite(values[nodes])
        patch, nodes, weights = patch[is_known], nodes[is_known], weights[is_known]

        def total(of: np.ndarray) -> np.ndarray:
            return np.bincount(patch, weights * of, len(triangles))

        has_data = total(np.ones(len(patch))) > 0
        weights = weights / total(np.ones(len(patch)))[patch]
        # Offsets from a node of the patch keep their digits, however small it is, and however large u.
        origin = np.zeros(len(triangles), int)
        origin[patch] = nodes
        offsets = sites[nodes] - sites[origin][patch]
        mean_offset = total(offsets.real) + 1j * total(offsets.imag)
        x, y = (offsets - mean_offset[patch]).real, (offsets - mean_offset[patch]).imag
        scaling = _rounding_map(total(x * x), total(x * y), total(y * y))

        (sx, sy), (tx, ty) = scaling[..., patch]
        terms = _terms(sx * x + sy * y, tx * x + ty * y)[: 6 if is_quadratic else 3]
        normal = np.empty((len(triangles), len(terms), len(terms)))
        for row, column in zip(*np.triu_indices(len(terms)), strict=True):
            normal[:, row, column] = normal[:, column, row] = total(terms[row] * terms[column])
        normal += np.diag(_RIDGE[: len(terms)])
        normal[~has_data, 0, 0] = 1
        changes = values[nodes] - values[origin][patch]
        right = np.stack([total(term * changes) for term in terms], axis=1)
        coefficients = np.linalg.solve(normal, right[..., None])[..., 0].T
        coefficients[0] += np.where(has_data, values[origin], np.nan)
        return Fits(sites[origin] + mean_offset, scaling, coefficients, np.bincount(patch, minlength=len(triangles)))


def _rounding_map(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    """Return the matrices, indexed as [row, column, patch], that turn these covariances into the identity."""
    least = _THINNEST * (xx + yy) + np.finfo(float).tiny ** 0.5
    xx = xx + least
    slope = xy / xx
    # If the nodes lie on a sloping line, what is left of yy is rounding error.
    across = np.sqrt(np.maximum(yy - slope * xy, 0) + 1e-14 * yy + least)
    return np.array([[xx**-0.5, np.zeros(len(xx))], [-slope / across, 1 / across]])
