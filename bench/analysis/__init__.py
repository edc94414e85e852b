"""Answers from datasets. Only converged tasks count; where the data fall short, `message` says so."""

from typing import TYPE_CHECKING, Any

from bench.analysis.aspect import best_aspect
from bench.analysis.comparison import compare
from bench.analysis.convergence import grid_convergence
from bench.analysis.omega import at_best_omega, fit_omega_model, optimal_omega
from bench.analysis.richardson import GridConvergenceIndex, gci
from bench.analysis.scaling import crossovers, power_law, work_precision

if TYPE_CHECKING:
    from bench.wording import findings

__all__ = [
    "GridConvergenceIndex",
    "at_best_omega",
    "best_aspect",
    "compare",
    "crossovers",
    "findings",
    "fit_omega_model",
    "gci",
    "grid_convergence",
    "optimal_omega",
    "power_law",
    "work_precision",
]


def __getattr__(name: str) -> Any:
    if name == "findings":  # the wording builds on this package
        from bench.wording import findings

        return findings
    raise AttributeError(f"module 'bench.analysis' has no attribute {name!r}")
