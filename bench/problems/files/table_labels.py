"""Find the titles, headers and indexes around a table's numbers. Labels that could be data are refused."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from bench.errors import InputError
from bench.problems.files.table_text import Row, filled, is_number, is_word

_INDEX_NAME = re.compile(r"(?i)index|idx|id|row|unnamed: 0")
_R_COLUMN_NAME = re.compile(r"[VX]\d+")
_FORMER_INDEX_NAME = re.compile(r"X|Unnamed: 0|\.\.\.1")
_QUALIFIED_NUMBER = re.compile(r"[<>≤≥~≈=($€£ ]*[+-]?[\d.,]+([eE][+-]?\d+)?[%)$€£* ]*")
_UNLIKELY_COUNT = 3
"""A column of data seldom counts through this many rows by chance."""
_SAMPLED_ROWS = 8
"""How the numbers are written, with quotes or decimals, is told from this many rows."""


class Body(NamedTuple):
    """The rows of data, the number of columns before the data, and the number of columns that the header names."""

    rows: list[Row]
    first_column: int
    named_columns: int


def find_body(path: str, rows: list[Row], skip_rows: int | None, skip_columns: int | None) -> Body:
    """Separate the data from their labels. An option that is given replaces the search along its direction."""
    header = None
    if skip_rows is None:
        header, rows = _split_header(rows)
    if not rows:
        raise InputError(f"{path}: the file holds no rows of numbers; give a table, an image or a .npy file")

    names = header.cells[: filled(header.cells)] if header else []
    first_column = _label_columns(path, rows, header) if skip_columns is None else skip_columns
    if skip_rows is None:
        _refuse_counting_row(path, rows, first_column, names)
    return Body(rows, first_column, len(names))


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or header from a row of data, even one with a label or a slip in it."""
    numbers = sum(map(is_number, cells))
    words = sum(map(is_word, cells))
    if not words:
        return False
    if 2 * numbers < words:
        return True
    first = next(cell for cell in cells if cell)
    return filled(cells) != width and not is_number(first)


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def _counts(cells: Sequence[str]) -> bool:
    """Say whether several cells count up or down in ones, as a slice of an index does."""
    if len(cells) < _UNLIKELY_COUNT or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    return _counts_from(int(cells[0]), cells) or _counts_from(int(cells[-1]), cells[::-1])


def _have_decimals(rows: Sequence[Row], first_column: int) -> bool:
    """Say whether all the numbers from a column on are written as floats, unlike labels."""
    cells = [cell for row in rows[:_SAMPLED_ROWS] for cell in row.cells[first_column:] if cell]
    return all(is_number(cell) and re.search("[.,eE]", cell) for cell in cells)


def _is_numeric_header(top: Row, below: list[Row]) -> bool:
    """Recognise column names that are numbers, where the file shows that they are no data."""
    names = top.cells[: filled(top.cells)]
    index = [row.cells[0] for row in below]
    # pandas leaves the corner above its index empty. Between spaces, that corner vanishes.
    if names[:1] == [""] and _counts_from(0, names[1:]):
        return _counts_from(0, index) or _counts_from(1, index) or all(map(is_word, index))
    if len(names) == filled(below[-1].cells) - 1 and _counts_from(0, names) and _counts_from(0, index):
        return True
    # R quotes its names, and never its numbers.
    all_quoted = top.text.count('"') == 2 * len(names) and all(name.isdecimal() for name in names if name)
    return all_quoted and all(row.text.count('"') < 2 * filled(row.cells) for row in below[:_SAMPLED_ROWS])


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Return the last of the headings, and the rows below it."""
    count = 0
    while count < len(rows) and _is_heading(rows[count].cells, filled(rows[-1].cells)):
        count += 1
    if count + 1 < len(rows) and _is_numeric_header(rows[count], rows[count + 1 :]):
        count += 1
    return (rows[count - 1] if count else None), rows[count:]


def _refuse_counting_row(path: str, rows: list[Row], first_column: int, names: list[str]) -> None:
    """Refuse a first row of 0, 1, 2, ..., which is how pandas heads the columns of an array.

    Above floats, whole numbers that count from anywhere else are in doubt too.
    """
    line, cells, _ = rows[0]
    top = cells[first_column : filled(cells)]
    # A pivot table has a word in its corner, and any rising numbers as the names of its columns.
    is_ordered = _counts(top) or (first_column > 0 and not names and _rises(top))
    stands_out = len(rows) >= _UNLIKELY_COUNT and is_ordered and _have_decimals(rows[1:], first_column)
    if len(rows) == 1 or not (_counts_from(0, top) or stands_out):
        return
    has_header = len(set(names)) == filled(cells)
    if has_header and (filled(cells) == first_column + 1 or not _have_decimals(rows[1:], first_column)):
        return
    raise InputError(
        f"{path}: row {line} counts from {top[0]}, so it is ambiguous whether it is a header; "
        f"give skip_rows={line} if it is, and skip_rows={line - 1} if it is data"
    )


def _empty_columns(rows: list[Row], names: list[str]) -> int:
    """Count the columns at the left that hold nothing, and have no name."""
    count = 0
    while not any(names[count : count + 1]):
        if not all(len(row.cells) > count + 1 and row.cells[count] == "" for row in rows):
            break
        count += 1
    return count


def _label_columns(path: str, rows: list[Row], header: Row | None) -> int:
    """Return the number of columns before the data: empty ones, and one of labels."""
    width = filled(rows[0].cells)
    heading = header.cells[: filled(header.cells)] if header else []
    names = heading if len(heading) == width else []
    column = _empty_columns(rows, names)
    if width <= column + 1:
        return column

    labels = [row.cells[column] for row in rows]
    lacks_corner = column == 0 and len(heading) == width - 1
    if names and names[column] == "":
        if names[column + 1] == "":
            raise _ambiguous_column(path, column + 1, "has no name in the header")
        if width > column + 2 and _is_former_index(rows, column + 1, names):
            raise _ambiguous_column(path, column + 1, f"counts from {rows[0].cells[column + 1]}")
        return column + 1
    if len(rows) > 1 and all(map(is_word, labels)):
        if all(map(_QUALIFIED_NUMBER.fullmatch, labels)):
            raise _ambiguous_column(path, column, f'holds numbers with signs, such as "{labels[0]}"')
        return column + 1
    quoted = all(map(_has_quoted_index, rows))
    if quoted and (lacks_corner or (not names and _counts_from(1, labels))):
        return column + 1
    if lacks_corner and _names_only_the_data(heading, labels):
        return column + 1

    if _may_be_index(rows, column, names):
        raise _ambiguous_column(path, column, f"counts from {labels[0]}")
    if quoted and all(label.isdecimal() for label in labels):
        raise _ambiguous_column(path, column, "is the only one in quotation marks")
    if lacks_corner and _may_be_row_names(rows, heading):
        raise _ambiguous_column(path, column, f"has no name in the header, which is one short of {width} columns")
    return column


def _is_former_index(rows: list[Row], column: int, names: list[str]) -> bool:
    """Recognise the index of a table that R or pandas has read as data, and written again after a new one."""
    labels = [row.cells[column] for row in rows]
    return bool(_FORMER_INDEX_NAME.fullmatch(names[column])) and (_counts_from(0, labels) or _counts_from(1, labels))


def _rises(cells: Sequence[str]) -> bool:
    """Say whether several cells are whole numbers, each greater than the one before."""
    if len(cells) < _UNLIKELY_COUNT or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    return all(int(before) < int(after) for before, after in pairwise(cells))


def _ambiguous_column(path: str, column: int, reason: str) -> InputError:
    return InputError(
        f"{path}: column {column + 1} {reason}, so it is ambiguous whether it is an index; "
        f"give skip_columns={column + 1} if it is, and skip_columns={column} if it is data"
    )


def _has_quoted_index(row: Row) -> bool:
    """Recognise a row as R writes it: only its name is quoted. Others quote a number only for its comma."""
    return row.text.lstrip().startswith('"') and row.text.count('"') == 2 and "," not in row.cells[0]


def _names_only_the_data(heading: list[str], labels: list[str]) -> bool:
    """Say whether a header that is one cell short has the default names of R or pandas, and no name for the index."""
    if all(map(_R_COLUMN_NAME.fullmatch, heading)):
        return True
    return _counts_from(0, heading) and _counts_from(0, labels)


def _steps_evenly(cells: list[str]) -> bool:
    """Say whether cells are whole numbers that rise or fall by one step, as in a ramp or in layers."""
    if not all(re.fullmatch(r"-?\d{1,18}", cell) for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    return len(steps) == 1 and steps != {0}


def _may_be_index(rows: list[Row], column: int, names: list[str]) -> bool:
    """Say whether a column counts the rows as an index does, with nothing to show that it is data."""
    labels = [row.cells[column] for row in rows]
    if not names and _counts(labels) and _have_decimals(rows, column + 1):
        return True
    from_zero = _counts_from(0, labels) or (len(rows) >= _UNLIKELY_COUNT and _counts_from(0, labels[::-1]))
    if not from_zero and not _counts_from(1, labels):
        return False
    if names and _INDEX_NAME.fullmatch(names[column]):
        return True
    if from_zero and not names:
        # This is what pandas writes with header=False. A lone 0 counts only beside floats.
        return len(rows) > 1 or _have_decimals(rows, column + 1)
    neighbours = [cell for row in rows for cell in row.cells[column + 1 : column + 2]]
    return len(rows) >= _UNLIKELY_COUNT and not _steps_evenly(neighbours)


def _may_be_row_names(rows: list[Row], heading: list[str]) -> bool:
    """Say whether the first column could be R's row names, unquoted, and a heading that is one short its header."""
    labels = [row.cells[0] for row in rows]
    if any(" " in name for name in heading) or not all(label.isdecimal() for label in labels):
        return False
    if len(rows) == 1 or len(set(labels)) < len(labels):
        return False
    return _counts_from(1, labels) or (len(heading) > 1 and _rises(labels)) or _have_decimals(rows, 1)
