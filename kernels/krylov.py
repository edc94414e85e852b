"""Krylov methods on a stencil: flexible conjugate gradients (CG), and generalised conjugate residuals (GCR).

Both take any `Preconditioner`. That is a multigrid hierarchy, complete or incomplete LU factors, or a user's function.
CG is for symmetric, definite operators, or nearly so; GCR is for all others.

`kernels.multigrid.blackbox.flexible_cg` is a second copy of flexible CG, which `BlackBoxHierarchy.iterate` runs. It is
kept apart for speed: its inner products and updates are fused into the passes over memory that a cycle makes anyway.

All vectors are (m, n) fields on the stencil's box. As in `Stencil`, the equations Au = f are divided by their
diagonal D, so "the residual" is D⁻¹(f - Au). The *image* of a search direction p is -D⁻¹Ap, which is the change in
the residual when p is added to u.
"""

import functools
import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from kernels.jit import kernel
from kernels.simd import aligned_array
from kernels.stencil import Stencil
from kernels.threads import over_rows, useful_threads

_ROUND_OFF = 1e-15
"""A mean residual below this share of the iterate's largest value is put down to rounding."""
_NEAR_ROUND_OFF = 1e-11
"""Round-off is near once the residual is below this share of its first value."""
_ASYMMETRY = 1e-4
"""An inner product that symmetry would make zero is rounding below this share of zᵀr, even in single precision."""
_CG_DIRECTIONS = 20
"""With an unsymmetric preconditioner, CG keeps this many earlier directions. The value is tuned."""
_GCR_DIRECTIONS = 12
"""GCR keeps this many search directions. Each costs two fields of memory, and an inner product in every step."""


class Operator(Protocol):
    """What CG needs of a `Stencil`. `kernels.incomplete.packed` gives the same for fields in another layout."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def diagonal(self) -> np.ndarray: ...
    @property
    def singular(self) -> bool: ...
    def residual(
        self, u: np.ndarray, out: np.ndarray | None = None, rhs: np.ndarray | None = None, threads: int = 1
    ) -> float: ...
    def dot(self, a: np.ndarray, b: np.ndarray, weighted: bool = False, threads: int = 1) -> float: ...
    def norm(self, field: np.ndarray, threads: int = 1) -> float: ...


class Preconditioner(Protocol):
    """An approximate inverse of a stencil's scaled operator, D⁻¹A. It need not be exactly linear or symmetric."""

    threads: int
    """How many threads it runs on."""

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return an approximation to the u with D⁻¹Au = rhs. Both are (m, n), and `rhs` is not changed.

        `full` asks for a costlier and better one, if there is such a thing: a full-multigrid pass in place of a cycle.
        """


@kernel
def _combine_rows(
    target: np.ndarray, target_weight: float, source: np.ndarray, source_weight: float, first: int, last: int
) -> None:
    """Set rows first to last - 1 of `target` to target_weight·target + source_weight·source. Both are (m, n)."""
    for i in range(first, last):
        target_row = target[i]
        source_row = source[i]
        for j in range(len(target_row)):
            target_row[j] = target_weight * target_row[j] + source_weight * source_row[j]


class ConjugateGradients:
    """Flexible CG (Notay 2000), as an iteration that can be stepped, saved and resumed.

    Each search direction is made A-orthogonal to the one before by an explicit inner product. Unlike the usual
    formula, that tolerates a preconditioner or an operator that is not quite symmetric. The system is diagonally
    scaled, so with no `preconditioner` this is Jacobi-preconditioned CG.

    `start` is the first iterate, or None for zero. With `full`, the first step asks the preconditioner for a
    full-multigrid pass. `iteration` counts the steps made, and `residual` is the norm of the iterate's residual.
    """

    def __init__(
        self,
        stencil: Operator,
        start: np.ndarray | None,
        preconditioner: Preconditioner | None = None,
        threads: int = 1,
        full: bool = False,
    ) -> None:
        self._stencil = stencil
        self._preconditioner = preconditioner
        self._full = full
        self.threads = useful_threads(threads, math.prod(stencil.shape) // 2)
        if preconditioner is not None:
            self.threads = max(self.threads, preconditioner.threads)

        self._zero_rhs = np.zeros(stencil.shape)
        self._state = aligned_array(4, *stencil.shape)
        u, r, _, _ = self._state
        if start is not None:
            u[:] = start
        self.residual = stencil.residual(u, r)
        self._estimate = self.residual  # the norm of the residual that the recurrence holds
        self._deflates_below = _NEAR_ROUND_OFF * self.residual
        self.iteration = 0
        self._curvature = 0.0  # pᵀAp of the last direction p, or zero if there is none

    def state(self) -> np.ndarray:
        """Return a (4, m, n) array: the iterate, its residual, the last direction, and that direction's image.

        Checkpoints hold this array, so its layout must not change.
        """
        return self._state.copy()

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from the `state()` that was taken after `iteration` steps."""
        self._state[:] = state
        self.iteration = iteration
        u, r, direction, image = state
        self._estimate = self._stencil.norm(r, self.threads)
        self._curvature = -self._stencil.dot(direction, image, weighted=True)
        self.residual = self._stencil.residual(u)

    def solution(self) -> np.ndarray:
        """Return a copy of the iterate."""
        return self._state[0].copy()

    def advance(self, count: int, goal: float, ceiling: float = math.inf) -> None:
        """Make `count` steps, or stop at the first whose residual norm is at most `goal`, at least `ceiling`, or NaN.

        CG updates its residual by a recurrence, which drifts from the true residual near round-off. So the recurrence
        only says when to compute the true residual, and that decides whether to stop.
        """
        stencil = self._stencil
        u, r, direction, image = self._state
        for step in range(count):
            self._step(u, r, direction, image)
            self.iteration += 1
            self._estimate = stencil.norm(r, self.threads)
            if goal < self._estimate < ceiling and step < count - 1:
                continue
            self.residual = stencil.residual(u, threads=self.threads)
            if not goal < self.residual < ceiling:
                return
            if self._estimate < self.residual / 2:
                # The recurrence has drifted far. Restart from the true residual, with no earlier direction.
                stencil.residual(u, r, threads=self.threads)
                direction[:] = 0.0
                image[:] = 0.0
                self._curvature = 0.0

    def _step(self, u: np.ndarray, r: np.ndarray, direction: np.ndarray, image: np.ndarray) -> None:
        """Make one step of CG, on the four fields of the state and in place."""
        z = self._precondition(r)
        beta = self._over_curvature(z, image)
        self._combine(direction, beta, z, 1.0)

        self._stencil.residual(direction, image, self._zero_rhs, self.threads)
        self._curvature = -self._dot(direction, image)

        alpha = self._over_curvature(direction, r)
        self._combine(u, 1.0, direction, alpha)
        self._combine(r, 1.0, image, alpha)

    def _precondition(self, r: np.ndarray) -> np.ndarray:
        # Plain steps are cheap, so they are spared the deflation until round-off is near.
        if self._stencil.singular and (self._preconditioner is not None or self._estimate < self._deflates_below):
            self._deflate(r)
        if self._preconditioner is None:
            return r
        return self._preconditioner.approximate(r, self._full and self.iteration == 0)

    def _deflate(self, r: np.ndarray) -> None:
        """Subtract the D-weighted mean from a singular system's residual, if it is only round-off.

        No change in u can remove that part of the residual.
        """
        ones = np.ones_like(r)
        mean = self._stencil.dot(ones, r, weighted=True) / self._stencil.dot(ones, ones, weighted=True)
        if abs(mean) < _ROUND_OFF * np.abs(self._state[0]).max():
            is_unknown = self._stencil.diagonal > 0
            r -= np.where(is_unknown, mean, 0.0)

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return aᵀDb, the inner product in which D⁻¹A is symmetric if A is."""
        return self._stencil.dot(a, b, weighted=True, threads=self.threads)

    def _over_curvature(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return aᵀDb / pᵀAp for the last direction p, or zero unless pᵀAp is positive."""
        if self._curvature > 0:
            return self._dot(a, b) / self._curvature
        return 0.0

    def _combine(self, target: np.ndarray, target_weight: float, source: np.ndarray, source_weight: float) -> None:
        """Set `target` to target_weight·target + source_weight·source."""
        work = functools.partial(_combine_rows, target, target_weight, source, source_weight)
        over_rows(work, len(target), useful_threads(self.threads, target.size // 2))


class LongMemoryConjugateGradients(ConjugateGradients):
    """CG for a preconditioner of which nothing is known.

    If that is symmetric, the steps are those of `ConjugateGradients`. If the second step shows that it is not, as with
    SuperLU's incomplete factors, one earlier direction is too few, and CG would crawl. Each direction is then made
    A-orthogonal to many earlier ones, which follow the usual four fields in the `state`.
    """

    _earlier: tuple[np.ndarray, ...] = ()
    """(2, m, n) pairs of a direction, scaled so that pᵀAp is one, and its image. Symmetry leaves this empty."""
    _first_residual: np.ndarray | None = None

    def state(self) -> np.ndarray:
        return np.concatenate([self._state, *self._earlier])

    def restore(self, state: np.ndarray, iteration: int) -> None:
        super().restore(state[:4], iteration)
        self._earlier = tuple(state[4:].reshape(-1, 2, *state.shape[1:]))

    def _precondition(self, r: np.ndarray) -> np.ndarray:
        z = super()._precondition(r)
        if self.iteration == 0:
            self._first_residual = r.copy()
        if not self._earlier and not (self.iteration == 1 and self._shows_asymmetry(z, r)):
            return z

        if not self._curvature > 0:  # CG has restarted, so the earlier directions no longer count.
            self._earlier = (np.zeros((2, *z.shape)),)
            return z
        z = z.copy()
        for direction, image in self._earlier:
            self._combine(z, 1.0, direction, self._dot(z, image))
        last = self._state[2:] / math.sqrt(self._curvature)
        self._earlier = (*self._earlier, last)[-_CG_DIRECTIONS:]
        return z

    def _shows_asymmetry(self, z: np.ndarray, r: np.ndarray) -> bool:
        """A symmetric preconditioner makes the second step's z orthogonal to the first residual."""
        if self._first_residual is None:
            return False
        return abs(self._dot(z, self._first_residual)) > _ASYMMETRY * abs(self._dot(z, r))


class GeneralisedConjugateResiduals:
    """Truncated GCR (Eisenstat, Elman and Schultz 1983), for the equations D⁻¹Au = rhs.

    Each step leaves the least residual norm that its search direction and the last few can reach together. So the
    norm does not grow, even if the operator is unsymmetric or indefinite, or the preconditioner would diverge alone.

    `u` is the iterate, at first `start`. Each step replaces that array, and never writes into it. `history` holds the
    last directions, oldest first. Each entry is a (2, m, n) array of a direction and its image, and the images are
    orthonormal. To resume a solve, pass its `u` and `history` back in.
    """

    def __init__(
        self,
        stencil: Stencil,
        rhs: np.ndarray,
        start: np.ndarray,
        preconditioner: Preconditioner,
        history: Iterable[np.ndarray] = (),
    ) -> None:
        self._stencil = stencil
        self._rhs = rhs
        self._preconditioner = preconditioner
        self.u = start
        self.history = list(history)

    def step(self) -> float:
        """Make one step, and return the norm of the new iterate's residual."""
        stencil = self._stencil
        residual = np.empty(self.u.shape)
        stencil.residual(self.u, residual, self._rhs)

        pair = np.empty((2, *self.u.shape))
        direction, image = pair
        direction[:] = self._preconditioner.approximate(residual)
        stencil.residual(direction, image, np.zeros(self.u.shape))

        # Modified Gram-Schmidt on the images. The direction undergoes the same operations, so they remain a pair.
        for earlier_pair in self.history:
            _, earlier_image = earlier_pair
            pair -= stencil.dot(image, earlier_image) * earlier_pair
        length = stencil.norm(image)
        if length > 0:
            pair /= length
            self.u = self.u - stencil.dot(residual, image) * direction
            self.history = [*self.history, pair][-_GCR_DIRECTIONS:]
        return stencil.residual(self.u, rhs=self._rhs)
