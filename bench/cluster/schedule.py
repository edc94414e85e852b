"""Which tasks run next: the long ones first, and tiny ones in batches of a set duration."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from bench.cluster.estimates import Estimates, model_costs
from bench.store.plan import Plan
from bench.study.study import Study

_SHORT = 0.02  # below this cost, sharing a discretisation matters more than the order


class Lot(NamedTuple):
    """The cells of one batch. It is a `guess` if knowing more of its method's speed might have made it longer."""

    cells: np.ndarray
    priority: int
    guess: bool


class Schedule:
    """The tasks not yet handed out, as positions in `cells`."""

    def __init__(self, study: Study, plan: Plan) -> None:
        index = np.unravel_index(plan.todo, plan.table.shape)
        costs = model_costs(study, plan, index)
        order = np.lexsort((plan.todo, index[1], -np.floor(np.log2(np.maximum(costs, _SHORT)))))
        self.cells, self._method = plan.todo[order], index[1][order]
        self._by_cell, self._sorted = np.argsort(order), plan.todo
        self._next, self._returned = 0, deque[np.ndarray]()
        self._estimates, self._seen = Estimates(self._method, costs[order]), np.zeros(plan.table.shape[1], int)
        own = [bool((method := study.methods.get(name)) and method.function) for name in plan.table.axes["method"]]
        self._unknown = np.bincount(self._method, minlength=len(own)) * np.array(own)

    def __bool__(self) -> bool:
        return self._next < len(self.cells) or bool(self._returned)

    def _places(self, cells: list[int]) -> np.ndarray:
        return self._by_cell[np.searchsorted(self._sorted, cells)]

    def seconds_left(self, slots: int, running: list[tuple[list[int], float]]) -> float:
        """Return the time to the end, given the running batches' cells and ages, or NaN for a blind guess."""
        if not self._seen.any() or self._unknown[self._seen == 0].sum() > 0.2 * (len(self.cells) - self._seen.sum()):
            return math.nan
        whole = np.array([self._estimates.seconds(self._places(cells)).sum() for cells, _ in running])
        ages = np.array([age for _, age in running])
        rest = np.maximum(whole - ages, 0.3 * (ages - whole))  # one that is overdue will take a while yet
        return max((self._estimates.unfinished - whole.sum() + rest.sum()) / slots, rest.max(initial=0))

    def take(self, slots: int, may_guess: bool) -> Lot | None:
        """Return the next batch, all of one method."""
        again = bool(self._returned)
        places = self._returned[0] if again else np.arange(self._next, min(self._next + 4096, len(self.cells)))
        method, estimates = self._method[places[0]], self._estimates
        # Longer batches for more slots, to spare the driver; shorter at the end, to finish together.
        target = min(0.8 if slots > 16 else 0.4, max(estimates.unissued / (2 * max(slots, 1)), 0.03))

        def fitting(cautious: bool) -> int:
            fits = (np.cumsum(estimates.seconds(places, cautious)) <= target) & (self._method[places] == method)
            return int(np.argmin(np.append(fits, False))) or 1

        count = min(fitting(cautious=True), 8 * int(self._seen[method])) or 1
        guess = not self._seen[method] or count < fitting(cautious=False) / 2
        if guess and not may_guess:
            return None
        if not again:
            self._next += count
        elif count < len(self._returned.popleft()):
            self._returned.appendleft(places[count:])
        estimates.issue(places[:count])
        return Lot(self.cells[places[:count]], -int(places[0]), bool(guess))

    def put_back(self, cells: list[int]) -> None:
        """Queue tasks ahead of all others. They are batched with one another only."""
        if cells:
            self._returned.appendleft(places := self._places(cells))
            self._estimates.issue(places, -1)

    def finish(self, cells: list[int], seconds: list[float]) -> None:
        if cells:
            self._estimates.finish(places := self._places(cells), np.array(seconds))
            self._seen[self._method[places[0]]] += len(cells)
