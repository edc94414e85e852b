"""Richardson extrapolation and the grid convergence index (GCI) of three grids, after Celik and others (2008).

`uncertainty` decides how far this estimate can be trusted on a longer ladder of grids.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from bench.errors import InputError, real

GCI_SAFETY = 1.25
"""The published safety factor, by which the estimated error is multiplied when the order has been observed."""
_LOWEST_ORDER = 1e-3
_HIGHEST_ORDER = 50
"""The observed order is sought between these two."""
_LARGEST_EXPONENT = 600
"""The search keeps the argument of exp below this, so that it cannot overflow."""


class GridConvergenceIndex(NamedTuple):
    """The observed `order`, the `extrapolated` limit, and the finest value's relative uncertainty `gci_fine`.

    If the values do not converge, the numbers are NaN and `message` says so.
    """

    order: float
    extrapolated: float
    gci_fine: float
    oscillating: bool = False
    message: str = ""


def gci(h: Collection[float], values: Collection[float]) -> GridConvergenceIndex:
    """Return the observed order, the Richardson limit and the GCI, from three spacings and values, finest first."""
    from scipy.optimize import brentq

    if len(h) != 3 or len(values) != 3:
        raise InputError(f"gci got {len(h)} spacings and {len(values)} values; give three of each")
    fine, middle, coarse = (real("a spacing", step, above=0) for step in h)
    if not fine < middle < coarse:
        raise InputError(f"the spacings are {fine:g}, {middle:g}, {coarse:g}; give three different ones, finest first")
    fine_value, middle_value, coarse_value = (real("a value", value) for value in values)

    fine_change = middle_value - fine_value
    coarse_change = coarse_value - middle_value
    if fine_change == 0 and coarse_change == 0:
        message = "the three values are equal, so there is no order"
        return GridConvergenceIndex(math.nan, fine_value, 0.0, message=message)
    oscillating = (fine_change < 0) != (coarse_change < 0)
    sign = math.copysign(1, fine_change * coarse_change)
    log_fine_ratio = math.log(middle / fine)
    log_coarse_ratio = math.log(coarse / middle)

    def mismatch(order: float) -> float:
        """Return the residual of Celik's equation for the order. It rises with the order, so it can be bracketed."""
        coarse_term = math.expm1(order * log_coarse_ratio) + 1 - sign
        fine_term = math.expm1(order * log_fine_ratio) + 1 - sign
        return order * log_fine_ratio + math.log(coarse_term / fine_term) - math.log(abs(coarse_change / fine_change))

    highest = min(_HIGHEST_ORDER, _LARGEST_EXPONENT / max(log_fine_ratio, log_coarse_ratio))
    if fine_change == 0 or coarse_change == 0 or not mismatch(_LOWEST_ORDER) < 0 < mismatch(highest):
        message = "the changes do not shrink steadily as the grid is refined, so nothing can be extrapolated"
        both_change = fine_change * coarse_change != 0
        return GridConvergenceIndex(math.nan, math.nan, math.nan, oscillating and both_change, message)

    order = brentq(mismatch, _LOWEST_ORDER, highest, xtol=1e-12)
    error = fine_change / math.expm1(order * log_fine_ratio)
    index = GCI_SAFETY * abs(error / fine_value) if fine_value else math.inf
    message = "the values oscillate" if oscillating else ""
    return GridConvergenceIndex(order, fine_value - error, index, oscillating, message)
