"""The whole service, as processes: start-up, tiny tasks, and workers."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
from distributed import get_worker

import bench
from bench.cluster.connect import local
from bench.cluster.messages import Delivery
from bench.schema import Outcome
from benchmarks.measure import Row, Solver, discretised, in_turns

_EMPTY_FUTURES = """
from distributed import Client, LocalCluster
if __name__ == "__main__":
    cluster = LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1, silence_logs=50)
    with cluster, Client(cluster) as client:
        client.gather(client.map(abs, range(100_000)))
"""
_BARE = """
import bench
print(bench.solve("square_laplace", "sor_redblack", 128, omega=1, repeats=20).time)
"""


class _Run(NamedTuple):
    seconds: float
    peak: int
    ds: Any = None


def _python(*arguments: str) -> _Run:
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return _Run(time.perf_counter() - started, peak)


def _submit(axes: str, *flags: str) -> _Run:
    with tempfile.TemporaryDirectory() as folder:
        study, store = Path(folder, "study.py"), f"{folder}/store.zarr"
        study.write_text(f"import numpy as np\nfrom bench import Study\nstudy = Study('square_laplace', {axes})")
        return _python("-m", "bench", "submit", str(study), "--store", store, *flags)._replace(
            ds=bench.store.load(store)
        )


def whole_scan() -> Iterator[Row]:
    axes = "['sor', 'sor_redblack'], [32, 64, 128], omega=np.arange(150, 200) / 100"
    contenders = (lambda: _submit(axes).seconds, lambda: _python("-m", "benchmarks.plain").seconds)
    in_turns(*contenders, rounds=1)  # fills both compile caches
    ours, plain = in_turns(*contenders, rounds=6)
    beside = f"plain loops on futures {np.median(plain):.1f} s"
    yield Row("whole `submit` of a 300-task ω scan", f"{np.median(ours):.1f} s", beside, plain / ours, 6)


def tiny_tasks() -> Iterator[Row]:
    few, many = (_submit(f"'sor', 8, omega=np.linspace(1, 1.9, {count})") for count in (10_000, 100_000))
    dask = _python("-c", _EMPTY_FUTURES).seconds
    work, took = "`submit` of 100,000 tasks on 8 × 8", f"{many.seconds:.1f} s"
    yield Row(work, took, f"as many empty futures {dask:.0f} s", dask / many.seconds, 4)
    yield Row("the same", took, f"10,000 tasks {few.seconds:.1f} s", many.seconds / few.seconds, most=12)
    yield Row("its driver's peak memory", f"{many.peak / 1e6:.0f} MB", "1 GB", many.peak / 1e9, most=1)


def _bare(processes: int) -> float:
    """Return the seconds that bare processes, all at once, each take over the same solves."""
    running = [subprocess.Popen([sys.executable, "-c", _BARE], stdout=subprocess.PIPE) for _ in range(processes)]
    return max(float(process.communicate()[0]) for process in running)


def workers() -> Iterator[Row]:
    axes = "'sor_redblack', 128, omega=np.linspace(1, 1.1, 480)"
    one, two = (_submit(axes, "--workers", count) for count in "12")
    work, took = "a compute-bound study, two workers", f"{two.seconds:.1f} s"
    yield Row(work, took, f"one worker {one.seconds:.1f} s", one.seconds / two.seconds, 1.8)
    single, double = in_turns(lambda: _bare(1), lambda: _bare(2), rounds=3)
    yield Row("the machine's own gain from a second bare process", "", "", 2 * single / double)
    times, system = two.ds.time.squeeze()[::24], discretised("square_laplace", 128)
    contenders = [Solver(system, "sor_redblack", omega) for omega in times.omega.values]
    total, alone = float(times.sum()), np.median(in_turns(*contenders, rounds=3), 1).sum()
    work = "`time` of 20 of its tasks, on two workers"
    yield Row(work, f"{total:.2f} s", f"`bench.solve` alone {alone:.2f} s", total / alone, most=1.15)


def busy_slots() -> Iterator[Row]:
    """Run eight workers of eight threads, which sleep where they would hand a task to a runner."""
    spans: list[tuple[float, float]] = []

    def supervise(request: bytes, key: str) -> bytes:
        batch, started = pickle.loads(request), time.monotonic()
        get_worker().log_event(batch.run, {"key": key, "started": get_worker().address})
        time.sleep(1)
        spans.append((started, time.monotonic()))
        outcome = Outcome.failed(batch.tasks[0][0], bench.Status.SKIPPED, "simulated")._replace(wall=1.0)
        return pickle.dumps(Delivery("", "", [outcome]))

    study = bench.Study("square_laplace", "sor", 8, omega=np.linspace(1, 1.9, 64 * 20))
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("bench.cluster.worker.supervise", supervise),
        local(8, 8) as client,
    ):
        bench.run(study, f"{folder}/store.zarr", client)
    starts, ends = np.array(spans).T
    busy = (ends - starts).sum() / 64 / (ends.max() - starts.min())
    yield Row("64 simulated slots, 1,280 tasks of one second", f"{busy:.0%} busy", "", np.array([busy]), 0.9)


def startup() -> Iterator[Row]:
    for command in ("--help", "list"):
        [times] = in_turns(lambda command=command: _python("-m", "bench", command).seconds)  # type: ignore[misc]
        yield Row(f"`python -m bench {command}`", f"{np.median(times):.2f} s", "1 s", times, most=1)
