"""`InputError`, which all bad input raises, and the checks of names and numbers that the other modules share.

The checks `real`, `whole`, `share` and `flag` take `what`, the words by which a message refers to the input, and
the `value` that the user gave. They return the value as a plain Python object, or raise `InputError`.

The built-in problems hold these checks, so the digests in stores of format 2 depend on their names and defaults.
"""

import difflib
import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard, cast

if TYPE_CHECKING:
    import numpy as np

_WHOLE_LIMIT = 2**62
"""Whole numbers stay below this, so that they fit a store's 64-bit integers."""
_WHOLE_TOLERANCE = 1e-9
"""A float this close to an integer counts as that integer, since a computed value may carry rounding error."""
_BRIEF_LENGTH = 80
"""The most characters of a value that a message shows."""


class InputError(ValueError):
    """Input was refused. The message gives the place, the value and the remedy."""


class GridTooCoarse(InputError):
    """The grid has no unknown in the region. A finer one may."""


def canonical(name: str) -> str:
    """Return the form in which names are compared: letter case is ignored, and `-` equals `_`."""
    return name.strip().lower().replace("-", "_")


def choose(what: str, name: object, known: Iterable[str]) -> str:
    """Return the one of the `known` names that `name` stands for, or refuse it and suggest the nearest."""
    spellings = {canonical(option): option for option in known}
    if isinstance(name, str) and canonical(name) in spellings:
        return spellings[canonical(name)]
    shown = brief(name) if is_huge(name) else str(name)
    nearest = difflib.get_close_matches(canonical(shown), spellings, n=1)
    hint = f'did you mean "{spellings[nearest[0]]}"? The choices are' if nearest else "the choices are"
    choices = ", ".join(spellings.values()) or "none"
    raise InputError(f'unknown {what} "{shown}"; {hint}: {choices}')


def file_format(path: Path, formats: Sequence[str]) -> str:
    """Return the suffix, among `formats`, that a file is to be written as. A name without one gets the first."""
    suffix = path.suffix.lower() or formats[0]
    if suffix not in formats:
        raise InputError(
            f'{path}: cannot write the format "{path.suffix}"; end the name in one of: {", ".join(formats)}'
        )
    return suffix


def unwrap_scalar(value: object) -> object:
    """Return the Python value inside a NumPy scalar or an array of no dimensions, and anything else as it is."""
    if getattr(value, "ndim", None) == 0:
        return cast("np.ndarray", value).item()
    return value


def is_huge(value: object) -> TypeGuard[int | Fraction]:
    """Say whether a value is an integer or a fraction beyond the range of floats.

    `float` raises OverflowError for such a value, and `str` refuses an integer of over 4,300 digits.
    """
    return isinstance(value, int | Fraction) and not -sys.float_info.max <= value <= sys.float_info.max


def _as_float(value: object) -> float:
    """Return a real number as a float. Anything else, a bool included, gives NaN, which fails every comparison."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or is_huge(value):
        return math.nan
    return float(value)


def brief(value: object) -> str:
    """Describe any value shortly enough for a one-line message."""
    if getattr(value, "ndim", 0):
        array = cast("np.ndarray", value)
        return f"an array of shape {array.shape}"
    if is_huge(value):
        return f"about {Decimal(int(value)):.2e}, which is too large"
    text = " ".join(repr(value).split())
    if len(text) <= _BRIEF_LENGTH:
        return text
    return text[: _BRIEF_LENGTH - len("...")] + "..."


def real(what: str, value: object, above: float = -math.inf) -> float:
    """Return a finite number greater than `above`."""
    value = unwrap_scalar(value)
    number = _as_float(value)
    if not above < number < math.inf:
        bound = f" greater than {above:g}" if above > -math.inf else ""
        raise InputError(f"{what} is {brief(value)}; give a finite number{bound}")
    return number


def whole(what: str, value: object, least: int) -> int:
    """Return a whole number of at least `least`. A float such as 64.0 is accepted."""
    value = unwrap_scalar(value)
    number = _as_float(value)
    if not least <= number < _WHOLE_LIMIT or abs(number - round(number)) > _WHOLE_TOLERANCE:
        is_too_large = number >= _WHOLE_LIMIT or is_huge(value)
        bound = f", and below {_WHOLE_LIMIT:.1e}" if is_too_large else ""
        raise InputError(f"{what} is {brief(value)}; give a whole number of at least {least}{bound}")
    return round(number)


def _parse_share(text: str) -> float:
    """Read "0.001" or "0.1%" as 0.001. Text that is no number gives NaN."""
    text = text.strip()
    with suppress(ValueError):
        if text.endswith("%"):
            return float(text.removesuffix("%")) / 100
        return float(text)
    return math.nan


def share(what: str, value: object) -> float:
    """Return a fraction strictly between 0 and 1, given as one or as a percentage such as "0.1%"."""
    number = _parse_share(value) if isinstance(value, str) else _as_float(unwrap_scalar(value))
    if not 0 < number < 1:
        raise InputError(
            f"{what} is {brief(value)}; give a fraction between 0 and 1, such as 0.001, or a percentage: 0.1%"
        )
    return number


def flag(what: str, value: object) -> bool:
    """Return True or False. Values that are merely truthy, such as 1 or "no", are refused."""
    if not isinstance(unwrap_scalar(value), bool):
        raise InputError(f"{what} is {brief(value)}; give True or False")
    return bool(value)


def describe(error: BaseException) -> str:
    """Return an exception as one message, without a traceback. All but an `InputError` are preceded by their type."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
