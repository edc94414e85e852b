"""How often does the stated uncertainty cover the true error, and is "grid independent" ever false?

Run it as `python -m benchmarks.coverage`. It prints a table in Markdown, and exits with 1 if a verdict was false.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bench
from bench.schema import iteration_error_name
from benchmarks import known_limits
from benchmarks.known_limits import Case

SERIES = ((16, 24, 32, 48, 64, 96, 128, 192, 256), (19, 27, 38, 53, 75, 106, 150, 212))
"""A ladder is three to five successive grids of one series, or of every second one."""
SIZES = sorted(M for series in SERIES for M in series)
ACCURACIES = (0.03, 0.01, 0.001)
_FAMILIES = {family.__name__: family for family in (*known_limits.ORDINARY, *known_limits.HARD)}
_BUILT_IN = "built_in"
_RECORDED = ("unresolved", "off_grid", "corner_offset", "source_offset", "flux_error", "solution_range")


class Draw(NamedTuple):
    """One problem of a family. Workers make it themselves, since its functions cannot be pickled."""

    family: str
    seed: int

    def case(self) -> Case:
        if self.family == _BUILT_IN:
            return known_limits.built_in()[self.seed]
        return _FAMILIES[self.family](np.random.default_rng([self.seed, *self.family.encode()]))


def ladders() -> Iterator[Sequence[int]]:
    for series in SERIES:
        for grids in (series, series[::2], series[1::2]):
            for count in (3, 4, 5):
                yield from (grids[first : first + count] for first in range(len(grids) - count + 1))


def solve_all(case: Case) -> pd.DataFrame:
    """Return what a store would hold of a problem, with a row for each size."""
    rows: list[dict[str, float]] = []
    for M in SIZES:
        try:
            result = bench.solve(case.problem, M=M)
        except bench.InputError:  # the grid has no node in the region
            rows.append({})
            continue
        row = {name: getattr(result, name) for name in _RECORDED}
        rows.append(row | {"q": result.quantities["q"], iteration_error_name("q"): result.quantity_errors["q"]})
        if result.status != "converged":
            rows[-1] = {}
    return pd.DataFrame(rows, pd.Index(SIZES, name="M"))


def judge(case: Case, solved: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each ladder: whether it is flagged, its error and uncertainty, and its verdicts."""
    member = xr.DataArray([np.isin(SIZES, ladder) for ladder in ladders()], dims=("problem", "M"))
    ds = solved.to_xarray().where(member).transpose("problem", "M").assign_coords(problem=np.arange(len(member)))
    errors = (np.abs(ds.q / case.limit - 1) - case.precision).clip(0)
    table = pd.DataFrame({"independent": np.zeros(len(member), int), "false": 0})
    for accuracy in ACCURACIES:
        found = bench.analysis.grid_convergence(ds, "q", accuracy)
        table["independent"] += found.grid_independent.values
        table["false"] += (errors.where(found.coarsest_M <= ds.M) > accuracy).any("M").values
    table["flagged"] = (found.unresolved | found.inexact | (found.points < 3)).values
    table["error"] = (np.abs(found.value / case.limit - 1) - case.precision).clip(0).values
    table["uncertainty"] = np.abs(found.gci_fine * found.value / case.limit).values
    return table


def _measure(draw: Draw) -> pd.DataFrame:
    case = draw.case()
    return judge(case, solve_all(case)).assign(family=draw.family, seed=draw.seed)


def _row(name: str, table: pd.DataFrame) -> str:
    judged = table[~table.flagged]
    covered = judged.uncertainty >= judged.error
    ratio = (judged.uncertainty / judged.error)[judged.error > 0].median()
    cells = [
        name.replace("_", " "),
        f"{len(table):,}",
        f"{table.flagged.mean():.0%}",
        f"{covered.mean():.1%}" if len(judged) else "",
        f"{ratio:.1f}" if np.isfinite(ratio) else "",
        f"{table.independent.sum():,}",
        f"{table.false.sum():,}",
    ]
    return f"| {' | '.join(cells)} |"


def summary(table: pd.DataFrame) -> Iterator[str]:
    yield '| Problems | Ladders | Flagged | Covered | Uncertainty ÷ error | "Grid independent" | False |'
    yield "| --- | --- | --- | --- | --- | --- | --- |"
    is_hard = table.family.isin([family.__name__ for family in known_limits.HARD])
    for name, group in (("All ordinary", table[~is_hard]), ("All with thin features", table[is_hard])):
        yield from (_row(str(family), own) for family, own in group.groupby("family", sort=False))
        yield _row(f"**{name}**", group)


def draws(seeds: Iterable[int]) -> list[Draw]:
    built_in = [Draw(_BUILT_IN, place) for place in range(len(known_limits.built_in()))]
    return built_in + [Draw(family, seed) for family in _FAMILIES for seed in seeds]


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--problems", type=int, default=20, help="random problems of each family (default: 20)")
    parser.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        table = pd.concat(pool.map(_measure, draws(range(options.seed, options.seed + options.problems))))
    print(*summary(table), sep="\n")
    return int(table.false.any())


if __name__ == "__main__":
    raise SystemExit(main())
