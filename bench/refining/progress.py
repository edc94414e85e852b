"""Judge what a ladder of grids has shown of a problem's quantities, and whether a finer grid is worth solving."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bench.extrapolation import FEWEST_GRIDS, Limit, estimate_limit

_COARSEST_VERDICT = 30
"""Nothing is settled on a grid whose √(M·N) is below this. Coarser grids can agree because they all miss the same."""
_COARSEST_GIVING_UP = 60
"""Nor is any quantity given up on one below this."""
_GROWTH_AT_A_SINGULARITY = 3
_GROWTH_ELSEWHERE = 4
"""A quantity has no limit after this many steady changes that do not shrink: fewer if a singularity explains them."""
_GRIDS_ROUND_ZERO = 3
"""A quantity tends to zero if its range has held zero on this many grids in a row."""
_ZERO_REDUCTION = 0.01
"""Its uncertainty must also have fallen to this share of its largest value on any grid."""
_HIDDEN_SAFETY = 3
"""The factor on the error that a strong singularity hides within the finest cell."""


class Step(NamedTuple):
    """What one grid gave."""

    M: int
    N: int
    values: dict[str, float]
    is_resolved: bool
    off_grid: bool = False
    corner_offset: float = 0.0

    @property
    def size(self) -> float:
        return math.sqrt(self.M * self.N)


class State(Enum):
    """How a quantity stands. Only an `OPEN` one can gain from a finer grid."""

    OPEN = auto()
    REACHED = auto()
    NO_LIMIT = auto()
    ZERO = auto()
    """It tends to zero, of which no relative accuracy can be had."""
    UNDEFINED = auto()
    """It is NaN or infinite."""
    TOO_SINGULAR = auto()
    """What no grid can resolve outweighs both the accuracy and the rest of the uncertainty."""


class Standing(NamedTuple):
    limit: Limit
    state: State


def resolved_steps(steps: Sequence[Step]) -> Sequence[Step]:
    """Return the steps after the last one that misses a feature. Such a grid solves another problem."""
    first = max((index + 1 for index, step in enumerate(steps) if not step.is_resolved), default=0)
    return steps[first:]


def _limit(steps: Sequence[Step], name: str) -> Limit:
    sizes = np.array([step.size for step in steps])
    values = np.array([step.values[name] for step in steps])
    off_grid = any(step.off_grid for step in steps[-FEWEST_GRIDS:])
    return estimate_limit(sizes, values, off_grid, np.array([step.corner_offset for step in steps]))


def standing(steps: Sequence[Step], name: str, accuracy: float, is_singular: bool, hidden_error: float = 0) -> Standing:
    """Judge one quantity, given at least one step.

    `is_singular` says that the problem has a point at which the gradient is infinite. `hidden_error` is the share by
    which all its grids may be off alike.
    """
    finest = steps[-1]
    recent = [step.values[name] for step in steps[-FEWEST_GRIDS:]]
    if not np.isfinite(recent).any() and finest.is_resolved and finest.size >= _COARSEST_GIVING_UP:
        return Standing(Limit(recent[-1], math.inf), State.UNDEFINED)
    steps = resolved_steps(steps)
    if len(steps) < FEWEST_GRIDS:
        return Standing(Limit(recent[-1], math.inf), State.OPEN)

    seen = _limit(steps, name)
    hidden = _HIDDEN_SAFETY * hidden_error * abs(seen.estimate)
    limit = seen._replace(uncertainty=seen.uncertainty + hidden)
    if limit.is_within(accuracy) and finest.size >= _COARSEST_VERDICT:
        return Standing(limit, State.REACHED)
    if finest.size < _COARSEST_GIVING_UP:
        return Standing(limit, State.OPEN)
    if _HIDDEN_SAFETY * hidden_error > accuracy and (
        seen.uncertainty < hidden or finest.size > 4 * _COARSEST_GIVING_UP
    ):
        return Standing(limit, State.TOO_SINGULAR)
    if seen.steady_growth >= (_GROWTH_AT_A_SINGULARITY if is_singular else _GROWTH_ELSEWHERE):
        return Standing(limit, State.NO_LIMIT)
    return Standing(limit, State.ZERO if _tends_to_zero(steps, name) else State.OPEN)


def _tends_to_zero(steps: Sequence[Step], name: str) -> bool:
    if len(steps) < FEWEST_GRIDS + _GRIDS_ROUND_ZERO - 1:
        return False
    limits = [_limit(steps[: len(steps) - back], name) for back in range(_GRIDS_ROUND_ZERO)]
    largest = max(abs(step.values[name]) for step in steps)
    holds_zero = all(abs(limit.estimate) <= limit.uncertainty for limit in limits)
    return holds_zero and limits[0].uncertainty <= _ZERO_REDUCTION * largest
