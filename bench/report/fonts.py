"""Fallback fonts, for labels with characters that Matplotlib's own font lacks.

Users may name their problems and methods in any script. `canvas` passes each finished figure through here.
"""

import functools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_DEFAULT_FAMILY = "DejaVu Sans"
"""The font that comes with Matplotlib."""

_REGULAR_WEIGHTS = (400, "normal")
"""The two ways in which Matplotlib lists a font that is neither bold nor light."""


@functools.cache
def _code_points(path: str) -> frozenset[int]:
    """Return the characters that a font file can draw. An unreadable or bitmap font counts as having none."""
    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        if font.scalable:
            return frozenset(font.get_charmap())
    return frozenset()


def _preference(font: font_manager.FontEntry) -> tuple[bool, bool, str]:
    """Return a sort key that puts regular weights first, and among those the sans-serif fonts."""
    return font.weight not in _REGULAR_WEIGHTS, "Sans" not in font.name, font.name


@functools.cache
def _installed_fonts() -> list[font_manager.FontEntry]:
    """Return the upright fonts of this machine, in order of preference."""
    manager = font_manager.fontManager
    # Matplotlib caches its list of fonts, so it misses any that were installed after the list was made.
    listed = {font.fname for font in manager.ttflist}
    for path in set(font_manager.findSystemFonts()) - listed:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # Last Resort claims every character, but draws only placeholders.
    upright = [font for font in manager.ttflist if font.style == "normal" and "Last Resort" not in font.name]
    return sorted(upright, key=_preference)


@functools.cache
def _family_with(character: str) -> str | None:
    """Return the name of the most preferred font that has a character, if any has."""
    for font in _installed_fonts():
        if ord(character) in _code_points(font.fname):
            return font.name
    return None


def _fallback_families(text: str) -> list[str]:
    """Return the font families that a text needs besides the default one."""
    default_font = font_manager.findfont(font_manager.FontProperties(family=[_DEFAULT_FAMILY]))
    available = _code_points(default_font)
    families = []
    for character in text:
        if ord(character) in available or character.isspace():
            continue
        family = _family_with(character)
        if family and family not in families:
            families.append(family)
    return families


def add_fallback_fonts(figure: Figure) -> None:
    """Give each text of a figure the further fonts that it needs."""
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        families = _fallback_families(text.get_text())
        if families:
            text.set_fontfamily([_DEFAULT_FAMILY, *families])
