"""The limit of a quantity on a ladder of grids, and how far the finest value may be from it.

Three points fit any order, and a wall that falls between nodes makes a quantity jitter from grid to grid.
So Richardson's estimate is trusted only as far as the ladder bears it out.
"""

import math
from typing import NamedTuple

import numpy as np

from bench.analysis.richardson import gci

_GRIDS = 5  # coarser ones say little about the finest
_SLOWEST = 0.1  # a lower order cannot be told from none
_STEADY = 0.35
"""The most by which the orders of a settled ladder's successive triples differ."""
_OFF_GRID_SAFETY = 2.5
"""The safety factor below second order, where a corner or a jump lies between the nodes.

A tip that every grid moves to the same node leaves an error of up to 1.9 times the one that the ladder shows.
"""
_OFF_GRID_MARGIN = 2.5
_FULL_SPAN = 8
"""That margin is for a ladder that refines its first grid so many times, or more. A shorter one gets a wider."""
_THREE_GRID_MARGIN = 4
"""Three values that jitter are often close by chance, and the more so the closer their grids are."""
_SENSITIVITY = 2
"""Moving a corner by 1% of the box is taken to change a quantity by up to this many per cent."""


class Estimate(NamedTuple):
    """`uncertainty` is absolute, and can be relied on to shrink at the order `lasting`.

    A verdict must hold for `margin` times the uncertainty. The margin is infinite where none may be given.
    """

    order: float
    limit: float
    uncertainty: float
    margin: float
    lasting: float = 1
    settled: bool = False
    confirmed: bool = False  # the order is so steady that the limit can be quoted
    oscillating: bool = False


def _remaining(h: np.ndarray, values: np.ndarray, order: float) -> np.ndarray:
    """Return the finest value's error as each coarser grid shows it, if errors go as h to this order."""
    return np.abs(values[1:] - values[0]) / ((h[1:] / h[0]) ** order - 1)


def _fit(h: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Fit limit + a·hᵖ for 0.5 ≤ p ≤ 2 with weights 1/h, as Eça and Hoekstra (2014) do. Return (limit, σ)."""
    weights, fits = np.sqrt(h[0] / h), []
    for order in np.linspace(0.5, 2, 31):
        terms = np.column_stack([np.ones(len(h)), (h / h[-1]) ** order]) * weights[:, None]
        solution = np.linalg.lstsq(terms, (values - values[0]) * weights)[0]
        misfit = np.linalg.norm(terms @ solution - (values - values[0]) * weights) / np.linalg.norm(weights)
        fits.append((misfit * math.sqrt(len(h) / max(len(h) - 3, 1)), values[0] + solution[0]))
    scatter, limit = min(fits)
    return limit, scatter


def _closeness(h: np.ndarray) -> float:
    """Return 1 for grids in a ratio of two or more, and more for closer ones, which show a drift only faintly."""
    return max(1, math.log(2) / math.log(h[2] / h[1]))


def _steady(h: np.ndarray, values: np.ndarray, orders: np.ndarray, limit: float) -> Estimate:
    order, drift = orders[0], abs(orders[0] - orders[-1])
    closeness = _closeness(h)
    # The order may go on drifting, and one above the scheme's is luck.
    lasting = max(min(order, 2) - 2 * drift * closeness * (order < orders[-1] or closeness > 1), order / 2)
    if abs(order - 2) < 0.03 or (len(h) > 3 and drift * closeness < 0.1):
        margin = 1 if len(h) > 3 or abs(order - 2) < 0.002 else 5  # jitter too can give three grids an order near 2
        return Estimate(order, limit, 1.25 * _remaining(h, values, lasting)[0], margin, lasting, True, True)
    if len(h) == 3:
        return Estimate(order, limit, 2 * _remaining(h, values, min(lasting, 1)).max(), 2, lasting, order >= 0.5)
    return Estimate(order, limit, 1.5 * _remaining(h, values, lasting)[:2].max(), 2, lasting, True)


def _widened(found: Estimate, h: np.ndarray, values: np.ndarray, has_corner: bool) -> Estimate:
    """Allow for a corner or a jump between the nodes.

    A clean second order suggests that a jump does no harm, but jitter can mimic it, so a verdict still needs the
    margin. At a corner, the true order is lower.
    """
    if found.confirmed and found.margin == 1 and found.order > 1.9 and not has_corner:
        return found._replace(margin=_OFF_GRID_MARGIN)
    if found.margin == math.inf:  # the changes do not shrink, and so say nothing of how large the error is
        return found._replace(uncertainty=math.inf)
    if len(h) == 3:
        uncertainty = max(found.uncertainty, _OFF_GRID_SAFETY * _remaining(h, values, 1).max())
        margin = _THREE_GRID_MARGIN * _closeness(h)
        if abs(values[0] - values[1]) > abs(values[1] - values[2]):
            # The coarser two agree by chance, so the margin is needed for the uncertainty itself.
            uncertainty, margin = margin * uncertainty, 1
    else:
        uncertainty = max(found.uncertainty, _OFF_GRID_SAFETY * _remaining(h, values, min(found.lasting, 1))[0])
        margin = _OFF_GRID_MARGIN * max(1, math.log(_FULL_SPAN) / math.log(h[-1] / h[0]))
    return found._replace(uncertainty=uncertainty, margin=margin, confirmed=False)


def estimate(h: np.ndarray, values: np.ndarray, off_grid: np.ndarray, corner_offsets: np.ndarray) -> Estimate:
    """Judge three or more values, finest first. `off_grid` flags the grids with a corner or jump between nodes."""
    h, values = h[:_GRIDS], values[:_GRIDS]
    found = _by_trend(h, values)
    return _widened(found, h, values, bool(corner_offsets[:_GRIDS].any())) if off_grid[:_GRIDS].any() else found


def hidden_error(corner_offsets: np.ndarray) -> float:
    """Return the relative error to allow for a corner that the three finest grids all move to the same node.

    They then solve one and the same shifted problem, and so can show nothing of that shift. Offsets go finest first.
    """
    finest = corner_offsets[:3]
    return _SENSITIVITY * finest[0] if np.allclose(finest, finest[0], rtol=1e-6, atol=0) else 0.0


def lumping_error(source_offsets: np.ndarray, intervals: np.ndarray) -> float:
    """Return the relative error to allow where three grids agree exactly, but lump a source's edge at one node.

    A strip of the offset's width is moved by about that width. The layer is at least about a cell of the coarsest
    of the three wide, and the error goes as the square of the ratio of the two widths. Grids go finest first.
    """
    finest = source_offsets[:3]
    if not np.allclose(finest, finest[0], rtol=1e-6, atol=0):
        return 0.0
    return _SENSITIVITY * (finest[0] * intervals[2]) ** 2


def chance_error(corner_offsets: np.ndarray) -> float:
    """Return the relative error that a verdict must allow for, as three values that jitter may all but coincide."""
    return _SENSITIVITY * corner_offsets[0] if len(corner_offsets) == 3 else 0.0


def _by_trend(h: np.ndarray, values: np.ndarray) -> Estimate:
    triples = [gci(h[k : k + 3], values[k : k + 3]) for k in range(min(len(h) - 2, 2))]
    orders = np.array([math.nan if triple.oscillating else triple.order for triple in triples])
    if np.ptp(orders) <= _STEADY and _SLOWEST <= orders[0] <= 2.5:
        return _steady(h, values, orders, triples[0].extrapolated)
    changes, (limit, scatter) = np.diff(values), _fit(h, values)
    uncertainty = 2 * max(_remaining(h, values, 1)[:3].max(), abs(values[0] - limit)) + scatter
    if len(h) == 3:
        uncertainty = max(uncertainty, 1.5 * np.ptp(values))
    if (changes * changes[0] > 0).all() and not (orders >= _SLOWEST).any():  # it drifts on, and may have no limit
        return Estimate(math.nan, math.nan, uncertainty if len(h) == 3 else math.inf, math.inf)
    return Estimate(triples[0].order, limit, uncertainty, 2.5, oscillating=bool(changes[0] * changes[1] < 0))
