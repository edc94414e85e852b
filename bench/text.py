"""Plain text: read from files however they were saved, and laid out for a terminal."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _wide_encoding(start: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by a file's first four bytes."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" in start:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def open_text(path: Path) -> TextIO:
    """Open a file to look through it piece by piece. Unlike `decode`, this replaces the letters of old code pages."""
    with path.open("rb") as file:
        encoding = _wide_encoding(file.read(4))
    return path.open(encoding=encoding or "utf-8-sig", errors="replace")


def decode(content: bytes, declared: str = "utf-8") -> str:
    """Follow a byte-order mark, or else the declared encoding, or failing that Windows-1252."""
    try:
        text = content.decode(_wide_encoding(content[:4]) or declared)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def printable(line: str) -> str:
    """Spell out the characters with which a user's text could steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
