"""Read the ASCII rasters of ESRI and GRASS: a header that places the grid, and then its rows from the north.

    ncols 2                     north: 60
    nrows 2                     south: 0
    xllcorner 100               east: 160
    yllcorner 0                 west: 100
    cellsize 30                 rows: 2
    NODATA_value -9999          cols: 2
    1 -9999                     1 *
    2 3                         2 3

These are the same raster, as ESRI (left) and GRASS (right) write it; "ll" stands for lower left. Files that have been
through a spreadsheet are read too, with their quotation marks, delimiters and decimal commas.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.errors import InputError
from bench.problems.files.contents import Contents, Extent, Origin, check_size, from_rows
from bench.problems.files.table_text import looks_like_comment
from bench.text import decode, open_text

_ESRI_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata_value|nodata|byteorder"
_GRASS_KEYS = "north|south|east|west|rows|cols|null|type|multiplier"
_ENTRY = re.compile(rf'(?i)\s*"?(?:({_ESRI_KEYS})"?[\s,;:=]|({_GRASS_KEYS}):)[\s,;:="]*([^\s;"]+?)[\s,;"]*')
"""A line of the header. Its groups are an ESRI key or else a GRASS key, and then the value."""
_SYNONYMS = {
    "cols": "ncols",
    "rows": "nrows",
    "null": "nodata_value",
    "nodata": "nodata_value",
    "xllcentre": "xllcenter",
    "yllcentre": "yllcenter",
}
_PLACING_KEYS = {"xllcorner", "xllcenter", "yllcorner", "yllcenter", "cellsize", "north", "south", "east", "west"}
_HEADER_CHARACTERS = 2**14
"""The header is sought in this many characters at the start of the file."""
_ESRI_MARKER = -9999.0
"""ESRI's marker for no data, where the header names none."""
_GRASS_MARKER = "*"
"""GRASS's sign for no data, where the header names none."""
_SEPARATORS = ';"'
"""These characters separate cells, as blanks do."""
_SEPARATORS_WITH_COMMA = ';",'


class _Entry(NamedTuple):
    """A value in the header, as text, and the number of its line."""

    line: int
    text: str


class _Header(NamedTuple):
    """A file's header. The `entries` are by their keys in lower case, with the `_SYNONYMS` replaced."""

    path: str
    entries: dict[str, _Entry]

    @property
    def is_grass(self) -> bool:
        return "north" in self.entries

    @property
    def last_line(self) -> int:
        return max(entry.line for entry in self.entries.values())

    def refusal(self, key: str, remedy: str) -> InputError:
        """Return the error to raise about an entry's value."""
        line, text = self.entries[key]
        return InputError(f'{self.path}: {key} is "{text[:40]}" at row {line}; {remedy}')

    def number(self, key: str, above: float = -math.inf) -> float:
        """Return the value of an entry that must be there, and be a finite number greater than `above`."""
        if key not in self.entries:
            raise InputError(
                f"{self.path}: the raster's header lacks {key}; "
                f"add a line that gives it, or give skip_rows={self.last_line} to read a plain table"
            )
        value = _number(self.entries[key].text)
        if value is None or not above < value < math.inf:
            bound = f" greater than {above:g}" if above > -math.inf else ""
            raise self.refusal(key, f"give a finite number{bound}")
        return value

    def count(self, key: str) -> int:
        value = self.number(key, above=0)
        if not value.is_integer():
            raise self.refusal(key, "give a whole number")
        return int(value)


def read_raster(path: Path) -> Contents | None:
    """Return a raster's contents, or None if the file has no raster's header."""
    header = _read_header(path)
    if header is None:
        return None
    rows, columns = header.count("nrows"), header.count("ncols")
    check_size(str(path), rows, columns)
    extent = _extent(header, rows, columns)
    marker = _marker(header)

    values, origin = _read_body(path, header, rows, columns, marker)
    contents = from_rows(str(path), values, origin=origin, marker=marker)
    if "multiplier" in header.entries:
        contents = contents._replace(values=contents.values * header.number("multiplier"))
    return contents._replace(extent=extent)


def _number(text: str) -> float | None:
    """Convert a number with either decimal mark, or return None for other text. Rasters never group thousands."""
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def _read_header(path: Path) -> _Header | None:
    """Return the header, or None if the file is no raster. A stray line with digits within the header is refused."""
    with open_text(path) as file:
        lines = file.read(_HEADER_CHARACTERS).split("\n")
    entries: dict[str, _Entry] = {}
    for number, line in enumerate(lines, 1):
        if match := _ENTRY.fullmatch(line):
            esri_key, grass_key, text = match.groups()
            key = (esri_key or grass_key).lower()
            entries[_SYNONYMS.get(key, key)] = _Entry(number, text)
    # A plain table may have a note that gives its size, but only a raster gives its place as well.
    is_raster = entries.keys() & {"ncols", "nrows"} and entries.keys() & _PLACING_KEYS
    if not is_raster:
        return None

    header = _Header(str(path), entries)
    used = {entry.line for entry in entries.values()}
    for number in range(min(used), header.last_line):
        line = lines[number - 1]
        if number not in used and re.search(r"\d", line) and not looks_like_comment(line):
            raise InputError(
                f'{path}: row {number} of the header, "{line[:40]}", is unknown or repeated; '
                'give each entry once, as in "cellsize 30"'
            )
    return header


def _extent(header: _Header, rows: int, columns: int) -> Extent:
    if not header.is_grass:
        return _esri_range(header, "x", columns), _esri_range(header, "y", rows)
    west = header.number("west")
    south = header.number("south")
    east = header.number("east", above=west)
    north = header.number("north", above=south)
    return (west, east), (south, north)


def _esri_range(header: _Header, axis: str, count: int) -> tuple[float, float]:
    """Return the range of "x" or "y". The header gives the lower left cell's corner, or else its centre."""
    step_key = f"d{axis}" if f"d{axis}" in header.entries else "cellsize"
    step = header.number(step_key, above=0)
    if f"{axis}llcenter" in header.entries:
        low = header.number(f"{axis}llcenter") - step / 2
    else:
        low = header.number(f"{axis}llcorner")
    return low, low + count * step


def _marker(header: _Header) -> float:
    """Return the number that stands for no data. It is NaN if the file uses a sign or a word."""
    if "nodata_value" not in header.entries:
        return math.nan if header.is_grass else _ESRI_MARKER
    marker = _number(header.entries["nodata_value"].text)
    return math.nan if marker is None else marker


def _split(lines: dict[int, str], separators: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that has any."""
    blanks = str.maketrans(dict.fromkeys(separators, " "))
    for number, line in lines.items():
        if cells := line.translate(blanks).split():
            yield number, cells


def _separators(lines: dict[int, str], cell_count: int) -> str:
    """Return what separates the cells, beside blanks. A comma marks decimals, unless the count is then wrong."""
    if any("," in line for line in lines.values()):
        for separators in (_SEPARATORS, _SEPARATORS_WITH_COMMA):
            if sum(len(cells) for _, cells in _split(lines, separators)) == cell_count:
                return separators
    return _SEPARATORS


def _read_body(path: Path, header: _Header, rows: int, columns: int, marker: float) -> tuple[np.ndarray, Origin | None]:
    """Return the rows from the north, and their places in the file if each row is one line."""
    by_line = _numbers_by_line(path, header, rows * columns, marker)

    # A row may be wrapped over several lines. Where there is a line for each row, each must be whole.
    origin = None
    if len(by_line) == rows:
        origin = Origin(str(path), list(by_line), range(1, columns + 1))
        for number, values in by_line.items():
            if len(values) != columns:
                raise InputError(
                    f"{path}: row {number} ends at column {len(values)}, and the header gives {columns} columns; "
                    "give every row as many numbers"
                )
    total = sum(map(len, by_line.values()))
    if total != rows * columns:
        raise InputError(
            f"{path}: the header gives {rows:,} rows of {columns:,} cells, and {total:,} numbers follow; "
            "correct the header, or export the raster again"
        )
    return np.concatenate(list(by_line.values())).reshape(rows, columns), origin


def _numbers_by_line(path: Path, header: _Header, cell_count: int, marker: float) -> dict[int, np.ndarray]:
    """Return the numbers on each line below the header, by the line's number. A sign for no data becomes `marker`."""
    every_line = enumerate(decode(path.read_bytes()).split("\n"), 1)
    lines = {number: line for number, line in every_line if number > header.last_line and line.strip(' \t,;"')}
    no_data_sign = header.entries["nodata_value"].text if "nodata_value" in header.entries else _GRASS_MARKER

    by_line = {}
    for number, cells in _split(lines, _separators(lines, cell_count)):
        try:
            by_line[number] = np.array(cells, float)
        except ValueError:
            # The slower way copes with decimal commas, and with a sign for no data.
            values = [marker if cell == no_data_sign else _number(cell) for cell in cells]
            if None in values:
                column = values.index(None)
                raise InputError(
                    f'{path}: row {number}, column {column + 1} holds "{cells[column][:40]}", which is no number; '
                    "put a number there, or the marker for no data"
                ) from None
            by_line[number] = np.array(values, float)
    return by_line
