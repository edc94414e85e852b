"""Find what a damaged or half-copied store has lost."""

import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bench.schema import KEPT, SAMPLES, size_name
from bench.store.files import Files

_MIX = np.uint64(0x9E3779B97F4A7C15)
_ALWAYS_KEPT = {"history": ("iteration", "residual", "probe"), "solution": ("u", "x", "y")}


@dataclass
class Damage:
    """What is wrong with a store's files, and how many tasks' results that has cost."""

    faults: list[str] = field(default_factory=list)
    lost: int = 0

    def __bool__(self) -> bool:
        return bool(self.faults)

    def __str__(self) -> str:
        more = f", and {len(self.faults) - 3:,} more faults" * (len(self.faults) > 3)
        cost = f"{self.lost:,} result{' is' if self.lost == 1 else 's are'} lost" if self.lost else "no result is lost"
        return f"the store is damaged or half copied ({', '.join(self.faults[:3])}{more}), and {cost}"


def _bits(values: np.ndarray) -> np.ndarray:
    """Return an integer for each value, and zero for each blank."""
    if values.dtype == object:
        texts = values.ravel().tolist()
        codes = {text: zlib.crc32(text.encode(errors="replace")) for text in set(texts)}
        return np.array([codes[text] for text in texts], np.uint64).reshape(values.shape)
    numbers = values.astype(np.float64)
    return np.where(np.isnan(numbers), np.uint64(0), numbers.view(np.uint64) + np.uint64(1))


def checksums(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Return a number for each cell that depends on all of its values. A blank variable changes nothing."""
    total = np.zeros(arrays["status"].shape, np.uint64)
    for name, values in arrays.items():
        mixed = _bits(values) * np.uint64(2 * zlib.crc32(name.encode()) + 1)
        mixed = (mixed ^ (mixed >> np.uint64(31))) * _MIX
        total += mixed.sum(-1, np.uint64) if name == SAMPLES else mixed
    return ((total ^ (total >> np.uint64(32))) >> np.uint64(12)).astype(np.float64)


def broken_records(files: Files, arrays: dict[str, np.ndarray], done: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a fault, and the cells that it touches, if histories or solutions are missing or cut short."""
    for item in (item for item in KEPT if f"{item}_record" in arrays):
        records = arrays[f"{item}_record"]
        cells = done & ~np.isnan(records)
        sizes: Counter[str] = Counter()
        present: dict[str, set[str]] = {name: set() for name in KEPT[item]}
        for path, size in files.sizes(item).items() if cells.any() else ():
            name, _, record, *indices = [*path.split("/"), "", ""]
            if name in present and size and all(index.isdigit() for index in indices[:-2]):
                sizes[record] += size
                present[name].add(record)
        whole = set.intersection(*(present[name] for name in _ALWAYS_KEPT[item]))
        keys = [str(int(record)) for record in records[cells]]
        expected, broken = arrays[size_name(item)][cells], np.zeros(done.shape, bool)
        broken[cells] = [
            key not in whole or (size == size and sizes[key] != size) for key, size in zip(keys, expected, strict=True)
        ]
        if broken.any():
            yield f"files under {item}/ are missing or cut short", broken
