"""Figures, each a function that returns a Matplotlib figure, and the page that gathers them.

`curves`, `parameters` and `races` draw a study's scalar results, as `bench.analysis` judges them. `histories` and
`fields` draw the histories and solutions that a store has kept, and `setting` draws a problem before it is solved.
`overlays` adds outlines and lines of flux to a field. `theory` draws how a method works.
All build on `canvas`. `page` chooses the figures that suit a study: a new figure joins the report there.
"""

from bench.report.curves import (
    aspect_curves,
    convergence_curves,
    heat_maps,
    omega_curves,
    omega_model,
    power_laws,
    quantity_dots,
)
from bench.report.fields import contours, flow, surface
from bench.report.histories import probe_histories, residual_histories
from bench.report.page import write_figures, write_report
from bench.report.parameters import parameter_curves
from bench.report.races import method_bars, performance_profiles, work_precision_curves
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
