"""The tasks themselves: their tally, and for a small study each one's result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.series import quantities
from bench.analysis.wording.text import MOST_ROWS, Finding, counted, listed, number, percent, trimmed
from bench.schema import FAR_OFF
from bench.store.reader import tasks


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


def _notes(done: pd.DataFrame, has_quantities: bool) -> Iterator[str]:
    """Pass on the message of each problem's most exact task on its finest grid, less what is said elsewhere."""
    left_out: tuple[str, ...] = ("singular problem: ", "the answer is off by ")
    if not has_quantities:
        left_out += ("fluxes may be ",)
    problems: dict[str, list[str]] = {}
    for problem, own in done.groupby("problem", sort=False):
        nodes = own.M * own.N
        finest = own[nodes == nodes.max()]
        if "iteration_error" in finest:
            finest = finest.sort_values("iteration_error")
        clauses = finest.message.iloc[0].split("; ")
        if note := "; ".join(clause for clause in clauses if not clause.startswith(left_out)):
            problems.setdefault(note, []).append(str(problem))
    for note, alike in problems.items():
        yield f"On the finest grid of {listed(alike)}, {note}."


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
    done = frame[frame.status == "converged"]
    if "iteration_error" in frame:
        sentences += _far_off(done)
    if "message" in frame:
        sentences += _notes(done, has_quantities=bool(quantities(ds)))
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
