"""Keep track of the batches that Dask holds, and report what happens to them as a stream of events.

Dask calls back on the thread of its client's event loop: with the events that workers publish, and with the results
of futures. Those callbacks only put an `Event` into a thread-safe inbox. The driver reads the inbox from its own
thread, which is the only one that touches the batches.

Results are fetched on the client's loop too, so a slow link holds nothing up, and may take as long as it needs.
"""

import asyncio
import queue
import time
import uuid
from collections.abc import Coroutine, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from bench.cluster.dask_types import DaskClient, DaskFuture
from bench.cluster.schedule import ScheduledBatch
from bench.cluster.worker_pool import WorkerPool

_KEY_PREFIX = "relaxbench"
"""Dask's dashboard shows one progress bar for all the keys that start alike."""
_MARKER_INTERVAL_SECONDS = 1
"""The dashboard is told of finished batches at most this often."""
_MARKER_TIMEOUT_SECONDS = 1
"""How long Dask may wait for a worker on which to place the dashboard's markers."""


class Started(NamedTuple):
    """A worker has started a batch. This comes again if Dask restarts the batch after losing that worker."""

    key: str
    worker_address: str


class Delivered(NamedTuple):
    """A worker has sent a delivery. After an early one, the batch is still running."""

    key: str
    pickled_delivery: bytes
    is_early: bool


class Refused(NamedTuple):
    """A batch has reached a worker with other code or too little memory, and has ended without running."""

    key: str


class Failed(NamedTuple):
    """A batch's future has raised: Dask gave up on it or cancelled it, or the worker's own code failed."""

    key: str
    error: BaseException


Event = Started | Delivered | Refused | Failed


@dataclass
class QueuedBatch:
    """The driver's record of a batch that is waiting in Dask's queue, or running."""

    future: DaskFuture
    fetcher: Future[None]
    """The coroutine that waits for `future`, and reports how it ends."""
    cells: set[int]
    """The tasks for which this batch still has to answer."""
    is_trial: bool
    """See `ScheduledBatch`."""
    size_bytes: int
    """The size of the batch, plus an estimate of the histories and solutions that it will bring back."""
    start_count: int = 0
    worker_address: str = ""
    """Where it last started."""
    started_at: float = 0.0
    """When the driver heard of that, by `time.monotonic`."""
    has_delivered: bool = False


class BatchQueue:
    """The batches that have been submitted through one Dask client, and have not yet been released or cancelled.

    Workers publish their events under the topic `run_id`. `has_dashboard` says whether the scheduler may be showing
    a dashboard.
    """

    def __init__(self, client: DaskClient, pool: WorkerPool, run_id: str, has_dashboard: bool) -> None:
        self.batches: dict[str, QueuedBatch] = {}
        """The batches, by their Dask keys, in the order of their submission."""
        self._client = client
        self._pool = pool
        self._run_id = run_id
        self._inbox: queue.SimpleQueue[Event] = queue.SimpleQueue()

        self._has_dashboard = has_dashboard
        self._markers: list[dict[str, DaskFuture]] = []  # Dask keeps a marker only while its future is held
        self._unmarked_count = 0
        self._marked_at = time.monotonic()
        client.subscribe_topic(run_id, self._on_worker_event)

    def submit(self, scheduled: ScheduledBatch, pickled_batch: bytes, size_bytes: int) -> None:
        key = _new_key()
        future = self._pool.submit(key, pickled_batch, scheduled.priority)
        fetcher = self._run_on_client_loop(self._fetch_result(future))
        self.batches[key] = QueuedBatch(future, fetcher, set(scheduled.cells.tolist()), scheduled.is_trial, size_bytes)

    def events(self, timeout: float) -> Iterator[Event]:
        """Wait up to `timeout` seconds for an event, and then yield events until the inbox is empty.

        An event may concern a batch that has since been cancelled.
        """
        with suppress(queue.Empty):
            yield self._inbox.get(timeout=timeout)
            while True:
                yield self._inbox.get_nowait()

    def release(self, key: str) -> None:
        """Let Dask forget a finished batch. Otherwise it would compute it again if the worker were lost."""
        self.batches.pop(key).future.release()
        self._unmarked_count += 1
        if self._has_dashboard and time.monotonic() - self._marked_at > _MARKER_INTERVAL_SECONDS:
            self._run_on_client_loop(self._add_dashboard_markers(self._unmarked_count))
            self._unmarked_count = 0
            self._marked_at = time.monotonic()

    def cancel(self, keys: list[str]) -> list[QueuedBatch]:
        """Cancel batches, and return their records. A worker kills the runner of one that has started.

        This also works once the connection is lost.
        """
        cancelled = [self.batches.pop(key) for key in keys]
        with suppress(Exception):
            if cancelled and self._client.status == "running":
                self._client.cancel([batch.future for batch in cancelled])
        for batch in cancelled:
            with suppress(RuntimeError):  # the client's loop has closed
                batch.fetcher.cancel()
        return cancelled

    def unassigned_keys(self) -> list[str]:
        """Return the keys of the unfinished batches that Dask has assigned to no worker."""
        assigned = {key for keys in self._client.processing().values() for key in keys}
        return [key for key, batch in self.batches.items() if key not in assigned and not batch.future.done()]

    def close(self) -> None:
        """Stop listening, drop the dashboard's markers, and close the worker pool."""
        self._has_dashboard = False
        self._markers.clear()
        with suppress(Exception):
            if self._client.status == "running":
                self._pool.close()
                self._client.unsubscribe_topic(self._run_id)

    def _run_on_client_loop(self, coroutine: Coroutine[object, object, None]) -> Future[None]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    # The methods below run on the thread of the client's loop.

    def _on_worker_event(self, event: tuple[float, dict[str, Any]]) -> None:
        """Pass on an event that `bench.cluster.worker` has published."""
        _timestamp, message = event
        if "started" in message:
            self._inbox.put(Started(message["key"], message["started"]))
        else:
            self._inbox.put(Delivered(message["key"], message["delivery"], is_early=True))

    async def _fetch_result(self, future: DaskFuture) -> None:
        try:
            result = await self._client.gather(future, asynchronous=True)
        except BaseException as error:  # the error of a cancelled task is not an Exception
            self._inbox.put(Failed(future.key, error.with_traceback(None)))
            return
        if result is None:
            self._inbox.put(Refused(future.key))
        else:
            self._inbox.put(Delivered(future.key, result, is_early=False))

    async def _add_dashboard_markers(self, count: int) -> None:
        """Keep `count` released batches on the dashboard's progress bar.

        The bar leaves out the tasks that Dask has forgotten. So for each finished batch, the value None is stored on
        the cluster under a key with the same prefix, and the bar counts that as a finished task.
        """
        with suppress(Exception):
            markers = dict.fromkeys(_new_key() for _ in range(count))
            futures = await self._client.scatter(markers, asynchronous=True, timeout=_MARKER_TIMEOUT_SECONDS)
            if self._has_dashboard:  # the queue may have been closed meanwhile
                self._markers.append(futures)


def _new_key() -> str:
    return f"{_KEY_PREFIX}-{uuid.uuid4().hex}"
