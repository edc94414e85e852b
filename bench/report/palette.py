"""Colours and markers that can be told apart on white paper, in grey print, and by readers with a colour deficiency.

Every colour is dark enough to show on white. No set of many such colours also differs in grey, so each has a marker.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import TypedDict, TypeVar

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap, to_rgb

from bench.schema import BUILT_IN
from bench.store.reader import stored_definitions

T = TypeVar("T")

RGB = tuple[float, float, float]
"""Red, green and blue, each from 0 to 1."""

DASHES = ("-", "--", "-.", (0, (1, 1)))
"""Kinds of line, for curves that share a colour."""
K_COLOURS = LinearSegmentedColormap.from_list("k", ["#f6ecd2", "#b89545"])
"""The shading of a conductivity. It is pale enough for lines of any colour to show on it."""

_FIRST_COLOURS = ("#0072b2", "#d55e00", "#000000", "#009e73")
"""Four of Okabe and Ito's colours."""
_MARKERS = ("o", "s", "^", "D", "v", "P", "<", "X", ">", "*", "p", "d", "h", "1", "+", "x", "2", "3", "4", "H")

_LEAST_CONTRAST = 3.0
"""The ratio of white's luminance to a colour's that the Web Content Accessibility Guidelines ask of graphics."""
_LEAST_LUMINANCE = 0.075
"""A thin line of a darker colour than this looks black."""
_FLARE = 0.05
"""What those guidelines add to each luminance."""
_RGB_TO_XYZ = np.array([[0.4340, 0.3762, 0.1898], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]])
"""The map from linear RGB to CIE XYZ, with each row scaled so that white is (1, 1, 1). Y is the luminance."""
_KINDS_OF_VISION = (
    np.eye(3),
    np.array([[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.0040, -0.0040, 1]]),
    np.array([[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]]),
)
"""Maps of linear RGB to what is seen with normal vision, protanopia and deuteranopia (Viénot and others, 1999)."""
_VISION_WEIGHTS = np.array([0.4, 1, 1])
"""Normal vision has a dimension more, so it is asked for a larger distance. Otherwise it would never decide."""
_BLACK_OFFSET = 0.004
"""Added under the cube root, whose slope at zero is infinite. Exact CIELAB has a linear segment there instead."""
_ORDERED_RANGE = (0.0, 0.6)
"""The part of the colour map "plasma" that is dark enough. Its lightness rises steadily, so grey keeps the order."""


class LineStyle(TypedDict):
    """Keywords for `Axes.plot`."""

    color: RGB
    marker: str


def _to_linear(colours: np.ndarray) -> np.ndarray:
    """Undo the gamma of sRGB."""
    return np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)


def _appearances(colours: np.ndarray) -> np.ndarray:
    """Return (n, 3) colours as each kind of vision sees them, in approximate CIELAB. The shape is (kinds, n, 3)."""
    seen = np.array([vision @ _to_linear(colours).T for vision in _KINDS_OF_VISION]).clip(0, 1)
    x, y, z = np.moveaxis(np.cbrt(_RGB_TO_XYZ @ seen + _BLACK_OFFSET), 1, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)


def _candidates() -> np.ndarray:
    """Return, as (n, 3), the colours of a lattice in the RGB cube that are neither too light nor too dark."""
    lattice = np.array(list(itertools.product(np.linspace(0, 0.9, 10), repeat=3)))
    luminance = _to_linear(lattice) @ _RGB_TO_XYZ[1]
    is_dark_enough = (1 + _FLARE) / (luminance + _FLARE) >= _LEAST_CONTRAST
    return lattice[is_dark_enough & (luminance >= _LEAST_LUMINANCE)]


@functools.cache
def _distinct_colours(count: int) -> list[RGB]:
    """After a fixed first few, each colour is the candidate that any reader finds least like all before it."""
    chosen = [to_rgb(colour) for colour in _FIRST_COLOURS[:count]]
    candidates = _candidates()
    appearances = _appearances(candidates)
    distance_to_nearest = np.full(len(candidates), np.inf)
    for number in range(count):
        if number == len(chosen):
            chosen.append(tuple(candidates[distance_to_nearest.argmax()].tolist()))
        differences = appearances - _appearances(np.array([chosen[number]]))
        distances = np.linalg.norm(differences, axis=-1) * _VISION_WEIGHTS[:, None]
        distance_to_nearest = np.minimum(distance_to_nearest, distances.min(axis=0))
    return chosen


def _with_markers(labels: Sequence[T], colours: list[RGB]) -> dict[T, LineStyle]:
    markers = itertools.cycle(_MARKERS)
    return {label: LineStyle(color=colour, marker=next(markers)) for label, colour in zip(labels, colours, strict=True)}


def distinct_styles(labels: Sequence[T]) -> dict[T, LineStyle]:
    """Return a style for each label, each as unlike the others as may be."""
    return _with_markers(labels, _distinct_colours(len(labels)))


def ordered_styles(labels: Sequence[T]) -> dict[T, LineStyle]:
    """Return a style for each label, in order along a scale from dark blue to coral."""
    scale = matplotlib.colormaps["plasma"](np.linspace(*_ORDERED_RANGE, len(labels)))
    return _with_markers(labels, [to_rgb(colour) for colour in scale])


def method_styles(ds: xr.Dataset) -> dict[str, LineStyle]:
    """Return the style of each method, which is the same in every figure of a store, and of any selection from it.

    A selection keeps the store's attributes, and those name all its methods.
    """
    stored = stored_definitions(ds, "method")
    present = np.atleast_1d(ds.method.values).tolist() if "method" in ds.coords else [""]
    # The first colours are the most distinct, so the user's own methods get them.
    return distinct_styles(sorted({*stored, *present}, key=lambda label: (stored.get(label) == BUILT_IN, label)))
