"""Write a table to its store so that a crash at any moment leaves it whole.

Zarr encodes into memory, and this module decides the order in which files land. Results go chunk by
chunk, with `status` last. A new layout is a new generation: its chunks use the other of Zarr's two
key separators, so they sit beside the old ones until replacing the root metadata switches all at once.
"""

import json
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from bench.schema import DIMENSIONS, HISTORY_STEPS, KEPT, SAMPLES, STATUS_FLAGS, Variable
from bench.store.files import Files
from bench.store.manifest import ROOT
from bench.store.plan import Plan
from bench.store.table import declared

_CHUNK_CELLS = 16384
_KEPT_CHUNKS = {"step": HISTORY_STEPS, "point": 4, "i": 256, "j": 256}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, max(1, min(size, _CHUNK_CELLS // math.prod(chunks))))
    return tuple(chunks)


class Writer:
    """Brings a store to a plan's layout, then saves changed cells. The caller holds the lease."""

    def __init__(self, files: Files, plan: Plan, probes: int) -> None:
        self._files, self._table = files, plan.table
        table = plan.table
        table.attributes["generation"] += plan.relayout
        self._separator = "./"[table.attributes["generation"] % 2]
        self._chunks = _chunks(table.shape)
        self._buffer: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        self._next_record = {
            item: int(np.nanmax(table.arrays[f"{item}_record"], initial=-1)) + 1
            for item in KEPT
            if f"{item}_record" in table.arrays
        }
        metadata = self._declare(len(plan.todo), probes)
        if plan.relayout:
            self._sweep(dead=self._separator)
            for name, labels in table.axes.items():
                self._arrays[name][:] = np.array(labels, object if isinstance(labels[0], str) else None)
            for name, array in table.arrays.items():
                if name == "status" or (array != "" if array.dtype == object else ~np.isnan(array)).any():
                    self._arrays[name][:] = array
            self._push()
        else:
            self.save(plan.changed_cells)
        for key in sorted(metadata, key=lambda key: key != ROOT):
            if files.get(key) != metadata[key]:
                files.put(key, metadata[key], durable=key == ROOT)
        self._sweep(dead="/."[table.attributes["generation"] % 2])
        self._drop_orphans()

    def _declare(self, pending: int, probes: int) -> dict[str, bytes]:
        """Create every array in memory, and return the metadata files."""
        table, store = self._table, MemoryStore(self._buffer)
        root = zarr.create_group(store, attributes=table.attributes)

        def create(name: str, variable: Variable, dims: Iterable[str], shape: Any, chunks: Any, separator: Any) -> None:
            self._arrays[name] = root.create_array(
                name,
                shape=shape,
                chunks=chunks,
                dtype=str if variable.dtype == "str" else variable.dtype,
                fill_value=variable.fill,
                dimension_names=list(dims),
                attributes={**variable.attributes, **(STATUS_FLAGS if name == "status" else {})},
                chunk_key_encoding={"name": "default", "separator": separator},
                config={"write_empty_chunks": True},
            )

        for name, size in zip(DIMENSIONS, table.shape, strict=True):
            create(name, declared(name), [name], (size,), (size,), self._separator)
        for name, array in table.arrays.items():
            dims = [*DIMENSIONS, *["repeat"] * (name == SAMPLES)]
            create(name, declared(name), dims, array.shape, self._chunks + array.shape[6:], self._separator)
        earlier = json.loads(self._files.get("history/probe/zarr.json") or '{"shape": [0]}')["shape"][-1]
        sizes = {"step": HISTORY_STEPS, "point": max(probes, earlier)}
        sizes.update(i=max(table.axes["M"]) + 1, j=max(table.axes["N"]) + 1)
        for item, used in self._next_record.items():
            for name, (inner, variable) in KEPT[item].items():
                shape, chunks = (used + pending, *map(sizes.get, inner)), (1, *map(_KEPT_CHUNKS.get, inner))
                create(f"{item}/{name}", variable, [f"{item}_index", *inner], shape, chunks, "/")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)
            for group in (SAMPLES.partition("/")[0], *self._next_record):
                zarr.consolidate_metadata(store, group)
        return {key: self._buffer.pop(key).to_bytes() for key in list(self._buffer)}

    def _sweep(self, dead: str) -> None:
        """Remove the chunks of the generation whose separator is `dead`."""
        for array in (*DIMENSIONS, *self._table.arrays):
            for name in self._files.names(array):
                if name == "c" if dead == "/" else name.startswith("c."):
                    self._files.remove(f"{array}/{name}")

    def _drop_orphans(self) -> None:
        """Remove the histories and solutions to which no task points."""
        for item in self._next_record:
            records = self._table.arrays[f"{item}_record"]
            used = {str(int(record)) for record in np.unique(records[~np.isnan(records)])}
            for name in KEPT[item]:
                for record in set(self._files.names(f"{item}/{name}/c")) - used:
                    self._files.remove(f"{item}/{name}/c/{record}")

    def _push(self) -> None:
        for key in list(self._buffer):
            self._files.put(key, self._buffer.pop(key).to_bytes())

    def keep(self, item: str, fields: dict[str, np.ndarray]) -> int:
        """Write a task's history or solution, and return its record."""
        record = self._next_record[item]
        self._next_record[item] += 1
        for name, values in fields.items():
            self._arrays[f"{item}/{name}"][(record, *map(slice, values.shape))] = values
        self._push()
        return record

    def save(self, cells: np.ndarray) -> None:
        """Write the chunks that hold these flat cells."""
        corners = np.array(np.unravel_index(cells, self._table.shape)).T // self._chunks
        for corner in np.unique(corners, axis=0) * self._chunks:
            block = tuple(slice(low, low + size) for low, size in zip(corner.tolist(), self._chunks, strict=True))
            for name in sorted(self._table.arrays, key=lambda name: name == "status"):
                self._arrays[name][block] = self._table.arrays[name][block]
                self._push()
