"""How does the cost grow, and which method is cheapest where?"""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis import noise
from bench.analysis.series import SERIES, Answers, Ladder, along, converged, from_store, ladders, like
from bench.errors import InputError, real
from bench.status import CODES, Status
from bench.store.reader import complete

_SETTLED = 0.2  # the most by which the last two local exponents of an asymptotic ladder differ
_CLEAR = math.log(1.1)  # a lead in anything but time
_SPENT = ("time", "iterations")
_TIMES = {"time": "iterations", "time_run": "iterations_run"}


def _positive(ds: xr.Dataset, variable: str) -> xr.DataArray:
    values = converged(complete(ds), variable)
    return values.where(values > 0)


def _beside(ds: xr.Dataset, name: str, default: float, like: xr.DataArray) -> np.ndarray:
    return ds[name].values if name in ds else np.full(like.shape, default)


def _slopes(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.diff(np.log(values)) / np.diff(np.log(sizes))


def _least_exponent(ladder: Ladder, iterations: np.ndarray) -> float:
    """Return the order at which nodes × iterations grow over a ladder's last three grids."""
    return ladder.directions + max(_slopes(ladder.sizes[-3::2], np.maximum(iterations[-3::2], 1))[0], 0)


@from_store
def power_law(ds: xr.Dataset, variable: str = "time", confidence: float = 0.95) -> xr.Dataset:
    """Fit variable = prefactor · sizeᵉ along each ladder of grids, where size is √(M·N).

    `low` and `high` are Student's interval for the exponent. `local_exponent` is the slope from each
    grid's predecessor, and `asymptotic` says that the last two agree with each other and with the fit.
    A time must also be above the noise, and grow about as fast as nodes × iterations: `least_exponent`.
    """
    from scipy.special import stdtrit

    if not real("confidence", confidence, above=0) < 1:
        raise InputError(f"confidence is {confidence!r}; give a fraction, such as 0.95")
    full = complete(ds)
    values = _positive(full, variable)
    found = ladders(values, lines=True)
    numbers = ("exponent", "low", "high", "prefactor", "last_exponent", "least_exponent")
    iterations = _beside(full, _TIMES.get(str(values.name), ""), 1, values)
    spreads = _beside(full, "time_spread", np.nan, values)
    answers = Answers(values, SERIES, found, **dict.fromkeys(numbers, np.nan), asymptotic=False, message="", points=0)
    sizes = np.unique(np.concatenate([ladder.sizes for ladder in found.values()]))
    local = np.full((*(values.sizes[name] for name in SERIES), len(found), len(sizes)), np.nan)
    for place, ladder, index in along(values, found):
        answers.put(place, points=(count := len(ladder.M)))
        if count < 3:
            answers.put(place, message=f"too few grids: {count} converged on one ladder, and 3 are needed")
            continue
        x, y = np.log(ladder.sizes), np.log(values.values[index])
        exponent, offset = np.polyfit(x, y, 1)
        error = math.sqrt(np.sum((y - exponent * x - offset) ** 2) / (count - 2) / np.sum((x - x.mean()) ** 2))
        margin, slopes = stdtrit(count - 2, (1 + confidence) / 2) * error, _slopes(ladder.sizes, values.values[index])
        local[place][np.searchsorted(sizes, ladder.sizes[1:])] = slopes
        doubt = ""
        if np.ptp([*slopes[-2:], exponent]) > _SETTLED:
            doubt = f"the last local exponents are {slopes[-2]:.2f} and {slopes[-1]:.2f}"
        if values.name in _TIMES:
            answers.put(place, least_exponent=(least := _least_exponent(ladder, iterations[index])))
            if not noise.measurable(values.values[index][-1], spreads[index][-1]):
                doubt = "the times are too short to tell from noise"
            if min(exponent, slopes[-1]) < least - _SETTLED:
                doubt = f"nodes × iterations grow at order {least:.1f}, so overhead still hides the law"
        answers.put(place, exponent=exponent, low=exponent - margin, high=exponent + margin, prefactor=math.exp(offset))
        answers.put(
            place, last_exponent=slopes[-1], asymptotic=not doubt, message=doubt and f"not yet asymptotic: {doubt}"
        )
    result = answers.dataset().assign(local_exponent=((*SERIES, "ladder", "size"), local)).assign_coords(size=sizes)
    return like(result, ds).assign_attrs(variable=values.name, confidence=confidence)


@from_store
def crossovers(ds: xr.Dataset, variable: str = "time") -> xr.Dataset:
    """List the sizes above which one method beats another, between grids where each clearly leads.

    Nothing is extrapolated: `size` is interpolated between the measured `low` and `high`.
    """
    full = complete(ds)
    values = _positive(full, variable)
    spreads = _beside(full, "time_spread", np.nan, values)
    names, found = values.method.values, ladders(values, lines=True)
    columns = ("problem", "omega", "tolerance", "ladder", "faster_below", "faster_above", "size", "low", "high")
    listed: list[tuple[Any, ...]] = []
    for p, w, t in np.ndindex(*(values.sizes[name] for name in ("problem", "omega", "tolerance"))):
        labels = (values.problem.values[p], values.omega.values[w], values.tolerance.values[t])
        for (name, ladder), (a, b) in itertools.product(found.items(), itertools.combinations(range(len(names)), 2)):
            raw, spread = (array[p][:, ladder.rows, ladder.columns, w, t] for array in (values.values, spreads))
            costs = np.log(raw)
            clear = np.abs(costs[a] - costs[b]) > _CLEAR
            if values.name in _TIMES:
                clear = noise.differ(raw[a], spread[a], raw[b], spread[b])
            lead, sizes = (costs[a] - costs[b])[clear], ladder.sizes[clear]
            for k in np.flatnonzero(lead[:-1] * lead[1:] < 0):
                size = sizes[k] * (sizes[k + 1] / sizes[k]) ** (lead[k] / (lead[k] - lead[k + 1]))
                pair = (names[a], names[b]) if lead[k] < 0 else (names[b], names[a])
                listed.append((*labels, name, *pair, size, sizes[k], sizes[k + 1]))
    return xr.Dataset({name: ("crossover", [row[k] for row in listed]) for k, name in enumerate(columns)})


@from_store
def work_precision(ds: xr.Dataset, error: str = "error_l2", work: str = "time") -> xr.Dataset:
    """Pair each task's `work` with its `error`. A task is `efficient` if none of its method beats it in both.

    `fmg(cycles=...)` is meant to stop short of the tolerance, so it counts whether it converged or not.
    """
    full = complete(ds)
    if {"status", "time_run", "iterations_run"} <= set(full.data_vars):
        limited = full.method.copy(
            data=[label.startswith("fmg(") and "cycles=" in label for label in full.method.values]
        )
        meant = (full.status == CODES[Status.MAX_ITERATIONS]) & limited
        spent = {name: full[f"{name}_run"].where(meant, full[name]) for name in _SPENT if name in full}
        full = full.assign(spent | {"status": full.status.where(~meant, CODES[Status.CONVERGED])})
    errors, costs = _positive(full, error), _positive(full, work)
    efficient = np.zeros(errors.shape, bool)
    for place in np.ndindex(*errors.shape[:2]):
        e, c = errors.values[place].ravel(), costs.values[place].ravel()
        order = np.lexsort((e, c))
        order = order[np.isfinite(e + c)[order]]
        efficient[place].flat[order] = e[order] < np.minimum.accumulate(np.r_[np.inf, e[order]])[:-1]
    return like(xr.Dataset({"work": costs, "error": errors, "efficient": errors.copy(data=efficient).drop_attrs()}), ds)
