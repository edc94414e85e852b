"""Answers from datasets. Only converged tasks count; where the data fall short, `message` says so."""

from typing import TYPE_CHECKING, Any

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


def __getattr__(name: str) -> Any:
    if name == "findings":  # the wording builds on this package
        from bench.analysis.wording import findings

        return findings
    raise AttributeError(f"module 'bench.analysis' has no attribute {name!r}")
