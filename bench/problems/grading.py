"""`Grading`: a problem's request for a grid that follows its geometry. `bench.graded` checks one, and attaches it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.errors import InputError, brief
from bench.problems.data import sample

Stretching = Callable[..., Any]
"""A user's function that rises from [0, 1] onto [0, 1]. It may return anything at all, until it has been checked."""

_CHECKED_POINTS = 1025
_END_ROUNDING = 1e-9
"""A user's stretching is checked at this many points, and may miss 0 and 1 at its ends by this much."""


@dataclass(frozen=True)
class Grading:
    """`toward` holds further points at which to refine. `stretch` has each coordinate's spacing, if set by hand."""

    toward: tuple[tuple[float, float], ...] = ()
    stretch: tuple[Stretching | None, Stretching | None] = (None, None)


def stretched(what: str, function: Stretching, shares: np.ndarray) -> np.ndarray:
    """Evaluate a user's stretching, which may be written for scalars."""
    return sample(what, lambda share, _: function(share), shares, 0.0)


def check_stretching(what: str, function: object) -> None:
    """Refuse anything but a function that rises from [0, 1] onto [0, 1]."""
    remedy = "give a function that rises from 0 at 0 to 1 at 1, such as lambda t: t**2"
    if not callable(function):
        raise InputError(f"{what} is {brief(function)}; {remedy}")
    shares = np.linspace(0, 1, _CHECKED_POINTS)
    values = stretched(what, function, shares)
    for end in (0, -1):
        if abs(values[end] - shares[end]) > _END_ROUNDING:
            raise InputError(f"{what} is {values[end]:g} at {shares[end]:g}; {remedy}")
    falls = np.flatnonzero(np.diff(values) <= 0)
    if len(falls):
        raise InputError(f"{what} does not rise at {shares[falls[0]]:.4g}; {remedy}")
