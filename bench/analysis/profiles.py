"""Performance profiles (Dolan and Moré, 2002): many problems in one curve for each method."""

import numpy as np
import xarray as xr

from bench.analysis.results import from_store
from bench.analysis.series import converged
from bench.status import CODES, Status
from bench.store.reader import with_all_dimensions


@from_store
def performance_profile(ds: xr.Dataset, variable: str = "time") -> xr.Dataset:
    """Return the `share` of (problem, grid, tolerance) cases that each method solves within a `ratio` of the best.

    A share is a step function, given at 1 and at each ratio where one rises. A scan counts at its least value.
    A failure, or a case that a method did not run, is within no ratio. `solved` is the share at any ratio.
    """
    full = with_all_dimensions(ds)
    values = converged(full, variable).min("omega").transpose("method", ...)
    if "status" in full:
        tried = (~full.status.isin([CODES[Status.PENDING], CODES[Status.NOT_PLANNED]])).any("omega")
    else:
        tried = values.notnull()
    is_case = tried.any("method").transpose(*values.dims[1:]).values
    costs = values.values[:, is_case]  # The shape is (methods, cases), with NaN where a case was not solved.
    case_count = costs.shape[1]

    best = np.fmin.reduce(costs, initial=np.inf)
    with np.errstate(all="ignore"):
        # The best method has a ratio of 1 even if its cost is 0.
        ratios = np.sort(np.where(costs == best, 1, costs / best))
    steps = np.unique(np.r_[1, ratios[np.isfinite(ratios)]])
    cases_within = np.array([np.searchsorted(method_ratios, steps, "right") for method_ratios in ratios])
    cases_solved = np.isfinite(costs).sum(axis=1)
    return xr.Dataset(
        {
            "share": (("method", "ratio"), cases_within / max(case_count, 1)),
            "solved": ("method", cases_solved / max(case_count, 1)),
        },
        coords={"method": full.method.values, "ratio": steps},
        attrs={"cases": case_count, "variable": str(values.name)},
    )
