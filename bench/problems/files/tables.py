"""Read a text table of numbers, as people and their programs save one. What could be read in two ways is refused.

The steps are to find the delimiter and split the lines into cells (`table_text`), to set aside titles, headers and
row labels (`table_labels`), and to convert what is left (`table_numbers`). Columns are indexed from 0 in the code.
Messages count them from 1, and give a row the number of its line in the file.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from bench.errors import InputError, choose, whole
from bench.problems.files import table_text
from bench.problems.files.contents import MOST_CELLS, Contents, Origin, check_size, from_rows
from bench.problems.files.table_labels import Body, find_body
from bench.problems.files.table_numbers import decimal_mark, to_numbers
from bench.problems.files.table_text import Row, filled
from bench.text import decode, open_text

Lines = list[tuple[int, str]]
"""The lines that are not blank, each with its number in the file."""

_FEWEST_BYTES_IN_A_CELL = 2
"""A cell takes at least a digit and a delimiter, so a small file cannot hold too many cells."""

# Before a large table is read, its cells are counted. Its labels are told from a top left corner of this size, and
# the rest of its lines are counted in pieces of this many characters.
_CORNER_ROWS = 50
_CORNER_COLUMNS = 5000
_PIECE_CHARACTERS = 2**20
_START_OF_NO_ROW = re.compile(r"""\n(?=[ \t,;|"']*+(?:[\n#%/\0\x1a]|\Z))""")
"""The line break before a blank line, a comment, or the end of the text."""


class TableOptions(NamedTuple):
    """The options of `Cells.read` for a table. One that is None is to be told from the file."""

    decimal: str | None
    skip_rows: int | None
    skip_columns: int | None

    @classmethod
    def checked(cls, decimal: str | None, skip_rows: int | None, skip_columns: int | None) -> "TableOptions":
        return cls(
            choose("decimal mark", decimal, ".,") if decimal else None,
            None if skip_rows is None else whole("skip_rows", skip_rows, 0),
            None if skip_columns is None else whole("skip_columns", skip_columns, 0),
        )


def read_table(path: Path, options: TableOptions) -> Contents:
    try:
        if path.stat().st_size > _FEWEST_BYTES_IN_A_CELL * MOST_CELLS:
            with open_text(path) as file:
                _check_size_unread(str(path), file, options)
        return _parse(str(path), decode(path.read_bytes()), options)
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the table ({error}); check its quotation marks") from None


def _parse(path: str, text: str, options: TableOptions) -> Contents:
    if "\0" in text:
        raise InputError(f"{path}: the file is not text, or is damaged; give a table, an image or a .npy file")
    lines = list(_numbered(text.translate(table_text.SPELLING).split("\n"), options))
    delimiter, lines = _delimiter(lines, options)
    rows = _rows(path, lines, delimiter)
    body = find_body(path, rows, options.skip_rows, options.skip_columns)
    check_size(path, len(body.rows), filled(body.rows[-1].cells) - body.first_column)
    width = _common_width(path, body)
    if width == 1:
        _refuse_quoted_gap(path, text, options)

    origin = Origin(path, [row.line for row in body.rows], range(body.first_column + 1, width + 1))
    contents = from_rows(path, _values(path, body, width, delimiter, options), origin=origin)
    if delimiter == "," and options.decimal is None and _may_be_one_named_column(body, width):
        warning = (
            f"{path}: one name heads rows such as {body.rows[0].text.strip()[:40]}, which are read as two columns; "
            'give decimal="," if the commas mark decimals, or decimal="." if they do not'
        )
        return contents._replace(warning=warning)
    return contents


def _may_be_one_named_column(body: Body, width: int) -> bool:
    """Say whether two columns under a single name, such as 5,25, could be one column with decimal commas."""
    if body.named_columns != 1 or width != 2:
        return False
    return all(row.cells[1].isdecimal() and "." not in row.text for row in body.rows)


def _numbered(lines: Iterable[str], options: TableOptions) -> Iterable[tuple[int, str]]:
    """Number the lines from 1, and leave out those that are blank or that the user has asked to skip."""
    skipped = options.skip_rows or 0
    return (
        (number, line) for number, line in enumerate(lines, 1) if number > skipped and not table_text.is_blank(line)
    )


def _delimiter(lines: Lines, options: TableOptions) -> tuple[str | None, Lines]:
    """Return the delimiter and the lines. If a line such as "sep=;" declares the delimiter, that line is dropped."""
    uncommented = [line for _, line in lines if not table_text.looks_like_comment(line)]
    if not uncommented:
        return table_text.find_delimiter([line for _, line in lines], options.decimal), lines
    if declared := table_text.declared_delimiter(uncommented[0]):
        return declared, [(number, line) for number, line in lines if line != uncommented[0]]
    return table_text.find_delimiter(uncommented, options.decimal), lines


def _rows(path: str, lines: Lines, delimiter: str | None) -> list[Row]:
    """Split the lines into cells, and leave out the comments. A row that only looks like a comment is refused."""
    width = filled(table_text.split(_last_row(lines), delimiter))

    rows: list[Row] = []
    for number, line in lines:
        if not table_text.looks_like_comment(line):
            rows.append(Row(number, table_text.split(line, delimiter), line))
        elif line.lstrip().startswith("#"):
            row = Row(number, table_text.split(line, delimiter), line)
            among_data = bool(rows) and any(map(table_text.is_number, rows[-1].cells))
            if table_text.starts_with_error(row, delimiter, width, among_data):
                raise _no_number(path, row, column=0)
    if not rows:
        raise InputError(f"{path}: the file is empty; give a table, an image or a .npy file")
    return rows


def _last_row(lines: Lines) -> str:
    """Return the last line that is no comment, which shows the table's width; or failing that, the last of all."""
    for _, line in reversed(lines):
        if not table_text.looks_like_comment(line):
            return line
    return lines[-1][1] if lines else ""


def _common_width(path: str, body: Body) -> int:
    """Return the most common number of cells in a row, labels included, and refuse a row that has another number."""
    widths = [filled(row.cells) for row in body.rows]
    frequency = Counter(widths)
    width = max(frequency, key=lambda width: (frequency[width], width))  # In a tie, the widest wins.
    # A column that has a name is part of the table even if it is empty.
    if width < body.named_columns <= min(len(row.cells) for row in body.rows):
        width = body.named_columns
    for row, row_width in zip(body.rows, widths, strict=True):
        # A row that ends in empty cells passes here. It is refused later, with the place of its first gap.
        if row_width > width or len(row.cells) < width:
            raise InputError(
                f"{path}: row {row.line} ends at column {row_width}, and the others at column {width}; "
                "give every row as many numbers, and put any notes above the table"
            )
    if width <= body.first_column:
        raise InputError(f"{path}: skip_columns={body.first_column} leaves none of the {width} columns; skip fewer")
    return width


def _refuse_quoted_gap(path: str, text: str, options: TableOptions) -> None:
    """Refuse the line "" in a table of one column. It looks blank, but is how pandas writes a missing value."""
    for gap in re.finditer(r'(?m)^""$', text):
        line = text.count("\n", 0, gap.start()) + 1
        if line > (options.skip_rows or 0):
            raise _no_number(path, Row(line, [""], gap[0]), column=0)


def _values(path: str, body: Body, width: int, delimiter: str | None, options: TableOptions) -> np.ndarray:
    """Return the table's numbers, with the top row first, and refuse any cell that is not a finite number."""
    first = body.first_column
    text = "\n".join(cell for row in body.rows for cell in row.cells[first:width])
    mark = options.decimal or _infer_decimal_mark(path, body, width, delimiter, text)

    values = to_numbers(text, mark).reshape(len(body.rows), width - first)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        may_be_corner = row == column == 0 and body.named_columns != width
        raise _no_number(path, body.rows[row], first + column, may_be_corner)
    return values


def _infer_decimal_mark(path: str, body: Body, width: int, delimiter: str | None, text: str) -> str:
    """Return the decimal mark, or refuse the table if that is in doubt. `text` holds its cells, one to a line."""
    columns = width - body.first_column

    def cell_at(offset: int) -> tuple[Row, int]:
        row, column = divmod(text.count("\n", 0, offset), columns)
        return body.rows[row], body.first_column + column

    if delimiter == "," and columns == 2 and "." not in text:
        # A leading zero, as in the row 1,05, suggests one column with decimal commas.
        zero_padded = re.search(r"(?m)^0\d+$", text)
        if zero_padded:
            row, column = cell_at(zero_padded.start())
            raise InputError(
                f'{path}: row {row.line}, column {column + 1} is "{zero_padded[0]}", so it is ambiguous whether '
                'commas mark decimals or columns; give decimal="," for one column, or decimal="." for two'
            )
    mark = decimal_mark(text, delimiter)
    if mark is None:
        doubtful = "," if "," in text else "."
        row, column = cell_at(text.index(doubtful))
        raise InputError(
            f'{path}: "{row.cells[column]}" at row {row.line}, column {column + 1} is ambiguous, as "{doubtful}" may '
            'mark decimals or thousands; give decimal="," or decimal="."'
        )
    return mark


def _no_number(path: str, row: Row, column: int, may_be_corner: bool = False) -> InputError:
    """Return the error for a cell that is no number. With `may_be_corner`, it suggests that the table has labels."""
    cell = row.cells[column]
    fault = f'holds "{cell[:40]}", which is no number' if cell else "is empty"
    remedy = "put a number there"
    if may_be_corner:
        remedy += f", or give skip_rows={row.line} and skip_columns={column + 1} if that row and column are labels"
    return InputError(f"{path}: row {row.line}, column {column + 1} {fault}; {remedy}")


def _check_size_unread(path: str, file: TextIO, options: TableOptions) -> None:
    """Refuse too large a table by counting its lines, since splitting them all would take gigabytes."""
    numbered = _numbered(iter(file.readline, ""), options)
    uncommented = ((number, line) for number, line in numbered if not table_text.looks_like_comment(line))
    top = [(number, line.rstrip("\n")) for number, line in islice(uncommented, _CORNER_ROWS)]
    if not top or "\0" in top[0][1]:
        return  # `_parse` refuses a file that is empty, or is not text.
    delimiter, corner = _delimiter([(number, line[:_PIECE_CHARACTERS]) for number, line in top], options)
    rows = [Row(number, table_text.split(line, delimiter)[:_CORNER_COLUMNS], line) for number, line in corner]
    try:
        body = find_body(path, rows, options.skip_rows, options.skip_columns)
    except InputError:
        # Labels that are in doubt do not count against the limit.
        body = Body(rows[1:], first_column=1, named_columns=0)
    if not body.rows:
        return

    _, last_line = top[-1]
    columns = max(_count_cells(last_line, delimiter) - body.first_column, 1)
    check_size(path, len(body.rows) + _count_remaining_rows(file), columns)


def _count_remaining_rows(file: TextIO) -> int:
    """Count the lines up to the end of a file, except for blank ones and comments."""
    count = 0
    while piece := file.read(_PIECE_CHARACTERS) + file.readline():  # Each piece ends with a whole line.
        piece = "\n" + piece  # Every line then follows a line break.
        count += piece.count("\n") - len(_START_OF_NO_ROW.findall(piece))
    return count


def _count_cells(line: str, delimiter: str | None) -> int:
    """Count a line's cells without holding them all."""
    line = re.sub(r'"[^"]+"', "0", line)  # A quoted cell may hold the delimiter.
    if delimiter is not None:
        return line.rstrip(delimiter + ' \t"').count(delimiter) + 1
    # A cell starts wherever a blank is followed by anything else.
    is_blank = np.frombuffer(f" {line}".encode(), np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_blank[:-1] & ~is_blank[1:]))
