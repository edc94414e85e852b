"""The eigenvalues of one iteration of a stationary method, and the largest of them in modulus."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.problem import Problem
from bench.solving.single import checked_omega, checked_system
from bench.theory.iteration import ErrorMap, failures_as_input_errors, omega_in_use

ProblemLike = Problem | str | Callable[[], Problem]
MethodLike = Method | str | Callable[[], Method]

MOST_UNKNOWNS = 4225
"""The limit of `spectrum`, which any grid of 64 × 64 intervals meets. The time grows as the cube of the unknowns."""
_DENSE_UP_TO = 600
"""On this many unknowns or fewer, the spectral radius is taken from the whole spectrum."""

_KRYLOV_VECTORS = 30
_MOST_RESTARTS = 12
_RITZ_TOLERANCE = 1e-6
"""The settings of Arnoldi's method, which ARPACK runs on a power of the iteration."""
_LARGEST_POWER = 4096
_USEFUL_CHANGE = 10
"""The power is raised until it changes the size of a smooth error by this factor, or is the largest."""
_WARM_UP_STEPS = 3
_GROWTH_STEPS = 200
"""If Arnoldi's method does not settle, the error's size is followed through this many powers."""


def spectrum(
    problem: ProblemLike, method: MethodLike, M: int, N: int | None = None, omega: float | None = None
) -> np.ndarray:
    """Return the complex eigenvalues of one iteration of a stationary method, the largest in modulus first.

    The arguments are those of `bench.solve`. The grid may have up to 4,225 unknowns, so M = 64 always fits. The
    iteration's matrix is found by running the method's own kernels from each unit vector.
    """
    method = METHODS.resolve(method)
    system = checked_system(problem, method, M, N)
    unknowns = int(system.stencil.unknown.sum())
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"the grid M = {system.M}, N = {system.N} has {unknowns:,} unknowns, and a spectrum can have at most "
            f"{MOST_UNKNOWNS:,}; use a smaller grid, or spectral_radius"
        )
    with failures_as_input_errors(method):
        step = ErrorMap(method, system, omega_in_use(method, system, checked_omega(method, omega)))
        step.require_stationary()
        return _eigenvalues(_on_vectors(step, 1, drops_constant=False), unknowns)


def spectral_radius(
    problem: ProblemLike, method: MethodLike, M: int, N: int | None = None, omega: float | None = None
) -> float:
    """Return the factor by which a stationary method reduces the error in the long run, on a grid of any size.

    That is the largest modulus in its `spectrum`. If the problem fixes u only up to a constant, the constant's
    eigenvalue of 1 is left out.
    """
    method = METHODS.resolve(method)
    system = checked_system(problem, method, M, N)
    unknowns = int(system.stencil.unknown.sum())
    with failures_as_input_errors(method):
        omega = omega_in_use(method, system, checked_omega(method, omega))
        step = ErrorMap(method, system, omega)
        step.require_stationary()

        # Young's formula is exact for a symmetric matrix, just where SOR's eigenvalues defeat numerical methods.
        theory = method.theory
        if theory.factor is not None and theory.two_grid_cycle is None and system.symmetric:
            exact = theory.factor(system, omega)
            if not math.isnan(exact):
                return float(exact)
        if unknowns <= _DENSE_UP_TO:
            return float(abs(_eigenvalues(_on_vectors(step, 1, system.singular), unknowns)[0]))
        return _radius_of_large(step, unknowns)


def _on_vectors(step: ErrorMap, count: int, drops_constant: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return `count` iterations as a function on vectors of the unknowns."""
    stencil = step.stencil

    def apply(vector: np.ndarray) -> np.ndarray:
        result = step(stencil.field(vector.ravel()), count)[stencil.unknown]
        return result - result.mean() if drops_constant else result

    return apply


def _eigenvalues(apply: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    matrix = np.array([apply(unit) for unit in np.eye(size)]).T
    eigenvalues = np.linalg.eigvals(matrix).astype(complex)
    return eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")]


def _radius_of_large(step: ErrorMap, size: int) -> float:
    """Estimate the radius by Arnoldi's method. A power of the iteration spreads out eigenvalues that crowd near 1."""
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

    operator = LinearOperator((size, size), apply, dtype=float)
    try:
        (largest,) = eigs(
            operator,
            1,
            v0=error,
            ncv=_KRYLOV_VECTORS,
            maxiter=_MOST_RESTARTS,
            tol=_RITZ_TOLERANCE,
            return_eigenvectors=False,
        )
    except ArpackError:  # Many eigenvalues have nearly the largest modulus, so any mixture of them shows it.
        error, _ = _follow(apply, error, _GROWTH_STEPS)
        _, largest = _follow(apply, error, _GROWTH_STEPS)
    return float(abs(largest) ** (1 / power))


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
