"""Keep Dask's queue filled with batches, and pass what comes back to the recorder.

Dask places the batches, and runs one again if its worker is lost. The driver sizes and orders them, takes each
task's result once, and decides which task is to blame for a crash.
"""

import math
import os
import pickle
import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from bench import provenance
from bench.changes.definitions import Definitions
from bench.cluster import shipping
from bench.cluster.fleet import Fleet
from bench.cluster.flights import Flight, Flights, News
from bench.cluster.messages import Batch, Delivery, Parcel
from bench.cluster.peer_versions import PeerVersions
from bench.cluster.schedule import Schedule
from bench.errors import describe, real
from bench.schema import Outcome
from bench.status import Status
from bench.store.plan import Plan
from bench.store.recorder import Origin, Recorder
from bench.study.study import Study

_STRIKES = 4
"""A task that has been lost this often is blamed. A crash of its own counts twice."""
_MOST_FLIGHTS, _MOST_BYTES = 1000, 4e8
"""How much may be queued beyond two batches a slot. The queue tells an adaptive cluster to grow."""
_STALLED_SECONDS = 2.0
_LOST = "its worker was lost each time that it ran"


def setting(name: str, default: float) -> float:
    text = os.environ.get(name)
    with suppress(ValueError):
        return real(name, float(text), above=0) if text else default
    return real(name, text, above=0)


class Driver:
    """Runs a plan's tasks. It keeps its place if the client is lost, and can go on with another."""

    def __init__(self, study: Study, definitions: Definitions, peer_versions: PeerVersions) -> None:
        self._peer_versions = peer_versions
        self._study, self._options, self._dependencies = study, study.options, definitions.dependencies
        self._parcels, self._helpers = shipping.pack(definitions), shipping.helpers(definitions, study.folder)
        self._checkpoint_seconds = setting("RELAXBENCH_CHECKPOINT_SECONDS", 5)
        self._strikes: dict[int, float] = defaultdict(float)
        self.run_id = f"relaxbench-{uuid.uuid4().hex}"
        self.states: dict[int, bytes] = {}
        self.finished, self.seconds_left = 0, math.nan
        self.memory = 0
        """The bytes that a worker must have for a task."""
        self.on_show = True
        """Whether the scheduler may have a dashboard."""
        self.printed: Callable[[str], None] = lambda text: None

    def begin(self, plan: Plan, recorder: Recorder) -> None:
        self._table, self._takes_omega, self._schedule = plan.table, plan.table.takes_omega, Schedule(self._study, plan)
        self._recorder = recorder

    def drive(self, client: Any, fleet: Fleet, patience: float, tick: Callable[[bool], str]) -> str:
        """Run until done, and return "", or why it stopped short. `tick(has_workers)` may give such a reason."""
        self._fleet, self._flights = fleet, Flights(client, fleet, self.run_id, self.on_show)
        staffed = looked = self._active = time.monotonic()
        try:
            while self._schedule or self._flights:
                if client.status != "running":
                    raise ConnectionError("the connection to the scheduler was lost")
                fleet.refresh()
                if not self.finished:
                    fleet.check()
                now = time.monotonic()
                if fleet.slots or fleet.pending:
                    staffed = now
                elif now - staffed > patience:
                    return f"the cluster has had no usable worker for {patience:g} s"
                if now - looked > 0.25:
                    looked = self._look(now)
                if reason := tick(now - staffed < 3):
                    return reason
                self._step()
            return ""
        finally:
            self._requeue(list(self._flights))
            self._flights.close()

    def _step(self) -> None:
        if self._recorder.behind:
            return time.sleep(0.02)
        waiting = self._fleet.picky and self._fleet.pending and not self._fleet.slots
        more = not waiting and self._fill()
        for news in self._flights.news(0 if more else 0.01 if waiting else 0.1):
            if news.key in self._flights:
                self._hear(news, self._flights[news.key])
            if self._recorder.behind:
                break

    def _look(self, now: float) -> float:
        """Estimate the time left, and queue again what Dask set aside when no worker had the resource."""
        fleet, running = self._fleet, [f for f in self._flights.values() if f.address in self._fleet]
        if fleet.slots:
            ages = [(sorted(flight.cells), now - flight.since) for flight in running]
            self.seconds_left = self._schedule.seconds_left(fleet.slots, ages)
        if running or not (fleet.picky and fleet.slots) or self._recorder.behind:
            self._active = now
        elif now - self._active > _STALLED_SECONDS:
            self._requeue(self._flights.set_aside())
            self._active = now
        return now

    def _requeue(self, keys: list[str]) -> None:
        for flight in reversed(self._flights.recall(keys)):
            self._schedule.put_back(sorted(flight.cells))

    def _fill(self) -> bool:
        """Queue batches for a moment, and say whether there are more to queue."""
        flights, slots, deadline = self._flights, self._fleet.slots, time.monotonic() + 0.05
        guesses, weight = sum(f.guess for f in flights.values()), sum(f.weight for f in flights.values())
        while self._schedule and (len(flights) < 2 * slots or (len(flights) < _MOST_FLIGHTS and weight < _MOST_BYTES)):
            if (lot := self._schedule.take(slots, may_guess=guesses < max(2 * slots, 8))) is None:
                break
            request = pickle.dumps(batch := self._batch(lot.cells))
            kept = sum(max(24 * M * N, 10**6) for _, _, M, N, _, _ in batch.tasks) if self._options.keep else 0
            try:
                flights.launch(lot, request, len(request) + kept)
            except BaseException:
                self._schedule.put_back(lot.cells.tolist())
                raise
            guesses, weight = guesses + lot.guess, weight + len(request) + kept
            if time.monotonic() > deadline:
                return True
        return False

    def _method(self, cell: int) -> Parcel:
        index = np.unravel_index(cell, self._table.shape)[1]
        return self._parcels["method", self._table.axes["method"][index]]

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
            self._method(int(cells[0])),
            {k: self._parcels["problem", axes["problem"][k]] for k in set(problem.tolist())},
            self._helpers,
            self._options,
            list(zip(cells.tolist(), problem.tolist(), M, N, omega, tolerance, strict=True)),
            {cell: self.states[cell] for cell in self.states.keys() & cells.tolist()},
            self._checkpoint_seconds,
            self.memory,
        )

    def _hear(self, news: News, flight: Flight) -> None:
        self._active = time.monotonic()
        if news.kind == "started":
            flight.starts, flight.address, flight.since = flight.starts + 1, news.value, time.monotonic()
            if flight.starts > 1 and (flight.delivered or flight.starts > _STRIKES):
                self._lose(news.key, flight.starts - 1, _LOST)
        elif news.kind == "failure" and type(news.value).__name__ == "KilledWorker":
            # Dask charges a worker's death to all that was queued on it, so what never started is hardly suspect.
            self._lose(news.key, flight.starts or 1 / 8, _LOST)
        elif news.kind == "failure":
            self._lose(news.key, 1 if flight.starts else 1 / 8, f"its worker failed ({describe(news.value)})")
        elif news.value is None:
            self._fleet.picky = True
            self._lose(news.key, 1 / 8, "every worker refused it; restart the workers")
        else:
            self._receive(news.key, pickle.loads(news.value), flight, early=news.kind == "delivery")

    def _receive(self, key: str, delivery: Delivery, flight: Flight, early: bool) -> None:
        """Account for a delivery. Whatever it repeats from an earlier one is ignored."""
        for kind, label, parts in delivery.seen:
            self._recorder.note(kind, label, self._dependencies.reported(kind, parts))
        if delivery.printed:
            self.printed(delivery.printed)
        outcomes = [outcome for outcome in delivery.outcomes if outcome.cell in flight.cells]
        paused = {cell: state for cell, state in delivery.paused.items() if cell in flight.cells}
        flight.cells -= {outcome.cell for outcome in outcomes} | paused.keys()
        self._finish(outcomes, paused, self._origin(delivery, outcomes))
        held = flight.cells & {delivery.running if early else delivery.crash and delivery.crash[0]}
        self._schedule.put_back(sorted(flight.cells - held))
        flight.cells, flight.delivered = held, True
        for cell, state in paused.items():
            self.states[cell], self._strikes[cell] = state, 0
            self._schedule.put_back([cell])
        if not early:
            self._flights.land(key)
            if delivery.crash and held:
                cell, message, outside = delivery.crash
                self._strike(cell, 1 if outside else 2, message, Origin(delivery.host, delivery.cpu))

    def _origin(self, delivery: Delivery, outcomes: list[Outcome]) -> Origin:
        """Return where a batch's results came from. They are all of one method."""
        if not outcomes:
            return Origin(delivery.host, delivery.cpu)
        method = self._method(outcomes[0].cell)
        if delivery.peer_version and self._peer_versions.learn(method.label, delivery.peer_version):
            self._recorder.annotate(PeerVersions.ATTRIBUTE, self._peer_versions.of_workers)
        revision = provenance.of_method(method.label, not method.own, delivery.peer_version)
        return Origin(delivery.host, delivery.cpu, str(revision))

    def _finish(self, outcomes: list[Outcome], paused: dict[int, bytes], origin: Origin) -> None:
        self._recorder.add(outcomes, paused, origin)
        cells = [outcome.cell for outcome in outcomes]
        self._schedule.finish(cells, [outcome.wall for outcome in outcomes])
        for cell in self.states.keys() & cells:
            del self.states[cell]
        self.finished += len(outcomes)

    def _strike(self, cell: int, weight: float, message: str, origin: Origin | None = None) -> None:
        self._strikes[cell] += weight
        if self._strikes[cell] < _STRIKES:
            self._schedule.put_back([cell])
        else:
            self._finish([Outcome.failed(cell, Status.ERROR, message)], {}, origin or Origin())

    def _lose(self, key: str, weight: float, message: str) -> None:
        """Requeue a lost batch in halves, so that only a task that was lost alone is ever suspected."""
        [flight] = self._flights.recall([key])
        cells = sorted(flight.cells)
        if len(cells) == 1:
            self._strike(cells[0], weight, message)
        else:
            self._schedule.put_back(cells[len(cells) // 2 :])
            self._schedule.put_back(cells[: len(cells) // 2])
