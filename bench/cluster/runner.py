"""The process in which tasks run. A worker can kill it, and survives whatever it does.

It reads batches from standard input, and reports each step on what was its standard output.
"""

import ctypes
import faulthandler
import functools
import gc
import math
import operator
import os
import pickle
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
from bench.cluster.messages import Batch, Parcel, Paused, PeerVersion, frame
from bench.cluster.shipping import unpack
from bench.ownership import located
from bench.problems.system import System
from bench.schema import HISTORY_STEPS, MEASURED, Outcome, shift_name, stored_name
from bench.solving.attempt import Attempt
from bench.solving.harness import Harness
from bench.solving.result import Result
from bench.status import CODES, Status
from kernels import jit

BATCH_SECONDS = 1.0
"""After this long, the rest of a batch goes back to the driver."""
_measured = operator.attrgetter(*MEASURED)
_peer_version = functools.cache(peers.version)
_CACHED_NODES = 2_000_000
_held: dict[tuple[str, str], Any] = {}


class _Systems:
    """The systems used last, so that an ω scan discretises each grid once."""

    def __init__(self) -> None:
        self._held: OrderedDict[tuple[int, int, int], System] = OrderedDict()

    def get(self, batch: Batch, problem: int, M: int, N: int) -> System:
        key = (problem, M, N)
        if key not in self._held:
            while self._held and (len(self._held) > 64 or M * N + sum(m * n for _, m, n in self._held) > _CACHED_NODES):
                self._held.popitem(last=False)
            self._held[key] = System(_load(batch.problems[problem]), M, N)
        self._held.move_to_end(key)
        return self._held[key]


def _load(parcel: Parcel) -> Any:
    if (key := (parcel.kind, parcel.label)) not in _held:
        _held[key] = unpack(parcel.content)
        if len(_held) > 256:
            del _held[next(iter(_held))]
    return _held[key]


def _loaded() -> tuple[int, ...]:
    return jit.loads(), len(sys.modules), len(_held)


def _kept(result: Result, points: np.ndarray, items: tuple[str, ...]) -> dict[str, dict[str, np.ndarray]]:
    kept: dict[str, dict[str, np.ndarray]] = {}
    if "history" in items:
        kept["history"] = dict(zip(("iteration", "residual", "probe"), result.trace(HISTORY_STEPS), strict=True))
        kept["history"].update(first=points[:, 0], second=points[:, 1])
    if "solution" in items:
        kept["solution"] = result.drawn()
    return kept


def _run_task(
    batch: Batch, task: tuple[Any, ...], systems: _Systems, tracker: Tracker, send: Callable[[Any], None]
) -> Outcome | Paused:
    cell, problem, M, N, omega, tolerance = task
    started, loaded = time.perf_counter(), _loaded()

    watched = batch.method.own or batch.problems[problem].own

    def announce(phase: str) -> None:
        if watched:
            tracker.turn_to(batch.method if phase != "measure" and batch.method.own else batch.problems[problem])
        if batch.options.timeout:
            send(phase)

    try:
        tracker.turn_to(batch.method)
        method = _load(batch.method)
        tracker.turn_to(batch.problems[problem])
        harness = Harness(systems.get(batch, problem, M, N), method, omega, tolerance, batch.options, announce)
        # A large state takes longer to save, so it is saved less often.
        due = time.perf_counter() + batch.checkpoint_seconds * (1 + M * N / 1e6)
        resume = Attempt.decode(batch.states[cell]) if cell in batch.states else None
        result = harness.run(resume, lambda: time.perf_counter() > due)
        if isinstance(result, Attempt):
            return Paused(cell, result.encode())
        kept = (
            {} if math.isnan(result.iterations_run) else _kept(result, harness.system.grid.probes, batch.options.keep)
        )
        wall = time.perf_counter() - started
        return Outcome(
            cell,
            CODES[result.status],
            _storable(result.message),
            tuple(map(float, _measured(result))),
            _quantities(result),
            result.time_samples,
            kept,
            wall if loaded == _loaded() else min(wall, 1.5 * sum(result.time_samples) + M * N * 1e-6 + 1e-3),
        )
    except Exception as error:
        return Outcome.failed(cell, Status.ERROR, _storable(located(error)))


def _run_batch(batch: Batch, systems: _Systems, tracker: Tracker, send: Callable[[Any], None]) -> None:
    """Run tasks until the batch's time is up.

    The worker blames a crash or a hang on the first task that it has not heard of, so each answer goes at once.
    Only tiny tasks that run nothing of the user's go in groups: telling of each would cost a sixth of its time.
    """
    own = batch.method.own or any(problem.own for problem in batch.problems.values())
    if not batch.method.own and (peer := peers.BY_METHOD.get(provenance.family(batch.method.label))):
        send(PeerVersion(_peer_version(peer)))
    answers, started = list[Outcome | Paused](), time.perf_counter()
    told = started
    send("begin")
    for task in batch.tasks:
        grouped = not own and not batch.options.timeout and task[2] * task[3] <= 1024
        if answers and (not grouped or time.perf_counter() > told + 0.02):
            send(answers)
            answers, told = [], time.perf_counter()
        answers.append(_run_task(batch, task, systems, tracker, send))
        if own:
            tracker.report(batch.method, batch.problems[task[1]])
            sys.stdout.flush()
        if time.perf_counter() > started + BATCH_SECONDS:
            break
    send(answers)
    send(None)


def _quantities(result: Result) -> dict[str, float]:
    """Return the quantities and their iteration errors, by the names of their variables."""
    if not result.quantities:
        return {}
    values = {stored_name(name): value for name, value in result.quantities.items()}
    return values | {shift_name(stored_name(name)): shift for name, shift in result.quantity_errors.items()}


def _storable(message: str) -> str:
    return message[:2000].encode(errors="backslashreplace").decode()


def _watch_parent(pid: int) -> None:
    with suppress(psutil.Error):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(1)


def _tie_to_parent(pid: int) -> None:
    """Die with the worker: on Linux even when stuck in C. There, also be the first choice when memory runs out."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
    if sys.platform != "linux" or os.getppid() != pid:  # the parent may be a launcher
        threading.Thread(target=_watch_parent, args=[pid], daemon=True).start()


def main(worker: int) -> None:
    _tie_to_parent(worker)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a user's method prints must not reach the replies
    sys.stdout.reconfigure(line_buffering=False, errors="backslashreplace")  # type: ignore[union-attr]
    faulthandler.enable(all_threads=False)

    def send(message: Any) -> None:
        replies.write(frame(message))
        replies.flush()

    gc.freeze()  # it was off while the libraries were imported
    gc.enable()
    systems, tracker = _Systems(), Tracker(send)
    with suppress(BrokenPipeError):
        while size := int.from_bytes(requests.read(8), "little"):
            batch: Batch = pickle.loads(requests.read(size))
            tracker.begin(batch.helpers)
            _run_batch(batch, systems, tracker, send)
    tracker.close()
    os._exit(0)  # a thread that a user's method left behind must not keep the process alive
