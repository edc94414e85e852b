"""A store's main dataset, held in memory as plain arrays."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bench.schema import CHILDREN, DIMENSIONS, RECORDS, SAMPLES, VARIABLES, Variable
from bench.status import CODES, Status
from bench.store.coordinates import extra_coordinates
from bench.store.integrity import Damage

PENDING, NOT_PLANNED = CODES[Status.PENDING], CODES[Status.NOT_PLANNED]


def declared(name: str) -> Variable:
    """Return a variable's declaration. Any name that the schema lacks is a problem's quantity."""
    known = {**DIMENSIONS, **VARIABLES, **RECORDS, **CHILDREN}
    return known.get(name) or Variable(name.replace("_", " "))


def blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    variable = declared(name)
    return np.full(shape, variable.fill, object if variable.dtype == "str" else variable.dtype)


def task_cells(shape: tuple[int, ...], takes_omega: Any) -> np.ndarray:
    """Flag one cell a task: a method without ω repeats its result along that axis."""
    flags = np.asarray(takes_omega, bool)[:, None] | (np.arange(shape[4]) == 0)
    return np.broadcast_to(flags[None, :, None, None, :, None], shape)


def is_finished(status: np.ndarray) -> np.ndarray:
    return (status != PENDING) & (status != NOT_PLANNED)


def keys(labels: list[Any]) -> list[Any]:
    """Return labels in a form that compares and hashes, which NaN does not."""
    return [label if label == label else None for label in labels]


def merged_axes(first: dict[str, list[Any]], second: dict[str, list[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for name in DIMENSIONS:
        labels = [*first.get(name, ()), *second[name]]
        labels = list(dict(zip(keys(labels), labels, strict=True)).values())
        axes[name] = labels if name in ("problem", "method") else np.sort(labels).tolist()
    return axes


@dataclass
class Table:
    """`arrays` have the six dimensions first. `attributes` are the root group's; those that nest are JSON text."""

    axes: dict[str, list[Any]]
    arrays: dict[str, np.ndarray]
    attributes: dict[str, Any]
    damage: Damage = field(default_factory=Damage)

    def get(self, name: str) -> Any:
        return json.loads(self.attributes[name])

    def set(self, name: str, value: Any) -> None:
        self.attributes[name] = json.dumps(value, sort_keys=name != "options")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def takes_omega(self) -> np.ndarray:
        return np.isin(self.axes["method"], self.get("methods_with_omega"))

    @property
    def quantities(self) -> list[str]:
        return self.get("quantities")

    @property
    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        return extra_coordinates(self.axes, self.get("parameters"), self.arrays)

    @property
    def answered(self) -> np.ndarray:
        """Flag the cells that hold a result. An error, or the lack of a package, is none."""
        status = self.arrays["status"]
        flags, skipped = is_finished(status) & (status != CODES[Status.ERROR]), status == CODES[Status.SKIPPED]
        flags[skipped] = ["is not installed" not in message for message in self.arrays["message"][skipped]]
        return flags

    def count(self, cells: np.ndarray) -> int:
        """Count the tasks among flagged cells."""
        return int((cells & task_cells(self.shape, self.takes_omega)).sum())

    def of(self, kind: str, label: str) -> Any:
        """Return the index of a problem's or a method's cells."""
        k = self.axes[kind].index(label)
        return np.s_[k] if kind == "problem" else np.s_[:, k]

    def positions(self, axes: dict[str, list[Any]]) -> tuple[np.ndarray, ...]:
        """Return the index that picks these labels out of an array."""
        places = {name: {key: k for k, key in enumerate(keys(labels))} for name, labels in self.axes.items()}
        return np.ix_(*([place[key] for key in keys(axes[name])] for name, place in places.items()))

    def clear(self, cells: np.ndarray, status: int) -> None:
        for name, array in self.arrays.items():
            array[cells] = status if name == "status" else declared(name).fill

    def widened(self, axes: dict[str, list[Any]], names: Any = (), repeats: int = 1) -> "Table":
        """Return a copy on axes that include this table's, with any further variables blank."""
        table = Table(axes, {}, dict(self.attributes), self.damage)
        repeats = max(repeats, self.arrays[SAMPLES].shape[-1] if self.arrays else 1)
        for name in dict.fromkeys([*VARIABLES, *self.arrays, *names, SAMPLES]):
            table.arrays[name] = blank(name, table.shape + (repeats,) * (name == SAMPLES))
        table.arrays["status"][:] = NOT_PLANNED
        if self.arrays:
            place, fixed = table.positions(self.axes), np.flatnonzero(~self.takes_omega)
            fixed = place[1].ravel()[fixed]
            for name, array in self.arrays.items():
                target = table.arrays[name][..., : array.shape[-1]] if name == SAMPLES else table.arrays[name]
                target[place] = array
                target[:, fixed] = target[:, fixed][:, :, :, :, place[4].ravel()[:1]]
        return table

    def narrowed(self, axes: dict[str, list[Any]]) -> "Table":
        """Return a copy on some of this table's labels."""
        place = self.positions(axes)
        table = Table(axes, {name: array[place] for name, array in self.arrays.items()}, dict(self.attributes))
        table.set("methods_with_omega", [name for name in self.get("methods_with_omega") if name in axes["method"]])
        for name in ("definitions", "parameters"):
            known = self.get(name)
            table.set(name, {kind: {k: v for k, v in known[kind].items() if k in axes[kind]} for kind in known})
        return table

    def used_axes(self, also: dict[str, list[Any]] | None = None) -> dict[str, list[Any]]:
        """Return the labels that some task has, and those in `also`. No axis is left empty."""
        planned, axes = self.arrays["status"] != NOT_PLANNED, {}
        for d, (name, labels) in enumerate(self.axes.items()):
            cells = planned[:, self.takes_omega] if name == "omega" else planned
            used, wanted = cells.any(tuple({*range(6)} - {d})), set(keys((also or {}).get(name, [])))
            axes[name] = [x for x, kept in zip(labels, used, strict=True) if kept or keys([x])[0] in wanted] or labels
        return axes
