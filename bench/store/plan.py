"""Fit a study to what its store already holds: grow the axes, refuse changes, and find what is missing."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bench import machine
from bench.errors import InputError
from bench.schema import FORMAT_VERSION, RESULTS_REVISION, SAMPLES, VARIABLES, check_cells, shift_name
from bench.status import CODES, Status
from bench.store.manifest import FORMAT
from bench.store.table import NOT_PLANNED, PENDING, Table, blank, task_cells
from bench.study.fingerprint import fingerprint
from bench.study.study import Study

_BINDING = ("criterion", "max_iterations", "repeats", "threads", "exclusive", "results_revision")
"""Options that all of a store's results share."""


@dataclass
class Plan:
    """`asked` and `todo` are flat indices of tasks' cells. `relayout` calls for a new generation of files."""

    table: Table
    asked: np.ndarray
    todo: np.ndarray
    changed_cells: np.ndarray
    relayout: bool


def _axes(study: Study, old: Table | None) -> dict[str, list[Any]]:
    axes = {}
    for name, labels in study.axes.items():
        merged = list({repr(label): label for label in [*(old.axes[name] if old else []), *labels]}.values())
        axes[name] = merged if name in ("problem", "method") else sorted(merged, key=lambda x: (math.isnan(x), x))
    return axes


def _attributes(study: Study, old: Table | None) -> dict[str, Any]:
    definitions = json.loads(old.attributes["definitions"]) if old else {"problem": {}, "method": {}}
    definitions["problem"].update({name: fingerprint(problem) for name, problem in study.problems.items()})
    definitions["method"].update({name: fingerprint(method) for name, method in study.methods.items()})
    before = (
        [name for name in json.loads(old.attributes["methods_with_omega"]) if name not in study.methods] if old else []
    )
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "generation": old.attributes["generation"] if old else 0,
        "study_source": study.source or (old.attributes["study_source"] if old else ""),
        "versions": json.dumps(machine.versions()),
        "options": json.dumps({**asdict(study.options), "results_revision": RESULTS_REVISION}),
        "definitions": json.dumps(definitions, sort_keys=True),
        "methods_with_omega": json.dumps(sorted(before + [m.name for m in study.methods.values() if m.takes_omega])),
    }


def _grown(study: Study, old: Table | None) -> Table:
    table = Table(_axes(study, old), {}, _attributes(study, old))
    kept = [f"{item}_record" for item in study.options.keep]
    quantities = sorted({*study.quantities, *(old.quantities if old else ())})
    names = dict.fromkeys(
        [*VARIABLES, *(old.arrays if old else ()), *quantities, *map(shift_name, quantities), *kept, SAMPLES]
    )
    repeats = max(study.options.repeats, old.arrays[SAMPLES].shape[-1] if old else 1)
    check_cells(math.prod(table.shape), len(names) - len(VARIABLES) + repeats - 1, machine.memory())
    table.arrays = {name: blank(name, table.shape + (repeats,) * (name == SAMPLES)) for name in names}
    table.arrays["status"][:] = NOT_PLANNED
    table.attributes["arrays"] = json.dumps(sorted(names))
    table.attributes["quantities"] = json.dumps(quantities)
    if old:
        place, fixed = table.positions(old.axes), np.flatnonzero(~old.takes_omega)
        for name, array in old.arrays.items():
            target = table.arrays[name][..., : array.shape[-1]] if name == SAMPLES else table.arrays[name]
            target[place] = array
            target[:, fixed] = target[:, fixed][:, :, :, :, place[4].ravel()[:1]]
    return table


def _changes(table: Table, old: Table) -> list[tuple[str, Any]]:
    """Return each change in meaning, with the index of the cells that it outdates."""
    was, now = (json.loads(t.attributes["options"]) for t in (old, table))
    changes: list[tuple[str, Any]] = [
        (f"the option {name} was {was[name]!r} and is now {now[name]!r}", np.s_[:])
        for name in _BINDING
        if was[name] != now[name]
    ]
    was, now = (json.loads(t.attributes["definitions"]) for t in (old, table))
    for kind in was:
        for name, before in was[kind].items():
            after, k = now[kind][name], table.axes[kind].index(name)
            if parts := sorted(part for part in before.keys() | after.keys() if before.get(part) != after.get(part)):
                cells = np.s_[k] if kind == "problem" else np.s_[:, k]
                changes.append((f'the {kind} "{name}" has changed ({", ".join(parts)})', cells))
    return changes


def _refuse(location: str, table: Table, old: Table, changes: list[str]) -> None:
    pythons = [json.loads(t.attributes["versions"])["python"].rpartition(".")[0] for t in (old, table)]
    if pythons[0] != pythons[1]:
        changes.append(f"functions written under Python {pythons[0]} cannot be compared under {pythons[1]}")
    raise InputError(
        f"{location}: its results no longer match the study: {'; '.join(changes)}. "
        "Use --rerun to recompute them, or --store to start another store"
    )


def _unfinished(study: Study, table: Table, old: Table | None) -> np.ndarray:
    """Flag the cells that hold no answer, or one that another try might improve."""
    status = table.arrays["status"]
    again = np.isin(status, (PENDING, NOT_PLANNED, CODES[Status.ERROR]))
    skipped = status == CODES[Status.SKIPPED]
    again[skipped] = ["is not installed" in message for message in table.arrays["message"][skipped]]
    if old and (study.options.timeout or math.inf) > (json.loads(old.attributes["options"])["timeout"] or math.inf):
        again |= status == CODES[Status.TIMEOUT]
    for item in study.options.keep:
        ran = ~np.isnan(table.arrays["iterations_run"])
        again |= ran & np.isnan(table.arrays[f"{item}_record"])
    return again


def make_plan(study: Study, old: Table | None, rerun: bool, location: str) -> Plan:
    table = _grown(study, old)
    status, before = table.arrays["status"], table.arrays["status"].copy()
    outdated = np.zeros(table.shape, bool)
    if old:
        changes = _changes(table, old)
        answered = ~np.isin(status, (PENDING, NOT_PLANNED, CODES[Status.ERROR]))
        if not rerun and (conflicts := [text for text, cells in changes if answered[cells].any()]):
            _refuse(location, table, old, conflicts)
        for _, cells in changes:
            outdated[cells] = True
    asked, fixed = np.zeros(table.shape, bool), ~table.takes_omega
    asked[table.positions(study.axes)] = study.planned
    asked[:, fixed] = asked[:, fixed].any(4, keepdims=True)
    todo = asked & (rerun | outdated | _unfinished(study, table, old))
    table.clear(outdated | (status == PENDING), NOT_PLANNED)
    table.clear(todo, PENDING)
    same_layout = (
        old
        and all(name in old.arrays and a.shape == old.arrays[name].shape for name, a in table.arrays.items())
        and old.attributes["format_version"] == FORMAT_VERSION
    )
    once = task_cells(table.shape, table.takes_omega)
    return Plan(
        table,
        np.flatnonzero(asked & once),
        np.flatnonzero(todo & once),
        np.flatnonzero(todo | (status != before)),
        # Withdrawing an answer must be one atomic step, like changing the axes.
        relayout=not same_layout or bool(outdated.any() or (todo & ~np.isin(before, (PENDING, NOT_PLANNED))).any()),
    )
