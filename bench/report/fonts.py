"""Find an installed font for the letters that Matplotlib's own lacks."""

import functools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


@functools.cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        if (font := FT2Font(path)).scalable:
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Return the upright fonts, plainest first. Matplotlib's list misses those installed since it was made."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    upright = [entry for entry in manager.ttflist if entry.style == "normal" and "Last Resort" not in entry.name]
    return sorted(
        upright, key=lambda entry: (entry.weight not in (400, "normal"), "Sans" not in entry.name, entry.name)
    )


@functools.cache
def _family(letter: str) -> str | None:
    return next((entry.name for entry in _installed() if ord(letter) in _letters(entry.fname)), None)


def cover(figure: Figure) -> None:
    """Give each text of a figure the further fonts that it needs."""
    for text in (text for text in figure.findobj(Text) if not text.get_text().isascii()):
        known = _letters(font_manager.findfont(font_manager.FontProperties(family=["DejaVu Sans"])))
        missing = (letter for letter in text.get_text() if ord(letter) not in known and not letter.isspace())
        if families := list(dict.fromkeys(filter(None, map(_family, missing)))):
            text.set_fontfamily(["DejaVu Sans", *families])
