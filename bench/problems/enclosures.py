"""Bound a user's function over boxes of the plane, by calling it on intervals in place of numbers.

Looking for jumps and thin layers takes some thirty samples of a function for each node. Most functions are formulas of
NumPy's elementwise operations, though, and interval arithmetic can prove that such a formula is gentle over a whole
block of cells. Those cells need no search.

A function that does anything else with its arguments, such as indexing or branching on them, raises an exception when
it gets an `Enclosure`. Nothing is then known of it, and it is sampled everywhere.

Bounds are not rounded outwards, so they hold only to within rounding. A bound that is unknown is NaN.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

_ArrayFunction = Callable[[np.ndarray], np.ndarray]


class Enclosure(NDArrayOperatorsMixin):
    """What is known of a function on each of some boxes. The three arrays broadcast, with an entry for each box.

    The function lies between `low` and `high`. Along a coordinate it changes by at most `slope` for each grid step,
    and `slope` is infinite if it may jump. True and false are 1 and 0.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, slope: ArrayLike) -> None:
        self.low = np.asarray(low, float)
        self.high = np.asarray(high, float)
        self.slope = np.asarray(slope, float)

    @property
    def magnitude(self) -> np.ndarray:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def least_magnitude(self) -> np.ndarray:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> "Enclosure":
        """Apply one of NumPy's elementwise operations. The mixin turns Python's operators into these."""
        targets = options.pop("out", ())
        if method != "__call__" or options or ufunc not in _UFUNCS:
            return NotImplemented
        result = _UFUNCS[ufunc](*map(_enclosed, inputs))
        if not targets:
            return Enclosure(result.low, result.high, result.slope)  # It is a copy, as `result` may be an input.
        [target] = targets
        if not isinstance(target, Enclosure):
            return NotImplemented
        vars(target).update(vars(result))
        return target

    def __array_function__(self, function: object, types: object, args: tuple, kwargs: dict) -> "Enclosure":
        if kwargs or function not in _FUNCTIONS:
            return NotImplemented
        return _FUNCTIONS[function](*map(_enclosed, args))

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("an enclosure is no array")

    def __bool__(self) -> NoReturn:
        raise TypeError("an enclosure is neither true nor false")


def _enclosed(value: object) -> Enclosure:
    """Return an operand as an enclosure. Anything but an enclosure or a real number raises a TypeError."""
    if isinstance(value, Enclosure):
        return value
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "biuf":  # Boolean, signed or unsigned integer, or float
        raise TypeError("only real numbers combine with an enclosure")
    return Enclosure(number, number, 0)


def enclose(function: Callable[..., object], a: Enclosure, b: Enclosure) -> Enclosure | None:
    """Return the bounds on a function of two coordinates, or None if it is no formula of known operations."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # The function gets copies, since it may change its arguments in place.
            return _enclosed(function(+a, +b))
    except Exception:
        return None


def is_formula(function: Callable[..., object]) -> bool:
    """Say whether a function is made of elementwise operations alone, so that it takes arrays that broadcast."""
    unit = Enclosure(0, 1, 1)
    return enclose(function, unit, unit) is not None


# Arithmetic


def _add(u: Enclosure, v: Enclosure) -> Enclosure:
    return Enclosure(u.low + v.low, u.high + v.high, u.slope + v.slope)


def _negative(u: Enclosure) -> Enclosure:
    return Enclosure(-u.high, -u.low, u.slope)


def _multiply(u: Enclosure, v: Enclosure) -> Enclosure:
    if u is v:
        return _square(u)
    products = np.broadcast_arrays(u.low * v.low, u.low * v.high, u.high * v.low, u.high * v.high)
    return Enclosure(np.min(products, 0), np.max(products, 0), u.magnitude * v.slope + v.magnitude * u.slope)


def _reciprocal(u: Enclosure) -> Enclosure:
    keeps_sign = np.where(u.least_magnitude > 0, 1, np.nan)
    return Enclosure(keeps_sign / u.high, keeps_sign / u.low, keeps_sign * u.slope / u.least_magnitude**2)


def _absolute(u: Enclosure) -> Enclosure:
    return Enclosure(u.least_magnitude, u.magnitude, u.slope)


def _square(u: Enclosure) -> Enclosure:
    return Enclosure(u.least_magnitude**2, u.magnitude**2, 2 * u.magnitude * u.slope)


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    is_constant = exponent.low.size == 1 and exponent.low == exponent.high and exponent.slope == 0
    if not is_constant:
        return _UFUNCS[np.exp](_multiply(exponent, _UFUNCS[np.log](base)))
    power = exponent.low.item()
    if power < 0:
        return _reciprocal(_power(base, _negative(exponent)))
    if power % 2 == 0:
        base = _absolute(base)
    # The power now rises with the base. A fractional power of a negative number is NaN, as it should be.
    steepest_at = base.magnitude if power >= 1 else base.least_magnitude
    return Enclosure(base.low**power, base.high**power, power * steepest_at ** (power - 1) * base.slope)


def _hypot(u: Enclosure, v: Enclosure) -> Enclosure:
    low = np.hypot(u.least_magnitude, v.least_magnitude)
    return Enclosure(low, np.hypot(u.magnitude, v.magnitude), np.hypot(u.slope, v.slope))


# Elementary functions


def _rising(function: _ArrayFunction, steepest: Callable[[Enclosure], ArrayLike], u: Enclosure) -> Enclosure:
    """Apply an increasing function. `steepest` returns the most that its derivative can be over an enclosure."""
    return Enclosure(function(u.low), function(u.high), steepest(u) * u.slope)


def _wave(function: _ArrayFunction, crest: float, u: Enclosure) -> Enclosure:
    """Apply the sine or the cosine, which has a crest at the given angle, and a trough half a turn on."""

    def reaches(angle: float) -> np.ndarray:
        return np.floor((u.high - angle) / (2 * np.pi)) >= np.ceil((u.low - angle) / (2 * np.pi))

    at_low = function(u.low)
    at_high = function(u.high)
    low = np.where(reaches(crest + np.pi), -1, np.minimum(at_low, at_high))
    high = np.where(reaches(crest), 1, np.maximum(at_low, at_high))
    return Enclosure(low, high, u.slope)


def _cosh(u: Enclosure) -> Enclosure:
    return _rising(np.cosh, lambda size: np.sinh(size.high), _absolute(u))


# Choices


def _truth(is_surely_true: np.ndarray, is_surely_false: np.ndarray) -> Enclosure:
    return Enclosure(is_surely_true, ~is_surely_false, np.where(is_surely_true | is_surely_false, 0, np.inf))


def _less(u: Enclosure, v: Enclosure) -> Enclosure:
    """Compare two enclosures. Where they touch, the outcome counts as open, so this serves for ≤ as well."""
    return _truth(u.high < v.low, u.low > v.high)


def _is_true(u: Enclosure) -> np.ndarray:
    return u.least_magnitude > 0


def _is_false(u: Enclosure) -> np.ndarray:
    return u.magnitude == 0


def _and(u: Enclosure, v: Enclosure) -> Enclosure:
    return _truth(_is_true(u) & _is_true(v), _is_false(u) | _is_false(v))


def _or(u: Enclosure, v: Enclosure) -> Enclosure:
    return _truth(_is_true(u) | _is_true(v), _is_false(u) & _is_false(v))


def _not(u: Enclosure) -> Enclosure:
    return _truth(_is_false(u), _is_true(u))


def _maximum(u: Enclosure, v: Enclosure) -> Enclosure:
    return Enclosure(np.maximum(u.low, v.low), np.maximum(u.high, v.high), np.maximum(u.slope, v.slope))


def _minimum(u: Enclosure, v: Enclosure) -> Enclosure:
    return Enclosure(np.minimum(u.low, v.low), np.minimum(u.high, v.high), np.maximum(u.slope, v.slope))


def _where(condition: Enclosure, u: Enclosure, v: Enclosure) -> Enclosure:
    def chosen(if_true: np.ndarray, if_false: np.ndarray, if_open: ArrayLike) -> np.ndarray:
        return np.where(_is_true(condition), if_true, np.where(_is_false(condition), if_false, if_open))

    low = chosen(u.low, v.low, np.minimum(u.low, v.low))
    high = chosen(u.high, v.high, np.maximum(u.high, v.high))
    return Enclosure(low, high, chosen(u.slope, v.slope, np.inf))


_UFUNCS: dict[np.ufunc, Callable[..., Enclosure]] = {
    np.positive: lambda u: u,
    np.negative: _negative,
    np.add: _add,
    np.subtract: lambda u, v: _add(u, _negative(v)),
    np.multiply: _multiply,
    np.divide: lambda u, v: _multiply(u, _reciprocal(v)),
    np.absolute: _absolute,
    np.square: _square,
    np.power: _power,
    np.sqrt: lambda u: _power(u, _enclosed(0.5)),
    np.hypot: _hypot,
    np.exp: partial(_rising, np.exp, lambda u: np.exp(u.high)),
    np.log: partial(_rising, np.log, lambda u: 1 / u.least_magnitude),
    np.sinh: partial(_rising, np.sinh, lambda u: np.cosh(u.magnitude)),
    np.tanh: partial(_rising, np.tanh, lambda u: np.cosh(u.least_magnitude) ** -2),
    np.arctan: partial(_rising, np.arctan, lambda u: 1 / (1 + u.least_magnitude**2)),
    np.cosh: _cosh,
    np.sin: partial(_wave, np.sin, np.pi / 2),
    np.cos: partial(_wave, np.cos, 0.0),
    np.maximum: _maximum,
    np.minimum: _minimum,
    np.less: _less,
    np.less_equal: _less,
    np.greater: lambda u, v: _less(v, u),
    np.greater_equal: lambda u, v: _less(v, u),
    # Coordinates are floats, so only the outcomes of comparisons can reach the bitwise operations.
    np.bitwise_and: _and,
    np.logical_and: _and,
    np.bitwise_or: _or,
    np.logical_or: _or,
    np.invert: _not,
    np.logical_not: _not,
}
_FUNCTIONS: dict[object, Callable[..., Enclosure]] = {
    np.where: _where,
    np.clip: lambda u, low, high: _minimum(_maximum(u, low), high),
}
