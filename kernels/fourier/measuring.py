"""Find the symbol of a sweep by running it, for a smoother whose formula is not known.

A mode is a sum of unit errors at single nodes. So the sweep is run on a unit error at each node of one period, in the
middle of a grid so large that the response dies out before the sides. The responses then give its effect on every mode.
"""

from collections.abc import Callable

import numpy as np

from kernels.fourier.symbols import InteriorOperator, NoFourierAnalysis, Symbol, cell, in_harmonics
from kernels.stencil import Stencil

ErrorSweep = Callable[[np.ndarray], np.ndarray]
"""Takes an (m, n) error, which it may overwrite, and returns that error after one sweep."""

_PERIODS = (2, 4, 6, 8)
_MIDDLES = (24, 48, 96, 192, 384)
"""The index of the middle node of each grid that is tried. Each is a multiple of every period."""
_NEGLIGIBLE_TAIL = 1e-8
_LARGEST_TAIL = 1e-4
"""A grid is large enough if the response at its sides is below the first of these. The largest may have the second."""
_LARGEST_EFFECT_OF_SIZE = 0.02
"""A response may change by this on a larger grid, as when a smoother estimates the largest eigenvalue."""
_LEAST_MISFIT = 1e-6
_MISFIT_PER_TAIL = 100
"""A period fits if it predicts the sweep's effect on a random error to within the first, plus this many tails."""


def measured_symbol(operator: InteriorOperator, set_up: Callable[[Stencil], ErrorSweep]) -> Symbol:
    """Return the symbol of the sweep that `set_up` makes for a stencil. Node (0, 0) of its box counts as even."""
    for middle in _MIDDLES:
        sweep = set_up(operator.on_square(2 * middle + 1))
        responses = _responses(sweep, middle, _PERIODS[0])
        if not np.isfinite(responses).all():
            raise NoFourierAnalysis("one sweep gives values that are not finite")
        tail = max(np.abs(responses[:, [0, -1]]).max(), np.abs(responses[:, :, [0, -1]]).max())
        if tail < _NEGLIGIBLE_TAIL:
            break
    if tail > _LARGEST_TAIL:
        raise NoFourierAnalysis(f"one sweep carries an error over more than {middle} nodes, so it is not local")

    _require_same_on_other_size(operator, set_up, responses, middle)

    for period in _PERIODS:
        responses = _responses(sweep, middle, period)
        if _misfit(sweep, responses, middle, period) < _LEAST_MISFIT + _MISFIT_PER_TAIL * tail:
            return _transformed(responses, middle, period)
    raise NoFourierAnalysis(f"the sweep is not linear, or its pattern does not repeat within {_PERIODS[-1]} nodes")


def _require_same_on_other_size(
    operator: InteriorOperator, set_up: Callable[[Stencil], ErrorSweep], responses: np.ndarray, middle: int
) -> None:
    """Refuse a sweep that takes its step from the number of nodes, which here has nothing to do with the matrix."""
    margin = _MIDDLES[0]
    wider = middle + margin
    (again,) = _responses(set_up(operator.on_square(2 * wider + 1)), wider, 1)
    if np.abs(again[margin:-margin, margin:-margin] - responses[0]).max() > _LARGEST_EFFECT_OF_SIZE:
        raise NoFourierAnalysis("the sweep depends on the size of its grid; have it take its scale from level.matrix")


def _responses(sweep: ErrorSweep, middle: int, period: int) -> np.ndarray:
    """Return what a sweep makes of a unit error at each node of the cell that starts at the middle node."""
    size = 2 * middle + 1
    responses = np.zeros((period**2, size, size))
    for response, (i, j) in zip(responses, middle + cell(period), strict=True):
        response[i, j] = 1
        response[:] = sweep(response.copy())
    return responses


def _misfit(sweep: ErrorSweep, responses: np.ndarray, middle: int, period: int) -> float:
    """Return how far shifted `responses` are from predicting a sweep over a random error in the nine middle cells."""
    random = np.random.default_rng(0)
    error = np.zeros(responses.shape[1:])
    predicted = np.zeros(error.shape)
    for shift in period * (cell(3) - 1):
        amplitudes = random.uniform(-1, 1, period**2)
        error[tuple((middle + shift + cell(period)).T)] = amplitudes
        predicted += np.roll(np.tensordot(amplitudes, responses, 1), shift, (0, 1))
    return float(np.abs(sweep(error) - predicted).max())


def _transformed(responses: np.ndarray, middle: int, period: int) -> Symbol:
    """Return the symbol whose columns are the Fourier transforms of the `responses`."""
    nodes = cell(period)
    distances = np.arange(-middle, middle + 1)

    def matrices(frequencies: np.ndarray) -> np.ndarray:
        along_i, along_j = np.exp(-1j * frequencies.T[:, :, None] * distances)
        from_source = np.exp(1j * frequencies @ nodes.T)
        on_nodes = np.empty((len(frequencies), period**2, period**2), complex)
        for target, (i, j) in enumerate(nodes):
            summed_along_j = responses[:, i::period, j::period] @ along_j[:, j::period].T
            on_nodes[:, target] = np.einsum("sif,fi->fs", summed_along_j, along_i[:, i::period]) * from_source
        return in_harmonics(on_nodes, period)

    return Symbol(period, matrices)
