"""Share a kernel's rows among threads.

Kernels release the GIL and run on plain Python threads. Unlike OpenMP, these never spin-wait,
survive a fork, need no system library, and use the serial kernel's one compilation.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Tile = tuple[int, int, int, int]
"""(low, high, low_slope, high_slope): stage s covers rows low + s·low_slope to high + s·high_slope."""

NODES_PER_THREAD = 100_000
"""Below this share, waking a thread costs more than it saves."""


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(256, thread_name_prefix="kernel")


def worthwhile(threads: int, nodes: int) -> int:
    """Return how many of `threads` pay on a grid of this size."""
    return max(1, min(threads, nodes // NODES_PER_THREAD))


def _together(work: Callable[[Tile], T], tiles: Sequence[Tile]) -> list[T]:
    others = [_pool(os.getpid()).submit(work, tile) for tile in tiles[1:]]
    return [work(tiles[0]), *(other.result() for other in others)]


def over_rows(work: Callable[[Tile], T], rows: int, threads: int, stages: int = 1) -> list[T]:
    """Run a pipeline of stages over all rows, and return each tile's result.

    A stage may read rows i - 1 to i + 1 of the stage before. Each thread takes a strip that narrows
    by a row a stage, so it needs nothing from its neighbours; the wedges between strips follow.
    """
    strips = min(threads, rows // (2 * stages + 2))
    if strips <= 1:
        return [work((0, rows, 0, 0))]
    cuts = [rows * strip // strips for strip in range(strips + 1)]
    results = _together(work, [(cuts[s], cuts[s + 1], int(s > 0), -int(s < strips - 1)) for s in range(strips)])
    if stages > 1:
        results += _together(work, [(cut, cut, -1, 1) for cut in cuts[1:-1]])
    return results
