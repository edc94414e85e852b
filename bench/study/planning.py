"""Fit a study to what its store already holds: grow the axes, find what is outdated, and what is missing."""

import json
import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from bench import machine
from bench.changes import releases
from bench.changes.blind_spots import blind_spots
from bench.changes.definitions import Definitions, only_warns
from bench.errors import InputError
from bench.schema import (
    BINDING_OPTIONS,
    FORMAT_VERSION,
    VARIABLES,
    check_cells,
    shift_name,
    size_name,
)
from bench.status import CODES, Status
from bench.store import withdrawn
from bench.store.manifest import FORMAT
from bench.store.plan import Plan, pruned, same_layout
from bench.store.table import NOT_PLANNED, PENDING, Table, is_finished, merged_axes, task_cells
from bench.study.study import Study


class _Change(NamedTuple):
    """Why some cells are outdated. If it is not `certain`, they stand until an update is asked for."""

    text: str
    cells: np.ndarray
    certain: bool


def _empty() -> Table:
    table = Table({}, {}, {"format": FORMAT, "format_version": FORMAT_VERSION, "generation": 0, "study_source": ""})
    for name in ("definitions", "parameters"):
        table.set(name, {"problem": {}, "method": {}})
    for name in ("methods_with_omega", "quantities"):
        table.set(name, [])
    return table


def _grown(study: Study, old: Table) -> Table:
    """Return the old results with room for the study's, still described as they were."""
    axes, quantities = merged_axes(old.axes, study.axes), sorted({*study.quantities, *old.quantities})
    kept = [name for item in study.options.keep for name in (f"{item}_record", size_name(item))]
    names = [*quantities, *map(shift_name, quantities), *kept]
    extra = len({*names, *old.arrays} - {*VARIABLES}) + study.options.repeats
    check_cells(math.prod(map(len, axes.values())), extra, machine.memory())
    table = old.widened(axes, names, study.options.repeats)
    table.set("quantities", quantities)
    return table


def _renew(definitions: Definitions, table: Table) -> None:
    """Put the stored definitions in today's terms, so that results withdrawn from here on are described in them."""
    stored = table.get("definitions")
    for kind, label in definitions.own:
        if label in stored[kind]:
            stored[kind][label] = definitions.renewed((kind, label), stored[kind][label])
    table.set("definitions", stored)


def _changes(study: Study, definitions: Definitions, table: Table) -> list[_Change]:
    was, now, stored = table.get("options"), asdict(study.options), table.get("definitions")
    changes = [
        _Change(f"the option {name} was {was[name]!r} and is now {now[name]!r}", np.ones(table.shape, bool), True)
        for name in BINDING_OPTIONS
        if was[name] != now[name]
    ]
    for kind, label in (key for key in definitions.items if key[1] in stored[key[0]]):
        parts, doubts = definitions.difference((kind, label), stored[kind][label])
        if parts or doubts:
            cells = np.zeros(table.shape, bool)
            cells[table.of(kind, label)] = True
            text = f'the {kind} "{label}" has changed ({", ".join(parts)})' if parts else "; ".join(doubts)
            changes.append(_Change(text, cells, certain=bool(parts)))
    return changes


def _refuse(location: str, table: Table, changes: list[_Change]) -> None:
    texts = [change.text for change in changes]
    pythons = [versions["python"].rpartition(".")[0] for versions in (table.get("versions"), machine.versions())]
    if pythons[0] != pythons[1]:
        texts.append(f"functions written under Python {pythons[0]} cannot be compared under {pythons[1]}")
    count = table.count(table.answered & np.any([change.cells for change in changes], 0))
    raise InputError(
        f"{location}: {count:,} of its results no longer match the study: {'; '.join(texts)}. Use --update to "
        "recompute just those (update=True in Python), --rerun to recompute all, or --store to start another store"
    )


def _asked(study: Study, table: Table) -> np.ndarray:
    asked = np.zeros(table.shape, bool)
    asked[table.positions(study.axes)] = study.planned
    fixed = np.isin(table.axes["method"], [name for name, method in study.methods.items() if not method.takes_omega])
    asked[:, fixed] = asked[:, fixed].any(4, keepdims=True)
    return asked


def _improvable(study: Study, table: Table) -> np.ndarray:
    """Flag the answers that the study's present options call for again."""
    had_as_long = table.arrays["time_limit"] >= (study.options.timeout or math.inf)
    again = (table.arrays["status"] == CODES[Status.TIMEOUT]) & ~had_as_long
    for item in study.options.keep:
        again |= ~np.isnan(table.arrays["iterations_run"]) & np.isnan(table.arrays[f"{item}_record"])
    return again


def _describe(study: Study, definitions: Definitions, table: Table, outdated: np.ndarray) -> None:
    """Bring the attributes up to the study, once the results that it outdates are gone."""
    stored, parameters, held = table.get("definitions"), table.get("parameters"), table.answered
    for (kind, label), item in definitions.items.items():
        standing, cells = stored[kind].get(label, {}), table.of(kind, label)
        if not held[cells].any():  # a checkpoint may yet rest on its files
            standing = {k: v for k, v in standing.items() if not (only_warns(k, v) or outdated[cells].all())}
        stored[kind][label] = definitions.carried((kind, label), standing)
        parameters[kind][label] = study.parameters(item)
    others = [name for name in table.get("methods_with_omega") if name not in study.methods]
    table.set("methods_with_omega", sorted(others + [m.name for m in study.methods.values() if m.takes_omega]))
    table.set("definitions", stored)
    table.set("parameters", parameters)
    named = {label: problem.domain.coordinates for label, problem in study.problems.items()}
    table.set("coordinate_names", json.loads(table.attributes.get("coordinate_names", "{}")) | named)
    table.set("options", asdict(study.options))
    table.attributes["versions"] = json.dumps(machine.versions())
    table.attributes["study_source"] = study.source or table.attributes["study_source"]


def _warnings(table: Table, standing: list[_Change]) -> list[str]:
    return [
        f"{table.count(change.cells & table.answered):,} stored results may be outdated: {change.text}; "
        "submit --update recomputes just those"
        for change in standing
    ]


def make_plan(
    study: Study,
    definitions: Definitions,
    old: Table | None,
    location: str,
    peer_version: releases.PeerVersion,
    rerun: bool = False,
    update: bool = False,
) -> Plan:
    table = _grown(study, old or _empty())
    table.attributes.setdefault("options", json.dumps(asdict(study.options)))
    asked, answered, before = _asked(study, table), table.answered, table.arrays["status"].copy()

    _renew(definitions, table)
    changes = _changes(study, definitions, table)
    conflicts = [change for change in changes if change.certain and answered[change.cells].any()]
    if conflicts and not (rerun or update):
        _refuse(location, table, conflicts)
    outdated = np.any([change.cells for change in changes if change.certain] or [np.zeros(table.shape, bool)], 0)
    uncertain = [change for change in changes if not change.certain and (answered & change.cells & ~outdated).any()]
    review = releases.review(table, definitions, answered & ~outdated & ~(asked & rerun), peer_version)
    if review.outdated:
        uncertain.append(_Change(review.describe(table), review.cells, certain=False))
    for change in uncertain if update or rerun else ():
        outdated |= change.cells

    todo = asked & (rerun | outdated | ~answered | _improvable(study, table))
    leaving = answered & (outdated | todo)
    plan = Plan(table, replaced=table.count(leaving & todo))
    plan.reasons = [change.text for change in conflicts + uncertain * (update or rerun)]
    plan.warnings = _warnings(table, [] if update or rerun else uncertain)
    if others := table.count(review.others & ~outdated):
        plan.warnings.append(
            f"{others:,} stored results of other problems or methods come from another release, and may be outdated; "
            "submit their study with --update, or drop them"
        )
    plan.withdrawn = withdrawn.taken_from(table, leaving) if leaving.any() else None
    # Taking a finished cell back must be one atomic step, like changing the axes.
    takes_back = (is_finished(before) & (outdated | todo)).any()
    table.clear(outdated | (before == PENDING), NOT_PLANNED)
    table.clear(todo, PENDING)
    _describe(study, definitions, table, outdated)
    plan.warnings += blind_spots(definitions, table.get("definitions"), study.inputs is not None)

    if takes_back:
        plan.table = pruned(table, study.axes, study.quantities)
        asked, todo, outdated = (flags[table.positions(plan.table.axes)] for flags in (asked, todo, outdated))
    plan.relayout = bool(takes_back or review.advanced or not old or old.damage or not same_layout(table, old))
    if not plan.relayout:
        plan.changed_cells = np.flatnonzero(table.arrays["status"] != before)
    once = task_cells(plan.table.shape, plan.table.takes_omega)
    plan.asked, plan.todo, plan.outdated = (np.flatnonzero(c & once) for c in (asked, todo, todo & (outdated | rerun)))
    return plan
