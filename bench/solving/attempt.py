"""The record of one run of a method, and its file format as a checkpoint.

`execution.run_once` makes the record. A task may take several runs, and the harness builds its result from one.
"""

import io
import math
import zipfile
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bench.methods.base import Iteration
from bench.solving.monitor import ConvergenceMonitor
from bench.solving.stopping import BY_CRITERION, ErrorSearch, FixedCount, StoppingMode
from bench.solving.verdict import Verdict
from bench.status import Status


class Timing(NamedTuple):
    """The seconds that one run took. `total` includes the set-up."""

    total: float
    setup: float


@dataclass
class Attempt:
    """How one run went. If its status is `PENDING`, it is a checkpoint, from which a driven run can resume."""

    status: Status
    """What the run claims. The status of the task comes from the `verdict`."""
    values: np.ndarray
    """The last iterate, on the stencil's box. In a checkpoint, it is the solver's `state()` instead."""
    iterations: int
    omega: float
    """The relaxation factor that was used, or NaN."""
    setup_time: float
    time: float
    """The seconds for the set-up and the iterations together."""

    # Only a driven method has these.
    monitor: ConvergenceMonitor | None = None
    mode: StoppingMode = BY_CRITERION
    solver: Iteration | None = None
    """The solver as the run left it. It holds much memory, so the harness takes it away at once."""

    # Only a self-stopping method has these.
    residuals: list[float] | None = None
    """The residual after each iteration, if the method reported it."""
    at_limit: bool = False
    """Whether the method used all the iterations that it was allowed."""

    # These are filled in after the run.
    timings: list[Timing] = field(default_factory=list)
    """The timings of the task's finished repeats. They are kept here so that a checkpoint carries them."""
    verdict: Verdict | None = None

    @property
    def is_driven(self) -> bool:
        return self.monitor is not None

    def encode(self) -> bytes:
        """Return a checkpoint as an .npz file of plain arrays. A store may come from anyone, so it holds no pickles.

        The keys are part of the store's format.
        """
        assert self.monitor is not None
        buffer = io.BytesIO()
        np.savez(
            buffer,
            state=self.values,
            numbers=[self.omega, self.setup_time, self.time],
            looks=self.monitor.iterations,
            residuals=self.monitor.residuals,
            errors=self.monitor.errors,
            samples=self.timings,
            aim=_encode_mode(self.mode),
        )
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> "Attempt | None":
        """Return the checkpoint that `encode` wrote, or None if it is damaged, which costs only a fresh start."""
        try:
            with np.load(io.BytesIO(content)) as saved:
                monitor = ConvergenceMonitor(
                    iterations=saved["looks"].tolist(),
                    residuals=saved["residuals"].tolist(),
                    errors=saved["errors"].tolist(),
                )
                omega, setup_time, time = saved["numbers"].tolist()
                return cls(
                    status=Status.PENDING,
                    values=saved["state"],
                    iterations=monitor.iterations[-1],
                    omega=omega,
                    setup_time=setup_time,
                    time=time,
                    monitor=monitor,
                    mode=_decode_mode(saved["aim"].tolist()),
                    timings=[Timing(total, setup) for total, setup in saved["samples"].tolist()],
                )
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None


def _encode_mode(mode: StoppingMode) -> list[float]:
    """Return a mode as a checkpoint's four numbers: residual norm, iteration error, iterations and flux error.

    Those that the mode does not have are infinite.
    """
    if isinstance(mode, ErrorSearch):
        return [mode.residual_norm, mode.error, math.inf, mode.flux_error]
    if isinstance(mode, FixedCount):
        return [math.inf, math.inf, mode.iterations, math.inf]
    return [math.inf, math.inf, math.inf, math.inf]


def _decode_mode(numbers: list[float]) -> StoppingMode:
    """Undo `_encode_mode`. A checkpoint from an earlier release may lack the fourth number."""
    residual_norm, error, iterations = numbers[:3]
    flux_error = numbers[3] if len(numbers) > 3 else math.inf
    if error < math.inf:
        return ErrorSearch(residual_norm, error, flux_error)
    if iterations < math.inf:
        return FixedCount(int(iterations))
    return BY_CRITERION
