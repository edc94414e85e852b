"""The whole of `bench.solve`, from the geometry to the checked quantities, against the timed part of hypre's PFMG."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

import bench
from bench import Cells, Materials, Neumann, Periodic, Problem, Rectangle
from bench.problems.data import Datum
from benchmarks.measure import Row, Solver, discretised, in_turns, ms, peak_memory
from benchmarks.solvers import UPWARDS


def _with_flux(k: Datum) -> Problem:
    return Problem("plate", Rectangle(), k=k, boundary=UPWARDS, quantities={"heat": lambda u: u.flux("y_min")})


def _wave(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.cos(2 * np.pi * x) * (1 + y)


_OWN_PROBLEMS: dict[str, Callable[[], Problem]] = {
    "a smooth k": lambda: _with_flux(lambda x, y: 2 + np.cos(5 * x + 3 * y**2)),
    "the same k, as no formula": lambda: _with_flux(lambda x, y: 2 + np.cos(5 * np.asarray(x) + 3 * y**2)),
    "a disc in Materials": lambda: _with_flux(Materials(1, [(shapely.Point(0.5, 0.5).buffer(0.3, 256), 1000)])),
    "Cells of 1024²": lambda: _with_flux(Cells(np.random.default_rng(0).lognormal(size=(1024, 1024)))),
    "all-Neumann square": lambda: Problem("insulated", Rectangle(), source=_wave, boundary=Neumann(0)),
    "periodic square": lambda: Problem("periodic", Rectangle(), source=_wave, boundary=Periodic()),
}


def problem_named(name: str) -> Problem | str:
    """Return a new copy of one of the problems above, of which nothing is cached yet, or else a built-in's label."""
    return _OWN_PROBLEMS[name]() if name in _OWN_PROBLEMS else name


def _title(name: str) -> str:
    return name if name in _OWN_PROBLEMS else f"`{name}`"


class _WholeCall:
    """Calling it gives the seconds of one `bench.solve`. `timed` has the part of each that a study would record."""

    def __init__(self, name: str, M: int) -> None:
        self._name = name
        self._M = M
        self.timed: list[float] = []
        self()

    def __call__(self) -> float:
        problem = problem_named(self._name)
        started = time.perf_counter()
        result = bench.solve(problem, "multigrid", self._M)
        seconds = time.perf_counter() - started
        assert result.status == "converged", result.message
        self.timed.append(result.time)
        return seconds


class _Race(NamedTuple):
    problem: str
    target: float | None
    M: int = 1024
    peers_problem: str | None = None
    """What PFMG solves, if it cannot take our problem."""


_RACES = (
    _Race("pipe", 3),
    _Race("mixed_plate", 3),
    _Race("pipe(shape=circle)", 2),
    _Race("pipe(shape=birdhouse)", 2),
    _Race("aerofoil", 1.5, peers_problem="mixed_plate"),
    _Race("a smooth k", 1),
    _Race("the same k, as no formula", None),
    _Race("a disc in Materials", 1),
    _Race("Cells of 1024²", 1),
    _Race("mixed_plate", 1, M=128),
)


def against_pfmg() -> Iterator[Row]:
    for name, target, M, peers_problem in _RACES:
        ours = _WholeCall(name, M)
        peer = Solver(discretised(problem_named(peers_problem or name), M), "hypre_pfmg")
        if peer.result.status != "converged":
            yield Row(f"{_title(name)}, {M}²", ms([ours()]), f"PFMG: {peer.result.message}")
            continue
        times, peer_times = in_turns(ours, peer)
        beside = f"PFMG on `{peers_problem}`" if peers_problem else "PFMG"
        took = f"{ms(times)}, of which {ms(ours.timed[1:])} timed"
        yield Row(f"{_title(name)}, {M}²", took, f"{beside} {ms(peer_times)}", peer_times / times, target)


def growth() -> Iterator[Row]:
    """Compare 2048² with 648², which has a tenth of the nodes."""
    sizes = (648, 2048)
    for name in (
        "mixed_plate",
        "pipe(shape=circle)",
        "a disc in Materials",
        "aerofoil",
        "all-Neumann square",
        "periodic square",
    ):
        small, large = in_turns(*(_WholeCall(name, M) for M in sizes), rounds=6)
        yield Row(f"{_title(name)}, 2048²", ms(large), f"648² {ms(small)}", large / small)
        less, more = (peak_memory(problem_named, name, M) for M in sizes)
        yield Row("its peak memory", f"{more / 1e6:,.0f} MB", f"648² {less / 1e6:,.0f} MB", more / less)
