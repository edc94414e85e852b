"""Take results out of a store, and put the last withdrawn ones back."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np

from bench.errors import InputError, canonical, choose
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.schema import BINDING_OPTIONS, DIMENSIONS, SAMPLES, is_dependency
from bench.store import loading, manifest, withdrawn
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from bench.store.plan import Plan, pruned
from bench.store.table import NOT_PLANNED, Table, is_finished, merged_axes


def _label(name: str, given: Any, labels: list[Any]) -> Any:
    if name in ("problem", "method"):
        given = getattr(given, "name", given)
        standard = (PROBLEMS if name == "problem" else METHODS).standard(given)
        alike = [label for label in labels if canonical(label).replace(" ", "") == canonical(standard).replace(" ", "")]
        return given if given in labels else alike[0] if len(alike) == 1 else choose(name, given, labels)
    if isinstance(given, float):
        given = float(f"{given:.12g}")
    if given not in labels:
        shown = ", ".join(f"{label:g}" for label in labels[:20]) + ", …" * (len(labels) > 20)
        raise InputError(f"the store has no {name} = {given!r}; the choices are: {shown}")
    return given


def _matching(table: Table, labels: dict[str, Any]) -> np.ndarray:
    axes = dict(table.axes)
    for name, given in labels.items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        axes[name] = [_label(name, one, table.axes[name]) for one in (given if several else [given])]
        axes[name] = [table.axes[name][table.axes[name].index(label)] for label in axes[name]]
    cells = np.zeros(table.shape, bool)
    cells[table.positions(axes)] = True
    if "omega" in labels:
        cells[:, ~table.takes_omega] = False
    return cells


def _apply(files: Files, plan: Plan) -> None:
    from bench.store.writer import Writer

    try:
        Writer(files, plan)
    except OSError as error:
        raise InputError(f"{files.location}: cannot write the store ({error}); free space, and try again") from None


def drop(store: Any, *, dry_run: bool = False, **labels: Any) -> int:
    """Remove the tasks with these labels, one or a list for each axis, and return how many had finished."""
    labels = {choose("axis", name, DIMENSIONS) if name not in DIMENSIONS else name: v for name, v in labels.items()}
    labels = {name: given for name, given in labels.items() if given is not None}
    files = open_files(store)
    manifest.existing(files)
    if not labels:
        raise InputError(f"{files.location}: nothing was named to drop; give a problem, a method or a grid")
    with nullcontext() if dry_run else Lease(files):
        table = loading.read_whole(files)
        try:
            cells = _matching(table, labels) & (table.arrays["status"] != NOT_PLANNED)
        except InputError as error:
            raise InputError(f"{files.location}: {error}") from None
        finished = cells & is_finished(table.arrays["status"])
        count = table.count(finished)
        if cells.any() and not dry_run:
            part = withdrawn.taken_from(table, finished) if count else None
            table.clear(cells, NOT_PLANNED)
            _apply(files, Plan(pruned(table), withdrawn=part))
    return count


def _conflicting(table: Table, part: Table) -> tuple[np.ndarray, dict[str, Any]]:
    """Flag the cells that mean something else than the withdrawn ones did, and return the definitions of both."""
    was, now = part.get("options"), table.get("options")
    cells = np.full(table.shape, any(was[name] != now[name] for name in BINDING_OPTIONS))
    definitions = table.get("definitions")
    for kind, by_label in part.get("definitions").items():
        for label, before in by_label.items():
            after = definitions[kind].get(label, before)
            # What was seen to be read while tasks ran may be listed in only one of the two.
            parts = {name for name in (*before, *after) if not is_dependency(name) or name.startswith("input ")}
            differs = any(before.get(name) != after.get(name) for name in parts | (before.keys() & after.keys()))
            definitions[kind][label] = before if differs else after | before
            cells[table.of(kind, label)] |= differs
    return cells, definitions


def restore(store: Any, *, dry_run: bool = False) -> tuple[int, int]:
    """Put back the results that were withdrawn last. Return their number, and that of those withdrawn in turn.

    Results that would not agree with them make way, so that a second call undoes the first.
    """
    files = open_files(store)
    manifest.existing(files)
    with nullcontext() if dry_run else Lease(files):
        old = loading.read_whole(files)
        part = withdrawn.load(files, old.attributes)
        if part is None:
            raise InputError(f"{files.location}: the store holds no withdrawn results, so there is nothing to restore")
        axes = merged_axes(old.axes, part.axes)
        table = old.widened(axes, part.arrays, part.arrays[SAMPLES].shape[-1])
        back = part.widened(axes, table.arrays, table.arrays[SAMPLES].shape[-1])
        returning = back.arrays["status"] != NOT_PLANNED
        leaving, definitions = _conflicting(table, part)
        leaving |= returning
        displaced = leaving & is_finished(table.arrays["status"])
        counts = back.count(returning), table.count(displaced)
        if dry_run:
            return counts
        instead = withdrawn.taken_from(table, displaced) if displaced.any() else None
        table.clear(leaving, NOT_PLANNED)
        for name, array in table.arrays.items():
            array[returning] = back.arrays[name][returning]
        others = [name for name in table.get("methods_with_omega") if name not in part.axes["method"]]
        parameters = {kind: known | part.get("parameters")[kind] for kind, known in table.get("parameters").items()}
        table.set("methods_with_omega", sorted(others + part.get("methods_with_omega")))
        table.set("quantities", sorted({*table.quantities, *part.quantities}))
        table.set("definitions", definitions)
        table.set("parameters", parameters)
        table.attributes.update({name: part.attributes[name] for name in ("options", "study_source")}, withdrawn="")
        _apply(files, Plan(pruned(table), withdrawn=instead))
    return counts
