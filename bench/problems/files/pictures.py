"""Read images with Pillow: PNG, JPEG, BMP, GIF, WebP, PBM and PFM, and TIFF files that have to be rendered."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import InputError
from bench.problems.files import pixels
from bench.problems.files.contents import MOST_CELLS, Contents, check_size, from_rows

if TYPE_CHECKING:
    from PIL.Image import Image

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
"""Pillow's names for the formats that it may try. Its "PPM" covers PBM and PFM."""
_LOSSY_FORMATS = ("JPEG", "MPO", "WEBP")
_ORIENTATION_TAG = 274
"""The number of the Exif tag that says how a viewer should turn the image."""
_PNG_BIT_DEPTH_OFFSET = 24
"""The position in a PNG file of the byte that gives the bits in a sample."""


@contextmanager
def _opened(path: Path) -> Iterator["Image"]:
    """Open an image, unless it is too large or has several frames."""
    from PIL import Image

    try:
        # Given a name, Pillow would map the file into memory, which scrambles a TIFF that is stored on its side.
        with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
            check_size(str(path), image.height, image.width)
            # The further frames of a camera's JPEG (an MPO) are only previews. `tiff` counts those of a TIFF.
            if image.format not in ("MPO", "TIFF"):
                pixels.require_one_frame(str(path), getattr(image, "n_frames", 1))
            yield image
    except Image.DecompressionBombError:
        raise InputError(
            f"{path}: the image is beyond the limit of {MOST_CELLS:,} cells (4096²); crop or coarsen it"
        ) from None


def read_picture(path: Path) -> Contents:
    """Return the grey level or the brightness of each pixel. The image must be opaque, and have a single frame."""
    with _opened(path) as image:
        if image.format == "PNG":
            return _read_png(path, image)
        return from_rows(str(path), _rows(path, image))


def read_colours(path: Path) -> tuple[np.ndarray, bool]:
    """Return red, green, blue and alpha in 8 bits, with the top row first, and whether the format may lose detail."""
    from PIL import Image, ImageOps

    with _opened(path) as stored:
        is_lossy = stored.format in _LOSSY_FORMATS or "jpeg" in str(stored.info.get("compression"))
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # Converting would clip 16 bits of grey, and not scale them.
            levels = np.asarray(image) * (pixels.WHITE_8_BITS / pixels.WHITE_16_BITS)
            image = Image.fromarray(np.rint(levels).clip(0, pixels.WHITE_8_BITS).astype(np.uint8))
        return np.asarray(image.convert("RGBA")), is_lossy


def _rows(path: Path, image: "Image") -> np.ndarray:
    """Return one number for each pixel of the upright image, with the top row first."""
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):  # These are grey, as integers or floats.
        return np.asarray(image)
    samples = np.asarray(image.convert("RGBA"))
    pixels.require_opaque(str(path), samples[..., 3], pixels.WHITE_8_BITS)
    return pixels.brightness(str(path), samples[..., :3], pixels.WHITE_8_BITS)


def _read_png(path: Path, image: "Image") -> Contents:
    """Read a PNG, with care for the bit depths at which Pillow does not give the stored numbers."""
    with path.open("rb") as file:
        file.seek(_PNG_BIT_DEPTH_OFFSET)
        bits = file.read(1)[0]
    if bits == 16 and not image.mode.startswith("I"):
        return from_rows(str(path), _deep_png_rows(path, image))

    contents = from_rows(str(path), _rows(path, image))
    if bits < 8 and image.mode == "L":  # Pillow has stretched these grey levels to 8 bits.
        warning = f"{path}: the grey levels 0 to {2**bits - 1} are read as they look, as 0 to 255"
        return contents._replace(warning=warning)
    return contents


def _deep_png_rows(path: Path, image: "Image") -> np.ndarray:
    """Read a 16-bit PNG with colour or alpha, of which Pillow keeps only the upper 8 bits."""
    import imagecodecs

    samples = imagecodecs.png_decode(path.read_bytes())
    samples = pixels.upright(samples, image.getexif().get(_ORIENTATION_TAG, 1))
    has_alpha = samples.shape[-1] in (2, 4)  # It follows one channel of grey, or three of colour.
    if has_alpha:
        pixels.require_opaque(str(path), samples[..., -1], pixels.WHITE_16_BITS)
        samples = samples[..., :-1]
    return pixels.brightness(str(path), samples, pixels.WHITE_16_BITS)
