"""The tasks themselves: their tally, and for a small study each one's result."""

import numpy as np
import xarray as xr

from bench.analysis.series import quantities
from bench.store.reader import tasks
from bench.wording.text import MOST_ROWS, Finding, counted, listed, number, trimmed


def tally(ds: xr.Dataset) -> Finding:
    frame = tasks(ds)
    counts = frame.status.value_counts()
    if list(counts.index) == ["converged"]:
        sentences = [f"All {counts.sum():,} tasks converged." if counts.sum() > 1 else "The one task converged."]
    else:
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        sentences = [f"Of {counted(counts.sum(), 'task')}: {statuses}. Only converged tasks count in the findings."]
    if "pending" in counts:
        sentences.append("The study is not finished, so these findings may change.")
    if "message" in frame:
        done = frame[frame.status == "converged"]
        finest = done.loc[(done.M * done.N).groupby(done.problem, sort=False).idxmax()]
        notes = finest[(finest.message != "") & ~finest.message.str.fullmatch("singular problem: [^;]*")]
        for message, alike in notes.groupby("message", sort=False):
            sentences.append(f"On the finest grid of {listed(alike.problem)}, {message}.")
    return Finding("Tasks", sentences)


def results(ds: xr.Dataset, answers_only: bool) -> Finding:
    """List a small study task by task, or with `answers_only`, each problem's quantities on each grid."""
    frame, names = tasks(ds), ["error_max"] * (not answers_only) + quantities(ds)
    if answers_only:
        frame = frame[frame.status == "converged"].sort_values("residual").drop_duplicates(["problem", "M", "N"])
        frame = frame[np.isfinite(frame[names]).any(axis=1)].sort_index()
    table = [["problem", "method", "grid", "ω", "tolerance", "status", "iterations", *names]]
    for task in frame.head(MOST_ROWS).to_dict("records"):
        answers = [number(task[name], ".6g") * (task["status"] == "converged") for name in names]
        run = [number(task["omega_used"], ".5g"), f"{task['tolerance']:g}", task["status"]]
        run = [""] * 4 if answers_only else [*run, number(task["iterations_run"], ".0f")]
        table.append(
            [task["problem"], task["method"] * (not answers_only), f"{task['M']} × {task['N']}", *run, *answers]
        )
    return Finding("Results", [], trimmed(table) if len(frame) <= MOST_ROWS else [])
