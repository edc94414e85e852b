"""The analysis of grid convergence: is the grid fine enough?

This module reads a variable and the evidence of its reliability from a dataset. `verdicts` judges each ladder.
"""

import numpy as np
import xarray as xr

from bench.analysis.results import ResultBuilder, from_store, squeeze_like
from bench.analysis.series import SERIES, accuracy_of, converged, each_series, ladders, stored_or
from bench.analysis.verdicts import Measurements, Verdict, judge
from bench.errors import real
from bench.extrapolation import FEWEST_GRIDS
from bench.schema import FLUX_ACCURACY, iteration_error_name
from bench.store.reader import with_all_dimensions

ERROR_NORMS = ("error_max", "error_mean", "error_l2")
"""The stored norms of the error against a problem's exact solution."""
_LARGEST_FACTOR = 1 - 1e-9
"""A convergence factor is capped at this, so that 1 / (1 - factor) is finite."""
_MUCH_LOOSER = 10
"""A result serves as the exact one for those whose tolerance is more than this many times its own."""


@from_store
def grid_convergence(ds: xr.Dataset, variable: str, accuracy: float | None = None) -> xr.Dataset:
    """Judge a quantity, or an error norm, on each ladder of similar grids.

    `accuracy` is relative for a quantity, and absolute for an error norm. The default is the study's, or else 0.01.
    See docs/analysis.md.
    """
    full = with_all_dimensions(ds)
    accuracy = real("accuracy", accuracy_of(ds, accuracy), above=0)
    values = converged(full, variable)
    named_ladders = ladders(values)
    measurements = _read_measurements(full, values)
    result = ResultBuilder(Verdict(), values, SERIES, named_ladders)
    for cell, ladder, index in each_series(values, named_ladders):
        count = len(ladder.M)
        if count < FEWEST_GRIDS:
            verdict = Verdict(message=f"too few grids: {count} converged with one ratio M/N, and 3 are needed")
        else:
            verdict = judge(ladder, measurements.select(index), values.name in ERROR_NORMS, accuracy)
        verdict.points = count
        result.put(cell, verdict)
    return squeeze_like(result.dataset(), ds).assign_attrs(variable=values.name, accuracy=accuracy)


def _read_measurements(ds: xr.Dataset, values: xr.DataArray) -> Measurements:
    """Gather what a verdict needs, for every task. An old store or a user's dataset may lack any of it."""

    def stored(name: str) -> np.ndarray:
        return stored_or(np.nan, ds, name, values.shape)

    solution_range = stored("solution_range")
    if values.name in ERROR_NORMS:
        iteration_error = stored("iteration_error") * solution_range
        inexact = np.zeros(values.shape, bool)
    else:
        iteration_error = stored(iteration_error_name(str(values.name)))
        lost_in_rounding = np.isinf(iteration_error)
        fluxes_are_off = stored("flux_error") > FLUX_ACCURACY
        has_moved = np.abs(iteration_error) > FLUX_ACCURACY * np.abs(values.values)
        inexact = lost_in_rounding | (fluxes_are_off & has_moved)

    measured = np.isfinite(iteration_error)
    estimated = np.nan_to_num(_estimate_iteration_error(ds, values))
    return Measurements(
        values=values.values,
        iteration_error=np.where(measured, iteration_error, estimated),
        measured=measured,
        solution_range=np.nan_to_num(solution_range, nan=1),
        unresolved=stored("unresolved") > 0,
        off_grid=stored("off_grid") != 0,  # NaN counts too, so results that do not say are judged with caution.
        corner_offset=np.nan_to_num(stored("corner_offset")),
        source_offset=np.nan_to_num(stored("source_offset")),
        inexact=inexact,
    )


def _estimate_iteration_error(ds: xr.Dataset, values: xr.DataArray) -> np.ndarray:
    """Estimate the size of each value's iteration error, for results in which it was not measured.

    The distance to the same task at a much tighter tolerance shows it. Failing that, it is taken to be
    residual / (1 - convergence factor) times the value, or for an error norm, times a solution of size one.
    """
    if "residual" not in ds:
        return np.zeros(values.shape)
    factor = ds.convergence_factor.fillna(0).clip(0, _LARGEST_FACTOR) if "convergence_factor" in ds else 0
    magnitude = 1 if values.name in ERROR_NORMS else abs(values)
    from_residual = (ds.residual / (1 - factor) * magnitude).values

    tolerances = values.tolerance.values
    tightest = int(values.tolerance.fillna(0).values.argmin())
    from_tightest = np.abs(values.values - values.values[..., [tightest]])
    is_much_looser = tolerances > _MUCH_LOOSER * tolerances[tightest]
    return np.where(is_much_looser & np.isfinite(from_tightest), from_tightest, from_residual)
