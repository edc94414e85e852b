"""The power laws of a study as the findings and the figures both show them, with the fits that `scaling` makes.

A `law` is a row of the result of `power_law`, with these entries added:

    variable        What grows, such as "time".
    tolerance       That of its tasks.
    grids           The (M, N) that converged.
    sizes, costs    Their sizes, and the variable on each.
    is_counted      Flags those that the fit uses. It leaves out times that are noise.
    failed_sizes    The grids on which the method failed.
    is_judged       Whether enough grids count for anything to be said of the exponent.
    is_quoted       Whether the fit is so close that its exponent is given, and its line drawn.
"""

import numpy as np
import xarray as xr

from bench.analysis import noise
from bench.analysis.scaling import power_law
from bench.analysis.series import Row, converged, has_failed, ladders, rows
from bench.extrapolation import FEWEST_GRIDS

_WIDEST_INTERVAL = 0.5
"""An interval of more than this either side of an exponent says nothing, so the last local slope is given instead."""


def _is_counted(ds: xr.Dataset, costs: xr.DataArray, scanned: bool) -> xr.DataArray:
    """Flag the costs that a fit may use. A time must be above the noise, and if it is the best of a scan, repeated."""
    if costs.name not in ("time", "time_run"):
        return costs.notnull()
    spreads = ds.time_spread
    is_timed = costs.copy(data=noise.measurable(costs.values, spreads.values))
    return is_timed & spreads.notnull() if scanned else is_timed


def judged_laws(ds: xr.Dataset, variable: str, scanned: bool) -> list[Row]:
    """Return a law for each series with three or more converged grids. The dataset has one ω and one tolerance.

    `scanned` says that it holds the best tasks of ω scans.
    """
    costs = converged(ds, variable)
    costs = costs.where(costs > 0)
    is_counted = _is_counted(ds, costs, scanned)
    failures = has_failed(ds)
    counted_only = ds.assign({costs.name: costs.where(is_counted)})
    fits = rows(power_law(counted_only, variable).drop_dims("size"))
    fit_of = {(fit["problem"], fit["method"], fit["ladder"]): fit for fit in fits}

    laws = []
    for name, ladder in ladders(costs, lines=True).items():
        for p, m in np.ndindex(*costs.shape[:2]):
            index = (p, m, ladder.rows, ladder.columns, 0, 0)
            has_cost = np.isfinite(costs.values[index])
            if has_cost.sum() < FEWEST_GRIDS:
                continue
            labels = {"problem": costs.problem.values[p], "method": costs.method.values[m], "ladder": name}
            law = fit_of.get(tuple(labels.values()), {"points": 0}) | labels
            law["variable"] = str(costs.name)
            law["tolerance"] = costs.tolerance.item()
            law["grids"] = list(zip(ladder.M[has_cost], costs.N.values[ladder.columns][has_cost], strict=True))
            law["sizes"] = ladder.sizes[has_cost]
            law["costs"] = costs.values[index][has_cost]
            law["is_counted"] = is_counted.values[index][has_cost]
            law["failed_sizes"] = ladder.sizes[failures.values[index]]
            law["is_judged"] = law["points"] >= FEWEST_GRIDS
            law["is_quoted"] = law["is_judged"] and law["high"] - law["exponent"] <= _WIDEST_INTERVAL
            laws.append(law)
    return laws


def exponent_of(law: Row) -> float:
    """Return the exponent that is given for a judged law: the fit's, or else the last local slope."""
    return law["exponent"] if law["is_quoted"] else law["last_exponent"]
