"""Bring round to the other side what overhangs a periodic seam.

A sector from θ = -0.3 to 0.3 lies partly below the start of the circle, and so partly just below its end.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

from bench.problems.boundary import Condition, Split
from bench.problems.domains import Range
from bench.problems.media import Materials, Tensor
from bench.problems.problem import Problem
from bench.problems.shapes import parts

if TYPE_CHECKING:
    from shapely import Geometry

Periods = dict[int, Range]
"""The range of each periodic coordinate, by its direction."""

_ROUNDING = 1e-9
"""An overhang of less than this share of the period is rounding error."""


def _copies(shape: "Geometry", direction: int, ends: Range) -> list["Geometry"]:
    """Return the copies of a shape's parts, moved by whole periods, that reach into the range.

    A part that is longer than the period, such as a layer drawn well past both sides, is only cut off there.
    """
    from shapely.affinity import translate

    period = ends[1] - ends[0]
    copies = []
    for part in (*parts(shape, 2), *parts(shape, 1)):
        first = (part.bounds[direction] - ends[0]) / period
        last = (part.bounds[direction + 2] - ends[0]) / period
        if last - first > 1 + _ROUNDING:
            continue
        for turn in range(math.floor(first + _ROUNDING), math.ceil(last - _ROUNDING)):
            if turn:
                shift = -turn * period
                copies.append(translate(part, 0, shift) if direction else translate(part, shift, 0))
    return copies


def _wrapped_shape(shape: "Geometry", periods: Periods) -> "Geometry":
    import shapely

    for direction, ends in periods.items():
        if copies := _copies(shape, direction, ends):
            shape = shapely.union_all([shape, *copies])
    return shape


def _wrapped_bodies(bodies: Mapping[str, "Geometry"], periods: Periods) -> dict[str, "Geometry"]:
    """Wrap each body. Where the user has drawn another body in that place, that one stays."""
    import shapely

    wrapped = {}
    for name, body in bodies.items():
        wrapped[name] = _wrapped_shape(body, periods)
        if wrapped[name] is not body and len(bodies) > 1:
            others = shapely.union_all([other for key, other in bodies.items() if key != name])
            wrapped[name] = body | (wrapped[name] - others)
    return wrapped


def _wrapped_data(given: Any, periods: Periods) -> Any:
    """Wrap the Materials within any argument of a problem. What has none comes back equal to itself."""
    if isinstance(given, Materials):
        default = _wrapped_data(given.default, periods)
        entries = tuple((_wrapped_shape(shape, periods), _wrapped_data(value, periods)) for shape, value in given.parts)
        return given if (default, entries) == (given.default, given.parts) else Materials(default, entries)
    if isinstance(given, Split):
        conditions = _wrapped_data(given.conditions, periods)
        return Split(*chain(*zip(conditions, given.changes, strict=False)), conditions[-1])
    if isinstance(given, Tensor | Condition):
        return type(given)(**_wrapped_data(vars(given), periods))
    if isinstance(given, Mapping):
        return {name: _wrapped_data(value, periods) for name, value in given.items()}
    if isinstance(given, tuple):
        return tuple(_wrapped_data(value, periods) for value in given)
    return given


def wrapped_round(problem: Problem) -> Problem:
    """Return a problem whose bodies and materials go on across its periodic seams; itself, if none overhangs."""
    domain = problem.domain
    periods = {direction: domain.ranges[direction] for direction in (0, 1) if problem.is_periodic(direction)}
    if not periods:
        return problem
    changes: dict[str, Any] = {}
    for name in ("k", "c", "source", "wind", "exact", "start", "boundary"):
        given = getattr(problem, name)
        wrapped = _wrapped_data(given, periods)
        if wrapped is not given and wrapped != given:
            changes[name] = wrapped
    if domain.bodies and (bodies := _wrapped_bodies(domain.bodies, periods)) != domain.bodies:
        changes["domain"] = replace(domain, bodies=bodies)  # type: ignore[type-var]
    return replace(problem, **changes) if changes else problem
