"""Take results as they come, and commit them to the store from a thread of its own."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench.schema import MEASURED, SAMPLES, UNSETTLED, Outcome, size_name
from bench.status import CODES, Status
from bench.store.checkpoints import Checkpoints
from bench.store.table import Table
from bench.store.writer import Writer

_INTERVAL = 1.0
_MOST_WAITING = 2e8
"""Bytes of histories and solutions that may wait to be written."""


class Origin(NamedTuple):
    """What a batch's results share. Each field is stored in the variable of its name."""

    host: str = ""
    cpu: str = ""
    revision: str = ""


def _load(outcomes: list[Outcome]) -> int:
    """Count the kept bytes. A small record takes as long to write as a megabyte."""
    return sum(max(sum(a.nbytes for a in fields.values()), 10**6) for o in outcomes for fields in o.kept.values())


class Recorder:
    """Owns the table while a run goes. `failure` is what stopped it from writing, if anything did."""

    def __init__(self, table: Table, writer: Writer, checkpoints: Checkpoints, confirm: Callable[[], None]) -> None:
        self._table, self._writer, self._checkpoints, self._confirm = table, writer, checkpoints, confirm
        self._takes_omega = table.takes_omega
        self._inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._received = self._written = 0
        self._timeout = table.get("options")["timeout"] or np.nan
        self._definitions = table.get("definitions")
        self._noting = threading.Lock()
        self._unsaved: dict[str, object] = {}
        self.failure: Exception | None = None

    @property
    def behind(self) -> bool:
        """Whether results come faster than the store takes them, so that no more should be started."""
        return self._received - self._written > _MOST_WAITING

    def __enter__(self) -> "Recorder":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()

    def note(self, kind: str, label: str, parts: dict[str, str]) -> None:
        """Add to a definition what its tasks were seen to read. It is committed before any later result."""
        with self._noting:
            known = self._definitions[kind][label]
            for part, digest in parts.items():
                agreed = digest if known.get(part, digest) == digest or part.startswith("package ") else UNSETTLED
                if part not in known or (agreed == UNSETTLED != known[part]):
                    known[part] = agreed
                    self._unsaved["definitions"] = self._definitions

    def annotate(self, name: str, value: object) -> None:
        """Set a root attribute. It is committed before any later result."""
        with self._noting:
            self._unsaved[name] = value

    def add(self, outcomes: list[Outcome], paused: dict[int, bytes], origin: Origin) -> None:
        self._received += _load(outcomes)
        self._inbox.put((outcomes, paused, origin))

    def _work(self) -> None:
        closing, wait = False, _INTERVAL / 2
        while not closing:
            closing, started = self._closing.wait(0 if self.behind else wait), time.monotonic()
            try:
                self._commit([self._inbox.get() for _ in range(self._inbox.qsize())])
            except Exception as error:
                self.failure = error
                return
            # Writing shares the cores with the solves being timed, so it keeps to a small share of the time.
            wait = min(max(_INTERVAL, 10 * (time.monotonic() - started)), 3 * _INTERVAL)

    def _commit(self, deliveries: list[tuple[Any, ...]]) -> None:
        if not deliveries:
            return
        self._confirm()
        with self._noting:
            noted, self._unsaved = self._unsaved, {}
            for name, value in noted.items():
                self._table.set(name, value)
        if noted:
            self._writer.annotate()
        cells, due = [], time.monotonic() + _INTERVAL
        for outcomes, _, origin in deliveries:
            if outcomes:
                cells.append(self._enter(outcomes, origin))
                self._written += _load(outcomes)
                if time.monotonic() > due:
                    self._writer.save(np.concatenate(cells))
                    cells, due = [], time.monotonic() + _INTERVAL
        if cells:
            self._writer.save(np.concatenate(cells))
        states: dict[int, bytes | None] = {}
        for outcomes, paused, _ in deliveries:
            states.update(paused)
            states.update((o.cell, None) for o in outcomes if o.cell in states or o.cell in self._checkpoints)
        for cell, state in states.items():
            self._checkpoints.replace(cell, state)

    def _enter(self, outcomes: list[Outcome], origin: Origin) -> np.ndarray:
        """Put outcomes in the table, and return all the cells that they fill."""
        table = self._table
        flat = {name: array.reshape(-1, *array.shape[6:]) for name, array in table.arrays.items()}
        cells = np.array([outcome.cell for outcome in outcomes])
        for name, column in zip(MEASURED, np.array([outcome.measured for outcome in outcomes]).T, strict=True):
            flat[name][cells] = column
        for name, text in origin._asdict().items():
            flat[name][cells] = text
        flat["status"][cells] = [outcome.status for outcome in outcomes]
        flat["time_limit"][cells] = np.where(flat["status"][cells] == CODES[Status.TIMEOUT], self._timeout, np.nan)
        flat["message"][cells] = [outcome.message for outcome in outcomes]
        for outcome in outcomes:
            flat[SAMPLES][outcome.cell, : len(outcome.samples)] = outcome.samples
            for name, value in outcome.quantities.items():
                flat[name][outcome.cell] = value
            for item, fields in outcome.kept.items():
                record, size = self._writer.keep(item, fields)
                flat[f"{item}_record"][outcome.cell], flat[size_name(item)][outcome.cell] = record, size
        shared = cells[~self._takes_omega[np.unravel_index(cells, table.shape)[1]], None]
        copies = shared + np.arange(1, table.shape[4]) * table.shape[5]
        for array in flat.values():
            array[copies] = array[shared]
        return np.concatenate([cells, copies.ravel()])
