"""Is the grid fine enough, and which shape of grid is best?"""

import math
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis.richardson import gci
from bench.analysis.series import SERIES, Answers, Ladder, along, converged, ladders, like
from bench.errors import InputError, real
from bench.store.reader import complete

ERRORS = ("error_max", "error_mean", "error_l2")
_ROUND_OFF = 1e-11
_WARNINGS = {
    "oscillating": "the values oscillate, so the limit is unsure",
    "pre_asymptotic": "the order has not settled, so the ladder is not yet asymptotic",
    "polluted": "iteration error may pollute the result; tighten the tolerance",
}


def _iteration_error(ds: xr.Dataset, values: xr.DataArray) -> np.ndarray:
    """Estimate how far each value is from that of the exact discrete solution.

    A result at a tighter tolerance shows it. Otherwise it is residual / (1 - convergence factor) times
    the value; for an error norm, times a solution of size one.
    """
    if "residual" not in ds:
        return np.zeros(values.shape)
    factor = ds.convergence_factor.fillna(0).clip(0, 1 - 1e-9) if "convergence_factor" in ds else 0
    estimate = (ds.residual / (1 - factor) * (1 if values.name in ERRORS else abs(values))).values
    tightest = int(values.tolerance.fillna(0).values.argmin())
    seen = np.abs(values.values - values.values[..., [tightest]])
    return np.where(
        (values.tolerance.values > 10 * values.tolerance.values[tightest]) & np.isfinite(seen), seen, estimate
    )


def _judge(ladder: Ladder, values: np.ndarray, noise: np.ndarray, is_error: bool, accuracy: float) -> dict[str, Any]:
    h, size = 1 / ladder.sizes[::-1], np.abs(values).max()
    signal = values[-1] if is_error else abs(values[-1] - values[-2])
    answer: dict[str, Any] = {
        "value": values[-1],
        "finest_M": ladder.M[-1],
        "polluted": noise[-2:].max() > 0.1 * signal,
    }
    if (values[-1] if is_error else np.ptp(values[-3:])) <= _ROUND_OFF * (1 if is_error else size):
        message = "the grid makes no difference beyond round-off, so there is no order"
        limit = 0.0 if is_error else values[-1]
        answer.update(round_off=True, polluted=False, extrapolated=limit, gci_fine=0.0, message=message)
        errors = np.abs(values - limit) / (1 if is_error else size or 1)
    elif is_error:  # the limit is known to be zero, so each pair of grids gives an order
        orders = np.diff(np.log(np.maximum(values, 1e-300))) / -np.diff(np.log(ladder.sizes))
        answer.update(order=orders[-1], extrapolated=0.0, pre_asymptotic=abs(orders[-1] - orders[-2]) > 0.25)
        answer["oscillating"], errors = orders[-1] * orders[-2] < -0.04, values
        if np.abs(orders[-2:]).max() < 0.2:
            answer.update(order=math.nan, message="the error does not change with the grid, so something else sets it")
    else:
        finest = gci(h[:3], values[::-1][:3])
        before = gci(h[1:4], values[::-1][1:4]).order if len(values) > 3 else finest.order
        settled = abs(finest.order - before) <= 0.35 and 0.5 <= finest.order <= 2.5
        # An order above the scheme's is luck, and must not shrink the uncertainty.
        at_two = 1.25 * signal / ((h[1] / h[0]) ** 2 - 1) / abs(values[-1]) if values[-1] else math.inf
        index = finest.gci_fine if not finest.order > 2 else at_two
        if finest.oscillating and not math.isnan(index):
            index = max(index, np.ptp(values[-3:]) / 2 / size)
        answer.update(finest._asdict(), gci_fine=index, pre_asymptotic=not settled)
        answer["message"] = finest.message if math.isnan(finest.order) else ""
        errors = np.abs(values - finest.extrapolated) / (abs(finest.extrapolated) or size)
        errors = np.maximum(errors, index)
    met = np.logical_and.accumulate(errors[::-1] <= accuracy)[::-1]
    answer["grid_independent"] = met[-1]
    if met[-1]:
        answer["coarsest_M"] = ladder.M[met][0]
    elif answer.get("order", 0) > 0.3 and math.isfinite(errors[-1]):
        answer["needed_M"] = math.ceil(ladder.M[-1] * (errors[-1] / accuracy) ** (1 / min(answer["order"], 2)))
    notes = [answer.get("message"), *(text for name, text in _WARNINGS.items() if answer.get(name))]
    return answer | {"message": "; ".join(filter(None, notes))}


def grid_convergence(ds: xr.Dataset, variable: str, accuracy: float = 0.01) -> xr.Dataset:
    """Judge a quantity, or an error norm, on each ladder of similar grids.

    `accuracy` is relative for a quantity, and absolute for an error norm. See docs/analysis.md.
    """
    full, accuracy = complete(ds), real("accuracy", accuracy, above=0)
    values = converged(full, variable)
    found, noise = ladders(values), _iteration_error(full, values)
    numbers = ("order", "extrapolated", "gci_fine", "value", "finest_M", "coarsest_M", "needed_M")
    flags = ("grid_independent", "round_off", *_WARNINGS)
    answers = Answers(
        values, SERIES, found, **dict.fromkeys(numbers, np.nan), **dict.fromkeys(flags, False), message="", points=0
    )
    for place, ladder, index in along(values, found):
        if len(ladder.M) < 3:
            answer = {"message": f"too few grids: {len(ladder.M)} converged with one ratio M/N, and 3 are needed"}
        else:
            answer = _judge(ladder, values.values[index], noise[index], values.name in ERRORS, accuracy)
        answers.put(place, points=len(ladder.M), **answer)
    return like(answers.dataset(), ds).assign_attrs(variable=values.name, accuracy=accuracy)


def budget_grids(values: xr.DataArray, nodes: float | None) -> tuple[float, np.ndarray]:
    """Return a budget (by default, the one that most shapes share) and the grids within 25% of it."""
    present = values.notnull().any(SERIES).values
    sizes = np.multiply.outer(values.M.values, values.N.values)
    if nodes is None:
        choices = np.unique(sizes[present])
        counts = [(np.abs(np.log(sizes[present] / size)) < 0.1).sum() for size in choices]
        nodes = float(choices[len(counts) - 1 - np.argmax(counts[::-1])]) if counts else math.nan
    return nodes, present & (np.abs(sizes / nodes - 1) <= 0.25)


def best_aspect(ds: xr.Dataset, variable: str = "error_mean", nodes: float | None = None) -> xr.Dataset:
    """Find the M/N with the least error for a budget of about `nodes` = M·N.

    Errors are scaled to the budget at second order. From `low` to `high` they stay within 2% of the least.
    """
    values = converged(complete(ds), variable)
    if values.name not in ERRORS:
        raise InputError(f'the variable "{variable}" is no error; give one of {", ".join(ERRORS)}')
    nodes, chosen = budget_grids(values, None if nodes is None else real("nodes", nodes, above=0))
    rows, columns = np.nonzero(chosen)
    M, N = values.M.values[rows], values.N.values[columns]
    answers = Answers(
        values, SERIES, **dict.fromkeys(("aspect", "low", "high", "error"), np.nan), at_edge=False, message=""
    )
    for p, m, w, t in np.ndindex(*(values.sizes[name] for name in SERIES)):
        errors = values.values[p, m, rows, columns, w, t] * M * N / nodes
        x, first = np.unique(np.log(M / N)[errors > 0].round(9), return_index=True)
        y = np.log(errors[errors > 0][first])
        if len(x) < 3:
            answers.put((p, m, w, t), message=f"too few grids: {len(x)} shapes near the budget, and 3 are needed")
        elif (k := int(y.argmin())) in (0, len(x) - 1):
            message = "the least error is at the edge of the shapes tried; try more extreme ones"
            answers.put((p, m, w, t), aspect=np.exp(x[k]), error=np.exp(y[k]), at_edge=True, message=message)
        else:
            a, b, c = np.polyfit(x[k - 1 : k + 2], y[k - 1 : k + 2], 2)
            best, width = -b / (2 * a), math.sqrt(0.02 / a)
            low, high = np.exp(np.clip([best - width, best + width], x[0], x[-1]))
            answers.put((p, m, w, t), aspect=np.exp(best), low=low, high=high, error=np.exp(c - a * best**2))
    return like(answers.dataset(), ds).assign_attrs(variable=values.name, nodes=nodes)
