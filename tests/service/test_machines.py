"""Batch systems, damaged caches, and the processes of Windows, by emulation."""

import os
import sys
from pathlib import Path

import psutil
import pytest
import threadpoolctl

import bench
from bench import machine
from bench.cluster import process
from bench.methods import libhypre
from tests.processes import converged, ended, finish, wait_for, write_study

posix = pytest.mark.skipif(sys.platform == "win32", reason="it emulates with POSIX means")
NORM = "import numpy as n, kernels.norms as k; print('sum', k.squared_change(n.ones((2, 3)), n.zeros((2, 3)), False))"
FAILING = "import errno, {0}\ndef fail(*arguments):\n    raise OSError(errno.{2}, 'emulated')\n{0}.{1} = fail\n"


@posix
def test_a_damaged_or_full_cache_and_failing_locks(processes, here):
    def run(before=""):
        assert "sum 6.0" in finish(processes.start(sys.executable, "-c", before + NORM, RELAXBENCH_CACHE="cache"))

    run(FAILING.format("pathlib", "Path.write_bytes", "EDQUOT"))
    assert not list(here.glob("cache/**/*.nbc"))
    run(FAILING.format("fcntl", "flock", "ENOSYS"))
    [entry] = here.glob("cache/**/*.nbc")
    for content in (b"", entry.read_bytes()[:-300] + bytes(300)):
        entry.write_bytes(content)
        run(FAILING.format("fcntl", "flock", "ENOLCK"))
        assert entry.read_bytes() != content


@pytest.mark.parametrize(
    "variable", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_CPU_NAME": "generic"}], ids=["off", "generic"]
)
@pytest.mark.slow
def test_numba_turned_off_and_a_processor_with_narrow_vectors(processes, variable):
    script = "import bench\nfor m in 'sor', 'multigrid': print(bench.solve('annulus', m, 64).iterations)"
    out = finish(processes.start(sys.executable, "-c", script, RELAXBENCH_CACHE="cache", **variable))
    assert out.split() == [str(bench.solve("annulus", m, 64).iterations) for m in ("sor", "multigrid")]


@pytest.mark.parametrize(
    "files",
    [
        {"/proc/self/cgroup": "0::/slurm/job_1/step_0\n", "/sys/fs/cgroup/slurm/job_1/memory.max": "5000\n"},
        {
            "/proc/self/cgroup": "3:cpu:/\n4:memory:/job/task\n",
            "/sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000",
        },
        {"/sys/fs/cgroup/memory.max": "5000"},
    ],
)
def test_the_limit_of_a_nested_control_group(monkeypatch, files):
    monkeypatch.setattr(machine, "_read_or_empty", lambda path: files.get(path, "max" * ("sys" in path)))
    assert machine.memory.__wrapped__() == 5000


@posix
def test_the_limit_that_slurm_sets_on_a_process(processes):
    script = (
        "import resource as r; r.setrlimit(r.RLIMIT_RSS, (10**9, 10**9)); import bench; print(bench.machine.memory())"
    )
    assert finish(processes.start(sys.executable, "-c", script)).strip() == "1000000000"


def test_hypre_under_srun(processes):
    launcher = {"SLURM_JOB_ID": "1", "SLURM_STEP_ID": "0", "SLURM_NODELIST": "localhost", "SLURM_PROCID": "0"}
    script = "import bench; print(bench.solve('pipe', 'hypre_pfmg', 16).status)"
    out = finish(processes.start(sys.executable, "-c", script, **launcher, SLURM_JOBID="1", PMI_RANK="0"))
    assert out.split()[-1] == bench.solve("pipe", "hypre_pfmg", 16).status


def test_a_hypre_that_aborts_is_skipped_with_the_reason(monkeypatch):
    monkeypatch.setattr("ctypes.util.find_library", lambda name: "libHYPRE.so")
    monkeypatch.setattr(libhypre, "_TRIAL", "import sys; sys.exit('MPI_ABORT was invoked')")
    monkeypatch.setattr(libhypre, "_library_or_reason", libhypre._library_or_reason.__wrapped__)
    result = bench.solve("pipe", "hypre_smg", 16)
    assert result.status == "skipped" and "MPI_ABORT" in result.message


def test_threads_bind_a_peers_blas():
    seen = set()

    @bench.method
    def looking(system, tolerance):
        from scipy.sparse.linalg import spsolve

        seen.clear()
        seen.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return spsolve(system.matrix, system.rhs), 1

    with threadpoolctl.threadpool_limits(2):
        bench.solve("pipe", looking, 4, threads=1)
        assert seen <= {1} and {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} <= {2, 1}


@pytest.fixture
def launcher(here):
    """Like a Windows venv's python.exe, it starts the real Python as its child."""
    Path("python").write_text(f'#!/bin/sh\nexec 3<&0\n"{sys.executable}" "$@" <&3 &\nwait $!\n')
    Path("python").chmod(0o755)
    return str(here / "python")


@posix
def test_detaching_through_a_launcher_starts_one_driver(processes, launcher):
    Path("sitecustomize.py").write_text(f"import sys\nsys.executable = {launcher!r}\n")
    counting = "print('loaded', file=open('loads.log', 'a'))"
    study = write_study("'pipe', 'direct', 4", counting)
    path = os.pathsep.join(filter(None, (".", os.environ.get("PYTHONPATH"))))
    assert "background" in finish(
        processes.start(launcher, "-m", "bench", "submit", study, "--detach", PYTHONPATH=path)
    )
    wait_for(lambda: converged("results/study.zarr") and not Path("results/study.zarr/run/driver.json").exists())
    assert Path("loads.log").read_text() == "loaded\n"


@posix
def test_the_memory_guard_and_the_kill_reach_through_a_launcher(launcher, monkeypatch):
    monkeypatch.setattr(sys, "executable", launcher)
    monkeypatch.delattr(os, "killpg")
    runner = process.Runner("run", 1)
    try:
        wait_for(lambda: runner.resident_bytes() > 5e7)
        [real] = psutil.Process(runner._process.pid).children()
    finally:
        runner.close()
    wait_for(lambda: ended(real), 10)
