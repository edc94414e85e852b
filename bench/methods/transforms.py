"""The method `fft`: a fast direct solver for separable problems, on SciPy's transforms.

A five-point stencil's equations are u - Σ couplings·(neighbours of u) = rhs. If no coupling varies along one
direction, a sine, cosine or Fourier transform diagonalises the operator in that direction. Then:

- If the other direction can be transformed too, each mode is found by one division.
- Otherwise each mode has a tridiagonal system along the other direction, which the Thomas algorithm solves.

Direction 0 is the first index of the stencil's (m, n) box, and direction 1 the second. Couplings have the shape
(4, m, n), in the order west, east, south, north: to the lower and upper neighbour in direction 0, and then in 1.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.methods.base import METHODS, Control, Job, Method, Skip, Solve

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.stencil import Stencil

_FEWEST_NODES = 3
"""A line needs a node between its two ends, to show what its inner coupling is."""
_COUPLING_TOLERANCE = 1e-14
"""Couplings count as equal if they differ by no more than this share, which allows for their rounding."""

Transform = Callable[..., np.ndarray]
"""One of the functions of `scipy.fft`, with its type or length filled in."""


class _Modes(NamedTuple):
    """The eigenvectors of the operator along one direction."""

    forward: Transform
    """Turns values at the nodes into amplitudes of the modes."""
    inverse: Transform
    eigenvalues: np.ndarray
    """For each mode, the factor by which taking u[i - 1] + u[i + 1] multiplies it."""
    coupling: np.ndarray
    """For each grid line that runs in this direction, the coupling between its neighbouring nodes."""


class _Separation(NamedTuple):
    """A separable system: its couplings, and the modes of each direction that can be transformed."""

    couplings: np.ndarray
    first: _Modes | None
    second: _Modes | None


class _LineCouplings(NamedTuple):
    """The couplings as seen from the grid lines that run in one direction. Each has the shape (lines, nodes)."""

    to_previous_node: np.ndarray
    to_next_node: np.ndarray
    to_previous_line: np.ndarray
    to_next_line: np.ndarray


def _line_couplings(couplings: np.ndarray, direction: int) -> _LineCouplings:
    west, east, south, north = couplings
    if direction == 0:
        return _LineCouplings(west.T, east.T, south.T, north.T)
    return _LineCouplings(south, north, west, east)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=_COUPLING_TOLERANCE, atol=0)


def _find_modes(stencil: "Stencil", couplings: np.ndarray, direction: int, is_real: bool) -> _Modes | None:
    """Return the modes along a direction, or None if it cannot be transformed.

    It can be if no coupling varies along it, except that an end node may be mirrored. `is_real` says whether the data
    will still be real when this direction's turn comes.
    """
    lines = _line_couplings(couplings, direction)
    node_count = stencil.shape[direction]
    if node_count < _FEWEST_NODES or (stencil.pole and direction == 0):
        return None

    first_line = 1 if stencil.pole else 0  # The pole's row is a single unknown, and is treated apart.
    for across in (lines.to_previous_line[first_line:], lines.to_next_line[first_line:]):
        if not _are_equal(across, across[:, :1]):
            return None
    coupling = lines.to_previous_node[:, 1]
    for along in (lines.to_previous_node, lines.to_next_node):
        if not _are_equal(along[:, 1:-1], coupling[:, None]):
            return None

    # On a Neumann side the missing neighbour mirrors the inner one, so the end node's inward coupling is doubled.
    is_mirrored = []
    for inward in (lines.to_next_node[:, 0], lines.to_previous_node[:, -1]):
        is_doubled = _are_equal(inward, 2 * coupling)
        if not is_doubled and not _are_equal(inward, coupling):
            return None
        is_mirrored.append(is_doubled)

    if stencil.periodic[direction]:
        return _fourier_modes(node_count, is_real, coupling)
    low_is_mirrored, high_is_mirrored = is_mirrored
    return _sine_or_cosine_modes(node_count, low_is_mirrored, high_is_mirrored, coupling)


def _fourier_modes(n: int, is_real: bool, coupling: np.ndarray) -> _Modes:
    """Return the modes of a periodic line of n nodes. Real data need only half of them."""
    from scipy import fft

    k = np.arange(n // 2 + 1 if is_real else n)
    eigenvalues = 2 * np.cos(2 * np.pi * k / n)
    if is_real:
        return _Modes(fft.rfft, partial(fft.irfft, n=n), eigenvalues, coupling)
    return _Modes(fft.fft, fft.ifft, eigenvalues, coupling)


def _sine_or_cosine_modes(n: int, low_is_mirrored: bool, high_is_mirrored: bool, coupling: np.ndarray) -> _Modes:
    """Return the modes of a line of n nodes. At each end they are even if it is mirrored, and else vanish beyond it.

    SciPy's `dst` and `dct` add up such modes from their amplitudes, so its inverse transforms are our forward ones.
    """
    from scipy import fft

    k = np.arange(n)
    if low_is_mirrored and high_is_mirrored:
        transform_type = 1
        half_waves_per_step = k / (n - 1)
    elif low_is_mirrored or high_is_mirrored:
        transform_type = 2
        half_waves_per_step = (k + 0.5) / n
    else:
        transform_type = 1
        half_waves_per_step = (k + 1) / (n + 1)
    forward, inverse = (fft.idct, fft.dct) if low_is_mirrored else (fft.idst, fft.dst)
    eigenvalues = 2 * np.cos(np.pi * half_waves_per_step)
    return _Modes(partial(forward, type=transform_type), partial(inverse, type=transform_type), eigenvalues, coupling)


def _why_not_separable(system: "System") -> Skip:
    """Return the error that names what in a problem keeps its two directions from being separated."""
    problem = system.grid.problem
    has_cut_out_nodes = (system.stencil.diagonal == 0).any()
    if has_cut_out_nodes and problem.domain.walls:
        cause = "a wall or a body cuts the region"
    elif has_cut_out_nodes and any(side.is_split for side in problem.sides.values()):
        cause = "the condition changes along a side"
    elif problem.grading is not None:
        cause = "the grid is graded"
    elif system.stencil.nine_point:
        cause = "a mapped domain or a skewed tensor couples the diagonal neighbours"
    elif has_cut_out_nodes:
        cause = "some nodes of the box are no unknowns, as where k = 0"
    else:
        cause = (
            "no direction has 3 or more nodes, equations that are the same all along it, no wind along it, "
            "and Dirichlet, Neumann or periodic sides"
        )
    return Skip(f"fft needs a separable problem, but here {cause}")


def _separate(system: "System") -> _Separation:
    """Find the directions that can be transformed, or raise `Skip` if they are not enough for a solve."""
    stencil = system.stencil
    has_cut_out_nodes = (stencil.diagonal == 0).any()
    if stencil.nine_point or has_cut_out_nodes:
        raise _why_not_separable(system)

    couplings = np.broadcast_to(stencil.couplings, (4, *stencil.shape))
    # The second direction is transformed first, and leaves complex data if it is periodic.
    first = _find_modes(stencil, couplings, 0, is_real=not stencil.periodic[1])
    second = _find_modes(stencil, couplings, 1, is_real=True)

    # A direction that is not transformed gets tridiagonal solves, which cannot wrap round.
    first_is_solvable = first is not None or not stencil.periodic[0]
    second_is_solvable = second is not None or not stencil.periodic[1]
    if (first is None and second is None) or not (first_is_solvable and second_is_solvable):
        raise _why_not_separable(system)
    return _Separation(couplings, first, second)


def _solve_by_two_transforms(
    stencil: "Stencil", first: _Modes, second: _Modes, threads: int, rhs: np.ndarray
) -> np.ndarray:
    """Return the u with D⁻¹Au = rhs, both on the box. All the lines of a direction have the same coupling here."""
    amplitudes = second.forward(rhs, axis=1, workers=threads)
    amplitudes = first.forward(amplitudes, axis=0, workers=threads, overwrite_x=True)
    eigenvalues = np.subtract.outer(1 - first.coupling[0] * first.eigenvalues, second.coupling[0] * second.eigenvalues)
    if stencil.singular:
        eigenvalues[0, 0] = np.inf  # The constant mode is free, and this sets it to zero.
    amplitudes /= eigenvalues
    amplitudes = first.inverse(amplitudes, axis=0, workers=threads, overwrite_x=True)
    return second.inverse(amplitudes, axis=1, workers=threads, overwrite_x=True)


def _solve_by_one_transform(
    stencil: "Stencil", couplings: np.ndarray, direction: int, modes: _Modes, threads: int, rhs: np.ndarray
) -> np.ndarray:
    """Return the u with D⁻¹Au = rhs, both on the box, by a transform along `direction` and the Thomas algorithm.

    The amplitudes have the shape (lines, modes). For each mode, those of the lines i obey

        -lower[i]·x[i - 1] + pivots[i]·x[i] - upper[i]·x[i + 1] = amplitudes[i].

    All the modes' systems are solved side by side, in place.
    """
    amplitudes = np.ascontiguousarray(modes.forward(np.moveaxis(rhs, direction, 1), workers=threads))
    line_count, mode_count = amplitudes.shape
    lines = _line_couplings(couplings, direction)
    lower = lines.to_previous_line[:, 0]
    upper = list(lines.to_next_line[:, 0])
    if stencil.pole:
        # The pole is coupled to the whole first ring, and so only to that ring's mean, which is mode 0.
        upper[0] = np.zeros(mode_count)
        upper[0][0] = lines.to_next_line[0].sum()
    pivots = 1 - np.outer(modes.coupling, modes.eigenvalues)

    # Eliminate forwards.
    for i in range(1, line_count):
        factor = lower[i] / pivots[i - 1]
        pivots[i] -= factor * upper[i - 1]
        amplitudes[i] += factor * amplitudes[i - 1]
    if stencil.singular:
        pivots[-1, 0] = np.inf  # The constant is free, and this sets the last line's mean to zero.

    # Substitute backwards.
    amplitudes[-1] /= pivots[-1]
    for i in range(line_count - 2, -1, -1):
        amplitudes[i] += upper[i] * amplitudes[i + 1]
        amplitudes[i] /= pivots[i]
    return np.moveaxis(modes.inverse(amplitudes, workers=threads, overwrite_x=True), 1, direction)


@METHODS.add()
def fft() -> Method:
    """SciPy's fast transforms, with tridiagonal solves where only one direction is uniform."""

    def setup(job: Job[_Separation]) -> Solve:
        stencil = job.system.stencil
        couplings, first, second = job.prepared
        if first is not None and second is not None:
            direct_solver = partial(_solve_by_two_transforms, stencil, first, second, job.threads)
        elif first is not None:
            direct_solver = partial(_solve_by_one_transform, stencil, couplings, 0, first, job.threads)
        else:
            assert second is not None
            direct_solver = partial(_solve_by_one_transform, stencil, couplings, 1, second, job.threads)
        return partial(job.solve_and_refine, direct_solver)

    return Method("", setup, _separate, memory=60, controls=(Control.REFINEMENTS,))
