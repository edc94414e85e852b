"""The results that were withdrawn last, kept in one file so that they can be had back.

The root attribute `withdrawn` names the file, so it takes effect in the same atomic step as the withdrawal.
"""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from bench.schema import SAMPLES
from bench.store.files import CONTROL, Files
from bench.store.migration import blank_as_stored, migrate
from bench.store.table import NOT_PLANNED, Table

_PREFIX = "withdrawn-"


def taken_from(table: Table, cells: np.ndarray) -> Table:
    """Return a table that holds only these cells."""
    kept = table.arrays["status"]
    outline = Table(table.axes, {"status": np.where(cells, kept, NOT_PLANNED)}, table.attributes)
    axes = outline.used_axes()
    part = table.narrowed(axes)
    part.clear(~cells[table.positions(axes)], NOT_PLANNED)
    return part


def save(files: Files, part: Table, generation: int) -> str:
    """Write plain arrays: a store may come from anyone, so it holds no pickles."""
    cells = part.arrays["status"] != NOT_PLANNED
    columns = {name: array[cells] for name, array in part.arrays.items()}
    texts = {name: columns.pop(name).tolist() for name in list(columns) if columns[name].dtype == object}
    header = {"axes": part.axes, "attributes": part.attributes, "texts": texts, "names": list(columns)}
    buffer, name = io.BytesIO(), f"{_PREFIX}{generation}.npz"
    np.savez_compressed(buffer, *columns.values(), cells=cells, header=np.frombuffer(json.dumps(header).encode(), "u1"))
    files.put(f"{CONTROL}/{name}", buffer.getvalue())
    return name


def load(files: Files, attributes: dict[str, Any]) -> Table | None:
    content = files.get(f"{CONTROL}/{attributes['withdrawn']}") if attributes.get("withdrawn") else None
    try:
        with np.load(io.BytesIO(content or b"")) as saved:
            header, cells = json.loads(saved["header"].tobytes()), saved["cells"]
            columns = {name: saved[f"arr_{k}"] for k, name in enumerate(header["names"])} | header["texts"]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None
    part = Table(header["axes"], {}, header["attributes"])
    for name, values in columns.items():
        part.arrays[name] = blank_as_stored(part, name, part.shape + (values.shape[1:] if name == SAMPLES else ()))
        part.arrays[name][cells] = values
    part.arrays["status"][~cells] = NOT_PLANNED
    migrate(part)
    return part


def discard_others(files: Files, attributes: dict[str, Any]) -> None:
    for name in files.names(CONTROL):
        if name.startswith(_PREFIX) and name != attributes.get("withdrawn"):
            files.remove(f"{CONTROL}/{name}")
