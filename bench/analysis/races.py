"""Choose the tasks by which methods are compared on each problem, and rank them by time.

`wording.methods` puts the races into sentences and a table, and `bench.report.races` draws them.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.series import Row
from bench.store.reader import tasks

_TIMINGS = ("time", "time_spread", "_time_low", "_time_high")
"""The variables by which `times_differ` judges."""
_FAR_BEHIND = 3
"""A method that takes this many times as long as the fastest does not share the lead, whatever the noise."""
NOT_TRIED = ("pending", "skipped")
"""The statuses of tasks whose method has not had its chance."""


class Race(NamedTuple):
    """The methods on one problem and one grid, at one tolerance."""

    problem: str
    M: int
    N: int
    runs: pd.DataFrame
    """Each method's task on this grid: first those that converged, from the fastest on, and then the rest."""
    elsewhere: pd.DataFrame
    """For each other method, its task on its own largest grid."""

    @property
    def grid(self) -> str:
        return f"{self.M} × {self.N}"

    @property
    def solved(self) -> pd.DataFrame:
        return self.runs[self.runs.status == "converged"]

    @property
    def leaders(self) -> pd.DataFrame:
        """The fastest run, and those whose times cannot be told from its time."""
        return tied_with_first(self.solved)

    @property
    def front_runners(self) -> pd.DataFrame:
        """The runs that share the lead: the leaders, up to the first run that is slower beyond noise.

        A run that ties only because its repeats scatter widely, and is far behind, has no share in it.
        """
        solved = self.solved
        is_near = (solved.time < _FAR_BEHIND * solved.time.min()) | solved.time_spread.isna()
        return solved[np.logical_and.accumulate(solved.index.isin(self.leaders.index) & is_near.to_numpy())]

    @property
    def is_timed(self) -> bool:
        """Whether the times say anything of the lead. They do not if all are too short, or the leaders far apart."""
        front = self.front_runners
        if len(front) <= 1:
            return len(front) == 1
        is_close_lead = len(front) < len(self.solved) and front.time.max() < _FAR_BEHIND * front.time.min()
        spread = 0.0 if front.time_spread.notna().all() else math.nan
        return is_close_lead or bool(noise.measurable(front.time.iloc[0], spread))


def times_differ(first: Row, second: Row) -> bool:
    """Say whether two tasks' times differ beyond noise. Their intervals count too, if `with_intervals` gave any."""
    faster, slower = sorted((first, second), key=lambda task: task["time"])
    intervals_are_apart = faster.get("_time_high", math.nan) < slower.get("_time_low", math.nan)
    # One stray repeat inflates a standard deviation. Intervals that lie apart show that the scatter explains nothing.
    spreads = (0.0, 0.0) if intervals_are_apart else (faster["time_spread"], slower["time_spread"])
    return bool(noise.differ(faster["time"], spreads[0], slower["time"], spreads[1]))


def iterative(runs: pd.DataFrame) -> pd.DataFrame:
    """Drop the tasks of direct solvers. They count as one iteration, but have no convergence factor."""
    return runs[(runs.iterations > 1) | runs.convergence_factor.notna()]


def tied_with_first(runs: pd.DataFrame) -> pd.DataFrame:
    """Keep the first of some converged tasks, and those whose times cannot be told from its time."""
    timings = {name: runs[name].tolist() for name in _TIMINGS if name in runs}
    records = [dict(zip(timings, values, strict=True)) for values in zip(*timings.values(), strict=True)]
    return runs[np.array([not times_differ(records[0], run) for run in records], bool)]


def on_best_grid(runs: pd.DataFrame, preferred: pd.Series) -> pd.DataFrame:
    """Keep the tasks on one grid: the largest of those on which `preferred`, a flag or a count, is greatest."""
    M, N = runs.M.to_numpy(), runs.N.to_numpy()
    best = np.lexsort((M, M * N, preferred.to_numpy()))[-1]  # The last key counts most.
    return runs[(M[best] == M) & (N[best] == N)]


def _race(problem: str, runs: pd.DataFrame) -> Race:
    grids = [runs.M, runs.N]
    has_winner = (runs.status == "converged").groupby(grids).transform("any")
    is_contested = (~runs.status.isin(NOT_TRIED)).groupby(grids).transform("sum") > 1
    here = on_best_grid(runs, has_winner * (1 + is_contested))
    here = here.loc[here.time.where(here.status == "converged").sort_values(kind="stable").index]

    absent = runs[~runs.method.isin(here.method)]
    own_grids = [on_best_grid(own, own.status != "pending") for _, own in absent.groupby("method", sort=False)]
    return Race(problem, int(here.M.iloc[0]), int(here.N.iloc[0]), here, pd.concat([absent[:0], *own_grids]))


def races(ds: xr.Dataset) -> list[Race]:
    """Return a race for each problem, on the largest grid on which two methods ran and one converged.

    A method that fails there does not move the race to a coarser grid, so that its failure shows. The dataset has one
    ω and one tolerance.
    """
    return [_race(str(problem), runs) for problem, runs in tasks(ds).groupby("problem", sort=False)]


def all_runs(found: list[Race]) -> pd.DataFrame:
    """Return one task for each problem and method of some races, in the order of the study."""
    return pd.concat([runs for race in found for runs in (race.runs, race.elsewhere)]).sort_index()


def finest_tasks(ds: xr.Dataset) -> pd.DataFrame:
    """Return one converged task for each problem: of those with the most nodes, the one with the least residual."""
    solved = tasks(ds).query("status == 'converged'")
    solved = solved.assign(_nodes=solved.M * solved.N)
    best_first = solved.sort_values(["_nodes", "residual"], ascending=[False, True])
    return best_first.drop_duplicates("problem").sort_index()
