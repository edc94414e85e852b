"""The ω of each half sweep."""

import numpy as np


class Factors:
    """One ω throughout, or given Jacobi's spectral `radius`, Chebyshev's sequence."""

    def __init__(self, omega: float, radius: float | None) -> None:
        self._fixed, self._radius, self._known = np.array([[omega, omega]], float), radius, [1.0]

    def pairs(self, iteration: int, count: int) -> np.ndarray:
        """Return the two factors of each of the next `count` sweeps, or one pair that stands for all."""
        if self._radius is None:
            return self._fixed
        known, first = self._known, 2 * iteration
        while len(known) < first + 2 * count:
            known.append(1 / (1 - self._radius**2 * (0.5 if len(known) == 1 else known[-1] / 4)))
        return np.array(known[first : first + 2 * count], float).reshape(count, 2)
