"""Whole solves: multigrid against the peers, threads, and growth with the grid."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import shapely

from bench import Cells, Dirichlet, Flux, Materials, Neumann, Problem, Rectangle, problems
from benchmarks.measure import Row, Solver, discretised, in_turns, ms, peak_memory
from benchmarks.sweeps import bandwidth

_PEERS = ("hypre_pfmg", "hypre_smg", "hypre_boomeramg", "pyamg")
UPWARDS = {"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)}


def _cracks(k: float) -> Materials:
    rng = np.random.default_rng(0)
    starts, angles = rng.uniform(0, 1, (40, 2)), rng.uniform(0, 2 * np.pi, 40)
    ends = starts + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    return Materials(1, [(line.buffer(0.004), k) for line in shapely.linestrings(np.stack([starts, ends], 1))])


def own(name: str) -> Any:
    """Return one of the benchmark's own problems, or the name of a built-in one."""
    square, rod = Rectangle(), shapely.Point(0.5, 0.5).buffer(0.2, 256)
    islands = [
        (shapely.Point(x, y).buffer(0.07, 64), 1e6) for x in np.arange(0.1, 1, 0.2) for y in np.arange(0.1, 1, 0.2)
    ]
    data: dict[str, dict[str, Any]] = {
        "all-Neumann square": {"source": lambda x, y: np.cos(np.pi * x) * (1 + y), "boundary": Neumann(0)},
        "smooth k": {
            "k": lambda x, y: 1 + np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) / 4,
            "source": -1,
            "boundary": Dirichlet(0),
        },
        "islands": {"k": Materials(1, islands)},
        "veins": {"k": _cracks(1e6)},
        "barriers": {"k": _cracks(1e-6)},
        "veins of 1e5": {"k": _cracks(1e5)},
        "barriers of 1e5": {"k": _cracks(1e-5)},
        "pore image": {"k": Cells(problems.random_medium("two_phase").k.values < 2)},  # type: ignore[union-attr]
        "insulated wall": {"domain": Rectangle(bodies={"rod": rod}), "boundary": UPWARDS | {"rod": Flux(0)}},
        "c = -25": {"c": -25, "boundary": Dirichlet(lambda x, y: np.cos(5 * x))},
        "c = -144": {"c": -144, "boundary": Dirichlet(lambda x, y: np.cos(12 * x))},
    }
    given: Any = {"domain": square, "boundary": UPWARDS} | data.get(name, {})
    return Problem(name, **given) if name in data else name


def _title(name: str) -> str:
    return f"`{name}`" if isinstance(own(name), str) else name


def _race(name: str, target: float | None, M: int = 1024) -> Iterator[Row]:
    """Race against the fastest peer that converges. One run of each of the two that lead on 256² picks it."""

    def leaders(system: Any, names: Iterable[str]) -> list[Solver]:
        peers = (Solver(system, name, max_iterations=100) for name in names)
        return sorted((peer for peer in peers if peer.result.status == "converged"), key=lambda peer: peer.result.time)

    system, likely = discretised(own(name), M), [peer.name for peer in leaders(discretised(own(name), 256), _PEERS)]
    ours, rivals = Solver(system, "multigrid"), (leaders(system, likely[:2]) or leaders(system, likely[2:]))[:1]
    rivals += [fft for fft in [Solver(system, "fft")] if fft.result.status == "converged"]
    times, *others = in_turns(ours, *rivals)
    took = f"{ms(times)}, {ours.result.iterations:.0f} iterations"
    work = _title(name) if M == 1024 else f"{_title(name)}, {M}²"
    if not rivals or rivals[0].name == "fft":
        yield Row(work, took, "no peer converges in 100 iterations")
    for rival, other in zip(rivals, others, strict=True):
        yield Row(work, took, f"`{rival.name}` {ms(other)}", other / times, 1 if rival.name == "fft" else target)


def against_peers() -> Iterator[Row]:
    targets: dict[str, float | None] = {"pipe": 8}
    targets |= dict.fromkeys(
        ["mixed_plate", "heated_cylinder", "annulus", "pipe(shape=circle)", "pipe(shape=birdhouse)", "cylinder_flow"], 8
    )
    targets |= dict.fromkeys(
        ["smooth k", "random_medium", "random_medium(kind=two_phase)", "islands", "veins", "barriers", "pore image"], 5
    )
    targets |= dict.fromkeys(["rotated_anisotropy", "double_glazing", "insulated wall"], 3)
    for name, target in targets.items():
        yield from _race(name, target)
    for name in ("veins of 1e5", "barriers of 1e5"):
        for M in (1024, 500):
            yield from _race(name, 5, M)


def against_the_square() -> Iterator[Row]:
    square = Solver(discretised("pipe", 1024), "multigrid")
    for name, most in (("aerofoil", 3), ("all-Neumann square", 3), ("c = -25", None), ("c = -144", None)):
        ours = Solver(discretised(own(name), 1024), "multigrid")
        times, base = in_turns(ours, square)
        yield Row(
            _title(name),
            f"{ms(times)}, {ours.result.iterations:.0f} iterations",
            f"`pipe` {ms(base)}",
            times / base,
            most=most,
        )


def two_threads() -> Iterator[Row]:
    cases = [("pipe", method, 1024, 1.7) for method in ("jacobi", "sor_redblack")]
    cases += [
        (name, "multigrid", 2048, 1.5) for name in ("pipe", "mixed_plate", "annulus", "pipe(shape=circle)", "smooth k")
    ]
    for name, method, M, target in cases:
        system = discretised(own(name), M)
        one, two = in_turns(*(Solver(system, method, 1.95, threads=count, max_iterations=500) for count in (1, 2)))
        yield Row(f"`{method}`, {_title(name)}, {M}², two threads", ms(two), f"one thread {ms(one)}", one / two, target)


def scaling() -> Iterator[Row]:
    # The bytes that a cycle moves for each node of the finest grid, by a count of its passes over the arrays.
    for name, path, moved in (
        ("pipe", "geometric", 56),
        ("mixed_plate", "shared records", 80),
        ("smooth k", "per node", 210),
    ):
        solver = Solver(discretised(own(name), 2048), "multigrid")
        times, stream = in_turns(solver, bandwidth())
        rates = moved * 2048**2 * solver.result.iterations / times / 1e9
        work = f"{_title(name)} ({path}), 2048², at {moved} bytes a node a cycle"
        yield Row(work, f"{np.median(rates):.0f} GB/s", f"streaming {np.median(stream):.0f} GB/s", rates / stream)
        peak = peak_memory(own, name, 2048) / 2049**2
        yield Row("its peak memory", f"{peak:.0f} B an unknown", "150 B", peak / 150, most=1)


def iterations() -> Iterator[Row]:
    sizes = (128, 257, 509, 1021, 2048)
    for name in (
        "mixed_plate",
        "annulus",
        "pipe(shape=circle)",
        "aerofoil",
        "smooth k",
        "random_medium",
        "random_medium(kind=two_phase)",
        "barriers",
        "rotated_anisotropy",
        "double_glazing",
    ):
        counts = [Solver(discretised(own(name), M), "multigrid").result.iterations for M in sizes]
        yield Row(
            f"{_title(name)}, iterations at M = {', '.join(map(str, sizes))}",
            ", ".join(f"{count:.0f}" for count in counts),
        )
