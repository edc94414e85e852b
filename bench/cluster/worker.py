"""What a Dask worker does with a batch: hand it to a runner process, and watch the clock and the memory.

The driver calls `introduce` and `supervise` by their names, through `worker_pool`. Nothing here loads the user's
code, so a task that crashes, hangs or exhausts the memory costs only its runner.
"""

import math
import os
import pickle
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import get_worker

from bench import machine
from bench.changes.dependencies import UsageReport
from bench.cluster import runner_pool
from bench.cluster.dask_types import DaskWorker
from bench.cluster.messages import (
    Batch,
    BatchMarker,
    BatchTask,
    Crash,
    Delivery,
    PeerVersion,
    RunnerMessage,
    WorkerFacts,
)
from bench.cluster.process import Runner
from bench.ownership import is_own_file
from bench.schema import Outcome
from bench.solving import phases
from bench.status import Status

_CHECK_SECONDS = 0.1
"""How often a running batch is checked for cancellation, a crash, the timeout and its memory."""
_EARLY_DELIVERY_SECONDS = 1.5
"""Finished results wait no longer than this behind a slow task.

It must exceed `runner.MAX_BATCH_SECONDS`. By then the runner starts no further task of the batch, so the driver can
give those tasks to others.
"""
_GRACE_SECONDS = {phases.WARM_UP: 10.0, phases.SOLVE: 2.0}
"""How long past the study's timeout each phase of a task may last before it is killed. Other phases have no limit."""
_MAX_OUTPUT_CHARACTERS = 40_000
"""At each check, what the batch has printed so far is cut down to this many characters, from its end."""

_TASK_MEMORY_SHARE = 0.8
"""The share of the worker's memory that one task may take."""
_MIN_AVAILABLE_SHARE = 0.05
_LARGE_TASK_DIVISOR = 10
"""If less than 5% of the host's memory is available, a task that holds over a tenth of the machine's is killed."""

_EXTERNAL_SIGNALS = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")
"""The signals that another process or the system sends, as opposed to those that a fault in the task raises."""
_SIGNAL_HINTS = {"SIGSEGV": " (a segmentation fault)", "SIGKILL": " (perhaps for want of memory)"}
_ACCESS_VIOLATION = 0xC0000005
"""The exit code of a segmentation fault on Windows, which has no signals."""
_CRASH_DUMP_HEADING = "Fatal Python error"
"""With these words Python's `faulthandler` starts the stack that it prints as a runner crashes."""


def introduce() -> WorkerFacts:
    """Return what the driver needs to decide whether this worker is fit. Other releases call this by name too."""
    return {"code": machine.required_versions(), "machine": machine.identity(), "memory": task_memory()}


def supervise(pickled_batch: bytes, key: str) -> bytes | None:
    """Run a batch, and return its pickled `Delivery`, or None if this worker has too little memory for it.

    `key` is the key of the Dask task that makes this call.
    """
    batch: Batch = pickle.loads(pickled_batch)
    if batch.task_memory and task_memory() < batch.task_memory:
        return None
    worker = get_worker()
    worker.log_event(batch.run, {"key": key, "started": worker.address})
    runner = runner_pool.acquire(batch.run, batch.options.threads)
    delivery = Delivery(machine.host(), machine.cpu())
    is_reusable = False
    try:
        runner.send(batch)
        is_reusable = _Supervisor(worker, runner, batch, key, delivery).watch()
        delivery.output += runner.take_output()
    finally:
        if is_reusable:
            runner_pool.release(runner)
        else:
            runner.close()
    return pickle.dumps(delivery)


class _Supervisor:
    """Watches a runner that has been sent a batch, and fills in the delivery from its messages."""

    def __init__(self, worker: DaskWorker, runner: Runner, batch: Batch, key: str, delivery: Delivery) -> None:
        self._worker = worker
        self._runner = runner
        self._batch = batch
        self._key = key
        self._delivery = delivery
        self._timeout = batch.options.timeout or math.inf
        # These two are times by `time.monotonic`, and are infinite while nothing is due.
        self._kill_at = math.inf
        self._deliver_early_at = math.inf

    def watch(self) -> bool:
        """Return True once the runner has ended the batch, or False as soon as the runner is dead or must be killed."""
        last_check = time.monotonic()
        while True:
            messages = self._runner.receive(_CHECK_SECONDS)
            now = time.monotonic()
            if messages:
                for message in messages:
                    if message is BatchMarker.END:
                        return True
                    self._handle(message, now)
                if now - last_check < _CHECK_SECONDS:
                    continue
            last_check = now
            if not self._may_continue(now, runner_has_ended=messages is None):
                return False

    def _handle(self, message: RunnerMessage, now: float) -> None:
        delivery = self._delivery
        if isinstance(message, UsageReport):
            delivery.usage_reports.append(message)
        elif isinstance(message, PeerVersion):
            delivery.peer_version = message.version
        elif isinstance(message, str):  # the task is entering this phase
            self._kill_at = now + self._timeout + _GRACE_SECONDS.get(message, math.inf)
        elif isinstance(message, list):
            self._kill_at = math.inf
            for result in message:
                if isinstance(result, Outcome):
                    delivery.outcomes.append(result)
                else:
                    delivery.checkpoints[result.cell] = result.state
        elif message is BatchMarker.BEGIN and len(self._batch.tasks) > 1:
            self._deliver_early_at = now + _EARLY_DELIVERY_SECONDS

    def _may_continue(self, now: float, runner_has_ended: bool) -> bool:
        """Make the periodic check. If the batch must end, record why against the running task, and return False."""
        delivery = self._delivery
        delivery.output = (delivery.output + self._runner.take_output())[-_MAX_OUTPUT_CHARACTERS:]
        if self._is_cancelled():
            return False

        # Tasks run in order, so the running one is the first without a result.
        result_count = len(delivery.outcomes) + len(delivery.checkpoints)
        if result_count == len(self._batch.tasks):
            return not runner_has_ended
        cell = BatchTask(*self._batch.tasks[result_count]).cell

        if runner_has_ended:
            self._record_crash(cell)
            return False
        if now > self._kill_at:
            text = f"the timeout of {self._timeout:g} s passed, and the solver was killed"
            delivery.outcomes.append(Outcome.failed(cell, Status.TIMEOUT, text, time_run=self._timeout))
            return False
        resident_bytes = self._runner.resident_bytes()
        if _is_out_of_memory(resident_bytes):
            text = f"out of memory: the task had taken {resident_bytes / 1e9:.1f} GB when it was killed"
            delivery.outcomes.append(Outcome.failed(cell, Status.ERROR, text))
            return False
        if now > self._deliver_early_at:
            self._deliver_early(cell)
        return True

    def _is_cancelled(self) -> bool:
        """Say whether the batch is no longer wanted. Dask cannot stop a running task, so the task has to notice."""
        dask_task = self._worker.state.tasks.get(self._key)
        state = getattr(dask_task, "state", "forgotten")
        return state in ("cancelled", "forgotten") or self._worker.status.name in ("closing", "closed")

    def _record_crash(self, cell: int) -> None:
        """Say how the runner died and at which line of the user's, and drop the stack dump from the output."""
        cause, killed_from_outside = _describe_exit(self._runner.kill())
        output, _, stack_dump = self._delivery.output.partition(_CRASH_DUMP_HEADING)
        self._delivery.crash = Crash(cell, cause + _crash_location(stack_dump), killed_from_outside)
        self._delivery.output = output

    def _deliver_early(self, running_cell: int) -> None:
        """Publish the results so far as a Dask event. This happens once at most."""
        delivery = self._delivery
        self._deliver_early_at = math.inf
        delivery.running_cell = running_cell
        self._worker.log_event(self._batch.run, {"key": self._key, "delivery": pickle.dumps(delivery)})
        delivery.running_cell = None
        delivery.output = ""  # the driver ignores a repeated result, but would show repeated output


def task_memory() -> int:
    """Return the bytes that one task may take on this worker."""
    gigabytes = os.environ.get("RELAXBENCH_TASK_MEMORY_GB")
    if gigabytes:
        return int(float(gigabytes) * 1e9)
    return int(_TASK_MEMORY_SHARE * min(machine.memory(), _worker_memory_limit() or math.inf))


def _worker_memory_limit() -> int | None:
    """Return the Dask worker's `--memory-limit` in bytes, if it has one."""
    with suppress(ValueError):  # this thread belongs to no worker
        return get_worker().memory_manager.memory_limit
    return None


def _is_out_of_memory(resident_bytes: int) -> bool:
    """Say whether a runner of this size has passed its limit, or is a large one on a host that is running out."""
    is_large = resident_bytes > machine.memory() // _LARGE_TASK_DIVISOR
    host = psutil.virtual_memory() if is_large else None
    if resident_bytes > task_memory():
        return True
    return host is not None and host.available < _MIN_AVAILABLE_SHARE * host.total


def _describe_exit(exit_code: int) -> tuple[str, bool]:
    """Return how a runner ended, in words, and whether it seems to have been killed from outside.

    A negative code is minus the number of the signal that killed it.
    """
    if exit_code >= 0:
        hint = " (an access violation)" if exit_code == _ACCESS_VIOLATION else ""
        return f"the task's process exited with code {exit_code}{hint}", False
    number = -exit_code
    try:
        name = signal.Signals(number).name
    except ValueError:
        name = f"signal {number}"
    return f"the task's process was killed by {name}{_SIGNAL_HINTS.get(name, '')}", name in _EXTERNAL_SIGNALS


def _crash_location(stack_dump: str) -> str:
    """Return the innermost line of the user's in a `faulthandler` dump, as a suffix for a message, or else ""."""
    for file, line, function in re.findall(r'File "(.*)", line (\d+) in (.*)', stack_dump):
        if is_own_file(file):
            location = f" ({Path(file).name}, line {line}, in {function})"
            if "<string>" not in location:  # that is code without a file, such as the runner's boot script
                return location
    return ""
