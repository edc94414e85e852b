"""Work out what follows from an answer, after the clock has stopped."""

import math

import numpy as np

from bench.ownership import located
from bench.problems.system import System
from bench.schema import FLUX_ACCURACY
from bench.solving.accuracy import EPSILON, reference
from bench.solving.attempt import Attempt
from bench.solving.flux_accuracy import FluxBound
from bench.solving.result import Result
from bench.status import Status
from kernels.norms import error_norms

_NOISE = (32, 96)
"""The least and the most by which u is disturbed to see what rounding does to a quantity, in its last places."""


def _convergence_factor(run: Attempt) -> float:
    if run.monitor:
        return run.monitor.convergence_factor()
    residuals = run.residuals or []
    half = (len(residuals) - 1) // 2
    if len(residuals) < 2 or not residuals[half] > 0:
        return math.nan
    return (residuals[-1] / residuals[half]) ** (1 / (len(residuals) - 1 - half))


def _beyond_rounding(value: float, noise: float, fluxes: FluxBound) -> float:
    """Return a quantity of the exact solution, given how far a generous rounding error moves it.

    One that is all rounding error is zero, provided that rounding is small beside the flow, and so beside every
    kind of quantity. If it is not, the quantity may be large for its kind and still be lost. It is then infinite.
    """
    if 0 < noise >= abs(value):
        return 0.0 if fluxes.rounding * _NOISE[1] < FLUX_ACCURACY else math.inf
    if fluxes.lost_in_rounding and noise > FLUX_ACCURACY * abs(value):
        return math.inf
    return value


def _exact_quantities(system: System) -> dict[str, float]:
    """Return the quantities of the exact discrete solution."""
    exact = reference(system)
    if exact.quantities is None:
        exact.quantities = dict.fromkeys(system.problem.quantities, math.nan)
        if exact.u is not None and exact.flux_bound is not None:
            noise = np.random.default_rng(0).uniform(*_NOISE, exact.u.shape) * (EPSILON * exact.size)
            clean, noisy = (Result(system, Status.CONVERGED, "", 1, u) for u in (exact.u, exact.u + noise))
            for name, function in system.problem.quantities.items():
                try:
                    value, moved = float(function(clean)), float(function(noisy))
                except Exception:  # it may read what only a run has, such as its history
                    continue
                exact.quantities[name] = _beyond_rounding(value, abs(moved - value), exact.flux_bound)
    return exact.quantities


def measure(result: Result, system: System, run: Attempt) -> None:
    """Fill in a result's convergence factor, errors and quantities."""
    grid, problem = system.grid, system.problem
    result.convergence_factor, result.solution_range = _convergence_factor(run), reference(system).range
    if result.status == Status.DIVERGED:
        return
    if system.exact is not None:
        skip = grid.shape[1] - 1 if grid.domain.coordinates[1] == "theta" and grid.domain.has_axis else 0
        result.error_max, result.error_mean, result.error_l2 = error_norms(system.nodes(run.values), system.exact, skip)
    for name, function in problem.quantities.items():
        try:
            value = result.quantities[name] = float(function(result))
        except Exception as error:
            result.status, result.exception = Status.ERROR, error
            result.message = f'the quantity "{name}" of problem "{problem.name}" failed with {located(error)}'
            continue
        exact = _exact_quantities(system)[name]
        result.quantity_errors[name] = math.inf if exact == math.inf else value - exact
        if math.isfinite(value) and exact == math.inf:
            note = f'the quantity "{name}" is lost in the rounding of u'
            result.message = "; ".join(filter(None, (result.message, note)))
        if not math.isfinite(value):
            hint = " (fields are NaN outside the region: keep points inside, and reduce with np.nanmax and the like)"
            note = f'the quantity "{name}" is {"NaN" if math.isnan(value) else "infinite"}'
            note += hint * (math.isnan(value) and grid.present is not None)
            result.message = "; ".join(filter(None, (result.message, note)))
