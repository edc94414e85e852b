"""The finding that sets each measured convergence factor beside the one that theory predicts, or says why none does."""

import math
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from bench.analysis.races import all_runs, races
from bench.analysis.series import own_labels
from bench.analysis.wording.finding import Finding, Place
from bench.analysis.wording.text import factor_text, grid_text, listed, number, trimmed
from bench.extrapolation import FEWEST_GRIDS
from bench.provenance import family
from bench.schema import runs_built_in
from bench.store.reader import stored_definitions

_TITLE = "Theory"

_YOUNG = "Young's theory"
_FOURIER = "two-grid Fourier analysis"
_COMMUTING = "Peaceman and Rachford's"
_THEORY_OF = {
    **dict.fromkeys(["jacobi", "gauss_seidel", "sor", "sor_redblack", "chebyshev", "line_sor"], _YOUNG),
    **dict.fromkeys(["multigrid", "fmg"], _FOURIER),
    "adi": _COMMUTING,
}
_NEEDS = {
    _YOUNG: (
        "Young's theory needs a definite operator with no wind, and a consistently ordered sweep, which a periodic "
        "side, a pole or a nine-point stencil can spoil"
    ),
    _FOURIER: (
        "Fourier analysis needs constant coefficients with no wall, wind or negative c, and a linear, local smoother; "
        "it covers the automatic choice of smoother only with five points on a Dirichlet rectangle"
    ),
    _COMMUTING: "ADI's factor is known only for constant coefficients on a Dirichlet rectangle",
}
_ONLY_BOUNDED = ("ssor", "cg")
_RATE_RATIO = 1.25
"""A measured rate, which is -log(factor), differs from theory's if one is over this many times the other."""
_CLOSE = 0.02
"""Factors below a half agree anyway if they are this close."""


def _ratio_of_rates(task: pd.Series) -> float:
    """Return how many times as fast as predicted a task converged. It is 1 if the two factors agree anyway."""
    measured = task.convergence_factor
    predicted = task.factor_theory
    if not (0 < measured < 1 and 0 < predicted < 1):
        return 1.0
    if max(measured, predicted) < 0.5 and abs(measured - predicted) <= _CLOSE:
        return 1.0
    return math.log(measured) / math.log(predicted)


def _cases(frame: pd.DataFrame, names_problems: bool) -> str:
    return listed(frame.method + " on " + frame.problem if names_problems else frame.method)


def _agreement(predicted: pd.DataFrame, names_problems: bool) -> Iterator[str]:
    yield "The prediction is for the slowest mode in the long run; the measurement is over the last half of the run."
    ratios = predicted.apply(_ratio_of_rates, axis=1)
    faster = predicted[ratios > _RATE_RATIO]
    if len(faster):
        yield (
            f"Faster than predicted: {_cases(faster, names_problems)}. A run can end before the slowest mode "
            "dominates, the more so if its data hold little of that mode."
        )
    is_slower = ratios < 1 / _RATE_RATIO
    of_cycles = predicted[is_slower & (predicted.theory == _FOURIER)]
    if len(of_cycles):
        yield (
            f"Slower than predicted: {_cases(of_cycles, names_problems)}. The analysis solves the second grid "
            "exactly, as only levels=2 does, and sees no sides."
        )
    others = predicted[is_slower & (predicted.theory != _FOURIER)]
    if len(others):
        yield f"Slower than predicted: {_cases(others, names_problems)}. A short run can end within a transient."


def _why_not(unpredicted: pd.DataFrame, names_problems: bool) -> Iterator[str]:
    is_earlier = unpredicted.get("off_grid", pd.Series(math.nan, unpredicted.index)).isna()
    has_theory = unpredicted.theory != ""
    for theory, tasks in unpredicted[has_theory & ~is_earlier].groupby("theory", sort=False):
        yield f"There is no prediction for {_cases(tasks, names_problems)}: {_NEEDS[str(theory)]}."
    if (has_theory & is_earlier).any():
        yield f"An earlier release stored no prediction for {listed(unpredicted[has_theory & is_earlier].method)}."
    is_bounded = unpredicted.family.isin(_ONLY_BOUNDED)
    if is_bounded.any():
        yield f"Theory only bounds the factor of {listed(unpredicted[is_bounded].method)}."
    rest = unpredicted[~has_theory & ~is_bounded]
    if len(rest):
        yield f"No theory here predicts the factor of {listed(rest.method)}."


def factors(ds: xr.Dataset) -> Finding:
    """Compare the factors of the tasks that stand for each problem and method. The dataset has one ω and tolerance."""
    frame = all_runs(races(ds))
    frame = frame[(frame.status == "converged") & frame.convergence_factor.notna()]
    definitions = stored_definitions(ds, "method")

    def built_in_family(label: str) -> str:
        return family(label) if label not in definitions or runs_built_in(definitions[label]) else ""

    frame = frame.assign(family=frame.method.map(built_in_family), factor_theory=frame.get("factor_theory", math.nan))
    frame = frame.assign(theory=frame.family.map(lambda name: _THEORY_OF.get(name, "")))
    # The first iteration of `fmg` is a whole pass, whose factor says nothing of a cycle's.
    frame = frame[(frame.family != "fmg") | (frame.iterations > 1)]
    # A study of answers, whose one method is only the means to them, has no use for this finding.
    uses_defaults = set(ds.method.values) <= {"multigrid", "fmg"}
    is_about_answers = ds.sizes["M"] >= FEWEST_GRIDS or frame.factor_theory.isna().all()
    if frame.empty or (uses_defaults and is_about_answers):
        return Finding(_TITLE, [])

    names_problems = frame.problem.nunique() > 1
    is_predicted = frame.factor_theory.notna()
    predicted = frame[is_predicted]
    sentences = list(_agreement(predicted, names_problems)) if len(predicted) else []
    sentences += _why_not(frame[~is_predicted], names_problems)

    table = [["problem", "method", "grid", "ω", "measured factor", "predicted", "by"]]
    for task in predicted.to_dict("records"):
        table.append(
            [
                task["problem"],
                task["method"],
                grid_text(task),
                number(task["omega_used"], ".5g"),
                factor_text(task["convergence_factor"]),
                factor_text(task["factor_theory"]),
                task["theory"],
            ]
        )
    # Whoever writes a smoother wants to see it beside theory. For a built-in method, that is an aside.
    place = Place.BODY if predicted.method.isin(own_labels(ds, "method")).any() else Place.APPENDIX
    return Finding(_TITLE, sentences, trimmed(table) if len(predicted) else [], place=place)
