"""Storage orders in which nodes that can update together are adjacent in memory."""

import functools
from typing import Any, NamedTuple

import numpy as np

from kernels.jit import inline, kernel


class Place(NamedTuple):
    """Node (i, j) is at `outer[p·i + q·j + shift] + inner[i + 1]`."""

    p: int
    q: int
    shift: int
    outer: np.ndarray
    inner: np.ndarray


class Layout(NamedTuple):
    """Where nodes live, and the order in which a sweep visits them.

    A ring of zeros surrounds the box. `lines` holds (i, j, length) for each row and pass; a line's nodes
    are `step` apart and adjacent in memory.
    """

    place: Place
    size: int
    lines: np.ndarray
    step: tuple[int, int]
    passes: int = 1
    serial: bool = False  # each node of a line needs the one before


def _round_up(count: Any) -> Any:
    return (count + 3) // 4 * 4


def _pitch(count: int) -> int:
    """Return room for a row, such that the next two do not start near a multiple of 4096 bytes on.

    A load there looks to the processor as if it followed the last store, which costs a third of the speed at 2ᵏ.
    """
    pitch = _round_up(count)
    while pitch > 200 and any(abs((rows * pitch + 256) % 512 - 256) < 56 for rows in (1, 2)):
        pitch += 4
    return pitch


@functools.lru_cache(maxsize=16)
def by_rows(m: int, n: int) -> Layout:
    """Plain rows, for Jacobi."""
    pitch = _pitch(n + 1)
    lines = np.stack([np.arange(m), np.zeros(m, int), np.full(m, n)], axis=1)
    return Layout(Place(0, 1, 1, np.arange(n + 2) + 3, np.arange(m + 2) * pitch), (m + 2) * pitch + 8, lines, (0, 1))


@functools.lru_cache(maxsize=16)
def by_colours(m: int, n: int, parity: int) -> Layout:
    """Rows with even and odd columns apart, for red-black. Nodes with i + j + parity even go first."""
    half = _pitch((n + 1) // 2 + 1)
    j = np.arange(-1, n + 1)
    i = np.repeat(np.arange(m), 2)
    first = (i + parity + np.tile([0, 1], m)) % 2
    lines = np.stack([i, first, (n - first + 1) // 2], axis=1)
    place = Place(0, 1, 1, j % 2 * half + j // 2 + 4, np.arange(m + 2) * 2 * half)
    return Layout(place, (m + 2) * 2 * half + 8, lines, (0, 2), passes=2)


@functools.lru_cache(maxsize=16)
def by_fronts(m: int, n: int, p: int, q: int) -> Layout:
    """Fronts of equal p·i + q·j, in rising order, for lexicographic sweeps.

    A node's earlier neighbours lie on earlier fronts and its later ones on later fronts, so the
    iterates are those of the plain double loop. Five points need |p| = |q| = 1; with nine, the outer
    loop's factor is 2. A negative factor runs that loop downwards.
    """
    stride = abs(q)
    shift = -min(-p, p * m) - min(-q, q * n)
    front = np.arange(abs(p) * (m + 1) + stride * (n + 1) + 1) - shift

    def extent(ring: int) -> tuple[np.ndarray, np.ndarray]:
        ends = (front - q * np.array([[-ring], [n - 1 + ring]])) / p
        low = np.maximum(np.ceil(ends.min(0)), -ring).astype(int)
        high = np.minimum(np.floor(ends.max(0)), m - 1 + ring).astype(int)
        low += (front - p * low) % stride
        return low, np.maximum((high - low) // stride + 1, 0)

    low, length = extent(0)
    ring_low, ring_length = extent(1)
    room = _round_up(ring_length + 3)
    lead = np.where(length > 0, (ring_low // stride - low // stride) % 4, 0)  # aligns each line's start
    outer = np.cumsum(room) - room + lead - ring_low // stride
    lines = np.stack([low, (front - p * low) // q, length], axis=1)[length > 0]
    place = Place(p, q, shift, outer, np.arange(-1, m + 1) // stride)
    return Layout(place, int(room.sum()) + 8, lines, (stride, -p * stride // q))


@functools.lru_cache(maxsize=16)
def one_by_one(m: int, n: int, di: int, dj: int, swapped: bool) -> Layout:
    """The plain double loop, for periodic nine-point operators, whose sweeps have no independent nodes."""
    i, j = np.arange(m + 2)[::di], np.arange(n + 2)[::dj]
    rows, columns = np.arange(m)[::di], np.arange(n)[::dj]
    if swapped:
        lines = np.stack([np.full(n, rows[0]), columns, np.full(n, m)], axis=1)
        place, step = Place(0, 1, 1, j * (m + 2), i.copy()), (di, 0)
    else:
        lines = np.stack([rows, np.full(m, columns[0]), np.full(m, n)], axis=1)
        place, step = Place(0, 1, 1, j.copy(), i * (n + 2)), (0, dj)
    return Layout(place, (m + 2) * (n + 2), lines, step, serial=True)


@inline
def position(place: Place, i: int, j: int) -> int:
    p, q, shift, outer, inner = place
    return outer[np.uint64(p * i + q * j + shift)] + inner[np.uint64(i + 1)]


@kernel
def transfer(place: Place, field: np.ndarray, packed: np.ndarray, pack: bool) -> None:
    """Copy an (m, n) field into its layout, or back out."""
    m, n = field.shape
    width = n if place.p == 0 else 32  # fronts scatter a row, so go by strips that stay in cache
    for strip in range(0, n, width):
        for i in range(m):
            for j in range(strip, min(strip + width, n)):
                at, column = np.uint64(position(place, i, j)), np.uint64(j)
                if pack:
                    packed[at] = field[i, column]
                else:
                    field[i, column] = packed[at]
