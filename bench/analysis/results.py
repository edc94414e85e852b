"""Build the labelled dataset that an analysis returns, and match its dimensions and coordinates to the input's."""

import functools
from collections.abc import Callable, Collection
from typing import Generic, TypeAlias, TypeVar, cast

import numpy as np
import xarray as xr

from bench.analysis.series import Source
from bench.store.coordinates import ALIASES
from bench.store.reader import dataset, is_parameter

Analysis = TypeVar("Analysis", bound=Callable[..., xr.Dataset])
Record = TypeVar("Record")
Cell: TypeAlias = tuple[int, ...]


class ResultBuilder(Generic[Record]):
    """Collects one record, an instance of a dataclass, for each cell of a result.

    Each field becomes a variable, in the order of the fields. The record `blank` fills the cells that are never set,
    and its values decide the dtypes. The dimensions are `dims`, labelled as in `source`, and then `ladder` if any
    `ladder_names` are given.
    """

    def __init__(
        self, blank: Record, source: xr.DataArray, dims: tuple[str, ...], ladder_names: Collection[str] = ()
    ) -> None:
        self._coords: dict[str, np.ndarray | list[str]] = {name: source[name].values for name in dims}
        if ladder_names:
            self._coords["ladder"] = list(ladder_names)
        shape = [len(labels) for labels in self._coords.values()]
        self._arrays = {
            name: np.full(shape, value, dtype=object if isinstance(value, str) else None)
            for name, value in vars(blank).items()
        }

    def put(self, cell: Cell, record: Record) -> None:
        for name, value in vars(record).items():
            self._arrays[name][cell] = value

    def dataset(self) -> xr.Dataset:
        dims = list(self._coords)
        return xr.Dataset({name: (dims, array) for name, array in self._arrays.items()}, self._coords)


def with_parameters(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Copy the coordinates `solver`, `tol` and those of parameters to a result, along the dimensions that it keeps."""
    for name in given.coords:
        if not (name in ALIASES or is_parameter(name)):
            continue
        coordinate = given[name].reset_coords(drop=True)
        if coordinate.ndim != 1 or name in result:
            continue
        dim = coordinate.dims[0]
        if dim in result.indexes:
            positions = given.indexes[dim].get_indexer(result.indexes[dim])
            result = result.assign_coords({name: coordinate.variable[positions]})
    return result


def from_store(analysis: Analysis) -> Analysis:
    """Let an analysis take a store's path for its dataset, and give its result the coordinates of parameters."""

    @functools.wraps(analysis)
    def wrapped(ds: Source, *args: object, **kwargs: object) -> xr.Dataset:
        given = dataset(ds)
        return with_parameters(analysis(given, *args, **kwargs), given)

    return cast(Analysis, wrapped)


def squeeze_like(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions of length one that the caller's dataset lacked, such as that of a lone ladder."""
    kept = (*given.dims, "size")
    return result.squeeze([name for name in result.dims if name not in kept and result.sizes[name] == 1])
