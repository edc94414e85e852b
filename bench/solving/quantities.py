"""Evaluate a problem's quantities on a result, and find how far iteration error and rounding have moved each.

A quantity is a function from a result to a number, such as the heat that crosses a side. Its iteration error is its
difference from the same function of the exact discrete solution. `measuring` calls this as the last step of a task.
"""

import math

import numpy as np

from bench.ownership import describe_with_location
from bench.problems.system import System
from bench.schema import FLUX_ACCURACY
from bench.solving.accuracy import EPSILON, Reference, reference
from bench.solving.flux_accuracy import FluxBound
from bench.solving.messages import join_notes
from bench.solving.node_sampling import read_where_moved
from bench.solving.result import Result
from bench.status import Status

_LEAST_PERTURBATION = 32
_MOST_PERTURBATION = 96
"""To see what rounding does to a quantity, each node of u is raised by a random amount between these two.

The unit is the machine epsilon times the largest |u|, so this is generously more than one rounding.
"""
_PERTURBATION_PERIOD = 65521
"""The random amounts repeat after this many nodes, since drawing one for each would take longer. It is a prime."""
_REFERENCE_SHARE = 5e-10
"""The error of a reference may move a quantity by this share of itself. The analysis resolves twice as much."""
_MISSED_PEAK = 1e-4
"""A peak lies between the nodes if a quantity changes by this share of itself when it is read at the moved ones."""
_LOST_IN_ROUNDING = math.inf
"""Stands for the exact value, and for the error, of a quantity that the rounding of u has swamped."""


def evaluate_quantities(result: Result, system: System, exact: Reference) -> None:
    """Fill in a result's `quantities` and `quantity_errors`, and note in its message any that cannot be used.

    A quantity that raises an exception gives the result the status `error`. The others are still evaluated.
    """
    problem = system.problem
    for name, quantity in problem.quantities.items():
        try:
            value = float(quantity(result))
        except Exception as error:
            result.status = Status.ERROR
            result.exception = error
            cause = describe_with_location(error)
            result.message = f'the quantity "{name}" of problem "{problem.name}" failed with {cause}'
            continue
        result.quantities[name] = value
        where_moved = read_where_moved(result, quantity)
        if where_moved is not None and abs(where_moved - value) > _MISSED_PEAK * abs(value):
            result.off_grid = 1.0

        exact_value = _exact_value(system, exact, name, value)
        is_lost = exact_value == _LOST_IN_ROUNDING
        result.quantity_errors[name] = _LOST_IN_ROUNDING if is_lost else value - exact_value
        if not math.isfinite(value):
            result.message = join_notes(result.message, _not_finite_note(name, value, system))
        elif is_lost:
            result.message = join_notes(result.message, f'the quantity "{name}" is lost in the rounding of u')


def _not_finite_note(name: str, value: float, system: System) -> str:
    if math.isinf(value):
        return f'the quantity "{name}" is infinite'
    note = f'the quantity "{name}" is NaN'
    may_have_nodes_outside = system.grid.in_region is not None
    if may_have_nodes_outside:
        note += " (fields are NaN outside the region: keep points inside, and reduce with np.nanmax and the like)"
    return note


def _exact_value(system: System, exact: Reference, name: str, value: float) -> float:
    """Return a quantity of the exact discrete solution, given its `value` for the task's answer.

    A task's own reference keeps a small share of that answer's error. Where this would show, as it does in a quantity
    that is truly zero, the system's reference is asked instead.
    """
    exact_value = _exact_quantities(system, exact)[name]
    is_rounding = exact_value in (0, _LOST_IN_ROUNDING)
    if not is_rounding and exact.share_left * abs(value - exact_value) > _REFERENCE_SHARE * abs(exact_value):
        return _exact_quantities(system, reference(system))[name]
    return exact_value


def _exact_quantities(system: System, exact: Reference) -> dict[str, float]:
    """Return the quantities of the exact discrete solution, NaN where unknown. The reference keeps them for reuse."""
    if exact.quantities is not None:
        return exact.quantities
    exact.quantities = dict.fromkeys(system.problem.quantities, math.nan)
    if exact.u is None or exact.flux_bound is None:
        return exact.quantities

    clean = Result(system, exact.u, status=Status.CONVERGED)
    perturbed = Result(system, _perturbed(exact.u, EPSILON * exact.magnitude), status=Status.CONVERGED)
    for name, quantity in system.problem.quantities.items():
        try:
            value = float(quantity(clean))
            perturbed_value = float(quantity(perturbed))
        except Exception:  # It may read what only a real run has, such as its history.
            continue
        exact.quantities[name] = _allowing_for_rounding(value, abs(perturbed_value - value), exact.flux_bound)
    return exact.quantities


def _perturbed(u: np.ndarray, unit: float) -> np.ndarray:
    """Return a copy of u in which each node is raised by a random amount, the same in every call."""
    period = min(u.size, _PERTURBATION_PERIOD)
    amounts = unit * np.random.default_rng(0).uniform(_LEAST_PERTURBATION, _MOST_PERTURBATION, period)
    values = u.ravel()
    perturbed = np.empty(u.size)
    for first in range(0, u.size, period):
        part = values[first : first + period]
        np.add(part, amounts[: len(part)], out=perturbed[first : first + period])
    return perturbed.reshape(u.shape)


def _allowing_for_rounding(value: float, noise: float, flux_bound: FluxBound) -> float:
    """Return what to take as a quantity's exact value, given that the perturbation of u moves it by `noise`.

    A value that is no larger than its noise is either truly zero, or swamped by rounding. A quantity has no scale of
    its own that would tell which, so the fluxes decide: it is zero if the perturbation would leave those accurate.
    """
    if noise > 0 and noise >= abs(value):
        fluxes_stay_accurate = flux_bound.rounding * _MOST_PERTURBATION < FLUX_ACCURACY
        return 0.0 if fluxes_stay_accurate else _LOST_IN_ROUNDING
    if flux_bound.lost_in_rounding and noise > FLUX_ACCURACY * abs(value):
        return _LOST_IN_ROUNDING
    return value
