"""The results that were last taken out of a store, kept in one file so that `restore` can put them back.

The root attribute `withdrawn` names the file. So the one write of the root metadata that takes the results out of the
dataset also makes them the ones to restore. Their histories and solutions stay where they are meanwhile.

The file is a NumPy archive (.npz) without pickles, since a store may come from anyone. It holds

    cells             a boolean array over the six axes, which flags the withdrawn cells
    arr_0, arr_1 ...  the values of each numeric array in those cells
    header            JSON, as bytes: the `axes`, the `attributes`, the `names` of the numeric arrays in their order,
                      and `texts`, the values of each text array in those cells
"""

import io
import json
import zipfile
import zlib

import numpy as np

from bench.schema import SAMPLES
from bench.store.files import Files
from bench.store.manifest import Attributes
from bench.store.migration import blank_as_stored, migrate
from bench.store.paths import CONTROL, WITHDRAWN_PREFIX
from bench.store.table import NOT_PLANNED, Table


def taken_from(table: Table, cells: np.ndarray) -> Table:
    """Return a copy of just the flagged cells, on the labels that they use. `table` itself does not change."""
    status = np.where(cells, table.arrays["status"], NOT_PLANNED)
    axes = Table(table.axes, {"status": status}, table.attributes).used_axes()
    results = table.narrowed(axes)
    results.clear(~cells[table.positions(axes)], NOT_PLANNED)
    return results


def save(files: Files, results: Table, generation: int) -> str:
    """Write the results that this generation withdraws. Return the file's name, for the attribute `withdrawn`."""
    cells = results.arrays["status"] != NOT_PLANNED
    numbers = {}
    texts = {}
    for name, array in results.arrays.items():
        if array.dtype == object:
            texts[name] = array[cells].tolist()
        else:
            numbers[name] = array[cells]
    header = {"axes": results.axes, "attributes": results.attributes, "texts": texts, "names": list(numbers)}
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)

    archive = io.BytesIO()
    np.savez_compressed(archive, *numbers.values(), cells=cells, header=header_bytes)
    file_name = f"{WITHDRAWN_PREFIX}{generation}.npz"
    files.put(f"{CONTROL}/{file_name}", archive.getvalue())
    return file_name


def load(files: Files, attributes: Attributes) -> Table | None:
    """Return the withdrawn results that these root attributes name, or None if there are none that can be read."""
    file_name = attributes.get("withdrawn")
    if not file_name:
        return None
    content = files.get(f"{CONTROL}/{file_name}")
    if content is None:
        return None
    try:
        with np.load(io.BytesIO(content)) as archive:
            header = json.loads(archive["header"].tobytes())
            cells = archive["cells"]
            numbers = {name: archive[f"arr_{k}"] for k, name in enumerate(header["names"])}
            columns = numbers | header["texts"]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None

    results = Table(header["axes"], {}, header["attributes"])
    for name, values in columns.items():
        shape = results.shape
        if name == SAMPLES:
            shape += values.shape[1:]
        results.arrays[name] = blank_as_stored(results, name, shape)
        results.arrays[name][cells] = values
    results.arrays["status"][~cells] = NOT_PLANNED
    migrate(results)
    return results


def discard_others(files: Files, attributes: Attributes) -> None:
    """Remove every file of withdrawn results but the one that these root attributes name."""
    for name in files.names(CONTROL):
        if name.startswith(WITHDRAWN_PREFIX) and name != attributes.get("withdrawn"):
            files.remove(f"{CONTROL}/{name}")
