"""`Finding`, which holds the sentences and the table on one topic, and helpers that write numbers and lists."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from bench.analysis.wording import markup
from bench.text import aligned, printable

MOST_SENTENCES = 16
MOST_ROWS = 60
"""A finding is cut to about this many sentences, and this many rows below its header."""
_MOST_DECIMALS = 10
"""The most decimals with which a convergence factor is written."""
_ROUNDS_TO_A_SECOND = 0.9995
"""From here on, a time to three digits is at least 1 s, so it is not written in milliseconds."""

Table = list[list[str]]
"""Rows of cells. The first row is the header."""


class _Printer(Protocol):
    """The part of IPython's pretty printer that is used here."""

    def text(self, text: str, /) -> None: ...


@dataclass
class Finding:
    """One topic. The table's first row is its header. Too many sentences or rows are cut, with a note that says so."""

    title: str
    sentences: list[str]
    table: Table = field(default_factory=list)

    def __post_init__(self) -> None:
        extra_sentences = len(self.sentences) - MOST_SENTENCES
        if extra_sentences > 1:  # A single one takes no more room than the note would.
            note = f"{extra_sentences} more such findings are left out; bench.analysis has them all."
            self.sentences[MOST_SENTENCES:] = [note]
        extra_rows = len(self.table) - 1 - MOST_ROWS
        if extra_rows > 0:
            del self.table[MOST_ROWS + 1 :]
            self.sentences.append(f"The table leaves out {extra_rows:,} more rows.")

    def lines(self) -> list[str]:
        """Return the finding as lines for a terminal."""
        indented = [f"  {sentence}" for sentence in self.sentences]
        return [printable(line) for line in (self.title, *indented, *aligned(self.table))]

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def markdown(self) -> str:
        parts = [f"### {markup.markdown_text(self.title)}\n"]
        parts += [f"{markup.markdown_text(sentence)}\n" for sentence in self.sentences]
        if self.table:
            parts.append(markup.markdown_table(self.table))
        return "\n".join(parts)

    def latex(self) -> str:
        parts = [f"\\subsection*{{{markup.latex_text(self.title)}}}\n"]
        parts += [f"{markup.latex_text(sentence)}\n" for sentence in self.sentences]
        if self.table:
            parts.append(markup.latex_table(self.table))
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{markup.html_text(self.title)}</h4>"]
        parts += [f"<p>{markup.html_text(sentence)}</p>" for sentence in self.sentences]
        if self.table:
            parts.append(markup.html_table(self.table))
        return "".join(parts)


class Findings(list[Finding]):
    """A list that prints as text, and shows itself formatted in a notebook."""

    def __str__(self) -> str:
        return "\n\n".join(map(str, self))

    def markdown(self) -> str:
        return "\n".join(finding.markdown() for finding in self)

    def latex(self) -> str:
        return "\n".join(finding.latex() for finding in self)

    def _repr_html_(self) -> str:
        return "".join(finding._repr_html_() for finding in self)

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(str(self))


def number(value: float, form: str = ".4g") -> str:
    """Write a number in a format. NaN gives an empty text."""
    return "" if math.isnan(value) else format(value, form)


def factor_text(factor: float) -> str:
    """Write a convergence factor with two digits, which near 1 are those of its distance from 1."""
    if 0.5 < factor < 1:
        decimals = min(1 - math.floor(math.log10(1 - factor)), _MOST_DECIMALS)
        return number(factor, f".{decimals}f")
    return number(factor, ".2g")


def seconds(time: float) -> str:
    """Write a time to three digits, with its unit. NaN gives an empty text."""
    if math.isnan(time):
        return ""
    return f"{time:.3g} s" if time >= _ROUNDS_TO_A_SECOND else f"{1e3 * time:.3g} ms"


def counted(count: float, noun: str) -> str:
    """Write a count and its noun, in the plural unless the count is 1."""
    ending = "" if count == 1 else "s"
    return f"{count:,.0f} {noun}{ending}"


def listed(items: Iterable[str], most: int = 4) -> str:
    """Write one or more items as "a, b and c", without duplicates. If there are over `most`, the last are counted."""
    names = list(dict.fromkeys(items))
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} others"]
    parts = (", ".join(names[:-1]), names[-1])
    return " and ".join(part for part in parts if part)


def noted(sentence: str, message: str) -> str:
    """End a sentence, with the message in brackets if there is one."""
    return f"{sentence} ({message})." if message else f"{sentence}."


def trimmed(table: Table, constant: tuple[str, ...] = ("tolerance",)) -> Table:
    """Drop the empty columns, and those named in `constant` if they never vary."""
    kept = []
    for header, *cells in zip(*table, strict=True):
        is_redundant = header in constant and len(set(cells)) == 1
        if any(cells) and not is_redundant:
            kept.append([header, *cells])
    return [list(row) for row in zip(*kept, strict=True)]
