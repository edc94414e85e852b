"""The sections of a report, in order: each a finding, with the figure that shows it.

`bench.analysis.wording` chooses the findings, and each names its figure. This module adds the sections that only a
report has: the solutions, the failures, and what was solved and how.
"""

from collections.abc import Callable, Iterator

import xarray as xr

from bench.analysis.wording import findings, setting, tasks
from bench.analysis.wording.finding import FigureRequest, Finding, Findings, Place
from bench.report import fields, grids, growth, histories, parameters, profiles, races, scans, sketches
from bench.report.canvas import NothingToDraw, Picture
from bench.store.reader import with_all_dimensions

FIGURES: dict[str, Callable[..., Picture]] = {
    "own_methods": races.draw_standings,
    "method_bars": races.draw_races,
    "performance_profiles": profiles.draw_profiles,
    "work_precision_curves": profiles.draw_work_precision,
    "power_laws": growth.draw_laws,
    "omega_curves": scans.draw_scans,
    "omega_by_tolerance": scans.draw_by_tolerance,
    "omega_by_grid": scans.draw_by_grid,
    "omega_model": scans.draw_models,
    "parameter_curves": parameters.draw_sweeps,
    "convergence_curves": grids.draw_convergence,
    "quantity_dots": grids.draw_dots,
    "aspect_curves": lambda ds, results: grids.aspect_curves(results),
    "heat_maps": lambda ds, results, variable: grids.heat_maps(results, variable),
    "residual_histories": histories.draw_residuals,
    "probe_histories": histories.draw_probes,
    "contours": lambda ds, solutions: fields.contours(solutions),
    "flow": lambda ds, solutions: fields.flow(solutions),
    "problem_sketches": sketches.draw_sketches,
}
"""How each figure is drawn from the complete dataset, a finding's judged results, and its variables.

A name here is also the start of the name of the figure's file.
"""


def draw(request: FigureRequest | None, ds: xr.Dataset) -> Picture | None:
    """Draw a finding's figure, or return None if it has none, or too few results for one."""
    if request is None:
        return None
    try:
        return FIGURES[request.name](ds, request.results, *request.variables)
    except NothingToDraw:
        return None


def _solutions(ds: xr.Dataset) -> Iterator[Finding]:
    """Show each problem's kept solution once: as a flow if it is one, and otherwise as contours."""
    solutions = fields.finest_solutions(ds)
    flows = {title: solution for title, solution in solutions.items() if "velocity_x" in solution}
    others = {title: solution for title, solution in solutions.items() if title not in flows}
    if others:
        yield Finding("The solution", [], figure=FigureRequest("contours", others))
    if flows:
        yield Finding("The flow", [], figure=FigureRequest("flow", flows))


def sections(ds: xr.Dataset, accuracy: float | None, with_solutions: bool) -> Findings:
    """Return all that a report on a dataset holds. Solutions have no text, so only a report with figures needs them."""
    full = with_all_dimensions(ds)
    found = findings(ds, accuracy)

    def placed(*places: Place) -> list[Finding]:
        return [finding for finding in found if finding.place in places]

    solutions = list(_solutions(full)) if with_solutions else []
    afterwards = [*placed(Place.CAVEAT), tasks.failures(full), setting.problems(full), setting.methods(full)]
    with_text = [finding for finding in afterwards if finding.has_text]
    return Findings([*placed(Place.WARNING, Place.BODY), *solutions, *with_text, *placed(Place.APPENDIX)])
