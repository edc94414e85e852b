"""Find the shape of grid, M/N, that gives the least error for a given number of nodes."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bench.analysis.convergence import ERROR_NORMS
from bench.analysis.results import ResultBuilder, from_store, squeeze_like
from bench.analysis.series import SERIES, converged
from bench.errors import InputError, real
from bench.extrapolation import FEWEST_GRIDS
from bench.store.reader import with_all_dimensions

_SAME_BUDGET = 0.1
"""In choosing a default budget, grids whose log(M·N) differ by less than this count as sharing one."""
_NEAR_BUDGET = 0.25
"""A grid takes part if its M·N is within this share of the budget."""
_NEAR_LEAST = 0.02
"""From `low` to `high`, the logarithm of the error is within this of its least: about 2% in the error."""
_SHAPE_DECIMALS = 9
"""Grids whose log(M/N) agree to this many decimals have the same shape."""


@dataclass
class _BestShape:
    """The result for one problem, method, ω and tolerance. The fields are the variables of `best_aspect`."""

    aspect: float = math.nan
    low: float = math.nan
    high: float = math.nan
    error: float = math.nan
    at_edge: bool = False
    message: str = ""


def _most_shared_budget(node_counts: np.ndarray) -> float:
    """Return the count of nodes that the most grids are close to: the largest if several tie, and NaN if none."""
    largest_first = np.unique(node_counts)[::-1]
    if not len(largest_first):
        return math.nan
    grid_counts = [(np.abs(np.log(node_counts / budget)) < _SAME_BUDGET).sum() for budget in largest_first]
    return float(largest_first[np.argmax(grid_counts)])


def budget_grids(values: xr.DataArray, nodes: float | None) -> tuple[float, np.ndarray]:
    """Return a budget of nodes, and a mask over the M and N axes of the grids near it that have values.

    If `nodes` is None, the budget is the one that the most grids share.
    """
    has_values = values.notnull().any(SERIES).values
    node_counts = np.multiply.outer(values.M.values, values.N.values)
    if nodes is None:
        nodes = _most_shared_budget(node_counts[has_values])
    return nodes, has_values & (np.abs(node_counts / nodes - 1) <= _NEAR_BUDGET)


def _best_shape(aspects: np.ndarray, errors: np.ndarray) -> _BestShape:
    """Minimise the error by a parabola in x = log(M/N) and y = log(error), through the best grid and its neighbours."""
    usable = errors > 0
    x, first_of_shape = np.unique(np.log(aspects)[usable].round(_SHAPE_DECIMALS), return_index=True)
    y = np.log(errors[usable][first_of_shape])
    if len(x) < FEWEST_GRIDS:
        return _BestShape(message=f"too few grids: {len(x)} shapes near the budget, and 3 are needed")
    best = int(y.argmin())
    if best in (0, len(x) - 1):
        message = "the least error is at the edge of the shapes tried; try more extreme ones"
        return _BestShape(aspect=np.exp(x[best]), error=np.exp(y[best]), at_edge=True, message=message)

    near = slice(best - 1, best + 2)
    a, b, c = np.polyfit(x[near], y[near], 2)
    vertex = -b / (2 * a)
    half_width = math.sqrt(_NEAR_LEAST / a)
    low, high = np.exp(np.clip([vertex - half_width, vertex + half_width], x[0], x[-1]))
    return _BestShape(aspect=np.exp(vertex), low=low, high=high, error=np.exp(c - a * vertex**2))


@from_store
def best_aspect(ds: xr.Dataset, variable: str = "error_mean", nodes: float | None = None) -> xr.Dataset:
    """Find the M/N with the least error for a budget of about `nodes` = M·N.

    Errors are scaled to the budget at second order. From `low` to `high` they stay within 2% of the least.
    """
    values = converged(with_all_dimensions(ds), variable)
    if values.name not in ERROR_NORMS:
        raise InputError(f'the variable "{variable}" is no error; give one of {", ".join(ERROR_NORMS)}')
    if nodes is not None:
        nodes = real("nodes", nodes, above=0)
    nodes, near_budget = budget_grids(values, nodes)
    rows, columns = np.nonzero(near_budget)
    M = values.M.values[rows]
    N = values.N.values[columns]

    result = ResultBuilder(_BestShape(), values, SERIES)
    for cell in np.ndindex(*(values.sizes[name] for name in SERIES)):
        problem, method, omega, tolerance = cell
        errors_at_budget = values.values[problem, method, rows, columns, omega, tolerance] * M * N / nodes
        result.put(cell, _best_shape(M / N, errors_at_budget))
    return squeeze_like(result.dataset(), ds).assign_attrs(variable=values.name, nodes=nodes)
