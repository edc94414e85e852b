"""Start, feed, and end runner processes."""

import json
import math
import os
import queue
import signal
import subprocess
import sys
import tempfile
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
main(int(sys.argv.pop()))"""
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_IDLE_SECONDS = 30
_MOST_PRINTED = 20_000
"""Bytes of a batch's output that are passed on: its last ones."""
# A runner dies with the thread that started it, so one lasting thread starts them all.
_starter = ThreadPoolExecutor(1, thread_name_prefix="runner-starter")
_idle: list["Runner"] = []
_guard = threading.Lock()


def apart() -> dict[str, Any]:
    """Return Popen's options for a process that the terminal's Ctrl-C and closing do not reach."""
    flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0)
    return {"creationflags": flags} if flags else {"start_new_session": True}


class Runner:
    """A runner process, which serves one run."""

    def __init__(self, run: str, threads: int) -> None:
        # Dask's nanny sets a malloc threshold that makes NumPy several times slower, and timings false.
        environment = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
        environment.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)), OMP_WAIT_POLICY="PASSIVE")
        environment.update(PYTHONIOENCODING="utf-8")
        self._output = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._family: tuple[float, list[psutil.Process]] = (-math.inf, [])
        command = [sys.executable, "-c", _BOOT, str(os.getpid()), json.dumps([str(entry) for entry in sys.path])]
        self._process: Any = _starter.submit(
            lambda: subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._output, env=environment, **apart()
            )
        ).result()
        self.run = run
        self.idle_since = self._born = time.monotonic()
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

    def printed(self) -> str:
        """Take what the process has printed. It shares this file's position, so it goes on from the start."""
        if not (size := os.fstat(self._output.fileno()).st_size):
            return ""
        self._output.seek(max(size - _MOST_PRINTED, 0))
        text = self._output.read(_MOST_PRINTED).decode(errors="replace").replace("\0", "")
        self._output.seek(0)
        self._output.truncate()
        return text if size <= _MOST_PRINTED else "…\n" + text.partition("\n")[2]

    def _members(self, age: float) -> list[psutil.Process]:
        """Return the process and all below it. In a Windows venv it is only a launcher of the real Python."""
        if time.monotonic() - self._family[0] >= age:
            with suppress(psutil.Error):
                first = psutil.Process(self._process.pid)
                self._family = (time.monotonic(), [first, *first.children(recursive=True)])
        return self._family[1]

    def resident(self) -> int:
        total = 0
        for member in self._members(age=1 if time.monotonic() - self._born > 5 else 0.3):
            with suppress(psutil.Error):
                total += member.memory_info().rss
        return total

    def kill(self) -> int:
        """End the process and any that it started, and return its exit code."""
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            for member in reversed(self._members(age=0 if self.alive else math.inf)):
                with suppress(psutil.Error):
                    member.kill()
        with suppress(OSError):
            self._process.kill()
            self._process.stdin.close()
        return self._process.wait()

    def close(self) -> None:
        self.kill()
        self._output.close()

    def dismiss(self) -> None:
        """Let an idle runner clean up and end."""
        with suppress(OSError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(0.5)
        self.close()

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
