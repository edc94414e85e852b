"""Is the grid fine enough?"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bench.analysis.series import SERIES, Answers, Ladder, along, converged, from_store, ladders, like
from bench.analysis.uncertainty import chance_error, estimate, hidden_error, lumping_error
from bench.errors import real
from bench.schema import FLUX_ACCURACY, shift_name
from bench.store.reader import complete

ERRORS = ("error_max", "error_mean", "error_l2")
_ROUND_OFF, _CONSTANT = 1e-11, 1e-9
_FEWEST_GRIDS = 3
_SAME_NODE = "the grids agree, but all move the edge of a source to the same node, so try grids of other sizes too"
CAVEATS = {
    "unresolved": "the grid does not resolve a feature of the problem, as the tasks' messages say",
    "inexact": "the tolerance, or rounding, leaves it too inexact, as the tasks' messages say",
    "polluted": "iteration error pollutes the result, so tighten the tolerance",
    "drifting": "the changes do not shrink as the grid is refined, so there may be no limit",
    "slow": "it converges so slowly that refining helps little, as at a strong singularity",
    "oscillating": "the values jitter from grid to grid, so the uncertainty is widened",
    "pre_asymptotic": "the order has not settled, so the uncertainty is widened",
}
"""Flags, the gravest first. A verdict's message gives the first that holds."""


class _Series(NamedTuple):
    """One ladder's results, coarsest first.

    `shift` is how far iteration error has moved each value. It is signed where `measured`, and else a size.
    """

    values: np.ndarray
    shift: np.ndarray
    measured: np.ndarray
    scale: np.ndarray  # the solution's range
    unresolved: np.ndarray
    off_grid: np.ndarray
    corner_offset: np.ndarray
    source_offset: np.ndarray
    inexact: np.ndarray  # the value is lost in rounding, or has moved along with fluxes that are off

    def finest(self, count: int) -> "_Series":
        return _Series(*(part[-count:] for part in self))


def _guessed_shift(ds: xr.Dataset, values: xr.DataArray) -> np.ndarray:
    """Estimate the iteration error of results that do not hold it.

    A result at a tighter tolerance shows it. Otherwise it is residual / (1 - convergence factor) times
    the value; for an error norm, times a solution of size one.
    """
    if "residual" not in ds:
        return np.zeros(values.shape)
    factor = ds.convergence_factor.fillna(0).clip(0, 1 - 1e-9) if "convergence_factor" in ds else 0
    guess = (ds.residual / (1 - factor) * (1 if values.name in ERRORS else abs(values))).values
    tightest = int(values.tolerance.fillna(0).values.argmin())
    seen = np.abs(values.values - values.values[..., [tightest]])
    return np.where((values.tolerance.values > 10 * values.tolerance.values[tightest]) & np.isfinite(seen), seen, guess)


def _series(ds: xr.Dataset, values: xr.DataArray) -> _Series:
    def stored(name: str) -> np.ndarray:
        return ds[name].values if name in ds else np.full(values.shape, np.nan)

    scale, is_error = stored("solution_range"), values.name in ERRORS
    shift = stored("iteration_error") * scale if is_error else stored(shift_name(str(values.name)))
    moved = (stored("flux_error") > FLUX_ACCURACY) & (np.abs(shift) > FLUX_ACCURACY * np.abs(values.values))
    inexact = (np.isinf(shift) | moved) & (not is_error)
    measured = np.isfinite(shift)
    shift = np.where(measured, shift, np.nan_to_num(_guessed_shift(ds, values)))
    unresolved = stored("unresolved") > 0
    off_grid = stored("off_grid") != 0  # results that do not say are judged with caution
    scale, corner_offset = np.nan_to_num(scale, nan=1), np.nan_to_num(stored("corner_offset"))
    source_offset = np.nan_to_num(stored("source_offset"))
    return _Series(values.values, shift, measured, scale, unresolved, off_grid, corner_offset, source_offset, inexact)


def _judge_error(ladder: Ladder, series: _Series) -> tuple[dict[str, Any], np.ndarray, float]:
    """Return an error norm's verdict, each grid's error, and the order at which that will go on falling."""
    values, shift = series.values, series.shift
    if values[-1] <= _ROUND_OFF * series.scale[-1] or (series.measured.all() and (values <= 1.01 * shift).all()):
        message = "the scheme is exact here, to within round-off and iteration error, so there is no order"
        return {"round_off": True, "extrapolated": 0.0, "gci_fine": 0.0, "message": message}, values, 0
    orders = np.diff(np.log(np.maximum(values, 1e-300))) / -np.diff(np.log(ladder.sizes))
    answer = {"order": orders[-1], "extrapolated": 0.0, "polluted": (shift > 0.2 * values)[-2:].any()}
    if np.abs(orders[-2:]).max() < 0.05 and not answer["polluted"]:
        answer.update(order=math.nan, message="the error does not change with the grid, so something else sets it")
    elif (orders[-2:] > 0).all() and orders[-2:].max() < 0.5:
        answer["slow"] = True
    else:
        answer.update(pre_asymptotic=abs(orders[-1] - orders[-2]) > 0.25, oscillating=orders[-1] * orders[-2] < -0.04)
    return answer, values, answer["order"]


def _judge_quantity(ladder: Ladder, series: _Series, accuracy: float) -> tuple[dict[str, Any], np.ndarray, float]:
    """The same for a quantity, whose errors are relative. It is judged with its iteration error taken out."""
    values, shift = series.values, np.abs(series.shift)
    clean = np.where(series.measured, values - series.shift, values)
    size = abs(clean[-1]) or np.abs(clean).max()
    if not size:
        answer = {"round_off": True, "extrapolated": 0.0, "gci_fine": 0.0, "message": "it is zero on every grid"}
        return answer, np.zeros(len(values)), 0
    if np.ptp(clean[-3:]) <= _CONSTANT * size:
        errors = (np.abs(values - clean[-1]) + shift * ~series.measured) / size
        lumped = lumping_error(series.source_offset[::-1], ladder.sizes[::-1])
        if lumped > _CONSTANT:
            return {"gci_fine": errors[-1] + lumped, "message": _SAME_NODE}, errors + lumped, 0
        answer = {"round_off": True, "extrapolated": clean[-1], "gci_fine": max(errors[-1], np.ptp(clean[-3:]) / size)}
        answer["polluted"] = errors[-1] > 0.1 * accuracy
        return answer | ({} if answer["polluted"] else {"message": "the grid makes no difference"}), errors, 0
    corner_offsets = series.corner_offset[::-1]
    found = estimate(1 / ladder.sizes[::-1], clean[::-1], series.off_grid[::-1], corner_offsets)
    hidden = hidden_error(corner_offsets)
    swamped = shift[-2:].max() > 0.1 * abs(clean[-1] - clean[-2])
    answer = {
        "order": found.order,
        "extrapolated": found.limit,
        "gci_fine": (found.uncertainty + shift[-1]) / (abs(values[-1]) or size) + hidden,
        "polluted": swamped or shift[-1] > 0.1 * accuracy * size,
        "drifting": found.margin == math.inf,
        "slow": found.order < 0.5 and found.settled,
        "oscillating": found.oscillating,
        "pre_asymptotic": not found.settled,
        "confirmed": found.confirmed,
    }
    errors = (np.abs(values - clean[-1]) + found.margin * found.uncertainty + shift * ~series.measured) / size
    errors += max(hidden, chance_error(corner_offsets))
    return answer, errors, found.lasting if found.margin < math.inf else 0


def _judge(ladder: Ladder, series: _Series, is_error: bool, accuracy: float) -> dict[str, Any]:
    # A grid that misses a feature solves another problem, so only the grids finer than the last such one count.
    resolved = int(np.logical_and.accumulate(~series.unresolved[::-1]).sum())
    if resolved >= _FEWEST_GRIDS:
        ladder, series = ladder.where(np.arange(-resolved, 0)), series.finest(resolved)
    answer, errors, order = _judge_error(ladder, series) if is_error else _judge_quantity(ladder, series, accuracy)
    answer.update(value=series.values[-1], finest_M=ladder.M[-1])
    answer.update(unresolved=resolved < _FEWEST_GRIDS, inexact=series.inexact[-1])
    withheld = answer["unresolved"] or answer["inexact"]
    met = np.logical_and.accumulate(((errors <= accuracy) & ~series.inexact & (not withheld))[::-1])[::-1]
    answer["grid_independent"] = met[-1]
    if withheld:
        answer.update(confirmed=False, round_off=False, polluted=answer.get("polluted") or answer["inexact"])
    elif met[-1]:
        answer["coarsest_M"] = ladder.M[met][0]
    elif order > 0.05 and math.isfinite(errors[-1]):
        # Finer grids will confirm the order, and so need no margin.
        excess = (answer["gci_fine"] if answer.get("gci_fine", 0) > accuracy else errors[-1]) / accuracy
        answer["needed_M"] = math.ceil(ladder.M[-1] * min(excess, 1e12) ** (1 / min(order, 2)))
    caveat = next((text for name, text in CAVEATS.items() if answer.get(name)), "")
    if caveat == CAVEATS["drifting"] and len(ladder.M) == _FEWEST_GRIDS and series.off_grid.any():
        caveat = "the changes do not yet shrink, as can happen where a corner lies between nodes, so add finer grids"
    if 0 < resolved < _FEWEST_GRIDS:
        caveat = (
            f"a feature of the problem is unresolved on grids below M = {ladder.M[-resolved]:.0f}, "
            f"and it takes {_FEWEST_GRIDS} grids that resolve it"
        )
    return answer | {"message": caveat or answer.get("message", "")}


@from_store
def grid_convergence(ds: xr.Dataset, variable: str, accuracy: float = 0.01) -> xr.Dataset:
    """Judge a quantity, or an error norm, on each ladder of similar grids.

    `accuracy` is relative for a quantity, and absolute for an error norm. See docs/analysis.md.
    """
    full, accuracy = complete(ds), real("accuracy", accuracy, above=0)
    values = converged(full, variable)
    found, every = ladders(values), _series(full, values)
    numbers = ("order", "extrapolated", "gci_fine", "value", "finest_M", "coarsest_M", "needed_M")
    flags = ("grid_independent", "round_off", "confirmed", *CAVEATS)
    answers = Answers(
        values, SERIES, found, **dict.fromkeys(numbers, np.nan), **dict.fromkeys(flags, False), message="", points=0
    )
    for place, ladder, index in along(values, found):
        if len(ladder.M) < _FEWEST_GRIDS:
            answer = {"message": f"too few grids: {len(ladder.M)} converged with one ratio M/N, and 3 are needed"}
        else:
            answer = _judge(ladder, _Series(*(part[index] for part in every)), values.name in ERRORS, accuracy)
        answers.put(place, points=len(ladder.M), **answer)
    return like(answers.dataset(), ds).assign_attrs(variable=values.name, accuracy=accuracy)
