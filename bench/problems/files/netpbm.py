"""Read PGM (grey) and PPM (colour) files with their numbers as stored. Pillow would stretch them to 255 or 65535.

The header is text: the kind (P2, P3, P5 or P6), then the width, the height and the maximum value, with blanks or
comments between them. The samples follow row by row, as decimal text in a "plain" file, and otherwise as bytes.
"""

import re
from pathlib import Path

import numpy as np

from bench.errors import InputError
from bench.problems.files import pixels
from bench.problems.files.contents import Contents, check_size, from_rows

# The quantifiers *+ and ++ never give back what they have matched, so digits in a comment cannot pass for a number.
_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d{1,10})"
_HEADER = re.compile(rb"(P[2356])" + 3 * _NUMBER + rb"(?:" + _COMMENT + rb")?\s")
_LONGEST_HEADER = 2**20
"""The header is sought in this many bytes, since its comments may be long."""
_PLAIN_KINDS = (b"P2", b"P3")
_COLOUR_KINDS = (b"P3", b"P6")
_PADDING = b" \t\r\n\0\x1a"
"""The bytes that may follow the samples: blanks, zeros, and the end-of-file mark of DOS."""


def read_netpbm(path: Path) -> Contents:
    """Return a file's brightness. If it is damaged, raise a ValueError, which `read_image` words for the user."""
    with path.open("rb") as file:
        header = _HEADER.match(file.read(_LONGEST_HEADER))
        if header is None:
            raise ValueError("the header does not give the width, the height and the maximum")
        kind = header[1]
        columns, rows, maximum = map(int, header.groups()[1:])
        if not (columns and rows and 0 < maximum <= pixels.WHITE_16_BITS):
            raise ValueError(f"the header gives {columns} × {rows} pixels with a maximum of {maximum}")
        check_size(str(path), rows, columns)
        file.seek(header.end())
        body = file.read()

    channels = 3 if kind in _COLOUR_KINDS else 1
    count = rows * columns * channels
    if kind in _PLAIN_KINDS:
        samples = _plain_samples(body, count)
    else:
        samples = _binary_samples(body, count, maximum, last_blank=header[0][-1:])
    samples = samples.reshape(rows, columns, channels)

    if samples.max() > maximum:
        row, column, channel = np.argwhere(samples > maximum)[0]
        raise InputError(
            f"{path}: row {row + 1}, column {column + 1} holds {samples[row, column, channel]}, which is above the "
            f"header's maximum of {maximum}; correct the header, or save the image again"
        )
    return from_rows(str(path), pixels.brightness(str(path), samples, white=maximum))


def _plain_samples(body: bytes, count: int) -> np.ndarray:
    text = re.sub(_COMMENT, b"", body).strip(_PADDING)
    if stray := re.search(rb"[^\d\s]\S{0,20}", text):
        raise ValueError(f'"{stray[0].decode(errors="replace")}" stands among the grey levels')
    samples = np.fromstring(text, np.int64, sep=" ")
    if len(samples) != count:
        raise ValueError(f"the header announces {count:,} samples, and {len(samples):,} follow")
    return samples


def _binary_samples(body: bytes, count: int, maximum: int, last_blank: bytes) -> np.ndarray:
    """Return `count` samples, of one byte or two. `last_blank` is the byte that ended the header."""
    dtype = np.dtype("u1" if maximum <= pixels.WHITE_8_BITS else ">u2")
    size = count * dtype.itemsize
    # The header should end in one blank, but programs on Windows may write CR LF.
    if last_blank == b"\r" and body.startswith(b"\n") and len(body) > size:
        body = body[1:]
    elif body[:1].isspace() and last_blank != b"\n" and len(body) > size:
        raise ValueError("a second blank follows the header's maximum, and it is unclear whether that is a pixel")
    if len(body) < size or body[size:].strip(_PADDING):
        raise ValueError(f"the header announces one image of {size:,} bytes, and {len(body):,} bytes follow")
    return np.frombuffer(body, dtype, count)
