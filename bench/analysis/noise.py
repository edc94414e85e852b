"""The one rule for timing noise, which races, crossovers, power laws and `compare` share."""

from typing import Any

import numpy as np

_SPREADS, _LEAST_RATIO, _LEAST_SECONDS = 3, 1.2, 3e-4
"""A change in time must exceed this many combined spreads, this ratio and this difference."""
BLIND_RATIO, _BLIND_SECONDS = 2, 1e-2
"""The same for tasks without repeats, whose noise is unknown."""


def differ(first: Any, first_spread: Any, second: Any, second_spread: Any) -> Any:
    """Say where two times differ beyond noise. A spread is NaN for a single run."""
    noise, gap = np.hypot(first_spread, second_spread), np.abs(second - first)
    factor = np.maximum(first, second) / np.minimum(first, second)
    blind = (factor > BLIND_RATIO) & (gap > _BLIND_SECONDS)
    known = (factor > _LEAST_RATIO) & (gap > np.maximum(_SPREADS * noise, _LEAST_SECONDS))
    return np.where(np.isnan(noise), blind, known)


def measurable(time: Any, spread: Any) -> Any:
    """Say where a time differs from none at all."""
    return differ(time * 1e-9, spread, time, 0.0)
