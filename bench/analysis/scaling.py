"""How cost grows with the grid: power laws, the sizes at which one method overtakes another, and work against error."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from bench.analysis import noise
from bench.analysis.results import ResultBuilder, from_store, squeeze_like
from bench.analysis.series import SERIES, Ladder, converged, each_series, ladders, stored_or
from bench.errors import InputError, real
from bench.extrapolation import FEWEST_GRIDS
from bench.status import CODES, Status
from bench.store.reader import with_all_dimensions

_SAME_EXPONENT = 0.2
"""Exponents that differ by no more than this are taken to agree. It is tuned."""
_CLEAR_LEAD = math.log(1.1)
"""In anything but time, a method leads if its rival costs 10% more. Times follow the rule in `noise`."""
_FEWEST_WORK_LEVELS = 3
_LEAST_ERROR_REDUCTION = 1.2
"""Work and error form a curve if a method has this many efficient tasks, and its error falls by this factor."""
_ITERATIONS_OF = {"time": "iterations", "time_run": "iterations_run"}
"""The variables that are times, each with the variable that counts the iterations done in that time."""


@dataclass
class _PowerLaw:
    """The result for one series. The fields are variables of `power_law`."""

    exponent: float = math.nan
    low: float = math.nan
    high: float = math.nan
    prefactor: float = math.nan
    last_exponent: float = math.nan
    least_exponent: float = math.nan
    asymptotic: bool = False
    message: str = ""
    points: int = 0


class _Crossover(NamedTuple):
    """One entry of the result of `crossovers`."""

    problem: str
    omega: float
    tolerance: float
    ladder: str
    faster_below: str
    faster_above: str
    size: float
    low: float
    high: float


class _LeadChange(NamedTuple):
    """A change of lead between two methods, at a `size` between the measured sizes `low` and `high`."""

    first_leads_below: bool
    size: float
    low: float
    high: float


def _positive(ds: xr.Dataset, variable: str) -> xr.DataArray:
    """Return the converged values that have a logarithm, and NaN elsewhere."""
    values = converged(with_all_dimensions(ds), variable)
    return values.where(values > 0)


def _log_slopes(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.diff(np.log(values)) / np.diff(np.log(sizes))


def _least_exponent(ladder: Ladder, iterations: np.ndarray) -> float:
    """Return the order at which nodes × iterations grow over a ladder's last three grids."""
    ends = slice(-3, None, 2)  # The first and the last of those three.
    iteration_exponent = _log_slopes(ladder.sizes[ends], np.maximum(iterations[ends], 1))[0]
    return ladder.directions + max(iteration_exponent, 0)


def _fit_power_law(sizes: np.ndarray, costs: np.ndarray, confidence: float) -> _PowerLaw:
    """Fit a straight line to log(cost) against log(size), with Student's interval for its slope."""
    from scipy.special import stdtrit

    x = np.log(sizes)
    y = np.log(costs)
    exponent, intercept = np.polyfit(x, y, 1)
    degrees_of_freedom = len(x) - 2
    residual_variance = np.sum((y - exponent * x - intercept) ** 2) / degrees_of_freedom
    standard_error = math.sqrt(residual_variance / np.sum((x - x.mean()) ** 2))
    half_width = stdtrit(degrees_of_freedom, (1 + confidence) / 2) * standard_error
    return _PowerLaw(exponent, exponent - half_width, exponent + half_width, math.exp(intercept), points=len(x))


def _why_not_asymptotic(law: _PowerLaw, slopes: np.ndarray, is_noise: bool) -> str:
    """Return the gravest reason to doubt that a fitted law holds on finer grids, or "" if there is none."""
    # Only a time has a least exponent. For other variables it is NaN, and the comparison is false.
    if min(law.exponent, slopes[-1]) < law.least_exponent - _SAME_EXPONENT:
        return f"nodes × iterations grow at order {law.least_exponent:.1f}, so overhead still hides the law"
    if is_noise:
        return "the times are too short to tell from noise"
    if np.ptp([*slopes[-2:], law.exponent]) > _SAME_EXPONENT:
        return f"the last local exponents are {slopes[-2]:.2f} and {slopes[-1]:.2f}"
    return ""


@from_store
def power_law(ds: xr.Dataset, variable: str = "time", confidence: float = 0.95) -> xr.Dataset:
    """Fit variable = prefactor · sizeᵉ along each ladder of grids, where size is √(M·N).

    `low` and `high` are Student's interval for the exponent. `local_exponent` is the slope from each
    grid's predecessor, and `asymptotic` says that the last two agree with each other and with the fit.
    A time must also be above the noise, and grow about as fast as nodes × iterations: `least_exponent`.
    """
    if not real("confidence", confidence, above=0) < 1:
        raise InputError(f"confidence is {confidence!r}; give a fraction, such as 0.95")
    full = with_all_dimensions(ds)
    values = _positive(full, variable)
    is_time = values.name in _ITERATIONS_OF
    iterations = stored_or(1, full, _ITERATIONS_OF.get(str(values.name), ""), values.shape)
    spreads = stored_or(np.nan, full, "time_spread", values.shape)

    named_ladders = ladders(values, lines=True)
    sizes = np.unique(np.concatenate([ladder.sizes for ladder in named_ladders.values()]))
    series_shape = [values.sizes[name] for name in SERIES]
    local_exponents = np.full((*series_shape, len(named_ladders), len(sizes)), np.nan)
    builder = ResultBuilder(_PowerLaw(), values, SERIES, named_ladders)
    for cell, ladder, index in each_series(values, named_ladders):
        count = len(ladder.M)
        if count < FEWEST_GRIDS:
            message = f"too few grids: {count} converged on one ladder, and 3 are needed"
            builder.put(cell, _PowerLaw(message=message, points=count))
            continue
        costs = values.values[index]
        law = _fit_power_law(ladder.sizes, costs, confidence)
        slopes = _log_slopes(ladder.sizes, costs)
        local_exponents[cell][np.searchsorted(sizes, ladder.sizes[1:])] = slopes
        law.last_exponent = slopes[-1]
        if is_time:
            law.least_exponent = _least_exponent(ladder, iterations[index])
        is_noise = is_time and not noise.measurable(costs[-1], spreads[index][-1])
        reason = _why_not_asymptotic(law, slopes, is_noise)
        if reason:
            law.message = f"not yet asymptotic: {reason}"
        else:
            law.asymptotic = True
        builder.put(cell, law)

    result = builder.dataset().assign(local_exponent=((*SERIES, "ladder", "size"), local_exponents))
    result = result.assign_coords(size=sizes)
    return squeeze_like(result, ds).assign_attrs(variable=values.name, confidence=confidence)


def _lead_changes(sizes: np.ndarray, costs: np.ndarray, spreads: np.ndarray, is_time: bool) -> Iterator[_LeadChange]:
    """Yield each change of lead between two methods, whose `costs` and `spreads` have the shape (2, grids).

    Grids on which neither clearly leads are skipped. Between the others, both costs are taken to be power laws.
    """
    log_costs = np.log(costs)
    log_ratios = log_costs[0] - log_costs[1]
    is_clear = noise.differ(costs[0], spreads[0], costs[1], spreads[1]) if is_time else np.abs(log_ratios) > _CLEAR_LEAD
    log_ratios = log_ratios[is_clear]
    sizes = sizes[is_clear]
    for k in np.flatnonzero(log_ratios[:-1] * log_ratios[1:] < 0):
        low, high = sizes[k : k + 2]
        fraction = log_ratios[k] / (log_ratios[k] - log_ratios[k + 1])
        yield _LeadChange(log_ratios[k] < 0, low * (high / low) ** fraction, low, high)


@from_store
def crossovers(ds: xr.Dataset, variable: str = "time") -> xr.Dataset:
    """List the sizes above which one method beats another, between grids where each clearly leads.

    Nothing is extrapolated: `size` is interpolated between the measured `low` and `high`.
    """
    full = with_all_dimensions(ds)
    values = _positive(full, variable)
    is_time = values.name in _ITERATIONS_OF
    all_spreads = stored_or(np.nan, full, "time_spread", values.shape)
    methods = values.method.values
    pairs = [list(pair) for pair in itertools.combinations(range(len(methods)), 2)]
    named_ladders = ladders(values, lines=True)

    entries = []
    case_shape = [values.sizes[name] for name in ("problem", "omega", "tolerance")]
    for problem, omega, tolerance in np.ndindex(*case_shape):
        labels = (values.problem.values[problem], values.omega.values[omega], values.tolerance.values[tolerance])
        for name, ladder in named_ladders.items():
            costs = values.values[problem][:, ladder.rows, ladder.columns, omega, tolerance]
            spreads = all_spreads[problem][:, ladder.rows, ladder.columns, omega, tolerance]
            for pair in pairs:
                for change in _lead_changes(ladder.sizes, costs[pair], spreads[pair], is_time):
                    first, second = methods[pair]
                    below, above = (first, second) if change.first_leads_below else (second, first)
                    entries.append(_Crossover(*labels, name, below, above, change.size, change.low, change.high))
    return xr.Dataset({name: ("crossover", [getattr(entry, name) for entry in entries]) for name in _Crossover._fields})


def _accept_fixed_cycles(ds: xr.Dataset) -> xr.Dataset:
    """Mark as converged the tasks of `fmg(cycles=...)` that ran all their cycles, with the work that they did."""
    if not {"status", "time_run", "iterations_run"} <= set(ds.data_vars):
        return ds
    has_fixed_cycles = [label.startswith("fmg(") and "cycles=" in label for label in ds.method.values]
    stopped_as_meant = (ds.status == CODES[Status.MAX_ITERATIONS]) & ds.method.copy(data=has_fixed_cycles)
    updated = {
        name: ds[f"{name}_run"].where(stopped_as_meant, ds[name]) for name in ("time", "iterations") if name in ds
    }
    updated["status"] = ds.status.where(~stopped_as_meant, CODES[Status.CONVERGED])
    return ds.assign(updated)


def _pareto_front(errors: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Flag the entries of two flat arrays whose error is less than that of every cheaper entry."""
    cheapest_first = np.lexsort((errors, costs))
    cheapest_first = cheapest_first[np.isfinite(errors + costs)[cheapest_first]]
    sorted_errors = errors[cheapest_first]
    least_error_before = np.minimum.accumulate(np.r_[np.inf, sorted_errors])[:-1]
    on_front = np.zeros(len(errors), bool)
    on_front[cheapest_first] = sorted_errors < least_error_before
    return on_front


@from_store
def work_precision(ds: xr.Dataset, error: str = "error_l2", work: str = "time") -> xr.Dataset:
    """Pair each task's `work` with its `error`. A task is `efficient` if none of its method beats it in both.

    `fmg(cycles=...)` is meant to stop short of the tolerance, so it counts whether it converged or not.
    """
    full = _accept_fixed_cycles(with_all_dimensions(ds))
    errors = _positive(full, error)
    costs = _positive(full, work)
    efficient = np.zeros(errors.shape, bool)
    for problem, method in np.ndindex(*errors.shape[:2]):
        on_front = _pareto_front(errors.values[problem, method].ravel(), costs.values[problem, method].ravel())
        efficient[problem, method] = on_front.reshape(errors.shape[2:])
    result = xr.Dataset({"work": costs, "error": errors, "efficient": errors.copy(data=efficient).drop_attrs()})
    return squeeze_like(result, ds)


def problems_with_curves(points: xr.Dataset) -> list[str]:
    """Return the problems on which more work buys a smaller error, given `work_precision` of a complete dataset."""
    errors = points.error.where(points.efficient)
    curve_dims = errors.dims[2:]  # all but the problem and the method
    has_enough_points = errors.count(curve_dims) >= _FEWEST_WORK_LEVELS
    error_falls = errors.min(curve_dims) < errors.max(curve_dims) / _LEAST_ERROR_REDUCTION
    return points.problem.values[(has_enough_points & error_falls).any("method").values].tolist()
