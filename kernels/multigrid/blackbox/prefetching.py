"""Ask for the rows that a pass over a level is about to reach, while it works on those that it has.

In a wavefront, only the leading stage meets rows that are not yet in the cache. It would wait for the memory while the
processor idles, and the memory would idle during all the other stages. With requests spread over those other stages,
the two work at once. A request changes no value, and its offset may lie outside the array.
"""

import numpy as np

from kernels.jit import inline
from kernels.multigrid.blackbox.layout import Level
from kernels.simd import WIDE, load, prefetch

NOTHING = -1
"""As a half row, this asks for no prefetching."""
DOUBLES_PER_LINE = 8
"""A cache line holds this many doubles, and one vector of singles."""
_FEWEST_NODES = 30_000
"""A smaller level stays in the cache from one pass to the next, so requests would only cost time."""


@inline
def outgrows_cache(level: Level) -> bool:
    return level.rows * level.columns >= _FEWEST_NODES


@inline
def prefetch_record(block: np.ndarray, record: int, planes: int, in_use: int) -> None:
    """Ask for a record, unless it is EMPTY, or is the one `in_use`, which shared records mostly are."""
    if record >= 0 and record != in_use:
        for plane in range(planes):
            prefetch(block, record + plane * WIDE)


@inline
def prefetch_nodes(block: np.ndarray, level: Level, index: np.ndarray, half_row: int, k: int, in_use: int) -> None:
    """Ask for u, the rhs and the operator record of vector k of a half row, which is numbered 2·row + parity."""
    node = half_row * level.half + k * WIDE
    prefetch(block, level.u + node)
    prefetch(block, level.rhs + node)
    prefetch_record(block, load(index, half_row * level.vectors + k, 0), level.neighbours + 2, in_use)


@inline
def prefetch_doubles(array: np.ndarray, first: int, count: int) -> None:
    for offset in range(0, count, DOUBLES_PER_LINE):
        prefetch(array, first + offset)
