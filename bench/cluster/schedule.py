"""Choose which tasks run next, and how many of them go into one batch.

Long tasks go first, so that none is left to run alone at the end. Dask spends far more on each of its tasks than a
tiny solve takes, so short tasks are grouped into batches of a set duration. The times come from `estimates`. The
driver takes batches from the schedule, and tells it which tasks have finished and which have come back.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from bench.cluster.estimates import Estimates, model_costs
from bench.store.plan import Plan
from bench.study.study import Study

# All of these are tuned values.
_SHORT_TASK_SECONDS = 0.02
"""Tasks that cost less are not sorted by cost. It matters more that those which share a discretisation are adjacent."""
_BATCH_SECONDS = 0.4
"""The duration at which a batch aims."""
_LARGE_CLUSTER_SLOTS = 16
_LARGE_CLUSTER_BATCH_SECONDS = 0.8
"""A cluster of more slots than that gets longer batches, so that the driver has fewer to handle."""
_MIN_BATCH_SECONDS = 0.03
"""Batches shrink towards the end of a run, so that the slots finish together, but not below this."""
_MAX_BATCH_TASKS = 4096
_MAX_BATCH_GROWTH = 8
"""A batch has at most this many tasks for each one of its method that has finished."""
_MAX_UNPREDICTABLE_SHARE = 0.2
"""No time left is given while more than this share of the unfinished tasks belongs to untried methods of the user's."""
_OVERDUE_SHARE = 0.3
"""A batch that is overdue is expected to go on for this share of the time by which it is overdue."""


class ScheduledBatch(NamedTuple):
    """The tasks chosen for one batch.

    A *trial* batch is one that was kept short because little is known yet of its method's speed. The driver queues
    only a few of those at a time, since the remaining tasks can be batched better once their times are in.
    """

    cells: np.ndarray
    priority: int  # Dask runs higher priorities first
    is_trial: bool


class RunningBatch(NamedTuple):
    """The unfinished tasks of a batch that a worker has started, and the seconds since it did."""

    cells: list[int]
    age: float


class Schedule:
    """The tasks of a plan that are waiting to be put into a batch.

    The tasks are sorted once, into the order in which they should run. Callers name a task by its cell. Inside this
    class and `Estimates`, it is named by its *position* in that order.
    """

    def __init__(self, study: Study, plan: Plan) -> None:
        index = np.unravel_index(plan.todo, plan.table.shape)
        method_index = index[1]
        costs = model_costs(study, plan, index)
        octaves = np.floor(np.log2(np.maximum(costs, _SHORT_TASK_SECONDS)))
        # The last key counts most: the costliest octave comes first, and within it tasks go by method, then by cell.
        order = np.lexsort((plan.todo, method_index, -octaves))

        # By position.
        self._cells = plan.todo[order]
        self._methods = method_index[order]
        # For finding a cell's position: the cells in ascending order, and the position of each.
        self._ascending_cells = plan.todo
        self._ascending_positions = np.argsort(order)

        # The waiting tasks are the groups of positions that were put back, and all from `_next_position` on.
        self._returned: deque[np.ndarray] = deque()
        self._next_position = 0
        self._estimates = Estimates(self._methods, costs[order])

        # By method. Theory says nothing about the speed of a user's own method.
        methods = [study.methods.get(name) for name in plan.table.axes["method"]]
        is_own = np.array([bool(method and method.runs_users_code) for method in methods])
        self._own_task_counts = np.where(is_own, np.bincount(self._methods, minlength=len(methods)), 0)
        self._finished_counts = np.zeros(len(methods), int)

    @property
    def has_waiting_tasks(self) -> bool:
        return self._next_position < len(self._cells) or bool(self._returned)

    def take(self, slots: int, allow_trial: bool) -> ScheduledBatch | None:
        """Remove the next batch from the waiting tasks, of which there must be some, and return it.

        `slots` is the size of the cluster. If the batch would be a trial and `allow_trial` is false, nothing is
        removed, and the result is None.
        """
        if self._returned:
            candidates = self._returned[0]
        else:
            end = min(self._next_position + _MAX_BATCH_TASKS, len(self._cells))
            candidates = np.arange(self._next_position, end)
        count, is_trial = self._batch_size(candidates, self._target_seconds(slots))
        if is_trial and not allow_trial:
            return None

        if self._returned:
            self._returned.popleft()
            if count < len(candidates):
                self._returned.appendleft(candidates[count:])
        else:
            self._next_position += count
        positions = candidates[:count]
        self._estimates.issue(positions)
        return ScheduledBatch(self._cells[positions], priority=-int(positions[0]), is_trial=is_trial)

    def put_back(self, cells: list[int]) -> None:
        """Queue unfinished tasks again, ahead of all others. They will be batched only with one another."""
        if cells:
            positions = self._positions(cells)
            self._returned.appendleft(positions)
            self._estimates.put_back(positions)

    def finish(self, cells: list[int], seconds: list[float]) -> None:
        """Note that these tasks, all of one method, have finished, and how long each took."""
        if cells:
            positions = self._positions(cells)
            self._estimates.finish(positions, np.array(seconds))
            self._finished_counts[self._methods[positions[0]]] += len(cells)

    def seconds_left(self, slots: int, running: list[RunningBatch]) -> float:
        """Return the time to the end of the run, or NaN while too little has been measured to tell."""
        if not self._can_predict():
            return math.nan
        durations = np.array([self._estimates.seconds(self._positions(batch.cells)).sum() for batch in running])
        ages = np.array([batch.age for batch in running])
        remaining = np.maximum(durations - ages, _OVERDUE_SHARE * (ages - durations))
        work_left = self._estimates.unfinished_seconds - durations.sum() + remaining.sum()
        # However many slots there are, the run cannot end before its slowest running batch.
        return max(work_left / slots, remaining.max(initial=0))

    def _can_predict(self) -> bool:
        if not self._finished_counts.any():
            return False
        unpredictable = self._own_task_counts[self._finished_counts == 0].sum()
        unfinished = len(self._cells) - self._finished_counts.sum()
        return unpredictable <= _MAX_UNPREDICTABLE_SHARE * unfinished

    def _positions(self, cells: list[int]) -> np.ndarray:
        return self._ascending_positions[np.searchsorted(self._ascending_cells, cells)]

    def _target_seconds(self, slots: int) -> float:
        """Return how long the next batch should take: at most half of one slot's share of the waiting work."""
        longest = _LARGE_CLUSTER_BATCH_SECONDS if slots > _LARGE_CLUSTER_SLOTS else _BATCH_SECONDS
        half_share = self._estimates.unissued_seconds / (2 * max(slots, 1))
        return min(longest, max(half_share, _MIN_BATCH_SECONDS))

    def _batch_size(self, candidates: np.ndarray, target_seconds: float) -> tuple[int, bool]:
        """Return how many of the leading candidates form the next batch, and whether that batch is a trial."""
        finished = int(self._finished_counts[self._methods[candidates[0]]])
        if not finished:
            return 1, True
        count = min(self._count_fitting(candidates, target_seconds, cautious=True), _MAX_BATCH_GROWTH * finished)
        count_without_caution = self._count_fitting(candidates, target_seconds, cautious=False)
        return count, count < count_without_caution / 2

    def _count_fitting(self, candidates: np.ndarray, target_seconds: float, cautious: bool) -> int:
        """Count the leading candidates that share a method and fit in the time together. The first always counts."""
        in_time = np.cumsum(self._estimates.seconds(candidates, cautious)) <= target_seconds
        same_method = self._methods[candidates] == self._methods[candidates[0]]
        first_misfit = int(np.argmin(np.append(in_time & same_method, False)))
        return max(first_misfit, 1)
