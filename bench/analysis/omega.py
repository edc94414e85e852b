"""Which ω is best, and how does that depend on the grid?"""

from typing import Any

import numpy as np
import xarray as xr

from bench.analysis.series import SERIES, Answers, along, converged, from_store, ladders, like
from bench.status import CODES, Status
from bench.store.reader import complete, takes_omega

_SCANS = ("problem", "method", "M", "N", "tolerance")
_WORSE = [CODES[s] for s in (Status.MAX_ITERATIONS, Status.DIVERGED, Status.STAGNATED, Status.TIMEOUT)]
"""A neighbour that ended so still brackets the optimum. One that has not run does not."""


def _vertex(x: np.ndarray, y: np.ndarray, k: int) -> float | None:
    """Return the vertex of a parabola through the points round k, if it fits them closely."""
    near = slice(max(k - 2, 0), k + 3)
    if len(y[near]) < 5 or not np.isfinite(y[near]).all():
        return None
    fit = np.polynomial.Polynomial.fit(x[near], y[near], 2)
    misfit = np.abs(fit(x[near]) - y[near]).max()
    vertex = float(np.clip(fit.deriv().roots()[0], x[k - 1], x[k + 1]))
    return vertex if misfit < 0.02 * np.ptp(y[near]) and fit(vertex) + 3 * misfit <= y[k] else None


def _corner(x: np.ndarray, y: np.ndarray, k: int) -> float:
    """Intersect the lines through the two flanks of SOR's curve, between the neighbours of point k."""
    with np.errstate(invalid="ignore"):
        slopes, best = np.diff(y) / np.diff(x), (y[k], x[k])
    for gap in (k - 1, k):
        if 0 < gap < len(slopes) - 1 and -np.inf < slopes[gap - 1] < 0 < slopes[gap + 1] < np.inf:
            down, up = slopes[gap - 1], slopes[gap + 1]
            step = (y[gap + 1] - y[gap] - up * (x[gap + 1] - x[gap])) / (down - up)
            if 0 <= step <= x[gap + 1] - x[gap]:
                best = min(best, (y[gap] + down * step, x[gap] + step))
    return best[1]


def _optimum(x: np.ndarray, y: np.ndarray, unfinished: bool, slack: float) -> dict[str, Any]:
    if (count := np.isfinite(y).sum()) < 3:
        return {"message": f"too few points: {count} values of ω converged, and 3 are needed"}
    k = int(y.argmin())
    level = np.flatnonzero(y <= y[k] + slack)
    answer = {"omega_scan": x[k], "best": y[k], "omega": x[k], "message": "the scan is incomplete" * unfinished}
    if k == 0 or y[-1] == y[k]:
        side = "below" if k == 0 else "above"
        return answer | {"at_edge": True, "message": f"the best ω is at the scan's edge; extend the scan {side} it"}
    ties = np.flatnonzero(y == y[k])
    if len(ties) > 1 and (np.diff(ties) == 1).all():
        omega, corner = x[ties[(len(ties) - 1) // 2]], (x[k] + x[ties[-1]]) / 2
    else:
        # SOR's curve ripples, so its corner may do worse than the scanned ω. Only a smooth minimum is offered.
        vertex = _vertex(x, y, k)
        omega, corner = vertex or x[k], vertex or _corner(x, y, k)
    below, above = max(level[0] - 1, 0), min(level[-1] + 1, len(x) - 1)
    if level.tolist() == [level[0], level[0] + 1] and min(y[below], y[above]) > 1.08 * y[k] > 108:
        omega = x[level].mean()  # two points that do alike straddle a corner that is deeper than the ripple
    low, high = x[below], x[above]
    return answer | {
        "omega": omega,
        "corner": corner,
        "low": low,
        "high": high,
        "uncertainty": max(omega - low, high - omega),
    }


@from_store
def optimal_omega(ds: xr.Dataset, variable: str = "iterations") -> xr.Dataset:
    """Find the ω that minimises a variable, with theory beside it.

    The optimum lies between `low` and `high`, the scanned points on either side of those that do as well
    as the best; `uncertainty` is the distance to the further one. `corner` estimates where the curve's two
    flanks meet, for fits.
    """
    full = complete(ds).sortby("omega")
    values = converged(full, variable).transpose(*_SCANS, "omega")
    x, array = values.omega.values, values.values
    status = full.status.transpose(*values.dims).values if "status" in full else np.full(array.shape, -1)
    numbers = ("omega", "corner", "uncertainty", "low", "high", "omega_scan", "best", "omega_theory")
    answers = Answers(values, _SCANS, **dict.fromkeys(numbers, np.nan), at_edge=False, message="", points=0)
    theory = full.omega_theory.transpose(*values.dims).values if "omega_theory" in full else array * np.nan
    takes = takes_omega(full)
    for place in map(tuple, np.argwhere((status != CODES[Status.NOT_PLANNED]).any(-1))):
        y = np.where(np.isin(status[place], _WORSE), np.inf, array[place])
        known = ~np.isnan(y) & ~np.isnan(x)
        if not takes[place[1]] or (known.sum() > 2 and np.isfinite(y[known]).all() and np.ptp(y[known]) == 0):
            answers.put(place, message="the method takes no ω" if not takes[place[1]] else "ω makes no difference here")
            continue
        slack = (0.05 if "time" in variable else 0.01) * np.min(y[known], initial=np.inf)  # the curve's own ripple
        answer = _optimum(x[known], y[known], bool((status[place] == CODES[Status.PENDING]).any()), slack)
        answers.put(place, points=np.isfinite(y[known]).sum(), omega_theory=np.fmax.reduce(theory[place]), **answer)
    return like(answers.dataset(), ds).rename(best=values.name)


@from_store
def at_best_omega(ds: xr.Dataset) -> xr.Dataset:
    """Keep each scan's task with the fewest iterations. The ω axis becomes the single label NaN."""
    full = complete(ds)
    rank = converged(full, "iterations")
    if "status" in full:  # with nothing converged, any task that was planned stands for the scan
        rank = rank.fillna(1e300).where(full.status != CODES[Status.NOT_PLANNED])
    best = full.isel(omega=rank.fillna(np.inf).argmin("omega")).drop_vars("omega")  # type: ignore[arg-type]
    return complete(best)


@from_store
def fit_omega_model(ds: xr.Dataset) -> xr.Dataset:
    """Fit 2/ω - 1 = α·sin(π/M) + β to the optimal ω along each ladder of grids.

    The standard errors hold the scatter about the line or the scans' resolution, whichever is larger.
    """
    optima = optimal_omega(complete(ds))
    usable = optima.corner.where(~optima.at_edge).rename("optimum").expand_dims(omega=[np.nan], axis=4)
    spread = ((optima.high - optima.low) / np.sqrt(12)).values[:, :, :, :, None]
    found, numbers = ladders(usable), ("alpha", "beta", "alpha_error", "beta_error")
    answers = Answers(usable, SERIES, found, **dict.fromkeys(numbers, np.nan), message="", points=0)
    for place, ladder, index in along(usable, found):
        answers.put(place, points=len(ladder.M))
        if len(ladder.M) < 3:
            answers.put(
                place, message=f"too few grids: {len(ladder.M)} have an optimum inside the scan, and 3 are needed"
            )
            continue
        omega = usable.values[index]
        y, weights = 2 / omega - 1, omega**2 / (2 * spread[index])
        x = np.sin(np.pi / ladder.M)
        (alpha, beta), covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
        scatter = np.sum((weights * (y - alpha * x - beta)) ** 2) / (len(x) - 2)
        errors = np.sqrt(covariance.diagonal() * max(scatter, 1))
        answers.put(place, alpha=alpha, beta=beta, alpha_error=errors[0], beta_error=errors[1])
    return like(answers.dataset().squeeze("omega", drop=True), ds)
