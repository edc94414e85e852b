"""Intervals for a median time that assume nothing about the noise but that repeats are independent."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis.series import converged, from_store, like
from bench.errors import InputError, share
from bench.schema import DIMENSIONS
from bench.store.reader import complete, samples


def _rank(count: int, confidence: float) -> tuple[int, float]:
    """Return k and the chance that the median lies between the k-th least and k-th greatest repeat; 0 if too few."""
    k, outside = 0, 0
    while k < count / 2 and 1 - 2 * (outside + math.comb(count, k)) / 2**count >= confidence:
        k, outside = k + 1, outside + math.comb(count, k)
    return k, 1 - 2 * outside / 2**count if k else math.nan


@from_store
def median_time(ds: Any, confidence: float = 0.95) -> xr.Dataset:
    """Return each converged task's median `time`, with an interval from `low` to `high` between two of its repeats.

    `coverage` is the interval's own confidence, which is at least that asked for. 95% takes six repeats.
    """
    full, confidence = complete(ds), share("confidence", confidence)
    time = converged(full, "time")
    repeats = samples(ds).reset_coords(drop=True).reindex({name: full[name].values for name in DIMENSIONS}).values
    repeats = np.sort(repeats)  # NaN last
    counts = np.where(time.notnull(), np.isfinite(repeats).sum(-1), 0)
    low, high, coverage = np.full((3, *counts.shape), np.nan)
    for count in set(counts.ravel().tolist()) - {0}:
        (k, chance), cells = _rank(count, confidence), counts == count
        if not np.allclose(np.median(repeats[cells][:, :count], 1), time.values[cells], 1e-9, 0):
            raise InputError("the dataset's times are not those of its store; read it again, and leave them unchanged")
        if k:
            low[cells], high[cells], coverage[cells] = repeats[cells][:, k - 1], repeats[cells][:, count - k], chance
    found = {"low": low, "high": high, "coverage": coverage, "repeats": counts}
    return like(xr.Dataset({"time": time} | {name: (time.dims, values) for name, values in found.items()}), ds)
