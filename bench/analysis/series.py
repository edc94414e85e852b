"""Select the data that the analyses, the wording and the figures work on.

A *complete* dataset has all six dimensions, in the order (problem, method, M, N, omega, tolerance).
A *ladder* is a sequence of ever finer grids of one shape M/N. A *series* is the values along a ladder for one problem,
method, ω and tolerance. A *scan* is the values along the ω axis, with all else fixed.
"""

import json
import os
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from bench.errors import InputError, choose
from bench.extrapolation import FEWEST_GRIDS
from bench.schema import BUILT_IN, DIMENSIONS, METHOD_AXIS
from bench.status import CODES, Status
from bench.store.reader import stored_definitions, takes_omega, with_all_dimensions

Source: TypeAlias = xr.Dataset | str | os.PathLike[str]
"""A dataset, or the path of a store."""
Row: TypeAlias = dict[Any, Any]
"""One cell of a dataset or one row of a data frame, by name. Neither xarray nor pandas gives its values a type."""
Index: TypeAlias = tuple[int | np.ndarray, ...]
"""A NumPy index that picks one series from a variable of a complete dataset."""

SERIES = ("problem", "method", "omega", "tolerance")
"""The dimensions that stay fixed along a ladder."""
_COSTS = ("iterations", "time", "time_spread")
_DEFAULT_ACCURACY = 0.01
_SIMILAR_SHAPE = 0.05
"""Grids whose log(M/N) differ by less than this belong to one ladder."""
_LEAST_REFINEMENT = 0.02
"""Grids whose sizes differ by less than this share are too close to be successive grids of a ladder."""
_LARGEST_DENOMINATOR = 16
"""A ladder's name gives M/N as a fraction if its denominator is at most this."""
_ENOUGH_CONVERGED = 0.6
"""A tolerance is usable if at least this share as many tasks converged at it as at the best one. It is tuned."""
_SAME_RESIDUAL = 1e-3
"""Rounding alone can move a final residual by this share of itself."""
_ERROR_SCALE = 1e18
"""This lifts even an error at round-off well above 1, so that log1p tells small errors apart."""


def converged(ds: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable of a complete dataset, NaN wherever the task did not converge."""
    values = ds[choose("variable", variable, map(str, ds.data_vars))]
    if values.dtype.kind not in "fiu":
        raise InputError(f'the variable "{variable}" holds text; give one that holds numbers')
    if "status" not in ds:
        return values.astype(float)
    return values.where(ds.status == CODES[Status.CONVERGED])


def with_costs(ds: xr.Dataset) -> xr.Dataset:
    """Return a complete dataset that has the status and the variables by which tasks are ranked.

    A user may have dropped some, or masked cells. Those read as NaN, and without a status, a task that has any number
    counts as converged.
    """
    full = with_all_dimensions(ds)
    numbers = [values for values in full.data_vars.values() if values.dtype.kind in "fiu"]
    if not numbers:
        return full
    if "status" in full:
        status = full.status.fillna(CODES[Status.NOT_PLANNED])
    else:
        has_number = np.any([values.notnull() for values in numbers], axis=0)
        status = numbers[0].copy(data=np.where(has_number, CODES[Status.CONVERGED], CODES[Status.NOT_PLANNED]))
    blanks = {name: xr.full_like(status, np.nan, float) for name in _COSTS if name not in full}
    return full.assign(blanks | {"status": status.astype(np.int8)})


def has_failed(ds: xr.Dataset) -> xr.DataArray:
    """Flag the tasks of a complete dataset that ran, and did not converge."""
    others = (Status.CONVERGED, Status.PENDING, Status.SKIPPED, Status.NOT_PLANNED)
    return ~ds.status.isin([CODES[status] for status in others])


def stored_or(default: float, ds: xr.Dataset, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a variable's values, or an array filled with `default` if the dataset lacks it."""
    return ds[name].values if name in ds else np.full(shape, default)


class Ladder(NamedTuple):
    """Grids from coarse to fine. Each array has one entry for each grid."""

    rows: np.ndarray
    """The positions on the dataset's M axis."""
    columns: np.ndarray
    """The positions on its N axis."""
    M: np.ndarray
    sizes: np.ndarray
    """√(M·N), or if only one direction is refined, the count in that direction."""
    directions: int = 2
    """How many directions are refined."""

    def where(self, kept: np.ndarray) -> "Ladder":
        """Return the grids that a mask or an array of positions picks."""
        return Ladder(self.rows[kept], self.columns[kept], self.M[kept], self.sizes[kept], self.directions)


def ladders(values: xr.DataArray, lines: bool = False) -> dict[str, Ladder]:
    """Group the grids that have values into ladders, with names such as "N = M" and "M/N = 3/2".

    Only ladders of three or more grids are returned, if there are any. Failing that, `lines` allows ladders that
    refine one direction alone. Failing that too, the longest short ladder is returned, so there is always one.
    """
    other_dims = [dim for dim in values.dims if dim not in ("M", "N")]
    rows, columns = np.nonzero(values.notnull().any(other_dims).values)
    M = values.M.values[rows].astype(float)
    N = values.N.values[columns].astype(float)
    N = np.where(N > 0, N, M)  # A dataset without N has square grids.
    grids = Ladder(rows, columns, M, np.sqrt(M * N))

    by_shape = _group_by_shape(grids, M / N)
    usable = {name: ladder for name, ladder in by_shape.items() if len(ladder.M) >= FEWEST_GRIDS}
    if lines and not usable:
        usable = _refined_in_one_direction(grids, M, N)
    if usable:
        return usable
    name, longest = max(by_shape.items(), key=lambda item: len(item[1].M), default=("N = M", grids))
    return {name: longest}


def _group_by_shape(grids: Ladder, ratios: np.ndarray) -> dict[str, Ladder]:
    """Group grids by their `ratios` M/N. The largest grid that is left over sets the ratio of each new group."""
    groups = {}
    remaining = np.argsort(-grids.sizes, kind="stable")
    while len(remaining):
        ratio = ratios[remaining[0]]
        similar = np.abs(np.log(ratios[remaining] / ratio)) < _SIMILAR_SHAPE
        sizes = grids.sizes[remaining[similar]]
        decreases = -np.diff(sizes)
        if any(decreases < _LEAST_REFINEMENT * sizes[1:]):
            # In a dense product of M and N, neighbours have similar shapes but are no refinement of one another.
            similar &= np.isclose(ratios[remaining], ratio)
        groups[_ladder_name(ratio)] = grids.where(remaining[similar][::-1])
        remaining = remaining[~similar]
    return groups


def _ladder_name(ratio: float) -> str:
    fraction = Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR)
    text = str(fraction) if np.isclose(float(fraction), ratio, atol=0) else f"{ratio:.6g}"
    return "N = M" if text == "1" else f"M/N = {text}"


def _refined_in_one_direction(grids: Ladder, M: np.ndarray, N: np.ndarray) -> dict[str, Ladder]:
    """Return each group of three or more grids that share their N, or their M."""
    groups = {}
    for fixed_name, fixed, varying in (("N", N, M), ("M", M, N)):
        resized = grids._replace(sizes=varying, directions=1)
        for count in np.unique(fixed):
            members = np.flatnonzero(fixed == count)
            if len(members) >= FEWEST_GRIDS:
                coarsest_first = members[np.argsort(varying[members])]
                groups[f"{fixed_name} = {count:g}"] = resized.where(coarsest_first)
    return groups


class Series(NamedTuple):
    """Where one series lies in the data, and where its answer belongs in the result."""

    cell: tuple[int, ...]
    """Its position along the dimensions `SERIES` and `ladder` of the result."""
    ladder: Ladder
    """Those grids of the ladder on which it has a finite value."""
    source_index: Index
    """The index of those values in a variable of the complete dataset."""


def each_series(values: xr.DataArray, named_ladders: dict[str, Ladder]) -> Iterator[Series]:
    """Yield a series for each problem, method, ω, tolerance and ladder, even if it has no values."""
    array = values.values
    for problem, method, omega, tolerance in np.ndindex(*(values.sizes[name] for name in SERIES)):
        for k, ladder in enumerate(named_ladders.values()):
            has_value = np.isfinite(array[problem, method, ladder.rows, ladder.columns, omega, tolerance])
            grids = ladder.where(has_value)
            index = (problem, method, grids.rows, grids.columns, omega, tolerance)
            yield Series((problem, method, omega, tolerance, k), grids, index)


def rows(result: xr.Dataset) -> Iterator[Row]:
    """Yield each cell of a result, with its labels, as a dict."""
    names = [*result.coords, *result.data_vars]
    columns = [result[name].variable.set_dims(dict(result.sizes)).values.ravel().tolist() for name in names]
    return (dict(zip(map(str, names), cell, strict=True)) for cell in zip(*columns, strict=True))


def quantities(ds: xr.Dataset) -> list[str]:
    """Return the names of the variables that the problems define as their `quantities`, such as a flux."""
    return [name for name in json.loads(ds.attrs.get("quantities", "[]")) if name in ds]


def own_labels(ds: xr.Dataset, kind: str) -> list[str]:
    """Return the labels of the user's own problems or methods. A built-in with a user's smoother counts as one."""
    definitions = stored_definitions(ds, kind)
    return [label for label in np.atleast_1d(ds.coords.get(kind, [])) if definitions.get(label, BUILT_IN) != BUILT_IN]


def options_of(ds: xr.Dataset) -> dict[str, Any]:
    """Return the study's options, such as `repeats`, or none if the dataset has lost its attributes."""
    return json.loads(ds.attrs.get("options", "{}"))


def accuracy_of(ds: xr.Dataset, given: float | None) -> float:
    """Return the accuracy by which to judge: the one that is given, or else the study's, or else 1%."""
    return ds.attrs.get("accuracy", _DEFAULT_ACCURACY) if given is None else given


def asks_for_limits(ds: xr.Dataset) -> bool:
    """Say whether the study has chosen its own grids. It then asks for the limits, and not about any one grid."""
    return "max_nodes" in ds.attrs


def is_repeated(ds: xr.Dataset) -> bool:
    """Say whether any time is the median of several runs."""
    return "time_spread" in ds and bool(ds.time_spread.notnull().any())


def cost_variables(ds: xr.Dataset, scanned: bool) -> list[str]:
    """Return the measures of cost that are worth showing. A scan's times are not, unless they were repeated."""
    return ["iterations", "time"] if is_repeated(ds) or (not scanned and ds.time.notnull().any()) else ["iterations"]


def is_scan(ds: xr.Dataset) -> bool:
    """Say whether the dataset has several values of ω, and a method that uses them."""
    return bool(ds.omega.notnull().sum() > 1 and takes_omega(ds).any())


def at_tightest_tolerance(ds: xr.Dataset) -> xr.Dataset:
    """Keep one tolerance: the tightest at which a fair share of the tasks converged."""
    ds = with_all_dimensions(ds).sortby("tolerance")
    other_dims = [name for name in DIMENSIONS if name != "tolerance"]
    counts = converged(ds, "iterations").count(other_dims).values
    usable = counts >= _ENOUGH_CONVERGED * counts.max()
    return ds.isel(tolerance=[int(usable.argmax())])


def _at_most_accurate(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Select a method, ω and tolerance for each problem. They become coordinates along the dimension `problem`."""
    error = converged(ds, "residual")
    if "iteration_error" in ds:
        error = converged(ds, "iteration_error").fillna(error)
    grid_count = converged(ds, variable).count(("M", "N"))
    worst_error = error.max(("M", "N")).fillna(1)
    # This is at most 1/2 and falls as the error grows, so it decides only between equal counts of grids.
    tie_break = 1 / (2 + np.log1p(_ERROR_SCALE * worst_error))
    score = grid_count + tie_break
    return ds.isel(score.argmax(("method", "omega", "tolerance")))  # type: ignore[arg-type]


def most_accurate_series(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Keep one method, ω and tolerance for each problem: that with the most grids, then the least iteration error."""
    return with_all_dimensions(_at_most_accurate(ds, variable).drop_vars(["method", "omega", "tolerance"]))


def most_accurate_labels(ds: xr.Dataset, variable: str) -> dict[str, Row]:
    """Return, by problem, the `method` and the `tolerance` that `most_accurate_series` keeps."""
    best = _at_most_accurate(ds, variable)
    labels = zip(best.problem.values, best.method.values, best.tolerance.values, strict=True)
    return {problem: {"method": method, "tolerance": tolerance} for problem, method, tolerance in labels}


def same_iterates(ds: xr.Dataset) -> list[list[str]]:
    """Group the methods of a complete dataset that differ only by rounding, as two orders of one sweep can.

    They take the same iterations to the same residual in every task. Only groups of two or more are returned.
    """
    if "residual" not in ds:
        return []
    counts, residuals = (np.moveaxis(converged(ds, name).values, METHOD_AXIS, 0) for name in ("iterations", "residual"))
    groups: list[list[int]] = []
    for method in range(len(counts)):
        for group in groups:
            first = group[0]
            has_same_counts = np.array_equal(counts[first], counts[method], equal_nan=True)
            if has_same_counts and np.allclose(residuals[first], residuals[method], _SAME_RESIDUAL, 0, equal_nan=True):
                group.append(method)
                break
        else:
            if (counts[method] > 1).any():  # A direct solver has no iterates.
                groups.append([method])
    return [ds.method.values[group].tolist() for group in groups if len(group) > 1]
