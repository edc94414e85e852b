"""Name what a uniform grid is too coarse for.

There is one rule. Whatever is narrower than a cell is unresolved: a part of the region or of a datum, a gap between
parts, a peak, a run of pixels, or a stretch of a side. `drawn` applies it to what has an outline, and `sampled` to
functions and pixels.

The exceptions are the few things that the scheme is known to get right at any width: a long, thin body, a dead-end
crevice between walls that hold one value, the tip of a wedge, and the layers that `layers` describes.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.data import sample
from bench.problems.features.alignment import corner_offset, has_loose_edges, source_offset
from bench.problems.features.sampled import narrow_peaks
from bench.problems.geometry.grid import Grid
from bench.problems.media import Materials

__all__ = ["corner_offset", "has_loose_edges", "source_offset", "unresolved"]

_MOST_NAMED = 2
_ROUNDING = 1e-3
_TINY = 1e-6
_LARGE_JUMP = 3


def _short_stretches(grid: Grid) -> Iterator[str]:
    for place, name in enumerate(grid.domain.sides):
        axis = grid.axes[1 - place // 2]
        for condition, low, high in stretches(grid.problem.sides.get(name)):
            if min(high, axis.high) - max(low, axis.low) < (1 - _ROUNDING) * axis.step:
                yield f"a {type(condition).__name__} part of {name} is shorter than a cell, and so unresolved"


def _changes_next_to_interfaces(grid: Grid) -> Iterator[str]:
    """A Split that changes within a cell of a large jump in k may hold a node of the wrong material."""
    for place, name in enumerate(grid.domain.sides):
        direction, end = divmod(place, 2)
        across, axis = grid.axes[direction], grid.axes[1 - direction]
        line = across.low + across.step * abs(end * across.intervals - _TINY)
        for _, change, _ in stretches(grid.problem.sides.get(name))[1:]:
            # Each row holds a point next to the change, and one that is a cell further off.
            along = change + axis.step * np.outer([-1, 1], [_TINY, 1 - _ROUNDING])
            along = np.clip(along, axis.low + _TINY * axis.step, axis.high - _TINY * axis.step)
            a, b = (along, line) if direction else (line, along)
            values = (sample("k", k, a, b, strict=False) for k in grid.problem.conductivities.values())
            if any((k.max(1) > _LARGE_JUMP * k.min(1)).any() for k in values):
                gap = f"the gap between a jump in k and the change of condition on {name} at {change:.4g}"
                yield f"{gap} is narrower than a cell, and so unresolved"


def _narrow_shapes(grid: Grid) -> Iterator[str]:
    if grid.domain.walls or any(isinstance(datum, Materials) for datum in grid.problem.data.values()):
        from bench.problems.features.drawn import narrow_shapes  # it imports Shapely, which plain problems can spare

        yield from narrow_shapes(grid)


def unresolved(grid: Grid) -> list[str]:
    """Return a sentence for each of the first few features that this grid is too coarse for."""
    searches = (_narrow_shapes, _short_stretches, _changes_next_to_interfaces, narrow_peaks)
    return list(islice(chain.from_iterable(search(grid) for search in searches), _MOST_NAMED))
