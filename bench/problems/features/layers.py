"""The layers in k that the scheme gets right however thin they are.

Along a link the scheme adds layers in series, and across it in parallel. It does not know where in the cell they
lie, or in which order. That does no harm in two cases: if u varies in one direction only, or if the layer is alone.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.domains import Axisymmetric, Rectangle
from bench.problems.geometry.grid import Grid
from bench.problems.problem import PointSources
from bench.problems.shapes import within_walls

_ALONG = 8192
"""The points at which a layer is followed from side to side."""
_RASTER = 129
_ALIKE = 0.1
"""The share by which a datum may differ between the two sides of a lone layer."""
_OUTSIDE = 1e-9


class Layer(NamedTuple):
    """It lies from `low` to `high` along the direction `across`, in steps."""

    across: int
    low: float
    high: float


def _on_lines(grid: Grid, datum: Datum, across: int, lines: np.ndarray, count: int = _ALONG) -> np.ndarray:
    """Return a datum on lines that run along a layer, one row each. It is NaN outside the region."""
    axis, lengthwise = grid.axes[across], grid.axes[1 - across]
    at = axis.wrap(axis.low + axis.step * lines[:, None])
    along = lengthwise.low + (lengthwise.high - lengthwise.low) * (np.arange(count) + 0.5) / count
    a, b = (along, at) if across else (at, along)
    return np.where(within_walls(grid.domain.walls, a, b), sample("", datum, a, b, strict=False), np.nan)


def _is_one_dimensional(grid: Grid, across: int) -> bool:
    """Say whether all of the flow goes straight across the layers, or straight along them."""
    problem = grid.problem
    others = (problem.source, problem.c, *(problem.wind or ()))
    if grid.domain.walls or any(callable(datum) or datum != 0 for datum in others):
        return False
    conditions = problem.sides.values()
    if any(side.is_split or any(map(callable, side.data.values())) for side in conditions):
        return False
    lines = (np.arange(_RASTER) + 0.5) / _RASTER * grid.axes[across].intervals
    for datum in problem.conductivities.values():
        values = _on_lines(grid, datum, across, lines, _RASTER)
        if (values != values[:, :1]).any():
            return False

    def passes_nothing(direction: int) -> bool:
        sides = [grid.side(direction, end)[1] for end in (0, 1)]
        return all(side is None or side.is_periodic or side.is_insulated for side in sides)

    ends = [grid.side(1 - across, end)[1] for end in (0, 1)]
    held_ends = all(side is not None and side.is_dirichlet for side in ends)
    return passes_nothing(1 - across) or (held_ends and passes_nothing(across))


def _is_alone(grid: Grid, layer: Layer) -> bool:
    """Say whether one medium lies to both sides of a layer, with no source, wall or other layer within a cell."""
    problem, axis = grid.problem, grid.axes[layer.across]
    middle = np.array([(layer.low + layer.high) / 2])
    beside = np.array([layer.low - 0.99, layer.low - _OUTSIDE, layer.high + _OUTSIDE, layer.high + 0.99])
    in_box = axis.periodic | ((beside > 0) & (beside < axis.intervals))

    def alike(values: np.ndarray, scale: float | np.ndarray) -> bool:
        return bool((np.ptp(values, axis=0) <= _ALIKE * scale).all())

    if isinstance(problem.source, PointSources):
        places = (np.array(problem.source.points)[:, layer.across] - axis.low) / axis.step
        if (np.abs(places - middle) < 1.5).any():
            return False
    conducts = resists = False
    for name, datum in problem.data.items():
        around = _on_lines(grid, datum, layer.across, beside[in_box])
        within = _on_lines(grid, datum, layer.across, middle)
        if name not in problem.conductivities:
            both = np.r_[around[np.abs(beside[in_box] - middle) < 0.99], within]
            if not alike(both, np.abs(both).max()):
                return False
        elif not len(around) or not alike(around, around.min(0)):
            return False
        elif (np.abs(np.diff(around)) > _ALIKE * around[:, 1:]).any():
            # The layer cuts through another part. In the cells at that part's edge, the order of the two matters.
            return False
        else:
            conducts |= bool((within > (1 + _ALIKE) * around).any())
            resists |= bool((within < (1 - _ALIKE) * around).any())
    if conducts:
        # The flow along the layer goes by the nearest grid line, so that must lie in it, with no barrier between.
        return not resists and math.floor(layer.high + _OUTSIDE) >= layer.low - _OUTSIDE
    # The nodes on a side would conduct as if they lay behind a barrier there.
    return bool(in_box.all())


class Layers:
    """Judges the layers of a problem on one grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._is_one_dimensional = cache(partial(_is_one_dimensional, grid))

    def is_exact(self, layer: Layer) -> bool:
        """Say whether the scheme gets a layer right, which is known to run evenly from side to side."""
        domain = self._grid.domain
        is_flat = isinstance(domain, Rectangle) or (isinstance(domain, Axisymmetric) and layer.across == 1)
        return is_flat and (self._is_one_dimensional(layer.across) or _is_alone(self._grid, layer))

    def is_exact_where_even(self, layer: Layer) -> bool:
        """The same for what was seen on one line only, and may be no layer at all."""
        middle = np.array([(layer.low + layer.high) / 2])
        for datum in self._grid.problem.conductivities.values():
            within = _on_lines(self._grid, datum, layer.across, middle)
            if (within != within[0, 0]).any():
                return False
        return self.is_exact(layer)
