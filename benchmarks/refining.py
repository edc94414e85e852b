"""How often does `refine` reach its accuracy, and how often does its uncertainty cover the true error?

Run it as `python -m benchmarks.refining`. It prints a table in Markdown, and exits with 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import bench
from benchmarks.turned_limits import TURNED

FAMILIES = {family.__name__: family for family in TURNED}
_LEAST_COVERED = 0.95
_LEAST_REACHED = 0.9
_LARGEST_ERROR = 2
"""An answer that is reached may be off by less than this many times the accuracy."""


class Outcome(NamedTuple):
    """The error and the uncertainty are shares of the true limit."""

    family: str
    reached: bool
    error: float
    uncertainty: float
    nodes: int


def measure(family: str, seed: int, accuracy: float, max_nodes: int) -> Outcome:
    case = FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
    answer = bench.refine(case.problem, accuracy, max_nodes)
    error = max(abs(answer.value["q"] / case.limit - 1) - case.precision, 0)
    finest = answer.steps[-1]
    return Outcome(
        family, answer.reached, error, answer.uncertainty["q"] / abs(case.limit), (finest.M + 1) * (finest.N + 1)
    )


def _row(name: str, table: pd.DataFrame, accuracy: float) -> str:
    reached = table[table.reached]
    cells = [
        name.replace("_", " "),
        f"{len(table)}",
        f"{len(reached)}",
        f"{(table.error <= table.uncertainty).sum()}",
        f"{reached.error.max() / accuracy:.2f}" if len(reached) else "",
        f"{table.nodes.median():,.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def summary(table: pd.DataFrame, accuracy: float) -> Iterator[str]:
    yield "| Family | Problems | Reached | Covered | Worst error ÷ accuracy | Median nodes |"
    yield "| --- | --- | --- | --- | --- | --- |"
    yield from (_row(str(family), own, accuracy) for family, own in table.groupby("family", sort=False))
    yield _row("**All**", table, accuracy)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.refining", description=__doc__)
    parser.add_argument("--problems", type=int, default=13, help="random problems of each family (default: 13)")
    parser.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--accuracy", type=float, default=0.001, help="(default: 0.001)")
    parser.add_argument("--max-nodes", type=int, default=300_000, help="(default: 300000)")
    options = parser.parse_args()
    draws = [(family, seed) for family in FAMILIES for seed in range(options.seed, options.seed + options.problems)]
    work = partial(measure, accuracy=options.accuracy, max_nodes=options.max_nodes)
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(work, *zip(*draws, strict=True)))
    print(*summary(table, options.accuracy), sep="\n")
    is_covered = (table.error <= table.uncertainty).mean() >= _LEAST_COVERED
    is_right = (table.error[table.reached] < _LARGEST_ERROR * options.accuracy).all()
    return int(not (is_covered and is_right and table.reached.mean() >= _LEAST_REACHED))


if __name__ == "__main__":
    raise SystemExit(main())
