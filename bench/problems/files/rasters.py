"""Read the ASCII rasters of ESRI and GRASS: a header that places the grid, and then its rows from the north."""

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
_ESRI_MARKER = -9999.0
"""ESRI's marker for no data, where the header names none."""
_GRASS_MARKER = "*"


class _Entry(NamedTuple):
    line: int
    text: str


class _Header(NamedTuple):
    path: str
    entries: dict[str, _Entry]

    @property
    def is_grass(self) -> bool:
        return "north" in self.entries

    @property
    def last_line(self) -> int:
        return max(entry.line for entry in self.entries.values())

    def refusal(self, key: str, remedy: str) -> InputError:
        line, text = self.entries[key]
        return InputError(f'{self.path}: {key} is "{text[:40]}" at row {line}; {remedy}')

    def number(self, key: str, above: float = -math.inf) -> float:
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
    found = from_rows(str(path), values, origin=origin, marker=marker)
    if "multiplier" in header.entries:
        found = found._replace(values=found.values * header.number("multiplier"))
    return found._replace(extent=extent)


def _number(text: str) -> float | None:
    """Convert a number with either decimal mark. Rasters never group thousands."""
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def _read_header(path: Path) -> _Header | None:
    with open_text(path) as file:
        lines = file.read(_HEADER_CHARACTERS).split("\n")
    entries: dict[str, _Entry] = {}
    for number, line in enumerate(lines, 1):
        if match := _ENTRY.fullmatch(line):
            key = (match[1] or match[2]).lower()
            entries[_SYNONYMS.get(key, key)] = _Entry(number, match[3])
    # A table may have a note that gives its size, and a raster also gives its place.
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
    west, south = header.number("west"), header.number("south")
    return (west, header.number("east", above=west)), (south, header.number("north", above=south))


def _esri_range(header: _Header, axis: str, count: int) -> tuple[float, float]:
    step = header.number(f"d{axis}" if f"d{axis}" in header.entries else "cellsize", above=0)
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


def _separators(lines: dict[int, str], cells: int) -> str:
    """Return what parts the cells, beside blanks. Commas mark decimals, unless the count is right only otherwise."""
    if any("," in line for line in lines.values()):
        for separators in (';"', ';",'):
            if sum(len(row) for _, row in _split(lines, separators)) == cells:
                return separators
    return ';"'


def _read_body(path: Path, header: _Header, rows: int, columns: int, marker: float) -> tuple[np.ndarray, Origin | None]:
    """Return the rows from the north, and their places in the file if each row is one line."""
    every_line = enumerate(decode(path.read_bytes()).split("\n"), 1)
    lines = {number: line for number, line in every_line if number > header.last_line and line.strip(' \t,;"')}
    no_data_sign = header.entries["nodata_value"].text if "nodata_value" in header.entries else _GRASS_MARKER

    parts = {}
    for number, cells in _split(lines, _separators(lines, rows * columns)):
        try:
            parts[number] = np.array(cells, float)
        except ValueError:
            values = [marker if cell == no_data_sign else _number(cell) for cell in cells]
            if None in values:
                column = values.index(None)
                raise InputError(
                    f'{path}: row {number}, column {column + 1} holds "{cells[column][:40]}", which is no number; '
                    "put a number there, or the marker for no data"
                ) from None
            parts[number] = np.array(values, float)

    # A row may be wrapped over several lines. Where there is a line for each row, each must be whole.
    origin = None
    if len(parts) == rows:
        origin = Origin(str(path), list(parts), range(1, columns + 1))
        for number, part in parts.items():
            if len(part) != columns:
                raise InputError(
                    f"{path}: row {number} ends at column {len(part)}, and the header gives {columns} columns; "
                    "give every row as many numbers"
                )
    total = sum(map(len, parts.values()))
    if total != rows * columns:
        raise InputError(
            f"{path}: the header gives {rows:,} rows of {columns:,} cells, and {total:,} numbers follow; "
            "correct the header, or export the raster again"
        )
    return np.concatenate(list(parts.values())).reshape(rows, columns), origin
