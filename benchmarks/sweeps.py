"""Node updates a second, beside PyAMG, a plain loop and the memory's bandwidth."""

import time
from collections.abc import Callable, Iterator

import numba
import numpy as np

from bench.problems.catalogue import PROBLEMS
from bench.problems.system import System
from benchmarks.measure import Row, medians, solved
from benchmarks.plain import plain_sor

_BYTES_AN_UPDATE = 24  # read u and the rhs, write u


def _ours(problem: str, method: str, M: int, **options: float) -> Callable[[], float]:
    """Million unknowns a second over a real solve: set-up and the exact stopping test included."""
    unknowns = System(PROBLEMS.resolve(problem), M, M).stencil.unknown.sum()

    def rate() -> float:
        result = solved(problem, method, M, omega=1.95, **options)
        return unknowns * result.iterations_run / result.time_run / 1e6

    return rate


def _timed(updates: int, work: Callable[[], object]) -> Callable[[], float]:
    def rate() -> float:
        start = time.perf_counter()
        work()
        return updates / (time.perf_counter() - start) / 1e6

    work()
    return rate


def _pyamg(problem: str, M: int) -> Callable[[], float]:
    from pyamg.relaxation.relaxation import sor

    system = System(PROBLEMS.resolve(problem), M, M)
    x = np.ones(len(system.rhs))  # away from zero, so that no slow denormal number arises
    return _timed(100 * len(x), lambda: sor(system.matrix, x, system.rhs, 1.95, iterations=100))


def against_peers() -> Iterator[Row]:
    for problem, targets in (("square_laplace", (15, 24)), ("annulus", (8, 12)), ("pipe(shape=circle)", (8, 12))):
        *ours, peer = medians(*(_ours(problem, m, 256) for m in ("sor", "sor_redblack")), _pyamg(problem, 256))
        for method, rate, target in zip(("sor", "sor_redblack"), ours, targets, strict=True):
            yield Row(
                f"`{method}`, `{problem}`, 256²", f"{rate:.0f} M/s", f"PyAMG `sor` {peer:.0f} M/s", rate / peer, target
            )
    for colours, method in enumerate(("sor", "sor_redblack"), 1):
        loop = _timed(300 * 255**2, lambda colours=colours: plain_sor(256, 1.95, colours, 0.0, 300))  # type: ignore[misc]
        rate, plain = medians(_ours("square_laplace", method, 256), loop)
        yield Row(
            f"`{method}`, `square_laplace`, 256²",
            f"{rate:.0f} M/s",
            f"plain Numba, no test, {plain:.0f} M/s",
            rate / plain,
        )


@numba.njit
def _stream(u: np.ndarray, g: np.ndarray) -> None:
    for k in range(len(u)):
        u[k] += 0.5 * g[k]


def large_grids() -> Iterator[Row]:
    u, g = np.ones((2, 4096**2))
    small, large, stream = medians(
        _ours("square_laplace", "sor_redblack", 256),
        _ours("square_laplace", "sor_redblack", 4096, max_iterations=320),
        _timed(u.size, lambda: _stream(u, g)),
        rounds=5,
    )
    yield Row(
        "`sor_redblack`, 4096², 320 sweeps", f"{large:.0f} M/s", f"itself at 256², {small:.0f} M/s", large / small, 0.7
    )
    ours, most = (rate * _BYTES_AN_UPDATE / 1e3 for rate in (large, stream))
    yield Row(
        "the same, at 24 bytes an update", f"{ours:.1f} GB/s", f"streaming u += a·g, {most:.1f} GB/s", ours / most
    )
