"""Tell the parts that are too thin to fill 2 × 2 pixels from the specks that blending and compression leave."""

import numpy as np
from scipy import ndimage

from bench.problems.drawings.blends import (
    NEAR_BLEND,
    REACH,
    SAME_COLOUR,
    Blends,
    blend_of,
    colour_distance,
    within_reach,
)

_SMALLEST_PATCH = 4
"""In a picture with blends, a patch of fewer pixels than this means nothing."""
_SMALLEST_THIN_PATCH = 64
_WIDEST_RINGING = 4
"""In a JPEG, a patch is solid only if it has this many pixels, or is wider than this somewhere."""
_MOST_OVERSHOOT = 0.25
_WIDTH_OF_OVERSHOOT = 7
"""A filter goes past a colour by up to this share of the step to it, within a square of this side round the other."""
_WIDEST_EDGE = 0.55
"""Across one edge, the lesser shares of the pixels add up to at most a half. More than this means two edges."""
_LAYER_FACTOR = 1.7
"""They must also add up to this many times that of the middle pixel, which allows for a little blur."""


def specks(flags: np.ndarray, touch_at_corners: bool = False) -> np.ndarray:
    """Flag those of the flagged pixels whose patch is too small to mean anything, as where three colours blend."""
    patches, _ = ndimage.label(flags, np.ones((3, 3)) if touch_at_corners else None)
    return flags & (np.bincount(patches.ravel()) < _SMALLEST_PATCH)[patches]


def without_ringing(solid: np.ndarray) -> np.ndarray:
    """Drop the small, thin patches of one colour. Beside an edge, compression makes such patches of a similar one."""
    # A thin part is solid only here and there, so patches that are within reach of one another count as one.
    patches, _ = ndimage.label(ndimage.maximum_filter(solid, 2 * REACH + 1))
    is_real = np.bincount(patches.ravel(), solid.ravel()) >= _SMALLEST_THIN_PATCH
    is_real[patches[ndimage.binary_erosion(solid, np.ones((_WIDEST_RINGING + 1,) * 2))]] = True
    return solid & is_real[patches]


def add_solid(solid: np.ndarray, colours: np.ndarray, is_lossy: bool) -> bool:
    """Count each pixel as solid in a colour, unless that is -1 or it is a mere speck. Say whether any has been."""
    count = solid.sum()
    for number in np.unique(colours[colours >= 0]):
        is_own = colours == number
        solid[number] |= is_own & ~specks(is_own | solid[number], touch_at_corners=True)
        if is_lossy:
            solid[number] = without_ringing(solid[number])
    return bool(solid.sum() > count)


def overshoots(
    seen: np.ndarray, colours: np.ndarray, nearest: np.ndarray, blends: Blends, solid: np.ndarray
) -> np.ndarray:
    """Flag the pixels beside a solid colour that a sharpening filter has taken a little past their `nearest` one."""
    flags = ndimage.maximum_filter(solid.any(axis=0), _WIDTH_OF_OVERSHOOT) & (blends.main != nearest)
    own = colours[nearest[flags]]
    step = own - colours[blends.main[flags]]
    beyond = (((seen[flags] - own) * step).sum(axis=1) / (step**2).sum(axis=1)).clip(0, _MOST_OVERSHOOT)
    flags[flags] = colour_distance(seen[flags], own + beyond[:, None] * step) < SAME_COLOUR * (beyond > 0)
    return flags


def in_layer_between(seen: np.ndarray, colours: np.ndarray, blends: Blends, listed: np.ndarray) -> np.ndarray:
    """Flag the pixels of a thin layer whose colour is a blend of those to either side of it.

    `listed` is the colour that each doubtful pixel matches, and -1 elsewhere. Such a pixel may also lie on a plain edge
    between the other two, but then its neighbours across that edge are hardly blended.
    """
    flags = (listed >= 0) & (blends.main == listed)
    i, j = np.nonzero((listed >= 0) & (blends.main != listed) & (blends.other != blends.main))
    first = colours[blends.main[i, j]]
    step = colours[blends.other[i, j]] - first
    padded = np.pad(seen, ((1, 1), (1, 1), (0, 0)), mode="edge")

    def lesser_share(di: int, dj: int) -> np.ndarray:
        share = (((padded[i + 1 + di, j + 1 + dj] - first) * step).sum(axis=1) / (step**2).sum(axis=1)).clip(0, 1)
        return np.minimum(share, 1 - share)

    own = lesser_share(0, 0)
    width = own + np.minimum(lesser_share(-1, 0) + lesser_share(1, 0), lesser_share(0, -1) + lesser_share(0, 1))
    flags[i, j] = width > np.maximum(_WIDEST_EDGE, _LAYER_FACTOR * own)
    return flags


def faint_parts(
    seen: np.ndarray, colours: np.ndarray, solid: np.ndarray, is_unexplained: np.ndarray, is_lossy: bool
) -> np.ndarray:
    """Return the listed colour that makes up most of each unexplained pixel, over a solid one, or else -1."""
    parts = np.full(is_unexplained.shape, -1)
    i, j = np.nonzero(is_unexplained)
    if not len(i):
        return parts
    is_near = within_reach(solid)[:, i, j]
    # A large area of an unlisted colour must not pass for a thin part, so there has to be something solid beside it.
    is_beside = ndimage.maximum_filter(solid.any(axis=0), 2 * REACH - 1 if is_lossy else 3)[i, j]
    greatest = np.full(len(i), 0.5)
    found = np.full(len(i), -1)
    for background in range(len(colours)):
        own = np.flatnonzero(is_near[background] & is_beside)
        for number in range(len(colours)):
            if number != background:
                share, distance = blend_of(seen[i[own], j[own]], colours[background], colours[number])
                is_better = (
                    (distance < (NEAR_BLEND if is_lossy else SAME_COLOUR))
                    & (share > greatest[own])
                    & ~is_near[number, own]
                )
                greatest[own[is_better]] = share[is_better]
                found[own[is_better]] = number
    # The rim of a large area lies beside something solid too, but it also lies beside pixels that do not.
    is_deep = np.zeros(is_unexplained.shape, bool)
    is_deep[i, j] = ~is_beside
    parts[i, j] = np.where(ndimage.maximum_filter(is_deep, 3)[i, j], -1, found)
    return parts
