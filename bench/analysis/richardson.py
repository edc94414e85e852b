"""The grid convergence index of three grids, after Celik and others (2008)."""

import math
from collections.abc import Collection
from typing import NamedTuple

from bench.errors import InputError, real

_SAFETY = 1.25


class GridConvergenceIndex(NamedTuple):
    """`gci_fine` is the finest value's relative uncertainty. If nothing converges, the numbers are NaN."""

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
    first, second, third = (real("a value", value) for value in values)
    near, far = second - first, third - second
    if near == 0 == far:
        return GridConvergenceIndex(math.nan, first, 0.0, message="the three values are equal, so there is no order")
    oscillating, sign = (near < 0) != (far < 0), math.copysign(1, near * far)
    inner, outer = math.log(middle / fine), math.log(coarse / middle)

    def mismatch(order: float) -> float:
        # Celik's fixed-point equation. It rises with the order, so bracketing always finds the root.
        shift = math.log((math.expm1(order * outer) + 1 - sign) / (math.expm1(order * inner) + 1 - sign))
        return order * inner + shift - math.log(abs(far / near))

    highest = min(50, 600 / max(inner, outer))
    if near == 0 or far == 0 or not mismatch(1e-3) < 0 < mismatch(highest):
        message = "the changes do not shrink steadily as the grid is refined, so nothing can be extrapolated"
        return GridConvergenceIndex(math.nan, math.nan, math.nan, oscillating and near * far != 0, message)
    order = brentq(mismatch, 1e-3, highest, xtol=1e-12)
    error = near / math.expm1(order * inner)
    index = _SAFETY * abs(error / first) if first else math.inf
    return GridConvergenceIndex(order, first - error, index, oscillating, "the values oscillate" * oscillating)
