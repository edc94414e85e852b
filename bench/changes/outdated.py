"""Decide which of a store's results are outdated, and keep its stored definitions up to date.

`bench.study.planning` calls `find_outdated`, clears the results that are to go, and then calls `record_definitions`.
Three things can outdate a result: a change in an option that all results share, a change in the definition of its
problem or method (see `definitions`), and a later release (see `releases`).

A *cell* is one entry of a table's six axes: problem, method, M, N, omega and tolerance. A set of cells is a boolean
array of the table's shape.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bench import machine
from bench.changes import releases
from bench.changes.definitions import Definitions
from bench.changes.parts import StoredDefinitions, only_warns
from bench.errors import InputError
from bench.schema import BINDING_OPTIONS
from bench.store.table import Table


class OutdatedResults(NamedTuple):
    """What `find_outdated` has found."""

    cells: np.ndarray
    """The cells whose results, if they have any, must go. Any checkpoints of their tasks are outdated too."""
    reasons: list[str]
    """Why stored results must go: a clause for each change."""
    warnings: list[str]
    """Messages about the results that stay, although they may be outdated."""
    revisions_advanced: bool
    """Whether any result in the table was relabelled with the current revision, so that the store must be rewritten."""


class _Change(NamedTuple):
    """A change, described in a clause, and the cells that it affects.

    If it is `certain`, their results are outdated. Otherwise they only may be, which gives a warning.
    """

    text: str
    cells: np.ndarray
    certain: bool


def find_outdated(
    table: Table,
    definitions: Definitions,
    options: Mapping[str, object],
    *,
    requested: np.ndarray,
    location: str,
    peer_version: releases.PeerVersion,
    rerun: bool,
    update: bool,
) -> OutdatedResults:
    """Compare a store's table with a study, given by its `definitions`, its `options` and its `requested` cells.

    With `update` or `rerun`, results go if they are outdated or may be. With neither, those that may be get a warning,
    and any that certainly are raise an `InputError`, which names the store by its `location`.

    The table is modified: definitions that still match are rewritten in the current edition, and results that no
    later revision affects are relabelled with the current one.
    """
    may_recompute = update or rerun
    answered = table.answered
    _upgrade_definitions(table, definitions)
    changes = _option_changes(table, options) + _definition_changes(table, definitions)

    certain = [change for change in changes if change.certain]
    conflicts = [change for change in certain if answered[change.cells].any()]
    if conflicts and not may_recompute:
        raise _mismatch_error(table, conflicts, location)
    outdated = _affected_cells(table, certain)

    remaining = answered & ~outdated
    uncertain = [change for change in changes if not change.certain and (remaining & change.cells).any()]
    to_review = remaining & ~requested if rerun else remaining
    review = releases.review(table, definitions, to_review, peer_version)
    if review.by_reason:
        uncertain.append(_Change(review.describe(table), review.cells, certain=False))

    if may_recompute:
        outdated |= _affected_cells(table, uncertain)
        reasons = [change.text for change in conflicts + uncertain]
        warnings = []
    else:
        reasons = []
        warnings = [
            f"{table.count(change.cells & answered):,} stored results may be outdated: {change.text}; "
            "submit --update recomputes just those"
            for change in uncertain
        ]

    other_count = table.count(review.of_other_studies & ~outdated)
    if other_count:
        warnings.append(
            f"{other_count:,} stored results of other problems or methods come from another release, and may be "
            "outdated; submit their study with --update, or drop them"
        )
    return OutdatedResults(outdated, reasons, warnings, review.revisions_advanced)


def record_definitions(table: Table, definitions: Definitions, outdated: np.ndarray) -> None:
    """Write the study's current definitions into a table, from which the `outdated` cells have been cleared.

    A dependency that earlier tasks were seen to use stays on record for as long as anything may rest on it.
    """
    stored: StoredDefinitions = table.get("definitions")
    answered = table.answered
    for kind, label in definitions.items:
        previous = stored[kind].get(label, {})
        index = table.index_of(kind, label)
        if answered[index].any():
            kept = previous
        elif outdated[index].all():
            kept = {}
        else:
            # No result is left to warn about, but the checkpoint of an unfinished task may rest on the files.
            kept = {part: digest for part, digest in previous.items() if not only_warns(part, digest)}
        stored[kind][label] = definitions.with_recorded_dependencies((kind, label), kept)
    table.set("definitions", stored)


def _upgrade_definitions(table: Table, definitions: Definitions) -> None:
    """Rewrite the stored definitions that still match in the current edition.

    This comes first, so that results which are withdrawn take definitions of that edition with them.
    """
    stored: StoredDefinitions = table.get("definitions")
    for kind, label in definitions.own:
        if label in stored[kind]:
            stored[kind][label] = definitions.upgraded((kind, label), stored[kind][label])
    table.set("definitions", stored)


def _option_changes(table: Table, options: Mapping[str, object]) -> list[_Change]:
    """Return the changes in the options that all of a store's results share. Each outdates every cell."""
    stored = table.get("options")
    changes = []
    for name in BINDING_OPTIONS:
        if stored[name] != options[name]:
            text = f"the option {name} was {stored[name]!r} and is now {options[name]!r}"
            changes.append(_Change(text, np.ones(table.shape, bool), certain=True))
    return changes


def _definition_changes(table: Table, definitions: Definitions) -> list[_Change]:
    """Return one change for each of the study's problems and methods that differs from its stored definition."""
    stored: StoredDefinitions = table.get("definitions")
    changes = []
    for kind, label in definitions.items:
        if label not in stored[kind]:
            continue
        changed_parts, warnings = definitions.compare((kind, label), stored[kind][label])
        if not changed_parts and not warnings:
            continue
        cells = np.zeros(table.shape, bool)
        cells[table.index_of(kind, label)] = True
        if changed_parts:
            text = f'the {kind} "{label}" has changed ({", ".join(changed_parts)})'
            changes.append(_Change(text, cells, certain=True))
        else:
            changes.append(_Change("; ".join(warnings), cells, certain=False))
    return changes


def _affected_cells(table: Table, changes: list[_Change]) -> np.ndarray:
    cells = np.zeros(table.shape, bool)
    for change in changes:
        cells |= change.cells
    return cells


def _minor_python_version(versions: Mapping[str, str]) -> str:
    """Return "3.11" for Python 3.11.7."""
    return versions["python"].rpartition(".")[0]


def _mismatch_error(table: Table, conflicts: list[_Change], location: str) -> InputError:
    """Return the refusal to add results to a store whose other results would then mean something else."""
    texts = [change.text for change in conflicts]
    stored_python = _minor_python_version(table.get("versions"))
    current_python = _minor_python_version(machine.versions())
    if stored_python != current_python:
        texts.append(f"functions written under Python {stored_python} cannot be compared under {current_python}")
    count = table.count(table.answered & _affected_cells(table, conflicts))
    return InputError(
        f"{location}: {count:,} of its results no longer match the study: {'; '.join(texts)}. Use --update to "
        "recompute just those (update=True in Python), --rerun to recompute all, or --store to start another store"
    )
