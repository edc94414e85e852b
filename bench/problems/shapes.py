"""Users' Shapely geometries and predicates: checks, edges, and what they contain."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bench.errors import InputError, brief
from bench.problems.data import check_datum, sample


def is_geometry(shape: Any) -> bool:
    return hasattr(shape, "geom_type")


def parts(geometry: Any, dimension: int) -> np.ndarray:
    """Return a geometry's polygons (2), lines (1) or points (0)."""
    import shapely

    found = shapely.get_parts(shapely.get_parts(geometry))
    return found[(shapely.get_dimensions(found) == dimension) & ~shapely.is_empty(found)]


def edges(geometry: Any, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of its polygons or lines as (edge, end, coordinate), and the ring or line of each."""
    import shapely

    found = parts(geometry, dimension)
    points, ring = shapely.get_coordinates(shapely.get_rings(found) if dimension == 2 else found, return_index=True)
    joined = ring[:-1] == ring[1:]
    return np.stack([points[:-1], points[1:]], axis=1)[joined], ring[1:][joined]


def check_shape(what: str, shape: Any, lines: bool) -> None:
    import shapely

    if not is_geometry(shape):
        raise InputError(f"{what} is {brief(shape)}; give a Shapely geometry, such as shapely.box(0, 0, 1, 1)")
    if not shape.is_valid:
        raise InputError(
            f"{what} is not valid ({shapely.is_valid_reason(shape)}); list its corners so that no edges cross"
        )
    if not (shape.area > 0 or (lines and shape.length > 0)) or (lines and len(parts(shape, 0))):
        remedy = "give a polygon or a line" if lines else "give a polygon (a line can be one of the domain's bodies)"
        raise InputError(f"{what} is {'an empty' if shape.is_empty else 'a'} {shape.geom_type} with no area; {remedy}")


def check_region(inside: Any) -> None:
    if is_geometry(inside):
        check_shape("the region", inside, lines=False)
    elif callable(inside):
        check_datum("inside", inside)
    elif inside is not None:
        raise InputError(f"inside is {brief(inside)}; give a Shapely geometry, or a function (x, y) -> bool")


def contains(shape: Any, x: Any, y: Any) -> np.ndarray:
    """Say which points are in a geometry or on its edge, or meet a predicate."""
    x, y = np.broadcast_arrays(x, y)
    if is_geometry(shape):
        import shapely

        shapely.prepare(shape)
        return np.asarray(shapely.intersects_xy(shape, x, y))
    values = sample("inside", shape, x, y)
    if ((values != 0) & (values != 1)).any():
        raise InputError("inside returned numbers; return True or False, as in lambda x, y: x**2 + y**2 < 1")
    return values > 0


def within_walls(walls: Mapping[str, Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Say which points are in the region named "wall", if there is one, and in none of the bodies."""
    within = np.ones(np.broadcast_shapes(np.shape(x), np.shape(y)), bool)
    for name, shape in walls.items():
        within &= contains(shape, x, y) == (name == "wall")
    return within


def solid(bodies: Any) -> Any:
    """Return the union of some bodies' polygons."""
    import shapely

    return shapely.union_all([polygon for body in bodies for polygon in parts(body, 2)])
