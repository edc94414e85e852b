"""Present a store to users, and to `bench.analysis` and `bench.report`, as xarray datasets and pandas tables.

`loading` and `records` do the reading. xarray and pandas are slow to import, so each function imports what it needs.
"""

import json
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bench.errors import InputError
from bench.problems.catalogue import PROBLEMS
from bench.schema import (
    CHILDREN,
    DIMENSIONS,
    MEASURED,
    METHOD_AXIS,
    NAMED_DIMENSIONS,
    PROBLEM_AXIS,
    SAMPLES,
    record_name,
)
from bench.status import Status
from bench.store import loading
from bench.store.coordinates import ALIASES, find_label
from bench.store.files import Location, open_files
from bench.store.records import read_record
from bench.store.table import NOT_PLANNED, Table, array_attributes, declaration, task_cells

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DatasetOrLocation: TypeAlias = "xr.Dataset | Location"
"""A dataset that was read from a store, or a selection from one, or the path or URL of a store."""
TaskRow = Mapping[str, Any]
"""One row of the table that `tasks` returns, as a pandas Series or a dict. The values are of mixed types."""
Failure = dict[str, Any]
"""A group of tasks that failed alike, ready for JSON: `status`, `count`, and the first's `task` and `message`."""

_PLACEHOLDER_LABELS = {"problem": "", "method": "", "N": 0, "omega": np.nan, "tolerance": np.nan}
"""The label that `with_all_dimensions` gives to a dimension of which a dataset has lost every trace."""
_DEFAULT_COORDINATE_NAMES = "xy"
"""The names of a domain's two coordinates, where a store does not tell them."""


# The dataset


def to_dataset(table: Table, source: str | None = None) -> "xr.Dataset":
    """Return a dataset that shares a table's arrays. `source` is the store's address, for `store_of` to find."""
    import xarray as xr

    coordinates = {}
    for name, labels in table.axes.items():
        dtype = object if name in NAMED_DIMENSIONS else None
        coordinates[name] = (name, np.array(labels, dtype), declaration(name).attributes)
    for name, coordinate in table.coordinates.items():
        attributes = declaration(ALIASES.get(name, name)).attributes
        coordinates[name] = (coordinate.dimension, coordinate.values, attributes)
    variables = {
        name: (tuple(DIMENSIONS), array, array_attributes(name, declaration(name)))
        for name, array in table.arrays.items()
        if name not in CHILDREN
    }
    ds = xr.Dataset(variables, coordinates, table.attributes)
    if source:
        ds.encoding["source"] = source  # where `xarray.open_zarr` puts it too
    return ds


def load(store: Location, *, damaged: bool = False) -> "xr.Dataset":
    """Read a store's dataset into memory, as one consistent view even while it is being written.

    A damaged store is refused. With `damaged=True` it is read, and the results that it has lost are pending.
    """
    files = open_files(store)
    table = loading.read(files) if damaged else loading.read_undamaged(files)
    return to_dataset(table, files.address)


def load_part(store: Location, problems: Sequence[str], methods: Sequence[str]) -> "xr.Dataset":
    """Read the results of some problems and methods, whose labels may have any spelling. An empty list means all."""
    ds = load(store)
    for dimension, given in (("problem", problems), ("method", methods)):
        labels = ds[dimension].values.tolist()
        try:
            wanted = {find_label(dimension, label, labels) for label in given}
        except InputError as error:
            raise InputError(f"{store}: --{dimension}: {error}") from None
        if wanted:
            ds = ds.sel({dimension: [label for label in labels if label in wanted]})
    if not (problems or methods):
        return ds

    is_planned = ds.status != NOT_PLANNED
    if not is_planned.any():
        raise InputError(f"{store}: no task has both {', '.join(problems)} and {', '.join(methods)}; choose others")
    # Labels that only the other problems and methods use would make the part look like another kind of study.
    for dimension in ("problem", "method", "M", "N", "tolerance"):
        is_used = is_planned.any([other for other in DIMENSIONS if other != dimension])
        ds = ds.isel({dimension: is_used.values})
    return ds


def dataset(given: DatasetOrLocation) -> "xr.Dataset":
    """Return the dataset that is given, or load that of the store at a path."""
    if isinstance(given, str | os.PathLike):
        return load(given)
    return given


def store_of(given: DatasetOrLocation) -> Location:
    """Return the path that is given, or that of the store from which a dataset was read."""
    source = given if isinstance(given, str | os.PathLike) else getattr(given, "encoding", {}).get("source")
    if not source:
        raise InputError("this needs the store's own files, and the dataset does not say where they are; give the path")
    return source


def samples(store: DatasetOrLocation) -> "xr.DataArray":
    """Return the time in seconds of every repeat of every task in a store, over the six dimensions and `repeat`."""
    import xarray as xr

    table = loading.read_undamaged(open_files(store_of(store)))
    return xr.DataArray(
        table.arrays[SAMPLES],
        coords=to_dataset(table).coords,
        dims=(*DIMENSIONS, "repeat"),
        name="time",
        attrs=declaration(SAMPLES).attributes,
    )


def _stored_by_label(ds: "xr.Dataset", attribute: str, kind: str) -> dict[str, dict[str, Any]]:
    return json.loads(ds.attrs.get(attribute, "{}")).get(kind, {})


def stored_definitions(ds: "xr.Dataset", kind: str) -> dict[str, dict[str, str]]:
    """Return the definition of each "problem" or "method" by its label, or none if the dataset has lost them."""
    return _stored_by_label(ds, "definitions", kind)


def stored_descriptions(ds: "xr.Dataset", kind: str) -> dict[str, dict[str, str]]:
    """Return what `bench.study.describing` has recorded of each of the user's own problems or methods, by label."""
    return _stored_by_label(ds, "descriptions", kind)


def stored_parameters(ds: "xr.Dataset", kind: str) -> dict[str, dict[str, Any]]:
    """Return the parameters of each "problem" or "method" by its label, or none if the dataset has lost them."""
    return _stored_by_label(ds, "parameters", kind)


def is_parameter(name: Hashable) -> bool:
    """Say whether a coordinate holds a parameter of the problems or of the methods, as `problem_p` does."""
    return str(name).startswith(("problem_", "method_"))


def with_all_dimensions(ds: DatasetOrLocation) -> "xr.Dataset":
    """Return a dataset in the standard form that the analysis expects, whatever the user has selected from it.

    It is in memory, and has all six dimensions in their order: one that a selection dropped comes back with length 1.
    The aliases and the parameters' coordinates are left out.
    """
    ds = dataset(ds)
    if not hasattr(ds, "data_vars"):
        raise InputError(f"the dataset is a {type(ds).__name__}; give a store's path, or a Dataset read from one")
    if "M" not in ds.coords:
        raise InputError("the dataset has no coordinate M; give one from a relaxbench store")
    derived = [name for name in ds.coords if name in ALIASES or is_parameter(name)]
    ds = ds.drop_vars(derived).compute()
    ds = ds.assign_coords({name: label for name, label in _PLACEHOLDER_LABELS.items() if name not in ds.coords})
    ds = ds.assign_coords({name: ds[name].astype(object) for name in NAMED_DIMENSIONS})
    dropped = [name for name in DIMENSIONS if name not in ds.dims]
    return ds.expand_dims(dropped).transpose(*DIMENSIONS, ...)


def takes_omega(ds: "xr.Dataset") -> np.ndarray:
    """Flag the methods whose results depend on the ω axis. If the dataset has lost its attributes, all count."""
    listed = ds.attrs.get("methods_with_omega")
    return np.array([listed is None or name in json.loads(listed) for name in ds.method.values])


# The table of tasks


def tasks(ds: DatasetOrLocation) -> "pd.DataFrame":
    """Return one row for each planned task: its labels, its status by name, its variables and its parameters.

    `omega` is NaN for a method that takes none.
    """
    import pandas as pd

    given = dataset(ds)
    full = with_all_dimensions(given)
    method_takes_omega = takes_omega(full)
    codes = full.status.fillna(NOT_PLANNED).values.astype(int)  # `where` leaves NaN in the cells that it masks.
    # For each of the six axes, the position of every task on it.
    index = np.nonzero(task_cells(codes.shape, method_takes_omega) & (codes != NOT_PLANNED))

    columns = {name: full[name].values[positions] for name, positions in zip(DIMENSIONS, index, strict=True)}
    columns["omega"] = np.where(method_takes_omega[index[METHOD_AXIS]], columns["omega"], np.nan)
    status_names = np.array([str(status) for status in Status], object)
    columns["status"] = status_names[codes[index]]
    for name in dict.fromkeys([*MEASURED, *full.data_vars]):
        if name in full and name != "status":
            columns[name] = full[name].values[index]
    for name in filter(is_parameter, given.coords):
        axis = METHOD_AXIS if str(name).startswith("method_") else PROBLEM_AXIS
        columns[str(name)] = np.atleast_1d(given[name].values)[index[axis]]

    for name, column in columns.items():
        if column.dtype.kind == "T":  # NumPy's StringDType, in which `xarray.open_zarr` gives texts
            columns[name] = column.astype(object)
    return pd.DataFrame(columns)


def name_task(task: TaskRow) -> str:
    """Describe a task for a message: "sor on annulus, 64 × 64, ω = 1.9, tolerance 1e-08"."""
    omega = "" if np.isnan(task["omega"]) else f", ω = {task['omega']:g}"
    return f"{task['method']} on {task['problem']}, {task['M']} × {task['N']}{omega}, tolerance {task['tolerance']:g}"


def failures(ds: DatasetOrLocation) -> list[Failure]:
    """Return the tasks that ended without converging, errors first.

    Tasks are grouped by their status, problem and method. Errors and skipped tasks must also share their message.
    """
    rows = tasks(ds).query("status not in ('converged', 'pending')")
    grouped_by_message = rows.status.isin(["error", "skipped"])
    rows = rows.assign(kind=rows.message.where(grouped_by_message, ""))
    found = []
    for _, group in rows.groupby(["status", "problem", "method", "kind"], sort=False):
        first = group.iloc[0]
        description = name_task(first)
        if len(group) > 1:
            description += f" and {len(group) - 1:,} more"
        found.append({"status": first.status, "count": len(group), "task": description, "message": first.message})
    return sorted(found, key=lambda failure: failure["status"] != "error")


# Histories and solutions


def drawn_axes(coordinates: Sequence[str]) -> str:
    """Name the two axes of a picture of a domain with these coordinates: "rz" if it is axisymmetric, or else "xy"."""
    return "rz" if coordinates[1] == "z" else "xy"


def _coordinate_names(ds: "xr.Dataset", problem: str) -> tuple[str, ...]:
    """Return the names of the two coordinates of a problem's domain."""
    if names := json.loads(ds.attrs.get("coordinate_names", "{}")).get(problem):
        return tuple(names)
    # A store may not list the names of a problem, but those of a built-in can be looked up.
    with suppress(InputError):
        return PROBLEMS.resolve(problem).domain.coordinates
    return tuple(_DEFAULT_COORDINATE_NAMES)


def axes_of(ds: "xr.Dataset", problem: str) -> str:
    """Return the `drawn_axes` of one of a dataset's problems."""
    return drawn_axes(_coordinate_names(ds, problem))


def kept_rows(ds: "xr.Dataset", item: str) -> "pd.DataFrame":
    """Return the rows of `tasks` that have kept the item, "history" or "solution".

    A further column, `coordinate_names`, holds the names of the two coordinates of each task's domain.
    """
    rows = tasks(ds)
    column = record_name(item)
    rows = rows.dropna(subset=column) if column in rows else rows[:0]
    names = {label: _coordinate_names(ds, label) for label in set(rows.problem)}
    return rows.assign(coordinate_names=[names[label] for label in rows.problem])


def _select_one_task(store: DatasetOrLocation, item: str, labels: Mapping[str, object]) -> TaskRow:
    """Return the row of the only task that has these labels and has kept the item, or raise `InputError`."""
    ds = dataset(store)
    location = store_of(store)
    if record_name(item) not in ds:
        raise InputError(f'{location}: no {item} is kept; add keep="{item}" to the study, and submit it again')
    try:
        rows = kept_rows(ds.sel(labels), item)
    except KeyError:
        axes = "; ".join(f"{name}: {ds[name].values.tolist()}" for name in DIMENSIONS if name in labels)
        raise InputError(f"{location}: no task has {labels}; the labels are {axes or list(DIMENSIONS)}") from None
    if len(rows) != 1:
        varying = [name for name in DIMENSIONS if rows[name].nunique() > 1]
        remedy = f"also give {', '.join(varying)}" if varying else "choose a task that has run"
        raise InputError(f"{location}: {len(rows)} tasks with a {item} match {labels}; {remedy}")
    return rows.iloc[0]


def history_of(store: DatasetOrLocation, task: TaskRow) -> "xr.Dataset":
    """Return the history of a task, which is given as a row of `kept_rows`."""
    import xarray as xr

    record = int(task["history_record"])
    arrays = read_record(open_files(store_of(store)), "history", record)
    # Records are padded with NaN to a common number of steps and of probe points.
    used_steps = ~np.isnan(arrays["iteration"])
    probe = arrays["probe"][used_steps]
    used_points = ~np.isnan(probe).all(axis=0)

    probe_positions = {}
    coordinate_names = task.get("coordinate_names", _DEFAULT_COORDINATE_NAMES)
    for name, stored_as in zip(coordinate_names, ("first", "second"), strict=True):
        if stored_as in arrays and not np.isnan(arrays[stored_as]).all():  # format 1 did not keep them
            probe_positions[name] = ("point", arrays[stored_as][used_points])
    variables = {
        "residual": ("iteration", arrays["residual"][used_steps]),
        "probe": (("iteration", "point"), probe[:, used_points]),
    }
    iterations = arrays["iteration"][used_steps].astype(int)
    return xr.Dataset(variables, {"iteration": iterations, **probe_positions})


def solution_of(store: DatasetOrLocation, task: TaskRow) -> "xr.Dataset":
    """Return the solution of a task, which is given as a row of `kept_rows`."""
    import xarray as xr

    record = int(task["solution_record"])
    nodes = (task["M"] + 1, task["N"] + 1)
    arrays = read_record(open_files(store_of(store)), "solution", record, nodes)
    # The velocity is blank unless the problem is a flow.
    fields = {name: (("i", "j"), array) for name, array in arrays.items() if name == "u" or not np.isnan(array).all()}
    axes = drawn_axes(task.get("coordinate_names", _DEFAULT_COORDINATE_NAMES))
    return xr.Dataset(fields, attrs={"axes": axes}).set_coords(["x", "y"])


def history(store: DatasetOrLocation, **labels: object) -> "xr.Dataset":
    """Return one task's `residual` and `probe` values by iteration. Give enough labels to single it out."""
    return history_of(store, _select_one_task(store, "history", labels))


def solution(store: DatasetOrLocation, **labels: object) -> "xr.Dataset":
    """Return one task's `u`, and a flow's velocity, at the (M + 1, N + 1) nodes with coordinates x and y.

    Give enough labels to single the task out.
    """
    return solution_of(store, _select_one_task(store, "solution", labels))
