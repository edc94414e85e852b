"""Read cells from an image or a NumPy file, or hand a text file to `tables`."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import InputError, brief, describe
from bench.problems.media import MOST_CELLS, Origin, check_size
from bench.problems.tables import read_table
from bench.text import decode

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".pbm", ".ppm", ".webp")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
_MOST_BYTES = 26 * MOST_CELLS


def _array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: cannot read the array ({describe(error)}); save numbers with numpy.save") from None
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"{path}: the array is {array.dtype} of shape {array.shape}; save a 2-D array of real numbers")
    check_size(str(path), *array.shape)
    return np.array(array, float)


def _grey(path: Path, image: Any) -> np.ndarray:
    """Return an image's rows from the top: grey levels as they are, and colours by their brightness."""
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        return np.asarray(image)
    colours = np.asarray(image.convert("RGBA"))
    if len(clear := np.argwhere(colours[..., 3] < 255)):
        row, column = clear[0] + 1
        raise InputError(f"{path}: row {row}, column {column} is transparent; flatten the image onto a background")
    grey = np.asarray(image.convert("RGB").convert("L"))
    # A drawing's few colours are materials, and two must not become one. A photograph's many are only shades.
    drawn = np.array([colour for _, colour in image.convert("RGB").getcolors(64) or ()]).reshape(-1, 3)
    first: dict[int, Any] = {}
    for colour in drawn:
        row, column = np.unravel_index((colours[..., :3] == colour).all(-1).argmax(), grey.shape)
        if np.abs((other := first.setdefault(grey[row, column], colour)) - colour).max() > 16:
            raise InputError(
                f"{path}: the colours {tuple(other.tolist())} and {tuple(colour.tolist())} (row {row + 1}, column "
                f"{column + 1}) have the same brightness, {grey[row, column]}; make one of them lighter"
            )
    return grey


def _image(path: Path) -> np.ndarray | None:
    """Return an image's rows, or None if the file is no image."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            check_size(str(path), image.height, image.width)
            if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path}: the image has several frames; save the one that you want")
            if not image.mode.startswith("I") and any(";16" in str(tile[3]) for tile in getattr(image, "tile", ())):
                raise InputError(f"{path}: 16-bit colour would lose half its bits; save it as 16-bit grey")
            return _grey(path, ImageOps.exif_transpose(image))
    except Image.DecompressionBombError:
        raise InputError(
            f"{path}: the image is beyond the limit of {MOST_CELLS:,} cells (4096²); crop or coarsen it"
        ) from None
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError) as error:
        if path.suffix.lower() not in _IMAGES and isinstance(error, UnidentifiedImageError | ValueError):
            return None
        raise InputError(f"{path}: cannot read the image ({describe(error)}); save it again, as PNG") from None


def read(name: Any, decimal: str | None, skip_rows: int | None) -> tuple[np.ndarray, Origin | None]:
    """Return the values as `Cells` holds them, and where they are in the file."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Cells.read got {brief(name)}; give a file's path")
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            start = file.read(6)
        if start == b"\x93NUMPY":
            return _array(path), None
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")):
            raise InputError(f"{path}: this is a workbook, archive or document; save the table as CSV, or as .npy")
        rows = _image(path)
        if rows is not None:
            origin = Origin(str(path), range(1, rows.shape[0] + 1), range(1, rows.shape[1] + 1))
        elif path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"{path}: the file is beyond the limit of {MOST_CELLS:,} cells (4096²); crop or coarsen it"
            )
        else:
            rows, origin = read_table(str(path), decode(path.read_bytes()), decimal, skip_rows)
    except OSError as error:
        raise InputError(f"{path.absolute()}: cannot read the file ({error.strerror}); check the path") from None
    return rows[::-1].T, origin
