"""Read a table of numbers as people save one. What could be read in two ways is refused."""

import csv
import re

import numpy as np

from bench.errors import InputError, choose, whole
from bench.problems.media import Origin, check_size

Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""

_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?")
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "-", "?"}
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": "'", "\u202f": "'", "\u2009": "'", "\u2019": "'"})


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Tell the delimiter from the lines that are mostly numbers. None stands for spaces."""
    data = [
        line
        for line in lines[-200:]
        if 2 * len(re.findall(r"[^\W\deE]", line[:999])) < len(re.findall(r"\d", line[:999]))
    ]
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in (data or lines)[-20:])
    for mark in ";\t|":
        if mark in text and not (mark == "\t" and re.search(r",\t|\t,", text)):
            return mark
    spaced = re.search(r"\d +[\d+-]", text) and not re.search(r", | ,|,\d+,", text)
    return "," if "," in text and not spaced and (decimal != "," or '"' in lines[-1]) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip(" \t'") for cell in line.split(delimiter)]
    return [
        cell.strip(" \t'")
        for cell in next(
            csv.reader([line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True)
        )
    ]


def _filled(cells: list[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell), 0)


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or header from a row of data, even one with a label or a slip in it."""
    numbers = sum(map(_is_number, cells))
    words = sum(cell.lower() not in _GAPS and not _is_number(cell) for cell in cells)
    first = next(cell for cell in cells if cell)
    return words > 0 and (numbers == 0 or 2 * numbers < words or (_filled(cells) != width and not _is_number(first)))


def _counts_up(cells: list[str]) -> bool:
    return cells == [str(k) for k in range(len(cells))]


def _body(path: str, rows: list[Row], guess: bool) -> tuple[list[Row], int, int]:
    """Drop the headings. Return the other rows, how many columns come before the data, and how many have names."""
    header: list[str] = []
    while guess and rows and _is_heading(rows[0][1], _filled(rows[-1][1])):
        header = rows.pop(0)[1]
    if not rows:
        raise InputError(f"{path}: the file holds no rows of numbers; give a table, an image or a .npy file")
    line, top = rows[0][0], rows[0][1][: _filled(rows[0][1])]
    if (
        guess
        and len(rows) > 1
        and top[0] == ""
        and _counts_up(top[1:])
        and _counts_up([cells[0] for _, cells in rows[1:]])
    ):
        return rows[1:], 1, len(top)  # as pandas writes a frame
    if (
        guess
        and len(top) > 1
        and _counts_up(top)
        and any(re.search(r"[.,eE]", cell) for _, cells in rows[1:9] for cell in cells)
    ):
        raise InputError(
            f"{path}: row {line} counts 0, 1, ..., so it is ambiguous whether it is a header; "
            f"give skip_rows={line} if it is, and skip_rows={line - 1} if it is data"
        )
    skipped = 0
    while not any(header[skipped : skipped + 1] if _filled(header) == len(top) else ()) and all(
        len(cells) > skipped + 1 and cells[skipped] == "" for _, cells in rows
    ):
        skipped += 1
    labels = [cells[skipped] for _, cells in rows]
    named = len(rows) > 1 and not any(_is_number(label) or label.lower() in _GAPS for label in labels)
    indexed = _filled(header) == len(top) > 1 and header[skipped] == ""
    return rows, skipped + (len(top) > skipped + 1 and (named or indexed)), _filled(header)


def _decimal_mark(path: str, rows: list[Row], first: int, text: str, delimiter: str | None) -> str:
    """Tell the decimal mark, where 1,234 and 1.234 alone could each be a thousand or not."""

    def proves(mark: str) -> bool:
        m = re.escape(mark)
        return bool(
            re.search(
                rf"{m}(\d{{0,2}}|\d{{4,}})(?![\d.,])|{m}\d+[eEdD]|(?<![\d.,])(0|\d{{4,}})?{m}\d|\d[.,']\d{{3}}(?<!{m}...){m}",
                text,
            )
        )

    used = [mark for mark in ".," if mark in text]
    if proven := [mark for mark in used if proves(mark)]:
        return proven[0]
    if not used or (used == ["."] and (delimiter != ";" or not re.search(r"(?m)^[+-]?\d+$|\.\d+\.", text))):
        return "."
    if used == [","] and delimiter == ";":
        return ","
    line, column, cell = next(
        (line, k, cell) for line, cells in rows for k, cell in enumerate(cells[first:], first + 1) if used[-1] in cell
    )
    raise InputError(
        f'{path}: "{cell}" at row {line}, column {column} is ambiguous, as "{used[-1]}" may mark decimals or '
        f'thousands; give decimal="," or decimal="."'
    )


def _numbers(text: str, mark: str) -> np.ndarray:
    """Convert one cell a line. What is no number becomes NaN."""
    import pandas as pd

    groups = "[" + {".": ",", ",": "."}[mark] + "' ]"
    if re.search(groups, text):
        grouped = rf"(?m)^[+-]?[1-9]\d{{0,2}}(?:{groups}\d{{3}})+(?=[{mark}]\d*$|$)"
        text = re.sub(grouped, lambda match: re.sub(groups, "", match[0]), text)
    if mark == ",":
        text = text.replace(".", "?").replace(",", ".")
    cells = re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", text).replace("_", "?").split("\n")
    try:
        return np.array(cells, float)
    except ValueError:
        return pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)


def read_table(path: str, text: str, decimal: str | None, skip_rows: int | None) -> tuple[np.ndarray, Origin]:
    """Return a table's numbers, row by row from the top, and their places in the file."""
    decimal = decimal and choose("decimal mark", decimal, ".,")
    skipped = 0 if skip_rows is None else whole("skip_rows", skip_rows, 0)
    lines = [(k, line) for k, line in enumerate(text.translate(_SPELLING).split("\n"), 1) if k > skipped]
    lines = [
        (k, line)
        for k, line in lines
        if line.strip(" \t,;|\"'") and not re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)", line)
    ]
    if not lines or "\0" in text:
        raise InputError(
            f"{path}: the file {'is not text' if lines else 'is empty'}; give a table, an image or a .npy file"
        )
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines], decimal)
    try:
        check_size(path, len(lines) - 3, _filled(_cells(lines[-1][1], delimiter)) - 1)
        rows, first, named = _body(
            path, [(k, _cells(line, delimiter)) for k, line in lines[bool(declared) :]], skip_rows is None
        )
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the table ({error}); check its quotation marks") from None
    widths = [_filled(cells) for _, cells in rows]
    width = max(set(widths), key=lambda width: (widths.count(width), width))
    width = named if width < named <= min(len(cells) for _, cells in rows) else width  # a named column is empty
    for (line, cells), own in zip(rows, widths, strict=True):
        if own > width or len(cells) < width:
            raise InputError(
                f"{path}: row {line} ends at column {own}, and the others at column {width}; "
                "give every row as many numbers, and put any notes above the table"
            )
    joined = "\n".join(cell for _, cells in rows for cell in cells[first:width])
    if (
        delimiter == ","
        and width - first == 2
        and decimal is None
        and "." not in joined
        and (odd := re.search(r"(?m)^0\d+$", joined))
    ):
        line = rows[joined.count("\n", 0, odd.start()) // 2][0]
        raise InputError(
            f'{path}: row {line}, column 2 is "{odd[0]}", so it is ambiguous whether commas mark decimals or columns; '
            'give decimal="," for one column, or decimal="." for two'
        )
    values = _numbers(joined, decimal or _decimal_mark(path, rows, first, joined, delimiter)).reshape(len(rows), -1)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        cell = rows[row][1][first + column]
        fault = f'holds "{cell[:40]}", which is no number' if cell else "is empty"
        raise InputError(f"{path}: row {rows[row][0]}, column {first + column + 1} {fault}; put a number there")
    return values, Origin(path, [line for line, _ in rows], range(first + 1, width + 1))
