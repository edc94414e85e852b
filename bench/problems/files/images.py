"""Recognise an image by its first bytes, and hand it to the reader of its format."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

from bench.errors import InputError, describe
from bench.problems.files.contents import Contents
from bench.problems.files.netpbm import read_netpbm
from bench.problems.files.pictures import read_picture
from bench.problems.files.tiff import read_tiff

Reader = Callable[[Path], Contents]

_READERS: dict[bytes, Reader] = {
    rb"II[*+]\0|MM\0[*+]": read_tiff,  # TIFF and BigTIFF, in either byte order
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a.*\0|RIFF....WEBP": read_picture,  # PNG, JPEG, GIF and WebP
    # Text may start with "BM" too. A bitmap goes on to give the size of its header, which has zero bytes.
    rb"BM.{13}\0\0\0": read_picture,
    rb"P[2356][\s#]": read_netpbm,  # PGM and PPM
    rb"P[14f]\s": read_picture,  # PBM and PFM
}
"""The reader for each pattern that the first bytes of a file may match."""
_IMAGE_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".pgm",
    ".pbm",
    ".ppm",
    ".pnm",
    ".pfm",
    ".webp",
)
_TABLE_SUFFIXES = (".csv", ".tsv")
_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
"""A byte that shows a file to be binary, since plain text does not hold it."""


def _reader_for(start: bytes) -> Reader | None:
    for signature, reader in _READERS.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    return None


def read_image(path: Path, start: bytes) -> Contents | None:
    """Return an image's contents, or None if the file, whose first bytes are `start`, is no image."""
    reader = _reader_for(start)
    suffix = path.suffix.lower()
    if reader is None and suffix in _IMAGE_SUFFIXES:
        raise InputError(f"{path}: cannot read the image (its format is not known); save it again, as PNG or TIFF")
    if reader is None:
        return None

    # A table whose first column is named "P2" starts just as a Netpbm file does. Such a file is a table if its
    # suffix says so, or if it fails to decode as an image.
    may_be_table = suffix not in _IMAGE_SUFFIXES and start[:1].isalpha() and not _CONTROL_BYTE.search(start)
    if may_be_table and suffix in _TABLE_SUFFIXES:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(path)
    except InputError:
        raise
    except Exception as error:  # On damaged files, decoders raise errors of every kind.
        if may_be_table:
            return None
        raise InputError(f"{path}: cannot read the image ({describe(error)}); save it again, as PNG or TIFF") from None
