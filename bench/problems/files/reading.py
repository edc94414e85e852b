"""Tell what kind of file holds some cells, and hand it to the reader of that kind."""

import os
from pathlib import Path

import numpy as np

from bench.errors import InputError, brief, describe
from bench.problems.data import REAL_KINDS
from bench.problems.files.contents import MOST_CELLS, Contents, check_size
from bench.problems.files.images import read_image
from bench.problems.files.rasters import read_raster
from bench.problems.files.tables import TableOptions, read_table

_SIGNATURE_BYTES = 256
"""A file's kind is told from this many of its first bytes."""
_NUMPY_SIGNATURE = b"\x93NUMPY"
_DOCUMENT_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF-")
"""The first bytes of a ZIP archive such as .xlsx, of an older Office file such as .xls, and of a PDF."""
_MOST_TEXT_BYTES = 26 * MOST_CELLS
"""A larger text file is refused unread. numpy.savetxt, which is lavish with digits, writes up to 26 bytes a cell."""


def read(name: object, decimal: str | None, skip_rows: int | None, skip_columns: int | None) -> Contents:
    """Return the contents of the file at the path `name`. The options are those of `Cells.read`, as yet unchecked."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Cells.read got {brief(name)}; give a file's path")
    path = Path(name).expanduser()
    options = TableOptions.checked(decimal, skip_rows, skip_columns)
    try:
        return _read_file(path, options)
    except OSError as error:
        raise InputError(f"{path.absolute()}: cannot read the file ({error.strerror}); check the path") from None


def _read_file(path: Path, options: TableOptions) -> Contents:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    if start.startswith(_DOCUMENT_SIGNATURES):
        raise InputError(f"{path}: this is a workbook, archive or document; save the table as CSV, or as .npy")
    if start.startswith(_NUMPY_SIGNATURE):
        return _read_array(path)
    if image := read_image(path, start):
        return image

    if path.stat().st_size > _MOST_TEXT_BYTES:
        raise InputError(f"{path}: the file is beyond the limit of {MOST_CELLS:,} cells (4096²); crop or coarsen it")
    # A user who skips rows wants what follows a raster's header to be read as a plain table.
    if not options.skip_rows:
        raster = read_raster(path)
        if raster is not None:
            return raster
    return read_table(path, options)


def _read_array(path: Path) -> Contents:
    """Read a .npy file. It is mapped into memory first, so that too large an array is refused before it is loaded."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # The header is parsed as Python, so damage to it raises errors of every kind.
        raise InputError(f"{path}: cannot read the array ({describe(error)}); save numbers with numpy.save") from None
    if array.ndim != 2 or array.dtype.kind not in REAL_KINDS:
        raise InputError(f"{path}: the array is {array.dtype} of shape {array.shape}; save a 2-D array of real numbers")
    check_size(str(path), *array.shape)

    surplus = path.stat().st_size - array.offset - array.nbytes
    if surplus:
        raise InputError(
            f"{path}: {surplus:,} bytes follow the array of shape {array.shape}, so the header is damaged or there are "
            "more arrays; save one array with numpy.save"
        )
    return Contents(np.array(array, float))
