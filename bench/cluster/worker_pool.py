"""Keep track of the Dask workers as they join and leave, and of which of them may be given batches.

A worker is *fit* if it has the same code as the driver, and enough memory for the study's largest task. Each worker
is asked for both when it is first seen.

As a rule every worker is fit, and Dask places batches freely. The pool becomes *restricted* once a worker proves
unfit, and is so from the start if the study wants several threads a task, or a machine to itself. Each batch then
asks for one unit of a Dask worker resource, of which each fit worker is granted as many units as it has slots.

A batch can reach a worker that has not answered yet, so the worker also checks itself against every batch.
"""

import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bench import machine
from bench.cluster.dask_types import DaskClient, DaskFuture, DaskWorker
from bench.cluster.messages import WorkerFacts
from bench.errors import InputError, describe

_REFRESH_SECONDS = 0.5
"""How often the scheduler is asked for its list of workers."""
_INTRODUCTION_PRIORITY = 10**9
"""This puts the question to a new worker ahead of every batch."""
_FETCH_SECONDS = 5
"""How long to wait for the transfer of a worker's answer, once Dask says that it is ready."""


def is_worker_death(error: BaseException) -> bool:
    """Say whether Dask gave up on a task because the workers that held it died."""
    return type(error).__name__ == "KilledWorker"


def _remote_functions() -> tuple[Callable[..., object], Callable[..., Awaitable[None]]]:
    """Return the two functions that the driver sends to workers.

    They are nested functions because those are pickled by value. So a scheduler or a worker can load them even if
    it lacks relaxbench, or has another release. For the same reason they must use nothing of this module's.
    """

    def relaxbench(function_name: str, required_code: dict[str, str] | None, *args: object) -> object:
        """Call a function of `bench.cluster.worker`. Return None instead if the worker lacks the required code."""
        import importlib

        try:
            if required_code and importlib.import_module("bench.machine").required_versions() != required_code:
                return None
        except Exception:
            return None
        return getattr(importlib.import_module("bench.cluster.worker"), function_name)(*args)

    async def grant(resource: str, amount: int, dask_worker: DaskWorker) -> None:
        """Give a worker units of a resource. Dask fills in the parameter named `dask_worker`."""
        await dask_worker.set_resources(**{resource: amount})

    return relaxbench, grant


class WorkerPool:
    """The workers that one Dask client can reach.

    Each task needs `task_threads` threads and `task_memory` bytes. With `exclusive`, each machine runs only one batch
    at a time. `warn` is told of each worker that is unfit.
    """

    def __init__(
        self, client: DaskClient, task_threads: int, exclusive: bool, task_memory: int, warn: Callable[[str], None]
    ) -> None:
        self._client = client
        self._task_threads = task_threads
        self._exclusive = exclusive
        self._task_memory = task_memory
        self._warn = warn
        self._driver_code = machine.required_versions()
        self._call_on_worker, self._grant_on_worker = _remote_functions()
        self._resource = f"relaxbench-{uuid.uuid4().hex[:8]}"
        self._refreshed_at = 0.0
        self.is_restricted = exclusive or task_threads > 1

        # These are all keyed by a worker's address. A worker moves from `_asked` to either `_fit` or `_unfit`.
        self._thread_counts: dict[str, int] = {}  # of every worker that is present
        self._asked: dict[str, DaskFuture] = {}  # the future of its answer
        self._fit: dict[str, str] = {}  # the identity of its machine
        self._unfit: dict[str, str] = {}  # a message that says why
        self._granted_slots: dict[str, int] = {}  # its units of the resource

    def __contains__(self, address: str) -> bool:
        return address in self._thread_counts

    @property
    def slots(self) -> int:
        """How many batches can run at once."""
        slots_by_worker = self._granted_slots if self.is_restricted else self._thread_counts
        return sum(slots_by_worker.values())

    @property
    def awaits_answers(self) -> bool:
        """Whether some worker has yet to show that it is fit or unfit."""
        return bool(self._asked)

    def submit(self, key: str, pickled_batch: bytes, priority: int) -> DaskFuture:
        """Queue a batch under a Dask key. The future gives its pickled delivery, or None if the worker was unfit."""
        resources = {self._resource: 1} if self.is_restricted else None
        arguments = ("supervise", self._driver_code, pickled_batch, key)
        return self._client.submit(self._call_on_worker, *arguments, key=key, priority=priority, resources=resources)

    def refresh(self) -> None:
        """Catch up with the workers that have joined, left or answered. The driver calls this at every step."""
        if time.monotonic() - self._refreshed_at > _REFRESH_SECONDS:
            self._thread_counts = self._client.nthreads()
            self._refreshed_at = time.monotonic()
            self._forget_departed_workers()
            self._ask_new_workers()
        self._collect_answers()
        if self.is_restricted:
            self._grant_slots()

    def raise_if_all_unfit(self) -> None:
        """Raise InputError if there are workers, all have answered, and none is fit."""
        if self._unfit and not self._fit and not self._asked:
            fault = min(self._unfit.values())
            is_about_memory = "GB" in fault
            remedy = "give the workers more memory" if is_about_memory else "install the same versions on all"
            raise InputError(f"no worker can be used: {fault}; {remedy}")

    def close(self) -> None:
        """Cancel the questions that are still unanswered."""
        self._client.cancel(list(self._asked.values()))

    def _forget_departed_workers(self) -> None:
        for by_address in (self._asked, self._fit, self._unfit, self._granted_slots):
            for address in by_address.keys() - self._thread_counts.keys():
                del by_address[address]

    def _ask_new_workers(self) -> None:
        known = {*self._asked, *self._fit, *self._unfit}
        for address in self._thread_counts.keys() - known:
            key = f"introduce-{uuid.uuid4().hex}"
            # No code is required of the worker here, so that one with other code can say what it has.
            self._asked[address] = self._client.submit(
                self._call_on_worker, "introduce", None, key=key, workers=[address], priority=_INTRODUCTION_PRIORITY
            )

    def _collect_answers(self) -> None:
        """Sort the workers that have answered. One whose answer was lost is asked again, if it is still present."""
        answered = [address for address, future in self._asked.items() if future.done()]
        for address in answered:
            future = self._asked.pop(address)
            if future.status in ("finished", "error"):
                with suppress(TimeoutError):
                    self._judge_answer(address, future)

    def _judge_answer(self, address: str, future: DaskFuture) -> None:
        if future.status == "error":
            error = future.exception(timeout=_FETCH_SECONDS)
            if not is_worker_death(error):
                self._reject(address, f"cannot run relaxbench ({describe(error)})")
            return
        facts: WorkerFacts = future.result(timeout=_FETCH_SECONDS)
        if fault := self._fault(facts):
            self._reject(address, fault)
        else:
            self._fit[address] = facts["machine"]

    def _fault(self, facts: WorkerFacts) -> str:
        """Return what makes a worker unfit, in words that follow its address, or "" if it is fit."""
        worker_code = facts["code"]
        differences = [
            f"has {name} {worker_code.get(name)} where the driver has {version}"
            for name, version in self._driver_code.items()
            if worker_code.get(name) != version
        ]
        if differences:
            return ", ".join(differences)
        if facts["memory"] < self._task_memory:
            return f"has {facts['memory'] / 1e9:.1f} GB for a task, and one needs {self._task_memory / 1e9:.1f} GB"
        return ""

    def _reject(self, address: str, fault: str) -> None:
        self._unfit[address] = f"the worker {address} {fault}"
        self.is_restricted = True
        self._warn(f"{self._unfit[address]}; it gets no tasks")

    def _grant_slots(self) -> None:
        """Give the resource to the fit workers that lack it. A grant that fails is tried at the next refresh."""
        for address, slots in self._slots_due().items():
            if address not in self._granted_slots:
                with suppress(OSError, KeyError):
                    self._client.run(self._grant_on_worker, self._resource, slots, workers=[address])
                    self._granted_slots[address] = slots

    def _slots_due(self) -> dict[str, int]:
        """Return how many batches each fit worker may run at once. One that may run none is left out."""
        if self._exclusive:
            # In reverse order, the worker that answered first on each machine overwrites the others. So a machine's
            # one slot stays with the same worker when more join.
            worker_by_machine = {identity: address for address, identity in reversed(self._fit.items())}
            return dict.fromkeys(worker_by_machine.values(), 1)
        return {address: max(1, self._thread_counts[address] // self._task_threads) for address in self._fit}
