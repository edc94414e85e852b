"""What a sweep shows: each parameter's best value."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from bench.analysis import noise
from bench.analysis.parameters import Sweep, short, sweeps
from bench.analysis.series import quantities
from bench.analysis.wording.text import Finding, counted, listed, seconds


def value_text(value: Any) -> str:
    """Write a parameter's value, in a sentence or on a figure."""
    return "default" if pd.isna(value) or value == "" else value if isinstance(value, str) else f"{value:g}"


def _at(sweep: Sweep, runs: pd.DataFrame) -> str:
    settings = (", ".join(f"{short(n)} = {value_text(run[n])}" for n in sweep.names) for run in runs.to_dict("records"))
    return listed((f"({text})" if len(sweep.names) > 1 < len(runs) else text for text in settings), 3)


def _ends(runs: pd.DataFrame, variable: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return runs[runs[variable] == runs[variable].min()], runs[runs[variable] == runs[variable].max()]


def _edge(sweep: Sweep, best: pd.DataFrame) -> str:
    numeric = [name for name in sweep.names if sweep.runs[name].dtype.kind == "f" and sweep.runs[name].nunique() > 2]
    ends = [short(n) for n in numeric if best[n].isin([sweep.runs[n].min(), sweep.runs[n].max()]).all()]
    return f" That is at the end of the range of {listed(ends)}, so a better value may lie beyond." if ends else ""


def _in_time(sweep: Sweep, fewest: pd.DataFrame) -> str:
    runs = sweep.solved.sort_values("time")
    time, spread = runs.time.to_numpy(), runs.time_spread.to_numpy()
    close = runs[~noise.differ(time[0], spread[0], time, spread)]
    if len(close) == len(runs):
        return " The times are too close to rank."
    if len(close) == 1:
        return f" It is fastest at {_at(sweep, close)} ({seconds(time[0])})."
    return "" if close.index.isin(fewest.index).any() else f" In time, {_at(sweep, close)} lead."


def _of_method(sweep: Sweep, place: str) -> Iterator[str]:
    least, most = _ends(sweep.solved, "iterations")
    subject, count = f"{sweep.family} on {sweep.other} {place}", counted(least.iterations.iloc[0], "iteration")
    if len(sweep.solved) == 1:
        yield f"{subject} converges only at {_at(sweep, least)}, in {count}."
        return
    if len(least) == len(sweep.solved):
        text = f"{subject} takes {count} at every {listed(map(short, sweep.names))}."
    else:
        text = f"{subject} is best at {_at(sweep, least)}: {count}, against {most.iterations.iloc[0]:,.0f} at "
        text += f"{_at(sweep, most)}.{_edge(sweep, least)}"
    failed = sweep.runs.drop(sweep.solved.index)
    yield text + _in_time(sweep, least) + (f" It fails at {_at(sweep, failed)}." if len(failed) else "")


def _of_problem(sweep: Sweep, place: str, variables: list[str]) -> Iterator[str]:
    for name in (name for name in variables if sweep.solved[name].nunique() > 1):
        least, most = _ends(sweep.solved, name)
        low, high = least[name].iloc[0], most[name].iloc[0]
        if name == "iterations":
            yield (
                f"For {sweep.other} {place}, {sweep.family} is best at {_at(sweep, least)} "
                f"({counted(low, 'iteration')}), and hardest at {_at(sweep, most)} ({high:,.0f})."
            )
        elif high - low > 1e-6 * max(abs(low), abs(high)):
            yield (
                f"{name} of {sweep.family} {place} is least at {_at(sweep, least)} ({low:.5g}), "
                f"and greatest at {_at(sweep, most)} ({high:.5g})."
            )


def best(ds: xr.Dataset) -> Finding:
    sentences, described = list[str](), set[str]()
    for sweep in (sweep for sweep in sweeps(ds) if len(sweep.solved)):
        place = f"at {sweep.runs.M.iloc[0]} × {sweep.runs.N.iloc[0]}"
        if sweep.kind == "method":
            sentences += _of_method(sweep, place)
        else:  # the quantities are the problem's, so one method that solved them all speaks for the rest
            first = sweep.family not in described and len(sweep.solved) == len(sweep.runs)
            sentences += _of_problem(sweep, place, [*quantities(ds) * first, "iterations"])
            described.update([sweep.family] * first)
    return Finding("Parameters", sentences)
