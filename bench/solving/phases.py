"""The phases of a task, which the harness announces to its caller as each begins.

A cluster's worker uses them to know when the timeout applies, and `bench solve --profile` to know what to profile.
They are plain strings because they are sent between processes.
"""

from collections.abc import Callable

WARM_UP = "warm-up"
"""A user's method is called once off the clock, so that it can compile and import."""
SOLVE = "solve"
"""The method runs under the clock."""
MEASURE = "measure"
"""An answer is judged and measured, or a driven method searches for the iteration to stop at."""

Announce = Callable[[str], None]
"""Is called with the name of each phase."""


def ignore(phase: str) -> None:
    """The `Announce` of a caller that has no use for the phases."""
