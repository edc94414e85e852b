"""Start, feed, and end runner processes."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import psutil

from bench.cluster.messages import frame, unframe

_BOOT = """import gc, json, sys
gc.disable()
sys.path[:] = json.loads(sys.argv.pop())
from bench.cluster.runner import main
main()"""
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_IDLE_SECONDS = 30
# A runner dies with the thread that started it, so one lasting thread starts them all.
_starter = ThreadPoolExecutor(1, thread_name_prefix="runner-starter")
_idle: list["Runner"] = []
_guard = threading.Lock()


class Runner:
    """A runner process, which serves one run."""

    def __init__(self, run: str, threads: int) -> None:
        # Dask's nanny sets a malloc threshold that makes NumPy several times slower, and timings false.
        environment = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
        environment.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)), OMP_WAIT_POLICY="PASSIVE")
        command = [sys.executable, "-c", _BOOT, json.dumps([str(entry) for entry in sys.path])]
        self._process: Any = _starter.submit(
            lambda: subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
            )
        ).result()
        self.run, self.idle_since = run, time.monotonic()
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._buffer, self._gather = bytearray(), False
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with self._process.stdout as pipe:
            while chunk := os.read(pipe.fileno(), 1 << 20):
                self._chunks.put(chunk)
                if self._gather and len(chunk) < 1 << 15:
                    time.sleep(0.005)  # waking for each tiny task would cost as much as the task

    def send(self, batch: Any, many: bool) -> None:
        self._gather = many
        with suppress(OSError):  # a dead runner shows in `receive`
            self._process.stdin.write(frame(batch))
            self._process.stdin.flush()

    def receive(self, timeout: float) -> list[Any] | None:
        """Return the messages that have arrived, or None once the process has ended."""
        ended = self._process.poll() is not None
        try:
            self._buffer += self._chunks.get(timeout=timeout)
        except queue.Empty:
            return None if ended else []
        return unframe(self._buffer)

    def resident(self) -> int:
        try:
            return psutil.Process(self._process.pid).memory_info().rss
        except psutil.Error:
            return 0

    def kill(self) -> int:
        """End the process and any that it started, and return its exit code."""
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL) if hasattr(os, "killpg") else self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        return self._process.wait()

    def dismiss(self) -> None:
        """Let an idle runner clean up and end."""
        with suppress(OSError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(0.5)
        self.kill()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None


def take(run: str, threads: int) -> Runner:
    with _guard:
        for runner in _idle:
            if runner.run == run and runner.alive:
                _idle.remove(runner)
                return runner
    return Runner(run, threads)


def give_back(runner: Runner) -> None:
    runner.idle_since = time.monotonic()
    with _guard:
        if not any(thread.name == "runner-reaper" for thread in threading.enumerate()):
            threading.Thread(target=_reap, name="runner-reaper", daemon=True).start()
        _idle.append(runner)


def dismiss(run: str | None = None) -> None:
    """End a run's idle runners, and all that have been idle for long."""
    with _guard:
        old = [r for r in _idle if r.run == run or time.monotonic() - r.idle_since > _IDLE_SECONDS]
        _idle[:] = [runner for runner in _idle if runner not in old]
    for runner in old:
        runner.dismiss()


def _reap() -> None:
    while True:
        time.sleep(_IDLE_SECONDS / 6)
        dismiss()
