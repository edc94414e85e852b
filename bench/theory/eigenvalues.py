"""The eigenvalues of one iteration of a stationary method, and the largest of them in modulus."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from bench.errors import InputError
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.solving.single import checked_system
from bench.theory.iteration import ErrorMap, failures_as_input_errors, given_omega, omega_in_use, resolved

ProblemLike = Problem | str | Callable[[], Problem]
MethodLike = Method | str | Callable[[], Method]

MOST_UNKNOWNS = 4225
"""The limit of `spectrum`, which any grid of 64 × 64 intervals meets. The time grows as the cube of the unknowns."""
_DENSE_UP_TO = 600
"""On this many unknowns or fewer, the spectral radius is taken from the whole spectrum."""

_KRYLOV_VECTORS = 30
_MOST_RESTARTS = 4
_RITZ_TOLERANCE = 1e-6
"""The settings of Arnoldi's method, which ARPACK runs on a power of the iteration."""
_LARGEST_POWER = 4096
_USEFUL_CHANGE = 10
"""The power is raised until it changes the size of a smooth error by this factor, or is the largest."""
_WARM_UP_STEPS = 3
_FEWEST_STEPS = 100
_MOST_ESTIMATES = 6
"""The error is followed through at least the first number of powers before each estimate, of at most the second."""
_SAME_RATE = 2e-3
_SMALL_FACTOR = 0.1
_ROUNDING = 1e-10
"""Two factors agree within `_SAME_RATE` of their distance from 1, or from 0 but at least `_SMALL_FACTOR`."""


def spectrum(
    problem: ProblemLike, method: MethodLike, M: int, N: int | None = None, omega: float | None = None
) -> np.ndarray:
    """Return the complex eigenvalues of one iteration of a stationary method, the largest in modulus first.

    The arguments are those of `bench.solve`. The grid may have up to 4,225 unknowns, so M = 64 always fits. The
    iteration's matrix is found by running the method's own kernels from each unit vector.
    """
    method = resolved(method)
    system = checked_system(problem, method, M, N)
    unknowns = int(system.stencil.unknown.sum())
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"the grid M = {system.M}, N = {system.N} has {unknowns:,} unknowns, and a spectrum can have at most "
            f"{MOST_UNKNOWNS:,}; use a smaller grid, or spectral_radius"
        )
    with failures_as_input_errors(method):
        step = ErrorMap(method, system, omega_in_use(method, system, given_omega(method, omega)))
        step.require_stationary()
        return _eigenvalues(step, drops_constant=False)


def spectral_radius(
    problem: ProblemLike, method: MethodLike, M: int, N: int | None = None, omega: float | None = None
) -> float:
    """Return the factor by which a stationary method reduces the error in the long run, on a grid of any size.

    That is the largest modulus in its `spectrum`. If the problem fixes u only up to a constant, the constant's
    eigenvalue of 1 is left out.
    """
    method = resolved(method)
    system = checked_system(problem, method, M, N)
    unknowns = int(system.stencil.unknown.sum())
    with failures_as_input_errors(method):
        omega = omega_in_use(method, system, given_omega(method, omega))
        step = ErrorMap(method, system, omega)
        step.require_stationary()

        # Young's formula is exact for a symmetric matrix, just where SOR's eigenvalues defeat numerical methods.
        theory = method.theory
        if theory.factor is not None and theory.two_grid_cycle is None and system.symmetric:
            exact = theory.factor(system, omega)
            if not math.isnan(exact):
                return float(exact)
        if unknowns <= _DENSE_UP_TO:
            return float(abs(_eigenvalues(step, system.singular)[0]))
        return _radius_of_large(step)


def _on_vectors(step: ErrorMap, count: int, drops_constant: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return `count` iterations as a function on vectors of the unknowns."""
    stencil = step.stencil

    def apply(vector: np.ndarray) -> np.ndarray:
        result = step(stencil.field(vector.ravel()), count)[stencil.unknown]
        return result - result.mean() if drops_constant else result

    return apply


def _eigenvalues(step: ErrorMap, drops_constant: bool) -> np.ndarray:
    apply = _on_vectors(step, 1, drops_constant)
    matrix = np.array([apply(unit) for unit in np.eye(step.stencil.unknown.sum())]).T
    eigenvalues = np.linalg.eigvals(matrix).astype(complex)
    eigenvalues = eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")]
    if step.stencil.convective:
        # A wind can make eigenvalues so sensitive that rounding moves them. Then a disturbance of that size does too.
        noise = np.random.default_rng(0).normal(size=matrix.shape) * np.spacing(np.abs(matrix).max())
        disturbed = np.abs(np.linalg.eigvals(matrix + noise)).max()
        if not _agree(disturbed, abs(eigenvalues[0])):
            _warn_of_doubt(abs(eigenvalues[0]), disturbed, "the wind makes it sensitive to rounding")
    return eigenvalues


def _radius_of_large(step: ErrorMap) -> float:
    """Estimate the radius by Arnoldi's method. A power of the iteration spreads out eigenvalues that crowd near 1.

    A lexicographic sweep has a long transient, while the error crosses the grid, and within it any estimate is wrong.
    So the error is first followed for that long, and the estimate is repeated until two agree.
    """
    error = step.random_field(0)[step.stencil.unknown]
    power = 1
    while True:
        apply = _on_vectors(step, power, step.stencil.singular)
        error, change = _follow(apply, error, _WARM_UP_STEPS)
        if change == 0:
            return 0.0
        if power >= _LARGEST_POWER or not 1 / _USEFUL_CHANGE < change**2 < _USEFUL_CHANGE:
            break
        power *= 2

    steps = max(sum(step.stencil.shape) // power, _FEWEST_STEPS)
    estimates = []
    for _ in range(_MOST_ESTIMATES):
        error, change = _follow(apply, error, steps)
        if change == 0:
            return 0.0
        estimates.append(_arnoldi(apply, error, otherwise=change) ** (1 / power))
        if len(estimates) > 1 and _agree(*estimates[-2:]):
            return estimates[-1]
    _warn_of_doubt(estimates[-2], estimates[-1], "it has not settled")
    return estimates[-1]


def _arnoldi(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, otherwise: float) -> float:
    """Return the largest modulus of an eigenvalue. That fails if many come close, but then any mixture shows it."""
    operator = LinearOperator((start.size, start.size), apply, dtype=float)
    settings = {"ncv": _KRYLOV_VECTORS, "maxiter": _MOST_RESTARTS, "tol": _RITZ_TOLERANCE}
    try:
        (largest,) = eigs(operator, 1, v0=start, return_eigenvectors=False, **settings)
    except ArpackError:
        return otherwise
    return float(abs(largest))


def _agree(first: float, second: float) -> bool:
    """Say whether two factors give the same rate of convergence, or are both too near 0 or 1 for that to matter."""
    return abs(first - second) <= _SAME_RATE * min(abs(1 - second), max(second, _SMALL_FACTOR)) + _ROUNDING


def _warn_of_doubt(first: float, second: float, reason: str) -> None:
    warnings.warn(
        f"the largest eigenvalue is uncertain, as {reason}: its modulus comes out as {first:.6g} or {second:.6g}",
        stacklevel=4,
    )


def _follow(apply: Callable[[np.ndarray], np.ndarray], error: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Apply a map repeatedly. Return the last error, scaled to a norm of one, and the mean factor of a step."""
    error = error / np.linalg.norm(error)
    logarithm = 0.0
    for _ in range(steps):
        error = apply(error)
        norm = float(np.linalg.norm(error))
        if norm == 0:
            return error, 0.0
        logarithm += math.log(norm)
        error /= norm
    return error, math.exp(logarithm / steps)
