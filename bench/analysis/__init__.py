"""Answers from datasets. Only converged tasks count; where the data fall short, `message` says so."""

from bench.analysis.comparison import compare
from bench.analysis.convergence import best_aspect, grid_convergence
from bench.analysis.findings import findings
from bench.analysis.omega import at_best_omega, fit_omega_model, optimal_omega
from bench.analysis.richardson import GridConvergenceIndex, gci
from bench.analysis.scaling import crossovers, power_law, work_precision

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
