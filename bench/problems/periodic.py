"""Continue bodies and materials across a periodic seam, where a coordinate's high end joins its low end.

A shape that overhangs one side of the box comes in again through the other. For example, a sector from θ = -0.3 to
0.3 lies partly below the start of the circle, and so partly just below its end. `Grid` calls `with_periodic_copies`
once, so that the rest of the package need only look within the box.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bench.problems.boundary import Condition
from bench.problems.data import Datum
from bench.problems.domains import Range
from bench.problems.media import Materials, Tensor
from bench.problems.problem import Problem
from bench.problems.shapes import LINES, POLYGONS, parts
from bench.problems.sides import joined

if TYPE_CHECKING:
    from shapely import Geometry

Periods = dict[int, Range]
"""The range of each periodic coordinate, by its direction."""

_ROUNDING = 1e-9
"""An overhang of less than this share of the period is rounding error."""


def with_periodic_copies(problem: Problem) -> Problem:
    """Return a problem whose bodies and materials go on across its periodic seams; itself, if none overhangs."""
    domain = problem.domain
    periods = {direction: domain.ranges[direction] for direction in (0, 1) if problem.is_periodic(direction)}
    if not periods:
        return problem

    changes: dict[str, Any] = {}  # These are keywords for `replace`, each of its own type.
    for name in ("k", "c", "source", "wind", "exact", "start", "boundary"):
        given = getattr(problem, name)
        wrapped = _wrapped_argument(given, periods)
        if wrapped is not given and wrapped != given:
            changes[name] = wrapped
    if domain.bodies:
        bodies = _wrapped_bodies(domain.bodies, periods)
        if bodies != domain.bodies:
            changes["domain"] = replace(domain, bodies=bodies)  # type: ignore[type-var]  # It is a dataclass.
    return replace(problem, **changes) if changes else problem


def _wrapped_argument(given: object, periods: Periods) -> object:
    """Wrap the Materials within any argument of a problem. If none overhangs, the result equals what was given."""
    if callable(given):
        return _wrapped_datum(given, periods)
    if isinstance(given, Tensor):
        return replace(given, **{name: _wrapped_datum(entry, periods) for name, entry in vars(given).items()})
    if isinstance(given, Condition):
        return _wrapped_condition(given, periods)
    if isinstance(given, Mapping):  # the boundary
        return {side: _wrapped_condition(condition, periods) for side, condition in given.items()}
    if isinstance(given, tuple):  # the wind
        return tuple(_wrapped_datum(component, periods) for component in given)
    return given


def _wrapped_condition(condition: Condition, periods: Periods) -> Condition:
    if condition.is_split:
        stretches = condition.stretches()
        conditions = [_wrapped_condition(stretch.condition, periods) for stretch in stretches]
        return joined(conditions, changes=[stretch.low for stretch in stretches[1:]])
    return type(condition)(**{name: _wrapped_datum(datum, periods) for name, datum in condition.data.items()})


def _wrapped_datum(datum: Datum, periods: Periods) -> Datum:
    """Wrap the parts of Materials, and of those nested in them. Return the same object if nothing overhangs."""
    if not isinstance(datum, Materials):
        return datum
    default = _wrapped_datum(datum.default, periods)
    entries = tuple((_wrapped_shape(shape, periods), _wrapped_datum(value, periods)) for shape, value in datum.parts)
    if (default, entries) == (datum.default, datum.parts):
        return datum
    return Materials(default, entries)


def _wrapped_bodies(bodies: Mapping[str, "Geometry"], periods: Periods) -> dict[str, "Geometry"]:
    """Wrap each body. If it comes round onto a place where the user has drawn another body, that other one stays."""
    import shapely

    wrapped = {}
    for name, body in bodies.items():
        whole = _wrapped_shape(body, periods)
        if whole is not body and len(bodies) > 1:
            others = shapely.union_all([other for other_name, other in bodies.items() if other_name != name])
            whole = body | (whole - others)
        wrapped[name] = whole
    return wrapped


def _wrapped_shape(shape: "Geometry", periods: Periods) -> "Geometry":
    """Return the union of a shape with its periodic copies, or the same object if nothing overhangs."""
    import shapely

    for direction, ends in periods.items():
        if copies := _periodic_copies(shape, direction, ends):
            shape = shapely.union_all([shape, *copies])
    return shape


def _periodic_copies(shape: "Geometry", direction: int, ends: Range) -> list["Geometry"]:
    """Return the copies of a shape's parts, moved by whole periods, that reach into the range `ends`.

    A part that is longer than the period, such as a layer drawn well past both sides, gets no copies.
    """
    from shapely.affinity import translate

    low, high = ends
    period = high - low
    copies = []
    for part in (*parts(shape, POLYGONS), *parts(shape, LINES)):
        # These are in periods, so that the box goes from 0 to 1. Bounds are (left, bottom, right, top).
        first = (part.bounds[direction] - low) / period
        last = (part.bounds[direction + 2] - low) / period
        if last - first > 1 + _ROUNDING:
            continue
        for turn in range(math.floor(first + _ROUNDING), math.ceil(last - _ROUNDING)):
            if turn != 0:
                shift = -turn * period
                copies.append(translate(part, shift, 0) if direction == 0 else translate(part, 0, shift))
    return copies
