"""The finding that `submit --update` prints: how the recomputed results differ from the outdated ones."""

import math

import numpy as np
import xarray as xr

from bench.analysis.comparison import compare
from bench.analysis.series import Row, rows
from bench.analysis.wording.finding import Finding
from bench.analysis.wording.text import Table, counted, seconds
from bench.store import withdrawn
from bench.store.files import Files
from bench.store.plan import Plan
from bench.store.reader import name_task, tasks, to_dataset

_TITLE = "What moved"
_MOST_TASKS = 20
"""The most tasks that the table lists."""
_NOTHING_ALIKE = "None of the withdrawn results was computed again as the same task, so there is nothing to compare."


def _outdated_results(files: Files, plan: Plan) -> xr.Dataset | None:
    """Return the results that the update withdrew from the store, or None if this run replaced none of them.

    If an earlier run withdrew them and was interrupted, they are read from the store's files.
    """
    before = plan.withdrawn or withdrawn.load(files, plan.table.attributes)
    ran = np.zeros(plan.table.shape, bool)
    ran.flat[plan.todo] = True
    if before is None or not ran.any():
        return None
    outdated = to_dataset(before)
    computed_now = to_dataset(withdrawn.taken_from(plan.table, ran))
    return outdated if compare(outdated, computed_now).sizes["task"] else None


def _summary(entries: list[Row]) -> str:
    changed = sum(bool(entry["change"]) for entry in entries)
    speeds = []
    for speed in ("faster", "slower"):
        count = sum(entry["speed"] == speed for entry in entries)
        if count:
            speeds.append(f"{count:,} {speed}")
    timing = f"beyond noise, {' and '.join(speeds)}." if speeds else "no time differs beyond noise."
    only_counts = sum(entry["change"].startswith("iterations ") and ";" not in entry["change"] for entry in entries)
    remark = f" ({only_counts:,} only in the count of iterations)" if only_counts else ""
    return f"Of {counted(len(entries), 'recomputed result')}, {changed:,} changed{remark}; {timing}"


def _table(entries: list[Row], outdated: xr.Dataset) -> Table:
    iterations = {name_task(task): task["iterations"] for task in tasks(outdated).to_dict("records")}
    table = [["task", "before → after", "time"]]
    for entry in entries:
        name = name_task(entry)
        if entry["change"]:
            change = entry["change"]
        elif math.isnan(iterations[name]):
            change = "the same"
        else:
            change = f"the same: {counted(iterations[name], 'iteration')}"
        times = " → ".join(seconds(entry[side]) or "none" for side in ("time_a", "time_b"))
        table.append([name, change, times])
    return table


def after_update(files: Files, plan: Plan) -> Finding:
    """Set the outdated results beside the new ones, once the plan has run."""
    outdated = _outdated_results(files, plan)
    if outdated is None:
        return Finding(_TITLE, [_NOTHING_ALIKE if plan.withdrawn else "No result of this study was outdated."])
    entries = list(rows(compare(outdated, to_dataset(plan.table))))
    # Changed answers come first, and then changed times.
    entries.sort(key=lambda entry: (not entry["change"], entry["speed"] in ("same", "")))
    sentences = [_summary(entries)]
    if len(entries) > _MOST_TASKS:
        sentences.append(f"The table shows the first {_MOST_TASKS}.")
    return Finding(_TITLE, sentences, _table(entries[:_MOST_TASKS], outdated))
