"""Explain a pixel as a blend of two colours that are *solid* nearby.

A blend of black and white may be just the grey of a third material. So a pixel's own colour does not settle it. Colours
are rows of levels, of which a channel has 255. `solid` holds flags, indexed as [colour, i, j].
"""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

SAME_COLOUR = 14
"""A pixel within this many levels of a colour is that colour."""
NEAR_BLEND = 45
"""A pixel within this many of a blend is that blend. Compression and sharpening leave such errors near an edge."""
REACH = 4
"""A blend may be this many pixels from where its two colours are solid."""
_SEAM_STEPS = 64
_SEAM_GAIN = 3
"""A pixel is in a seam if one of this many steps across that fits it this many times better than any plain blend."""


class Blends(NamedTuple):
    """Each pixel is mostly the colour `main`, with a `share` of at most a half of the colour `other`."""

    main: np.ndarray
    other: np.ndarray
    share: np.ndarray
    is_lossy: bool = False
    warning: str = ""

    def put(self, i: np.ndarray, j: np.ndarray, first: int, second: int, share: np.ndarray) -> None:
        """Make some pixels blends of two colours, with this share of the second."""
        self.main[i, j] = np.where(share > 0.5, second, first)
        self.other[i, j] = np.where(share > 0.5, first, second)
        self.share[i, j] = np.minimum(share, 1 - share)

    def share_of(self, colours: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return how much of some pixels is of a given colour, where that is not their main one."""
        return np.where(self.other[i, j] == colours, self.share[i, j], 0)


def colour_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.sqrt(np.einsum("...c,...c", difference, difference))


def within_reach(solid: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(solid, (1, 2 * REACH + 1, 2 * REACH + 1))


def blend_of(seen: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the second colour in the blend that is nearest to each pixel, and the distance from that."""
    step = second - first
    share = ((seen - first) @ step / (step @ step)).clip(0, 1)
    return share, colour_distance(seen, first + share[:, None] * step)


def fit_blends(seen: np.ndarray, colours: np.ndarray, solid: np.ndarray, blends: Blends) -> np.ndarray:
    """Fill in the blends from the colours that are solid nearby, and return how far each pixel is from its blend."""
    is_near = within_reach(solid)
    counts = is_near.sum(axis=0)
    misfit = np.full(counts.shape, np.inf, np.float32)
    for number, colour in enumerate(colours):
        is_alone = is_near[number] & (counts == 1)
        blends.main[is_alone] = blends.other[is_alone] = number
        misfit[is_alone] = colour_distance(seen[is_alone], colour)

    i, j = np.nonzero(counts > 1)
    # Of two blends that fit about equally well, that of the nearer colours wins.
    steps_away = np.full((len(colours), len(i)), REACH, np.float32)
    for reach in range(REACH - 1, -1, -1):
        steps_away[ndimage.maximum_filter(solid, (1, 2 * reach + 1, 2 * reach + 1))[:, i, j]] = reach
    best = np.full(len(i), np.inf, np.float32)
    near = is_near[:, i, j]
    for first, second in combinations(range(len(colours)), 2):
        own = np.flatnonzero(near[first] & near[second])
        share, distance = blend_of(seen[i[own], j[own]], colours[first], colours[second])
        score = distance + (1 - share) * steps_away[first, own] + share * steps_away[second, own]
        is_better = score < best[own]
        own, share = own[is_better], share[is_better]
        best[own] = score[is_better]
        misfit[i[own], j[own]] = distance[is_better]
        blends.put(i[own], j[own], first, second, share)
    return misfit


def unmix_seams(seen: np.ndarray, colours: np.ndarray, is_near: np.ndarray, blends: Blends, misfit: np.ndarray) -> None:
    """Explain the seams between shapes that abut, in which the background shows through. This changes the last two.

    If the first shape covers the share s of a pixel, and the second the rest, a renderer lays one on the background and
    the other on top. That gives s² of the first colour, 1 - s of the second, and s·(1 - s) of the background.
    """
    i, j = np.nonzero((misfit > SAME_COLOUR / 2) & (is_near.sum(axis=0) > 1))
    shares = np.linspace(0, 1, _SEAM_STEPS + 1, dtype=np.float32)[:, None]
    best = np.minimum(misfit[i, j] / _SEAM_GAIN, SAME_COLOUR / 2)
    for first, second in permutations(range(len(colours)), 2):
        own = np.flatnonzero(is_near[first, i, j] & is_near[second, i, j])
        for background in np.delete(colours, [first, second], axis=0) if len(own) else ():
            seams = shares * (shares * colours[first] + (1 - shares) * background) + (1 - shares) * colours[second]
            distance, step = KDTree(seams).query(seen[i[own], j[own]])
            is_better = distance < best[own]
            better, share = own[is_better], shares[step[is_better], 0]
            best[better] = misfit[i[better], j[better]] = distance[is_better]
            blends.put(i[better], j[better], second, first, share)
