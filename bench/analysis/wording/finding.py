"""`Finding`, which holds the sentences and the table on one topic, and `Findings`, which arranges them for a reader."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from bench.analysis.wording import markup
from bench.analysis.wording.text import Table
from bench.text import aligned, printable

MOST_SENTENCES = 16
MOST_ROWS = 60
"""A finding is cut to about this many sentences, and this many rows below its header."""
MOST_IN_HEADLINE = 4
"""Up to this many cases each get a sentence in a headline. More are summed up, and left to the table."""
_MOST_IN_ANSWER = 5
_MOST_TOPICS = 3
"""The answer has at most this many sentences, from this many findings. Caveats come on top."""

ANSWER_TITLE = "Answer"
_APPENDIX = "Appendix"


class Place(Enum):
    """Where a finding stands in a report."""

    WARNING = auto()
    """Before the answer, all of which it puts in doubt."""
    BODY = auto()
    """After the answer. The study asks for it."""
    CAVEAT = auto()
    """At the end of the body. Its headline always joins the answer."""
    APPENDIX = auto()
    """The study did not ask for it."""


class FigureRequest(NamedTuple):
    """The figure that shows a finding, for `bench.report` to draw."""

    name: str
    """A key of `bench.report.sections.FIGURES`."""
    results: Any
    """The judged results from which the finding's text was written. Their type depends on the figure."""
    variables: Sequence[str] = ()
    """The variables that each get their own panels, if the figure takes any."""
    file_variables: Sequence[str] = ()
    """The variables that each get a file, if not just those. Noise may decide what a page shows, but no file's name."""


class _Printer(Protocol):
    """The part of IPython's pretty printer that is used here."""

    def text(self, text: str, /) -> None: ...


@dataclass
class Finding:
    """One topic. The table's first row is its header. Too many sentences or rows are cut, with a note that says so."""

    title: str
    sentences: list[str]
    table: Table = field(default_factory=list)
    headline: int = 0
    """How many of the first sentences sum it up. They may be moved up into the answer."""
    place: Place = Place.BODY
    figure: FigureRequest | None = field(default=None, repr=False, compare=False)
    legend: str = ""
    """What the table's cells mean, where its headings do not say. It is shown only with the table."""

    def __post_init__(self) -> None:
        extra_sentences = len(self.sentences) - MOST_SENTENCES
        if extra_sentences > 1:  # A single one takes no more room than the note would.
            note = f"{extra_sentences} more such findings are left out; bench.analysis has them all."
            self.sentences[MOST_SENTENCES:] = [note]
        extra_rows = len(self.table) - 1 - MOST_ROWS
        if extra_rows > 0:
            del self.table[MOST_ROWS + 1 :]
            self.legend = f"{self.legend} The table leaves out {extra_rows:,} more rows.".strip()

    @property
    def has_text(self) -> bool:
        return bool(self.sentences or self.table)

    @property
    def _paragraphs(self) -> list[str]:
        return [*self.sentences, self.legend] if self.table and self.legend else self.sentences

    def without_headline(self) -> "Finding":
        rest = copy(self)  # A new finding would cut the sentences a second time.
        rest.sentences = self.sentences[self.headline :]
        rest.headline = 0
        return rest

    def lines(self) -> list[str]:
        """Return the finding as lines for a terminal."""
        indented = [f"  {sentence}" for sentence in self._paragraphs]
        return [printable(line) for line in (self.title, *indented, *aligned(self.table))]

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def markdown(self) -> str:
        parts = [f"### {markup.markdown_text(self.title)}\n"]
        parts += [f"{markup.markdown_text(sentence)}\n" for sentence in self._paragraphs]
        if self.table:
            parts.append(markup.markdown_table(self.table))
        return "\n".join(parts)

    def latex(self) -> str:
        parts = [f"\\subsection*{{{markup.latex_text(self.title)}}}\n"]
        parts += [markup.latex_paragraph(sentence) for sentence in self._paragraphs]
        if self.table:
            parts.append("\\medskip\n" + markup.latex_table(self.table))
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{markup.html_text(self.title)}</h4>"]
        parts += [f"<p>{markup.html_text(sentence)}</p>" for sentence in self._paragraphs]
        if self.table:
            parts.append(markup.html_table(self.table))
        return "".join(parts)


class Findings(list[Finding]):
    """A list that prints as text, and shows itself formatted in a notebook. Both open with the `answer`."""

    def _in_answer(self) -> list[bool]:
        """Flag the findings whose headlines make up the answer."""
        flags = []
        headlines: list[int] = []
        for finding in self:
            has_room = len(headlines) < _MOST_TOPICS and sum(headlines) + finding.headline <= _MOST_IN_ANSWER
            fits = finding.place == Place.BODY and finding.headline > 0 and has_room
            if fits:
                headlines.append(finding.headline)
            flags.append(fits or finding.place == Place.CAVEAT)
        return flags

    @property
    def answer(self) -> list[str]:
        """The few sentences that answer the study's question."""
        chosen = [finding for finding, is_in in zip(self, self._in_answer(), strict=True) if is_in]
        return [sentence for finding in chosen for sentence in finding.sentences[: finding.headline]]

    def body(self, repeats_headlines: bool = False) -> list[Finding]:
        """Return any warnings, the answer, and then the findings that the study asks for, less what the answer says.

        On a long page a figure needs its sentences beside it. So with `repeats_headlines`, only the finding that
        comes straight after the answer loses its headline.
        """
        warnings = [finding for finding in self if finding.place == Place.WARNING]
        answer = [Finding(ANSWER_TITLE, self.answer)] if self.answer else []
        asked: list[Finding] = []
        for finding, is_in_answer in zip(self, self._in_answer(), strict=True):
            if finding.place in (Place.BODY, Place.CAVEAT):
                is_far_from_answer = repeats_headlines and bool(asked)
                asked.append(finding.without_headline() if is_in_answer and not is_far_from_answer else finding)
        return [*warnings, *answer, *asked]

    def appendix(self) -> list[Finding]:
        return [finding for finding in self if finding.place == Place.APPENDIX]

    def _as_written(self) -> list[Finding]:
        """Return the body and then the appendix, for a text that has no figures and cannot be folded."""
        written = [finding for finding in self.body() if finding.has_text]
        for finding in self.appendix():
            titled = copy(finding)
            titled.title = f"{_APPENDIX}: {finding.title}"
            written.append(titled)
        return written

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._as_written()))

    def markdown(self) -> str:
        return "\n".join(finding.markdown() for finding in self._as_written())

    def latex(self) -> str:
        return "\n".join(finding.latex() for finding in self._as_written())

    def _repr_html_(self) -> str:
        return "".join(finding._repr_html_() for finding in self._as_written())

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(str(self))
