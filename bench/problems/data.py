"""Evaluate the numbers and functions in which users state a problem."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.errors import InputError, brief, real
from bench.ownership import located

Datum = float | Callable[..., Any]
"""A number, or a function of the domain's two coordinates."""


def check_datum(what: str, datum: Any) -> None:
    if not callable(datum):
        if getattr(datum, "ndim", 0) or isinstance(datum, list | tuple):
            raise InputError(f"{what} is {brief(datum)}; for values on cells, give bench.Cells(values)")
        try:
            real(what, datum)
        except InputError as error:
            raise InputError(f"{error}, or a function of the two coordinates") from None
        return
    try:
        inspect.signature(datum).bind(0.0, 0.0)
    except TypeError:
        raise InputError(f"{what} cannot be called with two coordinates; write it as lambda a, b: ...") from None
    except ValueError:
        pass  # a built-in function with no signature to check


def pointwise(function: Any) -> Callable[..., Any]:
    """Return a datum as a function of two coordinates, which SciPy's interpolators on grids are not."""
    kinds = {kind.__name__ for kind in type(function).__mro__ if kind.__module__.startswith("scipy.")}
    if "RegularGridInterpolator" in kinds:

        def within(at: Any, nodes: np.ndarray) -> Any:  # a node that rounding has put just outside is on the edge
            clipped = np.clip(at, nodes.min(), nodes.max())
            return np.where(np.abs(clipped - at) < 1e-9 * np.ptp(nodes), clipped, at)

        return lambda a, b: function((within(a, function.grid[0]), within(b, function.grid[1])))
    return partial(function, grid=False) if "_BivariateSplineBase" in kinds else function


def takes_arrays(function: Any, ranges: Any) -> bool:
    """Say whether a function can be asked about many points at once."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            pointwise(function)(*(np.linspace(low, high, 3) for low, high in ranges))
    except Exception:
        return False
    return True


def _call(what: str, function: Callable[..., Any], a: np.ndarray, b: np.ndarray, strict: bool) -> Any:
    def at(p: float, q: float) -> Any:
        try:
            return function(p, q)
        except Exception as error:
            if isinstance(error, InputError) and strict:
                raise
            if not strict:
                return np.nan
            raise InputError(f"{what} failed at ({p:g}, {q:g}) with {located(error)}; correct the function") from None

    try:
        values = function(a, b)
    except Exception:
        pass  # it may be written for scalars
    else:
        # One number for many points is a constant, unless the function reduced its arrays by mistake.
        spots = np.linspace(0, a.size - 1, min(a.size, 7)).astype(int)
        if not np.isscalar(values) or all(at(a.flat[k], b.flat[k]) == values for k in spots):
            return values
    values = [at(p, q) for p, q in zip(a.ravel().tolist(), b.ravel().tolist(), strict=True)]
    if any(np.ndim(value) for value in values[:1]):
        raise InputError(f"{what} returned shape {np.shape(values[0])} for one point; return one number a point")
    return np.array(values).reshape(a.shape)


def sample(what: str, datum: Datum, a: Any, b: Any, where: np.ndarray | None = None, strict: bool = True) -> np.ndarray:
    """Return a datum at the points (a, b), broadcastable to their shape.

    Points outside `where` are not evaluated, and give zero. Unless `strict`, failures give NaN.
    """
    if not callable(datum):
        return np.full((1,) * max(np.ndim(a), np.ndim(b)), float(datum))
    shape = np.broadcast_shapes(np.shape(a), np.shape(b))
    a, b = np.broadcast_to(a, shape), np.broadcast_to(b, shape)  # read-only, so a function cannot move the grid
    if where is not None:
        values, where = np.zeros(shape), np.broadcast_to(where, shape)
        values[where] = sample(what, datum, a[where], b[where], strict=strict)
        return values
    if not a.size:
        return np.zeros(shape)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = np.asarray(_call(what, pointwise(datum), a, b, strict))
    if values.dtype.kind not in "biuf":
        kind = "complex values" if values.dtype.kind == "c" else repr(values.ravel()[:1].tolist()[0])
        raise InputError(f"{what} returned {kind}; return real numbers")
    if values.ndim and values.shape != shape:
        raise InputError(f"{what} returned shape {values.shape} for points of shape {shape}; return one value a point")
    values = np.broadcast_to(values.astype(float, copy=False), shape)
    if strict:
        require(what, np.isfinite(values), values, a, b, "make it finite there")
    return values


def require(what: str, good: np.ndarray, values: np.ndarray, a: Any, b: Any, remedy: str) -> None:
    """Refuse the first value that is not good."""
    if not good.all():
        good, values, a, b = np.broadcast_arrays(good, values, a, b)
        k = int(np.argmin(good))
        value = "NaN" if np.isnan(values.flat[k]) else f"{values.flat[k]:g}"
        raise InputError(f"{what} is {value} at ({a.flat[k]:g}, {b.flat[k]:g}); {remedy}")


def straddle(
    what: str, datum: Datum, start: tuple[Any, Any], end: tuple[Any, Any], centre: np.ndarray, harmonic: bool = False
) -> np.ndarray:
    """Return `centre`, but on each segment over which the datum jumps, the mean of its two sides.

    The sides are weighted by their lengths, so that a jump between nodes keeps second order.
    """
    if not callable(datum):
        return centre
    a, b, da, db, result = (
        np.array(part, float).ravel()
        for part in np.broadcast_arrays(start[0], start[1], end[0] - start[0], end[1] - start[1], centre)
    )

    def value(t: Any, chosen: Any) -> np.ndarray:
        return sample(what, datum, a[chosen] + t * da[chosen], b[chosen] + t * db[chosen], strict=False)

    everywhere, inset = slice(None), 1e-8
    first, middle, last = (value(t, everywhere) for t in (inset, 0.5 + inset, 1 - inset))
    with np.errstate(invalid="ignore"):
        bend = np.abs(first - 2 * middle + last)
        suspects = np.flatnonzero((bend > 0.5 * np.abs(last - first)) & (bend > 1e-9 * np.abs(middle)))
        low, high = np.full(len(suspects), inset), np.full(len(suspects), 1 - inset)
        below, above = first[suspects], last[suspects]
        for _ in range(30 if len(suspects) else 0):
            half = (low + high) / 2
            found = value(half, suspects)
            left = np.abs(found - below) >= np.abs(above - found)
            low, below = np.where(left, low, half), np.where(left, below, found)
            high, above = np.where(left, half, high), np.where(left, found, above)
        below, above = value(low - inset / 2, suspects), value(high + inset / 2, suspects)
        jumps = np.abs(above - below) > np.maximum(0.1 * bend[suspects], 1e-5 * np.abs(middle[suspects]))
    if harmonic:
        jumps &= (below > 0) & (above > 0)
    share, below, above = (low + high)[jumps] / 2, below[jumps], above[jumps]
    mean = 1 / (share / below + (1 - share) / above) if harmonic else share * below + (1 - share) * above
    result[suspects[jumps]] = mean
    return result.reshape(np.broadcast_shapes(*map(np.shape, (*start, *end, centre))))
