"""Turn users' names into labels that wrap, and that Matplotlib shows as they are written."""

import re
import textwrap

_LABEL_WIDTH = 38
"""The characters in a line of a label, beyond which it wraps."""
_AXIS_LABEL_WIDTH = 26
"""The same for a label along a panel's height."""
_BREAK = "\t"
_NO_BREAK = "\N{NO-BREAK SPACE}"
"""While a label is wrapped, these mark where it may break and where it may not. Neither counts as printable."""


def _with_breaks(word: str, width: int) -> str:
    """Mark where a word that is too long may break: after brackets and equals signs, or else after underscores."""
    for signs in ("[(=]", "_"):
        if max(map(len, word.split(_BREAK))) > width:
            word = re.sub(signs, rf"\g<0>{_BREAK}", word)
    return word


def safe_label(text: object, width: int = _LABEL_WIDTH, max_lines: int | None = 3) -> str:
    """Wrap a user's text, and escape it so that Matplotlib shows it as written."""
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    words = [_with_breaks(word, width) for word in printable.split(" ")]
    wrapper = textwrap.TextWrapper(
        width, expand_tabs=False, replace_whitespace=False, break_on_hyphens=False, max_lines=max_lines, placeholder="…"
    )
    lines = wrapper.wrap(" ".join(words).replace(" × ", f"{_NO_BREAK}×{_NO_BREAK}"))
    label = "\n".join(lines).replace(_BREAK, "").replace(_NO_BREAK, " ")
    label = label.replace("$", r"\$")  # Dollar signs would start mathematical typesetting.
    if label.startswith("_"):  # A legend would leave this label out.
        return " " + label
    return label


def axis_label(variable: str) -> str:
    """Return a variable's name, with its unit if it is the time."""
    return "time (s)" if variable == "time" else safe_label(variable, _AXIS_LABEL_WIDTH)
