"""Findings on the quantities: whether each is grid independent, or what its limit is.

In the helpers, a `row` is a verdict, as `bench.analysis.limits` defines it.
"""

import json
import math
from collections.abc import Callable, Iterator

import xarray as xr

from bench.analysis.limits import beats_its_grids, cannot_be_judged, is_known, judged_ladders, subject_of
from bench.analysis.series import Row, converged, quantities
from bench.analysis.wording.finding import MOST_IN_HEADLINE, FigureRequest, Finding
from bench.analysis.wording.text import Cells, Table, listed, noted, number, pivot, span, trimmed
from bench.status import CODES, Status
from bench.store.reader import stored_definitions
from bench.text import percent, plus_minus, rounded

_INDEPENDENCE_TITLE = "Grid independence"
_LIMITS_TITLE = "Limits on ever finer grids"
_MOST_VALUES = 6
"""The most problems for which one sentence gives a quantity's value. Beyond that it gives the range."""
_MOST_QUANTITIES = 3
"""The most quantities whose values the headline of a table gives."""
_BRISK_ORDER = 1.5
"""A quantity may tend to zero if it converges above this order, and the range of its limit still holds zero."""


def _verdicts(ds: xr.Dataset, accuracy: float) -> list[Row]:
    return [row for variable in quantities(ds) for row in judged_ladders(ds, variable, accuracy)]


def _figure(judged: list[Row]) -> FigureRequest | None:
    """Ask for the curves of the quantities that change with the grid."""
    moving = [row for row in judged if not row["round_off"]]
    variables = list(dict.fromkeys(row["variable"] for row in moving))
    return FigureRequest("convergence_curves", judged, variables) if moving else None


def values_by_grid(judged: list[Row], form: str = ".6g") -> Table:
    """Tabulate the values from which a few verdicts were made, with a column for each variable."""
    cells: Cells = {}
    for row in judged:
        if row["round_off"]:
            continue
        for M, N, value, is_resolved in zip(row["M"], row["N"], row["values"], row["is_resolved"], strict=True):
            remark = "" if is_resolved else " (unresolved)"
            cells[(row["problem"], f"{M:.0f} × {N or M:.0f}"), row["variable"]] = number(value, form) + remark
    return pivot(["problem", "grid"], cells) if cells else []


def _values_text(judged: list[Row], text_of: Callable[[Row], str]) -> Iterator[tuple[str, str]]:
    """Yield each of a few quantities, with its value on each problem, or its range over many problems."""
    variables = list(dict.fromkeys(row["variable"] for row in judged))
    for variable in variables if len(variables) <= _MOST_QUANTITIES else []:
        own = [row for row in judged if row["variable"] == variable]
        if len(own) <= _MOST_VALUES:
            yield variable, listed((f"{text_of(row)} for {row['case']}" for row in own), _MOST_VALUES)
        elif len(set(map(text_of, own))) == 1:
            yield variable, f"{text_of(own[0])} for all {len(own)} problems"
        else:
            least, *_, greatest = sorted(own, key=lambda row: row["value"])
            yield (
                variable,
                f"between {text_of(least)} for {least['case']} and {text_of(greatest)} for {greatest['case']}",
            )


def _best_value_text(row: Row) -> str:
    """Write the limit, or else the finest value, to no more digits than the finest value's uncertainty bears out."""
    if row["round_off"]:
        return f"{_finest_value(row):.6g}"
    return plus_minus(row["extrapolated"] if row["confirmed"] else row["value"], row["gci_fine"] * abs(row["value"]))


def _needed_grid(row: Row) -> str:
    """Say which grid would meet the accuracy, or return "" if there is no estimate."""
    verb = "needs about" if row["confirmed"] else "may need up to"
    return f"{verb} M = {rounded(row['needed_M'])}" if row["needed_M"] > 0 else ""


def _verdict_sentence(row: Row, accuracy: float) -> str:
    subject = subject_of(row)
    finest = f"M = {row['finest_M']:.0f}"
    independent = f"grid independent to {percent(accuracy, 6)}"
    if row["round_off"] and row["grid_independent"]:
        value = f"{row['extrapolated']:.6g}" if row["extrapolated"] else "zero"
        return f"{subject} is {independent}: it is {value} on every grid from M = {row['coarsest_M']:.0f}."
    value = f"{row['value']:.6g}"
    if cannot_be_judged(row):
        return f"{subject} is {value} at {finest}, but cannot be judged: {row['message']}."

    if row["grid_independent"]:
        sentence = f"{subject} is {independent} from M = {row['coarsest_M']:.0f}: it is {value} at {finest}"
    elif needed := _needed_grid(row):
        sentence = f"{subject} is not yet {independent} at {finest}, and {needed}: it is {value}"
    else:
        sentence = f"{subject} is not yet {independent} at {finest}: it is {value}"
    if math.isfinite(row["gci_fine"]):
        sentence += f", with an uncertainty of {percent(row['gci_fine'])}"
    if row["confirmed"]:
        sentence += f", and tends to {row['extrapolated']:.6g} at order {row['order']:.2f}"
    elif not (row["pre_asymptotic"] or row["round_off"]):
        sentence += f", and converges at an order near {row['order']:.1f}"
    return noted(sentence, row["message"])


def _finest_value(row: Row) -> float:
    """Return the value on the finest grid, or 0 if it is all rounding error."""
    return 0 if row["round_off"] and row["extrapolated"] == 0 else row["value"]


def _verdict_cells(row: Row) -> list[str]:
    """Return one line of the table of verdicts."""
    value = _finest_value(row)
    limit = number(row["extrapolated"], ".6g") if row["confirmed"] else ""
    if cannot_be_judged(row):
        uncertainty = "unknown"
        order = ""
        outcome = "cannot be judged"
    else:
        uncertainty = percent(row["gci_fine"])
        order = "" if row["pre_asymptotic"] else number(row["order"], ".2f")
        outcome = f"from M = {row['coarsest_M']:.0f}" if row["grid_independent"] else _needed_grid(row) or "not yet"
    return [row["case"], row["variable"], f"{row['finest_M']:.0f}", f"{value:.6g}", uncertainty, limit, order, outcome]


def _difference_of_two(judged: list[Row]) -> Iterator[str]:
    """Say how far two problems differ in the quantities that they share, if a study has just two."""
    cases = list(dict.fromkeys(row["case"] for row in judged))
    if len(cases) != 2:
        return
    first, second = ({row["variable"]: row for row in judged if row["case"] == case} for case in cases)
    pairs = [(first[name], second[name]) for name in first if name in second]
    shares = []
    for one, other in pairs:
        gap = abs(other["value"] - one["value"])
        doubt = sum(row["gci_fine"] * abs(row["value"]) for row in (one, other))
        if gap > doubt and _finest_value(one) and not (cannot_be_judged(one) or cannot_be_judged(other)):
            shares.append(gap / abs(one["value"]))
    if pairs:
        amount = f", by {span(map(percent, sorted(shares)))}" if shares else ""
        yield (
            f"{cases[1]} differs from {cases[0]} beyond their uncertainties in {len(shares) or 'none'} of the "
            f"{len(pairs)} quantities that they share{amount}."
        )


def _count_sentence(judged: list[Row], short: list[Row], claim: str) -> str:
    """Say of how many verdicts a claim holds, and name those that fall `short`, unless all do."""
    passed = len(judged) - len(short)
    count = f"{passed} of {len(judged)}" if short else f"All {passed}"
    verb = "is" if len(short) == 1 else "are"
    exceptions = f"; {listed(map(subject_of, short))} {verb} not" if short and passed else ""
    return f"{count} quantities are {claim}{exceptions}."


def _verdict_table(judged: list[Row], accuracy: float, gives_values: bool) -> Finding:
    """Give many verdicts as a table, with a count and one sentence for each kind of caveat."""
    level = percent(accuracy, 6)
    table = [["problem", "quantity", "finest M", "value", "uncertainty", "limit", "order", f"within {level}"]]
    subjects_by_caveat: dict[str, list[str]] = {}
    for row in judged:
        table.append(_verdict_cells(row))
        # The message of a quantity that is simply the same on every grid is no caveat.
        if row["message"] and (row["polluted"] or row["unresolved"] or not row["round_off"]):
            subjects_by_caveat.setdefault(row["message"], []).append(subject_of(row))
    short = [row for row in judged if not row["grid_independent"]]
    sentences = [_count_sentence(judged, short, f"grid independent to {level}")]
    if gives_values:
        sound = [
            row for row in judged if math.isfinite(row["gci_fine"]) and not (cannot_be_judged(row) or row["drifting"])
        ]
        on_values = [f"{variable} is {values}." for variable, values in _values_text(sound, _best_value_text)]
        on_values += _difference_of_two(judged)
        # Where the grids are fine enough, the values are the news.
        sentences = sentences + on_values if short else on_values + sentences
    headline = len(sentences)
    sentences += [f"For {listed(subjects)}, {caveat}." for caveat, subjects in subjects_by_caveat.items()]
    return Finding(_INDEPENDENCE_TITLE, sentences, trimmed(table), headline)


def _unmeasured_error_warning(ds: xr.Dataset, judged: list[Row]) -> list[str]:
    """Warn of verdicts on users' own problems that rest on results without a measured iteration error."""
    if "iteration_error" not in ds:
        return []
    definitions = stored_definitions(ds, "problem")
    is_unmeasured = converged(ds, "iterations").notnull() & ds.iteration_error.isnull()
    has_unmeasured = is_unmeasured.any(ds.status.dims[1:])  # Only the dimension `problem` remains.
    problems = []
    for row in judged:
        problem = row["problem"]
        is_built_in = definitions.get(problem, {}).get("definition") == "built-in"
        if row["grid_independent"] and not is_built_in and has_unmeasured.sel(problem=problem):
            problems.append(problem)
    if not problems:
        return []
    return [
        f"Results of {listed(problems)} were stored before iteration error was measured, so a badly scaled problem "
        "may be wrong on every grid; submit --update recomputes those in doubt."
    ]


def independence(ds: xr.Dataset, accuracy: float, gives_values: bool) -> Finding:
    """Say whether each quantity of each problem is within `accuracy`, a fraction, of its limit.

    Without `gives_values`, the sentences on many quantities leave their values to another finding.
    """
    judged = _verdicts(ds, accuracy)
    if len(judged) > MOST_IN_HEADLINE:
        finding = _verdict_table(judged, accuracy, gives_values)
    else:
        sentences = [_verdict_sentence(row, accuracy) for row in judged]
        finding = Finding(_INDEPENDENCE_TITLE, sentences, values_by_grid(judged), len(sentences))
    finding.figure = _figure(judged)
    short = [row for row in judged if not row["grid_independent"]]
    finding.sentences += [
        f"The limit of {subject_of(row)} is already known better than its value on any one grid: it is "
        f"{_estimate_text(row)}."
        for row in short
        if beats_its_grids(row, ds, accuracy)
    ]
    if any(row["gci_fine"] <= accuracy and not cannot_be_judged(row) for row in short):
        finding.sentences.append(
            "Until its order is steady, a quantity must meet the accuracy with two to five times its uncertainty."
        )
    finding.sentences += _advice_to_grade(ds, short)
    finding.sentences += _unmeasured_error_warning(ds, judged)
    return finding


def _advice_to_grade(ds: xr.Dataset, short: list[Row]) -> list[str]:
    """Recommend a graded grid for the problems of these verdicts that could have one, and have none in the study."""
    gradable = json.loads(ds.attrs.get("gradable", "{}"))
    coordinates = json.loads(ds.attrs.get("coordinate_names", "{}"))
    labels = set(map(str, ds.problem.values))

    def could_be_graded(label: str) -> bool:
        # A store of an earlier format does not say, but none of its problems is graded.
        is_cartesian = coordinates.get(label, ["x", "y"])[1] in ("y", "z")
        return gradable.get(label, is_cartesian and "staircase" not in label) and f"graded({label})" not in labels

    curable = [row for row in short if not (row["inexact"] or _may_be_zero(row))]
    problems = list(dict.fromkeys(row["problem"] for row in curable if could_be_graded(row["problem"])))
    if not problems:
        return []
    return [
        f"The uniform grids of {listed(problems)} fall short. Try bench.graded(problem), whose grids follow the "
        "geometry, or bench.refine(problem), which also chooses their sizes."
    ]


def _may_be_zero(row: Row) -> bool:
    return abs(row["estimate"]) <= row["uncertainty"] < math.inf and row["order"] > _BRISK_ORDER


def _estimate_text(row: Row) -> str:
    return plus_minus(row["estimate"], row["uncertainty"]) if math.isfinite(row["uncertainty"]) else "unknown"


def _limit_sentence(row: Row, accuracy: float) -> str:
    subject = subject_of(row)
    finest = f"M = {row['finest_M']:.0f}"
    if not math.isfinite(row["uncertainty"]):
        reason = row["message"] or "the values have not settled"
        return f"{subject} is {row['value']:.6g} at {finest}, but its limit is unknown: {reason}."
    value = _estimate_text(row)
    if _may_be_zero(row) and not is_known(row, accuracy):
        return f"{subject} is {value}, from grids up to {finest}: it may be zero, which has no relative accuracy."
    outcome = "within" if is_known(row, accuracy) else "not yet within"
    return f"{subject} is {value}, from grids up to {finest}, which is {outcome} {percent(accuracy, 6)}."


def _limit_table(judged: list[Row], accuracy: float) -> Finding:
    """Give many limits as a table, under a count and the values of those that are known."""
    level = percent(accuracy, 6)
    table = [["problem", "quantity", "finest M", "limit", f"within {level}"]]
    for row in judged:
        outcome = "yes" if is_known(row, accuracy) else "no"
        table.append([row["case"], row["variable"], f"{row['finest_M']:.0f}", _estimate_text(row), outcome])
    known = [row for row in judged if is_known(row, accuracy)]
    short = [row for row in judged if not is_known(row, accuracy)]
    sentences = [_count_sentence(judged, short, f"known to {level}")]
    by_variable = _values_text(known, lambda row: f"{_estimate_text(row)} (by M = {row['finest_M']:.0f})")
    sentences += [f"{variable} is {values}." for variable, values in by_variable]
    headline = len(sentences)
    sentences += [_limit_sentence(row, accuracy) for row in short if not math.isfinite(row["uncertainty"])]
    return Finding(_LIMITS_TITLE, sentences, table, headline)


def limits(ds: xr.Dataset, accuracy: float) -> Finding:
    """Give the best estimate of each quantity's limit, and say whether it is known to `accuracy`, a fraction."""
    judged = _verdicts(ds, accuracy)
    short = [row for row in judged if not is_known(row, accuracy)]
    if len(judged) > MOST_IN_HEADLINE:
        finding = _limit_table(judged, accuracy)
    else:
        sentences = [_limit_sentence(row, accuracy) for row in judged]
        finding = Finding(_LIMITS_TITLE, sentences, values_by_grid(judged), len(sentences))
    finding.figure = _figure(judged)
    finding.sentences += _advice_on_nodes(ds, [row for row in short if not _may_be_zero(row)])
    finding.sentences += _advice_to_grade(ds, short)
    return finding


def _advice_on_nodes(ds: xr.Dataset, short: list[Row]) -> list[str]:
    """Name the problems of these verdicts that `max_nodes` has stopped."""
    max_nodes = ds.attrs["max_nodes"]
    next_nodes = ((2 * ds.M + 1) * (2 * ds.N + 1)).where(ds.status == CODES[Status.CONVERGED])
    stopped = [row["problem"] for row in short if next_nodes.sel(problem=row["problem"]).max() > max_nodes]
    if not stopped:
        return []
    problems = listed(list(dict.fromkeys(stopped)))
    return [f"A finer grid for {problems} would exceed max_nodes = {max_nodes:,}; raise that, and submit again."]
