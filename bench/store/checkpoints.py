"""The states of unfinished solves, kept in the store so that a later submit can resume them.

A state is opaque bytes here: `bench.solving` encodes it. Its file is named by a digest of all that defines its task.
So the name survives a change of the store's layout, while the state of a task that has been redefined is never found.
"""

import hashlib
import json

import numpy as np

from bench import provenance
from bench.schema import METHOD_AXIS, is_dependency, runs_built_in
from bench.store.files import Files
from bench.store.paths import CHECKPOINTS
from bench.store.plan import Plan
from bench.store.table import StoredDefinitions, Table


def _definitions_without_dependencies(table: Table) -> StoredDefinitions:
    """Leave out the external dependencies. More are discovered during a run, which must not alter the files' names."""
    definitions = table.get("definitions")
    for by_label in definitions.values():
        for label, parts in by_label.items():
            by_label[label] = {part: digest for part, digest in parts.items() if not is_dependency(part)}
    return definitions


class Checkpoints:
    """The checkpoints of a plan's tasks, by flat cell. `cell in checkpoints` says whether a task has one.

    Creating this object reads those from which the plan's tasks can resume, and removes all others from the store.
    With `discard`, it removes them all.
    """

    def __init__(self, files: Files, plan: Plan, discard: bool) -> None:
        self._files = files
        self._table = plan.table
        self._definitions = _definitions_without_dependencies(plan.table)
        self._takes_omega = plan.table.takes_omega
        self.found: dict[int, bytes] = {}
        """The states that the store held at the start."""

        unused_names = set(files.names(CHECKPOINTS))
        if unused_names and not discard:
            for cell in np.setdiff1d(plan.todo, plan.outdated).tolist():
                name = self._file_name(cell)
                if name not in unused_names:
                    continue
                state = files.get(f"{CHECKPOINTS}/{name}")
                if state:
                    self.found[cell] = state
                    unused_names.remove(name)
        for name in unused_names:
            files.remove(f"{CHECKPOINTS}/{name}")
        self._stored_cells = set(self.found)

    def __contains__(self, cell: int) -> bool:
        return cell in self._stored_cells

    def _file_name(self, cell: int) -> str:
        """Digest a task's labels, its problem's and method's definitions, their revisions, and the study's options."""
        table = self._table
        index = np.unravel_index(cell, table.shape)
        task = {name: labels[k] for (name, labels), k in zip(table.axes.items(), index, strict=True)}
        if not self._takes_omega[index[METHOD_AXIS]]:
            task["omega"] = None
        problem_definition = self._definitions["problem"][task["problem"]]
        method_definition = self._definitions["method"][task["method"]]
        revision = provenance.of_method(task["method"], built_in=runs_built_in(method_definition))
        identity = [list(task.values()), problem_definition, method_definition, revision]
        text = json.dumps([identity, table.attributes["options"]])
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def replace(self, cell: int, state: bytes | None) -> None:
        """Store a task's latest state, or with None remove its checkpoint."""
        key = f"{CHECKPOINTS}/{self._file_name(cell)}"
        if state is None:
            self._files.remove(key)
            self._stored_cells.discard(cell)
        else:
            self._files.put(key, state)
            self._stored_cells.add(cell)
