"""The workers that may be given tasks, as they join and leave."""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from typing import Any

from bench import machine
from bench.errors import InputError, describe

_REFRESH_SECONDS = 0.5


def _entry() -> Callable[..., Any]:
    def relaxbench(name: str, *args: Any) -> Any:
        import importlib

        return getattr(importlib.import_module("bench.cluster.worker"), name)(*args)

    return relaxbench  # a local function pickles by value, so a process without our code can still load it


class Fleet:
    """Each worker is asked for its code before it gets a task, late joiners too."""

    def __init__(self, client: Any, threads: int, exclusive: bool, memory: int, warn: Callable[[str], None]) -> None:
        self._client, self._warn = client, warn
        self._threads, self._exclusive, self._memory = threads, exclusive, memory
        self._code, self._entry = machine.code(), _entry()
        self._present: dict[str, int] = {}
        self._asked: dict[str, Any] = {}
        self._machines: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._refreshed = 0.0

    def call(self, address: str, key: str, name: str, *args: Any) -> Any:
        """Run a function of `bench.cluster.worker` on one worker."""
        return self._client.submit(self._entry, name, *args, key=key, workers=[address], allow_other_workers=False)

    def __contains__(self, address: str) -> bool:
        return address in self._present

    def refresh(self) -> None:
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._present, self._refreshed = self._client.nthreads(), time.monotonic()
            for known in (self._asked, self._machines, self._refused):
                for address in known.keys() - self._present.keys():
                    del known[address]
            for address in self._present.keys() - {*self._asked, *self._machines, *self._refused}:
                self._asked[address] = self.call(address, f"introduce-{uuid.uuid4().hex}", "introduce")
        for address in [address for address, future in self._asked.items() if future.done()]:
            future = self._asked.pop(address)
            if future.status in ("finished", "error"):
                self._admit(address, future)

    def _admit(self, address: str, future: Any) -> None:
        if future.status == "error":
            error = future.exception()
            if type(error).__name__ == "KilledWorker":
                return
            fault = f"cannot run relaxbench ({describe(error)})"
        else:
            facts = future.result()
            theirs = facts["code"]
            fault = ", ".join(
                f"has {k} {theirs.get(k)} where the driver has {v}" for k, v in self._code.items() if theirs.get(k) != v
            )
            if not fault and facts["memory"] < self._memory:
                fault = f"has {facts['memory'] / 1e9:.1f} GB for a task, and one needs {self._memory / 1e9:.1f} GB"
            if not fault:
                self._machines[address] = facts["machine"]
                return
        self._refused[address] = f"the worker {address} {fault}"
        self._warn(f"{self._refused[address]}; it gets no tasks")

    def check(self) -> None:
        """Refuse a cluster in which no worker will do."""
        if self._refused and not self._machines and not self._asked:
            raise InputError(f"no worker can be used: {min(self._refused.values())}; install the same versions on all")

    def slots(self) -> Counter[str]:
        """Return how many batches each worker may run at once."""
        if self._exclusive:
            return Counter({machine: address for address, machine in reversed(self._machines.items())}.values())
        return Counter({address: max(1, self._present[address] // self._threads) for address in self._machines})
