"""Read TIFF files, GeoTIFF among them.

Where the samples are plain numbers, of any type, tifffile gives them as stored. Images that have to be rendered first,
such as black-and-white bitmaps, JPEG and CMYK, go to Pillow, through `pictures`.
"""

import math
import operator
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import InputError
from bench.problems.data import REAL_KINDS
from bench.problems.files import pixels
from bench.problems.files.contents import Contents, check_size, from_rows
from bench.problems.files.pictures import read_picture

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

# These are values of the tag PhotometricInterpretation, which says what the samples mean.
_WHITE_IS_ZERO = 0
_BLACK_IS_ZERO = 1
_RGB = 2
_PALETTE = 3

# These are values of the tag Compression.
_UNCOMPRESSED = 1
_JPEG_COMPRESSIONS = (6, 7)

_UNSPECIFIED_SAMPLE = 0
"""The value of the tag ExtraSamples for a channel that is not alpha."""
_SCALED = re.compile(r'role="scale">(?!1(\.0*)?<)|role="offset">(?!0(\.0*)?<)')
"""GDAL's note of a scale other than 1, or an offset other than 0."""


def read_tiff(path: Path) -> Contents:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = _only_page(path, file)
        check_size(str(path), page.imagelength, page.imagewidth)
        _require_complete(path, page)
        if _needs_rendering(page):
            return _rendered(path, page)

        contents = from_rows(str(path), _stored_numbers(path, page), marker=_no_data_marker(page))
        if _SCALED.search(page.tags.valueof("GDAL_METADATA", "")):
            warning = f"{path}: the stored numbers are read, without the scale or offset that the file gives for them"
            if contents.warning:
                warning = f"{contents.warning}; {warning}"
            contents = contents._replace(warning=warning)
        if page.photometric == _PALETTE:
            return _through_palette(path, page, contents)
        return contents


def _only_page(path: Path, file: "TiffFile") -> "TiffPage":
    """Return the one image in a file, passing over the thumbnails and overviews that follow it."""
    if not file.pages:
        raise ValueError("the file holds no image")
    page, *others = (entry.aspage() for entry in file.pages)
    frames = page.imagedepth + sum(not other.is_reduced for other in others)
    pixels.require_one_frame(str(path), frames)
    # A stack may have one page for all of its frames, and give their number only in its description.
    if file.is_imagej or file.is_shaped or file.is_stk:
        pixels.require_one_frame(str(path), file.series[0].size // page.size)
    return page


def _no_data_marker(page: "TiffPage") -> float | None:
    """Return the number that GDAL's tag gives for no data, if there is one. It may have a decimal comma."""
    marker = page.tags.valueof("GDAL_NODATA")
    return float(marker.replace(",", ".")) if marker else None


def _require_complete(path: Path, page: "TiffPage") -> None:
    """Refuse a file that lacks some of its strips or tiles, which tifffile would fill with zeros."""
    are_all_listed = min(len(page.dataoffsets), len(page.databytecounts)) >= math.prod(page.chunked)
    are_all_stored = all(page.dataoffsets) and all(page.databytecounts)
    may_be_sparse = _no_data_marker(page) is not None  # GDAL leaves out the tiles in which there is no data.
    end = max(map(operator.add, page.dataoffsets, page.databytecounts), default=0)
    is_cut_short = page.compression != _UNCOMPRESSED and end > path.stat().st_size
    if not are_all_listed or is_cut_short or not (are_all_stored or may_be_sparse):
        raise InputError(f"{path}: parts of the image are missing; copy the file again, or save it again")


def _needs_rendering(page: "TiffPage") -> bool:
    """Say whether the image has to be rendered, as its samples are not plain grey levels, RGB or indexes."""
    import tifffile

    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE):
        return True
    if page.bitspersample > 8 or page.sampleformat != tifffile.SAMPLEFORMAT.UINT:
        return False
    return (
        (page.bitspersample == 1 and page.photometric != _PALETTE)
        or page.photometric == _WHITE_IS_ZERO
        or page.compression in _JPEG_COMPRESSIONS
        or page.compression not in tifffile.TIFF.DECOMPRESSORS
    )


def _rendered(path: Path, page: "TiffPage") -> Contents:
    """Read the image as it looks, through Pillow, which renders at most 8 bits to a sample."""
    if page.bitspersample > 8:
        space = getattr(page.photometric, "name", page.photometric)
        raise InputError(
            f"{path}: cannot read {page.bitspersample}-bit samples in the colour space {space}; save it as grey or RGB"
        )
    contents = read_picture(path)
    if page.photometric == _WHITE_IS_ZERO:
        warning = f"{path}: the file stores white as 0, and is read as it looks, with black as 0 and white as 255"
        return contents._replace(warning=warning)
    return contents


def _stored_numbers(path: Path, page: "TiffPage") -> np.ndarray:
    """Return one number for each pixel, with the top row first: the sample, or for RGB the brightness."""
    # The channels are stored either as separate planes or interleaved, and the other of those two axes has length 1.
    planes, _, rows, columns, interleaved = page.shaped
    stored = page.asarray().reshape(planes, rows, columns, interleaved)
    samples: np.ndarray = np.moveaxis(stored, 0, -1).reshape(rows, columns, -1)
    if samples.dtype.kind not in REAL_KINDS:
        raise InputError(f"{path}: the samples are {samples.dtype}; save real numbers")
    samples = pixels.upright(samples, page.tags.valueof("Orientation", 1))

    bands = _without_alpha(path, page, samples)
    if page.photometric == _RGB and bands.dtype.kind == "u" and bands.itemsize <= 2:
        return pixels.brightness(str(path), bands[..., :3], white=2**page.bitspersample - 1)
    if not pixels.is_grey(bands):
        raise InputError(
            f"{path}: the image has {bands.shape[-1]} different bands of {bands.dtype}; save the one that you want"
        )
    return bands[..., 0]


def _through_palette(path: Path, page: "TiffPage", indexes: Contents) -> Contents:
    """Replace each index by the brightness of its colour."""
    if page.colormap is None:
        raise ValueError("the palette is missing")
    palette: np.ndarray = page.colormap.T
    # A palette should have 16 bits, but some programs fill only the lower 8.
    if palette.max() > pixels.WHITE_8_BITS:
        palette = palette >> 8
    # `brightness` names pixels by row and column, so go back to the file's layout for it.
    rows = indexes.values.T[::-1].astype(np.uint16)
    grey = pixels.brightness(str(path), palette[rows], pixels.WHITE_8_BITS)
    values = grey[::-1].T
    if indexes.no_data is not None:
        values = np.where(indexes.no_data.mask, 0, values)
    return indexes._replace(values=values)


def _without_alpha(path: Path, page: "TiffPage", samples: np.ndarray) -> np.ndarray:
    """Drop the alpha channel, which must be opaque. It is the first after the colours, unless a tag says otherwise."""
    colours = 3 if page.photometric == _RGB else 1
    if page.extrasamples:
        has_alpha = page.extrasamples[0] != _UNSPECIFIED_SAMPLE
    else:
        has_alpha = page.photometric == _RGB and samples.shape[-1] > colours
    if not has_alpha:
        return samples

    if samples.dtype.kind == "f":
        opaque = 1
    elif samples.dtype.kind == "i":
        opaque = np.iinfo(samples.dtype).max
    else:
        opaque = 2**page.bitspersample - 1
    pixels.require_opaque(str(path), samples[..., colours], opaque)
    return np.delete(samples, colours, axis=-1)
