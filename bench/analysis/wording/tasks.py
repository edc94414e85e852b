"""Findings on the tasks themselves: a count by status, and for a small study, a table of the results."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.series import Row, quantities
from bench.analysis.wording.text import MOST_ROWS, Finding, Table, counted, listed, number, trimmed
from bench.schema import FAR_OFF
from bench.store.reader import tasks
from bench.text import percent


def _far_off(done: pd.DataFrame) -> Iterator[str]:
    """Say how many converged tasks a loose tolerance has left far from the solution, and how far."""
    far = done[done.iteration_error > FAR_OFF]
    if len(far):
        verb = "is" if len(far) == 1 else "are"
        tolerances = listed(f"{tolerance:g}" for tolerance in sorted(set(far.tolerance)))
        yield (
            f"{counted(len(far), 'converged task')} {verb} off by more than {percent(FAR_OFF)} of the solution's "
            f"range, and by up to {percent(far.iteration_error.max())}: a tolerance of {tolerances} is loose here."
        )


def _task_messages(done: pd.DataFrame, has_quantities: bool) -> Iterator[str]:
    """Pass on the message of each problem's most exact task on its finest grid.

    A message is clauses joined by "; ". Those that other findings cover, or that do not matter here, are left out.
    """
    left_out: tuple[str, ...] = ("singular problem: ", "the answer is off by ")
    if not has_quantities:
        left_out += ("fluxes may be ",)
    problems_by_note: dict[str, list[str]] = {}
    for problem, runs in done.groupby("problem", sort=False):
        nodes = runs.M * runs.N
        finest = runs[nodes == nodes.max()]
        if "iteration_error" in finest:
            finest = finest.sort_values("iteration_error")
        clauses = finest.message.iloc[0].split("; ")
        note = "; ".join(clause for clause in clauses if not clause.startswith(left_out))
        if note:
            problems_by_note.setdefault(note, []).append(str(problem))
    for note, problems in problems_by_note.items():
        yield f"On the finest grid of {listed(problems)}, {note}."


def tally(ds: xr.Dataset) -> Finding:
    """Count the tasks by status, and add any warnings on those that converged."""
    frame = tasks(ds)
    counts = frame.status.value_counts()
    if list(counts.index) == ["converged"]:
        sentences = [f"All {counts.sum():,} tasks converged." if counts.sum() > 1 else "The one task converged."]
    else:
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        sentences = [f"Of {counted(counts.sum(), 'task')}: {statuses}. Only converged tasks count in the findings."]
    if "pending" in counts:
        sentences.append("The study is not finished, so these findings may change.")
    done = frame[frame.status == "converged"]
    if "iteration_error" in frame:
        sentences += _far_off(done)
    if "message" in frame:
        sentences += _task_messages(done, has_quantities=bool(quantities(ds)))
    return Finding("Tasks", sentences)


def task_table(
    frame: pd.DataFrame, headings: Sequence[str], cells_of: Callable[[Row], list[str]], answers: list[str]
) -> Table:
    """Give a row to each task: what it was, its `cells_of` under `headings`, and its `answers` if it converged."""
    table = [["problem", "method", "grid", "ω", "tolerance", "status", *headings, *answers]]
    for task in frame.to_dict("records"):
        is_converged = task["status"] == "converged"
        table.append(
            [
                task["problem"],
                task["method"],
                f"{task['M']} × {task['N']}",
                number(task["omega_used"], ".5g"),
                f"{task['tolerance']:g}",
                task["status"],
                *cells_of(task),
                *(number(task[name], ".6g") if is_converged else "" for name in answers),
            ]
        )
    return table


def _short_task_table(frame: pd.DataFrame, variables: list[str]) -> Table:
    if len(frame) > MOST_ROWS:
        return []
    return trimmed(task_table(frame, ["iterations"], lambda task: [number(task["iterations_run"], ".0f")], variables))


def _quantity_table(frame: pd.DataFrame, variables: list[str]) -> Table:
    """Give a row to each problem and grid, from the converged task with the least residual."""
    frame = frame[frame.status == "converged"].sort_values("residual").drop_duplicates(["problem", "M", "N"])
    frame = frame[np.isfinite(frame[variables]).any(axis=1)].sort_index()
    if len(frame) > MOST_ROWS:
        return []
    table = [["problem", "grid", *variables]]
    for task in frame.to_dict("records"):
        values = [number(task[name], ".6g") for name in variables]
        table.append([task["problem"], f"{task['M']} × {task['N']}", *values])
    return trimmed(table)


def results(ds: xr.Dataset, answers_only: bool) -> Finding:
    """List a study task by task, or with `answers_only`, each problem's quantities on each grid.

    The finding is empty if the table would be too long.
    """
    if answers_only:
        table = _quantity_table(tasks(ds), quantities(ds))
    else:
        table = _short_task_table(tasks(ds), ["error_max", *quantities(ds)])
    return Finding("Results", [], table)
