"""`bench.read_drawing`. `import bench` loads this module, so Pillow, SciPy and Shapely are imported on first use."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError, brief, describe
from bench.problems.files.pictures import read_colours
from bench.problems.media import checked_extent

if TYPE_CHECKING:
    from shapely import Geometry

_TRANSPARENT = "transparent"
_LEAST_DIFFERENCE = 8
"""Two listed colours must differ by this many levels, out of 255, in some channel."""


def read_drawing(
    path: str | os.PathLike[str], extent: ArrayLike, colours: Mapping[str, str | Sequence[int]]
) -> dict[str, "Geometry"]:
    """Return the shape of each colour in a picture, by name, for `Materials` and `bodies`.

    `extent` is the box that the picture covers, as ((left, right), (bottom, top)). The shapes tile it. `colours` maps
    each name to "#rrggbb", to (r, g, b), or to "transparent". Blended pixels place an edge within a pixel. A large area
    of any other colour raises `InputError`. See docs/files.md.
    """
    from bench.problems.drawings.tiling import tile
    from bench.problems.drawings.unmixing import unmix

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_drawing got {brief(path)}; give a picture's path")
    file = Path(path).expanduser()
    box = checked_extent("read_drawing", extent)
    palette = _checked_palette(colours)
    try:
        with warnings.catch_warnings(action="ignore"):
            rows, is_lossy = read_colours(file)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{file.absolute()}: cannot read the file ({error.strerror}); check the path") from None
    except Exception as error:  # On damaged files, decoders raise errors of every kind.
        raise InputError(f"{file}: cannot read the picture ({describe(error)}); save it again, as PNG") from None

    blends = unmix(rows[::-1].swapaxes(0, 1), palette, is_lossy, str(file), box)
    if blends.warning:
        warnings.warn(blends.warning, stacklevel=2)
    shapes = dict(zip(colours, tile(blends, len(palette), box), strict=True))
    for name, shape in shapes.items():
        if shape.is_empty:
            warnings.warn(
                f'{file}: the colour of "{name}" is nowhere in the picture, so its shape is empty', stacklevel=2
            )
    return shapes


def _checked_palette(colours: object) -> np.ndarray:
    """Return a row of red, green, blue and alpha for each colour."""
    if not isinstance(colours, Mapping) or not colours:
        raise InputError(
            f'colours is {brief(colours)}; give a dict, such as {{"brick": "#b22222", "air": (255, 255, 255)}}'
        )
    palette = np.array([_checked_colour(name, colour) for name, colour in colours.items()])
    names = list(colours)
    for index, colour in enumerate(palette):
        alike = np.flatnonzero(np.abs(palette[:index] - colour).max(axis=1) < _LEAST_DIFFERENCE)
        if len(alike):
            raise InputError(
                f'the colours of "{names[alike[0]]}" and "{names[index]}" are too alike to tell apart; paint one of '
                "them differently"
            )
    return palette


def _checked_colour(name: object, colour: object) -> tuple[int, ...]:
    from PIL import ImageColor

    if not isinstance(name, str):
        raise InputError(f'colours has the key {brief(name)}; give names as keys, as in {{"brick": "#b22222"}}')
    if isinstance(colour, str):
        if colour.strip().lower() == _TRANSPARENT:
            return 0, 0, 0, 0
        try:
            return *ImageColor.getrgb(colour.strip())[:3], 255
        except ValueError:
            pass
    else:
        levels = np.array(colour, dtype=object)
        is_whole = all(isinstance(level, int | np.integer) and not isinstance(level, bool) for level in levels.flat)
        if levels.shape == (3,) and is_whole and 0 <= levels.min() <= levels.max() <= 255:
            return *map(int, levels), 255
    raise InputError(
        f'the colour of "{name}" is {brief(colour)}; give "#rrggbb", or (r, g, b) as whole numbers up to 255'
    )
