"""Which tasks run next: the long ones first, and tiny ones in batches of a set duration."""

from collections import deque

import numpy as np

from bench.store.plan import Plan
from bench.study.study import Study

_OVERHEAD = 2e-4  # seconds a task
_SHORT = 0.02  # below this cost, sharing a discretisation matters more than the order


def _costs(study: Study, plan: Plan, index: tuple[np.ndarray, ...]) -> np.ndarray:
    """Estimate seconds from the model problem's theory."""
    table = plan.table
    M, N, omega, tolerance = (
        np.array(table.axes[name], float)[k] for name, k in zip(list(table.axes)[2:], index[2:], strict=True)
    )
    methods = [study.methods.get(name) for name in table.axes["method"]]
    exponent = np.array([method.exponent if method else 0 for method in methods])[index[1]]
    gap = np.pi / np.sqrt((M**2 + N**2) / 2 + 8)
    best = 2 / (1 + gap)
    omega = np.where(table.takes_omega[index[1]] & ~np.isnan(omega), omega, np.where(exponent == 2, 1, best))
    away = np.maximum(np.abs(2 - omega), 1e-3)
    rate = np.where(omega >= best, away, np.minimum(gap**2 * omega / away, 2 - best))
    sweeps = np.maximum(-np.log(tolerance), 1) * np.where(exponent == 0, 10, 1 / rate)
    return study.options.repeats * (_OVERHEAD + M * N * sweeps * 1e-9)


class Schedule:
    """The tasks not yet handed out, as positions in `cells`. Costs are rescaled by what each method has taken."""

    def __init__(self, study: Study, plan: Plan) -> None:
        index = np.unravel_index(plan.todo, plan.table.shape)
        costs = _costs(study, plan, index)
        order = np.lexsort((plan.todo, index[1], -np.floor(np.log2(np.maximum(costs, _SHORT)))))
        self.cells, self._costs, self._method = plan.todo[order], costs[order], index[1][order]
        self._by_cell, self._sorted = np.argsort(order), plan.todo
        self._next, self._returned = 0, deque[np.ndarray]()
        self._left = np.bincount(self._method, self._costs, plan.table.shape[1])
        self._scale, self._seen = np.ones(len(self._left)), np.zeros(len(self._left), int)
        self._spent, self._expected = np.zeros(len(self._left)), np.zeros(len(self._left))

    def __bool__(self) -> bool:
        return self._next < len(self.cells) or bool(self._returned)

    def _places(self, cells: list[int]) -> np.ndarray:
        return self._by_cell[np.searchsorted(self._sorted, cells)]

    @property
    def seconds_left(self) -> float:
        """The work that is not finished, in seconds of one slot."""
        return max(float(self._left @ self._scale), 0.0)

    def take(self, slots: int) -> np.ndarray:
        """Return the cells of the next batch, all of one method."""
        again = bool(self._returned)
        places = self._returned.popleft() if again else np.arange(self._next, min(self._next + 4096, len(self.cells)))
        method = self._method[places[0]]
        # Longer batches for more slots, to spare the driver; shorter at the end, to finish together.
        target = min(0.8 if slots > 16 else 0.4, max(self.seconds_left / (2 * slots), 0.03))
        fits = (np.cumsum(self._costs[places]) * self._scale[method] <= target) & (self._method[places] == method)
        count = int(min(np.argmin(np.append(fits, False)), 8 * self._seen[method])) or 1
        if not again:
            self._next += count
        elif count < len(places):
            self._returned.appendleft(places[count:])
        return self.cells[places[:count]]

    def put_back(self, cells: list[int]) -> None:
        """Queue tasks ahead of all others. They are batched with one another only."""
        if cells:
            self._returned.appendleft(self._places(cells))

    def finish(self, cells: list[int], seconds: list[float]) -> None:
        if not cells:
            return
        places = self._places(cells)
        method, cost = self._method[places[0]], self._costs[places].sum()
        self._left[method] -= cost
        # Recent batches count most, so the first one's compiling is soon forgotten.
        self._spent[method] = self._spent[method] / 4 + sum(seconds)
        self._expected[method] = self._expected[method] / 4 + cost
        self._scale[method] = self._spent[method] / self._expected[method]
        self._seen[method] += len(cells)
