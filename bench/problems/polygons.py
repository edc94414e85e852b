"""Helpers for polygons whose points are complex numbers, x + iy. Then conj(v)·w is v·w + i·(v × w)."""

import numpy as np

Vectors = np.ndarray | complex

CORNER_ANGLE = np.radians(17)
"""A polygon that turns by less than this at a point is taken for a smooth curve there.

So a regular polygon is a circle if it has more than 21 sides. Shapely's `buffer` gives 32 or 64 by default.
"""


def as_complex(points: np.ndarray) -> np.ndarray:
    """Turn an array whose last axis holds the two coordinates into one of complex numbers."""
    return points[..., 0] + 1j * points[..., 1]


def as_rows(points: np.ndarray) -> np.ndarray:
    """Undo `as_complex`."""
    return np.stack([points.real, points.imag], axis=-1)


def cross(first: Vectors, second: Vectors) -> np.ndarray:
    return np.subtract(first.real * second.imag, first.imag * second.real)


def dot(first: Vectors, second: Vectors) -> np.ndarray:
    return np.add(first.real * second.real, first.imag * second.imag)


def turning_angles(points: np.ndarray) -> np.ndarray:
    """Return the angle by which a polygon turns to the left at each of its points, but for the first and the last."""
    steps = np.diff(points)
    return np.angle(steps[1:] * steps[:-1].conj())


def place(point: complex) -> str:
    """Write a point as messages give it."""
    return f"({point.real:.4g}, {point.imag:.4g})"
