"""Which method is fastest on each problem?"""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.store.reader import tasks


class Race(NamedTuple):
    """A problem's converged tasks on one grid, fastest first. The first `leaders` cannot be told from the fastest."""

    problem: str
    M: int
    N: int
    runs: pd.DataFrame
    leaders: int


def _largest(runs: pd.DataFrame) -> pd.DataFrame:
    M, N = runs.loc[(runs.M * runs.N).idxmax(), ["M", "N"]]
    return runs[(runs.M == M) & (runs.N == N)]


def races(ds: xr.Dataset) -> Iterator[Race]:
    """Yield a race on each problem's largest shared grid. The dataset has one ω and one tolerance."""
    for problem, runs in tasks(ds).query("status == 'converged'").groupby("problem", sort=False):
        runs = runs[runs.groupby(["M", "N"]).method.transform("size") > 1]
        if len(runs):
            runs = _largest(runs).sort_values("time")
            time, spread = runs.time.to_numpy(), runs.time_spread.to_numpy()
            close = ~noise.differ(time[0], spread[0], time, spread)
            yield Race(str(problem), runs.M.iloc[0], runs.N.iloc[0], runs, int(close.nonzero()[0][-1]) + 1)


def side_by_side(ds: xr.Dataset) -> pd.DataFrame:
    """Return a task for each problem and method: on the largest grid that most methods ran, or else on its own."""
    chosen = []
    frame = tasks(ds).query("status not in ('pending', 'skipped')")
    for _, runs in frame.groupby("problem", sort=False):
        sharing = runs.groupby(["M", "N"]).method.transform("size")
        common = _largest(runs[sharing == sharing.max()])
        rest = runs[~runs.method.isin(common.method)].groupby("method", sort=False)
        chosen += [common, *(_largest(own) for _, own in rest)]
    return pd.concat(chosen).sort_index() if chosen else frame
