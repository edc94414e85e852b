"""Convert a table's cells to numbers, with either decimal mark, and with thousands grouped or not.

The cells come joined into one text, a cell to a line, so that each search runs once over all of them.
"""

import re

import numpy as np


def _proves_decimal(mark: str, text: str) -> bool:
    """Say whether a mark stands anywhere that a separator of thousands could not."""
    mark = re.escape(mark)
    not_three_digits_after = rf"{mark}(\d{{0,2}}|\d{{4,}})(?![\d.,])"
    before_an_exponent = rf"{mark}\d+[eEdD]"
    no_group_before = rf"(?<![\d.,])(0|\d{{4,}})?{mark}\d"
    after_another_separator = rf"\d[.,']\d{{3}}(?<!{mark}...){mark}"
    proofs = (not_three_digits_after, before_an_exponent, no_group_before, after_another_separator)
    return bool(re.search("|".join(proofs), text))


def decimal_mark(text: str, delimiter: str | None) -> str | None:
    """Return the decimal mark, or None where 1,234 or 1.234 could each be a thousand or not."""
    used = [mark for mark in ".," if mark in text]
    for mark in used:
        if _proves_decimal(mark, text):
            return mark
    # Semicolons come from the countries that write a decimal comma, and group thousands by points.
    if not used or (used == ["."] and (delimiter != ";" or not re.search(r"(?m)^[+-]?\d+$|\.\d+\.", text))):
        return "."
    if used == [","] and delimiter == ";":
        return ","
    return None


def to_numbers(text: str, mark: str) -> np.ndarray:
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
