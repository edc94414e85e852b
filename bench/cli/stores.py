"""The commands that act on one store: status, cancel, drop and restore.

`bench.store` does the work, and this module words the results. None of these commands talks to a running driver
directly. The driver keeps a note of itself in the store, and looks there for a request to cancel.
"""

import json
import time
from collections.abc import Mapping, Sequence

from bench.cli.terminal import MAX_LISTED, ExitCode, say
from bench.errors import InputError
from bench.store import editing, loading, manifest
from bench.store.files import Files, open_files
from bench.store.liveness import live_driver
from bench.store.lock import request_cancel
from bench.store.reader import failures, tasks, to_dataset
from bench.text import duration

_CANCEL_SECONDS = 60
"""How long `cancel` waits for the driver to stop."""
_CANCEL_POLL_SECONDS = 0.1


def failure_lines(groups: Sequence[Mapping[str, object]], most: int = MAX_LISTED) -> list[str]:
    """Return a line for each group of tasks that failed alike, as `bench.store.reader.failures` lists them."""
    if len(groups) == most + 1:  # The last one takes no more room than a note would.
        most += 1
    lines = [f"  {group['status']}: {group['task']}: {group['message']}" for group in groups[:most]]
    if len(groups) > most:
        lines.append(f"  and {len(groups) - most:,} more kinds; export lists every task")
    return lines


def status(store: str, as_json: bool) -> ExitCode:
    """Print the counts of tasks by status, the driver, the failures and any damage. Only damage fails the command."""
    files = open_files(store)
    manifest.existing(files)  # this refuses a place that holds no store
    driver = live_driver(files)  # before the data are read, so that "not running" never comes with stale counts
    table = loading.read(files)
    ds = to_dataset(table)
    damage = table.damage
    counts = {str(name): int(count) for name, count in tasks(ds).status.value_counts().items()}
    seconds_left = driver["seconds_left"] if driver else None
    failure_groups = failures(ds)
    exit_code = ExitCode.FAILURE if damage else ExitCode.SUCCESS

    if as_json:
        facts = {"counts": counts, "running": bool(driver), "seconds_left": seconds_left, "failures": failure_groups}
        if damage:
            facts |= {"damaged": damage.faults, "lost": damage.lost}
        print(json.dumps(facts))
        return exit_code

    say(f"{store}: {sum(counts.values()):,} tasks")
    for name, count in counts.items():
        say(f"  {name:<18}{count:>9,}")
    if driver:
        estimate = "" if seconds_left is None else f", about {duration(seconds_left)} left"
        say(f"Running: process {driver['pid']} on {driver['host']}{estimate}.")
    elif "pending" in counts:
        say("Not running. Submit the study again to finish it.")
    else:
        say("Not running.")
    say(*failure_lines(failure_groups))
    if damage:
        say(f"{store}: {damage}; copy it again, or submit the study to mend it.")
    return exit_code


def cancel(store: str) -> ExitCode:
    """Ask the store's driver to stop, and wait until it has."""
    files = open_files(store)
    driver = live_driver(files)
    if driver is None:
        manifest.existing(files)  # this refuses a place that holds no store
        say(f"{store}: nothing is running.")
        return ExitCode.SUCCESS
    try:
        request_cancel(files, driver)
    except OSError as error:
        raise InputError(f"{store}: cannot write to the store ({error}); end process {driver['pid']} instead") from None

    deadline = time.monotonic() + _CANCEL_SECONDS
    while _is_running(files, driver["token"]):
        if time.monotonic() > deadline:
            process = f"process {driver['pid']} on {driver['host']}"
            say(f"{store}: {process} has not stopped; killing it is safe.", error=True)
            return ExitCode.FAILURE
        time.sleep(_CANCEL_POLL_SECONDS)
    say(f"{store}: cancelled. Finished results are kept; submit again to resume.")
    return ExitCode.SUCCESS


def _is_running(files: Files, token: str) -> bool:
    """Say whether the driver with this token still holds the store. Another may have started since."""
    driver = live_driver(files)
    return driver is not None and driver.get("token") == token


def drop(store: str, dry_run: bool, **labels_by_axis: Sequence[object] | None) -> None:
    """Remove the results that have one of the given labels on every axis for which some are given."""
    given = {axis: labels for axis, labels in labels_by_axis.items() if labels}
    count = editing.drop(store, dry_run=dry_run, **given)
    results = "1 result" if count == 1 else f"{count:,} results"
    if dry_run:
        say(f"{store}: {results} would be removed (a dry run writes nothing).")
    elif count:
        say(f"{store}: removed {results}. The restore command brings them back.")
    else:
        say(f"{store}: removed {results}.")


def restore(store: str, dry_run: bool) -> None:
    """Bring back the results that were withdrawn last. Those that would disagree with them are withdrawn in turn."""
    restored, displaced = editing.restore(store, dry_run=dry_run)
    verb = "would be" if dry_run else "are"
    text = f"{store}: {restored:,} withdrawn result(s) {verb} restored"
    if displaced:
        say(f"{text}, and {displaced:,} {verb} withdrawn to make way; restoring again undoes it.")
    else:
        say(f"{text}.")
