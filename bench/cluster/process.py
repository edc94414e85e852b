"""A worker's handle on one runner process: start it, exchange messages with it, measure its memory, and kill it.

The code that runs inside that process is in `runner`. Its three standard streams are used like this:

    stdin    a pipe that carries batches to the runner
    stdout   a pipe that carries messages back; a thread here reads it, so that waiting on it can time out
    stderr   a temporary file, which collects all that the tasks print, to either stream
"""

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

from bench.cluster.messages import Batch, RunnerMessage, encode_message, pop_messages

_BOOT_SCRIPT = """import gc, json, sys
gc.disable()
sys.path[:] = json.loads(sys.argv.pop())
from bench.cluster.runner import main
main(int(sys.argv.pop()))"""
"""A runner's program. Its arguments are the worker's process id, and the worker's `sys.path` as JSON.

The garbage collector is off while the libraries are imported, which is quicker. `main` turns it on again.
"""
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
"""The environment variables that limit the threads of the numerical libraries."""
_MAX_OUTPUT_BYTES = 20_000
"""If more than this was printed since the output was last taken, only the end of it is passed on."""

_READ_BYTES = 1 << 20
"""The most that is read from the pipe at once."""
_MANY_TASKS = 16
_SMALL_READ_BYTES = 1 << 15
_READ_PAUSE_SECONDS = 0.005
"""In a batch of more than `_MANY_TASKS`, the reading thread pauses after a small read, so that messages pile up.

Waking for each tiny task would cost as much as the task. The three values are tuned.
"""

_STARTUP_SECONDS = 5
_STARTUP_TREE_MAX_AGE = 0.3
_TREE_MAX_AGE = 1
"""For how many seconds a list of the runner's child processes serves to measure memory.

It is renewed more often during `_STARTUP_SECONDS`, when a launcher may not yet have started the real Python.
"""

# On Linux a runner is killed when the *thread* that started it ends (see `runner._die_with_worker`). So one thread,
# which lasts as long as this process, starts them all.
_starter_thread = ThreadPoolExecutor(1, thread_name_prefix="runner-starter")


def new_session_options() -> dict[str, Any]:
    """Return Popen's keywords for a process that neither Ctrl-C nor the closing of the terminal reaches."""
    windows_flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0)
    return {"creationflags": windows_flags} if windows_flags else {"start_new_session": True}


def _runner_environment(threads: int) -> dict[str, str]:
    environment = dict(os.environ)
    # Dask's nanny sets this threshold, which makes NumPy several times slower, and so falsifies the timings.
    environment.pop("MALLOC_TRIM_THRESHOLD_", None)
    for name in _THREAD_VARIABLES:
        environment[name] = str(threads)
    environment["OMP_WAIT_POLICY"] = "PASSIVE"  # idle OpenMP threads sleep, and do not spin
    environment["PYTHONIOENCODING"] = "utf-8"
    return environment


class Runner:
    """Starts a runner process whose tasks may use `threads` threads.

    A runner caches problems and methods by their labels, so it serves only the submission `run_id`.
    """

    def __init__(self, run_id: str, threads: int) -> None:
        self.run_id = run_id
        environment = _runner_environment(threads)
        self._output_file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (`close` closes it)
        self._tree: list[psutil.Process] = []
        self._tree_listed_at = -math.inf
        search_path = json.dumps([str(entry) for entry in sys.path])
        command = [sys.executable, "-c", _BOOT_SCRIPT, str(os.getpid()), search_path]

        def start() -> subprocess.Popen[bytes]:
            return subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._output_file,
                env=environment,
                **new_session_options(),
            )

        self._process = _starter_thread.submit(start).result()
        assert self._process.stdin and self._process.stdout
        self._to_runner = self._process.stdin
        self._from_runner = self._process.stdout
        self._started_at = time.monotonic()
        self.idle_since = self._started_at
        """When the runner was last handed to `runner_pool`, by `time.monotonic`."""

        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # from the reading thread to `receive`
        self._undecoded = bytearray()
        self._has_many_tasks = False
        threading.Thread(target=self._read_pipe, daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, batch: Batch) -> None:
        """Hand the runner a batch. If the runner is dead, that shows in `receive`."""
        self._has_many_tasks = len(batch.tasks) > _MANY_TASKS
        with suppress(OSError):
            self._to_runner.write(encode_message(batch))
            self._to_runner.flush()

    def receive(self, timeout: float) -> list[RunnerMessage] | None:
        """Wait up to `timeout` seconds for data, and return the messages that it completes, which may be none.

        Return None once the process has ended, and all that it sent has been received.
        """
        # This is asked before the wait, so that what the process wrote just before it ended has time to arrive.
        had_ended = not self.alive
        try:
            self._undecoded += self._chunks.get(timeout=timeout)
        except queue.Empty:
            return None if had_ended else []
        return pop_messages(self._undecoded)

    def take_output(self) -> str:
        """Return what the process has printed since the last call, and empty the file that holds it."""
        size = os.fstat(self._output_file.fileno()).st_size
        if not size:
            return ""
        self._output_file.seek(max(size - _MAX_OUTPUT_BYTES, 0))
        text = self._output_file.read(_MAX_OUTPUT_BYTES).decode(errors="replace")
        text = text.replace("\0", "")  # a write that races with the truncation can leave a gap of zeros
        # The process shares this file's position, so it goes on writing from the start.
        self._output_file.seek(0)
        self._output_file.truncate()
        if size <= _MAX_OUTPUT_BYTES:
            return text
        whole_lines = text.partition("\n")[2]
        return "…\n" + whole_lines

    def resident_bytes(self) -> int:
        """Return the resident memory, in bytes, of the process and all that it has started."""
        is_starting = time.monotonic() - self._started_at <= _STARTUP_SECONDS
        total = 0
        for member in self._process_tree(max_age=_STARTUP_TREE_MAX_AGE if is_starting else _TREE_MAX_AGE):
            with suppress(psutil.Error):
                total += member.memory_info().rss
        return total

    def kill(self) -> int:
        """End the process and all that it has started, and return its exit code. It may be dead already."""
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            # Windows cannot kill a group. The children of a dead process cannot be listed, so the last list serves.
            for member in reversed(self._process_tree(max_age=0 if self.alive else math.inf)):
                with suppress(psutil.Error):
                    member.kill()
        with suppress(OSError):
            self._process.kill()
            self._to_runner.close()
        return self._process.wait()

    def close(self) -> None:
        """Kill the process, and delete its output."""
        self.kill()
        self._output_file.close()

    def shut_down(self, timeout: float) -> None:
        """Ask an idle runner to clean up and end, by closing its input. After `timeout` seconds it is killed."""
        with suppress(OSError, subprocess.TimeoutExpired):
            self._to_runner.close()
            self._process.wait(timeout)
        self.close()

    def _read_pipe(self) -> None:
        """Queue all that the runner sends, until it closes the pipe. This runs in a thread of its own."""
        with self._from_runner as pipe:
            while chunk := os.read(pipe.fileno(), _READ_BYTES):
                self._chunks.put(chunk)
                if self._has_many_tasks and len(chunk) < _SMALL_READ_BYTES:
                    time.sleep(_READ_PAUSE_SECONDS)

    def _process_tree(self, max_age: float) -> list[psutil.Process]:
        """Return the process and its descendants, listing them anew if the last list is `max_age` seconds old.

        In a virtual environment on Windows, the process is only a launcher, and the real Python is its child.
        """
        if time.monotonic() - self._tree_listed_at >= max_age:
            with suppress(psutil.Error):
                root = psutil.Process(self._process.pid)
                listed_at = time.monotonic()
                self._tree = [root, *root.children(recursive=True)]
                self._tree_listed_at = listed_at
        return self._tree
