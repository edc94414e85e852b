"""Escape any text as ASCII that pdflatex can typeset with no package, in its default font encoding or in T1."""

import re
import unicodedata

# These tables map a character to its LaTeX: in text mode, in math mode, and for a combining mark, as an accent.
# fmt: off
_TEXT = {
    "&": r"\&", "%": r"\%", "$": r"\$", "#": r"\#", "_": r"\_", "{": r"\{", "}": r"\}",
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    # At the start of a table's row, these would be taken as arguments of the line break before them.
    "[": "{[}", "]": "{]}", "*": "{*}",
    # Of the default fonts, only the typewriter one has a straight quotation mark.
    '"': r"\texttt{\char34}",
    "‘": r"\textquoteleft{}", "’": r"\textquoteright{}", "“": r"\textquotedblleft{}", "”": r"\textquotedblright{}",
    "„": ",{},", "‚": ",", "‐": "-", "–": r"\textendash{}", "—": r"\textemdash{}", "…": r"\ldots{}", "⁄": "/",
    "¡": r"\textexclamdown{}", "¿": r"\textquestiondown{}", "§": r"\S{}", "¶": r"\P{}", "†": r"\dag{}",
    "£": r"\pounds{}", "€": r"\texteuro{}", "©": r"\copyright{}", "®": r"\textregistered{}",
    "‰": r"\textperthousand{}",
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}", "Ø": r"\O{}",
    "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}",
}
_MATH = {
    "α": r"\alpha", "β": r"\beta", "γ": r"\gamma", "δ": r"\delta", "ε": r"\varepsilon", "ϵ": r"\epsilon",
    "ζ": r"\zeta", "η": r"\eta", "θ": r"\theta", "ϑ": r"\vartheta", "ι": r"\iota", "κ": r"\kappa", "λ": r"\lambda",
    "μ": r"\mu", "ν": r"\nu", "ξ": r"\xi", "ο": "o", "π": r"\pi", "ϖ": r"\varpi", "ρ": r"\rho", "ϱ": r"\varrho",
    "σ": r"\sigma", "ς": r"\varsigma", "τ": r"\tau", "υ": r"\upsilon", "φ": r"\varphi", "ϕ": r"\phi", "χ": r"\chi",
    "ψ": r"\psi", "ω": r"\omega",
    "Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi", "Σ": r"\Sigma",
    "Υ": r"\Upsilon", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega",
    "×": r"\times", "÷": r"\div", "±": r"\pm", "∓": r"\mp", "−": "-", "·": r"\cdot", "⋅": r"\cdot", "•": r"\bullet",
    "≈": r"\approx", "≃": r"\simeq", "∼": r"\sim", "≡": r"\equiv", "≠": r"\neq", "∝": r"\propto", "∈": r"\in",
    "≤": r"\le", "≥": r"\ge", "≪": r"\ll", "≫": r"\gg", "«": r"\ll", "»": r"\gg", "⊥": r"\perp", "∥": r"\parallel",
    "→": r"\to", "←": r"\gets", "↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "↑": r"\uparrow", "↓": r"\downarrow",
    "∇": r"\nabla", "∂": r"\partial", "∆": r"\Delta", "∫": r"\int", "∑": r"\sum", "∏": r"\prod", "√": r"\surd",
    "∞": r"\infty", "‖": r"\|", "⟨": r"\langle", "⟩": r"\rangle", "ℓ": r"\ell", "ℏ": r"\hbar", "¬": r"\neg",
    "°": r"^\circ", "′": "'", "²": "^2", "³": "^3",
}
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u", "\u0307": ".",
    "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d", "\u0326": "c", "\u0327": "c",
    "\u0331": "b",
}
# fmt: on
# LaTeX has no commands for the Greek capitals that look like Latin ones.
_GREEK_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
_SYMBOLS = _TEXT | _GREEK_LIKE_LATIN | {character: f"${command}$" for character, command in _MATH.items()}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _character(character: str) -> str:
    """Return a character's command, or one built from its parts in Unicode, or else its code point."""
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isascii():
        return character

    parts = unicodedata.normalize("NFKD", character)
    if parts[0].isalpha() and len(parts) > 1 and all(mark in _ACCENTS for mark in parts[1:]):
        accented = _character(parts[0])
        for mark in parts[1:]:
            accented = f"\\{_ACCENTS[mark]}{{{accented}}}"
        return accented
    if all(part.isascii() or part in _SYMBOLS for part in parts):
        spelled = "".join(map(_character, parts))
        kind = unicodedata.decomposition(character).partition(" ")[0]
        if kind in _SCRIPTS:
            return f"{_SCRIPTS[kind]}{{{spelled}}}"
        if kind == "<fraction>":
            return f"\\,{spelled}"  # Without the space, 1½ would read as 11/2.
        return spelled
    return f"{{[}}U+{ord(character):04X}{{]}}"


def escape(line: str) -> str:
    """Return a line of printable text as LaTeX. A character that its fonts lack is written as [U+71B1]."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", line)))
    # Doubled, these characters would merge into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)
