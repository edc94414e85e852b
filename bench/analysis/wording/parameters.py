"""Findings on parameter sweeps: which setting of a method is best, and how a problem's parameters matter."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from bench.analysis.parameters import Sweep, most_complete, short
from bench.analysis.races import tied_with_first
from bench.analysis.wording.finding import MOST_IN_HEADLINE, FigureRequest, Finding
from bench.analysis.wording.methods import iterations_text
from bench.analysis.wording.text import Table, counted, listed, number, seconds, trimmed

_METHOD_TITLE = "Parameters"
_QUANTITY_TITLE = "The answer and the problem's parameters"
_COST_TITLE = "The cost and the problem's parameters"
_MOST_SETTINGS = 3
"""The most settings that one list names."""
_FEW_SETTINGS = 4
_MOST_DRAWN_PARAMETERS = 2
"""Curves can show so many parameters: one along the axis, and one from curve to curve."""
_NO_EFFECT = 1e-6
"""A quantity whose relative range over a sweep is no more than this is not mentioned."""


def _setting(sweep: Sweep, run: dict) -> str:
    return ", ".join(f"{short(name)} = {sweep.value_text(name, run[name])}" for name in sweep.names)


def _settings(sweep: Sweep, runs: pd.DataFrame) -> str:
    """List the parameters of some runs, as in "a = 1 and a = 2", or "(a = 1, b = 3) and (a = 2, b = 3)"."""
    settings = [_setting(sweep, run) for run in runs.to_dict("records")]
    if len(sweep.names) > 1 and len(runs) > 1:
        settings = [f"({setting})" for setting in settings]
    return listed(settings, _MOST_SETTINGS)


def _extremes(runs: pd.DataFrame, variable: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the runs at which a variable is least, and those at which it is greatest."""
    values = runs[variable]
    return runs[values == values.min()], runs[values == values.max()]


def _failure_remark(sweep: Sweep) -> str:
    failed = sweep.runs.drop(sweep.solved.index)
    if failed.empty:
        return ""
    for name in sweep.names if len(sweep.names) > 1 else []:
        if not sweep.solved[name].isin(failed[name]).any():  # This parameter alone tells the failures.
            values = listed(sweep.value_text(name, value) for value in failed[name])
            return f" It fails wherever {short(name)} = {values}."
    return f" It fails at {_settings(sweep, failed)}."


# The parameters of a method


def _edge_remark(sweep: Sweep, best_runs: pd.DataFrame) -> str:
    """Warn if the best runs lie at an end of a numeric parameter that has three or more values."""
    at_end = []
    for name in filter(sweep.is_range, sweep.names):
        values = pd.to_numeric(sweep.runs[name], errors="coerce")
        if values[best_runs.index].isin([values.min(), values.max()]).all():
            at_end.append(short(name))
    if not at_end:
        return ""
    return f" That is at the end of the range of {listed(at_end)}, so a better value may lie beyond."


def _fastest(sweep: Sweep) -> pd.DataFrame:
    """Return the fastest run, and those whose times cannot be told from its time."""
    return tied_with_first(sweep.solved.sort_values("time"))


def _ranks_times(sweep: Sweep) -> bool:
    return len(_fastest(sweep)) < len(sweep.solved)


def _time_remark(sweep: Sweep, fewest_iterations: pd.DataFrame) -> str:
    """Say which settings are fastest, unless several tie and one with the fewest iterations is among them."""
    fastest = _fastest(sweep)
    if not _ranks_times(sweep):
        return " The times are too close to rank."
    if len(fastest) == 1:
        return f" It is fastest at {_settings(sweep, fastest)} ({seconds(fastest.time.iloc[0])})."
    if fastest.index.isin(fewest_iterations.index).any():
        return ""
    return f" In time, {_settings(sweep, fastest)} lead."


def _describe_method_sweep(sweep: Sweep, shows_times: bool) -> str:
    fewest, most = _extremes(sweep.solved, "iterations")
    subject = f"{sweep.family} on {sweep.other} at {sweep.grid}"
    count = counted(fewest.iterations.iloc[0], "iteration")
    if len(sweep.solved) == 1:
        return f"{subject} converges only at {_settings(sweep, fewest)}, in {count}."
    if len(fewest) == len(sweep.solved):
        text = f"{subject} takes {count} at every {listed(map(short, sweep.names))}."
    else:
        # Where iterations differ in their cost, the setting with the fewest need not be the best.
        is_best = not shows_times or _fastest(sweep).index.isin(fewest.index).any()
        text = (
            f"{subject} is best at {_settings(sweep, fewest)}{'' if is_best else ' in iterations, but not in time'}: "
            f"{count}, against {most.iterations.iloc[0]:,.0f} at {_settings(sweep, most)}."
        )
        if is_best:
            text += _edge_remark(sweep, fewest)
    if shows_times:
        text += _time_remark(sweep, fewest)
    return text + _failure_remark(sweep)


def _usual_best(alike: list[Sweep]) -> str:
    """Say which setting of one method takes the fewest iterations on the most problems."""
    wins = Counter(
        _setting(sweep, run) for sweep in alike for run in _extremes(sweep.solved, "iterations")[0].to_dict("records")
    )
    [(setting, count)] = wins.most_common(1)
    return f"{alike[0].family} takes its fewest iterations at {setting} on {count} of {counted(len(alike), 'problem')}."


def _cost_table(found: list[Sweep], shows_times: bool) -> Table:
    table = [["problem", "method", "setting", "grid", "iterations", "time"]]
    for sweep in found:
        labels = [sweep.other, sweep.family] if sweep.kind == "method" else [sweep.family, sweep.other]
        for run in sweep.runs.to_dict("records"):
            time = seconds(run["time"]) if shows_times else ""
            table.append([*labels, _setting(sweep, run), sweep.grid, iterations_text(run), time])
    return trimmed(table)


def of_methods(every_sweep: list[Sweep], costs: list[str]) -> Finding:
    """Describe each sweep of a method in which any task converged. `costs` are the variables that may be shown."""
    shows_times = "time" in costs
    found = [sweep for sweep in every_sweep if sweep.kind == "method" and len(sweep.solved)]
    if not found:
        return Finding(_METHOD_TITLE, [])
    sentences = [_describe_method_sweep(sweep, shows_times) for sweep in found]
    headline = len(sentences)
    if len(found) > MOST_IN_HEADLINE:
        families = list(dict.fromkeys(sweep.family for sweep in found))[:MOST_IN_HEADLINE]
        sentences[:0] = [_usual_best([sweep for sweep in found if sweep.family == family]) for family in families]
        headline = len(families)
    variables = costs if any(map(_ranks_times, found)) else ["iterations"]
    # A few separate points are seen as quickly in the table.
    has_curve = any(sweep.has_range or len(sweep.runs) > _FEW_SETTINGS for sweep in found)
    figure = FigureRequest("parameter_curves", found, variables, costs) if has_curve else None
    return Finding(_METHOD_TITLE, sentences, _cost_table(found, shows_times), headline, figure=figure)


# The parameters of a problem


def _quantity_sentences(sweep: Sweep, variables: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each variable that the sweep changes, with a sentence on where it is least and greatest."""
    for name in variables:
        if sweep.solved[name].nunique() <= 1:
            continue
        least, most = _extremes(sweep.solved, name)
        low = least[name].iloc[0]
        high = most[name].iloc[0]
        if high - low > _NO_EFFECT * max(abs(low), abs(high)):
            sentence = (
                f"{name} of {sweep.family} at {sweep.grid} is least at {_settings(sweep, least)} ({low:.5g}), "
                f"and greatest at {_settings(sweep, most)} ({high:.5g})."
            )
            yield name, sentence


def of_quantities(every_sweep: list[Sweep], quantities: list[str]) -> Finding:
    """Say how the quantities change over each sweep of a problem."""
    found = most_complete(every_sweep)
    described = [pair for sweep in found for pair in _quantity_sentences(sweep, quantities)]
    if not described:
        return Finding(_QUANTITY_TITLE, [])
    variables = list(dict.fromkeys(name for name, _ in described))
    sentences = [sentence for _, sentence in described]
    headline = min(len(sentences), MOST_IN_HEADLINE)
    if any(sweep.solved.get("unresolved", pd.Series()).gt(0).any() for sweep in found):
        sentences.insert(
            headline, "That grid misses a feature of some of these problems, so their values may be far off."
        )
        headline += 1

    table = [["problem", "setting", "grid", *variables]]
    for sweep in found:
        for run in sweep.runs.to_dict("records"):
            has_converged = run["status"] == "converged"
            values = [number(run[name], ".6g") if has_converged else run["status"] for name in variables]
            table.append([sweep.family, _setting(sweep, run), sweep.grid, *values])
    figure = FigureRequest("parameter_curves", found, variables)
    if any(len(sweep.names) > _MOST_DRAWN_PARAMETERS for sweep in found):
        runs = pd.concat(sweep.solved for sweep in found)
        if len(found) == 1:  # A label leaves out the defaults, but a setting names every parameter.
            runs = runs.assign(problem=[_setting(found[0], run) for run in runs.to_dict("records")])
        figure = FigureRequest("quantity_dots", runs, variables)
    return Finding(_QUANTITY_TITLE, sentences, trimmed(table), headline, figure=figure)


def _describe_cost(sweep: Sweep) -> str:
    fewest, most = _extremes(sweep.solved, "iterations")
    subject = f"On the variants of {sweep.family} at {sweep.grid}, {sweep.other}"
    count = counted(fewest.iterations.iloc[0], "iteration")
    if len(fewest) < len(sweep.solved):
        text = (
            f"{subject} takes from {count} at {_settings(sweep, fewest)} "
            f"to {most.iterations.iloc[0]:,.0f} at {_settings(sweep, most)}."
        )
    elif len(fewest) == len(sweep.runs):
        text = f"{subject} takes {count} at every {listed(map(short, sweep.names))}."
    else:
        text = f"{subject} takes {count} at {_settings(sweep, fewest)}."
    return text + _failure_remark(sweep)


def _sensitivity(sweep: Sweep) -> tuple[int, float]:
    """Return a key that is greatest for the method that a problem's parameters upset most."""
    counts = sweep.solved.iterations
    return len(sweep.runs) - len(counts), counts.max() / max(counts.min(), 1)


def of_cost(every_sweep: list[Sweep]) -> Finding:
    """Say how each iterative method's count changes over each sweep of a problem."""
    found = [sweep for sweep in every_sweep if sweep.kind == "problem" and sweep.solved.iterations.max() > 1]
    if not found:
        return Finding(_COST_TITLE, [])
    headline = len(found)
    described = found
    if len(found) > MOST_IN_HEADLINE:
        headline = 1
        described = sorted(found, key=_sensitivity, reverse=True)
    sentences = [_describe_cost(sweep) for sweep in described]
    figure = FigureRequest("parameter_curves", found, ["iterations"])
    return Finding(_COST_TITLE, sentences, _cost_table(found, False), headline, figure=figure)
