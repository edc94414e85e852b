"""Write a report: as one self-contained HTML page, as Markdown or LaTeX, or as a file for each of its figures.

`sections` says what it holds. The page's layout is in the template page.html.
"""

import ast
import base64
import io
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import jinja2
import xarray as xr
from PIL import Image

from bench.analysis.wording.finding import ANSWER_TITLE, FigureRequest, Finding, Place
from bench.analysis.wording.text import counted, listed
from bench.errors import InputError, choose, file_format
from bench.report.canvas import Medium, Picture, StoreOrDataset, drawn_for
from bench.report.sections import draw, sections
from bench.schema import NAMED_DIMENSIONS
from bench.store.reader import dataset, stored_definitions, tasks, with_all_dimensions

REPORT_FORMATS = (".html", ".htm", ".md", ".tex")
"""The suffixes that a report's file may have. A name without one is written as the first."""

_CSS_DPI = 96
_WIDE_DPI = 144
_NARROW_DPI = 192
"""The pixels to an inch at which a page lays a figure out, and those of its images for a laptop and for a phone."""
_ONE_FILE_FOR_ALL_VARIABLES = ("quantity_dots",)
_LABEL_HEADINGS = ("problem", "method", "grid", "quantity")
_MOST_NAMES = 8


class _Image(NamedTuple):
    png: str
    """The file's contents, in Base64."""
    width: int
    height: int
    """Its size on the page, in CSS pixels."""


class _Figure(NamedTuple):
    """A figure in the two layouts between which the browser chooses: panels side by side, and one above another."""

    caption: str
    wide: _Image
    narrow: _Image


def _write(path: Path, content: bytes, remedy: str) -> Path:
    """Write a file, making its folder if need be. `remedy` ends the message if that fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report ({error.strerror}); {remedy}") from None
    return path


def _figure_files(request: FigureRequest) -> Iterator[tuple[str, FigureRequest]]:
    """Yield the stem of each file of a figure, and what to draw in it. For a paper, each variable has its own."""
    if not request.variables or request.name in _ONE_FILE_FOR_ALL_VARIABLES:
        yield request.name, request
        return
    for variable in request.file_variables or request.variables:
        yield f"{request.name}_{variable}", request._replace(variables=[variable])


def write_figures(
    store: StoreOrDataset, folder: str | os.PathLike[str], format: str = "pdf", accuracy: float | None = None
) -> list[Path]:
    """Write each figure of a store's report to a file of its own, as "pdf", "svg" or "png", and return the paths."""
    image_format = choose("figure format", format, ("pdf", "svg", "png"))
    ds = dataset(store)
    full = with_all_dimensions(ds)
    requests = [finding.figure for finding in sections(ds, accuracy, with_solutions=True) if finding.figure]
    written: list[Path] = []
    for stem, request in chain.from_iterable(map(_figure_files, requests)):
        if figure := draw(request, full):
            path = Path(folder, f"{stem}.{image_format}")
            if path in written:  # A study may sweep both its methods and its problems.
                path = path.with_stem(f"{stem}_2")
            written.append(_write(path, figure.encoded(image_format), "choose another folder"))
    return written


def _image(figure: Picture, dpi: int) -> _Image:
    png = figure.png(dpi)
    width, height = Image.open(io.BytesIO(png)).size
    return _Image(base64.b64encode(png).decode(), round(width * _CSS_DPI / dpi), round(height * _CSS_DPI / dpi))


def _page_figure(finding: Finding, ds: xr.Dataset) -> _Figure | None:
    with drawn_for(Medium.PAGE):
        wide = draw(finding.figure, ds)
    with drawn_for(Medium.PHONE):
        narrow = draw(finding.figure, ds)
    if wide is None or narrow is None:
        return None
    return _Figure(wide.caption, _image(wide, _WIDE_DPI), _image(narrow, _NARROW_DPI))


def _without_constant_labels(finding: Finding) -> Finding:
    """Move the labels that all rows of a table share to its legend. On a phone they would push the results aside."""
    columns = list(zip(*finding.table, strict=True))
    constants = [column for column in columns if column[0] in _LABEL_HEADINGS and len(set(column[1:])) == 1]
    if not constants or len(finding.table) <= 2:
        return finding
    shorter = copy(finding)
    shorter.table = [list(row) for row in zip(*(column for column in columns if column not in constants), strict=True)]
    shared = "; ".join(f"{heading} {label}" for heading, label, *_ in constants)
    shorter.legend = f"In every row: {shared}. {finding.legend}".strip()
    return shorter


def _with_figures(found: list[Finding], ds: xr.Dataset) -> list[tuple[Finding, _Figure | None]]:
    pairs = [(_without_constant_labels(finding), _page_figure(finding, ds)) for finding in found]
    return [(finding, figure) for finding, figure in pairs if figure or finding.has_text]


def _question(ds: xr.Dataset) -> str:
    """Return the first paragraph of the study file's docstring, in which its author may have said what it asks."""
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        docstring = ast.get_docstring(ast.parse(ds.attrs.get("study_source", ""))) or ""
        return docstring.partition("\n\n")[0]
    return ""


def _selection(ds: xr.Dataset) -> str:
    """Say so if the dataset has only some of its store's problems or methods."""
    parts = []
    for kind in NAMED_DIMENSIONS:
        stored_count = len(stored_definitions(ds, kind))
        if ds.sizes[kind] < stored_count:
            parts.append(f"{ds.sizes[kind]} of its {stored_count} {kind}s ({listed(ds[kind].values, _MOST_NAMES)})")
    return f"This report covers part of the store: {', and '.join(parts)}." if parts else ""


def _machines(ds: xr.Dataset) -> list[str]:
    """Describe each machine that ran tasks, and say how many."""
    table = tasks(ds)
    counts = table[table.host != ""].groupby(["host", "cpu"]).size()
    return [f"{host} ({cpu}): {counted(count, 'task')}" for (host, cpu), count in counts.items()]


def _render_html(ds: xr.Dataset, accuracy: float | None) -> str:
    full = with_all_dimensions(ds)
    found = sections(ds, accuracy, with_solutions=True)
    store_path = Path(ds.encoding.get("source", "Results"))
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bench.report", ""), autoescape=True, trim_blocks=True)
    return environment.get_template("page.html").render(
        name=store_path.name.removesuffix(".zarr"),
        question=_question(ds),
        selection=_selection(full),
        body=_with_figures(found.body(repeats_headlines=True), full),
        appendix=_with_figures(found.appendix(), full),
        answer_title=ANSWER_TITLE,
        warning=Place.WARNING,
        machines=_machines(ds),
        options=json.loads(ds.attrs["options"]),
        versions=json.loads(ds.attrs["versions"]),
        attributes=ds.attrs,
    )


def write_report(store: StoreOrDataset, out: str | os.PathLike[str], accuracy: float | None = None) -> Path:
    """Write a store's answer, findings, figures and provenance to one page, and return its path.

    A file that ends in .md or .tex gets the findings and their tables, as Markdown or LaTeX. The name of any
    other format than these and HTML is refused. A quantity is called grid independent if it is within `accuracy`,
    a fraction, of its limit. The default is the study's accuracy, or else 0.01.
    """
    path = Path(out)
    suffix = file_format(path, REPORT_FORMATS)
    ds = dataset(store)
    if suffix == ".md":
        text = sections(ds, accuracy, with_solutions=False).markdown()
    elif suffix == ".tex":
        text = sections(ds, accuracy, with_solutions=False).latex()
    else:
        text = _render_html(ds, accuracy)
    return _write(path, text.encode(errors="replace"), "choose another file with --out")
