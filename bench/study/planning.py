"""Compare a study with what its store already holds, and plan which tasks to run.

`make_plan` works on a `Table`, the store's dataset in memory, and writes nothing. `bench.cluster.submit` carries the
plan out. Which results are outdated is decided in `bench.changes.outdated`.

A set of cells is a boolean array over the table's six axes: problem, method, M, N, omega and tolerance.
"""

import json
import math
from dataclasses import asdict

import numpy as np

from bench import machine
from bench.changes.blind_spots import blind_spots
from bench.changes.definitions import Definitions
from bench.changes.outdated import find_outdated, record_definitions
from bench.changes.releases import PeerVersion
from bench.problems.combinations import is_gradable
from bench.schema import (
    FORMAT_VERSION,
    OMEGA_AXIS,
    VARIABLES,
    check_cells,
    iteration_error_name,
    record_name,
    size_name,
)
from bench.status import CODES, Status
from bench.store import withdrawn
from bench.store.manifest import FORMAT
from bench.store.plan import Plan, pruned, same_layout
from bench.store.table import NOT_PLANNED, PENDING, Table, is_finished, merged_axes, task_cells
from bench.study.study import Study


def make_plan(
    study: Study,
    definitions: Definitions,
    old: Table | None,
    location: str,
    peer_version: PeerVersion,
    rerun: bool = False,
    update: bool = False,
) -> Plan:
    """Return the store as it will be when the run starts, and the tasks to run.

    `old` is the store's present table, or None for a new store, and is not modified. `location` names the store in
    messages. `update` recomputes the outdated results, and `rerun` all that the study asks for. With neither, an
    outdated result raises an `InputError`.
    """
    options = asdict(study.options)
    table = _with_room_for(study, old or _empty_table())
    table.attributes.setdefault("options", json.dumps(options))
    requested = _requested_cells(study, table)
    answered = table.answered
    old_status = table.arrays["status"].copy()

    # Decide which results go, and which tasks run.
    found = find_outdated(
        table,
        definitions,
        options,
        requested=requested,
        location=location,
        peer_version=peer_version,
        rerun=rerun,
        update=update,
    )
    outdated = found.cells
    to_run = requested if rerun else requested & (outdated | ~answered | _insufficient_results(study, table))
    to_clear = outdated | to_run
    to_withdraw = answered & to_clear
    plan = Plan(table, replaced=table.count(to_withdraw & to_run), reasons=found.reasons, warnings=found.warnings)
    if to_withdraw.any():
        plan.withdrawn = withdrawn.taken_from(table, to_withdraw)

    # Bring the table into line. Tasks that an earlier run left pending stay so only if this study asks for them.
    table.clear(outdated | (old_status == PENDING), NOT_PLANNED)
    table.clear(to_run, PENDING)
    record_definitions(table, definitions, outdated)
    _record_study(study, table)
    plan.warnings += blind_spots(definitions, table.get("definitions"), study.inputs is not None)

    # Clearing a finished cell must be one atomic step, like changing the axes, so it needs a new generation of files.
    clears_finished_cells = (is_finished(old_status) & to_clear).any()
    if clears_finished_cells:
        plan.table = pruned(table, study.axes, study.quantities)
        kept = table.positions(plan.table.axes)
        requested = requested[kept]
        to_run = to_run[kept]
        outdated = outdated[kept]
    plan.relayout = bool(clears_finished_cells or found.revisions_advanced or not _can_write_in_place(table, old))
    if not plan.relayout:
        plan.changed_cells = np.flatnonzero(table.arrays["status"] != old_status)

    one_cell_per_task = task_cells(plan.table.shape, plan.table.takes_omega)
    to_restart = to_run if rerun else to_run & outdated
    plan.asked = np.flatnonzero(requested & one_cell_per_task)
    plan.todo = np.flatnonzero(to_run & one_cell_per_task)
    plan.outdated = np.flatnonzero(to_restart & one_cell_per_task)
    return plan


def _empty_table() -> Table:
    """Return the table of a store that does not exist yet."""
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "generation": 0, "study_source": ""}
    table = Table({}, {}, attributes)
    table.set("definitions", {"problem": {}, "method": {}})
    table.set("parameters", {"problem": {}, "method": {}})
    table.set("methods_with_omega", [])
    table.set("quantities", [])
    return table


def _with_room_for(study: Study, old: Table) -> Table:
    """Return a copy of a table whose axes and variables include the study's. Its definitions and options stay."""
    axes = merged_axes(old.axes, study.axes)
    quantities = sorted({*study.quantities, *old.quantities})
    variables = [*quantities, *map(iteration_error_name, quantities)]
    for item in study.options.keep:
        variables += [record_name(item), size_name(item)]

    cell_count = math.prod(len(labels) for labels in axes.values())
    # The time of each repeat takes as much room as a variable.
    extra_variables = len({*variables, *old.arrays} - VARIABLES.keys()) + study.options.repeats
    check_cells(cell_count, extra_variables, machine.memory())

    table = old.widened(axes, variables, study.options.repeats)
    table.set("quantities", quantities)
    return table


def _requested_cells(study: Study, table: Table) -> np.ndarray:
    """Flag the cells of the table that the study asks for."""
    requested = np.zeros(table.shape, bool)
    requested[table.positions(study.axes)] = study.planned
    # A method that takes no ω fills the table's whole ω axis, which may be longer than the study's.
    labels_without_omega = [label for label, method in study.methods.items() if not method.takes_omega]
    without_omega = np.isin(table.axes["method"], labels_without_omega)
    requested[:, without_omega] = requested[:, without_omega].any(axis=OMEGA_AXIS, keepdims=True)
    return requested


def _insufficient_results(study: Study, table: Table) -> np.ndarray:
    """Flag the results that are not outdated, but for which the study's options call for another run.

    They are the timeouts that would now get longer, and the runs that lack an item which is now listed in `keep`.
    """
    timed_out = table.arrays["status"] == CODES[Status.TIMEOUT]
    had_as_long = table.arrays["time_limit"] >= (study.options.timeout or math.inf)
    insufficient = timed_out & ~had_as_long
    for item in study.options.keep:
        has_run = ~np.isnan(table.arrays["iterations_run"])
        lacks_item = np.isnan(table.arrays[record_name(item)])
        insufficient |= has_run & lacks_item
    return insufficient


def _record_study(study: Study, table: Table) -> None:
    """Write the study's description into the table's attributes. What they say of other studies' labels stays."""
    parameters = table.get("parameters")
    for label, problem in study.problems.items():
        parameters["problem"][label] = study.parameters(problem)
    for label, method in study.methods.items():
        parameters["method"][label] = study.parameters(method)
    table.set("parameters", parameters)

    with_omega = [label for label in table.get("methods_with_omega") if label not in study.methods]
    with_omega += [method.name for method in study.methods.values() if method.takes_omega]
    table.set("methods_with_omega", sorted(with_omega))

    coordinate_names = json.loads(table.attributes.get("coordinate_names", "{}"))
    for label, problem in study.problems.items():
        coordinate_names[label] = problem.domain.coordinates
    table.set("coordinate_names", coordinate_names)

    # These say how the findings are to judge, and whether they may recommend a graded grid.
    gradable = json.loads(table.attributes.get("gradable", "{}"))
    for label, problem in study.problems.items():
        gradable[label] = problem.grading is None and is_gradable(problem.domain)
    table.set("gradable", gradable)
    table.attributes.pop("accuracy", None)
    table.attributes.pop("max_nodes", None)
    if study.accuracy is not None:
        table.attributes["accuracy"] = study.accuracy
    if study.chooses_grids:
        table.attributes["max_nodes"] = study.max_nodes

    table.set("options", asdict(study.options))
    table.attributes["versions"] = json.dumps(machine.versions())
    table.attributes["study_source"] = study.source or table.attributes["study_source"]


def _can_write_in_place(table: Table, old: Table | None) -> bool:
    """Say whether the store exists, is undamaged, and has files of the layout that the new table needs."""
    return old is not None and not old.damage and same_layout(table, old)
