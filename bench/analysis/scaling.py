"""How does the cost grow, and which method is cheapest where?"""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis.series import SERIES, Answers, along, converged, ladders, like
from bench.errors import InputError, real
from bench.store.reader import complete

_SETTLED = 0.2  # the most by which the last two local exponents of an asymptotic ladder differ
_CLEAR = math.log(1.1)  # a lead that is more than timing noise


def _positive(ds: xr.Dataset, variable: str) -> xr.DataArray:
    values = converged(complete(ds), variable)
    return values.where(values > 0)


def power_law(ds: xr.Dataset, variable: str = "time", confidence: float = 0.95) -> xr.Dataset:
    """Fit variable = prefactor · sizeᵉ along each ladder of grids, where size is √(M·N).

    `low` and `high` are Student's interval for the exponent. `local_exponent` is the slope from each
    grid's predecessor, and `asymptotic` says that the last two agree with each other and with the fit.
    """
    from scipy.special import stdtrit

    if not real("confidence", confidence, above=0) < 1:
        raise InputError(f"confidence is {confidence!r}; give a fraction, such as 0.95")
    values = _positive(ds, variable)
    found, numbers = ladders(values, lines=True), ("exponent", "low", "high", "prefactor", "last_exponent")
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
        margin, slopes = stdtrit(count - 2, (1 + confidence) / 2) * error, np.diff(y) / np.diff(x)
        local[place][np.searchsorted(sizes, ladder.sizes[1:])] = slopes
        asymptotic = np.ptp([*slopes[-2:], exponent]) <= _SETTLED
        message = (
            ""
            if asymptotic
            else f"not yet asymptotic: the last local exponents are {slopes[-2]:.2f} and {slopes[-1]:.2f}"
        )
        answers.put(place, exponent=exponent, low=exponent - margin, high=exponent + margin, prefactor=math.exp(offset))
        answers.put(place, last_exponent=slopes[-1], asymptotic=asymptotic, message=message)
    result = answers.dataset().assign(local_exponent=((*SERIES, "ladder", "size"), local)).assign_coords(size=sizes)
    return like(result, ds).assign_attrs(variable=values.name, confidence=confidence)


def crossovers(ds: xr.Dataset, variable: str = "time") -> xr.Dataset:
    """List the sizes above which one method beats another, between grids where each leads by 10%.

    Nothing is extrapolated: `size` is interpolated between the measured `low` and `high`.
    """
    values = _positive(ds, variable)
    names, found = values.method.values, ladders(values, lines=True)
    columns = ("problem", "omega", "tolerance", "ladder", "faster_below", "faster_above", "size", "low", "high")
    listed: list[tuple[Any, ...]] = []
    for p, w, t in np.ndindex(*(values.sizes[name] for name in ("problem", "omega", "tolerance"))):
        labels = (values.problem.values[p], values.omega.values[w], values.tolerance.values[t])
        for (name, ladder), (a, b) in itertools.product(found.items(), itertools.combinations(range(len(names)), 2)):
            costs = np.log(values.values[p][:, ladder.rows, ladder.columns, w, t])
            clear = np.abs(costs[a] - costs[b]) > _CLEAR
            lead, sizes = (costs[a] - costs[b])[clear], ladder.sizes[clear]
            for k in np.flatnonzero(lead[:-1] * lead[1:] < 0):
                size = sizes[k] * (sizes[k + 1] / sizes[k]) ** (lead[k] / (lead[k] - lead[k + 1]))
                pair = (names[a], names[b]) if lead[k] < 0 else (names[b], names[a])
                listed.append((*labels, name, *pair, size, sizes[k], sizes[k + 1]))
    return xr.Dataset({name: ("crossover", [row[k] for row in listed]) for k, name in enumerate(columns)})


def work_precision(ds: xr.Dataset, error: str = "error_l2", work: str = "time") -> xr.Dataset:
    """Pair each task's `work` with its `error`. A task is `efficient` if none of its method beats it in both."""
    errors, costs = _positive(ds, error), _positive(ds, work)
    efficient = np.zeros(errors.shape, bool)
    for place in np.ndindex(*errors.shape[:2]):
        e, c = errors.values[place].ravel(), costs.values[place].ravel()
        order = np.lexsort((e, c))
        order = order[np.isfinite(e + c)[order]]
        efficient[place].flat[order] = e[order] < np.minimum.accumulate(np.r_[np.inf, e[order]])[:-1]
    return like(xr.Dataset({"work": costs, "error": errors, "efficient": errors.copy(data=efficient).drop_attrs()}), ds)
