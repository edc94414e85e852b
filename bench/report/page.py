"""The report: choose the figures that suit a study, and write them as files or as one self-contained HTML page.

The page's sentences and tables come from `bench.analysis.wording`, and its layout from the template page.html.
"""

import base64
import json
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import xarray as xr

from bench.analysis.parameters import sweeps
from bench.analysis.series import is_scan, quantities
from bench.analysis.wording import findings
from bench.errors import InputError, choose, file_format
from bench.report import curves, fields, histories, races
from bench.report.canvas import NothingToDraw, Picture, StoreOrDataset
from bench.report.parameters import parameter_curves
from bench.store.reader import dataset, failures, tasks

REPORT_FORMATS = (".html", ".htm", ".md", ".tex")
"""The suffixes that a report's file may have. A name without one is written as the first."""

_MAX_QUANTITIES = 8
"""The most quantities that each get a figure of their own."""

_MIN_PROFILE_SIZE = 3
"""The fewest problems, and the fewest methods, for which performance profiles are drawn."""

_MIN_POWER_LAW_GRIDS = 3
"""The fewest values of M or of N for which power laws are drawn. With fewer, bars compare the methods."""

_MANY_METHODS = 6
"""With more methods than this, their times are drawn as bars even where there are power laws."""

_FEW_ITERATIONS = 50
"""Below this many iterations, the cost of a study's only method is taken to be of no interest."""

_MAX_SURFACES = 3
"""With more solutions than this, they are drawn only as contours."""


class _Candidate(NamedTuple):
    """A figure that may suit a study. `name` is its file's stem, and `draw` may raise `NothingToDraw`."""

    name: str
    caption: str
    draw: Callable[[], Picture]


def _candidate(draw: Callable[..., Picture], data: object, variable: str | None = None, *, caption: str) -> _Candidate:
    """Put off the call of a figure function, and name the figure after the function and any variable."""
    if variable is None:
        return _Candidate(draw.__name__, caption, partial(draw, data))
    return _Candidate(f"{draw.__name__}_{variable}", caption, partial(draw, data, variable))


def _omega_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    caption = "Iterations against ω. Dots mark the best scanned ω, and dotted lines Young's theory."
    yield _candidate(curves.omega_curves, ds, caption=caption)
    yield _candidate(curves.omega_model, ds, caption="The best ω against the grid, with the fitted model.")


def _parameter_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    swept_kinds = {sweep.kind for sweep in sweeps(ds)}
    if not swept_kinds:
        return
    variables = ["iterations", "time"]
    if "problem" in swept_kinds:  # A method's parameters change only the cost, but a problem's change the answer.
        variables += quantities(ds)[:_MAX_QUANTITIES]
    for variable in variables:
        yield _candidate(parameter_curves, ds, variable, caption=f"{variable} against each parameter.")


def _method_comparison_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    if min(ds.sizes["problem"], ds.sizes["method"]) >= _MIN_PROFILE_SIZE:
        caption = "The share of cases that each method solves within a ratio of the best time."
        yield _candidate(races.performance_profiles, ds, caption=caption)
    if ds.sizes["method"] > 1:
        caption = "The least time in which each method reaches each true error."
        yield _candidate(races.work_precision_curves, ds, caption=caption)


def _grid_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    for variable in ("error_l2", *quantities(ds)[:_MAX_QUANTITIES]):
        yield _candidate(curves.convergence_curves, ds, variable, caption=f"Grid convergence of {variable}.")
    yield _candidate(curves.quantity_dots, ds, caption="The quantities, on each problem's finest grid.")
    caption = "The mean error against the grid's shape, for one budget of nodes."
    yield _candidate(curves.aspect_curves, ds, caption=caption)
    for variable in ("error_mean", "iterations"):
        yield _candidate(curves.heat_maps, ds, variable, caption=f"{variable} over M and N.")


def _is_about_accuracy(ds: xr.Dataset) -> bool:
    """Tell whether a study seems to ask only for answers: it has one quick method, and no repeated timings."""
    return bool(ds.sizes["method"] == 1 and ds.time_spread.isnull().all() and ds.iterations.max() < _FEW_ITERATIONS)


def _cost_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    has_power_laws = max(ds.sizes["M"], ds.sizes["N"]) >= _MIN_POWER_LAW_GRIDS
    for variable in ("time", "iterations"):
        if has_power_laws:
            caption = f"Growth of {variable}, with the fitted power laws dashed."
            yield _candidate(curves.power_laws, ds, variable, caption=caption)
        if not has_power_laws or (variable == "time" and ds.sizes["method"] > _MANY_METHODS):
            yield _candidate(races.method_bars, ds, variable, caption=f"The methods' {variable}.")


def _history_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    yield _candidate(histories.residual_histories, ds, caption="The residual at each iteration.")
    yield _candidate(histories.probe_histories, ds, caption="The solution at the probe points, until it settles.")


def _solution_figures(ds: xr.Dataset) -> Iterator[_Candidate]:
    solutions = fields.finest_solutions(ds)
    yield _candidate(fields.contours, solutions, caption="The solution on the finest grid, with lines along any flux.")
    flows = {title: solution for title, solution in solutions.items() if "velocity_x" in solution}
    yield _candidate(fields.flow, flows, caption="The flow: speed, with streamlines or arrows.")
    if len(solutions) <= _MAX_SURFACES:
        yield _candidate(fields.surface, solutions, caption="The solution as a surface.")


def _candidates(ds: xr.Dataset) -> Iterator[_Candidate]:
    """Yield every figure that might suit the study, in the order of the page."""
    scans_omega = is_scan(ds)
    if scans_omega:
        yield from _omega_figures(ds)
    yield from _parameter_figures(ds)
    if not scans_omega:
        yield from _method_comparison_figures(ds)
    yield from _grid_figures(ds)
    if not _is_about_accuracy(ds):
        yield from _cost_figures(ds)
    yield from _history_figures(ds)
    yield from _solution_figures(ds)


def _render_figures(ds: xr.Dataset, image_format: str) -> Iterator[tuple[_Candidate, bytes]]:
    """Yield each figure that has something to show, with the contents of its image file."""
    if (tasks(ds).status == "pending").all():
        return
    for candidate in _candidates(ds):
        try:
            image = candidate.draw().encoded(image_format)
        except NothingToDraw:
            continue
        yield candidate, image


def _write(path: Path, content: bytes, remedy: str) -> Path:
    """Write a file, making its folder if need be. `remedy` ends the message if that fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report ({error.strerror}); {remedy}") from None
    return path


def write_figures(store: StoreOrDataset, folder: str | os.PathLike[str], format: str = "pdf") -> list[Path]:
    """Write each figure of a store's report to a file of its own, as "pdf", "svg" or "png", and return the paths."""
    image_format = choose("figure format", format, ("pdf", "svg", "png"))
    return [
        _write(Path(folder, f"{figure.name}.{image_format}"), image, "choose another folder")
        for figure, image in _render_figures(dataset(store), image_format)
    ]


def _machines(ds: xr.Dataset) -> list[str]:
    """Describe each machine that ran tasks, and say how many."""
    table = tasks(ds)
    counts = table[table.host != ""].groupby(["host", "cpu"]).size()
    return [f"{host} ({cpu}): {count:,} tasks" for (host, cpu), count in counts.items()]


def _render_html(ds: xr.Dataset, accuracy: float | None) -> str:
    pictures = [(figure.caption, base64.b64encode(image).decode()) for figure, image in _render_figures(ds, "png")]
    store_path = Path(ds.encoding.get("source", "Results"))
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bench.report", ""), autoescape=True, trim_blocks=True)
    return environment.get_template("page.html").render(
        name=store_path.name.removesuffix(".zarr"),
        findings=findings(ds, accuracy),
        pictures=pictures,
        failures=failures(ds),
        machines=_machines(ds),
        options=json.loads(ds.attrs["options"]),
        versions=json.loads(ds.attrs["versions"]),
        attributes=ds.attrs,
    )


def write_report(store: StoreOrDataset, out: str | os.PathLike[str], accuracy: float | None = None) -> Path:
    """Write a store's findings, figures, failures and provenance to one page, and return its path.

    A file that ends in .md or .tex gets the findings and their tables, as Markdown or LaTeX. The name of any
    other format than these and HTML is refused. A quantity is called grid independent if it is within `accuracy`,
    a fraction, of its limit. The default is the study's accuracy, or else 0.01.
    """
    path = Path(out)
    suffix = file_format(path, REPORT_FORMATS)
    ds = dataset(store)
    if suffix == ".md":
        text = findings(ds, accuracy).markdown()
    elif suffix == ".tex":
        text = findings(ds, accuracy).latex()
    else:
        text = _render_html(ds, accuracy)
    return _write(path, text.encode(errors="replace"), "choose another file with --out")
