"""A finding, and the forms of numbers, lists and tables in it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from bench.analysis.wording import markup
from bench.text import aligned, printable

MOST_SENTENCES, MOST_ROWS = 16, 60
Table = list[list[str]]


@dataclass
class Finding:
    """One topic. The table's first row is its header."""

    title: str
    sentences: list[str]
    table: Table = field(default_factory=list)

    def __post_init__(self) -> None:
        if (extra := len(self.sentences) - MOST_SENTENCES) > 1:
            self.sentences[MOST_SENTENCES:] = [f"{extra} more such findings are left out; bench.analysis has them all."]
        if (extra := len(self.table) - 1 - MOST_ROWS) > 0:
            del self.table[MOST_ROWS + 1 :]
            self.sentences.append(f"The table leaves out {extra:,} more rows.")

    def lines(self) -> list[str]:
        return list(
            map(printable, [self.title, *(f"  {sentence}" for sentence in self.sentences), *aligned(self.table)])
        )

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def markdown(self) -> str:
        parts = [f"### {markup.markdown_text(self.title)}\n", *(f"{markup.markdown_text(s)}\n" for s in self.sentences)]
        return "\n".join(parts + [markup.markdown_table(self.table)] if self.table else parts)

    def latex(self) -> str:
        parts = [f"\\subsection*{{{markup.latex_text(self.title)}}}\n"]
        parts += [f"{markup.latex_text(sentence)}\n" for sentence in self.sentences]
        return "\n".join(parts + [markup.latex_table(self.table)] if self.table else parts)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{markup.html_text(self.title)}</h4>", *(f"<p>{markup.html_text(s)}</p>" for s in self.sentences)]
        return "".join(parts + [markup.html_table(self.table)] if self.table else parts)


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

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def number(value: float, form: str = ".4g") -> str:
    return "" if math.isnan(value) else format(value, form)


def rounded(value: float, digits: int = 2) -> str:
    """Write a large number plainly, to a few digits."""
    return f"{float(format(value, f'.{digits}g')):,.0f}" if value < 1e9 else f"{value:.0e}"


def percent(fraction: float, digits: int = 2) -> str:
    if fraction >= 0.1:
        return f"{rounded(100 * fraction, digits)}%" if math.isfinite(fraction) else "unbounded"
    return f"{100 * fraction:.{digits}g}%" if fraction >= 1e-6 else "under 0.0001%"


def seconds(time: float) -> str:
    return "" if math.isnan(time) else f"{time:.3g} s" if time >= 0.9995 else f"{1e3 * time:.3g} ms"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str], most: int = 4) -> str:
    names = list(dict.fromkeys(items))
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def noted(sentence: str, message: str) -> str:
    return f"{sentence} ({message})." if message else f"{sentence}."


def trimmed(table: Table, constant: tuple[str, ...] = ("tolerance",)) -> Table:
    """Drop the empty columns, and those named in `constant` if they never vary."""
    columns = [c for c in zip(*table, strict=True) if any(c[1:]) and (c[0] not in constant or len(set(c[1:])) > 1)]
    return [list(row) for row in zip(*columns, strict=True)]
