"""Read a store's arrays chunk by chunk, and name each chunk that is missing or unreadable.

Zarr by itself reads a missing chunk as blank cells, which would hide damage. So the files are fetched here, and Zarr
only decodes them, in memory.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from bench.store.files import Files
from bench.store.paths import ROOT

if TYPE_CHECKING:
    import zarr
    from zarr.abc.buffer import Buffer

Block = tuple[slice, ...]
"""The index of one chunk's values in an array. It may leave out trailing axes that a single chunk spans."""


def blocks(shape: Iterable[int], chunk_shape: Iterable[int]) -> Iterator[Block]:
    """Yield the block of each chunk of an array, in C order. The last along an axis may reach past its end."""
    slices_by_axis = []
    for size, step in zip(shape, chunk_shape, strict=True):
        slices_by_axis.append([slice(start, start + step) for start in range(0, size, step)])
    return itertools.product(*slices_by_axis)


class Chunk(NamedTuple):
    """The outcome of reading one chunk's file, `key`. `values` is None if the file is missing or unreadable."""

    key: str
    block: Block
    values: np.ndarray | None
    is_missing: bool = False

    @property
    def fault(self) -> str:
        """What is wrong with a chunk that has no values, for a message."""
        return f"{self.key} is missing" if self.is_missing else f"{self.key} is unreadable"


def _chunk_key(name: str, array: "zarr.Array", block: Block) -> str:
    """Return the file that holds a block of the array `name`."""
    position = [0] * array.ndim
    for axis, (part, step) in enumerate(zip(block, array.chunks, strict=False)):
        position[axis] = part.start // step
    return f"{name}/{array.metadata.encode_chunk_key(tuple(position))}"


class ChunkReader:
    """Reads the arrays as one version of the root metadata describes them. `root` is the content of that file."""

    def __init__(self, files: Files, root: bytes) -> None:
        import zarr
        from zarr.core.buffer.cpu import Buffer as MemoryBuffer
        from zarr.storage import MemoryStore

        self._files = files
        self._as_buffer = MemoryBuffer.from_bytes
        self._memory: dict[str, Buffer] = {ROOT: self._as_buffer(root)}
        """All the files that Zarr sees: the root metadata, and the one chunk that is being decoded."""
        self.group = zarr.open_group(MemoryStore(self._memory), mode="r", zarr_format=3, use_consolidated=True)

    def array(self, name: str) -> "zarr.Array":
        """Return an array for its shape and its chunking. Its values must be fetched with `read`."""
        return cast("zarr.Array", self.group[name])

    def read(self, name: str, wanted: Iterable[Block] | None = None) -> Iterator[Chunk]:
        """Yield the `wanted` chunks of an array, or all of them. Each file is fetched only as its turn comes."""
        array = self.array(name)
        if wanted is None:
            wanted = blocks(array.shape, array.chunks)
        for block in wanted:
            key = _chunk_key(name, array, block)
            content = self._files.get(key)
            if content is None:
                yield Chunk(key, block, None, is_missing=True)
            else:
                yield Chunk(key, block, self._decode(array, block, key, content))

    def _decode(self, array: "zarr.Array", block: Block, key: str, content: bytes) -> np.ndarray | None:
        self._memory[key] = self._as_buffer(content)
        try:
            return cast(np.ndarray, array[block])
        except Exception:  # each codec has its own exceptions
            return None
        finally:
            del self._memory[key]
