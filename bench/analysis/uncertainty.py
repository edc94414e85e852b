"""Estimate the limit of a quantity on a ladder of grids, and how far the finest value may be from it.

Three points fit any order, and a wall that falls between nodes makes a quantity jitter from grid to grid.
So Richardson's estimate is trusted only as far as the ladder bears it out. Two kinds of factor express the doubt:

- A *safety factor* multiplies the estimated error, to give the uncertainty that is reported.
- A *margin* multiplies that uncertainty again, before `verdicts` compares it with the accuracy that the user asks for.

The factors and thresholds are tuned, unless a source is given. After changing one, run `benchmarks.coverage`, which
measures how often the uncertainty covers the true error.

Every array here has one entry for each grid, finest first. `h` is the spacing, in any unit.
"""

import math
from typing import NamedTuple

import numpy as np

from bench.analysis.richardson import GCI_SAFETY, gci
from bench.extrapolation import OFFSET_SENSITIVITY, share_a_node

SCHEME_ORDER = 2
"""The order of accuracy of the discretisation."""
SLOW_ORDER = 0.5
"""Below this order, refining the grid helps little."""
_MOST_GRIDS = 5
"""Only this many of the finest grids are used. Coarser ones say little about the finest."""

# The order is steady if the two finest triples of grids show nearly the same one, and that is plausible.
_LOWEST_ORDER = 0.1
"""A lower order cannot be told from no convergence."""
_HIGHEST_ORDER = 2.5
"""A higher order is too far above the scheme's to be believed."""
_STEADY_DRIFT = 0.35
"""The most by which the orders of the two triples may differ."""

# A steady order is confirmed if it is close to the scheme's, or hardly drifts. Then GCI_SAFETY applies.
_NEAR_SCHEME_ORDER = 0.03
"""An order within this of the scheme's is confirmed."""
_CONFIRMED_DRIFT = 0.1
"""So is an order that drifts by less than this, after scaling for close grids."""
_AT_SCHEME_ORDER = 0.002
"""Three grids need no margin only if their order is within this of the scheme's."""
_CHANCE_ORDER_MARGIN = 5
"""Otherwise they need this margin, because jitter too can give three grids an order near the scheme's."""

_FURTHER_DRIFT = 2
"""A steady order is assumed to fall further, by up to this many times the drift that has been seen."""
_STEADY_SAFETY = 1.5
"""The safety factor for an order that is steady but not confirmed, on four or more grids."""
_THREE_GRID_SAFETY = 2
"""The same on three grids, which show just one order, and so cannot show that it is steady."""
_STEADY_MARGIN = 2
"""The margin in both of those cases."""

_UNSTEADY_SAFETY = 2
_UNSTEADY_MARGIN = 2.5
"""The safety factor and the margin where the order is not steady."""
_RANGE_SAFETY = 1.5
"""Three grids without a steady order get an uncertainty of at least this many times the range of their values."""
_FITTED_ORDERS = np.linspace(0.5, 2, 31)
"""The orders that the least-squares fit tries."""

# A grid is "off grid" if a corner, a tip or a jump of the problem lies between its nodes.
_OFF_GRID_SAFETY = 2.5
"""The safety factor for such grids, unless they show a clean second order.

A tip that every grid moves to the same node leaves an error of up to 1.9 times the one that the ladder shows.
"""
_CLEAN_SECOND_ORDER = 1.9
"""A confirmed order above this counts as a clean second order."""
_OFF_GRID_MARGIN = 2.5
"""The least margin for such grids."""
_FULL_REFINEMENT = 8
"""That margin suits a ladder whose spacing falls by this factor or more. A shorter ladder gets a wider one."""
_OFF_GRID_THREE_GRID_MARGIN = 4
"""Three values that jitter are often close by chance, and the more so the closer their grids are."""


class Estimate(NamedTuple):
    """What a ladder shows about a quantity's limit."""

    order: float
    """The observed order of the three finest grids."""
    limit: float
    uncertainty: float
    """How far the finest value may be from the limit, in the quantity's own unit."""
    margin: float
    """A verdict must hold for this many times the uncertainty. It is infinite where no verdict may be given."""
    reliable_order: float = 1
    """The order at which the uncertainty can be relied on to shrink."""
    settled: bool = False
    """Whether the order is steady."""
    confirmed: bool = False
    """Whether the order is so steady that the limit can be quoted."""
    oscillating: bool = False

    @property
    def drifting(self) -> bool:
        """Whether the changes fail to shrink, so that there may be no limit."""
        return self.margin == math.inf


class _Fit(NamedTuple):
    """A least-squares fit at one order. Fits compare by their scatter first, so the least is the best."""

    scatter: float
    """The standard deviation of the values about the fitted curve."""
    limit: float


def estimate(h: np.ndarray, values: np.ndarray, off_grid: np.ndarray, corner_offsets: np.ndarray) -> Estimate:
    """Estimate the limit and the uncertainty from three or more values.

    `off_grid` flags the grids that have a corner or a jump between their nodes. `corner_offsets` is how far a corner
    lies from each grid's lines, as a share of the box.
    """
    h = h[:_MOST_GRIDS]
    values = values[:_MOST_GRIDS]
    found = _from_trend(h, values)
    if off_grid[:_MOST_GRIDS].any():
        return _widen_for_off_grid(found, h, values, has_corner=bool(corner_offsets[:_MOST_GRIDS].any()))
    return found


def _from_trend(h: np.ndarray, values: np.ndarray) -> Estimate:
    """Estimate from the values alone: by Richardson's method if the order is steady, and otherwise by a fit."""
    triple_count = min(len(h) - 2, 2)
    triples = [gci(h[k : k + 3], values[k : k + 3]) for k in range(triple_count)]
    orders = np.array([math.nan if triple.oscillating else triple.order for triple in triples])
    if np.ptp(orders) <= _STEADY_DRIFT and _LOWEST_ORDER <= orders[0] <= _HIGHEST_ORDER:
        return _from_steady_order(h, values, orders, triples[0].extrapolated)

    fit = _least_squares_fit(h, values)
    error = max(_richardson_errors(h, values, order=1)[:3].max(), abs(values[0] - fit.limit))
    uncertainty = _UNSTEADY_SAFETY * error + fit.scatter
    if len(h) == 3:
        uncertainty = max(uncertainty, _RANGE_SAFETY * np.ptp(values))

    changes = np.diff(values)
    monotonic = (changes * changes[0] > 0).all()
    shows_an_order = (orders >= _LOWEST_ORDER).any()
    if monotonic and not shows_an_order:
        # The value drifts one way by steps that do not shrink, so it may have no limit.
        return Estimate(math.nan, math.nan, uncertainty if len(h) == 3 else math.inf, margin=math.inf)
    oscillating = bool(changes[0] * changes[1] < 0)
    return Estimate(triples[0].order, fit.limit, uncertainty, _UNSTEADY_MARGIN, oscillating=oscillating)


def _from_steady_order(h: np.ndarray, values: np.ndarray, orders: np.ndarray, limit: float) -> Estimate:
    """Put an uncertainty on Richardson's `limit`. `orders` are those of the one or two finest triples of grids."""
    order = orders[0]
    drift = abs(orders[0] - orders[-1])
    closeness = _closeness(h)
    three_grids = len(h) == 3

    # An order above the scheme's is luck. One that is falling, or is seen on close grids, may go on to fall.
    may_fall = order < orders[-1] or closeness > 1
    further_fall = _FURTHER_DRIFT * drift * closeness if may_fall else 0.0
    reliable_order = max(min(order, SCHEME_ORDER) - further_fall, order / 2)

    distance = abs(order - SCHEME_ORDER)
    hardly_drifts = not three_grids and drift * closeness < _CONFIRMED_DRIFT
    if distance < _NEAR_SCHEME_ORDER or hardly_drifts:
        uncertainty = GCI_SAFETY * _richardson_errors(h, values, reliable_order)[0]
        may_be_chance = three_grids and distance >= _AT_SCHEME_ORDER
        margin = _CHANCE_ORDER_MARGIN if may_be_chance else 1
        return Estimate(order, limit, uncertainty, margin, reliable_order, settled=True, confirmed=True)
    if three_grids:
        uncertainty = _THREE_GRID_SAFETY * _richardson_errors(h, values, min(reliable_order, 1)).max()
        return Estimate(order, limit, uncertainty, _STEADY_MARGIN, reliable_order, settled=order >= SLOW_ORDER)
    uncertainty = _STEADY_SAFETY * _richardson_errors(h, values, reliable_order)[:2].max()
    return Estimate(order, limit, uncertainty, _STEADY_MARGIN, reliable_order, settled=True)


def _widen_for_off_grid(found: Estimate, h: np.ndarray, values: np.ndarray, has_corner: bool) -> Estimate:
    """Allow for a corner or a jump between the nodes.

    A clean second order suggests that a jump does no harm, but jitter can mimic it, so a verdict still needs the
    margin. At a corner, the true order is lower whatever the ladder shows.
    """
    clean_second_order = found.confirmed and found.margin == 1 and found.order > _CLEAN_SECOND_ORDER
    if clean_second_order and not has_corner:
        return found._replace(margin=_OFF_GRID_MARGIN)
    if found.drifting:
        # Changes that do not shrink say nothing of how large the error is.
        return found._replace(uncertainty=math.inf)

    if len(h) == 3:
        error = _richardson_errors(h, values, order=1).max()
        uncertainty = max(found.uncertainty, _OFF_GRID_SAFETY * error)
        margin = _OFF_GRID_THREE_GRID_MARGIN * _closeness(h)
        if abs(values[0] - values[1]) > abs(values[1] - values[2]):
            # The coarser two agree by chance, so the margin is needed for the uncertainty itself.
            uncertainty = margin * uncertainty
            margin = 1
    else:
        error = _richardson_errors(h, values, min(found.reliable_order, 1))[0]
        uncertainty = max(found.uncertainty, _OFF_GRID_SAFETY * error)
        shortness = math.log(_FULL_REFINEMENT) / math.log(h[-1] / h[0])
        margin = _OFF_GRID_MARGIN * max(1, shortness)
    return found._replace(uncertainty=uncertainty, margin=margin, confirmed=False)


def _richardson_errors(h: np.ndarray, values: np.ndarray, order: float) -> np.ndarray:
    """Return the finest value's error as each coarser grid shows it, if errors go as h to this order."""
    return np.abs(values[1:] - values[0]) / ((h[1:] / h[0]) ** order - 1)


def _least_squares_fit(h: np.ndarray, values: np.ndarray) -> _Fit:
    """Fit limit + a·hᵖ for 0.5 ≤ p ≤ 2 with weights 1/h, as Eça and Hoekstra (2014) do."""
    weights = np.sqrt(h[0] / h)
    weighted_changes = (values - values[0]) * weights
    degrees_of_freedom = max(len(h) - 3, 1)
    fits = []
    for order in _FITTED_ORDERS:
        design = np.column_stack([np.ones(len(h)), (h / h[-1]) ** order]) * weights[:, None]
        coefficients = np.linalg.lstsq(design, weighted_changes)[0]
        misfit = float(np.linalg.norm(design @ coefficients - weighted_changes) / np.linalg.norm(weights))
        scatter = misfit * math.sqrt(len(h) / degrees_of_freedom)
        fits.append(_Fit(scatter, limit=values[0] + coefficients[0]))
    return min(fits)


def _closeness(h: np.ndarray) -> float:
    """Return 1 for grids in a ratio of two or more, and more for closer ones, which show a drift only faintly."""
    return max(1, math.log(2) / math.log(h[2] / h[1]))


def shifted_source_error(source_offsets: np.ndarray, sizes: np.ndarray) -> float:
    """Return the relative error to allow where three grids agree exactly, but all move a source's edge to one node.

    A strip of the offset's width is moved by about that width. The source is at least about one cell of the coarsest
    of the three wide, and the error goes as the square of the ratio of the two widths. `sizes` are √(M·N).
    """
    if not share_a_node(source_offsets[::-1]):
        return 0.0
    offset_in_cells = source_offsets[0] * sizes[2]
    return OFFSET_SENSITIVITY * offset_in_cells**2


def chance_agreement_error(corner_offsets: np.ndarray) -> float:
    """Return the relative error that a verdict on just three grids must allow for: they may agree by chance."""
    return OFFSET_SENSITIVITY * corner_offsets[0] if len(corner_offsets) == 3 else 0.0
