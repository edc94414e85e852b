"""Plain text for the terminal. Users' labels and messages can hold no markup or escape sequence here."""

import sys
from collections.abc import Sequence

from bench.text import aligned, printable


def say(*lines: str, error: bool = False) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr if error else sys.stdout, flush=True)


def say_table(table: Sequence[Sequence[str]]) -> None:
    say(*aligned(table))
