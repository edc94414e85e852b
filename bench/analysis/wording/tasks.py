"""Findings on the tasks themselves: a count by status, with any warnings, and a table of the failures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.races import NOT_TRIED
from bench.analysis.series import quantities
from bench.analysis.wording.finding import Finding, Place
from bench.analysis.wording.text import counted, grid_text, listed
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


def _unmet_tolerances(frame: pd.DataFrame) -> Iterator[str]:
    finished = frame[~frame.status.isin(NOT_TRIED)]
    is_met = (finished.status == "converged").groupby(finished.tolerance).any()
    if is_met.any() and not is_met.all():
        yield f"No task has met a tolerance of {listed(f'{tolerance:g}' for tolerance in is_met.index[~is_met])}."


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
        remark = "Only converged tasks count in the findings." if "converged" in counts else "None has converged."
        sentences = [f"Of {counted(counts.sum(), 'task')}: {statuses}. {remark}"]
        sentences += _unmet_tolerances(frame)
    if "pending" in counts:
        sentences.append("The study is not finished, so these findings may change.")
    done = frame[frame.status == "converged"]
    all_went_well = frame.status.isin(["converged", "skipped"]).all() and len(done) > 0
    far_off = list(_far_off(done)) if "iteration_error" in frame else []
    # What bears on the answer comes first, and goes into it.
    if all_went_well:
        headline = len(far_off)
        sentences = far_off + sentences
    else:
        sentences += far_off
        headline = len(sentences)
    if "message" in frame:
        sentences += _task_messages(done, has_quantities=bool(quantities(ds)))
    return Finding("Tasks", sentences, headline=headline, place=Place.CAVEAT)


def failures(ds: xr.Dataset) -> Finding:
    """Tabulate the tasks that ended without converging, with a row for each method and way of ending."""
    frame = tasks(ds).query("status not in ('converged', 'pending')")
    if "message" not in frame:
        frame = frame.assign(message="")
    # A failed run's message holds its own numbers, so only errors and skipped tasks are told apart by it.
    frame = frame.assign(reason=frame.message.where(frame.status.isin(["error", "skipped"]), ""))
    frame = frame.assign(rank=frame.status.map({"error": 0, "skipped": 2}).fillna(1), nodes=frame.M * frame.N)
    table = [["status", "method", "tasks", "problem", "the first of them"]]
    for _, group in frame.sort_values("rank", kind="stable").groupby(["status", "method", "reason"], sort=False):
        first = group.loc[group.nodes.idxmin()].to_dict()
        omega = "" if np.isnan(first["omega"]) else f", ω = {first['omega']:g}"
        problem = f"{first['problem']}, " if group.problem.nunique() > 1 else ""
        place = f"{problem}{grid_text(first)}{omega}, tolerance {first['tolerance']:g}"
        example = f"{place}: {first['message']}" if first["message"] else place
        table.append([first["status"], first["method"], f"{len(group):,}", listed(group.problem), example])
    return Finding("Tasks that did not converge", [], table if len(table) > 1 else [], place=Place.CAVEAT)
