"""The finding on how each method's iterations and time grow with the grid.

A `law` is as `bench.analysis.growth` defines it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bench.analysis.growth import exponent_of, judged_laws
from bench.analysis.series import Row, converged, cost_variables
from bench.analysis.wording.finding import MOST_ROWS, FigureRequest, Finding
from bench.analysis.wording.text import Cells, Table, listed, pivot, span, trimmed

_TITLE = "Growth of cost"
_DISTINCT_EXPONENTS = 0.2
"""Methods are named together unless a gap of more than this parts their exponents."""
_MOST_GROUPS = 5
"""With more groups of methods than this, a sentence names only the first and the last."""
_MOST_NAMES = 3
_FEW_ITERATIONS = 15
_STEADY_RATIO = 1.15
"""Counts are given in place of an exponent if they stay within that many, or within this ratio of one another."""

_Laws = dict[tuple[str, str, str], Row]
"""Laws by problem, method and ladder."""


def _by_labels(laws: list[Row]) -> _Laws:
    return {(law["problem"], law["method"], law["ladder"]): law for law in laws if law["is_judged"]}


def _exponent_text(law: Row | None) -> str:
    if law is None:
        return ""
    if law["is_quoted"]:
        return f"{law['exponent']:z.2f} ± {law['high'] - law['exponent']:.2f}"
    return f"about {law['last_exponent']:z.1f}"


def _is_hidden_by_overhead(time_law: Row) -> bool:
    return "overhead" in time_law["message"]


def _asymptotic_text(time_law: Row | None) -> str:
    if time_law is None:
        return ""
    if time_law["asymptotic"]:
        return "yes"
    if _is_hidden_by_overhead(time_law):
        return f"no: expect {time_law['least_exponent']:.1f}"
    return "not yet"


def _mixes_releases(ds: xr.Dataset) -> bool:
    """Say whether any series has results from both before and after the variable `unresolved` was first stored."""
    if "unresolved" not in ds:
        return False
    is_converged = converged(ds, "iterations").notnull()
    is_earlier = ds.unresolved.isnull()
    has_earlier = (is_converged & is_earlier).any(("M", "N"))
    has_later = (is_converged & ~is_earlier).any(("M", "N"))
    return bool((has_earlier & has_later).any())


def _groups_by_exponent(laws: _Laws) -> Iterator[str]:
    """Yield texts such as "M^1.9 to M^2.0 for jacobi and sip", from the least exponent to the greatest."""
    # A ladder that refines one direction alone is named after the other, as "M = 32" is.
    size = "N" if all(ladder.startswith("M = ") for _, _, ladder in laws) else "M"
    exponents = defaultdict(list)
    for (_, method, _), law in laws.items():
        exponents[method].append(exponent_of(law))
    methods = sorted(exponents, key=lambda method: np.mean(exponents[method]))
    gaps = np.diff([np.mean(exponents[method]) for method in methods])
    for group in np.split(np.array(methods, object), np.flatnonzero(gaps > _DISTINCT_EXPONENTS) + 1):
        powers = span(f"{size}^{value:z.1f}" for value in sorted(value for each in group for value in exponents[each]))
        yield f"{powers} for {listed(group, _MOST_NAMES)}"


def _place(laws: _Laws) -> str:
    problems = list(dict.fromkeys(problem for problem, _, _ in laws))
    return f"On {problems[0]}" if len(problems) == 1 else f"Over {len(problems)} problems"


def _growth_clause(laws: _Laws) -> str:
    groups = list(_groups_by_exponent(laws))
    if len(groups) > _MOST_GROUPS:
        return f"as anything from {groups[0]}, to {groups[-1]}"
    return f"as {'; as '.join(groups)}"


def _has_grown(counts: np.ndarray) -> bool:
    """Say whether counts of iterations change enough to have an exponent. With only a few, one more would upset it."""
    return counts.max() > _FEW_ITERATIONS and counts.max() > _STEADY_RATIO * counts.min()


def _iteration_summary(laws: _Laws) -> str:
    """Give the exponents, or for methods whose counts hardly grow, the counts."""
    growing_methods = {law["method"] for law in laws.values() if _has_grown(law["costs"])}
    growing = {key: law for key, law in laws.items() if law["method"] in growing_methods}
    few = [law for law in laws.values() if law["method"] not in growing_methods]
    clauses = []
    if few:
        counts = span(f"{count:.0f}" for count in sorted(count for law in few for count in law["costs"]))
        clauses.append(f"stay at {counts} for {listed((law['method'] for law in few), _MOST_NAMES)}")
    if growing:
        clauses.append(f"grow {_growth_clause(growing)}")
    return f"{_place(laws)}, the iterations {', and '.join(clauses)}."


def _table(iteration_laws: _Laws, time_laws: _Laws) -> Table:
    table = [["problem", "method", "grids", "iterations ∝ M^", "time ∝ M^", "time is asymptotic"]]
    order = {problem: k for k, problem in enumerate(dict.fromkeys(key[0] for key in iteration_laws | time_laws))}
    for key in sorted(iteration_laws | time_laws, key=lambda key: order[key[0]]):
        time_law = time_laws.get(key)
        exponents = [_exponent_text(iteration_laws.get(key)), _exponent_text(time_law)]
        table.append([*key, *exponents, _asymptotic_text(time_law)])
    return trimmed(table, constant=("grids",))


def _compact_table(laws: _Laws) -> Table:
    cells: Cells = {((method, ladder), problem): _exponent_text(law) for (problem, method, ladder), law in laws.items()}
    return trimmed(pivot(["method", "grids"], cells), constant=("grids",))


def power_laws(ds: xr.Dataset, scanned: bool) -> Finding:
    """Give the exponents. The dataset has one ω and one tolerance. `scanned` says that it has the best of ω scans."""
    # A method that always takes one iteration is a direct one, whose count says nothing.
    of_iterations = [law for law in judged_laws(ds, "iterations", scanned) if law["costs"].max() > 1]
    of_time = judged_laws(ds, "time", scanned)
    iteration_laws = _by_labels(of_iterations)
    time_laws = _by_labels(of_time)
    if not (iteration_laws or time_laws):
        return Finding(_TITLE, [])

    # A time whose law is still hidden by overhead grows at a rate that nobody should quote.
    settled_laws = {key: law for key, law in time_laws.items() if not _is_hidden_by_overhead(law)}
    sentences = [_iteration_summary(iteration_laws)] if iteration_laws else []
    if settled_laws:
        sentences.append(f"{_place(settled_laws)}, the time grows {_growth_clause(settled_laws)}.")
    headline = len(sentences)
    if hidden := [method for (_, method, _), law in time_laws.items() if _is_hidden_by_overhead(law)]:
        place = "" if ds.sizes["problem"] == 1 else ", on one problem or more"
        sentences.append(
            f"The time of {listed(hidden, _MOST_NAMES)} has not reached its law{place}. Between some grids it grows "
            "more slowly than nodes × iterations, so overhead still counts."
        )

    variables = [variable for variable, laws in (("iterations", iteration_laws), ("time", time_laws)) if laws]
    if len(iteration_laws | time_laws) > MOST_ROWS:
        variables = variables[:1]
        table = _compact_table(iteration_laws or time_laws)
        legend = f"The table gives the fitted exponents of the {variables[0]}, with 95% intervals."
    else:
        table = _table(iteration_laws, time_laws)
        legend = "The table gives the fitted exponents, with 95% intervals."
    if any(cell.startswith("about ") for line in table for cell in line[1:]):
        legend += " Where the slope is still changing, it gives the last one."
    if _mixes_releases(ds):
        sentences.append("Some grids were run by an earlier release, whose solvers differ; --rerun makes all alike.")
    figure = FigureRequest("power_laws", of_iterations + of_time, variables, cost_variables(ds, scanned))
    return Finding(_TITLE, sentences, table, headline, figure=figure, legend=legend)
