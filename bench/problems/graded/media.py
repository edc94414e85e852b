"""Read k as a tensor, and the wind, in the zones of a problem."""

from typing import NamedTuple

import numpy as np

from bench.problems.combinations import has_zeros
from bench.problems.data import require
from bench.problems.graded.zones import Zones
from bench.problems.media import Tensor


class Conductivity(NamedTuple):
    """The entries of k at some points."""

    xx: np.ndarray
    yy: np.ndarray
    xy: np.ndarray

    def along(self, vectors: np.ndarray) -> np.ndarray:
        """Return v·K·v for a vector v at each point, given as rows."""
        x, y = vectors.T
        return self.xx * x * x + self.yy * y * y + 2 * self.xy * x * y

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return K⁻¹·v for a vector v at each point, given as rows."""
        x, y = vectors.T
        skew = self.xy / self.xx
        second = (y - skew * x) / (self.yy - skew * self.xy)
        return np.column_stack([x / self.xx - skew * second, second])


def conductivity(zones: Zones, numbers: np.ndarray, points: np.ndarray) -> Conductivity:
    """Return k at some points, each in the zone of the region with the given number. Refuse any that is not positive.

    Only `Cells` with many edges can give 0 here, since any other zeros are zones of their own.
    """
    problem = zones.problem
    a, b = points.T
    diagonal = []
    for name, datum in problem.conductivities.items():
        k = zones.evaluate(name, numbers, points)
        require(name, k >= 0 if has_zeros(datum) else k > 0, k, a, b, "make it positive")
        diagonal.append(k)
    xx, yy = diagonal[0], diagonal[-1]
    if not (isinstance(problem.k, Tensor) and problem.k.skewed):
        return Conductivity(xx, yy, np.zeros(len(points)))
    xy = zones.evaluate("k's xy", numbers, points)
    require(
        "k's xy",
        np.abs(xy) < np.sqrt(xx) * np.sqrt(yy),
        xy,
        a,
        b,
        "make xy² less than xx·yy, so that k is positive definite",
    )
    return Conductivity(xx, yy, xy)


def wind(zones: Zones, numbers: np.ndarray, points: np.ndarray, strict: bool = True) -> np.ndarray:
    """Return the wind at some points, as rows."""
    return np.column_stack([zones.evaluate(f"wind[{direction}]", numbers, points, strict) for direction in (0, 1)])
