"""Figures, each a function that returns a Matplotlib figure, and the page that gathers them.

`scans`, `grids`, `growth`, `parameters`, `races` and `profiles` draw a study's scalar results. Each `draw_` function
there takes the judged results from which a finding was written, so that a figure claims no more than its text. The
public function beside it judges a dataset in the same way, and then calls it. `histories` and `fields` draw the
histories and solutions that a store has kept, and `overlays` adds outlines and lines of flux to a field. `sketches`
draws a study's problems, and `setting` one problem as a grid sees it. `theory` draws how a method works.

All build on `canvas`, with `labels`, `fonts`, `palette` and `scales`. `scope` words their captions' notes.

`sections` lists what a report holds, and `page` writes it. A new figure joins the report by an entry in
`sections.FIGURES`, and a finding that names it.
"""

from bench.report.fields import contours, flow, surface
from bench.report.grids import aspect_curves, convergence_curves, heat_maps, quantity_dots
from bench.report.growth import power_laws
from bench.report.histories import probe_histories, residual_histories
from bench.report.page import write_figures, write_report
from bench.report.parameters import parameter_curves
from bench.report.profiles import performance_profiles, work_precision_curves
from bench.report.races import method_bars
from bench.report.scans import omega_curves, omega_model
from bench.report.setting import problem_map
from bench.report.theory import damping, snapshots, spectrum

__all__ = [
    "aspect_curves",
    "contours",
    "convergence_curves",
    "damping",
    "flow",
    "heat_maps",
    "method_bars",
    "omega_curves",
    "omega_model",
    "parameter_curves",
    "performance_profiles",
    "power_laws",
    "probe_histories",
    "problem_map",
    "quantity_dots",
    "residual_histories",
    "snapshots",
    "spectrum",
    "surface",
    "work_precision_curves",
    "write_figures",
    "write_report",
]
