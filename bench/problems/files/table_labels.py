"""Find the titles, headers and row labels around a table's numbers. Labels that could be data are refused.

Labels that are words are easy to tell from data. The hard cases are numbers, mostly as pandas and R write them:

    ,0,1        0,1         0,5.5,6.5       "V1" "V2"
    0,5.5,6.5   5.5,6.5     1,7.5,8.5       "1" 5.5 6.5
    1,7.5,8.5   7.5,8.5                     "2" 7.5 8.5

The first is pandas' default, and its empty corner marks the labels. The last is R's, marked by its quotation marks
and a header that is one cell short. The two between are pandas' with `index=False` and `header=False`. Nothing marks
their labels, so they are refused, and the message names the option that settles the matter.

A *heading* is any row above the data, and the *header* is the last of them. An *index* is a column of row labels.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from bench.errors import InputError
from bench.problems.files.table_text import Row, filled, is_number, is_word

_INDEX_NAME = re.compile(r"(?i)index|idx|id|row|unnamed: 0")
"""The names that a header commonly gives to an index."""
_R_COLUMN_NAME = re.compile(r"[VX]\d+")
"""The names that R gives to columns that have none."""
_FORMER_INDEX_NAME = re.compile(r"X|Unnamed: 0|\.\.\.1")
"""The names that R and pandas give to an unnamed index which they have read as data."""
_QUALIFIED_NUMBER = re.compile(r"[<>≤≥~≈=($€£ ]*[+-]?[\d.,]+([eE][+-]?\d+)?[%)$€£* ]*")
"""A number with a sign attached, such as <0.1, 50% or (5). It counts as a word, but may well be meant as data."""
_UNLIKELY_COUNT = 3
"""Data seldom count 1, 2, 3 through this many cells by chance."""
_MOST_LABEL_DIGITS = 18
"""A whole number with more digits may not fit in 64 bits, and is not taken for a label."""
_SAMPLED_ROWS = 8
"""How the numbers are written, with quotes or decimals, is told from this many rows."""


class Body(NamedTuple):
    """The rows of data, the number of columns before the data, and the number of columns that the header names."""

    rows: list[Row]
    first_column: int
    named_columns: int


def find_body(path: str, rows: list[Row], skip_rows: int | None, skip_columns: int | None) -> Body:
    """Separate the data from their labels.

    With `skip_rows`, the caller has dropped those rows already, and no heading is sought. With `skip_columns`, no index
    is sought.
    """
    header: list[str] = []
    if skip_rows is None:
        header, rows = _split_header(rows)
    if not rows:
        raise InputError(f"{path}: the file holds no rows of numbers; give a table, an image or a .npy file")

    first_column = _label_columns(path, rows, header) if skip_columns is None else skip_columns
    if skip_rows is None:
        _refuse_counting_row(path, rows, first_column, header)
    return Body(rows, first_column, named_columns=len(header))


# Patterns in a run of cells


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    """Say whether the cells are start, start + 1, and so on. There must be at least one."""
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def _are_several_whole_numbers(cells: Sequence[str]) -> bool:
    if len(cells) < _UNLIKELY_COUNT:
        return False
    return all(cell.isdecimal() and len(cell) <= _MOST_LABEL_DIGITS for cell in cells)


def _counts_up_or_down(cells: Sequence[str]) -> bool:
    """Say whether several cells count up or down in ones, from anywhere, as a slice of an index does."""
    if not _are_several_whole_numbers(cells):
        return False
    return _counts_from(int(cells[0]), cells) or _counts_from(int(cells[-1]), cells[::-1])


def _rises(cells: Sequence[str]) -> bool:
    """Say whether several cells are whole numbers, each greater than the one before."""
    return _are_several_whole_numbers(cells) and all(int(before) < int(after) for before, after in pairwise(cells))


def _steps_evenly(cells: list[str]) -> bool:
    """Say whether cells are whole numbers that rise or fall by one step, as in a ramp or in layers."""
    if not all(re.fullmatch(rf"-?\d{{1,{_MOST_LABEL_DIGITS}}}", cell) for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    return len(steps) == 1 and steps != {0}


def _have_decimals(rows: Sequence[Row], first_column: int) -> bool:
    """Say whether all the numbers from a column on are written as floats. Whole numbers beside them stand out."""
    cells = [cell for row in rows[:_SAMPLED_ROWS] for cell in row.cells[first_column:] if cell]
    return all(is_number(cell) and re.search("[.,eE]", cell) for cell in cells)


# The rows above the data


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header's cells, up to the last that is filled, and the rows below it. There may be no header."""
    headings = 0
    while headings < len(rows) and _is_heading(rows[headings].cells, width=filled(rows[-1].cells)):
        headings += 1
    if headings + 1 < len(rows) and _is_numeric_header(rows[headings], rows[headings + 1 :]):
        headings += 1
    if not headings:
        return [], rows
    header = rows[headings - 1].cells
    return header[: filled(header)], rows[headings:]


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or header from a row of data, even one with a label or a typing error in it.

    A heading is mostly words. Or it has some words, starts with no number, and lacks the table's `width`.
    """
    numbers = sum(map(is_number, cells))
    words = sum(map(is_word, cells))
    if not words:
        return False
    if words > 2 * numbers:
        return True
    first = next(cell for cell in cells if cell)
    return filled(cells) != width and not is_number(first)


def _is_numeric_header(top: Row, below: list[Row]) -> bool:
    """Recognise column names that are numbers, where the file shows that they are no data."""
    names = top.cells[: filled(top.cells)]
    index = [row.cells[0] for row in below]

    # pandas leaves the corner above its index empty.
    if names[:1] == [""] and _counts_from(0, names[1:]):
        return _counts_from(0, index) or _counts_from(1, index) or all(map(is_word, index))
    # If blanks are the delimiter, that corner vanishes, and the header is one cell short.
    if len(names) == filled(below[-1].cells) - 1 and _counts_from(0, names) and _counts_from(0, index):
        return True
    # R quotes its names, and never its numbers.
    are_quoted_numbers = top.text.count('"') == 2 * len(names) and all(name.isdecimal() for name in names if name)
    return are_quoted_numbers and all(row.text.count('"') < 2 * filled(row.cells) for row in below[:_SAMPLED_ROWS])


def _refuse_counting_row(path: str, rows: list[Row], first_column: int, header: list[str]) -> None:
    """Refuse a first row of 0, 1, 2, ..., which is how pandas heads the columns of an array.

    Above floats, whole numbers that count from anywhere else are in doubt too.
    """
    if len(rows) == 1:
        return
    line, cells, _ = rows[0]
    width = filled(cells)
    top = cells[first_column:width]
    is_above_floats = _have_decimals(rows[1:], first_column)

    # A pivot table has a word in its corner, and any rising numbers as the names of its columns.
    may_be_pivot = first_column > 0 and not header and _rises(top)
    is_ordered = _counts_up_or_down(top) or may_be_pivot
    stands_out = len(rows) >= _UNLIKELY_COUNT and is_ordered and is_above_floats
    if not (_counts_from(0, top) or stands_out):
        return

    # Below a header that names every column, the row is data, unless it is several whole numbers above floats.
    has_full_header = len(set(header)) == width
    has_one_column = width == first_column + 1
    if has_full_header and (has_one_column or not is_above_floats):
        return
    raise InputError(
        f"{path}: row {line} counts from {top[0]}, so it is ambiguous whether it is a header; "
        f"give skip_rows={line} if it is, and skip_rows={line - 1} if it is data"
    )


# The columns to the left of the data


def _label_columns(path: str, rows: list[Row], header: list[str]) -> int:
    """Return the number of columns before the data: any empty ones, and then at most one index."""
    width = filled(rows[0].cells)
    names = header if len(header) == width else []  # A header of another width may be a mere title.
    column = _empty_columns(rows, names)
    if width <= column + 1:
        return column  # The only column that is left must be the data.

    labels = [row.cells[column] for row in rows]
    is_quoted = all(map(_has_quoted_index, rows))
    lacks_corner = column == 0 and len(header) == width - 1

    # These are the signs that the column is an index.
    if names and names[column] == "":
        _refuse_second_index(path, rows, column + 1, names)
        return column + 1
    if len(rows) > 1 and all(map(is_word, labels)):
        if all(map(_QUALIFIED_NUMBER.fullmatch, labels)):
            raise _ambiguous_column(path, column, f'holds numbers with signs, such as "{labels[0]}"')
        return column + 1
    if is_quoted and (lacks_corner or (not names and _counts_from(1, labels))):
        return column + 1
    if lacks_corner and _has_default_names(header, labels):
        return column + 1

    # These are the signs that it may be one. Without any of them, it is data.
    if _may_be_index(rows, column, names):
        raise _ambiguous_column(path, column, f"counts from {labels[0]}")
    if is_quoted and all(label.isdecimal() for label in labels):
        raise _ambiguous_column(path, column, "is the only one in quotation marks")
    if lacks_corner and _may_be_row_names(rows, header):
        raise _ambiguous_column(path, column, f"has no name in the header, which is one short of {width} columns")
    return column


def _empty_columns(rows: list[Row], names: list[str]) -> int:
    """Count the columns at the left that hold nothing, and have no name."""
    column = 0
    while True:
        has_name = column < len(names) and names[column] != ""
        is_empty = all(len(row.cells) > column + 1 and row.cells[column] == "" for row in rows)
        if has_name or not is_empty:
            return column
        column += 1


def _refuse_second_index(path: str, rows: list[Row], column: int, names: list[str]) -> None:
    """Refuse a table in which the `column` that follows the index may be an index too."""
    if names[column] == "":
        raise _ambiguous_column(path, column, "has no name in the header")
    is_last = column + 1 == len(names)
    if not is_last and _is_former_index(rows, column, names):
        raise _ambiguous_column(path, column, f"counts from {rows[0].cells[column]}")


def _is_former_index(rows: list[Row], column: int, names: list[str]) -> bool:
    """Recognise the index of a table that R or pandas has read as data, and written again after a new one."""
    labels = [row.cells[column] for row in rows]
    return bool(_FORMER_INDEX_NAME.fullmatch(names[column])) and (_counts_from(0, labels) or _counts_from(1, labels))


def _has_quoted_index(row: Row) -> bool:
    """Recognise a row as R writes it, with only its name quoted. Other programs quote a number for its comma."""
    return row.text.lstrip().startswith('"') and row.text.count('"') == 2 and "," not in row.cells[0]


def _has_default_names(header: list[str], labels: list[str]) -> bool:
    """Say whether a header that is one cell short has the default names of R or pandas, and so none for the index."""
    if all(map(_R_COLUMN_NAME.fullmatch, header)):
        return True
    return _counts_from(0, header) and _counts_from(0, labels)


def _may_be_index(rows: list[Row], column: int, names: list[str]) -> bool:
    """Say whether a column counts the rows as an index does, with nothing to show that it is data."""
    labels = [row.cells[column] for row in rows]
    has_several_rows = len(rows) >= _UNLIKELY_COUNT
    if not names and _counts_up_or_down(labels) and _have_decimals(rows, column + 1):
        return True

    is_zero_based = _counts_from(0, labels) or (has_several_rows and _counts_from(0, labels[::-1]))
    if not is_zero_based and not _counts_from(1, labels):
        return False
    if names and _INDEX_NAME.fullmatch(names[column]):
        return True
    if is_zero_based and not names:
        # This is what pandas writes with header=False. A lone 0 counts only beside floats.
        return len(rows) > 1 or _have_decimals(rows, column + 1)
    # If the next column steps evenly too, then the table is a ramp, and both are data.
    next_column = [row.cells[column + 1] for row in rows if len(row.cells) > column + 1]
    return has_several_rows and not _steps_evenly(next_column)


def _may_be_row_names(rows: list[Row], header: list[str]) -> bool:
    """Say whether the first column could be R's row names without their quotes, under a header that is one short."""
    labels = [row.cells[0] for row in rows]
    is_title = any(" " in name for name in header)
    if is_title or not all(label.isdecimal() for label in labels):
        return False
    if len(rows) == 1 or len(set(labels)) < len(labels):
        return False  # Row names are unique, and a single row shows no pattern.
    return _counts_from(1, labels) or (len(header) > 1 and _rises(labels)) or _have_decimals(rows, 1)


def _ambiguous_column(path: str, column: int, reason: str) -> InputError:
    """Return the error for a column, counted from 0, that may be either an index or data."""
    return InputError(
        f"{path}: column {column + 1} {reason}, so it is ambiguous whether it is an index; "
        f"give skip_columns={column + 1} if it is, and skip_columns={column} if it is data"
    )
