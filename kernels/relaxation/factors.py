"""The relaxation factor ω of each half sweep, which the drivers hand to the kernels."""

import numpy as np


class RelaxationFactors:
    """One `omega` throughout or, given Jacobi's spectral `radius` ρ, the sequence of Chebyshev acceleration.

    That sequence has a factor for each colour of each red-black sweep: 1, then 1 / (1 - ρ²/2), and from there on
    1 / (1 - ρ²ω/4), where ω is the factor before. It tends to Young's optimal ω.
    """

    def __init__(self, omega: float, radius: float | None) -> None:
        self._fixed_pair = np.array([[omega, omega]], float)
        self._radius = radius
        self._sequence = [1.0]

    def pairs(self, iteration: int, count: int) -> np.ndarray:
        """Return the two factors of each of the `count` sweeps that follow `iteration` sweeps, as (count, 2).

        A fixed ω gives a (1, 2) array, which stands for all the sweeps.
        """
        if self._radius is None:
            return self._fixed_pair
        first = 2 * iteration
        end = first + 2 * count
        sequence = self._sequence
        while len(sequence) < end:
            weight = 0.5 if len(sequence) == 1 else sequence[-1] / 4
            sequence.append(1 / (1 - self._radius**2 * weight))
        return np.array(sequence[first:end], float).reshape(count, 2)
