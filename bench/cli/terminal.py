"""What the commands give back to the terminal: plain text, and an exit code.

Labels and messages come from users' code. `say` spells out their control characters, so that no escape sequence in
them can steer the terminal.
"""

import sys
from collections.abc import Sequence
from enum import IntEnum

from bench.text import aligned, printable

MAX_LISTED = 20
"""A list of tasks, such as the failures, is cut off after this many lines."""


class ExitCode(IntEnum):
    """docs/studies.md says which command returns which, and when."""

    SUCCESS = 0
    FAILURE = 1
    BAD_INPUT = 2
    INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def say(*lines: str, error: bool = False) -> None:
    """Print lines at once: to standard output, or with `error` to standard error."""
    for line in lines:
        print(printable(line), file=sys.stderr if error else sys.stdout, flush=True)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text with their columns aligned."""
    say(*aligned(rows))
