"""Colours that can be told apart."""

import functools
import itertools

import numpy as np
from matplotlib.colors import to_rgb

Colour = tuple[float, float, float]
_FIRST = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000", "#56b4e9", "#b2182b")
"""Mostly Okabe and Ito's, which stay apart for readers with a colour deficiency."""
_TO_XYZ = np.array([[0.4340, 0.3762, 0.1898], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]])  # white is 1


def _lab(colours: np.ndarray) -> np.ndarray:
    x, y, z = np.cbrt(_TO_XYZ @ colours.T**2.2 + 0.004)
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@functools.cache
def distinct(count: int) -> list[Colour]:
    """After the first few, take each time the colour that lies furthest from all so far, and shows on white."""
    chosen = [to_rgb(colour) for colour in _FIRST[:count]]
    cube = np.array(list(itertools.product(np.linspace(0.05, 0.95, 8), repeat=3)))
    cube = cube[(_lab(cube)[:, 0] > 25) & (_lab(cube)[:, 0] < 80)]
    while len(chosen) < count:
        gaps = np.linalg.norm((_lab(cube)[:, None] - _lab(np.array(chosen))) * [1.5, 1, 1], axis=2).min(1)
        chosen.append(tuple(cube[gaps.argmax()].tolist()))
    return chosen
