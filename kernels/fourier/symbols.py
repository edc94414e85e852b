"""The harmonics of a frequency, and the symbols of an operator and of the sweeps that have a formula."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kernels.neighbours import OFFSETS, OPPOSITE
from kernels.stencil import Stencil

_EDGE_WIDTH = 2
"""A side or a wall may change the equations of the nodes up to this far from it."""
_SAME_COEFFICIENT = 1e-9


class NoFourierAnalysis(Exception):
    """The analysis does not apply. The text says why."""


class InteriorOperator(NamedTuple):
    """The equation of a node far from any side, as in a `Stencil`."""

    couplings: tuple[float, ...]
    diagonal: float
    row_sum: float

    @classmethod
    def of(cls, stencil: Stencil) -> "InteriorOperator":
        """Return the equation that all of a stencil's inner nodes share."""
        planes = np.concatenate([stencil.couplings, [stencil.diagonal, stencil.row_sum]])
        if stencil.diagonal.size == 1:
            return cls._from_numbers(planes.ravel())
        is_inner = stencil.unknown
        for _ in range(_EDGE_WIDTH):
            is_inner = np.logical_and.reduce([is_inner, *(stencil.neighbours(is_inner, k) for k in range(8))])
        if not is_inner.any():
            raise NoFourierAnalysis("the grid is too coarse to have nodes that are clear of its sides")

        inner = np.broadcast_to(planes, (len(planes), *stencil.shape))[:, is_inner]
        variation = np.ptp(inner, axis=1)
        variation[-2] /= inner[-2].max()  # Only the diagonal has units.
        if variation.max() > _SAME_COEFFICIENT:
            raise NoFourierAnalysis("the equation's coefficients, or the grid's steps, vary from node to node")
        return cls._from_numbers(inner[:, 0])

    @classmethod
    def _from_numbers(cls, numbers: np.ndarray) -> "InteriorOperator":
        *couplings, diagonal, row_sum = numbers.tolist()
        return cls(tuple(couplings), diagonal, row_sum)

    @property
    def is_symmetric(self) -> bool:
        opposite = [self.couplings[k] for k in OPPOSITE[: len(self.couplings)]]
        return np.allclose(self.couplings, opposite, rtol=0, atol=_SAME_COEFFICIENT)

    def on_square(self, size: int) -> Stencil:
        """Return these equations, with a zero right-hand side, on size × size nodes between Dirichlet sides."""
        couplings = np.reshape(self.couplings, (-1, 1, 1))
        diagonal = np.full((1, 1), self.diagonal)
        return Stencil(couplings, diagonal, np.zeros((size, size)), row_sum=np.full((1, 1), self.row_sum)).expanded()

    def symbol(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the factor by which D⁻¹A multiplies each mode. The last axis of `frequencies` holds θ."""
        phases = frequencies @ np.transpose(OFFSETS[: len(self.couplings)])
        return self.row_sum - np.expm1(1j * phases) @ self.couplings

    def partial_symbol(self, frequencies: np.ndarray, planes: Sequence[int]) -> np.ndarray | float:
        """Return the same for Σ couplings·neighbour, over those of these planes that the operator has."""
        present = [k for k in planes if k < len(self.couplings)]
        return sum(self.couplings[k] * np.exp(1j * (frequencies @ OFFSETS[k])) for k in present)


class Symbol(NamedTuple):
    """How a linear step acts on the error."""

    period: int
    """The step's pattern repeats after this many nodes in each direction. It is even."""
    matrices: Callable[[np.ndarray], np.ndarray]
    """Takes (count, 2) frequencies, and returns the (count, period², period²) matrices that act on their harmonics."""


def cell(period: int) -> np.ndarray:
    """Return the (period², 2) indices of the nodes in one period. They also number the harmonics."""
    return np.indices((period, period)).reshape(2, -1).T


def harmonics(frequencies: np.ndarray, period: int) -> np.ndarray:
    """Return the (count, period², 2) harmonics of (count, 2) frequencies."""
    return frequencies[:, None] + 2 * np.pi / period * cell(period)


def in_harmonics(matrices: np.ndarray, period: int) -> np.ndarray:
    """Turn matrices that act on the amplitudes at a cell's nodes into ones that act on the harmonics."""
    nodes = cell(period)
    modes = np.exp(2j * np.pi / period * nodes @ nodes.T) / period
    return modes.conj().T @ matrices @ modes


def product(steps: Sequence[Symbol], period: int = 2) -> Symbol:
    """Return the symbol of some steps, made in turn. All have this period."""

    def matrices(frequencies: np.ndarray) -> np.ndarray:
        result = np.eye(period**2)
        for step in steps:
            result = step.matrices(frequencies) @ result
        return np.broadcast_to(result, (len(frequencies), period**2, period**2))

    return Symbol(period, matrices)


def relaxation(
    operator: InteriorOperator,
    weight: float,
    nodes: Callable[[int, int], bool] = lambda i, j: True,
    earlier: Sequence[int] = (),
    together: Sequence[int] = (),
) -> Symbol:
    """Return the symbol of relaxing those `nodes` that a test of their indices picks, with a period of 2.

    A node sees new values at its `earlier` neighbours, and is solved for `together` with some others, as in a line.
    Both list planes of the couplings, and lead only to nodes that are picked too.
    """
    picked = in_harmonics(np.diag([float(nodes(i, j)) for i, j in cell(2)]), 2)

    def matrices(frequencies: np.ndarray) -> np.ndarray:
        modes = harmonics(frequencies, 2)
        splitting = (1 - operator.partial_symbol(modes, together)) / weight - operator.partial_symbol(modes, earlier)
        return np.eye(4) - picked * (operator.symbol(modes) / splitting)[:, None, :]

    return Symbol(2, matrices)
