"""The submit command: load a study, run what its store lacks, and print the findings.

`bench.cluster.submit` does the running, and reports to the `TerminalObserver` of `progress`. This module handles what
comes before and after: the options, a dry run, an interruption, the findings and the exit code.
"""

import math
import signal
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from types import FrameType

import numpy as np

from bench.cli.progress import TerminalObserver
from bench.cli.terminal import MAX_LISTED, ExitCode, say, say_table
from bench.cluster.observer import Observer, describe_plan
from bench.errors import InputError
from bench.status import CODES, Status
from bench.store.files import Files, open_files
from bench.store.plan import Plan, pruned
from bench.store.reader import Failure, failures, to_dataset
from bench.store.table import NOT_PLANNED, Table
from bench.study.loader import load, locate
from bench.study.study import Study

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_MOST_FAILURES = 4
"""The kinds of failure that follow the findings. Errors, which come first, may take more lines."""
_MAX_LISTED_LABELS = 8
_LEADING_LABELS = 3
"""A dry run lists an axis of up to eight labels in full. Of a longer one, it lists the first three and the last."""


def submit(
    study_name: str,
    *,
    store: str | None,
    scheduler: str | None,
    workers: int | None,
    threads: int | None,
    dry_run: bool,
    rerun: bool,
    update: bool,
    accuracy: float | None,
) -> ExitCode:
    """Carry out the command. The arguments are its options, which `bench.cli.submit` describes."""
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, _raise_interrupt)
    if scheduler == "":
        raise InputError("--scheduler is empty; give an address such as tcp://host:8786, or leave it out")
    if scheduler and workers:
        raise InputError(f"--workers {workers} sizes a local cluster, and --scheduler names another; leave one out")
    path = locate(study_name)
    study = load(path)
    study.options = replace(study.options, threads=threads or study.options.threads)
    if study.chooses_grids and accuracy is not None:
        study.accuracy = accuracy
    files = open_files(Path("results", f"{path.stem}.zarr") if store is None else store)

    from bench.cluster.submit import Submission  # slow to import, and not needed to refuse the input above

    submission = Submission(
        study, files, scheduler=scheduler, workers=workers, rerun=rerun, update=update, name=str(path)
    )
    observer = TerminalObserver(files)
    if dry_run:
        plan = submission.plan()
        _show_dry_run(submission.study, plan, files, observer)
        return ExitCode.SUCCESS

    complete = False
    try:
        plan = submission.run(observer)
        complete = not submission.stop_reason
    except KeyboardInterrupt:
        say(f"Interrupted. Finished results are kept in {files.location}; submit again to resume.", error=True)
        return ExitCode.INTERRUPTED
    finally:
        observer.close(complete)
    if submission.stop_reason:
        say(
            f"Stopped: {submission.stop_reason}. Stored results are kept in {files.location}; submit again to resume.",
            error=True,
        )
        return ExitCode.FAILURE

    _show_findings(submission.study, plan, files, accuracy, submission.first_plan if update else None)
    statuses = plan.table.arrays["status"].ravel()[plan.asked]
    has_errors = (statuses == CODES[Status.ERROR]).any()
    return ExitCode.FAILURE if has_errors else ExitCode.SUCCESS


def _raise_interrupt(signal_number: int, frame: FrameType | None) -> None:
    """Stop the run in good order at the first signal. A second one ends the process at once, which is safe too."""
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_DFL)
    raise KeyboardInterrupt


def _show_dry_run(study: Study, plan: Plan, files: Files, observer: Observer) -> None:
    say_table([[axis, f"{len(labels):,}", _list_labels(labels)] for axis, labels in study.axes.items()])
    for text in plan.warnings:
        observer.warn(text)
    say(*describe_plan(plan, dry_run=True))
    if study.chooses_grids:
        say(f"Finer grids are then added in rounds, up to {study.max_nodes:,} nodes.")
    say(f"Store: {files.location} (a dry run writes nothing)")


def _list_labels(labels: Sequence[object]) -> str:
    texts = [_label_text(label) for label in labels]
    if len(texts) > _MAX_LISTED_LABELS:
        texts = [*texts[:_LEADING_LABELS], "…", texts[-1]]
    return ", ".join(texts)


def _label_text(label: object) -> str:
    if isinstance(label, float) and math.isnan(label):  # the ω of a study that lets each method choose
        return "automatic"
    return str(label)


def _failure_lines(groups: list[Failure], study: Study) -> list[str]:
    """List every kind of error, as far as there is room, but only the first few of the other failures."""
    from bench.cli.stores import failure_lines

    if not groups:
        return []
    error_count = sum(group["status"] == "error" for group in groups)
    skipped_last = sorted(groups, key=lambda group: group["status"] == "skipped")
    most = min(max(error_count, _MOST_FAILURES), MAX_LISTED)
    lines = ["", "Tasks that did not converge", *failure_lines(skipped_last, most)]
    if error_count and study.folder:
        lines.append("  For an error's traceback, run its task with: solve --study FILE --problem P --method NAME -M M")
    return lines


def _show_findings(study: Study, plan: Plan, files: Files, accuracy: float | None, update: Plan | None) -> None:
    """Print the findings on the study's own tasks, their failures, and how an update has moved the results.

    `update` is the plan that recomputed them.
    """
    from bench.analysis.wording import findings
    from bench.analysis.wording.screen import screenful
    from bench.analysis.wording.updates import after_update

    table = plan.table
    stored_count = table.count(table.arrays["status"] != NOT_PLANNED)
    unasked_count = stored_count - len(plan.asked)
    if unasked_count:
        table = _only_asked_tasks(study, plan)
    ds = to_dataset(table, files.address)

    say(*screenful(findings(ds, accuracy), _failure_lines(failures(ds), study)))
    if update:
        say("", *after_update(files, update).lines())

    remark = ""
    if unasked_count:
        remark = f" (it also holds {unasked_count:,} result(s) that the study no longer asks for; drop removes them)"
    say("", f"Store: {files.location}{remark}")


def _only_asked_tasks(study: Study, plan: Plan) -> Table:
    """Return a copy of the store's table without the results that the study no longer asks for."""
    table = plan.table
    is_asked = np.zeros(table.shape, bool)  # the axes are problem, method, M, N, omega and tolerance
    is_asked.flat[plan.asked] = True
    # A method that takes no ω is one task, at the first ω, but its result fills that whole axis.
    without_omega = ~table.takes_omega
    is_asked[:, without_omega] = is_asked[:, without_omega][:, :, :, :, :1]

    narrowed = table.narrowed(study.axes)
    narrowed.clear(~is_asked[table.positions(study.axes)], NOT_PLANNED)
    return pruned(narrowed, study.axes, study.quantities)
