"""Turn a table into the bytes of Zarr's files, in memory.

This module decides the arrays' shapes, chunks and compression. It never touches a store: `writer` takes the files
from here, and decides the order in which they are written.
"""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from bench.schema import CHECKSUM, DIMENSIONS, HISTORY_STEPS, INTEGRITY, KEPT, SAMPLES, Variable
from bench.store.coordinates import ALIASES, Coordinate
from bench.store.table import Table, array_attributes, declaration

Separator = Literal[".", "/"]
"""What parts the indices in the name of a chunk: "c.0.1" is a file, and "c/0/1" a file in nested folders."""

_CHUNK_CELLS = 16384
"""The most cells in a chunk of the dataset. Saving even one result writes a whole chunk of every array."""
_RECORD_CHUNK_SIZES = {"step": HISTORY_STEPS, "point": 4, "i": 256, "j": 256}
"""The size of a chunk along each dimension within a history or a solution."""


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a chunk of at most `_CHUNK_CELLS` cells that spans as much of the last axes as it can."""
    sizes: list[int] = []
    for length in reversed(shape):
        room = _CHUNK_CELLS // math.prod(sizes)
        sizes.insert(0, max(1, min(length, room)))
    return tuple(sizes)


class Encoder:
    """The Zarr arrays of one generation, on a store in memory.

    `coordinates` are all those of the table, the dimensions' own included. `record_counts` gives, for each kept item,
    the number of records to make room for, and `probe_count` is the most probe points that a history may have.
    """

    def __init__(
        self,
        table: Table,
        coordinates: dict[str, Coordinate],
        separator: Separator,
        record_counts: dict[str, int],
        probe_count: int,
    ) -> None:
        self._memory: dict[str, Buffer] = {}
        """The files that Zarr has written, and that have not been taken yet."""
        self._arrays: dict[str, zarr.Array] = {}
        store = MemoryStore(self._memory)

        # The attribute `coordinates` tells xarray which arrays, besides the dimensions' own, are no variables.
        extra_coordinates = " ".join(name for name in coordinates if name not in DIMENSIONS)
        attributes = {**table.attributes, "coordinates": extra_coordinates}
        self._group = zarr.create_group(store, zarr_format=3, attributes=attributes)
        self._group.create_group(INTEGRITY, attributes={"axes": json.dumps(table.axes)})
        self._create_coordinates(coordinates, separator)
        self._create_cell_arrays(table, separator)
        self._create_record_arrays(table, record_counts, probe_count)

        # Consolidating copies the metadata of all arrays into those of a group above them.
        timing_group = SAMPLES.partition("/")[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)
            for group in (timing_group, *record_counts):
                zarr.consolidate_metadata(store, group, zarr_format=3)
        self.metadata = dict(self.take_files())
        """The content of every metadata file, by its key."""

    def encode(self, name: str, index: tuple[int | slice, ...], values: np.ndarray) -> None:
        """Encode the chunks that hold `array[index] = values`. Anything else that they cover is blank."""
        self._arrays[name][index] = values

    def take_files(self) -> Iterator[tuple[str, bytes]]:
        """Yield the key and the content of each file that has been encoded since the last call, and forget it."""
        for key in list(self._memory):
            yield key, self._memory.pop(key).to_bytes()

    def _create_array(
        self,
        name: str,
        variable: Variable,
        dimensions: Sequence[str],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        separator: Separator,
    ) -> None:
        self._arrays[name] = self._group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=str if variable.dtype == "str" else variable.dtype,
            fill_value=variable.fill,
            compressors=ZstdCodec(checksum=True),
            dimension_names=list(dimensions),
            attributes=array_attributes(name, variable),
            chunk_key_encoding={"name": "default", "separator": separator},
            # Blank chunks are written too, so that a missing file means damage.
            config={"write_empty_chunks": True},
        )

    def _create_coordinates(self, coordinates: dict[str, Coordinate], separator: Separator) -> None:
        """Create an array of a single chunk for each coordinate."""
        for name, (dimension, labels) in coordinates.items():
            variable = declaration(ALIASES.get(name, name))
            if name not in DIMENSIONS:
                variable = variable._replace(dtype="str" if labels.dtype == object else "float64")
            self._create_array(name, variable, [dimension], labels.shape, labels.shape, separator)

    def _create_cell_arrays(self, table: Table, separator: Separator) -> None:
        """Create the table's arrays and that of the checksums. All are chunked alike over the six dimensions."""
        shapes = {name: array.shape for name, array in table.arrays.items()}
        shapes[CHECKSUM] = table.shape
        for name, shape in shapes.items():
            dimensions = list(DIMENSIONS)
            chunks = chunk_shape(table.shape)
            if name == SAMPLES:
                dimensions.append("repeat")
                chunks += (shape[-1],)
            self._create_array(name, declaration(name), dimensions, shape, chunks, separator)

    def _create_record_arrays(self, table: Table, record_counts: dict[str, int], probe_count: int) -> None:
        """Create the arrays of the histories and solutions, each large enough for the largest record.

        Their chunks outlast the generations, so neither their size nor their separator ever changes.
        """
        lengths = {
            "step": HISTORY_STEPS,
            "point": probe_count,
            "i": max(table.axes["M"]) + 1,
            "j": max(table.axes["N"]) + 1,
        }
        for item, count in record_counts.items():
            for name, kept in KEPT[item].items():
                dimensions = [f"{item}_index", *kept.dimensions]
                shape = (count, *(lengths[dimension] for dimension in kept.dimensions))
                chunks = (1, *(_RECORD_CHUNK_SIZES[dimension] for dimension in kept.dimensions))
                self._create_array(f"{item}/{name}", kept.variable, dimensions, shape, chunks, separator="/")
