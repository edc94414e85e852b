"""Stores as xarray datasets and pandas tables."""

import json
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError
from bench.problems.catalogue import PROBLEMS
from bench.schema import CHILDREN, DIMENSIONS, KEPT, MEASURED, SAMPLES, STATUS_FLAGS
from bench.status import Status
from bench.store import loading, manifest
from bench.store.chunks import Chunks, blocks
from bench.store.coordinates import ALIASES
from bench.store.files import open_files
from bench.store.table import NOT_PLANNED, Table, declared, task_cells

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def to_dataset(table: Table, source: str | None = None) -> "xr.Dataset":
    import xarray as xr

    coords = {
        name: (name, np.array(labels, object if name in ("problem", "method") else None), declared(name).attributes)
        for name, labels in table.axes.items()
    } | {name: (*line, declared(ALIASES.get(name, name)).attributes) for name, line in table.coordinates.items()}
    variables = {
        name: (tuple(DIMENSIONS), array, {**declared(name).attributes, **(STATUS_FLAGS if name == "status" else {})})
        for name, array in table.arrays.items()
        if name not in CHILDREN
    }
    ds = xr.Dataset(variables, coords, table.attributes)
    ds.encoding.update({"source": source} if source else {})  # as `xarray.open_zarr` notes it
    return ds


def load(store: Any, *, damaged: bool = False) -> "xr.Dataset":
    """Read a store's dataset into memory, as one consistent view even while it is being written.

    A damaged store is refused. With `damaged=True` it is read, and the results that it has lost are pending.
    """
    files = open_files(store)
    return to_dataset(loading.read(files) if damaged else loading.read_whole(files), files.address)


def dataset(given: Any) -> "xr.Dataset":
    """Return the dataset that is given, or that of the store at a path."""
    return load(given) if isinstance(given, str | os.PathLike) else given


def store_of(given: Any) -> Any:
    """Return the path that is given, or that of the store from which a dataset was read."""
    source = given if isinstance(given, str | os.PathLike) else getattr(given, "encoding", {}).get("source")
    if not source:
        raise InputError("this needs the store's own files, and the dataset does not say where they are; give the path")
    return source


def samples(store: Any) -> "xr.DataArray":
    """Return the time of every repeat of every task."""
    import xarray as xr

    table = loading.read_whole(open_files(store_of(store)))
    dims = (*DIMENSIONS, "repeat")
    return xr.DataArray(table.arrays[SAMPLES], to_dataset(table).coords, dims, "time", declared(SAMPLES).attributes)


def is_parameter(name: Any) -> bool:
    return str(name).startswith(("problem_", "method_"))


def complete(ds: "xr.Dataset") -> "xr.Dataset":
    """Load a dataset or a store, with any of the six dimensions that a selection dropped, and no other coordinate."""
    ds = dataset(ds)
    if not hasattr(ds, "data_vars"):
        raise InputError(f"the dataset is a {type(ds).__name__}; give a store's path, or a Dataset read from one")
    if "M" not in ds.coords:
        raise InputError("the dataset has no coordinate M; give one from a relaxbench store")
    ds = ds.drop_vars([name for name in ds.coords if name in ALIASES or is_parameter(name)]).compute()
    absent = {"problem": "", "method": "", "N": 0, "omega": np.nan, "tolerance": np.nan}
    ds = ds.assign_coords({name: label for name, label in absent.items() if name not in ds.coords})
    ds = ds.assign_coords({name: ds[name].astype(object) for name in ("problem", "method")})
    return ds.expand_dims([name for name in DIMENSIONS if name not in ds.dims]).transpose(*DIMENSIONS, ...)


def takes_omega(ds: "xr.Dataset") -> np.ndarray:
    """Flag the methods whose results depend on the ω axis."""
    named = ds.attrs.get("methods_with_omega")
    return np.array([named is None or name in json.loads(named) for name in ds.method.values])


def tasks(ds: "xr.Dataset") -> "pd.DataFrame":
    """Return one row a task, with its status by name. `omega` is NaN for a method that takes none."""
    import pandas as pd

    given = dataset(ds)
    ds = complete(given)
    takes, codes = takes_omega(ds), ds.status.values.astype(int)
    index = np.nonzero(task_cells(codes.shape, takes) & (codes != NOT_PLANNED))
    columns = {name: ds[name].values[k] for name, k in zip(DIMENSIONS, index, strict=True)}
    columns["omega"] = np.where(takes[index[1]], columns["omega"], np.nan)
    columns["status"] = np.array([str(status) for status in Status], object)[codes[index]]
    names = [name for name in dict.fromkeys([*MEASURED, *ds.data_vars]) if name in ds and name != "status"]
    columns.update({name: ds[name].values[index] for name in names})
    for name in filter(is_parameter, given.coords):
        columns[str(name)] = np.atleast_1d(given[name].values)[index[str(name).startswith("method_")]]
    return pd.DataFrame({name: c.astype(object) if c.dtype.kind == "T" else c for name, c in columns.items()})


def read_record(store: Any, item: str, record: int, shape: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
    """Return the arrays of one history or solution, cut to `shape`."""
    files = open_files(store_of(store))
    chunks, arrays = Chunks(files, manifest.existing(files).content), {}
    for name in (name for name in KEPT[item] if f"{item}/{name}" in chunks.root):
        array = chunks.root[f"{item}/{name}"]
        values = arrays[name] = np.full(shape or array.shape[1:], np.nan)
        wanted = [(slice(record, record + 1), *block) for block in blocks(values.shape, array.chunks[1:])]
        for block, found, fault in chunks.read(f"{item}/{name}", wanted):
            if found is not None:
                values[block[1:]] = found[0][tuple(map(slice, values[block[1:]].shape))]
            elif fault.endswith("unreadable") or name in ("u", "residual"):
                raise InputError(f"{files.location}: the store is damaged ({fault}); drop that task, and submit again")
    return arrays


def drawn_axes(coordinates: Any) -> str:
    """Name the two axes of a picture of a domain with these coordinates."""
    return "rz" if coordinates[1] == "z" else "xy"


def kept_rows(ds: "xr.Dataset", item: str) -> "pd.DataFrame":
    """Return the tasks that have a history or a solution, each with its domain's `coordinate_names`."""
    rows, names = tasks(ds), json.loads(ds.attrs.get("coordinate_names", "{}"))
    rows = rows.dropna(subset=f"{item}_record") if f"{item}_record" in rows else rows[:0]
    for label in set(rows.problem) - names.keys():
        with suppress(InputError):
            names[label] = PROBLEMS.resolve(label).domain.coordinates
    return rows.assign(coordinate_names=[tuple(names.get(label, "xy")) for label in rows.problem])


def _one_task(store: Any, item: str, labels: dict[str, Any]) -> Any:
    ds, store = dataset(store), store_of(store)
    if f"{item}_record" not in ds:
        raise InputError(f'{store}: no {item} is kept; add keep="{item}" to the study, and submit it again')
    try:
        rows = kept_rows(ds.sel(labels), item)
    except KeyError:
        axes = "; ".join(f"{name}: {ds[name].values.tolist()}" for name in DIMENSIONS if name in labels)
        raise InputError(f"{store}: no task has {labels}; the labels are {axes or list(DIMENSIONS)}") from None
    if len(rows) != 1:
        varying = [name for name in DIMENSIONS if rows[name].nunique() > 1]
        remedy = f"also give {', '.join(varying)}" if varying else "choose a task that has run"
        raise InputError(f"{store}: {len(rows)} tasks with a {item} match {labels}; {remedy}")
    return rows.iloc[0]


def history_of(store: Any, task: Any) -> "xr.Dataset":
    import xarray as xr

    arrays = read_record(store, "history", int(task["history_record"]))
    steps = ~np.isnan(arrays["iteration"])
    probe = arrays["probe"][steps]
    points = ~np.isnan(probe).all(0)
    places = {  # format 1 did not keep them
        name: ("point", arrays[key][points])
        for name, key in zip(task.get("coordinate_names", "xy"), ("first", "second"), strict=True)
        if key in arrays and not np.isnan(arrays[key]).all()
    }
    return xr.Dataset(
        {
            "residual": ("iteration", arrays["residual"][steps]),
            "probe": (("iteration", "point"), probe[:, points]),
        },
        {"iteration": arrays["iteration"][steps].astype(int), **places},
    )


def solution_of(store: Any, task: Any) -> "xr.Dataset":
    import xarray as xr

    arrays = read_record(store, "solution", int(task["solution_record"]), (task["M"] + 1, task["N"] + 1))
    present = {name: (("i", "j"), array) for name, array in arrays.items() if name == "u" or not np.isnan(array).all()}
    return xr.Dataset(present, attrs={"axes": drawn_axes(task.get("coordinate_names", "xy"))}).set_coords(["x", "y"])


def history(store: Any, **labels: Any) -> "xr.Dataset":
    """Return one task's `residual` and `probe` values by iteration. Give enough labels to single it out."""
    return history_of(store, _one_task(store, "history", labels))


def solution(store: Any, **labels: Any) -> "xr.Dataset":
    """Return one task's `u`, and a flow's velocity, at the (M + 1, N + 1) nodes with coordinates x and y."""
    return solution_of(store, _one_task(store, "solution", labels))


def name_task(task: Any) -> str:
    omega = "" if np.isnan(task["omega"]) else f", ω = {task['omega']:g}"
    return f"{task['method']} on {task['problem']}, {task['M']} × {task['N']}{omega}, tolerance {task['tolerance']:g}"


def failures(ds: "xr.Dataset") -> list[dict[str, Any]]:
    """Return the tasks that ended without converging, errors first. Those that failed alike share an entry."""
    rows = tasks(ds).query("status not in ('converged', 'pending')")
    rows = rows.assign(kind=rows.message.where(rows.status.isin(["error", "skipped"]), ""))
    found = []
    for _, alike in rows.groupby(["status", "problem", "method", "kind"], sort=False):
        first, others = alike.iloc[0], f" and {len(alike) - 1:,} more" if len(alike) > 1 else ""
        found.append(
            {"status": first.status, "count": len(alike), "task": name_task(first) + others, "message": first.message}
        )
    return sorted(found, key=lambda failure: failure["status"] != "error")
