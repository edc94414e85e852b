"""Kill real processes. The resumed store must equal an undisturbed run's, with nothing stored run again."""

import json
import random
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import bench
from bench.cluster import connect
from bench.study.loader import load
from tests.processes import (
    assert_not_recomputed,
    assert_same_results,
    converged,
    ended,
    finish,
    free_port,
    plain,
    wait_for,
    write_study,
)

STORE = "results/study.zarr"
PACED = """
import os
@bench.method
def paced(system, tolerance, omega):
    # Each call takes a ticket, and waits while there is none, so that a run is always caught unfinished.
    while not os.path.exists(os.path.join(folder := os.environ.get("TICKETS", "tickets"), "unlimited")):
        try:
            os.remove(os.path.join(folder, os.listdir(folder)[0]))
            break
        except (IndexError, FileNotFoundError):
            time.sleep(0.02)
    time.sleep(0.01)
    return spsolve(system.matrix, system.rhs), round(100 * omega)
"""
AXES = "['square_laplace', 'annulus'], ['sor', 'gauss_seidel', paced], {}, omega=np.arange(100, 200, 4) / 100"


def allow(count=None):
    Path("tickets").mkdir(exist_ok=True)
    for name in ["unlimited"] if count is None else range(count):
        Path("tickets", str(name)).touch()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("undisturbed"))
        allow()
        bench.run(load(Path(write_study(AXES.format([8, 12]), PACED))), STORE)
        return plain(STORE)


def progress(than):
    wait_for(lambda: converged(STORE) > than, pause=0.2)
    return bench.store.load(STORE)


@pytest.mark.slow
def test_the_driver_is_killed_at_random_moments(processes, undisturbed):
    moments, snapshots = random.Random(5), []

    def kill(driver):
        runners = psutil.Process(driver.pid).children()
        driver.kill()
        driver.wait()
        wait_for(lambda: all(map(ended, runners)))
        snapshots.append(plain(STORE))

    allow(20)
    driver = processes.bench("submit", write_study(AXES.format(12), PACED))
    progress(0)
    time.sleep(moments.uniform(0, 0.5))
    kill(driver)
    for _ in range(2):  # while it writes the grown layout
        written = set(Path(STORE).glob("*/c*"))
        driver = processes.bench("submit", write_study(AXES.format([8, 12]), PACED))
        wait_for(lambda written=written: set(Path(STORE).glob("*/c*")) != written, pause=0.001)
        time.sleep(moments.uniform(0, 0.03))
        kill(driver)
    allow(20)
    driver = processes.bench("submit", "study.py")
    progress(converged(STORE))
    time.sleep(moments.uniform(0, 1.5))
    kill(driver)
    allow()
    finish(processes.bench("submit", "study.py"))
    assert_same_results(plain(STORE), undisturbed)
    for snapshot in snapshots:
        assert_not_recomputed(snapshot, plain(STORE))


@pytest.mark.slow
def test_workers_die_and_join_and_the_scheduler_restarts(processes, here, undisturbed):
    port, environment = free_port(), {"TICKETS": str(here / "tickets")}
    address, scheduler = f"tcp://127.0.0.1:{port}", processes.scheduler(port)
    workers = [processes.worker(address, "--no-nanny", **environment) for _ in range(2)]
    allow(20)
    driver = processes.bench("submit", write_study(AXES.format([8, 12]), PACED), "--scheduler", address)
    first = progress(0)
    for worker in workers:
        worker.kill()
    allow(20)
    processes.worker(address, **environment)
    wait_for(lambda: not any(Path("tickets").iterdir()))
    second = bench.store.load(STORE)
    scheduler.kill()
    scheduler.wait()
    processes.scheduler(port)
    processes.worker(address, "--no-nanny", **environment)
    allow()
    assert "reconnecting" in finish(driver)
    assert_same_results(plain(STORE), undisturbed)
    for snapshot in (first, second):
        assert_not_recomputed(snapshot, plain(STORE))


def test_reconnecting_waits_through_a_port_that_drops_connections(processes):
    def drop_one_and_restart():
        with dying:
            dying.accept()[0].close()
        processes.scheduler(port)

    dying = socket.create_server(("127.0.0.1", 0))
    port = dying.getsockname()[1]
    with ThreadPoolExecutor() as background:
        restart = background.submit(drop_one_and_restart)
        with connect.remote(f"tcp://127.0.0.1:{port}", restarting=True) as client:
            assert client.nthreads() == {}
        restart.result()


def test_ctrl_c_one_writer_detach_status_and_cancel(processes, cli, undisturbed):
    def status():
        return json.loads(cli("status", STORE, "--json").out)

    allow(20)
    driver = processes.bench("submit", write_study(AXES.format([8, 12]), PACED))
    first = progress(0)
    sockets = [c.laddr.ip for c in psutil.Process(driver.pid).net_connections() if c.status == "LISTEN"]
    assert set(sockets) == {"127.0.0.1"}
    assert f"process {driver.pid}" in cli("submit", "study.py", code=2).err
    assert status()["running"] and (plain(STORE).status == 0).any()
    driver.send_signal(signal.SIGINT)
    assert "submit again to resume" in finish(driver, 130)

    assert "background" in finish(processes.bench("submit", "study.py", "--detach"))
    try:
        assert "Running: process" in cli("status", STORE).out
    finally:
        assert "cancelled" in cli("cancel", STORE).out
    assert not status()["running"] and sum(status()["counts"].values()) == 2 * 2 * (25 + 1 + 25)
    assert "M is 1" in finish(processes.bench("submit", write_study("'pipe', 'sor', 1", name="bad.py"), "--detach"), 2)
    allow()
    cli("submit", "study.py")
    assert status()["counts"] == {"converged": 204}
    assert_same_results(plain(STORE), undisturbed)
    assert_not_recomputed(first, plain(STORE))


@pytest.mark.slow
def test_a_long_solve_resumes_from_its_checkpoint(processes):
    from bench.solving.attempt import Attempt

    def saved():
        try:
            return max(Attempt.decode(f.read_bytes()).iterations for f in Path(STORE, "run/checkpoints").iterdir())
        except (OSError, ValueError):
            return 0

    study = write_study("'annulus', 'jacobi', 160, tolerance=1e-12")
    driver = processes.bench("submit", study, RELAXBENCH_CHECKPOINT_SECONDS="0.05")
    wait_for(saved, pause=0.01)
    driver.kill()
    driver.wait()
    # Marking the time spent so far shows that the next run goes on from here.
    [file] = Path(STORE, "run/checkpoints").iterdir()
    checkpoint = Attempt.decode(file.read_bytes())
    checkpoint.time += 1000
    file.write_bytes(checkpoint.encode())
    finish(processes.bench("submit", study))
    ds, unbroken = plain(STORE), bench.solve("annulus", "jacobi", 160, tolerance=1e-12)
    assert (ds.iterations.item(), ds.residual.item()) == (unbroken.iterations, unbroken.residual)
    assert ds.time.item() > 1000 and not saved()
