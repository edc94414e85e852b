"""Explain each pixel as a listed colour, or as a blend of two that lie beside it.

A blend of black and white may be just the grey of a third material. So a pixel's own colour does not settle it: the
candidates are the colours that are *solid* nearby, which means that they fill a square of 2 × 2 pixels.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bench.errors import InputError
from bench.problems.files.contents import Extent

# Distances between colours are in levels, of which a channel has 255.
_SAME_COLOUR = 14
_SAME_COLOUR_IF_LOSSY = 22
"""A pixel within this of a listed colour is that colour, unless another listed one is within four times as much."""
_NEAR_BLEND = 45
"""A pixel within this of a blend is that blend. Compression and sharpening leave such errors near an edge."""
_REACH = 4
"""A blend may be this many pixels from where its two colours are solid."""
_LARGE_AREA = 4
_LARGE_AREA_IF_LOSSY = 6
"""An area of an unlisted colour is refused if it holds a square with this side. A thinner one is painted over."""
_SMALLEST_PATCH = 4
"""In a picture with blends, a patch of fewer pixels than this is painted over."""
_FEW_STRAYS = 20
"""More pixels than this are not painted over without a warning."""

_TO_LUMA_AND_CHROMA = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
_CHROMA_WEIGHT_IF_LOSSY = 0.4
"""A JPEG blurs its chroma, so the brightness counts for more in saying how two colours are blended."""


class Blends(NamedTuple):
    """Each pixel is mostly the colour `main`, with a `share` of at most a half of the colour `other`."""

    main: np.ndarray
    other: np.ndarray
    share: np.ndarray
    is_lossy: bool = False
    warning: str = ""

    def share_of(self, colours: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return how much of some pixels is of a given colour, where that is not their main one."""
        return np.where(self.other[i, j] == colours, self.share[i, j], 0)


def _as_seen(colours: np.ndarray, keeps_alpha: bool) -> np.ndarray:
    """Lay colours, with alpha as their last channel, on white paper. A blend is then a mean of the channels."""
    opacity = colours[..., 3:].astype(np.float32) / 255
    seen = colours[..., :3] * opacity + 255 * (1 - opacity)
    return np.concatenate([seen, 255 * opacity], axis=-1, dtype=np.float32) if keeps_alpha else seen.astype(np.float32)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.sqrt(np.einsum("...c,...c", difference, difference))


def unmix(pixels: np.ndarray, palette: np.ndarray, is_lossy: bool, file: str, extent: Extent) -> Blends:
    """Explain a picture, indexed as [i, j, channel], by a palette. Refuse it if a large area is left over."""
    keeps_alpha = not palette[:, 3].all()
    seen = _as_seen(pixels, keeps_alpha)
    colours = _as_seen(palette, keeps_alpha)
    nearest = np.zeros(seen.shape[:2], np.int16)
    distance = np.full(nearest.shape, np.inf, np.float32)
    for number, colour in enumerate(colours):
        to_colour = _distance(seen, colour)
        nearest[to_colour < distance] = number
        np.minimum(distance, to_colour, out=distance)
    blends = Blends(nearest.copy(), nearest.copy(), np.zeros(nearest.shape, np.float32), is_lossy)
    if not distance.any():  # Nothing is blended, so even a single pixel of a colour is meant.
        return blends

    separation = np.where(np.eye(len(colours)), np.inf, _distance(colours[:, None], colours)).min(axis=1)
    tolerance = np.minimum(_SAME_COLOUR_IF_LOSSY if is_lossy else _SAME_COLOUR, separation / 4)
    is_pure = distance <= tolerance[nearest]
    solid = np.array([ndimage.binary_opening(is_pure & (nearest == n), np.ones((2, 2))) for n in range(len(colours))])
    if is_lossy:
        weighted = _TO_LUMA_AND_CHROMA.T * [1, _CHROMA_WEIGHT_IF_LOSSY, _CHROMA_WEIGHT_IF_LOSSY]
        for array in (seen, colours):
            array[..., :3] = array[..., :3] @ weighted

    misfit = _blend(seen, colours, solid, blends)
    # A part that is too thin to be solid shows as pixels of its very colour, or failing that, as blends with it.
    is_thin = is_pure & (misfit > 2 * tolerance[nearest])
    if _add_solid(solid, np.where(is_thin, nearest, -1)):
        misfit = _blend(seen, colours, solid, blends)
    if _add_solid(solid, _faint_parts(seen, colours, solid, misfit > _NEAR_BLEND, is_lossy)):
        misfit = _blend(seen, colours, solid, blends)
    is_stray = misfit > _NEAR_BLEND

    side = min(_LARGE_AREA_IF_LOSSY if is_lossy else _LARGE_AREA, *is_stray.shape)
    if ndimage.binary_erosion(is_stray, np.ones((side, side))).any():
        raise InputError(
            f"{file}: {_describe(pixels, is_stray, extent)} is not among the colours; list it, or paint over it"
        )
    warning = ""
    # Compression leaves scattered strays along every edge, so then only a long line of them counts.
    patches = np.bincount(ndimage.label(is_stray, np.ones((3, 3)))[0].ravel())[1:]
    if (patches.max(initial=0) if is_lossy else patches.sum()) > _FEW_STRAYS:
        warning = (
            f"{file}: {is_stray.sum():,} pixels in thin lines or specks are no listed colour or blend, and are given "
            f"to their neighbours; one has {_describe(pixels, is_stray, extent)}"
        )
    _paint_over(blends, is_stray)
    _paint_over(blends, np.any([_specks(blends.main == number) for number in range(len(colours))], axis=0))
    return blends._replace(warning=warning)


def _specks(flags: np.ndarray, touch_at_corners: bool = False) -> np.ndarray:
    """Flag those of the flagged pixels whose patch is too small to mean anything, as where three colours blend."""
    patches, _ = ndimage.label(flags, np.ones((3, 3)) if touch_at_corners else None)
    return flags & (np.bincount(patches.ravel()) < _SMALLEST_PATCH)[patches]


def _paint_over(blends: Blends, flags: np.ndarray) -> None:
    """Give the flagged pixels the colour of the nearest other one, in place."""
    if flags.any() and not flags.all():
        nearest = ndimage.distance_transform_edt(flags, return_distances=False, return_indices=True)
        blends.main[flags] = blends.main[*nearest[:, flags]]
        blends.share[flags] = 0


def _add_solid(solid: np.ndarray, colours: np.ndarray) -> bool:
    """Count each pixel as solid in a colour, unless that is -1 or it is a mere speck. Say whether any has been."""
    count = solid.sum()
    for number in np.unique(colours[colours >= 0]):
        is_own = colours == number
        solid[number] |= is_own & ~_specks(is_own, touch_at_corners=True)
    return bool(solid.sum() > count)


def _within_reach(solid: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(solid, (1, 2 * _REACH + 1, 2 * _REACH + 1))


def _blend_of(seen: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the second colour in the blend that is nearest to each pixel, and the distance from that."""
    step = second - first
    share = ((seen - first) @ step / (step @ step)).clip(0, 1)
    return share, _distance(seen, first + share[:, None] * step)


def _blend(seen: np.ndarray, colours: np.ndarray, solid: np.ndarray, blends: Blends) -> np.ndarray:
    """Fill in the blends from the colours that are solid nearby, and return how far each pixel is from its blend."""
    is_near = _within_reach(solid)
    counts = is_near.sum(axis=0)
    misfit = np.full(counts.shape, np.inf, np.float32)
    for number, colour in enumerate(colours):
        is_alone = is_near[number] & (counts == 1)
        blends.main[is_alone] = blends.other[is_alone] = number
        misfit[is_alone] = _distance(seen[is_alone], colour)

    i, j = np.nonzero(counts > 1)
    # Of two blends that fit about equally well, that of the nearer colours wins.
    steps_away = np.full((len(colours), len(i)), _REACH, np.float32)
    for reach in range(_REACH - 1, -1, -1):
        steps_away[ndimage.maximum_filter(solid, (1, 2 * reach + 1, 2 * reach + 1))[:, i, j]] = reach
    best = np.full(len(i), np.inf, np.float32)
    near = is_near[:, i, j]
    for first, second in combinations(range(len(colours)), 2):
        own = np.flatnonzero(near[first] & near[second])
        share, distance = _blend_of(seen[i[own], j[own]], colours[first], colours[second])
        score = distance + (1 - share) * steps_away[first, own] + share * steps_away[second, own]
        is_better = score < best[own]
        own, share = own[is_better], share[is_better]
        best[own] = score[is_better]
        misfit[i[own], j[own]] = distance[is_better]
        blends.main[i[own], j[own]] = np.where(share > 0.5, second, first)
        blends.other[i[own], j[own]] = np.where(share > 0.5, first, second)
        blends.share[i[own], j[own]] = np.minimum(share, 1 - share)
    return misfit


def _faint_parts(
    seen: np.ndarray, colours: np.ndarray, solid: np.ndarray, is_unexplained: np.ndarray, is_lossy: bool
) -> np.ndarray:
    """Return the listed colour that makes up most of each unexplained pixel, over a solid one, or else -1."""
    parts = np.full(is_unexplained.shape, -1)
    i, j = np.nonzero(is_unexplained)
    if not len(i):
        return parts
    is_near = _within_reach(solid)[:, i, j]
    # A large area of an unlisted colour must not pass for a thin part, so there has to be something solid beside it.
    is_beside = ndimage.maximum_filter(solid.any(axis=0), 2 * _REACH - 1 if is_lossy else 3)[i, j]
    greatest = np.full(len(i), 0.5)
    found = np.full(len(i), -1)
    for background in range(len(colours)):
        own = np.flatnonzero(is_near[background] & is_beside)
        for number in range(len(colours)):
            if number != background:
                share, distance = _blend_of(seen[i[own], j[own]], colours[background], colours[number])
                is_better = (
                    (distance < (_NEAR_BLEND if is_lossy else _SAME_COLOUR))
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


def _describe(pixels: np.ndarray, is_stray: np.ndarray, extent: Extent) -> str:
    """Name the colour and the place of the flagged pixel that lies deepest among the others."""
    depth = ndimage.distance_transform_cdt(np.pad(is_stray, 1))[1:-1, 1:-1]
    i, j = np.unravel_index(depth.argmax(), depth.shape)
    red, green, blue, alpha = pixels[i, j].tolist()
    colour = f"the colour #{red:02x}{green:02x}{blue:02x}"
    if alpha < 255:
        colour = f"{colour} with an alpha of {alpha}" if alpha else '"transparent"'
    x, y = (
        low + (high - low) * (at + 0.5) / count
        for (low, high), at, count in zip(extent, (i, j), depth.shape, strict=True)
    )
    return f"{colour} at row {depth.shape[1] - j}, column {i + 1}, which is the point ({x:.4g}, {y:.4g})"
