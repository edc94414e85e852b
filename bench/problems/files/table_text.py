"""The text of a table: its delimiter, its rows and comments, and what kind of thing a cell holds."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": "'", "\u202f": "'", "\u2009": "'", "\u2019": "'"})
"""Typographic minus signs become plain ones, and the blanks that group thousands become apostrophes."""

_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?")
_GAP = re.compile(r"(?i)|[+-]?(nan|inf|infinity|∞|1\.#\w+)|na|<na>|n/a|null|none|missing|-|\?")
_ERROR_VALUE = re.compile(
    r"""(?ix)
    \#[^\s#]+[!?]           # Most languages end them so: #DIV/0!, #¡VALOR!, #NOM?
    | \#[^\W\d]/[^\W\d]     # "Not available" has no such ending: #N/A, #N/D, #Н/Д,
    | \#(NV|YOK|BRAK|SAKNAS|PUUTTUU|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA|ERROR)
    | (Err|Fehler|Errore|Erro|Fout|Błąd|Ошибка)\s?:\s?\d{3}     # LibreOffice
    """
)
_ERROR_SHAPE = re.compile(r"#{3,}|#[^\s\d#+.=*-].*")
_COMMENT = re.compile(r"\s*(#|%|//)")
_BLANKS = " \t\n,;|\"'"

# The delimiter is told from the starts of the last lines, which lie below any title.
_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 999
_DECIDING_LINES = 20


class Row(NamedTuple):
    """A line's number in the file, its cells, and the text that they came from."""

    line: int
    cells: list[str]
    text: str


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Say whether a cell stands in for a number: it is empty, or a word for none, or a spreadsheet's error value."""
    return bool(_GAP.fullmatch(cell) or _ERROR_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_gap(cell)


def is_blank(line: str) -> bool:
    return not line.strip(_BLANKS)


def looks_like_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def filled(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _is_mostly_digits(line: str) -> bool:
    start = line[:_SAMPLED_CHARACTERS]
    return 2 * len(re.findall(r"[^\W\deE]", start)) < len(re.findall(r"\d", start))


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter that a first line such as "sep=;" declares to a spreadsheet."""
    match = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return match[1] if match else None


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str | None:
    """Tell the delimiter from the lines that are mostly numbers. None stands for spaces."""
    data = list(filter(_is_mostly_digits, lines[-_SAMPLED_LINES:])) or lines
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in data[-_DECIDING_LINES:])
    for mark in ";\t|":
        if mark in text and not (mark == "\t" and re.search(r",\t|\t,", text)):
            return mark
    spaced = re.search(r"\d +[\d+-]", text) and not re.search(r", | ,|,\d+,", text)
    return "," if "," in text and not spaced and (decimal != "," or '"' in lines[-1]) else None


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        text = line if delimiter else line.strip()
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(" \t'") for cell in cells]


def _is_error_shaped(cell: str) -> bool:
    """Say whether a cell could be an error value in a language that is not listed, or a number too wide to show."""
    return bool(_ERROR_SHAPE.fullmatch(cell)) and cell == cell.upper()


def starts_with_error(row: Row, delimiter: str | None, width: int, among_data: bool) -> bool:
    """Tell a row of `width` cells that starts with an error value, such as #N/D, from a comment."""
    first, *others = row.cells[: filled(row.cells)]
    only_values = all(not is_word(cell) or _is_error_shaped(cell) for cell in others)
    if not others and first.endswith(("!", "?")) and first != first.upper():
        return False  # A remark, such as #check!
    if _ERROR_VALUE.fullmatch(first):
        return only_values or (delimiter is not None and 1 + len(others) == width)
    if not _is_error_shaped(first) or not only_values or 1 + len(others) != width:
        return False
    # Above the table, capitals with no number beside them are a title or a header, unless they repeat.
    return among_data or any(map(is_number, others)) or first in others
