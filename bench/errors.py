"""The error that bad input raises, and the checks that most input shares."""

import difflib
import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

_WHOLE_LIMIT = 2**62
"""Whole numbers stay below this, so that they fit a store's 64-bit integers."""


class InputError(ValueError):
    """Input was refused. The message gives the place, the value and the remedy."""


def canonical(name: str) -> str:
    """Names ignore letter case, and `-` equals `_`."""
    return name.strip().lower().replace("-", "_")


def choose(what: str, name: Any, known: Iterable[str]) -> str:
    """Return the known name that `name` stands for."""
    spellings = {canonical(option): option for option in known}
    if isinstance(name, str) and canonical(name) in spellings:
        return spellings[canonical(name)]
    name = brief(name) if is_huge(name) else str(name)
    close = difflib.get_close_matches(canonical(name), spellings, n=1)
    hint = f'did you mean "{spellings[close[0]]}"? The choices are' if close else "the choices are"
    raise InputError(f'unknown {what} "{name}"; {hint}: {", ".join(spellings.values()) or "none"}')


def file_format(path: Path, formats: Sequence[str]) -> str:
    """Return the suffix, among `formats`, that a file is to be written as. A name without one gets the first."""
    suffix = path.suffix.lower() or formats[0]
    if suffix not in formats:
        raise InputError(
            f'{path}: cannot write the format "{path.suffix}"; end the name in one of: {", ".join(formats)}'
        )
    return suffix


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def is_huge(value: object) -> bool:
    """Say whether a value is an integer or a fraction beyond the range of floats."""
    return isinstance(value, int | Fraction) and not -sys.float_info.max <= value <= sys.float_info.max


def _as_float(value: object) -> float:
    """Return a real number as a float. Anything else gives NaN, which fails every comparison."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or is_huge(value):
        return math.nan
    return float(value)


def brief(value: Any) -> str:
    """Return a value as it may stand in a one-line message."""
    if getattr(value, "ndim", 0):
        return f"an array of shape {value.shape}"
    if is_huge(value):
        return f"about {Decimal(int(value)):.2e}, which is too large"
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def real(what: str, value: Any, above: float = -math.inf) -> float:
    """Return a finite number greater than `above`."""
    value = _plain(value)
    if not above < _as_float(value) < math.inf:
        bound = f" greater than {above:g}" if above > -math.inf else ""
        raise InputError(f"{what} is {brief(value)}; give a finite number{bound}")
    return float(value)


def whole(what: str, value: Any, least: int) -> int:
    """Return a whole number of at least `least`."""
    value = _plain(value)
    number = _as_float(value)
    if not least <= number < _WHOLE_LIMIT or abs(number - round(number)) > 1e-9:
        bound = f", and below {_WHOLE_LIMIT:.1e}" if number >= _WHOLE_LIMIT or is_huge(value) else ""
        raise InputError(f"{what} is {brief(value)}; give a whole number of at least {least}{bound}")
    return round(number)


def share(what: str, value: Any) -> float:
    """Return a fraction between 0 and 1, given as one or as a percentage such as "0.1%"."""
    number = _plain(value)
    if isinstance(value, str):
        with suppress(ValueError):
            number = float(value.strip().removesuffix("%")) / (100 if value.strip().endswith("%") else 1)
    if not 0 < _as_float(number) < 1:
        raise InputError(
            f"{what} is {brief(value)}; give a fraction between 0 and 1, such as 0.001, or a percentage: 0.1%"
        )
    return float(number)


def flag(what: str, value: Any) -> bool:
    if not isinstance(_plain(value), bool):
        raise InputError(f"{what} is {brief(value)}; give True or False")
    return bool(value)


def describe(error: BaseException) -> str:
    """Return an exception as one message, without a traceback."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".removesuffix(": ")
