"""The few small lengths on which the whole package agrees. All follow from the box, so units do not matter."""

import math
from typing import NamedTuple

import numpy as np

from bench.problems.domains import Domain

_QUANTUM_BITS = 36
"""The quantum is about 2⁻³⁶, or 1.5e-11, of the box's longer side."""
_LEAST_ROUNDINGS = 16
"""In a box that is far from the origin, it is at least this many units in the last place of the coordinates."""


class Scales(NamedTuple):
    """`size` is the box's longer side. The vertices of outlines are rounded to multiples of `quantum`."""

    size: float
    quantum: float

    @classmethod
    def of(cls, domain: Domain) -> "Scales":
        size = float(np.ptp(domain.ranges, axis=1).max())
        rounding = _LEAST_ROUNDINGS * float(np.spacing(np.abs(domain.ranges).max()))
        return cls(size, max(2.0 ** (math.ceil(math.log2(size)) - _QUANTUM_BITS), rounding))

    @property
    def tolerance(self) -> float:
        """Coordinates that differ by no more than this are the same, but for rounding."""
        return 2 * self.quantum

    @property
    def finest(self) -> float:
        """Grading toward a point ends at this distance. Thinner cells would leave too few digits in the equations."""
        return 64 * self.quantum

    @property
    def slit(self) -> float:
        """The thickness that is given to a line with a flux condition, so that each of its faces has its own nodes."""
        return 512 * self.quantum

    @property
    def touching(self) -> float:
        """What is nearer than this to a point belongs to the same feature, as the two corners of a slit's tip do."""
        return 8 * self.slit

    def rounded(self, coordinates: np.ndarray) -> np.ndarray:
        return np.rint(coordinates / self.quantum) * self.quantum
