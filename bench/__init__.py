"""Benchmark 2-D elliptic solvers: declare a `Study` and `run` it, or `solve` or `refine` one problem.

A study's *tasks* are its combinations of a problem, a method, a grid, ω and a tolerance. `run` solves them on a Dask
cluster and writes the results to a store, which `bench.store`, `bench.analysis` and `bench.report` read.
This module only gathers the public names. docs/code.md describes the packages behind them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bench import methods, problems
from bench.errors import InputError
from bench.methods.base import Skip
from bench.methods.custom import method
from bench.problems.boundary import Convective, Dirichlet, Flux, Neumann, Oblique, Periodic, Robin, Split
from bench.problems.domains import Axisymmetric, Mapped, Polar, Rectangle
from bench.problems.drawings.reading import read_drawing
from bench.problems.graded.request import graded
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.problem import PointSources, Problem
from bench.refining.refine import refine
from bench.solving.single import solve, system
from bench.status import Status
from bench.study.study import Study
from bench.study.suite import standard_suite
from bench.study.sweep import sweep

if TYPE_CHECKING:
    from bench import analysis, report, store, theory
    from bench.cluster.submit import run

__all__ = [
    "Axisymmetric",
    "Cells",
    "Convective",
    "Dirichlet",
    "Flux",
    "InputError",
    "Mapped",
    "Materials",
    "Neumann",
    "Oblique",
    "Periodic",
    "PointSources",
    "Polar",
    "Problem",
    "Rectangle",
    "Robin",
    "Skip",
    "Split",
    "Status",
    "Study",
    "Tensor",
    "analysis",
    "graded",
    "method",
    "methods",
    "problems",
    "read_drawing",
    "refine",
    "report",
    "run",
    "solve",
    "standard_suite",
    "store",
    "sweep",
    "system",
    "theory",
]


def __getattr__(name: str) -> Any:
    """Import on first use the names that need Dask, xarray, seaborn or Numba, which `--help` can do without."""
    if name == "run":
        return importlib.import_module("bench.cluster.submit").run
    if name in ("analysis", "report", "store", "theory"):
        return importlib.import_module(f"bench.{name}")
    raise AttributeError(f"module 'bench' has no attribute {name!r}")
