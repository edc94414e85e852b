"""The plain results of a study whose grids cannot be judged."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.races import finest_tasks
from bench.analysis.series import Row, quantities
from bench.analysis.wording.finding import MOST_ROWS, FigureRequest, Finding
from bench.analysis.wording.text import Table, counted, grid_text, listed, number, trimmed
from bench.store.reader import tasks

_MOST_PROBLEMS = 3
"""Up to this many problems each get a sentence on their results. More get ranges, and a figure."""
_MOST_VALUES = 5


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


def plain(ds: xr.Dataset, answers_only: bool) -> Finding:
    """Give each problem's results on its finest grid.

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
