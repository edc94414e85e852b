"""What can be found wrong with a study before any task runs."""

from typing import Any

import numpy as np

from bench.solving.options import check_memory, memory_needed
from bench.study.study import Study

_TRIAL_SIZE = 128


def check(study: Study, memory: int) -> int:
    """Refuse grids that cannot fit, and try each problem's data on its smallest grid. Return a task's most bytes."""
    from bench.problems.system import check_data

    used: Any = study.planned.any((4, 5))
    sizes, most = np.multiply.outer(*(np.array(study.axes[name], float) for name in "MN")), 0

    def grid(place: Any) -> tuple[int, int]:
        m, n = np.unravel_index(place, sizes.shape)
        return study.axes["M"][m], study.axes["N"][n]

    for method, grids in zip(study.methods.values(), used.any(0), strict=True):
        if grids.any():
            largest = grid((sizes * grids).argmax())
            check_memory(method, *largest, memory)
            most = max(most, memory_needed(method, *largest))
    for problem, grids in zip(study.problems.values(), used.any(1), strict=True):
        if grids.any():
            check_data(problem, *grid(np.where(grids, sizes, np.inf).argmin()), _TRIAL_SIZE)
    return most
