"""Lay out paragraphs and tables in LaTeX so that nothing runs off a page, using no package.

The page is that of the class `article` at 10 pt, and lengths are in points. LaTeX cannot fit a tabular to a page by
itself, so the widths of texts are estimated here. A table that is too wide is changed in these ways, until it fits:

1. Headings and long cells wrap.
2. Columns that never vary move to a line above the table. Rows that share their first cell get a table of their own.
3. The columns are spread over several tables, each of which repeats those that tell the rows apart.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from bench.analysis.wording.latex import escape

Table = Sequence[Sequence[str]]

_PAGE_WIDTH = 329.0
"""The width of the text, less a paragraph's indent and a point to spare."""
_PAGE_LINES = 42
_GAP = 12.0
"""The space between two columns."""
_WRAPPED_WIDTH = 88.0
"""A cell is never wrapped to less than this."""
_KEY_SHARE = 0.6
"""The columns that are repeated take at most this share of the page's width."""
_FEWEST_IN_GROUP = 3
"""Groups of rows get their own tables only if they have this many rows on average."""
_WIDTH_OF = {
    **dict.fromkeys("il.,:;!'[]|", 2.8),
    **dict.fromkeys(" fj-", 3.4),
    **dict.fromkeys("rst()I_", 4.0),
    **dict.fromkeys("cez", 4.5),
    **dict.fromkeys("0123456789ago/$*{}^~\\", 5.0),
    **dict.fromkeys('bdhknpquvxy"?`', 5.6),
    **dict.fromkeys("mMW%#…—", 10.3),
}
"""Bounds on the widths in Computer Modern. Any other character that has a symbol is taken to be `_WIDE`."""
_WIDE = 8.4
_CODE_POINT_WIDTH = 58.0
"""The width of a character that is written as [U+1F525]."""


def _width(text: str) -> float:
    return sum(_WIDTH_OF.get(character) or _symbol_width(character) for character in text)


def _symbol_width(character: str) -> float:
    return _CODE_POINT_WIDTH if "U+" in escape(character) else _WIDE


def _pieces(word: str, width: float) -> Iterator[str]:
    """Cut a word that is wider than `width`: after brackets and signs if that will do, and otherwise anywhere."""
    if _width(word) <= width:
        yield word
        return
    for part in re.findall(r"[^(=_,/]*[(=_,/]?", word)[:-1]:
        yield from [part] if _width(part) <= width else part


def _breakable(text: str, width: float) -> str:
    """Escape a text, and let LaTeX break any word of it that is wider than `width`."""
    if all(_width(word) <= width for word in text.split(" ")):
        return escape(text)
    return " ".join(r"\allowbreak{}".join(map(escape, _pieces(word, width))) for word in text.split(" "))


def _wrapped(text: str, width: float) -> list[str]:
    """Return the lines into which a text would break."""
    lines = [""]
    for word in text.split(" "):
        for number, piece in enumerate(_pieces(word, width)):
            longer = lines[-1] + (" " if lines[-1] and not number else "") + piece
            if _width(longer) <= width or not lines[-1]:
                lines[-1] = longer
            else:
                lines.append(piece)
    return lines


def paragraph(text: str) -> str:
    return f"\\begin{{sloppypar}}\n{_breakable(text, _WRAPPED_WIDTH)}\n\\end{{sloppypar}}\n"


def is_numeric(cells: Sequence[str]) -> bool:
    """Say whether most of the cells that are not empty start like a number. Such a column is aligned right."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(re.match(r"[-+]?[\d.]", cell)) for cell in filled) > len(filled)


class _Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    cell_width: float
    """The width of the widest cell, on one line."""

    @property
    def natural_width(self) -> float:
        return max(self.cell_width, _width(self.heading))

    @property
    def least_width(self) -> float:
        longest_word = max(map(_width, self.heading.split(" ")))
        return min(max(self.cell_width, longest_word), _WRAPPED_WIDTH)


def _columns(table: Table) -> list[_Column]:
    return [
        _Column(heading, cells, max(map(_width, set(cells)), default=0)) for heading, *cells in zip(*table, strict=True)
    ]


def _least_width(columns: list[_Column]) -> float:
    return sum(column.least_width for column in columns) + _GAP * (len(columns) - 1)


def _widths(columns: list[_Column]) -> list[float]:
    """Share out the room that the least widths leave: first so that cells need not wrap, and then headings."""
    widths = [column.least_width for column in columns]
    room = _PAGE_WIDTH - _least_width(columns)
    for wanted in ([column.cell_width for column in columns], [column.natural_width for column in columns]):
        # The most modest column is served first, and none takes more than an equal share of what is left.
        needy = sorted((k for k in range(len(columns)) if wanted[k] > widths[k]), key=lambda k: wanted[k] - widths[k])
        for served, k in enumerate(needy):
            share = room / (len(needy) - served)
            new_width = min(wanted[k], widths[k] + share)
            room -= new_width - widths[k]
            widths[k] = new_width
    return widths


def _tabulars(columns: list[_Column], title: str) -> Iterator[str]:
    """Yield columns that fit the page's width as a tabular, or as one for each page. Any `title` goes above them."""
    widths = _widths(columns)
    alignments = []
    headings = []
    cells = []
    for column, width in zip(columns, widths, strict=True):
        side = "r" if is_numeric(column.cells) else "l"
        if column.cell_width > width or _width(column.heading) > 3 * width:
            alignments.append(f"p{{{width:.1f}pt}}")
            heading, *texts = (rf"\raggedright {_breakable(text, width)}" for text in (column.heading, *column.cells))
        else:
            alignments.append(side)
            lines = list(map(escape, _wrapped(column.heading, width)))
            heading = lines[0] if len(lines) == 1 else rf"\shortstack[{side}]{{\strut " + r"\\".join(lines) + "}"
            texts = list(map(escape, column.cells))
        headings.append(heading)
        cells.append(texts)

    # In a last cell that is ragged, \\ would end a line of the cell, and not the row.
    row_end = r" \tabularnewline" if alignments[-1].startswith("p") else r" \\"
    top = [
        rf"\begin{{tabular}}{{@{{}}{''.join(alignments)}@{{}}}}",
        r"\hline",
        " & ".join(headings) + row_end,
        r"\hline",
    ]
    if title:
        form = "l" if _width(title) <= _PAGE_WIDTH else f"p{{{_PAGE_WIDTH:.0f}pt}}"
        top.insert(1, rf"\multicolumn{{{len(columns)}}}{{@{{}}{form}@{{}}}}{{{_breakable(title, _PAGE_WIDTH)}}} \\")

    def height(texts: Sequence[str]) -> int:
        return max(len(_wrapped(text, width)) for text, width in zip(texts, widths, strict=True))

    free_lines = _PAGE_LINES - height([column.heading for column in columns]) - len(_wrapped(title, _PAGE_WIDTH))
    pages: list[list[str]] = [[]]
    used_lines = 0
    for plain, row in zip(
        zip(*(column.cells for column in columns), strict=True), zip(*cells, strict=True), strict=True
    ):
        if pages[-1] and used_lines + height(plain) > free_lines:
            pages.append([])
            used_lines = 0
        pages[-1].append(" & ".join(row) + row_end)
        used_lines += height(plain)
    for rows in pages:
        yield "\n".join([*top, *rows, r"\hline", r"\end{tabular}", ""])


def _key_count(columns: list[_Column]) -> int:
    """Return how many of the first columns it takes to tell the rows apart, as far as there is room to repeat them."""
    count = 1
    while count < len(columns) - 1:
        keys = list(zip(*(column.cells for column in columns[:count]), strict=True))
        if len(set(keys)) == len(keys) or _least_width(columns[: count + 1]) > _KEY_SHARE * _PAGE_WIDTH:
            break
        count += 1
    return count


def _spread(columns: list[_Column]) -> list[list[_Column]]:
    """Divide columns into parts that each fit the page, and each start with the keys."""
    keys = columns[: _key_count(columns)]
    parts = [list(keys)]
    for column in columns[len(keys) :]:
        if _least_width([*parts[-1], column]) > _PAGE_WIDTH:
            parts.append(list(keys))
        parts[-1].append(column)
    return parts


def _fitted(table: Table, title: str = "") -> Iterator[str]:
    columns = _columns(table)
    header, *body = table
    if _least_width(columns) > _PAGE_WIDTH and len(body) > 1:
        groups = [list(rows) for _, rows in groupby(body, lambda row: row[0])]
        if not title and 1 < len(groups) <= len(body) / _FEWEST_IN_GROUP:
            for rows in groups:
                yield from _fitted([header[1:], *(row[1:] for row in rows)], f"{header[0]}: {rows[0][0]}")
            return
        if varying := [column for column in columns if len(set(column.cells)) > 1]:
            constants = [column for column in columns if len(set(column.cells)) == 1 and column.cells[0]]
            title = "; ".join(filter(None, [title, *(f"{column.heading}: {column.cells[0]}" for column in constants)]))
            columns = varying
    for part in _spread(columns):
        yield from _tabulars(part, title)


def tabulars(table: Table) -> str:
    """Return a table of one-line texts as a tabular, or as several if one would not fit a page."""
    # The empty line at the end closes the paragraph, so that whatever follows does not stand beside the table.
    return "\n\\medskip\n".join(_fitted(table)) + "\n"
