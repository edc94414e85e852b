"""Explain each pixel of a picture as a listed colour, or as a blend of two, and refuse or paint over the rest.

A colour is solid where it fills a square of 2 × 2 pixels, and in the thin parts that are found afterwards.
"""

import numpy as np
from scipy import ndimage

from bench.errors import InputError
from bench.problems.drawings.blends import (
    NEAR_BLEND,
    SAME_COLOUR,
    Blends,
    colour_distance,
    fit_blends,
    unmix_seams,
    within_reach,
)
from bench.problems.drawings.thin_parts import (
    add_solid,
    faint_parts,
    in_layer_between,
    overshoots,
    specks,
    without_ringing,
)
from bench.problems.files.contents import Extent

_SAME_COLOUR_IF_LOSSY = 22
"""This is `SAME_COLOUR` in a JPEG. Either is cut down if another listed colour is close."""
_LARGE_AREA = 4
_LARGE_AREA_IF_LOSSY = 6
"""An area of an unlisted colour is refused if it holds a square with this side. A thinner one is painted over."""
_CORE_SHARE = 0.8
"""A pixel is in the core of a thin part if its misfit is at least this share of that of any neighbour."""
_BLURRED_EDGE = 1.25
"""Where the lesser shares across an edge add up to more than this, it may hide a layer of an unlisted colour."""
_FEW_STRAYS = 20
"""More pixels than this are not painted over without a warning."""

_TO_LUMA_AND_CHROMA = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
_CHROMA_WEIGHT_IF_LOSSY = 0.4
"""A JPEG blurs its chroma, so the brightness counts for more in saying how two colours are blended."""


def _as_seen(colours: np.ndarray, keeps_alpha: bool) -> np.ndarray:
    """Lay colours, with alpha as their last channel, on white paper. A blend is then a mean of the channels."""
    opacity = colours[..., 3:].astype(np.float32) / 255
    seen = colours[..., :3] * opacity + 255 * (1 - opacity)
    return np.concatenate([seen, 255 * opacity], axis=-1, dtype=np.float32) if keeps_alpha else seen.astype(np.float32)


def unmix(pixels: np.ndarray, palette: np.ndarray, is_lossy: bool, file: str, extent: Extent) -> Blends:
    """Explain a picture, indexed as [i, j, channel], by a palette. Refuse it if a large area is left over."""
    keeps_alpha = not palette[:, 3].all()
    seen = _as_seen(pixels, keeps_alpha)
    colours = _as_seen(palette, keeps_alpha)
    nearest = np.zeros(seen.shape[:2], np.int16)
    distance = np.full(nearest.shape, np.inf, np.float32)
    for number, colour in enumerate(colours):
        to_colour = colour_distance(seen, colour)
        nearest[to_colour < distance] = number
        np.minimum(distance, to_colour, out=distance)
    blends = Blends(nearest.copy(), nearest.copy(), np.zeros(nearest.shape, np.float32), is_lossy)
    if not distance.any():  # Nothing is blended, so even a single pixel of a colour is meant.
        return blends

    separation = np.where(np.eye(len(colours)), np.inf, colour_distance(colours[:, None], colours)).min(axis=1)
    tolerance = (
        np.minimum(_SAME_COLOUR_IF_LOSSY, separation / 2) if is_lossy else np.minimum(SAME_COLOUR, separation / 4)
    )
    is_pure = distance <= tolerance[nearest]
    solid = np.array([ndimage.binary_opening(is_pure & (nearest == n), np.ones((2, 2))) for n in range(len(colours))])
    if is_lossy:
        weighted = _TO_LUMA_AND_CHROMA.T * [1, _CHROMA_WEIGHT_IF_LOSSY, _CHROMA_WEIGHT_IF_LOSSY]
        for array in (seen, colours):
            array[..., :3] = array[..., :3] @ weighted
        solid = np.array([without_ringing(flags) for flags in solid])

    misfit = fit_blends(seen, colours, solid, blends)
    # A part that is too thin to be solid shows as pixels of its very colour, or failing that, as blends with it.
    least_misfit = 2 * (_SAME_COLOUR_IF_LOSSY if is_lossy else tolerance[nearest])
    # Its core goes first, since the pixels along its edges may happen to match another colour.
    is_core = is_pure | overshoots(seen, colours, nearest, blends, solid)
    is_core &= (misfit > least_misfit) & (misfit > _CORE_SHARE * ndimage.maximum_filter(misfit, 3))
    if add_solid(solid, np.where(is_core, nearest, -1), is_lossy):
        misfit = fit_blends(seen, colours, solid, blends)
    is_thin = is_pure & (misfit > least_misfit)
    if not is_lossy:
        is_thin |= in_layer_between(seen, colours, blends, np.where(is_pure & ~solid.any(axis=0), nearest, -1))
    if add_solid(solid, np.where(is_thin, nearest, -1), is_lossy):
        misfit = fit_blends(seen, colours, solid, blends)
    if add_solid(solid, faint_parts(seen, colours, solid, misfit > NEAR_BLEND, is_lossy), is_lossy):
        misfit = fit_blends(seen, colours, solid, blends)
    if not is_lossy:
        unmix_seams(seen, colours, within_reach(solid), blends, misfit)
    is_stray = misfit > NEAR_BLEND

    side = min(_LARGE_AREA_IF_LOSSY if is_lossy else _LARGE_AREA, *is_stray.shape)
    if ndimage.binary_erosion(is_stray, np.ones((side, side))).any():
        raise InputError(
            f"{file}: {_describe(pixels, is_stray, extent)} is not among the colours; list it, or paint over it"
        )
    warning = ""
    # Compression leaves scattered strays along every edge, so then only a long line of them counts.
    is_doubtful = is_stray | (_edge_widths(blends) > _BLURRED_EDGE)
    patches, _ = ndimage.label(is_doubtful, np.ones((3, 3)))
    sizes = np.bincount(patches.ravel(), is_doubtful.ravel())
    if (sizes.max() if is_lossy else sizes.sum()) > _FEW_STRAYS:
        warning = (
            f"{file}: {is_doubtful.sum():,} pixels in thin lines, specks or blurred edges are no listed colour, and "
            f"are given to their neighbours; one has {_describe(pixels, patches == sizes.argmax(), extent)}"
        )
    _paint_over(blends, is_stray)
    _paint_over(blends, np.any([specks(blends.main == number) for number in range(len(colours))], axis=0))
    return blends._replace(warning=warning)


def _edge_widths(blends: Blends) -> np.ndarray:
    """Add up the lesser shares of each pixel and its two neighbours, along the direction in which that is least."""
    return np.minimum(*(ndimage.convolve1d(blends.share, np.ones(3), axis) for axis in (0, 1)))


def _paint_over(blends: Blends, flags: np.ndarray) -> None:
    """Give the flagged pixels the colour of the nearest other one, in place."""
    if flags.any() and not flags.all():
        nearest = ndimage.distance_transform_edt(flags, return_distances=False, return_indices=True)
        blends.main[flags] = blends.main[*nearest[:, flags]]
        blends.share[flags] = 0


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
