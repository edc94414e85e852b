"""What a command is about to do to a store."""

from dataclasses import dataclass, field

import numpy as np

from bench.schema import FORMAT_VERSION, shift_name
from bench.store.table import Table, keys


def _none() -> np.ndarray:
    return np.zeros(0, int)


@dataclass
class Plan:
    """`table` is the store as it will be. `relayout` calls for a new generation of files.

    The cells are flat indices, one a task: `asked` by the study, `todo`, and of those the `outdated` ones.
    `withdrawn` holds the results that the store gives up, and `replaced` counts those that will be recomputed.
    """

    table: Table
    asked: np.ndarray = field(default_factory=_none)
    todo: np.ndarray = field(default_factory=_none)
    changed_cells: np.ndarray = field(default_factory=_none)
    relayout: bool = True
    outdated: np.ndarray = field(default_factory=_none)
    withdrawn: Table | None = None
    replaced: int = 0
    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def withdrawn_count(self) -> int:
        return self.withdrawn.count(self.withdrawn.answered) if self.withdrawn else 0


def same_layout(table: Table, old: Table) -> bool:
    return (
        old.attributes["format_version"] == FORMAT_VERSION
        and all(keys(labels) == keys(old.axes[name]) for name, labels in table.axes.items())
        and table.attributes["parameters"] == old.attributes["parameters"]
        and {name: a.shape for name, a in table.arrays.items()} == {name: a.shape for name, a in old.arrays.items()}
    )


def pruned(table: Table, axes: dict[str, list] | None = None, quantities: list[str] | None = None) -> Table:
    """Return a table without the labels and quantities that no task has, unless they are among those given."""
    table = table.narrowed(table.used_axes(axes))
    unused = [q for q in table.quantities if q not in (quantities or ()) and np.isnan(table.arrays[q]).all()]
    for name in unused:
        del table.arrays[name], table.arrays[shift_name(name)]
    table.set("quantities", [name for name in table.quantities if name not in unused])
    return table
