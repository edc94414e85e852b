"""How a task ended. docs/studies.md gives the exact condition for each status."""

from enum import StrEnum


class Status(StrEnum):
    """How a task or a single solve ended. A member equals its text, so `result.status == "converged"` works.

    A store holds each status as its position here, so the order is part of the store's format.
    """

    PENDING = "pending"
    """The task is planned, but has no result yet."""
    CONVERGED = "converged"
    """The stopping criterion was met, and the measured residual and iteration error agree."""
    MAX_ITERATIONS = "max_iterations"
    DIVERGED = "diverged"
    STAGNATED = "stagnated"
    """The residual stopped falling short of the tolerance."""
    FALSE_CONVERGENCE = "false_convergence"
    """The solver stopped as if it had converged, but its answer is too far from the exact discrete solution."""
    TIMEOUT = "timeout"
    SKIPPED = "skipped"
    """The method does not apply to the problem, or is not installed."""
    ERROR = "error"
    """The method or a quantity failed, or the problem has no solution."""
    NOT_PLANNED = "not_planned"
    """No study asks for this combination of the dataset's labels."""


CODES = {status: code for code, status in enumerate(Status)}
"""The integer that stands for each status in a store's variable `status`."""
