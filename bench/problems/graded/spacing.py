"""Place the grid lines along one coordinate.

Some coordinates, the *breaks*, must have a line. They divide the range into *stretches*. The foci give a density of
lines, whose integral over a stretch is its *weight*. Each stretch gets a whole number of intervals, about in proportion
to its weight, and within it they all have equal weight.

So that grids nest, the numbers are fixed on a coarse grid, the *base*, and then doubled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.problems.domains import Range
from bench.problems.graded.foci import Focus
from bench.problems.graded.scales import Scales
from bench.problems.grading import Stretching, stretched
from bench.problems.media import ragged_indices

_BACKGROUND_WEIGHT = 2.0
"""The weight of a whole range that has no focus. A focus of power 1 adds about 1 for each factor of e in distance."""
_FAIR_SHARE = 0.6
_FAIR_SHARE_BY_HAND = 0.9
"""A grid can be the base if each stretch has at least this share of the intervals that its weight asks for."""
_MOST_SINGULAR_FOCI = 300
"""With more foci of a power above 1 than this, no grid could afford to be graded toward them all, so none is."""
_TABLE_RATIO = 1.2
"""The density is tabulated at distances from each focus that grow by this factor."""
_EVEN_TABLE_POINTS = 65
_FOCI_PER_BATCH = 64
"""The density is evaluated for this many foci at a time, which bounds the memory used."""
_BISECTIONS = 60


class Spacing(NamedTuple):
    """The lines of all the grids along one coordinate. Lines are evenly spaced in the weight from the low end."""

    breaks: np.ndarray
    """The rising coordinates that need a line, with both ends of the range."""
    weights: np.ndarray
    """The weight up to each break."""
    position: Callable[[np.ndarray], np.ndarray]
    """The coordinate as a function of that weight."""
    fair_share: float = _FAIR_SHARE

    @property
    def stretch_count(self) -> int:
        return len(self.breaks) - 1

    def _shared_out(self, intervals: int) -> np.ndarray:
        """Give each stretch at least one of the intervals, so that the greatest weight of an interval is least."""
        weights = np.diff(self.weights)
        counts = 1 + np.floor(weights / weights.sum() * (intervals - len(weights))).astype(int)
        for _ in range(intervals - counts.sum()):
            # Rounding the weights lets equal stretches tie, and so be served in the same order on any machine.
            counts[np.float32(weights / counts).argmax()] += 1
        return counts

    def can_be_base(self, intervals: int) -> bool:
        if intervals < self.stretch_count:
            return False
        asked = np.diff(self.weights) / self.weights[-1] * intervals
        return bool((self._shared_out(intervals) >= self.fair_share * asked).all())

    def lines(self, intervals: int) -> np.ndarray:
        """Return the coordinates of the lines. With fewer intervals than stretches, the inner breaks get none."""
        if intervals < self.stretch_count:
            lines = self.position(np.linspace(0, self.weights[-1], intervals + 1))
            lines[[0, -1]] = self.breaks[[0, -1]]
            return lines

        base = candidate = intervals
        while candidate % 2 == 0 and candidate // 2 >= self.stretch_count:
            candidate //= 2
            if self.can_be_base(candidate):
                base = candidate
        counts = self._shared_out(base) * (intervals // base)
        stretch, step = ragged_indices(counts)
        lines = self.position(self.weights[stretch] + np.diff(self.weights)[stretch] * (step / counts[stretch]))
        lines[step == 0] = self.breaks[:-1]
        return np.append(lines, self.breaks[-1])


def graded_spacing(breaks: np.ndarray, foci: list[Focus], is_periodic: bool, scales: Scales) -> Spacing:
    """Return the spacing that some foci of one coordinate ask for."""
    low, high = breaks[[0, -1]]
    table = _distinct(foci, breaks, scales)
    if np.count_nonzero(table[:, 3] > 1) > _MOST_SINGULAR_FOCI:
        table = table[table[:, 3] == 1]
    if is_periodic:
        table = np.concatenate([table + [shift, shift, 0, 0] for shift in (low - high, 0, high - low)])

    at = _table_points(breaks, table, scales)
    middles = (at[:-1] + at[1:]) / 2
    steps = np.full(len(middles), (high - low) / _BACKGROUND_WEIGHT)
    for start in range(0, len(table), _FOCI_PER_BATCH):
        first, last, width, power = table[start : start + _FOCI_PER_BATCH].T[..., None]
        distance = np.maximum(np.maximum(first - middles, middles - last), 0)
        far = width + distance
        steps = np.minimum(steps, (far * ((distance + scales.finest) / far) ** (1 - 1 / power)).min(axis=0))
    weights = np.concatenate([[0], np.cumsum(np.diff(at) / steps)])
    return Spacing(breaks, weights[np.searchsorted(at, breaks)], lambda weight: np.interp(weight, weights, at))


def _distinct(foci: list[Focus], breaks: np.ndarray, scales: Scales) -> np.ndarray:
    """Return rows of (low, high, width, power). Of foci that differ only in width, the narrowest does for all."""
    narrowest: dict[tuple[float, float, float], float] = {}
    for focus in foci:
        key = (focus.low, focus.high, round(focus.power, 2))
        narrowest[key] = max(min(focus.width, narrowest.get(key, np.inf)), scales.finest)
    table = np.array([(low, high, width, power) for (low, high, power), width in narrowest.items()]).reshape(-1, 4)
    # A focus on a vertex is at a rounded coordinate, whereas its break is where the user put it.
    nearest = breaks[np.searchsorted((breaks[:-1] + breaks[1:]) / 2, table[:, :2])]
    table[:, :2] = np.where(np.abs(table[:, :2] - nearest) <= scales.tolerance, nearest, table[:, :2])
    return table


def _table_points(breaks: np.ndarray, foci: np.ndarray, scales: Scales) -> np.ndarray:
    """Return coordinates that include the breaks, and between which the density is nearly constant."""
    low, high = breaks[[0, -1]]
    ends, focus_of_end = np.unique(foci[:, :2], return_inverse=True)
    nearest = np.full(len(ends), np.inf)
    np.minimum.at(
        nearest, focus_of_end.reshape(-1, 2), np.where(foci[:, 3] > 1, scales.finest, foci[:, 2])[:, None] / 8
    )

    points = [breaks, np.linspace(low, high, _EVEN_TABLE_POINTS), ends]
    gaps = np.diff(ends, prepend=-np.inf, append=np.inf).clip(max=high - low)
    for sign, reach in ((-1, gaps[:-1]), (1, gaps[1:])):
        counts = np.ceil(np.log(np.maximum(reach / nearest, 1)) / np.log(_TABLE_RATIO)).astype(int)
        end, step = ragged_indices(counts)
        points.append(ends[end] + sign * nearest[end] * _TABLE_RATIO**step)
    return np.unique(np.concatenate(points).clip(low, high))


def spacing_by_hand(what: str, breaks: np.ndarray, function: Stretching) -> Spacing:
    """Return the spacing that a user's stretching gives. Its lines shift a little, to pass through any breaks."""
    ends: Range = (breaks[0], breaks[-1])

    def position(shares: np.ndarray) -> np.ndarray:
        return ends[0] + (ends[1] - ends[0]) * stretched(what, function, shares)

    low = np.zeros(len(breaks) - 2)
    high = np.ones(len(low))
    for _ in range(_BISECTIONS if len(low) else 0):
        middle = (low + high) / 2
        is_below = position(middle) < breaks[1:-1]
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return Spacing(breaks, np.concatenate([[0], high, [1]]), position, _FAIR_SHARE_BY_HAND)
