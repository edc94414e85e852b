"""Plain text for the terminal. Users' labels and messages can hold no markup or escape sequence here."""

import sys
from collections.abc import Sequence


def say(*lines: str, error: bool = False) -> None:
    for line in lines:
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def say_table(table: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    say(*("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table))


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
