"""How a task ended."""

from enum import StrEnum


class Status(StrEnum):
    """A store holds each status as its position here, so the order is part of the format."""

    PENDING = "pending"
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    DIVERGED = "diverged"
    STAGNATED = "stagnated"
    FALSE_CONVERGENCE = "false_convergence"
    TIMEOUT = "timeout"
    SKIPPED = "skipped"
    ERROR = "error"
    NOT_PLANNED = "not_planned"


CODES = {status: code for code, status in enumerate(Status)}
