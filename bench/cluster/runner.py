"""The process in which tasks run. A worker can kill it, and survives whatever it does.

It reads batches from its standard input, and reports on what was its standard output. `process` holds the worker's
end of both pipes, and `messages` defines what passes through them.

Code that calls the user's problems and methods must stay in this module or in `shipping`. The dependency tracker
ignores the files that are opened on behalf of any other module of this package (see `bench.changes.runtime.callers`).
"""

import ctypes
import faulthandler
import functools
import gc
import math
import operator
import os
import signal
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bench import peers, provenance
from bench.changes.runtime.tracker import Tracker
from bench.cluster.messages import (
    Batch,
    BatchMarker,
    BatchTask,
    Checkpoint,
    PeerVersion,
    PickledItem,
    RunnerMessage,
    TaskResult,
    encode_message,
    read_batches,
)
from bench.cluster.shipping import unpack
from bench.ownership import describe_with_location
from bench.problems.discretising import discretise
from bench.problems.system import System
from bench.schema import HISTORY_STEPS, KEPT, MEASURED, Outcome, iteration_error_name, stored_name
from bench.solving import phases
from bench.solving.attempt import Attempt
from bench.solving.harness import Harness
from bench.solving.result import Result
from bench.status import CODES, Status
from kernels import jit

MAX_BATCH_SECONDS = 1.0
"""After this long no further task of a batch is started, and the rest go back to the driver."""
_TINY_GRID_NODES = 1024
_GROUP_SECONDS = 0.02
"""The results of tasks with M·N up to `_TINY_GRID_NODES` may be held back for this long, to be sent together."""
_CHECKPOINT_NODES = 1e6
"""A large state takes longer to save, so the time between checkpoints grows by its base value for this many nodes."""
_MAX_MESSAGE_CHARACTERS = 2000
"""A task's message is cut to this length."""

# The limits on the runner's memory for caches.
_MAX_CACHED_SYSTEMS = 64
_MAX_CACHED_NODES = 2_000_000
_MAX_CACHED_ITEMS = 256

# A rough bound on the time of a task that loads no code: a multiple of its timed solves, plus the work on each node
# that is off the clock, plus a constant. These are tuned values, and only affect scheduling.
_WARM_SOLVE_FACTOR = 1.5
_WARM_SECONDS_PER_NODE = 1e-6
_WARM_OVERHEAD_SECONDS = 1e-3

_PR_SET_PDEATHSIG = 1
"""The option of Linux's `prctl` that asks for a signal when the parent dies."""
_WORKER_POLL_SECONDS = 1
"""Where that does not suffice, a thread looks this often whether the worker is still there."""

_measured_values = operator.attrgetter(*MEASURED)
_peer_version = functools.cache(peers.version)


class _Executor:
    """Runs the batches of one run, and reports through `send`. It caches what consecutive tasks share."""

    def __init__(self, send: Callable[[RunnerMessage], None]) -> None:
        self._send = send
        self._tracker = Tracker(send)
        self._items: dict[tuple[str, str], Any] = {}
        """The unpickled problems and methods, by kind and label, oldest first."""
        self._systems: OrderedDict[tuple[int, int, int], System] = OrderedDict()
        """The discretised problems, by problem index, M and N. The one used longest ago comes first."""

    def close(self) -> None:
        self._tracker.close()

    def run_batch(self, batch: Batch) -> None:
        """Run the batch's tasks in order, until they are done or its time is up.

        The worker blames a crash or a hang on the first task whose result it lacks, so each result is sent before the
        next task starts. The exception is tiny tasks that have no timeout and run none of the user's code. Their
        results go in groups, since a message for each would cost a sixth of its time.
        """
        self._tracker.begin(batch.helper_modules)
        has_own_code = batch.method.own or any(problem.own for problem in batch.problems.values())
        may_group = not has_own_code and not batch.options.timeout
        self._report_peer_version(batch.method)

        unsent: list[TaskResult] = []
        started = last_sent = time.perf_counter()
        self._send(BatchMarker.BEGIN)
        for task in map(BatchTask._make, batch.tasks):
            joins_group = may_group and task.M * task.N <= _TINY_GRID_NODES
            if unsent and (not joins_group or time.perf_counter() > last_sent + _GROUP_SECONDS):
                self._send(unsent)
                unsent = []
                last_sent = time.perf_counter()
            unsent.append(self._run_task(batch, task))
            if has_own_code:
                self._tracker.report(batch.method, batch.problems[task.problem_index])
                sys.stdout.flush()
            if time.perf_counter() > started + MAX_BATCH_SECONDS:
                break
        self._send(unsent)
        self._send(BatchMarker.END)

    def _report_peer_version(self, method: PickledItem) -> None:
        if method.own:
            return
        if peer := peers.BY_METHOD.get(provenance.family(method.label)):
            self._send(PeerVersion(_peer_version(peer)))

    def _run_task(self, batch: Batch, task: BatchTask) -> TaskResult:
        """Run a task to its end, or until a checkpoint is due. An exception becomes an outcome of status `error`."""
        cell, problem_index, M, N, omega, tolerance = task
        started = time.perf_counter()
        loaded_before = self._loaded_code()
        problem = batch.problems[problem_index]
        is_tracked = batch.method.own or problem.own

        def announce(phase: str) -> None:
            """Tell the dependency tracker whose code runs next, and let the worker time the phase."""
            if is_tracked:
                runs_own_method = batch.method.own and phase != phases.MEASURE
                self._tracker.attribute_to(batch.method if runs_own_method else problem)
            if batch.options.timeout:
                self._send(phase)

        try:
            # Unpickling and discretising can run the user's code too.
            self._tracker.attribute_to(batch.method)
            method = self._load(batch.method)
            self._tracker.attribute_to(problem)
            system = self._system(problem, problem_index, M, N)
            harness = Harness(system, method, omega, tolerance, batch.options, announce)

            checkpoint_due = time.perf_counter() + batch.checkpoint_seconds * (1 + M * N / _CHECKPOINT_NODES)
            resume = Attempt.decode(batch.checkpoints[cell]) if cell in batch.checkpoints else None
            result = harness.run(resume, lambda: time.perf_counter() > checkpoint_due)
            if isinstance(result, Attempt):
                return Checkpoint(cell, result.encode())

            has_run = not math.isnan(result.iterations_run)
            kept = _kept_arrays(result, system.grid.probes, batch.options.keep) if has_run else {}
            seconds = time.perf_counter() - started
            status = CODES[result.status]
            message = _storable(result.message)
            measured = tuple(map(float, _measured_values(result)))
            quantities = _quantities(result)
            if self._loaded_code() != loaded_before:
                # The schedule predicts other tasks from this time, and they will not have to compile or import.
                seconds = min(seconds, _warm_seconds_bound(result, M * N))
            return Outcome(cell, status, message, measured, quantities, result.time_samples, kept, seconds)
        except Exception as error:
            return Outcome.failed(cell, Status.ERROR, _storable(describe_with_location(error)))

    def _loaded_code(self) -> tuple[int, int, int]:
        """Count the kernels, the modules, and the problems and methods loaded so far. Only a change in it matters."""
        return jit.load_count(), len(sys.modules), len(self._items)

    def _load(self, item: PickledItem) -> Any:
        """Return the `Problem` or the `Method` that an item holds, unpickling it the first time."""
        key = (item.kind, item.label)
        if key not in self._items:
            self._items[key] = unpack(item.content)
            if len(self._items) > _MAX_CACHED_ITEMS:
                oldest = next(iter(self._items))
                del self._items[oldest]
        return self._items[key]

    def _system(self, problem: PickledItem, problem_index: int, M: int, N: int) -> System:
        """Return a problem discretised on M × N intervals. The cache lets an ω scan discretise each grid once."""
        key = (problem_index, M, N)
        if key not in self._systems:
            while self._systems and not self._has_room_for(M * N):
                self._systems.popitem(last=False)
            self._systems[key] = discretise(self._load(problem), M, N)
        self._systems.move_to_end(key)
        return self._systems[key]

    def _has_room_for(self, nodes: int) -> bool:
        """Say whether a system of this many nodes may join those in the cache."""
        if len(self._systems) > _MAX_CACHED_SYSTEMS:
            return False
        cached_nodes = sum(M * N for _, M, N in self._systems)
        return nodes + cached_nodes <= _MAX_CACHED_NODES


def _warm_seconds_bound(result: Result, nodes: int) -> float:
    """Return about the longest that a task would have taken with all its code already loaded."""
    return _WARM_SOLVE_FACTOR * sum(result.time_samples) + nodes * _WARM_SECONDS_PER_NODE + _WARM_OVERHEAD_SECONDS


def _kept_arrays(result: Result, probe_points: np.ndarray, keep: tuple[str, ...]) -> dict[str, dict[str, np.ndarray]]:
    """Return the arrays that the option `keep` asks for, named as in `schema.KEPT`. `probe_points` is (count, 2)."""
    kept: dict[str, dict[str, np.ndarray]] = {}
    if "history" in keep:
        iterations, residuals, probe_values = result.trace(HISTORY_STEPS)
        kept["history"] = {
            "iteration": iterations,
            "residual": residuals,
            "probe": probe_values,
            "first": probe_points[:, 0],
            "second": probe_points[:, 1],
        }
    if "solution" in keep:
        fields = result.fields_on_all_nodes()
        if "k" not in fields:  # A store has room for only one entry of a tensor.
            fields["k"] = fields["k_xx"]
        kept["solution"] = {name: array for name, array in fields.items() if name in KEPT["solution"]}
    return kept


def _quantities(result: Result) -> dict[str, float]:
    """Return the problem's quantities and their iteration errors, by the names of their variables in the store."""
    if not result.quantities:
        return {}
    values = {stored_name(name): value for name, value in result.quantities.items()}
    errors = {iteration_error_name(stored_name(name)): error for name, error in result.quantity_errors.items()}
    return values | errors


def _storable(message: str) -> str:
    """Shorten a message, and escape the lone surrogates that UTF-8 cannot hold."""
    return message[:_MAX_MESSAGE_CHARACTERS].encode(errors="backslashreplace").decode()


def _exit_when_ended(pid: int) -> None:
    """Wait until the process `pid` has ended, and then end this one."""
    with suppress(psutil.Error):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WORKER_POLL_SECONDS)
    os._exit(1)


def _die_with_worker(worker_pid: int) -> None:
    """Make sure that this process does not outlive its worker.

    On Linux the system sees to that, even while a task is stuck in compiled code. There the runner also asks to be
    killed first when memory runs out. A polling thread serves on other systems, and wherever the parent is not the
    worker: it may be a launcher, or the worker may have died already.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")  # the highest score
    if sys.platform != "linux" or os.getppid() != worker_pid:
        threading.Thread(target=_exit_when_ended, args=[worker_pid], daemon=True).start()


def main(worker_pid: int) -> None:
    """Run batches until the worker closes the pipe, and then end the process. The boot script calls this."""
    _die_with_worker(worker_pid)

    # Move the two pipes to descriptors of their own, out of the reach of the user's code. Its standard input is then
    # empty, and its standard output joins standard error, which the worker collects.
    stdin, stdout, stderr = 0, 1, 2
    from_worker = os.fdopen(os.dup(stdin), "rb")
    to_worker = os.fdopen(os.dup(stdout), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), stdin)
    os.dup2(stderr, stdout)
    sys.stdout.reconfigure(line_buffering=False, errors="backslashreplace")  # type: ignore[union-attr]
    faulthandler.enable(all_threads=False)  # the worker finds the line of a crash in the stack that this prints

    def send(message: RunnerMessage) -> None:
        to_worker.write(encode_message(message))
        to_worker.flush()

    # The boot script turned the garbage collector off. What the imports made is exempted from all later collections.
    gc.freeze()
    gc.enable()
    executor = _Executor(send)
    with suppress(BrokenPipeError):
        for batch in read_batches(from_worker):
            executor.run_batch(batch)
    executor.close()
    os._exit(0)  # a thread that a user's method left behind must not keep the process alive
