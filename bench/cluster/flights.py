"""The batches that Dask holds, and the news of them: that one has started, delivered early, or ended."""

import asyncio
import queue
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from bench.cluster.fleet import Fleet
from bench.cluster.schedule import Lot

_PREFIX = "relaxbench"


class News(NamedTuple):
    """`kind` is "started" with a worker's address, "delivery" or "result" with bytes, or "failure" with an error."""

    key: str
    kind: str
    value: Any


@dataclass
class Flight:
    future: Any
    waiter: Any
    cells: set[int]  # those not yet accounted for
    guess: bool
    weight: int  # bytes that it takes to send, and will bring back
    starts: int = 0
    address: str = ""
    since: float = 0.0
    delivered: bool = False


class Flights(dict[str, Flight]):
    """The batches in flight on one client, by their keys.

    Results are fetched on the client's own loop, so a slow link holds nothing up, and takes as long as it needs.
    """

    def __init__(self, client: Any, fleet: Fleet, run: str, on_show: bool) -> None:
        self._client, self._fleet, self._run, self._on_show = client, fleet, run, on_show
        self._inbox: queue.SimpleQueue[News] = queue.SimpleQueue()
        self._markers: list[Any] = []
        self._unmarked, self._marked = 0, time.monotonic()
        client.subscribe_topic(run, self._hear)

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        kind = "started" if "started" in event[1] else "delivery"
        self._inbox.put(News(event[1]["key"], kind, event[1][kind]))

    def _soon(self, coroutine: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    async def _fetch(self, future: Any) -> None:
        try:
            news = News(future.key, "result", await self._client.gather(future, asynchronous=True))
        except BaseException as error:  # a cancelled task's error is no Exception
            news = News(future.key, "failure", error.with_traceback(None))
        self._inbox.put(news)

    def launch(self, lot: Lot, request: bytes, weight: int) -> None:
        key = f"{_PREFIX}-{uuid.uuid4().hex}"
        future = self._fleet.submit(key, request, lot.priority)
        self[key] = Flight(future, self._soon(self._fetch(future)), set(lot.cells.tolist()), lot.guess, weight)

    def news(self, timeout: float) -> Iterator[News]:
        with suppress(queue.Empty):
            yield self._inbox.get(timeout=timeout)
            while True:
                yield self._inbox.get_nowait()

    def land(self, key: str) -> None:
        """Let Dask forget a batch, so that it never computes it again for a worker that is lost."""
        self.pop(key).future.release()
        self._unmarked += 1
        if self._on_show and time.monotonic() - self._marked > 1:
            self._soon(self._mark(self._unmarked))
            self._unmarked, self._marked = 0, time.monotonic()

    async def _mark(self, count: int) -> None:
        """The dashboard's bar leaves forgotten tasks out, so an empty datum stands for each finished batch."""
        with suppress(Exception):
            markers = dict.fromkeys(f"{_PREFIX}-{uuid.uuid4().hex}" for _ in range(count))
            placed = await self._client.scatter(markers, asynchronous=True, timeout=1)
            if self._on_show:
                self._markers.append(placed)

    def recall(self, keys: list[str]) -> list[Flight]:
        """Cancel batches. A worker kills the runner of one that has started."""
        flights = [self.pop(key) for key in keys]
        with suppress(Exception):
            if flights and self._client.status == "running":
                self._client.cancel([flight.future for flight in flights])
        for flight in flights:
            with suppress(RuntimeError):  # the loop has closed
                flight.waiter.cancel()
        return flights

    def set_aside(self) -> list[str]:
        """Return the batches for which Dask has found no worker. It looks again only when one joins."""
        placed = {key for keys in self._client.processing().values() for key in keys}
        return [key for key, flight in self.items() if key not in placed and not flight.future.done()]

    def close(self) -> None:
        self._on_show = False
        self._markers.clear()
        with suppress(Exception):
            if self._client.status == "running":
                self._fleet.close()
                self._client.unsubscribe_topic(self._run)
