"""Confidence intervals for a median time, from the order statistics of its repeats.

They assume nothing about the noise but that repeats are independent. The number of repeats that fall below the true
median is then binomial, with a probability of one half.
"""

import math
from contextlib import suppress

import numpy as np
import xarray as xr

from bench.analysis.results import from_store, squeeze_like
from bench.analysis.series import converged, options_of, with_costs
from bench.errors import InputError, share
from bench.schema import DIMENSIONS
from bench.store.reader import samples, with_all_dimensions

REPEATS_FOR_INTERVAL = 6
"""The fewest repeats that give a 95% interval for a median. All advice on repeats names this number."""
_SAME_TIME = 1e-9
"""The relative tolerance to which a dataset's time must equal the median of the repeats in its store."""


def _narrowest_interval(count: int, confidence: float) -> tuple[int, float]:
    """Return the largest k, and its coverage, such that the median lies between the k-th least and greatest repeat.

    The coverage is the probability of that, and is at least `confidence`. If `count` repeats are too few, k is 0.
    """
    rank = 0
    coverage = math.nan
    outcomes_in_tail = 0
    while rank < count / 2:
        outcomes_in_tail += math.comb(count, rank)
        next_coverage = 1 - 2 * outcomes_in_tail / 2**count
        if next_coverage < confidence:
            break
        rank += 1
        coverage = next_coverage
    return rank, coverage


@from_store
def median_time(ds: xr.Dataset, confidence: float = 0.95) -> xr.Dataset:
    """Return each converged task's median `time`, with an interval from `low` to `high` between two of its repeats.

    `coverage` is the interval's own confidence, which is at least that asked for. 95% takes six repeats.
    """
    full = with_all_dimensions(ds)
    confidence = share("confidence", confidence)
    time = converged(full, "time")
    labels = {name: full[name].values for name in DIMENSIONS}
    # The repeats lie along the last axis. Sorting puts the missing ones, which are NaN, at its end.
    repeats = np.sort(samples(ds).reset_coords(drop=True).reindex(labels).values)
    counts = np.where(time.notnull(), np.isfinite(repeats).sum(axis=-1), 0)

    low, high, coverage = np.full((3, *counts.shape), np.nan)
    for count in set(counts.ravel().tolist()) - {0}:
        cells = counts == count
        ordered = repeats[cells][:, :count]
        if not np.allclose(np.median(ordered, axis=1), time.values[cells], rtol=_SAME_TIME, atol=0):
            raise InputError("the dataset's times are not those of its store; read it again, and leave them unchanged")
        rank, probability = _narrowest_interval(count, confidence)
        if rank:
            low[cells] = ordered[:, rank - 1]
            high[cells] = ordered[:, count - rank]
            coverage[cells] = probability

    arrays = {"low": low, "high": high, "coverage": coverage, "repeats": counts}
    variables = {name: (time.dims, array) for name, array in arrays.items()}
    return squeeze_like(xr.Dataset({"time": time, **variables}), ds)


def with_intervals(ds: xr.Dataset) -> xr.Dataset:
    """Return `with_costs` of a dataset, with a 95% interval for each time in `_time_low` and `_time_high`.

    Those are left out if there are too few repeats, or if the dataset's store, which holds them, is not at hand.
    """
    full = with_costs(ds)
    if options_of(ds).get("repeats", 1) >= REPEATS_FOR_INTERVAL:
        with suppress(InputError):
            medians = with_all_dimensions(median_time(ds))
            return full.assign(_time_low=medians.low, _time_high=medians.high)
    return full
