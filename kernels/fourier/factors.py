"""The numbers that local Fourier analysis gives: the smoothing factor, the two-grid factor, and each mode's damping."""

from collections.abc import Callable

import numpy as np

from kernels.fourier.cycles import TwoGridCycle
from kernels.fourier.symbols import Symbol, harmonics
from kernels.neighbours import SOUTH, WEST

_SAMPLES_PER_TURN = 48
"""A supremum is first sought among frequencies that lie 2π divided by this apart."""
_ZOOMS = 4
_ZOOM_SAMPLES = 9
"""The search then closes in on the best frequency this many times, with this many samples in each direction."""
_DECIMALS = 8
"""Rounding to these removes the effect of the clearance below, so that a factor of one is exactly that."""
_CLEARANCE = 1e-5
"""Frequencies stay this far from zero, where an operator may be singular, and from the border of the high modes."""


def smoothing_factor(sweep: Symbol, coarsened: tuple[bool, bool] = (True, True)) -> float:
    """Return the factor by which `sweep` reduces the high modes at worst, if the low ones are removed exactly."""

    def radii(frequencies: np.ndarray) -> np.ndarray:
        is_low = np.cos(harmonics(frequencies, sweep.period)) > 0
        is_high = ~is_low[..., list(coarsened)].all(-1)
        return _spectral_radii(is_high[:, :, None] * sweep.matrices(frequencies))

    return _supremum(radii, sweep.period)


def two_grid_factor(cycle: TwoGridCycle) -> float:
    """Return the factor by which one cycle reduces the error in the long run, at worst."""
    return _supremum(lambda frequencies: _spectral_radii(_two_grid_matrices(cycle, frequencies)), cycle.before.period)


def damping(step: Symbol, frequencies: np.ndarray) -> np.ndarray:
    """Return the share of its norm that each single mode keeps, counting what goes to its harmonics.

    The last axis of `frequencies` holds θ, and the result has the other axes.
    """
    matrices = step.matrices(frequencies.reshape(-1, 2))
    return np.linalg.norm(matrices[:, :, 0], axis=1).reshape(frequencies.shape[:-1])


def _two_grid_matrices(cycle: TwoGridCycle, frequencies: np.ndarray) -> np.ndarray:
    modes = harmonics(frequencies, cycle.before.period)
    operator = cycle.operator
    fine = operator.symbol(modes)
    coarsened = list(cycle.coarsened)
    steps = np.where(coarsened, 2, 1)

    # The symbol of the prolongation, which is that of the restriction too.
    transfer = np.prod(0.5 + cycle.interpolation_weight * np.cos(modes[..., coarsened]), axis=-1)
    # Two harmonics are one mode on the coarse grid if they differ by a whole turn in each of its steps.
    turns = (modes[0, :, None] - modes[0, None, :]) * steps / (2 * np.pi)
    are_aliases = np.isclose(turns, turns.round()).all(-1)
    if cycle.galerkin:
        coarse = (transfer**2 * fine) @ are_aliases
    else:
        couplings = np.array([operator.couplings[WEST], operator.couplings[SOUTH]]) / steps**2
        coarse = operator.row_sum + 4 * np.sin(modes * steps / 2) ** 2 @ couplings

    corrected = (transfer / coarse)[:, :, None] * are_aliases * (transfer * fine)[:, None, :]
    correction = np.eye(len(are_aliases)) - corrected
    return cycle.after.matrices(frequencies) @ correction @ cycle.before.matrices(frequencies)


def _spectral_radii(matrices: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(matrices)).max(-1)


def _supremum(function: Callable[[np.ndarray], np.ndarray], period: int) -> float:
    """Return the largest value of a function of (count, 2) frequencies, over those up to π/period in size."""
    limit = np.pi / period - _CLEARANCE
    spacing = 2 * np.pi / _SAMPLES_PER_TURN
    axis = np.linspace(-limit, limit, _SAMPLES_PER_TURN // period + 1)
    axes = np.array([axis, axis])
    largest = 0.0
    for _ in range(1 + _ZOOMS):
        axes = np.where(np.abs(axes) < _CLEARANCE, _CLEARANCE, axes.clip(-limit, limit))
        frequencies = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        values = function(frequencies)
        largest = max(largest, float(values.max()))
        axes = frequencies[values.argmax(), :, None] + np.linspace(-spacing, spacing, _ZOOM_SAMPLES)
        spacing *= 2 / (_ZOOM_SAMPLES - 1)
    return round(largest, _DECIMALS)
