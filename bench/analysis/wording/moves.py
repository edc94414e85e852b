"""How an update has moved the results that it recomputed."""

import numpy as np

from bench.analysis.comparison import compare
from bench.analysis.series import rows
from bench.analysis.wording.text import Finding, counted, seconds
from bench.store import withdrawn
from bench.store.files import Files
from bench.store.plan import Plan
from bench.store.reader import name_task, tasks, to_dataset

_TITLE, _MOST = "What moved", 20


def after_update(files: Files, plan: Plan) -> Finding:
    """Set the withdrawn results beside the new ones. An update that was interrupted withdrew them earlier."""
    table, before = plan.table, plan.withdrawn or withdrawn.load(files, plan.table.attributes)
    ran = np.zeros(table.shape, bool)
    ran.flat[plan.todo] = True
    old = None if before is None or not ran.any() else to_dataset(before)
    if old is None or not compare(old, to_dataset(withdrawn.taken_from(table, ran))).sizes["task"]:
        return Finding(_TITLE, ["No result of this study was outdated."])
    entries = sorted(rows(compare(old, to_dataset(table))), key=lambda e: (not e["change"], e["speed"] in ("same", "")))
    changed = sum(bool(entry["change"]) for entry in entries)
    speeds = [f"{n:,} {word}" for word in ("faster", "slower") if (n := sum(e["speed"] == word for e in entries))]
    sentences = [
        f"Of {counted(len(entries), 'recomputed result')}, {changed:,} changed; "
        + (f"beyond noise, {' and '.join(speeds)}." if speeds else "no time differs beyond noise.")
    ]
    counts = {name_task(task): task["iterations"] for task in tasks(old).to_dict("records")}
    lines = [["task", "before → after", "time"]]
    for entry in entries[:_MOST]:
        count = counts[name := name_task(entry)]
        same = "the same" + f": {counted(count, 'iteration')}" * bool(count == count)
        times = " → ".join(seconds(entry[side]) or "none" for side in ("time_a", "time_b"))
        lines.append([name, entry["change"] or same, times])
    if len(entries) > _MOST:
        sentences.append(f"The table shows the first {_MOST}.")
    return Finding(_TITLE, sentences, lines)
