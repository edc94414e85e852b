"""Read a store's arrays chunk by chunk. Zarr alone would read a missing chunk as empty cells."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bench.store.files import Files
from bench.store.manifest import ROOT

Block = tuple[slice, ...]


def blocks(shape: Iterable[int], chunks: Iterable[int]) -> Iterator[Block]:
    """Yield the index of each chunk of an array."""
    return itertools.product(
        *([slice(low, low + step) for low in range(0, size, step)] for size, step in zip(shape, chunks, strict=True))
    )


class Chunks:
    """The arrays that one version of the root metadata describes."""

    def __init__(self, files: Files, root: bytes) -> None:
        import zarr
        from zarr.core.buffer.cpu import Buffer
        from zarr.storage import MemoryStore

        self._files, self._wrap = files, Buffer.from_bytes
        self._held: dict[str, Any] = {ROOT: self._wrap(root)}
        self.root: Any = zarr.open_group(MemoryStore(self._held), mode="r", zarr_format=3, use_consolidated=True)

    def read(self, name: str, wanted: Iterable[Block] | None = None) -> Iterator[tuple[Block, np.ndarray | None, str]]:
        """Yield each block with its values, or with None and what is wrong with its file."""
        array = self.root[name]
        for block in blocks(array.shape, array.chunks) if wanted is None else wanted:
            corner = [part.start // step for part, step in zip(block, array.chunks, strict=False)]
            key = f"{name}/{array.metadata.encode_chunk_key((*corner, *[0] * (array.ndim - len(block))))}"
            content, values, fault = self._files.get(key), None, ""
            if content is None:
                fault = f"{key} is missing"
            else:
                self._held[key] = self._wrap(content)
                try:
                    values = array[block]
                except Exception:  # each codec has its own
                    fault = f"{key} is unreadable"
                del self._held[key]
            yield block, values, fault
