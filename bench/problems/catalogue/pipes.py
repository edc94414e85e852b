"""Poiseuille flow along pipes of any cross-section."""

from typing import Any

import numpy as np

from bench.errors import choose
from bench.problems.boundary import Dirichlet
from bench.problems.catalogue import PROBLEMS
from bench.problems.domains import Rectangle
from bench.problems.problem import Problem
from bench.problems.shapes import check_region, is_geometry
from bench.registry import one_of

SHAPES = ("square", "circle", "semicircle", "circle_bar", "astroid", "birdhouse")


def _section(name: str) -> Any:
    import shapely

    # Curves have so many edges that they are within 1e-8 of the true ones.
    angle = np.arange(16384) * 2 * np.pi / 16384
    if name == "birdhouse":
        thirds = [(1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (2, 2), (1, 3), (0, 2), (0, 1), (1, 1)]
        return shapely.Polygon(np.array(thirds) / 3)
    outline = np.column_stack([np.cos(angle), np.sin(angle)])
    curve = shapely.Polygon(0.5 + 0.5 * outline ** (3 if name == "astroid" else 1))
    if name == "semicircle":
        return curve & shapely.box(0, 0.5, 1, 1)
    return curve - shapely.box(0.5, 0.45, 2, 0.55) if name == "circle_bar" else curve


def _shape(name: str, value: Any) -> Any:
    if not is_geometry(value):
        return choose(name, value, SHAPES)
    check_region(value)
    return value


@PROBLEMS.add(shape=_shape, wall=one_of("shortley_weller", "staircase"))
def pipe(shape: Any = "square", wall: str = "shortley_weller") -> Problem:
    """Flow along a pipe, ∇²u = -1, with its Poiseuille coefficient; six shapes, or any Shapely geometry."""
    section, box, area = None, (0.0, 0.0, 1.0, 1.0), 1.0
    if is_geometry(shape):
        section, box, area = shape, shape.bounds, shape.area
    elif shape != "square":
        section = _section(shape)
        area = section.area
    return Problem(
        "pipe",
        Rectangle(x=box[::2], y=box[1::2], inside=section, staircase=wall == "staircase"),
        source=-1.0,
        boundary=Dirichlet(0),
        exact=(lambda x, y: (0.25 - (x - 0.5) ** 2 - (y - 0.5) ** 2) / 4) if shape == "circle" else None,
        quantities={"poiseuille": lambda result: 8 * np.pi * result.integral() / area**2},
    )
