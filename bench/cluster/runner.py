"""The process in which tasks run. A worker can kill it, and survives whatever it does.

It reads batches from standard input, and reports each step on what was its standard output.
"""

import ctypes
import functools
import gc
import math
import os
import pickle
import signal
import sys
import tempfile
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bench.cluster.messages import Batch, frame
from bench.errors import describe
from bench.problems.system import System
from bench.schema import HISTORY_STEPS, MEASURED, Outcome, shift_name, stored_name
from bench.solving.attempt import Attempt
from bench.solving.harness import Harness
from bench.solving.result import Result
from bench.status import CODES, Status

BATCH_SECONDS = 1.0
"""After this long, the rest of a batch goes back to the driver."""
_CACHED_NODES = 2_000_000
_load = functools.lru_cache(maxsize=256)(pickle.loads)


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


def _kept(result: Result, items: tuple[str, ...]) -> dict[str, dict[str, np.ndarray]]:
    kept: dict[str, dict[str, np.ndarray]] = {}
    if "history" in items:
        kept["history"] = dict(zip(("iteration", "residual", "probe"), result.trace(HISTORY_STEPS), strict=True))
    if "solution" in items:
        kept["solution"] = result.drawn()
    return kept


def _run_task(batch: Batch, task: tuple[Any, ...], systems: _Systems, send: Callable[[Any], None]) -> None:
    cell, problem, M, N, omega, tolerance = task
    started = time.perf_counter()
    try:
        system, method = systems.get(batch, problem, M, N), _load(batch.method)
        harness = Harness(system, method, omega, tolerance, batch.options)
        if batch.options.timeout:
            harness.announce = send
        # A large state takes longer to save, so it is saved less often.
        due = time.perf_counter() + batch.checkpoint_seconds * (1 + M * N / 1e6)
        resume = Attempt.decode(batch.states[cell]) if cell in batch.states else None
        result = harness.run(resume, lambda: time.perf_counter() > due)
        if isinstance(result, Attempt):
            return send((cell, result.encode()))
        kept = {} if math.isnan(result.iterations_run) else _kept(result, batch.options.keep)
        outcome = Outcome(
            cell,
            CODES[result.status],
            _storable(result.message),
            tuple([float(getattr(result, name)) for name in MEASURED]),
            _quantities(result),
            result.time_samples,
            kept,
            time.perf_counter() - started,
        )
    except Exception as error:
        outcome = Outcome.failed(cell, Status.ERROR, _storable(describe(error)))
    send(outcome)


def _quantities(result: Result) -> dict[str, float]:
    """Return the quantities and their iteration errors, by the names of their variables."""
    values = {stored_name(name): value for name, value in result.quantities.items()}
    return values | {shift_name(stored_name(name)): shift for name, shift in result.quantity_errors.items()}


def _storable(message: str) -> str:
    return message[:2000].encode(errors="backslashreplace").decode()


def _tie_to_parent() -> None:
    """On Linux: die with the worker even when stuck in C, and be the first choice when memory runs out."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")


def main() -> None:
    _tie_to_parent()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a user's method prints must not reach the replies

    def send(message: Any) -> None:
        replies.write(frame(message))
        replies.flush()

    gc.freeze()  # it was off while the libraries were imported
    gc.enable()
    systems, folder = _Systems(), None
    with suppress(BrokenPipeError):
        while size := int.from_bytes(requests.read(8), "little"):
            batch: Batch = pickle.loads(requests.read(size))
            if batch.helpers and folder is None:
                folder = tempfile.TemporaryDirectory(prefix="relaxbench-")
                for name, source in batch.helpers.items():
                    (path := Path(folder.name, name)).parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(source)
                sys.path.insert(0, folder.name)
            deadline = time.perf_counter() + BATCH_SECONDS
            send("begin")
            for task in batch.tasks:
                _run_task(batch, task, systems, send)
                if time.perf_counter() > deadline:
                    break
            sys.stdout.flush()
            send(None)
    if folder:
        folder.cleanup()
    os._exit(0)  # a thread that a user's method left behind must not keep the process alive
