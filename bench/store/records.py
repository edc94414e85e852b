"""Read the histories and solutions that a study has kept, and find those whose files are incomplete.

An *item* is "history" or "solution", and a *record* is one task's item. Each record has chunks of its own, such as
`solution/u/c/<record>/<i>/<j>`, which `Writer.write_record` writes once. Only chunks that hold values are written,
so a missing file need not be damage. The total size of each record's files is therefore stored too.
"""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from bench.errors import InputError
from bench.schema import KEPT, record_name, size_name
from bench.store import manifest
from bench.store.chunks import ChunkReader, blocks
from bench.store.files import Files
from bench.store.table import Table

_IN_EVERY_RECORD = {"history": {"iteration", "residual", "probe"}, "solution": {"u", "x", "y"}}
"""The arrays in which each record has at least one chunk."""
_NEVER_MISSING = ("u", "residual")
"""The arrays in which `read_record` takes a missing chunk for damage. In the others it reads as NaN."""


def kept_items(table: Table) -> list[str]:
    """Return the items of which a table can have records."""
    return [item for item in KEPT if record_name(item) in table.arrays]


def read_record(files: Files, item: str, record: int, shape: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
    """Return the arrays of one record by name. They are padded with NaN to the store's size, or cut to `shape`."""
    reader = ChunkReader(files, manifest.existing(files).content)
    arrays = {}
    for name in KEPT[item]:
        path = f"{item}/{name}"
        if path not in reader.group:  # an earlier format lacks some
            continue
        stored = reader.array(path)
        values = np.full(shape or stored.shape[1:], np.nan)
        wanted = [(slice(record, record + 1), *block) for block in blocks(values.shape, stored.chunks[1:])]
        for chunk in reader.read(path, wanted):
            if chunk.values is not None:
                target = values[chunk.block[1:]]
                within_shape = tuple(slice(size) for size in target.shape)
                target[...] = chunk.values[0][within_shape]
            elif not chunk.is_missing or name in _NEVER_MISSING:
                raise InputError(
                    f"{files.location}: the store is damaged ({chunk.fault}); drop that task, and submit again"
                )
        arrays[name] = values
    return arrays


class _Listing(NamedTuple):
    """What a store's files hold of each record, by the record's number as text."""

    sizes: Counter[str]
    """The bytes in all of its chunks."""
    arrays: defaultdict[str, set[str]]
    """The arrays in which it has a chunk."""


def _list_records(files: Files, item: str) -> _Listing:
    """Survey an item's chunks. Empty files, metadata and stray files such as .DS_Store do not count."""
    listing = _Listing(Counter(), defaultdict(set))
    for path, size in files.sizes(item).items():
        parts = path.split("/")
        if len(parts) < 3:  # a chunk is at <array>/c/<record>/<indices>
            continue
        name, _, record, *indices = parts
        if name in KEPT[item] and size > 0 and all(index.isdigit() for index in indices):
            listing.sizes[record] += size
            listing.arrays[record].add(name)
    return listing


def broken_records(files: Files, table: Table, item: str, cells: np.ndarray) -> np.ndarray:
    """Flag those of the flagged `cells` whose record of this item has a file missing or cut short.

    Only a listing is read, and no chunk. For a record of format 1 no size is stored, so only a missing array shows.
    """
    records = table.arrays[record_name(item)]
    stored_sizes = table.arrays[size_name(item)]
    with_record = cells & ~np.isnan(records)
    broken = np.zeros(cells.shape, bool)
    if not with_record.any():
        return broken
    listing = _list_records(files, item)

    def is_broken(record: str, stored_size: float) -> bool:
        if not listing.arrays[record].issuperset(_IN_EVERY_RECORD[item]):
            return True
        return not math.isnan(stored_size) and listing.sizes[record] != stored_size

    broken[with_record] = [
        is_broken(str(int(record)), stored_size)
        for record, stored_size in zip(records[with_record], stored_sizes[with_record], strict=True)
    ]
    return broken
