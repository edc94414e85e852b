"""Analyses of a study's results: the best ω, grid convergence, the growth of cost, and the best method.

Each analysis takes a dataset or a store's path, and returns a labelled dataset. Only converged tasks count. Where the
data cannot answer, the numbers are NaN and the variable `message` says why. See docs/analysis.md.

`series` selects the data for an analysis, and `results` builds what it returns. `scans`, `limits`, `growth`, `races`,
`standings`, `directions` and `histories` decide what of that a report may say, for its text and its figures alike. The
sub-package `wording` turns their results into sentences and tables.
"""

from typing import TYPE_CHECKING

from bench.analysis.aspect import best_aspect
from bench.analysis.comparison import compare
from bench.analysis.convergence import grid_convergence
from bench.analysis.medians import median_time
from bench.analysis.omega import at_best_omega, fit_omega_model, optimal_omega
from bench.analysis.parameters import best_parameters
from bench.analysis.profiles import performance_profile
from bench.analysis.richardson import GridConvergenceIndex, gci
from bench.analysis.scaling import crossovers, power_law, work_precision

if TYPE_CHECKING:
    from bench.analysis.wording import findings

__all__ = [
    "GridConvergenceIndex",
    "at_best_omega",
    "best_aspect",
    "best_parameters",
    "compare",
    "crossovers",
    "findings",
    "fit_omega_model",
    "gci",
    "grid_convergence",
    "median_time",
    "optimal_omega",
    "performance_profile",
    "power_law",
    "work_precision",
]


def __getattr__(name: str) -> object:
    """Import `findings` on first use, because the wording itself imports this package."""
    if name == "findings":
        from bench.analysis.wording import findings

        return findings
    raise AttributeError(f"module 'bench.analysis' has no attribute {name!r}")
