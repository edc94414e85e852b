"""The compare command: list the tasks that are faster, slower or answered differently in the second of two stores.

`bench.analysis.compare` decides what is beyond noise, and this module words its result.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from bench import analysis
from bench.analysis.series import rows
from bench.cli.terminal import MAX_LISTED, ExitCode, say
from bench.errors import InputError
from bench.store.reader import load, name_task

_Row: TypeAlias = Mapping[str, Any]
"""One task of the comparison's dataset: its labels and its variables, by name."""


def compare(store_a: str, store_b: str, fail_if_slower: bool) -> ExitCode:
    """Print the differences. With `fail_if_slower`, a slower task or a changed answer fails the command."""
    comparison = analysis.compare(load(store_a), load(store_b))
    shared_tasks = list(rows(comparison))
    say(
        f"{len(shared_tasks):,} finished tasks are in both stores, "
        f"{comparison.only_first:,} only in the first, and {comparison.only_second:,} only in the second."
    )
    for warning in comparison.warnings:
        say(f"Warning: {warning}.")
    ratios = comparison.ratio.dropna("task")
    if ratios.size:
        geometric_mean = np.exp(np.log(ratios).mean().item())
        say(f"Overall, the second takes {geometric_mean:.2f}× the time of the first (geometric mean).")

    shared_tasks.sort(key=_change_in_time, reverse=True)
    faster = [_describe_times(task) for task in shared_tasks if task["speed"] == "faster"]
    slower = [_describe_times(task) for task in shared_tasks if task["speed"] == "slower"]
    changed = [f"{name_task(task)}: {task['change']}" for task in shared_tasks if task["change"]]
    _say_section("Faster", faster)
    _say_section("Slower", slower)
    _say_section("Changed answers", changed)
    if shared_tasks and not (faster or slower or changed):
        say("Nothing differs beyond noise.")

    if not fail_if_slower:
        return ExitCode.SUCCESS
    if not shared_tasks:
        raise InputError(
            f"{store_a} and {store_b} share no finished task, so nothing was checked; name two of one study"
        )
    return ExitCode.FAILURE if slower or changed else ExitCode.SUCCESS


def _change_in_time(task: _Row) -> float:
    """Return |log| of the ratio of a task's times, so that half and double rank alike. Without a ratio it is 0."""
    return abs(np.nan_to_num(np.log(task["ratio"])))


def _describe_times(task: _Row) -> str:
    return f"{name_task(task)}: {task['time_a']:.3g} s → {task['time_b']:.3g} s ({task['ratio']:.2f}×)"


def _say_section(title: str, lines: list[str]) -> None:
    """Print a heading and the first of its lines, or nothing if there are none."""
    if not lines:
        return
    cut_off = f", the first {MAX_LISTED} shown" if len(lines) > MAX_LISTED else ""
    say(f"{title} ({len(lines):,}{cut_off}):")
    for line in lines[:MAX_LISTED]:
        say(f"  {line}")
