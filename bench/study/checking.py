"""Find what is wrong with a study before any task runs: grids that are too large, and data that are invalid.

`Study` checks its arguments when it is constructed. These checks are left to `bench.cluster.submit`, because they run
the user's functions and depend on the workers' memory.
"""

from itertools import product

import numpy as np

from bench.solving.options import check_memory, memory_needed
from bench.study.study import Study

_TRIAL_INTERVALS = 128
"""The size to which `check_data` cuts down each side of a larger grid, so that the trial stays quick."""


def check_study(study: Study, memory: int) -> int:
    """Raise an `InputError` if a task needs more than `memory` bytes, or if a problem's data are invalid.

    Each method is checked on its largest grid, and each problem is tried on its smallest. Return the bytes that the
    most demanding task needs.
    """
    from bench.problems.discretising import check_data

    # Reducing over omega and tolerance leaves the axes problem, method, M and N.
    planned = np.asarray(study.planned.any(axis=(4, 5)))
    grid_sizes = np.multiply.outer(np.array(study.axes["M"], float), np.array(study.axes["N"], float))

    def grid_at(flat_index: np.intp) -> tuple[int, int]:
        m, n = np.unravel_index(flat_index, grid_sizes.shape)
        return study.axes["M"][m], study.axes["N"][n]

    most_bytes = 0
    is_graded = np.array([problem.grading is not None for problem in study.problems.values()])
    for (index, method), kind in product(enumerate(study.methods.values()), (False, True)):
        grids = planned[is_graded == kind, index].any(axis=0)
        if grids.any():
            M, N = grid_at(np.where(grids, grid_sizes, 0).argmax())
            check_memory(method, M, N, memory, kind)
            most_bytes = max(most_bytes, memory_needed(method, M, N, kind))
    for index, problem in enumerate(study.problems.values()):
        grids = planned[index].any(axis=0)
        if grids.any():
            M, N = grid_at(np.where(grids, grid_sizes, np.inf).argmin())
            check_data(problem, M, N, _TRIAL_INTERVALS)
    return most_bytes
