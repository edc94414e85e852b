"""Turn an image's samples into one number for each pixel, whatever its format. The readers of images share this.

Arrays of samples have the shape (rows, columns, channels), with the top row first.
"""

from collections.abc import Callable

import numpy as np

from bench.errors import InputError

WHITE_8_BITS = 2**8 - 1
WHITE_16_BITS = 2**16 - 1

_LUMA_WEIGHTS = (19595, 38470, 7471)
"""The shares of red, green and blue in brightness, out of 65536: ITU-R 601, as Pillow rounds it."""
_LUMA_BITS = 16
"""The weights add up to 2 to this power."""
_MOST_DRAWN_COLOURS = 64
"""An image with no more colours than this is a drawing, and one with more is a photograph.

Each colour of a drawing stands for a material, so two of them must not turn into the same grey level.
"""
_SAME_COLOUR_LEVELS = 16
"""Colours whose channels differ by no more than this many levels, out of 255, count as one."""

_ORIENTATIONS: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    2: np.fliplr,
    3: lambda samples: np.rot90(samples, 2),
    4: np.flipud,
    5: lambda samples: samples.swapaxes(0, 1),
    6: lambda samples: np.rot90(samples, -1),
    7: lambda samples: np.rot90(samples, 2).swapaxes(0, 1),
    8: np.rot90,
}
"""What makes an image upright, for each value of the orientation tag. The value 1 means that it is upright already."""


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Turn an image as a viewer does, by the orientation tag of TIFF and Exif."""
    return _ORIENTATIONS[orientation](samples) if orientation in _ORIENTATIONS else samples


def require_one_frame(path: str, frames: int) -> None:
    if frames > 1:
        raise InputError(f"{path}: the image has several frames ({frames:,}); save the one that you want")


def require_opaque(path: str, alpha: np.ndarray, opaque: float) -> None:
    """Refuse an image if any of its `alpha` is below the value `opaque`."""
    is_transparent = alpha < opaque
    if is_transparent.any():
        row, column = np.argwhere(is_transparent)[0] + 1
        raise InputError(f"{path}: row {row}, column {column} is transparent; flatten the image onto a background")


def is_grey(samples: np.ndarray) -> bool:
    """Say whether all channels are equal."""
    first, *others = np.moveaxis(samples, -1, 0)
    return all(np.array_equal(first, other, equal_nan=True) for other in others)


def brightness(path: str, samples: np.ndarray, white: int) -> np.ndarray:
    """Return grey levels as they are, and the brightness of RGB colours, on their own scale from 0 to `white`."""
    if is_grey(samples):
        return samples[..., 0]
    weighted = sum(samples[..., channel].astype(np.uint32) * weight for channel, weight in enumerate(_LUMA_WEIGHTS))
    half = 2 ** (_LUMA_BITS - 1)  # Adding it makes the shift round to the nearest level.
    grey = np.asarray(weighted + half) >> _LUMA_BITS
    tolerance = _SAME_COLOUR_LEVELS * min(white / WHITE_8_BITS, 1)
    _require_distinct(path, samples, grey, tolerance)
    return grey


def _drawn_colours(samples: np.ndarray) -> list[tuple[int, int]]:
    """Return the row and column at which each colour first appears, or nothing if the image is no drawing."""
    import pandas as pd

    # Pack each pixel's channels, of up to 16 bits each, into one integer.
    rows, columns, _ = samples.shape
    packed = np.zeros((rows, columns), np.int64)
    for channel in np.moveaxis(samples, -1, 0):
        packed <<= 16
        packed |= channel
    # The first rows of a photograph give it away, which spares a search of all its pixels.
    if len(pd.unique(packed[:_MOST_DRAWN_COLOURS].ravel())) > _MOST_DRAWN_COLOURS:
        return []
    colours = pd.unique(packed.ravel())
    if len(colours) > _MOST_DRAWN_COLOURS:
        return []
    return [divmod(int((packed == colour).argmax()), columns) for colour in colours]


def _require_distinct(path: str, samples: np.ndarray, grey: np.ndarray, tolerance: float) -> None:
    """Refuse a drawing in which two colours have the same brightness, unless they are within `tolerance` levels."""
    first_of_level: dict[int, np.ndarray] = {}
    for row, column in _drawn_colours(samples):
        level = int(grey[row, column])
        colour = samples[row, column].astype(int)
        other = first_of_level.setdefault(level, colour)
        if np.abs(other - colour).max() > tolerance:
            raise InputError(
                f"{path}: the colours {tuple(other.tolist())} and {tuple(colour.tolist())} (row {row + 1}, column "
                f"{column + 1}) have the same brightness, {level}; make one of them lighter"
            )
