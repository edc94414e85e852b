"""`drop` takes results out of a store, and `restore` puts back those that were withdrawn last.

Both take the lease, read the whole table, change it in memory, and write it as a new generation.
"""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from bench.errors import InputError, choose
from bench.schema import BINDING_OPTIONS, DIMENSIONS, NAMED_DIMENSIONS, SAMPLES, is_dependency
from bench.store import loading, manifest, withdrawn
from bench.store.coordinates import Label, find_label
from bench.store.files import Files, Location, open_files
from bench.store.lock import Lease
from bench.store.plan import Plan, pruned
from bench.store.table import NOT_PLANNED, StoredDefinitions, Table, is_finished, merged_axes

_MOST_LABELS_SHOWN = 20
"""How many of an axis's numbers a message offers as choices."""


def _lease_unless(dry_run: bool, files: Files) -> AbstractContextManager[object]:
    """Return the lease to hold. A dry run writes nothing, so it needs none, and works while a driver is running."""
    return nullcontext() if dry_run else Lease(files)


def _write_generation(files: Files, table: Table, withdrawn_results: Table | None) -> None:
    from bench.store.writer import Writer

    plan = Plan(pruned(table), withdrawn=withdrawn_results)
    try:
        Writer(files, plan)
    except OSError as error:
        raise InputError(f"{files.location}: cannot write the store ({error}); free space, and try again") from None


def _find_number(dimension: str, given: object, labels: list[Label]) -> Label:
    """Return the stored label that equals a number. A float is first rounded to 12 digits, as a study's labels are."""
    if isinstance(given, float) and math.isnan(given):
        # NaN is the label of the automatic ω. It equals nothing, so a list finds it only as the very same object.
        given = next((label for label in labels if isinstance(label, float) and math.isnan(label)), given)
    elif isinstance(given, float):
        given = float(f"{given:.12g}")
    if given not in labels:
        choices = ", ".join(f"{label:g}" for label in labels[:_MOST_LABELS_SHOWN])
        if len(labels) > _MOST_LABELS_SHOWN:
            choices += ", …"
        raise InputError(f"the store has no {dimension} = {given!r}; the choices are: {choices}")
    return labels[labels.index(given)]


def _matching_cells(table: Table, selection: dict[str, object]) -> np.ndarray:
    """Flag the cells that match a selection, which gives one label or several for some of the dimensions."""
    axes = dict(table.axes)
    for dimension, given in selection.items():
        values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        find = find_label if dimension in NAMED_DIMENSIONS else _find_number
        axes[dimension] = [find(dimension, value, table.axes[dimension]) for value in values]
    cells = np.zeros(table.shape, bool)
    cells[table.positions(axes)] = True
    if "omega" in selection:
        # The result of a method without ω belongs to no particular ω.
        cells[:, ~table.takes_omega] = False
    return cells


def drop(store: Location, *, dry_run: bool = False, **labels: object) -> int:
    """Remove the tasks with these labels, one or a list for each axis, and return how many had finished.

    `restore` brings the finished ones back. With `dry_run`, they are only counted.
    """
    by_dimension = {choose("axis", name, DIMENSIONS): given for name, given in labels.items()}
    selection = {dimension: given for dimension, given in by_dimension.items() if given is not None}
    files = open_files(store)
    manifest.existing(files)
    if not selection:
        raise InputError(f"{files.location}: nothing was named to drop; give a problem, a method or a grid")
    with _lease_unless(dry_run, files):
        table = loading.read_undamaged(files)
        status = table.arrays["status"]
        try:
            cells = _matching_cells(table, selection) & (status != NOT_PLANNED)
        except InputError as error:
            raise InputError(f"{files.location}: {error}") from None
        finished = cells & is_finished(status)
        count = table.count(finished)
        if cells.any() and not dry_run:
            dropped_results = withdrawn.taken_from(table, finished) if count else None
            table.clear(cells, NOT_PLANNED)
            _write_generation(files, table, dropped_results)
    return count


def _definitions_differ(first: dict[str, str], second: dict[str, str]) -> bool:
    """Say whether two definitions of one problem or method disagree.

    A dependency that only one of them lists does not count, since it may just not have been seen by the other's
    tasks. The exception is an input, which the study declares.
    """
    for part in first.keys() | second.keys():
        is_in_both = part in first and part in second
        must_agree = is_in_both or not is_dependency(part) or part.startswith("input ")
        if must_agree and first.get(part) != second.get(part):
            return True
    return False


def _reconcile(table: Table, restored: Table) -> tuple[np.ndarray, StoredDefinitions]:
    """Flag the cells of `table` that cannot stand beside the `restored` results, and return the merged definitions.

    All results in a store share the binding options, and each label has one definition. Where the two tables disagree
    on these, `restored` prevails.
    """
    restored_options = restored.get("options")
    present_options = table.get("options")
    options_differ = any(restored_options[name] != present_options[name] for name in BINDING_OPTIONS)
    conflicting = np.full(table.shape, options_differ)

    definitions = table.get("definitions")
    for kind, by_label in restored.get("definitions").items():
        for label, restored_definition in by_label.items():
            present_definition = definitions[kind].get(label, restored_definition)
            if _definitions_differ(restored_definition, present_definition):
                definitions[kind][label] = restored_definition
                conflicting[table.index_of(kind, label)] = True
            else:
                definitions[kind][label] = present_definition | restored_definition
    return conflicting, definitions


def _restore_attributes(table: Table, restored: Table, definitions: StoredDefinitions) -> None:
    """Make the root attributes of `table` describe the `restored` results too."""
    other_methods = [name for name in table.get("methods_with_omega") if name not in restored.axes["method"]]
    table.set("methods_with_omega", sorted(other_methods + restored.get("methods_with_omega")))
    table.set("quantities", sorted({*table.quantities, *restored.quantities}))
    table.set("definitions", definitions)

    parameters = table.get("parameters")
    descriptions = table.descriptions
    for kind in NAMED_DIMENSIONS:
        parameters[kind].update(restored.get("parameters")[kind])
        # A description of the code that replaced the restored results would be false, even if they have none.
        descriptions[kind] = {
            label: text for label, text in descriptions[kind].items() if label not in restored.axes[kind]
        }
        descriptions[kind].update(restored.descriptions[kind])
    table.set("parameters", parameters)
    table.set("descriptions", descriptions)

    table.attributes["options"] = restored.attributes["options"]
    table.attributes["study_source"] = restored.attributes["study_source"]
    table.attributes["withdrawn"] = ""


def restore(store: Location, *, dry_run: bool = False) -> tuple[int, int]:
    """Put back the results that were withdrawn last. Return their number, and that of those withdrawn in turn.

    A stored result is withdrawn in turn if it fills the same cell as a restored one, or was computed with other
    options or another definition. So a second call undoes the first. With `dry_run`, results are only counted.
    """
    files = open_files(store)
    manifest.existing(files)
    with _lease_unless(dry_run, files):
        stored = loading.read_undamaged(files)
        restored = withdrawn.load(files, stored.attributes)
        if restored is None:
            raise InputError(f"{files.location}: the store holds no withdrawn results, so there is nothing to restore")

        # Give both tables the same axes and arrays, so that one set of flags applies to either.
        axes = merged_axes(stored.axes, restored.axes)
        table = stored.widened(axes, restored.arrays, repeats=restored.arrays[SAMPLES].shape[-1])
        incoming = restored.widened(axes, table.arrays, repeats=table.arrays[SAMPLES].shape[-1])

        returning = incoming.arrays["status"] != NOT_PLANNED
        conflicting, definitions = _reconcile(table, restored)
        to_clear = conflicting | returning
        displaced = to_clear & is_finished(table.arrays["status"])
        counts = (incoming.count(returning), table.count(displaced))
        if dry_run:
            return counts

        displaced_results = withdrawn.taken_from(table, displaced) if displaced.any() else None
        table.clear(to_clear, NOT_PLANNED)
        for name, array in table.arrays.items():
            array[returning] = incoming.arrays[name][returning]
        _restore_attributes(table, restored, definitions)
        _write_generation(files, table, displaced_results)
    return counts
