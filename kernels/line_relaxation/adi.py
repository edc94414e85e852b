"""Peaceman and Rachford's alternating direction implicit iteration, with a cycle of Wachspress's parameters.

With A = H + V and the weight W of `splitting`, one iteration with the parameter ρ is

    (ρW + H)u' = (ρW - V)u + f,    and then    (ρW + V)u" = (ρW - H)u' + f.

That is computed as a correction, u" = u + 2ρ(ρW + V)⁻¹W(ρW + H)⁻¹(f - Au), so no digits are lost to a large u.

If H and V do not commute, a cycle may diverge. But if both are symmetric and definite, a long enough cycle of falling
parameters converges (Pearcy).
"""

import math

import numpy as np

from kernels.jit import kernel
from kernels.line_relaxation.lanes import Lines, factorise, solve
from kernels.line_relaxation.splitting import Splitting, balanced, split
from kernels.lowest_mode import has_negative_row_sum, lowest_mode
from kernels.neighbours import ALONG
from kernels.relaxation.padding import round_up
from kernels.simd import aligned_array
from kernels.stencil import Stencil

_RATIO_OF_PARAMETERS = (math.sqrt(2) - 1) ** 2
"""A cycle is just so long that each parameter is at least this share of the one before, which is the fastest."""
_LEAST_REDUCTION = 0.7
"""A whole cycle has failed if it leaves more than this share of the residual norm. The value is tuned."""
_MOST_GROWTH = 1e6
"""A cycle has failed as soon as it has multiplied the residual norm by this, which is well short of divergence."""
_LONGEST_CYCLE = 100_000
_CACHE_LINE = 8
_TILE = 16
"""Arrays are transposed in squares of this side, which stay in cache."""


def wachspress_parameters(lowest: float, highest: float, count: int | None = None) -> np.ndarray:
    """Return a cycle of parameters, in geometric progression from the highest eigenvalue down to the lowest.

    A cycle of one has their geometric mean.
    """
    if count is None:
        count = 1 + math.ceil(math.log(lowest / highest) / math.log(_RATIO_OF_PARAMETERS))
    if count == 1:
        return np.array([math.sqrt(lowest * highest)])
    return np.geomspace(highest, lowest, count)


def _constant_spectra(stencil: Stencil) -> list[np.ndarray]:
    """Return the eigenvalues of H and of V for a `constant` stencil, whose W is one. The modes are sines."""
    spectra = []
    for (k, _), nodes in zip(ALONG, stencil.shape, strict=True):
        half_angles = np.arange(1, nodes + 1) * np.pi / (2 * nodes + 2)
        spectra.append(4 * stencil.couplings[k, 0, 0] * np.sin(half_angles) ** 2 + stencil.row_sum[0, 0] / 2)
    return spectra


def _constant_bounds(stencil: Stencil) -> tuple[float, float]:
    of_first, of_second = _constant_spectra(stencil)
    return max(of_first[0], of_second[0]), max(of_first[-1], of_second[-1])


def mean_factor(stencil: Stencil, cycle: int | None) -> float:
    """Return the factor of one iteration on a `constant` stencil, for the slowest mode, as a mean over the cycle."""
    parameters = wachspress_parameters(*_constant_bounds(stencil), cycle)[:, None]
    factor = 1.0
    with np.errstate(divide="ignore"):  # A parameter that equals an eigenvalue removes its mode.
        for eigenvalues in _constant_spectra(stencil):
            logarithms = np.log(np.abs(parameters - eigenvalues) / (parameters + eigenvalues))
            factor *= math.exp(logarithms.mean(0).max())
    return factor


def _splitting_and_bounds(stencil: Stencil, full: Stencil) -> tuple[Splitting, tuple[float, float]]:
    """Split a stencil, and return the range of the eigenvalues of W⁻¹H and W⁻¹V that the parameters must cover.

    A mode is damped if either of its two eigenvalues is in the range. So half of the least sum will do for the lower
    end, even where a line has the eigenvalue zero. The upper end is Gershgorin's bound. `full` is the per-node stencil.
    """
    if stencil.constant:
        return split(stencil), _constant_bounds(stencil)
    splitting = split(full)
    weight = splitting.weight
    least_sum, mode = lowest_mode(stencil, lambda vector: weight * vector)
    if has_negative_row_sum(stencil):
        splitting = balanced(full, splitting, mode)

    highest = 0.0
    for diagonal, planes in zip(splitting.diagonals, ALONG, strict=True):
        row_norms = (diagonal + np.abs(full.couplings[planes]).sum(0)) / weight
        highest = max(highest, row_norms[full.unknown].max())
    lowest = least_sum / 2
    return splitting, (lowest if 0 < lowest < highest else highest, highest)


@kernel
def _transpose(source: np.ndarray, weight: np.ndarray, target: np.ndarray, m: int, n: int) -> None:
    """Write the first (m, n) values of weight·source, transposed, into `target`."""
    for first_i in range(0, m, _TILE):
        for first_j in range(0, n, _TILE):
            for j in range(np.uint64(first_j), np.uint64(min(first_j + _TILE, n))):
                for i in range(np.uint64(first_i), np.uint64(min(first_i + _TILE, m))):
                    target[j, i] = weight[i, j] * source[i, j]


class _Direction:
    """The lines of one direction, as the columns of padded arrays. `values` holds their right-hand sides."""

    def __init__(self, stencil: Stencil, splitting: Splitting, direction: int) -> None:
        def as_columns(field: np.ndarray, padding: float = 0) -> np.ndarray:
            columns = field if direction == 0 else field.T
            length, count = columns.shape
            # An odd number of cache lines keeps the rows from falling into the same few sets of the cache.
            padded = aligned_array(length, (round_up(count, _CACHE_LINE) // _CACHE_LINE | 1) * _CACHE_LINE)
            padded[:, :count] = columns
            padded[:, count:] = padding
            return padded

        lower, upper = (as_columns(stencil.couplings[k]) for k in ALONG[direction])
        self._lines = Lines.with_unit_diagonal(lower, upper, stencil.periodic[direction])
        self._diagonal = as_columns(splitting.diagonals[direction])
        self.weight = as_columns(splitting.weight, padding=1)
        self.values = aligned_array(*lower.shape)

    def solve(self, parameter: float) -> None:
        """Solve with ρW + H, or with ρW + V, in place."""
        diagonal = self._lines.pivots
        np.multiply(self.weight, parameter, out=diagonal)
        diagonal += self._diagonal
        factorise(self._lines)
        solve(self._lines, self.values, 0, diagonal.shape[1])


class AlternatingDirections:
    """ADI in progress, on five points and without a pole. `start` is the (m, n) first iterate, or None for zeros.

    `cycle` is the number of parameters. If it is None, the cycle starts at the length that suits a separable operator.
    Any that fails to lower the residual is then undone, and the cycle is made twice as long.
    """

    iteration: int
    """The number of iterations made, including those that were undone."""
    residual: float
    """‖D⁻¹(f - Au)‖₂ of the current iterate."""

    def __init__(self, stencil: Stencil, start: np.ndarray | None, cycle: int | None = None) -> None:
        self._stencil = stencil
        self._may_lengthen = cycle is None
        full = stencil.expanded()
        self.splitting, self._bounds = _splitting_and_bounds(stencil, full)
        self._first = _Direction(full, self.splitting, 0)
        self._second = _Direction(full, self.splitting, 1)
        self.parameters = wachspress_parameters(*self._bounds, cycle)

        self._u = np.zeros(stencil.shape) if start is None else start.copy()
        self._residual_field = np.empty(stencil.shape)
        self.residual = stencil.residual(self._u, self._residual_field)
        self.iteration = 0
        self._begin_cycle()

    def _begin_cycle(self) -> None:
        self._u_before_cycle = self._u.copy()
        self._residual_before_cycle = self.residual
        self._place_in_cycle = 0

    def state(self) -> np.ndarray:
        """Return a flat array: the iterate, the one before this cycle, its residual, the cycle's length and place.

        Checkpoints hold this array, so its layout must not change.
        """
        numbers = (self._residual_before_cycle, len(self.parameters), self._place_in_cycle)
        return np.r_[self._u.ravel(), self._u_before_cycle.ravel(), numbers]

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` iterations."""
        self._u, self._u_before_cycle = state[:-3].reshape(2, *self._u.shape).copy()
        self._residual_before_cycle, length, place = state[-3:]
        self.parameters = wachspress_parameters(*self._bounds, int(length))
        self._place_in_cycle = int(place)
        self.iteration = iteration
        self.residual = self._stencil.residual(self._u, self._residual_field)

    def solution(self) -> np.ndarray:
        return self._u.copy()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is not between `goal` and `ceiling`."""
        for _ in range(count):
            self._step(self.parameters[self._place_in_cycle])
            self.iteration += 1
            self._place_in_cycle += 1
            if self._may_lengthen and self._cycle_has_failed():
                self._u = self._u_before_cycle
                self.residual = self._stencil.residual(self._u, self._residual_field)
                self.parameters = wachspress_parameters(*self._bounds, 2 * len(self.parameters))
                self._begin_cycle()
            elif self._place_in_cycle == len(self.parameters):
                self._begin_cycle()
            if not goal < self.residual < ceiling:
                return

    def _cycle_has_failed(self) -> bool:
        is_complete = self._place_in_cycle == len(self.parameters)
        is_longest = len(self.parameters) >= _LONGEST_CYCLE
        growth = _LEAST_REDUCTION if is_complete else _MOST_GROWTH
        return not is_longest and self.residual > growth * self._residual_before_cycle

    def _step(self, parameter: float) -> None:
        m, n = self._u.shape
        first = self._first
        second = self._second
        np.multiply(self._residual_field, 2 * parameter, out=first.values[:, :n])
        first.solve(parameter)
        _transpose(first.values, first.weight, second.values, m, n)
        second.solve(parameter)
        self._u += second.values[:, :m].T
        self.residual = self._stencil.residual(self._u, self._residual_field)
