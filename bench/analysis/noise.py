"""The one rule for whether two times differ beyond noise, which races, crossovers, power laws and `compare` share.

Times are in seconds. A *spread* is the standard deviation of a time over its repeats, and NaN for a single run.
The thresholds are tuned.
"""

from typing import TypeAlias

import numpy as np

Seconds: TypeAlias = float | np.ndarray

_LEAST_SPREADS = 3
_LEAST_RATIO = 1.2
_LEAST_SECONDS = 3e-4
"""Two times must differ by more than this many combined spreads, this ratio, and this difference."""
SINGLE_RUN_RATIO = 2
_SINGLE_RUN_SECONDS = 1e-2
"""The ratio and the difference for tasks without repeats, whose noise is unknown."""
_NEGLIGIBLE_SHARE = 1e-9
"""This share of a time stands in for no time at all, since a true zero would be divided by."""


def differ(first: Seconds, first_spread: Seconds, second: Seconds, second_spread: Seconds) -> np.ndarray:
    """Flag where two times differ beyond noise. The arguments are broadcast together."""
    noise = np.hypot(first_spread, second_spread)
    gap = np.abs(second - first)
    ratio = np.maximum(first, second) / np.minimum(first, second)
    without_repeats = (ratio > SINGLE_RUN_RATIO) & (gap > _SINGLE_RUN_SECONDS)
    with_repeats = (ratio > _LEAST_RATIO) & (gap > np.maximum(_LEAST_SPREADS * noise, _LEAST_SECONDS))
    return np.where(np.isnan(noise), without_repeats, with_repeats)


def measurable(time: Seconds, spread: Seconds) -> np.ndarray:
    """Flag where a time differs beyond noise from no time at all."""
    return differ(time * _NEGLIGIBLE_SHARE, spread, time, 0.0)
