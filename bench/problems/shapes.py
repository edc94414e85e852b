"""Check and query the shapes that users give: Shapely geometries, and predicates (x, y) -> bool.

Everything here is in the domain's own coordinates; `geometry.outlines` converts shapes to grid steps. Shapely is
imported within the functions, so that a problem without shapes does not wait for it.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError, brief
from bench.problems.data import CoordinateFunction, check_datum, sample

if TYPE_CHECKING:
    from shapely import Geometry

Shape: TypeAlias = "Geometry | CoordinateFunction"
"""A Shapely geometry, or a predicate that says whether a point is inside."""

# These are the dimensions by which `parts` and `edges` select the members of a geometry.
POINTS = 0
LINES = 1
POLYGONS = 2


def is_geometry(shape: object) -> TypeGuard["Geometry"]:
    """Say whether something is a Shapely geometry, without importing Shapely."""
    return hasattr(shape, "geom_type")


def parts(geometry: "Geometry", dimension: int) -> np.ndarray:
    """Return an array of a geometry's `POLYGONS`, `LINES` or `POINTS`, without the empty ones."""
    import shapely

    # It is unpacked twice, since a GeometryCollection may hold a MultiPolygon.
    members = shapely.get_parts(shapely.get_parts(geometry))
    return members[(shapely.get_dimensions(members) == dimension) & ~shapely.is_empty(members)]


def edges(geometry: "Geometry", dimension: int = POLYGONS) -> tuple[np.ndarray, np.ndarray]:
    """Return the straight edges of a geometry's polygons or lines, and the index of the ring or line of each.

    The edges come in order along each ring or line. Their shape is (edges, 2, 2), indexed as [edge, end, coordinate].
    """
    import shapely

    paths = parts(geometry, dimension)
    if dimension == POLYGONS:
        paths = shapely.get_rings(paths)
    points, path_of_point = shapely.get_coordinates(paths, return_index=True)
    pairs = np.stack([points[:-1], points[1:]], axis=1)
    on_one_path = path_of_point[:-1] == path_of_point[1:]
    return pairs[on_one_path], path_of_point[1:][on_one_path]


def check_shape(what: str, shape: object, lines: bool) -> None:
    """Refuse anything but a valid geometry with some area. With `lines`, lines will do too, but no points."""
    import shapely

    if not is_geometry(shape):
        raise InputError(f"{what} is {brief(shape)}; give a Shapely geometry, such as shapely.box(0, 0, 1, 1)")
    if not shape.is_valid:
        raise InputError(
            f"{what} is not valid ({shapely.is_valid_reason(shape)}); list its corners so that no edges cross"
        )
    if lines:
        is_usable = (shape.area > 0 or shape.length > 0) and not len(parts(shape, POINTS))
        remedy = "give a polygon or a line"
    else:
        is_usable = shape.area > 0
        remedy = "give a polygon (a line can be one of the domain's bodies)"
    if not is_usable:
        article = "an empty" if shape.is_empty else "a"
        raise InputError(f"{what} is {article} {shape.geom_type} with no area; {remedy}")


def check_region(inside: object) -> None:
    """Refuse a domain's `inside`, unless it is a geometry with some area, a predicate or None."""
    if is_geometry(inside):
        check_shape("the region", inside, lines=False)
    elif callable(inside):
        check_datum("inside", inside)
    elif inside is not None:
        raise InputError(f"inside is {brief(inside)}; give a Shapely geometry, or a function (x, y) -> bool")


def contains(shape: Shape, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Flag the points that are in a geometry or on its edge, or that meet a predicate."""
    x, y = np.broadcast_arrays(x, y)
    if is_geometry(shape):
        import shapely

        shapely.prepare(shape)
        return np.asarray(shapely.intersects_xy(shape, x, y))
    values = sample("inside", shape, x, y)
    if ((values != 0) & (values != 1)).any():
        raise InputError("inside returned numbers; return True or False, as in lambda x, y: x**2 + y**2 < 1")
    return values > 0


def within_walls(walls: Mapping[str, Shape], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Flag the points that are in the region named "wall", if there is one, and in none of the bodies.

    `walls` is as `Domain.walls` gives it.
    """
    within = np.ones(np.broadcast_shapes(np.shape(x), np.shape(y)), bool)
    for name, shape in walls.items():
        if name == "wall":
            within &= contains(shape, x, y)
        else:
            within &= ~contains(shape, x, y)
    return within


def union_of_polygons(bodies: Iterable["Geometry"]) -> "Geometry":
    """Return the union of the bodies' polygons. Their lines, which have no area, are left out."""
    import shapely

    return shapely.union_all([polygon for body in bodies for polygon in parts(body, POLYGONS)])
