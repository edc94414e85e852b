"""Predict how long tasks take: from theory at first, and then from the tasks that have finished.

`model_costs` gives each task a rough *cost*, in seconds. `Estimates` learns the factors by which those costs are off.
The schedule uses both to order tasks, to size batches and to tell the time left. No stored result depends on them.
"""

import numpy as np

from bench.store.plan import Plan
from bench.study.study import Study

# The cost model. These are rough, tuned figures, which the measured times correct.
_TASK_OVERHEAD_SECONDS = 2e-4
"""What a task costs besides its iterations."""
_SECONDS_PER_NODE_UPDATE = 1e-9
_MULTIGRID_SWEEPS_PER_E_FOLD = 10
"""The work, in sweeps, that cuts the error by a factor of e in a method whose rate does not depend on the grid."""
_PEER_SLOWDOWN = 8
"""How many times longer than the model an outside library is taken to need."""
_SEARCH_SOLVES = 2
"""Under the error criterion, the search that precedes the timed solves costs as much as this many of them."""
_MIN_DISTANCE_FROM_TWO = 1e-3
"""A floor on |2 − ω|, which keeps the cost finite at ω = 2."""

# The corrections.
_OCTAVES_PER_METHOD = 256
_OCTAVE_OFFSET = 64
"""A cost class has the key `method * 256 + octave + 64`. The offset makes the octave of any real cost positive."""
_HISTORY_DECAY = 0.9
"""Each batch that finishes in a class scales down the weight of the earlier ones by this, so recent ones count most."""
_MIN_LOG_COST_SPAN = 0.5
"""Two classes define a trend only if the natural logarithms of their mean costs differ by more than this."""


def _sor_convergence_rate(M: np.ndarray, N: np.ndarray, omega: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Return about 1 − ρ for SOR on Laplace's equation, where ρ is the error's reduction per sweep (Young's theory).

    The arrays have one entry a task. Where `omega` is NaN, a method that needs about M² iterations (`exponent` 2) is
    taken for Gauss-Seidel, and any other for SOR at its best ω.
    """
    # This is √(1 − μ²) ≈ πh, for Jacobi's spectral radius μ. The 8 keeps it below 1 on the coarsest grids.
    gap = np.pi / np.sqrt((M**2 + N**2) / 2 + 8)
    best_omega = 2 / (1 + gap)
    default_omega = np.where(exponent == 2, 1, best_omega)
    omega = np.where(np.isnan(omega), default_omega, omega)
    distance_from_two = np.maximum(np.abs(2 - omega), _MIN_DISTANCE_FROM_TWO)
    # From the best ω upwards, ρ = ω − 1. Below it the rate is asymptotic in h, and never better than the best.
    rate_below_best = np.minimum(gap**2 * omega / distance_from_two, 2 - best_omega)
    return np.where(omega >= best_omega, distance_from_two, rate_below_best)


def model_costs(study: Study, plan: Plan, index: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the seconds that theory predicts for each task, as if its problem were Laplace's equation.

    `index` holds six arrays, which give each task's position along the six axes of the plan's table.
    """
    table = plan.table
    M, N, omega, tolerance = (
        np.array(table.axes[name], float)[positions]
        for name, positions in zip(("M", "N", "omega", "tolerance"), index[2:], strict=True)
    )
    method_index = index[1]

    # One entry a method of the table. The table may hold methods that the study lacks, and those are None.
    methods = [study.methods.get(name) for name in table.axes["method"]]
    exponents = np.array([method.exponent if method else 0 for method in methods])
    is_built_in = np.array([bool(method and not method.runs_users_code) for method in methods])
    is_peer = is_built_in & np.array([bool(method and method.stops_itself) for method in methods])
    # What ω means to a user's own method is unknown, so it is left out of that method's cost.
    omega_counts = table.takes_omega & is_built_in

    # One entry a task.
    exponent = exponents[method_index]
    rate = _sor_convergence_rate(M, N, np.where(omega_counts[method_index], omega, np.nan), exponent)
    e_folds = np.maximum(-np.log(tolerance), 1)
    sweeps = e_folds * np.where(exponent == 0, _MULTIGRID_SWEEPS_PER_E_FOLD, 1 / rate)
    solve_seconds = _TASK_OVERHEAD_SECONDS + M * N * sweeps * _SECONDS_PER_NODE_UPDATE
    solve_seconds = np.where(is_peer[method_index], _PEER_SLOWDOWN * solve_seconds, solve_seconds)

    solves = study.options.repeats
    if study.options.criterion == "error":
        solves += _SEARCH_SOLVES
    timeout = study.options.timeout or np.inf
    # A task that runs out of time is not repeated.
    return np.where(solve_seconds < timeout, solves * solve_seconds, timeout)


class Estimates:
    """The modelled costs of a run's tasks, corrected by the times that have been measured.

    The tasks of one method whose costs lie in the same octave, 2ᵏ to 2ᵏ⁺¹ seconds, form a *class*. Each class has a
    *factor* that turns its costs into seconds:

    - If some of its tasks have been timed, the factor is their measured time over their cost.
    - If only other classes of its method have, it follows the trend of the nearest two of those.
    - If nothing of its method has, it is the geometric mean of the timed classes' factors, but at least 1.

    The arguments `methods` and `costs` give each task's index along the method axis, and its cost. Every
    `positions` is an array of indices into those two.
    """

    def __init__(self, methods: np.ndarray, costs: np.ndarray) -> None:
        octaves = np.floor(np.log2(costs)).astype(int)
        task_keys = methods * _OCTAVES_PER_METHOD + octaves + _OCTAVE_OFFSET
        class_keys, self._class_of_task = np.unique(task_keys, return_inverse=True)
        self._costs = costs

        # The arrays below have one entry a class.
        self._method_of_class = class_keys // _OCTAVES_PER_METHOD
        total_cost = np.bincount(self._class_of_task, costs)
        self._mean_cost = total_cost / np.bincount(self._class_of_task)
        self._unfinished_cost = total_cost
        self._unissued_cost = total_cost.copy()
        # Decaying sums over the tasks that have been timed.
        self._timed_seconds = np.zeros(len(class_keys))
        self._timed_cost = np.zeros(len(class_keys))
        self._factor = np.ones(len(class_keys))
        self._cautious_factor = np.ones(len(class_keys))

    def seconds(self, positions: np.ndarray, cautious: bool = False) -> np.ndarray:
        """Return the estimated time of each task.

        With `cautious`, the tasks of a class that has not been timed are taken to be, on average, no quicker than
        those of their method's nearest timed class.
        """
        factor = self._cautious_factor if cautious else self._factor
        return self._costs[positions] * factor[self._class_of_task[positions]]

    @property
    def unfinished_seconds(self) -> float:
        """The total time of the tasks that have not finished, running ones included."""
        return max(float(self._unfinished_cost @ self._factor), 0.0)

    @property
    def unissued_seconds(self) -> float:
        """The total time of the tasks that are yet to be put into a batch."""
        return max(float(self._unissued_cost @ self._factor), 0.0)

    def issue(self, positions: np.ndarray) -> None:
        """Note that these tasks have been put into a batch."""
        np.subtract.at(self._unissued_cost, self._class_of_task[positions], self._costs[positions])

    def put_back(self, positions: np.ndarray) -> None:
        """Undo `issue`, for tasks that have come back unfinished."""
        np.add.at(self._unissued_cost, self._class_of_task[positions], self._costs[positions])

    def finish(self, positions: np.ndarray, seconds: np.ndarray) -> None:
        """Learn from finished tasks, which are all of one method. A time of 0 marks a task that was not timed."""
        classes = self._class_of_task[positions]
        costs = self._costs[positions]
        np.subtract.at(self._unfinished_cost, classes, costs)

        was_timed = seconds > 0
        for totals, amounts in ((self._timed_seconds, seconds), (self._timed_cost, costs)):
            totals[classes[was_timed]] *= _HISTORY_DECAY  # once for each class, however often it is listed
            np.add.at(totals, classes[was_timed], amounts[was_timed])

        method = self._method_of_class[classes[0]]
        method_classes = np.flatnonzero(self._method_of_class == method)
        timed_classes = method_classes[self._timed_cost[method_classes] > 0]
        self._set_factors(timed_classes, self._timed_seconds[timed_classes] / self._timed_cost[timed_classes])
        self._correct_untimed_methods()
        if len(timed_classes):
            self._extrapolate(timed_classes, np.setdiff1d(method_classes, timed_classes))

    def _set_factors(self, classes: np.ndarray, factors: np.ndarray | float) -> None:
        self._factor[classes] = factors
        self._cautious_factor[classes] = factors

    def _correct_untimed_methods(self) -> None:
        """Take the model to underestimate an untimed method as much as it does the others, on average."""
        is_timed = self._timed_cost > 0
        if not is_timed.any():
            return
        of_untimed_method = ~np.isin(self._method_of_class, self._method_of_class[is_timed])
        geometric_mean = np.exp(np.log(self._factor[is_timed]).mean())
        self._set_factors(of_untimed_method, max(geometric_mean, 1))

    def _extrapolate(self, timed_classes: np.ndarray, untimed_classes: np.ndarray) -> None:
        """Set the factors of one method's untimed classes, by a power law through two of its timed classes.

        The power law gives a task's time from its cost. Its exponent is kept between 0, where the time does not
        depend on the cost, and 1, where it is proportional. Without a second class to fit, the exponent is 1.
        """
        mean_seconds = self._factor * self._mean_cost
        log_cost = np.log(self._mean_cost)
        for target in untimed_classes:
            by_distance = np.argsort(np.abs(log_cost[timed_classes] - log_cost[target]))
            nearest, *others = timed_classes[by_distance]
            slope = 1.0
            for other in others:
                span = log_cost[other] - log_cost[nearest]
                if abs(span) > _MIN_LOG_COST_SPAN:
                    slope = np.clip(np.log(mean_seconds[other] / mean_seconds[nearest]) / span, 0, 1)
                    break
            predicted_seconds = mean_seconds[nearest] * np.exp(slope * (log_cost[target] - log_cost[nearest]))
            self._factor[target] = predicted_seconds / self._mean_cost[target]
            self._cautious_factor[target] = max(self._factor[target], mean_seconds[nearest] / self._mean_cost[target])
