"""A store's main dataset, held in memory as plain arrays."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.errors import InputError, describe
from bench.schema import DIMENSIONS, RECORDS, SAMPLES, SAMPLES_VARIABLE, VARIABLES, Variable, shift_name, stored_name
from bench.status import CODES, Status
from bench.store.files import Files

PENDING, NOT_PLANNED = CODES[Status.PENDING], CODES[Status.NOT_PLANNED]


def declared(name: str) -> Variable:
    """Return a variable's declaration. Any name that the schema lacks is a problem's quantity."""
    known = {**DIMENSIONS, **VARIABLES, **RECORDS, SAMPLES: SAMPLES_VARIABLE}
    return known.get(name) or Variable(name.replace("_", " "))


def blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    variable = declared(name)
    return np.full(shape, variable.fill, object if variable.dtype == "str" else variable.dtype)


def task_cells(shape: tuple[int, ...], takes_omega: Any) -> np.ndarray:
    """Flag one cell a task: a method without ω repeats its result along that axis."""
    flags = np.asarray(takes_omega, bool)[:, None] | (np.arange(shape[4]) == 0)
    return np.broadcast_to(flags[None, :, None, None, :, None], shape)


@dataclass
class Table:
    """`arrays` have the six dimensions first. `attributes` are the root group's."""

    axes: dict[str, list[Any]]
    arrays: dict[str, np.ndarray]
    attributes: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def takes_omega(self) -> np.ndarray:
        return np.isin(self.axes["method"], json.loads(self.attributes["methods_with_omega"]))

    @property
    def quantities(self) -> list[str]:
        return json.loads(self.attributes["quantities"])

    def _upgrade(self) -> None:
        """Give a table of format 1 the variables that it lacks, as NaN. The store changes at its next submit."""
        names = {name: stored_name(name) for name in self.quantities}
        self.arrays = {names.get(name, name): array for name, array in self.arrays.items()}
        self.attributes["quantities"] = json.dumps(sorted(names.values()))
        for name in (*VARIABLES, *map(shift_name, self.quantities)):
            self.arrays.setdefault(name, blank(name, self.shape))

    def positions(self, axes: dict[str, list[Any]]) -> tuple[np.ndarray, ...]:
        """Return the index that picks these labels out of an array."""
        places = ({repr(label): k for k, label in enumerate(labels)} for labels in self.axes.values())
        return np.ix_(*([place[repr(label)] for label in axes[name]] for name, place in zip(axes, places, strict=True)))

    def clear(self, cells: np.ndarray, status: int) -> None:
        for name, array in self.arrays.items():
            array[cells] = status if name == "status" else declared(name).fill

    @classmethod
    def read(cls, files: Files) -> "Table":
        """Read a consistent view, even of a store that is being written."""
        import zarr

        for _ in range(5):
            try:
                root: Any = zarr.open_group(files.for_zarr(), mode="r", use_consolidated=True)
                attributes = dict(root.attrs)
                axes = {name: root[name][:].tolist() for name in DIMENSIONS}
                # The writer commits status last, so whatever it calls finished is there by now.
                names = ["status", *(n for n in json.loads(attributes["arrays"]) if n != "status")]
                arrays = {name: root[name][:] for name in names}
                if zarr.open_group(files.for_zarr(), mode="r").attrs["generation"] == attributes["generation"]:
                    break
            except (OSError, KeyError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"{files.location}: the store is damaged ({describe(error)}); restore it, or name another"
                ) from None
        else:
            raise InputError(f"{files.location}: the store keeps changing its layout; try again")
        table = cls(axes, {k: v.astype(object) if v.dtype.kind in "TU" else v for k, v in arrays.items()}, attributes)
        if attributes["format_version"] == 1:
            table._upgrade()
        # A crash may have saved only some of the chunks over which a result without ω is repeated.
        status, fixed = table.arrays["status"], ~table.takes_omega
        status[:, fixed] = np.where((status[:, fixed] == PENDING).any(4, keepdims=True), PENDING, status[:, fixed])
        table.clear(status == PENDING, PENDING)
        return table
