"""Node updates a second, beside PyAMG, pystencils and the memory's bandwidth."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from benchmarks.measure import Row, Solver, discretised, in_turns

_BYTES_AN_UPDATE = 24  # read u and the rhs, write u
_SORS = ("sor", "sor_redblack")


def our_rate(problem: str, method: str, M: int, omega: float = math.nan, **options: Any) -> Callable[[], float]:
    """Million unknowns a second over a real solve: set-up and the exact stopping test included."""
    system = discretised(problem, M)
    solver = Solver(system, method, omega, **options)
    return lambda: system.stencil.unknown.sum() * solver.result.iterations_run / solver() / 1e6


def timed_rate(updates: float, work: Callable[[], object]) -> Callable[[], float]:
    def rate() -> float:
        start = time.perf_counter()
        work()
        return updates / (time.perf_counter() - start) / 1e6

    work()
    return rate


def rate_text(rates: np.ndarray) -> str:
    return f"{np.median(rates):,.0f} M/s"


def _pyamg(problem: str) -> Callable[[], float]:
    from pyamg.relaxation.relaxation import sor

    system = discretised(problem, 256)
    x = np.ones(len(system.rhs))  # away from zero, so that no slow denormal number arises
    return timed_rate(100 * len(x), lambda: sor(system.matrix, x, system.rhs, 1.95, iterations=100))


def against_peers() -> Iterator[Row]:
    cases = [("square_laplace", 32, 10), ("square_laplace", 64, 16), ("annulus", 64, 10)]
    cases += [("square_laplace", 256, 15), ("annulus", 256, 8), ("pipe(shape=circle)", 256, 8)]
    for problem, M, target in cases:
        *ours, peer = in_turns(
            *(our_rate(problem, method, M, repeats=21 if M < 256 else 1) for method in _SORS), _pyamg(problem)
        )
        for method, rates in zip(_SORS, ours, strict=True):
            yield Row(
                f"`{method}`, `{problem}`, {M}²",
                rate_text(rates),
                f"PyAMG `sor` at 256² {rate_text(peer)}",
                rates / peer,
                target,
            )


def _pystencils(M: int, sweeps: int) -> Callable[[], float]:
    """Jacobi with a right-hand side, compiled for this processor, and with no stopping test."""
    import pystencils as ps

    fields: Any = ps.fields(f"old, new, rhs: double[{M + 1}, {M + 1}]", layout="c")
    old, new, rhs = fields
    update = ps.Assignment(new[0, 0], 0.25 * (old[1, 0] + old[-1, 0] + old[0, 1] + old[0, -1]) + rhs[0, 0])
    sweep, (a, b, g) = ps.create_kernel(update).compile(), np.ones((3, M + 1, M + 1))

    def work() -> None:
        for _ in range(sweeps // 2):
            sweep(old=a, new=b, rhs=g)
            sweep(old=b, new=a, rhs=g)

    return timed_rate(sweeps * (M - 1) ** 2, work)


def jacobi() -> Iterator[Row]:
    for M, sweeps, target in ((256, 4000, 1), (1024, 400, 1.5)):
        ours = our_rate("square_laplace", "jacobi", M, max_iterations=sweeps)
        try:
            rates, peer = in_turns(ours, _pystencils(M, sweeps))
        except ImportError:
            yield Row(f"`jacobi`, {M}²", rate_text(*in_turns(ours)), "pystencils is not installed")
        else:
            yield Row(
                f"`jacobi`, `square_laplace`, {M}²",
                rate_text(rates),
                f"pystencils {rate_text(peer)}",
                rates / peer,
                target,
            )


@numba.njit
def _stream(u: np.ndarray, g: np.ndarray) -> None:
    for k in range(len(u)):
        u[k] += 0.5 * g[k]


def bandwidth() -> Callable[[], float]:
    """GB/s of u += a·g, on arrays far larger than the caches."""
    u, g = np.ones((2, 4096**2))
    return timed_rate(u.size * _BYTES_AN_UPDATE / 1e3, lambda: _stream(u, g))


def large_grids() -> Iterator[Row]:
    rates, stream = in_turns(our_rate("square_laplace", "sor_redblack", 4096, 1.95, max_iterations=160), bandwidth())
    ours = rates * _BYTES_AN_UPDATE / 1e3
    yield Row(
        "`sor_redblack`, 4096², at 24 bytes an update",
        f"{np.median(ours):.0f} GB/s",
        f"streaming {np.median(stream):.0f} GB/s",
        ours / stream,
    )
