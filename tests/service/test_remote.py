"""Clusters and stores that are somewhere else: a scheduler's address, TLS, S3, and the compose file."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

import bench
from bench.store.files import open_files
from tests.processes import ROOT, converged, finish, free_port, listening, plain, wait_for, write_study

HELPED = """
import physics
@bench.method
def mine(system, tolerance):
    import os, tools.solvers
    assert "MALLOC_TRIM_THRESHOLD_" not in os.environ
    return tools.solvers.solve(system), 1
plate = Problem("plate", Rectangle(), boundary=Dirichlet(physics.plane), exact=physics.plane)
"""


@pytest.mark.slow
def test_workers_need_no_files_but_the_same_code_and_tls_works(processes, here):
    from distributed import Security

    keys = Security.temporary()
    Path("key.pem").write_text(keys.tls_client_key + keys.tls_client_cert)
    tls = {
        f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT": str(here / "key.pem")
        for role in ("SCHEDULER", "WORKER", "CLIENT")
    }
    tls |= {
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(here / "key.pem"),
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
    }
    port = free_port()
    address = f"tls://127.0.0.1:{port}"
    processes.scheduler(port, "--protocol", "tls", **tls)

    Path("project/tools").mkdir(parents=True)
    Path("project/physics.py").write_text("def plane(x, y):\n    return x + 2 * y\n")
    Path("project/tools/__init__.py").touch()
    Path("project/tools/solvers.py").write_text(
        "from scipy.sparse.linalg import spsolve\ndef solve(system):\n    return spsolve(system.matrix, system.rhs)\n"
    )
    study = write_study("plate, [mine, 'multigrid'], [8, 16], tolerance=1e-12", HELPED, "project/study.py")
    for package in ("bench", "kernels"):
        shutil.copytree(ROOT / package, here / "other" / package)
    with open("other/kernels/norms.py", "a") as file:
        file.write("VERSION = 2\n")
    stranger = processes.worker(address, "--no-nanny", PYTHONPATH=str(here / "other"), **tls)
    wait_for(lambda: "Registered to" in stranger.output())
    assert "relaxbench source" in finish(processes.bench("submit", study, "--scheduler", address, **tls), 2)

    worker = processes.worker(address, **tls)
    wait_for(lambda: "Registered to" in worker.output())
    assert "it gets no tasks" in finish(processes.bench("submit", study, "--scheduler", address, **tls))
    assert converged("results/study.zarr") == 4 and plain("results/study.zarr").error_max.max() < 1e-10


def test_an_unreachable_scheduler(cli, monkeypatch):
    monkeypatch.setattr("bench.cluster.connect._CONNECT_SECONDS", 1)
    study = write_study("'pipe', 'sor', 8")
    for address in (f"tcp://127.0.0.1:{free_port()}", "smoke://127.0.0.1:1"):
        assert f"cannot reach the scheduler at {address}" in cli("submit", study, "--scheduler", address, code=2).err
    assert not Path("results").exists()


def test_run_on_a_given_client_and_exclusively(here, monkeypatch):
    from bench.cluster.connect import local

    @bench.method
    def alone(system, tolerance, omega):
        import time

        from scipy.sparse.linalg import spsolve

        os.mkdir("busy")
        time.sleep(0.03)
        os.rmdir("busy")
        return spsolve(system.matrix, system.rhs), 1

    with local(2, 1) as client:
        ds = bench.run(bench.Study("pipe", alone, [4, 6, 8], omega=[1, 1.2, 1.4], exclusive=True), "a.zarr", client)
        assert int((ds.status == 1).sum()) == 9 and client.status == "running"
        client.cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        monkeypatch.setenv("RELAXBENCH_WORKER_WAIT_SECONDS", "0.5")
        with pytest.raises(RuntimeError, match="no usable worker"):
            bench.run(bench.Study("pipe", "sor", 8), "b.zarr", client)


@pytest.mark.slow
def test_a_store_on_s3(processes, cli, s3):
    store = f"{s3}/scan[1].zarr"

    stuck = "@bench.method\ndef stuck(system, tolerance):\n    time.sleep(600)"
    driver = processes.bench(
        "submit", write_study("'square_laplace', ['sor', stuck], 6, omega=1.5", stuck), "--store", store, "--workers", 2
    )
    wait_for(lambda: converged(store), pause=0.5)
    assert "another submit" in cli("submit", "study.py", "--store", store, code=2).err
    driver.kill()
    driver.wait()
    grown = write_study("'square_laplace', 'sor', 6, omega=[1.9, 1.5]")
    assert "1 to run" in cli("submit", grown, "--store", store).out
    assert bench.store.load(store).iterations.sel({"method": "sor"}).values.ravel().tolist() == [30, 181]
    assert open_files(store).get("run/driver.json") is None
    assert "Not running" in cli("status", store).out
    assert "missing/a.zarr" in cli("submit", grown, "--store", "s3://missing/a.zarr", code=2).err


def test_the_documented_worker_command_gives_each_process_one_thread():
    assert re.findall(r"--nworkers (\S+)", (ROOT / "docs/cluster.md").read_text("utf-8"))[0] == "-1"


COMPOSE = ROOT / "docker-compose.yml"


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_compose_file_is_valid():
    resolved = subprocess.check_output(["docker-compose", "--profile", "submit", "-f", COMPOSE, "config"])
    assert set(yaml.safe_load(resolved)["services"]) == {"scheduler", "worker", "submit", "jupyter"}


@pytest.mark.slow
def test_the_compose_commands_run_as_processes(processes, here):
    text = COMPOSE.read_text()
    published = [port for service in yaml.safe_load(text)["services"].values() for port in service.get("ports", ())]
    assert len(published) == 3 and all(port.startswith("127.0.0.1:") for port in published)
    assert "home:/home/bench" in yaml.safe_load(text)["services"]["jupyter"]["volumes"]
    assert "\nUSER bench\n" in (ROOT / "Dockerfile").read_text()

    ports = {port: str(free_port()) for port in ("8786", "8787", "8790", "8888")}
    text = re.sub("|".join(ports), lambda match: ports[match[0]], text)
    services = yaml.safe_load(text.replace("0.0.0.0", "127.0.0.1").replace("//scheduler", "//127.0.0.1"))["services"]
    Path("jupyter_server_config.py").write_text("c.ServerApp.allow_root = True")  # the image's user is not root
    private = {f"JUPYTER_{name}_DIR": str(here) for name in ("CONFIG", "RUNTIME", "DATA")}
    for name in ("scheduler", "worker", "jupyter"):
        processes.start(*shlex.split(services[name]["command"]), **services[name]["environment"], **private)
    for name, port in (("scheduler", "8787"), ("worker", "8790"), ("jupyter", "8888")):
        wait_for(lambda port=port: listening(int(ports[port])))
        finish(processes.start(*services[name]["healthcheck"]["test"][1:], no_proxy="127.0.0.1"))
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{ports['8787']}/status") as page:
        assert b"bokeh" in page.read() and "[dashboard," in (ROOT / "Dockerfile").read_text()
    submit = services["submit"]
    output = finish(processes.start(*shlex.split(submit["entrypoint"]), *submit["command"], **submit["environment"]))
    assert "sor on square_laplace is best at ω = 1.95" in output
    best = plain("results/omega_scan.zarr").iterations.idxmin("omega")
    assert best.sel({"problem": "annulus", "method": "sor_redblack", "M": 64, "N": 64}) == 1.93
