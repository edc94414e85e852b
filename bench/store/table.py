"""A store's main dataset, held in memory as plain NumPy arrays.

`loading` reads a `Table` from a store, planning and `editing` reshape it, and `writer` writes it back. Histories and
solutions are not in it, but only the numbers of their records.

A method that takes no ω has one task for the whole ω axis, and its result is repeated in every cell along that axis.
So there are more cells than tasks, and the cell at the first ω stands for such a task.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench.schema import (
    CHILDREN,
    DIMENSIONS,
    METHOD_AXIS,
    NAMED_DIMENSIONS,
    OMEGA_AXIS,
    RECORDS,
    SAMPLES,
    STATUS_FLAGS,
    VARIABLES,
    Variable,
)
from bench.status import CODES, Status
from bench.store.coordinates import Axes, Coordinate, Label, extra_coordinates
from bench.store.integrity import Damage
from bench.store.manifest import Attributes

StoredDefinitions = dict[str, dict[str, dict[str, str]]]
"""The root attribute `definitions`: by "problem" or "method", then by label, the digest of each part."""

PENDING = CODES[Status.PENDING]
NOT_PLANNED = CODES[Status.NOT_PLANNED]

_DECLARATIONS = {**DIMENSIONS, **VARIABLES, **RECORDS, **CHILDREN}


def declaration(name: str) -> Variable:
    """Return the description of an array. A name that the schema lacks, such as a quantity's, describes floats."""
    return _DECLARATIONS.get(name) or Variable(name.replace("_", " "))


def array_attributes(name: str, variable: Variable) -> Attributes:
    """Return the attributes of the array `name`, which `variable` describes."""
    if name == "status":
        return {**variable.attributes, **STATUS_FLAGS}
    return variable.attributes


def blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array for the named variable, filled with its blank value. Texts are held as Python objects."""
    variable = declaration(name)
    dtype = object if variable.dtype == "str" else variable.dtype
    return np.full(shape, variable.fill, dtype)


def task_cells(shape: tuple[int, ...], takes_omega: ArrayLike) -> np.ndarray:
    """Flag one cell for each task, in a read-only array of this shape. `takes_omega` has a flag for each method."""
    is_first_omega = np.arange(shape[OMEGA_AXIS]) == 0
    by_method_and_omega = np.asarray(takes_omega, bool)[:, None] | is_first_omega
    return np.broadcast_to(by_method_and_omega[None, :, None, None, :, None], shape)


def is_finished(status: np.ndarray) -> np.ndarray:
    """Flag the status codes of tasks that have ended, in whatever way."""
    return (status != PENDING) & (status != NOT_PLANNED)


def label_keys(labels: list[Label]) -> list[Label]:
    """Return labels in a form that can be compared and looked up. NaN, the automatic ω, becomes None."""
    return [label if label == label else None for label in labels]  # only NaN differs from itself


def merged_axes(first: Axes, second: Axes) -> Axes:
    """Return the union of two sets of axes. Numbers are sorted, and new problems and methods follow the `first`."""
    axes = {}
    for name in DIMENSIONS:
        both = [*first.get(name, ()), *second[name]]
        by_key = dict(zip(label_keys(both), both, strict=True))
        distinct = list(by_key.values())
        axes[name] = distinct if name in NAMED_DIMENSIONS else np.sort(distinct).tolist()
    return axes


@dataclass
class Table:
    """The labels, arrays and root attributes of a store. "Flags" and `cells` below are boolean arrays of `shape`."""

    axes: Axes
    arrays: dict[str, np.ndarray]
    """Each array by its path in the store. All have the six dimensions, and `SAMPLES` has the repeats as a seventh."""
    attributes: Attributes
    """The root group's attributes. Lists and dicts are held as JSON text, which `get` and `set` convert."""
    damage: Damage = field(default_factory=Damage)
    """What was found wrong when the table was read."""

    def get(self, name: str) -> Any:
        """Parse an attribute that is JSON text. The result is a copy, so a change to it needs `set`."""
        return json.loads(self.attributes[name])

    def set(self, name: str, value: object) -> None:
        """Set an attribute to a value's JSON text. Keys are sorted, except that the options keep their order."""
        self.attributes[name] = json.dumps(value, sort_keys=name != "options")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def takes_omega(self) -> np.ndarray:
        """A flag for each method, which says whether its results depend on the ω axis."""
        return np.isin(self.axes["method"], self.get("methods_with_omega"))

    @property
    def quantities(self) -> list[str]:
        """The names of the variables that hold the problems' quantities."""
        return self.get("quantities")

    @property
    def descriptions(self) -> dict[str, dict[str, dict[str, str]]]:
        """What is known of users' own problems and methods, by kind and label. Stores of earlier formats have none."""
        return self.get("descriptions") if "descriptions" in self.attributes else {"problem": {}, "method": {}}

    @property
    def coordinates(self) -> dict[str, Coordinate]:
        """The coordinates other than the six dimensions' own."""
        return extra_coordinates(self.axes, self.get("parameters"), self.arrays)

    @property
    def answered(self) -> np.ndarray:
        """Flag the finished cells, except those that the next submit tries again: errors, and missing packages."""
        status = self.arrays["status"]
        flags = is_finished(status) & (status != CODES[Status.ERROR])
        skipped = status == CODES[Status.SKIPPED]
        flags[skipped] = ["is not installed" not in message for message in self.arrays["message"][skipped]]
        return flags

    def count(self, cells: np.ndarray) -> int:
        """Count the tasks among the flagged cells."""
        return int((cells & task_cells(self.shape, self.takes_omega)).sum())

    def index_of(self, kind: str, label: str) -> Any:
        """Return the index that picks all cells of one label: `p` if `kind` is "problem", and `[:, m]` for "method"."""
        position = self.axes[kind].index(label)
        if kind == "problem":
            return position
        return slice(None), position

    def positions(self, axes: Axes) -> tuple[np.ndarray, ...]:
        """Return the index, as `np.ix_` makes it, that picks the labels in `axes` out of one of this table's arrays."""
        positions = []
        for name, own_labels in self.axes.items():
            position_of = {key: position for position, key in enumerate(label_keys(own_labels))}
            positions.append([position_of[key] for key in label_keys(axes[name])])
        return np.ix_(*positions)

    def clear(self, cells: np.ndarray, status: int) -> None:
        """Blank every value in the flagged cells, and give them this status code."""
        for name, array in self.arrays.items():
            if name == "status":
                array[cells] = status
            else:
                array[cells] = declaration(name).fill

    def widened(self, axes: Axes, names: Iterable[str] = (), repeats: int = 1) -> "Table":
        """Return a copy on `axes`, which must include this table's labels. The new cells are not planned.

        The copy also has a blank array for each of the `names` that is new, and room for at least `repeats` times.
        """
        wide = Table(axes, {}, dict(self.attributes), self.damage)
        own_repeats = self.arrays[SAMPLES].shape[-1] if self.arrays else 1
        for name in dict.fromkeys([*VARIABLES, *self.arrays, *names, SAMPLES]):
            shape = (*wide.shape, max(repeats, own_repeats)) if name == SAMPLES else wide.shape
            wide.arrays[name] = blank(name, shape)
        wide.arrays["status"][:] = NOT_PLANNED
        if self.arrays:
            self._copy_into(wide)
        return wide

    def _copy_into(self, wide: "Table") -> None:
        """Copy all values into a wider table. The result of a method without ω is repeated at every new ω too."""
        place = wide.positions(self.axes)
        methods_without_omega = place[METHOD_AXIS].ravel()[~self.takes_omega]
        first_own_omega = place[OMEGA_AXIS].ravel()[:1]
        for name, array in self.arrays.items():
            target = wide.arrays[name]
            if name == SAMPLES:
                target = target[..., : array.shape[-1]]
            target[place] = array
            target[:, methods_without_omega] = target[:, methods_without_omega].take(first_own_omega, OMEGA_AXIS)

    def narrowed(self, axes: Axes) -> "Table":
        """Return a copy on some of this table's labels. The attributes forget the problems and methods left out."""
        place = self.positions(axes)
        arrays = {name: array[place] for name, array in self.arrays.items()}
        narrow = Table(axes, arrays, dict(self.attributes))
        narrow.set("methods_with_omega", [name for name in self.get("methods_with_omega") if name in axes["method"]])
        for attribute in self.attributes.keys() & {"definitions", "parameters", "descriptions"}:
            remaining = {}
            for kind, by_label in self.get(attribute).items():
                remaining[kind] = {label: entry for label, entry in by_label.items() if label in axes[kind]}
            narrow.set(attribute, remaining)
        return narrow

    def used_axes(self, also: Axes | None = None) -> Axes:
        """Return the labels that some planned task has, and those in `also`. An axis with none keeps all of its own."""
        planned = self.arrays["status"] != NOT_PLANNED
        axes = {}
        for axis, (name, labels) in enumerate(self.axes.items()):
            # A method without ω fills the whole ω axis, but uses none of its labels.
            cells = planned[:, self.takes_omega] if name == "omega" else planned
            other_axes = tuple(other for other in range(len(DIMENSIONS)) if other != axis)
            used = cells.any(axis=other_axes)
            wanted = set(label_keys(also.get(name, []))) if also else set()
            remaining = [
                label
                for label, key, is_used in zip(labels, label_keys(labels), used, strict=True)
                if is_used or key in wanted
            ]
            axes[name] = remaining or labels
        return axes
