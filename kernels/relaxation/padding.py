"""Space the rows and arrays of a layout so as to avoid 4K aliasing. All sizes count doubles.

The processor first compares a load with recent stores by the low 12 bits of their addresses. So a load that lies a
multiple of 4096 bytes from such a store waits for it, as if they overlapped. Unpadded rows whose length is a power of
two lose a third of their speed that way.
"""

from typing import TypeVar

import numpy as np

Count = TypeVar("Count", int, np.ndarray)

_PAGE = 512
"""The doubles in 4096 bytes."""
_ARRAY_STAGGER = 168
"""About a third of a page, in whole vectors. It spreads the rhs and up to two iterates evenly round a page."""


def round_up(count: Count, multiple: int) -> Count:
    return (count + multiple - 1) // multiple * multiple


def _distance_to_page_multiple(offset: int) -> int:
    past = offset % _PAGE
    return min(past, _PAGE - past)


def row_pitch(length: int, lanes: int, padded_above: int, clearance: int) -> int:
    """Return the distance from the start of a row of `length` values to the start of the next.

    It is a whole number of vectors of `lanes`. If it exceeds `padded_above`, it is lengthened until the next two rows
    each start at least `clearance` away from any multiple of a page further on.
    """
    pitch = round_up(length, lanes)
    if pitch > padded_above:
        while min(_distance_to_page_multiple(pitch), _distance_to_page_multiple(2 * pitch)) < clearance:
            pitch += lanes
    return pitch


def staggered_size(size: int) -> int:
    """Round up an array's size, so that the next array in the same block starts a third of a page further round."""
    return size + (_ARRAY_STAGGER - size) % _PAGE
