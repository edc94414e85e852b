"""What a Dask worker does with a batch: hand it to a runner, and watch the clock and the memory."""

import math
import os
import pickle
import re
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from distributed import get_worker

from bench import machine
from bench.changes.dependencies import UsageReport
from bench.cluster import process
from bench.cluster.messages import Batch, Delivery, Paused, PeerVersion
from bench.ownership import is_own_file
from bench.schema import Outcome
from bench.status import Status

_LOOK, _MOST_PRINTED = 0.1, 40_000
_EARLY_SECONDS = 1.5
"""Finished results wait no longer than this behind a slow task."""
_GRACE = {"warm-up": 10.0, "solve": 2.0}
"""Seconds past the timeout at which a solve that has not stopped by itself is killed."""
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")


def introduce() -> dict[str, Any]:
    return {"code": machine.code(), "machine": machine.identity(), "memory": task_memory()}


def task_memory() -> int:
    """Return the bytes that one task may take."""
    given = os.environ.get("RELAXBENCH_TASK_MEMORY_GB")
    return int(float(given) * 1e9 if given else 0.8 * min(machine.memory(), _own_limit() or math.inf))


def _own_limit() -> int | None:
    with suppress(ValueError):
        return get_worker().memory_manager.memory_limit
    return None


def _out_of_memory(resident: int) -> bool:
    host = psutil.virtual_memory() if resident > machine.memory() // 10 else None
    return resident > task_memory() or (host is not None and host.available < 0.05 * host.total)


def _death(code: int) -> tuple[str, bool]:
    if code >= 0:
        crash = " (an access violation)" * (code == 0xC0000005)  # Windows has no signals
        return f"the task's process exited with code {code}{crash}", False
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    hint = {"SIGSEGV": " (a segmentation fault)", "SIGKILL": " (perhaps for want of memory)"}.get(name, "")
    return f"the task's process was killed by {name}{hint}", name in _FROM_OUTSIDE


def _place(printed: str) -> str:
    """Find the user's line in the stack that Python prints as it crashes."""
    frames = re.findall(r'File "(.*)", line (\d+) in (.*)', printed.partition("Fatal Python error")[2])
    own = (f" ({Path(file).name}, line {line}, in {name})" for file, line, name in frames if is_own_file(file))
    return next((text for text in own if "<string>" not in text), "")


def supervise(request: bytes, key: str) -> bytes | None:
    """Run a pickled batch, and return its pickled delivery, or None if this worker is too small for it."""
    batch: Batch = pickle.loads(request)
    if batch.memory and task_memory() < batch.memory:
        return None
    worker = get_worker()
    worker.log_event(batch.run, {"key": key, "started": worker.address})
    runner = process.take(batch.run, batch.options.threads)
    delivery = Delivery(machine.host(), machine.cpu())
    finished = False
    try:
        runner.send(batch, many=len(batch.tasks) > 16)
        finished = _watch(runner, batch, key, delivery)
        delivery.printed += runner.printed()
    finally:
        if finished:
            process.give_back(runner)
        else:
            runner.close()
    return pickle.dumps(delivery)


def _watch(runner: process.Runner, batch: Batch, key: str, delivery: Delivery) -> bool:
    """Fill in the delivery, and say whether the runner can be used again."""
    worker, timeout = get_worker(), batch.options.timeout or math.inf
    looked, deadline, early = time.monotonic(), math.inf, math.inf
    while True:
        messages, now = runner.receive(_LOOK), time.monotonic()
        for message in messages or ():
            if message is None:
                return True
            if isinstance(message, UsageReport):
                delivery.seen.append(message)
                continue
            if isinstance(message, PeerVersion):
                delivery.peer_version = message.version
                continue
            deadline = now + timeout + _GRACE.get(message, math.inf) if isinstance(message, str) else math.inf
            if message == "begin" and len(batch.tasks) > 1:
                early = now + _EARLY_SECONDS
            if isinstance(message, list):
                delivery.outcomes += [answer for answer in message if isinstance(answer, Outcome)]
                delivery.paused.update(answer for answer in message if isinstance(answer, Paused))
        if messages and now - looked < _LOOK:
            continue
        looked, done = now, len(delivery.outcomes) + len(delivery.paused)
        delivery.printed = (delivery.printed + runner.printed())[-_MOST_PRINTED:]
        # Dask cannot stop a running task, so a cancelled one has to notice.
        state = getattr(worker.state.tasks.get(key), "state", "forgotten")
        if state in ("cancelled", "forgotten") or worker.status.name in ("closing", "closed"):
            return False
        if done == len(batch.tasks):
            if messages is None:
                return False
            continue
        cell = batch.tasks[done][0]
        if messages is None:
            text, outside = _death(runner.kill())
            delivery.crash = (cell, text + _place(delivery.printed), outside)
            delivery.printed = delivery.printed.partition("Fatal Python error")[0]
            return False
        if now > deadline:
            text = f"the timeout of {timeout:g} s passed, and the solver was killed"
            delivery.outcomes.append(Outcome.failed(cell, Status.TIMEOUT, text, time_run=timeout))
            return False
        if _out_of_memory(resident := runner.resident()):
            text = f"out of memory: the task had taken {resident / 1e9:.1f} GB when it was killed"
            delivery.outcomes.append(Outcome.failed(cell, Status.ERROR, text))
            return False
        if now > early:  # by now the runner will start no other task of this batch
            early, delivery.running = math.inf, cell
            worker.log_event(batch.run, {"key": key, "delivery": pickle.dumps(delivery)})
            delivery.running, delivery.printed = None, ""
