"""The commands that look at a store: status, cancel, compare and export."""

import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench.cli.terminal import duration, say
from bench.errors import InputError
from bench.store import manifest
from bench.store.files import open_files
from bench.store.lock import live_driver, request_cancel
from bench.store.reader import failures, load, name_task, tasks

_MOST_LINES = 20
_CANCEL_SECONDS = 60


def say_failures(found: list[dict[str, Any]]) -> None:
    say(*(f"  {failure['status']}: {failure['task']}: {failure['message']}" for failure in found[:_MOST_LINES]))
    if len(found) > _MOST_LINES:
        say(f"  and {len(found) - _MOST_LINES:,} more kinds; export lists every task")


def status(store: str, as_json: bool) -> None:
    files = open_files(store)
    manifest.existing(files)
    driver = live_driver(files)  # before the data, so that "not running" never comes with stale counts
    ds = load(store)
    counts = {str(name): int(count) for name, count in tasks(ds).status.value_counts().items()}
    left, found = driver["seconds_left"] if driver else None, failures(ds)
    if as_json:
        print(json.dumps({"counts": counts, "running": bool(driver), "seconds_left": left, "failures": found}))
        return
    say(f"{store}: {sum(counts.values()):,} tasks", *(f"  {name:<18}{count:>9,}" for name, count in counts.items()))
    if driver:
        estimate = "" if left is None else f", about {duration(left)} left"
        say(f"Running: process {driver['pid']} on {driver['host']}{estimate}.")
    else:
        say("Not running." + " Submit the study again to finish it." * ("pending" in counts))
    say_failures(found)


def cancel(store: str) -> int:
    files = open_files(store)
    driver = live_driver(files)
    if driver is None:
        manifest.existing(files)
        say(f"{store}: nothing is running.")
        return 0
    try:
        request_cancel(files, driver)
    except OSError as error:
        raise InputError(f"{store}: cannot write to the store ({error}); end process {driver['pid']} instead") from None
    deadline = time.monotonic() + _CANCEL_SECONDS
    while (live_driver(files) or {}).get("token") == driver["token"]:
        if time.monotonic() > deadline:
            say(
                f"{store}: process {driver['pid']} on {driver['host']} has not stopped; killing it is safe.", error=True
            )
            return 1
        time.sleep(0.1)
    say(f"{store}: cancelled. Finished results are kept; submit again to resume.")
    return 0


def compare(store_a: str, store_b: str) -> None:
    from bench import analysis
    from bench.analysis.series import rows

    result = analysis.compare(load(store_a), load(store_b))
    entries = list(rows(result))
    say(
        f"{len(entries):,} finished tasks are in both stores, "
        f"{result.only_first:,} only in the first, and {result.only_second:,} only in the second."
    )
    say(*(f"Warning: {warning}." for warning in result.warnings))
    if (ratios := result.ratio.dropna("task")).size:
        overall = np.exp(np.log(ratios).mean().item())
        say(f"Overall, the second takes {overall:.2f}× the time of the first (geometric mean).")
    entries.sort(key=lambda entry: -abs(np.nan_to_num(np.log(entry["ratio"]))))
    groups = {
        speed.capitalize(): [
            f"{name_task(e)}: {e['time_a']:.3g} s → {e['time_b']:.3g} s ({e['ratio']:.2f}×)"
            for e in entries
            if e["speed"] == speed
        ]
        for speed in ("faster", "slower")
    } | {"Changed answers": [f"{name_task(e)}: {e['change']}" for e in entries if e["change"]]}
    for title, lines in groups.items():
        if lines:
            more = f", the first {_MOST_LINES} shown" * (len(lines) > _MOST_LINES)
            say(f"{title} ({len(lines):,}{more}):", *(f"  {line}" for line in lines[:_MOST_LINES]))
    if entries and not any(groups.values()):
        say("Nothing differs beyond noise.")


def _as_text(text: str) -> str:
    """Mark what a spreadsheet would take for a formula, a number, a date or a truth value."""
    risky = re.match(r"\s*[=+\-@]|[\t\r\n]|[\d\s.,:/%$eE+-]*\d[\d\s.,:/%eE+-]*$|(?i:true|false)$", text)
    return f"'{text}" if risky else text


def export(store: str, file: Path) -> None:
    frame = tasks(load(store)).drop(columns=["history_record", "solution_record"], errors="ignore")
    for name in ("problem", "method", "message", "host", "cpu"):
        frame[name] = frame[name].map(_as_text)
    for name in ("iterations", "iterations_run", "threads"):
        frame[name] = frame[name].astype("Int64")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        # Spreadsheets need the byte-order mark to read anything beyond ASCII, and only then.
        text = frame.to_csv(index=False, lineterminator="\r\n")
        file.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file}: cannot write the file ({error.strerror}); choose another") from None
    say(f"Wrote {len(frame):,} tasks to {file}")
