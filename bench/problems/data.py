"""Check and evaluate the data of a problem: its coefficients, its source and its boundary values.

A datum is a number, or a user's function of the domain's two coordinates (a, b). The rest of the package evaluates
data through `sample`, which copes with functions that are written for scalars, and turns a function's failures into
an `InputError` that names the point. Wherever an argument is called `what`, it is the datum's name in such messages.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError, brief, real
from bench.ownership import describe_with_location
from bench.problems.enclosures import is_formula

if TYPE_CHECKING:
    from scipy.interpolate import RegularGridInterpolator

CoordinateFunction = Callable[..., Any]
"""A user's function of the two coordinates. It may return anything at all, until `sample` has checked it."""
Datum = float | CoordinateFunction
"""A number, or a function of the domain's two coordinates."""
_ValueAt = Callable[[np.ndarray | float, np.ndarray | slice], np.ndarray]

REAL_KINDS = "biuf"
"""The values of `dtype.kind` that stand for real numbers: boolean, signed and unsigned integer, and float."""

_INTERPOLATOR_ROUNDING = 1e-9
"""A point that is outside an interpolator's grid by less than this share of its width counts as on the edge."""
_CONSTANT_CHECKS = 7
"""A function that returns one number for an array of points is called again at this many of them, one by one."""
_LARGE_LATTICE = 10_000
"""On this many points, it repays the cost to find out whether a function is a formula."""

# The constants of `mean_across_jumps`. Positions along a segment are shares of its length, from 0 to 1.
_INSET = 1e-8
"""Samples keep this far from a segment's ends and middle, since right on a jump a function may have any value."""
_BISECTIONS = 30
"""These locate a jump to 1e-9 of its segment, which is well within the inset."""
_FIRST_BISECTIONS = 8
_VANISHED = 0.25
"""After the first few, a segment is dropped if the change that is left is below this share of the least jump.

A smooth extremum changes by at most a sixtieth of its second difference there, which is too little to hide a jump.
"""
_SUSPECT_BEND = 0.5
"""A segment may hold a jump if its second difference exceeds this share of the change from end to end.

The share is 1 for a pure step, and near 0 for a smooth slope.
"""
_BEND_ROUNDING = 1e-9
"""A second difference below this share of the value is rounding error."""
_LEAST_JUMP_IN_BEND = 0.1
"""What the bisection finds is a jump only if it explains at least this share of the second difference."""
_LEAST_JUMP_IN_VALUE = 1e-5
"""A jump must also exceed this share of the value itself."""
STEEPEST_WITHOUT_JUMP = _LEAST_JUMP_IN_VALUE / (2 * _INSET)
"""So no jump is found in a function whose slope, per segment, stays below this many times its value."""


def is_zero(datum: Datum) -> bool:
    """Say whether a datum is the number 0. A function never counts, whatever it returns."""
    return not callable(datum) and bool(datum == 0)


def check_datum(what: str, datum: object) -> None:
    """Refuse anything but a finite number, or a function that can be called with two coordinates."""
    if not callable(datum):
        _check_constant(what, datum)
        return
    try:
        inspect.signature(datum).bind(0.0, 0.0)
    except TypeError:
        raise InputError(f"{what} cannot be called with two coordinates; write it as lambda a, b: ...") from None
    except ValueError:
        pass  # Some built-in functions have no signature to check.


def _check_constant(what: str, datum: object) -> None:
    if getattr(datum, "ndim", 0) or isinstance(datum, list | tuple):
        raise InputError(f"{what} is {brief(datum)}; for values on cells, give bench.Cells(values)")
    try:
        real(what, datum)
    except InputError as error:
        raise InputError(f"{error}, or a function of the two coordinates") from None


def pointwise(function: CoordinateFunction) -> CoordinateFunction:
    """Return a function f(a, b) that gives one value for each pair of coordinates.

    Most functions do that already. Two of SciPy's classes need adapting: a `RegularGridInterpolator` takes both
    coordinates as one argument, and a bivariate spline would evaluate the whole tensor-product grid of a and b.
    They are recognised by name, so that SciPy need not be imported.
    """
    scipy_classes = {base.__name__ for base in type(function).__mro__ if base.__module__.startswith("scipy.")}
    if "RegularGridInterpolator" in scipy_classes:
        return partial(_interpolate, function)
    if "_BivariateSplineBase" in scipy_classes:
        return partial(function, grid=False)
    return function


def _interpolate(interpolator: "RegularGridInterpolator", a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return interpolator((_snap_to_range(a, interpolator.grid[0]), _snap_to_range(b, interpolator.grid[1])))


def _snap_to_range(at: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Move the coordinates that rounding has put just outside the range of `nodes` back onto its ends."""
    clipped = np.clip(at, nodes.min(), nodes.max())
    return np.where(np.abs(clipped - at) < _INTERPOLATOR_ROUNDING * np.ptp(nodes), clipped, at)


def takes_arrays(function: Datum, ranges: Iterable[tuple[float, float]]) -> bool:
    """Say whether a function is vectorised, by trying it on three points along the diagonal of the box `ranges`."""
    if not callable(function):
        return False
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            pointwise(function)(*(np.linspace(low, high, 3) for low, high in ranges))
    except Exception:
        return False
    return True


def sample(
    what: str, datum: Datum, a: ArrayLike, b: ArrayLike, where: np.ndarray | None = None, strict: bool = True
) -> np.ndarray:
    """Return a datum's values at the points (a, b), as floats. The result may be read-only.

    `a` and `b` are broadcast together. A function gives an array of that shape, but a constant gives length one
    along every axis, whatever `where` is.

    The points outside the mask `where` get zero, and a function need not be defined there. With `strict`, one that
    raises an exception, or returns NaN or infinity, is refused. Without it, the points at which it raises get NaN.
    """
    if not callable(datum):
        return np.full((1,) * max(np.ndim(a), np.ndim(b)), float(datum))

    is_lattice = np.shape(a) != np.shape(b)
    shape = np.broadcast_shapes(np.shape(a), np.shape(b)) if is_lattice else np.shape(a)
    if is_lattice and math.prod(shape) >= _LARGE_LATTICE:
        values = _on_lattice(pointwise(datum), a, b, where)
        if values is not None and (not strict or np.isfinite(values).all()):
            return values
    # The arrays are read-only, so that a user's function cannot move the grid.
    a = _read_only(a, shape)
    b = _read_only(b, shape)
    if where is not None:
        where = np.broadcast_to(where, shape)
        values = np.zeros(shape)
        values[where] = sample(what, datum, a[where], b[where], strict=strict)
        return values
    if not a.size:
        return np.zeros(shape)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = np.asarray(_evaluate(what, pointwise(datum), a, b, strict))
    if values.dtype.kind not in REAL_KINDS:
        returned = "complex values" if values.dtype.kind == "c" else repr(values.ravel()[:1].tolist()[0])
        raise InputError(f"{what} returned {returned}; return real numbers")
    if values.ndim and values.shape != shape:
        raise InputError(f"{what} returned shape {values.shape} for points of shape {shape}; return one value a point")
    values = _read_only(values.astype(float, copy=False), shape)
    if strict:
        require(what, np.isfinite(values), values, a, b, "make it finite there")
    return values


def _read_only(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Do as `np.broadcast_to` does. That takes longer than a small formula, even if the shape is right already."""
    view = np.asarray(values).view()
    if view.shape != shape:
        return np.broadcast_to(view, shape)
    view.flags.writeable = False
    return view


def _on_lattice(
    function: CoordinateFunction, a: ArrayLike, b: ArrayLike, where: np.ndarray | None
) -> np.ndarray | None:
    """Evaluate a formula on coordinates that are not yet broadcast. Return None for any other function.

    A factor such as sin(x) is then computed once for each grid line, and not once for each node. Where a formula is not
    defined it merely gives NaN, so it may be evaluated outside `where` too.
    """
    if not is_formula(function):
        return None
    shape = np.broadcast_shapes(np.shape(a), np.shape(b))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            returned = function(_read_only(a, np.shape(a)), _read_only(b, np.shape(b)))
            values = np.broadcast_to(np.asarray(returned, float), shape)
    except Exception:  # It may add one coordinate to the other in place, which needs equal shapes.
        return None
    return values if where is None else np.where(where, values, 0.0)


def _evaluate(what: str, function: CoordinateFunction, a: np.ndarray, b: np.ndarray, strict: bool) -> ArrayLike:
    """Call a function on whole arrays of one shape if that works, and otherwise point by point."""

    def at_point(p: float, q: float) -> ArrayLike:
        try:
            return function(p, q)
        except Exception as error:
            if not strict:
                return np.nan
            if isinstance(error, InputError):
                raise
            cause = describe_with_location(error)
            raise InputError(f"{what} failed at ({p:g}, {q:g}) with {cause}; correct the function") from None

    try:
        returned = function(a, b)
    except Exception:
        pass  # It may be written for scalars, with math.sin or an `if`.
    else:
        if not np.isscalar(returned):
            return returned
        # One number for many points is a constant, unless the function has reduced its arrays, as np.linalg.norm does.
        checked = np.linspace(0, a.size - 1, min(a.size, _CONSTANT_CHECKS)).astype(int)
        if all(at_point(a.flat[i], b.flat[i]) == returned for i in checked):
            return returned

    values = [at_point(p, q) for p, q in zip(a.ravel().tolist(), b.ravel().tolist(), strict=True)]
    if np.ndim(values[0]):
        raise InputError(f"{what} returned shape {np.shape(values[0])} for one point; return one number a point")
    return np.array(values).reshape(a.shape)


def require(what: str, good: np.ndarray, values: ArrayLike, a: ArrayLike, b: ArrayLike, remedy: str) -> None:
    """Raise an InputError that gives the value and the point (a, b) at which `good` is first false, if it ever is."""
    if good.all():
        return
    good, values, a, b = np.broadcast_arrays(good, values, a, b)
    first = int(np.argmin(good))
    value = "NaN" if np.isnan(values.flat[first]) else f"{values.flat[first]:g}"
    raise InputError(f"{what} is {value} at ({a.flat[first]:g}, {b.flat[first]:g}); {remedy}")


class Jumps(NamedTuple):
    """At most one jump on each of some segments: its position from 0 to 1, and the datum's values to either side."""

    segment: np.ndarray
    position: np.ndarray
    before: np.ndarray
    after: np.ndarray

    def where(self, chosen: np.ndarray) -> "Jumps":
        return Jumps(self.segment[chosen], self.position[chosen], self.before[chosen], self.after[chosen])


def mean_across_jumps(
    what: str,
    datum: Datum,
    start: tuple[np.ndarray, np.ndarray],
    end: tuple[np.ndarray, np.ndarray],
    centre: np.ndarray,
    harmonic: bool = False,
) -> np.ndarray:
    """Return a datum's mean on each straight segment that straddles a jump, and `centre` on all the other segments.

    `start` and `end` hold the coordinates (a, b) of the segments' ends, and are broadcast together with `centre`.
    The values just before and just after the jump are weighted by the lengths of the two parts, so that a jump
    between nodes keeps second order. The `harmonic` mean, for conductivities in series, is taken only where both
    values are positive.
    """
    if not callable(datum):
        return centre
    arrays = np.broadcast_arrays(start[0], start[1], end[0] - start[0], end[1] - start[1], centre)
    a, b, delta_a, delta_b, result = (np.array(array, float).ravel() for array in arrays)

    def value_at(t: np.ndarray | float, chosen: np.ndarray | slice) -> np.ndarray:
        return sample(what, datum, a[chosen] + t * delta_a[chosen], b[chosen] + t * delta_b[chosen], strict=False)

    jumps = find_jumps(value_at)
    if harmonic:
        jumps = jumps.where((jumps.before > 0) & (jumps.after > 0))
        mean = 1 / (jumps.position / jumps.before + (1 - jumps.position) / jumps.after)
    else:
        mean = jumps.position * jumps.before + (1 - jumps.position) * jumps.after
    result[jumps.segment] = mean
    return result.reshape(arrays[0].shape)


def find_jumps(value_at: _ValueAt) -> Jumps:
    """Find the segments on which a datum jumps, from three samples of each, and locate the jumps by bisection.

    `value_at(t, chosen)` evaluates the datum at the positions t along the chosen segments.
    """
    every_segment = slice(None)
    first = value_at(_INSET, every_segment)
    middle = value_at(0.5 + _INSET, every_segment)
    last = value_at(1 - _INSET, every_segment)

    with np.errstate(invalid="ignore"):  # The values may be infinite or NaN.
        bend = np.abs(first - 2 * middle + last)
        is_suspect = (bend > _SUSPECT_BEND * np.abs(last - first)) & (bend > _BEND_ROUNDING * np.abs(middle))
        suspects = np.flatnonzero(is_suspect)
        least_jump = np.maximum(_LEAST_JUMP_IN_BEND * bend[suspects], _LEAST_JUMP_IN_VALUE * np.abs(middle[suspects]))

        # A smooth extremum is a suspect too, but there the change over a short interval soon vanishes.
        count = len(suspects)
        brackets = _Brackets(
            suspects, np.full(count, _INSET), np.full(count, 1 - _INSET), first[suspects], last[suspects]
        )
        brackets = brackets.bisected(value_at, _FIRST_BISECTIONS)
        remains = ~(np.abs(brackets.at_high - brackets.at_low) < _VANISHED * least_jump)
        brackets = _Brackets(*(array[remains] for array in brackets))
        suspects, low, high, _, _ = brackets.bisected(value_at, _BISECTIONS - _FIRST_BISECTIONS)

        before = value_at(low - _INSET / 2, suspects)
        after = value_at(high + _INSET / 2, suspects)
        is_jump = np.abs(after - before) > least_jump[remains]
    return Jumps(suspects, (low + high) / 2, before, after).where(is_jump)


class _Brackets(NamedTuple):
    """A stretch from `low` to `high` on each of some segments, and the datum's values at those ends."""

    segment: np.ndarray
    low: np.ndarray
    high: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray

    def bisected(self, value_at: _ValueAt, times: int) -> "_Brackets":
        """Halve each stretch so many times, and keep the half over which the datum changes more."""
        segment, low, high, at_low, at_high = self
        if not len(segment):
            return self
        for _ in range(times):
            half = (low + high) / 2
            at_half = value_at(half, segment)
            in_lower_half = np.abs(at_half - at_low) >= np.abs(at_high - at_half)
            low = np.where(in_lower_half, low, half)
            at_low = np.where(in_lower_half, at_low, at_half)
            high = np.where(in_lower_half, half, high)
            at_high = np.where(in_lower_half, at_half, at_high)
        return _Brackets(segment, low, high, at_low, at_high)
