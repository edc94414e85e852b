"""Dask holds the queue: clusters that grow and shrink, their limits, and their links."""

import contextlib
import json
import logging
import os
import re
import socket
import sys
import threading
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import bench
from bench import InputError, Study
from bench.cluster.connect import local
from tests.processes import converged, finish, free_port, wait_for, write_study

LOOPBACK = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


def sleeper(seconds):
    def nap(system, tolerance, omega):
        from scipy.sparse.linalg import spsolve

        with open("naps.log", "a") as log:
            log.write(json.dumps([time.time(), os.getpid(), system.M, omega]) + "\n")
        time.sleep(seconds)
        return spsolve(system.matrix, system.rhs), 1

    return bench.method(nap)


def naps():
    return [json.loads(line) for line in Path("naps.log").read_text().splitlines()]


def omegas(count):
    return 1 + np.arange(count) / 1000


@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks(here, threads):
    with (
        LocalCluster(n_workers=0, threads_per_worker=threads, processes=False, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="200ms", target_duration="2s")
        ds = bench.run(Study("pipe", sleeper(0.5), 4, omega=omegas(36), threads=threads), "s.zarr", client)
        assert (ds.status == 1).all() and len({pid for _, pid, _, _ in naps()}) == 3
        wait_for(lambda: not client.nthreads(), 30)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="its jobs are shell scripts")
def test_dask_jobqueue(here):
    from dask_jobqueue.local import LocalCluster as Jobs

    extra = ["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"]
    scheduler = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Jobs(cores=1, memory="2GB", scheduler_options=scheduler, worker_extra_args=extra) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum_jobs=0, maximum_jobs=2, interval="300ms")
        ds = bench.run(Study("pipe", [sleeper(0.5), "sor"], 8, omega=omegas(50)), "s.zarr", client)
        assert (ds.status == 1).all() and len({pid for _, pid, _, _ in naps()}) == 2
        wait_for(lambda: not client.nthreads(), 60)


@pytest.mark.slow
def test_the_long_tasks_go_first_and_the_scheduler_sees_the_progress(here):
    states, ended = [], threading.Event()
    with local(1) as client:

        def watch():
            while not ended.wait(0.1):
                prefix = client.cluster.scheduler.task_prefixes.get("relaxbench")
                with contextlib.suppress(AttributeError, RuntimeError):
                    states.append(dict(prefix.states))

        threading.Thread(target=watch).start()
        try:
            bench.run(Study("pipe", sleeper(0.15), [8, 230, 290], omega=omegas(4)), "s.zarr", client)
        finally:
            ended.set()
    order = [M for _, _, M, _ in naps()]
    assert order == sorted(order, reverse=True)
    assert any(state["queued"] > 2 and state["memory"] > 1 for state in states)


@pytest.mark.slow
def test_a_task_that_kills_its_worker_is_blamed_alone(processes):
    killer = """
import os
@bench.method
def killer(system, tolerance, omega):
    if omega == 1.1:
        os.kill(os.getppid(), 9)
        time.sleep(9)
    return spsolve(system.matrix, system.rhs), 1
"""
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    processes.scheduler(port)
    processes.worker(address)
    study = write_study("'pipe', killer, 4, omega=[1.1, 1.2, 1.3, 1.4]", killer)
    finish(processes.bench("submit", study, "--scheduler", address), 1)
    assert bench.store.tasks("results/study.zarr").status.tolist() == ["error", *["converged"] * 3]


def test_a_worker_offers_only_its_own_memory(here):
    refused = pytest.raises(InputError, match="has 0.8 GB for a task")
    with (
        # The worker counts all of pytest's memory as its own, and once paused it would never answer.
        dask.config.set({"distributed.worker.memory.pause": False}),
        LocalCluster(n_workers=1, processes=False, memory_limit="1GB", **LOOPBACK) as cluster,
        Client(cluster) as client,
        refused,
        pytest.warns(UserWarning),
    ):
        bench.run(Study("pipe", "direct", 1024), "s.zarr", client)


def test_a_local_run_prints_its_dashboard(processes):
    gated = "import os\n@bench.method\ndef gated(system, tolerance):\n    time.sleep(60)"
    driver = processes.bench("submit", write_study("'pipe', gated, 4", gated))
    address = wait_for(lambda: re.search(r"Dashboard: (http://127\.0\.0\.1:\d+/status)", driver.output()))[1]
    assert b"bokeh" in build_opener(ProxyHandler({})).open(address).read()


def _relay(source, sink, rate):
    with contextlib.suppress(OSError), sink:
        while chunk := source.recv(16384):
            sink.sendall(chunk)
            time.sleep(len(chunk) / rate)


@pytest.mark.slow
def test_a_slow_link_to_the_scheduler(processes):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    processes.scheduler(port)
    processes.worker(address, "--no-nanny")
    with socket.create_server(("127.0.0.1", 0)) as link:

        def serve():
            with contextlib.suppress(OSError):
                while near := link.accept()[0]:
                    far = socket.create_connection(("127.0.0.1", port))
                    for ends in ((near, far), (far, near)):
                        threading.Thread(target=_relay, args=(*ends, 10e6 / 8), daemon=True).start()

        threading.Thread(target=serve, daemon=True).start()
        study = write_study("'pipe', 'fft', 1024, keep='solution'")
        finish(processes.bench("submit", study, "--scheduler", f"tcp://127.0.0.1:{link.getsockname()[1]}"))
    assert converged("results/study.zarr") == 1
