"""Sentences and tables as HTML, Markdown and LaTeX. Users' text stays text in each."""

import html
import re
from collections.abc import Sequence

Table = Sequence[Sequence[str]]
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}", "ω": r"$\omega$", "×": r"$\times$", "±": r"$\pm$", "∝": r"$\propto$", "π": r"$\pi$",
    "α": r"$\alpha$", "β": r"$\beta$", "→": r"$\to$", "≈": r"$\approx$", "≤": r"$\le$", "≥": r"$\ge$",
    "·": r"$\cdot$", "…": r"\ldots{}", "²": r"$^2$", "³": r"$^3$", "−": r"$-$",
} | {c: f"\\{c}" for c in "&%$#_{}"}  # fmt: skip


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def markdown_text(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|~$#@!]|^[-+=]|(?<=^\d)[.)](?= ))", r"\\\1", _one_line(text).strip())
    return html.escape(text, quote=False)


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in _one_line(text)).replace("--", "-{}-")


def html_text(text: str) -> str:
    """Escape a text for a notebook, which would typeset what stands between dollar signs."""
    return html.escape(text).replace("$", "<span>$</span>")


def _is_numeric(column: Sequence[str]) -> bool:
    return all(re.match(r"[-+]?[\d.]|$", cell) for cell in column[1:])


def markdown_table(table: Table) -> str:
    rule = ["---:" if _is_numeric(column) else "---" for column in zip(*table, strict=True)]
    header, *body = (list(map(_cell, row)) for row in table)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _cell(cell: str) -> str:
    """A number's sign starts no list inside a table."""
    return markdown_text(cell).removeprefix("\\") if cell[:1] in ("-", "+") else markdown_text(cell)


def latex_table(table: Table) -> str:
    """Return a tabular that needs no package."""
    columns = "".join("r" if _is_numeric(column) else "l" for column in zip(*table, strict=True))
    header, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in table)
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def html_table(table: Table) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{html_text(cell)}</{tag}>' for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
