"""The report: one HTML page that needs no other file."""

import base64
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from bench.analysis.series import is_scan, quantities
from bench.errors import InputError
from bench.report import curves, fields, histories
from bench.report.canvas import MOST_PANELS, NothingToDraw, Picture, spread
from bench.store.reader import failures, load, solution_of, tasks
from bench.wording import findings


def _figures(store: Any, ds: xr.Dataset) -> Iterator[tuple[str, Callable[[], Picture]]]:
    """Yield every figure that might suit the study. Those with nothing to show drop out."""
    if is_scan(ds):
        yield (
            "Iterations against ω. Dots mark the best scanned ω, and dotted lines Young's theory.",
            partial(curves.omega_curves, ds),
        )
        yield "The best ω against the grid, with the fitted model.", partial(curves.omega_model, ds)
    for variable in ("error_l2", *quantities(ds)[:8]):
        yield f"Grid convergence of {variable}.", partial(curves.convergence_curves, ds, variable)
    yield "The quantities, on each problem's finest grid.", partial(curves.quantity_dots, ds)
    yield "The mean error against the grid's shape, for one budget of nodes.", partial(curves.aspect_curves, ds)
    for variable in ("error_mean", "iterations"):
        yield f"{variable} over M and N.", partial(curves.heat_maps, ds, variable)
    about_accuracy = ds.sizes["method"] == 1 and ds.time_spread.isnull().all() and ds.iterations.max() < 50
    for variable in () if about_accuracy else ("time", "iterations"):
        if ds.sizes["M"] > 2 or ds.sizes["N"] > 2:
            yield f"Growth of {variable}, with the fitted power laws dashed.", partial(curves.power_laws, ds, variable)
        else:
            yield f"The methods' {variable}.", partial(curves.method_bars, ds, variable)
    if ds.sizes["method"] > 1 and not is_scan(ds):
        yield "The least time in which each method reaches each error.", partial(curves.work_precision_curves, ds)
    yield "The residual at each iteration.", partial(histories.residual_histories, store)
    yield "The solution at the probe points, until it settles.", partial(histories.probe_histories, store)
    kept = histories.kept_tasks(store, "solution", {}).query("status == 'converged'")
    kept = kept.loc[kept.groupby("problem", sort=False).residual.idxmin()]
    solutions = {task["problem"]: solution_of(store, task) for task in spread(kept.to_dict("records"), MOST_PANELS)}
    yield "The solution on the finest grid.", partial(fields.contours, solutions)
    yield "The flow: speed, with streamlines or arrows.", partial(fields.flow, solutions)
    if len(solutions) <= 3:
        yield "The solution as a surface.", partial(fields.surface, solutions)


def write_report(store: Any, out: Any, accuracy: float = 0.01) -> Path:
    """Write a store's findings, figures, failures and provenance to one page, and return its path."""
    ds, pictures = load(store), []
    rows = tasks(ds)
    for caption, draw in _figures(store, ds) if (rows.status != "pending").any() else ():
        try:
            pictures.append((caption, base64.b64encode(draw().png()).decode()))
        except NothingToDraw:
            continue
    ran = rows[rows.host != ""].groupby(["host", "cpu"]).size()
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bench.report", ""), autoescape=True, trim_blocks=True)
    page = environment.get_template("page.html").render(
        name=str(store).rstrip("/").rpartition("/")[2].removesuffix(".zarr"),
        findings=findings(ds, accuracy),
        pictures=pictures,
        failures=failures(ds),
        machines=[f"{host} ({cpu}): {count:,} tasks" for (host, cpu), count in ran.items()],
        options=json.loads(ds.attrs["options"]),
        versions=json.loads(ds.attrs["versions"]),
        attributes=ds.attrs,
    )
    try:
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        Path(out).write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{out}: cannot write the report ({error.strerror}); choose another file with --out") from None
    return Path(out)
