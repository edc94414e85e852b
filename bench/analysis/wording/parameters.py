"""The finding on parameter sweeps: which setting of a method is best, and how a problem's parameters matter."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.parameters import Sweep, short, sweeps
from bench.analysis.series import quantities
from bench.analysis.wording.text import Finding, counted, listed, seconds

_MOST_SETTINGS = 3
"""The most settings that one list names."""
_NO_EFFECT = 1e-6
"""A quantity whose relative range over a sweep is no more than this is not mentioned."""


def value_text(value: object) -> str:
    """Write a parameter's value, in a sentence or on a figure."""
    if pd.isna(value) or value == "":
        return "default"
    return value if isinstance(value, str) else f"{value:g}"


def _settings(sweep: Sweep, runs: pd.DataFrame) -> str:
    """List the parameters of some runs, as in "a = 1 and a = 2", or "(a = 1, b = 3) and (a = 2, b = 3)"."""
    needs_brackets = len(sweep.names) > 1 and len(runs) > 1
    settings = []
    for run in runs.to_dict("records"):
        text = ", ".join(f"{short(name)} = {value_text(run[name])}" for name in sweep.names)
        settings.append(f"({text})" if needs_brackets else text)
    return listed(settings, _MOST_SETTINGS)


def _extremes(runs: pd.DataFrame, variable: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the runs at which a variable is least, and those at which it is greatest."""
    values = runs[variable]
    return runs[values == values.min()], runs[values == values.max()]


def _edge_remark(sweep: Sweep, best_runs: pd.DataFrame) -> str:
    """Warn if the best runs lie at an end of a numeric parameter that has three or more values."""
    at_end = []
    for name in sweep.names:
        values = sweep.runs[name]
        is_range = values.dtype.kind == "f" and values.nunique() > 2
        if is_range and best_runs[name].isin([values.min(), values.max()]).all():
            at_end.append(short(name))
    if not at_end:
        return ""
    return f" That is at the end of the range of {listed(at_end)}, so a better value may lie beyond."


def _time_remark(sweep: Sweep, fewest_iterations: pd.DataFrame) -> str:
    """Say which settings are fastest, unless several tie and one with the fewest iterations is among them."""
    runs = sweep.solved.sort_values("time")
    times = runs.time.to_numpy()
    spreads = runs.time_spread.to_numpy()
    fastest = runs[~noise.differ(times[0], spreads[0], times, spreads)]
    if len(fastest) == len(runs):
        return " The times are too close to rank."
    if len(fastest) == 1:
        return f" It is fastest at {_settings(sweep, fastest)} ({seconds(times[0])})."
    if fastest.index.isin(fewest_iterations.index).any():
        return ""
    return f" In time, {_settings(sweep, fastest)} lead."


def _describe_method_sweep(sweep: Sweep, at_grid: str) -> str:
    fewest, most = _extremes(sweep.solved, "iterations")
    subject = f"{sweep.family} on {sweep.other} {at_grid}"
    count = counted(fewest.iterations.iloc[0], "iteration")
    if len(sweep.solved) == 1:
        return f"{subject} converges only at {_settings(sweep, fewest)}, in {count}."
    if len(fewest) == len(sweep.solved):
        text = f"{subject} takes {count} at every {listed(map(short, sweep.names))}."
    else:
        text = (
            f"{subject} is best at {_settings(sweep, fewest)}: {count}, "
            f"against {most.iterations.iloc[0]:,.0f} at {_settings(sweep, most)}.{_edge_remark(sweep, fewest)}"
        )
    text += _time_remark(sweep, fewest)
    failed = sweep.runs.drop(sweep.solved.index)
    if len(failed):
        text += f" It fails at {_settings(sweep, failed)}."
    return text


def _describe_problem_sweep(sweep: Sweep, at_grid: str, variables: list[str]) -> Iterator[str]:
    """Say where each of the variables that the sweep changes is least and greatest."""
    for name in variables:
        if sweep.solved[name].nunique() <= 1:
            continue
        least, most = _extremes(sweep.solved, name)
        low = least[name].iloc[0]
        high = most[name].iloc[0]
        if name == "iterations":
            yield (
                f"For {sweep.other} {at_grid}, {sweep.family} is best at {_settings(sweep, least)} "
                f"({counted(low, 'iteration')}), and hardest at {_settings(sweep, most)} ({high:,.0f})."
            )
        elif high - low > _NO_EFFECT * max(abs(low), abs(high)):
            yield (
                f"{name} of {sweep.family} {at_grid} is least at {_settings(sweep, least)} ({low:.5g}), "
                f"and greatest at {_settings(sweep, most)} ({high:.5g})."
            )


def best(ds: xr.Dataset) -> Finding:
    """Describe each sweep in which any task converged."""
    sentences = []
    described_families = set()
    for sweep in sweeps(ds):
        if not len(sweep.solved):
            continue
        at_grid = f"at {sweep.runs.M.iloc[0]} × {sweep.runs.N.iloc[0]}"
        if sweep.kind == "method":
            sentences.append(_describe_method_sweep(sweep, at_grid))
            continue
        variables = ["iterations"]
        # Quantities do not depend on the method, so they are given once, from the first that solved every variant.
        if sweep.family not in described_families and len(sweep.solved) == len(sweep.runs):
            variables = [*quantities(ds), "iterations"]
            described_families.add(sweep.family)
        sentences.extend(_describe_problem_sweep(sweep, at_grid, variables))
    return Finding("Parameters", sentences)
