"""Performance profiles (Dolan and Moré, 2002): many problems in one curve for each method."""

import numpy as np
import xarray as xr

from bench.analysis.series import converged, from_store
from bench.status import CODES, Status
from bench.store.reader import complete


@from_store
def performance_profile(ds: xr.Dataset, variable: str = "time") -> xr.Dataset:
    """Return the `share` of (problem, grid, tolerance) cases that each method solves within a `ratio` of the best.

    A share is a step function, given at 1 and at each ratio where one rises. A scan counts at its least value.
    A failure, or a case that a method did not run, is within no ratio. `solved` is the share at any ratio.
    """
    full = complete(ds)
    values = converged(full, variable).min("omega").transpose("method", ...)
    tried = values.notnull()
    if "status" in full:
        tried = (~full.status.isin([CODES[Status.PENDING], CODES[Status.NOT_PLANNED]])).any("omega")
    costs = values.values[:, tried.any("method").transpose(*values.dims[1:]).values]
    best = np.fmin.reduce(costs, initial=np.inf)
    with np.errstate(all="ignore"):
        ratios = np.sort(np.where(costs == best, 1, costs / best))
    steps, cases = np.unique(np.r_[1, ratios[np.isfinite(ratios)]]), costs.shape[1]
    within = np.array([np.searchsorted(row, steps, "right") for row in ratios])
    return xr.Dataset(
        {
            "share": (("method", "ratio"), within / max(cases, 1)),
            "solved": ("method", np.isfinite(costs).sum(1) / max(cases, 1)),
        },
        {"method": full.method.values, "ratio": steps},
        {"cases": cases, "variable": str(values.name)},
    )
