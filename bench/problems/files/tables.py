"""Read a table of numbers as people save one. What could be read in two ways is refused."""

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
"""A digit, and a delimiter."""

# A large table's labels are told from its top left corner, and the rest is counted in pieces.
_CORNER_ROWS = 50
_CORNER_COLUMNS = 5000
_PIECE_CHARACTERS = 2**20
_START_OF_NO_ROW = re.compile(r"""\n(?=[ \t,;|"']*+(?:[\n#%/\0\x1a]|\Z))""")


class TableOptions(NamedTuple):
    """What the user has settled about a table. None is left to be told from the file."""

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
    found = from_rows(path, _values(path, body, width, delimiter, options), origin=origin)
    has_one_name = body.named_columns == 1 and width == 2 and delimiter == "," and options.decimal is None
    if has_one_name and all(row.cells[1].isdecimal() and "." not in row.text for row in body.rows):
        warning = (
            f"{path}: one name heads rows such as {body.rows[0].text.strip()[:40]}, which are read as two columns; "
            'give decimal="," if the commas mark decimals, or decimal="." if they do not'
        )
        return found._replace(warning=warning)
    return found


def _numbered(lines: Iterable[str], options: TableOptions) -> Iterable[tuple[int, str]]:
    skipped = options.skip_rows or 0
    return (
        (number, line) for number, line in enumerate(lines, 1) if number > skipped and not table_text.is_blank(line)
    )


def _delimiter(lines: Lines, options: TableOptions) -> tuple[str | None, Lines]:
    """Return the delimiter, and the lines without one that declares it."""
    plain = [line for _, line in lines if not table_text.looks_like_comment(line)]
    if plain and (declared := table_text.declared_delimiter(plain[0])):
        return declared, [(number, line) for number, line in lines if line != plain[0]]
    return table_text.find_delimiter(plain or [line for _, line in lines], options.decimal), lines


def _rows(path: str, lines: Lines, delimiter: str | None) -> list[Row]:
    """Split the lines into cells, and leave out the comments."""
    uncommented = (line for _, line in reversed(lines) if not table_text.looks_like_comment(line))
    last = next(uncommented, lines[-1][1] if lines else "")
    width = filled(table_text.split(last, delimiter))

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


def _common_width(path: str, body: Body) -> int:
    """Return the column at which the rows end, and refuse a row that ends elsewhere."""
    widths = [filled(row.cells) for row in body.rows]
    frequency = Counter(widths)
    width = max(frequency, key=lambda width: (frequency[width], width))
    # A column that has a name is part of the table even if it is empty.
    if width < body.named_columns <= min(len(row.cells) for row in body.rows):
        width = body.named_columns
    for row, own in zip(body.rows, widths, strict=True):
        if own > width or len(row.cells) < width:
            raise InputError(
                f"{path}: row {row.line} ends at column {own}, and the others at column {width}; "
                "give every row as many numbers, and put any notes above the table"
            )
    if width <= body.first_column:
        raise InputError(f"{path}: skip_columns={body.first_column} leaves none of the {width} columns; skip fewer")
    return width


def _refuse_quoted_gap(path: str, text: str, options: TableOptions) -> None:
    """Refuse a line of two quotation marks in one column. It is no blank row, but how pandas writes a missing value."""
    for gap in re.finditer(r'(?m)^""$', text):
        line = text.count("\n", 0, gap.start()) + 1
        if line > (options.skip_rows or 0):
            raise _no_number(path, Row(line, [""], gap[0]), column=0)


def _values(path: str, body: Body, width: int, delimiter: str | None, options: TableOptions) -> np.ndarray:
    rows, first, named_columns = body
    columns = width - first
    text = "\n".join(cell for row in rows for cell in row.cells[first:width])

    def place(offset: int) -> tuple[Row, int]:
        row, column = divmod(text.count("\n", 0, offset), columns)
        return rows[row], first + column

    may_be_one_column = delimiter == "," and columns == 2 and options.decimal is None and "." not in text
    if may_be_one_column and (padded := re.search(r"(?m)^0\d+$", text)):
        row, column = place(padded.start())
        raise InputError(
            f'{path}: row {row.line}, column {column + 1} is "{padded[0]}", so it is ambiguous whether commas mark '
            'decimals or columns; give decimal="," for one column, or decimal="." for two'
        )
    mark = options.decimal or decimal_mark(text, delimiter)
    if mark is None:
        doubtful = "," if "," in text else "."
        row, column = place(text.index(doubtful))
        raise InputError(
            f'{path}: "{row.cells[column]}" at row {row.line}, column {column + 1} is ambiguous, as "{doubtful}" may '
            'mark decimals or thousands; give decimal="," or decimal="."'
        )

    values = to_numbers(text, mark).reshape(len(rows), columns)
    if not np.isfinite(values).all():
        row_index, column = np.argwhere(~np.isfinite(values))[0]
        may_be_corner = row_index == column == 0 and named_columns != width
        raise _no_number(path, rows[row_index], first + column, may_be_corner)
    return values


def _no_number(path: str, row: Row, column: int, may_be_corner: bool = False) -> InputError:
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
        return
    delimiter, corner = _delimiter([(number, line[:_PIECE_CHARACTERS]) for number, line in top], options)
    rows = [Row(number, table_text.split(line, delimiter)[:_CORNER_COLUMNS], line) for number, line in corner]
    try:
        body = find_body(path, rows, options.skip_rows, options.skip_columns)
    except InputError:
        # Labels that are in doubt do not count against the limit.
        body = Body(rows[1:], first_column=1, named_columns=0)
    if not body.rows:
        return

    columns = max(_count_cells(top[-1][1], delimiter) - body.first_column, 1)
    count = len(body.rows)
    while piece := file.read(_PIECE_CHARACTERS) + file.readline():
        piece = "\n" + piece
        count += piece.count("\n") - len(_START_OF_NO_ROW.findall(piece))
    check_size(path, count, columns)


def _count_cells(line: str, delimiter: str | None) -> int:
    """Count a line's cells without holding them all."""
    line = re.sub(r'"[^"]+"', "0", line)
    if delimiter is not None:
        return line.rstrip(delimiter + ' \t"').count(delimiter) + 1
    blank = np.frombuffer(f" {line}".encode(), np.uint8) <= ord(" ")
    return int(np.count_nonzero(blank[:-1] & ~blank[1:]))
