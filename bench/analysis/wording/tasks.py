"""Findings on the tasks themselves: a count by status, the failures, and for a small study, a table of the results."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.races import NOT_TRIED, finest_tasks
from bench.analysis.series import Row, quantities
from bench.analysis.wording.finding import MOST_ROWS, FigureRequest, Finding, Place
from bench.analysis.wording.text import Table, counted, grid_text, listed, number, trimmed
from bench.schema import FAR_OFF
from bench.store.reader import tasks
from bench.text import percent

_MOST_PROBLEMS = 3
"""Up to this many problems each get a sentence on their results. More get ranges, and a figure."""
_MOST_VALUES = 5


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


def _short_task_table(frame: pd.DataFrame, variables: list[str]) -> Table:
    """Give a row to each task: what it was, its iterations, and its `variables` if it converged."""
    if len(frame) > MOST_ROWS:
        return []
    table = [["problem", "method", "grid", "ω", "tolerance", "status", "iterations", *variables]]
    for task in frame.to_dict("records"):
        is_converged = task["status"] == "converged"
        table.append(
            [
                task["problem"],
                task["method"],
                grid_text(task),
                number(task["omega_used"], ".5g"),
                f"{task['tolerance']:g}",
                task["status"],
                number(task["iterations_run"], ".0f"),
                *(number(task[name], ".6g") if is_converged else "" for name in variables),
            ]
        )
    all_converged = (frame.status == "converged").all()
    return trimmed(table, constant=("tolerance", "status") if all_converged and len(frame) > 1 else ("tolerance",))


def _quantity_table(frame: pd.DataFrame, variables: list[str]) -> Table:
    """Give a row to each problem and grid, from the converged task with the least residual."""
    frame = frame[frame.status == "converged"].sort_values("residual").drop_duplicates(["problem", "M", "N"])
    frame = frame[np.isfinite(frame[variables]).any(axis=1)].sort_index()
    if len(frame) > MOST_ROWS:
        return []
    table = [["problem", "grid", *variables]]
    for task in frame.to_dict("records"):
        values = [number(task[name], ".6g") for name in variables]
        table.append([task["problem"], grid_text(task), *values])
    return trimmed(table)


def _answer_sentence(task: Row, variables: list[str], names_work: bool) -> str:
    values = [f"{name} is {task[name]:.6g}" for name in variables if np.isfinite(task[name])]
    if names_work:
        values.insert(0, f"{task['method']} takes {counted(task['iterations'], 'iteration')}")
    return f"On {task['problem']} at {grid_text(task)}, {listed(values, _MOST_VALUES)}." if values else ""


def _range_sentences(finest: pd.DataFrame, variables: list[str]) -> Iterator[str]:
    """Give the range of each variable over the problems. Of many variables, only the one that varies most gets it."""
    lead = ""
    if len(variables) > _MOST_PROBLEMS and finest[variables].count().max() > 1:
        values = finest[variables]
        lead = f"Of the {len(variables)} quantities, the one that varies most is "
        variables = [((values.max() - values.min()) / values.abs().max()).fillna(0).idxmax()]
    for name in variables:
        ordered = finest.dropna(subset=name).sort_values(name)
        if len(ordered):
            least, greatest = ordered.iloc[0], ordered.iloc[-1]
            ending = f" to {greatest[name]:.6g} for {greatest.problem}" if len(ordered) > 1 else ""
            subject = f"{lead}{name}: it" if lead else name
            yield f"{subject} {'runs from' if ending else 'is'} {least[name]:.6g} for {least.problem}{ending}."


def results(ds: xr.Dataset, answers_only: bool) -> Finding:
    """Give the plain results of a study whose grids cannot be judged.

    The table lists its tasks, or with `answers_only`, each problem's quantities on each grid. One that would be too
    long is left out.
    """
    variables = quantities(ds)
    finest = finest_tasks(ds)
    if answers_only:
        table = _quantity_table(tasks(ds), variables)
    else:
        table = _short_task_table(tasks(ds), ["error_max", *variables])

    if len(finest) <= _MOST_PROBLEMS:
        shown = variables if answers_only else [*variables, "error_max"]
        sentences = [_answer_sentence(task, shown, not answers_only) for task in finest.to_dict("records")]
        sentences = [sentence for sentence in sentences if sentence]
    else:
        sentences = list(_range_sentences(finest, variables or ([] if answers_only else ["iterations"])))
    headline = min(len(sentences), _MOST_PROBLEMS)
    if sentences and finest[variables].notna().any(axis=None):
        caveat = "Grid independence cannot be judged: it takes 3 converged grids of one shape for a problem."
        sentences.insert(headline, caveat)
        headline += 1

    compared = [name for name in variables if finest[name].count() > _MOST_PROBLEMS]
    figure = FigureRequest("quantity_dots", finest, compared)
    return Finding("Results", sentences, table, headline, figure=figure if compared else None)
