"""Choose the tasks by which methods are compared on each problem, and rank them by time.

`wording.methods` puts the outcome into sentences and a table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.store.reader import tasks


class Race(NamedTuple):
    """The methods that converged on one problem and grid."""

    problem: str
    M: int
    N: int
    runs: pd.DataFrame
    """One task for each method, fastest first."""
    leaders: int
    """How many runs there are up to the last whose time cannot be told from the fastest. It is 1 for a clear win."""


def _on_largest_grid(runs: pd.DataFrame) -> pd.DataFrame:
    M, N = runs.loc[(runs.M * runs.N).idxmax(), ["M", "N"]]
    return runs[(runs.M == M) & (runs.N == N)]


def _methods_on_same_grid(runs: pd.DataFrame) -> pd.Series:
    """Count, for each task, the methods that ran on its grid."""
    return runs.groupby(["M", "N"]).method.transform("size")


def races(ds: xr.Dataset) -> Iterator[Race]:
    """Yield a race for each problem, on the largest grid on which two or more methods converged.

    The dataset has one ω and one tolerance.
    """
    for problem, runs in tasks(ds).query("status == 'converged'").groupby("problem", sort=False):
        contested = runs[_methods_on_same_grid(runs) > 1]
        if contested.empty:
            continue
        ranked = _on_largest_grid(contested).sort_values("time")
        times = ranked.time.to_numpy()
        spreads = ranked.time_spread.to_numpy()
        ties_with_fastest = ~noise.differ(times[0], spreads[0], times, spreads)
        last_tie = int(ties_with_fastest.nonzero()[0][-1])
        yield Race(str(problem), ranked.M.iloc[0], ranked.N.iloc[0], ranked, leaders=last_tie + 1)


def side_by_side(ds: xr.Dataset) -> pd.DataFrame:
    """Return one task for each problem and method, converged or not.

    It is on the largest of the grids that the most methods ran. A method that did not run that grid is shown on its
    own largest one.
    """
    frame = tasks(ds).query("status not in ('pending', 'skipped')")
    chosen = []
    for _, runs in frame.groupby("problem", sort=False):
        method_counts = _methods_on_same_grid(runs)
        common = _on_largest_grid(runs[method_counts == method_counts.max()])
        chosen.append(common)
        others = runs[~runs.method.isin(common.method)]
        for _, method_runs in others.groupby("method", sort=False):
            chosen.append(_on_largest_grid(method_runs))
    return pd.concat(chosen).sort_index() if chosen else frame
