"""Turn the cells that the schedule has chosen into a `Batch`, which a runner can run with nothing else at hand."""

import math
from dataclasses import dataclass

import numpy as np

from bench.cluster.messages import Batch, PickledItem, TaskRow
from bench.cluster.shipping import PackedStudy
from bench.solving.options import Options
from bench.store.table import Table

_KEPT_BYTES_PER_NODE = 24
"""A kept solution is three arrays of doubles: u, and its two coordinates."""
_MIN_KEPT_BYTES = 10**6
"""What a task keeps counts as at least this much, as it does in the recorder: small records are slow to write."""


@dataclass
class BatchBuilder:
    """What all the batches of one run share. The last three fields are described in `Batch`."""

    table: Table
    packed: PackedStudy
    options: Options
    run_id: str
    checkpoint_seconds: float
    task_memory: int

    def __post_init__(self) -> None:
        self._takes_omega = self.table.takes_omega  # the table works this out anew each time

    def method_of(self, cell: int) -> PickledItem:
        method_index = np.unravel_index(cell, self.table.shape)[1]
        return self.packed.items["method", self.table.axes["method"][method_index]]

    def build(self, cells: np.ndarray, checkpoints: dict[int, bytes]) -> Batch:
        """Return the batch of these cells, which share a method. `checkpoints` holds the run's, by cell."""
        problem_index, method_index, M_index, N_index, omega_index, tolerance_index = np.unravel_index(
            cells, self.table.shape
        )
        cell_list = cells.tolist()
        problems = problem_index.tolist()
        M = self._labels("M", M_index)
        N = self._labels("N", N_index)
        takes_omega = self._takes_omega[method_index[0]]
        omega = self._labels("omega", omega_index) if takes_omega else [math.nan] * len(cells)
        tolerance = self._labels("tolerance", tolerance_index)
        tasks: list[TaskRow] = list(zip(cell_list, problems, M, N, omega, tolerance, strict=True))

        problem_labels = self.table.axes["problem"]
        return Batch(
            run=self.run_id,
            method=self.method_of(cell_list[0]),
            problems={index: self.packed.items["problem", problem_labels[index]] for index in set(problems)},
            helper_modules=self.packed.helper_modules,
            options=self.options,
            tasks=tasks,
            checkpoints={cell: checkpoints[cell] for cell in checkpoints.keys() & cell_list},
            checkpoint_seconds=self.checkpoint_seconds,
            task_memory=self.task_memory,
        )

    def _labels(self, axis: str, positions: np.ndarray) -> list:
        """Return the labels at these positions along one axis of the table."""
        labels = self.table.axes[axis]
        return [labels[position] for position in positions.tolist()]


def kept_bytes(batch: Batch) -> int:
    """Estimate the size of the histories and solutions that a batch will bring back."""
    if not batch.options.keep:
        return 0
    return sum(max(_KEPT_BYTES_PER_NODE * M * N, _MIN_KEPT_BYTES) for _, _, M, N, _, _ in batch.tasks)
