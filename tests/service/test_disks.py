"""Shared disks, clocks, and the file systems of Windows and macOS, by emulation."""

import errno
import json
import os
import shutil
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import bench
from bench import InputError, Study
from bench.store import liveness, paths
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from tests.processes import converged, finish, plain, wait_for, write_study

STORE = "results/study.zarr"
GATED = """
import os
@bench.method
def gated(system, tolerance):
    while system.M == 4 and not os.path.exists("go"):
        time.sleep(0.05)
    return spsolve(system.matrix, system.rhs), 1
"""
ANOTHER_NODE = """
import fcntl, socket, sys, time
fcntl.flock = lambda *arguments: None
socket.gethostname = lambda: "node2"
real, time.time = time.time, lambda: real() - 3600
from bench.cli import main
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no flock")
def test_a_driver_on_another_node_with_another_time_is_alive(processes, cli):
    driver = processes.start(sys.executable, "-c", ANOTHER_NODE, "submit", write_study("'pipe', gated, [4, 6]", GATED))
    wait_for(lambda: converged(STORE), pause=0.2)
    assert "on node2" in cli("submit", "study.py", code=2).err and "Running" in cli("status", STORE).out
    Path("go").touch()
    finish(driver)
    assert converged(STORE) == 2


def leave_heartbeat(files, **changes):
    note = liveness.describe_this_driver(files, "0" * 32) | {"beat": time.time(), "place": "elsewhere"} | changes
    files.put(paths.HEARTBEAT, json.dumps(note).encode())


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(liveness, "STALE_SECONDS", 0.4)
    monkeypatch.setattr(liveness, "_SHORT_WATCH_SECONDS", 0.4)


@pytest.mark.parametrize("note", [None, "dead", "ahead", "empty"])
def test_of_many_who_try_at_once_one_gets_the_store(here, quick, note):
    if note == "empty":
        Files(STORE).put(paths.HEARTBEAT, b"")
    elif note:
        leave_heartbeat(Files(STORE), beat=time.time() + 3600 * (note == "ahead"))
    outcomes, barrier = [], threading.Barrier(6)

    def contend():
        try:
            with Lease(Files(STORE)):
                outcomes.append("held")
                barrier.wait(30)
        except InputError:
            outcomes.append("refused")
            barrier.wait(30)

    threads = [threading.Thread(target=contend) for _ in range(6)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert sorted(outcomes) == ["held", *["refused"] * 5] and os.listdir(f"{STORE}/run") == ["zarr.json"]


def test_a_driver_that_was_succeeded_cannot_write(here, quick, monkeypatch):
    monkeypatch.setattr("bench.store.lock.BEAT_SECONDS", 100)  # as if it were suspended
    with Lease(old := Files(STORE)):
        monkeypatch.setattr(liveness, "_pid_namespace", lambda: "another node")
        with Lease(new := Files(STORE)):
            new.put("time/c", b"new")
            with pytest.raises(OSError):
                old.put("time/c", b"old")
    assert new.get("time/c") == b"new"


@pytest.mark.parametrize("ticks", [True, False], ids=["linux", "elsewhere"])
@pytest.mark.slow
def test_a_step_of_the_clock_leaves_a_driver_alive(processes, cli, monkeypatch, ticks):
    driver = processes.bench("submit", write_study("'pipe', gated, 4", GATED))
    wait_for(lambda: "to run" in driver.output())
    real = psutil.Process.create_time
    with monkeypatch.context() as patch:
        patch.setattr(psutil.Process, "create_time", lambda process: real(process) + 3)
        if not ticks:
            patch.setattr(liveness, "_start_ticks", lambda pid: None)
        assert "Running" in cli("status", STORE).out and "another submit" in cli("submit", "study.py", code=2).err
        assert "cancelled" in cli("cancel", STORE).out
    finish(driver, 1)


def test_replacing_is_tried_again_and_odd_places_work(here, monkeypatch):
    real, refused = os.replace, set()

    def replace(source, target):
        if source not in refused:
            refused.add(source)
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    Path("my scan[1].zarr").mkdir()
    Path("my scan[1].zarr/.DS_Store").touch()
    bench.run(Study("pipe", "direct", 4), (here / "my scan[1].zarr").as_uri())
    assert converged("my scan[1].zarr") == 1 and len(refused) > 50


def test_a_copy_of_a_running_store_is_not_locked(here, quick):
    with Lease(Files(STORE)):
        shutil.copytree(STORE, "copy.zarr", ignore=shutil.ignore_patterns("*.partial"))
        with Lease(open_files("copy.zarr")) as lease:
            assert not lease.stop_reason


@pytest.mark.parametrize("names", [("Q", "q"), ("m",), ("Time",)])
def test_names_that_differ_only_in_case(here, names):
    quantities = {name: lambda result, k=k: k for k, name in enumerate(names)}
    study = Study(
        bench.Problem("p", bench.Rectangle(), boundary=bench.Dirichlet(0), quantities=quantities), "direct", 4
    )
    Path("blind.zarr").mkdir()
    if not Path("BLIND.ZARR").exists():
        Path("BLIND.ZARR").symlink_to("blind.zarr")
        if len(names) == 2:
            with pytest.warns(UserWarning, match="differ only in letter case"):
                bench.run(study, "seeing.zarr")
            assert (plain("seeing.zarr").Q.item(), plain("seeing.zarr").q.item()) == (0, 1)
    with pytest.raises(InputError, match=f'"{names[0]}".* differ only in letter case'):
        bench.run(study, "blind.zarr")
    assert not os.listdir("blind.zarr")
