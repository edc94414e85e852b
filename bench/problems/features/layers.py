"""Recognise the flat layers in k that the scheme gets right however thin they are, so that they are not flagged.

On a link between two nodes, the scheme adds the layers that the link crosses in series, and those that run along it
in parallel. It does not know where in the cell they lie, or in which order. That does no harm in two cases: if u
varies in one direction only, or if the layer is alone in an even medium.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.domains import Axisymmetric, Rectangle, in_coordinate_order
from bench.problems.geometry.grid import Grid
from bench.problems.problem import PointSources
from bench.problems.shapes import within_walls

_SAMPLES_ALONG = 8192
"""The points at which a layer is followed from side to side."""
_RASTER = 129
"""To see whether k varies in one direction only, it is sampled at this many points each way."""
_ALIKE = 0.1
"""Values that differ by no more than this share count as the same medium."""

# These are distances across a layer, in steps.
_JUST_OUTSIDE = 1e-9
"""The medium next to a layer is sampled this far from its faces."""
_NEARLY_A_CELL = 0.99
"""It is sampled again this far from them, to see that nothing else changes within a cell."""
_SOURCE_CLEARANCE = 1.5
"""A point source must be at least this far from the middle of a lone layer, which leaves a cell from its faces."""


class Layer(NamedTuple):
    """A flat layer that lies from `low` to `high` in the direction `across`, in steps from the box's low side."""

    across: int
    low: float
    high: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


class LayerCheck:
    """Says which thin layers the scheme gets right, for one problem on one grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._is_one_dimensional = cache(partial(_is_one_dimensional, grid))

    def is_exact(self, layer: Layer) -> bool:
        """Say whether the scheme gets a layer right, given that it runs evenly from side to side."""
        domain = self._grid.domain
        is_flat = isinstance(domain, Rectangle) or (isinstance(domain, Axisymmetric) and layer.across == 1)
        return is_flat and (self._is_one_dimensional(layer.across) or _is_alone(self._grid, layer))

    def is_uniform_and_exact(self, layer: Layer) -> bool:
        """Say the same of a peak that was seen on one line only. It is a layer if k is constant all along it."""
        for conductivity in self._grid.problem.conductivities.values():
            k = _on_lines(self._grid, conductivity, layer.across, np.array([layer.middle]))
            if (k != k[0, 0]).any():
                return False
        return self.is_exact(layer)


def _on_lines(grid: Grid, datum: Datum, across: int, lines: np.ndarray, count: int = _SAMPLES_ALONG) -> np.ndarray:
    """Sample a datum on lines parallel to a layer, which lie at the positions `lines`, in steps, across it.

    The result is indexed as [line, sample], with `count` samples from side to side. It is NaN outside the region.
    """
    axis = grid.axes[across]
    lengthwise = grid.axes[1 - across]
    at = axis.wrap(axis.low + axis.step * lines[:, None])
    along = lengthwise.low + (lengthwise.high - lengthwise.low) * (np.arange(count) + 0.5) / count
    a, b = in_coordinate_order(1 - across, along, at)
    return np.where(within_walls(grid.domain.walls, a, b), sample("", datum, a, b, strict=False), np.nan)


def _is_one_dimensional(grid: Grid, across: int) -> bool:
    """Say whether k varies only in the direction `across`, and all of the flow goes straight that way or the other."""
    problem = grid.problem
    other_terms = (problem.source, problem.c, *(problem.wind or ()))
    if grid.domain.walls or any(callable(datum) or datum != 0 for datum in other_terms):
        return False
    for condition in problem.sides.values():
        if condition.is_split or any(map(callable, condition.data.values())):
            return False
    lines = (np.arange(_RASTER) + 0.5) / _RASTER * grid.axes[across].intervals
    for conductivity in problem.conductivities.values():
        k = _on_lines(grid, conductivity, across, lines, _RASTER)
        if (k != k[:, :1]).any():
            return False

    along = 1 - across
    flows_across = _has_no_flow_through_sides(grid, along)
    flows_along = _has_dirichlet_sides(grid, along) and _has_no_flow_through_sides(grid, across)
    return flows_across or flows_along


def _has_no_flow_through_sides(grid: Grid, direction: int) -> bool:
    """Say whether each of the two sides across a direction is insulated, periodic, or the axis."""
    conditions = [grid.side(direction, end)[1] for end in (0, 1)]
    return all(condition is None or condition.is_periodic or condition.is_insulated for condition in conditions)


def _has_dirichlet_sides(grid: Grid, direction: int) -> bool:
    conditions = [grid.side(direction, end)[1] for end in (0, 1)]
    return all(condition is not None and condition.is_dirichlet for condition in conditions)


def _is_alone(grid: Grid, layer: Layer) -> bool:
    """Say whether a layer lies alone in one medium, and in a place where the scheme gets it right.

    Nothing else may change within a cell of it: there is no wall, no point source, and no jump in any other datum.
    """
    if _is_near_a_point_source(grid, layer):
        return False
    axis = grid.axes[layer.across]
    beside = np.array(
        [layer.low - _NEARLY_A_CELL, layer.low - _JUST_OUTSIDE, layer.high + _JUST_OUTSIDE, layer.high + _NEARLY_A_CELL]
    )
    in_box = axis.periodic | ((beside > 0) & (beside < axis.intervals))
    beside = beside[in_box]
    is_adjacent = np.abs(beside - layer.middle) < _NEARLY_A_CELL

    # With a Tensor, a layer can conduct better than the medium one way, and worse the other way.
    conducts_better = False
    conducts_worse = False
    for name, datum in grid.problem.data.items():
        outside = _on_lines(grid, datum, layer.across, beside)
        inside = _on_lines(grid, datum, layer.across, np.array([layer.middle]))
        if name in grid.problem.conductivities:
            if not _is_one_medium(outside):
                return False
            conducts_better |= bool((inside > (1 + _ALIKE) * outside).any())
            conducts_worse |= bool((inside < (1 - _ALIKE) * outside).any())
        else:
            values = np.concatenate([outside[is_adjacent], inside])
            if not _rows_are_alike(values, scale=np.abs(values).max()):
                return False

    if conducts_better:
        # The scheme sends the flow along the layer by the nearest grid line. So that line must lie within the layer,
        # and the layer must be no barrier the other way.
        holds_a_grid_line = math.floor(layer.high + _JUST_OUTSIDE) >= layer.low - _JUST_OUTSIDE
        return holds_a_grid_line and not conducts_worse
    # A barrier must be a cell from the box's sides, or the nodes on a side would conduct as if they lay behind it.
    return bool(in_box.all())


def _is_near_a_point_source(grid: Grid, layer: Layer) -> bool:
    source = grid.problem.source
    if not isinstance(source, PointSources):
        return False
    axis = grid.axes[layer.across]
    positions = (np.array(source.points)[:, layer.across] - axis.low) / axis.step
    return bool((np.abs(positions - layer.middle) < _SOURCE_CLEARANCE).any())


def _is_one_medium(k: np.ndarray) -> bool:
    """Say whether k, sampled on the lines beside a layer, is alike on all of them and has no jump along them."""
    if not len(k) or not _rows_are_alike(k, scale=k.min(axis=0)):
        return False
    # At a jump, the layer cuts through another part. In the cells at that part's edge, the order of the two matters.
    return not (np.abs(np.diff(k)) > _ALIKE * k[:, 1:]).any()


def _rows_are_alike(values: np.ndarray, scale: float | np.ndarray) -> bool:
    """Say whether the rows agree in every column. NaN, which stands for a wall, makes them differ."""
    return bool((np.ptp(values, axis=0) <= _ALIKE * scale).all())
