"""A user's method that goes wrong costs only its own task."""

from pathlib import Path

import bench
from tests.processes import assert_not_recomputed, plain, write_study

FAULTY = """
import ctypes, os
@bench.method
def faulty(system, tolerance, omega):
    print("chatter")
    fault = None if os.path.exists("mended") and omega != 1.2 else omega
    if fault == 1.1:
        raise RuntimeError("broken on purpose")
    while fault == 1.2:
        time.sleep(0.1)
    if fault == 1.3:
        ctypes.string_at(0)
    if fault == 1.4:
        os._exit(7)
    hoard = []
    while fault == 1.5 and len(hoard) < 200:
        hoard.append(np.ones(2_000_000))
        time.sleep(0.01)
    return spsolve(system.matrix, system.rhs), 1
"""


def test_faults_are_contained_and_errors_retried(cli, monkeypatch):
    monkeypatch.setenv("RELAXBENCH_TASK_MEMORY_GB", "0.7")
    monkeypatch.setattr("bench.cluster.worker._GRACE_SECONDS", {"warm-up": 1.0, "solve": 1.0})
    study = write_study("'pipe', ['sor', faulty], 8, omega=np.arange(100, 170, 2) / 100, timeout=3", FAULTY)
    cli("submit", study, code=1)
    before = plain("results/study.zarr")
    failed = bench.store.tasks(before).query("status != 'converged'")
    assert failed.omega.tolist() == [1.1, 1.2, 1.3, 1.4, 1.5]
    assert failed.status.tolist() == ["error", "timeout", "error", "error", "error"]
    for message, words in zip(
        failed.message, ["on purpose", "timeout of 3", "SIGSEGV", "code 7", "memory"], strict=True
    ):
        assert words in message
    assert "RuntimeError: broken on purpose" in cli("status", "results/study.zarr").out
    Path("mended").touch()
    assert "4 to run" in cli("submit", study).out
    assert_not_recomputed(before, plain("results/study.zarr"))
