"""Helpers that write numbers, lists and tables for the findings."""

import math
from collections.abc import Iterable

from bench.analysis.directions import Effects
from bench.analysis.series import Row
from bench.text import rounded

_MOST_DECIMALS = 10
"""The most decimals with which a convergence factor is written."""
_ROUNDS_TO_A_SECOND = 0.9995
"""From here on, a time to three digits is at least 1 s, so it is not written in milliseconds."""

Table = list[list[str]]
"""Rows of cells. The first row is the header."""
Cells = dict[tuple[tuple[str, ...], str], str]
"""The text of each cell of a table, by the labels of its row and the heading of its column."""


def number(value: float, form: str = ".4g") -> str:
    """Write a number in a format. NaN gives an empty text."""
    return "" if math.isnan(value) else format(value, form)


def factor_text(factor: float) -> str:
    """Write a convergence factor with two digits, which near 1 are those of its distance from 1."""
    if 0.5 < factor < 1:
        decimals = min(1 - math.floor(math.log10(1 - factor)), _MOST_DECIMALS)
        return number(factor, f".{decimals}f")
    return number(factor, ".2g")


def seconds(time: float) -> str:
    """Write a time to three digits, with its unit. NaN gives an empty text."""
    if math.isnan(time):
        return ""
    return f"{time:.3g} s" if time >= _ROUNDS_TO_A_SECOND else f"{1e3 * time:.3g} ms"


def counted(count: float, noun: str) -> str:
    """Write a count and its noun, in the plural unless the count is 1."""
    ending = "" if count == 1 else "s"
    return f"{count:,.0f} {noun}{ending}"


def listed(items: Iterable[str], most: int = 4) -> str:
    """Write one or more items as "a, b and c", without duplicates. If there are over `most`, the last are counted."""
    names = list(dict.fromkeys(items))
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} others"]
    parts = (", ".join(names[:-1]), names[-1])
    return " and ".join(part for part in parts if part)


def noted(sentence: str, message: str) -> str:
    """End a sentence, with the message in brackets if there is one."""
    return f"{sentence} ({message})." if message else f"{sentence}."


def trimmed(table: Table, constant: tuple[str, ...] = ("tolerance",)) -> Table:
    """Drop the empty columns, and those named in `constant` if they never vary."""
    kept = []
    for header, *cells in zip(*table, strict=True):
        is_redundant = header in constant and len(set(cells)) == 1
        if any(cells) and not is_redundant:
            kept.append([header, *cells])
    return [list(row) for row in zip(*kept, strict=True)]


def grid_text(task: Row) -> str:
    return f"{task['M']:.0f} × {task['N']:.0f}"


def grids_text(grids: Iterable[tuple[float, float]], most: int = 2) -> str:
    """Name up to `most` grids. Of more, name the smallest and the largest, or if no two are that, the ranges."""
    ordered = sorted({(round(M), round(N or M)) for M, N in grids})  # A dataset without N has square grids.
    texts = [f"{M} × {N}" for M, N in ordered]
    if len(ordered) <= most:
        return listed(texts, most)
    all_M, all_N = (sorted(counts) for counts in zip(*ordered, strict=True))
    if (ordered[0][1], ordered[-1][1]) == (all_N[0], all_N[-1]):
        return span(texts)
    return f"grids with M = {span(map(str, all_M))} and N = {span(map(str, all_N))}"


def span(texts: Iterable[str]) -> str:
    """Write "a to b" from the first and the last of some texts, or just "a" if those are the same."""
    first, *rest = texts
    return first if not rest or rest[-1] == first else f"{first} to {rest[-1]}"


def times_text(ratio: float) -> str:
    """Write a ratio to two or three digits, as "1.25×" or "1,200×"."""
    return f"{ratio:.3g}×" if ratio < 100 else f"{rounded(ratio, 3)}×"


def stopping_text(options: Row, tolerances: Iterable[float]) -> str:
    """Say where tasks stop, as in "a tolerance of 1e-08". `options` are the study's."""
    texts = [f"{tolerance:g}" for tolerance in sorted(set(tolerances), reverse=True)]
    one = "an iteration error" if options.get("criterion") == "error" else "a tolerance"
    several = f"{one.partition(' ')[2]}s"
    return f"{one if len(texts) == 1 else several} of {listed(texts)}"


def pivot(labels: list[str], cells: Cells, columns: Iterable[str] = ()) -> Table:
    """Lay out cells that are keyed by their row's labels and their column's heading.

    Rows and columns come in the order of the cells, except that those in `columns` come first.
    """
    headings = list(dict.fromkeys([*columns, *(heading for _, heading in cells)]))
    table = [[*labels, *headings]]
    for row in dict.fromkeys(row for row, _ in cells):
        table.append([*row, *(cells.get((row, heading), "") for heading in headings)])
    return table


def range_text(found: Effects, direction: str) -> str:
    """Say over which grids the effect of "M" or "N" was found, as in "from M = 16 to 64 at N = 8"."""
    effect, other = (found.of_M, "N") if direction == "M" else (found.of_N, "M")
    text = f"from {direction} = {effect.first} to {effect.last}"
    return text if found.is_whole else f"{text} at {other} = {span(map(str, effect.others))}"


def dependence_text(found: Effects) -> str:
    """Say on which direction a result depends, to follow the verb "depends"."""
    text = f"mainly on {found.main_direction}" if found.main_direction else "on both M and N"
    return text if found.is_whole else f"{text}, as far as the gaps in the grids let the two be compared"
