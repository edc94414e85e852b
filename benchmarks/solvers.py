"""Whole solves: multigrid against the peers, threads, and growth with the grid."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.measure import Row, medians, seconds

_PEAK = """
import re, sys, bench
def peak():  # Linux only. Unlike ru_maxrss, it does not start from the parent's.
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
bench.solve(sys.argv[1], "multigrid", 64)
before = peak()
result = bench.solve(sys.argv[1], "multigrid", 2048)
print((peak() - before) / (result.values == result.values).sum())
"""


def _ms(time: float) -> str:
    return f"{time * 1e3:.0f} ms" if time > 0.1 else f"{time * 1e3:.1f} ms"


def against_peers() -> Iterator[Row]:
    races: dict[str, dict[str, float | None]] = {
        "pipe": {"pyamg": 45, "hypre_pfmg": 10, "fft": 1},
        "annulus": {"pyamg": 8, "hypre_pfmg": None, "fft": None},
        "pipe(shape=circle)": {"pyamg": 8, "hypre_pfmg": None},
    }
    for problem, peers in races.items():
        ours, *others = medians(*(seconds(problem, method, 1024) for method in ("multigrid", *peers)), rounds=5)
        for (peer, target), time in zip(peers.items(), others, strict=True):
            yield Row(f"`multigrid`, `{problem}`, 1024²", _ms(ours), f"`{peer}` {_ms(time)}", time / ours, target)
    ours, time = medians(seconds("pipe", "fmg(cycles=1)", 1024), seconds("pipe", "fft", 1024))
    yield Row("one `fmg` pass, `pipe`, 1024²", _ms(ours), f"`fft` {_ms(time)}", time / ours, 1)


def two_threads() -> Iterator[Row]:
    for method, target in (("jacobi", 1.7), ("sor_redblack", 1.7), ("multigrid", 1.5)):
        ratios = {}
        for M in (128, 256, 384, 512, 768, 1024):
            options = {"omega": 1.95, "max_iterations": int(1e9 / M**2)}
            one, two = medians(*(seconds("pipe", method, M, threads=n, **options) for n in (1, 2)))
            ratios[M] = one / two
        yield Row(f"`{method}`, 1024², two threads", _ms(two), f"one thread {_ms(one)}", one / two, target)
        worst = min(ratios, key=ratios.__getitem__)
        yield Row("the same, worst of 128² to 1024²", f"at {worst}²", "one thread", ratios[worst], 0.95)


def scaling() -> Iterator[Row]:
    for problem, path, most in (
        ("pipe", "fast", 100),
        ("annulus", "general", 300),
        ("pipe(shape=circle)", "general", 300),
    ):
        small, large = medians(*(seconds(problem, "multigrid", M) for M in (1024, 4096)), rounds=3)
        each = [f"{time / M**2 * 1e9:.0f} ns a node" for time, M in ((large, 4096), (small, 1024))]
        yield Row(f"`multigrid`, `{problem}`, 4096²", each[0], f"at 1024², {each[1]}", large / small / 16, most=2)
        peak = float(subprocess.check_output([sys.executable, "-c", _PEAK, problem]))
        yield Row(
            f"its peak memory at 2048² ({path} path)", f"{peak:.0f} B an unknown", f"{most} B", peak / most, most=1
        )
