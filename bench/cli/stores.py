"""The commands that look at a store: status, cancel and compare; and those that edit one: drop and restore."""

import json
import time
from typing import Any

import numpy as np

from bench.cli.terminal import say
from bench.errors import InputError
from bench.store import editing, loading, manifest
from bench.store.files import open_files
from bench.store.liveness import live_driver
from bench.store.lock import request_cancel
from bench.store.reader import failures, load, name_task, tasks, to_dataset
from bench.text import duration

_MOST_LINES = 20
_CANCEL_SECONDS = 60


def say_failures(found: list[dict[str, Any]]) -> None:
    say(*(f"  {failure['status']}: {failure['task']}: {failure['message']}" for failure in found[:_MOST_LINES]))
    if len(found) > _MOST_LINES:
        say(f"  and {len(found) - _MOST_LINES:,} more kinds; export lists every task")


def status(store: str, as_json: bool) -> int:
    files = open_files(store)
    manifest.existing(files)
    driver = live_driver(files)  # before the data, so that "not running" never comes with stale counts
    table = loading.read(files)
    ds, damage = to_dataset(table), table.damage
    counts = {str(name): int(count) for name, count in tasks(ds).status.value_counts().items()}
    left, found = driver["seconds_left"] if driver else None, failures(ds)
    if as_json:
        facts = {"counts": counts, "running": bool(driver), "seconds_left": left, "failures": found}
        print(json.dumps(facts | ({"damaged": damage.faults, "lost": damage.lost} if damage else {})))
        return int(bool(damage))
    say(f"{store}: {sum(counts.values()):,} tasks", *(f"  {name:<18}{count:>9,}" for name, count in counts.items()))
    if driver:
        estimate = "" if left is None else f", about {duration(left)} left"
        say(f"Running: process {driver['pid']} on {driver['host']}{estimate}.")
    else:
        say("Not running." + " Submit the study again to finish it." * ("pending" in counts))
    say_failures(found)
    if damage:
        say(f"{store}: {damage}; copy it again, or submit the study to mend it.")
    return int(bool(damage))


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


def compare(store_a: str, store_b: str, fail_if_slower: bool) -> int:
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
    if not fail_if_slower:
        return 0
    if not entries:
        raise InputError(
            f"{store_a} and {store_b} share no finished task, so nothing was checked; name two of one study"
        )
    return int(bool(groups["Slower"] or groups["Changed answers"]))


def drop(store: str, labels: dict[str, Any], dry_run: bool) -> None:
    count = editing.drop(store, dry_run=dry_run, **{name: given for name, given in labels.items() if given})
    results = f"{count:,} result{'s' * (count != 1)}"
    if dry_run:
        say(f"{store}: {results} would be removed (a dry run writes nothing).")
    else:
        say(f"{store}: removed {results}." + " The restore command brings them back." * bool(count))


def restore(store: str, dry_run: bool) -> None:
    back, displaced = editing.restore(store, dry_run=dry_run)
    verb = "would be" if dry_run else "are"
    text = f"{store}: {back:,} withdrawn result(s) {verb} restored"
    say(text + (f", and {displaced:,} {verb} withdrawn to make way; restoring again undoes it." if displaced else "."))
