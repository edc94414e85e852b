"""Estimate the limit of a quantity from its values on ever finer grids, with that estimate's own uncertainty.

`bench.refine` and `grid_convergence` share this. If the error is C·h², then Richardson's extrapolation from any two
grids gives the limit. So the extrapolations from successive pairs should agree, and how far they do not is a measure of
their own error. Where they show another order, or none, the estimate is more cautious.

Arrays go from the coarsest grid to the finest. The factors are tuned: after changing one, run `benchmarks.refining`.
"""

import math
from typing import NamedTuple

import numpy as np

FEWEST_GRIDS = 3
"""It takes three grids to observe an order, or to see the scatter about a fitted line."""
_ORDER = 2
"""The order of the scheme."""
_LEAST_UNCERTAINTY = 1e-7
"""No uncertainty is below this share of the value. Slits, rounded outlines and traced curves change it by less."""

# If the observed order is near the scheme's, the estimate is extrapolated at the scheme's.
_NEAR_ORDER = (1.6, 2.5)
_LAST_DISAGREEMENT = 1.5
"""The uncertainty is at least this many times the difference between the last two extrapolations."""
_EARLIER_DISAGREEMENT = 0.2
"""The last two may agree by chance, so it is also at least this share of the difference before."""
_SHARE_OF_CORRECTION = 0.25
"""For the same reason, it is at least this share of what the extrapolation has added to the finest value."""
_EARLIER_ORDER = (1.3, 3.0)
_SHARE_PER_ORDER = 15
"""Unless the triple of grids before showed an order in this range, the last one may show the scheme's by chance.

The share is then 1, and this much more for each unit by which its order is off.
"""

# A lower order is used if two successive triples of grids show the same one.
_LOWEST_ORDER = 0.3
_STEADY_DRIFT = 0.1
"""The two orders may differ by this share of the later one."""
_SHARE_AT_LOW_ORDER = 0.5

# Otherwise the finest value is the estimate.
_IRREGULAR_SAFETY = 2.0
_THREE_GRID_SAFETY = 10
"""Three values that show no order may lie on a plateau of the error. The uncertainty is this many times their range."""
_OFF_GRID_SAFETY = 2.5
"""A corner between the nodes is in effect moved, by a distance that changes erratically from grid to grid."""
OFFSET_SENSITIVITY = 2
"""Moving a corner by 1% of the box is taken to change a quantity by up to this many per cent."""
_SAME_OFFSET = 1e-6
"""Offsets that agree to this relative tolerance mean that the grids move a feature to the same node."""

_NO_ORDER = 0.08
"""Changes that shrink at a lower order than this are taken not to shrink at all."""
_LEAST_GROWTH = 1e-5
"""Changes of less than this share of the value are no sign that it has no limit, even if they do not shrink."""
_FADING_GROWTH = 0.5
"""Growth that was steady still counts while its order is below this. It fades as a grading nears its finest cell."""
_STEADY_GROWTH = 0.35
"""They grow steadily if the orders of successive triples of grids differ by less than this."""


class Limit(NamedTuple):
    """The best `estimate` of a quantity's limit, and its absolute `uncertainty`, which is infinite if it is unknown."""

    estimate: float
    uncertainty: float
    order: float = math.nan
    """The order at which it was extrapolated, or NaN if it is the finest value."""
    steady_growth: int = 0
    """For how many of the last changes it has moved steadily one way, by steps that do not shrink."""

    def is_within(self, accuracy: float) -> bool:
        """Say whether the estimate is within a share of the true limit, wherever in its range that lies."""
        return self.uncertainty <= accuracy * (abs(self.estimate) - self.uncertainty)


def estimate_limit(sizes: np.ndarray, values: np.ndarray, off_grid: bool, corner_offsets: np.ndarray) -> Limit:
    """Estimate the limit from the values on grids of some rising `sizes`, which are in proportion to 1/h.

    `off_grid` says that a corner or a jump lies between the nodes. `corner_offsets` is how far each grid has moved
    such a corner, as a share of the box.
    """
    finest = float(values[-1])
    if len(values) < FEWEST_GRIDS or not np.isfinite(values[-FEWEST_GRIDS:]).all():
        return Limit(finest, math.inf)
    floor = (_LEAST_UNCERTAINTY + shifted_corner_error(corner_offsets)) * abs(finest)
    spread = float(np.ptp(values[-FEWEST_GRIDS:]))
    if spread <= _LEAST_UNCERTAINTY * abs(finest):
        return Limit(finest, floor + spread)

    orders = _observed_orders(sizes, values)
    growth = _steady_growth(orders) if spread > _LEAST_GROWTH * abs(finest) else 0
    if growth > 2 or (growth and len(values) == FEWEST_GRIDS):
        return Limit(finest, math.inf, steady_growth=growth)
    if off_grid:
        limit = _from_finest(sizes, values, min(orders[-1], 1), _OFF_GRID_SAFETY, irregular_order=1)
    elif _NEAR_ORDER[0] <= orders[-1] <= _NEAR_ORDER[1]:
        is_borne_out = len(orders) > 1 and _EARLIER_ORDER[0] <= orders[-2] <= _EARLIER_ORDER[1]
        share = _SHARE_OF_CORRECTION if is_borne_out else 1 + _SHARE_PER_ORDER * abs(orders[-1] - _ORDER)
        limit = _extrapolated(sizes, values, _ORDER, share)
    elif len(orders) > 1 and _LOWEST_ORDER <= orders[-1] < _ORDER and abs(orders[-2] / orders[-1] - 1) < _STEADY_DRIFT:
        limit = _extrapolated(sizes, values, orders[-1], _SHARE_AT_LOW_ORDER)
    else:
        limit = _from_finest(sizes, values, orders[-1], _IRREGULAR_SAFETY, irregular_order=_ORDER)
        if len(values) == FEWEST_GRIDS:
            floor = max(floor, _THREE_GRID_SAFETY * spread)
    return limit._replace(uncertainty=max(limit.uncertainty, floor))


def _observed_orders(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the order that each triple of grids shows. It is NaN where the two changes differ in sign.

    For unequal ratios, each change is taken as a slope against ln h, at the middle of its step.
    """
    logs = np.log(sizes)
    slopes = np.diff(values) / np.diff(logs)
    with np.errstate(all="ignore"):
        ratios = slopes[:-1] / slopes[1:]
        return np.log(np.where(ratios > 0, ratios, np.nan)) / ((logs[2:] - logs[:-2]) / 2)


def _steady_growth(orders: np.ndarray) -> int:
    """Return for how many of the last changes the values have moved one way, at a steady order of zero or less."""
    count = 0
    for order in orders[::-1]:
        if not (order < _NO_ORDER and abs(order - orders[-1]) < _STEADY_GROWTH):
            break
        count += 1
    if count:
        return count + 1
    is_fading = len(orders) > 2 and _NO_ORDER <= orders[-1] < _FADING_GROWTH
    earlier = _steady_growth(orders[:-1]) if is_fading else 0
    return earlier if earlier > 2 else 0


def _extrapolated(sizes: np.ndarray, values: np.ndarray, order: float, share_of_correction: float) -> Limit:
    ratios = sizes[1:] / sizes[:-1]
    limits = values[1:] + np.diff(values) / (ratios**order - 1)
    disagreements = np.abs(np.diff(limits))
    # Close grids show a drift only faintly.
    closeness = max(1, 1 / (ratios[-1] - 1))
    uncertainty = max(
        _LAST_DISAGREEMENT * closeness * disagreements[-1],
        _EARLIER_DISAGREEMENT * closeness * disagreements[-2:].max(),
        share_of_correction * abs(limits[-1] - values[-1]),
    )
    return Limit(float(limits[-1]), float(uncertainty), order)


def _from_finest(sizes: np.ndarray, values: np.ndarray, order: float, safety: float, irregular_order: float) -> Limit:
    """Take the finest value, and bound its error by its distance from each of the three before it.

    The last change is taken to shrink at first order, or at the observed `order` if that is lower. The earlier ones
    guard against a last change that is small by chance, and are taken to shrink at the `irregular_order`.
    """
    ratios = sizes[-1] / sizes[-4:-1]
    distances = np.abs(values[-4:-1] - values[-1])
    last_order = float(np.clip(np.nan_to_num(order, nan=1), _LOWEST_ORDER, 1))
    from_last = distances[-1] / (ratios[-1] ** last_order - 1)
    from_earlier = np.nan_to_num(distances / (ratios**irregular_order - 1)).max()
    return Limit(float(values[-1]), safety * float(max(from_last, from_earlier)))


def share_a_node(offsets: np.ndarray) -> bool:
    """Say whether the three finest grids all move a feature to the same node."""
    return np.allclose(offsets[-FEWEST_GRIDS:], offsets[-1], rtol=_SAME_OFFSET, atol=0)


def shifted_corner_error(corner_offsets: np.ndarray) -> float:
    """Return the relative error to allow for a corner that the three finest grids all move to the same node.

    They then solve one and the same shifted problem, and so can show nothing of that shift.
    """
    return OFFSET_SENSITIVITY * corner_offsets[-1] if share_a_node(corner_offsets) else 0.0
