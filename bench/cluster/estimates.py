"""How long tasks take: from the model problem's theory at first, then from those that have finished."""

import numpy as np

from bench.store.plan import Plan
from bench.study.study import Study

_OVERHEAD = 2e-4  # seconds a task


def model_costs(study: Study, plan: Plan, index: tuple[np.ndarray, ...]) -> np.ndarray:
    """Estimate seconds from the model problem's theory."""
    table = plan.table
    M, N, omega, tolerance = (
        np.array(table.axes[name], float)[k] for name, k in zip(list(table.axes)[2:], index[2:], strict=True)
    )
    methods = [study.methods.get(name) for name in table.axes["method"]]
    exponent = np.array([method.exponent if method else 0 for method in methods])[index[1]]
    gap = np.pi / np.sqrt((M**2 + N**2) / 2 + 8)
    best = 2 / (1 + gap)
    relaxed = table.takes_omega & [bool(method and not method.function) for method in methods]
    omega = np.where(relaxed[index[1]] & ~np.isnan(omega), omega, np.where(exponent == 2, 1, best))
    away = np.maximum(np.abs(2 - omega), 1e-3)
    rate = np.where(omega >= best, away, np.minimum(gap**2 * omega / away, 2 - best))
    sweeps = np.maximum(-np.log(tolerance), 1) * np.where(exponent == 0, 10, 1 / rate)
    options, once = study.options, _OVERHEAD + M * N * sweeps * 1e-9
    peer = np.array([bool(method and method.stops_itself and not method.function) for method in methods])[index[1]]
    once, timeout = np.where(peer, 8 * once, once), options.timeout or np.inf
    # Under the error criterion a search comes first. A task that runs out of time is not repeated.
    return np.where(once < timeout, (options.repeats + 2 * (options.criterion == "error")) * once, timeout)


class Estimates:
    """Tasks of one method whose modelled costs lie within an octave form a class, which is corrected as one.

    A class of which none has finished follows the trend of its method's two nearest that have. Those of a
    method that is wholly untried are corrected upwards as the other methods' were, on average.
    """

    def __init__(self, methods: np.ndarray, costs: np.ndarray) -> None:
        classes, self._class = np.unique(methods * 256 + np.floor(np.log2(costs)).astype(int) + 64, return_inverse=True)
        self._costs, self._method = costs, classes // 256
        self._unfinished = np.bincount(self._class, costs)
        self._mean = self._unfinished / np.bincount(self._class)
        self._unissued = self._unfinished.copy()
        self._spent, self._expected = np.zeros(len(classes)), np.zeros(len(classes))
        self._scale, self._cautious = np.ones(len(classes)), np.ones(len(classes))

    def seconds(self, places: np.ndarray, cautious: bool = False) -> np.ndarray:
        """A `cautious` estimate takes no task of an untried class for quicker than those of the nearest tried one."""
        return self._costs[places] * (self._cautious if cautious else self._scale)[self._class[places]]

    def tried(self, places: np.ndarray) -> np.ndarray:
        return self._expected[self._class[places]] > 0

    @property
    def unfinished(self) -> float:
        return max(float(self._unfinished @ self._scale), 0.0)

    @property
    def unissued(self) -> float:
        return max(float(self._unissued @ self._scale), 0.0)

    def issue(self, places: np.ndarray, sign: int = 1) -> None:
        np.subtract.at(self._unissued, self._class[places], sign * self._costs[places])

    def finish(self, places: np.ndarray, seconds: np.ndarray) -> None:
        classes, costs, timed = self._class[places], self._costs[places], seconds > 0
        np.subtract.at(self._unfinished, classes, costs)
        for total, amounts in ((self._spent, seconds), (self._expected, costs)):
            total[classes[timed]] *= 0.9  # recent batches count most
            np.add.at(total, classes[timed], amounts[timed])
        own = np.flatnonzero(self._method == self._method[classes[0]])
        known = own[self._expected[own] > 0]
        self._scale[known] = self._cautious[known] = self._spent[known] / self._expected[known]
        tried = self._expected > 0
        if tried.any():
            untried = ~np.isin(self._method, self._method[tried])
            self._scale[untried] = self._cautious[untried] = max(np.exp(np.log(self._scale[tried]).mean()), 1)
        each, size = self._scale * self._mean, np.log(self._mean)
        for k in np.setdiff1d(own, known) if len(known) else ():
            near, *others = known[np.argsort(np.abs(size[known] - size[k]))]
            far = next((j for j in others if abs(size[j] - size[near]) > 0.5), None)
            slope = 1 if far is None else np.clip(np.log(each[far] / each[near]) / (size[far] - size[near]), 0, 1)
            self._scale[k] = each[near] * np.exp(slope * (size[k] - size[near])) / self._mean[k]
            self._cautious[k] = max(self._scale[k], each[near] / self._mean[k])
