"""Take a run's results as they come, and commit them to the store from a thread of its own.

The driver only puts each batch's results in a queue, so a slow disk never blocks it. Every few seconds the thread
*commits* all that is queued. It writes the root attributes if they have changed, then the results, and last the
checkpoints. So a result is never stored without its dependencies, nor a checkpoint removed before its result is safe.
"""

import queue
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.schema import (
    CHANGED_DURING_RUN,
    DIMENSIONS,
    MEASURED,
    METHOD_AXIS,
    OMEGA_AXIS,
    SAMPLES,
    TOLERANCE_AXIS,
    Outcome,
    record_name,
    size_name,
)
from bench.status import CODES, Status
from bench.store.checkpoints import Checkpoints
from bench.store.table import StoredDefinitions, Table
from bench.store.writer import Writer

_FIRST_PAUSE_SECONDS = 0.5
"""The time before the first commit."""
_PAUSE_PER_COMMIT_SECOND = 10
"""The pause after a commit is this many times as long as the commit took, within the two bounds below.

Writing shares the cores with the solves that are being timed, so it keeps to a small share of the time.
"""
_SHORTEST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 3.0
_SAVE_INTERVAL_SECONDS = 1.0
"""A commit that takes long, as with many records, saves the results that it has entered so far this often."""

_MOST_BACKLOG_BYTES = 2e8
"""The bytes of histories and solutions that may wait to be written before the recorder counts as `behind`."""
_LEAST_RECORD_BYTES = 10**6
"""What a small record counts for in the backlog, since it takes as long to write as a megabyte."""


class Origin(NamedTuple):
    """What the results of one batch share. Each field is stored in the variable of its name."""

    host: str = ""
    cpu: str = ""
    revision: str = ""


class _Delivery(NamedTuple):
    """The arguments of one call of `Recorder.add`."""

    outcomes: list[Outcome]
    paused: dict[int, bytes]
    origin: Origin


def _record_bytes(outcomes: list[Outcome]) -> int:
    """Return what the histories and solutions of these outcomes count for in the backlog."""
    total = 0
    for outcome in outcomes:
        for arrays in outcome.kept.values():
            size = sum(array.nbytes for array in arrays.values())
            total += max(size, _LEAST_RECORD_BYTES)
    return total


def _changed_during_run(part: str, recorded_digest: str, reported_digest: str) -> bool:
    """Say whether a report shows that a dependency has changed since it was recorded. A package keeps its digest."""
    if reported_digest == CHANGED_DURING_RUN:
        return True
    return reported_digest != recorded_digest and not part.startswith("package ")


class Recorder:
    """Commits results while its `with` block lasts, and all that remain when it ends. Meanwhile it owns the table.

    `confirm` must raise if the lease has been lost. It is called before each commit.
    """

    def __init__(self, table: Table, writer: Writer, checkpoints: Checkpoints, confirm: Callable[[], None]) -> None:
        self._table = table
        self._writer = writer
        self._checkpoints = checkpoints
        self._confirm_lease = confirm
        self._takes_omega = table.takes_omega
        self._timeout = table.get("options")["timeout"] or np.nan

        self._inbox: queue.SimpleQueue[_Delivery] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._commit_until_closed, daemon=True)
        # Each thread changes only one of these two counters, so they need no lock.
        self._bytes_received = 0
        self._bytes_written = 0

        self._attributes_lock = threading.Lock()
        """Guards `_definitions` and `_unsaved_attributes`."""
        self._definitions: StoredDefinitions = table.get("definitions")
        self._unsaved_attributes: dict[str, object] = {}

        self.failure: Exception | None = None
        """The error that has ended the thread, if one has. Nothing is written after that, so the run should stop."""

    def __enter__(self) -> "Recorder":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()

    # Called by the driver

    @property
    def behind(self) -> bool:
        """Whether results come faster than the store takes them, so that no more tasks should be started."""
        return self._bytes_received - self._bytes_written > _MOST_BACKLOG_BYTES

    def add(self, outcomes: list[Outcome], paused: dict[int, bytes], origin: Origin) -> None:
        """Queue the outcomes of a batch's finished tasks, and the states of its `paused` ones by their cells."""
        self._bytes_received += _record_bytes(outcomes)
        self._inbox.put(_Delivery(outcomes, paused, origin))

    def add_dependencies(self, kind: str, label: str, parts: dict[str, str]) -> None:
        """Add the external dependencies that tasks were seen to use to the definition of a problem or a method.

        `parts` holds their digests by name. One that has changed during the run is marked `CHANGED_DURING_RUN`,
        so that the next submit finds the results outdated. The definition is committed before any later result.
        """
        with self._attributes_lock:
            definition = self._definitions[kind][label]
            for part, digest in parts.items():
                if part not in definition:
                    definition[part] = digest
                    self._unsaved_attributes["definitions"] = self._definitions
                elif definition[part] != CHANGED_DURING_RUN and _changed_during_run(part, definition[part], digest):
                    definition[part] = CHANGED_DURING_RUN
                    self._unsaved_attributes["definitions"] = self._definitions

    def set_attribute(self, name: str, value: object) -> None:
        """Set a root attribute to a value's JSON text. It is committed before any result that is added later."""
        with self._attributes_lock:
            self._unsaved_attributes[name] = value

    # The recorder's own thread

    def _commit_until_closed(self) -> None:
        pause = _FIRST_PAUSE_SECONDS
        is_last_commit = False
        while not is_last_commit:
            is_last_commit = self._closing.wait(0 if self.behind else pause)
            started = time.monotonic()
            try:
                deliveries = [self._inbox.get() for _ in range(self._inbox.qsize())]
                if deliveries:
                    self._commit(deliveries)
            except Exception as error:
                self.failure = error
                return
            pause = _PAUSE_PER_COMMIT_SECOND * (time.monotonic() - started)
            pause = min(max(_SHORTEST_PAUSE_SECONDS, pause), _LONGEST_PAUSE_SECONDS)

    def _commit(self, deliveries: list[_Delivery]) -> None:
        self._confirm_lease()
        self._save_attributes()
        self._save_results(deliveries)
        self._save_checkpoints(deliveries)

    def _save_attributes(self) -> None:
        with self._attributes_lock:
            changes = self._unsaved_attributes
            self._unsaved_attributes = {}
            for name, value in changes.items():
                self._table.set(name, value)
        if changes:
            self._writer.write_attributes()

    def _save_results(self, deliveries: list[_Delivery]) -> None:
        unsaved_cells = []
        due = time.monotonic() + _SAVE_INTERVAL_SECONDS
        for delivery in deliveries:
            if not delivery.outcomes:
                continue
            unsaved_cells.append(self._enter_outcomes(delivery.outcomes, delivery.origin))
            self._bytes_written += _record_bytes(delivery.outcomes)
            if time.monotonic() > due:
                self._writer.write_cells(np.concatenate(unsaved_cells))
                unsaved_cells = []
                due = time.monotonic() + _SAVE_INTERVAL_SECONDS
        if unsaved_cells:
            self._writer.write_cells(np.concatenate(unsaved_cells))

    def _save_checkpoints(self, deliveries: list[_Delivery]) -> None:
        """Write the latest state of each paused task, and remove the checkpoints of tasks that have finished."""
        states: dict[int, bytes | None] = {}
        for delivery in deliveries:
            states.update(delivery.paused)
            for outcome in delivery.outcomes:
                if outcome.cell in states or outcome.cell in self._checkpoints:
                    states[outcome.cell] = None
        for cell, state in states.items():
            self._checkpoints.replace(cell, state)

    def _enter_outcomes(self, outcomes: list[Outcome], origin: Origin) -> np.ndarray:
        """Put outcomes in the table, and write their records. Return the flat indices of all cells that they fill."""
        # These are views of the table's arrays, with the six dimensions flattened into one.
        flat = {name: array.reshape(-1, *array.shape[len(DIMENSIONS) :]) for name, array in self._table.arrays.items()}
        cells = np.array([outcome.cell for outcome in outcomes])

        measured = np.array([outcome.measured for outcome in outcomes])
        for name, column in zip(MEASURED, measured.T, strict=True):
            flat[name][cells] = column
        for name, text in origin._asdict().items():
            flat[name][cells] = text
        flat["status"][cells] = [outcome.status for outcome in outcomes]
        timed_out = flat["status"][cells] == CODES[Status.TIMEOUT]
        flat["time_limit"][cells] = np.where(timed_out, self._timeout, np.nan)
        flat["message"][cells] = [outcome.message for outcome in outcomes]

        for outcome in outcomes:
            flat[SAMPLES][outcome.cell, : len(outcome.samples)] = outcome.samples
            for name, value in outcome.quantities.items():
                flat[name][outcome.cell] = value
            for item, arrays in outcome.kept.items():
                record, size = self._writer.write_record(item, arrays)
                flat[record_name(item)][outcome.cell] = record
                flat[size_name(item)][outcome.cell] = size

        copies = self._repeat_along_omega(flat, cells)
        return np.concatenate([cells, copies])

    def _repeat_along_omega(self, flat: dict[str, np.ndarray], cells: np.ndarray) -> np.ndarray:
        """Copy the results of methods without ω from their `cells`, at the first ω, to the others. Return those."""
        shape = self._table.shape
        methods = np.unravel_index(cells, shape)[METHOD_AXIS]
        originals = cells[~self._takes_omega[methods], None]
        omega_stride = shape[TOLERANCE_AXIS]  # the tolerance is the only axis after ω
        copies = originals + np.arange(1, shape[OMEGA_AXIS]) * omega_stride
        for array in flat.values():
            array[copies] = array[originals]
        return copies.ravel()
