"""The submit command: its progress, its ending, and detaching it."""

import functools
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.cli.terminal import say, say_table
from bench.cluster.observer import Observer, announcement
from bench.cluster.process import apart
from bench.errors import InputError
from bench.status import CODES, Status
from bench.store.files import CONTROL, Files, RemoteFiles, open_files
from bench.store.plan import Plan, pruned
from bench.store.table import NOT_PLANNED, Table
from bench.study.loader import load, locate
from bench.study.study import Study
from bench.text import duration, printable

_DETACHED = "RELAXBENCH_DETACHED"
_LOG_LINE = "Running in the background"
_LINE_SECONDS = 10


@functools.cache
def is_detached() -> bool:
    """The mark is taken from the environment, so that no process that this one starts inherits it."""
    return os.environ.pop(_DETACHED, None) is not None


def detach() -> int:
    """Run this same command in a session of its own, and relay what it prints until it has started or failed."""
    child: Any = subprocess.Popen(
        [sys.executable, *sys.orig_argv[1:]],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, _DETACHED: "1", "PYTHONIOENCODING": "utf-8"},
        **apart(),
    )
    try:
        for raw in child.stdout:
            line = raw.decode(errors="replace").rstrip()
            say(line, error=line.startswith("error:"))
            if line.startswith(_LOG_LINE):
                return 0
    except KeyboardInterrupt:
        child.terminate()
        raise
    return child.wait()


class _Progress(Observer):
    """A bar on a terminal, and otherwise a line now and then. All else that is said appears above the bar."""

    wants_dashboard = True

    def __init__(self, files: Files) -> None:
        self._files, self._detached = files, is_detached()
        self._bar: Any = None
        self._total, self._said = 0, time.monotonic()

    def started(self, plan: Any) -> None:
        self._total = len(plan.todo)
        say(*announcement(plan))
        if self._detached and self._total:
            self._leave_terminal()
        elif self._total and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = (
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                "{task.description}",
            )
            console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
            self._bar = progress.Progress(
                *columns, console=console, refresh_per_second=4, redirect_stdout=sys.stdout.isatty()
            )
            self._task = self._bar.add_task("", total=self._total)
            self._bar.start()

    def say(self, *lines: str) -> None:
        say(*lines)

    def printed(self, text: str) -> None:
        lines = (line.rstrip("\r").rpartition("\r")[2] for line in text.expandtabs().removesuffix("\n").split("\n"))
        print("\n".join(map(printable, lines)), file=sys.stderr)

    def _leave_terminal(self) -> None:
        if isinstance(self._files, RemoteFiles):
            descriptor, path = tempfile.mkstemp(".log", "relaxbench-")
        else:
            path = str(self._files.root / CONTROL / "driver.log")
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        say(f"{_LOG_LINE} as process {os.getpid()}, logging to {path}. Follow it with: status {self._files.location}")
        for stream in (1, 2):
            os.dup2(descriptor, stream)

    def progress(self, finished: int, seconds_left: float) -> None:
        left = "" if math.isnan(seconds_left) or not finished else f"about {duration(seconds_left)} left"
        if self._bar:
            self._bar.update(self._task, completed=finished, description=left)
        elif time.monotonic() - self._said > _LINE_SECONDS:
            self._said = time.monotonic()
            say(f"{finished:,} of {self._total:,} done  {left}".rstrip(), error=True)

    def notice(self, text: str) -> None:
        say(f"warning: {text}", error=True)

    def close(self, complete: bool) -> None:
        if self._bar:
            self._bar.update(self._task, description="", **({"completed": self._total} if complete else {}))
            self._bar.stop()


def _interrupt(number: int, frame: Any) -> None:
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, signal.SIG_DFL)  # a second one ends the process at once, which is safe too
    raise KeyboardInterrupt


def submit(
    name: str,
    store: str | None,
    scheduler: str | None,
    workers: int | None,
    threads: int | None,
    dry_run: bool,
    rerun: bool,
    accuracy: float,
    update: bool = False,
) -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    if scheduler and workers:
        raise InputError(f"--workers {workers} sizes a local cluster, and --scheduler names another; leave one out")
    path = locate(name)
    study = load(path)
    study.options = replace(study.options, threads=threads or study.options.threads)
    files = open_files(Path("results", f"{path.stem}.zarr") if store is None else store)

    from bench.cluster.submit import Submission

    submission = Submission(study, files, None, scheduler, workers, rerun, str(path), update=update)
    progress = _Progress(files)
    if dry_run:
        plan = submission.plan()
        say_table([[axis, f"{len(labels):,}", _listed(labels)] for axis, labels in study.axes.items()])
        for text in plan.warnings:
            progress.notice(text)
        say(*announcement(plan, "would be"), f"Store: {files.location} (a dry run writes nothing)")
        return 0
    complete = False
    try:
        plan = submission.run(progress)
        complete = not submission.stopped
    except KeyboardInterrupt:
        say(f"Interrupted. Finished results are kept in {files.location}; submit again to resume.", error=True)
        return 130
    finally:
        progress.close(complete)
    if submission.stopped:
        say(
            f"Stopped: {submission.stopped}. Stored results are kept in {files.location}; submit again to resume.",
            error=True,
        )
        return 1
    return _conclude(study, plan, files, accuracy, update)


def _listed(labels: list[Any]) -> str:
    texts = ["automatic" if label != label else str(label) for label in labels]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "…", texts[-1]])


def _as_it_is_now(study: Study, plan: Plan) -> Table:
    """Return the part of a store that its study asks for."""
    table, asked = plan.table, np.zeros(plan.table.shape, bool)
    asked.flat[plan.asked] = True
    asked[:, ~table.takes_omega] = asked[:, ~table.takes_omega][:, :, :, :, :1]
    part = table.narrowed(study.axes)
    part.clear(~asked[table.positions(study.axes)], NOT_PLANNED)
    return pruned(part, study.axes, study.quantities)


def _conclude(study: Study, plan: Plan, files: Files, accuracy: float, update: bool) -> int:
    from bench.analysis.wording import findings
    from bench.analysis.wording.moves import after_update
    from bench.cli.stores import say_failures
    from bench.store.reader import failures, to_dataset

    table = plan.table
    others = table.count(table.arrays["status"] != NOT_PLANNED) - len(plan.asked)
    ds = to_dataset(_as_it_is_now(study, plan) if others else table, files.address)
    for finding in findings(ds, accuracy):
        say("", *finding.lines())
    if found := failures(ds):
        say("", "Tasks that did not converge")
        say_failures(found)
        if found[0]["status"] == "error" and study.folder:
            say("  For an error's traceback, run its task with: solve --study FILE --problem P --method NAME -M M")
    if update:
        say("", *after_update(files, plan).lines())
    rest = f" (it also holds {others:,} result(s) that the study no longer asks for; drop removes them)"
    say("", f"Store: {files.location}{rest * bool(others)}")
    return int((table.arrays["status"].ravel()[plan.asked] == CODES[Status.ERROR]).any())
