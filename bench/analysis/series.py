"""What the analyses share: converged values, ladders of grids, and labelled results."""

import functools
import json
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from bench.errors import InputError, choose
from bench.schema import DIMENSIONS
from bench.status import CODES, Status
from bench.store.coordinates import ALIASES
from bench.store.reader import complete, dataset, is_parameter, takes_omega

F = TypeVar("F", bound=Callable[..., xr.Dataset])
SERIES = ("problem", "method", "omega", "tolerance")
"""The dimensions that stay fixed along a ladder."""
_SIMILAR = 0.05  # grids whose M/N differ by less than this belong to one ladder


def converged(ds: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable of a complete dataset, NaN wherever the task did not converge."""
    values = ds[choose("variable", variable, map(str, ds.data_vars))]
    if values.dtype.kind not in "fiu":
        raise InputError(f'the variable "{variable}" holds text; give one that holds numbers')
    return values.where(ds.status == CODES[Status.CONVERGED]) if "status" in ds else values.astype(float)


class Ladder(NamedTuple):
    """Grids from coarse to fine: their places on the M and N axes, their M, and their sizes √(M·N)."""

    rows: np.ndarray
    columns: np.ndarray
    M: np.ndarray
    sizes: np.ndarray
    directions: int = 2  # how many are refined

    def where(self, kept: np.ndarray) -> "Ladder":
        return Ladder(self.rows[kept], self.columns[kept], self.M[kept], self.sizes[kept], self.directions)


def ladders(values: xr.DataArray, lines: bool = False) -> dict[str, Ladder]:
    """Group the grids that have values by their ratio M/N.

    Only groups of three or more are returned, if there are any. Failing that, `lines` allows series that
    refine one direction alone; their size is the count that varies.
    """
    rows, columns = np.nonzero(values.notnull().any([d for d in values.dims if d not in ("M", "N")]).values)
    M, N = values.M.values[rows].astype(float), values.N.values[columns].astype(float)
    N = np.where(N > 0, N, M)  # a dataset without N has square grids
    every = Ladder(rows, columns, M, np.sqrt(M * N))
    order, found = np.argsort(-every.sizes, kind="stable"), {}
    while len(order):
        ratio = M[order[0]] / N[order[0]]
        similar = np.abs(np.log(M[order] / N[order] / ratio)) < _SIMILAR
        members = order[similar]
        if any(np.diff(every.sizes[members]) > 0.02 * -every.sizes[members][1:]):  # neighbours on a dense product
            similar &= np.isclose(M[order] / N[order], ratio)
        fraction = Fraction(ratio).limit_denominator(16)
        name = str(fraction) if np.isclose(float(fraction), ratio, atol=0) else f"{ratio:.6g}"
        found["N = M" if name == "1" else f"M/N = {name}"] = every.where(order[similar][::-1])
        order = order[~similar]
    long = {name: ladder for name, ladder in found.items() if len(ladder.M) >= 3}
    if lines and not long:
        for name, fixed, varying in (("N", N, M), ("M", M, N)):
            for count in np.unique(fixed):
                members = np.flatnonzero(fixed == count)
                if len(members) >= 3:
                    long[f"{name} = {count:g}"] = every._replace(sizes=varying, directions=1).where(
                        members[np.argsort(varying[members])]
                    )
    return long or dict([max(found.items(), key=lambda item: len(item[1].M), default=("N = M", every))])


def along(values: xr.DataArray, found: dict[str, Ladder]) -> Iterator[tuple[tuple[int, ...], Ladder, tuple[Any, ...]]]:
    """Yield (place in the result, the ladder's grids that have values, their index into the six dimensions)."""
    array = values.values
    for p, m, w, t in np.ndindex(*(values.sizes[name] for name in SERIES)):
        for k, ladder in enumerate(found.values()):
            ladder = ladder.where(np.isfinite(array[p, m, ladder.rows, ladder.columns, w, t]))
            yield (p, m, w, t, k), ladder, (p, m, ladder.rows, ladder.columns, w, t)


class Answers:
    """A result under construction. Each variable starts as its default: NaN, False or empty text."""

    def __init__(
        self, source: xr.Dataset | xr.DataArray, dims: tuple[str, ...], found: Any = None, **defaults: Any
    ) -> None:
        self._coords = {name: source[name].values for name in dims} | ({"ladder": list(found)} if found else {})
        shape = [len(labels) for labels in self._coords.values()]
        self._arrays = {k: np.full(shape, v, object if isinstance(v, str) else None) for k, v in defaults.items()}

    def put(self, place: tuple[int, ...], **values: Any) -> None:
        for name, value in values.items():
            self._arrays[name][place] = value

    def dataset(self) -> xr.Dataset:
        return xr.Dataset({name: (list(self._coords), array) for name, array in self._arrays.items()}, self._coords)


def with_parameters(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Give a result the coordinates `solver`, `tol` and those of parameters, along the dimensions that it keeps."""
    for name in (name for name in given.coords if name in ALIASES or is_parameter(name)):
        line = given[name].reset_coords(drop=True)
        if line.ndim == 1 and (dim := line.dims[0]) in result.indexes and name not in result:
            places = given.indexes[dim].get_indexer(result.indexes[dim])
            result = result.assign_coords({name: line.variable[places]})
    return result


def from_store(analysis: F) -> F:
    """Let an analysis take a store's path for its dataset."""

    @functools.wraps(analysis)
    def wrapped(ds: Any, *args: Any, **kwargs: Any) -> xr.Dataset:
        given = dataset(ds)
        return with_parameters(analysis(given, *args, **kwargs), given)

    return cast(F, wrapped)


def like(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions that the caller's dataset lacked, and that of a lone ladder."""
    return result.squeeze(
        [name for name in result.dims if name not in (*given.dims, "size") and result.sizes[name] == 1]
    )


def rows(result: xr.Dataset) -> Iterator[dict[str, Any]]:
    """Yield each cell of a result, with its labels, as a dict."""
    names = [*result.coords, *result.data_vars]
    arrays = [result[name].variable.set_dims(dict(result.sizes)).values.ravel().tolist() for name in names]
    return (dict(zip(map(str, names), cell, strict=True)) for cell in zip(*arrays, strict=True))


def quantities(ds: xr.Dataset) -> list[str]:
    return [name for name in json.loads(ds.attrs.get("quantities", "[]")) if name in ds]


def is_scan(ds: xr.Dataset) -> bool:
    return bool(ds.omega.notnull().sum() > 1 and takes_omega(ds).any())


def tightest(ds: xr.Dataset) -> xr.Dataset:
    """Keep the tightest of the tolerances at which nearly the most tasks converged."""
    ds = complete(ds).sortby("tolerance")
    counts = converged(ds, "iterations").count([name for name in DIMENSIONS if name != "tolerance"]).values
    return ds.isel(tolerance=[int((counts >= 0.6 * counts.max()).argmax())])


def most_exact(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Keep one series a problem: the method and tolerance with the most grids, then the least iteration error."""
    error = converged(ds, "residual")
    if "iteration_error" in ds:
        error = converged(ds, "iteration_error").fillna(error)
    score = converged(ds, variable).count(("M", "N")) + 1 / (2 + np.log1p(1e18 * error.max(("M", "N")).fillna(1)))
    best = ds.isel(score.argmax(("method", "omega", "tolerance")))  # type: ignore[arg-type]
    return complete(best.drop_vars(["method", "omega", "tolerance"]))
