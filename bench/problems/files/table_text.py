"""The text of a table: its delimiter, its rows and comments, and what kind of thing a cell holds.

Each cell is one of three kinds: a *number*; a *gap*, which stands where a number is missing; or a *word*, which is
anything else, and may be a label. A delimiter of None stands for runs of blanks, as in `str.split`.
"""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": "'", "\u202f": "'", "\u2009": "'", "\u2019": "'"})
"""A table for `str.translate`: typographic minus signs become "-", and the marks that group thousands become "'".

Those marks are the no-break and thin spaces, and the curly apostrophe.
"""

_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?")
"""What looks like a number, with any decimal mark and grouping. `table_numbers` decides what it is worth."""
_GAP = re.compile(r"(?i)|[+-]?(nan|inf|infinity|∞|1\.#\w+)|na|<na>|n/a|null|none|missing|-|\?")
"""An empty cell, which the first, empty alternative matches, or a word for a missing or infinite value."""
_ERROR_VALUE = re.compile(
    r"""(?ix)
    \#[^\s#]+[!?]           # Most languages end them so: #DIV/0!, #¡VALOR!, #NOM?
    | \#[^\W\d]/[^\W\d]     # "Not available" has no such ending: #N/A, #N/D, #Н/Д,
    | \#(NV|YOK|BRAK|SAKNAS|PUUTTUU|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA|ERROR)
    | (Err|Fehler|Errore|Erro|Fout|Błąd|Ошибка)\s?:\s?\d{3}     # LibreOffice
    """
)
"""The error values of spreadsheets. Most start with "#", and must not be dropped as comments."""
_ERROR_SHAPE = re.compile(r"#{3,}|#[^\s\d#+.=*-].*")
"""A run of "#", or a "#" that is followed directly by something other than a number or a ruled line."""
_COMMENT = re.compile(r"\s*(#|%|//)")
_BLANKS = " \t\n,;|\"'"
"""A line that holds only these characters is blank. A spreadsheet writes an empty row as its delimiters."""

# The delimiter is told from the end of the table, which lies below any title. Of the last _SAMPLED_LINES, those are
# kept whose first _SAMPLED_CHARACTERS are mostly digits, and the last _DECIDING_LINES of those decide.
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
    """Say whether a line starts with over twice as many digits as letters. The e of an exponent is no letter."""
    start = line[:_SAMPLED_CHARACTERS]
    letters = len(re.findall(r"[^\W\deE]", start))
    digits = len(re.findall(r"\d", start))
    return digits > 2 * letters


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter that a first line such as "sep=;" declares to a spreadsheet."""
    match = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return match[1] if match else None


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str | None:
    """Tell the delimiter from the lines that are mostly numbers. `decimal` is the mark that the user has given."""
    data = list(filter(_is_mostly_digits, lines[-_SAMPLED_LINES:])) or lines
    # What stands in quotation marks says nothing about the delimiter, so it is replaced by a plain number.
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in data[-_DECIDING_LINES:])
    if ";" in text:
        return ";"
    if "\t" in text and not re.search(r",\t|\t,", text):  # A tab next to a comma is only padding.
        return "\t"
    if "|" in text:
        return "|"
    if "," not in text:
        return None

    # The commas may be within numbers, as in "1,5 2,5". Not so if one is next to a blank, or two enclose digits.
    has_blanks_between_numbers = re.search(r"\d +[\d+-]", text)
    has_delimiting_commas = re.search(r", | ,|,\d+,", text)
    if has_blanks_between_numbers and not has_delimiting_commas:
        return None
    # Commas can mark both decimals and columns only if the numbers are quoted.
    if decimal == "," and '"' not in lines[-1]:
        return None
    return ","


def split(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells, without their quotation marks and the blanks round them."""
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
    """Say whether a line that starts with "#" is a row whose first cell is an error value, such as #N/D.

    Otherwise it is a comment. `width` is the number of cells in the table's rows, and `among_data` says whether the
    row before this one holds a number.
    """
    first, *others = row.cells[: filled(row.cells)]
    if not others and first.endswith(("!", "?")) and first != first.upper():
        return False  # It is a remark, such as #check!
    has_only_values = all(not is_word(cell) or _is_error_shaped(cell) for cell in others)
    has_full_width = 1 + len(others) == width
    if _ERROR_VALUE.fullmatch(first):
        # Between blanks, a comment such as "#N/A means none" may have the full width by chance.
        return has_only_values or (delimiter is not None and has_full_width)
    if not (_is_error_shaped(first) and has_only_values and has_full_width):
        return False
    # Above the table, capitals with no number beside them are a title or a header, unless they repeat.
    return among_data or any(map(is_number, others)) or first in others
