"""The states of unfinished solves, kept in the store."""

import hashlib
import json

import numpy as np

from bench import provenance
from bench.schema import BUILT_IN, is_dependency
from bench.store.files import CONTROL, Files
from bench.store.plan import Plan

_FOLDER = f"{CONTROL}/checkpoints"


class Checkpoints:
    """Each is filed under a digest of all that defines its task, so a stale one is never found.

    `found` holds the states from which the plan's tasks can go on. Those of outdated tasks are removed.
    """

    def __init__(self, files: Files, plan: Plan, discard: bool) -> None:
        self._files, self._table = files, plan.table
        self._definitions = {  # without what tasks are seen to read, which grows during a run
            kind: {label: {k: v for k, v in parts.items() if not is_dependency(k)} for label, parts in known.items()}
            for kind, known in plan.table.get("definitions").items()
        }
        self._takes_omega = plan.table.takes_omega
        self.found: dict[int, bytes] = {}
        names = set(files.names(_FOLDER))
        for cell in np.setdiff1d(plan.todo, plan.outdated).tolist() if names and not discard else ():
            if (name := self._name(cell)) in names and (state := files.get(f"{_FOLDER}/{name}")):
                self.found[cell] = state
                names.remove(name)
        for name in names:
            files.remove(f"{_FOLDER}/{name}")
        self._held = set(self.found)

    def __contains__(self, cell: int) -> bool:
        return cell in self._held

    def _name(self, cell: int) -> str:
        table, index = self._table, np.unravel_index(cell, self._table.shape)
        task = [labels[k] for labels, k in zip(table.axes.values(), index, strict=True)]
        task[4] = task[4] if self._takes_omega[index[1]] else None
        method = self._definitions["method"][task[1]]
        revision = provenance.of_method(task[1], method == BUILT_IN)
        meaning = [task, self._definitions["problem"][task[0]], method, revision]
        return hashlib.sha256(json.dumps([meaning, table.attributes["options"]]).encode()).hexdigest()[:24]

    def replace(self, cell: int, state: bytes | None) -> None:
        key = f"{_FOLDER}/{self._name(cell)}"
        if state is None:
            self._files.remove(key)
            self._held.discard(cell)
        else:
            self._files.put(key, state)
            self._held.add(cell)
