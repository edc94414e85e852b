"""Render sentences and tables as HTML, Markdown and LaTeX, escaped so that users' names cannot act as markup."""

import html
import re
from collections.abc import Sequence

from bench.analysis.wording import latex, typesetting
from bench.analysis.wording.typesetting import Table

_MARKDOWN_SPECIAL = re.compile(
    r"[\\`*_\[\]|~$#@!]"  # These are markup anywhere.
    r"|^[-+=]"  # At the start, these begin a list or underline a heading.
    r"|(?<=^\d)[.)](?= )"  # After a leading digit, these begin a numbered list.
)


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def markdown_text(text: str) -> str:
    text = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _one_line(text).strip())
    return html.escape(text, quote=False)


def latex_text(text: str) -> str:
    return latex.escape(_one_line(text))


def latex_paragraph(text: str) -> str:
    return typesetting.paragraph(_one_line(text))


def html_text(text: str) -> str:
    """Escape a text for a notebook, which would typeset what stands between dollar signs."""
    return html.escape(text).replace("$", "<span>$</span>")


def markdown_table(table: Table) -> str:
    rule = ["---:" if typesetting.is_numeric(column[1:]) else "---" for column in zip(*table, strict=True)]
    header, *body = (list(map(_markdown_cell, row)) for row in table)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _markdown_cell(cell: str) -> str:
    """Escape a cell. A leading sign starts no list inside a table, so it needs no backslash."""
    text = markdown_text(cell)
    return text.removeprefix("\\") if cell.startswith(("-", "+")) else text


def latex_table(table: Table) -> str:
    return typesetting.tabulars([list(map(_one_line, row)) for row in table])


def html_table(table: Table) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{html_text(cell)}</{tag}>' for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
