"""Findings on the grids: whether quantities are grid independent, how the error falls, and which shape is best.

In the helpers, a `row` is one cell of the result of `grid_convergence`, as `_verdict_rows` returns it.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator

import xarray as xr

from bench.analysis.aspect import best_aspect
from bench.analysis.convergence import grid_convergence
from bench.analysis.series import Row, converged, most_accurate_series, quantities, rows
from bench.analysis.wording.text import Finding, listed, noted, number, trimmed
from bench.extrapolation import FEWEST_GRIDS, Limit
from bench.status import CODES, Status
from bench.store.reader import stored_definitions
from bench.text import percent, plus_minus, rounded

INDEPENDENCE_TITLE = "Grid independence"
_LIMITS_TITLE = "Answers"
_MOST_VERDICTS = 4
"""Up to this many verdicts are given as sentences. More are given as a table."""
_NEGLIGIBLE = 1e-7
"""An error below this share of the solution's range says more of the data's digits than of the scheme."""
_BRISK_ORDER = 1.5
"""A quantity may tend to zero if it converges above this order, and the range of its limit still holds zero."""
_MOST_DOUBLINGS = 200
"""A cap on the power of two by which the nodes must grow, so that it cannot overflow."""


def _verdict_rows(ds: xr.Dataset, variable: str, accuracy: float) -> list[Row]:
    """Return the verdicts on each problem's longest ladders.

    Each row gains the `variable`, and a `case` that names the problem, and its ladder too if there are several.
    """
    result = grid_convergence(most_accurate_series(ds, variable), variable, accuracy)
    judged = [row for row in rows(result) if row["points"] >= FEWEST_GRIDS]
    most_grids: dict[str, int] = {}
    for row in judged:
        most_grids[row["problem"]] = max(row["points"], most_grids.get(row["problem"], 0))
    longest = [row for row in judged if row["points"] == most_grids[row["problem"]]]
    ladder_counts = Counter(row["problem"] for row in longest)
    for row in longest:
        row["variable"] = variable
        has_several = ladder_counts[row["problem"]] > 1
        row["case"] = f"{row['problem']} ({row['ladder']})" if has_several else row["problem"]
    return longest


def _subject(row: Row) -> str:
    return f"{row['variable']} of {row['case']}"


def _cannot_be_judged(row: Row) -> bool:
    return row["unresolved"] or row["inexact"]


def _needed_grid(row: Row) -> str:
    """Say which grid would meet the accuracy, or return "" if there is no estimate."""
    verb = "needs about" if row["confirmed"] else "may need up to"
    return f"{verb} M = {rounded(row['needed_M'])}" if row["needed_M"] > 0 else ""


def _verdict_sentence(row: Row, accuracy: float) -> str:
    subject = _subject(row)
    finest = f"M = {row['finest_M']:.0f}"
    independent = f"grid independent to {percent(accuracy, 6)}"
    if row["round_off"] and row["grid_independent"]:
        value = f"{row['extrapolated']:.6g}" if row["extrapolated"] else "zero"
        return f"{subject} is {independent}: it is {value} on every grid from M = {row['coarsest_M']:.0f}."
    value = f"{row['value']:.6g}"
    if _cannot_be_judged(row):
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


def _verdict_cells(row: Row) -> list[str]:
    """Return one line of the table of verdicts."""
    value = 0 if row["round_off"] and row["extrapolated"] == 0 else row["value"]
    limit = number(row["extrapolated"], ".6g") if row["confirmed"] else ""
    if _cannot_be_judged(row):
        uncertainty = "unknown"
        order = ""
        outcome = "cannot be judged"
    else:
        uncertainty = percent(row["gci_fine"])
        order = "" if row["pre_asymptotic"] else number(row["order"], ".2f")
        outcome = f"from M = {row['coarsest_M']:.0f}" if row["grid_independent"] else _needed_grid(row) or "not yet"
    return [row["case"], row["variable"], f"{row['finest_M']:.0f}", f"{value:.6g}", uncertainty, limit, order, outcome]


def _verdict_table(judged: list[Row], accuracy: float) -> Finding:
    """Give many verdicts as a table, with a count and one sentence for each kind of caveat."""
    level = percent(accuracy, 6)
    table = [["problem", "quantity", "finest M", "value", "uncertainty", "limit", "order", f"within {level}"]]
    subjects_by_caveat: dict[str, list[str]] = {}
    for row in judged:
        table.append(_verdict_cells(row))
        # The message of a quantity that is simply the same on every grid is no caveat.
        if row["message"] and (row["polluted"] or row["unresolved"] or not row["round_off"]):
            subjects_by_caveat.setdefault(row["message"], []).append(_subject(row))
    independent = sum(row["grid_independent"] for row in judged)
    count = f"All {independent}" if independent == len(judged) else f"{independent} of {len(judged)}"
    sentences = [f"{count} quantities are grid independent to {level}."]
    sentences += [f"For {listed(subjects)}, {caveat}." for caveat, subjects in subjects_by_caveat.items()]
    return Finding(INDEPENDENCE_TITLE, sentences, trimmed(table))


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


def independence(ds: xr.Dataset, accuracy: float) -> Finding:
    """Say whether each quantity of each problem is within `accuracy`, a fraction, of its limit."""
    judged = [row for variable in quantities(ds) for row in _verdict_rows(ds, variable, accuracy)]
    if len(judged) > _MOST_VERDICTS:
        finding = _verdict_table(judged, accuracy)
    else:
        finding = Finding(INDEPENDENCE_TITLE, [_verdict_sentence(row, accuracy) for row in judged])
    short = [row for row in judged if not row["grid_independent"]]
    if "accuracy" in ds.attrs:
        finding.sentences += [
            f"The limit of {_subject(row)} is already known better than its value on any one grid: it is "
            f"{plus_minus(row['estimate'], row['uncertainty'])}."
            for row in short
            if _is_known(row, accuracy) and row["estimate"] != row["value"]
        ]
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


def _is_known(row: Row, accuracy: float) -> bool:
    return Limit(row["estimate"], row["uncertainty"]).is_within(accuracy)


def _limit_sentence(row: Row, accuracy: float) -> str:
    subject = _subject(row)
    finest = f"M = {row['finest_M']:.0f}"
    if not math.isfinite(row["uncertainty"]):
        reason = row["message"] or "the values have not settled"
        return f"{subject} is {row['value']:.6g} at {finest}, but its limit is unknown: {reason}."
    value = plus_minus(row["estimate"], row["uncertainty"])
    if _may_be_zero(row) and not _is_known(row, accuracy):
        return f"{subject} is {value}, from grids up to {finest}: it may be zero, which has no relative accuracy."
    outcome = "within" if _is_known(row, accuracy) else "not yet within"
    return f"{subject} is {value}, from grids up to {finest}, which is {outcome} {percent(accuracy, 6)}."


def limits(ds: xr.Dataset, accuracy: float) -> Finding:
    """Give the best estimate of each quantity's limit, and say whether it is known to `accuracy`, a fraction."""
    judged = [row for variable in quantities(ds) for row in _verdict_rows(ds, variable, accuracy)]
    short = [row for row in judged if not _is_known(row, accuracy)]
    if len(judged) > _MOST_VERDICTS:
        level = percent(accuracy, 6)
        table = [["problem", "quantity", "finest M", "limit", f"within {level}"]]
        for row in judged:
            value = plus_minus(row["estimate"], row["uncertainty"]) if math.isfinite(row["uncertainty"]) else "unknown"
            outcome = "yes" if _is_known(row, accuracy) else "no"
            table.append([row["case"], row["variable"], f"{row['finest_M']:.0f}", value, outcome])
        count = f"{len(judged) - len(short)} of {len(judged)}" if short else f"All {len(judged)}"
        unknown = [_limit_sentence(row, accuracy) for row in short if not math.isfinite(row["uncertainty"])]
        finding = Finding(_LIMITS_TITLE, [f"{count} quantities are known to {level}.", *unknown], table)
    else:
        finding = Finding(_LIMITS_TITLE, [_limit_sentence(row, accuracy) for row in judged])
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


def _error_is_negligible(ds: xr.Dataset, problem: str) -> bool:
    results = ds.sel(problem=problem)
    solution_range = float(results.solution_range.max().fillna(1)) if "solution_range" in ds else 1
    largest_error = results.error_l2.where(results.status == CODES[Status.CONVERGED]).max()
    return bool(largest_error < _NEGLIGIBLE * solution_range)


def _error_sentences(ds: xr.Dataset, alone: bool) -> Iterator[str]:
    # Only the order and the flags are used, so the accuracy is arbitrary.
    for row in _verdict_rows(ds, "error_l2", accuracy=1):
        subject = _subject(row)
        finest = f"{row['value']:.3g} at M = {row['finest_M']:.0f}"
        negligible = row["round_off"] or _error_is_negligible(ds, row["problem"])
        if row["unresolved"]:
            yield f"{subject} is {finest}, but its order cannot be judged: {row['message']}."
        elif negligible or row["polluted"]:
            if alone:
                cause = "the scheme is all but exact here" if negligible else row["message"]
                yield f"{subject} is {finest}, and shows no order: {cause}."
        elif math.isnan(row["order"]):
            yield f"{subject} is {finest}: {row['message']}."
        elif row["slow"]:
            # The error goes as nodes^(-order / 2), so halving it takes 2^(2 / order) times the nodes.
            factor = rounded(2 ** min(2 / row["order"], _MOST_DOUBLINGS))
            yield (
                f"{subject} falls slowly, at order {row['order']:.2f}, to {finest}: "
                f"halving it takes {factor} times the nodes, as at a strong singularity."
            )
        else:
            trend = f"falls at order {row['order']:.2f}," if row["order"] > 0 else "rises"
            caveat = row["message"].removesuffix(", so the uncertainty is widened")  # An error norm has no uncertainty.
            yield noted(f"{subject} {trend} to {finest}", caveat)


def errors(ds: xr.Dataset, alone: bool) -> Finding:
    """Give the orders of accuracy.

    An error that is negligible, or is swamped by iteration error, is mentioned only if this finding stands `alone`.
    """
    return Finding("Error against the exact solution", list(_error_sentences(ds, alone)))


def shapes(ds: xr.Dataset) -> Finding:
    """Give the best M/N of each problem that ran on several shapes of about the same size."""
    optima = best_aspect(most_accurate_series(ds, "error_mean"))
    sentences = []
    for optimum in rows(optima):
        if optimum["aspect"] > 0:
            sentence = (
                f"With about {optima.nodes:,.0f} nodes, {optimum['problem']} has its least mean error, "
                f"{optimum['error']:.3g}, at M/N = {optimum['aspect']:.2f}"
            )
            note = optimum["message"] or f"within 2% from {optimum['low']:.2f} to {optimum['high']:.2f}"
            sentences.append(noted(sentence, note))
    return Finding("Best shape of grid", sentences)
