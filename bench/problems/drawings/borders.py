"""Follow the borders between the main colours of a picture, and find where the blends put the true edge.

A *crack* is the side that two pixels of different colours share. A *border* is a path of cracks from one junction of
three colours, or from the picture's edge, to another. Or else it is a loop.
"""

from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.drawings.blends import Blends
from bench.problems.polygons import as_complex

_BLENDED_PIXELS = 2
"""An edge may be spread over this many pixels to either side of its crack."""
_LEAST_SHARE = 0.04
"""A border is blended if its pixels hold this much of the other colour on average. Less is the noise of compression."""
_TANGENT_CRACKS = 2
"""The direction of an edge is taken from this many cracks before and after."""


class Border(NamedTuple):
    """`corners` are those of the pixels along the path. `points` lie on the true edge, in the same order."""

    corners: np.ndarray
    points: np.ndarray
    is_blended: bool
    is_loop: bool


def find_borders(blends: Blends) -> list[Border]:
    main = blends.main
    i, j = np.nonzero(main[1:] != main[:-1])
    upright = np.stack([np.column_stack([i + 1, j]), np.column_stack([i + 1, j + 1])], axis=1)
    i, j = np.nonzero(main[:, 1:] != main[:, :-1])
    level = np.stack([np.column_stack([i, j + 1]), np.column_stack([i + 1, j + 1])], axis=1)
    cracks = np.concatenate([upright, level]).astype(float)
    if not len(cracks):
        return []
    ends, counts = np.unique(as_complex(cracks), return_counts=True)
    junctions = set(ends[counts != 2].tolist())
    paths = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(shapely.linestrings(cracks))))
    borders = []
    for path in paths:
        corners = as_complex(shapely.get_coordinates(path))
        borders.append(_measured(corners, corners[0] not in junctions, blends))
    return borders


def _measured(corners: np.ndarray, is_loop: bool, blends: Blends) -> Border:
    steps = np.diff(corners)
    middles = corners[:-1] + steps / 2
    left = 1j * steps

    def pixels(side: int, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return i and j of a pixel beside each crack, and whether it is within the picture."""
        centres = middles + side * (depth + 0.5) * left
        i, j = np.floor([centres.real, centres.imag]).astype(int)
        within = (i >= 0) & (i < blends.main.shape[0]) & (j >= 0) & (j < blends.main.shape[1])
        return i * within, j * within, within

    # Whatever one side holds of the other's colour is area by which the true edge lies over to that side.
    shifts = np.zeros(len(steps))
    total = np.zeros(len(steps))
    for side in (1, -1):
        own = blends.main[pixels(side, 0)[:2]]
        other = blends.main[pixels(-side, 0)[:2]]
        is_clear = np.ones(len(steps), bool)
        for depth in range(_BLENDED_PIXELS):
            i, j, within = pixels(side, depth)
            share = blends.share_of(other, i, j) * is_clear * within
            shifts += side * share
            total += share
            # In a thin layer, the next pixel may owe its blend to the layer's other face.
            for further in (depth + 1, depth + 2):
                i, j, within = pixels(side, further)
                is_clear &= (blends.main[i, j] == own) | ~within
    is_blended = total.mean() > _LEAST_SHARE
    if not is_blended:
        return Border(corners, middles, False, is_loop)

    # That holds only for a crack that runs more along the edge than across it.
    around = np.pad(steps, _TANGENT_CRACKS, mode="wrap" if is_loop else "edge")
    tangents = np.convolve(around, np.ones(2 * _TANGENT_CRACKS + 1), "valid") * steps.conj()
    is_along = np.abs(tangents.real) >= np.abs(tangents.imag)
    return Border(corners, (middles + shifts * left)[is_along], True, is_loop)
