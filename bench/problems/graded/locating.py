"""Find the triangle of a graded grid that stands for the place where a point lies."""

from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.data import sample
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.triangulation import NO_TRIANGLE
from bench.problems.graded.zones import OUTSIDE
from bench.problems.polygons import as_complex, cross

_ON_WALL = 1e-6
"""A point is on a wall if it lies beyond it by less than this share of the box's shorter side.

So a point on a circle counts as on a fine polygon that is inscribed in it.
"""
_ON_EDGE = 1e-9
"""A point is on the edge of a triangle if its weights are all above minus this."""
_FAR_OUTSIDE = 1e6
"""What is taken off the score of a triangle on the wrong side of an outline."""


class Located(NamedTuple):
    """The triangle of each point, or `NO_TRIANGLE`, and the weights of its vertices, indexed as [vertex, point].

    A point between a chord and its curve is a little outside its triangle, and has a negative weight.
    """

    triangles: np.ndarray
    weights: np.ndarray


def cell_indices(grid: GradedGrid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return i and j of the cell between whose lines each row of `points` lies."""
    i, j = (np.searchsorted(lines[1:-1], at, "right") for lines, at in zip(grid.lines, points.T, strict=True))
    return i, j


def barycentric(grid: GradedGrid, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights of the triangles' vertices at some points, as x + iy, along a new first axis."""
    corners = grid.triangulation.positions[grid.triangulation.vertices(triangles)]
    # Taking one difference along an edge keeps the digits of a very thin triangle.
    following = np.roll(corners, -1, axis=0)
    areas = cross(np.roll(corners, 1, axis=0) - following, points - following)
    total = cross(corners[1] - corners[0], corners[2] - corners[0])
    with np.errstate(all="ignore"):
        return np.where(total != 0, areas / total, 1 / 3)


def locate(grid: GradedGrid, points: np.ndarray) -> Located:
    """Locate some points of the box, given as rows. One outside the region gets no triangle."""
    mesh = grid.triangulation
    layout = grid.layout
    i, j = cell_indices(grid, points)
    # No node moves by more than a step, so the point lies in one of the nine cells round its own.
    near_i = np.add.outer(i, [-1, 0, 1]).clip(0, mesh.cell_shape[0] - 1)
    near_j = np.add.outer(j, [-1, 0, 1]).clip(0, mesh.cell_shape[1] - 1)
    cells = near_i[:, :, None] * mesh.cell_shape[1] + near_j[:, None]
    candidates = np.add.outer(2 * cells, [0, 1]).reshape(len(points), -1)
    weights = barycentric(grid, candidates, as_complex(points)[:, None])
    inside = np.maximum(weights.min(axis=0), 1 - _FAR_OUTSIDE)

    zones = layout.zones.at(points)
    is_in_region = layout.zones.in_region[zones]
    beyond = np.flatnonzero(~is_in_region)
    if len(beyond):
        reach = _ON_WALL * np.ptp(grid.domain.ranges, axis=1).min()
        is_in_region[beyond] = shapely.dwithin(layout.zones.region, shapely.points(points[beyond]), reach)
        zones[beyond] = OUTSIDE
    # A point on an edge between whole cells is where it seems to be, whatever zone the rounded outlines give it.
    is_exact = mesh.is_whole[candidates // 2] & (inside >= -_ON_EDGE)
    in_own_zone = (mesh.zone[candidates] == zones[:, None]) | (zones == OUTSIDE)[:, None] | is_exact
    scores = np.where(grid.is_active[candidates], np.minimum(inside, -_ON_EDGE) - _FAR_OUTSIDE * ~in_own_zone, -np.inf)
    _prefer_visible(grid, points, candidates, scores)
    _break_ties_by_k(grid, points, candidates, scores)

    rows = np.arange(len(points))
    best = scores.argmax(axis=1)
    # Pixels where k = 0 are no zones, so a point in one is known only by its distance from all active triangles.
    in_dead_pixel = (
        layout.has_zero_pixels & (inside[rows, best] < -_ON_EDGE) & mesh.is_whole[candidates[rows, best] // 2]
    )
    is_found = is_in_region & np.isfinite(scores[rows, best]) & ~in_dead_pixel
    return Located(np.where(is_found, candidates[rows, best], NO_TRIANGLE), weights[:, rows, best])


def _prefer_visible(grid: GradedGrid, points: np.ndarray, candidates: np.ndarray, scores: np.ndarray) -> None:
    """Lower the scores of the triangles that lie across a thin wall from their point, if the best one does.

    Both faces of such a wall have one zone, and a point between a face and its chord is within the other's triangles.
    """
    mesh = grid.triangulation

    def is_hidden(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        sights = np.stack([points[rows], grid.centres(candidates[rows, columns])], axis=1)
        return shapely.crosses(grid.layout.curved_walls, shapely.linestrings(sights))

    best = scores.argmax(axis=1)
    rows = np.flatnonzero(~mesh.is_whole[candidates[np.arange(len(points)), best] // 2])
    if grid.layout.curved_walls.is_empty or not len(rows):
        return
    doubtful = rows[is_hidden(rows, best[rows])]
    row, column = np.nonzero(np.isfinite(scores[doubtful]))
    if len(row):
        scores[doubtful[row], column] -= _FAR_OUTSIDE * is_hidden(doubtful[row], column)


def _break_ties_by_k(grid: GradedGrid, points: np.ndarray, candidates: np.ndarray, scores: np.ndarray) -> None:
    """Where a point is on an interface, raise the score of the triangle whose k is the one given at that point."""
    name, k = next(iter(grid.problem.conductivities.items()))
    if not callable(k):
        return
    holds_point = scores >= -_ON_EDGE
    row, column = np.nonzero(holds_point & (holds_point.sum(axis=1) > 1)[:, None])
    if not len(row):
        return
    triangles = candidates[row, column]
    at_points = sample(name, k, points[:, 0], points[:, 1], strict=False)[row]
    with np.errstate(all="ignore"):
        mismatch = np.abs(np.log(at_points / grid.conductivity(triangles, grid.centres(triangles)).xx))
    scores[row, column] = 1 / (1 + np.nan_to_num(mismatch))
