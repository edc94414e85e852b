"""Find the features of a problem that a uniform grid is too coarse for, or that lie between its nodes.

There is one rule for `unresolved`. Whatever is narrower than a cell is unresolved: a part of the region or of a
datum, a gap between parts, a peak, a run of pixels, or a stretch of a side. The modules apply it to different things:

- `drawn`, exactly, to walls and `Materials`, which have outlines;
- `splits`, to the stretches of a `Split` condition;
- `peaks` and `necks`, to functions and `Cells`, on the samples that `sampled` takes.

The exceptions are the few things that the scheme is known to get right at any width: a long, thin body, a dead-end
crevice between walls that have one Dirichlet value, the tip of a wedge, and the layers that `layers` describes.

`alignment` answers another question: how far corners and jumps, of any size, lie from the grid's lines.
Nothing here changes the discrete system, except that the scheme asks `sampled.function_jumps` whether a function jumps.
See "Features smaller than a cell" in docs/problems.md.
"""

from collections.abc import Iterator
from itertools import chain, islice

from bench.problems.features.alignment import corner_offset, has_off_grid_edges, source_offset
from bench.problems.features.necks import find_diagonal_neck
from bench.problems.features.peaks import find_narrow_peak
from bench.problems.features.sampled import sampled_data
from bench.problems.features.splits import changes_next_to_interfaces, short_stretches
from bench.problems.geometry.grid import Grid
from bench.problems.media import Materials

__all__ = ["corner_offset", "has_off_grid_edges", "source_offset", "unresolved"]

_MOST_NAMED = 2
"""A result's message names at most this many features, and the search stops once it has found them."""


def unresolved(grid: Grid) -> list[str]:
    """Return a sentence for each of the first few features that this grid is too coarse for."""
    # These are generators, so a later search runs only if the earlier ones have found too little.
    sentences = chain(
        _narrow_shapes(grid),
        short_stretches(grid),
        changes_next_to_interfaces(grid),
        _narrow_peaks_and_necks(grid),
    )
    return list(islice(sentences, _MOST_NAMED))


def _narrow_shapes(grid: Grid) -> Iterator[str]:
    if grid.domain.walls or any(isinstance(datum, Materials) for datum in grid.problem.data.values()):
        # This imports Shapely, which a problem without shapes should not wait for.
        from bench.problems.features.drawn import narrow_shapes

        yield from narrow_shapes(grid)


def _narrow_peaks_and_necks(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each function, or array of cells, that has a peak, trough or neck narrower than a cell."""
    for datum, samples in sampled_data(grid):
        if peak := find_narrow_peak(grid, datum, samples):
            kind = "peak" if peak.sign > 0 else "trough"
            at = "({:.4g}, {:.4g})".format(*peak.point)
            yield f"a {kind} of {datum.name} at {at} is narrower than a cell, and so unresolved"
        elif neck := find_diagonal_neck(grid, datum, samples):
            at = "({:.4g}, {:.4g})".format(*neck)
            yield f"a neck between corners of {datum.name} at {at} is narrower than a cell, and so unresolved"
