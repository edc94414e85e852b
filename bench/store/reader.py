"""Stores as xarray datasets and pandas tables."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError
from bench.schema import DIMENSIONS, KEPT, MEASURED, SAMPLES, STATUS_FLAGS
from bench.status import Status
from bench.store import manifest
from bench.store.files import open_files
from bench.store.table import NOT_PLANNED, Table, declared, task_cells

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def read_table(store: Any) -> Table:
    files = open_files(store)
    manifest.existing(files)
    return Table.read(files)


def to_dataset(table: Table) -> "xr.Dataset":
    import xarray as xr

    coords = {
        name: (name, np.array(labels, object if name in ("problem", "method") else None), declared(name).attributes)
        for name, labels in table.axes.items()
    }
    variables = {
        name: (tuple(DIMENSIONS), array, {**declared(name).attributes, **(STATUS_FLAGS if name == "status" else {})})
        for name, array in table.arrays.items()
        if name != SAMPLES
    }
    return xr.Dataset(variables, coords, table.attributes)


def load(store: Any) -> "xr.Dataset":
    """Read a store's dataset into memory, as one consistent view even while it is being written."""
    return to_dataset(read_table(store))


def samples(store: Any) -> "xr.DataArray":
    """Return the time of every repeat of every task."""
    import xarray as xr

    table = read_table(store)
    dims = (*DIMENSIONS, "repeat")
    return xr.DataArray(table.arrays[SAMPLES], to_dataset(table).coords, dims, "time", declared(SAMPLES).attributes)


def complete(ds: "xr.Dataset") -> "xr.Dataset":
    """Load a dataset, and give it back any of the six dimensions that a selection dropped."""
    if not hasattr(ds, "data_vars"):
        raise InputError(f"the dataset is a {type(ds).__name__}; give a Dataset, as bench.store.load returns")
    if "M" not in ds.coords:
        raise InputError("the dataset has no coordinate M; give one from a relaxbench store")
    ds = ds.compute()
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

    ds = complete(ds)
    takes, codes = takes_omega(ds), ds.status.values.astype(int)
    index = np.nonzero(task_cells(codes.shape, takes) & (codes != NOT_PLANNED))
    columns = {name: ds[name].values[k] for name, k in zip(DIMENSIONS, index, strict=True)}
    columns["omega"] = np.where(takes[index[1]], columns["omega"], np.nan)
    columns["status"] = np.array([str(status) for status in Status], object)[codes[index]]
    names = [name for name in dict.fromkeys([*MEASURED, *ds.data_vars]) if name in ds and name != "status"]
    columns.update({name: ds[name].values[index] for name in names})
    return pd.DataFrame({name: c.astype(object) if c.dtype.kind == "T" else c for name, c in columns.items()})


def read_record(store: Any, item: str, record: int, shape: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
    """Return the arrays of one history or solution, cut to `shape`."""
    import zarr

    root: Any = zarr.open_group(open_files(store).for_zarr(), mode="r", use_consolidated=True)
    return {name: root[f"{item}/{name}"][(record, *map(slice, shape))] for name in KEPT[item]}


def _one_task(store: Any, item: str, labels: dict[str, Any]) -> Any:
    ds = load(store)
    if f"{item}_record" not in ds:
        raise InputError(f'{store}: no {item} is kept; add keep="{item}" to the study, and submit it again')
    try:
        rows = tasks(ds.sel(labels)).dropna(subset=f"{item}_record")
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
    return xr.Dataset(
        {
            "residual": ("iteration", arrays["residual"][steps]),
            "probe": (("iteration", "point"), probe[:, ~np.isnan(probe).all(0)]),
        },
        {"iteration": arrays["iteration"][steps].astype(int)},
    )


def solution_of(store: Any, task: Any) -> "xr.Dataset":
    import xarray as xr

    arrays = read_record(store, "solution", int(task["solution_record"]), (task["M"] + 1, task["N"] + 1))
    present = {name: (("i", "j"), array) for name, array in arrays.items() if name == "u" or not np.isnan(array).all()}
    return xr.Dataset(present).set_coords(["x", "y"])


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
