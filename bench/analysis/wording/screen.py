"""Fit the findings to about one screen of a terminal. The report has whatever is left out."""

import math
from dataclasses import dataclass
from itertools import accumulate

from bench.analysis.wording.finding import ANSWER_TITLE, Finding, Findings, Place
from bench.analysis.wording.text import counted, listed
from bench.text import aligned, printable

_HEIGHT = 44
_WIDTH = 132
"""The lines and the columns of a screen. A sentence that is wider takes several lines, and a table loses columns."""
_COLUMN_GAP = "  "
_FEWEST_ROWS = 4
"""A table that would have to be cut to fewer rows than this is left out."""
_FEWEST_SENTENCES = 2
_MOST_TITLES = 8


@dataclass
class _Excerpt:
    """The first sentences of a finding, and the first rows and columns of its table."""

    finding: Finding
    sentence_count: int
    row_count: int
    column_count: int

    @classmethod
    def as_wide_as_fits(cls, finding: Finding) -> "_Excerpt":
        table = finding.table
        widths = [len(_COLUMN_GAP) + max(map(len, column)) for column in zip(*table, strict=True)]
        column_count = sum(width <= _WIDTH for width in accumulate(widths))
        has_enough = 2 * column_count > len(widths)
        return cls(finding, len(finding.sentences), len(table) - 1 if has_enough else 0, column_count)

    @property
    def is_empty(self) -> bool:
        return not (self.sentence_count or self.row_count)

    @property
    def can_lose_a_sentence(self) -> bool:
        is_protected = self.finding.place != Place.BODY or self.finding.title == ANSWER_TITLE
        return not is_protected and self.sentence_count > _FEWEST_SENTENCES

    def lines(self) -> list[str]:
        if self.is_empty:
            return []
        sentences = self.finding.sentences
        table = self.finding.table
        lines = ["", self.finding.title, *(f"  {sentence}" for sentence in sentences[: self.sentence_count])]
        left_out = []
        if self.sentence_count < len(sentences):
            left_out.append(counted(len(sentences) - self.sentence_count, "more sentence"))
        if self.row_count:
            lines += [f"  {self.finding.legend}"] if self.finding.legend else []
            lines += aligned([row[: self.column_count] for row in table[: 1 + self.row_count]])
            extras = {"more row": len(table) - 1 - self.row_count, "more column": len(table[0]) - self.column_count}
            left_out += [counted(count, noun) for noun, count in extras.items() if count]
        elif table:
            left_out.append("the table")
        if left_out:
            lines.append(f"  (The report has {listed(left_out)}.)")
        return lines


def _lines(excerpts: list[_Excerpt]) -> list[str]:
    return [line for excerpt in excerpts for line in excerpt.lines()]


def _height(excerpts: list[_Excerpt], following: list[str]) -> int:
    return sum(max(math.ceil(len(line) / _WIDTH), 1) for line in _lines(excerpts) + following)


def _shorten(excerpts: list[_Excerpt]) -> bool:
    """Take something from the last finding that can spare it: first tables, and then sentences. Say if any could."""
    for excerpt in reversed(excerpts):
        if excerpt.row_count:
            excerpt.row_count = excerpt.row_count - 1 if excerpt.row_count > _FEWEST_ROWS else 0
            return True
    for excerpt in reversed(excerpts):
        if excerpt.can_lose_a_sentence:
            excerpt.sentence_count -= 1
            return True
    return False


def screenful(found: Findings, following: list[str]) -> list[str]:
    """Return as lines the answer, the findings that the study asks for, the lines `following`, and the other titles."""
    excerpts = [_Excerpt.as_wide_as_fits(finding) for finding in found.body() if finding.has_text]
    while _height(excerpts, following) > _HEIGHT and _shorten(excerpts):
        pass
    lines = _lines(excerpts) + following
    unseen = [*(excerpt.finding for excerpt in excerpts if excerpt.is_empty), *found.appendix()]
    if unseen:
        titles = listed((f'"{finding.title}"' for finding in unseen), _MOST_TITLES)
        lines += ["", f"The report also has {titles}."]
    return [printable(line) for line in lines]
