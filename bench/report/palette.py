"""Any number of colours that can be told apart, for the lines that `canvas` styles."""

import functools
import itertools

import numpy as np
from matplotlib.colors import to_rgb

RGB = tuple[float, float, float]
"""Red, green and blue, each from 0 to 1."""

_FIRST_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000", "#56b4e9", "#b2182b")
"""Mostly Okabe and Ito's, which stay apart for readers with a colour deficiency."""

_RGB_TO_XYZ = np.array([[0.4340, 0.3762, 0.1898], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]])
"""The map from linear RGB to CIE XYZ, with each row scaled so that white is (1, 1, 1)."""

_GAMMA = 2.2
"""The power that approximately turns sRGB into linear RGB."""

_BLACK_OFFSET = 0.004
"""Added under the cube root, whose slope at zero is infinite. Exact CIELAB has a linear segment there instead."""

_DARKEST = 25
_LIGHTEST = 80
"""The range of lightness L* in which a further colour is unlike black, and still shows on white."""

_LAB_WEIGHTS = (1.5, 1, 1)
"""The weights of L*, a* and b* in the distance between colours. Lightness counts for more than hue."""


def _to_lab(colours: np.ndarray) -> np.ndarray:
    """Convert (n, 3) RGB colours to approximate CIELAB, in which distance measures how unlike they look."""
    x, y, z = np.cbrt(_RGB_TO_XYZ @ colours.T**_GAMMA + _BLACK_OFFSET)
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def _candidates() -> np.ndarray:
    """Return, as (n, 3), the colours of a lattice in the RGB cube that are neither too dark nor too light."""
    levels = np.linspace(0.05, 0.95, 8)
    lattice = np.array(list(itertools.product(levels, repeat=3)))
    lightness = _to_lab(lattice)[:, 0]
    return lattice[(lightness > _DARKEST) & (lightness < _LIGHTEST)]


@functools.cache
def distinct_colours(count: int) -> list[RGB]:
    """Return `count` colours. After a fixed first few, each is the candidate furthest from all before it."""
    chosen = [to_rgb(colour) for colour in _FIRST_COLOURS[:count]]
    candidates = _candidates()
    while len(chosen) < count:
        differences = _to_lab(candidates)[:, None] - _to_lab(np.array(chosen))
        distance_to_nearest = np.linalg.norm(differences * _LAB_WEIGHTS, axis=2).min(axis=1)
        furthest = candidates[distance_to_nearest.argmax()]
        chosen.append(tuple(furthest.tolist()))
    return chosen
