"""What a command is about to do to a store.

`bench.study.planning` makes the plan of a submit, and `editing` those of `drop` and `restore`. Making one writes
nothing, so a dry run stops there. `writer` carries it out.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from bench.schema import FORMAT_VERSION, iteration_error_name
from bench.store.coordinates import Axes
from bench.store.table import Table, label_keys


def _no_cells() -> np.ndarray:
    return np.zeros(0, int)


@dataclass
class Plan:
    """The next state of a store, and the tasks to run in it. The arrays hold flat indices of cells of `table`."""

    table: Table
    """The store as it is to be before any task runs. A run then enters its results here."""
    asked: np.ndarray = field(default_factory=_no_cells)
    """One cell for each task of the study."""
    todo: np.ndarray = field(default_factory=_no_cells)
    """Those of `asked` that are to run."""
    changed_cells: np.ndarray = field(default_factory=_no_cells)
    """All cells whose status differs from the stored one. Without `relayout`, only their chunks are written."""
    relayout: bool = True
    """Whether the whole table is to be written afresh, as a new generation."""
    outdated: np.ndarray = field(default_factory=_no_cells)
    """Those of `todo` that a change has outdated, or that are rerun. They must not resume from a checkpoint."""
    withdrawn: Table | None = None
    """The results that are taken out of the store, if any are."""
    replaced: int = 0
    """How many of the withdrawn results will be recomputed."""
    reasons: list[str] = field(default_factory=list)
    """Clauses that tell the user why results are withdrawn."""
    warnings: list[str] = field(default_factory=list)

    @property
    def withdrawn_count(self) -> int:
        if self.withdrawn is None:
            return 0
        return self.withdrawn.count(self.withdrawn.answered)


def _array_shapes(table: Table) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in table.arrays.items()}


def same_layout(table: Table, old: Table) -> bool:
    """Say whether `table` fits the files of the stored table `old`, so that it needs no new generation."""
    return (
        old.attributes["format_version"] == FORMAT_VERSION
        and all(label_keys(labels) == label_keys(old.axes[name]) for name, labels in table.axes.items())
        and table.attributes["parameters"] == old.attributes["parameters"]
        and _array_shapes(table) == _array_shapes(old)
    )


def pruned(table: Table, axes: Axes | None = None, quantities: Collection[str] | None = None) -> Table:
    """Return a copy without the labels and quantities that no task has. Those in `axes` and `quantities` stay."""
    table = table.narrowed(table.used_axes(axes))
    wanted = quantities or ()
    remaining = []
    for name in table.quantities:
        if name in wanted or not np.isnan(table.arrays[name]).all():
            remaining.append(name)
        else:
            del table.arrays[name]
            del table.arrays[iteration_error_name(name)]
    table.set("quantities", remaining)
    return table
