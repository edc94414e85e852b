"""Keep every slot busy with one batch, and pass what comes back to the recorder."""

import math
import os
import pickle
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.cluster.fleet import Fleet
from bench.cluster.messages import Batch, Delivery
from bench.cluster.schedule import Schedule
from bench.cluster.shipping import helper_sources, pack
from bench.errors import real
from bench.schema import Outcome
from bench.status import Status
from bench.store.plan import Plan
from bench.store.recorder import Recorder
from bench.study.study import Study

_STRIKES = 4
"""A task that has been lost this often is blamed. A crash of its own counts twice."""


def setting(name: str, default: float) -> float:
    text = os.environ.get(name)
    with suppress(ValueError):
        return real(name, float(text), above=0) if text else default
    return real(name, text, above=0)


@dataclass
class _Flight:
    future: Any
    address: str
    cells: set[int]  # those not yet accounted for


class Driver:
    """Runs a plan's tasks. It keeps its place if the client is lost, and can go on with another."""

    def __init__(self, study: Study) -> None:
        self._study, self._options = study, study.options
        self._problems, self._methods = pack("problem", study.problems), pack("method", study.methods)
        self._checkpoint_seconds = setting("RELAXBENCH_CHECKPOINT_SECONDS", 5)
        self._flights: dict[str, _Flight] = {}
        self._inbox: queue.SimpleQueue[tuple[str, bytes | None]] = queue.SimpleQueue()
        self._strikes: Counter[int] = Counter()
        self.run_id = f"relaxbench-{uuid.uuid4().hex}"
        self.states: dict[int, bytes] = {}
        self.finished, self.seconds_left = 0, math.nan

    def begin(self, plan: Plan) -> None:
        self._helpers = helper_sources()  # planning has found the modules that functions import late
        self._table, self._takes_omega, self._schedule = plan.table, plan.table.takes_omega, Schedule(self._study, plan)

    def drive(self, client: Any, fleet: Fleet, recorder: Recorder, patience: float, tick: Callable[[bool], str]) -> str:
        """Run until done, and return "", or why it stopped short. `tick(has_workers)` may give such a reason."""
        client.subscribe_topic(self.run_id, lambda event: self._inbox.put((event[1]["key"], event[1]["delivery"])))
        staffed = time.monotonic()
        try:
            while self._schedule or self._flights:
                if client.status != "running":
                    raise ConnectionError("the connection to the scheduler was lost")
                fleet.refresh()
                if not self.finished:
                    fleet.check()
                for key in [key for key, flight in self._flights.items() if flight.address not in fleet]:
                    self._lose(key, recorder)
                slots = fleet.slots()
                if slots:
                    staffed, self.seconds_left = time.monotonic(), self._schedule.seconds_left / slots.total()
                elif time.monotonic() - staffed > patience:
                    return f"the cluster has had no usable worker for {patience:g} s"
                if reason := tick(time.monotonic() - staffed < 3):
                    return reason
                if not recorder.behind:
                    self._fill(fleet, slots)
                with suppress(queue.Empty):
                    self._receive(*self._inbox.get(timeout=0.1 if slots else 0.01), recorder)
                    while True:
                        self._receive(*self._inbox.get_nowait(), recorder)
            return ""
        finally:
            flights, self._flights = list(self._flights.values()), {}
            for flight in flights:
                self._schedule.put_back(sorted(flight.cells))
            with suppress(Exception):
                if client.status == "running":
                    client.cancel([flight.future for flight in flights])
                    client.unsubscribe_topic(self.run_id)

    def _fill(self, fleet: Fleet, slots: Counter[str]) -> None:
        busy = Counter(flight.address for flight in self._flights.values())
        for address in (slots - busy).elements():
            if not self._schedule:
                return
            cells, key = self._schedule.take(slots.total()), f"batch-{uuid.uuid4().hex}"
            flight = self._flights[key] = _Flight(None, address, set(cells.tolist()))
            flight.future = fleet.call(address, key, "supervise", pickle.dumps(self._batch(cells)), key)
            flight.future.add_done_callback(lambda future: self._inbox.put((future.key, None)))

    def _batch(self, cells: np.ndarray) -> Batch:
        axes = self._table.axes
        problem, method, *rest = np.unravel_index(cells, self._table.shape)
        M, N, omega, tolerance = (
            [labels[k] for k in index.tolist()] for labels, index in zip(list(axes.values())[2:], rest, strict=True)
        )
        if not self._takes_omega[method[0]]:
            omega = [math.nan] * len(cells)
        return Batch(
            self.run_id,
            self._methods[axes["method"][method[0]]],
            {k: self._problems[axes["problem"][k]] for k in set(problem.tolist())},
            self._helpers,
            self._options,
            list(zip(cells.tolist(), problem.tolist(), M, N, omega, tolerance, strict=True)),
            {cell: self.states[cell] for cell in self.states.keys() & cells.tolist()},
            self._checkpoint_seconds,
        )

    def _receive(self, key: str, early: bytes | None, recorder: Recorder) -> None:
        """Account for a delivery. Whatever it repeats from an earlier one is ignored."""
        flight = self._flights.get(key)
        if flight is None:
            return
        try:
            delivery: Delivery = pickle.loads(early or flight.future.result(timeout=10))
        except Exception as error:
            return self._lose(key, recorder, f"its worker failed ({type(error).__name__}: {error})")
        outcomes = [outcome for outcome in delivery.outcomes if outcome.cell in flight.cells]
        paused = {cell: state for cell, state in delivery.paused.items() if cell in flight.cells}
        flight.cells -= {outcome.cell for outcome in outcomes} | paused.keys()
        self._finish(outcomes, paused, recorder, delivery.host, delivery.cpu)
        held = flight.cells & {delivery.running if early else delivery.crash and delivery.crash[0]}
        self._schedule.put_back(sorted(flight.cells - held))
        flight.cells = held
        for cell, state in paused.items():
            self.states[cell], self._strikes[cell] = state, 0
            self._schedule.put_back([cell])
        if not early:
            del self._flights[key]
            if delivery.crash and held:
                cell, message, outside = delivery.crash
                self._strike(cell, 1 if outside else 2, message, recorder, delivery.host, delivery.cpu)

    def _finish(
        self, outcomes: list[Outcome], paused: dict[int, bytes], recorder: Recorder, host: str, cpu: str
    ) -> None:
        recorder.add(outcomes, paused, host, cpu)
        cells = [outcome.cell for outcome in outcomes]
        self._schedule.finish(cells, [outcome.wall for outcome in outcomes])
        for cell in self.states.keys() & cells:
            del self.states[cell]
        self.finished += len(outcomes)

    def _strike(self, cell: int, weight: int, message: str, recorder: Recorder, host: str = "", cpu: str = "") -> None:
        self._strikes[cell] += weight
        if self._strikes[cell] < _STRIKES:
            self._schedule.put_back([cell])
        else:
            self._finish([Outcome.failed(cell, Status.ERROR, message)], {}, recorder, host, cpu)

    def _lose(self, key: str, recorder: Recorder, message: str = "its worker was lost each time that it ran") -> None:
        """Requeue a lost batch in halves, so that only a task that was lost alone is ever suspected."""
        flight = self._flights.pop(key)
        with suppress(Exception):
            flight.future.cancel()
        cells = sorted(flight.cells)
        if len(cells) == 1:
            self._strike(cells[0], 1, message, recorder)
        else:
            self._schedule.put_back(cells[len(cells) // 2 :])
            self._schedule.put_back(cells[: len(cells) // 2])
