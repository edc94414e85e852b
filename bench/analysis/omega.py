"""Find the best relaxation factor ω in each scan, and fit how it depends on the grid.

SOR's iteration count falls steeply towards the optimum and rises more gently beyond it, so the minimum is usually a
corner between two flanks. The curve also ripples, so an ω between the scanned ones may do worse than they do, and is
offered only where that is unlikely. The thresholds for this are tuned.

In the helpers, `omegas` are a scan's values of ω in rising order, `costs` are the variable to be minimised, infinite
where the task failed, and `best` is the position of the first least cost.
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bench.analysis.results import ResultBuilder, from_store, squeeze_like
from bench.analysis.series import SERIES, converged, each_series, ladders
from bench.extrapolation import FEWEST_GRIDS
from bench.schema import OMEGA_AXIS
from bench.status import CODES, Status
from bench.store.reader import takes_omega, with_all_dimensions

SCAN_DIMS = ("problem", "method", "M", "N", "tolerance")
"""The dimensions that stay fixed along a scan."""
_FAILED = [CODES[status] for status in (Status.MAX_ITERATIONS, Status.DIVERGED, Status.STAGNATED, Status.TIMEOUT)]
"""A task that ended in one of these ways counts as infinitely costly, and so can bracket the optimum."""
_NO_STATUS = -1
"""The code, unlike any real one, that tasks get if the dataset has no status."""
_FEWEST_POINTS = 3
"""It takes three values of ω to bracket a minimum."""
_RIPPLE = 0.01
_TIME_RIPPLE = 0.05
"""A cost within this share of the least is as good as the least. Times, being noisy, get the larger share."""
_PARABOLA_POINTS = 5
"""A parabola is fitted to this many points, centred on the best one."""
_PARABOLA_MISFIT = 0.02
"""The minimum is smooth if the parabola misses none of them by as much as this share of their range."""
_VERTEX_GAIN = 3
"""The vertex must also lie below the best scanned cost by this many times the largest miss."""
_DEEP_CORNER_RISE = 1.08
_DEEP_CORNER_COST = 100
"""A corner is deeper than the ripple if the costs on both sides exceed the least by this factor, and the least
exceeds this many iterations."""
_UNCONVERGED_RANK = 1e300
"""This ranks a task that did not converge behind all that did, but ahead of one that was never planned."""


@dataclass
class _Optimum:
    """The result for one scan. The fields are the variables of `optimal_omega`; see docs/analysis.md."""

    omega: float = math.nan
    corner: float = math.nan
    uncertainty: float = math.nan
    low: float = math.nan
    high: float = math.nan
    omega_scan: float = math.nan
    best: float = math.nan
    """The least cost. In the result it takes the name of the variable that was minimised."""
    omega_theory: float = math.nan
    at_edge: bool = False
    message: str = ""
    points: int = 0


@dataclass
class _ModelFit:
    """The result for one ladder. The fields are the variables of `fit_omega_model`."""

    alpha: float = math.nan
    beta: float = math.nan
    alpha_error: float = math.nan
    beta_error: float = math.nan
    message: str = ""
    points: int = 0


def _smooth_minimum(omegas: np.ndarray, costs: np.ndarray, best: int) -> float | None:
    """Return the ω at the vertex of a parabola round the best point, if it fits closely and promises a gain."""
    reach = _PARABOLA_POINTS // 2
    near = slice(max(best - reach, 0), best + reach + 1)
    if len(costs[near]) < _PARABOLA_POINTS or not np.isfinite(costs[near]).all():
        return None
    parabola = np.polynomial.Polynomial.fit(omegas[near], costs[near], 2)
    misfit = np.abs(parabola(omegas[near]) - costs[near]).max()
    vertex = float(np.clip(parabola.deriv().roots()[0], omegas[best - 1], omegas[best + 1]))
    fits_closely = misfit < _PARABOLA_MISFIT * np.ptp(costs[near])
    if fits_closely and parabola(vertex) + _VERTEX_GAIN * misfit <= costs[best]:
        return vertex
    return None


def _corner(omegas: np.ndarray, costs: np.ndarray, best: int) -> float:
    """Return the ω at which the two flanks meet, or the best scanned ω if they do not meet below it.

    The corner may lie in the interval on either side of the best point. For each of the two, the segments before and
    after it are extended until they cross.
    """
    with np.errstate(invalid="ignore"):
        slopes = np.diff(costs) / np.diff(omegas)
    candidates = [(costs[best], omegas[best])]
    for left in (best - 1, best):
        if not 0 < left < len(slopes) - 1:
            continue
        falling = slopes[left - 1]
        rising = slopes[left + 1]
        if not (-np.inf < falling < 0 and 0 < rising < np.inf):
            continue
        width = omegas[left + 1] - omegas[left]
        step = (costs[left + 1] - costs[left] - rising * width) / (falling - rising)
        if 0 <= step <= width:
            candidates.append((costs[left] + falling * step, omegas[left] + step))
    _, omega = min(candidates)
    return omega


def _refine(omegas: np.ndarray, costs: np.ndarray, best: int) -> tuple[float, float]:
    """Return the ω to recommend and the ω of the corner, for a minimum inside the scan."""
    ties = np.flatnonzero(costs == costs[best])
    is_plateau = len(ties) > 1 and (np.diff(ties) == 1).all()
    if is_plateau:
        middle = ties[(len(ties) - 1) // 2]
        return omegas[middle], (omegas[best] + omegas[ties[-1]]) / 2
    vertex = _smooth_minimum(omegas, costs, best)
    if vertex:
        return vertex, vertex
    return omegas[best], _corner(omegas, costs, best)


def _locate_optimum(omegas: np.ndarray, costs: np.ndarray, unfinished: bool, ripple: float) -> _Optimum:
    """Find the optimum of one scan. Costs within the share `ripple` of the least count as equally good."""
    count = int(np.isfinite(costs).sum())
    if count < _FEWEST_POINTS:
        return _Optimum(points=count, message=f"too few points: {count} values of ω converged, and 3 are needed")
    best = int(costs.argmin())
    least = costs[best]
    optimum = _Optimum(omega=omegas[best], omega_scan=omegas[best], best=least, points=count)
    if best == 0 or costs[-1] == least:
        side = "below" if best == 0 else "above"
        optimum.at_edge = True
        optimum.message = f"the best ω is at the scan's edge; extend the scan {side} it"
        return optimum

    optimum.omega, optimum.corner = _refine(omegas, costs, best)
    as_good = np.flatnonzero(costs <= least + ripple * least)
    below = max(as_good[0] - 1, 0)
    above = min(as_good[-1] + 1, len(omegas) - 1)
    two_neighbours = len(as_good) == 2 and as_good[1] == as_good[0] + 1
    is_deep = min(costs[below], costs[above]) > _DEEP_CORNER_RISE * least and least > _DEEP_CORNER_COST
    if two_neighbours and is_deep:
        # Two points that do equally well lie on either side of the corner, so their midpoint does better.
        optimum.omega = omegas[as_good].mean()

    optimum.low = omegas[below]
    optimum.high = omegas[above]
    optimum.uncertainty = max(optimum.omega - optimum.low, optimum.high - optimum.omega)
    if unfinished:
        optimum.message = "the scan is incomplete"
    return optimum


def _is_flat(costs: np.ndarray) -> bool:
    return bool(len(costs) >= _FEWEST_POINTS and np.isfinite(costs).all() and np.ptp(costs) == 0)


@from_store
def optimal_omega(ds: xr.Dataset, variable: str = "iterations") -> xr.Dataset:
    """Find the ω that minimises a variable, with theory beside it.

    The optimum lies between `low` and `high`, the scanned points on either side of those that do as well
    as the best; `uncertainty` is the distance to the further one. `corner` estimates where the curve's two
    flanks meet, for fits.
    """
    full = with_all_dimensions(ds).sortby("omega")
    values = converged(full, variable).transpose(*SCAN_DIMS, "omega")

    def stored(name: str, default: float) -> np.ndarray:
        return full[name].transpose(*values.dims).values if name in full else np.full(values.shape, default)

    omegas = values.omega.values
    all_costs = values.values
    status = stored("status", _NO_STATUS)
    theory = stored("omega_theory", np.nan)
    method_takes_omega = takes_omega(full)
    ripple = _TIME_RIPPLE if "time" in str(values.name) else _RIPPLE

    result = ResultBuilder(_Optimum(), values, SCAN_DIMS)
    is_planned = (status != CODES[Status.NOT_PLANNED]).any(axis=-1)
    for cell in map(tuple, np.argwhere(is_planned)):
        costs = np.where(np.isin(status[cell], _FAILED), np.inf, all_costs[cell])
        known = ~np.isnan(costs) & ~np.isnan(omegas)
        method = cell[SCAN_DIMS.index("method")]
        if not method_takes_omega[method]:
            optimum = _Optimum(message="the method takes no ω")
        elif _is_flat(costs[known]):
            optimum = _Optimum(message="ω makes no difference here")
        else:
            unfinished = bool((status[cell] == CODES[Status.PENDING]).any())
            optimum = _locate_optimum(omegas[known], costs[known], unfinished, ripple)
            optimum.omega_theory = np.fmax.reduce(theory[cell])  # fmax skips the NaN of tasks that have not run.
        result.put(cell, optimum)
    return squeeze_like(result.dataset(), ds).rename(best=values.name)


@from_store
def at_best_omega(ds: xr.Dataset) -> xr.Dataset:
    """Keep each scan's task with the fewest iterations. The ω axis becomes the single label NaN."""
    full = with_all_dimensions(ds)
    rank = converged(full, "iterations")
    if "status" in full:
        # If nothing converged, any task that was planned stands for the scan.
        rank = rank.fillna(_UNCONVERGED_RANK).where(full.status != CODES[Status.NOT_PLANNED])
    best = full.isel(omega=rank.fillna(np.inf).argmin("omega")).drop_vars("omega")  # type: ignore[arg-type]
    return with_all_dimensions(best)


def _fit_model(M: np.ndarray, omegas: np.ndarray, deviations: np.ndarray) -> _ModelFit:
    """Fit the model by weighted least squares to optimal `omegas`, whose standard deviations are given."""
    x = np.sin(np.pi / M)
    y = 2 / omegas - 1
    weights = omegas**2 / (2 * deviations)  # This is 1/σ of y, since |dy/dω| = 2/ω².
    (alpha, beta), covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
    reduced_chi_square = np.sum((weights * (y - alpha * x - beta)) ** 2) / (len(x) - 2)
    alpha_error, beta_error = np.sqrt(covariance.diagonal() * max(reduced_chi_square, 1))
    return _ModelFit(alpha, beta, alpha_error, beta_error)


@from_store
def fit_omega_model(ds: xr.Dataset) -> xr.Dataset:
    """Fit 2/ω - 1 = α·sin(π/M) + β to the optimal ω along each ladder of grids.

    The standard errors hold the scatter about the line or the scans' resolution, whichever is larger.
    """
    optima = optimal_omega(with_all_dimensions(ds))
    # Ladders are found in arrays of all six dimensions, so the ω axis is put back, with length one.
    corners = optima.corner.where(~optima.at_edge).rename("optimum").expand_dims(omega=[np.nan], axis=OMEGA_AXIS)
    # This is the standard deviation of an optimum that is equally likely anywhere from `low` to `high`.
    deviations = np.expand_dims(((optima.high - optima.low) / np.sqrt(12)).values, OMEGA_AXIS)

    named_ladders = ladders(corners)
    result = ResultBuilder(_ModelFit(), corners, SERIES, named_ladders)
    for cell, ladder, index in each_series(corners, named_ladders):
        count = len(ladder.M)
        if count < FEWEST_GRIDS:
            fit = _ModelFit(message=f"too few grids: {count} have an optimum inside the scan, and 3 are needed")
        else:
            fit = _fit_model(ladder.M, corners.values[index], deviations[index])
        fit.points = count
        result.put(cell, fit)
    return squeeze_like(result.dataset().squeeze("omega", drop=True), ds)
