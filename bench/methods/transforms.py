"""The fast-transform peer, for separable problems."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.methods.base import METHODS, Answer, Control, Job, Method, Skip

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.stencil import Stencil


class _Modes(NamedTuple):
    """A direction's transform, the eigenvalues of u[-1] + u[+1] under it, and each line's coupling."""

    forward: Callable[..., np.ndarray]
    inverse: Callable[..., np.ndarray]
    eigenvalues: np.ndarray
    coupling: np.ndarray


def _modes(stencil: "Stencil", couplings: np.ndarray, d: int, real: bool) -> _Modes | None:
    """Return the modes of direction d, if nothing varies along it but the ends."""
    from scipy import fft

    lines = np.moveaxis(couplings, 1 + d, 2)
    down, up, n = lines[2 * d], lines[2 * d + 1], lines.shape[2]
    across = lines[2 - 2 * d : 4 - 2 * d, stencil.pole and d == 1 :]
    same = partial(np.allclose, rtol=1e-14, atol=0)
    if n < 3 or (stencil.pole and d == 0) or not same(across, across[..., :1]):
        return None
    coupling = down[:, 1]
    if not (same(down[:, 1:-1], coupling[:, None]) and same(up[:, 1:-1], coupling[:, None])):
        return None
    mirrored = tuple(same(end, 2 * coupling) for end in (up[:, 0], down[:, -1]))
    if not all(mirror or same(end, coupling) for mirror, end in zip(mirrored, (up[:, 0], down[:, -1]), strict=True)):
        return None
    k = np.arange(n)
    if stencil.periodic[d]:
        forward, inverse = (fft.rfft, partial(fft.irfft, n=n)) if real else (fft.fft, fft.ifft)
        return _Modes(forward, inverse, 2 * np.cos(2 * np.pi * k[: n // 2 + 1 if real else n] / n), coupling)
    analyse, compose, kind, angles = {
        (False, False): (fft.idst, fft.dst, 1, (k + 1) / (n + 1)),
        (False, True): (fft.idst, fft.dst, 2, (k + 0.5) / n),
        (True, False): (fft.idct, fft.dct, 2, (k + 0.5) / n),
        (True, True): (fft.idct, fft.dct, 1, k / (n - 1)),
    }[mirrored[0], mirrored[1]]
    return _Modes(partial(analyse, type=kind), partial(compose, type=kind), 2 * np.cos(np.pi * angles), coupling)


def _prepare(system: "System") -> tuple[np.ndarray, list[_Modes | None]]:
    stencil = system.stencil
    if stencil.nine_point or (stencil.diagonal == 0).any():
        raise Skip("fft needs a separable problem, and a cut region or a mapped domain is not one")
    couplings = np.broadcast_to(stencil.couplings, (4, *stencil.shape))
    modes = [_modes(stencil, couplings, d, real=d == 1 or not stencil.periodic[1]) for d in (0, 1)]
    if not all(modes) and not any(modes[d] and not stencil.periodic[1 - d] for d in (0, 1)):
        raise Skip("fft needs a separable problem: no coefficient may vary along one direction of 3 or more nodes")
    return couplings, modes


def _two_transforms(stencil: "Stencil", first: _Modes, second: _Modes, threads: int, rhs: np.ndarray) -> np.ndarray:
    field = second.forward(rhs, axis=1, workers=threads)
    field = first.forward(field, axis=0, workers=threads, overwrite_x=True)
    symbol = np.subtract.outer(1 - first.coupling[0] * first.eigenvalues, second.coupling[0] * second.eigenvalues)
    if stencil.singular:
        symbol[0, 0] = np.inf
    field /= symbol
    field = first.inverse(field, axis=0, workers=threads, overwrite_x=True)
    return second.inverse(field, axis=1, workers=threads, overwrite_x=True)


def _one_transform(
    stencil: "Stencil", couplings: np.ndarray, d: int, modes: _Modes, threads: int, rhs: np.ndarray
) -> np.ndarray:
    """Transform along d, and solve all modes' tridiagonal systems side by side."""
    field = np.ascontiguousarray(modes.forward(np.moveaxis(rhs, d, 1), workers=threads))
    lines = np.moveaxis(couplings, 1 + d, 2)
    down, up = lines[2 - 2 * d, :, 0], list(lines[3 - 2 * d, :, 0])
    if stencil.pole:  # the axis sees only the mean of the first ring
        up[0] = lines[1, 0].sum() * (np.arange(field.shape[1]) == 0)
    pivots = 1 - np.outer(modes.coupling, modes.eigenvalues)
    for i in range(1, len(field)):
        factor = down[i] / pivots[i - 1]
        pivots[i] -= factor * up[i - 1]
        field[i] += factor * field[i - 1]
    if stencil.singular:
        pivots[-1, 0] = np.inf
    field[-1] /= pivots[-1]
    for i in range(len(field) - 2, -1, -1):
        field[i] += up[i] * field[i + 1]
        field[i] /= pivots[i]
    return np.moveaxis(modes.inverse(field, workers=threads, overwrite_x=True), 1, d)


@METHODS.add()
def fft() -> Method:
    """SciPy's fast transforms, with tridiagonal solves where only one direction is uniform."""

    def setup(job: Job) -> Callable[[], Answer]:
        stencil = job.system.stencil
        couplings, (first, second) = job.prepared
        if first and second:
            solve = partial(_two_transforms, stencil, first, second, job.threads)
        else:
            solve = partial(_one_transform, stencil, couplings, int(not first), first or second, job.threads)
        return partial(job.solve_and_refine, solve)

    return Method("", setup, _prepare, memory=60, controls=(Control.REFINEMENTS,))
