"""The interfaces between materials, where k jumps, as they lie on a grid.

The slope of u jumps at an interface too, so `calculus` and its helpers must not difference or interpolate across one.
This file tells them where the interfaces are, and what resistance lies between two points. It works in grid steps,
and converts to the domain's coordinates for `jumps` and `segments`, which evaluate k.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.geometry.conventions import Nodes
from bench.problems.geometry.gentle import flag_gentle_nodes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.jumps import jumps_along, values_along
from bench.problems.geometry.segments import Segments, flag_broken, mean
from bench.problems.media import Piecewise, Tensor

AT_END = 1e-6
"""A jump within this fraction of a link from one of its nodes is on that node."""

_SIDE_INSET = 1e-9
"""k is evaluated this many steps inside the box's sides, since a function may have any value right on them."""
_LAYER_TOLERANCE = 0.02
"""A link holds a layer if its mean k differs by more than this fraction from what a single jump would give."""


class _Component(NamedTuple):
    """k, or an entry of a `Tensor`. It is `signed` if it may be zero or negative within the region."""

    datum: Datum
    signed: bool


class Interfaces:
    """The jumps in k on a grid. It is false if k is constant, so that callers can skip their work.

    Several methods take *stretches* of lines that run along `direction`: each goes from `start` to `end`, in either
    order, with the other coordinate equal to `line`. All three are arrays, in steps, and need not be whole numbers.

    A jump that lies right on a node is on just one of its two links: the one whose ends differ in k. So a node
    counts for the material that k itself gives it.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._axes = grid.axes
        k = grid.problem.k
        if isinstance(k, Tensor):
            self._k_along = (k.xx, k.yy)
            components = [_Component(k.xx, signed=False), _Component(k.yy, signed=False), _Component(k.xy, signed=True)]
        else:
            self._k_along = (k, k)
            components = [_Component(k, signed=False)]
        self._varying = [component for component in components if callable(component.datum)]

    def __bool__(self) -> bool:
        return bool(self._varying)

    def _coordinate(self, direction: int, steps: np.ndarray) -> np.ndarray:
        """Convert positions along a direction from steps to the coordinates at which k is to be evaluated."""
        axis = self._axes[direction]
        if axis.periodic:  # the seam must be met exactly, or round-off would decide on which side of it a point is
            return np.where(steps == axis.intervals, axis.high, axis.low + axis.step * steps)
        return axis.low + axis.step * np.clip(steps, _SIDE_INSET, axis.intervals - _SIDE_INSET)

    def _segments(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> Segments:
        low, high = np.sort([start, end], 0)
        return Segments(
            direction,
            at=self._coordinate(1 - direction, line),
            low=self._coordinate(direction, low),
            high=self._coordinate(direction, high),
        )

    def _jump_positions(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return where k jumps on each stretch, in steps, or NaN. Of a tensor's entries, the first to jump counts."""
        positions = np.full(len(line), np.nan)
        if not len(line):
            return positions
        segments = self._segments(direction, start, end, line)
        for datum, signed in self._varying:
            found = jumps_along(datum, self._axes, segments, signed)
            positions = np.where(np.isnan(positions), found, positions)
        axis = self._axes[direction]
        return (positions - axis.low) / axis.step

    def on_links(self, direction: int, nodes: Nodes) -> np.ndarray:
        """Return how far along the link from each node to the next k jumps, from 0 to 1, or NaN if it does not.

        What k does at a wall or a side, or beyond one, is no jump.
        """
        links = self._grid.links[direction]
        is_unbroken = links[nodes]
        start = nodes[direction][is_unbroken]
        line = nodes[1 - direction][is_unbroken]
        found = np.clip(self._jump_positions(direction, start, start + 1, line) - start, 0, 1)

        # A jump on a node is at the boundary if no unbroken link goes on from there. The indices wrap round even
        # without a seam, which is right because the last node then has no link.
        by_line = np.moveaxis(links, direction, 0)
        at_lower_boundary = (found < AT_END) & ~by_line[start - 1, line]
        at_upper_boundary = (found > 1 - AT_END) & ~by_line[(start + 1) % len(by_line), line]

        fractions = np.full(len(is_unbroken), np.nan)
        fractions[is_unbroken] = np.where(at_lower_boundary | at_upper_boundary, np.nan, found)
        return fractions

    @cached_property
    def jump_fractions(self) -> list[np.ndarray]:
        """The result of `on_links` for every node, as a field for each direction."""
        shape = self._grid.shape
        if not self:
            return [np.broadcast_to(np.nan, shape)] * 2
        fields = []
        for direction in (0, 1):
            i, j = np.nonzero(self._may_jump(direction))
            fractions = np.full(shape, np.nan)
            fractions[i, j] = self.on_links(direction, (i, j))
            fields.append(fractions)
        return fields

    def _may_jump(self, direction: int) -> np.ndarray:
        """Flag, as a field, the links along a direction on which a jump cannot be ruled out at little cost."""
        grid = self._grid
        flags = np.zeros(grid.shape, bool)
        for datum, _ in self._varying:
            if isinstance(datum, Piecewise):
                middles = [self._coordinate(d, np.arange(grid.shape[d], dtype=float)) for d in (0, 1)]
                middles[direction] = self._axes[direction].nodes() + self._axes[direction].step / 2
                flags |= flag_broken(datum, self._axes, direction, middles[0], middles[1])
                continue
            assert callable(datum)
            is_gentle = flag_gentle_nodes(datum, self._axes)
            flags |= True if is_gentle is None else ~grid.drop_repeated_seam(is_gentle)
        if self._axes[direction].periodic:  # k may jump on the seam, which is an end of these links.
            np.moveaxis(flags, direction, 0)[[0, -1]] = True
        return flags

    @cached_property
    def hides_a_layer(self) -> bool:
        """Whether a layer runs from side to side between two grid lines, so that no field on the nodes shows it."""
        return bool(self) and any(self._has_layer_across(direction) for direction in (0, 1))

    def _has_layer_across(self, direction: int) -> bool:
        # Such a layer makes k jump on a whole row of parallel links. The middle link of each such row is examined.
        fractions = np.moveaxis(self.jump_fractions[direction], direction, 0)
        start = np.flatnonzero(~np.isnan(fractions).any(1))
        if not len(start):
            return False
        line = np.full(len(start), fractions.shape[1] // 2)
        fraction = fractions[start, line]
        links = self._segments(direction, start, start + 1, line)

        # With a single jump on a link, the values at its ends account for both of its means, and these ratios are 1.
        for k in self._k_along:
            if not callable(k):
                continue
            k_low = values_along(k, self._axes, links, links.low)
            k_high = values_along(k, self._axes, links, links.high)
            harmonic = mean(k, self._axes, links, harmonic=True).values
            arithmetic = mean(k, self._axes, links).values
            series_ratio = harmonic * (fraction / k_low + (1 - fraction) / k_high)
            parallel_ratio = arithmetic / (fraction * k_low + (1 - fraction) * k_high)
            if (np.abs(np.r_[series_ratio, parallel_ratio] - 1) > _LAYER_TOLERANCE).any():
                return True
        return False

    def in_squares(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Say which of the squares (i, j) have a jump in k on one of their four links."""
        if not self:
            return np.zeros(len(i), bool)
        # Many points may share a square, which is searched only once.
        rows, columns = self._grid.shape
        distinct, which = np.unique(i * columns + j, return_inverse=True)
        i, j = np.divmod(distinct, columns)
        bottom_and_top = self.on_links(0, (np.r_[i, i], np.r_[j, (j + 1) % columns]))
        left_and_right = self.on_links(1, (np.r_[i, (i + 1) % rows], np.r_[j, j]))
        fractions = np.r_[bottom_and_top, left_and_right].reshape(4, -1)
        has_jump = ~np.isnan(fractions).all(0)
        return has_jump[which]

    def same_material(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Say whether each point reaches its node without a jump in k. Both are given as rows (i, j).

        Two L-shaped paths are tried: along one coordinate and then the other, in either order.
        """
        reached = np.zeros(len(points), bool)
        for first, second in ((0, 1), (1, 0)):
            on_first_leg = self._jump_positions(first, points[:, first], nodes[:, first], points[:, second])
            on_second_leg = self._jump_positions(second, points[:, second], nodes[:, second], nodes[:, first])
            reached |= np.isnan(on_first_leg) & np.isnan(on_second_leg)
        return reached

    def resistance(self, direction: int, start: np.ndarray, end: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return ∫ 1/k along each stretch, with lengths in steps. It is 0 for a stretch where k is nowhere positive."""
        k = self._k_along[direction]
        length = np.abs(end - start)
        if not callable(k):
            return length / k
        harmonic = mean(k, self._axes, self._segments(direction, start, end, line), harmonic=True).values
        return np.where(harmonic > 0, length / harmonic, 0)

    def k_at_nodes(self, direction: int, nodes: Nodes) -> np.ndarray:
        """Return the conductivity along a direction at these nodes."""
        a, b = (self._coordinate(d, nodes[d]) for d in (0, 1))
        return sample("k", self._k_along[direction], a, b, strict=False)
