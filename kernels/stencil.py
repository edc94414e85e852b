"""The operator that every method works on."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.simd import LANES, Lanes, fma, load, splat, store, total
from kernels.threads import over_rows, useful_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

WEST, EAST, SOUTH, NORTH, SOUTH_WEST, SOUTH_EAST, NORTH_WEST, NORTH_EAST = range(8)
OFFSETS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1))
OPPOSITE = (EAST, WEST, NORTH, SOUTH, NORTH_EAST, NORTH_WEST, SOUTH_EAST, SOUTH_WEST)
_UNIT = np.ones((1, 1))
_DERIVE: Any = None


@dataclass(frozen=True, eq=False)
class Stencil:
    """The equations u = rhs + Σ couplings·(neighbours of u) on an m × n box: Au = f, divided by D.

    `couplings` is (4 or 8, ...) in the order of OFFSETS, and `diagonal` is D. The trailing shape of
    both is the structure, which picks the fast path: (1, 1) constant, (m, 1) per row, (m, n) per node.
    Beyond the box u is zero, unless that direction is periodic. In the per-node form, a node that is
    no unknown has a zero diagonal, couplings and rhs, and every coupling to a non-unknown is zero.

    With `pole`, row 0 is one unknown (the polar axis) repeated n times; its equation sums the whole
    row's east couplings. `singular` says that constants solve the homogeneous equations, and `jumps`
    that the conductivity changes severalfold from one node to the next somewhere, and `convective`
    that a wind makes the links unsymmetric throughout.

    `row_sum` is 1 - Σ couplings, known to full precision. The exact equations are rhs - leak·u +
    Σ couplings·(neighbour - u) = 0. In that form an offset in u costs no digits, whereas the rounding of
    Σ couplings would drain a good conductor that lies in a poor one.
    """

    couplings: np.ndarray
    diagonal: np.ndarray
    rhs: np.ndarray
    periodic: tuple[bool, bool] = (False, False)
    pole: bool = False
    singular: bool = False
    jumps: bool = False
    row_sum: np.ndarray = _DERIVE
    convective: bool = False

    def __post_init__(self) -> None:
        if self.row_sum is _DERIVE:
            row_sum = 1 - self.couplings.sum(0)
            if self.pole:
                row_sum[0] = 1 - np.broadcast_to(self.couplings[EAST, 0], self.shape[1]).sum()
            object.__setattr__(self, "row_sum", row_sum)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rhs.shape

    @property
    def nine_point(self) -> bool:
        return len(self.couplings) == 8

    @functools.cached_property
    def per_node(self) -> bool:
        return self.diagonal.shape == self.shape

    @functools.cached_property
    def constant(self) -> bool:
        """Whether this is a symmetric five-point operator with fixed values all round."""
        if self.couplings.shape != (4, 1, 1) or any(self.periodic) or self.pole or self.singular:
            return False
        west, east, south, north = self.couplings.ravel()
        return bool(west == east and south == north and west + south < 0.5 + 1e-15 and self.diagonal[0, 0] > 0)

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        """Flag each unknown once."""
        flags = np.broadcast_to(self.diagonal > 0, self.shape).copy()
        if self.pole:
            flags[0, 1:] = False
        return flags

    def neighbours(self, field: np.ndarray, k: int, beyond: Any = 0) -> np.ndarray:
        """Return each node's k-th neighbour in an (m, n) field."""
        moved = np.roll(field, np.negative(OFFSETS[k]), (0, 1))
        for axis, step in enumerate(OFFSETS[k]):
            if step and not self.periodic[axis]:
                np.moveaxis(moved, axis, 0)[0 if step < 0 else -1] = beyond
        return moved

    def expanded(self) -> "Stencil":
        """Return the same equations in the per-node form."""
        couplings, diagonal, row_sum = self.couplings, self.diagonal, self.row_sum
        if not self.per_node or 1 in self.shape:
            couplings = np.broadcast_to(couplings, (len(couplings), *self.shape)).copy()
            diagonal, row_sum = (np.broadcast_to(plane, self.shape).copy() for plane in (diagonal, row_sum))
            for plane, offset in zip(couplings, OFFSETS, strict=False):
                for axis, step in enumerate(offset):
                    if step and not self.periodic[axis]:
                        edge = 0 if step < 0 else -1
                        np.moveaxis(row_sum, axis, 0)[edge] += np.moveaxis(plane, axis, 0)[edge]
                        np.moveaxis(plane, axis, 0)[edge] = 0
        return replace(self, couplings=couplings, diagonal=diagonal, row_sum=row_sum)

    def adjoint(self) -> "Stencil":
        """Return the stencil of Aᵀ, with the same rhs."""
        full = self.expanded()
        entries = full.couplings * full.diagonal
        moved = np.array([self.neighbours(entries[OPPOSITE[k]], k) for k in range(len(entries))])
        np.divide(moved, full.diagonal, out=moved, where=full.diagonal > 0)
        return replace(full, couplings=moved, row_sum=_DERIVE)

    def residual(
        self, u: np.ndarray, out: np.ndarray | None = None, rhs: np.ndarray | None = None, threads: int = 1
    ) -> float:
        """Return ‖D⁻¹(f - Au)‖₂, and write D⁻¹(f - Au) into `out` if given. All arrays are (m, n)."""
        m, n = self.shape
        rhs = self.rhs if rhs is None else rhs

        def work(first: int, last: int) -> float:
            target = np.empty((1, n)) if out is None else out
            return _residual(self.couplings, self.row_sum, rhs, u, target, *self.periodic, self.pole, first, last)

        return math.sqrt(sum(over_rows(work, m, useful_threads(threads, m * n // 2))))

    def dot(self, a: np.ndarray, b: np.ndarray, weighted: bool = False, threads: int = 1) -> float:
        """Return Σ a·b over the unknowns, or Σ a·D·b."""
        weight, threads = self.diagonal if weighted else _UNIT, useful_threads(threads, a.size // 2)
        return sum(over_rows(functools.partial(_dot, a, b, weight, self.pole), len(a), threads))

    def norm(self, field: np.ndarray, threads: int = 1) -> float:
        return math.sqrt(self.dot(field, field, threads=threads))

    def field(self, unknowns: np.ndarray) -> np.ndarray:
        """Spread a vector of unknowns over the box."""
        field = np.zeros(self.shape)
        field[self.unknown] = unknowns
        if self.pole:
            field[0] = field[0, 0]
        return field

    def matrix(self) -> "csr_matrix":
        """Return A over the unknowns, numbered row by row.

        A row's entries are rounded to its diagonal's last place, so that they add up exactly to its leak.
        """
        from scipy.sparse import csr_matrix

        full, size = self.expanded(), int(self.unknown.sum())
        number = self.field(np.arange(1, size + 1)).astype(np.int32) - 1
        quantum, centre = np.spacing(full.diagonal), (full.row_sum * full.diagonal)[self.unknown]
        rows, columns, values = [], [], []
        for k, coupling in enumerate(full.couplings):
            other = self.neighbours(number, k, -1)
            linked = (number >= 0) & (other >= 0) & (coupling != 0)
            rows.append(number[linked])
            columns.append(other[linked])
            values.append(-np.rint((coupling * full.diagonal)[linked] / quantum[linked]) * quantum[linked])
            centre -= np.bincount(rows[-1], values[-1], size)
        own = number[self.unknown]
        places = (np.concatenate([own, *rows]), np.concatenate([own, *columns]))
        return csr_matrix((np.concatenate([centre, *values]), places), (size, size))


@inline
def beside(index: int, step: int, size: int, periodic: bool) -> int:
    """Return the neighbouring index. Beyond a closed edge it is `index`, and must get weight zero."""
    other = index + step
    if 0 <= other < size:
        return other
    return other - step * size if periodic else index


@inline
def across(
    like: Lanes, a: np.ndarray, u: np.ndarray, at: int, west: int, east: int, down: int, up: int, sum_: Lanes
) -> Lanes:
    """Add a node's couplings to the two adjacent rows, for per-node `a`.

    `at`, `west` and `east` are flat indices; `down` and `up` are the steps along a row.
    """
    plane = u.size
    sum_ = fma(load(a, at, like), load(u, west, like), sum_)
    sum_ = fma(load(a, plane + at, like), load(u, east, like), sum_)
    if len(a) == 8:
        low = load(a, 4 * plane + at, like) * load(u, west + down, like)
        low = fma(load(a, 5 * plane + at, like), load(u, east + down, like), low)
        high = load(a, 6 * plane + at, like) * load(u, west + up, like)
        high = fma(load(a, 7 * plane + at, like), load(u, east + up, like), high)
        sum_ = sum_ + (low + high)
    return sum_


@inline
def node_residual(
    like: Lanes, a: np.ndarray, g: np.ndarray, u: np.ndarray, at: int, west: int, east: int, down: int, up: int
) -> Lanes:
    """Return the scaled residual at a node, with the arguments of `across`."""
    r = across(like, a, u, at, west, east, down, up, 0.0 - load(u, at, like))
    r = fma(load(a, 2 * u.size + at, like), load(u, at + down, like), r)
    return fma(load(a, 3 * u.size + at, like), load(u, at + up, like), r) + load(g, at, like)


@helper
def edge_residual(
    a: np.ndarray, row_sum: np.ndarray, g: np.ndarray, u: np.ndarray, i: int, j: int, wrap_i: bool, wrap_j: bool
) -> float:
    m, n = u.shape
    row, column = min(i, a.shape[1] - 1), min(j, a.shape[2] - 1)
    r = fma(-row_sum[row, column], u[i, j], g[i, j])
    for k in range(len(a)):
        di, dj = OFFSETS[k]
        within = (wrap_i or 0 <= i + di < m) and (wrap_j or 0 <= j + dj < n)
        other = u[beside(i, di, m, True), beside(j, dj, n, True)] if within else 0.0
        r = fma(a[k, row, column], other - u[i, j], r)
    return r


@kernel
def _residual(
    a: np.ndarray,
    row_sum: np.ndarray,
    g: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
    wrap_i: bool,
    wrap_j: bool,
    pole: bool,
    first: int,
    last: int,
) -> float:
    """Write the residual of rows first..last into `out` (or its only row); return its sum of squares."""
    m, n = u.shape
    squares, wide, plane = 0.0, splat(0.0), m * n
    for i in range(first, last):
        row, to = min(i, a.shape[1] - 1), min(i, len(out) - 1)
        if pole and i == 0:
            r = fma(-row_sum[0, 0], u[0, 0], g[0, 0])
            for j in range(n):
                r += a[EAST, 0, min(j, a.shape[2] - 1)] * (u[1, j] - u[0, 0])
            for j in range(n):
                out[to, j] = r
            squares += r * r
            continue
        at, west, east = i * n, beside(i, -1, m, wrap_i) * n, beside(i, 1, m, wrap_i) * n
        stop = 1 + max(n - 2, 0) // LANES * LANES
        if a.shape[2] > 1:
            for j in range(1, stop, LANES):
                own = load(u, at + j, wide)
                v = fma(load(row_sum, at + j, wide), 0.0 - own, load(g, at + j, wide))
                for k, other in enumerate((west, east, at - 1, at + 1)):
                    v = fma(load(a, k * plane + at + j, wide), load(u, other + j, wide) - own, v)
                if len(a) == 8:
                    for k, other in enumerate((west - 1, east - 1, west + 1, east + 1)):
                        v = fma(load(a, (4 + k) * plane + at + j, wide), load(u, other + j, wide) - own, v)
                store(out, to * n + j, v)
                wide = fma(v, v, wide)
        else:
            w, e, s, t = a[WEST, row, 0], a[EAST, row, 0], a[SOUTH, row, 0], a[NORTH, row, 0]
            lost = row_sum[row, 0] + (0.0 if wrap_i else w * (i == 0) + e * (i == m - 1))
            for j in range(1, stop, LANES):
                own = load(u, at + j, wide)
                v = fma(w, load(u, west + j, wide) - own, fma(-lost, own, load(g, at + j, wide)))
                v = fma(s, load(u, at + j - 1, wide) - own, fma(e, load(u, east + j, wide) - own, v))
                v = fma(t, load(u, at + j + 1, wide) - own, v)
                store(out, to * n + j, v)
                wide = fma(v, v, wide)
        for edge in range(stop, n + 1):
            r = edge_residual(a, row_sum, g, u, i, edge % n, wrap_i, wrap_j)
            out[to, edge % n] = r
            squares += r * r
    return squares + total(wide)


@kernel
def _dot(a: np.ndarray, b: np.ndarray, weight: np.ndarray, pole: bool, first: int, last: int) -> float:
    n = a.shape[1]
    sum_, wide = 0.0, splat(0.0)
    for i in range(first, last):
        row = min(i, len(weight) - 1)
        count = 1 if pole and i == 0 else n
        stop = count // LANES * LANES
        for j in range(0, stop, LANES):
            w = load(weight, row * n + j, wide) if weight.shape[1] > 1 else splat(weight[row, 0])
            wide = fma(w * load(a, i * n + j, wide), load(b, i * n + j, wide), wide)
        for j in range(stop, count):
            sum_ += weight[row, min(j, weight.shape[1] - 1)] * a[i, j] * b[i, j]
    return sum_ + total(wide)
