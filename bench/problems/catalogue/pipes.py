"""Poiseuille flow along pipes of any cross-section."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import choose
from bench.problems.boundary import Dirichlet
from bench.problems.catalogue import PROBLEMS
from bench.problems.domains import Rectangle
from bench.problems.problem import Problem
from bench.problems.shapes import check_region, is_geometry
from bench.registry import one_of

if TYPE_CHECKING:
    from shapely import Geometry

SHAPES = ("square", "circle", "semicircle", "circle_bar", "astroid", "birdhouse")

_CURVE_EDGES = 16384
"""A curve is drawn as a polygon with this many edges, which puts the circle within 1e-8 of the true one."""


def _cross_section(name: str) -> "Geometry":
    """Return one of the `SHAPES`, within the unit square. The square itself needs no geometry."""
    import shapely

    if name == "birdhouse":
        corners_in_thirds = [(1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (2, 2), (1, 3), (0, 2), (0, 1), (1, 1)]
        return shapely.Polygon(np.array(corners_in_thirds) / 3)

    angle = np.arange(_CURVE_EDGES) * 2 * np.pi / _CURVE_EDGES
    unit_circle = np.column_stack([np.cos(angle), np.sin(angle)])
    if name == "astroid":
        return shapely.Polygon(0.5 + 0.5 * unit_circle**3)

    circle = shapely.Polygon(0.5 + 0.5 * unit_circle)
    if name == "semicircle":
        return circle & shapely.box(0, 0.5, 1, 1)
    if name == "circle_bar":
        return circle - shapely.box(0.5, 0.45, 2, 0.55)
    return circle


def _shape(name: str, value: object) -> "str | Geometry":
    """Check the parameter `shape`, which is one of the `SHAPES` or a Shapely geometry."""
    if not is_geometry(value):
        return choose(name, value, SHAPES)
    check_region(value)
    return value


@PROBLEMS.add(shape=_shape, wall=one_of("shortley_weller", "staircase"))
def pipe(shape: Any = "square", wall: str = "shortley_weller") -> Problem:
    """Flow along a pipe, ∇²u = -1, with its Poiseuille coefficient; six shapes, or any Shapely geometry.

    u is the speed along the pipe. The coefficient is the flow rate, over that through a circle of the same area.
    """
    if is_geometry(shape):
        section = shape
    elif shape == "square":
        section = None
    else:
        section = _cross_section(shape)
    left, bottom, right, top = shape.bounds if is_geometry(shape) else (0.0, 0.0, 1.0, 1.0)
    area = 1.0 if section is None else section.area
    return Problem(
        "pipe",
        Rectangle(x=(left, right), y=(bottom, top), inside=section, staircase=wall == "staircase"),
        source=-1.0,
        boundary=Dirichlet(0),
        exact=(lambda x, y: (0.25 - (x - 0.5) ** 2 - (y - 0.5) ** 2) / 4) if shape == "circle" else None,
        quantities={"poiseuille": lambda result: 8 * np.pi * result.integral() / area**2},
    )
