"""Find where k jumps between the nodes. The slope of u jumps there too, so nothing may be averaged across."""

from functools import cached_property

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.domains import Axes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.segments import CHUNK, Segments, mean, samples_a_step, wrapped
from bench.problems.media import Piecewise, Tensor, repeated

_LEAST_JUMP = 1e-3
"""A smaller relative change in k is no interface."""
_BESIDE = 1e-10
"""The steps to either side of a break at which a datum is compared."""
_STANDS_OUT = 1.5
"""A function is searched for a jump where it changes this many times as much as between other samples."""
_HIDDEN = 0.02
"""A link holds a layer if its mean k differs by more than this share from what its two ends suggest."""
_BISECTIONS = 40
_INSET = 1e-9
AT_END = 1e-6
"""A jump within this share of a link from one of its nodes is on that node."""


def _differ(first: np.ndarray, second: np.ndarray, signed: bool) -> np.ndarray:
    """Flag the jumps. Unless the datum is `signed`, zero is a wall, and so no material."""
    with np.errstate(invalid="ignore"):
        jumps = np.abs(first - second) > _LEAST_JUMP * np.maximum(np.abs(first), np.abs(second))
        return jumps if signed else jumps & (first > 0) & (second > 0)


def _values(datum: Datum, axes: Axes, segments: Segments, along: np.ndarray) -> np.ndarray:
    points = segments.points(along, segments.at)
    return np.broadcast_to(sample("k", wrapped(datum, axes), *points, strict=False), along.shape)


def _at_breaks(datum: Piecewise, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    """Return where each segment meets a jump of a datum that knows its breaks; with several, their mean."""
    axis = axes[segments.direction]
    beside = max(_BESIDE * axis.step, 8 * np.spacing(max(abs(axis.low), abs(axis.high))))
    of_query, line, position = datum.breaks(segments.direction, axes[1 - segments.direction].wrap(segments.at))
    if axis.periodic:
        lines = np.unique(of_query)
        line, position = np.r_[line, lines], np.r_[position, np.full(len(lines), axis.high)]
    # Complex numbers sort by their real part first, and so by line, and then along it.
    keys = np.sort(line + 1j * position)
    first = np.searchsorted(keys, of_query + 1j * (segments.low - beside))
    last = np.searchsorted(keys, of_query + 1j * (segments.high + beside))
    owner, offset = repeated(last - first)
    if not len(owner):
        return np.full(len(segments.at), np.nan)
    position, met = keys.imag[first[owner] + offset], segments.where(owner)
    before = _values(datum, axes, met, np.clip(position - beside, met.low, met.high))
    after = _values(datum, axes, met, np.clip(position + beside, met.low, met.high))
    jumps = _differ(before, after, signed)
    total = np.bincount(owner[jumps], position[jumps], len(segments.at))
    count = np.bincount(owner[jumps], minlength=len(segments.at))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _bisected(datum: Datum, axes: Axes, brackets: Segments, signed: bool) -> np.ndarray:
    """Return the jump of a function within each bracket, or NaN where it turns out to be smooth."""
    low, high = brackets.low, brackets.high
    below, above = _values(datum, axes, brackets, low), _values(datum, axes, brackets, high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        value = _values(datum, axes, brackets, middle)
        in_lower = np.abs(value - below) >= np.abs(above - value)
        low, below = np.where(in_lower, low, middle), np.where(in_lower, below, value)
        high, above = np.where(in_lower, middle, high), np.where(in_lower, value, above)
    return np.where(_differ(below, above, signed), (low + high) / 2, np.nan)


def _by_probing(datum: Datum, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    """Return where each segment meets the largest jump of a function."""
    count = max(samples_a_step(datum, axes, segments.direction), 4)
    shares = np.linspace(0, 1, count + 1)
    suspects, lows, highs = [], [], []
    chunk = max(CHUNK // count, 1)
    for first in range(0, len(segments.at), chunk):
        part = segments.where(slice(first, first + chunk))
        along = part.low[:, None] * (1 - shares) + part.high[:, None] * shares
        values = _values(datum, axes, part._replace(at=part.at[:, None]), along)
        with np.errstate(invalid="ignore"):
            changes = np.abs(np.diff(values))
            row, largest = np.arange(len(along)), changes.argmax(1)
            stands_out = changes[row, largest] > _STANDS_OUT * changes.mean(1)
        row = row[stands_out & _differ(values[row, largest], values[row, largest + 1], signed)]
        suspects.append(first + row)
        lows.append(along[row, largest[row]])
        highs.append(along[row, largest[row] + 1])
    positions = np.full(len(segments.at), np.nan)
    if suspects and len(chosen := np.concatenate(suspects)):
        brackets = Segments(segments.direction, segments.at[chosen], np.concatenate(lows), np.concatenate(highs))
        positions[chosen] = _bisected(datum, axes, brackets, signed)
    return positions


def jumps_along(datum: Datum, axes: Axes, segments: Segments, signed: bool) -> np.ndarray:
    """Return the coordinate at which a datum jumps on each segment, or NaN where it does not."""
    if isinstance(datum, Piecewise):
        return _at_breaks(datum, axes, segments, signed)
    return _by_probing(datum, axes, segments, signed)


class Interfaces:
    """The jumps in k on a grid. Points are given in steps.

    A jump that lies right on a node is on just one of its two links: the one whose ends differ in k. So a node
    counts for the material that k itself gives it.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._axes = grid, grid.axes
        k = grid.problem.k
        self._along = (k.xx, k.yy) if isinstance(k, Tensor) else (k, k)
        entries = [(k.xx, False), (k.yy, False), (k.xy, True)] if isinstance(k, Tensor) else [(k, False)]
        self._varying = [(datum, signed) for datum, signed in entries if callable(datum)]

    def __bool__(self) -> bool:
        """Say whether k varies at all."""
        return bool(self._varying)

    def _coordinate(self, direction: int, steps: np.ndarray) -> np.ndarray:
        """Return coordinates, kept just within the box's closed sides, on which a function may have any value."""
        axis = self._axes[direction]
        if axis.periodic:
            return np.where(steps == axis.intervals, axis.high, axis.low + axis.step * steps)
        return axis.low + axis.step * np.clip(steps, _INSET, axis.intervals - _INSET)

    def _segments(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> Segments:
        low, high = (self._coordinate(direction, ends) for ends in np.sort([start, end], 0))
        return Segments(direction, self._coordinate(1 - direction, line), low, high)

    def between(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return where k jumps on each stretch of a line along a direction, or NaN if it does not."""
        axis, segments = self._axes[direction], self._segments(direction, start, end, line)
        positions = np.full(len(line), np.nan)
        for datum, signed in self._varying if len(line) else ():
            found = jumps_along(datum, self._axes, segments, signed)
            positions = np.where(np.isnan(positions), found, positions)
        return (positions - axis.low) / axis.step

    def on_links(self, direction: int, nodes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Return the share of the way at which k jumps on the links from these nodes to the next, or else NaN.

        What k does at a wall, or beyond it, is no jump.
        """
        grid, start = self._grid, nodes[direction]
        shares = np.full(len(start), np.nan)
        inner = grid.links[direction][nodes]
        start, line = start[inner], nodes[1 - direction][inner]
        found = np.clip(self.between(direction, start, start + 1, line) - start, 0, 1)
        links = np.moveaxis(grid.links[direction], direction, 0)
        at_wall = (found < AT_END) & ~links[start - 1, line]
        at_wall |= (found > 1 - AT_END) & ~links[(start + 1) % len(links), line]
        shares[inner] = np.where(at_wall, np.nan, found)
        return shares

    @cached_property
    def shares(self) -> list[np.ndarray]:
        """The same for every node, in each direction."""
        shape = self._grid.shape
        if not self:
            return [np.broadcast_to(np.nan, shape)] * 2
        i, j = np.indices(shape).reshape(2, -1)
        return [self.on_links(direction, (i, j)).reshape(shape) for direction in (0, 1)]

    @cached_property
    def hides_a_layer(self) -> bool:
        """Whether a layer runs from side to side between two grid lines, so that no field on the nodes shows it."""
        for d, shares in enumerate(self.shares if self else ()):
            start = np.flatnonzero(~np.isnan(shares).any(1 - d))
            if not len(start):
                continue
            line = np.full(len(start), shares.shape[1 - d] // 2)
            share, segments = np.moveaxis(shares, d, 0)[start, line], self._segments(d, start, start + 1, line)
            # With a lone jump on a link, its two ends account for both of its means.
            for k in filter(callable, self._along):
                first, last = (_values(k, self._axes, segments, ends) for ends in (segments.low, segments.high))
                in_series = mean(k, self._axes, segments, harmonic=True)[0] * (share / first + (1 - share) / last)
                in_parallel = mean(k, self._axes, segments)[0] / (share * first + (1 - share) * last)
                if (np.abs(np.r_[in_series, in_parallel] - 1) > _HIDDEN).any():
                    return True
        return False

    def in_cells(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Flag the cells from nodes (i, j) to (i + 1, j + 1) on whose edges k jumps."""
        if not self:
            return np.zeros(len(i), bool)
        rows, columns = self._grid.shape
        distinct, place = np.unique(i * columns + j, return_inverse=True)
        i, j = np.divmod(distinct, columns)
        along_first = self.on_links(0, (np.r_[i, i], np.r_[j, (j + 1) % columns]))
        along_second = self.on_links(1, (np.r_[i, (i + 1) % rows], np.r_[j, j]))
        return ~np.isnan(np.r_[along_first, along_second].reshape(4, -1)).all(0)[place]

    def same_material(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Say whether each point reaches its node, along one coordinate and then the other, without a jump in k."""
        reached = np.zeros(len(points), bool)
        for first, second in ((0, 1), (1, 0)):
            outward = self.between(first, points[:, first], nodes[:, first], points[:, second])
            onward = self.between(second, points[:, second], nodes[:, second], nodes[:, first])
            reached |= np.isnan(outward) & np.isnan(onward)
        return reached

    def resistance(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return ∫ 1/k over each stretch of a line, whose length counts in steps."""
        datum, length = self._along[direction], np.abs(end - start)
        if not callable(datum):
            return length / datum
        k, _ = mean(datum, self._axes, self._segments(direction, start, end, line), harmonic=True)
        return np.where(k > 0, length / k, 0)

    def at_nodes(self, direction: int, nodes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Return the conductivity along a direction at these nodes."""
        a, b = (self._coordinate(d, nodes[d]) for d in (0, 1))
        return sample("k", self._along[direction], a, b, strict=False)
