"""The workers, as they join and leave, and which of them may be given tasks.

As a rule any worker will do, and Dask places batches freely. The fleet turns `picky` for a study that wants
several threads a task or a machine to itself, and once a worker is unfit. Batches then ask for a resource, of
which each fit worker is granted as much as it has slots.
"""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bench import machine
from bench.errors import InputError, describe

_REFRESH_SECONDS = 0.5
_FIRST = 10**9


def _functions() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Local functions pickle by value, so a process without our code can still load them."""

    def relaxbench(name: str, code: dict[str, str] | None, *args: Any) -> Any:
        import importlib

        try:
            if code and importlib.import_module("bench.machine").code() != code:
                return None
        except Exception:
            return None
        return getattr(importlib.import_module("bench.cluster.worker"), name)(*args)

    async def grant(name: str, amount: int, dask_worker: Any) -> None:
        await dask_worker.set_resources(**{name: amount})

    return relaxbench, grant


class Fleet:
    """Each worker is asked for its code and memory, late joiners too. It also checks them against each batch."""

    def __init__(self, client: Any, threads: int, exclusive: bool, memory: int, warn: Callable[[str], None]) -> None:
        self._client, self._warn = client, warn
        self._threads, self._exclusive, self._memory = threads, exclusive, memory
        self._code, (self._entry, self._grant) = machine.code(), _functions()
        self._resource = f"relaxbench-{uuid.uuid4().hex[:8]}"
        self._present: dict[str, int] = {}
        self._asked: dict[str, Any] = {}
        self._machines: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._granted: dict[str, int] = {}
        self._refreshed = 0.0
        self.picky = exclusive or threads > 1

    def submit(self, key: str, request: bytes, priority: int) -> Any:
        """Queue a batch. Its future gives None if the worker that got it was unfit."""
        resources = {self._resource: 1} if self.picky else None
        return self._client.submit(
            self._entry, "supervise", self._code, request, key, key=key, priority=priority, resources=resources
        )

    def __contains__(self, address: str) -> bool:
        return address in self._present

    def refresh(self) -> None:
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._present, self._refreshed = self._client.nthreads(), time.monotonic()
            for known in (self._asked, self._machines, self._refused, self._granted):
                for address in known.keys() - self._present.keys():
                    del known[address]
            for address in self._present.keys() - {*self._asked, *self._machines, *self._refused}:
                key = f"introduce-{uuid.uuid4().hex}"
                self._asked[address] = self._client.submit(
                    self._entry, "introduce", None, key=key, workers=[address], priority=_FIRST
                )
        for address in [address for address, future in self._asked.items() if future.done()]:
            future = self._asked.pop(address)
            if future.status in ("finished", "error"):
                with suppress(TimeoutError):  # it has just left, or is asked again
                    self._admit(address, future)
        for address, amount in (self._shares() - Counter(self._granted)).items() if self.picky else ():
            with suppress(OSError, KeyError):
                self._client.run(self._grant, self._resource, amount, workers=[address])
                self._granted[address] = amount

    def _admit(self, address: str, future: Any) -> None:
        if future.status == "error":
            error = future.exception(timeout=5)
            if type(error).__name__ == "KilledWorker":
                return
            fault = f"cannot run relaxbench ({describe(error)})"
        else:
            facts = future.result(timeout=5)
            theirs = facts["code"]
            fault = ", ".join(
                f"has {k} {theirs.get(k)} where the driver has {v}" for k, v in self._code.items() if theirs.get(k) != v
            )
            if not fault and facts["memory"] < self._memory:
                fault = f"has {facts['memory'] / 1e9:.1f} GB for a task, and one needs {self._memory / 1e9:.1f} GB"
            if not fault:
                self._machines[address] = facts["machine"]
                return
        self._refused[address], self.picky = f"the worker {address} {fault}", True
        self._warn(f"{self._refused[address]}; it gets no tasks")

    def _shares(self) -> Counter[str]:
        """Return how many batches each fit worker may run at once."""
        if self._exclusive:  # the first on each machine keeps its place
            return Counter({machine: address for address, machine in reversed(self._machines.items())}.values())
        return Counter({address: max(1, self._present[address] // self._threads) for address in self._machines})

    def check(self) -> None:
        """Refuse a cluster in which no worker will do."""
        if self._refused and not self._machines and not self._asked:
            fault = min(self._refused.values())
            remedy = "give the workers more memory" if "GB" in fault else "install the same versions on all"
            raise InputError(f"no worker can be used: {fault}; {remedy}")

    @property
    def slots(self) -> int:
        return sum((self._granted if self.picky else self._present).values())

    @property
    def pending(self) -> bool:
        """Whether a worker has yet to answer."""
        return bool(self._asked)

    def close(self) -> None:
        self._client.cancel(list(self._asked.values()))
