"""Solve a problem on one grid to round-off, and read its quantities.

No method is being measured here, so this passes the harness by. Small grids are solved without any compiled kernel.
"""

import time
from dataclasses import replace

import numpy as np

from bench import machine
from bench.errors import InputError
from bench.ownership import describe_with_location
from bench.problems.discretising import discretise
from bench.problems.graded.system import GradedSystem
from bench.problems.problem import Problem
from bench.problems.system import System
from bench.solving.node_sampling import read_where_moved
from bench.solving.result import Result
from bench.status import Status
from kernels.refinement import Correction, exact_solution
from kernels.uncompiled import solve_directly

_LARGEST_DIRECT = 300_000
"""Grids of up to this many nodes are solved directly. That takes a few seconds, less than compiling multigrid."""
_PERTURBATION = 64 * 2.0**-52
"""To see what rounding does to a quantity, each node is moved at random by up to this share of the largest |u|."""


def solve_exactly(problem: Problem, M: int, N: int) -> Result:
    """Return the exact solution of the discrete equations. Its status says if there is none, or if it was not found."""
    system = discretise(problem, M, N)
    if not system.solvable:
        return Result(system, status=Status.ERROR, message=system.note)

    started = time.perf_counter()
    stencil = system.stencil
    direct = (
        solve_directly(stencil, system.symmetric) if stencil.rhs.size <= _LARGEST_DIRECT and not stencil.pole else None
    )
    u, correction = direct or (exact_solution(stencil, machine.memory() / 2), None)
    if u is None:
        message = "doubles cannot solve these equations, so lessen the contrast in k, or check the sign of c"
        return Result(system, status=Status.STAGNATED, message=message)
    remainder = _remainder(system, u, correction)
    seconds = time.perf_counter() - started

    errors = system.errors(u)
    result = Result(
        system,
        u,
        status=Status.CONVERGED,
        message=system.note,
        iterations_run=1,
        time_run=seconds,
        time_samples=[seconds],
        iteration_error=0.0,
        error_max=errors.largest,
        error_mean=errors.mean,
        error_l2=errors.root_mean_square,
        _remainder=remainder,
    )
    result.quantities.update(read_quantities(result, problem))
    result.quantity_errors.update(dict.fromkeys(result.quantities, 0.0))
    return result


def _remainder(system: System, u: np.ndarray, correction: Correction | None) -> np.ndarray | None:
    """Return the digits of the solution that do not fit into `u`, if its fluxes can use them."""
    if not isinstance(system, GradedSystem) or system.singular:
        return None
    residual = system.exact_residual(u)
    if correction is not None:
        return correction(residual)
    return exact_solution(replace(system.stencil, rhs=residual), machine.memory() / 2)


def read_quantities(result: Result, problem: Problem) -> dict[str, float]:
    values = {}
    for name, quantity in problem.quantities.items():
        try:
            values[name] = float(quantity(result))
        except Exception as error:
            cause = describe_with_location(error)
            raise InputError(f'the quantity "{name}" of problem "{problem.name}" failed with {cause}') from None
    return values


def best_readings(result: Result) -> dict[str, float]:
    """Return a result's quantities, with any that looks only at the nodes read where those have moved to."""
    readings = dict(result.quantities)
    for name, quantity in result._system.problem.quantities.items():
        where_moved = read_where_moved(result, quantity)
        if where_moved is not None and np.isfinite(readings[name]):
            readings[name] = where_moved
    return readings


def rounding_noise(result: Result) -> dict[str, float]:
    """Return about how far the rounding of u may move each quantity."""
    system = result._system
    u = result._iterate
    assert u is not None
    amounts = np.random.default_rng(0).uniform(0.5, 1, u.shape) * np.random.default_rng(1).choice([-1, 1], u.shape)
    largest = np.fmax.reduce(np.abs(result._scheme_values), axis=None)
    perturbed = Result(system, u + _PERTURBATION * largest * amounts * system.stencil.unknown, status=Status.CONVERGED)
    moved = read_quantities(perturbed, system.problem)
    return {name: abs(moved[name] - value) for name, value in result.quantities.items()}
