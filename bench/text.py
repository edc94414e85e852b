"""Plain text: decode users' files however they were saved, write numbers, and lay out lines for a terminal."""

import codecs
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""UTF-32 comes first, since its little-endian mark begins with that of UTF-16."""
_LONGEST_MARK = 4
"""Bytes in the longest byte-order mark."""
_END_PADDING = "\x1a\0"
"""What some programs put after the text: the end-of-file character of DOS, and zeros."""

_LARGEST_PLAIN = 1e9
"""From here on, a rounded number is written with an exponent."""
_PLAIN_PLACES = range(-9, 6)
"""A number with an uncertainty is written without an exponent if its last digit is in one of these places."""
_MINUTES_FROM = 90
"""A duration of this many seconds or more is given in minutes."""
_HOURS_FROM = 5400
"""A duration of this many seconds (90 minutes) or more is given in hours."""


def _wide_encoding(start: bytes) -> str | None:
    """Return the encoding if a file's first four bytes show it to be UTF-16 or UTF-32, and otherwise None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        # Without a mark, UTF-16 shows by the zero byte that it adds to each ASCII character.
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def open_text(path: Path) -> TextIO:
    """Open a text file in UTF-8, UTF-16 or UTF-32, to read a part of it without loading it all.

    Unlike `decode`, this cannot fall back on Windows-1252: bytes that are invalid become U+FFFD.
    """
    with path.open("rb") as file:
        encoding = _wide_encoding(file.read(_LONGEST_MARK))
    return path.open(encoding=encoding or "utf-8-sig", errors="replace")


def decode(content: bytes, declared: str = "utf-8") -> str:
    """Return a file's text, with plain newlines and without any byte-order mark or padding.

    The encoding is UTF-16 or UTF-32 if the first bytes show that, and otherwise the `declared` one. If the content
    is not valid in that encoding, it is read as Windows-1252.
    """
    encoding = _wide_encoding(content[:_LONGEST_MARK]) or declared
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip(_END_PADDING)


def duration(seconds: float) -> str:
    """Round a time for display: "45 s", "12 min" or "1.5 h"."""
    if seconds < _MINUTES_FROM:
        return f"{seconds:.0f} s"
    if seconds < _HOURS_FROM:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def rounded(value: float, digits: int = 2) -> str:
    """Write a large number to a few significant digits: 12345 as "12,000"."""
    if value < _LARGEST_PLAIN:
        significant = float(format(value, f".{digits}g"))
        return f"{significant:,.0f}"
    return f"{value:.0e}"


def percent(fraction: float, digits: int = 2) -> str:
    """Write a fraction as a percentage, to a few significant digits."""
    if math.isnan(fraction):
        return "unknown"
    if fraction == math.inf:
        return "unbounded"
    if fraction >= 0.1:
        return f"{rounded(100 * fraction, digits)}%"
    if fraction >= 1e-6:
        return f"{100 * fraction:.{digits}g}%"
    return "under 0.0001%"


def plus_minus(value: float, uncertainty: float) -> str:
    """Write "10.529 ± 0.003". The uncertainty is rounded up, once it has taken in the rounding of the value."""
    if not uncertainty:
        return f"{value:.12g} ± 0"
    place = math.floor(math.log10(uncertainty / 2))  # So a first digit of 1 gets a second one.
    shown = round(value, -place) + 0.0  # Adding zero turns -0 into 0.
    units = math.ceil(round((uncertainty + abs(shown - value)) / 10.0**place, 9))
    if place in _PLAIN_PLACES:
        return f"{shown:.{max(-place, 0)}f} ± {units * 10.0**place:.{max(-place, 0)}f}"
    digits = max(math.floor(math.log10(abs(shown))) - place, 0) if shown else 0
    return f"{shown:.{digits}e} ± {units * 10.0**place:.{int(units > 9)}e}"


def printable(line: str) -> str:
    """Replace control characters by their Python escapes, so that a user's text cannot steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in line)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows of a table as indented lines, with the columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        padded = map(str.ljust, row, widths)
        lines.append("  " + "  ".join(padded).rstrip())
    return lines
