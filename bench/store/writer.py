"""Write a table to its store in such an order that a crash at any moment leaves the store whole.

`encoding` makes the files in memory, and this module decides when each is written. Results go chunk by chunk, with
`status` last. A new layout is a new generation: its chunks use the other of Zarr's two key separators, so they lie
beside the old ones until replacing the root metadata switches to them all at once. The docstring of `bench.store`
lists the steps.
"""

import json

import numpy as np

from bench.schema import CHECKSUM, FORMAT_VERSION, KEPT, record_name
from bench.store import withdrawn
from bench.store.chunks import Block, blocks
from bench.store.coordinates import Coordinate
from bench.store.encoding import Encoder, Separator, chunk_shape
from bench.store.files import Files
from bench.store.integrity import checksums
from bench.store.paths import ROOT, SPARE_ROOT
from bench.store.plan import Plan
from bench.store.records import kept_items
from bench.store.table import Table, is_finished


def _separator_of(generation: int) -> Separator:
    return "." if generation % 2 == 0 else "/"


def _is_chunk_entry(name: str, separator: Separator) -> bool:
    """Say whether an entry of an array's folder is a chunk with this separator, or the folder of all such chunks."""
    if separator == "/":
        return name == "c"
    return name.startswith("c.")


def _all_coordinates(table: Table) -> dict[str, Coordinate]:
    """Return the labels of the six dimensions as coordinates, followed by the derived ones."""
    coordinates = {}
    for name, labels in table.axes.items():
        dtype = object if isinstance(labels[0], str) else None
        coordinates[name] = Coordinate(name, np.array(labels, dtype))
    return coordinates | table.coordinates


class Writer:
    """Writes `plan.table` to a store. The caller must hold the lease.

    Creating a writer carries the plan out: when that returns, the store holds the table. During a run, the caller
    then enters results in the table, and calls `write_record`, `write_cells` and `write_attributes`.
    `probes` is the most probe points that a history of this run will have.
    """

    def __init__(self, files: Files, plan: Plan, probes: int = 0) -> None:
        self._files = files
        self._table = plan.table
        self._chunk_shape = chunk_shape(plan.table.shape)
        self._coordinates = _all_coordinates(plan.table)

        attributes = plan.table.attributes
        if plan.relayout:
            attributes["generation"] += 1
        attributes["format_version"] = FORMAT_VERSION
        generation = attributes["generation"]
        if plan.withdrawn is not None:
            attributes["withdrawn"] = withdrawn.save(files, plan.withdrawn, generation)

        records_in_use = self._records_in_use(plan)
        self._next_record = {item: max(records, default=-1) + 1 for item, records in records_in_use.items()}
        record_counts = {item: first_free + len(plan.todo) for item, first_free in self._next_record.items()}
        self._list_arrays_in_attributes()
        probe_count = max(probes, self._stored_probe_count())
        self._encoder = Encoder(plan.table, self._coordinates, _separator_of(generation), record_counts, probe_count)

        if plan.relayout:
            # An earlier crash may have left chunks under the names that this generation uses.
            self._remove_chunks(_separator_of(generation))
            self._write_all_chunks()
        else:
            self.write_cells(plan.changed_cells)
        self._write_metadata(self._encoder.metadata)
        self._remove_chunks(_separator_of(generation - 1))
        self._remove_unreferenced(records_in_use)

    # During a run

    def write_record(self, item: str, arrays: dict[str, np.ndarray]) -> tuple[int, int]:
        """Write a task's history or solution as a new record. Return the record's number, and its size in bytes."""
        record = self._next_record[item]
        self._next_record[item] += 1
        for name, values in arrays.items():
            extent = [slice(length) for length in values.shape]
            self._encoder.encode(f"{item}/{name}", (record, *extent), values)
        return record, self._flush()

    def write_cells(self, cells: np.ndarray) -> None:
        """Write from the table every chunk that holds one of these cells, which are given as flat indices."""
        indices = np.array(np.unravel_index(cells, self._table.shape)).T  # a row of six for each cell
        chunk_positions = np.unique(indices // self._chunk_shape, axis=0)
        for corner in (chunk_positions * self._chunk_shape).tolist():
            block = tuple(slice(start, start + size) for start, size in zip(corner, self._chunk_shape, strict=True))
            self._write_block(block)

    def write_attributes(self) -> None:
        """Write the root metadata again with the table's present attributes. The generation stays the same."""
        root = json.loads(self._root)
        root["attributes"].update(self._table.attributes)
        self._write_metadata({ROOT: json.dumps(root, indent=2).encode()})

    # Preparing the layout

    def _records_in_use(self, plan: Plan) -> dict[str, set[int]]:
        """Return, for each kept item, the records that belong to a stored result or to a withdrawn one."""
        tables = [self._table]
        restorable = plan.withdrawn or withdrawn.load(self._files, self._table.attributes)
        if restorable is not None:
            tables.append(restorable)
        in_use: dict[str, set[int]] = {}
        for table in tables:
            for item in kept_items(table):
                records = table.arrays[record_name(item)]
                numbers = records[~np.isnan(records)].astype(int).tolist()
                in_use.setdefault(item, set()).update(numbers)
        return in_use

    def _list_arrays_in_attributes(self) -> None:
        """Set the root attributes that list the store's folders.

        `arrays` are the table's arrays, and `lines` the coordinates. `retired` are those of earlier layouts that are
        still on the disk. They can only be removed after the switch, and the list lets a later writer finish that.
        """
        table = self._table
        earlier = set()
        for attribute in ("arrays", "lines", "retired"):
            earlier.update(json.loads(table.attributes.get(attribute, "[]")))
        # On a disk that ignores case, removing a retired `Q` would remove a present `q`.
        present = {name.lower() for name in (*table.arrays, *self._coordinates)}
        retired = [name for name in earlier if name.lower() not in present and self._files.names(name)]
        table.set("retired", sorted(retired))
        table.set("arrays", sorted(table.arrays))
        table.set("lines", sorted(self._coordinates))

    def _stored_probe_count(self) -> int:
        """Return the number of probe points for which the stored histories have room, or 1 if there are none."""
        try:
            root = json.loads(self._files.get(ROOT) or self._files.get(SPARE_ROOT) or b"")
            return root["consolidated_metadata"]["metadata"]["history/probe"]["shape"][-1]
        except (ValueError, KeyError):
            return 1

    # Writing files

    def _flush(self) -> int:
        """Write all the files that have been encoded, and return their total size in bytes."""
        size = 0
        for key, content in self._encoder.take_files():
            self._files.put(key, content)
            size += len(content)
        return size

    def _write_chunk(self, name: str, block: Block, values: np.ndarray) -> None:
        self._encoder.encode(name, block, values)
        self._flush()

    def _write_block(self, block: Block) -> None:
        """Write one chunk of every array. That of `status` comes last, since it declares the others valid."""
        values = {name: array[block] for name, array in self._table.arrays.items()}
        values[CHECKSUM] = checksums(values)
        status = values.pop("status")
        for name, chunk_values in values.items():
            self._write_chunk(name, block, chunk_values)
        self._write_chunk("status", block, status)

    def _write_all_chunks(self) -> None:
        """Write the coordinates, every chunk of `status`, and the other arrays' chunks wherever a task has finished."""
        for name, coordinate in self._coordinates.items():
            self._write_chunk(name, (slice(None),), coordinate.values)
        status = self._table.arrays["status"]
        for block in blocks(self._table.shape, self._chunk_shape):
            if is_finished(status[block]).any():
                self._write_block(block)
            else:
                self._write_chunk("status", block, status[block])

    def _write_metadata(self, metadata: dict[str, bytes]) -> None:
        """Write those of these metadata files that have changed: the root's first, and its spare copy last.

        Writing the root's is the atomic switch to a new generation. The others only repeat what it says, so they are
        not flushed to the disk.
        """
        self._root = metadata[ROOT]
        self._put_if_different(ROOT, self._root, durable=True)
        for key, content in metadata.items():
            if key != ROOT:
                self._put_if_different(key, content, durable=False)
        self._put_if_different(SPARE_ROOT, self._root, durable=False)

    def _put_if_different(self, key: str, content: bytes, durable: bool) -> None:
        if self._files.get(key) != content:
            self._files.put(key, content, durable=durable)

    # Removing files

    def _remove_chunks(self, separator: Separator) -> None:
        """Remove the chunks whose names have this separator. Histories and solutions are left alone."""
        for array in (*self._coordinates, *self._table.arrays, CHECKSUM):
            for name in self._files.names(array):
                if _is_chunk_entry(name, separator):
                    self._files.remove(f"{array}/{name}")

    def _remove_unreferenced(self, records_in_use: dict[str, set[int]]) -> None:
        """Remove the withdrawn results, arrays and records to which the present generation does not refer."""
        withdrawn.discard_others(self._files, self._table.attributes)
        for name in self._table.get("retired"):
            # These names come from the store, which may come from anyone. One such as ".." must not be followed.
            if all(part.isidentifier() for part in name.split("/")):
                self._files.remove(name)
        for item, records in records_in_use.items():
            wanted = set(map(str, records))
            for name in KEPT[item]:
                folder = f"{item}/{name}/c"
                for record in set(self._files.names(folder)) - wanted:
                    self._files.remove(f"{folder}/{record}")
