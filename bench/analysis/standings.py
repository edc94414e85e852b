"""Set each of the user's own methods against the best of the other methods, on each problem."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bench.analysis.parameters import family_of
from bench.analysis.races import NOT_TRIED, on_best_grid, tied_with_first, times_differ
from bench.analysis.series import Row, own_labels
from bench.store.reader import stored_definitions, tasks


class Standing(NamedTuple):
    """How one of the user's methods does on one problem. Of the variants in a sweep, the best one stands for all."""

    family: str
    """The method's label without its parameters."""
    own: Row
    """Its task on the largest grid on which both it and a rival converged, if there is one."""
    rival: Row | None
    """The fastest of the other methods' tasks on that grid, or None if none converged there."""
    later_failure: Row | None
    """Its first failure on a finer grid than that, if any."""

    @property
    def outcome(self) -> str:
        """One of "faster", "slower", "tied", "alone" if no rival converged, or the status of a task that did not."""
        if self.own["status"] != "converged":
            return self.own["status"]
        if self.rival is None:
            return "alone"
        if not times_differ(self.own, self.rival):
            return "tied"
        return "faster" if self.ratio < 1 else "slower"

    @property
    def ratio(self) -> float:
        """Its time over the rival's, or NaN unless both converged."""
        if self.rival is None or self.own["status"] != "converged":
            return float("nan")
        return self.own["time"] / self.rival["time"]


def _fastest(runs: pd.DataFrame) -> Row | None:
    solved = runs[runs.status == "converged"]
    return solved.sort_values("time").iloc[0].to_dict() if len(solved) else None


def _best_variant(runs: pd.DataFrame) -> Row | None:
    """Return the fastest task. Of those that noise cannot tell apart, it is the one with the fewest iterations."""
    tied = tied_with_first(runs[runs.status == "converged"].sort_values("time"))
    return tied.loc[tied.iterations.idxmin()].to_dict() if len(tied) else None


def _standing(family: str, own: pd.DataFrame, rest: pd.DataFrame) -> Standing:
    solved_grids = set(zip(*(rest[rest.status == "converged"][name] for name in "MN"), strict=True))
    has_rival = pd.Series([grid in solved_grids for grid in zip(own.M, own.N, strict=True)], own.index)
    has_converged = own.status == "converged"
    was_tried = ~own.status.isin(NOT_TRIED)
    here = on_best_grid(own, 4 * has_converged + 2 * has_rival + was_tried)
    task = _best_variant(here) or here.iloc[0].to_dict()

    is_finer = task["M"] * task["N"] < own.M * own.N
    failures = own[is_finer & was_tried & ~has_converged & (own.method == task["method"])].sort_values(["M", "N"])
    rival = _fastest(rest[(task["M"] == rest.M) & (task["N"] == rest.N)])
    return Standing(family, task, rival, failures.iloc[0].to_dict() if len(failures) else None)


def standings(ds: xr.Dataset) -> Iterator[Standing]:
    """Yield the standings of each own method, unless there are no others. The dataset has one ω and tolerance."""
    frame = tasks(ds)
    is_own = frame.method.isin(own_labels(ds, "method"))
    lacks_times = frame.time[frame.status == "converged"].isna().any()  # A user may have dropped them.
    if is_own.all() or lacks_times:
        return
    definitions = stored_definitions(ds, "method")
    own = frame[is_own]
    families = own.method.map(lambda label: family_of(label, definitions[label]))
    for family, runs in own.groupby(families, sort=False):
        for problem, on_problem in runs.groupby("problem", sort=False):
            yield _standing(str(family), on_problem, frame[~is_own & (frame.problem == problem)])
