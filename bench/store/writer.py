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
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from bench.schema import (
    CHECKSUM,
    DIMENSIONS,
    FORMAT_VERSION,
    HISTORY_STEPS,
    INTEGRITY,
    KEPT,
    SAMPLES,
    STATUS_FLAGS,
    Variable,
)
from bench.store import withdrawn
from bench.store.chunks import Block, blocks
from bench.store.coordinates import ALIASES
from bench.store.files import Files
from bench.store.integrity import checksums
from bench.store.manifest import ROOT, SPARE_ROOT
from bench.store.plan import Plan
from bench.store.table import declared, is_finished

_CHUNK_CELLS = 16384
_KEPT_CHUNKS = {"step": HISTORY_STEPS, "point": 4, "i": 256, "j": 256}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, max(1, min(size, _CHUNK_CELLS // math.prod(chunks))))
    return tuple(chunks)


class Writer:
    """Brings a store to a plan's layout, then saves changed cells. The caller holds the lease."""

    def __init__(self, files: Files, plan: Plan, probes: int = 0) -> None:
        self._files, self._table = files, plan.table
        table, attributes = plan.table, plan.table.attributes
        attributes["generation"] += plan.relayout
        attributes["format_version"] = FORMAT_VERSION
        self._separator, other = "./"[attributes["generation"] % 2], "/."[attributes["generation"] % 2]
        self._chunks = _chunks(table.shape)
        self._lines = {
            name: (name, np.array(labels, object if isinstance(labels[0], str) else None))
            for name, labels in table.axes.items()
        } | table.coordinates
        self._buffer: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        if plan.withdrawn:
            attributes["withdrawn"] = withdrawn.save(files, plan.withdrawn, attributes["generation"])
        self._records = self._records_in_use(plan)
        self._next_record = {item: max(used, default=-1) + 1 for item, used in self._records.items()}
        self._list_arrays()
        metadata = self._declare(len(plan.todo), probes)
        if plan.relayout:
            self._sweep(dead=self._separator)
            self._write_all()
        else:
            self.save(plan.changed_cells)
        self._switch(metadata)
        self._sweep(dead=other)
        self._tidy()

    def _records_in_use(self, plan: Plan) -> dict[str, set[int]]:
        """Return the histories and solutions to which a task points, or a withdrawn one."""
        tables = filter(None, (self._table, plan.withdrawn or withdrawn.load(self._files, self._table.attributes)))
        used: dict[str, set[int]] = {}
        for table in tables:
            for item in (item for item in KEPT if f"{item}_record" in table.arrays):
                records = table.arrays[f"{item}_record"]
                used.setdefault(item, set()).update(records[~np.isnan(records)].astype(int).tolist())
        return used

    def _list_arrays(self) -> None:
        """Note the arrays in the root attributes, and those that earlier layouts had, which are to go."""
        table, known = self._table, self._table.attributes
        earlier = {name for key in ("arrays", "lines", "retired") for name in json.loads(known.get(key, "[]"))}
        now = {name.lower() for name in (*table.arrays, *self._lines)}  # on some disks these are one folder
        table.set("retired", sorted(name for name in earlier if name.lower() not in now and self._files.names(name)))
        table.set("arrays", sorted(table.arrays))
        table.set("lines", sorted(self._lines))

    def _create(self, name: str, variable: Variable, dims: Iterable[str], shape: Any, chunks: Any, mark: str) -> None:
        self._arrays[name] = self._group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=str if variable.dtype == "str" else variable.dtype,
            fill_value=variable.fill,
            compressors=ZstdCodec(checksum=True),
            dimension_names=list(dims),
            attributes={**variable.attributes, **(STATUS_FLAGS if name == "status" else {})},
            chunk_key_encoding={"name": "default", "separator": mark},  # type: ignore[typeddict-item]
            config={"write_empty_chunks": True},
        )

    def _declare(self, pending: int, probes: int) -> dict[str, bytes]:
        """Create every array in memory, and return the metadata files."""
        table, store = self._table, MemoryStore(self._buffer)
        others = " ".join(name for name in self._lines if name not in DIMENSIONS)
        self._group = zarr.create_group(store, zarr_format=3, attributes={**table.attributes, "coordinates": others})
        self._group.create_group(INTEGRITY, attributes={"axes": json.dumps(table.axes)})
        for name, (dimension, labels) in self._lines.items():
            variable = declared(ALIASES.get(name, name))
            if name not in DIMENSIONS:
                variable = variable._replace(dtype="str" if labels.dtype == object else "float64")
            self._create(name, variable, [dimension], labels.shape, labels.shape, self._separator)
        for name, shape in ({name: a.shape for name, a in table.arrays.items()} | {CHECKSUM: table.shape}).items():
            dims = [*DIMENSIONS, *["repeat"] * (name == SAMPLES)]
            self._create(name, declared(name), dims, shape, self._chunks + shape[6:], self._separator)
        sizes = self._kept_sizes(probes)
        for item, used in self._next_record.items():
            for name, (inner, variable) in KEPT[item].items():
                shape, chunks = (used + pending, *map(sizes.get, inner)), (1, *map(_KEPT_CHUNKS.get, inner))
                self._create(f"{item}/{name}", variable, [f"{item}_index", *inner], shape, chunks, "/")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)
            for group in (SAMPLES.partition("/")[0], *self._next_record):
                zarr.consolidate_metadata(store, group, zarr_format=3)
        return {key: self._buffer.pop(key).to_bytes() for key in list(self._buffer)}

    def _kept_sizes(self, probes: int) -> dict[str, Any]:
        try:
            described = json.loads(self._files.get(ROOT) or self._files.get(SPARE_ROOT) or b"")
            earlier = described["consolidated_metadata"]["metadata"]["history/probe"]["shape"][-1]
        except (ValueError, KeyError):
            earlier = 1
        axes = self._table.axes
        return {"step": HISTORY_STEPS, "point": max(probes, earlier), "i": max(axes["M"]) + 1, "j": max(axes["N"]) + 1}

    def _write_all(self) -> None:
        """Write the labels, every chunk of `status`, and all the chunks beside any that holds a result."""
        status = self._table.arrays["status"]
        for name, (_, labels) in self._lines.items():
            self._arrays[name][:] = labels
        for block in blocks(self._table.shape, self._chunks):
            if is_finished(status[block]).any():
                self._write(block)
            else:
                self._arrays["status"][block] = status[block]
                self._push()

    def _switch(self, metadata: dict[str, bytes]) -> None:
        self._root = metadata.pop(ROOT)
        for key, content in {ROOT: self._root, **metadata, SPARE_ROOT: self._root}.items():
            if self._files.get(key) != content:
                self._files.put(key, content, durable=key == ROOT)

    def _sweep(self, dead: str) -> None:
        """Remove the chunks of the generation whose separator is `dead`."""
        for array in (*self._lines, *self._table.arrays, CHECKSUM):
            for name in self._files.names(array):
                if name == "c" if dead == "/" else name.startswith("c."):
                    self._files.remove(f"{array}/{name}")

    def _tidy(self) -> None:
        """Remove the arrays, histories and solutions that nothing refers to."""
        withdrawn.discard_others(self._files, self._table.attributes)
        for name in self._table.get("retired"):
            if all(part.isidentifier() for part in name.split("/")):
                self._files.remove(name)
        for item, used in self._records.items():
            for name in KEPT[item]:
                for record in set(self._files.names(f"{item}/{name}/c")) - set(map(str, used)):
                    self._files.remove(f"{item}/{name}/c/{record}")

    def _push(self) -> int:
        written = 0
        for key in list(self._buffer):
            self._files.put(key, content := self._buffer.pop(key).to_bytes())
            written += len(content)
        return written

    def _write(self, block: Block) -> None:
        values = {name: array[block] for name, array in self._table.arrays.items()}
        values[CHECKSUM] = checksums(values)
        for name in sorted(values, key=lambda name: name == "status"):
            self._arrays[name][block] = values[name]
            self._push()

    def annotate(self) -> None:
        """Write the root attributes again, within one generation."""
        described = json.loads(self._root)
        described["attributes"].update(self._table.attributes)
        self._switch({ROOT: json.dumps(described, indent=2).encode()})

    def keep(self, item: str, fields: dict[str, np.ndarray]) -> tuple[int, int]:
        """Write a task's history or solution, and return its record and its size in bytes."""
        record = self._next_record[item]
        self._next_record[item] += 1
        for name, values in fields.items():
            self._arrays[f"{item}/{name}"][(record, *map(slice, values.shape))] = values
        return record, self._push()

    def save(self, cells: np.ndarray) -> None:
        """Write the chunks that hold these flat cells."""
        corners = np.array(np.unravel_index(cells, self._table.shape)).T // self._chunks
        for corner in np.unique(corners, axis=0) * self._chunks:
            self._write(tuple(slice(low, low + size) for low, size in zip(corner.tolist(), self._chunks, strict=True)))
