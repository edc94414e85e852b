"""The report: one HTML page that needs no other file."""

import base64
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import xarray as xr

from bench.analysis.parameters import sweeps
from bench.analysis.series import is_scan, quantities
from bench.analysis.wording import findings
from bench.errors import InputError, choose, file_format
from bench.report import curves, fields, histories, races
from bench.report.canvas import NothingToDraw, Picture
from bench.report.parameters import parameter_curves
from bench.store.reader import dataset, failures, tasks

REPORT_FORMATS = (".html", ".htm", ".md", ".tex")


class _Figure(NamedTuple):
    name: str
    caption: str
    draw: Callable[[], Picture]


def _figures(ds: xr.Dataset) -> Iterator[_Figure]:
    """Yield every figure that might suit the study. Those with nothing to show drop out."""

    def of(draw: Callable[..., Picture], caption: str, *variable: str, data: Any = ds) -> _Figure:
        return _Figure("_".join((draw.__name__, *variable)), caption, partial(draw, data, *variable))

    if is_scan(ds):
        yield of(
            curves.omega_curves, "Iterations against ω. Dots mark the best scanned ω, and dotted lines Young's theory."
        )
        yield of(curves.omega_model, "The best ω against the grid, with the fitted model.")
    swept = {sweep.kind for sweep in sweeps(ds)}
    for variable in ("iterations", "time", *quantities(ds)[:8] * ("problem" in swept)) if swept else ():
        yield of(parameter_curves, f"{variable} against each parameter.", variable)
    if min(ds.sizes["problem"], ds.sizes["method"]) > 2 and not is_scan(ds):
        yield of(
            races.performance_profiles, "The share of cases that each method solves within a ratio of the best time."
        )
    if ds.sizes["method"] > 1 and not is_scan(ds):
        yield of(races.work_precision_curves, "The least time in which each method reaches each true error.")
    for variable in ("error_l2", *quantities(ds)[:8]):
        yield of(curves.convergence_curves, f"Grid convergence of {variable}.", variable)
    yield of(curves.quantity_dots, "The quantities, on each problem's finest grid.")
    yield of(curves.aspect_curves, "The mean error against the grid's shape, for one budget of nodes.")
    for variable in ("error_mean", "iterations"):
        yield of(curves.heat_maps, f"{variable} over M and N.", variable)
    about_accuracy = ds.sizes["method"] == 1 and ds.time_spread.isnull().all() and ds.iterations.max() < 50
    for variable in () if about_accuracy else ("time", "iterations"):
        if ds.sizes["M"] > 2 or ds.sizes["N"] > 2:
            yield of(curves.power_laws, f"Growth of {variable}, with the fitted power laws dashed.", variable)
        if max(ds.sizes["M"], ds.sizes["N"]) <= 2 or (variable == "time" and ds.sizes["method"] > 6):
            yield of(races.method_bars, f"The methods' {variable}.", variable)
    yield of(histories.residual_histories, "The residual at each iteration.")
    yield of(histories.probe_histories, "The solution at the probe points, until it settles.")
    solutions = fields.finest_solutions(ds)
    yield of(fields.contours, "The solution on the finest grid.", data=solutions)
    yield of(fields.flow, "The flow: speed, with streamlines or arrows.", data=solutions)
    if len(solutions) <= 3:
        yield of(fields.surface, "The solution as a surface.", data=solutions)


def _drawn(ds: xr.Dataset, form: str) -> Iterator[tuple[_Figure, bytes]]:
    for figure in _figures(ds) if (tasks(ds).status != "pending").any() else ():
        with suppress(NothingToDraw):
            yield figure, figure.draw().encoded(form)


def _write(path: Path, content: bytes, remedy: str) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report ({error.strerror}); {remedy}") from None
    return path


def write_figures(store: Any, folder: Any, format: str = "pdf") -> list[Path]:
    """Write each figure of a store's report to a file of its own, as "pdf", "svg" or "png", and return the paths."""
    form = choose("figure format", format, ("pdf", "svg", "png"))
    return [
        _write(Path(folder, f"{figure.name}.{form}"), content, "choose another folder")
        for figure, content in _drawn(dataset(store), form)
    ]


def _page(ds: xr.Dataset, accuracy: float) -> str:
    pictures = [(figure.caption, base64.b64encode(content).decode()) for figure, content in _drawn(ds, "png")]
    rows = tasks(ds)
    ran = rows[rows.host != ""].groupby(["host", "cpu"]).size()
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bench.report", ""), autoescape=True, trim_blocks=True)
    return environment.get_template("page.html").render(
        name=Path(ds.encoding.get("source", "Results")).name.removesuffix(".zarr"),
        findings=findings(ds, accuracy),
        pictures=pictures,
        failures=failures(ds),
        machines=[f"{host} ({cpu}): {count:,} tasks" for (host, cpu), count in ran.items()],
        options=json.loads(ds.attrs["options"]),
        versions=json.loads(ds.attrs["versions"]),
        attributes=ds.attrs,
    )


def write_report(store: Any, out: Any, accuracy: float = 0.01) -> Path:
    """Write a store's findings, figures, failures and provenance to one page, and return its path.

    A file that ends in .md or .tex gets the findings and their tables, as Markdown or LaTeX. The name of any
    other format than these and HTML is refused.
    """
    suffix = file_format(Path(out), REPORT_FORMATS)
    ds = dataset(store)
    if suffix == ".md":
        text = findings(ds, accuracy).markdown()
    elif suffix == ".tex":
        text = findings(ds, accuracy).latex()
    else:
        text = _page(ds, accuracy)
    return _write(Path(out), text.encode(errors="replace"), "choose another file with --out")
