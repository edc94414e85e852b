"""Convert a table's cells to numbers, with either decimal mark, and with thousands grouped or not.

The cells come joined into one text, a cell to a line, so that each search runs once over all of them.
"""

import re

import numpy as np

_WHOLE_OR_TWICE_GROUPED = r"(?m)^[+-]?\d+$|\.\d+\."
"""A cell such as 750 or 1.234.567. Beside one of those, 1.234 may well be a whole number too."""


def _proves_decimal(mark: str, text: str) -> bool:
    """Say whether a mark stands anywhere that a separator of thousands could not. The examples are for a comma."""
    mark = re.escape(mark)
    not_three_digits_after = rf"{mark}(\d{{0,2}}|\d{{4,}})(?![\d.,])"  # 1,5 or 1,2345
    before_an_exponent = rf"{mark}\d+[eEdD]"  # 1,234e5
    no_group_before = rf"(?<![\d.,])(0|\d{{4,}})?{mark}\d"  # 0,123 or 1234,567
    after_another_separator = rf"\d[.,']\d{{3}}(?<!{mark}...){mark}"  # 1.234,567
    proofs = (not_three_digits_after, before_an_exponent, no_group_before, after_another_separator)
    return bool(re.search("|".join(proofs), text))


def decimal_mark(text: str, delimiter: str | None) -> str | None:
    """Return the decimal mark, "." or ",". Return None where a cell such as 1,234 could be a thousand or not."""
    used = [mark for mark in ".," if mark in text]
    if not used:
        return "."
    for mark in used:
        if _proves_decimal(mark, text):
            return mark

    # Every mark could now be grouping thousands. Semicolons come from the countries that write a decimal comma, and
    # group thousands by points.
    has_semicolons = delimiter == ";"
    if used == ["."]:
        points_may_group = has_semicolons and re.search(_WHOLE_OR_TWICE_GROUPED, text)
        return None if points_may_group else "."
    if used == [","] and has_semicolons:
        return ","
    return None


def to_numbers(text: str, mark: str) -> np.ndarray:
    """Convert one cell a line, with `mark` as the decimal mark. What is no number becomes NaN."""
    import pandas as pd

    # Remove the separators of thousands, but only from cells that are properly grouped in threes.
    other_mark = "," if mark == "." else "."
    separator = f"[{other_mark}' ]"
    if re.search(separator, text):
        grouped = rf"(?m)^[+-]?[1-9]\d{{0,2}}(?:{separator}\d{{3}})+(?=[{mark}]\d*$|$)"
        text = re.sub(grouped, lambda match: re.sub(separator, "", match[0]), text)

    # A "?" spoils a cell that Python would wrongly accept: one with a stray point, or one such as 1_000.
    if mark == ",":
        text = text.replace(".", "?").replace(",", ".")
    text = text.replace("_", "?")
    text = re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", text)  # Fortran writes exponents as in 1.5D-3.
    cells = text.split("\n")
    try:
        return np.array(cells, float)
    except ValueError:
        return pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
