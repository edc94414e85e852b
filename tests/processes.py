"""Real processes on loopback, and what the tests ask of the stores that they write."""

import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

import bench

ROOT = Path(__file__).parent.parent
VARYING = ["time", "time_run", "setup_time", "time_spread", "host", "cpu", "history_record", "solution_record"]


def wait_for(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


def ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def write_study(arguments, before="", name="study.py"):
    # A star would also import the figures' libraries, which takes each process a second or two.
    names = ", ".join(name for name in bench.__all__ if name not in ("analysis", "report", "run", "store"))
    header = "import time\nimport numpy as np\nimport bench\n"
    header += f"from bench import {names}\nfrom scipy.sparse.linalg import spsolve\n"
    Path(name).write_text(f"{header}{before}\nstudy = Study({arguments})\n", encoding="utf-8")
    return name


def plain(store, **options):
    """Read a store as someone without this package would. Any warning fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(store, chunks=None, **options).load()


def converged(store):
    with suppress(bench.InputError):
        return int((bench.store.tasks(bench.store.load(store)).status == "converged").sum())
    return 0


def assert_same_results(first, second):
    xr.testing.assert_equal(*(ds.drop_vars(VARYING, errors="ignore") for ds in (first, second)))


def assert_not_recomputed(before, after):
    """No two runs of a task take the same time to the last bit."""
    kept = before.time.where(before.status == 1).reset_coords(drop=True)
    xr.testing.assert_equal(after.time.reset_coords(drop=True).reindex_like(kept).where(kept.notnull()), kept)


class Processes:
    """Starts processes, each with its output in a file, and ends those that it started."""

    def __init__(self, folder):
        self._folder, self._started = folder, []

    def start(self, *command, cwd=None, **environment):
        log = self._folder / f"process-{len(self._started)}.log"
        environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with log.open("wb") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=cwd,
                env={**os.environ, **environment},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.output = lambda: log.read_text(errors="replace")
        self._started.append(process)
        return process

    def bench(self, *arguments, **environment):
        return self.start(sys.executable, "-m", "bench", *arguments, **environment)

    def scheduler(self, port, *flags, **environment):
        address = ["--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start("dask", "scheduler", *address, *flags, cwd=self.elsewhere(), **environment)
        wait_for(lambda: listening(port))
        return process

    def worker(self, address, *flags, **environment):
        options = ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.start("dask", "worker", address, *options, *flags, cwd=self.elsewhere(), **environment)

    def elsewhere(self):
        """Return a folder from which the study's files cannot be imported."""
        (folder := self._folder / "elsewhere").mkdir(exist_ok=True)
        return folder

    def end(self):
        for process in self._started:
            if process.poll() is None:
                with suppress(psutil.Error):
                    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                        with suppress(psutil.Error):
                            member.kill()
                process.wait()


def finish(process, code=0):
    assert process.wait(180) == code, process.output()
    assert "Traceback" not in process.output(), process.output()
    return process.output()
