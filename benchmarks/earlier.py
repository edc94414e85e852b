"""This checkout against earlier commits of it, each in a process of its own. It needs the history of a Git clone."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, in_turns, ms

_ROOT = Path(__file__).parent.parent
_ROUNDS = 6

_FIRST_ANSWER = """
import time
started = time.perf_counter()
import bench, shapely
disc = bench.Materials(1, [(shapely.Point(0.5, 0.5).buffer(0.3, 256), 1000)])
sides = {"y_min": bench.Dirichlet(1), "y_max": bench.Dirichlet(0), "x": bench.Flux(0)}
result = bench.solve(bench.Problem("disc", bench.Rectangle(), k=disc, boundary=sides), "multigrid", 128)
assert result.status == "converged" and result.flux("y_min") > 0
print(time.perf_counter() - started)
"""
_RED_BLACK = """
import bench
result = bench.solve("square_laplace", "sor_redblack", 4096, omega=1.99, max_iterations=128)
assert result.iterations_run == 128
print(result.time_run)
"""


@contextmanager
def _checkout(commit: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _seconds(script: str, source: Path, cache: str) -> float:
    """Run a script on the source in a folder, with a folder for compiled kernels, and return the number it prints."""
    environment = os.environ | {"PYTHONPATH": str(source), "RELAXBENCH_CACHE": cache}
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=source, env=environment))


def first_answer() -> Iterator[Row]:
    commit = "d781774"

    def cold(source: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return _seconds(_FIRST_ANSWER, source, cache)

    with _checkout(commit) as earlier:
        subprocess.run([sys.executable, "-m", "compileall", "-q", "bench", "kernels"], cwd=earlier, check=True)
        now, then = in_turns(lambda: cold(_ROOT), lambda: cold(earlier), rounds=_ROUNDS)
    work = "a first answer with an empty cache: a disc in `Materials`, 128²"
    yield Row(work, f"{np.median(now):.1f} s", f"commit {commit} {np.median(then):.1f} s", now / then, most=0.5)


def large_red_black() -> Iterator[Row]:
    commit = "7b5a5f2"
    with _checkout(commit) as earlier, tempfile.TemporaryDirectory() as cache:
        contenders = (lambda: _seconds(_RED_BLACK, _ROOT, cache), lambda: _seconds(_RED_BLACK, earlier, cache))
        now, then = in_turns(*contenders, rounds=_ROUNDS)
    yield Row("`sor_redblack`, 4096², 128 sweeps", ms(now), f"commit {commit} {ms(then)}", then / now, 1)
