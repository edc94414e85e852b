"""The checksum of each cell, and the report of what a damaged or half-copied store has lost.

A chunk that is missing or cut short shows when it is read. One that is whole, but from another version of the store,
shows only by the checksums, which tie together a cell's values in all the arrays. `writer` stores them, and `loading`
compares them.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np

from bench.schema import SAMPLES

_MOST_FAULTS_NAMED = 3
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ divided by the golden ratio, the usual constant of multiplicative hashing."""
_DROPPED_BITS = np.uint64(12)
"""A hash of 64 bits is cut to 52, which a float64 holds exactly."""


@dataclass
class Damage:
    """What is wrong with a store's files. It is false if nothing is, and its `str` is a clause for a message."""

    faults: list[str] = field(default_factory=list)
    lost: int = 0
    """The number of tasks whose results are lost."""

    def __bool__(self) -> bool:
        return bool(self.faults)

    def __str__(self) -> str:
        faults = ", ".join(self.faults[:_MOST_FAULTS_NAMED])
        if len(self.faults) > _MOST_FAULTS_NAMED:
            faults += f", and {len(self.faults) - _MOST_FAULTS_NAMED:,} more faults"
        if self.lost == 0:
            cost = "no result is lost"
        elif self.lost == 1:
            cost = "1 result is lost"
        else:
            cost = f"{self.lost:,} results are lost"
        return f"the store is damaged or half copied ({faults}), and {cost}"


def _as_integers(values: np.ndarray) -> np.ndarray:
    """Return a uint64 for each value: a text's CRC-32, or a number's bits as a float64. NaN and "" give zero."""
    if values.dtype == object:
        texts = values.ravel().tolist()
        codes = {text: zlib.crc32(text.encode(errors="replace")) for text in set(texts)}
        return np.array([codes[text] for text in texts], np.uint64).reshape(values.shape)
    numbers = values.astype(np.float64)
    bits = numbers.view(np.uint64) + np.uint64(1)  # the 1 tells 0.0 from a blank
    return np.where(np.isnan(numbers), np.uint64(0), bits)


def checksums(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Return a float for each cell that depends on all of its values. `arrays` are a table's, or one block of each.

    Each value is hashed together with its array's name, and the hashes are added modulo 2⁶⁴. A blank hashes to zero.
    So neither the order of the arrays nor a further blank one changes the sum. The formula is part of the format.
    """
    total = np.zeros(arrays["status"].shape, np.uint64)
    for name, values in arrays.items():
        # Multiplying by an odd number modulo 2⁶⁴ loses no information.
        name_factor = np.uint64(2 * zlib.crc32(name.encode()) + 1)
        hashes = _as_integers(values) * name_factor
        hashes = (hashes ^ (hashes >> np.uint64(31))) * _HASH_MULTIPLIER
        if name == SAMPLES:
            hashes = hashes.sum(axis=-1, dtype=np.uint64)
        total += hashes
    folded = total ^ (total >> np.uint64(32))
    return (folded >> _DROPPED_BITS).astype(np.float64)
